"""Joint tests: what they show, what the estimator makes of them, and which the scanner takes."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diprober
from estimator.joint import JointTest, Member, finding_of, links_of
from estimator.log.measurements import from_records
from estimator.log.record import JointMember
from estimator.log.writer import LogWriter
from sim.flow.scenario import build_scenario
from sim.flow.simulation import Simulation
from tests.support.samples import FIXTURES, fingerprint, pair

DAY = 86400


def joint(rates, time=0, spoilt_by="", sides=None):
    """`rates` maps each relay's name to what it gave alone and together."""
    sides = sides or [place % 2 for place in range(len(rates))]
    members = (Member(name, side, *rates[name], 1, (0, 0, 0)) for name, side in zip(sorted(rates), sides, strict=True))
    return JointTest(time, int(time), tuple(members), spoilt_by)


SHARED, APART = {"a": (1e6, 5e5), "b": (1e6, 5e5)}, {"a": (1e6, 1e6), "b": (1e6, 1e6)}


@pytest.mark.parametrize(
    ("series", "stands"),
    [("s", False), ("ss", True), ("sa", False), ("ssa", True), ("ssaa", False), ("s?", False), ("ss???", True)],
)
def test_it_takes_two_tests_to_find_a_group_and_two_to_end_it(series, stands):
    tests = [joint(APART if kind == "a" else SHARED, n, "link" if kind == "?" else "") for n, kind in enumerate(series)]
    assert bool(finding_of(tests)) == stands


def test_a_bystander_is_left_out_and_cannot_be_dragged_in():
    with_bystander = joint(SHARED | {"c": (3e6, 2.9e6)})
    assert finding_of([with_bystander] * 2).relays == {"a", "b"}
    assert not finding_of([joint({"cheat": (9e6, 1e5), "victim": (1e6, 8e5)})] * 3)
    assert not finding_of([joint(SHARED | {"c": (1e6, 1e6)}, sides=[0, 0, 1])] * 3)


def test_a_side_whose_loss_a_burst_of_clients_hid_once_still_belongs():
    plain = {"a": (816e3, 520e3), "b": (624e3, 386e3), "c": (1623e3, 517e3)}
    hidden = {"a": (658e3, 567e3), "b": (493e3, 428e3), "c": (1811e3, 559e3)}
    assert finding_of([joint(rates, sides=[0, 0, 1]) for rates in (plain, hidden)]).relays == set("abc")


def test_groups_on_one_link_merge_but_a_hosts_own_slower_link_stays_apart():
    def members(uplink):
        other = {"c": (1e6, 5e5), "d": (1e6, 5e5)}
        tests = [joint(rates) for rates in (SHARED, other, {"a": (uplink, uplink / 2), "c": (uplink, uplink / 2)})]
        return sorted("".join(sorted(link.members)) for link in links_of(tests * 2))

    assert members(uplink=1e6) == ["abcd"] * 3
    assert members(uplink=1.6e6) == ["ab", "abcd", "cd"]


def joint_record(rates, at):
    members = tuple(JointMember(fingerprint(n), n % 2, *rate, 1, (0, 0.01, 0)) for n, rate in rates.items())
    return pair(1, at=at, type="joint", m1=None, m2=None, members=members)


@settings(max_examples=15)
@given(st.lists(st.floats(1e5, 1e7), min_size=2, max_size=8), st.floats(0.1, 0.7))
def test_a_groups_estimates_add_up_to_its_link_and_others_keep_theirs(rates, kept):
    pairs = [pair(n, rate, 7200, limit="target") for n, rate in enumerate([*rates, 1e6], 1)]
    tests = [joint_record({n: (rate, kept * rate) for n, rate in enumerate(rates, 1)}, at) for at in (7300, 7320)]
    before, after = (diprober.estimate(from_records(records), traffic=0) for records in (pairs, pairs + tests))
    (group,) = after.groups
    assert group.capacity == pytest.approx(kept * sum(rates)) and len(group.fingerprints) == len(rates)
    assert sum(after.as_dict()[relay] for relay in group.fingerprints) == pytest.approx(group.capacity)
    assert after.as_dict()[pairs[-1].fingerprint] == before.as_dict()[pairs[-1].fingerprint]
    assert ((after.low <= after.capacity) & (after.capacity <= after.high)).all()


def test_a_finding_that_is_not_renewed_expires():
    tests = [joint_record({1: (1e6, 5e5), 2: (1e6, 5e5)}, at) for at in (10, 20)]
    for days, groups in ((59, 1), (61, 0)):
        pairs = [pair(n, 1e6, at, limit="target") for n in (1, 2) for at in (0, days * DAY)]
        assert len(diprober.estimate(from_records(pairs + tests), traffic=0).groups) == groups


def test_a_joint_record_with_one_relay_is_a_bad_line(tmp_path):
    LogWriter(tmp_path).append([pair(1), joint_record({1: (1e6, 1e6)}, None)])
    with pytest.raises(diprober.InputError, match="line 2: a joint test needs two relays"):
        diprober.load(tmp_path, strict=True)


def test_every_table_names_the_group_in_a_log_from_real_tor(cli):
    table, rows, document = (
        cli("estimate", FIXTURES / "log-v1-joint.jsonl", f"--format={name}").stdout for name in ("table", "csv", "json")
    )
    (link,) = json.loads(document)["links"]
    grouped = [row for row in csv.DictReader(rows.splitlines()) if row["link"] == link["name"]]
    assert sorted(row["nickname"] for row in grouped) == ["exit3", "guard5", "middle4"]
    assert sum(float(row["capacity"]) for row in grouped) == pytest.approx(float(grouped[0]["link_capacity"]))
    assert table.count(link["name"]) == 4 and "3 relays share a link of" in table


@pytest.mark.slow
def test_simulated_links_are_found_within_the_budget_and_again_from_the_log(tmp_path):
    keys = {"network": "public", "conditions": "internet", "scale": 0.08, "epochs": 4, "shared_links": 0.5, "seed": 7}
    outcome = diprober.simulate(log=tmp_path, **keys)["diprober-net"]
    blind = diprober.simulate(joint_share=0, **keys)["diprober-net"]
    assert outcome.misplaced < 0.045 < 0.065 < blind.misplaced
    again = diprober.estimate(diprober.load(tmp_path))
    assert again.capacity.tolist() == outcome.final.estimate[np.argsort(outcome.final.identity)].tolist()
    relays = Simulation(replace(build_scenario(keys)), "actual").population
    sharing = dict(zip(relays.names, relays.attackers.shares_a_link, strict=True))
    assert np.mean([sharing[relay] for relay in again.grouped()]) > 0.95
