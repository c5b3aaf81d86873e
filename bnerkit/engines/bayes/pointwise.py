"""Pointwise log-likelihoods, for cross-validation. Normal domain effects are integrated out.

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
from ...data.model import Model, survey_of


def unit_log_likelihood(model: Model, parameters: Parameters) -> Array:
    """Return log p(z_dj | the other units of d), ``(b, n)``, for the survey's sorted rows."""
    regressors = survey_of(model).regressors
    residuals = survey_of(model).y - regressors.fitted(parameters.beta)
    totals = domain_means(residuals, regressors.sizes) * regressors.sizes[:, None]
    others = regressors.sizes[regressors.domain] - 1
    their_mean = (totals[:, regressors.domain] - residuals) / np.maximum(others, 1)[:, None]
    law = effects_given(parameters, others, their_mean)
    cov = law.cov + parameters.cov_e[:, None]
    return _log_normal(residuals - law.mean, cov) + _log_jacobian(model)


def unit_log_likelihood_given(model: Model, parameters: Parameters, effects: Array) -> Array:
    """Return log p(z_dj | u_d), ``(b, n)``, which holds under any prior of the effects."""
    regressors = survey_of(model).regressors
    mean = regressors.fitted(parameters.beta) + effects[:, regressors.domain]
    return _log_normal(survey_of(model).y - mean, parameters.cov_e[:, None]) + _log_jacobian(model)


def domain_log_likelihood(model: Model, parameters: Parameters) -> Array:
    """Return log p(all the units of d), ``(b, D)``."""
    regressors = survey_of(model).regressors
    sizes, cov_e = regressors.sizes, parameters.cov_e[:, None]
    residuals = survey_of(model).y - regressors.fitted(parameters.beta)
    means = domain_means(residuals, sizes)
    within = _log_normal(residuals - means[:, regressors.domain], cov_e) + _log_jacobian(model)
    cov_mean = cov_e + sizes[:, None, None] * parameters.cov_u[:, None]
    between = _log_normal(means * np.sqrt(sizes)[:, None], cov_mean)
    # The n deviations from the mean span only n - 1 dimensions, so one constant is taken back.
    spare = _log_normal(np.zeros_like(means[:, :1]), cov_e)
    return np.add.reduceat(within, np.cumsum(sizes) - sizes, axis=1) + between - spare


def _log_normal(residuals: Array, cov: Array) -> Array:
    precision, determinant = invert(cov)
    distance = (residuals * apply(precision, residuals)).sum(-1)
    return -(cov.shape[-1] * np.log(2 * np.pi) + np.log(determinant) + distance) / 2


def _log_jacobian(model: Model) -> Array:
    pairs = zip(model.transforms, survey_of(model).z.T, strict=True)
    return np.sum([transform.log_jacobian(z) for transform, z in pairs], axis=0)
