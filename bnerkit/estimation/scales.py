"""``variance="domain"``: an error variance for each domain, shrunk towards the common one.

A domain's *scale* is the standard deviation of its errors, divided by the common one. Its residual
standard deviation, over the average of all, measures that scale with a sampling variance that
follows from its degrees of freedom. So the measured scales differ partly by chance. Their observed
variance less their sampling variance estimates the variance of the true scales. That sets how far
each is shrunk towards 1, just as domain means are shrunk, with both responses together.

Prediction draws each scale from a lognormal distribution with the shrunken mean and its variance.

Shapes use b data sets, n rows, D domains and K responses. A *group* is a cluster or, without
clusters, a domain.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import gammaln
from typing_extensions import override

from ..core.arrays import Array, quotient
from ..core.effects import Effects
from ..core.laws import Density, Errors, Extension, Law, NestedErrorLaw, Units
from ..core.levels import Grouping
from ..core.matrices import apply, diagonal, diagonal_matrix, transpose
from ..core.noise import Streams
from ..core.tree import Elimination

# No estimated scale is smaller, so that a domain of tied values cannot outweigh the survey.
_SMALLEST_SCALE = 0.05

# A drawn scale stays within this factor of its median. Under a log, a scale without a bound would
# give the response an infinite mean.
WIDEST_SCALE = 3.0

# A variance of the true scales that is within this many standard errors of zero is taken as zero.
# Chance alone shows some variance half the time, which would cost precision for nothing.
_STANDARD_ERRORS_OF_DOUBT = 2.0

_LARGEST_SQUARED_CORRELATION = 0.999  # keeps a domain's sampling covariance invertible
_NEARLY_ZERO = 1e-12  # keeps a divisor, or the diagonal of X'X / n, away from zero


@dataclass(frozen=True)
class LogScales(Effects):
    """The distribution of the logs of the domains' scales: normal, but with bounded draws."""

    @override
    def draw(self, streams: Streams, copies: Array | None = None) -> Self:
        """Draw normal logs, and squeeze them smoothly to within `WIDEST_SCALE` of the median.

        The tanh leaves small deviations nearly as they are, and caps large ones. Without a cap, a
        response that is modelled by its log would have an infinite mean.
        """
        bound = np.log(WIDEST_SCALE)
        # A drawn value is stored as a mean without variance, which is also what `with_domains`
        # makes.
        deviations = super().draw(streams).mean - self.mean
        return self.with_domains(self.mean + bound * np.tanh(deviations / bound))


@dataclass(frozen=True)
class ScaledErrors(Errors):
    """The ``common`` errors, each multiplied by its domain's scale, whose log is in ``logs``."""

    common: Errors = field(kw_only=True)
    logs: LogScales = field(kw_only=True)

    @override
    def draw(self, units: Units, streams: Streams, count: int) -> Array:
        """Draw the common errors ``(count, units, K)``, and multiply each by its domain's scale."""
        errors = self.common.draw(units, streams, count)
        errors *= self._unit_scales(units)
        return errors

    @override
    def describe(self, density: Density) -> Density | None:
        """Describe these errors for numerical integration: the common ones, times each scale.

        The scales have been drawn by then, so ``logs.mean`` holds their logs. None means that the
        predictor must simulate instead.
        """
        return self.common.describe(replace(density, scale=np.exp(self.logs.mean)))

    @override
    def of_response(self, k: int) -> Errors | None:
        """Return the errors of response ``k`` alone, or None if the common ones cannot say.

        This saves drawing the other response when no indicator reads it.
        """
        common = self.common.of_response(k)
        if common is None:
            return None
        return ScaledErrors(common.cov, common=common, logs=self.logs.of_response(k))

    @override
    def cov_of(self, units: Units) -> Array:
        """Return each unit's error covariance: Ve with entry (k, j) times scale_k scale_j."""
        return self.common.cov_of(units) * _outer(self._unit_scales(units))

    def _unit_scales(self, units: Units) -> Array:
        """Return the scale of each unit's domain, ``(b, units, K)``."""
        by_domain = np.exp(transpose(self.logs.mean))  # `Units` looks up along the last axis
        # Alike units share a row. Each row takes its domain's scale, and each unit its row's.
        by_unit = units.by_unit(units._by_row(by_domain))
        return transpose(by_unit)


