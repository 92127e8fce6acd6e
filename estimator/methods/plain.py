"""plain: what the probes got plus the clients' part, robustly averaged. It is the baseline for diprober-net."""

import numpy as np

from estimator.interface import USUAL_UTILISATION, Capacities, Estimator, Load
from estimator.methods.self_reports import Reports, within_rate_limit
from estimator.pairs import Mark, Pairs
from estimator.support.arrays import Bools, Floats, grown

_KEPT_PAIRS = 16
# A pair counts for no more than this factor above or below its relay's median.
_CLIP = 1.3
_PAIR = np.dtype([(name, float) for name in ("probes", "w", "believed", "is_bound", "limit")])


class Plain(Estimator):
    needs_m1 = False

    def __init__(self, given: Load) -> None:
        self._given_traffic = given.total_traffic
        self._reports = Reports(given)
        self._latest = np.zeros((0, _KEPT_PAIRS), _PAIR)
        """Each relay's latest pairs, newest first, and NaN where it has fewer."""

    def update(self, pairs: Pairs) -> None:
        self._latest = grown(self._latest, int(pairs.relay.max()) + 1, np.nan)
        is_bound = pairs.marked(Mark.LIMITED | Mark.DISAGREE)
        columns = 2 * pairs.shared, pairs.w, self._reports.take(pairs).believed, is_bound, pairs.advertised
        rows, waiting = np.rec.fromarrays(columns, _PAIR), np.arange(len(pairs))
        while len(waiting):  # A relay may have several pairs in one epoch.
            relays, first = np.unique(pairs.relay[waiting], return_index=True)
            self._latest[relays] = np.column_stack([rows[waiting[first]], self._latest[relays, :-1]])
            waiting = np.delete(waiting, first)

    def capacities(self) -> Capacities:
        probes, w, believed = (self._latest[name] for name in ("probes", "w", "believed"))
        clients = np.where(np.isnan(believed), self._total_traffic() * w, believed)
        is_filled = self._latest["is_bound"] == 0
        is_bound = ~is_filled.any(axis=1)
        capacity, measured = _summary(probes + clients, is_filled), _summary(probes, is_filled)
        carried = capacity - measured
        # A relay that was never filled keeps its weight, unless it has shown that it can carry more.
        if filled_weight := w[~is_bound, 0].sum():
            implied = w[:, 0] * capacity[~is_bound].sum() / filled_weight
            capacity = np.where(is_bound, np.maximum(capacity, implied), capacity)
        capacity = within_rate_limit(capacity, measured, self._latest["limit"][:, 0])
        return Capacities(capacity, is_bound=is_bound, inferred=np.minimum(carried, capacity - measured) / capacity)

    def _total_traffic(self) -> float:
        """For pairs without reports: as given, or else what leaves the probes the usual share of the capacity."""
        if self._given_traffic is not None:
            return self._given_traffic
        spare = np.nansum(self._latest["probes"]) / max(np.nansum(self._latest["w"]), 1e-9)
        return float(spare * USUAL_UTILISATION / (1 - USUAL_UTILISATION))


def _summary(rates: Floats, is_filled: Bools) -> Floats:
    """For each row: the clipped mean of the pairs that filled the relay, or the highest if none did."""
    summary: Floats = np.nanmax(rates, axis=1)
    rows = is_filled.any(axis=1)
    filled = np.where(is_filled, rates, np.nan)[rows]
    median = np.nanmedian(filled, axis=1, keepdims=True)
    summary[rows] = np.nanmean(np.clip(filled, median / _CLIP, median * _CLIP), axis=1)
    return summary
