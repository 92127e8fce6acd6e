"""Rate limits on a small real network, where too few relays state one to find both the traffic T and tor's yield."""

import numpy as np
from scipy.special import logsumexp, ndtr

from estimator.arrays import Floats, Ints
from estimator.methods.net.regression import LEAST_RULERS, YIELDS, Balance, stating_a_limit
from estimator.methods.net.variation import Variation

# The yield stands in for the missing relays. A real token bucket seldom delivers over 85%.
_YIELD_ODDS = np.where(YIELDS < 0.855, 1, 0.2)
# Densities in log(capacity / limit): of a limit that is too high to hold its relay, and of a false one.
_LOOSE, _FALSE = 0.3, 0.1
# Limits that hold no relay can still agree, as when each is twice the link. So any lower T keeps these odds.
_ALL_LOOSE = 0.2


class FewRulers:
    """A relay that its own limit holds has a capacity of the yield times that limit."""

    def __init__(self, balance: Balance, traffic: float, trials: Floats, variation: Variation) -> None:
        sample, rows = balance.sample, stating_a_limit(balance.sample)
        if not sample.is_live or len(rows) >= LEAST_RULERS:
            rows = rows[:0]
        self.relays: Ints = sample.pairs.relay[rows]
        probes, clients = (sample.relay_mean(each)[rows] for each in (balance.probes, balance.clients))
        load, count = traffic * clients, sample.count[sample.group[rows]]
        passing = (balance.scatter(traffic)[rows] ** 2 + (variation.passing * load) ** 2) / count
        scatter = np.sqrt((passing + (variation.lasting * load) ** 2) / (probes + load) ** 2 + 0.03**2)
        limits = YIELDS[:, None, None] * sample.pairs.advertised[rows]
        over = np.log((probes + trials[:, None] * clients) / limits) / scatter
        held = np.exp(-(over**2) / 2) / (np.sqrt(2 * np.pi) * scatter)
        self._log_densities = np.log(held + _LOOSE * ndtr(-over) + _FALSE)

    def log_likelihood(self, without: int | None = None) -> Floats:
        """Of each trial T, from all relays but that one. A lone voice counts for nothing."""
        heard = self.relays != without
        by_yield = self._log_densities @ heard * (heard.sum() > 1)
        found = logsumexp(by_yield, axis=0, b=_YIELD_ODDS[:, None])
        likelihood = np.exp(found - found.max())
        at_any_higher = np.maximum.accumulate(likelihood[::-1])[::-1]
        log_likelihood: Floats = np.log(likelihood + _ALL_LOOSE * at_any_higher + 1e-9)
        return log_likelihood
