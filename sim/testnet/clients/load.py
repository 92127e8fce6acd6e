"""How much the private network's clients ask for."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from estimator.arrays import Floats
from estimator.dirspec.bandwidth_weights import bandwidth_weights, position_probabilities
from estimator.interface import Load
from sim.testnet.clients.bursty_users import USERS
from sim.testnet.plan import Node

LoadName = Literal["idle", "light", "under", "full"]

FLOWS_PER_TARGET = 2
UTILISATION_LIGHT = 0.4
UTILISATION_UNDER = 0.6
UTILISATION_BURSTY = 0.35
DEMAND_SPREAD = (8 / 13, 18 / 13)  # The paper's 8 to 18 kB/s, about their mean.


def offered_load(targets: Sequence[Node], load: LoadName, is_bursty: bool, utilisation: float | None = None) -> Load:
    if load == "idle":
        return Load(0, 1)
    capacity = np.array([node.capacity for node in targets])
    if is_bursty:  # A path loads three relays.
        share = utilisation or (1 if load == "full" else UTILISATION_BURSTY)
        return Load(USERS, float(capacity.sum()) / 3 / USERS * share)
    flows = FLOWS_PER_TARGET * len(targets)
    if load == "light":  # More flows vary less, so that hardly any relay is swamped by chance.
        first_weights = np.array([node.first_weight for node in targets], float)
        return Load(2 * flows, UTILISATION_LIGHT * _saturating_traffic(targets, first_weights) / (2 * flows))
    return Load(flows, _saturating_traffic(targets, capacity) / flows * (UTILISATION_UNDER if load == "under" else 1))


def _saturating_traffic(targets: Sequence[Node], weights: Floats) -> float:
    """The traffic at which the busiest relay would be full, under these weights."""
    capacity = np.array([node.capacity for node in targets])
    is_guard, is_exit = (np.array([node.role == role for node in targets]) for role in ("guard", "exit"))
    p = position_probabilities(weights, is_guard, is_exit, bandwidth_weights(weights, is_guard, is_exit))
    return float(np.min(capacity / p.sum(axis=1)))
