"""Starting values for the optimiser, and signs that it needs more of them.

A fit climbs from three starts. A small survey can have several maxima, and so can one in which a
covariate acts differently within and between groups. Those get up to 41. A bootstrap refit starts
from the fit's own estimates.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from ..core.arrays import Array, run_starts
from ..core.matrices import correlation, covariance, diagonal, transpose
from ..core.statistics import Statistics, domain_means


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
            [*covariance(np.sqrt(ratio)[:, None] * spread, np.array(rho)), cov_e]
            for ratio, rho in product(np.array(ratios), signs)
        ]
    )


def along_ridge(stats: Statistics, cov_u: Array) -> list[tuple[Array, Array]]:
    """Start with errors whose correlation is near +/-1, if the scatter within domains has one.

    The likelihood then has a ridge. With different covariates for each response, maxima lie on it
    that other starts do not reach.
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


def exceeds_residual_cov(cov: Array, scatter: Array, freedom: float, margin: float) -> bool:
    """Say whether ``cov`` exceeds the residual covariance of y on x by more than ``margin``.

    Both come from a scatter of [x | y]. If so, the terms have other slopes here than in the fit.
    """
    size = len(cov)
    xx, xy, yy = scatter[:-size, :-size], scatter[:-size, -size:], scatter[-size:, -size:]
    inverse = np.linalg.pinv(xx, 1e-10, hermitian=True)
    allowed = (1 + margin) * (yy - xy.T @ inverse @ xy) - (freedom - np.trace(inverse @ xx)) * cov
    return bool(np.linalg.eigvalsh(allowed / np.sqrt(np.outer(*[np.diag(cov)] * 2)))[0] < 0)


def errors_disagree(stats: Statistics, cov_e: Array) -> bool:
    """Do as `exceeds_residual_cov`, within the groups of a single data set."""
    classes = stats.size_classes()
    return exceeds_residual_cov(cov_e, classes.scatter[0], classes.count[0], 0.05)


def clusters_disagree(means: Array, domain: Array, cov: Array) -> bool:
    """Do as `exceeds_residual_cov`, for clusters' ``means`` of [x | y] around their domains'."""
    sizes = np.diff(np.r_[run_starts(domain), len(domain)])
    apart = means - np.repeat(domain_means(means, sizes), sizes, axis=0)
    # Clusters are fewer than units, so their variance is known less well.
    return exceeds_residual_cov(cov, apart.T @ apart, (sizes - 1).sum(), 0.25)
