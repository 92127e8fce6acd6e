"""Networks under the conditions of the internet and of attacks. Rates have ceilings only, which no stall breaks."""

from dataclasses import replace

import pytest

import diprober
from prober.core.visit import Visit
from prober.core.widening import pairs_by_width
from prober.live.scanner_limits import ScannerLimits
from prober.service.main_loop import Service
from prober.settings.config import PathsConfig
from sim.testnet import plan
from sim.testnet.conditions import Conditions, parse_conditions
from sim.testnet.network import PrivateNetwork
from tests.support.samples import needs_tun
from tests.support.waiting import wait_until

pytestmark = needs_tun


@pytest.fixture(scope="class")
def network(tmp_path_factory):
    conditions = parse_conditions("internet,steady-weights,shared-link,favouritism,loss")
    with PrivateNetwork(tmp_path_factory.mktemp("network"), 6, 1, "under", conditions) as network:
        yield network


@pytest.fixture(autouse=True)
def no_own_limits(monkeypatch):
    """On a busy machine the scanner would stop at a lower bound, which shows nothing of what is tested here."""
    monkeypatch.setattr(ScannerLimits, "reached", lambda limits, overslept=0: None)


class TestOneNetwork:
    """It must be gone before the next starts, since there is one tun device."""

    def test_the_consensus_and_the_descriptors_carry_the_conditions(self, network):
        view = network.view()
        assert view.consensus.params["cc_cwnd_max"] == plan.WINDOW_CELLS
        assert len(view.relays) == 3 + 6
        assert len({view.relays[relay].status.address for relay in network.truth}) == 6 - 2
        for host in network.targets:
            relay = view.relays[host.fingerprint]
            assert relay.status.weight == 1000 * host.node.first_weight
            assert relay.descriptor.advertised == (host.node.rate_limit or 2**30)

    def test_a_probe_that_its_window_holds_is_widened_while_users_come_and_go(self, network, tmp_path, monkeypatch):
        fastest, users_had, votes = network.targets[-1], network.users.received, network.bandwidth_file.read_text()
        config = network.scanner_config(PathsConfig(tmp_path))
        # The long round trip would make the probes start at their widest, and leave nothing to widen.
        monkeypatch.setattr(Visit, "allow_for", lambda visit, round_trip: None)
        # A slow machine must not use up the visit's time before the probes are widened.
        with Service(replace(config, scanner=replace(config.scanner, max_full_time=60, phase_timeout=5))) as service:
            service.scanner.measure_only([fastest.fingerprint])
            pairs = [record for record in service.scan_epoch() if record.type == "pair"]
            network.publish(service.bandwidth_file())
        assert pairs and all(step.total < sum(step.circuits) * fastest.node.capacity / 5 for step in pairs[0].steps)
        # A full CPU or a burst of the users' can make probe 1 give way, and nothing else may end the visit so early.
        narrowest = pairs_by_width(pairs[0].steps)[0]
        is_widened = pairs[0].width > pairs[0].steps[0].circuits[0]
        assert is_widened or (narrowest.gave_way and narrowest.fills_alone)
        assert network.bandwidth_file.read_text() == votes
        wait_until(lambda: network.users.received > users_had + 1e6)


def test_a_shared_link_is_found_and_the_log_gives_the_same_estimates(tmp_path, monkeypatch):
    with PrivateNetwork(tmp_path / "network", 6, 1, "idle", Conditions.SHARED_LINK) as network:
        sharing, config = network.targets[:3], network.scanner_config(PathsConfig(tmp_path))
        with Service(replace(config, scanner=replace(config.scanner, joint_share=1))) as service:
            service.scanner.measure_only([host.fingerprint for host in sharing])
            tests = [record for record in service.scan_epoch() if record.type == "joint"]
            assert all("PURPOSE=CONTROLLER" not in client.info("circuit-status") for client in service.tors.clients)
    whole = next(test for test in tests if not test.cause and len(test.members) == 3)
    assert {member.fingerprint for member in whole.members} == {host.fingerprint for host in sharing}
    assert 0 < sum(member.together for member in whole.members) < 1.2 * sum(host.node.capacity for host in sharing)
    assert len(set(whole.helpers)) == len(whole.helpers) >= 3
    assert [set(group.fingerprints) for group in service.estimates.groups] == [{host.fingerprint for host in sharing}]
    again = diprober.estimate(diprober.load(service.log.folder))
    assert (again.as_dict(), again.groups) == (service.estimates.as_dict(), service.estimates.groups)


def test_behind_firewalls_every_relay_is_measured_over_one_connection(tmp_path):
    with PrivateNetwork(tmp_path / "network", 6, 1, "idle", Conditions.FIREWALLS) as network:
        with Service(network.scanner_config(PathsConfig(tmp_path))) as service:
            pairs = {record.fingerprint: record for record in service.scan_epoch() if record.type == "pair"}
        assert network.machines.delay_line.firewall.refused == 0
    assert len(pairs) == 6 and any(pair.covert and pair.limit == "target" for pair in pairs.values())
