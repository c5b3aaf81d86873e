"""The paper's variance parameters: their information, constrained fits and profile intervals.

``theta`` is (var u1, var u2, rho_u, var e1, var e2, rho_e), or (var u, var e) for one response.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from .likelihood import evaluate, gradient, information
from .matrices import Array, correlation, covariance, diagonal
from .statistics import Statistics

_NEARLY_ONE = 1 - 1e-9


def to_theta(cov_u: Array, cov_e: Array) -> Array:
    """Return theta ``(..., m)``; a correlation is NaN where one of its variances is zero."""
    parts = [
        np.concatenate([diagonal(cov), correlation(cov)[..., None]], axis=-1)
        if cov.shape[-1] == 2
        else diagonal(cov)
        for cov in (cov_u, cov_e)
    ]
    return np.concatenate(parts, axis=-1)


def from_theta(theta: Array) -> tuple[Array, Array]:
    """Return Vu and Ve for one theta."""
    effects, errors = (
        covariance(np.sqrt(half[:2]), np.nan_to_num(half[2]) if len(half) == 3 else 0.0)
        for half in np.split(np.asarray(theta, dtype=float), 2)
    )
    return effects, errors


def is_correlation(count: int) -> Array:
    """Mark the correlations among ``count`` variance parameters."""
    return np.arange(count) % 3 == 2


def theta_covariance(stats: Statistics, cov_u: Array, cov_e: Array, *, reml: bool) -> Array:
    """Return the inverse Fisher information of theta; NaN where theta has no derivative."""
    fisher = information(evaluate(stats, cov_u[None], cov_e[None], reml=reml))[0]
    scale = np.outer(*[np.sqrt(np.diag(fisher))] * 2)
    inverse = np.linalg.pinv(fisher / scale, hermitian=True) / scale
    if len(inverse) == 2:
        return inverse
    jacobian = np.zeros((6, 6))
    for start, cov in ((0, cov_u), (3, cov_e)):
        jacobian[start, start] = jacobian[start + 1, start + 2] = 1
        (first, second), rho = np.diag(cov), correlation(cov)
        jacobian[start + 2, start : start + 3] = (
            [-rho / (2 * first), 1 / np.sqrt(first * second), -rho / (2 * second)]
            if np.isfinite(rho)
            else np.nan
        )
    return jacobian @ inverse @ jacobian.T


class Profile:
    """The deviance of one data set with one variance parameter held fixed.

    The search runs over scaled standard deviations (logs of them for the errors), rho_u and the
    Fisher z of rho_e, within bounds, so that it can rest on the boundary.
    """

    def __init__(self, stats: Statistics, cov_u: Array, cov_e: Array, *, reml: bool) -> None:
        self._stats, self._reml = stats, reml
        self.theta = np.nan_to_num(to_theta(cov_u, cov_e))
        self.least = float(evaluate(stats, cov_u[None], cov_e[None], reml=reml).deviance[0])
        count = len(self.theta)
        self._rho = is_correlation(count)
        self._error = np.arange(count) >= count // 2
        self._unit = np.ones(count)
        sizes = stats.regressors.sizes
        self._unit[~self._rho] = np.sqrt(
            np.r_[np.diag(cov_u + cov_e / sizes.mean()), np.diag(cov_e)]
        )
        # One step of this size costs about one unit of deviance.
        self._step = 1 / np.sqrt(np.where(self._error, sizes.sum(), len(sizes)))
        self._lower = np.where(self._error, -10.0, np.where(self._rho, -1.0, 0.0))
        self._upper = np.where(self._error, 10.0, np.where(self._rho, 1.0, 1e6))
        self._best = self._encode(self.theta)

    def deviance(self, index: int, value: float) -> float:
        """Return the least deviance with ``theta[index] = value``."""
        theta = self.theta.copy()
        theta[index] = value
        return self._constrained(index, self._encode(theta)[index])

    def interval(self, index: int, rise: float) -> tuple[float, float]:
        """Return where the profile deviance has risen by ``rise``, or the range ends."""
        ends = []
        for limit in (self._lower[index], self._upper[index]):
            point = self._best.copy()
            point[index] = self._crossing(index, limit, rise)
            ends.append(float(self._decode(point)[index]))
        return ends[0], ends[1]

    def _crossing(self, index: int, limit: float, rise: float) -> float:
        known = {float(self._best[index]): -np.sqrt(rise)}

        def excess(value: float) -> float:
            # The root of the rise is nearly linear in the parameter, so few evaluations do.
            if value not in known:
                risen = max(self._constrained(index, value) - self.least, 0)
                known[value] = np.sqrt(risen) - np.sqrt(rise)
            return known[value]

        inner, stride = float(self._best[index]), 1.5 * self._step[index]
        while inner != limit:
            outer = (
                limit if abs(limit - inner) <= stride else inner + np.sign(limit - inner) * stride
            )
            if excess(outer) > 0:
                return float(
                    scipy.optimize.brentq(excess, inner, outer, xtol=1e-4 * self._step[index])
                )
            inner, stride = outer, 2 * stride
        return limit

    def _constrained(self, index: int, value: float) -> float:
        lower, upper = self._lower.copy(), self._upper.copy()
        lower[index] = upper[index] = value

        def search(start: Array) -> Any:
            return scipy.optimize.minimize(
                self._objective,
                np.clip(start, lower, upper) / self._step,
                jac=True,
                method="L-BFGS-B",
                bounds=list(zip(lower / self._step, upper / self._step, strict=True)),
                options={"ftol": 1e-9, "gtol": 1e-4},
            )

        first = search(self._best)
        others = self._further_starts(index, first.x * self._step)
        return self.least + float(min([first.fun, *(search(start).fun for start in others)]))

    def _further_starts(self, index: int, reached: Array) -> list[Array]:
        """Near the boundary a zero spread is a stationary point, and rho_u can change sign."""
        spread, rho_u = ~self._rho & ~self._error, self._rho & ~self._error
        both = np.array([self._best, reached])
        starts = []
        if both[:, spread].min() < 2 * self._step[0] or (np.abs(both[:, rho_u]) > 0.99).any():
            lifted = np.where(spread, np.maximum(self._best, 0.3), self._best)
            signs = (-0.8, 0.8) if rho_u.any() and not rho_u[index] else (0.0,)
            starts += [np.where(rho_u, sign, lifted) for sign in signs]
        if rho_u[index]:
            # With either variance at zero, any correlation fits equally well.
            starts += [np.where(np.arange(6) == k, 0, self._best) for k in (0, 1)]
        return starts

    def _objective(self, scaled: Array) -> tuple[float, Array]:
        point = scaled * self._step
        theta = self._decode(point)
        cov_u, cov_e = from_theta(theta)
        at = evaluate(self._stats, cov_u[None], cov_e[None], reml=self._reml)
        if not np.isfinite(at.deviance[0]):
            return 1e12, np.zeros_like(point)
        slopes = []
        for half, slope in zip(np.split(theta, 2), np.split(gradient(at)[0], 2), strict=True):
            if len(half) == 1:
                slopes.append(2 * np.sqrt(half) * slope)
                continue
            (first, second), rho = np.sqrt(half[:2]), half[2]
            slopes.append(
                [
                    2 * first * slope[0] + rho * second * slope[1],
                    2 * second * slope[2] + rho * first * slope[1],
                    first * second * slope[1],
                ]
            )
        stretch = np.where(self._rho, 1 - theta**2, np.sqrt(np.abs(theta)))
        stretch = np.where(self._error, stretch, self._unit)
        return float(at.deviance[0] - self.least), np.concatenate(slopes) * stretch * self._step

    def _encode(self, theta: Array) -> Array:
        point = np.where(self._rho, theta, np.sqrt(np.abs(theta)) / self._unit)
        rho, spread = self._error & self._rho, self._error & ~self._rho
        point[rho] = np.arctanh(np.clip(point[rho], -_NEARLY_ONE, _NEARLY_ONE))
        point[spread] = np.log(point[spread])
        return point

    def _decode(self, point: Array) -> Array:
        value = point.copy()
        rho, spread = self._error & self._rho, self._error & ~self._rho
        value[rho], value[spread] = np.tanh(point[rho]), np.exp(point[spread])
        return np.where(self._rho, value, (value * self._unit) ** 2)
