"""Lets a user's function change the simulated network before each epoch, to script a test or an attack.

The function gets a `World` of copies. What it leaves in the four that may change is checked, and becomes the truth.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator.arrays import Array, Bools, Floats
from estimator.errors import InputError
from estimator.interface import MAX_RATE
from estimator.pairs import CLASS_NAMES
from estimator.plugins import label_of, reporting
from sim.flow.network.population import Population

_MOST_CLAIMED = 1e6


@dataclass(slots=True)
class World:
    """Each array has a row for each relay. A change to one of the last four lasts until it is changed again."""

    epoch: int
    """The epoch that is about to run, from 0. With the scenario key `days`, that is the hour."""
    fingerprints: list[str]
    """The relays. Each array has a row for each."""
    classes: Array
    """Each one's class: `guard`, `middle` or `exit`."""
    weight: Floats
    """The consensus weight. In bytes/s."""
    estimate: Floats
    """The method's estimate so far, or NaN. In bytes/s."""
    capacity: Floats
    """The true capacity. In bytes/s."""
    is_listed: Bools
    """False takes the relay out of the consensus."""
    claims: Floats
    """The factor by which it overstates its observed bandwidth and any traffic that it reports."""
    favours_probes: Bools
    """Whether it drops its clients for a probe that it recognises."""


Hook = Callable[[World], object]


def apply_hook(hook: Hook, epoch: int, relays: Population, weight: Floats, estimate: Floats) -> bool:
    """Returns whether it changed anything."""
    before = relays.capacity, relays.is_listed, relays.claims, relays.attackers.favours
    classes = np.array(CLASS_NAMES)[relays.classes]
    world = World(
        epoch,
        list(relays.names),
        classes,
        weight.copy(),
        estimate,
        relays.capacity.copy(),
        relays.is_listed.copy(),
        relays.claims.copy(),
        relays.attackers.favours.copy(),
    )
    name = label_of(hook)
    with reporting(name):
        hook(world)
    capacity = _checked(world, "capacity", 1e-9, MAX_RATE, name, len(relays))
    claims = _checked(world, "claims", 0, _MOST_CLAIMED, name, len(relays))
    is_listed = _checked(world, "is_listed", 0, 1, name, len(relays)).astype(bool)
    favours = _checked(world, "favours_probes", 0, 1, name, len(relays)).astype(bool)
    if emptied := sorted(set(classes) - set(classes[is_listed])):
        raise InputError(f"{name} took away every {emptied[0]}. Leave one relay of each class.")

    has_changed = not all(map(np.array_equal, before, (capacity, is_listed, claims, favours)))
    # The authorities and the probes hold on to these two arrays.
    relays.capacity[:] = capacity
    relays.attackers.favours[:] = favours
    relays.is_listed = is_listed
    relays.claims = claims
    return has_changed


def _checked(world: World, field: str, lowest: float, highest: float, hook: str, relays: int) -> Any:
    with reporting(f"Reading world.{field} after {hook}"):
        values = np.asarray(getattr(world, field), float)
    if values.shape != (relays,):
        raise InputError(f"{hook} left world.{field} with the shape {values.shape}. Keep one value for each relay.")
    if (is_wrong := ~((lowest <= values) & (values <= highest))).any():
        cure = "To take a relay away, set is_listed." if field == "capacity" else f"Keep it from 0 to {highest:g}."
        raise InputError(f"{hook} set world.{field}[{is_wrong.argmax()}] to {values[is_wrong][0]:g}. {cure}")
    return values
