"""Finds the load and the noise that make the pairs likeliest, with every capacity integrated out by the filter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimator.arrays import Floats
from estimator.interface import InferredLoad, Load
from estimator.methods.net.anchoring import anchored
from estimator.methods.net.beliefs import Batch, Beliefs
from estimator.methods.net.filter import LOG_DENSITY
from estimator.methods.net.fitting import Fit
from estimator.methods.net.levels import CENTRES, Epoch, mean_flow_rate
from estimator.methods.net.model import P, daily_cycle, demand_survival, noise_of

_SEARCH_PAIRS, _ROUGH_PAIRS, _FINE_PAIRS, _ANCHOR_PAIRS = 800, 2400, 12_000, 300_000
_LEAST_FAULT, _FAULT_PER_PAIR = 0.04, 0.05
_FEW_PAIRS = 500
_GREEDY = 100.0  # Times the typical level.
_HOURS_FOR_A_CYCLE = 10
_SUSPECT_DISPERSION, _SUSPECT_ACTIVE_SHARE = 0.25, 0.6
_WELL_KNOWN = 0.025  # The most that the load may add to a typical capacity's error, and count as identified.


@dataclass(frozen=True)
class Calibration:
    theta: Floats
    load: InferredLoad


def calibrate(epochs: Sequence[Epoch], given: Load) -> Calibration:
    """From a cold start, so that the result depends on the pairs alone. Large logs are sampled by relay."""
    pairs = sum(len(epoch.pairs) for epoch in epochs)
    few = _a_few(epochs) if pairs > _ROUGH_PAIRS else epochs
    search, rough = _sample(few, _SEARCH_PAIRS), _sample(few, _ROUGH_PAIRS)
    free = set(P)
    if given.clients is not None:
        free -= {P.CLIENTS}
    if np.ptp([epoch.pairs.time[0] for epoch in epochs]) < 3600 * _HOURS_FOR_A_CYCLE:
        free -= {P.SWING_COS, P.SWING_SIN}
    fits = [
        Fit(rough, start, _blurred(start), sorted(free), given) for start in _starts(search, given, pairs <= _FEW_PAIRS)
    ]
    for fit in fits:
        fit.climb(25 if pairs <= _ROUGH_PAIRS else 5)
    best = max(fits, key=lambda fit: fit.score)
    if pairs > _ROUGH_PAIRS:
        best.climb(4)
        best.move_to(_sample(epochs, _FINE_PAIRS))
        best.climb(3)
        if given == Load():
            best = _along_the_ridge(best, rough)
    # The likelihood takes pairs as independent, but each flow shows at three relays.
    theta, uncertainty = best.theta, best.load_uncertainty() * (math.sqrt(3) if pairs <= _SEARCH_PAIRS else 1)
    if given.clients is None:
        # More pairs shrink the fit's statistical error, but not the pull of a fault that each of them shares.
        fault = math.hypot(_LEAST_FAULT, min(uncertainty * _FAULT_PER_PAIR * math.sqrt(len(best.batch.relay)), 1))
        theta, anchor_error = anchored(_sample(epochs, _ANCHOR_PAIRS), theta, fault, bool(given.client_bandwidth))
        # A sample's error in the count is gone where the anchor holds.
        uncertainty = max(uncertainty if pairs <= _FINE_PAIRS else 0, anchor_error)
    return Calibration(theta, _describe(theta, best, given, uncertainty))


def _along_the_ridge(stuck: Fit, rough: Batch) -> Fit:
    """Try other counts where the fit looks like a wrong count with a demand that makes up for it.

    The signs are a scatter far from Poisson's, or a crowd of flows that want next to nothing.
    """
    demand = demand_survival(stuck.theta)
    rate = math.log(mean_flow_rate(rough.paths, demand))
    active = float(np.interp(math.exp(rate) / 3, CENTRES, demand))
    if abs(stuck.theta[P.DISPERSION]) > _SUSPECT_DISPERSION:
        shifts = np.array([1.2, 3.0]) * -np.sign(stuck.theta[P.DISPERSION])
    elif active < _SUSPECT_ACTIVE_SHARE:
        shifts = np.array([math.log(max(active, 0.01))])
    else:
        return stuck
    fits = []
    for shift in shifts:
        start = _guess(stuck.theta[P.CLIENTS] + shift, rate - shift - 0.6, 0.0, rate - shift + 0.2)
        fits.append(Fit(rough, start, _blurred(start), stuck.free, Load()))
        fits[-1].climb(12)
    best = max(fits, key=lambda fit: fit.score)
    best.move_to(stuck.batch)
    best.climb(5)
    return best if best.score > stuck.score else stuck


def _guess(count: float, light_median: float, light_share: float, heavy_median: float) -> Floats:
    """A vector in the order of P, with modest noise and no daily cycle."""
    return np.array([count, light_share, light_median, -0.7, heavy_median, -0.7, -2.5, -3.5, -3.0, -3.5, 0, 0, 0])


def _sample(epochs: Sequence[Epoch], size: int) -> Batch:
    return Batch.of(epochs, math.ceil(sum(len(epoch.pairs) for epoch in epochs) / size))


def _a_few(epochs: Sequence[Epoch]) -> list[Epoch]:
    """Enough for about five pairs of each relay; most from the start, when weights move most."""
    per_relay = sum(len(epoch.pairs) for epoch in epochs) / len(epochs[-1].pairs.fingerprints)
    wanted = min(math.ceil(len(epochs) * 5 / per_relay), len(epochs))
    ranks = np.arange(wanted)
    return [epochs[i] for i in ranks + ((ranks / max(wanted - 1, 1)) ** 3 * (len(epochs) - wanted)).astype(int)]


def _starts(batch: Batch, given: Load, thorough: bool) -> list[Floats]:
    """The best of a coarse grid with greedy clients, and the best with modest ones."""
    level = math.log(mean_flow_rate(batch.paths, (batch.rates.max(initial=1e6) > CENTRES).astype(float)))
    relays = 1 / max(float(batch.p.mean()) if len(batch.p) else 0, 1e-6)
    counts = (
        np.log(relays * np.geomspace(0.01, 1e4, 16)) if given.clients is None else [math.log(given.clients + 1e-12)]
    )

    def guess(count: float, median: float | None) -> Floats:
        if median is None:
            return _guess(count, level - 0.5, -3.0, level + math.log(_GREEDY))
        return _guess(count, median - 0.4, 0.0, median + 0.4)

    def score(theta: Floats) -> float:
        return float(Beliefs().update(batch, _blurred(theta))[:, LOG_DENSITY].sum())

    medians = [math.log(given.client_bandwidth)] if given.client_bandwidth else list(level - np.arange(0, 7.5, 1.0))
    greedy = max((guess(count, None) for count in counts), key=score)
    modest = max((guess(count, median) for count in counts[:: 1 + (len(counts) > 1)] for median in medians), key=score)
    if not thorough or len(counts) == 1:
        return [greedy, modest]
    # Blurred, a small network's likelihood hardly tells one count from another, and its sharp one has many peaks.
    ladder = np.log(relays * np.geomspace(0.7, 30, 5))
    return [greedy, modest, *(max((guess(count, m) for m in (None, *medians)), key=score) for count in ladder)]


def _blurred(theta: Floats) -> Floats:
    """With so much noise that a rough guess cannot pass the pairs that contradict it off as wild."""
    blurred = theta.copy()
    blurred[[P.NOISE, P.MISFIT]] = math.log(0.3), math.log(0.2)
    return blurred


def _describe(theta: Floats, fit: Fit, given: Load, uncertainty: float) -> InferredLoad:
    batch = fit.batch
    demand = demand_survival(theta)
    # Demand beyond what nearly any path allows cannot be told from greed.
    reachable = batch.paths > 0.02
    cells = (np.flatnonzero((demand <= 1 - share) & reachable) for share in (0.25, 0.5, 0.75))
    swing, peak = daily_cycle(theta)
    return InferredLoad(
        clients=math.exp(theta[P.CLIENTS]) if given.clients is None else given.clients,
        client_bandwidth=given.client_bandwidth or mean_flow_rate(batch.paths, demand),
        demand_quartiles=tuple(float(CENTRES[found[0]]) if len(found) else math.inf for found in cells),
        daily_swing=swing,
        peak_hour=peak,
        noise=noise_of(theta)[0],
        uncertainty=uncertainty,
        identified=uncertainty * fit.client_share() < _WELL_KNOWN,
    )
