"""The scanner against a mock of tor, which opens no socket. The public-network guard is tested on it only."""

import csv
import json
import os
import signal
import threading
import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import diprober
from diprober.text.measured import measured_csv, measured_json, measured_text
from estimator.errors import InputError
from estimator.files.reading import read_document
from estimator.log.writer import LogWriter
from prober.failures import ProbeFailure
from prober.live import routes
from prober.live.attempts import Attempt
from prober.live.probes import DualProbe, JointProbe
from prober.service import main_loop
from prober.service.main_loop import Service
from prober.settings.config import DestinationConfig, EstimatorConfig, PathsConfig, ScannerConfig, TorConfig
from prober.settings.config_file import read_config
from prober.tor.client import TorClient
from prober.tor.private_only import refuse_public_torrc
from prober.tor.programs import find_program
from tests.support.mock_scanning import ENTRIES, EXITS, PRIVATE, PUBLIC_IDENTITY, measuring, with_scanner
from tests.support.samples import FIXTURES, ROOT, consensus_text, current_consensus, fingerprint, pair
from tests.support.waiting import wait_until


@pytest.mark.parametrize(
    "lines",
    [
        [],
        ["# " + PRIVATE],
        [PRIVATE, "/DirAuthority"],
        [PRIVATE, "%include x"],
        [f"DirAuthority x v3ident={PUBLIC_IDENTITY.lower()} 127.0.0.1:1 AA"],
    ],
)
def test_the_public_network_is_refused_before_tor_starts(lines):
    with pytest.raises(InputError, match="public Tor network"):
        refuse_public_torrc(lines)


def test_a_public_consensus_is_refused_unless_asked_for(config, tmp_path):
    (tmp_path / "consensus").write_text(current_consensus([("Fast", 100)] * 5, authority=PUBLIC_IDENTITY))
    with pytest.raises(InputError, match="public_network = true"), Service(config):
        pass
    with Service(replace(config, scanner=ScannerConfig(public_network=True), tor=TorConfig())) as service:
        assert len(service.scanner.targets()) == 5


def test_measure_has_the_same_guard(config_file, tmp_path):
    with pytest.raises(InputError, match="would scan the public Tor network"):
        diprober.measure("relay1", config=config_file(lines=()))
    (tmp_path / "consensus").write_text(current_consensus([("Fast", 100)] * 5, authority=PUBLIC_IDENTITY))
    with pytest.raises(InputError, match="has a consensus of the public Tor network"):
        diprober.measure("relay1", config=config_file())


@pytest.mark.parametrize(
    ("own", "options", "source", "clients"),
    [
        (4e5, {}, "report", 4e5),
        (9e6, {}, "capped-report", 5.6e5),
        (None, {}, "weight", 4e5),
        (4e5, {"reports": False, "traffic": "0"}, "given", 0),
    ],
)
def test_measure_believes_a_report_as_far_as_the_other_relays_allow(
    config_file, tmp_path, monkeypatch, own, options, source, clients
):
    measuring(monkeypatch, lambda hops, paths: None)
    monkeypatch.setattr(
        main_loop.PublishedTraffic, "of", lambda _, r, client: own if r.fingerprint == ENTRIES[0] else 4e5
    )
    (found,) = diprober.measure(ENTRIES[0], config=config_file(), repeat=2, log=tmp_path / "kept", **options)
    assert (found.clients_source, found.limited_by, found.pairs) == (source, "target", 2)
    assert found.probes == pytest.approx(1e6, rel=0.001)
    # The probes are taken to displace a part of the clients' traffic.
    assert 0.8 * clients <= found.clients <= clients and found.capacity == pytest.approx(1e6 + found.clients, rel=0.07)
    assert len(diprober.load(tmp_path / "kept").pairs) == 2 and not (tmp_path / "diprober-data").exists()


