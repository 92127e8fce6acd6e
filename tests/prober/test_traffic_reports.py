"""The mean of a relay's byte counter over its quiet time, and where a chutney network's counters are found."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator.errors import InputError
from prober.settings.chutney import chutney_config
from prober.settings.config import ScannerConfig
from prober.tor.traffic_reports import NodeTraffic, QuietMean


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
    monkeypatch.setattr("prober.tor.traffic_reports.LEAST_QUIET_SECONDS", 0)
    with NodeTraffic([str(tmp_path / "control")], set) as traffic:
        traffic.await_figures()
    assert traffic.of("A" * 40) is None and caplog.text.count(str(tmp_path / "control")) == 1


def test_chutneys_relays_are_asked_on_a_socket_or_else_a_port_and_its_clients_not_at_all(tmp_path):
    nodes = {
        "000a": "ORPort 5000\nControlPort 8000\nControlSocket /net/000a/control\nDirAuthority a 127.0.0.1:7000 AA",
        "001r": "OrPort 5001\nControlSocket 0\nControlPort 127.0.0.1:8001",
        "002c": "ControlPort 8002",
    }
    for name, torrc in nodes.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "torrc").write_text(torrc)
    assert chutney_config(tmp_path).scanner.relay_controls == ("/net/000a/control", "8001")


def test_a_port_out_of_range_is_refused():
    with pytest.raises(InputError, match="from 1 to 65535"):
        ScannerConfig(relay_controls=("70000",))
