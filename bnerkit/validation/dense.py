"""Hands a survey of any size and scaling to the reference likelihood in `bnerkit.plain`.

That code uses *dense* (full) covariance matrices, so it is slow in large domains and inaccurate for
badly scaled data. Three exact changes of coordinates avoid both, and are undone in the results:

1. Each response is divided by the standard deviation of its errors.
2. Each response's covariates are replaced by an orthonormal basis of them, and the response by its
   least squares residuals.
3. A large domain's rows are *rotated*. For an orthogonal Q, the rows of Q'[Z | X | y] follow the
   same model, because the errors are independent and alike. With the Q of a QR decomposition, one
   row for each random effect still involves the effects. A few more, the *error rows*, involve only
   errors. All the others are zero, and are dropped. Rows are not rotated if some responses are
   missing, or if the error variances differ between domains.

In the shapes, n counts units, K responses, p coefficients, L levels of random effects and D
domains. A *table* ``(rows, p + K)`` has covariates and then responses. A level's *incidence matrix*
has a row for each unit and a column for each effect, with 1 where the unit has that effect.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ..core.arrays import Array
from ..plain import likelihood as plain
from ..plain.halves_and_scales import PlainScales, plain_scales, shown_part
from ..plain.likelihood import Domain
from ..plain.weighted import WeightedDomain, scaled_weights, weighted_effects, weighted_fit
from ..plain.zeros import PlainLaplace, laplace
from ..survey.survey import Survey
from ..uncertainty.weights import Weighted

_MOST_WITHOUT_ROTATION = 1_000_000  # a domain is rotated if its size times the survey's is larger
_SPARE_ERROR_ROWS = 50  # error rows are rotated together once they pass twice the columns plus this

# Beyond these sizes the reference likelihood is not computed.
_MOST_EFFECTS = 1000  # random effects of one domain
_MOST_ENTRIES = 50_000_000  # one domain's units times its effects
_MOST_WORK = 2e10  # the sum of the cubes of the domains' sizes, if they cannot be rotated

# Full matrices magnify rounding errors by about their condition number.
_WELL_CONDITIONED = 1e5  # above this, even small domains are rotated
_HOPELESS = 1e13  # above this, rounding would decide the checks
_LEAST_EIGENVALUE = 1e-100  # prevents a division by zero


@dataclass(frozen=True)
class DenseFit:
    """The reference likelihood's results at some covariances, in the user's own units."""

    loglik: float
    beta: Array  # (p,)
    beta_cov: Array  # (p, p)

    @property
    def beta_se(self) -> Array:
        """The coefficients' standard errors."""
        return np.sqrt(np.diag(self.beta_cov))


class DenseLogistic(NamedTuple):
    """The data of the logistic regression for whether one response is exactly zero.

    Besides that response's own covariates, it may have two *link* terms: whether the other response
    is zero, and the other response's value.
    """

    k: int  # the response's position
    x: Array  # (n, terms) its own covariates, and then the link terms that are used
    links: Array  # (2,) whether each link term is used
    weights: Array  # (n,)


class SampleAndRest(NamedTuple):
    """The models of one domain's sampled units and of its other units, with the same effects."""

    sample: Domain
    y_sample: Array
    rest: Domain


class _Orthonormalised(NamedTuple):
    """The survey after the first two changes of coordinates that the module describes.

    The coefficients of this table are delta = to_basis beta - least_squares.
    """

    table: Array  # (n, p + K) the orthonormal basis, and then the least squares residuals
    to_basis: Array  # (p, p) upper triangular: turns the user's beta into coefficients of the basis
    least_squares: Array  # (p,) the coefficients of the basis that were taken out of the responses


class _ReducedDomain(NamedTuple):
    """One domain after any rotation."""

    model: Domain  # of the rows that involve the random effects
    y: Array  # those rows' responses, stacked in one vector
    error_rows: Array  # a table of the other rows that are not zero; empty without rotation


class _ReducedSurvey(NamedTuple):
    """All the domains after any rotation. The error rows, if there are any, form one more."""

    domains: list[Domain]
    y: list[Array]
    dropped_rows: int  # how many rows became zero


