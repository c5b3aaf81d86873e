"""Starting values for the optimiser, and signs that it needs more of them.

A fit climbs from three starts, near rough estimates by the method of moments. A small survey can
have several maxima, and so can one in which a covariate acts differently within and between groups.
Those get up to 41 starts. A bootstrap refit starts from the fit's own estimates.

Vu, Vc and Ve are the covariances of the domain effects, the cluster effects and the errors. A
*scatter* is a matrix of sums of squares and products. Shapes use b data sets, K responses and L
levels of effects.

A *group* is a cluster or, without clusters, a domain. A row's *pattern* is the set of responses
that it shows. ``stats`` summarises the terms x and the least-squares residuals y. In `Statistics`,
class 0 of ``xx``, ``xy``, ``yy`` and ``class_count`` holds the scatter within domains and its
degrees of freedom. `Patterns` has the ``count`` and the ``means`` of [x | y] by group and pattern,
and their scatter ``within`` groups by pattern.
"""

from __future__ import annotations

from itertools import product
from typing import TypeAlias

import numpy as np

from ..core.arrays import Array, quotient, run_starts
from ..core.matrices import correlation, covariance, diagonal, inner, transpose
from ..core.statistics import Statistics, domain_means
from .patterns import Patterns

# One start of a model without clusters: Vu and Ve, each (K, K).
Start: TypeAlias = tuple[Array, Array]

# A start's effects get at least this share of the errors' covariance, over the sample size or the
# number of groups. The search could not leave a covariance that began exactly singular.
INTERIOR_SHARE = 0.02

# The grid of `spread_out`: ratios of the effects' variance to the errors', factors on the two
# effects' standard deviations, and correlations.
_VARIANCE_RATIOS = (0.03, 0.5, 8.0, 300.0)
_TILTS = ((1, 1), (1, 0.1), (0.1, 1))
_STRONG_CORRELATIONS = (-0.95, 0.95)

# The grid of `for_two_levels`. Each pair holds a value for the domains and one for the clusters.
_TWO_LEVEL_RATIOS = (
    (0.01, 0.01),
    (0.01, 3.0),
    (3.0, 0.01),
    (100.0, 3.0),
    (3.0, 100.0),
    (1000.0, 0.1),
    (300.0, 100.0),
    (0.1, 100.0),
)
_TWO_LEVEL_CORRELATIONS = ((0.9, -0.9), (-0.9, 0.9))

_RIDGE_CORRELATION = 0.9  # errors that correlate more strongly than this get `along_ridge`
_RIDGE_STRETCHES = (1.0, 5.0, 30.0, 200.0)  # the factors on Ve at the starts along the ridge
_STRONGEST_START_CORRELATION = 0.99  # keeps a start's Ve positive definite

# How far a fitted covariance may exceed that of a regression at its own level, as a share of it.
# Clusters are fewer than units, so their variance is known less well.
_ERROR_MARGIN = 0.05
_CLUSTER_MARGIN = 0.25


def moments(stats: Statistics) -> tuple[Array, Array]:
    """Return rough, positive definite Vu and Ve, each ``(b, K, K)``, from least-squares residuals.

    Ve is the residuals' covariance within domains, and Vu is about that of their domain means.
    """
    regressors = stats.regressors
    cov_e = stats.yy[:, 0] / regressors.class_count[0]
    between = transpose(stats.y_mean) @ stats.y_mean / len(regressors.sizes)
    cov_u = between + INTERIOR_SHARE * cov_e / regressors.sizes.mean()
    return cov_u, cov_e


