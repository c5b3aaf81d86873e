"""The paper's model, y = x'beta + u_d + e: its likelihood, and the effects given the sample.

This computes what `plain/likelihood.py` does, without forming the covariance V of all the rows.
Read `evaluate`, `OneLevel.law` and `effects_given`. The rest is derivatives, for Newton's method.

Replace a domain's n_d units by their mean times sqrt(n_d), and by n_d - 1 orthogonal contrasts.
These new units are independent. The mean has the covariance Ve + n_d Vu, and a contrast has Ve,
since u_d cancels in it. So the survey falls into a few *size classes* g: one for all the contrasts,
with size s_g = 0, and one for the means of the domains of each sample size s_g. For each class,

    c_g   is its number of new units,
    P_g   is their *precision*, (Ve + s_g Vu)^-1, and
    R_g   is their residual *scatter*, the sum of r r' over their residuals r = y - x'beta.

The *deviance* is -2 log-likelihood, at the generalised least squares estimate of beta:

    deviance = nK log 2pi + sum_g [ -c_g log|P_g| + tr(P_g R_g) ].

REML adds log|X'V^-1 X| - p log 2pi, as nlme and statsmodels do.

Shapes use b data sets, n rows, D domains, G size classes, K responses and p coefficients. The m
variance parameters are the T entries in the lower triangle of Vu, and then the T in that of Ve.

In the derivatives, ``at`` is the likelihood as evaluated at some covariances, and

    E_gi  is the derivative of class g's covariance, Ve + s_g Vu, by parameter i,
    C     is (X'V^-1 X)^-1, the covariance of the coefficients (``delta_cov``), and
    H_g   is the sum of x C x' over the class: the scatter that fitting the coefficients takes out.

C and H_g enter the traces only under REML. `symmetric_basis` lists the derivatives of a symmetric
matrix by each of its T entries. A *frame* F changes the parameters to the entries of A in F A F'.
A coefficient's ``owner`` is the response that it belongs to.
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


@dataclass(frozen=True)
class OneLevelEvaluation(Evaluated):
    """The likelihood at b pairs of covariance matrices, with what its derivatives need.

    Attributes
    ----------
    precision, scatter : (b, G, K, K)
        P_g and R_g.
    x_residual : (b, G, p, K)
        The sums of products of the terms with the residuals, in each size class.
    """

    stats: Statistics
    reml: bool
    deviance: Array
    delta: Array
    delta_cov: Array
    precision: Array
    scatter: Array
    x_residual: Array


def evaluate(stats: Statistics, cov_u: Array, cov_e: Array, *, reml: bool) -> OneLevelEvaluation:
    """Return the deviance at covariances ``(b, K, K)``; ``stats`` holds b data sets or one.

    In ``stats``, y stands for the ordinary least squares residuals. So generalised least squares
    gives ``delta``, the step from the ordinary coefficients to beta.

    The optimiser minimises this. Each size class has one small covariance matrix, so X'V^-1 X and
    X'V^-1 y are sums over the classes, and the cost does not grow with the sample.
    """
    regressors = stats.regressors
    # Unusable covariances give a deviance of NaN, which the optimiser rejects.
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        sizes = regressors.class_size[:, None, None]
        class_cov = cov_e[:, None] + sizes * cov_u[:, None]
        precision, determinant = invert(class_cov)

        # Generalised least squares: delta = (X'V^-1 X)^-1 X'V^-1 y.
        weighted_xx = _weighted_xx(regressors, precision)
        # `stats.xy` and `stats.yy` are each class's X'y and y'y, and `regressors.xx` its X'X.
        weighted_xy = (stats.xy * precision[:, :, regressors.owner]).sum((1, 3))
        delta_cov, log_information = invert_scaled(weighted_xx)
        delta = (delta_cov @ weighted_xy[..., None])[..., 0]

        # The residuals r = y - X B have X'r = X'y - X'X B, and r'r = y'y - y'X B - B'X'r.
        # B has a column for each response, with zeros for the other response's terms.
        coefficients = regressors.by_response(delta)[:, None]
        x_residual = stats.xy - regressors.xx @ coefficients
        y_residual = stats.yy - transpose(stats.xy) @ coefficients
        scatter = y_residual - transpose(coefficients) @ x_residual

        constant = len(regressors.x) * regressors.responses * np.log(2 * np.pi)
        log_determinant = np.log(determinant) @ regressors.class_count
        residual_squares = (precision * scatter).sum((1, 2, 3))
        deviance = constant + log_determinant + residual_squares
    if reml:
        deviance = deviance + log_information + regressors.reml_constant
    return OneLevelEvaluation(
        stats, reml, deviance, delta, delta_cov, precision, scatter, x_residual
    )


def effects_given(parameters: Parameters, sizes: Array, residual_means: Array) -> Effects:
    """Return the distribution of each domain's random effect, given its sample.

    With the sample ``sizes`` n_d ``(D,)`` and the ``residual_means`` r_d ``(b, D, K)``, it is

        u_d | y_s ~ N(G_d r_d, Vu - G_d Vu),   where G_d = n_d Vu (Ve + n_d Vu)^-1.

    Vu is never inverted, so it may be singular. A domain of size 0 gets N(0, Vu).
    """
    # Domains of one size share their matrices, so each is worked out once.
    distinct_sizes, size_of_domain = np.unique(sizes, return_inverse=True)
    cov_u = parameters.cov_u[:, None]
    cov_e = parameters.cov_e[:, None]
    precision, _ = invert(cov_e + distinct_sizes[:, None, None] * cov_u)
    shrinkage_per_unit = cov_u @ precision  # G_d / n_d

    residual_sums = residual_means * sizes[:, None]
    mean = apply(shrinkage_per_unit[:, size_of_domain], residual_sums)

    # Vu (Ve + n Vu)^-1 Ve equals Vu - G Vu, without the cancellation when n is large.
    cov = shrinkage_per_unit @ cov_e
    symmetric_cov = (cov + transpose(cov)) / 2  # undoes rounding
    return Effects.of(mean, symmetric_cov[:, size_of_domain])


@dataclass(frozen=True)
class OneLevel(Likelihood):
    """The likelihood of the paper's model, from the statistics of b surveys.

    `Likelihood` says what each method is for.
    """

    stats: Statistics
    reml: bool = True

    def __len__(self) -> int:
        return len(self.stats)

    @override
    def evaluate(self, covs: Array) -> OneLevelEvaluation:
        """Return the deviance and beta at ``covs``, which holds Vu and then Ve."""
        return evaluate(self.stats, covs[:, 0], covs[:, 1], reml=self.reml)

    @override
    def law(self, parameters: Parameters, sampled: Array | None = None) -> NestedErrorLaw:
        """Return the distribution of unobserved units, with each u_d conditioned on the sample.

        ``sampled`` lists, for each wanted domain, its position in the survey or -1 if it has no
        sample. The default is the survey's own domains.
        """
        sizes = self.regressors.sizes
        residual_means = self.stats.residual_means(parameters.beta)
        if sampled is not None:
            # A domain without a sample gets size 0, so the mean that -1 picks has no effect.
            sizes = np.where(sampled >= 0, sizes[sampled], 0)
            residual_means = residual_means[:, sampled]
        effects = effects_given(parameters, sizes, residual_means)
        return NestedErrorLaw.of(parameters, self.regressors.owner, effects)

    @property
    @override
    def regressors(self) -> Regressors:
        return self.stats.regressors

    @property
    @override
    def counts(self) -> Array:
        """The numbers of sampled domains and of units."""
        domains = len(self.regressors.sizes)
        units = len(self.regressors.x)
        return np.array([domains, units])

    @property
    @override
    def vectors(self) -> int:
        """About how many vectors of p numbers an evaluation holds: one for each size class."""
        return len(self.regressors.class_size)

    @override
    def response(self, k: int) -> OneLevel:
        """Return the likelihood of response ``k`` alone, for a fit without correlations."""
        return replace(self, stats=self.stats.response(k))

    @override
    def of_responses(self, y: Array) -> OneLevel:
        """Return the likelihoods of other responses ``(b, n, K)`` with the same covariates."""
        return replace(self, stats=summarise(self.regressors, y))

    @override
    def gradient(self, at: Evaluated) -> Array:
        """Return the deviance's gradient by the entries of Vu and Ve."""
        assert isinstance(at, OneLevelEvaluation)
        return gradient(at)

    @override
    def derivatives(self, at: Evaluated, frames: Array) -> tuple[Array, Array]:
        # With one level, Vu and Ve have the same frame.
        """Return the deviance's gradient and Hessian, by the parameters in these ``frames``."""
        assert isinstance(at, OneLevelEvaluation)
        return derivatives(at, frames[:, 0])

    @override
    def information(self, at: Evaluated) -> Array:
        """Return the Fisher information of Vu and Ve, whose inverse gives their standard errors."""
        assert isinstance(at, OneLevelEvaluation)
        return information(at)

    @override
    def moment_start(self) -> Array:
        """Return rough Vu and Ve ``(b, 2, K, K)``, from which the optimiser starts."""
        return np.stack(starts.moments(self.stats), axis=1)

    @override
    def wide_starts(self) -> Array:
        """Return further starts for one survey: a grid of sizes and correlations, and a ridge.

        The likelihood has that ridge only if the errors are almost perfectly correlated.
        """
        cov_u, cov_e = self.moment_start()[0]
        return np.array(starts.spread_out(cov_u, cov_e) + starts.along_ridge(self.stats, cov_u))

    @override
    def levels_disagree(self, covs: Array) -> bool:
        """Say whether the fitted Ve exceeds what a regression within domains alone leaves.

        A covariate then acts differently between domains, and there may be several maxima.
        """
        return starts.errors_disagree(self.stats, covs[-1])


