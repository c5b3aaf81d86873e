"""The second-order MSE of the EBLUP of a mean, g1 + g2 + 2 g3 (Prasad and Rao 1990).

- g1 is the MSE that would remain if all the parameters were known.
- g2 is what estimating beta adds.
- g3 is what estimating the covariances adds. It counts twice, because g1 at the estimated
  covariances is too small by about g3.

These are the textbook's formulas for the paper's model, domain by domain. They use nothing of the
predictor or the bootstrap, and so are a check on both.

Vu and Ve are the covariances of the effects and the errors, and ``covs`` stacks them ``(2, K, K)``.
A domain has n sampled units among its N. Shapes use D domains, K responses, p coefficients, m
variance parameters and I indicators.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..census.census import Census
from ..core.arrays import Array
from ..core.matrices import diagonal, symmetric_basis, transpose
from ..errors import InputError, listing
from ..predict.problem import Problem
from ..survey.model import options_in_use, survey_of
from ..survey.survey import Survey
from ..survey.transforms import Identity


class MseParts(NamedTuple):
    """The three parts of the Prasad-Rao MSE, each ``(D, I)``."""

    g1: Array
    g2: Array
    g3: Array

    @property
    def mse(self) -> Array:
        """The estimated MSE, g1 + g2 + 2 g3."""
        return self.g1 + self.g2 + 2 * self.g3


def analytic_parts(problem: Problem, covs: Array, beta_cov: Array, correlated: bool) -> MseParts:
    """Return g1, g2 and g3 for the means of the responses, with the finite-population correction.

    Let f be the share of a domain's units that are predicted, which is 1 - n / N if the sample is
    linked to the population. With the shrinkage matrix gamma = n Vu (Ve + n Vu)^-1,

        g1 = f^2 (Vu - gamma Vu) + f Ve / N,
        g2 = d Cov(beta) d',  where d = f (mean X of the predicted - gamma mean X of the sample),
        g3 = f^2 times the variance that the predicted effect inherits from the estimate of gamma.

    This serves ``mse="analytic"``. ``beta_cov`` is the covariance of the estimated coefficients,
    and ``correlated`` says whether the correlations between the responses were estimated.
    """
    _require_the_textbook_case(problem)
    census = problem.census
    survey = survey_of(problem.model)
    cov_u, cov_e = covs

    # These are (D, 1, 1), so that they multiply a stack of K x K matrices.
    # `survey_domain` is each domain's position in the survey, or -1 if it has no sample.
    # `rest_sizes` counts its units that are to be predicted.
    survey_domain = census.slices.survey_domain
    n = np.where(survey_domain >= 0, survey.regressors.sizes[survey_domain], 0)[:, None, None]
    N = census.sizes[:, None, None]
    f = census.rest_sizes[:, None, None] / N

    gamma = n * cov_u @ np.linalg.inv(cov_e + n * cov_u)
    g1 = f**2 * (cov_u - gamma @ cov_u) + f * cov_e / N

    d = _x_total_of_predicted(census, survey) / N - f * gamma @ _x_mean_of_sample(census, survey)
    g2 = d @ beta_cov @ transpose(d)

    g3 = f**2 * _variance_from_gamma(covs, n, survey.regressors.sizes, correlated)

    # Each indicator is the mean of one response, so its MSE is on the diagonal.
    responses = [indicator._averaged_response for indicator in problem.indicators]
    columns = np.array(responses)
    return MseParts(diagonal(g1)[:, columns], diagonal(g2)[:, columns], diagonal(g3)[:, columns])


def _x_total_of_predicted(census: Census, survey: Survey) -> Array:
    """Return the total of the design matrices X of each domain's predicted units, ``(D, K, p)``.

    The predicted units' total is about this times beta, so it carries beta's error into g2.
    """
    # A cell is a set of alike units to predict. `x` has its terms, and `slice_index` its domain.
    cells = census.cells
    units_in_cell = cells.weight_sum()
    totals_by_term = [
        np.bincount(cells.slice_index, units_in_cell * term, census.area_count)
        for term in cells.x.T
    ]
    return _as_design_matrices(np.transpose(totals_by_term), survey)


def _x_mean_of_sample(census: Census, survey: Survey) -> Array:
    """Return the mean of the design matrices X of each domain's sampled units, ``(D, K, p)``.

    A domain without a sample gets another's. That does no harm, because its gamma is zero.

    The predicted effect is gamma (mean y - mean X beta), so this too carries beta's error into g2.
    """
    sample_sizes = survey.regressors.sizes
    first_rows = np.cumsum(sample_sizes) - sample_sizes
    means = np.add.reduceat(survey.x, first_rows) / sample_sizes[:, None]
    return _as_design_matrices(means[census.slices.survey_domain], survey)


def _as_design_matrices(terms: Array, survey: Survey) -> Array:
    """Turn rows of terms ``(D, p)`` into ``(D, K, p)``, in which each response has only its own.

    A row holds the terms of all the responses side by side. ``membership`` (p, K) is 1 where a term
    belongs to a response, so row k of the result has zeros for the other response's terms.
    """
    return terms[:, None] * survey.regressors.membership.T


def _variance_from_gamma(covs: Array, n: Array, sample_sizes: Array, correlated: bool) -> Array:
    """Return the variance ``(D, K, K)`` that estimating gamma adds to each predicted effect.

    The predicted effect is gamma r, where the domain's mean residual r has the covariance
    (Ve + n Vu) / n. By the delta method, the result is the sum over pairs of variance parameters of

        Cov(theta_a, theta_b) (d gamma / d theta_a) Cov(r) (d gamma / d theta_b)'.
    """
    cov_u, cov_e = covs
    d_cov_u, d_cov_e = _covariance_derivatives(covs, correlated)
    total_cov = cov_e + n * cov_u
    precision = np.linalg.inv(total_cov)

    # The derivative of gamma is n times this, (m, D, K, K). So n^2 / n multiplies the sum.
    slope = (d_cov_u - cov_u @ precision @ (d_cov_e + n * d_cov_u)) @ precision
    theta_cov = np.linalg.inv(_fisher_information(covs, sample_sizes, correlated))
    return n * np.einsum("ab,adij,bdkj->dik", theta_cov, slope @ total_cov, slope)


def _covariance_derivatives(covs: Array, correlated: bool) -> tuple[Array, Array]:
    """Return the derivatives of Vu, and of Ve, by each variance parameter: ``(m, 1, K, K)``.

    The parameters are the free entries of Vu and then of Ve, measured in units of the errors'
    standard deviations. The axis of length 1 broadcasts over domains.

    The delta method of g3 and the Fisher information both need these. A covariance matrix is linear
    in its entries, so each derivative is a constant matrix: nonzero at that entry, and zero
    elsewhere. The entries of Vu do not affect Ve, nor the reverse.
    """
    error_sd = np.sqrt(np.diag(covs[-1]))
    basis = symmetric_basis(len(error_sd))  # a matrix of zeros and ones for each entry
    if not correlated:
        is_variance = np.trace(basis, axis1=1, axis2=2) > 0
        basis = basis[is_variance]
    by_own_entries = basis * np.outer(error_sd, error_sd)
    by_other_entries = np.zeros_like(by_own_entries)

    d_cov_u = np.concatenate([by_own_entries, by_other_entries])
    d_cov_e = np.concatenate([by_other_entries, by_own_entries])
    return d_cov_u[:, None], d_cov_e[:, None]


def _fisher_information(covs: Array, sample_sizes: Array, correlated: bool) -> Array:
    """Return the expected information ``(m, m)`` about the variance parameters, under ML.

    For a normal vector of covariance V, entry (a, b) is tr(V^-1 dV_a V^-1 dV_b) / 2. Each sampled
    domain supplies independent vectors of two kinds: its mean, with V proportional to Ve + n Vu,
    and n - 1 contrasts within it, with V = Ve.

    Its inverse is the large-sample covariance of the estimated variance parameters, which g3 needs.
    """
    cov_u, cov_e = covs
    d_cov_u, d_cov_e = _covariance_derivatives(covs, correlated)
    n = sample_sizes[:, None, None]

    between = np.linalg.inv(cov_e + n * cov_u) @ (d_cov_e + n * d_cov_u)
    within = np.linalg.inv(cov_e) @ d_cov_e
    from_all_means = np.einsum("adij,bdji->ab", between, between)
    from_one_contrast = np.einsum("adij,bdji->ab", within, within)
    contrast_count = (sample_sizes - 1).sum()
    return (from_all_means + contrast_count * from_one_contrast) / 2


def refuse_analytic(what: str) -> InputError:
    """Return the error which says that the formula does not cover ``what`` was asked for."""
    return InputError(
        f'mse="analytic" is not built for {what}. It is for the means of untransformed responses '
        "in whole domains, from the paper's model by REML. Leave it out, for the usual error."
    )


def _require_the_textbook_case(problem: Problem) -> None:
    """Refuse any model, population, option or indicator that the formula does not cover.

    The Prasad-Rao formula is for the plain mean of an untransformed response in a whole domain,
    under the normal model with one level of effects. Elsewhere it would give a wrong MSE.
    """
    model = problem.model
    options = problem.options

    model_options = options_in_use(model)
    if model_options:
        raise refuse_analytic(model_options)
    if len(survey_of(model).levels) > 1:
        raise refuse_analytic("a model with clusters")
    if len(problem.population_sample) > 0:
        raise refuse_analytic("a population that is a sample")
    for name in ("groups", "unit_weights", "benchmark"):
        if getattr(options, name) is not None:
            raise refuse_analytic(f"{name}=")
    if options.algorithm != "auto":
        raise refuse_analytic(f'algorithm="{options.algorithm}"')

    not_linear = []
    for indicator in problem.indicators:
        # The response of which the indicator is the plain mean, or None if it is anything else.
        response = indicator._averaged_response
        if response is None or model.transforms[response] != Identity():
            not_linear.append(indicator.name)
    if not_linear:
        raise refuse_analytic(listing(not_linear))
