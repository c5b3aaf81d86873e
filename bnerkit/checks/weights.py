"""Whether the design weights are informative, so that a fit without them is biased.

Each response is regressed on its terms and on the weights, all within domains: a sample that is
larger in some domains than in others does the model no harm. The standard errors come from the
spread between domains, so they hold whatever clusters there are. With fewer than eight domains in
effect, they come from the model's clusters, or else the units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ..core.arrays import run_starts
from ..core.levels import Grouping
from ..display import Printable, Summary, number
from ..errors import InputError, ModelWarning, warn
from ..survey.model import Model, survey_of

CLEAR = 0.001  # the p-value, and
_NOTABLE = 0.02  # the bias in error standard deviations, that together bring a warning
_FEWEST_GROUPS = 8  # effective number from which a spread between groups can be trusted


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
        return bool(self.p_value < CLEAR and self.lean.abs().max() > _NOTABLE)

    def _describe(self) -> Summary:
        facts = {
            "F": f"{number(self.statistic)} on {self.df[0]:g} and {self.df[1]:.3g} df",
            "p-value": f"{self.p_value:.2g}",
        }
        facts |= {f"Lean of {name}": f"{value:+.3f} sd" for name, value in self.lean.items()}
        return Summary.of("Test of informative weights", facts)


def examine_weights(model: Model) -> WeightsTest:
    """Regress the responses on the terms and the weights, within domains.

    Only differences within a domain count: a sample that is larger in some domains than in others
    does the model no harm. The standard errors come from the spread between domains where there
    are enough of them, so that they hold whatever clusters there are.
    """
    require_weights(model, "The test")
    survey, responses = survey_of(model), pd.Index(model.responses, name="response")
    regressors, size = survey.regressors, len(responses)

    by_domain = Grouping.of(regressors)
    mean = (np.bincount(regressors.domain, survey.weights) / regressors.sizes)[regressors.domain]
    relative = np.divide(survey.weights, mean, out=np.ones(len(mean)), where=mean > 0) - 1
    scores, leverage = np.zeros((2, len(mean), size))
    slopes, bias = np.zeros((2, size))
    for k in range(size if np.abs(relative).max() > 1e-6 else 0):
        seen, terms = 1.0 * ~np.isnan(survey.y[:, k, None]), regressors.x[:, regressors.owner == k]
        table = np.c_[terms, relative, np.nan_to_num(survey.y[:, k])]
        table = (table - by_domain.means(table, seen)[regressors.domain]) * seen
        x, both = table[:, :-2], table[:, -2:]
        # A term that is constant within domains leaves only rounding, which must not count.
        inverse = np.linalg.pinv(x.T @ x + 1e-12 * len(x) * np.eye(x.shape[1]), hermitian=True)
        weight, y = (both - x @ (inverse @ (x.T @ both))).T
        if weight @ weight > 1e-10 * (relative @ relative):
            slopes[k], leverage[:, k] = (
                weight @ y / (weight @ weight),
                weight**2 / (weight @ weight),
            )
            scores[:, k] = weight * (y - slopes[k] * weight) / (weight @ weight)
            freedom = seen.sum() - np.count_nonzero(by_domain.total(seen))
            bias[k] = -(weight @ y) / seen.sum() / np.sqrt(y @ y / freedom)
    biases, free = pd.Series(bias, responses, name="lean"), leverage.any(0)
    if not free.any():
        return WeightsTest(0.0, 1.0, (0, 0), biases)

    for group in [*(level.of_row for level in survey.levels), np.arange(len(mean))][:2]:
        starts = run_starts(group)
        share = np.add.reduceat(leverage[:, free], starts)
        groups = float(1 / (share**2).sum(0).max())
        if groups >= _FEWEST_GROUPS:
            break
    # Each group pulls the slope its own way, which shrinks its score; this undoes that.
    sums = np.add.reduceat(scores[:, free], starts) / np.sqrt(np.maximum(1 - share, 1e-12))
    tested = int(free.sum())
    spare = max(groups - tested, 1e-3)
    distance = slopes[free] @ np.linalg.pinv(sums.T @ sums, hermitian=True) @ slopes[free]
    statistic = float(distance * spare / (tested * (spare + tested - 1)))
    return WeightsTest(statistic, float(fdtrc(tested, spare, statistic)), (tested, spare), biases)


def warn_if_informative(model: Model, notes: list[str]) -> None:
    """Warn that a prediction without weights is biased, if the survey clearly shows it."""
    if model.weights is None:
        return
    test = examine_weights(model)
    if test.informative:
        response = test.lean.abs().idxmax()
        bias = test.lean[response]
        warn(
            f"The weights {model.weights!r} are informative (p = {test.p_value:.1g}): given the "
            f"covariates, the sample leans {abs(bias):.2f} standard deviations towards "
            f"{'high' if bias > 0 else 'low'} values of {response!r}. Estimates that ignore the "
            "weights are biased. Fit with weighted=True (--weighted).",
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
