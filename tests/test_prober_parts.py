import contextlib
import math
import random
import ssl
import time
import zlib
from collections import Counter

import numpy as np
import pytest
import requests
import trustme
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.mock_socks import MockSocks
from estimator.formats.consensus import parse_consensus
from prober.measuring.destination_server import FILE_BYTES, DestinationServer, serving
from prober.measuring.destinations import Destinations, check_directly
from prober.measuring.download import Download
from prober.measuring.expectations import Need
from prober.measuring.path_selection import HelperPool, NoHelperError
from prober.measuring.route import Bookings, Route
from prober.measuring.steady_state import Trace, draws_on_a_burst, read_step
from prober.measuring.throttle import CircuitPacer, Meter, allowed_connections
from prober.service.priority import Priority, is_ours
from prober.settings.config import DestinationConfig, ScannerConfig
from prober.tor.descriptors import Descriptor, parse_descriptor
from prober.tor.directory import Network
from tests.samples import consensus_text, fingerprint, network_of
from tests.servers import FaultyHandler
from tests.waiting import wait_until

DESTINATION = DestinationConfig("http://127.0.0.1:8080/file")
LARGE = network_of([("Fast", 100)] * 4 + [("Exit", 5000)] * 600)


def steady_rate(total_at):
    trace = Trace()
    for now in np.arange(0, 8, 0.02):
        trace.add(now, [int(total_at(now))])
        if (reading := read_step(trace, 1, 2.5)).settled:
            return reading.rates[0]
    return None


@pytest.mark.parametrize("seconds", [0.2, 1, 2])
def test_the_opening_burst_and_slow_ramps_are_left_out(seconds):
    assert steady_rate(lambda t: 1e6 * t + 5e6 * min(t / seconds, 1)) == pytest.approx(1e6, rel=0.1)
    assert steady_rate(lambda t: 1e6 * (t**2 / (2 * seconds) if t < seconds else t - seconds / 2)) == pytest.approx(
        1e6, rel=0.05
    )


def test_only_the_downloads_that_outrun_their_relays_limit_draw_on_its_burst():
    trace, on_burst = Trace(), []
    for now in np.arange(0, 8, 0.05):
        trace.add(now, [int(4e5 * now + 6e5 * min(now, 4))] * 2 + [int(9e5 * now)])
        on_burst += [now] * draws_on_a_burst(trace, [0, 1], 1e6)
        assert not draws_on_a_burst(trace, [2], 1e6)
    assert on_burst[0] == pytest.approx(1) and 4 < on_burst[-1] < 5


@pytest.mark.parametrize(
    ("line", "rate"),
    [
        ("1000 2000 5", 1000),
        ("1000 1000 5", 1000),
        ("1000 1073741824 5", math.inf),
        ("1073741824 1073741824 5", math.inf),
        ("0 0 0", math.inf),
        ("", math.inf),
    ],
)
def test_only_a_burst_that_can_be_spent_is_waited_for(line, rate):
    assert parse_descriptor(f"bandwidth {line}\n").bucket_rate == rate


def test_a_rate_that_keeps_rising_never_settles():
    assert steady_rate(lambda t: 1e6 * t**2) is None


def test_circuits_that_starve_each_other_settle_by_their_total():
    trace = Trace()
    for now in np.arange(0, 3.6, 0.05):
        trace.add(now, [int(1e6 * now - 1e5 * now**2), int(1e5 * now**2), int(5e5 * now)])
    reading = read_step(trace, 2, 2.5)
    assert reading.settled and reading.rates.sum() == pytest.approx(1.5e6) and reading.error < 1e-4
    assert not read_step(trace, 1, 2.5).settled


def test_downloads_through_socks_count_what_was_sent_and_a_held_one_waits():
    with serving(proxy := MockSocks(stream_rate=2e5)):
        meter, destination = Meter(), DestinationConfig("http://destination.invalid/file")
        downloads = [Download(destination, proxy.proxy, meter, 30, held=True) for _ in range(40)]
        wait_until(lambda: proxy.sent == 40)
        assert meter.total == 0
        for download in downloads:
            download.release()
        wait_until(lambda: all(download.received > 1e5 for download in downloads))
        proxy.stream_rate = 1
        wait_until(lambda: sum(download.received for download in downloads) == meter.total == proxy.sent - 40)
        for download in downloads:
            download.stop()
        assert proxy.streams == 40


def test_the_more_streams_there_are_the_longer_each_lets_data_gather():
    meter = Meter()
    alone = meter.gathering_seconds
    with contextlib.ExitStack() as streams:
        for _ in range(200):
            streams.enter_context(meter.stream())
        assert 4 * alone < meter.gathering_seconds < 0.2
    assert meter.gathering_seconds == alone


@pytest.fixture
def server():
    with serving(server := DestinationServer(handler=FaultyHandler)):
        yield server
        server.mode = "ok"


