"""Relays that serve probes before clients, and relays that lie in concert."""

import random
from dataclasses import replace

import numpy as np
import pytest

from estimator.interface import Suspicion
from estimator.pairs import Mark, Pairs
from prober.core.expectations import Need
from prober.live.helpers import HelperPool, Selection
from prober.live.routes import Bookings, Route
from prober.settings.config import DestinationConfig, ScannerConfig
from sim.flow.scenario import build_scenario
from sim.flow.simulation import Simulation
from tests.support.samples import fingerprint, network_of
from tests.support.worlds import World, offline

CHEATS = 10


def scanned(world, epochs, covert_every=0, covert_limited=False):
    """The first relays give overt probes their whole capacity."""
    for number, epoch in enumerate(epochs):
        is_covert = covert_every and number % covert_every == 1
        cheats = np.arange(len(epoch)) < CHEATS
        whole = world.capacity * [[1], [0.5]] * world.rng.lognormal(0, 0.1, (2, len(epoch)))
        rates = np.where(cheats & (not is_covert), whole, [epoch.m1, epoch.m2])
        marks = np.full(len(epoch), Mark.FILLED | (Mark.COVERT if is_covert else 0))
        if is_covert and covert_limited:
            marks[cheats], rates[:, cheats] = Mark.COVERT | Mark.LIMITED, rates[:, cheats] / 3
        yield replace(epoch, m1=rates[0], m2=rates[1], marks=marks)


def gain(world, found):
    ratios = found.capacity / world.capacity
    return np.median(ratios[:CHEATS]) / np.median(ratios[CHEATS:])


def test_covert_pairs_take_away_the_gain_and_hardly_ever_flag_an_honest_relay():
    world = World(5, utilisation=0.45, relays=400)
    blind, checked = (offline(scanned(world, world.epochs(20), every), traffic=world.traffic) for every in (0, 4))
    assert gain(world, blind) > 1.3 and gain(world, checked) == pytest.approx(1, abs=0.1)
    flagged = (checked.suspicions & Suspicion.FAVOURS_PROBES).astype(bool)
    assert flagged[:CHEATS].mean() >= 0.8 and flagged[CHEATS:].mean() < 0.02


def test_a_relay_that_keeps_covert_probes_from_filling_it_gains_a_quarter_at_most():
    world = World(5, utilisation=0.6, relays=400)
    found = offline(scanned(world, world.epochs(20), 4, covert_limited=True), traffic=world.traffic)
    assert gain(world, found) < 1.3 and (found.suspicions[:CHEATS] & Suspicion.UNCHECKED).mean() > 3
    assert not (found.suspicions[CHEATS:] & Suspicion.UNCHECKED).any()


@pytest.mark.parametrize("factor", [2, 0.5])
@pytest.mark.parametrize("changed_at", [10, 11, 12, 13])
def test_an_honest_relay_that_changes_its_link_is_never_accused(factor, changed_at):
    rng, epochs = np.random.default_rng(1), []
    for epoch in range(19):
        capacity = np.linspace(5e6, 9e6, 8) * np.where((np.arange(8) == 0) & (epoch >= changed_at), factor, 1)
        m1, m2 = capacity * [[1], [0.5]] * rng.lognormal(0, 0.02, (2, 8))
        columns = {"m1": m1, "m2": m2, "marks": Mark.FILLED | Mark.COVERT * (epoch % 4 == 3), "time": 86400 * epoch}
        epochs.append(Pairs.of("abcdefgh", range(8), np.full((8, 3), 0.1), epoch=epoch, **columns))
    for count in (changed_at + 1, changed_at + 3, 19):
        assert not (found := offline(epochs[:count], traffic=0)).suspected()
    assert found.capacity[0] == pytest.approx(5e6 * factor, rel=0.05)


@pytest.mark.slow
def test_slow_circuits_leave_honest_relays_unmarked():
    keys = {"network": "public", "conditions": "internet", "seed": 7, "circuit_limit": "1.1MB/s"}
    simulation = Simulation(build_scenario(keys | {"scale": 0.02, "epochs": 24}), "diprober-net")
    simulation.run()
    assert np.average(simulation.estimates.suspicions > 0, weights=simulation.estimates.capacity) < 0.02


def test_covert_circuits_have_the_target_in_the_middle_and_the_probes_share_no_hop():
    network = network_of([("Exit", 100), *[("Exit", 5000)] * 30, *[("Fast", 5000)] * 30])
    pool = HelperPool(network, DestinationConfig("http://a/"), ScannerConfig(), random.Random(1), lambda relay: 1e9)
    target, need = network.relays[fingerprint(1)], Need(1e5, 3)
    route = Route(selection := pool.select(Selection(target, "middle"), need, (), (), 16), need, pool, Bookings())
    one, two = ([route.path(helper) for helper in probe] for probe in selection.helpers)
    assert {path[1] for path in one + two} == {fingerprint(1)} and len(one) == len(two) == 3
    assert len({hop for path in one + two for hop in path}) == len(route.relays) == 13
    busy = set(network.relays) - {fingerprint(2), fingerprint(40)}
    assert pool.select(Selection(target, "middle"), need, busy, (), 16) is None


def simulated(**keys):
    simulation = Simulation(
        build_scenario({"network": "public", "conditions": "internet", "seed": 7} | keys), "diprober-net"
    )
    simulation.run()
    return simulation.snapshot.estimate, simulation.snapshot.truth, simulation.population.attackers


@pytest.mark.slow
def test_the_gain_stays_bounded_in_closed_loop():
    estimate, truth, attackers = simulated(scale=0.04, epochs=24, favouritism=0.03, other_scanners=0)
    cheats, honest = (estimate[seats].sum() / truth[seats].sum() for seats in (attackers.favours, ~attackers.favours))
    assert cheats / honest < 1.33


@pytest.mark.slow
def test_helpers_that_collude_hardly_move_their_victims():
    estimate, truth, attackers = simulated(scale=0.08, epochs=3, colluders=0.1, collusion="fickle-helpers")
    victims, others = (np.median((estimate / truth)[seats]) for seats in (attackers.is_victim, ~attackers.is_victim))
    assert victims / others == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("collusion", "slows_the_first_phase"), [("slow-helpers", True), ("fickle-helpers", False)])
def test_colluding_helpers_slow_the_single_circuits_of_their_victims_too(collusion, slows_the_first_phase):
    keys = {"network": "public", "conditions": "internet", "seed": 7, "scale": 0.08, "noise": 0, "outliers": 0}
    honest = Simulation(build_scenario(keys), "sbws").step()
    simulation = Simulation(build_scenario(keys | {"colluders": 0.3, "collusion": collusion}), "sbws")
    pairs, relays = simulation.step(), simulation.population
    is_victim = np.isin(pairs.relay, relays.identity[relays.attackers.is_victim])
    slowed_alone, slowed_together = pairs.m1 < 0.1 * honest.m1, pairs.m2 < 0.1 * honest.m2
    assert slowed_together[is_victim].mean() == pytest.approx(0.3, abs=0.15)
    assert slowed_alone.any() == slows_the_first_phase
    assert not (slowed_alone | slowed_together)[~is_victim].any()
