"""The paper's variance parameters: their standard errors, constrained fits and intervals.

``theta`` is (var u1, var u2, rho_u, var e1, var e2, rho_e), or (var u, var e) for one response. A
further level of effects has its own, between those of u and e.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
from scipy.special import ndtri

from ..core.arrays import Array
from ..core.matrices import correlation, covariance, diagonal
from .likelihood import Likelihood

INTERVAL_METHODS = ("auto", "transformed", "profile", "wald")
_QUADRATIC = 0.5  # the largest standard error, on the log or z scale, at which "auto" trusts it
_NEARLY_ONE = 1 - 1e-9


def to_theta(covs: Array) -> Array:
    """Return theta for ``(L + 1, K, K)``; a correlation is NaN where a variance of it is zero."""
    if covs.shape[-1] == 1:
        return covs.ravel()
    return np.column_stack([diagonal(covs), correlation(covs)]).ravel()


def from_theta(theta: Array, responses: int) -> Array:
    """Return the covariances ``(L + 1, K, K)`` for one theta."""
    levels = np.asarray(theta, dtype=float).reshape(-1, 2 * responses - 1)
    rho = np.nan_to_num(levels[:, 2]) if responses == 2 else 0.0
    return covariance(np.sqrt(levels[:, :responses]), rho)


def is_correlation(levels: int, responses: int) -> Array:
    """Mark the correlations in a theta made of ``levels`` covariances."""
    return np.tile(np.arange(2 * responses - 1) == 2, levels)


def theta_covariance(likelihood: Likelihood, covs: Array) -> Array:
    """Return the inverse Fisher information of theta; NaN where theta has no derivative."""
    fisher = likelihood.information(likelihood.evaluate(covs[None]))[0]
    scale = np.outer(*[np.sqrt(np.diag(fisher))] * 2)
    inverse = np.linalg.pinv(fisher / scale, hermitian=True) / scale
    if covs.shape[-1] == 1:
        return inverse
    jacobian = np.zeros_like(inverse)
    for start, cov in zip(range(0, len(inverse), 3), covs, strict=True):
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

    def __init__(self, likelihood: Likelihood, covs: Array) -> None:
        self._likelihood, self._responses = likelihood, covs.shape[-1]
        self.theta = np.nan_to_num(to_theta(covs))
        self.least = float(likelihood.evaluate(covs[None]).deviance[0])
        self._rho = is_correlation(*covs.shape[:2])
        self._level = np.repeat(np.arange(len(covs)), len(self.theta) // len(covs))
        self._error = self._level == len(covs) - 1
        noise = np.r_[1 / likelihood.mean_sizes, 0][:, None] * np.diag(covs[-1])
        self._unit = np.ones(len(self.theta))
        self._unit[~self._rho] = np.sqrt(diagonal(covs) + noise).ravel()
        # One step of this size costs about one unit of deviance.
        self._step = 1 / np.sqrt(likelihood.counts[self._level])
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
        """Return more starts: a zero variance is a stationary point, and rho_u may change sign."""
        both, starts = np.array([self._best, reached]), []
        for level in np.unique(self._level[~self._error]):
            spread, rho = (self._level == level) & ~self._rho, (self._level == level) & self._rho
            small = (both < 2 * self._step)[:, spread].any()
            if small or (np.abs(both[:, rho]) > 0.99).any():
                raised = np.where(spread, np.maximum(self._best, 0.3), self._best)
                signs = (-0.8, 0.8) if rho.any() and not rho[index] else (0.0,)
                starts += [np.where(rho, sign, raised) for sign in signs]
            if rho[index]:
                # With either variance at zero, any correlation fits equally well.
                places = np.arange(len(rho))
                starts += [np.where(places == k, 0, self._best) for k in places[spread]]
        return starts

    def _objective(self, scaled: Array) -> tuple[float, Array]:
        point = scaled * self._step
        theta = self._decode(point)
        covs = from_theta(theta, self._responses)
        at = self._likelihood.evaluate(covs[None])
        if not np.isfinite(at.deviance[0]):
            return 1e12, np.zeros_like(point)
        by_level = (np.split(x, len(covs)) for x in (theta, self._likelihood.gradient(at)[0]))
        derivatives = []
        for of_level, derivative in zip(*by_level, strict=True):
            if len(of_level) == 1:
                derivatives.append(2 * np.sqrt(of_level) * derivative)
                continue
            (first, second), rho = np.sqrt(of_level[:2]), of_level[2]
            derivatives.append(
                [
                    2 * first * derivative[0] + rho * second * derivative[1],
                    2 * second * derivative[2] + rho * first * derivative[1],
                    first * second * derivative[1],
                ]
            )
        stretch = np.where(self._rho, 1 - theta**2, np.sqrt(np.abs(theta)))
        stretch = np.where(self._error, stretch, self._unit)
        return float(at.deviance[0] - self.least), np.concatenate(
            derivatives
        ) * stretch * self._step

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


class VarianceInference:
    """The variance parameters of one optimum, in the paper's order."""

    def __init__(self, likelihood: Likelihood, covs: Array) -> None:
        self.theta, self._rho = to_theta(covs), is_correlation(*covs.shape[:2])
        self.std_error = np.sqrt(np.abs(np.diag(theta_covariance(likelihood, covs))))
        self.profile = Profile(likelihood, covs)
        self._profiled: dict[tuple[int, float], tuple[float, float]] = {}

    def limits(self, level: float, method: str) -> Array:
        """Return the ends of each interval, ``(m, 2)``."""
        theta, rho = self.theta[:, None], self._rho[:, None]
        quantile = float(ndtri((1 + level) / 2))
        margins = self.std_error[:, None] * [-quantile, quantile]
        if method == "wald":
            return theta + margins
        with np.errstate(all="ignore"):
            margins /= np.where(rho, 1 - theta**2, theta)
            limits = np.where(rho, np.tanh(np.arctanh(theta) + margins), theta * np.exp(margins))
        trusted = margins[:, 1] < _QUADRATIC * quantile
        for index in range(len(theta)):
            if method == "profile" or (method == "auto" and not trusted[index]):
                if (index, level) not in self._profiled:
                    self._profiled[index, level] = self.profile.interval(index, quantile**2)
                limits[index] = self._profiled[index, level]
        return limits
