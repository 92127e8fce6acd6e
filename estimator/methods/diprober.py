"""The two estimators of Darir, Borisov and Dullerud, "DiProber" (arXiv:2211.16751)."""

import numpy as np

from estimator.arrays import Floats, grown
from estimator.interface import Capacities, Estimator
from estimator.methods.bins import BinnedLikelihood
from estimator.pairs import Pairs

_ROUNDING = 1e-9


class _DualProbe(Estimator):
    def __init__(self, clients: float, client_bandwidth: float, tolerance: float) -> None:
        self._clients = clients
        self._client_bandwidth = client_bandwidth
        self._tolerance = max(tolerance, _ROUNDING)

    def _per_client(self, pairs: Pairs) -> Floats:
        """What each client takes: its own rate in case 1 (m1 = 2 m2), a probe's share in case 2."""
        has_spare = np.abs(pairs.m1 / (2 * pairs.m2) - 1) <= self._tolerance
        return np.where(has_spare, self._client_bandwidth, pairs.m2)


class OneStep(_DualProbe):
    """DiProber-O (Theorem 2): the closed form on each relay's latest pair."""

    _latest: Floats = np.empty(0)

    def update(self, pairs: Pairs) -> None:
        self._latest = grown(self._latest, len(pairs.fingerprints), np.nan)
        self._latest[pairs.relay] = 2 * pairs.m2 + self._clients * pairs.w * self._per_client(pairs)

    def capacities(self) -> Capacities:
        return Capacities(self._latest.copy())


class WholeHistory(_DualProbe):
    """DiProber-WH (Theorem 1): the maximum likelihood over all of a relay's pairs."""

    def __init__(self, clients: float, client_bandwidth: float, tolerance: float) -> None:
        super().__init__(clients, client_bandwidth, tolerance)
        self._likelihood = BinnedLikelihood()

    def update(self, pairs: Pairs) -> None:
        self._likelihood.add(pairs.relay, 2 * pairs.m2, self._per_client(pairs), self._clients * pairs.w)

    def capacities(self) -> Capacities:
        return Capacities(self._likelihood.maximum())
