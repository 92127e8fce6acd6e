"""The paper's binned search: Poisson log-likelihoods summed over geometric capacity bins."""

import math

import numpy as np

from estimator.support.arrays import Floats, Ints, compiled, grown, lean

BIN_RATIO = 1.02
CENTRES: Floats = np.geomspace(100, 100 * BIN_RATIO**999, 1000)  # 100 B/s to 39 GB/s
# The model forbids a negative client count. A finite penalty, as if rates had this much noise, keeps one
# noisy epoch from ruling out the truth for ever.
_PENALTY_WIDTH = 0.05


class BinnedLikelihood:
    """For each relay, the likelihood of capacity = probes + X * per_client, with X ~ Poisson(mean)."""

    def __init__(self) -> None:
        self._sums = np.zeros((0, len(CENTRES)))
        self._best = np.empty(0)

    def add(self, relay: Ints, probes: Floats, per_client: Floats, mean: Floats) -> None:
        relays = int(relay.max(initial=-1)) + 1
        self._sums, self._best = grown(self._sums, relays, 0), grown(self._best, relays, np.nan)
        _add_terms(self._sums, self._best, relay, probes, per_client, mean, CENTRES, np.log(CENTRES))

    def maximum(self) -> Floats:
        return self._best.copy()


@lean
def log_factorial(x: float) -> float:
    """gammaln(x + 1) to within 1e-5, by Stirling's series, which takes one logarithm."""
    if x < 2:
        return math.lgamma(x + 1)
    inverse = 1 / x
    return (x + 0.5) * math.log(x) - x + 0.9189385332046727 + inverse * (1 / 12 - inverse * inverse / 364)


@compiled
def _add_terms(
    sums: Floats,
    best: Floats,
    relay: Ints,
    probes: Floats,
    per_client: Floats,
    mean: Floats,
    centres: Floats,
    log_centres: Floats,
) -> None:
    for i in range(len(relay)):
        row = sums[relay[i]]
        log_probes, clients_per_byte = math.log(probes[i]), 1 / per_client[i]
        log_mean = math.log(max(mean[i], 1e-300))
        for b in range(len(centres)):
            clients = (centres[b] - probes[i]) * clients_per_byte
            if clients < 0 or mean[i] == 0:
                row[b] -= 0.5 * ((log_centres[b] - log_probes) / _PENALTY_WIDTH) ** 2
            else:
                row[b] += clients * log_mean - log_factorial(clients)
        top = int(np.argmax(row))
        best[relay[i]] = centres[top]
        if 0 < top < len(centres) - 1:  # The vertex of a parabola removes the bins' rounding.
            bend = 2 * row[top] - row[top - 1] - row[top + 1]
            if bend > 0:
                best[relay[i]] *= BIN_RATIO ** (0.5 * (row[top + 1] - row[top - 1]) / bend)
