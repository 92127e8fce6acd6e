"""One small world, through the mock of tor and through the simulator."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from estimator.log.record import Step
from prober.failures import ProbeFailure
from prober.live.probes import DualProbe
from prober.service.main_loop import Service
from prober.settings.resolving import settings_of
from sim.flow.driver import Driver, random_for_core
from sim.flow.scenario import HOUR, START, Scenario
from sim.flow.simulation import Simulation
from tests.support.bench import NO_ESTIMATES
from tests.support.mock_scanning import EXITS, with_scanner
from tests.support.samples import current_consensus, fingerprint

PASSES, SEED = 3, 5
CAPACITIES = {fingerprint(number): 1e5 * number**2 for number in range(1, 19)}
HELPERS = tuple(fingerprint(number) for number in range(19, 400))
UNREACHABLE = fingerprint(7)


class ByFingerprint:
    """The default order looks at how long each relay has waited, which differs between the two clocks."""

    def rank(self, relays, rng):
        return np.argsort(relays.fingerprints)


def order_by_fingerprint(core):
    core.settings = replace(core.settings, order=ByFingerprint())


def visits(records):
    return [
        (record.fingerprint, record.type, record.covert, record.limit, record.blame, record.connections, record.steps)
        for record in records
        if record.type != "spent"
    ]


def through_the_mock(config, monkeypatch):
    def take(probe, step):
        target = probe._route.target.fingerprint
        if target == UNREACHABLE:
            raise ProbeFailure("circuit", "DESTROYED", target)
        rates = (CAPACITIES[target] / 2,) * 2 if step.circuits[1] else (CAPACITIES[target], 0.0)
        probe.connections = 2 * step.circuits[0]
        return Step(step.circuits, rates, step.seconds)

    monkeypatch.setattr(DualProbe, "_take", take)
    with Service(config) as service:
        service.scanner.core.rng = random_for_core(SEED)
        records = service.scan_epoch()
        order_by_fingerprint(service.scanner.core)
        return records + [record for _ in range(PASSES - 1) for record in service.scan_epoch()]


def through_the_simulator(config, folder):
    listed = [("Fast Exit" if relay in EXITS else "Fast", round(rate / 1000)) for relay, rate in CAPACITIES.items()]
    (folder / "targets").write_text(current_consensus(listed))
    scenario = Scenario(
        network=str(folder / "targets"), paths="one-relay", clients=0, initial_weights="actual", seed=SEED
    )
    simulation = Simulation(scenario, "actual")
    relays = simulation.population
    relays.is_unreachable[relays.names.index(UNREACHABLE)] = True
    scene, flows = simulation._set_scene(0, np.random.default_rng(1))
    driver, crowd = Driver(settings_of(config), scenario, relays, scene.view()), simulation._crowd_of(flows)
    records = driver.scan(crowd, START, NO_ESTIMATES)
    order_by_fingerprint(driver.core)
    return records + [
        each for hour in range(1, PASSES) for each in driver.scan(crowd, START + HOUR * hour, NO_ESTIMATES)
    ]


@pytest.mark.slow
def test_both_drivers_make_the_same_visits(config, tmp_path, monkeypatch):
    weights = [rate / 1000 for rate in CAPACITIES.values()] + [1e6] * len(HELPERS)
    (tmp_path / "consensus").write_text(current_consensus([("Fast", round(weight)) for weight in weights]))
    chosen = {"slots": 1, "helpers": HELPERS, "two_hops": False, "covert_share": 0.5, "short_visits": True}
    config = with_scanner(config, joint_share=0, **chosen)
    real = through_the_mock(config, monkeypatch)
    simulated = [rounded(record) for record in through_the_simulator(config, tmp_path)]
    assert visits(real) == visits(simulated)
    assert {record.type for record in real} == {"pair", "short", "failure"}
    assert {record.covert for record in real if record.fingerprint in EXITS} == {False, True}


def rounded(record):
    """Without the simulator's rounding errors."""
    record.steps = tuple(structs.replace(step, rates=tuple(round(r, 3) for r in step.rates)) for step in record.steps)
    return record
