"""Fay and Herriot's (1979) model: direct_d = x_d'beta + u_d + e_d, with Var(e_d) = psi_d known.

Every step is a sum over the D areas, so the time is linear in their number. An area without a
direct estimate has a precision of zero.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

SPARE_AREAS = 3  # beyond the terms; fewer say next to nothing of a variance


class AreaFit(NamedTuple):
    """The model at one variance of the effects. Arrays by area are ``(D,)``, or ``(D, 2)``."""

    variance: Any
    beta: Any
    beta_cov: Any
    loglik: float
    eblup: Any
    mse: Any


def fit_one(y: Any, x: Any, psi: Any) -> tuple[AreaFit, AreaFit]:
    """Fit one response, with Prasad and Rao's (1990) second-order MSE.

    Returns the fit by REML, and the *adjusted* one. That multiplies the likelihood by the effects'
    standard deviation, which keeps its estimate off zero (Chung and others 2013).
    """
    shown = ~np.isnan(y)
    y, psi = np.where(shown, y, 0), np.where(shown, psi, np.inf)

    def solve(variance: float) -> tuple[Any, Any, Any, Any]:
        w = 1 / (variance + psi)
        beta_cov = np.linalg.inv(x.T * w @ x)
        beta = beta_cov @ (w * y @ x)
        return w, beta, beta_cov, y - x @ beta

    @cache
    def score(variance: float) -> float:
        w, _, beta_cov, residual = solve(variance)
        trace = w.sum() - np.vdot(beta_cov, x.T * w**2 @ x)
        return (np.sum((w * residual) ** 2) - trace) / 2

    def at(variance: float) -> AreaFit:
        w, beta, beta_cov, residual = solve(variance)
        logs = np.log(w[shown]).sum() + np.linalg.slogdet(beta_cov)[1]
        loglik = (logs - w @ residual**2 - (shown.sum() - len(beta)) * np.log(2 * np.pi)) / 2
        shrinkage = 1 - variance * w
        g1 = shrinkage * variance
        g2 = shrinkage**2 * (x @ beta_cov * x).sum(1)
        g3 = shrinkage**2 * w * 2 / (w @ w)
        eblup = x @ beta + variance * w * residual
        return AreaFit(variance, beta, beta_cov, loglik, eblup, g1 + g2 + 2 * g3)

    typical = y[shown].var() + np.median(psi[shown])
    plain, adjusted = _peaks(score, typical), _peaks(lambda v: 2 * v * score(v) + 1, typical)
    return (
        max(map(at, plain), key=lambda fit: fit.loglik),
        max(map(at, adjusted), key=lambda fit: fit.loglik + np.log(fit.variance) / 2),
    )


def _peaks(score: Callable[[float], float], typical: float) -> list[float]:
    """Find where the likelihood stops rising. Very unequal psi can give it more than one peak."""
    scores = {at: score(at) for at in (0.0, *typical * 10.0 ** np.arange(-3, 1))}
    while scores[top := max(scores)] > 0:
        scores[10 * top] = score(10 * top)
    falls = [(low, high) for low, high in pairwise(scores) if scores[low] > 0 >= scores[high]]
    peaks = [optimize.brentq(score, *ends, xtol=1e-14 * typical, rtol=1e-8) for ends in falls]
    return peaks + [0.0] * bool(scores[0] <= 0)


def fit_two(y: Any, x: Any, psi: Any) -> tuple[AreaFit, AreaFit]:
    """Do the same for y ``(D, 2)``, x ``(D, 2, p)`` and psi ``(D, 2, 2)``; either y may be NaN."""
    shown = ~np.isnan(y)
    apart = (fit_one(y[:, k], x[:, k][:, x[:, k].any(0)], psi[:, k, k])[1] for k in (0, 1))
    size = np.sqrt([fit.variance for fit in apart])  # the units in which to search
    y, both = np.where(shown, y, 0), shown[:, :, None] & shown[:, None, :]

    def solve(cov: Any) -> tuple[Any, Any, Any, Any, float]:
        v = np.where(both, cov + psi, np.eye(2))
        w = np.linalg.inv(v) * both
        beta_cov = np.linalg.inv(np.tensordot(x, w @ x, ((0, 1), (0, 1))))
        beta = beta_cov @ np.einsum("dkp,dk->p", w @ x, y)
        pull = np.einsum("dkl,dl->dk", w, residual := y - x @ beta)
        logs = np.linalg.slogdet(beta_cov)[1] - np.linalg.slogdet(v)[1].sum()
        constant = (shown.sum() - len(beta)) * np.log(2 * np.pi)
        return w, beta, beta_cov, pull, (logs - np.vdot(residual, pull) - constant) / 2

    def root_of(point: Any) -> Any:
        return size[:, None] * np.array([[point[0], 0], point[1:]])

    def objective(point: Any, adjusted: bool) -> tuple[float, Any]:
        root = root_of(point)
        w, _, beta_cov, pull, loglik = solve(root @ root.T)
        twice_score = pull.T @ pull - (w - w @ x @ beta_cov @ (w @ x).swapaxes(1, 2)).sum(0)
        gradient = (size[:, None] * twice_score @ root)[np.tril_indices(2)]
        if adjusted:
            loglik += np.log(abs(point[0] * point[2]))
            gradient[::2] += 1 / point[::2]
        return -loglik, -gradient

    def maximum(adjusted: bool) -> AreaFit:
        starts = [(1, rho, np.sqrt(1 - rho**2)) for rho in (0, -0.8, 0.8)]
        found = [optimize.minimize(objective, at, (adjusted,), jac=True, tol=1e-9) for at in starts]
        point = min(found, key=lambda result: result.fun).x
        root = root_of(np.where(abs(point) < 1e-5, 0, point))
        w, beta, beta_cov, pull, loglik = solve(cov := root @ root.T)
        mse = _mse_of_two(cov, w, x @ beta_cov @ x.swapaxes(1, 2), size)
        return AreaFit(cov, beta, beta_cov, loglik, x @ beta + pull @ cov, mse)

    return maximum(False), maximum(True)


def _mse_of_two(cov: Any, w: Any, of_regression: Any, size: Any) -> Any:
    """Return the diagonal of g1 + g2 + 2 g3, given the areas' precisions ``w``."""
    # The derivatives of cov by its three elements, and the covariance of their estimates.
    by = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]]) * np.outer(size, size)
    steps = w[:, None] @ by
    uncertainty = np.linalg.pinv(np.einsum("dakl,dblk->ab", steps, steps) / 2)
    of_cov = np.einsum("ab,akl,dblm->dkm", uncertainty, by, steps)
    shrinkage = np.eye(2) - cov @ w
    further = shrinkage @ (of_regression + 2 * of_cov) @ shrinkage.swapaxes(1, 2)
    return np.diagonal(shrinkage @ cov + further, axis1=1, axis2=2)


def mse_for_intervals(fit: AreaFit, adjusted: AreaFit) -> Any:
    """Return the EBLUP's MSE if the ``adjusted`` fit is the true one, or its own if that is more.

    REML often finds a variance of zero where there is some, and its intervals are then too short.
    """
    return np.maximum(fit.mse, adjusted.mse + (fit.eblup - adjusted.eblup) ** 2)