# The derivatives. The module's docstring defines their symbols.


def gradient(at: OneLevelEvaluation) -> Array:
    """Return the gradient of the deviance, ``(b, m)``.

    Its entry i is the sum over the classes of tr(E_gi M_g), where

        M_g = c_g P_g - P_g (R_g + H_g) P_g.

    M_g is zero if the class's scatter, with the leverage H_g put back, is what the model expects.
    """
    observed = at.precision @ (at.scatter + _leverage(at)) @ at.precision
    expected = _times_class_counts(at, at.precision)
    return _traces(at, expected - observed)


def derivatives(at: OneLevelEvaluation, frame: Array) -> tuple[Array, Array]:
    """Return the gradient ``(b, m)`` and the exact Hessian ``(b, m, m)`` of the deviance.

    With S_g = P_g (R_g + H_g) P_g and a_i = X'V^-1 (dV / d parameter i) V^-1 r, the Hessian is

        sum_g tr(E_gi P_g E_gj (2 S_g - c_g P_g)) - 2 a_i' C a_j - `_reml_curvature`.

    The term in a_i arises because beta moves with the covariances.

    The parameters are the entries of A and B in Vu = F A F' and Ve = F B F', for the ``frame`` F
    ``(b, K, K)``. Changing frame afterwards would square the rounding error of nearly singular
    covariances, enough to make a maximum look like a saddle.
    """
    # In the frame, P_g becomes F'P_g F, and S_g becomes F'S_g F.
    precision_times_frame = at.precision @ frame[:, None]
    precision = transpose(frame)[:, None] @ precision_times_frame
    scatter = at.scatter + _leverage(at)
    observed = transpose(precision_times_frame) @ scatter @ precision_times_frame
    expected = _times_class_counts(at, precision)

    changes = _precision_changes(at, precision_times_frame)
    changes_by_term = changes[..., at.stats.regressors.owner, :]
    a = (changes_by_term * at.x_residual[:, None]).sum((2, 4))  # (b, m, p)

    at_fixed_beta = _paired_traces(at, precision, 2 * observed - expected)
    through_beta = 2 * a @ at.delta_cov @ transpose(a)
    hessian = at_fixed_beta - through_beta - _reml_curvature(at, changes)
    return _traces(at, expected - observed), hessian


