"""A network like the public one of February 2026. The figures are from Tor Metrics' relay details of the 15th."""

from dataclasses import dataclass

import numpy as np

from estimator.arrays import Bools, Floats, Ints
from sim.flow.network.relays import Relays, draw_capacities, random_fingerprints

_ByQuartile = tuple[float, float, float, float]


@dataclass(frozen=True)
class _Kind:
    """The relays with one combination of flags. Chances are given for each quarter of them, slowest first."""

    is_guard: bool
    is_exit: bool
    count: int
    total: float
    """Advertised bandwidth in kB/s, which stands for the capacity; so are the percentiles."""
    percentiles: tuple[float, ...]
    held: _ByQuartile
    """By their own rate limit."""
    sharing: _ByQuartile
    """An address with another relay."""
    far: _ByQuartile
    """Outside Europe, where the scanner is taken to be."""


_KINDS = (
    _Kind(
        is_guard=True,
        is_exit=False,
        count=4130,
        total=81.0e6,
        percentiles=(2100, 2260, 3170, 4480, 7670, 12700, 26800, 43600, 54000, 72600, 123000),
        held=(0.34, 0.22, 0.18, 0.06),
        sharing=(0.13, 0.10, 0.33, 0.35),
        far=(0.49, 0.52, 0.21, 0.22),
    ),
    _Kind(
        is_guard=False,
        is_exit=False,
        count=2660,
        total=17.0e6,
        percentiles=(10, 38, 108, 308, 1020, 2100, 5800, 15100, 26800, 90800, 137000),
        held=(0.68, 0.34, 0.27, 0.20),
        sharing=(0.12, 0.09, 0.11, 0.20),
        far=(0.53, 0.70, 0.55, 0.12),
    ),
    _Kind(
        is_guard=False,
        is_exit=True,
        count=990,
        total=20.5e6,
        percentiles=(12, 55, 91, 785, 7930, 24900, 30400, 33600, 35300, 41100, 57800),
        held=(0.32, 0.02, 0, 0),
        sharing=(0.18, 0.80, 0.90, 0.92),
        far=(0.67, 0.06, 0.01, 0),
    ),
    _Kind(
        is_guard=True,
        is_exit=True,
        count=1920,
        total=36.4e6,
        percentiles=(2100, 3070, 5220, 7800, 10900, 16100, 22800, 34500, 41600, 61900, 108000),
        held=(0.13, 0.05, 0.15, 0.02),
        sharing=(0.44, 0.81, 0.88, 0.73),
        far=(0.65, 0.36, 0.07, 0.01),
    ),
)
# How many addresses have so many relays; tor allows eight.
_ADDRESSES = {2: 343, 3: 62, 4: 178, 5: 4, 6: 18, 7: 7, 8: 205}
# Of the relays that their limit does not hold, this share has set one. Its quantiles are over their capacity.
_LOOSELY_LIMITED = 0.22
_LOOSE_RANKS, _LOOSE_LIMITS = (0, 0.1, 0.25, 0.5, 0.75, 0.9, 1), (1.11, 1.27, 1.68, 2.87, 7.56, 30, 100)


def public_relays(seed: int, scale: float = 1.0) -> Relays:
    """`scale` multiplies the number of relays of each kind."""
    rng = np.random.default_rng([seed, 0])
    counts = [max(round(kind.count * scale), 3) for kind in _KINDS]
    drawn = [_draw(kind, count, rng) for kind, count in zip(_KINDS, counts, strict=True)]
    capacity, rate_limit, address, is_far = (np.concatenate(column) for column in zip(*drawn, strict=True))
    return Relays(
        random_fingerprints(sum(counts), rng),
        capacity,
        np.repeat([kind.is_guard for kind in _KINDS], counts),
        np.repeat([kind.is_exit for kind in _KINDS], counts),
        rate_limit,
        address + np.repeat(np.cumsum(counts) - counts, counts),
        is_far,
    )


def _draw(kind: _Kind, count: int, rng: np.random.Generator) -> tuple[Floats, Floats, Ints, Bools]:
    capacity = 1000 * draw_capacities(count, kind.total / kind.count * count, kind.percentiles, rng)

    def chance(by_quartile: _ByQuartile) -> Bools:
        return rng.random(count) < np.array(by_quartile)[4 * np.arange(count) // count]

    loose = np.exp(np.interp(rng.random(count), _LOOSE_RANKS, np.log(_LOOSE_LIMITS)))
    headroom = np.where(chance(kind.held), 1, np.where(rng.random(count) < _LOOSELY_LIMITED, loose, np.inf))
    address = _addresses(chance(kind.sharing), rng)
    return capacity, capacity * headroom, address, chance(kind.far)[address]


def _addresses(sharing: Bools, rng: np.random.Generator) -> Ints:
    """The number of the first relay on each one's address. Relays on one address are much alike in size."""
    address, sharers = np.arange(len(sharing)), np.flatnonzero(sharing)
    frequencies = np.array(list(_ADDRESSES.values()))
    sizes = rng.choice(list(_ADDRESSES), len(sharers), p=frequencies / frequencies.sum())
    address[sharers] = sharers[np.repeat(np.cumsum(sizes) - sizes, sizes)[: len(sharers)]]
    return address
