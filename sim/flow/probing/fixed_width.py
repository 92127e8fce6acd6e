"""The paper's way of probing: two probes of a fixed width on every relay in each epoch, with no scanner to decide."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from estimator.arrays import Bools, Floats, Ints
from estimator.pairs import AGREEMENT, Mark
from estimator.threads import run_all
from sim.flow.network.attackers import Attackers
from sim.flow.probing.crowd import Crowd, draw_circuits
from sim.flow.scenario import Scenario
from sim.flow.traffic.allocation import Flows, fair_levels

HELPER_SHARE = (0.1, 0.9)
COLLUDERS_SHARE = 0.05
"""The fraction of a circuit's rate that a colluding helper lets through when the target is one of its victims."""
_LARGEST_ERROR = math.log(10)
PHASE_SECONDS = 5.0

_Share = Callable[[Floats, Floats], tuple[Floats, Bools]]
"""From the most that each probe may take, alone and together, to the three rates and whether the relay was full."""


@dataclass(frozen=True)
class Readings:
    m1: Floats
    m2: Floats
    first: Floats
    marks: Ints
    filled: Bools
    """The relay was what held the two probes back."""
    received: Floats
    """Bytes, over all steps."""
    width: Ints
    is_measured: Bools


def probe(
    flows: Flows,
    capacity: Floats,
    measured: Bools,
    scenario: Scenario,
    rng: np.random.Generator,
    threads: int,
    is_far: Bools | None = None,
    attackers: Attackers | None = None,
    client_cost: Floats | float = 1.0,
    back_off_offset: Floats | float = 0.0,
) -> Readings:
    """Rates for every relay; they are 0 where it is not `measured`."""
    link = np.where(measured, scenario.scanner_link or np.inf, 0.0)
    helpers = np.full((len(capacity), 2), np.inf)
    share: _Share = partial(_all_at_once, flows, capacity, threads)
    if scenario.probes_in_turn or (attackers and attackers.favours.any()):
        circuits = draw_circuits(np.zeros(len(capacity), bool) if is_far is None else is_far, scenario, rng)
        share = partial(
            Crowd(flows, capacity, threads, attackers, scenario, client_cost, back_off_offset).probe, circuits
        )
    rates, filled = share(*probe_ceilings(link, helpers))
    if scenario.helper_limited:
        # A slow helper passes a part of what the relay would give: on probe 1, on probe 2, or on both.
        slow = np.array([[True, False], [False, True], [True, True]])[rng.integers(3, size=len(capacity))]
        slow &= (rng.random(len(capacity)) < scenario.helper_limited)[:, None]
        helpers[slow] = (rng.uniform(*HELPER_SHARE, helpers.shape) * rates[:, [0, 2]])[slow]
        rates, filled = share(*probe_ceilings(link, helpers))
    if attackers and scenario.colluders and scenario.has_bad_helpers:
        meets = attackers.is_victim[:, None] & (rng.random(helpers.shape) < scenario.colluders)
        held = np.where(meets, np.minimum(helpers, COLLUDERS_SHARE * rates[:, [0, 2]]), helpers)
        alone, together = probe_ceilings(link, held)
        if scenario.collusion == "fickle-helpers":
            alone, _ = probe_ceilings(link, helpers)
        rates, filled = share(alone, together)
    limited = np.maximum(rates[:, 0], rates[:, 1] + rates[:, 2]) >= link * (1 - 1e-9)
    errors = draw_errors(len(capacity), scenario, rng)
    # Both rates of phase 2 share one error, so that `first` tells nothing but whether a helper was slow.
    m1, first, m2 = (rates * np.exp(errors[:, [0, 1, 1]])).T
    disagree = np.maximum(first, m2) > AGREEMENT * np.minimum(first, m2)
    marks = disagree * Mark.DISAGREE.value + limited * Mark.LIMITED.value
    width = np.full(len(capacity), scenario.probe_width)
    received = PHASE_SECONDS * rates.sum(axis=1)
    return Readings(m1, m2, first, marks, filled & measured, received, width, measured)


def draw_errors(relays: int, scenario: Scenario, rng: np.random.Generator) -> Floats:
    """The logarithm of the error in each of two phases."""
    errors = scenario.noise * rng.standard_normal((relays, 2))
    if degrees := scenario.noise_degrees:
        errors /= np.sqrt(rng.chisquare(degrees, errors.shape) / degrees)
    is_outlier = rng.random(relays) < scenario.outliers
    if scenario.outliers:
        errors[is_outlier] += rng.uniform(-1, 1, (is_outlier.sum(), 2)) * _LARGEST_ERROR
    return np.asarray(np.minimum(np.maximum(errors, -_LARGEST_ERROR), _LARGEST_ERROR))


def probe_ceilings(link: Floats, helpers: Floats) -> tuple[Floats, Floats]:
    """The most that the scanner's link and the helpers allow each probe, in the first phase and in the second."""
    alone = np.minimum(helpers, link[:, None])
    alone[:, 1] = 0
    with np.errstate(invalid="ignore"):  # One probe may use what the other's helper leaves of the link.
        together = np.minimum(helpers, np.fmax(link[:, None] / 2, link[:, None] - helpers[:, ::-1]))
    return alone, together


def _all_at_once(flows: Flows, capacity: Floats, threads: int, alone: Floats, together: Floats) -> tuple[Floats, Bools]:
    """Columns: probe 1 alone, probe 1 beside probe 2, and probe 2."""
    one, two = run_all(lambda limits: fair_levels(flows, capacity, limits), (alone, together), threads)
    return np.column_stack([np.minimum(one, alone[:, 0]), np.minimum(two[:, None], together)]), np.isfinite(two)