def information(at: OneLevelEvaluation) -> Array:
    """Return the expected Fisher information of the variance parameters, ``(b, m, m)``.

    It is half the expectation of the deviance's Hessian, and that expectation is

        sum_g tr(E_gi P_g E_gj (c_g P_g - 2 P_g H_g P_g)) + `_reml_curvature`.
    """
    precision = at.precision
    lost_to_beta = 2 * precision @ _leverage(at) @ precision
    traces = _paired_traces(at, precision, _times_class_counts(at, precision) - lost_to_beta)
    changes = _precision_changes(at, precision)
    return (traces + _reml_curvature(at, changes)) / 2


def _weighted_xx(regressors: Regressors, weights: Array) -> Array:
    """Return X'WX, ``(..., p, p)``, where W has a K x K matrix of ``weights`` for each size class.

    The block for the terms of responses k and j is the sum over the classes of weight (k, j) times
    the same block of the class's X'X. ``weights`` is ``(..., G, K, K)``.

    With the classes' precisions as weights, this is the X'V^-1 X of generalised least squares.
    """
    total = np.empty(weights.shape[:-3] + regressors.xx.shape[1:])
    # A block has its two responses, its place in X'X, and its entries flattened by class.
    for k, j, (rows, columns), flat_xx in regressors.blocks:
        block = total[..., rows, columns]  # a view, through which the total is filled
        block[...] = (weights[..., k, j] @ flat_xx).reshape(block.shape)
    return total


