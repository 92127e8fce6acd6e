"""Climbs the likelihood of the load and the noise."""

import math

import numpy as np

from estimator.arrays import Floats
from estimator.interface import Load
from estimator.methods.net.beliefs import Batch, Beliefs
from estimator.methods.net.filter import LOG_DENSITY
from estimator.methods.net.levels import mean_flow_rate
from estimator.methods.net.likelihood import CLIENT_SHARE, MEAN
from estimator.methods.net.model import P, demand_survival
from estimator.threads import available_cores, run_all

_GIVEN_RATE_ERROR = 0.002
_WORTH_THREADS = 1500
# For each place in P: the prior's width, and the step for derivatives.
_PRIOR_WIDTH = np.array([4.0, 2.0, 3.0, 0.7, 3.0, 0.7, 1.5, 1.0, 1.0, 1.5, 0.3, 0.3, 0.3])
_STEP = np.array([0.01, 0.05, 0.02, 0.05, 0.02, 0.05, 0.02, 0.1, 0.1, 0.1, 0.01, 0.01, 0.03])


class Fit:
    """Damped Fisher scoring, with the information taken from the pairs' own scores (Berndt, Hall, Hall, Hausman)."""

    def __init__(self, batch: Batch, centre: Floats, start: Floats, free: list[P], given: Load) -> None:
        self.theta, self._centre, self.free, self._given = start, centre, free, given
        self._damping = self._gain = 0.0
        self.move_to(batch)

    def move_to(self, batch: Batch) -> None:
        self.batch = batch
        self.score, self._fit, self._capacities = self._evaluate(self.theta)

    def climb(self, steps: int) -> None:
        for _ in range(steps):
            before = self.score
            self._step(self._gradient())
            if self.score - before < 0.3:
                break

    def client_share(self) -> float:
        """The mean part of a capacity that is put down to clients."""
        return float(np.nan_to_num(self._capacities[:, CLIENT_SHARE]).sum()) / max(len(self._capacities), 1)

    def load_uncertainty(self) -> float:
        """The standard deviation of the clients' log traffic: how far the capacities move within theta's errors."""
        share = self._capacities[:, CLIENT_SHARE]
        loaded = share > 1e-3
        if not loaded.any():
            return 0.0
        slopes = self._capacity_slopes[loaded]
        variance = np.einsum("ri,ij,rj->r", slopes, np.linalg.inv(self._information), slopes)
        return math.sqrt(float(np.median(variance / share[loaded] ** 2)))

    def _rate_misfit(self, theta: Floats) -> float:
        if self._given.client_bandwidth is None:
            return 0.0
        rate = mean_flow_rate(self.batch.paths, demand_survival(theta))
        return math.log(rate / self._given.client_bandwidth) / _GIVEN_RATE_ERROR

    def _evaluate(self, theta: Floats) -> tuple[float, Floats, Floats]:
        beliefs = Beliefs()
        fit = beliefs.update(self.batch, theta)[:, LOG_DENSITY]
        penalty = np.sum(((theta - self._centre) / _PRIOR_WIDTH) ** 2) + self._rate_misfit(theta) ** 2
        return float(fit.sum() - penalty / 2), fit, beliefs.likeliest()

    def _gradient(self) -> Floats:
        steps, widths = _STEP[self.free], _PRIOR_WIDTH[self.free]
        nudged = self.theta + np.eye(len(P))[self.free] * steps[:, None]
        results = run_all(self._evaluate, nudged, available_cores() if len(self.batch.relay) > _WORTH_THREADS else 1)
        scores = np.column_stack([fit - self._fit for _, fit, _ in results]) / steps
        self._capacity_slopes = np.column_stack([(c - self._capacities)[:, MEAN] for _, _, c in results]) / steps
        misfit = self._rate_misfit(self.theta)
        misfit_slopes = (np.array([self._rate_misfit(theta) for theta in nudged]) - misfit) / steps
        information = scores.T @ scores
        # A forward difference falls short of the gradient by half a step's curvature.
        gradient: Floats = scores.sum(axis=0) + steps / 2 * np.diag(information)
        self._information = information + np.diag(widths**-2) + np.outer(misfit_slopes, misfit_slopes)
        gradient -= (self.theta - self._centre)[self.free] / widths**2 + misfit * misfit_slopes
        return gradient

    def _step(self, gradient: Floats) -> None:
        for _ in range(6):
            move = np.zeros(len(P))
            move[self.free] = np.linalg.solve(self._information + self._damping * np.eye(len(gradient)), gradient)
            move /= max(1.0, float(np.abs(move).max()) / 1.5)
            if self._try(move):
                # Far from the peak the scores overstate the curvature, and a longer stride pays.
                while np.abs(move).max() < 1.5 and self._gain > 2 and self._try(move):
                    move *= 2
                self._damping /= 8
                return
            self._damping = max(8 * self._damping, 2.0, float(move[self.free] @ gradient / (move @ move + 1e-300)))

    def _try(self, move: Floats) -> bool:
        result = self._evaluate(self.theta + move)
        self._gain = result[0] - self.score
        if self._gain > 0:
            self.theta, (self.score, self._fit, self._capacities) = self.theta + move, result
        return self._gain > 0
