"""The budget's bucket and its settings, and the short visits that it pays for."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator.errors import InputError
from estimator.files.settings import build
from estimator.files.values import parse_budget
from estimator.log.record import Spent, Step
from prober.core.budget import Budget
from prober.core.expectations import Expectations
from prober.core.widening import Allowance, Take, decide
from prober.http.destination_server import DestinationServer, serving
from prober.http.destinations import Destinations
from prober.http.download import session_for
from prober.service.preflight import cost
from prober.settings.config import Config, DestinationConfig, ScannerConfig
from tests.support.bench import learn
from tests.support.counting import counted

DAY = 86400


@pytest.mark.parametrize(
    ("text", "daily"),
    [
        ("100 GB/day", 1e11),
        (" 100gB per Day ", 1e11),
        ("3.1 TB/month", 1e11),
        ("7GiB a week", 2**30),
        ("None", math.inf),
    ],
)
def test_a_budget_is_read_as_people_write_it(text, daily):
    assert parse_budget(text) * DAY == pytest.approx(daily)


@pytest.mark.parametrize(
    "value", ["100 GB", "100/day", "0 GB/day", "-1 GB/day", "100 Gb/day", "1 GB/year", "", 100, False]
)
def test_a_budget_that_could_be_misread_is_refused(value):
    with pytest.raises(InputError, match="budget"):
        build(ScannerConfig, {"budget": value})


def test_only_the_public_network_has_a_budget_by_default():
    public, private = ScannerConfig(public_network=True), ScannerConfig()
    assert (public.budget_rate * DAY, private.budget_rate) == (pytest.approx(1e11), math.inf)
    assert public.makes_short_visits and not private.makes_short_visits
    assert "100 GB a day, and 3.1 TB in a month" in cost(Config(public)).text and "17 days" in cost(Config(public)).text
    for budget in ("none", "15 GB/day"):
        assert cost(Config(ScannerConfig(public_network=True, budget=budget))).verdict == "warning"


VISITS = st.tuples(st.floats(1, 2000), st.floats(0.2, 3), st.floats(0, 5000), st.sampled_from([None, 0.1, 1.0, 5.0]))


@given(st.lists(VISITS, max_size=40))
def test_restarts_and_new_budgets_bring_neither_overspending_nor_a_stall(visits):
    budget, now, allowed, notes = Budget(1.0, 0), 0.0, 0.0, [Spent(0, 0, 0, 1.0)]
    for expected, factor, idle, new_rate in visits:
        if new_rate:
            (budget := Budget(new_rate, now)).resume(notes)
        wait = budget.wait(expected, now + idle)
        # It owes at most what its last visit overran.
        assert wait <= (expected + notes[-1].size) / budget.rate + 1e-6
        now, allowed = now + idle + wait, allowed + budget.rate * (idle + wait)
        budget.spend(expected * factor, now)
        # A lower budget forgives a part of the overrun.
        allowed += expected * max(factor - 1, 0)
        notes.append(Spent(now, expected * factor, budget.credit, budget.rate))
        assert sum(note.size for note in notes) <= allowed + 1e-6


@pytest.mark.parametrize("last", [Spent(50, 5000), Spent(50, 5000, -4950, 1.0)])
@pytest.mark.parametrize(("now", "seconds"), [(100, 4910), (5000, 10), (10**6, 0), (-DAY, 4960)])
def test_a_restart_keeps_a_debt(last, now, seconds):
    (budget := Budget(1.0, now)).resume([Spent(0, 0), last])
    assert budget.wait(10, now) == seconds


def test_credit_is_saved_only_for_a_while():
    (rested := Budget(1.0, 10**6)).resume([Spent(0, 0)])
    assert rested.wait(1000, 10**6) == 100 and rested.wait(1000, 10**6 + 100) == 0


def test_a_survey_takes_what_the_budget_is_charged_and_seldom():
    now = [0.0]
    with serving(server := DestinationServer()), counted(server) as sent:
        destinations = Destinations([DestinationConfig(server.url)], clock=lambda: now[0], budget_rate=1e5)
        expected = destinations.survey_cost
        for now[0] in (0, 3600, 7200):
            destinations.survey()
    assert destinations.downloaded == pytest.approx(expected, rel=0.01) == sum(sent)
    assert destinations.ceiling < math.inf and expected < 1e5 * 300


def test_requests_name_the_scanner_and_its_contact():
    config = Config(ScannerConfig(contact="Zoë (ops) <a@example.org>"), (DestinationConfig("http://127.0.0.1/"),))
    agent = session_for(config.destinations[0], None).headers["User-Agent"]
    assert agent.startswith("diprober/") and agent.endswith("; Zo%C3%AB %28ops%29 <a@example.org>)")
    with pytest.raises(InputError, match="one line"):
        build(ScannerConfig, {"contact": "a\r\nHost: b"})


def both(total, **fields):
    return Step((3, 3), (total / 2, total / 2), 4, **fields)


def test_a_short_visit_ends_once_it_confirms_the_plateau():
    assert decide([], 3, Allowance(), True, plateau=1e6).circuits == (3, 3)
    fields = decide([both(0.9e6)], 3, Allowance(), True, plateau=1e6).fields()
    assert (fields["type"], fields["limit"], fields["m2"]) == ("short", "target", 0.45e6) and "m1" not in fields


@pytest.mark.parametrize("step", [both(0.5e6), both(2e6), both(1e6, limit="link")])
def test_a_short_visit_that_confirms_nothing_is_followed_by_a_whole_pair(step):
    steps = [step]
    while isinstance(decision := decide(steps, 3, Allowance(), True, plateau=1e6), Take):
        steps.append(both(3e6) if decision.circuits[1] else Step((3, 0), (3e6, 0), 4))
    assert len(steps) == 3 and (decision.fields()["type"], decision.fields()["m1"]) == ("pair", 3e6)


@pytest.mark.parametrize(
    ("alone", "limit", "plateau"),
    [(1e6, "target", 1e6), (5e5, "paths", None), (1e6, "link", None), (5e5, "target", None)],
)
def test_only_a_relay_that_was_filled_with_room_to_spare_gets_a_short_visit(alone, limit, plateau):
    expectations = Expectations()
    learn(expectations, 1e6, [Step((3, 0), (alone, 0), 4), both(1e6)], limit)
    assert expectations.need("a", 1e6).plateau == plateau


def test_a_short_visit_alone_is_enough_for_the_next_after_a_restart():
    learn(expectations := Expectations(), 1e6, [both(1e6)], "target")
    need = expectations.need("a", 1e6)
    assert (need.width, need.plateau, need.cost) == (3, 1e6, need.in_full().cost / 2)
