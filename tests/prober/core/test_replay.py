"""A scanner that replays a log goes on exactly as the one that wrote it."""

import math
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimator.log.record import Record, Step
from prober.core.memory import Memory
from prober.core.settings import Settings
from prober.core.visit import Visit
from tests.support.bench import Bench, Relay, failed, joint_outcome, measured, view_of

FAILURES = [
    {"blame": "target"},
    {"blame": "target", "detail": "CONNECTFAILED"},
    {"blame": "helper", "hop": "a helper", "helpers": ("a helper", "another")},
    {"blame": "unknown", "helpers": ("a third",)},
    {"blame": "destination"},
    {"blame": "scanner", "cause": "no-helper"},
]
RELAYS = st.builds(
    Relay,
    number=st.integers(0, 999),
    capacity=st.sampled_from([1e5, 3e6, 5e7]),
    weight=st.sampled_from([0, 1e5, 3e6, 5e7]),
    machine=st.sampled_from(["", "one", "two"]),
    circles=st.sampled_from([(), ("a family",)]),
    is_exit=st.booleans(),
    bucket_rate=st.sampled_from([math.inf, 4e6]),
)
SETTINGS = st.fixed_dictionaries(
    {
        "slots": st.integers(1, 4),
        "two_hops": st.booleans(),
        "budget_rate": st.sampled_from([math.inf, 1e5, 1e7]),
        "short_share": st.sampled_from([0, 0.9]),
        "covert_share": st.sampled_from([0, 0.5]),
        "joint_share": st.sampled_from([0, 1]),
        "link_rate": st.sampled_from([math.inf, 2e7]),
    }
)
# Each epoch has a pause before it, a length, a period, and the number of events after which it is cut off.
EPOCHS = st.tuples(
    st.sampled_from([0, 3600, 2e5]), st.sampled_from([60, math.inf]), st.sampled_from([0, 3600]), st.integers(0, 90)
)


def fickle_world(seed):
    """Anything may happen to any attempt."""
    rng = random.Random(seed)

    def outcome(task, now):
        if not isinstance(task, Visit):
            return joint_outcome(task, now, rng.random() < 0.5, cause=rng.choice(["", "", "transfer"]))
        if rng.random() < 0.3:
            return failed(task, now, **rng.choice(FAILURES))
        limit = rng.choice([None] * 6 + ["link", "destination", "cpu"])
        return measured(
            task, now, rng.choice([2e5, 3e6, math.inf]), limit, rng.choice([0, 0, 0.1]), rng.choice([2, 99])
        )

    return outcome


def run(bench, epochs):
    for pause, seconds, period, events in epochs:
        bench.now += pause
        bench.epoch(seconds, period, events)


def decisions(bench, epochs, seed):
    bench.scanner.rng, bench.world, bench.started = np.random.default_rng(seed), fickle_world(seed), []
    run(bench, epochs)
    plans = [
        (task.relay, task.needs, task.avoided_helpers, task.steps) if isinstance(task, Visit) else task.members
        for _, task in bench.started
    ]
    return plans, [time for time, _ in bench.started]


@settings(max_examples=200)
@given(
    st.lists(RELAYS, min_size=1, max_size=8, unique_by=lambda relay: relay.number),
    SETTINGS,
    st.lists(EPOCHS, min_size=1, max_size=5),
    st.lists(EPOCHS, min_size=1, max_size=3),
    st.integers(0, 999),
)
@pytest.mark.slow
def test_after_any_history_cut_at_any_point_the_next_decisions_are_the_same(relays, chosen, history, future, seed):
    live = Bench(relays, fickle_world(seed + 1), view=view_of(relays, connections={"first": 4}), **chosen)
    run(live, history)
    replayed = live.restarted()
    (plans, times), (replayed_plans, replayed_times) = (decisions(each, future, seed) for each in (live, replayed))
    assert replayed_plans == plans
    # The log rounds the budget's credit to a byte, and times to a millisecond.
    assert replayed_times == pytest.approx(times, abs=0.01, rel=0)


COUNTS, RATES = st.tuples(st.integers(0, 3), st.integers(0, 3)), st.tuples(*[st.sampled_from([0, 1e-6, 1e6, 1e13])] * 2)


@given(st.lists(st.tuples(st.lists(st.builds(Step, COUNTS, RATES, st.just(5)), max_size=4), st.booleans()), max_size=5))
def test_any_steps_that_a_log_may_hold_leave_a_relay_measurable(visits):
    memory = Memory(Settings())
    for time, (steps, is_filled) in enumerate(visits):
        limit = "target" if is_filled else "paths"
        memory.hear(Record.about("a", time, m1=1.0, m2=1.0, steps=tuple(steps), limit=limit, weight=1e6))
    need = memory.expectations.need("a", 1e6)
    assert 1 <= need.width <= 16 and need.rate > 0
