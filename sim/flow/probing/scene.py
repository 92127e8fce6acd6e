"""The relays as a scanner's directory shows them, between two draws of the clients."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

import msgspec
import numpy as np

from estimator.arrays import Array, Floats
from estimator.interface import MAX_RATE
from estimator.log.record import MIN_RATE, Record
from estimator.pairs import CLASS_NAMES, NO_RATE_LIMIT, Pairs
from prober.core.network import NetworkView, Position
from prober.core.order import SIGNS
from sim.flow.network.population import Population
from sim.flow.probing.fixed_width import Readings

# The simulated circuits do not share connections, so no position has too few.
_CONNECTIONS = dict.fromkeys(get_args(Position), 10**6)


@dataclass(frozen=True)
class Scene:
    """Arrays are indexed by seat."""

    relays: Population
    weight: Floats
    p: Floats
    carried: Floats
    """The clients' true traffic, which no scanner is told."""
    observed: Floats
    relayed: Floats

    @cached_property
    def advertised(self) -> Floats:
        return self.relays.advertised(self.carried)

    @cached_property
    def _hosts(self) -> Array:
        return self.relays.address.astype(str).astype(object)

    @cached_property
    def _described(self) -> tuple[Array, Array]:
        """By seat, the relay as the last view had it, and its identity. Few change from one hour to the next."""
        return np.empty(len(self.weight), object), np.full(len(self.weight), -1)

    def view(self) -> NetworkView:
        """What the scanner's core is told."""
        relays = self.relays
        described, identities = self._described
        listed_identities = np.where(relays.is_listed, relays.identity, -1)
        for seat in np.flatnonzero(relays.is_listed & (identities != listed_identities)).tolist():
            bucket_rate = float(self.advertised[seat]) if self.advertised[seat] < NO_RATE_LIMIT else math.inf
            weight = float(self.weight[seat])
            described[seat] = SimulatedRelay(self, seat, relays.names[seat], weight, self._hosts[seat], bucket_rate)
        identities[:] = listed_identities
        listed = {relay.fingerprint: relay for relay in described[relays.is_listed].tolist()}
        exits = np.flatnonzero(relays.classes == CLASS_NAMES.index("exit"))

        def signs(fingerprints: Sequence[str]) -> Array:
            rows = np.array([listed[fingerprint].seat for fingerprint in fingerprints], np.int64)
            found = np.full(len(rows), np.nan, SIGNS)
            for name in ("advertised", "observed", "relayed"):
                found[name] = _as_logged(getattr(self, name)[rows])
            return found

        return NetworkView(listed, {relays.names[seat] for seat in exits.tolist()}, _CONNECTIONS, signs)

    def pairs(self, readings: Readings, epoch: int) -> Pairs:
        """Those of one epoch of probes of a fixed width."""
        relays, seats = self.relays, np.flatnonzero(readings.is_measured)
        seats = seats[np.argsort(relays.identity[seats])]
        rates = {name: getattr(readings, name) for name in ("m1", "m2", "first")}
        rates |= {name: getattr(self, name) for name in ("weight", "advertised", "observed", "relayed")}
        return Pairs.of(
            relays.fingerprints,
            relays.identity[seats],
            self.p[seats],
            epoch=epoch,
            time=epoch,
            marks=readings.marks[seats],
            width=readings.width[seats],
            **{name: _as_logged(rate[seats]) for name, rate in rates.items()},
        )


class SimulatedRelay(msgspec.Struct, frozen=True, eq=False, gc=False):
    scene: Scene
    seat: int
    fingerprint: str
    weight: float
    host: str
    bucket_rate: float
    circles: tuple[str, ...] = ()
    is_described: bool = True

    def record(self, **fields: Any) -> Record:
        scene, seat = self.scene, self.seat
        p_guard, p_middle, p_exit = scene.p[seat].tolist()
        stated = {name: float(getattr(scene, name)[seat]) for name in ("advertised", "observed", "relayed")}
        known = {name: min(max(rate, MIN_RATE), MAX_RATE) for name, rate in stated.items() if not math.isnan(rate)}
        return Record.about(
            self.fingerprint, p_guard=p_guard, p_middle=p_middle, p_exit=p_exit, weight=self.weight, **known, **fields
        )


def _as_logged(rates: Floats) -> Floats:
    return np.clip(rates, MIN_RATE, MAX_RATE)