@dataclass(frozen=True)
class DomainScales(Extension):
    """Gives a distribution `ScaledErrors`. The squared scales average 1, so Ve is the average."""

    logs: LogScales

    @classmethod
    def estimate(cls, grouping: Grouping, y: Array, *_: object) -> DomainScales:
        """Estimate the scales from surveys ``(b, n, K)``. The other parameters are not needed."""
        return cls(estimate_scales(grouping, y).logs)

    @override
    def apply(self, law: NestedErrorLaw, sampled: Array) -> Law:
        """Return ``law`` with each domain's errors multiplied by its scale.

        ``sampled`` has each domain's position in the survey. A domain without a sample has -1,
        which picks the last entry of ``logs``: the distribution of a scale given no data.
        """
        logs = self.logs.in_domains(sampled)
        return replace(law, errors=ScaledErrors(law.errors.cov, common=law.errors, logs=logs))


class Scales(NamedTuple):
    """The estimated scales of b data sets.

    Attributes
    ----------
    logs : LogScales
        The distribution of their logs, for the survey's D domains and then one without a sample.
    working : (b, D, K)
        The values at which the likelihood takes them as known.
    freedom : (b,)
        The effective number of parameters that they add to the model.
    """

    logs: LogScales
    working: Array
    freedom: Array

    @property
    def mean(self) -> Array:
        """The mean scale of each of the survey's domains, ``(b, D, K)``: a lognormal's mean."""
        return np.exp(self.logs.mean + diagonal(self.logs.cov) / 2)[:, :-1]


def estimate_scales(grouping: Grouping, y: Array) -> Scales:
    """Estimate the scales in each of the surveys ``y`` ``(b, n, K)``, from spread within groups.

    Each domain's residual standard deviation is measured, and shrunk towards the common one, since
    a small sample measures it badly. Prediction gets a lognormal distribution for each scale, and
    the likelihood gets *working* values to take as known.
    """
    log_means, log_covs, working, parameter_counts = [], [], [], []
    for survey in y:
        sums = _residual_sums(grouping, survey)
        shrunken = _shrink(_measure_scales(sums))
        log_mean, log_cov = _lognormal_parameters(shrunken, sums.freedom)
        log_means.append(log_mean)
        log_covs.append(log_cov)
        # The last row stands for a domain without a sample, which the likelihood does not need.
        working.append(_working_scales(shrunken.mean[:-1], sums.squares))
        parameter_counts.append(shrunken.parameter_count)
    logs = LogScales.of(np.array(log_means), np.array(log_covs))
    return Scales(logs, np.array(working), np.array(parameter_counts))


class _ResidualSums(NamedTuple):
    """What one survey's residuals within groups say of each domain's errors.

    Attributes
    ----------
    squares, freedom : (D, K)
        The residual sums of squares, and their degrees of freedom.
    correlation : (D,)
        The sampling correlation between the two responses' sums of squares.
    """

    squares: Array
    freedom: Array
    correlation: Array


def _residual_sums(grouping: Grouping, y: Array) -> _ResidualSums:
    """Sum the squared residuals of one survey ``y`` ``(n, K)`` by domain.

    If two errors have the correlation rho, their squares have the correlation rho^2. A domain's two
    sums have less, by the share of their rows that they have in common.
    """
    row_domain = grouping.regressors.domain
    is_shown = ~np.isnan(y)
    residuals = _residuals_within_groups(grouping, y)
    squares = _sum_by_domain(residuals**2, row_domain)
    group_freedom = np.maximum(grouping.total(is_shown.astype(float)) - 1, 0)
    freedom = _sum_by_domain(group_freedom, grouping.domain)

    is_complete = is_shown.all(1)
    pairs = residuals[is_complete]
    rho_squared = quotient(pairs.prod(1).sum() ** 2, (pairs**2).sum(0).prod())
    complete_rows = np.bincount(row_domain, is_complete)
    rows_by_response = _sum_by_domain(is_shown, row_domain)
    overlap = quotient(complete_rows, np.sqrt(rows_by_response.prod(1)))
    correlation = min(rho_squared, _LARGEST_SQUARED_CORRELATION) * overlap
    return _ResidualSums(squares, freedom, correlation)


