"""diprober-net: the model's estimates, with the defences against cheating applied to them."""

from dataclasses import replace

import numpy as np

from estimator.interface import Capacities, Load
from estimator.joint import MEMORY_SECONDS, JointTest
from estimator.methods.ageing import aged, doubt
from estimator.methods.defences.favouritism import CovertCheck
from estimator.methods.defences.shared_links import within_links
from estimator.methods.net.calibration import Calibration
from estimator.methods.net.capacities import Relays
from estimator.methods.net.filter import NO_BELIEFS, updated
from estimator.methods.self_calibrating import Epoch, SelfCalibrating
from estimator.pairs import Mark, Pairs


class NetworkAware(SelfCalibrating):
    needs_m1 = False

    def __init__(self, given: Load) -> None:
        super().__init__(given)
        self._joint: dict[JointTest, None] = {}

    def update(self, pairs: Pairs) -> None:
        self._joint |= dict.fromkeys(pairs.joint)
        # A short visit is made only if probe 1 once filled the relay by itself. The likelihood omits the missing first
        # step.
        super().update(replace(pairs, joint=(), m1=np.where(pairs.marked(Mark.SHORT), 2 * pairs.shared, pairs.m1)))

    def _restart(self, calibration: Calibration) -> None:
        oldest = self._calibrated_on[0].pairs.time.min() - MEMORY_SECONDS
        self._joint = {test: None for test in self._joint if test.time >= oldest}
        self._calibration, self._relays = calibration, Relays(calibration, self._load)
        self._beliefs, self._covert_check = NO_BELIEFS, CovertCheck()

    def _take(self, epoch: Epoch) -> None:
        self._last = epoch
        readings, is_censored = self._calibration.read(epoch.sample)
        self._relays.update(epoch.pairs, epoch.reported.error)
        self._beliefs = updated(self._beliefs, epoch.pairs, readings, is_censored)
        self._covert_check.update(epoch.pairs, readings, is_censored)

    def _result(self) -> Capacities:
        now, epoch = float(self._last.pairs.time.max()), self._last.pairs.epoch[0]
        found = self._covert_check.applied(self._beliefs, lambda beliefs: self._relays.capacities(aged(beliefs, now)))
        tests = (test for test in self._joint if test.time >= now - MEMORY_SECONDS and test.epoch <= epoch)
        return replace(within_links(found, tests, self._last.sample, self._calibration), doubt=doubt(self._beliefs))
