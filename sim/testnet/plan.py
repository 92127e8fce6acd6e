"""Draws the private network's nodes, their first weights and their distances from a seed."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from estimator.arrays import Floats
from estimator.errors import InputError
from sim.testnet.conditions import Conditions

logger = logging.getLogger(__name__)

Role = Literal["authority", "helper", "guard", "middle", "exit"]
CLASSES: tuple[Role, ...] = ("guard", "middle", "exit")

# Payload over bytes on the wire: 498 of a cell's 514 bytes, 1448 of a frame's 1514, and the 4% that TLS
# records, SENDMEs and the ACKs for the same data coming in take on the way out.
FRAMING = 0.89
# Payload over RelayBandwidthRate, since tor drops the remainder of each refill of its token bucket. It was found by
# flooding idle relays, as benchmarks/real_tor/flood.py does, and may differ with tor's version and the kernel's tick.
BUCKET_YIELD = 0.77
MIN_RELAYS, MAX_RELAYS = 6, 60
SLOWEST, FASTEST = 250e3, 3000e3

# tor accepts no cap on the window below 500 cells. Over two round trips of 200 ms that is 623 kB/s, so a link
# of 5000 kB/s needs eight circuits or more, whichever helpers they use.
WINDOW_CELLS, WINDOW_ROUND_TRIP, FASTEST_BEHIND_WINDOWS = 500, 0.2, 5000e3
FULL_SPEED, LIVE_QUEUE_CELLS = 12e6, 1750
# Loss caps each connection, so a fast relay is filled only through many others. The public network has thousands.
_HELPERS_AT_FULL_SPEED = 32
# Ting (2016) found 6 and 103 ms between relays, as the 10th and the 90th percentile.
_NEAREST, _DISTANCE = 0.01, 0.12
# With this spread of their logarithms, weights misplace about 17% of the traffic, as the public consensus does.
_WEIGHT_ERROR = 0.44
_AUTHORITY_LINK = 1000e3
_SHARING = 3


@dataclass(frozen=True)
class Node:
    nickname: str
    role: Role
    exits: bool = False
    link_rate: float | None = None
    """Bytes/s on the wire; None for a node that is not shaped. Nodes on one machine pool theirs."""
    rate_limit: float | None = None
    """tor's RelayBandwidthRate, in place of a link."""
    neighbour: str | None = None
    """The nickname of an earlier node on whose machine this one runs."""
    favours_scanner: bool = False
    first_weight: int = 1000
    """In kB/s."""

    @property
    def is_target(self) -> bool:
        return self.role in CLASSES

    @property
    def machine(self) -> str:
        return self.neighbour or self.nickname

    @property
    def capacity(self) -> float:
        """Payload bytes/s."""
        return BUCKET_YIELD * self.rate_limit if self.rate_limit else FRAMING * (self.link_rate or np.inf)


def draw_nodes(targets: int, slots: int, seed: int, conditions: Conditions = Conditions.IDEAL) -> list[Node]:
    """Three authorities, enough dedicated helpers for `slots` measurements at once, and the targets."""
    if not MIN_RELAYS <= targets <= MAX_RELAYS:
        raise InputError(f"--relays must be from {MIN_RELAYS} to {MAX_RELAYS}, not {targets}.")
    if Conditions.SHARED_LINK | Conditions.SHARED_ADDRESS in conditions and targets < 3 * _SHARING:
        logger.warning("Beside shared-link, shared-address needs --relays %d or more; it is left out", 3 * _SHARING)
        conditions &= ~Conditions.SHARED_ADDRESS
    rng = np.random.default_rng(seed)
    # One rate from each stretch of a logarithmic scale, with both ends always present.
    places = np.clip((np.arange(targets) + rng.uniform(-0.5, 0.5, targets)) / (targets - 1), 0, 1)
    places[[0, -1]] = 0, 1
    fastest, helping_exits = FASTEST_BEHIND_WINDOWS if Conditions.WINDOWS in conditions else FASTEST, 2 * slots
    if Conditions.FULL_SPEED in conditions:
        fastest, helping_exits = FULL_SPEED, _HELPERS_AT_FULL_SPEED - 2
    rates = np.round(SLOWEST * (fastest / SLOWEST) ** places, -3)
    roles = [CLASSES[i] for _ in range(0, targets, 3) for i in rng.permutation(3)]
    relays = [Node(f"{roles[i]}{i}", roles[i], roles[i] == "exit", float(rate)) for i, rate in enumerate(rates)]
    ordinary = Conditions.ORDINARY_HELPERS in conditions
    return [
        # A scanner that has no dedicated helpers may use the authorities, which must then be no better than others.
        *(Node(f"authority{i}", "authority", link_rate=_AUTHORITY_LINK if ordinary else None) for i in range(3)),
        *(Node(f"helper{i}", "helper", exits=i < helping_exits) for i in range(0 if ordinary else helping_exits + 2)),
        *_under_conditions(relays, conditions, rng),
    ]