def moments_of_patterns(stats: Patterns) -> Array:
    """Return rough, positive definite covariances ``(b, L + 1, K, K)`` for a survey of any design.

    The errors' variances are those of the least-squares residuals within groups. The variance of
    the groups' means is shared equally among the levels, whose effects start uncorrelated.
    """
    responses = stats.regressors.responses
    levels = len(stats.powers)
    pattern_means = stats.means[..., -responses:]
    group_means, rows = stats.by_response(pattern_means)
    groups = (rows > 0).sum(1)

    # A group's scatter is that within its patterns, plus that between them.
    deviations = (pattern_means - group_means[:, :, None]) * stats.shown
    between_patterns = inner(deviations, deviations * stats.count[..., None])
    scatter = stats.within[..., -responses:, -responses:].sum(1) + between_patterns
    error_variance = quotient(diagonal(scatter), rows.sum(1) - groups)
    group_squares = (group_means**2).sum(1) + INTERIOR_SHARE * error_variance

    variances = np.empty((len(rows), levels + 1, responses))
    variances[:, :-1] = quotient(group_squares, groups)[:, None] / levels
    variances[:, -1] = error_variance
    correlations = np.zeros((len(rows), levels + 1))
    if responses == 2:
        # Only the first pattern can show both responses.
        rho_e = np.nan_to_num(correlation(stats.within[:, 0, -2:, -2:]))
        limit = _STRONGEST_START_CORRELATION
        correlations[:, -1] = np.clip(rho_e, -limit, limit)
    return covariance(np.sqrt(variances), correlations)


def spread_out(cov_u: Array, cov_e: Array) -> list[Start]:
    """Return a grid of starts over the sizes and correlations of Vu and Ve.

    ``cov_u`` and ``cov_e`` ``(K, K)`` are one survey's moment estimates, which set the scale.

    A small survey's likelihood can have several maxima, so the optimiser climbs from each of these.
    A *ratio* is the effects' variance over the errors', and a *tilt* makes one response's effect
    much smaller than the other's.
    """
    error_sd = np.sqrt(diagonal(cov_e))
    is_bivariate = len(error_sd) == 2
    tilts = np.array(_TILTS) if is_bivariate else np.ones((1, 1))
    correlations = _STRONG_CORRELATIONS if is_bivariate else (0.0,)

    starts = []
    for ratio, tilt, rho_u in product(_VARIANCE_RATIOS, tilts, correlations):
        effect_cov = covariance(np.sqrt(ratio) * error_sd * tilt, rho_u)
        error_cov = cov_e / max(1.0, np.sqrt(ratio))
        starts.append((effect_cov, error_cov))

    if is_bivariate:
        # Strongly correlated errors, beside effects that are as estimated, small and large.
        for rho_e in _STRONG_CORRELATIONS:
            error_cov = covariance(error_sd, rho_e)
            for effect_cov in (cov_u, 0.03 * cov_e, 30 * cov_u):
                starts.append((effect_cov, error_cov))
    return starts


def for_two_levels(cov_e: Array) -> Array:
    """Return a grid of starts ``(starts, 3, K, K)`` over the sizes and correlations of Vu and Vc.

    Every start keeps the moment estimate ``cov_e`` ``(K, K)``.

    The likelihood can have several maxima, which share the variance differently between domains and
    clusters. So the optimiser climbs from each of these. A *ratio* is an effect's variance over the
    errors'.
    """
    error_sd = np.sqrt(diagonal(cov_e))
    correlation_pairs = _TWO_LEVEL_CORRELATIONS if len(error_sd) == 2 else ((0.0, 0.0),)
    starts = []
    for ratios, correlations in product(_TWO_LEVEL_RATIOS, correlation_pairs):
        effect_sds = np.sqrt(ratios)[:, None] * error_sd
        cov_u, cov_c = covariance(effect_sds, np.array(correlations))
        starts.append([cov_u, cov_c, cov_e])
    return np.array(starts)


def along_ridge(stats: Statistics, cov_u: Array) -> list[Start]:
    """Return starts with almost perfectly correlated errors, if one survey's residuals have them.

    The likelihood then has a ridge, along which Ve grows while its correlation moves towards +/-1.
    With different covariates for each response, maxima lie on it that other starts do not reach.
    Each point on the ridge is tried with ``cov_u`` ``(K, K)``, and with its correlation reversed.
    """
    if stats.regressors.responses == 1:
        return []

    # The residual scatter within domains, when each response is regressed on all the terms.
    xx = stats.regressors.xx[0]
    xy = stats.xy[0, 0]
    scatter = stats.yy[0, 0] - xy.T @ np.linalg.pinv(xx, 1e-12, hermitian=True) @ xy
    rho = float(correlation(scatter))
    if not _RIDGE_CORRELATION < abs(rho) < 1:
        return []

    error_sd = np.sqrt(diagonal(scatter) / stats.regressors.class_count[0])
    reversed_cov_u = cov_u * np.array([[1, -1], [-1, 1]])
    starts = []
    for stretch in _RIDGE_STRETCHES:
        rho_e = np.sign(rho) * (1 - (1 - abs(rho)) / stretch)
        cov_e = covariance(error_sd * np.sqrt(stretch), rho_e)
        starts += [(cov_u, cov_e), (reversed_cov_u, cov_e)]
    return starts


