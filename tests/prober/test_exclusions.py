"""Relays whose owners want fewer visits, or none."""

import math
from dataclasses import replace

import pytest

from estimator.errors import InputError
from prober.live.exclusions import Exclusions
from prober.settings.config_file import read_config
from tests.support.samples import fingerprint, network_of

ONE, TWO, THREE = map(fingerprint, (1, 2, 3))


@pytest.fixture
def network():
    network = network_of([("", 1)] * 3)
    status = replace(network.relays[THREE].status, address="192.0.2.7", ipv6_address="2001:db8::7")
    network.relays[THREE] = replace(network.relays[THREE], status=status)
    return network


@pytest.mark.parametrize(
    ("entry", "relay", "interval"),
    [
        (f"${ONE.lower()}~nick", ONE, math.inf),
        (" ".join(ONE[i : i + 4] for i in range(0, 40, 4)), ONE, math.inf),
        (f"{TWO} every 30d", TWO, 30 * 86400),
        (f"{TWO},  Every 2 days", TWO, 2 * 86400),
        ("192.0.2.7:9001", THREE, math.inf),
        ("192.0.2.9/24 14d", THREE, 14 * 86400),
        ("[2001:DB8::7]:443", THREE, math.inf),
        ("2001:db8::/32", THREE, math.inf),
    ],
)
def test_a_relay_is_named_in_any_usual_way(network, entry, relay, interval):
    allowed = (exclusions := Exclusions([entry])).applied(network)
    assert exclusions.intervals == {relay: interval}
    assert (relay in allowed.relays) == (interval < math.inf) and len(network.relays) == 3
    assert exclusions.applied(network) is allowed


def test_a_file_is_read_again_and_a_fault_in_it_frees_nobody(network, tmp_path, caplog):
    (tmp_path / "c.toml").write_text('[scanner]\nexclude = "asked.txt"')
    (file := tmp_path / "asked.txt").write_bytes(f"\ufeff# Asked in May\r\n{ONE}  # A home line\r\n\r\n".encode())
    exclusions = Exclusions(read_config(tmp_path / "c.toml").scanner.exclude)
    assert set(exclusions.applied(network).relays) == {TWO, THREE}
    file.write_text(f"{ONE[1:]}\n{TWO}\n")
    assert set(exclusions.applied(network).relays) == {THREE} and "asked.txt, line 1" in caplog.text
    file.unlink()
    assert set(exclusions.applied(network).relays) == {THREE}
    file.write_text(f"{THREE} every 9d\n192.0.2.7\n")
    assert set(exclusions.applied(network).relays) == {ONE, TWO} and len(caplog.messages) == 2


def test_a_fault_at_the_start_is_an_error(tmp_path):
    with pytest.raises(InputError, match="no fingerprint, address or file"):
        Exclusions([ONE[1:]])
    (tmp_path / "list").write_text(f"{ONE} weekly")
    with pytest.raises(InputError, match=r"line 1: .* `every 30d`"):
        Exclusions([str(tmp_path / "list")])


@pytest.mark.parametrize(
    "text",
    [
        "MyFamily {0}\nMyFamily {1}",
        "MyFamily ${0},${1}",
        "MyFamily \\\n  ${0}~alder1, \\\n  ${1}=alder2",
        "alder1 {0}\nalder2 {1}",
        "family ${0} ${1}",
    ],
)
def test_a_file_may_list_relays_as_their_owner_keeps_them(network, tmp_path, text):
    (tmp_path / "list").write_text(text.format(fingerprint(1), fingerprint(2)))
    allowed = Exclusions([str(tmp_path / "list")]).applied(network)
    assert network.relays.keys() - allowed.relays.keys() == {fingerprint(1), fingerprint(2)}


@pytest.mark.parametrize("line", ["MyFamily alder1,{0}", "{0} weekly", "alder1"])
def test_a_line_that_is_only_partly_understood_is_refused(tmp_path, line):
    (tmp_path / "list").write_text(line.format(fingerprint(1)))
    with pytest.raises(InputError, match="not understood"):
        Exclusions([str(tmp_path / "list")])
