"""The second-order MSE of the EBLUP of a mean, g1 + g2 + 2 g3 (Prasad and Rao 1990).

These are the textbook's formulas for the paper's model, domain by domain. They use nothing of the
predictor or the bootstrap, and so are a check on both.
"""

from __future__ import annotations

import numpy as np

from ..core.arrays import Array
from ..core.matrices import diagonal, symmetric_basis, transpose
from ..errors import InputError, listing
from ..predict.problem import Problem
from ..survey.model import options_in_use, survey_of
from ..survey.transforms import Identity


def refuse_analytic(what: str) -> InputError:
    """Return the error for anything that the formula does not cover."""
    return InputError(
        f'mse="analytic" is not built for {what}. It is for the means of untransformed responses '
        "in whole domains, from the paper's model by REML. Leave it out, for the usual error."
    )


def analytic_parts(problem: Problem, covs: Array, beta_cov: Array, correlated: bool) -> Array:
    """Return g1, g2 and g3, ``(3, D, indicators)``, with the finite-population correction.

    g1 is the error if the parameters were known, g2 is from estimating beta, and g3 from
    estimating the variances.
    """
    _check(problem)
    census, survey, (cov_u, cov_e) = problem.census, survey_of(problem.model), covs
    sizes, cells, domains = survey.regressors.sizes, census.cells, census.area_count
    n = np.where(census.slices.survey_domain >= 0, sizes[census.slices.survey_domain], 0)[
        :, None, None
    ]
    left = (census.rest_sizes / census.sizes)[
        :, None, None
    ]  # 1 - n / N, if the population is linked

    precision = np.linalg.inv(cov_e + n * cov_u)
    gamma = n * cov_u @ precision
    g1 = left**2 * (cov_u - gamma @ cov_u) + left * cov_e / census.sizes[:, None, None]

    of_rest = [np.bincount(cells.slice_index, cells.weight_sum() * x, domains) for x in cells.x.T]
    of_sample = np.add.reduceat(survey.x, np.cumsum(sizes) - sizes) / sizes[:, None]
    x_rest, x_sample = (
        x[:, None] * survey.regressors.membership.T
        for x in (
            np.transpose(of_rest) / census.sizes[:, None],
            of_sample[census.slices.survey_domain],
        )
    )
    unknown = x_rest - left * gamma @ x_sample
    g2 = unknown @ beta_cov @ transpose(unknown)

    by_u, by_e = _derivatives(covs, correlated)[:, :, None]
    # gamma changes by n times this, and multiplies a mean residual of variance (Ve + n Vu) / n.
    change = (by_u - cov_u @ precision @ (by_e + n * by_u)) @ precision
    of_variances = np.linalg.inv(_information(covs, sizes, correlated))
    pairs = np.einsum("ab,adij,bdkj->dik", of_variances, change @ (cov_e + n * cov_u), change)
    g3 = left**2 * n * pairs
    responses = [k for item in problem.indicators for k in item._response_totals]
    return diagonal(np.array([g1, g2, g3]))[..., responses]


def _derivatives(covs: Array, correlated: bool) -> Array:
    """Return those of Vu and of Ve by each variance parameter, ``(2, m, K, K)``."""
    sd = np.sqrt(np.diag(covs[-1]))  # the parameters' units
    basis = symmetric_basis(len(sd))
    basis = basis[correlated | (np.trace(basis, axis1=1, axis2=2) > 0)] * np.outer(sd, sd)
    return np.array([np.r_[basis, 0 * basis], np.r_[0 * basis, basis]])


def _information(covs: Array, sizes: Array, correlated: bool) -> Array:
    """Return that of ML, from the domains' means and from the deviations within them."""
    (by_u, by_e), n = _derivatives(covs, correlated)[:, :, None], sizes[:, None, None]
    between = np.linalg.inv(covs[1] + n * covs[0]) @ (by_e + n * by_u)
    within = np.linalg.inv(covs[1]) @ by_e
    one, other = (np.einsum("adij,bdji->ab", x, x) for x in (between, within))
    return (one + (sizes - 1).sum() * other) / 2


def _check(problem: Problem) -> None:
    model, options = problem.model, problem.options
    others = [
        item.name
        for item in problem.indicators
        if item._averaged_response is None
        or model.transforms[item._averaged_response] != Identity()
    ]
    refused = {
        options_in_use(model): bool(options_in_use(model)),
        "a model with clusters": len(survey_of(model).levels) > 1,
        "a population that is a sample": len(problem.population_sample) > 0,
        **{
            f"{name}=": getattr(options, name) is not None
            for name in ("groups", "unit_weights", "benchmark")
        },
        f'algorithm="{options.algorithm}"': options.algorithm != "auto",
        listing(others): bool(others),
    }
    for what in filter(refused.__getitem__, refused):
        raise refuse_analytic(what)
