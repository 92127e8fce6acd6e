"""How clients choose relays: bandwidth-weights (dir-spec 3.8.3) and position probabilities (path-spec 2.2)."""

from collections.abc import Mapping

import numpy as np

from estimator.arrays import Bools, Floats

WEIGHT_NAMES = ("Wgg", "Wgd", "Wmg", "Wmd", "Wme", "Wmm", "Wed", "Wee")


def bandwidth_weights(weight: Floats, is_guard: Bools, is_exit: Bools) -> dict[str, float]:
    """The weights that authorities would publish, as fractions, without their integer rounding."""
    g, m, e, d = (
        max(float(weight[members].sum()), 1e-12 * float(weight.sum()))
        for members in (is_guard & ~is_exit, ~is_guard & ~is_exit, ~is_guard & is_exit, is_guard & is_exit)
    )
    third = (g + m + e + d) / 3
    if e >= third and g >= third:
        wgg, wee, wgd, wed = 1 - (2 * g - e - m) / (3 * g), (e + g + m) / (3 * e), 1 / 3, 1 / 3
    elif e < third and g < third:
        wgg, wee, wgd, wed = _both_scarce(g, m, e, d)
    elif e < third:
        wgg, wed, wgd = _one_scarce(e, g, m, d)
        wee = 1.0
    else:
        wee, wgd, wed = _one_scarce(g, e, m, d)
        wgg = 1.0
    values = (wgg, wgd, 1 - wgg, 1 - wgd - wed, 1 - wee, 1.0, wed, wee)
    return {name: min(max(value, 0.0), 1.0) for name, value in zip(WEIGHT_NAMES, values, strict=True)}


def _both_scarce(g: float, m: float, e: float, d: float) -> tuple[float, float, float, float]:
    """Case 2: Wgg, Wee, Wgd, Wed."""
    if min(g, e) + d < max(g, e):
        return 1, 1, float(e >= g), float(e < g)
    wee, wed = (e - g + m) / e, (d - 2 * e + 4 * g - 2 * m) / (3 * d)
    if 0 <= wee <= 1 and 0 <= wed <= 1:
        return 1, wee, (1 - wed) / 2, wed
    wed, wmd = (d - 2 * e + g + m) / (3 * d), max((d - 2 * m + g + e) / (3 * d), 0)
    return 1, 1, 1 - wed - wmd, wed


def _one_scarce(scarce: float, plenty: float, m: float, d: float) -> tuple[float, float, float]:
    """Case 3: the share that the plentiful class keeps in its own position, and D's share in each of the two."""
    if scarce + d < (scarce + plenty + m + d) / 3:
        return min((plenty + m) / (2 * plenty), 1), 1, 0
    to_scarce = (d - 2 * scarce + plenty + m) / (3 * d)
    return (plenty + m) / (2 * plenty), to_scarce, (1 - to_scarce) / 2


def position_probabilities(weight: Floats, is_guard: Bools, is_exit: Bools, weights: Mapping[str, float]) -> Floats:
    """Shape (relays, 3). Relays that clients never pick must come with weight 0."""
    if any(weights.get(name, -1) < 0 for name in WEIGHT_NAMES):
        weights = dict.fromkeys(WEIGHT_NAMES, 1.0)
    by_flags = np.array(
        [
            [0, weights["Wmm"], 0],
            [weights["Wgg"], weights["Wmg"], 0],
            [0, weights["Wme"], weights["Wee"]],
            [weights["Wgd"], weights["Wmd"], weights["Wed"]],
        ]
    )
    products = weight[:, None] * by_flags[is_guard + 2 * is_exit]
    totals = products.sum(axis=0)
    probabilities: Floats = products / np.where(totals > 0, totals, 1)
    return probabilities
