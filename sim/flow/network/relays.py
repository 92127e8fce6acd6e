"""The relays of a simulated network, and the drawing of their capacities."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from estimator.arrays import Bools, Floats, Ints
from estimator.pairs import EXIT, GUARD, MIDDLE

PERCENTS = (0, 1, 5, 10, 25, 50, 75, 90, 95, 99, 100)
_FAMILIES = (
    "Avocet",
    "Bittern",
    "Curlew",
    "Dunlin",
    "Egret",
    "Fulmar",
    "Gannet",
    "Heron",
    "Kestrel",
    "Quetzal",
    "Wren",
)


@dataclass(frozen=True)
class Relays:
    """The fields from `rate_limit` on are known for the public network and for replayed ones only."""

    fingerprints: list[str]
    capacity: Floats
    is_guard: Bools
    is_exit: Bools
    rate_limit: Floats | None = None
    """The operator's BandwidthRate; infinite where none is set."""
    address: Ints | None = None
    """Relays with one number share an address."""
    is_far: Bools | None = None
    """On another continent than the scanner."""
    is_listed: Bools | None = None
    """Shape (relays, days), for a replayed network."""

    @property
    def classes(self) -> Ints:
        """As in the paper, a relay with both flags is an exit."""
        return np.where(self.is_exit, EXIT, np.where(self.is_guard, GUARD, MIDDLE))


def random_fingerprints(count: int, rng: np.random.Generator) -> list[str]:
    digits = rng.bytes(20 * count).hex().upper()
    return [digits[start : start + 40] for start in range(0, len(digits), 40)]


def nicknames_of(fingerprints: Sequence[str]) -> dict[str, str]:
    """Numbered families, as operators name their relays. Each name is given once."""
    counts, nicknames = Counter[str](), {}
    for fingerprint in fingerprints:
        counts[family := _FAMILIES[int(fingerprint[-8:], 16) % len(_FAMILIES)]] += 1
        nicknames[fingerprint] = f"{family}{counts[family]}"
    return nicknames


def draw_capacities(count: int, total: float, percentiles: Sequence[float], rng: np.random.Generator) -> Floats:
    """Ascending. Passes through every percentile, and bends the curve between them until the total is right."""
    percents = 100 * (np.arange(count) + rng.random(count)) / count
    if count >= 100:
        percents[[0, -1]] = 0, 100
    place = np.interp(percents, PERCENTS, np.arange(len(PERCENTS)))

    def capacities(bend: float) -> Floats:
        bent = np.floor(place) + (place % 1) ** np.exp(bend)
        values: Floats = np.exp(np.interp(bent, np.arange(len(PERCENTS)), np.log(percentiles)))
        return values

    if not capacities(2).sum() < total < capacities(-2).sum():  # Too few relays for that.
        return capacities(0) * float(total / capacities(0).sum())
    return capacities(brentq(lambda bend: float(capacities(bend).sum()) - total, -2, 2))