def test_measure_says_why_a_relay_failed_and_still_gives_the_others(config_file, monkeypatch):
    def trouble(hops, paths):
        if ENTRIES[0] in hops:
            raise ProbeFailure("circuit", "=DESTROYED\x1b", ENTRIES[0])

    measuring(monkeypatch, trouble)
    failed, measured = found = diprober.measure(*ENTRIES[:2], config=config_file())
    assert "at fault: target" in failed.failure and measured.low < measured.capacity < measured.high
    assert [relay["capacity"] for relay in json.loads(measured_json(found))["relays"]] == [None, measured.capacity]
    assert [row["pairs"] for row in csv.DictReader(measured_csv(found).splitlines())] == ["0", "1"]
    assert "failed      circuit (=DESTROYED?;" in measured_text(found) and "pairs alone" in measured_text(found)
    with pytest.raises(InputError, match=f"Did you mean.*\n  {fingerprint(7)} relay7"):
        diprober.measure("relai7", config=config_file())


def test_circuits_that_are_never_built_time_out_and_are_closed(config):
    with Service(replace(config, scanner=ScannerConfig(slots=8, attempts=1, build_timeout=0.1))) as service:
        records = service.scan_epoch()
    said = (config.paths.home / "tor1" / "tor.log").read_text()
    assert {record.cause for record in records} <= {"circuit-timeout", "no-helper"}
    assert len({record.fingerprint for record in records}) == 24
    assert said.count("EXTENDCIRCUIT") == said.count("CLOSECIRCUIT") >= 24


def test_a_descriptor_that_our_tor_lacks_blames_no_relay(config, monkeypatch):
    monkeypatch.setenv("MOCK_UNKNOWN", ENTRIES[0])
    with Service(config) as service:
        service.scanner.measure_only([ENTRIES[0]])
        assert {(record.cause, record.blame) for record in service.scan_epoch()} == {("no-descriptor", "scanner")}


def test_a_wide_probe_keeps_to_half_of_its_first_hops_dos_limits(config, tmp_path, monkeypatch):
    params = "DoSCircuitCreationBurst=8 DoSCircuitCreationRate=20 DoSConnectionMaxConcurrentCount=8"
    (tmp_path / "consensus").write_text(current_consensus([("Fast", 90_000)] * 24, params=params))
    launches, circuit = [], TorClient.circuit
    monkeypatch.setattr(TorClient, "circuit", lambda *given: launches.append(time.monotonic()) or circuit(*given))
    with Service(replace(config, scanner=ScannerConfig(attempts=1, build_timeout=0.1, max_width=8))) as service:
        service.scanner.measure_only([ENTRIES[0]])
        started = time.monotonic()
        service.scan_epoch()
        wait_until(lambda: len(service.tors.clients) == 4)
    assert len(launches) == 16 and not (config.paths.home / "tor5").exists()
    assert all(count <= 4 + 10 * (at - started) for count, at in enumerate(launches, 1))


def test_a_helper_that_always_fails_costs_no_other_relay_its_measurement(config, monkeypatch):
    def trouble(hops, paths):
        if EXITS[0] in hops:
            raise ProbeFailure("circuit", "DESTROYED", EXITS[0])

    measuring(monkeypatch, trouble)
    with Service(config) as service:
        records = service.scan_epoch()
    assert {r.fingerprint for r in records if r.blame == "target"} == {EXITS[0]}
    assert len(service.estimates.capacity) == 23
    assert service.estimates.capacity == pytest.approx(1e6, rel=0.05)


def test_an_exit_that_cannot_reach_the_destination_is_retried_in_another_position(config, monkeypatch):
    def trouble(hops, paths):
        if any(path[-1] == EXITS[0] for path in paths):
            raise ProbeFailure("exit-refused", "EXITPOLICY", EXITS[0])

    measuring(monkeypatch, trouble)
    with Service(config) as service:
        assert sum(record.type == "pair" for record in service.scan_epoch()) == 24


def test_the_papers_methods_get_single_circuits(config, tmp_path, monkeypatch):
    (tmp_path / "consensus").write_text(current_consensus([("Fast", 9000)] * 24))
    measuring(monkeypatch, lambda hops, paths: None)
    for method, is_wide in (("diprober-wh", False), ("diprober-net", True)):
        paths, estimator = PathsConfig(tmp_path / method), EstimatorConfig(method, clients=0)
        with Service(replace(config, paths=paths, estimator=estimator)) as service:
            assert any(record.width > 1 for record in service.scan_epoch()) == is_wide


