"""`check_estimator` passes our methods, and catches each kind of fault. The examples work as they say."""

import shlex
import shutil
import subprocess
import sys
import warnings

import numpy as np
import pytest

import diprober
from diprober.testing import check_estimator
from estimator.methods.names import METHODS, UNTOLD_METHODS
from tests.support.samples import ROOT


class Sound(diprober.Estimator):
    def __init__(self):
        self.rates = {}

    def update(self, pairs):
        for relay, rate, is_bound in zip(pairs.relay, self.rates_of(pairs), pairs.lower_bound, strict=True):
            self.rates[relay] = max(rate, self.rates.get(relay, 0)) if is_bound else rate

    def rates_of(self, pairs):
        return 2 * pairs.shared

    def values(self):
        return np.array([self.rates[relay] for relay in range(len(self.rates))])

    def capacities(self):
        return diprober.Capacities(self.values())


class TooShort(Sound):
    def values(self):
        return super().values()[:-1]


class Reversed(Sound):
    def capacities(self):
        return diprober.Capacities(self.values(), 2 * self.values(), self.values() / 2)


class SizedOnce(Sound):
    def update(self, pairs):
        self.array = getattr(self, "array", np.zeros(len(pairs)))
        self.array[pairs.relay] = 2 * pairs.shared

    def values(self):
        return self.array


class ByRow(Sound):
    def update(self, pairs):
        self.rates.update(enumerate(2 * pairs.shared))


class NeedsFirst(Sound):
    def rates_of(self, pairs):
        return pairs.first + pairs.m2


class DropsOnABound(Sound):
    def update(self, pairs):
        self.rates.update(zip(pairs.relay, np.where(pairs.lower_bound, np.nan, 2 * pairs.shared), strict=True))


class NeedsM1(Sound):
    needs_m1 = False

    def rates_of(self, pairs):
        return pairs.m1


class Unseeded(Sound):
    def rates_of(self, pairs):
        return 2 * pairs.shared * np.random.default_rng().uniform(0.99, 1)


class DecaysWhenAsked(Sound):
    def values(self):
        self.factor = 0.99 * getattr(self, "factor", 1)
        return self.factor * super().values()


@pytest.mark.parametrize("method", [*METHODS, Sound, Sound()])
def test_our_methods_pass(method):
    with warnings.catch_warnings(action="ignore" if method in METHODS and method not in UNTOLD_METHODS else "error"):
        check_estimator(method)


@pytest.mark.parametrize(
    ("faulty", "check"),
    [
        (TooShort, "shapes"),
        (Reversed, "outside its interval"),
        (SizedOnce, "newcomers: update.. failed at .*test_testing_kit.py"),
        (ByRow, "wrong relay"),
        (NeedsFirst, "unknown columns"),
        (DropsOnABound, "lower bounds"),
        (NeedsM1, "short visits"),
        (Unseeded, "independent"),
        (DecaysWhenAsked, "time of asking"),
    ],
)
def test_each_fault_is_caught(faulty, check):
    with pytest.raises(AssertionError, match=check):
        check_estimator(faulty)


def test_taking_a_lower_bound_for_a_measurement_draws_a_warning():
    with pytest.warns(UserWarning, match="takes a lower bound for a measurement"):
        check_estimator("diprober-o")


@pytest.mark.slow
def test_the_examples_own_tests_pass(tmp_path):
    for name in ("kalman.py", "test_kalman.py"):
        shutil.copy(ROOT / "examples" / name, tmp_path)
    said = subprocess.run([sys.executable, "-m", "pytest", "-W", "error"], cwd=tmp_path, capture_output=True, text=True)
    assert said.returncode == 0, said.stdout


@pytest.mark.parametrize(("example", "shown"), [("kalman", "method.drift"), ("attack", "gain"), ("order", "day")])
@pytest.mark.slow
def test_the_simulation_at_the_top_of_each_example_runs(cli, tmp_path, example, shown):
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    lines = (tmp_path / f"{example}.py").read_text().replace("\\\\\n", "").splitlines()
    (command,) = (line for line in lines if line.strip().startswith(("diprober simulate", "diprober sweep")))
    assert shown in cli(*shlex.split(command)[1:]).stdout
