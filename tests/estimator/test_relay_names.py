import pytest

from estimator.errors import InputError
from estimator.files.values import find_relay
from tests.support.samples import fingerprint

NAMES = {fingerprint(n): f"Quetzal{n}" for n in range(1, 31)} | {fingerprint(n): "Unnamed" for n in range(31, 45)}
ONE = fingerprint(1)


@pytest.mark.parametrize("asked", ["quetzal1 ", ONE, ONE[:6].lower(), f"${ONE}~Quetzal1", f"{ONE[:4]} {ONE[4:]}"])
def test_a_relay_is_found_by_any_of_its_names(asked):
    assert find_relay(asked, NAMES, "the consensus") == ONE


@pytest.mark.parametrize(
    ("asked", "said"),
    [
        ("unnamed", rf"14 relays fit 'unnamed'(.|\n)*{fingerprint(31)} Unnamed(.|\n)*and 4 more"),
        ("Quetzl7", rf"No relay in the consensus is 'Quetzl7'.*\n  {fingerprint(7)} Quetzal7"),
        ("que", rf"Did you mean(.|\n)*{ONE} Quetzal1"),
        ("\x1b[2J", r"'\\x1b\[2J'\. Give its nickname"),
        ("", "Give its nickname"),
    ],
)
def test_an_ambiguous_or_unknown_name_gets_the_candidates(asked, said):
    with pytest.raises(InputError, match=said):
        find_relay(asked, NAMES, "the consensus")
