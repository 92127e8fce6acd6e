"""Fits the parameters that all relays share, and uses them to evaluate pairs and compute intervals."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from estimator.interface import Load, Z
from estimator.methods.net.censoring import fit_slowest_path, is_censored
from estimator.methods.net.constants import EPOCH_ERROR, SYSTEMATIC_ERROR
from estimator.methods.net.displacement import Displacement
from estimator.methods.net.following import Residuals, of_all_traffic
from estimator.methods.net.readings import Readings, clients_on, read
from estimator.methods.net.sample import Sample
from estimator.methods.net.traffic import LOG_ODDS, settle, wavering
from estimator.methods.net.variation import Hours, fit_scatters
from estimator.pairs import Mark
from estimator.support.arrays import Bools, Floats


class Calibration:
    def __init__(self, sample: Sample, given: Load, reported: float) -> None:
        """`reported` is the reports' total, or NaN."""
        (self._slowest_path, may_be_paths), pairs = fit_slowest_path(sample), sample.pairs
        self.spare = 2 * float(pairs.shared.sum()) / max(float(pairs.w.sum()), 1e-9)  # On the scale of T.
        trials, is_measured = self.spare * np.exp(LOG_ODDS), ~is_censored(pairs, self._slowest_path)
        self.sample = sample = sample[is_measured] if is_measured.any() else _as_if_idle(sample[sample.later == 0])
        is_short = sample.pairs.marked(Mark.SHORT)
        displacement = Displacement(sample if is_short.all() else sample[~is_short], trials, given)
        sources = {"displacement": displacement.log_likelihood, "wavering": wavering(sample, displacement.noise)}
        traffic = settle(sources, trials, given, reported)
        by_weight = replace(sample, believed=np.nan * sample.believed)
        for _ in range(6):  # These fits are linear about the latest T. About 0, no weight would seem to move.
            model = displacement.model(max(traffic.estimate, self.spare / 10))
            residuals = Residuals(by_weight, model, Hours(by_weight, model).of_sample)
            following = residuals.moving_weights(relative := trials / model.traffic)
            sources["weights"] = of_all_traffic(following, relative)
            if given.reports:
                following *= residuals.rate_limits(relative)
                sources["rate limits"] = of_all_traffic(following, relative) - sources["weights"]
            traffic = settle(sources, trials, given, reported)
            if abs(max(traffic.estimate, self.spare / 10) / model.traffic - 1) < EPOCH_ERROR:
                break
        if may_be_paths and traffic.source not in ("given", "reports"):
            traffic = traffic._replace(low=trials[0])
        self.traffic, model = traffic, displacement.model(traffic.estimate)
        model = Residuals(sample, model).with_mean_rate(model)
        self.hours = Hours(sample, model)
        self.model = fit_scatters(Residuals(sample, model, self.hours.of_sample), model)

    def read(self, epoch: Sample) -> tuple[Readings, Bools]:
        """One epoch's readings, and which of them are only lower bounds."""
        (count, flow), is_bound = clients_on(epoch, self.model), is_censored(epoch.pairs, self._slowest_path)
        return read(epoch, count * self.hours.factors(epoch, count, flow, ~is_bound), flow, self.model), is_bound

    def interval(self, share: Floats, variance: Floats, lasting: Floats | float) -> tuple[Floats, Floats]:
        """The 95% ends over a capacity. The errors of T and f act on the clients' `share`, and never average away."""

        def end(traffic: float, deviations: float) -> Floats:
            capacity = np.maximum(1 - share, 1e-9) + (clients := share * (traffic / self.traffic.estimate))
            lasting_part = np.log1p(clients / capacity * np.expm1(deviations * np.minimum(lasting, 1)))
            reach = np.sqrt(deviations**2 * (variance + SYSTEMATIC_ERROR**2) + lasting_part**2)
            return np.asarray(capacity * np.exp(np.sign(deviations) * reach))

        # All relays share the error of T, so 90% of them must still be covered when T is at either end of its interval.
        (estimate, low, high, *_), most = self.traffic, float(ndtri(0.9))
        return np.minimum(end(estimate, -Z), end(low, -most)), np.maximum(end(estimate, Z), end(high, most))


def _as_if_idle(bounds: Sample) -> Sample:
    """If all pairs are lower bounds, they serve as the spare capacity, and give no evidence about the clients."""
    total = np.maximum(bounds.pairs.m1, 2 * bounds.pairs.shared)
    return replace(bounds, pairs=replace(bounds.pairs, m1=total, m2=total / 2, first=total / 2))
