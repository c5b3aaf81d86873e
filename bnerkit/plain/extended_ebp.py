"""The simulation of ``ebp.py`` again, for a model with any of these options.

- Domain-specific error variances: a domain's errors are multiplied by its *scales* s_d, one for
  each response, so that y = x'beta + u + s_d e.
- Errors that are drawn from the survey's residuals, in place of normal ones.
- Partly observed responses: sampled units that show only one of the two.
- Responses that are exactly zero, with a probability from a logistic model.

In the shapes, L counts draws, N the domain's units, K responses and E the domain's random effects:
its own, and then those of any clusters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .likelihood import Array

Normal = tuple[Array, Array]  # a mean and a covariance

# A drawn scale stays within this factor of its median. Under a log transformation, a scale without
# a bound would give the response an infinite mean.
_WIDEST_SCALE = 3


class ZeroPart(NamedTuple):
    """The logistic model for whether response ``k`` is zero.

    The log odds are x'gamma, plus random effects, plus a term that depends on the other response.
    """

    k: int
    fixed: Array  # (N,) each unit's x'gamma
    effects: Normal  # the distribution of the E effects, given the sample
    if_other_is_zero: float  # that term, if the other response is zero
    slope_on_other: float  # otherwise the term is this times the other response's y


def plain_extended_ebp(
    g_inverse: Callable[[Array], Array],
    fixed: Array,
    Z: Array,
    effects: Normal,
    Ve: Array,
    log_scale: Normal,
    pool: Array | None,
    zeros: Sequence[ZeroPart],
    y_s: Array,
    z_s: Array,
    L: int,
    rng: np.random.Generator,
) -> Array:
    """Return L draws ``(L, N, K)`` of a whole domain on the original scale, given the sample.

    Parameters
    ----------
    g_inverse : callable
        Takes y back to the original scale.
    fixed, Z : (N, K), (N, E)
        Each unit's x'beta, and which effects it has.
    effects : Normal
        Their distribution given the sample. They are stacked, K for each column of Z.
    Ve : (K, K)
    log_scale : Normal
        The distribution of log s_d given the sample.
    pool : (n, K), optional
        Residuals whose covariance is the identity. Errors are drawn from them, if they are given.
    zeros : sequence of ZeroPart
        One for each response that can be zero.
    y_s, z_s : (N, K)
        What was observed, transformed and not. NaN marks what is to be drawn.
    L : int
    rng : numpy.random.Generator
    """
    N, K = fixed.shape
    u = rng.multivariate_normal(*effects, size=L).reshape(L, -1, K)
    mean = fixed + Z @ u
    s = _draw_scales(log_scale, L, rng)
    standardised = rng.standard_normal((L, N, K)) if pool is None else rng.choice(pool, (L, N))
    e = standardised @ np.linalg.cholesky(Ve).T

    # In a partly observed unit, the error of one response is known. The other error is moved by
    # its regression on that one, and keeps the part that the regression does not explain.
    is_missing = np.isnan(z_s)
    is_partly_observed = is_missing.any(1) & ~is_missing.all(1)
    for j in np.flatnonzero(is_partly_observed):
        observed, missing = (1, 0) if is_missing[j, 0] else (0, 1)
        known_error = (y_s[j, observed] - mean[:, j, observed]) / s[:, 0, observed]
        slope = Ve[0, 1] / Ve[observed, observed]
        e[:, j, missing] += slope * (known_error - e[:, j, observed])

    y = mean + s * e
    z = g_inverse(y)
    is_zero = _draw_zeros(zeros, y, Z, rng)
    z = np.where(is_zero, 0, z)
    return np.where(is_missing, z, z_s)


def _draw_scales(log_scale: Normal, L: int, rng: np.random.Generator) -> Array:
    """Draw a domain's scales ``(L, 1, K)``: lognormal, but squeezed to stay near their median.

    The squeeze is by tanh, which leaves small deviations almost as they are.
    """
    log_median, cov = log_scale
    deviation = rng.multivariate_normal(log_median, cov, size=(L, 1)) - log_median
    return np.exp(log_median) * _WIDEST_SCALE ** np.tanh(deviation / np.log(_WIDEST_SCALE))


def _draw_zeros(zeros: Sequence[ZeroPart], y: Array, Z: Array, rng: np.random.Generator) -> Array:
    """Draw which entries of ``y`` ``(L, N, K)`` are exact zeros, one response after the other."""
    L, N, K = y.shape
    is_zero = np.zeros(y.shape, dtype=bool)
    for part in zeros:
        other = K - 1 - part.k
        from_other = np.where(
            is_zero[..., other], part.if_other_is_zero, part.slope_on_other * y[..., other]
        )
        effects = rng.multivariate_normal(*part.effects, size=L)
        probability = expit(part.fixed + effects @ Z.T + from_other)
        is_zero[..., part.k] = rng.random((L, N)) < probability
    return is_zero