def _leverage(at: OneLevelEvaluation) -> Array:
    """Return H_g, the sum of x C x' over each size class, ``(b, G, K, K)``; zero under ML.

    C is the covariance of the coefficients. So H_g is the scatter that fitting them is expected to
    take out of the residuals, and REML differs from ML in putting it back.
    """
    leverage = np.zeros_like(at.precision)
    if not at.reml:
        return leverage
    # Entry (k, j) is the sum of C times X'X, entry by entry, over the block that pairs the terms of
    # response k with those of response j. `flat_xx` holds that block of X'X for each class.
    for k, j, (rows, columns), flat_xx in at.stats.regressors.blocks:
        flat_cov = at.delta_cov[:, rows, columns].reshape(len(leverage), -1)
        leverage[..., k, j] = flat_cov @ flat_xx.T
    return leverage


def _reml_curvature(at: OneLevelEvaluation, changes: Array) -> Array | float:
    """Return tr(C B_i C B_j), ``(b, m, m)``, which comes from REML's log|X'V^-1 X|; zero under ML.

    C is (X'V^-1 X)^-1. B_i is the rate at which X'V^-1 X falls with parameter i, and follows from
    the ``changes`` that `_precision_changes` returns.
    """
    if not at.reml:
        return 0.0
    products = at.delta_cov[:, None] @ _weighted_xx(at.stats.regressors, changes)
    # tr(A B) is the dot product of the entries of A with those of B'.
    flat_shape = (*products.shape[:2], -1)
    return products.reshape(flat_shape) @ transpose(transpose(products).reshape(flat_shape))


