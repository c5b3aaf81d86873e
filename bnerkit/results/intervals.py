"""Prediction intervals from draws, and from a studentised bootstrap.

Errors are taken on a scale without bounds: log for positive means, probit for R_d, logit for A_d
and arcsine for proportions. With zeros a true value can be exactly 0, so square roots and arcsines
serve. For means and R_d the spread is that of the normal law whose back-transform has the
predictive mean and variance. The delta method, used for the others, misjudges it in a domain
without a sample.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from ..core.arrays import Array
from ..errors import SamplingWarning, warn

_TINY, _NEARLY_ONE = 1e-150, 1 - 1e-15


def lognormal_parameters(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Return the mean and variance of a normal X from those of exp(X)."""
    log_variance = np.log1p(variance / mean / mean)
    return np.log(mean) - log_variance / 2, log_variance


def probit_parameters(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Return the mean and variance of a normal X from those of Phi(X).

    With h the probit of ``mean`` and ``sin(angle) = var X / (1 + var X)``, the delta method's
    variance is the integral of ``exp(h^2 sin t / (1 + sin t))`` from 0 to that angle.
    """
    probit = ndtri(mean)
    square = np.maximum(probit**2, 1e-20)
    target = np.maximum(2 * np.pi * variance * np.exp(square), _TINY)

    def integrand(angle: Array) -> Array:
        return np.exp(square - square / (1 + np.sin(angle)))

    nodes, weights = np.polynomial.legendre.leggauss(8)
    angle = np.minimum(np.log1p(square * target) / square, 1.5)
    for _ in range(4):  # Newton's method on the log, which is concave, from below the root
        heights = (w * integrand(angle * (1 + t) / 2) for t, w in zip(nodes, weights, strict=True))
        area = angle / 2 * sum(heights)
        angle = np.minimum(angle - np.log(area / target) * area / integrand(angle), 1.5)
    rest = 1 - np.sin(angle)
    return probit / np.sqrt(rest), np.sin(angle) / rest


def _root_parameters(mean: Array, variance: Array) -> tuple[Array, Array]:
    # The derivative of a root has no bound near zero, but a root's variance is at most the mean.
    return np.sqrt(mean), np.minimum(variance / (4 * mean), mean)


class _Scale(NamedTuple):
    """A transformation, and what it makes of a predictive mean and variance."""

    forward: Callable[[Array], Array]
    back: Callable[[Array], Array]
    ends: tuple[float, float]
    parameters: Callable[[Array, Array], tuple[Array, Array]]


def _linearised(
    forward: Callable[[Array], Array],
    derivative: Callable[[Array], Array],
    back: Callable[[Array], Array],
    ends: tuple[float, float],
) -> _Scale:
    return _Scale(
        forward, back, ends, lambda mean, var: (forward(mean), var * derivative(mean) ** 2)
    )


_SCALES = {
    "identity": _linearised(np.asarray, np.ones_like, np.asarray, (-np.inf, np.inf)),
    "log": _Scale(np.log, np.exp, (_TINY, np.inf), lognormal_parameters),
    "probit": _Scale(ndtri, ndtr, (_TINY, _NEARLY_ONE), probit_parameters),
    "logit": _linearised(logit, lambda p: 1 / (p * (1 - p)), expit, (_TINY, _NEARLY_ONE)),
    # Proportions and gaps can be exactly zero, where a log is not finite.
    "arcsine": _linearised(
        lambda p: np.arcsin(np.sqrt(p)),
        lambda p: 0.5 / np.sqrt(p * (1 - p)),
        lambda angle: np.sin(np.clip(angle, 0, np.pi / 2)) ** 2,
        (_TINY, _NEARLY_ONE),
    ),
    "root": _Scale(np.sqrt, lambda r: np.maximum(r, 0) ** 2, (_TINY, np.inf), _root_parameters),
}


def central_quantiles(draws: Array, level: float | None) -> Array:
    """Return the ends of a central interval, placed so that a further draw is covered at level."""
    if level is None:
        return np.full((2, *draws.shape[1:]), np.nan)
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")


def warn_if_too_few(
    count: int, level: float | None, noun: str, option: str, notes: list[str] | None = None
) -> None:
    """Warn if even the lowest and highest of ``count`` values would not hold a further one."""
    if level is not None and count < (least := int(np.ceil(2 / (1 - level) - 1 - 1e-9))):
        warn(
            f"A {100 * level:g}% interval needs at least {least} {noun}. With {count} it is too "
            f"short, and covers about {(count - 1) / (count + 1):.0%}. Raise {option}, or lower "
            "level.",
            SamplingWarning,
            notes,
        )


class Studentised(NamedTuple):
    """Values ``(B, A)`` that the truth may have, on an unbounded scale, unless it is known."""

    values: Array
    scale: _Scale
    estimate: Array
    known: Array

    def limits(self, level: float | None) -> Array:
        """Return the ends of an interval, ``(2, A)``."""
        limits = self.scale.back(central_quantiles(self.values, level))
        return np.where(self.known & (level is not None), self.estimate, limits)

    def draws(self) -> Array:
        """Return the values on the indicator's own scale, jointly for all the areas."""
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
    """Carry the errors of replicates ``(B, A)`` of one indicator over to the real estimate.

    Errors are taken on a scale without bounds, and divided by the replicate's own predictive
    spread. That spread is padded by the part of the MSE that it misses on average, which keeps the
    pivot finite when a refit estimates no domain variance. ``noise`` is the relative variance of
    ``variances`` that come from few draws. They are shrunk to their mean, or it would widen the
    interval.
    """
    scale = _SCALES[scale_name]
    centre, predictions, truths = (np.clip(x, *scale.ends) for x in (estimate, predictions, truths))
    centre, variance = scale.parameters(centre, variance)
    centres, variances = scale.parameters(predictions, variances)
    usual, seen = variances.mean(0), variances.var(0) + _TINY
    kept = np.maximum(1 - noise * (variances**2).mean(0) / (1 + noise) / seen, 0)
    variance, variances = (kept * of_area + (1 - kept) * usual for of_area in (variance, variances))
    errors = scale.forward(truths) - centres
    mse = (errors**2).mean(0)
    padding = np.maximum(mse - variances.mean(0), 0.02 * mse) + _TINY
    pivots = errors / np.sqrt(variances + padding)
    return Studentised(centre + pivots * np.sqrt(variance + padding), scale, estimate, mse == 0)
