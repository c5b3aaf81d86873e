"""Standard errors and intervals for the variance parameters of a likelihood fit."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..core.matrices import Array
from ..core.objective import Likelihood
from ..core.profile import Profile, is_correlation, theta_covariance, to_theta

METHODS = ("auto", "transformed", "profile", "wald")
_QUADRATIC = 0.5  # the largest standard error, on the log or z scale, at which "auto" trusts it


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
