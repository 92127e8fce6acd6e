"""A fault of the destination, of our tor clients or of the scanner is never recorded as a relay's."""

import contextlib

import pytest

from prober.http.destination_server import DestinationServer, FileHandler, serving
from prober.http.download import Download
from prober.http.meter import Meter
from prober.live.routes import Router
from prober.service.main_loop import Service
from prober.settings.config import DestinationConfig
from tests.support.forwarding_tor import fingerprint_of
from tests.support.mock_scanning import ENTRIES, measuring
from tests.support.scans import Scan
from tests.support.servers import PickyServer, with_tls
from tests.support.waiting import wait_until


@pytest.mark.slow
def test_a_destination_that_slows_down_after_its_survey_gives_lower_bounds(scan):
    with scan.running():
        scan.until(lambda: scan.records("pair"))
        scan.server.rate, scan.server.slow_for_all = 1e5, True
        scan.until(lambda: any(pair["m2"] + pair["first"] < 1.5e5 for pair in scan.records("pair")))
    assert {pair["limit"] for pair in scan.records("pair") if pair["m1"] < 1.5e5} <= {"destination", "paths", "cpu"}


@pytest.mark.slow
def test_a_destination_that_is_slow_only_for_exits_gives_lower_bounds(scan):
    scan.server.rate = 1e5
    with scan.running():
        scan.until(lambda: len(scan.records("pair")) >= 5)
    assert "target" not in {pair["limit"] for pair in scan.records("pair")}


@pytest.mark.parametrize("refusal", [403, "close"])
@pytest.mark.slow
def test_a_destination_that_refuses_exits_is_paused_and_costs_no_relay_its_measurement(scan, refusal):
    scan.server.refusal = refusal
    with scan.running():
        scan.until(lambda: "is unusable" in scan.said)
        scan.server.refusal = None
        scan.until(lambda: scan.records("failure"))
        first = scan.records("failure")[0]
        scan.until(lambda: first["fingerprint"] in {pair["fingerprint"] for pair in scan.records("pair")})
    assert {failure.get("blame") for failure in scan.records("failure")} == {"destination"}


@pytest.mark.slow
def test_https_data_that_comes_in_bunches_is_no_lack_of_cpu(tmp_path):
    with serving(server := with_tls(PickyServer(), tmp_path / "ca.pem")):
        scan = Scan(tmp_path, server)
        scan.set_world(rate=2e6, bunch=60_000)
        scan.configure('verify = "ca.pem"', window=2, max_width=1)
        with scan.running():
            scan.until(lambda: len(scan.records("pair")) >= 2)
    # On a busy machine, one pair may really lack CPU.
    assert {pair["limit"] for pair in scan.records("pair")} != {"cpu"}


def test_a_request_that_crosses_the_servers_keep_alive_is_sent_again():
    class ClosesAtTheSecondRequest(FileHandler):
        def handle(self):
            with contextlib.suppress(OSError):
                self.handle_one_request()
                self.rfile.readline()

    with serving(server := DestinationServer(handler=ClosesAtTheSecondRequest)):
        download = Download(DestinationConfig(server.url), None, Meter(), 60, held=True, length=1000)
        download.release()
        wait_until(lambda: download.is_over)
    assert (download.failure, download.received) == (None, 1000)


@pytest.mark.slow
def test_a_helper_whose_descriptor_tor_refuses_is_replaced(scan):
    # A probe starts with two of the twenty possible first hops, and half of them are refused.
    refused = [number for number in range(1, 31) if number % 3 == 1]
    scan.set_world(refused=refused)
    with scan.running():
        scan.until(lambda: len(scan.records("pair")) >= 3)
    assert {failure["fingerprint"] for failure in scan.records("failure")} <= set(map(fingerprint_of, refused))


@pytest.mark.slow
def test_distrusted_relays_are_no_helpers(scan):
    flags = {number: "BadExit" if number % 2 else "MiddleOnly" for number in range(1, 21)}
    scan.set_world(relays=40, flags=flags)
    with scan.running():
        scan.until(lambda: len(scan.records("pair")) >= 2)
    helpers = {helper for pair in scan.records("pair") for helper in pair["helpers"]}
    assert helpers and helpers.isdisjoint(map(fingerprint_of, flags))


def test_a_bug_in_routing_leaves_a_record(config, monkeypatch):
    def route(router, visit, destination, route=Router.route):
        return {}["bug"] if visit.relay.fingerprint == ENTRIES[0] else route(router, visit, destination)

    measuring(monkeypatch, lambda hops, paths: None)
    monkeypatch.setattr(Router, "route", route)
    with Service(config) as service:
        records = service.scan_epoch()
    failures = [(record.fingerprint, record.cause, record.blame) for record in records if not record.is_success]
    assert (len(records), failures) == (26, [(ENTRIES[0], "internal", "scanner")] * 3)
