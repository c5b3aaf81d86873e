"""How far leaving out a domain or a unit moves a likelihood fit."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.levels import Grouping
from ..core.matrices import correlation, diagonal, root, transpose
from ..core.statistics import build_regressors
from ..estimation.deletion import without_domains, without_units
from ..estimation.likelihood import Likelihood
from ..estimation.optimiser import fit_apart, fit_from_many_starts
from ..estimation.small_samples import error_directions
from ..survey.model import Model, survey_of
from ..survey.parameters import variance_labels
from ..survey.survey import Survey, likelihood_of

_STEP = 1e-4  # of the differences, in standard errors


def influence_table(
    model: Model, likelihood: Likelihood, covs: Array, correlated: bool, by: str, refits: int
) -> pd.DataFrame:
    """Return the table of `LikelihoodFit.influence`."""
    survey, at = survey_of(model), likelihood.evaluate(covs[None])
    residuals = survey.y - survey.regressors.fitted(at.beta)[0]
    without = without_domains if by == "domain" else without_units
    deleted = partial(
        without, survey.grouping, residuals, likelihood.scales[0], reml=likelihood.reml
    )
    directions = error_directions(likelihood, covs, correlated=correlated)
    here, moved = deleted(covs), [deleted(covs + _STEP * x) for x in directions]

    # Along these directions the information is 1, so a scoring step is the score. The whole
    # survey's is taken off, since on the boundary it is not zero.
    scores = np.array([here.deviance - x.deviance for x in moved]).T / (2 * _STEP)
    steps = scores[1:] - scores[0]
    slopes = np.array([x.delta[0] - here.delta[0] for x in moved]) / _STEP
    change = (here.delta[1:] - here.delta[0] + steps @ slopes) @ survey.regressors.to_user.T
    factors = root(covs + np.tensordot(steps, directions, 1))
    new = factors @ transpose(factors)

    def distances() -> Array:
        delta = change @ survey.regressors.to_basis.T
        cooks = (delta @ np.linalg.inv(at.delta_cov[0]) * delta).mean(1)
        sd = np.sqrt(np.diag(covs.sum(0)))
        flat, changes = (
            (x / np.outer(sd, sd)).reshape(len(x), -1) for x in (directions, new - covs)
        )
        return np.c_[cooks, ((changes @ np.linalg.pinv(flat)) ** 2).mean(1)]

    case = survey.regressors.domain if by == "domain" else np.arange(len(survey.y))
    ranks = np.argsort(np.argsort(-distances(), axis=0), axis=0).min(1)
    chosen = [k for k in np.argsort(ranks, kind="stable")[:refits] if np.isfinite(change[k]).all()]
    for k in chosen:
        beta, new[k] = _refit(survey, case != k, likelihood.reml, correlated)
        change[k] = beta - at.beta[0]

    names = ["cooks_distance", "variance_distance", *(f"beta[{a}: {b}]" for a, b in model.terms)]
    values = np.c_[distances(), change, _theta(new) - _theta(covs[None])]
    table = pd.DataFrame(values, columns=[*names, *variance_labels(model).index])
    table["refitted"] = table.index.isin(chosen)
    if by == "domain":
        return table.set_axis(model.sizes.index)
    return table.iloc[survey.data_order].set_axis(model.data.index)


def _theta(covs: Array) -> Array:
    rho = [correlation(covs)[..., None]] if covs.shape[-1] == 2 else []
    return np.concatenate([diagonal(covs), *rho], axis=-1).reshape(len(covs), -1)


def _refit(survey: Survey, kept: Array, reml: bool, correlated: bool) -> tuple[Array, Array]:
    domain, *nested = (np.unique(x.of_row[kept], return_inverse=True)[1] for x in survey.levels)
    owner = survey.regressors.owner
    matrices = [survey.x[kept][:, owner == k] for k in range(survey.y.shape[1])]
    grouping = Grouping.of(build_regressors(matrices, domain), *nested)
    likelihood = replace(likelihood_of(grouping, survey.y[kept], survey.has_scales), reml=reml)  # type: ignore[type-var]
    with np.errstate(all="ignore"):
        found = (fit_from_many_starts if correlated else fit_apart)(likelihood)
    unless_failed = 1.0 if found.converged[0] else np.nan
    return unless_failed * found.parameters.beta[0], unless_failed * found.covs[0]
