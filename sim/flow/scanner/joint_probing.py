"""The real scanner's choice of joint tests, carried out on simulated relays."""

import math
import random
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from estimator.joint import JointTest, Member
from estimator.support.arrays import Floats
from prober.policy.joint_planner import Candidate, JointSet, Planner, fell_short
from prober.policy.link_budget import BOOKABLE_LINK, FULL_LINK
from sim.flow.network.population import Population
from sim.flow.scanner.circuits import THIRD_HOP, Crowd, draw_circuits
from sim.flow.scanner.probing import PHASE_SECONDS, draw_errors
from sim.flow.scanner.schedule import Shift
from sim.flow.scanner.wide_probing import WideScanner
from sim.flow.scenario import Scenario


class JointScanner:
    def __init__(
        self, scenario: Scenario, relays: Population, pairs: WideScanner, budget_rate: float = math.inf
    ) -> None:
        self._scenario, self._relays, self._link = scenario, relays, scenario.scanner_link or math.inf
        self._planner = Planner(scenario.joint_share, random.Random(scenario.seed), budget_rate=budget_rate)
        self._pairs, self.earn = pairs, self._planner.earn

    def survey(self, seats: Sequence[int], weight: Floats, time: float) -> None:
        names, hosts, weights = self._relays.names, self._relays.address.tolist(), weight.tolist()
        self._weight, self._seats, rates = (
            weight,
            {names[seat]: seat for seat in seats},
            self._pairs.rates(weight).tolist(),
        )
        candidates = [Candidate(names[seat], weights[seat], rates[seat], str(hosts[seat])) for seat in seats]
        self._planner.survey(candidates, time, BOOKABLE_LINK * self._link, lambda relay: True)

    def test(
        self, crowd: Crowd, p: Floats, epoch: int, shift: Shift, rng: np.random.Generator
    ) -> tuple[tuple[JointTest, ...], float]:
        """The tests that are due, and their bytes. They are taken to book the link as the pairs do."""
        tests: list[JointTest] = []
        all_received, relays = 0.0, self._relays
        while shift.now < shift.end and (joint_set := self._planner.propose()):
            seats = [self._seats.get(relay.fingerprint, -1) for relay in joint_set]
            present = {relays.names[seat] for seat in seats if seat >= 0 and relays.is_listed[seat]}
            if any(relay.fingerprint not in present for relay in joint_set):
                self._planner.note(joint_set, None, 0)
                continue
            widths = [need.width for need in self._pairs.needs(self._weight, seats).values()]
            members, is_on_link = self._carry_out(crowd, joint_set, seats, widths, p, rng)
            received = PHASE_SECONDS * sum(member.alone + member.together for member in members)
            # Each has its own time, which keeps their order.
            shift.now += shift.budget.wait(self._planner.expected_bytes(joint_set), shift.now) + max(
                received / BOOKABLE_LINK / self._link, 0.01
            )
            shift.spend(received)
            test = JointTest(round(epoch + shift.now - shift.start, 3), epoch, members)
            tests.append(
                replace(test, spoilt_by="link" if is_on_link else "paths" if fell_short(joint_set, test) else "")
            )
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
        limits[self._pairs.in_the_middle(np.array(seats))] *= THIRD_HOP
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