def errors_disagree(stats: Statistics, cov_e: Array) -> bool:
    """Say whether one survey's fitted Ve exceeds what a regression within domains leaves.

    If so, the slopes within domains differ from those between them, and the fit is a compromise.
    The likelihood may then have several maxima, so the optimiser tries more starts.
    """
    classes = stats.size_classes()
    return _exceeds_residual_cov(cov_e, classes.scatter[0], classes.count[0], _ERROR_MARGIN)


def patterns_disagree(stats: Patterns, covs: Array) -> bool:
    """Say whether a fitted Ve or Vc exceeds what a regression at that level alone leaves.

    ``stats`` holds one survey, and ``covs`` is ``(L + 1, K, K)``. Only complete rows are examined.
    If they are fewer than half, the answer is yes, which is the cautious one.

    A yes suggests that a covariate has different slopes at different levels. The likelihood may
    then have several maxima, so the optimiser tries more starts.
    """
    complete_rows = stats.count[0, :, 0]  # in each group, if the first pattern is the complete one
    if not stats.shown[0].all() or complete_rows.sum() < stats.count.sum() / 2:
        return True

    cov_e = covs[-1]
    has_rows = complete_rows > 0
    freedom = complete_rows.sum() - has_rows.sum()
    if _exceeds_residual_cov(cov_e, stats.within[0, 0], freedom, _ERROR_MARGIN):
        return True
    if len(stats.grouping.levels) == 1:
        return False

    # Around its domain's mean, a cluster's mean varies by its effect and by its mean error.
    cov_of_means = covs[1] + cov_e * np.mean(1 / complete_rows[has_rows])
    cluster_means = stats.means[0, has_rows, 0]
    return _clusters_disagree(cluster_means, stats.grouping.domain[has_rows], cov_of_means)


def _clusters_disagree(means: Array, domain: Array, cov: Array) -> bool:
    """Say whether ``cov`` exceeds what a regression of the clusters' means within domains leaves.

    ``means`` has a row of [x | y] for each cluster, and ``domain`` gives each cluster's domain.

    ``cov`` is the covariance that the fit implies for those means. An excess suggests that a
    covariate has another slope between clusters than in the fit, which can give several maxima.
    """
    clusters_per_domain = np.diff(np.r_[run_starts(domain), len(domain)])
    centres = domain_means(means, clusters_per_domain)
    deviations = means - np.repeat(centres, clusters_per_domain, axis=0)
    freedom = (clusters_per_domain - 1).sum()
    return _exceeds_residual_cov(cov, deviations.T @ deviations, freedom, _CLUSTER_MARGIN)


def _exceeds_residual_cov(cov: Array, scatter: Array, freedom: float, margin: float) -> bool:
    """Say whether ``cov`` exceeds the residual covariance of y on x, in any direction.

    ``scatter`` is that of [x | y], on ``freedom`` degrees of freedom. The excess must be more than
    the share ``margin``. If it is, the terms have other slopes in this regression than in the fit.

    The residual covariance is the residual scatter over (freedom - rank of x). So the excess shows
    as a negative eigenvalue of (1 + margin) residual scatter - (freedom - rank) cov.
    """
    responses = len(cov)
    xx = scatter[:-responses, :-responses]
    xy = scatter[:-responses, -responses:]
    yy = scatter[-responses:, -responses:]
    xx_inverse = np.linalg.pinv(xx, 1e-10, hermitian=True)
    residual_scatter = yy - xy.T @ xx_inverse @ xy
    rank = np.trace(xx_inverse @ xx)

    slack = (1 + margin) * residual_scatter - (freedom - rank) * cov
    variances = np.diag(cov)
    standardised_slack = slack / np.sqrt(np.outer(variances, variances))
    return bool(np.linalg.eigvalsh(standardised_slack)[0] < 0)
