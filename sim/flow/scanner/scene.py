"""The state of the network that a scanner meets between two draws of the clients, and the pairs that it logs."""

from dataclasses import dataclass

import numpy as np

from estimator.interface import MAX_RATE
from estimator.joint import JointTest
from estimator.log.record import MIN_RATE
from estimator.pairs import Pairs
from estimator.support.arrays import Floats
from sim.flow.network.population import Population
from sim.flow.scanner.probing import Readings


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

    def pairs(self, readings: Readings, epoch: int, joint: tuple[JointTest, ...]) -> Pairs:
        relays, seats = self.relays, np.flatnonzero(np.isfinite(readings.ended))
        seats = seats[np.argsort(relays.identity[seats])]
        rates = {name: getattr(readings, name) for name in ("m1", "m2", "first")}
        rates |= {name: getattr(self, name) for name in ("weight", "observed", "relayed")}
        rates["advertised"] = relays.advertised(self.carried)
        return Pairs.of(
            relays.fingerprints,
            relays.identity[seats],
            self.p[seats],
            epoch=epoch,
            time=np.round(epoch + readings.ended[seats], 3),
            joint=joint,
            marks=readings.marks[seats],
            width=readings.width[seats],
            **{name: np.clip(rate[seats], MIN_RATE, MAX_RATE) for name, rate in rates.items()},
        )
