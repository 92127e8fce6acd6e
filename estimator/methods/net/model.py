"""The figures that describe the clients and the noise, as one vector that can be fitted."""

import math
from enum import IntEnum

import numpy as np
from scipy.special import expit, ndtr

from estimator.arrays import Floats
from estimator.methods.net.levels import CENTRES

_DAY = 86400.0
_LEAST_NOISE = 0.003


class P(IntEnum):
    """Places in the vector. Shares are stored as log-odds, the two swings as they are, and the rest as logarithms."""

    CLIENTS = 0
    # Demand is a mixture of two lognormals, either of which may lie far above any rate and so be greedy.
    LIGHT_SHARE = 1
    LIGHT_MEDIAN = 2
    LIGHT_WIDTH = 3
    HEAVY_MEDIAN = 4
    HEAVY_WIDTH = 5
    NOISE = 6
    MISFIT = 7
    """The relative error of the modelled client traffic, beyond its Poisson scatter."""
    WILD_SHARE = 8
    HELD_BACK_SHARE = 9
    """Pairs that a helper limited without it showing."""
    SWING_COS = 10
    SWING_SIN = 11
    DISPERSION = 12
    """Scatter of large client counts over Poisson's. Left free, so that no load is read into it."""


def clients_at(theta: Floats, time: Floats) -> Floats:
    angle = 2 * math.pi / _DAY * time
    swing = theta[P.SWING_COS] * np.cos(angle) + theta[P.SWING_SIN] * np.sin(angle)
    clients: Floats = math.exp(theta[P.CLIENTS]) * np.maximum(1 + swing, 0.02)
    return clients


def demand_survival(theta: Floats) -> Floats:
    """The share of flows that want more than each rate of the grid."""
    light, heavy = (
        ndtr((theta[median] - np.log(CENTRES)) / math.exp(theta[width]))
        for median, width in ((P.LIGHT_MEDIAN, P.LIGHT_WIDTH), (P.HEAVY_MEDIAN, P.HEAVY_WIDTH))
    )
    survival: Floats = heavy + expit(theta[P.LIGHT_SHARE]) * (light - heavy)
    return survival


def noise_of(theta: Floats) -> tuple[float, float, float, float, float]:
    """The noise, the misfit, the dispersion, and the shares of wild and of held-back pairs."""
    return (
        math.hypot(math.exp(theta[P.NOISE]), _LEAST_NOISE),
        math.exp(theta[P.MISFIT]),
        math.exp(theta[P.DISPERSION]),
        0.001 + 0.2 * float(expit(theta[P.WILD_SHARE])),
        0.001 + 0.5 * float(expit(theta[P.HELD_BACK_SHARE])),
    )


def daily_cycle(theta: Floats) -> tuple[float, float]:
    """The swing as a fraction, and the hour (UTC) of its peak."""
    cos, sin = theta[P.SWING_COS], theta[P.SWING_SIN]
    return math.hypot(cos, sin), math.atan2(sin, cos) / (2 * math.pi) * 24 % 24
