"""Why a relay has its weight."""

import re
import time

import pytest

import diprober
from diprober.text.terminal import text_for_people
from estimator.log.measurements import from_records
from estimator.v3bw.eligibility import FileOptions
from prober.service.health import Deployment
from tests.support.samples import failure, fingerprint, pair

DAY, NOW = 86400, time.time()


@pytest.fixture(scope="module")
def explained():
    """Twenty plain relays of 1 MB/s with twice that weight, each visited every two days, and some odd ones."""
    usual = {"weight": 2e6, "limit": "target", "first": 5e5, "relayed": 0.0}
    odd = {
        21: {"rate": 7.7e5, "first": 3.85e5, "advertised": 1e6, "weight": 1e6},
        22: {"limit": "paths"},
        23: {"rate": 2e7, "first": 1e7},
    }
    records = [pair(n, at=NOW - days * DAY, **usual | odd.get(n, {})) for n in range(1, 24) for days in (1, 3)]
    records += [pair(24, at=NOW - 40 * DAY, **usual), failure(25, at=NOW - DAY)]
    measurements = from_records(records)
    estimates, deployment = diprober.estimate(measurements, traffic=0), Deployment(FileOptions(True, 0.1))
    return lambda number: " ".join(
        text_for_people(measurements, estimates, fingerprint(number), False, deployment).split()
    )


def test_the_chain_goes_from_the_probes_to_the_next_visit(explained):
    chain = r"probes 1 MB/s .*clients 0 B/s Estimate 1 MB/s Scaled (\S+) MB/s, times \1 .* Cap none .* bw=(\d+) "
    scale, bw = re.search(chain, explained(1)).groups()
    assert "Consensus weight 2000" in explained(1)
    assert int(bw) == pytest.approx(1000 * float(scale), rel=0.01)
    assert f"Next visit about {time.strftime('%Y-%m-%d %H:%M', time.gmtime(NOW + DAY))}" in explained(1)


@pytest.mark.parametrize(
    ("number", "said", "not_said"),
    [
        (21, ["Cap its own rate limit, 1 MB/s", "bw=1000", "Raise BandwidthRate"], "could carry more"),
        (22, ["1 MB/s, a lower bound", "does not show what weight"], "warrants"),
        (23, ["Cap 10% of the total", "could carry more"], "rate limit"),
        (24, ["left out, since its last pair is over 28 days old"], "bw="),
        (25, ["left out, since no attempt has succeeded"], "bw="),
    ],
)
def test_a_relay_is_told_what_holds_its_weight(explained, number, said, not_said):
    text = explained(number)
    assert all(words in text for words in said) and not_said not in text
