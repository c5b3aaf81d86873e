"""Standard errors and confidence intervals for the variances and correlations.

``theta`` lists them in the paper's order: (var u1, var u2, rho_u, var e1, var e2, rho_e), or
(var u, var e) for one response. A further level of effects has its own, between those of u and e.

`VarianceInference` gives the intervals. Where a standard error is too rough a guide, they come from
the `Profile` likelihood. The *deviance* is -2 log-likelihood.

Shapes use K responses, L levels of effects and m entries of theta. ``covs`` ``(L + 1, K, K)`` holds
the covariance of each level's effects, then that of the errors.

A *level* is a layer of random effects, domains or clusters, except in `VarianceInference`. There it
is the confidence level, such as 0.95.
"""

from __future__ import annotations

import numpy as np
import scipy
from scipy.special import ndtri

from ..core.arrays import Array
from ..core.matrices import correlation, covariance, diagonal
from .likelihood import Likelihood

INTERVAL_METHODS = ("auto", "transformed", "profile", "wald")

# The largest standard error, on the log or Fisher's z scale, at which "auto" trusts it.
_LARGEST_TRUSTED_ERROR = 0.5
_NEARLY_ONE = 1 - 1e-9  # keeps Fisher's z of a correlation finite

# The rest are in the coordinates of `_SearchCoordinates`.
_ERROR_BOUND = 10.0  # on the errors' log standard deviations and Fisher's z, either way
_EFFECT_SD_BOUND = 1e6  # on the effects' standard deviations
_UNUSABLE = 1e12  # stands for a deviance that is not finite, so that the search turns back
_FIRST_STRIDE = 1.5  # in typical steps: how far from the estimate an interval's end is first sought
_END_TOLERANCE = 1e-4  # in typical steps: how closely that end is located

# An effect is near the boundary if a standard deviation is within so many typical steps of zero,
# or its correlation is this strong. The search is then repeated from the values that follow.
_NEAR_ZERO = 2
_NEAR_PERFECT_CORRELATION = 0.99
_RESTART_SD = 0.3
_RESTART_CORRELATIONS = (-0.8, 0.8)


def to_theta(covs: Array) -> Array:
    """Return theta for ``covs``. A correlation is NaN where one of its variances is zero."""
    if covs.shape[-1] == 1:
        return covs.ravel()
    return np.column_stack([diagonal(covs), correlation(covs)]).ravel()


def from_theta(theta: Array, responses: int) -> Array:
    """Return the covariances ``(L + 1, K, K)`` for one theta. A correlation of NaN counts as 0."""
    by_matrix = np.asarray(theta, dtype=float).reshape(-1, _entries_per_matrix(responses))
    sd = np.sqrt(by_matrix[:, :responses])
    rho = np.nan_to_num(by_matrix[:, 2]) if responses == 2 else 0.0
    return covariance(sd, rho)


def is_correlation(levels: int, responses: int) -> Array:
    """Mark the correlations in a theta that is made of ``levels`` covariance matrices."""
    is_third = np.arange(_entries_per_matrix(responses)) == 2
    return np.tile(is_third, levels)


def _entries_per_matrix(responses: int) -> int:
    """Return a matrix's length in theta: one variance, or two variances and a correlation."""
    return 1 if responses == 1 else 3


def theta_covariance(likelihood: Likelihood, covs: Array) -> Array:
    """Return the inverse Fisher information of theta, ``(m, m)``; NaN where it has no derivative.

    The likelihood gives the information about variances and covariances. The delta method carries
    its inverse over to variances and correlations.
    """
    information = likelihood.information(likelihood.evaluate(covs[None]))[0]
    # Scale the diagonal to one, so that the responses' units cannot spoil the inverse.
    root_diagonal = np.sqrt(np.diag(information))
    scale = np.outer(root_diagonal, root_diagonal)
    inverse = np.linalg.pinv(information / scale, hermitian=True) / scale
    if covs.shape[-1] == 1:
        return inverse

    jacobian = np.zeros_like(inverse)
    for level, cov in enumerate(covs):
        block = slice(3 * level, 3 * level + 3)
        jacobian[block, block] = _theta_jacobian(cov)
    return jacobian @ inverse @ jacobian.T


def _theta_jacobian(cov: Array) -> Array:
    """Return the derivatives of (var 1, var 2, rho) by a 2 x 2 matrix's (var 1, cov, var 2).

    The delta method needs them, to turn the standard error of a covariance into that of rho = cov /
    sqrt(var 1 var 2).
    """
    var_1, var_2 = np.diag(cov)
    rho = correlation(cov)
    if np.isfinite(rho):
        of_rho = [-rho / (2 * var_1), 1 / np.sqrt(var_1 * var_2), -rho / (2 * var_2)]
    else:
        of_rho = [np.nan, np.nan, np.nan]
    return np.array([[1, 0, 0], [0, 0, 1], of_rho])


