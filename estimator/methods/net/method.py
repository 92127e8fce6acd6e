"""The self-calibrating estimators."""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

from estimator.interface import Capacities, Estimator, Load
from estimator.methods.net.anchoring import load_surprise
from estimator.methods.net.beliefs import Batch, Beliefs
from estimator.methods.net.calibration import Calibration, calibrate
from estimator.methods.net.levels import Epoch, LevelSurvey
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
        self._calibration: Calibration | None = None
        self._taken = 0

    @abstractmethod
    def _restart(self, calibration: Calibration) -> None: ...

    @abstractmethod
    def _take(self, epoch: Epoch, calibration: Calibration) -> None: ...

    @abstractmethod
    def _result(self, calibration: Calibration) -> Capacities: ...

    def update(self, pairs: Pairs) -> None:
        self._since.append(self._survey.prepare(pairs))
        known, new = (sum(len(epoch.pairs) for epoch in epochs) for epochs in (self._calibrated_on, self._since))
        if known < _SMALL or new >= _GROWTH * known or len(self._since) >= _LONGEST_WAIT:
            self._calibrated_on += self._since
            self._since, self._calibration = [], None
            held = known + new
            while len(self._calibrated_on) > MAX_EPOCHS or (held > MAX_PAIRS and len(self._calibrated_on) > 1):
                held -= len(self._calibrated_on.popleft().pairs)

    def capacities(self) -> Capacities:
        calibration = self._calibrated()
        for epoch in [*self._calibrated_on, *self._since][self._taken :]:
            self._take(epoch, calibration)
            self._taken += 1
        return replace(self._result(calibration), load=calibration.load)

    def retrace(self, every: int) -> Iterator[tuple[float, Capacities]]:
        """The time and the estimates after every so many epochs, the last included, under the latest calibration."""
        calibration, epochs = self._calibrated(), [*self._calibrated_on, *self._since]
        self._restart(calibration)
        for number, epoch in enumerate(epochs, 1):
            self._take(epoch, calibration)
            self._taken = number
            if (len(epochs) - self._taken) % every == 0:
                yield float(epoch.pairs.time.max()), replace(self._result(calibration), load=calibration.load)

    def _calibrated(self) -> Calibration:
        if self._calibration is None:
            self._calibration, self._taken = calibrate(self._calibrated_on, self._given), 0
            self._restart(self._calibration)
        return self._calibration


class NetworkAware(SelfCalibrating):
    """diprober-net."""

    def _restart(self, calibration: Calibration) -> None:
        self._beliefs = Beliefs()

    def _take(self, epoch: Epoch, calibration: Calibration) -> None:
        factor = load_surprise(self._beliefs, epoch, calibration.theta) if self._given.clients is None else 1.0
        self._beliefs.update(Batch.of([epoch]).busier(factor), calibration.theta)

    def _result(self, calibration: Calibration) -> Capacities:
        return Capacities(*self._beliefs.capacities(calibration.load.uncertainty))


class WithInferredLoad(SelfCalibrating):
    """One of the paper's methods, told the client count and rate that calibration finds."""

    def __init__(self, given: Load, build: Callable[[float, float], Estimator]) -> None:
        super().__init__(given)
        self._build = build

    def _restart(self, calibration: Calibration) -> None:
        self._method = self._build(calibration.load.clients, calibration.load.client_bandwidth)

    def _take(self, epoch: Epoch, calibration: Calibration) -> None:
        self._method.update(epoch.pairs)

    def _result(self, calibration: Calibration) -> Capacities:
        return self._method.capacities()
