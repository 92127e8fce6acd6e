"""How much of the network's weight a set of relays stands for."""

import numpy as np

from estimator.support.arrays import Floats


def weight_shares(p: Floats, weight: Floats, network_size: int) -> Floats:
    """Each relay's part of the whole network, from its latest position probabilities and consensus weight.

    The probabilities also tell how much lies with relays that were never tried, so the parts may add up to under 1.
    A position that none of them takes is among those, unless they are all of the network. A size of 0 is unknown.
    """
    if positions := int(np.count_nonzero(p.sum(axis=0))):
        has_no_other = len(p) >= network_size and (network_size > 0 or positions == 1)
        shares: Floats = p.sum(axis=1) / max(float(p.sum()), positions if has_no_other else p.shape[1])
        return shares
    known: Floats = np.nan_to_num(weight) if np.nansum(weight) else np.ones(len(weight))
    return known / max(float(known.sum()), 1.0) * len(p) / max(network_size, len(p))
