"""Design weights in a fit: whether they matter, and what `weighted=` makes of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ..core.grouping import Grouping
from ..core.laws import Law
from ..core.parameters import Parameters
from ..core.uneven_weighting import UnevenWeighting, WeightedPatterns
from ..core.weighting import WeightedStatistics, Weighting, weigh
from ..data.model import Model, check_model, survey_of
from ..display import Printable, Summary, number
from ..errors import InputError, ModelWarning, in_rows, warn
from ..predict.batch import GivenSurvey, Inference
from ..predict.weighted import GivenWeightedSurvey

Weighted: TypeAlias = bool | Literal["unscaled"]

CLEAR = 0.001  # the p-value, and
_NOTABLE = 0.02  # the lean in error standard deviations, that together bring a warning
_FEWEST_GROUPS = 8  # effective number from which a spread between groups can be trusted


def check_weighted(model: Model, weighted: object) -> Weighted:
    """Refuse a ``weighted`` argument that is not known, or that the model cannot serve."""
    check_model(model)
    if not isinstance(weighted, bool | np.bool_) and not (
        isinstance(weighted, str) and weighted == "unscaled"
    ):
        raise InputError(
            f'weighted must be True, False or "unscaled", not {weighted!r}. The column of weights '
            "is named in the model, as in bk.Model(..., weights=...)."
        )
    if weighted:
        survey = survey_of(model)
        _require_weights(model, "A weighted fit")
        if not survey.weights.all():
            rows = in_rows(model.data.index[np.sort(survey.rows[survey.weights == 0])])
            raise InputError(
                f"{model.weights!r} is zero {rows}, so those units are no part of a weighted "
                "sample. Remove them from the survey, or correct their weights."
            )
    return "unscaled" if isinstance(weighted, str) else bool(weighted)


def _require_weights(model: Model, what: str) -> None:
    if model.weights is None:
        raise InputError(
            f"{what} needs design weights, and the model has none. Name their column, as in "
            "bk.Model(..., weights=...) (--weights)."
        )


def weighting_of(model: Model, weighted: Weighted) -> Weighting | UnevenWeighting | None:
    """Return what weights any responses of the survey's units, or None for an unweighted fit."""
    if not weighted:
        return None
    survey, scaled = survey_of(model), weighted is True
    if survey.is_uneven:
        return UnevenWeighting(survey.grouping, survey.weights, scaled, survey.scaled)
    return weigh(survey.regressors, survey.grouping.cluster, survey.weights, scaled)


def weighted_statistics(
    model: Model, weighted: Weighted
) -> WeightedStatistics | WeightedPatterns | None:
    """Return the survey's weighted statistics, or None for a fit without weights."""
    weighting = weighting_of(model, weighted)
    return None if weighting is None else weighting.summarise(survey_of(model).y[None])


def law_given_survey(model: Model, weighted: Weighted) -> Callable[[Parameters], Law]:
    """Return what gives parameter values their law for the survey's own domains."""
    return (weighted_statistics(model, weighted) or survey_of(model).likelihood()).law


def inference_for(model: Model, parameters: Parameters, weighted: Weighted) -> Inference:
    """Pair parameter values with the survey, weighted or not."""
    survey, stats = survey_of(model), weighted_statistics(model, weighted)
    if stats is None:
        return GivenSurvey(survey.likelihood(), parameters, survey.z[None], model.transforms)
    return GivenWeightedSurvey(stats, parameters, survey.y[None], survey.z[None], model.transforms)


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
        """Whether the lean is both clear (p under 0.001) and large enough to matter (0.02)."""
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
    _require_weights(model, "The test")
    survey, responses = survey_of(model), pd.Index(model.responses, name="response")
    regressors, size = survey.regressors, len(responses)

    by_domain = Grouping(regressors, None)
    mean = (np.bincount(regressors.domain, survey.weights) / regressors.sizes)[regressors.domain]
    relative = np.divide(survey.weights, mean, out=np.ones(len(mean)), where=mean > 0) - 1
    scores, leverage = np.zeros((2, len(mean), size))
    slopes, lean = np.zeros((2, size))
    for k in range(size if np.abs(relative).max() > 1e-6 else 0):
        seen, own = 1.0 * ~np.isnan(survey.y[:, k, None]), regressors.x[:, regressors.owner == k]
        table = np.c_[own, relative, np.nan_to_num(survey.y[:, k])]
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
            lean[k] = -(weight @ y) / seen.sum() / np.sqrt(y @ y / freedom)
    leans, free = pd.Series(lean, responses, name="lean"), leverage.any(0)
    if not free.any():
        return WeightsTest(0.0, 1.0, (0, 0), leans)

    for group in [*survey.groups, np.arange(len(mean))][:2]:
        starts = np.flatnonzero(np.diff(group, prepend=-1))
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
    return WeightsTest(statistic, float(fdtrc(tested, spare, statistic)), (tested, spare), leans)


def warn_if_informative(model: Model, notes: list[str]) -> None:
    """Warn that a prediction without weights is biased, if the survey clearly shows it."""
    if model.weights is None:
        return
    test = examine_weights(model)
    if test.informative:
        response = test.lean.abs().idxmax()
        lean = test.lean[response]
        warn(
            f"The weights {model.weights!r} are informative (p = {test.p_value:.1g}): given the "
            f"covariates, the sample leans {abs(lean):.2f} standard deviations towards "
            f"{'high' if lean > 0 else 'low'} values of {response!r}. Estimates that ignore the "
            "weights are biased. Fit with weighted=True (--weighted).",
            ModelWarning,
            notes,
        )
