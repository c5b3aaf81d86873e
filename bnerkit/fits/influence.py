"""How far leaving out a *case*, which is a domain or a unit, moves a likelihood fit.

To refit without every case would be slow. So each change is first approximated by one step of
Fisher scoring from the full fit. Only the most influential cases are then refitted.

Changes in the covariances are measured along *directions*: the principal axes of their sampling
error, each one standard error long. Shapes use c cases, m directions, p coefficients, K responses,
and L levels of effects, so that ``covs`` is ``(L + 1, K, K)``. The *deviance* is -2 log-likelihood.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.levels import Grouping
from ..core.matrices import correlation, diagonal, root, transpose
from ..core.parameters import Parameters
from ..core.statistics import build_regressors
from ..estimation.deletion import Deleted, without_domains, without_units
from ..estimation.likelihood import Evaluated, Likelihood
from ..estimation.optimiser import fit_apart, fit_from_many_starts
from ..estimation.small_samples import error_directions
from ..survey.model import Model, survey_of
from ..survey.parameters import variance_labels
from ..survey.survey import Survey, likelihood_of

_STEP = 1e-4  # of the numerical derivatives, in standard errors


class _FullFit(NamedTuple):
    """The fit to the whole survey, from which the changes are measured.

    Attributes
    ----------
    survey, likelihood : the data, and their likelihood.
    covs : (L + 1, K, K) the estimated covariances.
    at_maximum : the likelihood evaluated there, which holds beta and its covariance.
    directions : (m, L + 1, K, K) the principal axes of the sampling error of ``covs``.
    """

    survey: Survey
    likelihood: Likelihood
    covs: Array
    at_maximum: Evaluated
    directions: Array


def influence_table(
    model: Model, likelihood: Likelihood, covs: Array, correlated: bool, by: str, refits: int
) -> pd.DataFrame:
    """Return the table of `LikelihoodFit.influence`, for a fit whose estimates are ``covs``.

    It shows how far leaving out each *case* (a domain or a unit, as ``by`` says) moves the
    estimates. All the changes are first approximated by one step from the full fit. The ``refits``
    most influential cases are then refitted exactly.
    """
    survey = survey_of(model)
    directions = error_directions(likelihood, covs, correlated=correlated)
    full = _FullFit(survey, likelihood, covs, likelihood.evaluate(covs[None]), directions)

    beta_changes, new_covs = _one_step_without_each_case(full, by)

    # Replace those approximations by real refits, for the most influential cases.
    ranking = _most_influential_first(
        _cooks_distances(full, beta_changes), _variance_distances(full, new_covs)
    )
    refitted = [case for case in ranking[:refits] if np.isfinite(beta_changes[case]).all()]
    case_of_row = survey.regressors.domain if by == "domain" else np.arange(len(survey.y))
    for case in refitted:
        estimates = _refit(survey, case_of_row != case, likelihood.reml, correlated)
        beta_changes[case] = estimates.beta[0] - full.at_maximum.beta[0]
        new_covs[case] = estimates.covs[0]

    table = _tabulate(model, full, beta_changes, new_covs)
    table["refitted"] = table.index.isin(refitted)
    if by == "domain":
        return table.set_axis(model.sizes.index)
    return table.iloc[survey.data_order].set_axis(model.data.index)


def _one_step_without_each_case(full: _FullFit, by: str) -> tuple[Array, Array]:
    """Approximate each case's change in beta ``(c, p)``, and the covariances without it.

    Without a case, the covariances take one step of Fisher scoring. Beta changes for two reasons:
    directly, which is computed exactly, and because the covariances move, which is linearised.
    """
    survey = full.survey
    likelihood = full.likelihood
    residuals = survey.y - survey.regressors.fitted(full.at_maximum.beta)[0]
    without_cases = without_domains if by == "domain" else without_units

    def deletions_at(covs: Array) -> Deleted:
        """Return the deviance and coefficients of the whole survey, and then without each case."""
        return without_cases(
            survey.grouping, residuals, likelihood.scales[0], covs, reml=likelihood.reml
        )

    at_fit = deletions_at(full.covs)
    # Move the covariances a little along each direction, for derivatives by finite differences.
    nudged = [deletions_at(full.covs + _STEP * direction) for direction in full.directions]

    # Along these directions the information is 1, so a scoring step equals the score. The whole
    # survey's score is taken off, because on the boundary it is not zero.
    falls_in_deviance = np.array([at_fit.deviance - each.deviance for each in nudged])
    scores = falls_in_deviance.T / (2 * _STEP)  # (1 + c, m)
    steps = scores[1:] - scores[0]

    # `delta` is the coefficients on an orthogonal basis of the terms.
    direct_changes = at_fit.delta[1:] - at_fit.delta[0]
    slopes = np.array([each.delta[0] - at_fit.delta[0] for each in nudged]) / _STEP  # (m, p)
    beta_changes = (direct_changes + steps @ slopes) @ survey.regressors.to_user.T

    # A step may go past the boundary. Rebuilding each matrix from its root makes it valid again.
    stepped_covs = full.covs + np.tensordot(steps, full.directions, axes=1)
    roots = root(stepped_covs)
    return beta_changes, roots @ transpose(roots)


def _cooks_distances(full: _FullFit, beta_changes: Array) -> Array:
    """Return Cook's distance ``(c,)`` for each case's change d in beta: d' Cov(beta)^-1 d / p."""
    changes = beta_changes @ full.survey.regressors.to_basis.T  # on the basis of `delta_cov`
    precision = np.linalg.inv(full.at_maximum.delta_cov[0])
    return ((changes @ precision) * changes).mean(axis=1)


