"""The paper's model, with one level of effects: its likelihood, and its law given the sample.

The *deviance* is -2 log-likelihood, with beta profiled out. With ``P_g`` the inverse of
``Ve + size_g Vu`` and ``R_g`` the residual scatter of size class g,

    deviance = nK log 2pi + sum_g [ -count_g log|P_g| + tr(P_g R_g) ].

REML adds ``log|X'V^-1 X| - p log 2pi``, as nlme and statsmodels do. Derivatives are taken by the
lower triangle of Vu, then that of Ve, in which V is linear.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from typing_extensions import override

from ..core.arrays import Array
from ..core.effects import Effects
from ..core.laws import NestedErrorLaw
from ..core.matrices import apply, invert, invert_scaled, symmetric_basis, transpose, triangle
from ..core.parameters import Parameters
from ..core.statistics import Regressors, Statistics, summarise
from . import starts
from .likelihood import Evaluated, Likelihood


def effects_given(parameters: Parameters, sizes: Array, residual_means: Array) -> Effects:
    """Return u_d | y_s ~ N(G_d r_d, Vu - G_d Vu), where G_d = n_d Vu (Ve + n_d Vu)^-1.

    Vu is never inverted, so it may be singular. A domain of size 0 gets N(0, Vu).
    """
    distinct, which = np.unique(sizes, return_inverse=True)
    cov_u, cov_e = parameters.cov_u[:, None], parameters.cov_e[:, None]
    weight = cov_u @ invert(cov_e + distinct[:, None, None] * cov_u)[0]
    # Vu (Ve + n Vu)^-1 Ve equals Vu - G Vu, without the cancellation when n is large.
    cov = weight @ cov_e
    mean = apply(weight[:, which], residual_means * sizes[:, None])
    return Effects.of(mean, ((cov + transpose(cov)) / 2)[:, which])


@dataclass(frozen=True)
class OneLevel(Likelihood):
    """The likelihood of the paper's model, from the statistics of b surveys."""

    stats: Statistics
    reml: bool = True

    def __len__(self) -> int:
        return len(self.stats)

    @property
    @override
    def regressors(self) -> Regressors:
        return self.stats.regressors

    @property
    @override
    def counts(self) -> Array:
        return np.array([len(self.regressors.sizes), len(self.regressors.x)])

    @property
    @override
    def vectors(self) -> int:
        return len(self.regressors.class_size)

    @override
    def response(self, k: int) -> OneLevel:
        return replace(self, stats=self.stats.response(k))

    @override
    def of_responses(self, y: Array) -> OneLevel:
        return replace(self, stats=summarise(self.regressors, y))

    @override
    def evaluate(self, covs: Array) -> Evaluation:
        return evaluate(self.stats, covs[:, 0], covs[:, 1], reml=self.reml)

    @override
    def gradient(self, at: Evaluation) -> Array:
        return gradient(at)

    @override
    def derivatives(self, at: Evaluation, frames: Array) -> tuple[Array, Array]:
        # With one level, both matrices are diagonal in the same frame.
        return derivatives(at, frames[:, 0])

    @override
    def information(self, at: Evaluation) -> Array:
        return information(at)

    @override
    def moment_start(self) -> Array:
        return np.stack(starts.moments(self.stats), axis=1)

    @override
    def wide_starts(self) -> Array:
        cov_u, cov_e = self.moment_start()[0]
        pairs = starts.spread_out(cov_u, cov_e) + starts.along_ridge(self.stats, cov_u)
        return np.array(pairs)

    @override
    def levels_disagree(self, covs: Array) -> bool:
        return starts.errors_disagree(self.stats, covs[-1])

    @override
    def law(self, parameters: Parameters, sampled: Array | None = None) -> NestedErrorLaw:
        sizes, means = self.regressors.sizes, self.stats.residual_means(parameters.beta)
        if sampled is not None:
            sizes, means = np.where(sampled >= 0, sizes[sampled], 0), means[:, sampled]
        effects = effects_given(parameters, sizes, means)
        return NestedErrorLaw.of(parameters, self.regressors.owner, effects)


@dataclass(frozen=True)
class Evaluation(Evaluated):
    """The likelihood at b pairs of covariance matrices.

    Attributes
    ----------
    precision, scatter : (b, G, K, K) ``P_g`` and ``R_g``.
    x_residual : (b, G, p, K) scatter of the covariates against the residuals.
    """

    stats: Statistics
    reml: bool
    deviance: Array
    delta: Array
    delta_cov: Array
    precision: Array
    scatter: Array
    x_residual: Array


def evaluate(stats: Statistics, cov_u: Array, cov_e: Array, *, reml: bool) -> Evaluation:
    """Evaluate the deviance at covariances ``(b, K, K)``; ``stats`` holds b data sets or one.

    The statistics are of least-squares residuals. So generalised least squares gives ``delta``, the
    step from the least-squares coefficients to beta, and `Statistics.to_beta` adds it to them.
    """
    regressors = stats.regressors
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        size = regressors.class_size[:, None, None]
        precision, determinant = invert(cov_e[:, None] + size * cov_u[:, None])
        delta_cov, log_information = invert_scaled(_weighted_xx(stats, precision))
        score = (stats.xy * precision[:, :, regressors.owner]).sum((1, 3))
        delta = (delta_cov @ score[..., None])[..., 0]

        coefficients = regressors.by_response(delta)[:, None]
        x_residual = stats.xy - regressors.xx @ coefficients
        scatter = (
            stats.yy - transpose(stats.xy) @ coefficients - transpose(coefficients) @ x_residual
        )
        deviance = (
            len(regressors.x) * regressors.responses * np.log(2 * np.pi)
            + np.log(determinant) @ regressors.class_count
            + (precision * scatter).sum((1, 2, 3))
        )
    if reml:
        deviance = deviance + log_information + regressors.reml_constant
    return Evaluation(stats, reml, deviance, delta, delta_cov, precision, scatter, x_residual)


