"""Finds a relay that drops its clients' traffic while it serves a probe, and so would be credited twice.

Covert pairs are compared with the overt pairs just before and just after them, so a change of capacity is no evidence.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from estimator.interface import Capacities, Suspicion
from estimator.methods.net.filter import NO_BELIEFS, updated
from estimator.methods.net.readings import Readings
from estimator.pairs import Mark, Pairs
from estimator.support.arrays import Array, Bools, Floats, Ints, compiled, grown

# To flag a relay, it takes this many covert pairs, lying below the ordinary ones by this many standard deviations and
# by this fraction.
_LEAST_PAIRS, _DEVIATIONS, _LEAST_GAP = 2, 3.0, 0.1
# After this many starved covert pairs, the clients' traffic counts for at most this fraction of the probes' rate.
_ENOUGH_TRIES, _MOST_CREDIT = 4, 0.25
# A third hop slows a circuit by about a third. One that gets under this fraction of a two-hop circuit's rate counts as
# starved.
_STARVED = 0.4
# Earlier comparisons are discounted by this factor at each new one, so that a flagged relay can recover.
_KEPT = 0.95

_RELAY = np.dtype(
    [
        (name, float)
        for name in (
            *("overt", "overt_variance", "circuit_rate"),  # Of the last overt pair.
            *("run_sum", "run_precision", "run_pairs"),  # Of the covert pairs since.
            *("gap_sum", "gap_precision", "compared", "starved"),
        )
    ]
)


class CovertCheck:
    def __init__(self) -> None:
        self._relays, self._covert = np.zeros(0, _RELAY), NO_BELIEFS

    def update(self, pairs: Pairs, readings: Readings, is_censored: Bools) -> None:
        self._relays, is_covert = grown(self._relays, int(pairs.relay.max()) + 1, 0), pairs.marked(Mark.COVERT)
        if is_covert.any():
            self._covert = updated(self._covert, pairs, readings, is_censored, only=is_covert)
        circuit_rate = pairs.shared / pairs.width
        _compare(
            self._relays, pairs.relay, readings.log_capacity, readings.variance, circuit_rate, is_covert, is_censored
        )

    def applied(self, gaussians: Array, capacities: Callable[[Array], Capacities]) -> Capacities:
        """Estimates each relay from all its pairs, but a flagged relay from its covert pairs alone."""
        relays, covert = self._relays, grown(self._covert, len(gaussians), 0)
        least = np.maximum(_DEVIATIONS * np.sqrt(relays["gap_precision"]), _LEAST_GAP * relays["gap_precision"])
        favours = (relays["compared"] >= _LEAST_PAIRS) & (relays["gap_sum"] > least)
        found = capacities(np.where(favours[:, None], covert, gaussians))
        assert found.low is not None and found.inferred is not None
        # Without a ceiling, a relay could escape the comparison by keeping covert probes from filling it.
        measured = (1 - found.inferred) * found.capacity
        ceiling = np.maximum((1 + _MOST_CREDIT) * measured, np.exp(covert["mean"][:, 0]))
        unchecked = (relays["starved"] >= _ENOUGH_TRIES) & (relays["compared"] < _LEAST_PAIRS)
        unchecked &= found.capacity > ceiling
        capacity = np.where(unchecked, ceiling, found.capacity)
        suspicions = favours * Suspicion.FAVOURS_PROBES.value + unchecked * Suspicion.UNCHECKED.value
        low, inferred = np.minimum(found.low, capacity), np.where(unchecked, 1 - measured / capacity, found.inferred)
        return replace(found, capacity=capacity, low=low, inferred=inferred, suspicions=suspicions)


@compiled
def _compare(
    relays: Array, relay: Ints, reading: Floats, variance: Floats, rate: Floats, is_covert: Bools, is_censored: Bools
) -> None:
    for row in range(len(relay)):
        state = relays[relay[row]]
        if is_censored[row]:
            state.starved += is_covert[row] and rate[row] < _STARVED * state.circuit_rate
        elif is_covert[row]:
            state.run_sum += reading[row] / variance[row]
            state.run_precision += 1 / variance[row]
            state.run_pairs += 1
        else:
            if state.run_pairs and state.overt_variance:
                gap = (state.overt + reading[row]) / 2 - state.run_sum / state.run_precision
                # If the two overt pairs differ, the capacity may have changed on either side of the covert ones.
                doubt = max(state.overt_variance + variance[row], (state.overt - reading[row]) ** 2) / 4
                precision = 1 / (doubt + 1 / state.run_precision)
                state.gap_sum = _KEPT * state.gap_sum + precision * gap
                state.gap_precision = _KEPT * state.gap_precision + precision
                state.compared += state.run_pairs
            state.overt, state.overt_variance, state.circuit_rate = reading[row], variance[row], rate[row]
            state.run_sum = state.run_precision = state.run_pairs = 0.0