def test_a_download_that_breaks_as_our_tor_dies_blames_no_relay(config, monkeypatch):
    def trouble(hops, paths):
        if not service.tors.restarts:
            os.kill(service.tors.clients[0].process.pid, signal.SIGKILL)
            raise ProbeFailure("transfer", "connection reset", paths[0][0])

    measuring(monkeypatch, trouble)
    heard = []
    with Service(replace(config, scanner=ScannerConfig(slots=1)), heard.append) as service:
        monkeypatch.setattr(service.tors.clients[0], "healthy", lambda: not heard)
        records = service.scan_epoch()
    assert [(r.cause, r.blame) for r in records if r.type == "failure"] == [("tor", "scanner")]
    assert len(service.estimates.capacity) == 24


def test_a_stuck_worker_is_named_and_the_others_finish(config, monkeypatch, caplog):
    released, stuck = threading.Event(), ENTRIES[0]
    hanging = threading.Event()

    def trouble(hops, paths):
        if paths[0][0] == paths[1][0] == stuck:
            hanging.set()
            released.wait()

    measuring(monkeypatch, trouble)

    monkeypatch.setattr(Attempt, "is_stuck", property(lambda each: each.name == stuck and hanging.is_set()))
    with Service(replace(config, scanner=ScannerConfig(attempts=1))) as service:
        records = service.scan_epoch()
    released.set()
    assert [(r.fingerprint, r.cause) for r in records if r.type == "failure"] == [(stuck, "stuck")]
    assert len(records) == 24 and stuck in caplog.text


def test_it_locks_its_folder_publishes_and_resumes(config, monkeypatch):
    measuring(monkeypatch, lambda hops, paths: None)
    with Service(config) as service:
        service.run(epochs=2)
        with pytest.raises(InputError, match=f"process {os.getpid()}"), Service(config):
            pass
    assert (config.paths.bandwidth_folder / "latest.v3bw").read_text().count("success=2") == 24
    with Service(config) as resumed:
        resumed.scan_epoch(seconds=0)
        assert resumed.estimates.as_dict() == service.estimates.as_dict()
        assert {resumed.scanner.core.memory.expectations.rate(relay, 0) for relay in resumed.scanner.targets()} == {1e6}


@pytest.mark.slow
def test_the_setting_that_a_missing_tor_suggests_works(cli, tmp_path, config):
    (tmp_path / "c.toml").write_text(
        '[scanner]\nattempts = 1\nbuild_timeout = 0.1\n[[destinations]]\nurl = "http://127.0.0.1/f"\n'
        f'check_directly = false\n[tor]\nlines = ["{PRIVATE}"]\n'
    )
    bare = os.environ | {"PATH": "", "XDG_CACHE_HOME": str(tmp_path), "DIPROBER_TOR": ""}
    if not os.path.exists("/usr/sbin/tor"):
        assert "set DIPROBER_TOR" in cli("scan", "--config=c.toml", "--epochs=1", env=bare, status=1).stderr
    cured = bare | {"DIPROBER_TOR": find_program("tor")}
    assert "24 relays to measure" in cli("scan", "--config=c.toml", "--epochs=1", env=cured, status=1).stderr


def test_the_version_1_configuration_and_the_example_open():
    config = read_config(FIXTURES / "config-v1.toml")
    assert (config.scanner.max_bandwidth, config.scanner.period, config.paths.keep_logs) == (1e8, 1800, 14 * 86400)
    assert (config.estimator.client_bandwidth, config.destinations[0].max_failures) == (13e3, 4)
    assert not read_config(ROOT / "examples" / "diprober.toml").scanner.public_network


