"""Corrections to the load that rest on means alone."""

import math

import numpy as np

from estimator.arrays import Floats
from estimator.methods.net.beliefs import Batch, Beliefs
from estimator.methods.net.filter import BRINK, LOAD_SHIFT, LOG_DENSITY, LUMPINESS, PULL
from estimator.methods.net.levels import Epoch
from estimator.methods.net.likelihood import MEAN
from estimator.methods.net.model import P
from estimator.pairs import classes_of
from estimator.threads import run_all

# How far the model's faults may bend the mean of a pair's log capacity. It is more where a few flows carry the load.
_MEAN_FAULT, _LUMPY_FAULT, _TOLERABLE_FAULT = 0.001, 0.25, 0.003
_BRINK_FAULT = 6.0
_MANY_CLIENTS = 50.0
_TELLING_SHIFT = 0.2
_NUDGE = 0.02
_SURPRISE_PAIRS = 300
_LEAST_SURPRISE, _SURPRISE_SIGMAS = 0.04, 5.0


def anchored(batch: Batch, theta: Floats, fault: float, keep_demand: bool) -> tuple[Floats, float]:
    """Scale the count and the demand so that relays do not seem to grow or shrink when their weights change.

    The likelihood also reads the load from the shape of the scatter, which a small fault in the model can
    bend by as much as `fault`. These equations cannot be bent that way, so they prevail wherever the weights
    have moved enough. Also returns the error that is left in the clients' log traffic.
    """
    directions = np.zeros((2, len(P)))
    directions[0, P.CLIENTS] = directions[1, [P.LIGHT_MEDIAN, P.HEAVY_MEDIAN]] = 1
    trials = [Beliefs(), Beliefs()]
    nudged = run_all(lambda i: trials[i].update(batch, theta + _NUDGE * directions[i])[:, PULL], (0, 1), 2)
    beliefs = Beliefs(_reference(batch, trials[0]))
    notes = beliefs.update(batch, theta)
    lumpiness = np.zeros(int(batch.relay.max(initial=0)) + 1)
    np.maximum.at(lumpiness, batch.relay, notes[:, LUMPINESS])
    faults = _MEAN_FAULT + _LUMPY_FAULT * lumpiness[batch.relay]
    pulls, levers = notes[:, PULL], _levers(batch, notes[:, LOAD_SHIFT], faults, theta)
    slopes = levers @ (np.array(nudged) - pulls).T / _NUDGE
    chance, reach = levers**2 @ pulls**2 + 1e-9, np.abs(levers) @ (faults * pulls**2)
    weighted = slopes.T / (chance + (2 * reach) ** 2)
    prior_precision = np.diag([fault**-2, 1e12 if keep_demand else (fault / 2) ** -2])
    solver = np.linalg.inv(weighted @ slopes + prior_precision)
    change = np.zeros(2)
    for _ in range(3):
        step = np.clip(-solver @ (weighted @ (levers @ pulls) + prior_precision @ change), -0.1, 0.1)
        change += step
        if np.abs(step).max() < _NUDGE:
            break
        pulls = Beliefs().update(batch, theta + change @ directions)[:, PULL]
    # On the brink of being full the likelihood is least exact, which small shifts cannot rise above.
    small = np.abs(notes[:, LOAD_SHIFT]) < _TELLING_SHIFT
    brink = np.abs(levers) @ (_BRINK_FAULT * notes[:, BRINK] * small * pulls**2)
    scatter = (weighted * (chance + reach**2 + brink**2)) @ weighted.T + prior_precision
    moves = np.array([np.nansum((t.likeliest() - beliefs.likeliest())[:, MEAN]) for t in trials])
    traffic = np.array([1, np.clip(moves[1] / max(moves[0], 1e-12), 0, 1)]) @ solver
    return theta + change @ directions, math.sqrt(traffic @ scatter @ traffic)


def _levers(batch: Batch, shifts: Floats, faults: Floats, theta: Floats) -> Floats:
    """Each pair's weight in four equations: rises and falls of the weight, on small relays and on large."""
    # A fault in the mean weighs more against a small shift.
    telling = shifts**3 / (shifts**2 + _TELLING_SHIFT**2) / (1 + (faults / _TOLERABLE_FAULT) ** 2)
    clients = batch.p.sum(axis=1) * math.exp(theta[P.CLIENTS])
    large = clients / (clients + _MANY_CLIENTS)
    return np.array([side(telling, 0) * size for side in (np.maximum, np.minimum) for size in (large, 1 - large)])


def _reference(batch: Batch, trial: Beliefs) -> Floats:
    """The capacity that each relay's weight at its second pair implies.

    Load shifts must not be correlated with the errors of the estimates. A weight may come from our own earlier
    estimate or from someone's knowledge of the truth; only what is made of weights alone is safe in both cases.
    """
    capacity = np.exp(trial.likeliest()[:, MEAN])
    reference = np.zeros(len(capacity))
    repeats = np.delete(np.arange(len(batch.relay)), np.unique(batch.relay, return_index=True)[1])
    relays, places = np.unique(batch.relay[repeats], return_index=True)
    p = batch.p[repeats[places]]
    w, classes = p.sum(axis=1), classes_of(p)
    for kind in np.unique(classes[w > 0]):
        alike = (classes == kind) & (w > 0)
        reference[relays[alike]] = w[alike] * np.median(capacity[relays[alike]] / w[alike])
    return reference


def load_surprise(beliefs: Beliefs, epoch: Epoch, theta: Floats) -> float:
    """The factor by which an epoch plainly has more clients than the daily cycle gives it; otherwise 1."""
    if len(epoch.pairs) < _SURPRISE_PAIRS:
        return 1.0
    every = len(epoch.pairs) // _SURPRISE_PAIRS
    batch = Batch.of([epoch], every)
    known = beliefs.subset(every).knows(batch.relay)

    def fit(change: float) -> float:
        return float(beliefs.subset(every).update(batch.busier(math.exp(change)), theta)[known, LOG_DENSITY].sum())

    usual = best = fit(0)
    change = 0.0
    for step in (_LEAST_SURPRISE, -_LEAST_SURPRISE):
        while abs(change) < 1.5 and change * step >= 0 and (further := fit(change + step)) > best:
            best, change = further, change + step
    return math.exp(change) if best - usual > _SURPRISE_SIGMAS**2 / 2 else 1.0