class VarianceInference:
    """The variances and correlations of one fit, with their standard errors and intervals.

    Attributes
    ----------
    theta, std_error : (m,)
    profile : Profile
    """

    def __init__(self, likelihood: Likelihood, covs: Array) -> None:
        """Work out the standard errors at the fitted ``covs``, from the Fisher information."""
        matrices, responses, _ = covs.shape
        self.theta = to_theta(covs)
        self.std_error = np.sqrt(np.abs(np.diag(theta_covariance(likelihood, covs))))
        self.profile = Profile(likelihood, covs)
        self._is_correlation = is_correlation(matrices, responses)
        # Profile intervals are slow, so each is kept, by parameter and confidence level.
        self._profile_intervals: dict[tuple[int, float], tuple[float, float]] = {}

    def limits(self, level: float, method: str) -> Array:
        """Return the ends of each confidence interval, ``(m, 2)``, by one of `INTERVAL_METHODS`.

        "wald" is symmetric around theta. "transformed" is symmetric for log variances and for
        Fisher's z of correlations. "profile" inverts the likelihood ratio test. "auto" takes the
        transformed interval where the standard error on its scale is small, and else the profile.
        """
        quantile = float(ndtri((1 + level) / 2))
        theta = self.theta[:, None]
        margins = self.std_error[:, None] * [-quantile, quantile]
        if method == "wald":
            return theta + margins

        is_rho = self._is_correlation[:, None]
        with np.errstate(all="ignore"):
            # The delta method: z changes by d rho / (1 - rho^2), and a log by d var / var.
            margins /= np.where(is_rho, 1 - theta**2, theta)
            correlation_limits = np.tanh(np.arctanh(theta) + margins)
            variance_limits = theta * np.exp(margins)
        limits = np.where(is_rho, correlation_limits, variance_limits)

        is_trusted = margins[:, 1] < _LARGEST_TRUSTED_ERROR * quantile
        for index in range(len(theta)):
            if method == "profile" or (method == "auto" and not is_trusted[index]):
                if (index, level) not in self._profile_intervals:
                    interval = self.profile.interval(index, rise=quantile**2)
                    self._profile_intervals[index, level] = interval
                limits[index] = self._profile_intervals[index, level]
        return limits


class _SearchCoordinates:
    """The coordinates in which `Profile` searches: one for each entry of theta.

    Effects have their standard deviations and their correlation, within bounds, so that a search
    can rest on the boundary. Ve must stay invertible, so the errors have the logs of their standard
    deviations and Fisher's z of their correlation. A *point* is a vector of these coordinates.

    Attributes
    ----------
    matrix : (m,)
        Which covariance matrix each coordinate belongs to.
    is_rho, is_error : (m,)
        Whether it is a correlation, and whether it belongs to Ve.
    unit : (m,)
        What a standard deviation is divided by, to be free of the response's units. For an effect
        it is the fitted standard deviation of a typical group's mean.
    typical_step : (m,)
        A step of this size costs about one unit of deviance.
    lower, upper : (m,)
        The bounds.
    """

    def __init__(self, likelihood: Likelihood, covs: Array) -> None:
        """Choose each coordinate's kind, unit, typical step and bounds, from the fit."""
        matrices, responses, _ = covs.shape
        self.matrix = np.repeat(np.arange(matrices), _entries_per_matrix(responses))
        self.is_rho = is_correlation(matrices, responses)
        self.is_error = self.matrix == matrices - 1
        self._is_fisher_z = self.is_error & self.is_rho
        self._is_log_sd = self.is_error & ~self.is_rho

        # A group's mean error adds Ve / n to the variance of its effect. Ve itself gets nothing.
        mean_error_variance = np.r_[1 / likelihood.mean_sizes, 0][:, None] * np.diag(covs[-1])
        self.unit = np.ones(len(self.matrix))
        self.unit[~self.is_rho] = np.sqrt(diagonal(covs) + mean_error_variance).ravel()
        # `counts` has the number of effects at each level, then of units. A standard error shrinks
        # with its root.
        self.typical_step = 1 / np.sqrt(likelihood.counts[self.matrix])

        self.lower = np.where(self.is_rho, -1.0, 0.0)
        self.upper = np.where(self.is_rho, 1.0, _EFFECT_SD_BOUND)
        self.lower[self.is_error] = -_ERROR_BOUND
        self.upper[self.is_error] = _ERROR_BOUND

    def encode(self, theta: Array) -> Array:
        """Return the point that stands for ``theta``.

        A variance becomes a standard deviation over its ``unit``. Those of the errors are then
        logged, and the errors' correlation becomes Fisher's z. `decode` undoes this.
        """
        point = np.where(self.is_rho, theta, np.sqrt(np.abs(theta)) / self.unit)
        rho_e = np.clip(point[self._is_fisher_z], -_NEARLY_ONE, _NEARLY_ONE)
        point[self._is_fisher_z] = np.arctanh(rho_e)
        point[self._is_log_sd] = np.log(point[self._is_log_sd])
        return point

    def decode(self, point: Array) -> Array:
        """Return the theta that ``point`` stands for.

        This undoes `encode`: the errors' Fisher's z and logs are taken back, and each standard
        deviation is multiplied by its ``unit`` and squared.
        """
        sd_or_rho = point.copy()
        sd_or_rho[self._is_fisher_z] = np.tanh(point[self._is_fisher_z])
        sd_or_rho[self._is_log_sd] = np.exp(point[self._is_log_sd])
        return np.where(self.is_rho, sd_or_rho, (sd_or_rho * self.unit) ** 2)

    def rates(self, theta: Array) -> Array:
        """Return the derivative of each standard deviation or correlation by its coordinate.

        An effect's standard deviation is ``unit`` times its coordinate. An error's is ``unit``
        times exp(coordinate), whose derivative is itself. The errors' rho is tanh(coordinate), with
        the derivative 1 - rho^2. The effects' rho is its own coordinate, and has a ``unit`` of 1.
        """
        error_rates = np.where(self.is_rho, 1 - theta**2, np.sqrt(np.abs(theta)))
        return np.where(self.is_error, error_rates, self.unit)


