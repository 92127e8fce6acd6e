"""On chutney, a few clients use only some relays. What their control ports counted is believed in full."""

import csv

import pytest

from estimator.log.writer import LogWriter
from tests.support.samples import fingerprint, pair

CAPACITY, TRAFFIC = 790e3, {1: 400e3, 2: 200e3, 3: 100.0}


def chutney_log(folder, **source):
    """Three relays with a rate limit and little weight, beside six fast and idle ones."""
    for epoch in (1767225600, 1767225900):
        for number in range(1, 10):
            relayed, is_limited = TRAFFIC.get(number, 100.0), number in TRAFFIC
            spare = (CAPACITY if is_limited else 15e6) - relayed
            p = dict.fromkeys(("p_guard", "p_middle", "p_exit"), 0.01 if is_limited else 0.16)
            fields = {"first": spare / 2, "limit": "target", "advertised": 1_024_000 if is_limited else 2**30}
            record = pair(number, spare, epoch + number, epoch=epoch, relayed=relayed, **fields, **p, **source)
            LogWriter(folder, durable=False).append([record])


@pytest.mark.parametrize(
    ("source", "options"),
    [({"counted": True}, []), ({"cpu_load": 0.9}, ["--traffic=0"]), ({"cpu_load": 0.9}, ["--method=plain"])],
)
def test_equal_relays_read_alike_whatever_their_clients_send(cli, tmp_path, source, options):
    chutney_log(tmp_path / "log", **source)
    rows = csv.DictReader(cli("estimate", "log", "--format=csv", *options).stdout.splitlines())
    found = {row["fingerprint"]: float(row["capacity"]) for row in rows}
    assert [found[fingerprint(number)] for number in TRAFFIC] == pytest.approx([CAPACITY] * 3, rel=0.05)
