"""The real scanner's choice of joint tests, carried out on simulated relays."""

import math
import random
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from estimator.joint import JointTest, Member
from estimator.support.arrays import Floats
from prober.policy.expectations import Need
from prober.policy.joint_planner import Candidate, JointSet, Planner, fell_short
from prober.policy.link_budget import BOOKABLE_LINK, FULL_LINK
from sim.flow.network.population import Population
from sim.flow.scanner.circuits import Crowd, draw_circuits
from sim.flow.scanner.probing import PHASE_SECONDS, draw_errors
from sim.flow.scenario import Scenario


class JointScanner:
    def __init__(self, scenario: Scenario, relays: Population) -> None:
        self._scenario, self._relays, self._link = scenario, relays, scenario.scanner_link or math.inf
        self._planner = Planner(scenario.joint_share, random.Random(scenario.seed))

    def test(
        self,
        crowd: Crowd,
        needs: Mapping[int, Need],
        weight: Floats,
        p: Floats,
        time: int,
        pairs_received: float,
        rng: np.random.Generator,
    ) -> tuple[tuple[JointTest, ...], float]:
        """The tests that follow a pass, and their bytes. `needs` has the seats that have been measured."""
        names = self._relays.names
        seats = {names[seat]: seat for seat in needs}
        hosts, weights = self._relays.address.tolist(), weight.tolist()
        candidates = [Candidate(names[s], weights[s], need.rate, str(hosts[s])) for s, need in needs.items()]
        self._planner.earn(pairs_received)
        self._planner.survey(candidates, time, BOOKABLE_LINK * self._link, lambda relay: True)
        tests: list[JointTest] = []
        all_received = 0.0
        while joint_set := self._planner.propose():
            tested = [seats[relay.fingerprint] for relay in joint_set]
            members, is_on_link = self._carry_out(crowd, joint_set, tested, [needs[s].width for s in tested], p, rng)
            # Each has its own time, which keeps their order.
            test = JointTest(time + len(tests) / 1000, time, members)
            tests.append(
                replace(test, spoilt_by="link" if is_on_link else "paths" if fell_short(joint_set, test) else "")
            )
            received = PHASE_SECONDS * float(test.rates.sum())
            self._planner.note(joint_set, tests[-1], received)
            all_received += received
        return tuple(tests), all_received

    def _carry_out(
        self,
        crowd: Crowd,
        joint_set: JointSet,
        seats: Sequence[int],
        widths: Sequence[int],
        p: Floats,
        rng: np.random.Generator,
    ) -> tuple[tuple[Member, ...], bool]:
        """The members' rates, and whether our own link was full."""
        sides = np.array(self._planner.sides(joint_set))
        paths = draw_circuits(self._relays.is_far[seats], self._scenario, rng, max(widths))
        limits = np.where(np.arange(max(widths)) < np.array(widths)[:, None], paths.limits[:, 0], 0.0)
        one, together, other = (
            crowd.share_jointly(np.array(seats), limits * runs[:, None], paths.shares[:, 0])
            for runs in (sides == 0, sides >= 0, sides == 1)
        )
        is_on_link = together.sum() >= FULL_LINK * self._link
        one, together, other = (rates * min(self._link / rates.sum(), 1) for rates in (one, together, other))
        rates = np.column_stack([one + other, together]) * np.exp(draw_errors(len(seats), self._scenario, rng))
        members = (
            Member(relay.fingerprint, side, round(own[0], 1), round(own[1], 1), width, tuple(p[seat].tolist()))
            for relay, seat, side, own, width in zip(
                joint_set, seats, sides.tolist(), rates.tolist(), widths, strict=True
            )
        )
        return tuple(sorted(members, key=lambda member: member.fingerprint)), bool(is_on_link)
