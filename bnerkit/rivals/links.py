"""Links, which keep an area-level model's estimates positive, or between 0 and 1.

Modelling logs or logits of direct estimates would bias them, and fail at a proportion of 0. So they
stay as they are, and only their *mean* has a link, as in a generalised linear model. A *variance
function* V(mean) says how errors grow with the mean, as for a gamma or a binomial distribution.

Both `fay_herriot` and `fit_fay_herriot` use these pieces. Arrays have one value for each of the D
areas, unless their shape is given.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bnerkit.rivals.aliases import Floats

LEAST_DIVISOR = 0.1  # keeps the divisor of a share's MSE positive
_MOST_ITERATIONS = 50  # of the first regression
_STEP_TOLERANCE = 1e-3  # it has converged when no linear predictor changes by this much
_LEAST_BETA_SIZE = 0.1  # keeps the sum of a beta distribution's two parameters positive


class Family(NamedTuple):
    """A link and a variance function, as in a generalised linear model."""

    link: Callable[[Floats], Floats]  # from the mean to the linear predictor
    inverse_link: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]  # the inverse link's derivative, as a function of the mean
    variance: Callable[[Floats], Floats]  # V(mean)
    curvature: int  # the coefficient of mean^2 in V(mean)


def _unchanged(values: Floats) -> Floats:
    """Return the values as they are: the identity function."""
    return values


def _bernoulli_variance(p: Floats) -> Floats:
    """Return p (1 - p), which is also the derivative of the inverse logit."""
    return p * (1 - p)


UNBOUNDED = Family(_unchanged, _unchanged, np.ones_like, np.ones_like, curvature=0)
POSITIVE = Family(np.log, np.exp, _unchanged, np.square, curvature=1)
SHARE = Family(special.logit, special.expit, _bernoulli_variance, _bernoulli_variance, curvature=-1)


class ShrunkenEstimates(NamedTuple):
    """One indicator's Fay-Herriot estimates."""

    values: Floats
    mse: Floats
    interval_mse: Floats  # at least as large: see `mse_for_intervals`


def first_regression(family: Family, y: Floats, x: Floats, relative_variances: Floats) -> Floats:
    """Fit link(mean) = x'beta to the sampled areas, by iteratively reweighted least squares.

    The variance of each ``y`` is taken to be proportional to V(mean) times its
    ``relative_variances``. The search starts from the same mean in every area.
    """
    beta = np.linalg.lstsq(x, np.full(len(y), family.link(y.mean())))[0]
    for _ in range(_MOST_ITERATIONS):
        mean = family.inverse_link(x @ beta)
        weights = family.slope(mean) / family.variance(mean) / relative_variances
        information = (x.T * weights * family.slope(mean)) @ x
        score = (weights * (y - mean)) @ x
        step = np.linalg.solve(information, score)

        largest_change = abs(x @ step).max()
        is_linear = family is UNBOUNDED  # then one step is exact
        if is_linear or largest_change < _STEP_TOLERANCE:
            return beta + step
        beta += step / max(largest_change, 1)  # no linear predictor moves by more than 1
    return beta


def interval(
    family: Family, direct_values: Floats, shrunken: ShrunkenEstimates, level: float
) -> tuple[Floats, Floats]:
    """Return lower and upper limits that stay in the indicator's range.

    They are quantiles of a normal, lognormal or beta distribution, according to the family. Its
    mean is the estimate, and its variance is the MSE for intervals.
    """
    estimate = shrunken.values
    variance = shrunken.interval_mse
    probabilities = np.array([[1 - level], [1 + level]]) / 2  # (2, 1)
    normal_quantiles = special.ndtri(probabilities)
    if family is UNBOUNDED:
        lower, upper = estimate + normal_quantiles * np.sqrt(variance)
        return lower, upper

    if family is POSITIVE:
        variance_of_log = np.log1p(variance / estimate**2)
        log_ratios = normal_quantiles * np.sqrt(variance_of_log) - variance_of_log / 2
        lower, upper = estimate * np.exp(log_ratios)
    else:
        # A beta distribution with mean p and parameters a + b = size has the variance
        # p (1 - p) / (size + 1).
        size = np.maximum(estimate * (1 - estimate) / variance - 1, _LEAST_BETA_SIZE)
        lower, upper = special.betaincinv(size * estimate, size * (1 - estimate), probabilities)
        upper = np.where(direct_values == 1, 1, upper)
    # A sample without a case cannot rule out a domain without one.
    lower = np.where(direct_values == 0, 0, np.minimum(lower, estimate))
    return lower, np.maximum(upper, estimate)
