"""Draws the private network's nodes from a seed."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from estimator.errors import InputError

Role = Literal["authority", "helper", "guard", "middle", "exit"]

# Payload over bytes on the wire: 498 of a cell's 514 bytes, 1448 of a frame's 1514, and the 4% that TLS
# records, SENDMEs and the ACKs for the same data coming in take on the way out.
FRAMING = 0.89
MIN_RELAYS, MAX_RELAYS = 6, 60
SLOWEST, FASTEST = 250e3, 3000e3


@dataclass(frozen=True)
class Node:
    nickname: str
    role: Role
    exits: bool = False
    link_rate: float | None = None
    """Bytes/s on the wire; None for a node that is not shaped."""

    @property
    def capacity(self) -> float:
        """Payload bytes/s."""
        return FRAMING * (self.link_rate or np.inf)


def draw_nodes(targets: int, slots: int, seed: int) -> list[Node]:
    """Three authorities, enough helpers for `slots` measurements at once, and the shaped targets."""
    if not MIN_RELAYS <= targets <= MAX_RELAYS:
        raise InputError(f"--relays must be from {MIN_RELAYS} to {MAX_RELAYS}, not {targets}.")
    rng = np.random.default_rng(seed)
    # One rate from each stretch of a logarithmic scale, with both ends always present.
    places = np.clip((np.arange(targets) + rng.uniform(-0.5, 0.5, targets)) / (targets - 1), 0, 1)
    places[[0, -1]] = 0, 1
    rates = np.round(SLOWEST * (FASTEST / SLOWEST) ** places, -3)
    classes: tuple[Role, ...] = ("guard", "middle", "exit")
    roles = [classes[i] for _ in range(0, targets, 3) for i in rng.permutation(3)]
    return [
        *(Node(f"authority{i}", "authority") for i in range(3)),
        *(Node(f"helper{i}", "helper", exits=i < 2 * slots) for i in range(2 * slots + 2)),
        *(Node(f"{roles[i]}{i}", roles[i], roles[i] == "exit", float(rate)) for i, rate in enumerate(rates)),
    ]
