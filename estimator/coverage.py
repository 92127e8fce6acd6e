"""How much of the network's weight a set of relays stands for."""

import numpy as np

from estimator.support.arrays import Floats


def weight_shares(p: Floats, weight: Floats, network_size: int) -> Floats:
    """Each relay's part of the whole network, from its latest position probabilities and consensus weight.

    The probabilities also tell how much lies with relays that were never tried, so the parts may add up to under 1.
    That includes a position which none of them takes. If they are all that there is to measure, any rest is the
    authorities' and the helpers', and does not count. A size of 0 is unknown.
    """
    if positions := int(np.count_nonzero(p.sum(axis=0))):
        whole = 0 if len(p) >= network_size > 0 else 1 if positions == 1 and not network_size else p.shape[1]
        shares: Floats = p.sum(axis=1) / max(float(p.sum()), whole)
        return shares
    known: Floats = np.nan_to_num(weight) if np.nansum(weight) else np.ones(len(weight))
    return known / max(float(known.sum()), 1.0) * len(p) / max(network_size, len(p))
