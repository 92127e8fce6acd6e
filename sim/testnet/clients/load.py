"""How much the private network's clients ask for."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from estimator.dirspec.bandwidth_weights import bandwidth_weights, position_probabilities
from estimator.interface import Load
from sim.testnet.clients.bursty_users import USERS
from sim.testnet.plan import Node

LoadName = Literal["idle", "under", "full"]

FLOWS_PER_TARGET = 2
UTILISATION_UNDER = 0.6
UTILISATION_BURSTY = 0.35
DEMAND_SPREAD = (8 / 13, 18 / 13)  # The paper's 8 to 18 kB/s, about their mean.


def offered_load(targets: Sequence[Node], load: LoadName, is_bursty: bool, utilisation: float | None = None) -> Load:
    if load == "idle":
        return Load(0, 1)
    capacity = np.array([node.capacity for node in targets])
    if is_bursty:  # A path loads three relays.
        share = utilisation or (UTILISATION_BURSTY if load == "under" else 1)
        return Load(USERS, float(capacity.sum()) / 3 / USERS * share)
    flows = FLOWS_PER_TARGET * len(targets)
    roles = np.array([node.role for node in targets])
    weights = bandwidth_weights(capacity, roles == "guard", roles == "exit")
    p = position_probabilities(capacity, roles == "guard", roles == "exit", weights)
    # The traffic at which the busiest relay would be full, under perfect weights.
    saturating = float(np.min(capacity / p.sum(axis=1)))
    return Load(flows, saturating / flows * (UTILISATION_UNDER if load == "under" else 1))
