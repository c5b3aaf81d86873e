"""Tables about a likelihood fit's variances and correlations: intervals, profiles and tests.

``estimation/profile.py`` does the computing, and this file puts labels on it. The *deviance* is -2
times the log-likelihood.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, ndtri

from ..core.arrays import Array
from ..errors import InputError, suggestion
from ..estimation.likelihood import Likelihood
from ..estimation.optimiser import fit_apart
from ..estimation.profile import Profile, VarianceInference, is_correlation
from ..survey.model import Model
from ..survey.parameters import variance_labels

# By default a profile is evaluated at so many points, across its 99.9% interval. The deviance at
# the ends of that is higher than at the maximum by this quantile of chi-squared on 1 df.
_PROFILE_POINTS = 31
_PROFILE_RISE = ndtri(0.9995) ** 2


class _ParameterGroup(NamedTuple):
    """Parameters that one likelihood determines: their ``rows`` in the table, and its inference."""

    rows: Array
    inference: VarianceInference


class VarianceTables:
    """Makes the tables of `LikelihoodFit.variance_parameters`, `profile` and `correlation_test`.

    It is given a fit's likelihood, the covariances ``covs`` at its maximum, the ``loglik`` there,
    and whether the correlations were estimated.
    """

    def __init__(
        self, model: Model, likelihood: Likelihood, covs: Array, loglik: float, correlated: bool
    ) -> None:
        self._labels = variance_labels(model)
        self._likelihood = likelihood
        self._loglik = loglik
        if correlated:
            all_rows = np.arange(len(self._labels))
            self._groups = [_ParameterGroup(all_rows, VarianceInference(likelihood, covs))]
        else:
            self._groups = _group_by_response(likelihood, covs)

    def intervals(self, level: float, method: str) -> pd.DataFrame:
        """Return each parameter's estimate, standard error and confidence interval."""
        columns = ["estimate", "std_error", "lower", "upper"]
        values = np.zeros((len(self._labels), len(columns)))  # a fixed correlation keeps its zeros
        for rows, inference in self._groups:
            limits = inference.limits(level, method)
            values[rows] = np.column_stack([inference.theta, inference.std_error, limits])
        return pd.DataFrame(values, self._labels.index, columns)

    def profile(self, parameter: str, values: ArrayLike | None) -> pd.DataFrame:
        """Return the highest log-likelihood with ``parameter`` fixed at each of the ``values``.

        The other parameters are re-estimated at each value, which gives the *profile* likelihood.
        By default the values span the parameter's 99.9% interval.
        """
        profile, index = self._find(parameter)
        if values is None:
            low, high = profile.interval(index, _PROFILE_RISE)
            values = np.linspace(low, high, _PROFILE_POINTS)
        points = np.atleast_1d(np.asarray(values, dtype=float))
        if not _is_in_range(parameter, points).all():
            raise InputError(f"Some values lie outside the range of {parameter}. Remove them.")

        deviances = np.array([profile.deviance(index, point) for point in points])
        # `least` is the deviance (-2 log-likelihood) at the overall maximum.
        rise_in_deviance = deviances - profile.least
        return pd.DataFrame({"value": points, "loglik": self._loglik - rise_in_deviance / 2})

    def _find(self, parameter: str) -> tuple[Profile, int]:
        """Return the profile of the likelihood that has this parameter, and its position there."""
        estimated = {}
        for rows, inference in self._groups:
            for index, name in enumerate(self._labels.index[rows]):
                estimated[name] = (inference.profile, index)
        if parameter not in estimated:
            raise InputError(
                f"{parameter!r} is not estimated. {suggestion(str(parameter), estimated)}"
            )
        return estimated[parameter]

    def correlation_test(self) -> pd.DataFrame:
        """Return likelihood-ratio tests that all the correlations are zero, and that each is.

        Each statistic is the deviance (-2 log-likelihood) with those correlations fixed at zero,
        less the fit's own. It is referred to chi-squared, with one degree of freedom for each.
        """
        profile = self._groups[0].inference.profile  # a correlated fit has only one group
        terms = self._labels["term"]
        correlation_rows = np.flatnonzero(terms.str.startswith("rho")).tolist()
        names = list(terms.iloc[correlation_rows])

        deviance_without_any = fit_apart(self._likelihood).deviance[0]
        hypotheses = [" = ".join([*names, "0"])]
        null_deviances = [deviance_without_any]
        df = [len(names)]
        for name, row in zip(names, correlation_rows, strict=True):
            hypotheses.append(f"{name} = 0")
            # Fixing one correlation cannot fit worse than fixing all, whatever the search finds.
            null_deviances.append(min(deviance_without_any, profile.deviance(row, 0.0)))
            df.append(1)

        full_deviance = -2 * self._loglik
        statistic = np.maximum(np.array(null_deviances) - full_deviance, 0)
        p_value = chdtrc(df, statistic)  # the upper tail of chi-squared
        return pd.DataFrame(
            {"statistic": statistic, "df": df, "p_value": p_value},
            index=pd.Index(hypotheses, name="hypothesis"),
        )


def _group_by_response(likelihood: Likelihood, covs: Array) -> list[_ParameterGroup]:
    """Group an uncorrelated fit's variances by response, since each has a likelihood of its own."""
    matrix_count, response_count, _ = covs.shape
    is_variance = ~is_correlation(matrix_count, response_count)
    variance_rows = np.flatnonzero(is_variance).reshape(matrix_count, response_count)

    groups = []
    for k in range(response_count):
        variances = covs[:, k : k + 1, k : k + 1]
        inference = VarianceInference(likelihood.response(k), variances)
        groups.append(_ParameterGroup(variance_rows[:, k], inference))
    return groups


def _is_in_range(parameter: str, values: Array) -> Array:
    """Mark the values that a parameter can take. An effect's variance may be 0, an error's not."""
    if parameter.startswith("rho"):
        return np.abs(values) <= 1
    if parameter.startswith("var_e"):
        return values > 0
    return values >= 0
