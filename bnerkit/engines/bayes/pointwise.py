"""Pointwise log-likelihoods, for cross-validation. Normal effects are integrated out.

Each is the density of what is left out given everything else and the parameters. Weighting
posterior draws by its reciprocal gives exactly the posterior without that unit or domain. The
densities are of the responses as observed, so models with different transformations compare.
"""

from __future__ import annotations

import numpy as np

from ...core.matrices import Array, apply, invert
from ...core.one_level import effects_given
from ...core.parameters import Parameters
from ...core.statistics import domain_means
from ...core.two_level_algebra import Nesting
from ...data.model import Model, survey_of


def unit_log_likelihood(model: Model, parameters: Parameters) -> Array:
    """Return log p(z_dj | the other units of d), ``(b, n)``, for the survey's sorted rows."""
    if model.cluster is not None:
        return _unit_in_clusters(model, parameters)
    regressors = survey_of(model).regressors
    residuals = survey_of(model).y - regressors.fitted(parameters.beta)
    totals = domain_means(residuals, regressors.sizes) * regressors.sizes[:, None]
    others = regressors.sizes[regressors.domain] - 1
    their_mean = (totals[:, regressors.domain] - residuals) / np.maximum(others, 1)[:, None]
    law = effects_given(parameters, others, their_mean)
    cov = law.cov + parameters.cov_e[:, None]
    return _log_normal(residuals - law.mean, cov) + _log_jacobian(model)


def unit_log_likelihood_given(model: Model, parameters: Parameters, effects: Array) -> Array:
    """Return log p(z_dj | its ``effects`` (b, n, K)), which holds under any prior of them."""
    regressors = survey_of(model).regressors
    mean = regressors.fitted(parameters.beta) + effects
    return _log_normal(survey_of(model).y - mean, parameters.cov_e[:, None]) + _log_jacobian(model)


def domain_log_likelihood(model: Model, parameters: Parameters) -> Array:
    """Return log p(all the units of d), ``(b, D)``."""
    survey, cov_e = survey_of(model), parameters.cov_e[:, None]
    sizes, group = np.bincount(survey.groups[-1]), survey.groups[-1]
    residuals = survey.y - survey.regressors.fitted(parameters.beta)
    means = domain_means(residuals, sizes)
    within = _log_normal(residuals - means[:, group], cov_e) + _log_jacobian(model)
    # The n deviations from a mean span only n - 1 dimensions, so one constant is taken back.
    spare = _log_normal(np.zeros_like(means[:, :1]), cov_e)
    total = np.add.reduceat(within, np.cumsum(sizes) - sizes, axis=1) - spare
    cov_mean = cov_e + sizes[:, None, None] * parameters.covs[:, -2, None]
    if survey.clusters is None:
        return total + _log_normal(means * np.sqrt(sizes)[:, None], cov_mean)
    # The same once more: the clusters' deviations from their centre, then that centre.
    nesting = Nesting.at(parameters.covs, sizes, survey.clusters.domain)
    centres = nesting.centres(means[..., None])[..., 0]
    total += _log_normal((means - centres[:, nesting.domain]) * np.sqrt(sizes)[:, None], cov_mean)
    of_centres = _log_normal(centres, nesting.noise + parameters.cov_u[:, None])
    return nesting.by_domain(total) + of_centres - _log_normal(0 * centres, nesting.noise)


def _unit_in_clusters(model: Model, parameters: Parameters) -> Array:
    """Given the rest, a unit's precision is its block B of V^-1, and its error B^-1 (V^-1 r)."""
    survey = survey_of(model)
    assert survey.clusters is not None
    sizes, group = survey.clusters.regressors.sizes, survey.groups[1]
    residuals = survey.y - survey.regressors.fitted(parameters.beta)
    means, precision = domain_means(residuals, sizes), invert(parameters.cov_e)[0][:, None]
    nesting = Nesting.at(parameters.covs, sizes, survey.clusters.domain)
    solved = nesting.solve(means[..., None])[0][..., 0] / sizes[:, None]
    solved = solved[:, group] + apply(precision, residuals - means[:, group])
    n = sizes[:, None, None]
    cov = invert(precision * (1 - 1 / n) + (nesting.cluster_precision - nesting.shared) / n**2)[0]
    return _log_normal(apply(cov[:, group], solved), cov[:, group]) + _log_jacobian(model)


def _log_normal(residuals: Array, cov: Array) -> Array:
    precision, determinant = invert(cov)
    distance = (residuals * apply(precision, residuals)).sum(-1)
    return -(cov.shape[-1] * np.log(2 * np.pi) + np.log(determinant) + distance) / 2


def _log_jacobian(model: Model) -> Array:
    pairs = zip(model.transforms, survey_of(model).z.T, strict=True)
    return np.sum([transform.log_jacobian(z) for transform, z in pairs], axis=0)