def test_an_sbws_ini_is_read_and_its_ignored_keys_are_named(caplog):
    config = read_config(FIXTURES / "sbws.ini")
    assert config.destinations == (DestinationConfig("https://127.0.0.1:8443/file", False, "FR"),)
    assert str(config.paths.bandwidth_folder) == "/var/lib/sbws/v3bw"
    assert (config.scanner.slots, config.publish.max_share, len(config.tor.lines)) == (5, 0.1, 2)
    assert [line.partition(".ini: ")[2] for line in caplog.messages] == [
        "[scanner] nickname is ignored",
        "[destinations.far] url is ignored",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[scanner]\nslot = 3", "Did you mean slots"),
        ("[scanner]\nslots = 0", "from 1 to 200"),
        ("[[destinations]]\nurl = 'ftp://x'", "not a URL"),
        ('[tor]\nlines = ["a\\nb"]', "must be one line"),
        ("[scanner]\ncountry = DE", "needs quotes"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=range(6),
)
def test_bad_configuration(tmp_path, text, cause):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_config(tmp_path / "c.toml")


def test_a_relay_that_misses_one_consensus_keeps_its_line(config, tmp_path, monkeypatch):
    measuring(monkeypatch, lambda hops, paths: None)
    with Service(config) as service:
        service.scan_epoch()
    (tmp_path / "consensus").write_text(current_consensus([("Fast", 100)] * 23))
    with Service(config) as service:
        text = service.bandwidth_file()
    assert (text.count("node_id="), "vote=0" in text, "number_eligible_relays=23" in text) == (24, False, True)


def test_no_relay_is_blamed_under_an_expired_consensus(config, tmp_path, monkeypatch, caplog):
    (tmp_path / "consensus").write_text(consensus_text([("Fast", 100)] * 24))

    def trouble(hops, paths):
        raise ProbeFailure("circuit", "DESTROYED", ENTRIES[0])

    measuring(monkeypatch, trouble)
    with Service(config) as service:
        service.scanner.measure_only(ENTRIES[:1])
        assert {(record.cause, record.blame) for record in service.scan_epoch()} == {("old-consensus", "scanner")}
    assert caplog.text.count("consensus expired") == 1


def test_a_relay_that_tor_could_not_connect_to_is_retried_only_when_tor_will_try_again(config, monkeypatch):
    launches, circuit = [], TorClient.circuit

    def refused(client, built, wait):
        raise ProbeFailure("circuit", "CHANNEL_CLOSED", built.path[0])

    monkeypatch.setattr(routes, "RECONNECT_SECONDS", 1.0)
    monkeypatch.setattr(TorClient, "is_built", refused)
    monkeypatch.setattr(TorClient, "circuit", lambda *given: launches.append(time.monotonic()) or circuit(*given))
    with Service(with_scanner(config, max_width=1)) as service:
        service.scanner.measure_only(ENTRIES[:1])
        assert [record.blame for record in service.scan_epoch()] == ["target"] * 2
    assert len(launches) == 2 and launches[1] - launches[0] >= 1


@pytest.mark.slow
def test_joint_tests_and_covert_pairs_find_their_helpers_on_the_public_network(
    config, tmp_path, monkeypatch, shared_data
):
    (tmp_path / "consensus").write_text(read_document(shared_data / "consensus-ns-2020-02-29-1000.xz"))
    booked = []
    # If relays of all sizes gave one rate, the scanner would rightly blame the destination.
    measuring(monkeypatch, lambda hops, paths: None, rate_of=lambda relay: max(relay.status.weight, 1e4))
    monkeypatch.setattr(JointProbe, "measure", lambda probe: booked.append(list(probe._routes.values())))
    monkeypatch.setattr(DualProbe, "received", 10**9)
    public = ScannerConfig(public_network=True, slots=8, covert_share=1, joint_share=1, budget="none")
    with Service(replace(config, scanner=public, tor=TorConfig())) as service:
        hosts = Counter(relay.host for relay in service.scanner.network.relays.values())
        shared = [host for host, count in hosts.items() if count == 2][:5]
        targets = [relay.fingerprint for relay in service.scanner.network.relays.values() if relay.host in shared]
        service.scanner.measure_only(targets)
        first, second = service.scan_epoch(), service.scan_epoch()
    assert {r.type for r in first} == {"pair", "joint"} and not all(r.covert for r in first if r.type == "pair")
    assert all(r.covert for r in second if r.type == "pair") and booked
    for test in booked:
        one, other = ([h for route in test if side in route.probes for h in route.helpers] for side in (0, 1))
        assert one and other and not any(a.is_near(b) for a in one for b in [*other, *(r.target for r in test)])


def test_an_excluded_relay_is_neither_target_nor_helper_and_the_file_says_so(config, tmp_path, monkeypatch):
    used, spared, seldom = set(), {EXITS[0], ENTRIES[0]}, ENTRIES[1]
    measuring(monkeypatch, lambda hops, paths: used.update(hops))
    (file := tmp_path / "asked").write_text("")
    with Service(with_scanner(config, exclude=(str(file), f"{seldom} every 30d"))) as service:
        service.scan_epoch()
        file.write_text("\n".join(spared))
        used.clear()
        visited = {record.fingerprint for record in service.scan_epoch()}
        text = service.bandwidth_file()
    assert not used & spared and visited == {*EXITS, *ENTRIES} - spared - {seldom}
    lines = {line.split()[1][-40:]: line for line in text.splitlines() if line.startswith("bw=")}
    assert {relay for relay, line in lines.items() if "vote=0" in line} == spared
    assert all("excluded=1" in lines[relay] for relay in spared) and "percent_eligible_relays=100\n" in text


def test_a_restart_rebuilds_the_memory_from_the_log(config, monkeypatch):
    def trouble(hops, paths):
        if ENTRIES[0] in hops:
            raise ProbeFailure("circuit", "DESTROYED", ENTRIES[0])
        return "paths" if paths[0][0] == ENTRIES[1] else None

    def known(service):
        memory, relays = service.scanner.core.memory, service.scanner.targets()
        needs = [memory.expectations.need(relay, 1e5, three_hops=hops) for relay in relays for hops in (False, True)]
        return needs, memory.placements, memory.last_visits(relays).tobytes(), list(map(memory.last_outcome, relays))

    measuring(monkeypatch, trouble)
    with Service(config) as service:
        service.scan_epoch()
        service.scan_epoch()
        before = known(service)
    with Service(config) as service:
        assert known(service) == before
        assert not service.scan_epoch(period=86400)


def test_a_restart_keeps_the_debt_and_status_shows_it(config, monkeypatch, cli):
    budgeted, resources = with_scanner(config, budget="864 GB/day"), []

    def overspend(hops, paths):
        resources[0].meter.count(10**11)

    measuring(monkeypatch, overspend)
    with Service(budgeted) as service:
        resources.append(service.scanner.resources)
        service.scanner.measure_only(ENTRIES[:1])
        service.scan_epoch()
    with Service(budgeted) as service:
        assert 9000 < service.scanner.core.ledger.budget.wait(0, time.time()) <= 10_000
    assert "100 GB in the last day" in cli("status", "--log", config.paths.log_folder, status=1).stdout


def test_a_damaged_day_of_the_log_costs_only_that_day(config, caplog):
    LogWriter(config.paths.log_folder).append([pair(1)])
    (config.paths.log_folder / "2020-01-01.jsonl.gz").write_bytes(b"\x1f\x8b" + b"\xff" * 99)
    with Service(config) as service:
        assert service.estimates.fingerprints == [fingerprint(1)] and "2020-01-01" in caplog.text


def test_after_a_restart_the_scanner_agrees_with_its_log_of_months(config):
    rng, start = np.random.default_rng(1), time.time() // 86400 * 86400 - 95 * 86400 - 1800
    log = LogWriter(config.paths.log_folder, durable=False)
    for day in range(0, 95, 4):  # Each epoch runs past midnight, and the first relay has only the oldest pair.
        for turn, number in enumerate(rng.permutation(np.arange(1 + bool(day), 25)).tolist()):
            at, rate = start + 86400 * day, 1e5 * number * rng.lognormal(0, 0.1)
            log.append([pair(number, rate, at + 150 * turn, epoch=int(at), limit="target", relayed=3e4 * number)])
    with Service(config) as service:
        ours = service.estimates
    again = diprober.estimate(diprober.load(config.paths.log_folder))
    assert len(ours.fingerprints) == 24 and ours.fingerprints == again.fingerprints
    assert all(np.array_equal(getattr(ours, name), getattr(again, name)) for name in ("capacity", "low", "high"))
