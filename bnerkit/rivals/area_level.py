"""Fay and Herriot's (1979) model, fitted by REML to one response or to two.

The direct estimate of area d is y_d = x_d'beta + u_d + e_d. The sampling variance Var(e_d) = psi_d
is known, and the variance of the random effects, A = Var(u_d), is estimated. With two responses,
both are 2 x 2 matrices. The *precision* of an area is w_d = (A + psi_d)^-1, and is zero where there
is no direct estimate. The empirical best linear unbiased predictor (EBLUP) is

    x_d'beta + A w_d (y_d - x_d'beta).

Its MSE is estimated by g1 + g2 + 2 g3 (Prasad and Rao 1990): g1 is the MSE if all parameters were
known, g2 is due to estimating beta, and g3 to estimating A.

REML often estimates A as zero. So each model is also given an *adjusted* fit, which multiplies the
likelihood by |A|^(1/2). That keeps its estimate off zero (Chung and others 2013).

Shapes use D for the areas and p for the coefficients. Every step is a sum over the areas, so the
time is linear in their number.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bnerkit.rivals.aliases import Floats

SPARE_AREAS = 3  # needed beyond the number of terms; fewer say next to nothing of a variance

_GRID_EXPONENTS = np.arange(-3, 1)  # one response: A is first tried at 10^k times a typical value
_ABSOLUTE_TOLERANCE = 1e-14  # of the search for A, as a share of that typical value
_RELATIVE_TOLERANCE = 1e-8  # of the same search

_STARTING_CORRELATIONS = (0, -0.8, 0.8)  # two responses: the search starts from each of these
_GRADIENT_TOLERANCE = 1e-9  # at which that search stops
_NEARLY_ZERO = 1e-5  # a smaller coordinate of its result is set to zero, which is the boundary
# The derivatives of a symmetric 2 x 2 matrix by each of its three distinct elements.
_ELEMENT_DERIVATIVES = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])


class AreaFit(NamedTuple):
    """The model at one value of A, the variance of the random effects."""

    variance: float | Floats  # A: a number, or (2, 2)
    beta: Floats  # (p,)
    beta_cov: Floats  # (p, p)
    loglik: float  # the REML log-likelihood
    eblup: Floats  # (D,) or (D, 2)
    mse: Floats  # likewise


class _LeastSquares(NamedTuple):
    """The generalised least squares (GLS) fit of beta, at one value of A."""

    precisions: Floats  # w: (D,) or (D, 2, 2)
    beta: Floats  # (p,)
    beta_cov: Floats  # (p, p), which is (X'WX)^-1
    residuals: Floats  # y - X beta: (D,) or (D, 2)


def fit_one(y: Floats, x: Floats, psi: Floats) -> tuple[AreaFit, AreaFit]:
    """Return the REML fit of one response, and the adjusted fit.

    The direct estimates ``y`` and their variances ``psi`` are ``(D,)``, and ``x`` is ``(D, p)``.
    An area without a direct estimate has NaN in ``y``.
    """
    model = _OneResponse(y, x, psi)
    score = cache(model.score)  # the two searches start from the same grid

    def adjusted_score(variance: float) -> float:
        """Return the derivative of loglik + log(A) / 2, times 2 A so that it is finite at 0."""
        return 2 * variance * score(variance) + 1

    is_observed = model.is_observed
    typical_variance = y[is_observed].var() + np.median(psi[is_observed])
    reml_fits = map(model.fit_at, _local_maxima(score, typical_variance))
    adjusted_fits = map(model.fit_at, _local_maxima(adjusted_score, typical_variance))
    reml = max(reml_fits, key=lambda fit: fit.loglik)
    adjusted = max(adjusted_fits, key=lambda fit: fit.loglik + np.log(fit.variance) / 2)
    return reml, adjusted


class _OneResponse:
    """The model of one response, as a function of A. The arguments are as in `fit_one`."""

    def __init__(self, y: Floats, x: Floats, psi: Floats) -> None:
        self.is_observed = ~np.isnan(y)
        self.x = x
        # An infinite variance gives an area a precision of zero, so its y counts for nothing.
        self.y = np.where(self.is_observed, y, 0)
        self.psi = np.where(self.is_observed, psi, np.inf)

    def least_squares(self, variance: float) -> _LeastSquares:
        """Return the GLS fit, beta = (X'WX)^-1 X'Wy, given that A is ``variance``."""
        w = 1 / (variance + self.psi)
        beta_cov = np.linalg.inv((self.x.T * w) @ self.x)
        beta = beta_cov @ ((w * self.y) @ self.x)
        return _LeastSquares(w, beta, beta_cov, residuals=self.y - self.x @ beta)

    def score(self, variance: float) -> float:
        """Return the derivative of the REML log-likelihood by A, which is (y'PPy - tr P) / 2.

        Here P = W - WX (X'WX)^-1 X'W, so that Py is the precisions times the residuals.
        """
        gls = self.least_squares(variance)
        w = gls.precisions
        trace_of_p = w.sum() - np.vdot(gls.beta_cov, (self.x.T * w**2) @ self.x)
        return (np.sum((w * gls.residuals) ** 2) - trace_of_p) / 2

    def loglik(self, gls: _LeastSquares) -> float:
        """Return the REML log-likelihood, (log|W| - log|X'WX| - r'Wr - constant) / 2."""
        log_precisions = np.log(gls.precisions[self.is_observed])
        log_determinants = log_precisions.sum() + np.linalg.slogdet(gls.beta_cov)[1]
        sum_of_squares = gls.precisions @ gls.residuals**2
        constant = (self.is_observed.sum() - len(gls.beta)) * np.log(2 * np.pi)
        return (log_determinants - sum_of_squares - constant) / 2

    def fit_at(self, variance: float) -> AreaFit:
        """Return the EBLUPs and their estimated MSEs, given that A is ``variance``."""
        gls = self.least_squares(variance)
        w = gls.precisions
        eblup = self.x @ gls.beta + variance * w * gls.residuals

        shrinkage = 1 - variance * w  # the regression's share in the EBLUP
        regression_variance = ((self.x @ gls.beta_cov) * self.x).sum(axis=1)  # Var(x_d'beta)
        g1 = shrinkage * variance
        g2 = shrinkage**2 * regression_variance
        g3 = shrinkage**2 * w * 2 / (w @ w)  # 2 / sum(w^2) is the variance of A's estimate
        mse = g1 + g2 + 2 * g3
        return AreaFit(variance, gls.beta, gls.beta_cov, self.loglik(gls), eblup, mse)


def _local_maxima(score: Callable[[float], float], typical_variance: float) -> list[float]:
    """Return each variance at which a likelihood peaks, given its derivative, the ``score``.

    Very unequal sampling variances can give it more than one peak. So the score is computed on a
    grid, and a root is sought wherever it turns from positive to negative.
    """
    grid = [0.0, *(typical_variance * 10.0**_GRID_EXPONENTS)]
    scores = {variance: score(variance) for variance in grid}
    largest = max(grid)
    while scores[largest] > 0:  # the likelihood is still rising, so extend the grid
        largest = 10 * largest
        scores[largest] = score(largest)

    maxima = []
    tolerance = _ABSOLUTE_TOLERANCE * typical_variance
    for low, high in pairwise(scores):
        if scores[low] > 0 >= scores[high]:
            root = optimize.brentq(score, low, high, xtol=tolerance, rtol=_RELATIVE_TOLERANCE)
            maxima.append(root)
    if scores[0.0] <= 0:  # the likelihood falls from the start, so it peaks on the boundary
        maxima.append(0.0)
    return maxima


def fit_two(y: Floats, x: Floats, psi: Floats) -> tuple[AreaFit, AreaFit]:
    """Return the REML fit of two responses with correlated effects, and the adjusted fit.

    The direct estimates ``y`` are ``(D, 2)``, and either of an area's may be NaN. Their covariance
    matrices ``psi`` are ``(D, 2, 2)``. In ``x`` ``(D, 2, p)``, each response's row has zeros for
    the other's terms.
    """
    # Each response's own adjusted fit gives a variance that is of the right size, and never zero.
    separate_variances = []
    for k in range(2):
        is_its_term = x[:, k].any(axis=0)
        _, adjusted = fit_one(y[:, k], x[:, k][:, is_its_term], psi[:, k, k])
        separate_variances.append(adjusted.variance)

    effect_sds = np.sqrt(np.array(separate_variances))
    model = _TwoResponses(y, x, psi, effect_sds)
    return model.maximise(adjusted=False), model.maximise(adjusted=True)


class _TwoResponses:
    """The model of two responses, as a function of A. The arguments are as in `fit_two`.

    A must stay positive semidefinite, so it is searched for as A = LL'. A *point* (a, b, c) of the
    search stands for the Cholesky factor L = S [[a, 0], [b, c]]. The diagonal matrix S holds
    ``effect_sds``, rough standard deviations of the effects, so that points are of a size near 1.
    """

    def __init__(self, y: Floats, x: Floats, psi: Floats, effect_sds: Floats) -> None:
        self.is_observed = ~np.isnan(y)
        self.is_pair_observed = self.is_observed[:, :, None] & self.is_observed[:, None, :]
        self.y = np.where(self.is_observed, y, 0)
        self.x = x
        self.psi = psi
        self.effect_sds = effect_sds

    def maximise(self, adjusted: bool) -> AreaFit:
        """Maximise the likelihood, or the adjusted one, from a few starts. Return the best fit.

        The search is over the Cholesky factor of A, the covariance of the area effects, from three
        starting correlations. Entries that end near zero are set to zero, so that a maximum on the
        boundary is exactly singular.
        """
        searches = []
        for rho in _STARTING_CORRELATIONS:
            start = (1, rho, np.sqrt(1 - rho**2))
            search = optimize.minimize(
                self.objective, start, args=(adjusted,), jac=True, tol=_GRADIENT_TOLERANCE
            )
            searches.append(search)
        best_point = min(searches, key=lambda search: search.fun).x
        factor = self.cholesky_factor(np.where(abs(best_point) < _NEARLY_ZERO, 0, best_point))
        return self.fit_at(factor @ factor.T)

    def cholesky_factor(self, point: Floats) -> Floats:
        """Return the matrix L that a point of the search stands for."""
        a, b, c = point
        return self.effect_sds[:, None] * np.array([[a, 0], [b, c]])

    def objective(self, point: Floats, adjusted: bool) -> tuple[float, Floats]:
        """Return minus the log-likelihood at a point, and the gradient of that.

        The optimiser minimises this. The ``point`` (a, b, c) gives the Cholesky factor L of the
        effects' covariance A = LL', so the derivative by L is twice that by A, times L.
        ``adjusted`` adds log|A| / 2, which keeps A from being singular.
        """
        factor = self.cholesky_factor(point)
        cov_u = factor @ factor.T
        gls = self.least_squares(cov_u)
        loglik = self.loglik(cov_u, gls)

        # The derivative by A is the sum over the areas of (w r r'w - P_dd) / 2. Here r are the
        # residuals, and P_dd = w - w x (X'WX)^-1 x'w. The chain rule then leads to L and the point.
        weighted_residuals = _weighted_residuals(gls)
        weighted_x = gls.precisions @ self.x
        p_blocks = gls.precisions - weighted_x @ gls.beta_cov @ weighted_x.swapaxes(1, 2)
        twice_score = weighted_residuals.T @ weighted_residuals - p_blocks.sum(axis=0)
        gradient_matrix = (self.effect_sds[:, None] * twice_score) @ factor
        gradient = gradient_matrix[np.tril_indices(2)]

        if adjusted:  # |A|^(1/2) is |a c|, times a constant
            a, _, c = point
            loglik += np.log(abs(a * c))
            gradient[0] += 1 / a
            gradient[2] += 1 / c
        return -loglik, -gradient

    def covariances(self, cov_u: Floats) -> Floats:
        """Return each area's A + psi_d, with the identity's entries where an estimate is missing.

        Those entries leave the inverse and the determinant of the observed part as they are.
        """
        return np.where(self.is_pair_observed, cov_u + self.psi, np.eye(2))

    def least_squares(self, cov_u: Floats) -> _LeastSquares:
        """Return the GLS fit, beta = (X'WX)^-1 X'Wy, given that A is ``cov_u``."""
        inverses = np.linalg.inv(self.covariances(cov_u))
        w = np.where(self.is_pair_observed, inverses, 0)
        weighted_x = w @ self.x
        beta_cov = np.linalg.inv(np.tensordot(self.x, weighted_x, axes=((0, 1), (0, 1))))
        beta = beta_cov @ np.einsum("dkp,dk->p", weighted_x, self.y)
        return _LeastSquares(w, beta, beta_cov, residuals=self.y - self.x @ beta)

    def loglik(self, cov_u: Floats, gls: _LeastSquares) -> float:
        """Return the REML log-likelihood, (log|W| - log|X'WX| - r'Wr - constant) / 2."""
        area_log_determinants = np.linalg.slogdet(self.covariances(cov_u))[1]
        log_determinants = np.linalg.slogdet(gls.beta_cov)[1] - area_log_determinants.sum()
        sum_of_squares = np.vdot(gls.residuals, _weighted_residuals(gls))
        constant = (self.is_observed.sum() - len(gls.beta)) * np.log(2 * np.pi)
        return (log_determinants - sum_of_squares - constant) / 2

    def fit_at(self, cov_u: Floats) -> AreaFit:
        """Return the EBLUPs and their estimated MSEs, given that A is ``cov_u``."""
        gls = self.least_squares(cov_u)
        eblup = self.x @ gls.beta + _weighted_residuals(gls) @ cov_u
        mse = self.mse(cov_u, gls)
        return AreaFit(cov_u, gls.beta, gls.beta_cov, self.loglik(cov_u, gls), eblup, mse)

    def mse(self, cov_u: Floats, gls: _LeastSquares) -> Floats:
        """Return the diagonal of each area's matrix g1 + g2 + 2 g3, ``(D, 2)``.

        Let B = I - A w be the regression's share in the EBLUP, and A_i the derivative of A by its
        i-th element. The estimates of those three elements have the covariance matrix C, the
        inverse of the Fisher information. Then

            g1 = B A,    g2 = B x Var(beta) x' B',    g3 = B (sum_ij C_ij A_i w A_j) B'.
        """
        w = gls.precisions
        derivatives = _ELEMENT_DERIVATIVES * np.outer(self.effect_sds, self.effect_sds)
        weighted_derivatives = w[:, None] @ derivatives  # w A_i: (D, 3, 2, 2)
        # The information's entry (i, j) is the sum over the areas of tr(w A_i w A_j) / 2.
        information = np.einsum("dikl,djlk->ij", weighted_derivatives, weighted_derivatives) / 2
        elements_cov = np.linalg.pinv(information)

        due_to_beta = self.x @ gls.beta_cov @ self.x.swapaxes(1, 2)
        due_to_cov_u = np.einsum(
            "ij,ikl,djlm->dkm", elements_cov, derivatives, weighted_derivatives
        )
        shrinkage = np.eye(2) - cov_u @ w
        g1 = shrinkage @ cov_u
        g2_and_twice_g3 = shrinkage @ (due_to_beta + 2 * due_to_cov_u) @ shrinkage.swapaxes(1, 2)
        return np.diagonal(g1 + g2_and_twice_g3, axis1=1, axis2=2)


def _weighted_residuals(gls: _LeastSquares) -> Floats:
    """Return each area's precision matrix times its two residuals, ``(D, 2)``."""
    return np.einsum("dkl,dl->dk", gls.precisions, gls.residuals)


def mse_for_intervals(fit: AreaFit, adjusted: AreaFit) -> Floats:
    """Return the EBLUP's MSE if the ``adjusted`` fit is the true one, or its own if that is more.

    REML often finds a variance of zero where there is some, and its intervals are then too short.
    """
    squared_bias = (fit.eblup - adjusted.eblup) ** 2
    return np.maximum(fit.mse, adjusted.mse + squared_bias)
