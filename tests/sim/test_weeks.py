"""The scanner's schedule in real time."""

import json

import numpy as np
import pytest

import diprober
from estimator.pairs import Mark
from sim.flow.network.authorities import UNMEASURED_WEIGHT
from sim.flow.scenario import build_scenario
from sim.flow.weeks import Weeks

KEYS = {"network": "public", "conditions": "internet", "scale": 0.02, "budget": "8 GB/day", "seed": 3}


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    log = tmp_path_factory.mktemp("log")
    changes = {"daily_churn": 0.02, "daily_capacity_changes": 0.01}
    return diprober.simulate(log=log, days=7, **KEYS | changes)["diprober-net"], diprober.load(log, strict=True)


def test_the_budget_is_spent_evenly_and_buys_accuracy(week):
    outcome, log = week
    assert [day.bytes for day in outcome.by_day] == pytest.approx([8e9] * 7, rel=0.15)
    by_quarter = np.bincount(((log.pairs.time % 86400) // 21600).astype(int), log.pairs.shared)
    assert by_quarter.min() > by_quarter.sum() / 6
    first, last = outcome.by_day[0], outcome.by_day[-1]
    assert first.measured < 0.5 < 0.98 < last.measured and last.coverage > 0.88
    assert outcome.misplaced == last.misplaced < 0.05 < 0.09 < min(first.misplaced, last.consensus_misplaced)


def test_the_log_gives_the_same_estimates_and_known_relays_get_short_visits(week):
    outcome, log = week
    again, is_short = diprober.estimate(log).as_dict(), log.pairs.marked(Mark.SHORT)
    final = outcome.final
    assert [again.get(name, np.nan) for name in final.fingerprints] == pytest.approx(final.estimate, nan_ok=True)
    assert is_short.sum() > 0.5 * (len(log.pairs) - len(again)) and np.isnan(log.pairs.m1[is_short]).all()


def test_an_estimator_that_needs_m1_gets_no_short_visit(week):
    class Lone(diprober.Estimator):
        def update(self, pairs):
            assert np.isfinite(pairs.m1).all()
            self.count = len(pairs.fingerprints)

        def capacities(self):
            return diprober.Capacities(np.ones(self.count))

    assert len(diprober.estimate(week[1], Lone()).capacity) > 190
    assert diprober.simulate(["sbws", "actual", Lone()], days=1, **KEYS)["actual"].misplaced == pytest.approx(0)


def test_attempts_fail_and_are_repeated(week):
    _, log = week
    assert len(log.failures) / (len(log.failures) + len(log.pairs)) == pytest.approx(0.17, abs=0.05)
    assert {failure.blame for failure in log.failures} >= {"helper", "unknown"}


def test_the_budget_pays_for_more_than_the_payload(week):
    outcome, log = week
    assert sum(note.size for note in log.spent) == pytest.approx(outcome.last_pass.bytes)
    keys = KEYS | {"days": 1}
    weeks = Weeks(build_scenario(keys), "plain")
    payload = sum(record.received for _ in range(24) if weeks.step() is not None for record in weeks.records)
    assert 0.7 < payload / 8e9 < 0.9


def fast_scan(**keys):
    weeks = Weeks(build_scenario(KEYS | {"days": 2, "budget": "40 GB/day"} | keys), "plain")
    return weeks, weeks.run().by_day[-1].consensus_misplaced


@pytest.mark.slow
def test_the_consensus_follows_a_majority_of_diprobers():
    assert fast_scan(diprobers=3)[1] < 0.6 * fast_scan()[1]


def test_a_visit_raises_the_other_scanners_votes_for_the_relays_that_it_flooded():
    weeks = [Weeks(build_scenario(KEYS | {"days": 1, "floods_raise_votes": does}), "plain") for does in (True, False)]
    visited = {
        record.fingerprint for each in weeks for _ in range(6) if each.step() is not None for record in each.records
    }
    was_visited = np.isin(weeks[0].population.names, list(visited))
    raised = weeks[0]._consensus() / weeks[1]._consensus()
    assert raised[was_visited].mean() > 1.1 > 1 > raised[~was_visited].max()


def test_an_authority_switches_after_the_first_pass_and_then_has_no_vote_for_an_unreachable_relay():
    weeks = Weeks(build_scenario(KEYS | {"days": 3, "other_scanners": 0, "unreachable_relays": 0.05}), "plain")
    weeks.step()
    assert weeks._diprobers[0].vote(weeks.population, ()) is None
    weeks, _ = fast_scan(other_scanners=0, unreachable_relays=0.05)
    assert ((weeks._consensus() == UNMEASURED_WEIGHT) == weeks.population.is_unreachable).all()


def test_a_table_of_days_is_replayed(cli, tmp_path):
    rows = [f"{n},{'' if n % 10 == 0 else 900 * n},{1000 * n},{'' if n % 10 == 1 else 1100 * n}" for n in range(1, 101)]
    (tmp_path / "days.csv").write_text("\n".join(["relay,2026-02-15,2026-02-16,2026-02-17", *rows]))
    options = "simulate", "--network=days.csv", "--conditions=internet", "--clients=2e4", "--method=plain"
    no_failures = "--set=failed_attempts=0", "--set=unreachable_relays=0"
    found = json.loads(cli(*options, *no_failures, "--set=days=3", "--format=json", "--log=log").stdout)
    found = found["methods"]["plain"]
    assert len(found["by_day"]) == 3 and found["by_day"][-1]["measured"] == 1
    assert len(diprober.load(tmp_path / "log").pairs.fingerprints) == 100
    present = [line[-1] for line in (tmp_path / "log" / "truth.csv").read_text().splitlines()[1:]]
    assert sorted(present) == ["0"] * 10 + ["1"] * 90
    assert "Set days, to 3 at most" in cli(*options, status=2).stderr
    (tmp_path / "days.csv").write_text("relay,2026-02-15\n1,fast")
    assert "days.csv, line 2" in cli(*options, status=2).stderr


def test_a_pass_under_churn_is_logged_over_its_hours(tmp_path):
    keys = KEYS | {"budget": None, "churn": 0.2, "epochs": 5, "scanner_link": "20MB/s"}
    outcome = diprober.simulate("plain", log=tmp_path, **keys)["plain"]
    *_, last = (pairs := diprober.load(tmp_path).pairs).epochs()
    assert 0.7 < np.ptp(last.time) / 3600 / outcome.last_pass.hours <= 1
    assert all(epoch.time.max() < last.time.min() for epoch in list(pairs.epochs())[:-1])