def _under_conditions(relays: list[Node], conditions: Conditions, rng: np.random.Generator) -> list[Node]:
    """`relays` ascend by rate. No relay gets two of the conditions."""
    relays, errors = list(relays), rng.lognormal(0, _WEIGHT_ERROR, len(relays))
    # In public too, it is mostly slow relays that their rate limit holds: a fifth of all, with a tenth of the weight.
    slow_first = [*rng.permutation(len(relays) // 2).tolist(), *range(len(relays) // 2, len(relays))]
    first = (len(relays) - _SHARING) // 6 * 3
    if Conditions.SHARED_LINK in conditions:
        sharing = range(first, first + _SHARING)
        due = float(np.mean([relays[i].link_rate or 0 for i in sharing]).round(-3))
        for i in sharing:
            relays[i] = replace(relays[i], link_rate=due, neighbour=relays[first].nickname if i > first else None)
            slow_first.remove(i)
    if Conditions.SHARED_ADDRESS in conditions:
        # The kernel cannot tell whose packet is whose, so tor's token buckets stand in for separate links.
        sharing = range(_SHARING) if Conditions.SHARED_LINK in conditions else range(first, first + _SHARING)
        for i in sharing:
            neighbour = relays[sharing[0]].nickname if i > sharing[0] else None
            relays[i] = replace(relays[i], link_rate=None, rate_limit=relays[i].link_rate, neighbour=neighbour)
            slow_first.remove(i)
    if Conditions.FAVOURITISM in conditions:
        # The second fastest guard where there is a choice, since a fast one hides its gain behind limited paths.
        cheat = sorted(i for i in slow_first if relays[i].role == "guard")[-2:][0]
        relays[cheat] = replace(relays[cheat], favours_scanner=True)
        slow_first.remove(cheat)
    if Conditions.RATE_LIMITS in conditions:
        for i in slow_first[: len(relays) // 4]:
            relays[i] = replace(relays[i], link_rate=None, rate_limit=relays[i].link_rate)
    if Conditions.WRONG_WEIGHTS in conditions:
        weights = np.round([relay.capacity for relay in relays] * errors / 1000).astype(int).tolist()
        relays = [replace(relay, first_weight=weight) for relay, weight in zip(relays, weights, strict=True)]
    return relays


def draw_round_trips(runs_tor: Sequence[bool], seed: int, conditions: Conditions) -> Floats:
    """Seconds between each two machines, which stand at random on a circle."""
    places = np.random.default_rng([seed, 2]).random(len(runs_tor))
    apart = 1 - np.abs(2 * np.abs(places[:, None] - places) - 1)
    delayed = bool(conditions & (Conditions.DELAY | Conditions.LOSS))
    # Only the way between tors is part of a circuit's round trip.
    slowed = np.outer(runs_tor, runs_tor) & (Conditions.WINDOWS in conditions)
    round_trips: Floats = np.where(slowed, WINDOW_ROUND_TRIP, _NEAREST * delayed) + _DISTANCE * delayed * apart
    return round_trips
