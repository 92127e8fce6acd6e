"""The methods and other scanners' files that stand beside the explained estimates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from diprober.text.relay_facts import RelayFacts
from estimator.methods.names import SINGLE_CIRCUIT_METHODS
from estimator.pairs import Mark, Pairs
from estimator.support.arrays import Floats

_NOTABLE = 0.1


def compared(
    facts: RelayFacts, capacity: Floats, truth: Floats, lacks_scale: bool, is_explained: bool
) -> dict[str, float]:
    """Against the truth if there is one, and else against the explained estimates, which then get no score."""
    has_truth = np.isfinite(truth).any()
    reference = truth if has_truth else facts.capacity
    ratios = facts.share_ratios(capacity, reference)
    both = np.isfinite(ratios)
    if not both.any() or (is_explained and not has_truth):
        return {"median": np.nan, "misplaced": np.nan}
    errors = ratios[both] if lacks_scale else capacity[both] / reference[both]
    misplaced = np.average(np.abs(ratios[both] - 1), weights=reference[both]) / 2
    return {"median": float(np.median(np.abs(errors - 1))), "misplaced": float(misplaced)}


def broken_assumption(method: str, pairs: Pairs, load: Mapping[str, Any] | None) -> str:
    """Why a method cannot be expected to do well on these pairs, if it cannot."""
    if method not in SINGLE_CIRCUIT_METHODS:
        return ""
    if np.mean(pairs.width > 1) > _NOTABLE:
        return "defined for probes of one circuit, and these are wider."
    if np.mean(pairs.marked(Mark.LIMITED | Mark.DISAGREE)) > _NOTABLE:
        return "lower bounds are taken for measurements, and many of these pairs are lower bounds."
    if method.startswith("mleflow") and load and np.isfinite(load["demand_quartiles"]).all():
        return "made for clients that take all they can get, and these do not."
    return ""
