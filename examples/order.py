"""An order of visits of your own. The same class works in the simulator and in the real scanner.

diprober simulate --network public --conditions internet --set scale=0.02 --set days=7 --set budget=2GB/day \\
    --order order.py:LongestWaitFirst
diprober scan --chutney net/nodes --order order.py:LongestWaitFirst
"""

import numpy as np
from numpy.typing import NDArray

import diprober


class LongestWaitFirst:
    """Visits the relays in rotation. Among new ones, the fastest come first, since they carry the most traffic."""

    def rank(self, relays: diprober.Standing, rng: np.random.Generator) -> NDArray[np.intp]:
        # A new relay has waited for ever.
        return np.lexsort((-relays.rate, -relays.waited))