class Profile:
    """The profile deviance of one data set: its least value with one entry of theta held fixed.

    Attributes
    ----------
    theta : (m,)
        The estimates, from the fitted ``covs``.
    least : float
        The deviance there.
    """

    def __init__(self, likelihood: Likelihood, covs: Array) -> None:
        """Record the estimates and their deviance, from which every rise is measured."""
        self.theta = np.nan_to_num(to_theta(covs))
        self.least = float(likelihood.evaluate(covs[None]).deviance[0])
        self._likelihood = likelihood
        self._responses = covs.shape[-1]
        self._coordinates = _SearchCoordinates(likelihood, covs)
        self._estimate = self._coordinates.encode(self.theta)

    def deviance(self, index: int, value: float) -> float:
        """Return the least deviance with ``theta[index] = value``.

        The other parameters are fitted again. Its excess over `least` is the likelihood ratio
        statistic for that value.
        """
        theta = self.theta.copy()
        theta[index] = value
        return self._constrained_deviance(index, self._coordinates.encode(theta)[index])

    def interval(self, index: int, rise: float) -> tuple[float, float]:
        """Return the two values of ``theta[index]`` where the profile deviance is up by ``rise``.

        If it rises less than that on one side, the interval ends with the parameter's range.

        With a chi-square quantile as the ``rise``, such as 3.84 for 95%, that is the likelihood
        ratio confidence interval.
        """
        coordinates = self._coordinates
        ends = []
        for bound in (coordinates.lower[index], coordinates.upper[index]):
            point = self._estimate.copy()
            point[index] = self._find_crossing(index, bound, rise)
            ends.append(float(coordinates.decode(point)[index]))
        return ends[0], ends[1]

    def _find_crossing(self, index: int, bound: float, rise: float) -> float:
        """Return where, between its estimate and ``bound``, a coordinate's profile is up ``rise``.

        Strides of doubling length bracket the crossing, and Brent's method then locates it. If
        there is no crossing, the result is the bound.
        """
        estimate = float(self._estimate[index])
        typical_step = self._coordinates.typical_step[index]
        known_excess = {estimate: -np.sqrt(rise)}

        def excess(value: float) -> float:
            # The root of the rise is nearly linear in the parameter, so few evaluations do.
            if value not in known_excess:
                risen = max(self._constrained_deviance(index, value) - self.least, 0)
                known_excess[value] = np.sqrt(risen) - np.sqrt(rise)
            return known_excess[value]

        inside = estimate
        stride = _FIRST_STRIDE * typical_step
        while inside != bound:
            if abs(bound - inside) <= stride:
                candidate = bound
            else:
                candidate = inside + np.sign(bound - inside) * stride
            if excess(candidate) > 0:
                tolerance = _END_TOLERANCE * typical_step
                return float(scipy.optimize.brentq(excess, inside, candidate, xtol=tolerance))
            inside = candidate
            stride *= 2
        return bound

    def _constrained_deviance(self, index: int, value: float) -> float:
        """Return the least deviance with coordinate ``index`` held at ``value``.

        That is one point of the profile. A search can stick at a variance of zero, so further
        starts are tried where that may have happened, and the best is kept.
        """
        point, least_rise = self._search(self._estimate, index, value)
        for start in self._further_starts(index, point):
            _, rise = self._search(start, index, value)
            least_rise = min(least_rise, rise)
        return self.least + least_rise

    def _search(self, start: Array, index: int, value: float) -> tuple[Array, float]:
        """Descend from ``start``, with coordinate ``index`` held at ``value``.

        Returns the point that is reached, and how far its deviance lies above the fit's.
        """
        lower = self._coordinates.lower.copy()
        upper = self._coordinates.upper.copy()
        lower[index] = upper[index] = value
        # Counting in typical steps makes the curvature about the same in every direction.
        step = self._coordinates.typical_step
        result = scipy.optimize.minimize(
            self._objective,
            np.clip(start, lower, upper) / step,
            jac=True,
            method="L-BFGS-B",
            bounds=list(zip(lower / step, upper / step, strict=True)),
            options={"ftol": 1e-9, "gtol": 1e-4},
        )
        return result.x * step, float(result.fun)

    def _further_starts(self, index: int, reached: Array) -> list[Array]:
        """Return more starts, for the cases in which one search may miss the least deviance.

        A zero standard deviation is a stationary point, which a search cannot leave, and the
        effects' correlation may be better with its other sign. ``reached`` is where the first
        search ended, and ``index`` is the coordinate that is held fixed.
        """
        coordinates = self._coordinates
        points = np.array([self._estimate, reached])
        starts = []
        for level in np.unique(coordinates.matrix[~coordinates.is_error]):
            is_sd = (coordinates.matrix == level) & ~coordinates.is_rho
            is_rho = (coordinates.matrix == level) & coordinates.is_rho
            rho_is_held = is_rho[index]

            has_small_sd = (points < _NEAR_ZERO * coordinates.typical_step)[:, is_sd].any()
            has_extreme_rho = (np.abs(points[:, is_rho]) > _NEAR_PERFECT_CORRELATION).any()
            if has_small_sd or has_extreme_rho:
                interior = np.where(is_sd, np.maximum(self._estimate, _RESTART_SD), self._estimate)
                rho_is_free = is_rho.any() and not rho_is_held
                for rho in _RESTART_CORRELATIONS if rho_is_free else (0.0,):
                    starts.append(np.where(is_rho, rho, interior))

            if rho_is_held:
                # With either variance at zero, any correlation fits equally well.
                for position in np.flatnonzero(is_sd):
                    start = self._estimate.copy()
                    start[position] = 0
                    starts.append(start)
        return starts

    def _objective(self, steps: Array) -> tuple[float, Array]:
        """Return the rise in deviance and its gradient, at a point counted in typical ``steps``.

        This is what the optimiser in `_search` minimises. The likelihood gives its gradient by the
        covariances' entries. The chain rule takes that to standard deviations and correlations, and
        on to the search's coordinates.
        """
        coordinates = self._coordinates
        theta = coordinates.decode(steps * coordinates.typical_step)
        covs = from_theta(theta, self._responses)
        at = self._likelihood.evaluate(covs[None])
        if not np.isfinite(at.deviance[0]):
            return _UNUSABLE, np.zeros_like(steps)

        by_entries = self._likelihood.gradient(at)[0]
        by_sd_and_rho = _gradient_by_sd_and_rho(by_entries, theta, self._responses)
        gradient = by_sd_and_rho * coordinates.rates(theta) * coordinates.typical_step
        return float(at.deviance[0] - self.least), gradient


def _gradient_by_sd_and_rho(gradient: Array, theta: Array, responses: int) -> Array:
    """Turn a gradient by each matrix's (var 1, cov, var 2) into one by its (sd 1, sd 2, rho).

    This is the chain rule for var = sd^2 and cov = rho sd_1 sd_2, at ``theta``.
    """
    if responses == 1:
        return 2 * np.sqrt(theta) * gradient
    var_1, var_2, rho = theta.reshape(-1, 3).T
    by_var_1, by_cov, by_var_2 = gradient.reshape(-1, 3).T
    sd_1 = np.sqrt(var_1)
    sd_2 = np.sqrt(var_2)
    by_sd_1 = 2 * sd_1 * by_var_1 + rho * sd_2 * by_cov
    by_sd_2 = 2 * sd_2 * by_var_2 + rho * sd_1 * by_cov
    by_rho = sd_1 * sd_2 * by_cov
    return np.column_stack([by_sd_1, by_sd_2, by_rho]).ravel()