def gradient(at: Evaluation) -> Array:
    """Return the gradient of the deviance, ``(b, m)``."""
    sandwich = at.precision @ (at.scatter + _leverage(at)) @ at.precision
    return _gradient(at, _counted(at, at.precision) - sandwich)


def derivatives(at: Evaluation, frame: Array) -> tuple[Array, Array]:
    """Return the gradient ``(b, m)`` and the exact Hessian ``(b, m, m)`` of the deviance.

    They are by A and B in ``Vu = F A F'`` and ``Ve = F B F'``, for frames F ``(b, K, K)``.
    Changing frame afterwards would square the rounding error of nearly singular covariances,
    enough to make a maximum look like a saddle.
    """
    half = at.precision @ frame[:, None]
    precision = transpose(frame)[:, None] @ half
    sandwich = transpose(half) @ (at.scatter + _leverage(at)) @ half
    changes = _precision_derivatives(at, half)
    pull = (changes[..., at.stats.regressors.owner, :] * at.x_residual[:, None]).sum((2, 4))
    hessian = (
        _traces(at, precision, 2 * sandwich - _counted(at, precision))
        - 2 * pull @ at.delta_cov @ transpose(pull)
        - _coefficient_traces(at, changes)
    )
    return _gradient(at, _counted(at, precision) - sandwich), hessian


def information(at: Evaluation) -> Array:
    """Return the expected Fisher information of the variance parameters, ``(b, m, m)``."""
    precision = at.precision
    right = _counted(at, precision) - 2 * precision @ _leverage(at) @ precision
    coefficients = _coefficient_traces(at, _precision_derivatives(at, precision))
    return (_traces(at, precision, right) + coefficients) / 2


def _weighted_xx(stats: Statistics, weights: Array) -> Array:
    """Sum X'WX over size classes, for K x K weights ``(..., G, K, K)``."""
    regressors, lead = stats.regressors, weights.shape[:-3]
    total = np.empty(lead + regressors.xx.shape[1:])
    for k, j, block, xx in regressors.blocks:
        total[..., *block] = (weights[..., k, j] @ xx).reshape(total[..., *block].shape)
    return total


def _leverage(at: Evaluation) -> Array:
    """Return each size class's X (X'V^-1 X)^-1 X', which REML adds to the residual scatter."""
    leverage = np.zeros_like(at.precision)
    for k, j, block, xx in at.stats.regressors.blocks if at.reml else ():
        leverage[..., k, j] = at.delta_cov[:, *block].reshape(len(leverage), -1) @ xx.T
    return leverage


def _counted(at: Evaluation, by_class: Array) -> Array:
    return at.stats.regressors.class_count[:, None, None] * by_class


def _loadings(at: Evaluation) -> tuple[Array, Array]:
    """Return how much of Vu and of Ve each size class holds, ``(2, G)``, and the matrix basis."""
    size = at.stats.regressors.class_size
    return size ** np.array([[1], [0]]), symmetric_basis(at.precision.shape[-1])


def _gradient(at: Evaluation, right: Array) -> Array:
    """Sum ``tr(dV_i right)`` over size classes."""
    loadings, basis = _loadings(at)
    by_matrix = loadings @ right.reshape(*right.shape[:2], -1)
    return (by_matrix @ basis.reshape(len(basis), -1).T).reshape(len(right), -1)


def _traces(at: Evaluation, left: Array, right: Array) -> Array:
    """Sum ``tr(dV_i left dV_j right)`` over size classes."""
    loadings, basis = _loadings(at)
    batch, classes, size = right.shape[:3]
    pairs = (loadings[:, None] * loadings).reshape(4, classes)
    outer = left.reshape(batch, classes, -1, 1) * right.reshape(batch, classes, 1, -1)
    summed = pairs @ outer.reshape(batch, classes, -1)
    blocks = (summed @ _trace_selector(size)).reshape(batch, 2, 2, len(basis), len(basis))
    return blocks.transpose(0, 1, 3, 2, 4).reshape(batch, 2 * len(basis), -1)


@cache
def _trace_selector(size: int) -> Array:
    basis = symmetric_basis(size)
    return np.einsum("iab,jcd->bcdaij", basis, basis).reshape(size**4, -1)


def _precision_derivatives(at: Evaluation, half: Array) -> Array:
    """Return ``P dV_i P`` for each parameter and size class, ``(b, m, G, K, K)``, from ``P F``."""
    loadings, basis = _loadings(at)
    rows, columns = triangle(half.shape[-1])
    by_column = np.moveaxis(half, 3, 1)
    outer = by_column[:, rows, :, :, None] * by_column[:, columns, :, None, :]
    changes = (outer + transpose(outer)) * (basis.sum((1, 2)) / 2)[:, None, None, None]
    return np.concatenate([changes * loadings[0][:, None, None], changes], axis=1)


def _coefficient_traces(at: Evaluation, changes: Array) -> Array | float:
    """Return the part of REML's curvature that comes through log|X'V^-1 X|."""
    if not at.reml:
        return 0.0
    product = at.delta_cov[:, None] @ _weighted_xx(at.stats, changes)
    flat = product.reshape(*product.shape[:2], -1)
    return flat @ transpose(transpose(product).reshape(flat.shape))