def _residuals_within_groups(grouping: Grouping, y: Array) -> Array:
    """Return the residuals ``(n, K)`` of regressions with an intercept for each group.

    They hold no random effects. A missing response gets a residual of zero.

    So their spread measures a domain's errors alone. Subtracting each group's means has the same
    effect as fitting those intercepts.
    """
    regressors = grouping.regressors
    residuals = np.empty(y.shape)
    for k in range(regressors.responses):
        weight = np.where(np.isnan(y[:, k, None]), 0.0, 1.0)
        table = np.column_stack([regressors.x[:, regressors.owner == k], np.nan_to_num(y[:, k])])
        centred = (table - grouping.means(table, weight)[grouping.group]) * weight
        x = centred[:, :-1]
        response = centred[:, -1]
        # A term that is constant within groups leaves only rounding, which must not count.
        ridge = _NEARLY_ZERO * len(x) * np.eye(x.shape[1])
        slopes = np.linalg.solve(x.T @ x + ridge, x.T @ response)
        residuals[:, k] = response - x @ slopes
    return residuals


def _sum_by_domain(values: Array, domain: Array) -> Array:
    """Sum the rows of ``values`` ``(rows, K)`` by each one's ``domain``, to give ``(D, K)``."""
    return np.column_stack([np.bincount(domain, column) for column in values.T])


class _Measurements(NamedTuple):
    """Each domain's own estimate of its errors' standard deviations, before any shrinkage.

    Attributes
    ----------
    sd : (D, K)
        The unbiased estimates.
    is_measured : (D, K)
        Whether the domain has any degrees of freedom for that response.
    sampling_cov : (D, K, K)
        The sampling covariance of the estimates, each divided by its true value.
    """

    sd: Array
    is_measured: Array
    sampling_cov: Array


def _measure_scales(sums: _ResidualSums) -> _Measurements:
    """Turn sums of squares into unbiased standard deviations, with their sampling covariance.

    For normal errors, a standard deviation on f degrees of freedom has a mean of c times the true
    one, where c = sqrt(2 / f) Gamma((f + 1) / 2) / Gamma(f / 2). Divided by c, it is unbiased, and
    has the relative variance 1 / c^2 - 1.
    """
    is_measured = sums.freedom > 0
    freedom = np.where(is_measured, sums.freedom, 1)
    c = np.sqrt(2 / freedom) * np.exp(gammaln((freedom + 1) / 2) - gammaln(freedom / 2))
    sd = np.sqrt(sums.squares / freedom) / c
    relative_error = np.sqrt(1 / c**2 - 1)

    off_diagonal = np.where(_outer(is_measured), sums.correlation[:, None, None], 0.0)
    correlations = np.where(np.eye(sd.shape[1], dtype=bool), 1.0, off_diagonal)
    return _Measurements(sd, is_measured, correlations * _outer(relative_error))


class _ShrunkenScales(NamedTuple):
    """The scales given one survey: those of its D domains, then that of a domain without a sample.

    Attributes
    ----------
    mean, cov : (D + 1, K), (D + 1, K, K)
        The best linear predictor of each scale, and the covariance of its error.
    parameter_count : float
        The effective number of parameters: the sum of the weights on domains' own measurements.
    """

    mean: Array
    cov: Array
    parameter_count: float


def _shrink(measurements: _Measurements) -> _ShrunkenScales:
    """Shrink each domain's measured scale towards 1, by the best linear predictor.

    With S the covariance of the true scales and N a domain's sampling covariance, that is 1 + S (S
    + N)^-1 (measured - 1). So a domain with a small sample stays near the common variance. S is
    estimated first, from how much the measured scales differ.
    """
    responses = measurements.sd.shape[1]
    # A first pass weights the domains by their sampling variances alone. A second adds the variance
    # of the true scales that the first one found.
    true_cov = np.zeros((responses, responses))
    for _ in range(2):
        total_variance = diagonal(measurements.sampling_cov) + np.diag(true_cov)
        weights = np.where(measurements.is_measured, 1 / total_variance, 0.0)
        average_sd = quotient((weights * measurements.sd).sum(0), weights.sum(0))
        measured_scales = quotient(measurements.sd, average_sd)
        true_cov = _cov_of_true_scales(measured_scales, weights, measurements.sampling_cov)
        true_cov = _without_chance_variation(true_cov, measurements)

    # A measurement's error is proportional to the true scale, whose mean square is 1 + true_cov.
    precision = np.linalg.inv(measurements.sampling_cov * (1 + true_cov))
    precision = np.where(_outer(measurements.is_measured), precision, 0.0)
    # This is (true_cov^-1 + precision)^-1, without inverting either, since both may be singular.
    conditional_cov = Elimination.of(precision, true_cov).conditional_cov
    shrinkage = conditional_cov @ precision
    shrunken = 1 + apply(shrinkage, measured_scales - 1)

    mean = np.maximum(np.vstack([shrunken, np.ones(responses)]), _SMALLEST_SCALE)
    cov = np.concatenate([conditional_cov, true_cov[None]])
    return _ShrunkenScales(mean, cov, float(diagonal(shrinkage).sum()))


