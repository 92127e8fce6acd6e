"""Runs the scanner's core on a fake clock, against relays whose behaviour a test scripts."""

import math
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from estimator.log.record import JointMember, Record, Step
from estimator.tracker import Estimates
from prober.core.link import LinkBudget
from prober.core.memory import Memory
from prober.core.network import NetworkView
from prober.core.order import SIGNS, signs_of
from prober.core.scanner import Scanner, Wait
from prober.core.settings import Settings
from prober.core.visit import Visit
from prober.core.widening import Take

START = 1_800_000_000
NO_ESTIMATES = Estimates([], np.empty(0))


@dataclass(frozen=True)
class Relay:
    number: int
    capacity: float = 1e6
    weight: float = 1e6
    machine: str = ""
    circles: tuple[str, ...] = ()
    is_exit: bool = False
    advertised: float | None = None
    bucket_rate: float = math.inf
    is_described: bool = True

    @property
    def fingerprint(self):
        return f"{self.number:040X}"

    @property
    def host(self):
        return self.machine or self.fingerprint

    def record(self, **fields):
        return Record.about(self.fingerprint, weight=self.weight, advertised=self.advertised, **fields)


def view_of(relays, intervals=None, connections=None):
    listed = {relay.fingerprint: relay for relay in relays}
    return NetworkView(
        listed,
        {relay.fingerprint for relay in relays if relay.is_exit},
        {"first": 99, "middle": 99, "last": 99} | (connections or {}),
        lambda names: np.array([signs_of(listed[name].record(time=0)) for name in names], SIGNS),
        {f"{number:040X}": seconds for number, seconds in (intervals or {}).items()},
    )


def measured(visit, now, circuit_rate=math.inf, limit=None, error=0.0, connections=None):
    """The outcome of a visit whose circuits each carry so much, and whose last step met this `limit` of our own."""
    while isinstance(decision := visit.next(), Take):
        total = min(visit.relay.capacity, circuit_rate * sum(decision.circuits))
        rates = tuple(total * count / sum(decision.circuits) for count in decision.circuits)
        visit.steps.append(Step(decision.circuits, rates, decision.seconds, error, limit=limit))
    received = round(sum(step.total * step.seconds for step in visit.steps))
    connections = 2 * min(decision.pair.width, connections or math.inf)
    return visit.measured(decision, now, received=received, seconds=10.0, connections=connections)


def failed(visit, now, blame="target", cause="circuit", **fields):
    return visit.record(now, type="failure", blame=blame, cause=cause, seconds=1.0, **fields)


def joint_outcome(test, now, shares_a_link=False, **fields):
    loss = len(test.members) if shares_a_link else 1
    members = [
        JointMember(each.relay.fingerprint, each.side, each.relay.capacity, each.relay.capacity / loss, 1, (0, 0, 0))
        for each in test.members
    ]
    return test.record(now, members, received=round(test.cost), **fields)


def all_is_well(task, now):
    return measured(task, now) if isinstance(task, Visit) else joint_outcome(task, now)


class Bench:
    """Each task takes ten seconds, and `world` gives its outcome."""

    def __init__(self, relays, world=all_is_well, link_rate=math.inf, log=(), now=START, view=None, **settings):
        self.relays = [Relay(number) for number in range(relays)] if isinstance(relays, int) else relays
        self.world, self.now, self.log = world, now, list(log)
        self.settings, self.link_rate = replace(Settings(), **settings), link_rate
        self.started, self.downloaded, self.most_at_once, self.number = [], 0.0, 0, 0
        memory = Memory(self.settings)
        for record in self.log:
            memory.hear(record)
        link, view = LinkBudget(lambda: link_rate), view or view_of(self.relays)
        self.scanner = Scanner(self.settings, memory, view, link, now, np.random.default_rng(1))

    def restarted(self):
        """A new scanner that has nothing but this one's log, as it was written to the disk."""
        log = msgspec.json.Decoder(Record).decode_lines(msgspec.json.Encoder().encode_lines(self.log))
        settings = {name: getattr(self.settings, name) for name in Settings.__dataclass_fields__}
        bench = Bench(self.relays, self.world, self.link_rate, log, self.now, self.scanner.view, **settings)
        bench.number = self.number
        return bench

    def epoch(self, seconds=math.inf, period=0.0, most_events=math.inf, estimates=NO_ESTIMATES):
        """Returns its records of attempts and tests. After `most_events` it is cut off, and what runs is given up."""
        scanner, running, first = self.scanner, [], len(self.log)
        self.number = max(self.number + 1, int(self.now))
        scanner.begin(self.number, self.now, estimates, self.now + seconds, period)
        while most_events > 0 and (decision := scanner.next(self.now)):
            most_events -= 1
            if not isinstance(decision, Wait):
                running.append((self.now + 10, decision))
                self.started.append((self.now, decision))
                self.most_at_once = max(self.most_at_once, len(running))
            elif running and running[0][0] <= decision.until:
                self.now, task = running.pop(0)
                outcome = self.world(task, self.now)
                self.downloaded += outcome.received
                scanner.finish(task, outcome)
                self.write(outcome)
            else:
                self.now = decision.until
            self.write(scanner.account(self.now, self.downloaded))
        self.write(scanner.end(self.now, self.downloaded))
        return [record for record in self.log[first:] if record.type != "spent"]

    def write(self, record):
        if record:
            self.log.append(record)
            self.scanner.hear(record)

    def positions(self):
        return [task.position for _, task in self.started]


def numbers(records):
    return [int(record.fingerprint, 16) for record in records]


def learn(expectations, weight, steps, limit):
    """Tells them of a visit to the relay "a"."""
    expectations.learn(Record.about("a", 0, weight=weight, steps=tuple(steps), limit=limit))
