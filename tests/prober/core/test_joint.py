"""Which relays are tested for a shared link, and when."""

import pytest
from msgspec.structs import replace

from prober.core.visit import Visit
from tests.support.bench import Bench, Relay, failed, joint_outcome, measured, view_of

DAY = 86400
RELAYS = [
    *(Relay(number, weight=1e6, machine="light") for number in (0, 1)),
    *(Relay(number, weight=2e6, machine="heavy") for number in (2, 3)),
    *(Relay(number, weight=9e6, circles=("a subnet",)) for number in (4, 5)),
    *(Relay(number) for number in range(6, 30)),
]


def sets(records):
    return [[int(member.fingerprint, 16) for member in record.members] for record in records if record.type == "joint"]


def unordered(records):
    return [sorted(each) for each in sets(records)]


def light_is_shared(task, now):
    if isinstance(task, Visit):
        return measured(task, now)
    return joint_outcome(task, now, shares_a_link=task.members[0].relay.machine == "light")


def test_addresses_go_first_by_weight_and_then_subnets():
    assert unordered(Bench(RELAYS, joint_share=0.2, slots=1).epoch()) == [[2, 3], [0, 1], [4, 5]]


def test_the_tests_keep_to_their_share_of_the_bytes():
    relays = [Relay(number, machine=f"host {number // 2}") for number in range(100)]
    records = Bench(relays, joint_share=0.1).epoch()
    joint, pairs = (sum(each.received for each in records if each.type == kind) for kind in ("joint", "pair"))
    assert joint == pytest.approx(0.1 * pairs, abs=16e6)


def test_under_a_budget_the_first_pass_does_not_wait_for_them():
    bench = Bench(RELAYS, joint_share=0.2, budget_rate=1e6)
    assert not sets(bench.epoch()) and sets(bench.epoch())


def test_a_new_finding_is_checked_at_once_and_comes_round_sooner_than_a_cleared_address():
    bench = Bench(RELAYS[:4] + RELAYS[6:], light_is_shared, joint_share=0.5)
    assert sorted(unordered(bench.epoch())) == [[0, 1], [0, 1], [2, 3]]
    for days, due in ((0.5, []), (1.5, [[0, 1]]), (4.5, [[0, 1], [2, 3]])):
        later = bench.restarted()
        later.now += days * DAY
        assert unordered(later.epoch()) == due


def test_two_tests_that_disagree_are_settled_by_a_third():
    findings = [True, False, False]

    def world(task, now):
        return measured(task, now) if isinstance(task, Visit) else joint_outcome(task, now, findings.pop(0))

    assert unordered(Bench(RELAYS[:2], world, joint_share=0.2).epoch()) == [[0, 1]] * 3


def test_a_test_that_keeps_failing_is_given_up_after_three():
    def world(task, now):
        return measured(task, now) if isinstance(task, Visit) else joint_outcome(task, now, cause="transfer")

    assert unordered(Bench(RELAYS[:2], world, joint_share=0.2).epoch()) == [[0, 1]] * 3


def test_a_side_that_slow_helpers_held_clears_nobody():
    def world(task, now):
        if isinstance(task, Visit):
            return measured(task, now)
        members = joint_outcome(task, now).members
        return task.record(now, [members[0], replace(members[1], alone=2e5, together=2e5)])

    assert Bench(RELAYS[:2], world, joint_share=0.2).epoch()[-1].limit == "paths"


def test_a_relay_that_fails_or_asked_to_be_spared_is_in_no_test():
    def world(task, now):
        return failed(task, now) if isinstance(task, Visit) and task.relay.number == 0 else light_is_shared(task, now)

    assert unordered(Bench(RELAYS, world, joint_share=0.2, view=view_of(RELAYS, {2: DAY})).epoch()) == [[4, 5]]


def test_unrelated_relays_are_tested_now_and_then():
    (tested,) = sets(Bench(400, joint_share=0.2).epoch())
    assert len(tested) == 8
