"""Prediction intervals from posterior draws, and from a studentised bootstrap (the bootstrap-t).

The bootstrap-t divides each replicate's error by that replicate's own predictive standard
deviation. These *pivots*, times the real standard deviation, show how far the truth may lie from
the real estimate. `studentise` is the function to read first.

So that an interval stays within its indicator's range, errors are taken on a transformed *scale*:
log for positive means, probit for the ratio of means R_d, logit for the mean of ratios A_d, and
arcsine for proportions. In a model with zeros a true value can be exactly 0, so square roots and
arcsines take the place of the first three.

The predictive mean and variance must be carried to that scale too. For the log and the probit, we
find the normal distribution whose back-transform has that mean and variance. The other scales use
the delta method, which would misjudge the spread of a mean or of R_d in a domain without a sample.

The *level* of an interval is the probability that it should cover the truth, such as 0.95. It has
nothing to do with a level of random effects. None means that no interval is wanted.

Shapes in this file: B bootstrap replicates or posterior draws, and A areas.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from ..core.arrays import Array
from ..errors import SamplingWarning, warn

# These keep logs, logits and quotients finite.
_TINY = 1e-150
_NEARLY_ONE = 1 - 1e-15
_LEAST_SQUARED_PROBIT = 1e-20

# For solving the equation in `probit_parameters`.
_QUADRATURE_NODES = 8
_NEWTON_STEPS = 4
_LARGEST_ANGLE = 1.5  # a little under pi / 2, where the variance would be infinite

_ROUNDING_ALLOWANCE = 1e-9  # so that a count such as 19.000000000000004 is not rounded up to 20
_LEAST_PADDING = 0.02  # the least share of the MSE that is added to a pivot's variance


# ---- Intervals from draws


def central_quantiles(draws: Array, level: float | None) -> Array:
    """Return the lower and upper limits ``(2, ...)`` of the central interval of draws ``(B, ...)``.

    Weibull's rule takes the k-th smallest of B draws as the quantile k / (B + 1). A further draw
    then falls in the interval with the probability ``level``, such as 0.95, even if B is small.
    If ``level`` is None, no interval is wanted, and the limits are NaN.
    """
    if level is None:
        return np.full((2, *draws.shape[1:]), np.nan)
    probabilities = [(1 - level) / 2, (1 + level) / 2]
    return np.quantile(draws, probabilities, axis=0, method="weibull")


def warn_if_too_few(
    count: int, level: float | None, noun: str, option: str, notes: list[str] | None = None
) -> None:
    """Warn if ``count`` draws are too few for an interval at this level.

    Even the range from the lowest draw to the highest holds a further one only with the probability
    (count - 1) / (count + 1). That reaches the level when count is 2 / (1 - level) - 1. The message
    calls the draws by ``noun``, and names the ``option`` that sets their number.
    """
    if level is None:
        return
    least_count = int(np.ceil(2 / (1 - level) - 1 - _ROUNDING_ALLOWANCE))
    if count < least_count:
        coverage = (count - 1) / (count + 1)
        warn(
            f"A {100 * level:g}% interval needs at least {least_count} {noun}. With {count} it is "
            f"too short, and covers about {coverage:.0%}. Raise {option}, or lower level.",
            SamplingWarning,
            notes,
        )


# ---- The scales on which errors are taken


def lognormal_parameters(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Return the mean and variance of a normal X, given the mean and variance of exp(X).

    This inverts the lognormal's moments: E exp(X) = exp(m + v / 2), and Var exp(X) is that mean
    squared, times e^v - 1.
    """
    log_variance = np.log1p(variance / mean / mean)
    log_mean = np.log(mean) - log_variance / 2
    return log_mean, log_variance


