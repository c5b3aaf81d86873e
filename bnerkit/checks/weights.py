"""Whether the design weights are informative, so that a fit without them is biased.

Each response is regressed on its terms and on the weights, all within domains: a sample that is
larger in some domains than in others does the model no harm. The standard errors come from the
spread between domains, so they hold whatever clusters there are. With fewer than eight domains in
effect, they come from the model's clusters, or else the units.

Shapes use n units and K responses, of which T can be tested.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ..core.arrays import Array, run_starts
from ..core.levels import Grouping
from ..display import Printable, Summary, number
from ..errors import InputError, ModelWarning, warn
from ..survey.model import Model, survey_of
from ..survey.survey import Survey

# A warning needs both a p-value below the first, and a bias above the second.
CLEAR = 0.001
_NOTABLE_BIAS = 0.02  # in standard deviations of the errors
_FEWEST_GROUPS = 8  # the effective number from which a spread between groups can be trusted

# Weights count as equal within domains if none is further from its domain's mean than this share.
_EQUAL_WEIGHTS = 1e-6
# The terms explain the weights if they leave less than this share of their sum of squares.
_EXPLAINED_WEIGHTS = 1e-10
_RIDGE = 1e-12  # for each unit, added to the diagonal of X'X
# Floors that keep the test finite when one group has all the leverage, or there are too few groups.
_LEAST_UNLEVERED_SHARE = 1e-12
_LEAST_DF = 1e-3


@dataclass(frozen=True, repr=False)
class WeightsTest(Printable):
    """The result of `Fit.weights_test`.

    Attributes
    ----------
    statistic, p_value : float
        An F test that the weights, added as a covariate, explain none of the responses.
    df : (float, float)
    lean : pandas.Series
        For each response, how far the plain mean error lies above the weighted one, in standard
        deviations of the errors. That is about the bias of an unweighted fit.
    """

    statistic: float
    p_value: float
    df: tuple[float, float]
    lean: pd.Series

    @property
    def informative(self) -> bool:
        """Whether the bias is both clear (p under 0.001) and large enough to matter (0.02)."""
        return bool(self.p_value < CLEAR and self.lean.abs().max() > _NOTABLE_BIAS)

    def _describe(self) -> Summary:
        """Return the test as text."""
        facts = {
            "F": f"{number(self.statistic)} on {self.df[0]:g} and {self.df[1]:.3g} df",
            "p-value": f"{self.p_value:.2g}",
        }
        facts |= {f"Lean of {name}": f"{value:+.3f} sd" for name, value in self.lean.items()}
        return Summary.of("Test of informative weights", facts)


class _WeightRegression(NamedTuple):
    """The regression of one response on the weights, given its terms and the domains.

    Attributes
    ----------
    slope : the coefficient of the weights.
    scores : (n,) each unit's contribution to the slope's sampling error.
    leverage : (n,) each unit's share in determining the slope. The shares add up to 1.
    lean : as in `WeightsTest`.
    """

    slope: float
    scores: Array
    leverage: Array
    lean: float


def examine_weights(model: Model) -> WeightsTest:
    """Test whether the weights help to predict the responses, given the terms and the domains.

    If they do, the design is *informative*: it selected units by something related to the response,
    and a fit that ignores the weights is biased. Weights that are equal within each domain, or that
    the terms explain, can do no such harm, and give a p-value of 1.
    """
    require_weights(model, "The test")
    survey = survey_of(model)
    relative_weights = _relative_weights(survey)

    regressions = []
    lean = pd.Series(0.0, pd.Index(model.responses, name="response"), name="lean")
    if np.abs(relative_weights).max() > _EQUAL_WEIGHTS:
        for k in range(len(model.responses)):
            regression = _regress_on_weights(survey, k, relative_weights)
            if regression is not None:
                regressions.append(regression)
                lean.iloc[k] = regression.lean
    if not regressions:
        return WeightsTest(0.0, 1.0, (0, 0), lean)

    statistic, df = _f_statistic(survey, regressions)
    # `fdtrc` is the upper tail of the F distribution.
    p_value = float(fdtrc(*df, statistic))
    return WeightsTest(statistic, p_value, df, lean)


def _relative_weights(survey: Survey) -> Array:
    """Return each unit's design weight over its domain's mean weight, less 1, ``(n,)``.

    Only differences within a domain can bias the model, which has an effect for each domain.
    """
    domain = survey.regressors.domain
    domain_means = np.bincount(domain, survey.weights) / survey.regressors.sizes
    mean = domain_means[domain]
    return np.divide(survey.weights, mean, out=np.ones(len(mean)), where=mean > 0) - 1


def _regress_on_weights(
    survey: Survey, k: int, relative_weights: Array
) -> _WeightRegression | None:
    """Regress response k on the weights, its terms, and an intercept for each domain.

    By the Frisch-Waugh-Lovell theorem, the weights' coefficient is that of a simple regression,
    once the domains and terms have been removed from both the response and the weights. The result
    is None if nothing of the weights is left.
    """
    regressors = survey.regressors
    by_domain = Grouping.of(regressors)
    is_observed = ~np.isnan(survey.y[:, k, None])
    row_weight = is_observed.astype(float)  # (n, 1); a unit without this response counts for 0

    # `owner` says which response's formula each column belongs to.
    terms = regressors.x[:, regressors.owner == k]
    columns = np.column_stack([terms, relative_weights, np.nan_to_num(survey.y[:, k])])
    # Subtracting the domain means removes the intercepts, and `_residuals` removes the terms.
    domain_means = by_domain.means(columns, row_weight)
    centred = (columns - domain_means[regressors.domain]) * row_weight
    weight, y = _residuals(centred[:, -2:], x=centred[:, :-2]).T

    weight_squares = weight @ weight
    if not weight_squares > _EXPLAINED_WEIGHTS * (relative_weights @ relative_weights):
        return None
    slope = weight @ y / weight_squares

    unit_count = row_weight.sum()
    domain_count = np.count_nonzero(by_domain.total(row_weight))
    residual_sd = np.sqrt(y @ y / (unit_count - domain_count))
    # The weighted mean error exceeds the plain one by the covariance of errors and weights.
    covariance = (weight @ y) / unit_count
    return _WeightRegression(
        slope=slope,
        scores=weight * (y - slope * weight) / weight_squares,
        leverage=weight**2 / weight_squares,
        lean=-covariance / residual_sd,
    )


def _residuals(columns: Array, x: Array) -> Array:
    """Return the residuals of each column from its least squares regression on ``x``."""
    # A term that is constant within domains leaves only rounding, which a tiny ridge discounts.
    ridge = _RIDGE * len(x) * np.eye(x.shape[1])
    inverse = np.linalg.pinv(x.T @ x + ridge, hermitian=True)
    coefficients = inverse @ (x.T @ columns)
    return columns - x @ coefficients


def _f_statistic(
    survey: Survey, regressions: list[_WeightRegression]
) -> tuple[float, tuple[int, float]]:
    """Return the F statistic that all T slopes are zero, and its two degrees of freedom.

    The slopes' covariance is the cluster-robust sandwich, from the scores' sums over independent
    groups. Their Wald statistic is turned into an F as Hotelling's T^2 is.
    """
    slopes = np.array([regression.slope for regression in regressions])
    scores = np.column_stack([regression.scores for regression in regressions])
    leverage = np.column_stack([regression.leverage for regression in regressions])

    starts = _independent_groups(survey, leverage)
    group_leverage = np.add.reduceat(leverage, starts)
    # Each group pulls the slope its own way, which shrinks its score. This undoes that.
    shrinkage = np.sqrt(np.maximum(1 - group_leverage, _LEAST_UNLEVERED_SHARE))
    group_scores = np.add.reduceat(scores, starts) / shrinkage
    covariance = group_scores.T @ group_scores
    wald = slopes @ np.linalg.pinv(covariance, hermitian=True) @ slopes

    tested = len(slopes)
    residual_df = max(_effective_count(group_leverage) - tested, _LEAST_DF)
    statistic = float(wald * residual_df / (tested * (residual_df + tested - 1)))
    return statistic, (tested, residual_df)


def _independent_groups(survey: Survey, leverage: Array) -> Array:
    """Return the first row of each group from whose spread the standard errors are taken.

    The groups are the domains, if the units' ``leverage`` ``(n, T)`` is spread over enough of them.
    Otherwise they are the clusters, or the units if the model has no clusters.
    """
    domain_starts = run_starts(survey.levels[0].of_row)
    if _effective_count(np.add.reduceat(leverage, domain_starts)) >= _FEWEST_GROUPS:
        return domain_starts
    if len(survey.levels) > 1:
        return run_starts(survey.levels[1].of_row)
    return np.arange(len(leverage))


def _effective_count(shares: Array) -> float:
    """Return Kish's effective number of groups, 1 / sum(share^2), from shares ``(groups, T)``.

    Of the T responses, the one with the smallest number decides.
    """
    return float(1 / (shares**2).sum(axis=0).max())


def warn_if_informative(model: Model, notes: list[str]) -> None:
    """Warn that a prediction without weights is biased, if the survey clearly shows it."""
    if model.weights is None:
        return
    test = examine_weights(model)
    if not test.informative:
        return
    response = test.lean.abs().idxmax()
    lean = test.lean[response]
    direction = "high" if lean > 0 else "low"
    warn(
        f"The weights {model.weights!r} are informative (p = {test.p_value:.1g}): given the "
        f"covariates, the sample leans {abs(lean):.2f} standard deviations towards {direction} "
        f"values of {response!r}. Estimates that ignore the weights are biased. Fit with "
        "weighted=True (--weighted).",
        ModelWarning,
        notes,
    )


def require_weights(model: Model, what: str) -> None:
    """Refuse ``what`` for a model without design weights."""
    if model.weights is None:
        raise InputError(
            f"{what} needs design weights, and the model has none. Name their column, as in "
            "bk.Model(..., weights=...) (--weights)."
        )
