"""Corrections to the client count that rest on means alone."""

import math

import numpy as np

from estimator.arrays import Floats
from estimator.methods.net.beliefs import Batch, Beliefs
from estimator.methods.net.filter import LOAD_SHIFT, LOG_DENSITY, PULL
from estimator.methods.net.levels import Epoch
from estimator.methods.net.model import P

_MEAN_FAULT = 0.0008  # How far the model's faults may bend the mean of a pair's log capacity.
_TELLING_SHIFT = 0.2
_NUDGE = 0.02
_SURPRISE_PAIRS = 300
_LEAST_SURPRISE, _SURPRISE_SIGMAS = 0.04, 5.0


def anchored(batch: Batch, theta: Floats, fault: float) -> tuple[Floats, float]:
    """Set the count so that relays do not seem to grow or shrink when their weights change; return its error too.

    The likelihood also reads the load from the shape of the scatter, which a small fault in the model can bend,
    by as much as `fault`. This equation cannot be bent that way, so it prevails wherever the weights have moved enough.
    """
    reference = Beliefs()
    nudged = reference.update(batch.busier(math.exp(_NUDGE)), theta)[:, PULL]
    notes = reference.afresh().update(batch, theta)
    pulls, shifts = notes[:, PULL], notes[:, LOAD_SHIFT]
    # Small shifts are many, but a fault in the mean weighs more against them.
    levers = shifts**3 / (shifts**2 + _TELLING_SHIFT**2)
    slope = max(float((nudged - pulls) @ levers) / _NUDGE, 1e-9)
    variance = (
        float(np.sum((pulls * levers) ** 2) + (_MEAN_FAULT * (pulls**2 @ np.abs(levers))) ** 2) / slope**2
    )
    trust = fault**2 / (fault**2 + variance) if slope > 1 else 0.0
    change = 0.0
    for _ in range(4):
        before, change = change, trust * (change - min(max(float(pulls @ levers) / slope, -0.1), 0.1))
        if abs(change - before) < _NUDGE:
            break
        pulls = Beliefs().update(batch.busier(math.exp(change)), theta)[:, PULL]
    return theta + change * np.eye(len(P))[P.CLIENTS], fault * math.sqrt(1 - trust)


def load_surprise(beliefs: Beliefs, epoch: Epoch, theta: Floats) -> float:
    """The factor by which an epoch plainly has more clients than the daily cycle gives it; otherwise 1."""
    if len(epoch.pairs) < _SURPRISE_PAIRS:
        return 1.0
    every = len(epoch.pairs) // _SURPRISE_PAIRS
    batch = Batch.of([epoch], every)
    known = beliefs.subset(every).knows(batch.relay)

    def fit(change: float) -> float:
        return float(
            beliefs.subset(every).update(batch.busier(math.exp(change)), theta)[known, LOG_DENSITY].sum()
        )

    usual = best = fit(0)
    change = 0.0
    for step in (_LEAST_SURPRISE, -_LEAST_SURPRISE):
        while abs(change) < 1.5 and change * step >= 0 and (further := fit(change + step)) > best:
            best, change = further, change + step
    return math.exp(change) if best - usual > _SURPRISE_SIGMAS**2 / 2 else 1.0
