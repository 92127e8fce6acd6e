"""The one statistical test behind both fitted numbers, the yield and the total traffic.

Each number has a residual that should be 0 on average if the number is right. We weight the residuals by something
that is independent of their noise, and ask how many standard errors their sum lies from 0. This is the score test of
Anderson and Rubin. Unlike least squares, it is not misled when a trial value merely makes the noise smaller.
"""

import numpy as np

from estimator.arrays import Floats

# A residual counts as at most so many median distances from the median, so that outliers have little say.
_CLIP = 3.0
# With few residuals, their own scatter may be small by chance.
_LEAST_SCATTER = 0.02


def log_likelihood_of_zero(residuals: Floats, weights: Floats, bias: float) -> Floats:
    """Formula 6, for each row of `residuals`. Their weighted mean may be off by `bias` however many there are."""
    return relative_log_likelihood(scores(residuals, weights, bias))


def scores(residuals: Floats, weights: Floats, bias: float) -> Floats:
    """For each row: its weighted sum, in standard errors."""
    # The score ignores the weights' scale, so rounding errors must not pass for weights.
    if np.allclose(weights, 0):
        return np.zeros(len(residuals))
    centre = np.median(residuals, axis=1, keepdims=True)
    distance = np.maximum(np.median(np.abs(residuals - centre), axis=1, keepdims=True), _LEAST_SCATTER)
    deviations = np.clip(residuals - centre, -_CLIP * distance, _CLIP * distance)
    total = (centre + deviations) @ weights
    variance = (deviations**2 + _LEAST_SCATTER**2) @ weights**2 + (bias * np.abs(weights).sum()) ** 2
    return np.asarray(total / np.sqrt(variance))


def relative_log_likelihood(scores: Floats) -> Floats:
    """The best row gets 0."""
    squares = scores**2
    return np.asarray((squares.min() - squares) / 2)
