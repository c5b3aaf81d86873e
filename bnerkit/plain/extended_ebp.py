"""The plain EBP again, with scales by domain, errors from residuals, zeros and missing halves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .likelihood import Array

Normal = tuple[Array, Array]  # a mean and a covariance


class ZeroPart(NamedTuple):
    """The log odds that response k is zero: x'gamma, the effects, and a term from the other."""

    k: int
    fixed: Array
    effects: Normal
    if_other_is_zero: float
    slope_on_other: float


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
    """Return L draws ``(L, N, K)`` of a whole domain, given the sample.

    Parameters
    ----------
    fixed, Z : (N, K), (N, E)
        Each unit's x'beta, and which effects it has.
    effects, log_scale : Normal
        Their laws given the sample; the effects are stacked, K for each column of Z.
    pool : (n, K), optional
        Residuals of unit covariance, from which errors are drawn in place of normals.
    y_s, z_s : (N, K)
        What was observed, transformed and not. NaN marks what is to be drawn.
    """
    N, K = fixed.shape
    u = rng.multivariate_normal(*effects, size=L).reshape(L, -1, K)
    apart = rng.multivariate_normal(*log_scale, size=(L, 1)) - log_scale[0]
    s = np.exp(log_scale[0]) * 3 ** np.tanh(apart / np.log(3))  # within a factor of 3
    standard = rng.standard_normal((L, N, K)) if pool is None else rng.choice(pool, (L, N))
    mean, e = fixed + Z @ u, standard @ np.linalg.cholesky(Ve).T

    # A missing half keeps the part of its error that the observed half does not explain.
    for j in np.flatnonzero(np.isnan(z_s).any(1) & ~np.isnan(z_s).all(1)):
        seen, lacking = np.argsort(np.isnan(z_s[j]))
        observed = (y_s[j, seen] - mean[:, j, seen]) / s[:, 0, seen]
        e[:, j, lacking] += Ve[0, 1] / Ve[seen, seen] * (observed - e[:, j, seen])

    y = mean + s * e
    z, is_zero = g_inverse(y), np.zeros(y.shape, dtype=bool)
    for k, odds, law, if_zero, slope in zeros:
        other = np.where(is_zero[..., -1 - k], if_zero, slope * y[..., -1 - k])
        chance = expit(odds + rng.multivariate_normal(*law, size=L) @ Z.T + other)
        is_zero[..., k] = rng.random((L, N)) < chance
    return np.where(np.isnan(z_s), np.where(is_zero, 0, z), z_s)
