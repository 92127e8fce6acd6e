"""Widens a relay's interval as its last pair ages, and estimates how much another pair would help."""

import math

import numpy as np
from scipy.special import ndtri

from estimator.interface import CHANGE_RATE, Z
from estimator.methods.net.constants import SYSTEMATIC_ERROR
from estimator.support.arrays import Array, Floats

_MEAN_DEVIATION = math.sqrt(2 / math.pi)


def aged(beliefs: Array, now: float) -> Array:
    """The capacity may have halved or doubled since the last pair, so the interval covers 95% of that mixture."""
    unchanged = np.exp(-CHANGE_RATE * np.maximum(now - beliefs["time"], 0))
    deviations = ndtri((1 + np.minimum(0.95 / np.maximum(unchanged, 0.5), 1)) / 2)
    added = (beliefs["variance"] + SYSTEMATIC_ERROR**2) * ((deviations / ndtri(0.975)) ** 2 - 1)
    older = beliefs.copy()
    older["variance"] += np.minimum(added, (math.log(2) / Z) ** 2)
    return older


def doubt(beliefs: Array) -> Floats:
    """The relative error that one more pair should remove, from noise and from doubt whether the capacity jumped."""
    best, other = beliefs.T
    pairs = np.maximum(best["pairs"], 1)
    noise = _MEAN_DEVIATION * np.sqrt(best["variance"]) * (1 - np.sqrt(pairs / (pairs + 1)))
    return np.asarray(noise + other["chance"] * np.abs(other["mean"] - best["mean"]))
