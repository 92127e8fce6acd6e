"""Methods that infer the load: when they calibrate the model, and what they then say of that load."""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from statistics import median

import numpy as np

from estimator.interface import Capacities, Estimator, InferredLoad, Load, Z
from estimator.methods.net.calibration import Calibration
from estimator.methods.net.constants import KNOWN_ERROR, STATED_ERROR
from estimator.methods.net.flows import RATES, LevelSurvey
from estimator.methods.net.sample import Sample
from estimator.methods.self_reports import Reported, Reports
from estimator.pairs import Pairs
from estimator.support.arrays import Floats

# These bound the memory and the time that a long scan takes. So many hours make over a hundred days.
MAX_PAIRS, MAX_EPOCHS = 1_000_000, 2600
_GROWTH, _SMALL, _LEAST_WAIT = 0.5, 500, 24


@dataclass(frozen=True)
class Epoch:
    sample: Sample
    reported: Reported

    @property
    def pairs(self) -> Pairs:
        return self.sample.pairs


class SelfCalibrating(Estimator):
    """Calibrates anew each time its memory has grown by half, and takes the epochs between one by one.

    The work is put off until estimates are asked for. When it is due depends on the pairs alone, so a scanner
    that asks each epoch and a re-estimation that asks once get the same answer.
    """

    def __init__(self, given: Load) -> None:
        self._given, self._survey, self._reports = given, LevelSurvey(), Reports(given)
        self._calibrated_on: deque[Epoch] = deque()
        self._known = 0
        """The pairs in those epochs."""
        self._since: list[Epoch] = []
        self._last_epoch: dict[int, Epoch] = {}
        self._taken: int | None = None
        """The epochs that the present calibration has been applied to, if there is one."""

    @abstractmethod
    def _restart(self, calibration: Calibration) -> None: ...

    @abstractmethod
    def _take(self, epoch: Epoch) -> None: ...

    @abstractmethod
    def _result(self) -> Capacities: ...

    def update(self, pairs: Pairs) -> None:
        reported, survey = self._reports.take(pairs), self._survey.take(pairs)
        self._since.append(Epoch(Sample(pairs, reported.believed, np.zeros(len(pairs), np.int64), [survey]), reported))
        self._last_epoch |= dict.fromkeys(pairs.relay.tolist(), self._since[-1])
        new, longest_wait = (
            sum(len(epoch.pairs) for epoch in self._since),
            max(_LEAST_WAIT, len(self._calibrated_on) / 8),
        )
        if self._known < _SMALL or new >= _GROWTH * self._known or len(self._since) >= longest_wait:
            self._calibrated_on += self._since
            self._since, self._taken, self._known = [], None, self._known + new
            self._forget_oldest()

    def _forget_oldest(self) -> None:
        """Keeps to the limits on memory. An epoch with a relay's last pair stays, or the relay would lose its vote."""
        kept: list[Epoch] = []
        while self._calibrated_on and (len(self._calibrated_on) > MAX_EPOCHS or self._known > MAX_PAIRS):
            oldest = self._calibrated_on.popleft()
            if any(self._last_epoch[relay] is oldest for relay in oldest.pairs.relay.tolist()):
                kept.append(oldest)
            else:
                self._known -= len(oldest.pairs)
        self._calibrated_on.extendleft(reversed(kept))

    def capacities(self) -> Capacities:
        if self._taken is None:
            self._calibrate()
        for epoch in [*self._calibrated_on, *self._since][self._taken :]:
            self._take(epoch)
        self._taken = len(self._calibrated_on) + len(self._since)
        return self._result()

    def retrace(self, every: int) -> Iterator[tuple[float, Capacities]]:
        """The time and the estimates after every so many epochs, the last included, under the latest calibration."""
        epochs = [*self._calibrated_on, *self._since]
        self._calibrate()
        for self._taken, epoch in enumerate(epochs, 1):
            self._take(epoch)
            if (len(epochs) - self._taken) % every == 0:
                yield float(epoch.pairs.time.max()), self._result()

    def _calibrate(self) -> None:
        totals = [epoch.reported.total for epoch in self._calibrated_on if not math.isnan(epoch.reported.total)]
        sample = Sample.of([epoch.sample for epoch in self._calibrated_on])
        calibration = Calibration(sample, self._given, median(totals or [math.nan]))
        self._load = inferred_load(calibration, self._given)
        self._restart(calibration)


class WithInferredLoad(SelfCalibrating):
    """One of the paper's methods, told the client count and rate that calibration finds."""

    def __init__(self, given: Load, build: Callable[[float, float], Estimator]) -> None:
        super().__init__(given)
        self._build = build

    def _restart(self, calibration: Calibration) -> None:
        rate = self._given.client_bandwidth or calibration.model.mean_rate
        clients = calibration.model.traffic / rate if self._given.clients is None else self._given.clients
        self._method = self._build(clients, rate)

    def _take(self, epoch: Epoch) -> None:
        self._method.update(epoch.pairs)

    def _result(self) -> Capacities:
        return replace(self._method.capacities(), load=self._load)


def inferred_load(calibration: Calibration, given: Load) -> InferredLoad:
    """What the data do not reveal is NaN. They reveal no traffic if no path holds any of the measured relays."""
    sample, model, traffic, spare = calibration.sample, calibration.model, calibration.traffic, calibration.spare
    uncertainty = math.log(traffic.high / traffic.low) / (2 * Z)
    known = 1.0 if traffic.source == "given" or sample.pairs.w.any() else math.nan
    has_clients = traffic.low > STATED_ERROR * spare
    counted = 1.0 if has_clients and math.hypot(model.rate_error, uncertainty) < KNOWN_ERROR else math.nan
    total = known * round(traffic.estimate) if given.total_traffic is None else given.total_traffic
    # A demand that almost no path can satisfy cannot be told from an unlimited one.
    cells = np.searchsorted(-model.demand.survival(RATES), [-0.75, -0.5, -0.25])
    quartiles = np.where(np.r_[sample.paths, 0][cells] > 0.025, np.r_[RATES, 0][cells], np.inf)
    swing, peak_hour = _daily_cycle(sample.pairs.time, calibration.hours.of_sample) if has_clients else (math.nan,) * 2
    return InferredLoad(
        clients=counted * traffic.estimate / model.mean_rate if given.clients is None else given.clients,
        client_bandwidth=given.client_bandwidth or counted * model.mean_rate,
        demand_quartiles=tuple((counted * quartiles).tolist()),
        daily_swing=swing,
        peak_hour=peak_hour,
        noise=model.step_noise,
        uncertainty=uncertainty,
        identified=bool(traffic.high - traffic.low < 2 * STATED_ERROR * (spare + traffic.estimate)),
        traffic=total,
        source=traffic.source,
        traffic_range=(known * round(traffic.low), known * round(traffic.high)),
        contradicting_traffic=traffic.contradicting,
    )


def _daily_cycle(time: Floats, factor: Floats) -> tuple[float, float]:
    """The swing and the peak hour of the sinusoid through the hours' factors, unless those miss much of the clock."""
    angle = math.tau * time / 86400
    if max(abs(np.exp(1j * turns * angle).mean()) for turns in (1, 2)) > 0.5:
        return math.nan, math.nan
    level, cosine, sine = np.linalg.lstsq(np.c_[np.ones(len(angle)), np.cos(angle), np.sin(angle)], factor)[0].tolist()
    return math.hypot(cosine, sine) / max(level, 1e-9), math.atan2(sine, cosine) / math.tau * 24 % 24