def _precision_changes(at: OneLevelEvaluation, precision_times_frame: Array) -> Array:
    """Return P_g E_gi P_g, the rate at which P_g falls with parameter i, ``(b, m, G, K, K)``.

    The argument is P_g F ``(b, G, K, K)``, for the frame F of the parameters. For entry (r, c) of
    Ve the result is q_r q_c' + q_c q_r', where q_r is column r of P_g F. A diagonal entry occurs
    only once in its matrix, so it gets half of that. The same entry of Vu gets s_g times as much.
    """
    rows, columns = triangle(precision_times_frame.shape[-1])
    q = np.moveaxis(precision_times_frame, 3, 1)  # (b, column, G, K)
    outer = q[:, rows, :, :, None] * q[:, columns, :, None, :]
    half_on_diagonal = np.where(rows == columns, 0.5, 1.0)[:, None, None, None]
    by_cov_e = (outer + transpose(outer)) * half_on_diagonal
    by_cov_u = by_cov_e * at.stats.regressors.class_size[:, None, None]
    return np.concatenate([by_cov_u, by_cov_e], axis=1)


def _times_class_counts(at: OneLevelEvaluation, matrices: Array) -> Array:
    """Multiply each size class's matrix, in ``(b, G, K, K)``, by its number of units c_g.

    A class's units share one covariance, so this is their total. Applied to the precisions, it
    gives the term c_g P_g of the derivatives.
    """
    return at.stats.regressors.class_count[:, None, None] * matrices


def _multipliers(at: OneLevelEvaluation) -> Array:
    """Return the multipliers of Vu and of Ve in each class's covariance: s_g and 1, ``(2, G)``.

    That covariance is s_g Vu + Ve. So by the chain rule, these weight each class's part in a
    derivative by Vu and by Ve.
    """
    sizes = at.stats.regressors.class_size
    return np.stack([sizes, np.ones_like(sizes)])


def _traces(at: OneLevelEvaluation, matrices: Array) -> Array:
    """Return sum_g tr(E_gi M_g) for each parameter i, ``(b, m)``, given M_g ``(b, G, K, K)``.

    E_gi, the derivative of class g's covariance, is a matrix of `symmetric_basis` times one of the
    class's `_multipliers`. So the classes are summed first, once for Vu and once for Ve.
    """
    members, classes, responses, _ = matrices.shape
    sums = _multipliers(at) @ matrices.reshape(members, classes, -1)  # (b, 2, K K)
    flat_basis = symmetric_basis(responses).reshape(-1, responses**2)
    return (sums @ flat_basis.T).reshape(members, -1)


def _paired_traces(at: OneLevelEvaluation, left: Array, right: Array) -> Array:
    """Return sum_g tr(E_gi left_g E_gj right_g) for each pair of parameters, ``(b, m, m)``.

    ``left`` and ``right`` are ``(b, G, K, K)``. Each trace adds up some products of an entry of
    one with an entry of the other. So all K^4 such products are summed over the classes first, and
    `_trace_selector` then picks those that each pair of parameters needs.
    """
    members, classes, responses, _ = right.shape
    products = left.reshape(members, classes, -1, 1) * right.reshape(members, classes, 1, -1)

    # One sum for each block of the result: (Vu, Vu), (Vu, Ve), (Ve, Vu) and (Ve, Ve).
    multipliers = _multipliers(at)
    block_multipliers = (multipliers[:, None] * multipliers).reshape(4, classes)
    sums = block_multipliers @ products.reshape(members, classes, -1)

    entries = len(symmetric_basis(responses))
    blocks = (sums @ _trace_selector(responses)).reshape(members, 2, 2, entries, entries)
    return np.swapaxes(blocks, 2, 3).reshape(members, 2 * entries, 2 * entries)


@cache
def _trace_selector(responses: int) -> Array:
    """Return the ``(K^4, T^2)`` matrix that turns products L[b, c] R[d, a] into tr(E_i L E_j R).

    That trace is the sum of E_i[a, b] L[b, c] E_j[c, d] R[d, a], for E in `symmetric_basis`.

    `_paired_traces` needs such a trace for every pair of parameters in the Hessian. This matrix of
    constants gives them all in one product, and depends only on K, so it is cached.
    """
    basis = symmetric_basis(responses)
    return np.einsum("iab,jcd->bcdaij", basis, basis).reshape(responses**4, -1)
