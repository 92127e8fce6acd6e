"""The mean of a relay's byte counter over its quiet time, and the load on its CPU."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator.dirspec.extra_info import PAYLOAD_SHARE
from estimator.errors import InputError
from prober.local import watching
from prober.local.watching import CpuLoad, LocalRelays, QuietMean
from prober.settings.config import ScannerConfig
from tests.support.waiting import wait_until


@given(st.lists(st.booleans(), max_size=60))
def test_neither_a_probe_nor_its_last_cells_count(probed):
    mean, count, was_probed = QuietMean(), 0, False
    for now, is_probed in enumerate([False, False, *probed]):
        count += 1000 + 10**7 * (is_probed or was_probed)
        was_probed = is_probed
        if is_probed:
            mean.interrupt(now)
        elif mean.is_quiet(now):
            mean.add(now, count)
    assert mean.rate == pytest.approx(1000)


def test_a_restarted_counter_costs_one_interval():
    mean = QuietMean()
    for now, count in enumerate([5000, 6000, 10, 1010]):
        mean.add(now, count)
    assert mean.rate == pytest.approx(1000)


def test_a_control_port_that_is_not_there_is_named_and_gives_no_figure(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("prober.local.watching.LEAST_QUIET_SECONDS", 0)
    with LocalRelays([str(tmp_path / "control")], bool) as relays:
        relays.await_figures()
    assert relays.traffic("A" * 40) is None and caplog.text.count(str(tmp_path / "control")) == 1


@pytest.mark.parametrize(("thread", "busy", "share"), [(0.2, 30, 0.3), (0.95, 10, 0.95), (0.4, 100, 1)])
def test_the_cpu_load_is_the_relays_or_the_machines_in_the_last_seconds(thread, busy, share):
    load = CpuLoad()
    for now in range(-9, 9):  # The machine is idle at first.
        load.add(now, thread * max(now, 0), busy * max(now, 0), 100 * now - busy * max(now, 0))
    assert load.share == share


def test_a_port_out_of_range_is_refused():
    with pytest.raises(InputError, match="from 1 to 65535"):
        ScannerConfig(relay_controls=("70000",))


def test_oniontraces_log_gives_a_relays_traffic_without_the_probes(tmp_path, monkeypatch):
    monkeypatch.setattr(watching, "_POLL_SECONDS", 0.01)
    event = "2000-01-01 00:10:00 946685400.000000 [message] [onLine] Logger: 650 BW 7 {}\n".format
    for host in ("relay", "client"):
        (tmp_path / host).mkdir()
        (tmp_path / host / "oniontrace.1001.stdout").write_text(event(10**7) + event(500) * 3 + event(99999)[:-3])
    (tmp_path / "relay/fingerprint").write_text(f"relay {'A' * 40}\n")
    asked, is_probed = [], [False]
    with LocalRelays((), lambda relay: asked.append(relay) or is_probed[0], f"{tmp_path}/*/oniontrace.*") as local:
        wait_until(lambda: local.traffic("A" * 40))
        is_probed[0], polls = True, len(asked)
        wait_until(lambda: len(asked) > polls + 1)
        with open(tmp_path / "relay/oniontrace.1001.stdout", "a") as log:
            log.write("99\n" + event(10**7))
        wait_until(lambda: len(asked) > polls + 5)
        assert local.traffic("A" * 40) == PAYLOAD_SHARE * 500
    assert set(asked) == {"A" * 40}
