"""The self-calibrating estimators."""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from estimator.interface import Capacities, Estimator, Load
from estimator.joint import MEMORY_SECONDS, JointTest
from estimator.methods.net.beliefs import Beliefs
from estimator.methods.net.calibration import Calibration, calibrate
from estimator.methods.net.censoring import Censoring, plausible_censorings
from estimator.methods.net.clients import Epoch, LevelSurvey
from estimator.methods.net.sample import Sample
from estimator.methods.net.shared_links import within_links
from estimator.pairs import Pairs

MAX_PAIRS, MAX_EPOCHS = 1_000_000, 256
_GROWTH = 0.5
_SMALL = 500
_LONGEST_WAIT = 24


class SelfCalibrating(Estimator):
    """Calibrates anew each time its memory has grown by half, and takes the epochs between one by one.

    The work is put off until estimates are asked for. When it is due depends on the pairs alone, so a scanner
    that asks each epoch and a re-estimation that asks once get the same answer.
    """

    def __init__(self, given: Load) -> None:
        self._given = given
        self._survey = LevelSurvey()
        self._calibrated_on: deque[Epoch] = deque()
        self._since: list[Epoch] = []
        self._taken: int | None = None
        """The epochs that the present calibration has been applied to, if there is one."""

    @abstractmethod
    def _restart(self, sample: Sample) -> None: ...

    @abstractmethod
    def _take(self, epoch: Epoch) -> None: ...

    @abstractmethod
    def _result(self) -> Capacities: ...

    def update(self, pairs: Pairs) -> None:
        self._since.append(self._survey.prepare(pairs))
        known, new = (sum(len(epoch.pairs) for epoch in epochs) for epochs in (self._calibrated_on, self._since))
        if known < _SMALL or new >= _GROWTH * known or len(self._since) >= _LONGEST_WAIT:
            self._calibrated_on += self._since
            self._since, self._taken = [], None
            held = known + new
            while len(self._calibrated_on) > MAX_EPOCHS or (held > MAX_PAIRS and len(self._calibrated_on) > 1):
                held -= len(self._calibrated_on.popleft().pairs)

    def capacities(self) -> Capacities:
        if self._taken is None:
            self._restart(Sample.of(self._calibrated_on))
        for epoch in [*self._calibrated_on, *self._since][self._taken :]:
            self._take(epoch)
        self._taken = len(self._calibrated_on) + len(self._since)
        return self._result()

    def retrace(self, every: int) -> Iterator[tuple[float, Capacities]]:
        """The time and the estimates after every so many epochs, the last included, under the latest calibration."""
        epochs = [*self._calibrated_on, *self._since]
        self._restart(Sample.of(self._calibrated_on))
        for self._taken, epoch in enumerate(epochs, 1):
            self._take(epoch)
            if (len(epochs) - self._taken) % every == 0:
                yield float(epoch.pairs.time.max()), self._result()

    def _calibrate(self, sample: Sample, censoring: Censoring) -> Calibration:
        # With nothing but lower bounds, those must stand for the spare capacity.
        measured = sample[~censoring(sample.pairs)]
        return calibrate(measured, self._given) if len(measured) else calibrate(sample.as_if_idle(), self._given)


class NetworkAware(SelfCalibrating):
    """diprober-net. Where the pairs can be read in two ways, the intervals cover both."""

    def __init__(self, given: Load) -> None:
        super().__init__(given)
        self._joint: dict[JointTest, None] = {}

    def update(self, pairs: Pairs) -> None:
        self._joint |= dict.fromkeys(pairs.joint)
        super().update(replace(pairs, joint=()))

    def _restart(self, sample: Sample) -> None:
        oldest = self._calibrated_on[0].pairs.time.min() - MEMORY_SECONDS
        self._joint = {test: None for test in self._joint if test.time >= oldest}
        self._readings = [
            Beliefs(self._calibrate(sample, censoring), censoring, self._given.clients is not None)
            for censoring in plausible_censorings(sample)
        ]

    def _take(self, epoch: Epoch) -> None:
        self._last = epoch
        for beliefs in self._readings:
            beliefs.update(epoch)

    def _result(self) -> Capacities:
        found = [beliefs.capacities() for beliefs in self._readings]
        low, high = np.array([(each.low, each.high) for each in found]).transpose(1, 0, 2)
        load = found[0].load and replace(found[0].load, identified=found[0].load.identified and len(found) == 1)
        both = replace(found[0], low=low.min(axis=0), high=high.max(axis=0), load=load)
        since, epoch = self._last.pairs.time.max() - MEMORY_SECONDS, self._last.pairs.epoch[0]
        tests = (test for test in self._joint if test.time >= since and test.epoch <= epoch)
        return within_links(both, tests, self._last, self._readings[0].calibration)


class WithInferredLoad(SelfCalibrating):
    """One of the paper's methods, told the client count and rate that calibration finds."""

    def __init__(self, given: Load, build: Callable[[float, float], Estimator]) -> None:
        super().__init__(given)
        self._build = build

    def _restart(self, sample: Sample) -> None:
        self._load = self._calibrate(sample, Censoring()).load
        self._method = self._build(self._load.clients, self._load.client_bandwidth)

    def _take(self, epoch: Epoch) -> None:
        self._method.update(epoch.pairs)

    def _result(self) -> Capacities:
        return replace(self._method.capacities(), load=self._load)
