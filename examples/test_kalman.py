"""Unit tests for the filter in kalman.py, on the simulator. Run them with `pytest test_kalman.py`."""

import pytest
from kalman import Kalman

import diprober
from diprober.testing import check_estimator

NETWORK = [(capacity, kind) for kind in ("guard", "middle", "exit") for capacity in (1e6, 3e6, 10e6)]
WORLD = {"network": NETWORK, "initial_weights": "actual", "load": "under", "utilisation": 0.1, "reports": True}


def test_it_keeps_the_contract():
    check_estimator(Kalman)


def test_it_averages_the_noise_away():
    outcome = diprober.simulate(Kalman, epochs=30, noise=0.1, **WORLD)["Kalman"]
    assert outcome.misplaced < 0.02


def test_it_follows_a_relay_that_halves():
    def halve_the_first_relay(world):
        if world.epoch == 10:
            world.capacity[0] /= 2

    outcomes = diprober.simulate({"quick": Kalman(drift=0.3)}, epochs=25, before_epoch=halve_the_first_relay, **WORLD)
    assert outcomes["quick"].final.estimate[0] == pytest.approx(0.5e6, rel=0.15)


def test_it_believes_a_liar():
    """This is a weakness. Turn the assertion round once you have given the filter a defence."""

    def lie(world):
        world.claims[0] = 20

    assert diprober.simulate(Kalman, epochs=5, before_epoch=lie, **WORLD)["Kalman"].gain > 1.5
