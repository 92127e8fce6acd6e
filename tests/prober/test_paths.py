"""The choice of a target's position and of its helpers."""

import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator.dirspec.consensus import parse_consensus
from prober.core.expectations import Need
from prober.live.helpers import HelperPool, NoHelperError, Selection
from prober.live.routes import Bookings, Route
from prober.settings.config import DestinationConfig, ScannerConfig
from prober.tor.descriptors import Descriptor, parse_descriptor
from prober.tor.directory import Network
from tests.support.samples import consensus_text, fingerprint, network_of

DESTINATION = DestinationConfig("http://127.0.0.1:8080/file")


LARGE = network_of([("Fast", 100)] * 4 + [("Exit", 5000)] * 600)


def route(network, number, busy=(), shunned=(), position=None, seed=0, width=1, bookings=None, connections=1):
    """Relays are expected to have their weight to spare."""
    pool = HelperPool(network, DESTINATION, ScannerConfig(), random.Random(seed), lambda relay: relay.status.weight)
    target, bookings = network.relays[fingerprint(number)], bookings or Bookings()
    need, busy = (
        Need(target.status.weight, width, connections=connections),
        {*map(fingerprint, busy), *bookings.unavailable()},
    )
    empty = Selection(target, position or ("last" if target.fingerprint in pool.exits else "first"))
    found = pool.select(empty, need, busy, {*map(fingerprint, shunned)}, most=16)
    return found and Route(found, need, pool, bookings)


def helpers(found):
    return {int(helper.status.nickname[5:]) for helper in found.helpers}


@given(st.integers(0, 999))
def test_helpers_are_fast_distinct_free_and_unrelated(seed):
    family = Descriptor(family=frozenset([fingerprint(1)]), policy=("accept *:*",))
    network = network_of([("Fast", 100), *[("Exit", 5000)] * 10, *[("Exit", 10)] * 30], {2: family})
    found = route(network, 1, busy=[3], shunned=[4], seed=seed)
    assert len(helpers(found)) == 2 and helpers(found) <= set(range(5, 12))
    assert [found.path(helper)[0] for helper in found.helpers] == [fingerprint(1)] * 2


@given(st.integers(0, 999), st.lists(st.integers(1, 16), min_size=4, max_size=4))
def test_in_a_large_network_each_circuit_has_its_own_helper(seed, widths):
    bookings = Bookings()
    routes = [route(LARGE, n, seed=seed, width=1, bookings=bookings) for n in range(1, 5)]
    for found, width in zip(routes, widths, strict=True):
        found.widen(width)
        assert len(helpers(found)) == 2 * width
    assert len(bookings.busy()) == 4 + 2 * sum(widths)
    for found in routes:
        found.release()
    assert not bookings.busy()


def test_in_a_small_network_a_probe_takes_the_helpers_that_can_carry_it():
    network = network_of([("", 100), ("", 900), ("Exit", 1000), ("Exit", 500), ("Exit", 450), ("Exit", 10)])
    assert helpers(route(network, 1, width=8)) == {3, 4}
    assert helpers(route(network, 2, width=8)) == {3, 4, 5}
    assert route(network, 2, width=8, busy=[3]) is None


@given(st.integers(0, 999))
def test_where_weights_say_nothing_a_relay_with_a_rate_limit_is_no_helper(seed):
    limited = Descriptor(advertised=300e3, policy=("accept *:*",))
    network = network_of([("", 4096), *[("Exit", 4096)] * 6], dict.fromkeys([2, 3, 4], limited))
    assert helpers(route(network, 1, seed=seed, width=8)) <= {5, 6, 7}


def test_only_an_exit_needs_more_helpers_for_more_connections():
    network = network_of([("", 1), ("Exit", 1), *[("", 100)] * 6, *[("Exit", 100)] * 6])
    assert [len(route(network, number, width=4, connections=3).helpers) for number in (1, 2)] == [2, 6]


@given(st.integers(0, 999), st.integers(1, 16), st.integers(4, 40), st.integers(0, 40))
def test_around_a_target_in_the_middle_the_probes_share_no_relay(seed, width, exits, others):
    found = route(network_of([("", 1), *[("Exit", 9)] * exits, *[("", 9)] * others]), 1, position="middle", seed=seed)
    found.widen(width)
    one, two = ([found.path(helper) for helper in probe] for probe in found._selection.helpers)
    assert one and two and all(len(set(path)) == 3 and path[1] == fingerprint(1) for path in one + two)
    assert set().union(*one) & set().union(*two) == {fingerprint(1)}