def probit_parameters(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Return the mean m and variance v of a normal X, given the mean and variance of Phi(X).

    Phi is the standard normal distribution function. Write h = m / sqrt(1 + v), and define an angle
    by sin(angle) = v / (1 + v). Then the mean of Phi(X) is Phi(h), which gives h at once. Also

        2 pi exp(h^2) Var Phi(X) = integral from 0 to the angle of exp(h^2 - h^2 / (1 + sin t)) dt.

    The left side is the delta method's variance. Solving for the angle gives v, and then m.
    """
    h = ndtri(mean)
    h_squared = np.maximum(h**2, _LEAST_SQUARED_PROBIT)
    delta_method_variance = np.maximum(2 * np.pi * variance * np.exp(h_squared), _TINY)
    sine = np.sin(_solve_for_angle(h_squared, delta_method_variance))
    probit_mean = h / np.sqrt(1 - sine)
    probit_variance = sine / (1 - sine)
    return probit_mean, probit_variance


def _solve_for_angle(h_squared: Array, target: Array) -> Array:
    """Find the angle at which the integral in `probit_parameters` equals ``target``.

    This is Newton's method on log(integral) = log(target), with the integral by Gauss-Legendre
    quadrature. That log is concave in the angle, so steps from below the root never overshoot.
    """

    def integrand(t: Array) -> Array:
        """Return exp(h^2 - h^2 / (1 + sin t)), which is also the integral's derivative."""
        return np.exp(h_squared - h_squared / (1 + np.sin(t)))

    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    # Start at the exact solution for the larger integrand exp(h^2 t), which is below the root.
    angle = np.minimum(np.log1p(h_squared * target) / h_squared, _LARGEST_ANGLE)
    for _ in range(_NEWTON_STEPS):
        weighted_heights = (
            weight * integrand(angle * (1 + node) / 2)
            for node, weight in zip(nodes, weights, strict=True)
        )
        integral = angle / 2 * sum(weighted_heights)
        newton_step = np.log(integral / target) * integral / integrand(angle)
        angle = np.minimum(angle - newton_step, _LARGEST_ANGLE)
    return angle


def _root_parameters(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Return the delta method's mean and variance of sqrt(X), given those of X."""
    # The derivative of a root has no bound near zero, but Var sqrt(X) is at most the mean of X.
    root_variance = np.minimum(variance / (4 * mean), mean)
    return np.sqrt(mean), root_variance


class _Scale(NamedTuple):
    """A transformation g of an indicator, on which its errors are taken.

    Attributes
    ----------
    forward, back
        The function g and its inverse.
    bounds
        Values are clipped to these before g is applied, so that the results are finite.
    parameters
        Turns the predictive mean and variance of an indicator into those of g(indicator).
    """

    forward: Callable[[Array], Array]
    back: Callable[[Array], Array]
    bounds: tuple[float, float]
    parameters: Callable[[Array, Array], tuple[Array, Array]]


def _delta_method_scale(
    forward: Callable[[Array], Array],
    derivative: Callable[[Array], Array],
    back: Callable[[Array], Array],
    bounds: tuple[float, float],
) -> _Scale:
    """Return the scale of a transformation g whose moments come from the delta method."""

    def parameters(mean: Array, variance: Array) -> tuple[Array, Array]:
        """Approximate the mean of g(X) by g(mean), and its variance by variance g'(mean)^2."""
        return forward(mean), variance * derivative(mean) ** 2

    return _Scale(forward, back, bounds, parameters)


_POSITIVE = (_TINY, np.inf)
_WITHIN_ZERO_AND_ONE = (_TINY, _NEARLY_ONE)

# The keys are the names that `Indicator._interval_scale` returns.
_SCALES = {
    "identity": _delta_method_scale(
        forward=np.asarray, derivative=np.ones_like, back=np.asarray, bounds=(-np.inf, np.inf)
    ),
    "log": _Scale(np.log, np.exp, _POSITIVE, lognormal_parameters),
    "probit": _Scale(ndtri, ndtr, _WITHIN_ZERO_AND_ONE, probit_parameters),
    "logit": _delta_method_scale(
        forward=logit,
        derivative=lambda p: 1 / (p * (1 - p)),
        back=expit,
        bounds=_WITHIN_ZERO_AND_ONE,
    ),
    # Proportions and gaps can be exactly zero, where a log is not finite.
    "arcsine": _delta_method_scale(
        forward=lambda p: np.arcsin(np.sqrt(p)),
        derivative=lambda p: 0.5 / np.sqrt(p * (1 - p)),
        back=lambda angle: np.sin(np.clip(angle, 0, np.pi / 2)) ** 2,
        bounds=_WITHIN_ZERO_AND_ONE,
    ),
    "root": _Scale(np.sqrt, lambda root: np.maximum(root, 0) ** 2, _POSITIVE, _root_parameters),
}


# ---- The studentised bootstrap


class Studentised(NamedTuple):
    """Plausible true values of one indicator in every area, one from each bootstrap replicate.

    Attributes
    ----------
    values : (B, A)
        The plausible values, on the transformed ``scale``.
    estimate : (A,)
        The real estimates, not transformed.
    known : (A,)
        Whether an area's value has no error. Its interval is then the single point ``estimate``.
    """

    values: Array
    scale: _Scale
    estimate: Array
    known: Array

    def limits(self, level: float | None) -> Array:
        """Return the lower and upper limits ``(2, A)``, which are NaN if there is no level."""
        limits = self.scale.back(central_quantiles(self.values, level))
        if level is None:
            return limits
        return np.where(self.known, self.estimate, limits)

    def draws(self) -> Array:
        """Return the plausible values ``(B, A)`` in the indicator's own units."""
        return np.where(self.known, self.estimate, self.scale.back(self.values))


def studentise(
    estimate: Array,
    variance: Array,
    predictions: Array,
    variances: Array,
    truths: Array,
    scale_name: str,
    noise: Array | float = 0.0,
) -> Studentised:
    """Carry the bootstrap's errors for one indicator over to the real estimates (the bootstrap-t).

    On the transformed scale, each replicate gives

        pivot = (its truth - its prediction) / sqrt(its predictive variance + padding),
        plausible value = real estimate + pivot sqrt(real predictive variance + padding).

    The padding is the part of the bootstrap MSE that the predictive variances miss on average. It
    keeps a pivot finite when a refit estimates that the domain effects have no variance.

    Parameters
    ----------
    estimate, variance : (A,)
        The predictive mean and variance from the real survey.
    predictions, variances, truths : (B, A)
        The predictive mean and variance in each replicate, and its true value.
    scale_name
        A key of `_SCALES`.
    noise : (A,) or float
        The Monte Carlo variance of a predictive variance over its square, if it comes from few
        draws. Such variances are shrunk to their mean, or the noise would widen the interval.
    """
    scale = _SCALES[scale_name]
    real_mean, real_variance = scale.parameters(np.clip(estimate, *scale.bounds), variance)
    replicate_means, replicate_variances = scale.parameters(
        np.clip(predictions, *scale.bounds), variances
    )
    errors = scale.forward(np.clip(truths, *scale.bounds)) - replicate_means
    mse = (errors**2).mean(axis=0)

    reliability = _reliability(replicate_variances, noise)
    mean_variance = replicate_variances.mean(axis=0)
    real_variance = reliability * real_variance + (1 - reliability) * mean_variance
    replicate_variances = reliability * replicate_variances + (1 - reliability) * mean_variance

    missed_variance = mse - replicate_variances.mean(axis=0)
    padding = np.maximum(missed_variance, _LEAST_PADDING * mse) + _TINY
    pivots = errors / np.sqrt(replicate_variances + padding)
    plausible_values = real_mean + pivots * np.sqrt(real_variance + padding)
    return Studentised(plausible_values, scale, estimate, known=mse == 0)


def _reliability(variances: Array, noise: Array | float) -> Array:
    """Return the share ``(A,)`` of the variation among ``variances`` ``(B, A)`` that is not noise.

    Each is a Monte Carlo estimate v of an exact variance V, with Var(v | V) = noise V^2. So the
    mean of v^2 is (1 + noise) times that of V^2, which tells how much variation the noise adds.

    `studentise` gives each variance this weight, and their mean the rest.
    """
    total_variation = variances.var(axis=0) + _TINY
    noise_variation = noise * (variances**2).mean(axis=0) / (1 + noise)
    return np.maximum(1 - noise_variation / total_variation, 0)