def _variance_distances(full: _FullFit, new_covs: Array) -> Array:
    """Return the like of Cook's distance ``(c,)`` for the variance parameters.

    Each change in the covariances is written as a sum of the directions, by least squares. The
    coefficients are then in standard errors, and the distance is their mean square.
    """
    # Dividing by the responses' standard deviations gives every entry a similar size.
    response_sd = np.sqrt(np.diag(full.covs.sum(axis=0)))
    scale = np.outer(response_sd, response_sd)
    directions = (full.directions / scale).reshape(len(full.directions), -1)
    changes = ((new_covs - full.covs) / scale).reshape(len(new_covs), -1)

    in_standard_errors = changes @ np.linalg.pinv(directions)
    return (in_standard_errors**2).mean(axis=1)


def _most_influential_first(cooks_distances: Array, variance_distances: Array) -> Array:
    """Order the cases by the higher of their two ranks, one for each distance.

    So a case that moves either the coefficients or the variances a lot comes early, and is among
    those that are refitted exactly.
    """
    distances = np.column_stack([cooks_distances, variance_distances])
    largest_first = np.argsort(-distances, axis=0)
    ranks = np.argsort(largest_first, axis=0)  # 0 for the largest
    return np.argsort(ranks.min(axis=1), kind="stable")


def _refit(survey: Survey, is_kept: Array, reml: bool, correlated: bool) -> Parameters:
    """Fit the model to the rows that ``is_kept`` marks. The estimates are NaN if that fails."""
    # Number the domains and any clusters afresh, since one of them may have gone.
    group_numbers = []
    for level in survey.levels:
        _, renumbered = np.unique(level.of_row[is_kept], return_inverse=True)
        group_numbers.append(renumbered)
    domain, *clusters = group_numbers

    x = survey.x[is_kept]
    response_of_term = survey.regressors.owner
    design_matrices = [x[:, response_of_term == k] for k in range(survey.y.shape[1])]
    grouping = Grouping.of(build_regressors(design_matrices, domain), *clusters)
    likelihood = likelihood_of(grouping, survey.y[is_kept], survey.has_scales)
    likelihood = replace(likelihood, reml=reml)  # type: ignore[type-var]

    maximise = fit_from_many_starts if correlated else fit_apart
    with np.errstate(all="ignore"):
        optimum = maximise(likelihood)
    if not optimum.converged[0]:
        return Parameters(np.full_like(optimum.beta, np.nan), np.full_like(optimum.covs, np.nan))
    return optimum.parameters


def _tabulate(model: Model, full: _FullFit, beta_changes: Array, new_covs: Array) -> pd.DataFrame:
    """Return a row for each case, with its two distances and its change in every parameter."""
    old_variances = _variances_and_correlations(full.covs[None])
    variance_changes = _variances_and_correlations(new_covs) - old_variances
    values = np.column_stack(
        [
            _cooks_distances(full, beta_changes),
            _variance_distances(full, new_covs),
            beta_changes,
            variance_changes,
        ]
    )
    beta_names = [f"beta[{response}: {term}]" for response, term in model.terms]
    names = ["cooks_distance", "variance_distance", *beta_names, *variance_labels(model).index]
    return pd.DataFrame(values, columns=names)


def _variances_and_correlations(covs: Array) -> Array:
    """Turn each case's covariances ``(c, L + 1, K, K)`` into a row of the variance parameters."""
    parameters = diagonal(covs)
    has_two_responses = covs.shape[-1] == 2
    if has_two_responses:
        parameters = np.concatenate([parameters, correlation(covs)[..., None]], axis=-1)
    return parameters.reshape(len(covs), -1)
