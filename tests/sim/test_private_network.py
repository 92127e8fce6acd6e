"""The private network's conditions, as far as they can be tested without tor."""

import asyncio
import contextlib
import gc
import os
import random
import select
import socket
import struct
import subprocess
import threading
import time
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator.errors import DiProberError, InputError
from prober.tor.programs import find_program
from sim.testnet import plan
from sim.testnet.clients.bursty_users import Users, draw_bursts
from sim.testnet.conditions import Conditions, parse_conditions
from sim.testnet.links import wiring
from sim.testnet.links.machines import SCANNER, WEB, Machines
from sim.testnet.links.namespace import Site
from sim.testnet.plan import Node, draw_nodes, draw_round_trips
from tests.support.samples import needs_tun
from tests.support.waiting import wait_until

any_conditions = st.integers(0, (~Conditions.IDEAL).value).map(Conditions)
seeds, sizes = st.integers(0, 10**6), st.integers(plan.MIN_RELAYS, plan.MAX_RELAYS)


@given(any_conditions)
def test_conditions_read_back_as_they_are_written(conditions):
    assert parse_conditions(str(conditions)) == conditions


def test_conditions_are_added_and_taken_away_in_any_order_and_spelling():
    expected = Conditions.INTERNET & ~Conditions.ORDINARY_HELPERS & ~Conditions.DELAY | Conditions.SHARED_LINK
    assert parse_conditions("no-delay, Internet,dedicated_helpers shared-link,") == expected


@pytest.mark.parametrize("text", ["", ",", "internt", "no-ideal", "delay;windows"])
def test_an_unknown_condition_is_refused_with_the_known_ones(text):
    with pytest.raises(InputError, match=r"not a condition.*rate-limits"):
        parse_conditions(text)


def test_the_ideal_network_of_a_seed_never_changes():
    relays = [node for node in draw_nodes(6, 4, 1) if node.is_target]
    assert [(node.nickname, node.link_rate, node.first_weight) for node in relays] == [
        ("exit0", 250000.0, 1000),
        ("middle1", 514000.0, 1000),
        ("guard2", 566000.0, 1000),
        ("middle3", 1388000.0, 1000),
        ("guard4", 1662000.0, 1000),
        ("exit5", 3000000.0, 1000),
    ]


