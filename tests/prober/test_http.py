"""Downloads, destinations and the destination server."""

import contextlib
import errno
import socket
import ssl
import time
import zlib
from dataclasses import replace

import numpy as np
import pytest
import requests
import trustme

from prober.http.destination_server import FILE_BYTES, DestinationServer, serving
from prober.http.destinations import Destinations, check_directly
from prober.http.download import Download
from prober.http.meter import Meter
from prober.http.other_traffic import received_bytes
from prober.settings.config import DestinationConfig
from tests.support.mock_socks import MockSocks
from tests.support.servers import FaultyHandler
from tests.support.waiting import wait_until

DESTINATION = DestinationConfig("http://127.0.0.1:8080/file")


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
    now = [0.0]
    destinations = Destinations([DESTINATION], lambda config, size: 1e7, lambda: now[0])
    destinations.survey()
    assert destinations.ceiling == 1e7
    assert [destinations.is_bottleneck(destinations.all[0], total) for total in (1e7, 5e7, 1e7)] == [True, False, False]
    now[0] += 3600
    destinations.survey()
    assert destinations.ceiling == np.inf


def test_one_low_survey_costs_the_ceiling_only_until_the_next():
    now, surveys = [0.0], iter([1e6, 1e8])
    destinations = Destinations([DESTINATION], lambda config, size: next(surveys), lambda: now[0])
    destinations.survey()
    assert not destinations.is_bottleneck(destinations.all[0], 5e7)
    now[0] += 3600
    destinations.survey()
    assert destinations.ceiling == 1e8 and destinations.is_bottleneck(destinations.all[0], 9e7)


def test_a_slow_spare_destination_limits_only_what_it_serves():
    rates = {"http://fast/": 2e7, "http://slow/": 1e6}
    destinations = Destinations([DestinationConfig(url) for url in rates], lambda config, size: rates[config.url])
    destinations.survey()
    fast, slow = destinations.all
    assert destinations.ceiling == 2e7
    assert all(destinations.choose(rate) is fast for rate in (2e6, 1e9) for _ in range(200))
    assert not destinations.is_bottleneck(slow, 3e5, 1e7) and destinations.is_bottleneck(slow, 9e5, 1e7)
    assert destinations.is_bottleneck(slow, 3e5, 1.9e7)


def test_other_traffic_is_read_from_the_interface_of_the_default_route(tmp_path):
    (tmp_path / "route").write_text("Iface\nlan 0000000A 0 1 0 0 0 00FFFFFF 0\nwan 00000000 1 3 0 0 0 00000000 0\n")
    (tmp_path / "dev").write_text("Inter-|\n face |\n    lo: 1 0 7\n   lan: 20 0 7\n   wan:300 0 7\n")
    assert (received_bytes(tmp_path), received_bytes(tmp_path / "absent")) == (300, 0)


def test_https_is_verified_and_the_certificates_are_loaded_once(tmp_path, monkeypatch):
    authority, context, server = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), DestinationServer()
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    server.socket = context.wrap_socket(server.socket, server_side=True)
    with serving(server):
        url = server.url.replace("http", "https")
        assert "CERTIFICATE_VERIFY_FAILED" in check_directly(DestinationConfig(url))
        loads, load = [], ssl.SSLContext.load_verify_locations
        monkeypatch.setattr(ssl.SSLContext, "load_verify_locations", lambda *given: loads.append(load(*given)))
        trusting = DestinationConfig(url, str(tmp_path / "ca.pem"))
        assert check_directly(trusting) > 0 and check_directly(trusting, 2**24) > 0 and len(loads) == 1
        assert "mismatch" in check_directly(replace(trusting, url=url.replace("127.0.0.1", "localhost")))


def test_a_server_at_its_limit_on_open_files_says_so_and_recovers(server, monkeypatch, caplog):
    def refuse(listener):
        raise OSError(errno.EMFILE, "Too many open files")

    with monkeypatch.context() as exhausted:
        exhausted.setattr(socket.socket, "accept", refuse)
        download = Download(DestinationConfig(server.url), None, Meter(), 60, length=10)
        wait_until(lambda: "LimitNOFILE" in caplog.text)
    wait_until(lambda: download.received == 10)


def test_the_scanners_own_bandwidth_is_limited(server):
    meter, started = Meter(2e6), time.monotonic()
    downloads = [Download(DestinationConfig(server.url), None, meter, 5) for _ in range(2)]
    wait_until(lambda: meter.total > 2.5e6)
    for download in downloads:
        download.stop()
    assert meter.total < 2e6 * (time.monotonic() - started + 0.6)


def test_a_failing_destination_is_backed_off_and_comes_back():
    now, outcomes, checked = [0.0], {"http://a/": "down", "http://b/": 1e9}, []

    def check(config, size):
        checked.append((config.url, now[0]))
        return outcomes[config.url]

    destinations = Destinations([DestinationConfig(url) for url in outcomes], check, lambda: now[0])
    destinations.survey()
    for now[0] in range(40):
        destinations.check_again()
        assert destinations.choose().config.url == "http://b/"
    assert [at for url, at in checked if url == "http://a/"] == [0, 5, 15, 35]
    outcomes["http://a/"], now[0] = 1e9, 80
    destinations.check_again()
    assert {destinations.choose().config.url for _ in range(60)} == set(outcomes)