def test_a_failed_first_hop_is_replaced_and_its_exit_stays():
    found = route(network_of([("", 1), *[("Exit", 9)] * 2, *[("", 9)] * 3]), 1, position="middle")
    entry, _, last = found.path(helper := found.helpers[0])
    found.dismiss(entry, failed=True)
    assert found.helpers[0] is helper and found.path(helper)[0] != entry and found.path(helper)[2] == last


@given(st.integers(0, 99))
def test_no_helper_shares_an_address_with_another_measurements_target(seed):
    text = consensus_text([("", 1), ("Exit", 9000), ("", 1), *[("Exit", 9)] * 4, ("", 1)])
    for number in (1, 1, 3, 4, 5, 6, 7, 4):
        text = text.replace("127.0.0.1 9001", f"{number}.{number}.0.1 9001", 1)
    policies = ["reject", "accept", "reject", *["accept"] * 4, "reject"]
    described = {fingerprint(n): Descriptor(policy=(f"{verb} *:*",)) for n, verb in enumerate(policies, 1)}
    network, bookings = Network(parse_consensus(text, "test"), described), Bookings()
    route(network, 1, bookings=bookings, seed=seed)
    assert helpers(route(network, 3, bookings=bookings, seed=seed)) <= {4, 5, 6, 7}
    assert not bookings.is_free(network.relays[fingerprint(8)])


def test_the_two_probes_have_no_subnet_in_common():
    text = consensus_text([("", 1), *[("Exit", 100)] * 3, ("Exit", 5)])
    for address in ("1.1.0.1", "2.2.0.1", "2.2.0.2", "2.2.9.9", "3.3.0.1"):
        text = text.replace("127.0.0.1 9001", f"{address} 9001", 1)
    consensus = parse_consensus(text, "test")
    exits = {fingerprint(n): Descriptor(policy=("accept *:*" if n > 1 else "reject *:*",)) for n in range(1, 6)}
    assert 5 in helpers(route(Network(consensus, exits), 1))


def test_a_failed_helper_goes_and_a_slow_one_only_for_another():
    found = route(network_of([("", 1), *[("Exit", 9)] * 3]), 1, bookings=(bookings := Bookings()))
    slow, failed = found.helpers
    assert found.dismiss(slow.fingerprint, failed=False) and slow not in found.helpers and len(found.helpers) == 2
    assert not found.dismiss(failed.fingerprint, failed=False) and failed in found.helpers
    assert found.dismiss(failed.fingerprint, failed=True) and found.helper_for(1, Counter()) is None
    assert bookings.shunned() == {failed.fingerprint}
    found.top_up(is_desperate=True)
    assert found.helper_for(1, Counter())


def test_the_policy_decides_the_position_not_the_flag():
    rejecting = parse_descriptor("reject 127.0.0.0/8:8000-9000\naccept *:*\n")
    network = network_of(
        [("Exit", 900), ("Exit", 5), ("", 5), ("Exit BadExit", 999)],
        {1: rejecting, 3: Descriptor(policy=("accept *:8080",))},
    )
    assert route(network, 1).position == "first" and helpers(route(network, 1)) == {2, 3}
    assert route(network, 3).position == "last"


@pytest.mark.parametrize(("params", "expected"), [("cc_alg=2 bwscanner_cc=1", {2, 3}), ("cc_alg=2", {4, 5})])
def test_sbws_congestion_control_rule(params, expected):
    network = network_of([("", 1), *[("Exit", 9, "FlowCtrl=1-2")] * 2, *[("Exit", 9, "FlowCtrl=1")] * 2], params=params)
    assert helpers(route(network, 1)) == expected
    assert [route(network, n).position == "last" for n in range(2, 6)] == [n in expected for n in range(2, 6)]


def test_a_small_network_waits_for_helpers_shares_one_or_says_why_not():
    three = network_of([("", 1), ("Exit", 1), ("Exit", 1)])
    assert route(three, 1, busy=[2]) is None
    assert helpers(route(three, 1, shunned=[2])) == {2, 3}
    assert helpers(route(network_of([("", 1), ("Exit", 1)]), 1)) == {2}
    with pytest.raises(NoHelperError, match="no other exit"):
        route(network_of([("", 1), ("", 1)]), 1)