def test_the_destination_serves_heads_and_incompressible_ranges(server):
    def get(span):
        return requests.get(server.url, headers={"Range": f"bytes={span}"}, proxies={"http": ""})

    assert int(requests.head(server.url, proxies={"http": ""}).headers["Content-Length"]) >= 2**30
    whole = get("0-999999")
    assert whole.status_code == 206 and len(zlib.compress(whole.content)) > 1e6
    assert get("500-599").content == whole.content[500:600]
    assert get("-5").content == get(f"{FILE_BYTES - 5}-").content
    assert get(f"{FILE_BYTES}-").status_code == 416


@pytest.mark.parametrize(
    ("mode", "fault"),
    [
        ("200", "status 200"),
        ("404", "status 404"),
        ("short", "IncompleteRead"),
        ("miscounted", "bytes short"),
        ("down", "closed"),
        ("drip", "sends only"),
    ],
)
def test_the_health_check_names_the_fault(server, mode, fault):
    server.mode = mode
    assert fault in check_directly(DestinationConfig(server.url))


def test_a_throttled_server_is_noticed(server, caplog):
    server.mode = "slow"
    destinations = Destinations([DestinationConfig(server.url)])
    destinations.survey()
    assert not destinations.is_bottleneck(destinations.all[0], 2e4)
    assert destinations.is_bottleneck(destinations.all[0], destinations.all[0].ceiling)
    assert "is the bottleneck" in caplog.text


def test_a_limit_on_each_connection_is_not_taken_for_a_limit_on_all():
    destinations = Destinations([DESTINATION], check=lambda config, in_full: 1e7)
    destinations.survey()
    assert destinations.ceiling == 1e7
    assert [destinations.is_bottleneck(destinations.all[0], total) for total in (1e7, 5e7, 1e7)] == [True, False, False]
    assert destinations.ceiling == np.inf


def test_https_is_verified(tmp_path):
    authority, context, server = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), DestinationServer()
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    server.socket = context.wrap_socket(server.socket, server_side=True)
    with serving(server):
        url = server.url.replace("http", "https")
        assert "CERTIFICATE_VERIFY_FAILED" in check_directly(DestinationConfig(url))
        assert check_directly(DestinationConfig(url, str(tmp_path / "ca.pem"))) > 0


def test_the_scanners_own_bandwidth_is_limited(server):
    meter, started = Meter(2e6), time.monotonic()
    downloads = [Download(DestinationConfig(server.url), None, meter, 5) for _ in range(2)]
    wait_until(lambda: meter.total > 2.5e6)
    for download in downloads:
        download.stop()
    assert meter.total < 2e6 * (time.monotonic() - started + 0.6)


def test_a_failing_destination_is_backed_off_and_comes_back():
    now, outcomes, checked = [0.0], {"http://a/": "down", "http://b/": 1e9}, []

    def check(config, in_full):
        checked.append((config.url, now[0]))
        return outcomes[config.url]

    destinations = Destinations([DestinationConfig(url) for url in outcomes], check, lambda: now[0])
    destinations.survey()
    for now[0] in range(40):
        assert destinations.choose().config.url == "http://b/"
    assert [at for url, at in checked if url == "http://a/"] == [0, 5, 15, 35]
    outcomes["http://a/"], now[0] = 1e9, 80
    assert {destinations.choose().config.url for _ in range(60)} == set(outcomes)


def route(network, number, busy=(), shunned=(), as_entry=False, seed=0, width=1, bookings=None, connections=1):
    """Relays are expected to have their weight to spare."""
    pool = HelperPool(network, DESTINATION, ScannerConfig(), random.Random(seed), lambda relay: relay.status.weight)
    target, bookings = network.relays[fingerprint(number)], bookings or Bookings()
    need, busy = Need(target.status.weight, width, connections=connections), {*map(fingerprint, busy), *bookings.busy()}
    found = pool.select(target, need, busy, {*map(fingerprint, shunned)}, as_entry, most=16)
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
        found.top_up(width)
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


def test_only_an_exit_needs_more_helpers_for_more_connections():
    network = network_of([("", 1), ("Exit", 1), *[("", 100)] * 6, *[("Exit", 100)] * 6])
    assert [len(route(network, number, width=4, connections=3).helpers) for number in (1, 2)] == [2, 6]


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
    assert found.dismiss(slow, failed=False) and slow not in found.helpers and len(found.helpers) == 2
    assert not found.dismiss(failed, failed=False) and failed in found.helpers
    assert found.dismiss(failed, failed=True) and found.helper_for(1, Counter()) is None
    assert bookings.shunned() == {failed.fingerprint}


