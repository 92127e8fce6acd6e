"""Two checks for a relay that drops its clients' traffic while it serves a probe, and so would be credited twice."""

import numpy as np

from estimator.arrays import Array, Bools, Floats, Ints, grown

# The covert pairs must be so many, and lie below the others by so many standard deviations, and by so much.
_LEAST_PAIRS, _DEVIATIONS, _LEAST_GAP = 2, 3.0, 0.1
# If so many covert pairs fail to check a relay, its clients count for at most this part of what the probes got.
_ENOUGH_TRIES, _MOST_CREDIT = 4, 0.25
# An honest plateau falls by what the clients add, times a lasting factor that is hardly ever under this.
_LEAST_FALL = 0.6
_SLOPE_PAIRS, _SLOPE_DEVIATIONS = 10, 3.5


def gives_covert_probes_less(overt: Array, covert: Array) -> Bools:
    """Of the beliefs from each kind of pair alone. The errors of the clients' traffic are common to both."""
    # While the covert pairs disagree among themselves, the relay has the benefit of the doubt.
    best, rival = covert.T
    centre = np.where(rival["chance"] > 0.025, np.maximum(best["centre"], rival["centre"]), best["centre"])
    least = np.maximum(_DEVIATIONS * np.sqrt(overt["variance"][:, 0] + best["variance"]), _LEAST_GAP)
    has_both = (best["pairs"] >= _LEAST_PAIRS) & (overt["chance"][:, 0] > 0)
    is_less: Bools = has_both & (overt["centre"][:, 0] - centre > least)
    return is_less


def unchecked_ceiling(overt: Array, covert: Array, tries: Ints) -> Floats:
    """The most that a relay is credited with, or it could escape the check by keeping covert probes from filling it."""
    seen, best = overt[:, 0], covert[:, 0]
    is_unchecked = (tries >= _ENOUGH_TRIES) & (best["pairs"] < _LEAST_PAIRS) & (seen["chance"] > 0)
    plateau = (1 - seen["share"]) * np.exp(seen["centre"])
    return np.where(is_unchecked, np.maximum((1 + _MOST_CREDIT) * plateau, np.exp(best["centre"])), np.inf)


class Plateaus:
    """Each relay's regression of what the probes got on the traffic that its weight should bring."""

    def __init__(self) -> None:
        self._sums = np.zeros((0, 6))

    def add(self, relay: Ints, traffic: Floats, plateau: Floats) -> None:
        self._sums = grown(self._sums, int(relay.max(initial=-1)) + 1, 0)
        terms = np.ones(len(relay)), traffic, plateau, traffic**2, traffic * plateau, plateau**2
        for column, values in enumerate(terms):
            self._sums[:, column] += np.bincount(relay, values, len(self._sums))

    def ignore_weights(self, relays: int) -> Bools:
        """Whether the slope is plainly above an honest relay's, and not plainly above 0, as after an upgrade."""
        count, x, y, xx, xy, yy = grown(self._sums, relays, 0).T
        with np.errstate(divide="ignore", invalid="ignore"):
            xx, xy, yy = xx - x * x / count, xy - x * y / count, yy - y * y / count
            slope = xy / xx
            error = np.sqrt(np.maximum(yy - slope * xy, 0) / (count - 2) / xx)
            has_moved = xx > count * (0.01 * y / count) ** 2
        is_level = (slope > _SLOPE_DEVIATIONS * error - _LEAST_FALL) & (slope < _LEAST_FALL)
        ignores: Bools = is_level & has_moved & (count >= _SLOPE_PAIRS)
        return ignores
