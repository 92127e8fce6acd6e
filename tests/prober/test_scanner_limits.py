"""What on our own side makes a step a lower bound."""

import math
import time
from types import SimpleNamespace
from unittest import mock

import pytest

from prober.http.destinations import Destinations
from prober.http.meter import Meter
from prober.http.other_traffic import OtherTraffic
from prober.live import scanner_limits
from prober.live.scanner_limits import ScannerLimits
from prober.settings.config import DestinationConfig, ScannerConfig

SECONDS = 5


def step(monkeypatch, probes=1e6, others=0.0, scanner_cpu=0.1, tor_cpu=0.1, overslept=0.0, behind=0.0):
    """What limited a step with these rates and shares of a core, and whether more tor clients were asked for."""
    now, meter, tors = [time.monotonic()], Meter(), mock.Mock(clients=[1, 2])
    started, destinations = now[0], Destinations([DestinationConfig("http://127.0.0.1/f")])
    monkeypatch.setattr(scanner_limits, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(scanner_limits, "thread_seconds", lambda pid: (tor_cpu * (now[0] - started), 0.0))
    monkeypatch.setattr(scanner_limits, "available_cores", lambda: 16)
    resources = SimpleNamespace(
        config=ScannerConfig(link_rate=1e7),
        meter=meter,
        tors=tors,
        destinations=destinations,
        others=OtherTraffic(lambda: meter.total, lambda: 1.15 * (probes + others) * (now[0] - started)),
    )
    download = SimpleNamespace(behind_since=started + SECONDS - behind if behind else math.inf)
    limits = ScannerLimits(resources, destinations.all[0], [mock.Mock(download=download, is_broken=False)])
    now[0] += SECONDS
    meter.count(int(probes * SECONDS), scanner_cpu * SECONDS)
    return limits.reached(overslept), tors.want.called


@pytest.mark.parametrize(
    ("figures", "limit", "asks_for_clients"),
    [
        ({}, None, False),
        ({"others": 4e6}, None, False),
        ({"others": 8.5e6}, "link", False),
        ({"tor_cpu": 0.95}, "cpu", True),
        ({"tor_cpu": 0.95, "scanner_cpu": 0.95}, "cpu", False),
        ({"overslept": 0.5}, None, False),
        ({"overslept": 4}, "cpu", False),
        ({"behind": 3}, "cpu", False),
    ],
)
def test_our_own_limits(monkeypatch, figures, limit, asks_for_clients):
    assert step(monkeypatch, **figures) == (limit, asks_for_clients)
