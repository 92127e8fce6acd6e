"""The two estimators of Darir, Borisov and Dullerud, "DiProber" (arXiv:2211.16751)."""

import numpy as np

from estimator.arrays import Floats, grown
from estimator.interface import Capacities, Estimator
from estimator.methods.paper.binned_likelihood import BinnedLikelihood
from estimator.pairs import Pairs

_ROUNDING = 1e-9


class _DualProbe(Estimator):
    def __init__(self, clients: float, client_bandwidth: float, tolerance: float) -> None:
        self._clients = clients
        self._client_bandwidth = client_bandwidth
        self._tolerance = max(tolerance, _ROUNDING)

    def _split(self, pairs: Pairs) -> tuple[Floats, Floats]:
        """What both probes take, and each client: its own rate in case 1 (m1 = 2 m2), a fair share in case 2."""
        m2 = np.where(pairs.width > 1, pairs.shared, pairs.m2)
        has_spare = np.abs(pairs.m1 / (2 * m2) - 1) <= self._tolerance
        return 2 * m2, np.where(has_spare, self._client_bandwidth, m2 / pairs.flows)


class OneStep(_DualProbe):
    """DiProber-O (Theorem 2): the closed form on each relay's latest pair."""

    _latest: Floats = np.empty(0)

    def update(self, pairs: Pairs) -> None:
        self._latest = grown(self._latest, len(pairs.fingerprints), np.nan)
        probes, per_client = self._split(pairs)
        self._latest[pairs.relay] = probes + self._clients * pairs.w * per_client

    def capacities(self) -> Capacities:
        return Capacities(self._latest.copy())


class WholeHistory(_DualProbe):
    """DiProber-WH (Theorem 1): the maximum likelihood over all of a relay's pairs."""

    def __init__(self, clients: float, client_bandwidth: float, tolerance: float) -> None:
        super().__init__(clients, client_bandwidth, tolerance)
        self._likelihood = BinnedLikelihood()

    def update(self, pairs: Pairs) -> None:
        self._likelihood.add(pairs.relay, *self._split(pairs), self._clients * pairs.w)

    def capacities(self) -> Capacities:
        return Capacities(self._likelihood.maximum())
