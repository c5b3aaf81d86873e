"""Covariances from which to climb."""

from __future__ import annotations

from itertools import product

import numpy as np

from .matrices import Array, correlation, covariance, diagonal, transpose
from .statistics import Statistics


def moments(stats: Statistics) -> tuple[Array, Array]:
    """Return rough, positive definite Vu and Ve from the least-squares residuals."""
    regressors = stats.regressors
    cov_e = stats.yy[:, 0] / regressors.class_count[0]
    between = transpose(stats.y_mean) @ stats.y_mean / len(regressors.sizes)
    return between + 0.02 * cov_e / regressors.sizes.mean(), cov_e


def spread_out(cov_u: Array, cov_e: Array) -> list[tuple[Array, Array]]:
    """Spread starts over the sizes and signs of both matrices, around moment estimates."""
    starts, spread = [], np.sqrt(diagonal(cov_e))
    bivariate = spread.size == 2
    tilts = np.array([[1, 1], [1, 0.1], [0.1, 1]] if bivariate else [[1]])
    correlations = [-0.95, 0.95] if bivariate else [0.0]
    for ratio, tilt, rho in product([0.03, 0.5, 8.0, 300.0], tilts, correlations):
        effects = covariance(np.sqrt(ratio) * spread * tilt, rho)
        starts.append((effects, cov_e / max(1.0, np.sqrt(ratio))))
    for rho in (-0.95, 0.95) if bivariate else ():
        errors = covariance(spread, rho)
        starts += [(cov_u, errors), (0.03 * cov_e, errors), (30 * cov_u, errors)]
    return starts


def for_two_levels(cov_e: Array) -> Array:
    """Spread starts ``(many, 3, K, K)`` over the sizes and signs of Vu and Vc."""
    spread = np.sqrt(diagonal(cov_e))
    signs = [(0.9, -0.9), (-0.9, 0.9)] if len(spread) == 2 else [(0.0, 0.0)]
    ratios = [(0.01, 0.01), (0.01, 3.0), (3.0, 0.01), (100.0, 3.0), (3.0, 100.0)]
    ratios += [(1000.0, 0.1), (300.0, 100.0), (0.1, 100.0)]
    return np.array(
        [
            [*covariance(np.sqrt(own)[:, None] * spread, np.array(rho)), cov_e]
            for own, rho in product(np.array(ratios), signs)
        ]
    )


def along_ridge(stats: Statistics, cov_u: Array) -> list[tuple[Array, Array]]:
    """Start along the ridge that arises if one combination of y is almost fitted within domains.

    With different covariates for each response, maxima lie there that other starts do not reach.
    """
    xx, xy = stats.regressors.xx[0], stats.xy[0, 0]
    scatter = stats.yy[0, 0] - xy.T @ np.linalg.pinv(xx, 1e-12, hermitian=True) @ xy
    if len(scatter) == 1 or not 0.9 < abs(rho := float(correlation(scatter))) < 1:
        return []
    spread = np.sqrt(diagonal(scatter)[None] / stats.regressors.class_count[0])
    return [
        (
            effects,
            covariance(spread * np.sqrt(length), np.sign(rho) * (1 - (1 - abs(rho)) / length)),
        )
        for length in (1.0, 5.0, 30.0, 200.0)
        for effects in (cov_u, cov_u * np.array([[1, -1], [-1, 1]]))
    ]


def exceeds_own_fit(cov: Array, scatter: Array, freedom: float, margin: float) -> bool:
    """Say whether ``cov`` passes, by the share ``margin``, what x leaves of y in a scatter."""
    size = len(cov)
    xx, xy, yy = scatter[:-size, :-size], scatter[:-size, -size:], scatter[-size:, -size:]
    inverse = np.linalg.pinv(xx, 1e-10, hermitian=True)
    allowed = (1 + margin) * (yy - xy.T @ inverse @ xy) - (freedom - np.trace(inverse @ xx)) * cov
    return bool(np.linalg.eigvalsh(allowed / np.sqrt(np.outer(*[np.diag(cov)] * 2)))[0] < 0)


def errors_disagree(stats: Statistics, cov_e: Array) -> bool:
    """Do as `exceeds_own_fit`, within the groups of a single data set."""
    xy, regressors = stats.xy[0, 0], stats.regressors
    scatter = np.block([[regressors.xx[0], xy], [xy.T, stats.yy[0, 0]]])
    return exceeds_own_fit(cov_e, scatter, regressors.class_count[0], 0.05)
