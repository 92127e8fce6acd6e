"""The relays to simulate: the paper's network, a real consensus, or a table of capacities."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from estimator.arrays import Bools, Floats, Ints
from estimator.errors import InputError
from estimator.formats.capacities import parse_capacities
from estimator.formats.consensus import is_consensus, parse_consensus
from estimator.formats.files import read_document
from estimator.pairs import EXIT, GUARD, MIDDLE

PAPER = "paper"
# The paper gives counts, totals and the maximum (kB/s). The percentiles are those of the consensus of 2020-02-29.
PAPER_COUNTS = (2351, 2576, 1110)
PAPER_TOTALS = (42.6e6, 6.7e6, 17.7e6)
PERCENTS = (0, 1, 5, 10, 25, 50, 75, 90, 95, 99, 100)
PERCENTILES = (
    (20, 575, 2000, 2600, 4800, 10900, 20200, 42300, 59620, 99144, 169000),
    (1, 2, 9, 16, 36, 290, 990, 3940, 10500, 32400, 125000),
    (1, 6, 20, 140, 2930, 9750, 21725, 50450, 74000, 106250, 130000),
)


@dataclass(frozen=True)
class Relays:
    fingerprints: list[str]
    capacity: Floats
    is_guard: Bools
    is_exit: Bools

    @property
    def classes(self) -> Ints:
        """As in the paper, a relay with both flags is an exit."""
        return np.where(self.is_exit, EXIT, np.where(self.is_guard, GUARD, MIDDLE))


def random_fingerprints(count: int, rng: np.random.Generator) -> list[str]:
    digits = rng.bytes(20 * count).hex().upper()
    return [digits[start : start + 40] for start in range(0, len(digits), 40)]


def load_relays(network: str, seed: int, scale: float = 1.0) -> Relays:
    if network == PAPER:
        return paper_relays(seed, scale)
    text = read_document(network)
    if is_consensus(text):
        consensus = parse_consensus(text, network)
        used = np.flatnonzero(consensus.flagged("Running") & (consensus.weights > 0))
        names = [consensus.relays[i].fingerprint for i in used]
        if len(set(names)) < len(names):
            raise InputError(f"{network} lists a relay twice. Use one consensus as it was published.")
        return Relays(names, consensus.weights[used], consensus.flagged("Guard")[used], consensus.is_exit[used])
    rows = sorted(parse_capacities(text, network, ("capacity", "class")), key=lambda row: row.fingerprint)
    return Relays(
        [row.fingerprint for row in rows],
        np.array([row.capacity for row in rows]),
        np.array(["guard" in row.words for row in rows], bool),
        np.array(["exit" in row.words and "badexit" not in row.words for row in rows], bool),
    )


def paper_relays(seed: int, scale: float = 1.0) -> Relays:
    """`scale` multiplies the number of relays in each class."""
    rng = np.random.default_rng([seed, 0])
    counts = [max(round(count * scale), 3) for count in PAPER_COUNTS]
    capacities = [
        _class_capacities(count, total / full * count, np.array(percentiles, float), rng)
        for count, full, total, percentiles in zip(counts, PAPER_COUNTS, PAPER_TOTALS, PERCENTILES, strict=True)
    ]
    classes = np.repeat([GUARD, MIDDLE, EXIT], counts)
    capacity = 1000 * np.concatenate(capacities)
    return Relays(random_fingerprints(len(classes), rng), capacity, classes == GUARD, classes == EXIT)


def _class_capacities(count: int, total: float, percentiles: Floats, rng: np.random.Generator) -> Floats:
    """Passes through every percentile, and bends the curve between them until the total is right."""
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
