"""Turns capacities into a bandwidth file's values: scaled, capped and rounded."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from estimator.arrays import Bools, Floats
from estimator.v3bw.eligibility import Eligibility, FileOptions

_MAX_BW = 2**31 - 1  # tor casts to 32 bits.
# Weight above the relays' own limits goes to the others, unless it is so much that it would distort their values.
_MOST_SURPLUS = 0.1
# The scale is sought within this factor of the one that would match the totals if nothing were capped.
_WIDEST_SEARCH, _HALVINGS = 1e3, 40

Cap = Literal["", "rate-limit", "share"]


@dataclass(frozen=True)
class Values:
    bw: dict[str, int]
    """In kB/s."""
    caps: dict[str, Cap]
    scale: float = 1.0
    warnings: tuple[str, ...] = ()


def values_of(capacities: Mapping[str, float], eligibility: Eligibility, options: FileOptions) -> Values:
    """The scale is such that the finished values have the consensus's total.

    If it came before the caps, a file that became the next consensus would lose what they take in every round.
    """
    relays, listed = eligibility.valued, set(eligibility.eligible)
    records = [eligibility.described[relay] for relay in relays]
    capacity = np.array([capacities[relay] for relay in relays])
    weight = np.array([record.weight for record in records], float)
    advertised = np.nan_to_num(np.array([record.advertised for record in records], float), nan=np.inf)
    is_measured = [relay in listed and not record.unmeasured for relay, record in zip(relays, records, strict=True)]
    anchors, scale = (weight > 0) & np.array(is_measured, bool), 1.0
    if options.scale_to_consensus and anchors.any():
        scale = _matching_scale(capacity, advertised, anchors, weight[anchors], options)
    bw, ceiling = _finished(scale * capacity, advertised, options)
    is_capped = scale * capacity > np.minimum(advertised, ceiling)
    caps = np.where(is_capped, np.where(advertised <= ceiling, "rate-limit", "share"), "")
    warnings = (*_on_the_scale(capacity[anchors], weight[anchors], options), *_on_the_share(caps == "share", options))
    return Values(
        dict(zip(relays, map(int, bw), strict=True)),
        dict(zip(relays, caps.tolist(), strict=True)),
        scale,
        warnings if relays else (),
    )


def _matching_scale(
    capacity: Floats, advertised: Floats, anchors: Bools, weight: Floats, options: FileOptions
) -> float:
    allowed = np.minimum(weight, np.floor(advertised[anchors] / 1000) * 1000).sum()
    wanted = weight.sum() if allowed >= (1 - _MOST_SURPLUS) * weight.sum() else allowed
    uncapped = float(weight.sum() / capacity[anchors].sum())

    def excess(scale: float) -> float:
        return float(1000 * _finished(scale * capacity, advertised, options)[0][anchors].sum() - wanted)

    low, high = uncapped / _WIDEST_SEARCH, uncapped * _WIDEST_SEARCH
    # Rounding makes the total a staircase, and relays at their limits may keep it from reaching the consensus's.
    highest = min(excess(high), 0.0)
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if excess(middle) < highest else (low, middle)
    return min((uncapped, high, low), key=lambda scale: abs(excess(scale)))


def _finished(scaled: Floats, advertised: Floats, options: FileOptions) -> tuple[Floats, float]:
    """The values in kB/s, and the share's cap. Rounding may exceed neither cap."""
    limited = np.minimum(scaled, advertised)
    ceiling = min(_share_ceiling(limited, options.max_share or 1.0), 1000.0 * _MAX_BW)
    highest, nearest = np.minimum(advertised, ceiling) / 1000, limited / 1000
    floors, steps = (_rounding_step(each, options.significant_digits) for each in (highest, nearest))
    return np.maximum(np.minimum(np.round(nearest / steps) * steps, highest // floors * floors), 1), ceiling


def _rounding_step(values: Floats, digits: int | None) -> Floats:
    powers = np.floor(np.log10(np.maximum(values, 1))) + 1 - (digits or math.inf)
    return np.asarray(10 ** np.maximum(powers, 0))


def _share_ceiling(capacity: Floats, share: float) -> float:
    """The highest cap under which no relay has more than `share` of the capped total."""
    if len(capacity) * share <= 1 or share >= 1:
        return math.inf
    descending = np.sort(capacity)[::-1]
    rest = np.cumsum(descending[::-1])[::-1]
    ceilings = share * rest / np.maximum(1 - share * np.arange(len(rest)), 1e-12)
    return float(ceilings[np.argmax(descending <= ceilings)])


def _on_the_scale(capacity: Floats, weight: Floats, options: FileOptions) -> Iterator[str]:
    """Weights that are all alike are a test network's placeholders, and no other scanner's scale."""
    if options.scale_to_consensus:
        if not len(weight):
            yield (
                "The total cannot be scaled to the consensus, since no weight that a scanner measured is known. "
                "For a table, give --consensus"
            )
    elif len(np.unique(weight)) > 1 and abs((ratio := capacity.sum() / weight.sum()) - 1) > 0.5:
        yield (
            f"The file's total is {100 * ratio:.0f}% of the consensus's. Authorities take a median across scanners: "
            "unless all of them use this scale, scale it to the consensus"
        )


def _on_the_share(is_capped: Bools, options: FileOptions) -> Iterator[str]:
    share, relays = options.max_share or 1.0, len(is_capped)
    if relays * share <= 1 and share < 1:
        yield f"A largest share of {share:g} is not applied: it takes over {int(1 / share)} relays to meet it"
    elif 2 * is_capped.sum() > relays:
        yield f"A largest share of {share:g} gives {is_capped.sum()} of {relays} relays the same weight"
