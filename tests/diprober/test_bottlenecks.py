"""What the tables and explanations say of a relay's rate limit and of the machine's CPU."""

import pytest

import diprober
from diprober.text.bottlenecks import bottleneck, outran_its_limit
from diprober.text.tables import estimates_table
from diprober.text.terminal import text_for_people
from estimator.log.history import History
from estimator.log.measurements import from_records
from estimator.v3bw.writer import FileOptions, bandwidth_file
from tests.support.samples import fingerprint, pair

NOW = 1767225600


def filled(number, rate, **fields):
    defaults = {"first": rate / 2, "limit": "target", "nickname": f"relay{number}", "relayed": 0, "advertised": 2**30}
    return pair(number, rate, NOW + number, **defaults | fields)


@pytest.mark.parametrize(
    ("rate", "fields", "key", "outran"),
    [
        (0.8e6, {"advertised": 1e6, "cpu_load": 1}, "rate-limit", False),
        (0.3e6, {"advertised": 1e6, "relayed": 0.5e6}, "rate-limit", False),
        (0.3e6, {"advertised": 1e6}, "target", False),
        (50e6, {"advertised": 1e6, "cpu_load": 0.97}, "machine", True),
        (50e6, {"cpu_load": 0.97, "limit": "cpu"}, "machine", False),
        (50e6, {"cpu_load": 0.97, "limit": "budget"}, "budget", False),
        (50e6, {"cpu_load": 0.4}, "target", False),
    ],
)
def test_a_pairs_bottleneck(rate, fields, key, outran):
    record = filled(1, rate, **fields)
    assert (bottleneck(record), outran_its_limit(record)) == (key, outran)


def test_the_table_and_the_explanation_name_limits_and_the_machine():
    found = from_records(
        [filled(1, 240e3, advertised=300e3), filled(2, 9e6, advertised=1e6), filled(3, 50e6, cpu_load=0.99)]
    )
    estimates = diprober.estimate(found)
    table, machine, outran = estimates_table(estimates, found.latest, with_limits=True).split("\n\n")
    assert table.splitlines()[-1].split()[-5:] == ["300.0", "0.80", "its", "rate", "limit"]
    assert machine.startswith("relay3: ") and "CPU was full" in machine
    assert outran.startswith("relay2: ") and "RelayBandwidthRate" in outran
    assert "RelayBandwidthRate" in text_for_people(found, estimates, "relay2", is_terminal=False)
    assert "got more than" not in text_for_people(found, estimates, "relay1", is_terminal=False)


@pytest.mark.parametrize("unmeasured", [False, True])
def test_weights_that_nobody_measured_neither_lift_a_lower_bound_nor_cause_a_warning(unmeasured, caplog):
    found = from_records(
        [
            filled(1, 1e6, weight=1000, unmeasured=unmeasured),
            filled(2, 40e6, weight=3e5, unmeasured=unmeasured, limit="cpu"),
        ]
    )
    capacities = diprober.estimate(found).as_dict()
    assert capacities[fingerprint(2)] == pytest.approx(40e6 if unmeasured else 3e8, rel=0.05)
    bandwidth_file(capacities, History(found), NOW + 9, FileOptions())
    assert ("of the consensus's" in caplog.text) != unmeasured