def _cov_of_true_scales(measured_scales: Array, weights: Array, sampling_cov: Array) -> Array:
    """Estimate the covariance S ``(K, K)`` of the true scales, by the method of moments.

    Let N be a domain's sampling covariance, and d its measured scales less 1. Entry by entry,
    E[d d'] = S + N (1 + S). So each domain estimates S by (d d' - N) / (1 + N), and those estimates
    are averaged under the ``weights`` ``(D, K)``. The result may have negative eigenvalues.
    """
    # The average was fitted to these same domains, which draws them towards it. Undo that.
    leverage = quotient(weights, weights.sum(0))
    deviations = (measured_scales - 1) / np.sqrt(np.maximum(1 - leverage, _NEARLY_ZERO))
    estimates = (_outer(deviations) - sampling_cov) / (1 + sampling_cov)
    pair_weights = _outer(weights)
    return quotient((pair_weights * estimates).sum(0), pair_weights.sum(0))


def _without_chance_variation(true_cov: Array, measurements: _Measurements) -> Array:
    """Cut the estimated covariance of the true scales down by what chance alone could show.

    Along each principal axis, a variance v with the standard error s becomes v - (2 s)^2 / v. That
    is zero at two standard errors, is taken as zero below them, and is nearly v well above them.

    If the scales were all equal, a domain with the sampling variance N would add 1 / (2 N^2) to the
    Fisher information about v. So s^2 is 1 over the sum of those.
    """
    variances, axes = np.linalg.eigh(true_cov)
    # Each domain's sampling variance along each axis, (D, K): the diagonal of axes' N axes.
    sampling_variances = diagonal(axes.T @ measurements.sampling_cov @ axes)
    has_every_response = measurements.is_measured.all(1, keepdims=True)
    information = np.where(has_every_response, 1 / (2 * sampling_variances**2), 0.0).sum(0)
    squared_threshold = quotient(np.array(_STANDARD_ERRORS_OF_DOUBT**2), information)
    kept_variances = np.maximum(variances - quotient(squared_threshold, variances), 0)
    return (axes * kept_variances) @ axes.T


def _lognormal_parameters(scales: _ShrunkenScales, freedom: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of the logs, for lognormal scales with these moments.

    ``scales.cov`` is taken as relative to the mean, and a lognormal with the relative variance v
    has logs of variance log(1 + v). The scales are then divided by their root mean square, with
    the degrees of ``freedom`` ``(D, K)`` as weights, so that Ve stays the average covariance.
    """
    relative_variance = diagonal(scales.cov)
    log_variance = np.log1p(relative_variance)
    to_log_scale = diagonal_matrix(np.sqrt(quotient(log_variance, relative_variance)))
    log_cov = to_log_scale @ scales.cov @ transpose(to_log_scale)

    expected_squares = (scales.mean**2 * (1 + relative_variance))[:-1]
    mean_square = quotient((freedom * expected_squares).sum(0), freedom.sum(0))
    mean_square = np.where(mean_square > 0, mean_square, 1)
    log_mean = np.log(scales.mean) - log_variance / 2 - np.log(mean_square) / 2
    return log_mean, log_cov


def _working_scales(scales: Array, squares: Array) -> Array:
    """Return the scales ``(D, K)`` that the likelihood takes as known.

    The likelihood divides the residual ``squares`` by the squared scales. Scales that were fitted
    to those very squares would lower their sum, and so shrink Ve. A common factor keeps the sum.
    """
    share_of_sum = quotient((squares / scales**2).sum(0), squares.sum(0))
    return scales * np.sqrt(np.where(share_of_sum > 0, share_of_sum, 1))


def _outer(values: Array) -> Array:
    """Return the outer product ``(..., K, K)`` of each vector ``(..., K)`` with itself."""
    return values[..., :, None] * values[..., None, :]
