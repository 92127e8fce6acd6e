"""Which pairs are only lower bounds. Tables and early logs do not say, and m2 near m1 can mean two things."""

import math
from dataclasses import dataclass

import numpy as np

from estimator.arrays import Bools, Floats
from estimator.methods.net.sample import Sample
from estimator.pairs import Mark, Pairs

# Halfway, in the logarithm, between a probe 1 that keeps its rate and one that loses half.
_GAVE_WAY = 2**0.5
# The slowest paths carry about this part of what the fastest do, so a slower pair was not held by its paths.
_SLOWEST_PATH = 1 / 15
# Noise alone makes up to a tenth of the pairs on idle relays look as if probe 1 had not given way.
_SUSPECT_SHARE = 0.15
# Weights that follow our own errors can halve a variance by chance, but no more.
_TELLING_FALL, _SLIGHT_FALL = 2.5, 1.1
# Slow paths leave the slow relays plainly filled, and those have more than this part of the weight.
_FILLED_SHARE = 0.05
# Real rates have heavier tails than their fitted noise.
_LEAST_LOSS = 0.1


@dataclass(frozen=True)
class Censoring:
    """One reading of the pairs that do not say what limited them."""

    slowest_path: float = math.inf
    """From this rate of a circuit up, the paths limit such pairs."""

    def __call__(self, pairs: Pairs) -> Bools:
        is_open = ~pairs.marked(Mark.FILLED) & ~(pairs.m1 > _GAVE_WAY * pairs.first)
        return pairs.marked(Mark.LIMITED | Mark.DISAGREE) | is_open & (_circuit_rate(pairs) >= self.slowest_path)


def is_disturbed(pairs: Pairs, noise: float) -> Bools:
    """Two probes never get less between them than one alone, unless something else held them back, such as a stall."""
    is_beyond_noise: Bools = np.log(pairs.m1 / (2 * pairs.shared)) > max(4 * math.sqrt(2) * noise, _LEAST_LOSS)
    return is_beyond_noise


def plausible_censorings(sample: Sample) -> list[Censoring]:
    """The likeliest first. There are two while the data leave open whether relays were full or paths limited."""
    sample = sample[~sample.pairs.marked(Mark.FILLED | Mark.LIMITED | Mark.DISAGREE)]
    if not len(pairs := sample.pairs):
        return [Censoring()]
    octave = np.floor(np.log2(_circuit_rate(pairs)))
    kept_rate = pairs.m1 < _GAVE_WAY * np.where(np.isnan(pairs.first), pairs.m2, pairs.first)
    slowest = np.log2(_SLOWEST_PATH * _quantile(pairs.m1 / pairs.width, pairs.w, 0.9))
    suspect = [int(o) for o in np.unique(octave) if o + 1 > slowest and kept_rate[octave == o].mean() > _SUSPECT_SHARE]
    in_doubt = np.isin(octave, suspect) & kept_rate
    if not suspect or (following := _following_of_weights(sample[in_doubt])) > _TELLING_FALL:
        return [Censoring()]
    # Paths limit the faster relays, while clients fill those with the lowest levels.
    doubtful, plain = (_quantile(pairs.shared[rows], pairs.w[rows], 0.5) for rows in (in_doubt, ~in_doubt))
    readings = [Censoring(), Censoring(2.0 ** min(suspect))]
    some_are_filled = pairs.w[~in_doubt].sum() > _FILLED_SHARE * pairs.w.sum()
    return readings[::-1] if doubtful > plain and some_are_filled and following < _SLIGHT_FALL else readings


def _following_of_weights(sample: Sample) -> float:
    """The variance of a relay's rate over that of its rate times its weight, which a full relay keeps the same."""
    pairs, variances = sample.pairs, []
    for values in (np.log(pairs.m1 * pairs.shared) / 2, np.log(pairs.m1 * pairs.shared * pairs.w**2 + 1e-300) / 2):
        values -= sample.relay_mean(values)
        values -= (np.bincount(sample.epoch, values) / np.maximum(np.bincount(sample.epoch), 1))[sample.epoch]
        variances.append(float(np.average(np.minimum(values**2, 1), weights=sample.relay_mean(pairs.w) + 1e-12)))
    return (variances[0] + 1e-9) / (variances[1] + 1e-9)


def _circuit_rate(pairs: Pairs) -> Floats:
    rate: Floats = np.sqrt(pairs.m1 * pairs.shared) / pairs.width
    return rate


def _quantile(values: Floats, weights: Floats, share: float) -> float:
    return float(np.quantile(values, share, weights=weights + 1e-12, method="inverted_cdf")) if len(values) else 0.0
