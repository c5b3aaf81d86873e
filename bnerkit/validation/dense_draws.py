"""Hands a domain to the reference predictors in `bnerkit.plain`, which simulate every unit.

There are three of those: one for the paper's model, one for its weighted fit, and an extended one
for partly observed responses, exact zeros, domain-specific error variances and resampled errors.

In the shapes, K counts responses, p coefficients, n a domain's sampled units and N its population
units. y is a transformed response, and z the same on its original scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ..core.arrays import Array
from ..plain.ebp import plain_ebp
from ..plain.extended_ebp import ZeroPart, plain_extended_ebp
from ..plain.halves_and_scales import shown_part
from ..plain.likelihood import Domain, blup
from ..plain.weighted import WeightedDomain, plain_weighted_ebp
from ..survey.transforms import Transform, to_responses
from .dense import DenseLogistic, DenseSurvey, covariance_of_each_effect, incidence_matrices

# `plain_ebp` builds one covariance matrix for all the units that it draws. More units than this go
# to the extended predictor, which draws their errors one by one.
_MOST_IN_ONE_MATRIX = 500


class DomainToDraw(NamedTuple):
    """One domain of a population, listed unit by unit.

    Attributes
    ----------
    number : its number in the survey, or -1 if it has no sample.
    x : (units, p) the covariates of the units to simulate.
    clusters : empty, or one array with those units' cluster numbers. Clusters without a sample have
        higher numbers than the survey's.
    linked : whether the sampled units belong to the population too, in addition to those of ``x``.
    """

    number: int
    x: Array
    clusters: Sequence[Array]
    linked: bool


class FittedLogistic(NamedTuple):
    """A logistic regression for exact zeros, with its coefficients and then its variances."""

    regression: DenseLogistic
    estimates: Array


@dataclass(frozen=True)
class ReferencePredictor:
    """Draws whole domains given their sample, with the reference implementation of the model.

    Attributes
    ----------
    dense : the survey, and the covariances of the fit.
    beta : (p,) the fit's coefficients.
    transforms : each response's transformation.
    zeros : a fitted regression for each response that has exact zeros.
    weighted : whether the fit used the design weights.
    """

    dense: DenseSurvey
    beta: Array
    transforms: tuple[Transform, ...]
    zeros: Sequence[FittedLogistic]
    weighted: bool

    def draw(self, domain: DomainToDraw, count: int, random: np.random.Generator) -> Array:
        """Draw the responses z of all a domain's units ``count`` times, as ``(count, N, K)``.

        The draws are the standard against which the fast predictor is checked. The simplest
        reference predictor that covers the fit's options is used.
        """
        if self.weighted:
            return self._draw_weighted(domain, count, random)
        # The paper's case: no response is missing, and all errors share one normal distribution.
        has_normal_errors_alike = self.dense.rows_are_alike and not self.dense.empirical
        if has_normal_errors_alike and len(domain.x) <= _MOST_IN_ONE_MATRIX:
            return self._draw_as_in_paper(domain, count, random)
        return self._draw_extended(domain, count, random)

    def _draw_as_in_paper(
        self, domain: DomainToDraw, count: int, random: np.random.Generator
    ) -> Array:
        """Draw a domain ``(count, N, K)`` with `plain_ebp`, which follows the paper's formulas.

        It draws the units that are not in the sample from their normal distribution given the
        sample. Its models are of the responses divided by their errors' standard deviations.
        """
        dense = self.dense
        sample, y_sample, rest = dense.sample_and_rest(domain.number, domain.x, domain.clusters)
        z_sample = dense.z[dense.rows_of(domain.number)]
        if not domain.linked:
            # The sampled units are not among the population's, so none keeps its observed value.
            z_sample = z_sample[:0]

        def g_inverse(scaled_y: Array) -> Array:
            """Undo the division by the errors' standard deviations, and the transformations."""
            return self._to_original_scale(scaled_y * dense.error_sd)

        h = np.asarray  # we want the units themselves, and no indicator of them
        return plain_ebp(h, g_inverse, self.beta, sample, y_sample, rest, z_sample, count, random)

    def _draw_weighted(
        self, domain: DomainToDraw, count: int, random: np.random.Generator
    ) -> Array:
        """Draw a domain ``(count, N, K)`` for a weighted fit of a model without clusters.

        Such a fit predicts the domain's effect from the sample's design-weighted residuals. This
        method gathers the sample's X, y and weights for the reference code, which draws the
        transformed responses. They are returned on the original scale.
        """
        dense = self.dense
        rows = dense.rows_of(domain.number)
        X = dense.unit_designs(dense.x[rows])
        Z = np.ones((len(X), 1))  # the only random effect is the domain's
        effect_covs = dense.covs[:1]
        error_cov = dense.covs[-1]
        sample = WeightedDomain(X, dense.y[rows], dense.weights[rows], Z, effect_covs, error_cov)
        fixed = self._fixed_part(domain.x)
        y = plain_weighted_ebp(sample, self.beta, fixed, domain.linked, count, random)
        return self._to_original_scale(y)

    def _draw_extended(
        self, domain: DomainToDraw, count: int, random: np.random.Generator
    ) -> Array:
        """Draw a domain ``(count, N, K)`` with the reference predictor that has every option.

        It serves partly observed responses, exact zeros, domain-specific error variances and
        resampled errors. This method only gathers its inputs: each unit's x'beta, the 0/1 matrix Z
        of which random effects it has, and the distribution of those effects given the sample.
        `plain_extended_ebp` then draws y = x'beta + Z u + e, and keeps any observed values.
        """
        dense = self.dense
        rows = dense.rows_of(domain.number)
        n = rows.stop - rows.start

        # List the n sampled units first, and then the others, whose responses are unknown.
        x = np.vstack([dense.x[rows], domain.x])
        unknown = np.full((len(domain.x), dense.response_count), np.nan)
        y = np.vstack([dense.y[rows], unknown])
        z = np.vstack([dense.z[rows], unknown])
        clusters = [
            np.concatenate([survey_clusters[rows], new_clusters])
            for survey_clusters, new_clusters in zip(dense.levels[1:], domain.clusters, strict=True)
        ]
        incidence = incidence_matrices(len(x), clusters)
        Z = np.hstack(incidence)

        effect_covs = covariance_of_each_effect(dense.covs, incidence)
        effects = self._effects_given_sample(domain.number, Z[:n], effect_covs)
        scales = dense.error_scales
        # The mean and covariance of log(this domain's error standard deviation / the common one).
        log_scale = (scales.log_mean[domain.number], scales.log_cov[domain.number])
        residual_pool = self._residual_pool() if dense.empirical else None

        # The n sampled units count as part of the population only if the two are linked.
        population = slice(0, None) if domain.linked else slice(n, None)
        zero_parts = [
            self._zero_part(fitted, domain.number, x[population], Z[:n]) for fitted in self.zeros
        ]
        return plain_extended_ebp(
            self._to_original_scale,
            self._fixed_part(x[population]),
            Z[population],
            effects,
            dense.covs[-1],
            log_scale,
            residual_pool,
            zero_parts,
            y[population],
            z[population],
            count,
            random,
        )

    def _effects_given_sample(
        self, domain: int, Z_sample: Array, effect_covs: Array
    ) -> tuple[Array, Array]:
        """Return the mean and the covariance of all a domain's random effects, given its sample.

        ``Z_sample`` ``(n, effects)`` marks the effects that each sampled unit has, and
        ``effect_covs`` ``(effects, K, K)`` are their covariances before sampling.

        These are the best linear unbiased predictor Vu Z'V^-1 (y - X beta), and its error
        covariance Vu - Vu Z'V^-1 Z Vu, where V is the covariance of the sample's y.
        """
        dense = self.dense
        rows = dense.rows_of(domain)
        Vu = scipy.linalg.block_diag(*effect_covs)
        model = Domain.of(dense.split_by_response(dense.x[rows]), Vu, dense.covs[-1])
        model = model._replace(Z=np.kron(Z_sample, np.eye(dense.response_count)))
        # Apply the domain's own error variances, and drop the responses that were not observed.
        scales = dense.error_scales.working[domain]
        observed_model, observed_y = shown_part(model, dense.y[rows].ravel(), scales)
        return blup(observed_model, observed_y, self.beta)

    def _zero_part(
        self, fitted: FittedLogistic, domain: int, x: Array, Z_sample: Array
    ) -> ZeroPart:
        """Return the parts of the log odds that a response is zero, in units with covariates ``x``.

        They are the fixed part, the distribution of the random effects given the domain's sample,
        and the coefficients of two terms that link the odds to the other response.
        """
        regression, estimates = fitted
        # `owner` gives the response of each column of x, and `regression.k` is the one with zeros.
        is_own_term = self.dense.owner == regression.k
        own_term_count = is_own_term.sum()
        fixed_log_odds = x[:, is_own_term] @ estimates[:own_term_count]

        link_coefficients = np.zeros(2)  # a link term that is not used keeps its zero
        link_coefficients[regression.links] = estimates[own_term_count : regression.x.shape[1]]
        if_other_is_zero, slope_on_other = link_coefficients

        given_sample = self.dense.laplace(regression, estimates, domain, Z_sample)
        effects = (given_sample.mean, given_sample.cov)
        return ZeroPart(regression.k, fixed_log_odds, effects, if_other_is_zero, slope_on_other)

    def _residual_pool(self) -> Array:
        """Return the residuals from which errors are resampled, with mean 0 and covariance I.

        They come from the sampled units that have every response.

        Each is y - x'beta less its predicted effects, over its domain's relative error standard
        deviation. They are centred, and multiplied by the inverse Cholesky factor of their
        covariance. The predictor can then give them the fitted covariance, while they keep their
        shape.
        """
        dense = self.dense
        effects_by_level = dense.effects(self.beta)
        total_effects = sum(
            effects[group_of_row]
            for effects, group_of_row in zip(effects_by_level, dense.levels, strict=True)
        )
        residuals = dense.y - self._fixed_part(dense.x) - total_effects
        is_complete = ~np.isnan(residuals).any(axis=1)
        domain_of_row = dense.levels[0]
        residuals = residuals / dense.error_scales.working[domain_of_row]

        pool = residuals[is_complete]
        pool -= pool.mean(axis=0)
        cholesky_factor = np.linalg.cholesky(pool.T @ pool / len(pool))
        return pool @ np.linalg.inv(cholesky_factor).T

    def _fixed_part(self, x: Array) -> Array:
        """Return x'beta for each unit and response, ``(units, K)``, from covariates ``x``.

        The two responses' columns lie side by side in ``x``. A 0/1 matrix says which response each
        belongs to, and so sums the products x_j beta_j separately for each.
        """
        belongs_to_response = np.eye(self.dense.response_count)[self.dense.owner]  # (p, K)
        return (x * self.beta) @ belongs_to_response

    def _to_original_scale(self, y: Array) -> Array:
        """Undo each response's transformation: z = g^-1(y)."""
        return to_responses(self.transforms, y)
