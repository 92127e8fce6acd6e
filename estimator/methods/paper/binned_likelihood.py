"""The paper's binned search: Poisson log-likelihoods summed over geometric capacity bins."""

import math

import numpy as np
from scipy.special import gammaln

from estimator.arrays import Floats, Ints, grown, in_turns

BIN_RATIO = 1.02
CENTRES: Floats = np.geomspace(100, 100 * BIN_RATIO**999, 1000)  # 100 B/s to 39 GB/s
_LOG_CENTRES = np.log(CENTRES)
# The model forbids a negative client count. A finite penalty, as if rates had this much noise, keeps one
# noisy epoch from ruling out the truth for ever.
_PENALTY_WIDTH = 0.05
# So many rows fit into the processor's cache.
_BATCH = 32


class BinnedLikelihood:
    """For each relay, the likelihood of capacity = probes + X * per_client, with X ~ Poisson(mean)."""

    def __init__(self) -> None:
        self._sums = np.zeros((0, len(CENTRES)))
        self._best = np.empty(0)

    def add(self, relay: Ints, probes: Floats, per_client: Floats, mean: Floats) -> None:
        relays = int(relay.max(initial=-1)) + 1
        self._sums, self._best = grown(self._sums, relays, 0), grown(self._best, relays, np.nan)
        for rows in in_turns(relay, _BATCH):
            sums = self._sums[relay[rows]] + _log_likelihood(
                probes[rows, None], per_client[rows, None], mean[rows, None]
            )
            self._sums[relay[rows]], self._best[relay[rows]] = sums, _peak(sums)

    def maximum(self) -> Floats:
        return self._best.copy()


def log_factorial(x: Floats) -> Floats:
    """gammaln(x + 1) to within 1e-5. From 2 up it uses Stirling's series, which is several times faster."""
    large = np.maximum(x, 2)
    inverse = 1 / large
    result: Floats = (
        (large + 0.5) * np.log(large) - large + math.log(math.tau) / 2 + inverse * (1 / 12 - inverse**2 / 364)
    )
    is_small = (x >= 0) & (x < 2)
    result[is_small] = gammaln(x[is_small] + 1)
    return result


def _log_likelihood(probes: Floats, per_client: Floats, mean: Floats) -> Floats:
    """Takes columns, and returns a row of bins for each of their rows."""
    clients = (CENTRES - probes) * (1 / per_client)
    poisson = clients * np.log(np.maximum(mean, 1e-300)) - log_factorial(clients)
    penalty = -0.5 / _PENALTY_WIDTH**2 * (_LOG_CENTRES - np.log(probes)) ** 2
    return np.where((clients < 0) | (mean == 0), penalty, poisson)


def _peak(sums: Floats) -> Floats:
    """Each row's best capacity. The vertex of a parabola through three bins removes their rounding."""
    rows, top = np.arange(len(sums)), sums.argmax(axis=1)
    below, peak, above = (sums[rows, np.clip(top + step, 0, len(CENTRES) - 1)] for step in (-1, 0, 1))
    bend = 2 * peak - below - above
    has_vertex = (top > 0) & (top < len(CENTRES) - 1) & (bend > 0)
    shift = np.divide(0.5 * (above - below), bend, out=np.zeros(len(sums)), where=has_vertex)
    best: Floats = CENTRES[top] * BIN_RATIO**shift
    return best