def test_the_policy_decides_the_position_not_the_flag():
    rejecting = parse_descriptor("reject 127.0.0.0/8:8000-9000\naccept *:*\n")
    network = network_of(
        [("Exit", 900), ("Exit", 5), ("", 5), ("Exit BadExit", 999)],
        {1: rejecting, 3: Descriptor(policy=("accept *:8080",))},
    )
    assert not route(network, 1).target_exits and helpers(route(network, 1)) == {2, 3}
    assert route(network, 3).target_exits and not route(network, 3, as_entry=True).target_exits


@pytest.mark.parametrize(("params", "expected"), [("cc_alg=2 bwscanner_cc=1", {2, 3}), ("cc_alg=2", {4, 5})])
def test_sbws_congestion_control_rule(params, expected):
    network = network_of([("", 1), *[("Exit", 9, "FlowCtrl=1-2")] * 2, *[("Exit", 9, "FlowCtrl=1")] * 2], params=params)
    assert helpers(route(network, 1)) == expected
    assert [route(network, n).target_exits for n in range(2, 6)] == [n in expected for n in range(2, 6)]


def test_a_small_network_waits_for_helpers_shares_one_or_says_why_not():
    three = network_of([("", 1), ("Exit", 1), ("Exit", 1)])
    assert route(three, 1, busy=[2]) is None
    assert helpers(route(three, 1, shunned=[2])) == {2, 3}
    assert helpers(route(network_of([("", 1), ("Exit", 1)]), 1)) == {2}
    with pytest.raises(NoHelperError, match="no other exit"):
        route(network_of([("", 1), ("", 1)]), 1)


def test_new_and_uncertain_relays_go_first_and_none_starves():
    relays, priority, turns = list(network_of([("", 1)] * 20).relays.values()), Priority(random.Random(1)), []
    priority.last_attempt = {relay.fingerprint: 0 for relay in relays[1:]}
    priority.uncertainty = {relay.fingerprint: 99 for relay in relays[10:]}
    for now in range(1, 400):
        turns.append(priority.order(relays, now)[0])
        priority.last_attempt[turns[-1].fingerprint] = now
    assert turns[0] == relays[0]
    assert all(relay in turns for relay in relays)
    assert sum(map(turns.count, relays[10:])) > 1.7 * sum(map(turns.count, relays[:10]))


def test_of_two_relays_as_uncertain_the_heavier_gets_more_turns():
    relays, priority, turns = (
        list(network_of([("", 1000), *[("", 10)] * 9]).relays.values()),
        Priority(random.Random(1)),
        [],
    )
    priority.uncertainty = {relay.fingerprint: 0.3 for relay in relays}
    for now in range(1, 400):
        turns.append(priority.order(relays, now)[0])
        priority.last_attempt[turns[-1].fingerprint] = now
    assert turns.count(relays[0]) > 1.7 * turns.count(relays[1]) > 10


@pytest.mark.parametrize(("waited", "known_among_first_ten"), [(3600, 0), (2 * 86400, 5)])
def test_newcomers_come_first_unless_others_are_overdue(waited, known_among_first_ten):
    relays, priority = list(network_of([("", 1)] * 20).relays.values()), Priority(random.Random(1))
    priority.last_attempt = {relay.fingerprint: 0 for relay in relays[:10]}
    ordered = priority.order(relays, waited)
    assert len(ordered) == 20 and sum(relay in relays[:10] for relay in ordered[:10]) == known_among_first_ten


def test_a_relay_cannot_foresee_its_turn():
    relays, priority, turns = list(network_of([("", 1)] * 20).relays.values()), Priority(random.Random(1)), []
    for now in range(1, 1000):
        first = priority.order(relays, now)[0]
        priority.last_attempt[first.fingerprint] = now
        turns += [now] * (first is relays[0])
    assert np.std(np.diff(turns)) > 0.3 * np.mean(np.diff(turns))


def test_ten_changes_of_the_rate_limit_earn_one_boost():
    priority, firsts = Priority(random.Random(1)), []
    for change in range(11):
        priority.last_attempt = {fingerprint(1): -1e6, fingerprint(2): 90}
        network = network_of([("", 1)] * 2, {2: Descriptor(advertised=1e6 + change)})
        firsts.append(priority.order(list(network.relays.values()), 100 + change)[0].fingerprint)
    assert firsts.count(fingerprint(2)) == 1


def test_hosts_share_the_relays_between_them():
    owners = [[is_ours(fingerprint(n), ScannerConfig(hosts=3, host_number=h)) for h in (1, 2, 3)] for n in range(900)]
    assert (np.sum(owners, axis=1) == 1).all() and np.sum(owners, axis=0).min() > 250


def test_circuits_stay_under_tors_limits():
    pacer, params = CircuitPacer(), {"DoSCircuitCreationRate": 2, "DoSCircuitCreationBurst": 60}
    delays = [pacer.delay("a", params, 0) for _ in range(100)]
    assert (delays[29], delays[99], pacer.delay("b", params, 0)) == (0, 70, 0)
    assert allowed_connections({"DoSConnectionMaxConcurrentCount": 10}) == 5