@dataclass(frozen=True)
class DenseSurvey:
    """A survey's rows, sorted by domain, and the covariances at which to evaluate its model.

    Attributes
    ----------
    x : (n, p) the covariates of all the responses, side by side.
    owner : (p,) the response that each column of ``x`` belongs to.
    y : (n, K) the transformed responses; NaN for one that is missing, or is modelled as a zero.
    levels : (L, n) the number of each row's domain, from 0, and then that of any cluster.
    covs : (L + 1, K, K) the covariance of each level's effects, and then of the errors.
    weights : (n,) the design weights.
    z : (n, K) the responses as observed.
    has_scales : whether the error variances are domain-specific.
    empirical : whether predictions resample their errors from the residuals.
    """

    x: Array
    owner: Array
    y: Array
    levels: Array
    covs: Array
    weights: Array
    z: Array
    has_scales: bool
    empirical: bool

    @classmethod
    def of(cls, survey: Survey, covs: Array) -> DenseSurvey:
        """Take a survey's raw rows, and none of the statistics that the fast code made of them."""
        return cls(
            x=survey.x,
            owner=survey.regressors.owner,
            y=survey.y,
            levels=np.array([level.of_row for level in survey.levels]),
            covs=covs,
            weights=survey.weights,
            z=survey.z,
            has_scales=survey.has_scales,
            empirical=survey.empirical,
        )

    @property
    def response_count(self) -> int:
        """The number of responses, K."""
        return self.y.shape[1]

    @property
    def domain_count(self) -> int:
        """The number of sampled domains, D."""
        return len(self._domain_sizes)

    @cached_property
    def error_sd(self) -> Array:
        """Each response's error standard deviation ``(K,)``, by which its values are divided."""
        return np.sqrt(np.diag(self.covs[-1]))

    @cached_property
    def rows_are_alike(self) -> bool:
        """Whether all rows have every response and the same error covariance, as rotation needs."""
        return not self.has_scales and not np.isnan(self.y).any()

    @cached_property
    def obstacle(self) -> str:
        """The reason why the reference likelihood cannot be computed, or "" if it can."""
        sizes = self._domain_sizes
        # Solving with an n x n matrix takes about n^3 operations.
        if not self.rows_are_alike and (sizes**3.0).sum() > _MOST_WORK:
            return "the domains are too large for full matrices"
        if self._condition_number > _HOPELESS:
            return "the covariances are too near singular for full matrices"
        effect_counts = self._effects_per_domain()
        if effect_counts.max() > _MOST_EFFECTS or (sizes * effect_counts).max() > _MOST_ENTRIES:
            return "a domain has too many effects for full matrices"
        return ""

    @cached_property
    def error_scales(self) -> PlainScales:
        """The reference estimates of each domain's error standard deviation over the common one.

        These ratios are exactly 1 unless the model has domain-specific error variances.
        """
        if self.has_scales:
            covariates = self.split_by_response(self.x)
            return plain_scales(covariates, self.y, self.levels[0], self.levels[-1])
        D = self.domain_count
        K = self.response_count
        return PlainScales(
            log_mean=np.zeros((D + 1, K)), log_cov=np.zeros((D + 1, K, K)), working=np.ones((D, K))
        )

    def rows_of(self, domain: int) -> slice:
        """Return the rows of a domain's sample. The number -1 stands for an unsampled domain."""
        if domain < 0:
            return slice(0, 0)
        return slice(self._domain_starts[domain], self._domain_starts[domain + 1])

    def split_by_response(self, x: Array) -> list[Array]:
        """Split covariates ``(rows, p)`` into a matrix for each response, of its own columns."""
        return [x[:, self.owner == k] for k in range(self.response_count)]

    def unit_designs(self, x: Array) -> Array:
        """Turn covariates ``(rows, p)`` into each unit's design matrix, ``(rows, K, p)``.

        Row k of a unit's matrix has response k's covariates, and zeros for the other response's.
        """
        belongs_to_response = self.owner == np.arange(self.response_count)[:, None]
        return x[:, None] * belongs_to_response

    def fit(self, *, reml: bool, weighted: Weighted = False) -> DenseFit:
        """Return the log-likelihood at ``covs``, and the coefficients with their covariance.

        They are found in the changed coordinates, where the coefficients are called delta, and then
        taken back to the user's. Only the coefficients use the weights.
        """
        domains, y, _ = self._reduced
        delta, delta_cov = plain.gls(domains, y)
        reduced_loglik = plain.loglik(domains, y, delta, delta_cov, reml=reml)
        loglik = self._loglik_of_original_data(reduced_loglik, reml=reml)
        if weighted:
            rescale = weighted is True  # and not "unscaled"
            delta, delta_cov = weighted_fit(self._weighted_domains, rescale=rescale)

        changed = self._orthonormalised
        to_user = scipy.linalg.solve_triangular(changed.to_basis, np.eye(len(delta)))
        beta = to_user @ (changed.least_squares + delta)
        return DenseFit(loglik, beta, to_user @ delta_cov @ to_user.T)

    def _loglik_of_original_data(self, reduced_loglik: float, *, reml: bool) -> float:
        """Correct a log-likelihood in the changed coordinates for each of the three changes.

        For speed and accuracy it was computed after dropping rows that a rotation made zero,
        dividing each response by its error standard deviation, and making the covariates
        orthonormal. Each of those moved it by a known constant, which is undone here.
        """
        # Each dropped row is an error of exactly zero, with the log density -log|2 pi Ve| / 2.
        log_determinant = np.linalg.slogdet(2 * np.pi * self._scaled_covs[-1]).logabsdet
        loglik = reduced_loglik - self._reduced.dropped_rows * log_determinant / 2
        # Dividing a value by its error standard deviation multiplied its density by that.
        observed_counts = np.isfinite(self.y).sum(axis=0)
        loglik -= observed_counts @ np.log(self.error_sd)
        if reml:  # its term -log|X'V^-1 X| / 2 depends on the basis
            loglik -= np.log(np.abs(np.diag(self._orthonormalised.to_basis))).sum()
        return float(loglik)

    def effects(self, beta: Array, weighted: Weighted = False) -> list[Array]:
        """Predict the random effects ``(groups, K)`` of the domains, and then of any clusters.

        Without weights, these are the best linear unbiased predictors (BLUPs) at this ``beta``.
        """
        changed = self._orthonormalised
        # Express beta in the rescaled, orthonormal coordinates in which the domains are stored.
        delta = changed.to_basis @ beta - changed.least_squares
        domain_effects = []
        cluster_effects = []
        for d in range(self.domain_count):
            if weighted:
                stacked = weighted_effects(self._weighted_domains[d], delta)
            else:
                stacked, _ = plain.blup(self._reduced.domains[d], self._reduced.y[d], delta)
            effects = stacked.reshape(-1, self.response_count) * self.error_sd
            domain_effects.append(effects[0])  # a domain's own effect comes before its clusters'
            cluster_effects.append(effects[1:])
        if len(self.levels) == 1:
            return [np.array(domain_effects)]
        return [np.array(domain_effects), np.concatenate(cluster_effects)]

    def logistic(self, k: int, *, correlated: bool, weighted: bool = False) -> DenseLogistic:
        """Set up the logistic regression for whether response ``k`` is exactly zero.

        In a ``correlated`` model, the odds depend on the other response too. If both responses have
        zeros, the first is modelled on its own, and the second given the first.
        """
        both_have_zeros = np.isnan(self.y).any(axis=0).sum() == 2
        depends_on_other = correlated and not (both_have_zeros and k == 0)
        # Whether to use each of two further terms: "the other response is zero", and its value.
        links = np.array([depends_on_other and both_have_zeros, depends_on_other])

        other_response = self.y[:, -1 - k]  # NaN where it is zero
        link_terms = np.column_stack([np.isnan(other_response), np.nan_to_num(other_response)])
        x = np.hstack([self.x[:, self.owner == k], link_terms[:, links]])
        weights = self.weights if weighted else np.ones(len(x))
        return DenseLogistic(k, x, links, weights)

    def laplace(
        self, regression: DenseLogistic, values: Array, domain: int, Z: Array | None = None
    ) -> PlainLaplace:
        """Apply Laplace's approximation to a logistic regression's likelihood in one domain.

        ``values`` has the coefficients, then the variance of the domains' effects, and then that of
        any clusters'. ``Z`` says which effects each sampled unit has. Give it to add columns for
        clusters that have no sampled unit.

        That likelihood is an integral over the domain's random effects, and has no formula. The
        approximation replaces the integrand by a normal curve about its peak. The result has the
        log-likelihood, and the approximate mean and covariance of the effects given the sample.
        """
        rows = self.rows_of(domain)
        if Z is None:
            Z = np.hstack(self._incidence(rows))
        term_count = regression.x.shape[1]
        fixed_log_odds = regression.x[rows] @ values[:term_count]
        domain_variance = values[term_count]
        cluster_variances = np.full(Z.shape[1] - 1, values[-1])
        effect_sd = np.sqrt(np.append(domain_variance, cluster_variances))
        is_zero = np.isnan(self.y[rows, regression.k])
        unit_weights, effect_weights = scaled_weights(regression.weights[rows], Z)
        return laplace(fixed_log_odds, Z, effect_sd, is_zero, unit_weights, effect_weights)

    def sample_and_rest(self, domain: int, x: Array, clusters: Sequence[Array]) -> SampleAndRest:
        """Return the models of a domain's sample, and of further units with the covariates ``x``.

        ``clusters`` is empty, or holds one array with those units' cluster numbers. Both models
        take the user's own beta, and describe the responses divided by `error_sd`.

        Each model is y = X beta + Z u + e. The reference predictor needs both, to find the
        distribution of the further units given the sample, through the effects u that they share.
        """
        rows = self.rows_of(domain)
        sd_of_term = self.error_sd[self.owner]
        table = np.hstack([self.x[rows] / sd_of_term, self.y[rows] / self.error_sd])
        sample, y_sample, _ = self._reduce_domain(table, self._incidence(rows))

        # Both models need the same vector of effects: the domain's, those of the sampled clusters,
        # and then those of any other clusters, which no sampled unit has.
        incidence = [np.ones((len(x), 1))]
        for survey_clusters, unit_clusters in zip(self.levels[1:], clusters, strict=True):
            all_clusters = np.union1d(survey_clusters[rows], unit_clusters)
            incidence.append((unit_clusters[:, None] == all_clusters).astype(float))
        rest = self._domain_model(x / sd_of_term, incidence)
        extra_columns = len(rest.Vu) - len(sample.Vu)
        padded_Z = np.pad(sample.Z, [(0, 0), (0, extra_columns)])
        return SampleAndRest(sample._replace(Z=padded_Z, Vu=rest.Vu), y_sample, rest)

    @cached_property
    def _domain_sizes(self) -> Array:
        """Each domain's sample size, ``(D,)``.

        Row 0 of ``levels`` holds each unit's domain number.
        """
        return np.bincount(self.levels[0])

    @cached_property
    def _domain_starts(self) -> Array:
        """The first row of each domain, and then the number of rows, ``(D + 1,)``."""
        return np.append(0, self._domain_sizes.cumsum())

    def _effects_per_domain(self) -> Array:
        """Count each domain's random effects ``(D,)``: its own, and one for each cluster in it.

        The count decides whether the domain's full matrices would be too large to build.
        """
        counts = np.ones(self.domain_count, dtype=int)
        for clusters in self.levels[1:]:
            domain_of_cluster, _ = np.unique([self.levels[0], clusters], axis=1)
            counts += np.bincount(domain_of_cluster)
        return counts

    @cached_property
    def _scaled_covs(self) -> Array:
        """The covariances ``(L + 1, K, K)``, once each response is divided by its `error_sd`."""
        return self.covs / np.outer(self.error_sd, self.error_sd)

    @cached_property
    def _condition_number(self) -> float:
        """Roughly the largest eigenvalue over the least, for the largest domain's covariance V.

        After scaling, the largest is about n_d trace(Vu) + 1, and the least is that of the errors.

        Solving with V magnifies rounding errors by about this factor. A large value calls for
        rotating the rows first, and a huge one for skipping the check.
        """
        total_effect_variance = self._scaled_covs[:-1].sum(axis=0).trace()
        largest = self._domain_sizes.max() * total_effect_variance + 1
        least = np.linalg.eigvalsh(self._scaled_covs[-1])[0]
        return float(largest / max(least, _LEAST_EIGENVALUE))

    @cached_property
    def _orthonormalised(self) -> _Orthonormalised:
        """The survey with orthonormal covariates, and scaled residuals in place of its responses.

        Each response's covariates are decomposed as QR, and Q is the new basis.

        Each response y is divided by its error standard deviation, and replaced by y - Q Q'y. The
        model is the same but for its coefficients, and its full matrices lose far less to rounding.
        """
        term_count = len(self.owner)
        table = np.empty((len(self.y), term_count + self.response_count))
        least_squares = np.empty(term_count)
        blocks = []
        for k, error_sd in enumerate(self.error_sd):
            columns = np.flatnonzero(self.owner == k)
            Q, R = np.linalg.qr(self.x[:, columns])
            y = self.y[:, k] / error_sd
            # Whatever is subtracted here is added back to beta, so gaps may be filled with a mean.
            least_squares[columns] = np.nan_to_num(y, nan=np.nanmean(y)) @ Q
            table[:, columns] = Q
            table[:, term_count + k] = y - Q @ least_squares[columns]
            blocks.append(R / error_sd)
        return _Orthonormalised(table, scipy.linalg.block_diag(*blocks), least_squares)

    @cached_property
    def _reduced(self) -> _ReducedSurvey:
        """Every domain's model and responses, after all three changes of coordinates.

        The reference likelihood inverts a full matrix for each domain, so fewer rows make it much
        faster. A QR rotation leaves a large domain with one row for each random effect, and a few
        *error rows* that involve no effect. The error rows of all the domains are gathered into one
        extra domain. Rows that became zero are only counted, for the log-likelihood's constant.
        """
        table = self._orthonormalised.table
        domains = []
        responses = []
        error_rows = table[:0]
        rows_with_effects = 0
        for d, scales in enumerate(self.error_scales.working):
            rows = self.rows_of(d)
            reduced = self._reduce_domain(table[rows], self._incidence(rows))
            rows_with_effects += len(reduced.y) // self.response_count
            # Apply the domain's own error variances, and drop the responses that were not observed.
            model, y = shown_part(reduced.model, reduced.y, scales)
            domains.append(model)
            responses.append(y)
            error_rows = np.concatenate([error_rows, reduced.error_rows])
            # Error rows are alike in every domain, so they can be rotated together to stay few.
            if len(error_rows) > 2 * table.shape[1] + _SPARE_ERROR_ROWS:
                error_rows = _rotate(error_rows)

        if len(error_rows) > 0:
            x, y = self._split_table(error_rows)
            no_effect = np.zeros((len(error_rows), 1))
            domains.append(self._domain_model(x, [no_effect]))
            responses.append(y.ravel())
        return _ReducedSurvey(domains, responses, len(table) - rows_with_effects - len(error_rows))

    @cached_property
    def _weighted_domains(self) -> list[WeightedDomain]:
        """Every domain as the reference code for design weights takes it, without rotation.

        Each holds its units' design matrices, responses and weights, the 0/1 matrix Z of their
        random effects, and the covariances. Rotating would mix rows that have different weights.
        """
        domains = []
        for d, scales in enumerate(self.error_scales.working):
            rows = self.rows_of(d)
            x, y = self._split_table(self._orthonormalised.table[rows])
            incidence = self._incidence(rows)
            Z = np.hstack(incidence)
            effect_covs = covariance_of_each_effect(self._scaled_covs, incidence)
            # `scales` are this domain's error standard deviations over the common ones.
            error_cov = self._scaled_covs[-1] * np.outer(scales, scales)
            designs = self.unit_designs(x)
            weights = self.weights[rows]
            domains.append(WeightedDomain(designs, y, weights, Z, effect_covs, error_cov))
        return domains

    def _incidence(self, rows: slice) -> list[Array]:
        """Return each level's incidence matrix, for the sampled units of one domain."""
        return incidence_matrices(rows.stop - rows.start, self.levels[1:, rows])

    def _split_table(self, table: Array) -> tuple[Array, Array]:
        """Split rows [x | y] into their covariates ``(rows, p)`` and responses ``(rows, K)``."""
        term_count = len(self.owner)
        return table[:, :term_count], table[:, term_count:]

    def _reduce_domain(self, table: Array, incidence: list[Array]) -> _ReducedDomain:
        """Build one domain's model from its rows [x | y], rotating them first if that is needed.

        Rotation replaces [Z | x | y] by the triangle R of its QR decomposition. Z has a column for
        each random effect, so only that many rows of R involve the effects.
        """
        is_large = len(table) * len(self.y) > _MOST_WITHOUT_ROTATION
        is_ill_conditioned = self._condition_number > _WELL_CONDITIONED
        error_rows = table[:0]
        if self.rows_are_alike and (is_large or is_ill_conditioned):
            level_ends = np.cumsum([matrix.shape[1] for matrix in incidence])
            effect_count = level_ends[-1]
            R = _rotate(np.hstack([*incidence, table]))
            rotated_Z = R[:effect_count, :effect_count]
            incidence = np.split(rotated_Z, level_ends[:-1], axis=1)
            table = R[:effect_count, effect_count:]
            error_rows = R[effect_count:, effect_count:]
        x, y = self._split_table(table)
        return _ReducedDomain(self._domain_model(x, incidence), y.flatten(), error_rows)

    def _domain_model(self, x: Array, incidence: Sequence[Array]) -> Domain:
        """Build y = X beta + Z u + e for rows with covariates ``x``, with the scaled covariances.

        The paper's Z gives every unit the domain's effect. Here Z comes from the ``incidence``
        matrices, which allows for clusters and for rotated rows.
        """
        effect_covs = covariance_of_each_effect(self._scaled_covs, incidence)
        # The effects are independent, so their joint covariance is block diagonal.
        Vu = effect_covs[0] if len(effect_covs) == 1 else scipy.linalg.block_diag(*effect_covs)
        model = Domain.of(self.split_by_response(x), Vu, self._scaled_covs[-1])
        Z = np.kron(np.hstack(incidence), np.eye(self.response_count))  # each effect has K parts
        return model._replace(Z=Z)


def incidence_matrices(unit_count: int, clusters: Iterable[Array]) -> list[Array]:
    """Return, for each level, a 0/1 matrix that shows which effect each unit of a domain has.

    The first is a column of ones, since all share the domain's effect. If ``clusters`` holds an
    array of the units' cluster numbers, a second matrix has a column for each cluster.
    """
    matrices = [np.ones((unit_count, 1))]
    for numbers in clusters:
        is_in_cluster = numbers[:, None] == np.unique(numbers)
        matrices.append(is_in_cluster.astype(float))
    return matrices


def covariance_of_each_effect(covs: Array, incidence: Sequence[Array]) -> Array:
    """Repeat each level's covariance once for each column of its incidence matrix.

    ``covs`` is ``(L + 1, K, K)``, and the result is ``(effects, K, K)``.
    """
    effect_counts = [matrix.shape[1] for matrix in incidence]
    return np.repeat(covs[: len(incidence)], effect_counts, axis=0)


def _rotate(rows: Array) -> Array:
    """Return the triangle R of ``rows`` = QR. That is Q' times the rows, less the rows of zeros."""
    return np.asarray(np.linalg.qr(rows, mode="r"))