@given(sizes, seeds, any_conditions)
def test_each_condition_shows_in_the_plan_exactly_when_it_is_set(size, seed, conditions):
    nodes = draw_nodes(size, 4, seed, conditions & ~Conditions.SHARED_ADDRESS)
    relays = [node for node in nodes if node.is_target]
    shown = {
        Conditions.RATE_LIMITS: (sum(bool(node.rate_limit) for node in relays), size // 4),
        Conditions.SHARED_LINK: (size - len({node.machine for node in relays}), 2),
        Conditions.FAVOURITISM: (sum(node.favours_scanner and node.role == "guard" for node in relays), 1),
        Conditions.ORDINARY_HELPERS: (all(np.isfinite(node.capacity) for node in nodes), True),
        Conditions.WRONG_WEIGHTS: (len({node.first_weight for node in relays}) > 1, True),
    }
    for condition, (found, expected) in shown.items():
        assert found == (expected if condition in conditions else 0), condition
    assert len(relays) == size and all(np.isfinite(node.capacity) for node in relays)


@given(sizes, seeds, any_conditions)
def test_three_relays_on_a_shared_address_each_have_a_limit_of_their_own(size, seed, conditions):
    nodes = draw_nodes(max(size, 9), 4, seed, conditions | Conditions.SHARED_ADDRESS)
    limited = Counter(node.machine for node in nodes if node.rate_limit and not node.link_rate)
    assert limited.most_common(1)[0][1] == 3


@given(seeds, any_conditions)
def test_behind_windows_seven_circuits_cannot_fill_the_fastest_relay(seed, conditions):
    conditions |= Conditions.WINDOWS
    fastest = max(node.capacity for node in draw_nodes(12, 4, seed, conditions) if node.is_target)
    round_trips = draw_round_trips([True] * 30, seed, conditions)
    assert 7 * plan.WINDOW_CELLS * 498 / (2 * round_trips.min()) < fastest
    assert (round_trips == round_trips.T).all()
    assert (np.ptp(round_trips) > 0.05) == bool(conditions & (Conditions.DELAY | Conditions.LOSS))


def test_users_ask_for_their_rate_in_a_few_large_objects_among_many_small():
    sizes = np.sort([size for _, size in draw_bursts(1, 1e6, 4000)])
    assert sizes.sum() / 4000 == pytest.approx(1e6, rel=0.05)
    assert np.mean(sizes < 2**14) == pytest.approx(0.76, abs=0.02)
    assert sizes[-len(sizes) * 8 // 100 :].sum() / sizes.sum() == pytest.approx(0.8, abs=0.03)


def test_stopping_the_users_closes_a_download_that_has_unsent_bytes(recwarn, monkeypatch):
    here, writers, drain = Site("127.0.0.1"), [], asyncio.StreamWriter.drain
    monkeypatch.setattr(asyncio.StreamWriter, "drain", lambda writer: writers.append(writer) or drain(writer))
    with socket.create_server((here.address, 0), backlog=500) as proxy:
        users = Users([(here, proxy.getsockname()[1])], here, traffic=1e5, seed=1)
        with proxy.accept()[0] as visit:
            (server_port,) = struct.unpack_from("!H", visit.recv(100), 2)
        with socket.create_connection((here.address, server_port)) as stalled:
            stalled.sendall(struct.pack("!Qdd", 1, 1e12, 1e-4))  # A seed, and 100 MB at once.
            wait_until(lambda: writers and writers[-1].transport.get_write_buffer_size() > 2**16)
            connection = writers[-1].get_extra_info("socket")
            users.stop()
            assert connection.fileno() == -1
            writers.clear()
            gc.collect()
    assert not [warning for warning in recwarn if "unclosed transport" in str(warning.message)]


def connection(machines, source, target):
    """Both ends, and the address that the target sees."""
    with machines.sites[target].entered():
        listener = socket.create_server((machines.sites[target].address, 0))
    with listener, machines.sites[source].entered():
        near = socket.create_connection(listener.getsockname(), timeout=60)
        far, (address, _) = listener.accept()
    return near, far, address


def transfer(sender, receiver, data):
    thread = threading.Thread(target=sender.sendall, args=(data,))
    thread.start()
    with receiver.makefile("rb") as stream:
        assert stream.read(len(data)) == data
    thread.join()


@needs_tun
@pytest.mark.slow
def test_wired_hosts_have_their_own_address_delay_link_and_cubic():
    conditions = Conditions.DELAY | Conditions.WINDOWS
    machines = Machines([Node("relay", "guard", link_rate=4e5)], ["client"], 1, conditions)
    with machines.connected():
        started = time.monotonic()
        near, far, address = connection(machines, "client", "relay")
        with near, far:
            connected = time.monotonic()
            transfer(far, near, random.Random(1).randbytes(800_000))
            # A busy machine can only make these longer.
            assert connected - started > 1.5 * plan.WINDOW_ROUND_TRIP - 0.005
            assert time.monotonic() - connected > 2
            assert address == machines.sites["client"].address
            for end in (near, far):
                assert end.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16).rstrip(b"\0") == b"cubic"
    assert machines.delay_line.counts().carried > 550 and not machines.delay_line.counts().dropped
    assert wiring.DEVICE not in dict(map(reversed, socket.if_nameindex()))


@needs_tun
@pytest.mark.slow
def test_the_wires_lose_one_packet_in_a_thousand():
    machines = Machines([], ["client"], 1, Conditions.LOSS)
    with machines.connected(), socket.socket(type=socket.SOCK_DGRAM) as sender:
        for _ in range(100):
            sent = machines.delay_line.sent[0]
            for _ in range(500):
                sender.sendto(bytes(72), (machines.sites["client"].address, 9))
            wait_until(lambda sent=sent: machines.delay_line.sent[0] >= sent + 500 * 100)
    # The receiver's complaints about the closed port are packets too, but few.
    assert 25 < machines.delay_line.counts().lost < 90


@needs_tun
def test_a_firewall_admits_one_connection_from_the_scanner_at_a_time():
    machines = Machines([Node("relay", "guard")], ["client"], 1, Conditions.FIREWALLS)
    with machines.connected(), contextlib.ExitStack() as stack:
        with machines.sites["relay"].entered():
            address = stack.enter_context(socket.create_server((machines.sites["relay"].address, 0))).getsockname()
        (firewall := machines.delay_line.firewall).guard([address[1]])
        first = socket.create_connection(address, 60)
        with machines.sites["client"].entered():
            for _ in range(2):
                stack.enter_context(socket.create_connection(address, 60))
        assert not firewall.refused
        second = stack.enter_context(socket.socket())
        second.setblocking(False)
        second.connect_ex(address)
        wait_until(lambda: firewall.refused)
        assert not select.select([], [second], [], 0)[1]
        first.close()
        assert select.select([], [second], [], 60)[1]


@needs_tun
def test_a_favouring_relay_puts_only_the_scanners_packets_first():
    machines = Machines([Node("cheat", "guard", link_rate=1e7, favours_scanner=True)], [], 1, Conditions.FAVOURITISM)
    with machines.connected():
        for peer, size in ((SCANNER, 300_000), (WEB, 100_000)):
            near, far, _ = connection(machines, peer, "cheat")
            with near, far:
                transfer(far, near, bytes(size))
        with machines.sites["cheat"].entered():
            said = subprocess.check_output([find_program("tc"), "-s", "class", "show", "dev", wiring.DEVICE], text=True)
    sent = {
        int(part.split(" prio ")[1][0]): int(part.split("Sent ")[1].split()[0])
        for part in said.split("class ")
        if " prio " in part
    }
    assert sent[0] >= 300_000 > sent[1] >= 100_000


@needs_tun
def test_a_forbidden_tun_device_is_an_error_that_names_the_cure(monkeypatch, tmp_path):
    monkeypatch.setattr(wiring, "TUN", str(tmp_path / "tun"))
    with pytest.raises(DiProberError, match="chmod 666"):
        Machines([], [], 1, Conditions.INTERNET)
    assert Machines([], [], 1, Conditions.RATE_LIMITS).sites[SCANNER].address == "127.0.0.1"


@pytest.mark.parametrize("command", [["demo"], ["testnet", "start"]], ids=" ".join)
@pytest.mark.slow
def test_without_a_namespace_nothing_falls_back_to_ideal_conditions(cli, tmp_path, command):
    result = cli(*command, "--conditions=internet", status=1, env=os.environ | {"DIPROBER_NO_NAMESPACE": "1"})
    assert "no network namespace" in result.stderr and not list(tmp_path.rglob("torrc"))
