"""MLEFlow: one probe, and every client assumed to run at the probe's rate."""

import numpy as np
from scipy.special import lambertw

from estimator.arrays import Floats, grown
from estimator.interface import Capacities, Estimator
from estimator.methods.paper.binned_likelihood import BinnedLikelihood
from estimator.pairs import Pairs


class Quantised(Estimator):
    """MLEFlow-Q: the binned search."""

    def __init__(self, clients: float) -> None:
        self._clients = clients
        self._likelihood = BinnedLikelihood()

    def update(self, pairs: Pairs) -> None:
        self._likelihood.add(pairs.relay, pairs.m1, pairs.m1 / pairs.flows, self._clients * pairs.w)

    def capacities(self) -> Capacities:
        return Capacities(self._likelihood.maximum())


class ClosedForm(Estimator):
    """MLEFlow-CF: the same maximum under Stirling's approximation, through Lambert's W."""

    def __init__(self, clients: float) -> None:
        self._clients = clients
        self._sums: Floats = np.zeros((0, 3))  # Of 1, of 1 / m, and of log(m lambda w) / m.
        self._unloaded: Floats = np.empty(0)

    def update(self, pairs: Pairs) -> None:
        self._sums = grown(self._sums, len(pairs.fingerprints), 0)
        self._unloaded = grown(self._unloaded, len(pairs.fingerprints), np.nan)
        self._unloaded[pairs.relay] = pairs.m1
        loaded = pairs[self._clients * pairs.w > 0]  # Without clients the formula degenerates; the capacity is m1.
        share = loaded.m1 / loaded.flows
        logarithm = np.log(share) + np.log(self._clients * loaded.w)
        np.add.at(self._sums, loaded.relay, np.c_[np.ones(len(loaded)), 1 / share, logarithm / share])

    def capacities(self) -> Capacities:
        capacity, loaded = self._unloaded.copy(), self._sums[:, 0] > 0
        count, inverse, logarithm = self._sums[loaded].T
        harmonic_mean = count / inverse
        capacity[loaded] = harmonic_mean / lambertw(harmonic_mean * np.exp(np.minimum(-logarithm / inverse, 600))).real
        return Capacities(capacity)
