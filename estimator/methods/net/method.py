"""The estimators that calibrate themselves: diprober-net, and the paper's methods when they are not told the load.

Pairs are only stored as they come, and the work is done when estimates are asked for. After a new calibration, all
pairs are read again; otherwise only the new ones are. A scanner that asks after every epoch and a re-estimation that
asks once therefore get the same answer.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from estimator.interface import Capacities, Estimator, Load
from estimator.joint import MEMORY_SECONDS, JointTest
from estimator.methods.defences.favouritism import without_favouritism
from estimator.methods.defences.shared_links import within_links
from estimator.methods.net.calibration import RememberedPairs, calibrate
from estimator.methods.net.capacities import Relays
from estimator.methods.net.inferred_load import inferred_load
from estimator.methods.net.readings import READING, Network, read
from estimator.pairs import Pairs

# The mean rate of a client's flow in the paper, for when the pairs do not show one.
_USUAL_FLOW_RATE = 13e3
# Reading more pairs at once is no quicker, and takes more memory.
_BATCH = 50_000


class SelfCalibrating(Estimator):
    _remembered_pairs = 100
    """Of each relay."""

    def __init__(self, given: Load) -> None:
        self._given = given
        self._memory = RememberedPairs(self._remembered_pairs)
        self._calibrated_on: Pairs | None = None
        self._taken = 0
        """How many of the memory's recent epochs have been taken since the last calibration."""

    @abstractmethod
    def _restart(self, network: Network) -> None:
        """Forgets all pairs."""

    @abstractmethod
    def _take(self, pairs: Pairs) -> None:
        """Takes any number of whole epochs."""

    @abstractmethod
    def _result(self) -> Capacities: ...

    def update(self, pairs: Pairs) -> None:
        self._memory.add(pairs if self._given.reports else pairs.without_reports())

    def capacities(self) -> Capacities:
        memory = self._memory
        if self._calibrated_on is not memory.settled:
            self._calibrate()
            self._take(memory.settled)
        if new := memory.recent[self._taken :]:
            self._take(Pairs.joined(new, new[-1].fingerprints))
        self._taken = len(memory.recent)
        return replace(self._result(), load=self._load)

    def retrace(self, every: int) -> Iterator[tuple[float, Capacities]]:
        """The time and the estimates after every so many epochs, the last included, under the latest calibration."""
        self._calibrate()
        epochs = [*self._memory.settled.epochs(), *self._memory.recent]
        start = 0
        for end in reversed(range(len(epochs), 0, -every)):
            self._take(Pairs.joined(epochs[start:end], epochs[-1].fingerprints))
            yield float(epochs[end - 1].time.max()), replace(self._result(), load=self._load)
            start = end
        self._taken = len(self._memory.recent)

    def _calibrate(self) -> None:
        self._calibrated_on, self._taken = self._memory.settled, 0
        network = calibrate(self._calibrated_on, self._given)
        self._load = inferred_load(self._calibrated_on, network, self._given)
        self._restart(network)


class NetworkAware(SelfCalibrating):
    """diprober-net: the model's estimates, with the defences against cheating applied to them."""

    needs_m1 = False
    # So many bring even 10% of noise to half of the probes' own bias.
    _remembered_pairs = 50

    def __init__(self, given: Load) -> None:
        super().__init__(given)
        self._joint_tests: dict[JointTest, None] = {}

    def update(self, pairs: Pairs) -> None:
        self._joint_tests |= dict.fromkeys(pairs.joint)
        super().update(replace(pairs, joint=()))

    def _restart(self, network: Network) -> None:
        self._network, self._relays, self._readings = network, Relays(network.delivered_share), np.zeros(0, READING)

    def _take(self, pairs: Pairs) -> None:
        # Flows depend on all pairs of their epoch, so a batch holds whole epochs.
        starts = np.unique(np.searchsorted(pairs.epoch, pairs.epoch[::_BATCH]))
        known = len(self._readings)
        self._readings = np.concatenate([self._readings, np.empty(len(pairs), READING)])
        for start, end in pairwise([*starts, len(pairs)]):
            self._readings[known + start : known + end] = read(pairs[start:end], self._network)
        self._relays.update(self._readings[known:])
        self._relays.describe(pairs)
        self._last_epoch = pairs[pairs.epoch == pairs.epoch[-1]]

    def _result(self) -> Capacities:
        last = self._last_epoch
        now = float(last.time.max())
        found = without_favouritism(self._relays, self._readings, now)
        tests = (
            test for test in self._joint_tests if test.time >= now - MEMORY_SECONDS and test.epoch <= last.epoch[0]
        )
        return within_links(found, tests, last.fingerprints, self._relays.latest, self._network)


class WithInferredLoad(SelfCalibrating):
    """One of the paper's methods, told the client count and rate that calibration finds."""

    def __init__(self, given: Load, build: Callable[[float, float], Estimator]) -> None:
        super().__init__(given)
        self._build = build

    def _restart(self, network: Network) -> None:
        given = self._given
        rate = given.client_bandwidth or network.flow_rate or _USUAL_FLOW_RATE
        if given.clients and network.total.value and not given.client_bandwidth:
            rate = network.total.value / given.clients
        self._method = self._build(network.total.value / rate if given.clients is None else given.clients, rate)

    def _take(self, pairs: Pairs) -> None:
        for epoch in pairs.epochs():
            self._method.update(epoch)

    def _result(self) -> Capacities:
        return self._method.capacities()
