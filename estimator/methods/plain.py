"""plain: what the probes got plus the clients' part, robustly averaged. It is the baseline for diprober-net."""

import math
from dataclasses import replace

import numpy as np

from estimator.arrays import Array, Bools, Floats, places_within
from estimator.interface import Capacities, Estimator, Load
from estimator.methods.net.capacities import within_rate_limit
from estimator.methods.net.usual_traffic import reported_total, usual_traffic
from estimator.pairs import Mark, Pairs

_KEPT_PAIRS = 16
# A pair counts for no more than this factor above or below its relay's median.
_CLIP = 1.3
# Tor Metrics has shown the public network 26 to 47% full.
_USUAL_LOAD = 0.35


class Plain(Estimator):
    needs_m1 = False

    def __init__(self, given: Load) -> None:
        self._given = given
        self._parts: list[Pairs] = []

    def update(self, pairs: Pairs) -> None:
        self._parts.append(replace(pairs if self._given.reports else pairs.without_reports(), joint=()))

    def capacities(self) -> Capacities:
        pairs = Pairs.joined(self._parts, ())
        age = places_within(pairs.relay[::-1])[::-1]
        pairs, age = pairs[age < _KEPT_PAIRS], age[age < _KEPT_PAIRS]
        self._parts = [pairs]

        def by_relay(values: Array) -> Floats:
            """A row for each relay, with its newest pair first, and NaN where it has fewer."""
            table = np.full((int(pairs.relay.max()) + 1, _KEPT_PAIRS), np.nan)
            table[pairs.relay, age] = values
            return table

        probes, clients = by_relay(2 * pairs.shared), by_relay(usual_traffic(pairs, self._total_traffic(pairs)).rate)
        is_filled = by_relay(pairs.marked(Mark.LIMITED | Mark.DISAGREE)) == 0
        is_bound = ~is_filled.any(axis=1)
        capacity, measured = _summary(probes + clients, is_filled), _summary(probes, is_filled)
        carried = capacity - measured
        # A relay that was never filled keeps its weight, unless it has shown that it can carry more.
        w = by_relay(pairs.w)[:, 0]
        if filled_weight := w[~is_bound].sum():
            implied = w * capacity[~is_bound].sum() / filled_weight
            capacity = np.where(is_bound, np.maximum(capacity, implied), capacity)
        capacity = within_rate_limit(capacity, measured, by_relay(pairs.advertised)[:, 0])
        inferred = np.minimum(carried, capacity - measured) / capacity
        return Capacities(capacity, is_bound=is_bound, inferred=inferred, probes=measured)

    def _total_traffic(self, pairs: Pairs) -> float:
        """As given, or as reported, or else what leaves the probes the usual share of the capacity."""
        if self._given.total_traffic is not None:
            return self._given.total_traffic
        if not math.isnan(reported := reported_total(pairs)):
            return reported
        spare = 2 * pairs.shared.sum() / max(pairs.w.sum(), 1e-9)
        return float(spare * _USUAL_LOAD / (1 - _USUAL_LOAD))


def _summary(rates: Floats, is_filled: Bools) -> Floats:
    """For each row: the clipped mean of the pairs that filled the relay, or the highest if none did."""
    summary: Floats = np.nanmax(rates, axis=1)
    rows = is_filled.any(axis=1)
    filled = np.where(is_filled, rates, np.nan)[rows]
    median = np.nanmedian(filled, axis=1, keepdims=True)
    summary[rows] = np.nanmean(np.clip(filled, median / _CLIP, median * _CLIP), axis=1)
    return summary
