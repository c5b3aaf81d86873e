"""Pointwise log-likelihoods, for cross-validation. Normal effects are integrated out.

Each is the density of what is left out given everything else and the parameters. Weighting
posterior draws by its reciprocal gives exactly the posterior without that unit or domain. The
densities are of the responses as observed, so models with different transformations compare.
"""

from __future__ import annotations

import numpy as np

from ..core.arrays import Array, sum_runs
from ..core.matrices import apply, invert
from ..core.parameters import Parameters
from ..core.tree import Tree
from ..survey.model import Model, survey_of


def unit_log_likelihood(model: Model, parameters: Parameters) -> Array:
    """Return log p(z_dj | the other units of d), ``(b, n)``, for the survey's sorted rows.

    Given the rest, a unit's precision is its block B of V^-1, and its error is B^-1 (V^-1 r).
    """
    residuals, tree, _, effects = _solve(model, parameters)
    precision, group = invert(parameters.cov_e)[0][:, None], survey_of(model).grouping.group
    cov = invert(precision - precision @ tree.total_cov() @ precision)[0][:, group]
    errors = apply(cov, apply(precision, residuals - effects[:, group]))
    return _log_normal(errors, cov) + log_jacobian(model)


def unit_log_likelihood_given(model: Model, parameters: Parameters, effects: Array) -> Array:
    """Return log p(z_dj | its ``effects`` (b, n, K)), which holds under any prior of them."""
    regressors = survey_of(model).regressors
    mean = regressors.fitted(parameters.beta) + effects
    return _log_normal(survey_of(model).y - mean, parameters.cov_e[:, None]) + log_jacobian(model)


def domain_log_likelihood(model: Model, parameters: Parameters) -> Array:
    """Return log p(all the units of d), ``(b, D)``, as a density at the effects' mode."""
    (residuals, tree, solved, effects), survey = _solve(model, parameters), survey_of(model)
    errors = residuals - effects[:, survey.grouping.group]
    of_units = _log_normal(errors, parameters.cov_e[:, None]) + log_jacobian(model)
    total = sum_runs(of_units, survey.regressors.domain, 1)
    for groups, level, values in zip(survey.levels, tree.levels, solved, strict=True):
        deviance = (values * (level.cov @ values)).sum((-2, -1)) + np.log(level.determinant)
        total -= sum_runs(deviance, groups.domain, 1) / 2
    return total


def _solve(model: Model, parameters: Parameters) -> tuple[Array, Tree, list[Array], Array]:
    """Return the residuals y - X beta, their `Tree`, and what `Tree.solve` makes of them."""
    survey = survey_of(model)
    residuals, grouping = survey.y - survey.regressors.fitted(parameters.beta), survey.grouping
    tree = Tree.of_whole_rows(parameters.covs, grouping.by_group.sizes, grouping.domain)
    scores = apply(invert(parameters.cov_e)[0][:, None], grouping.total(residuals, 1))
    solved, effects = tree.solve(scores[..., None])
    return residuals, tree, solved, effects[..., 0]


def _log_normal(residuals: Array, cov: Array) -> Array:
    precision, determinant = invert(cov)
    distance = (residuals * apply(precision, residuals)).sum(-1)
    return -(cov.shape[-1] * np.log(2 * np.pi) + np.log(determinant) + distance) / 2


def log_jacobian(model: Model) -> Array:
    """Return what turns the log density of each sorted row's y into that of its z."""
    pairs = zip(model.transforms, survey_of(model).z.T, strict=True)
    return np.sum([transform.log_jacobian(z) for transform, z in pairs], axis=0)
