"""The verdicts of `Estimates.check`, and the warnings that follow from them.

The survey's own sampling error clears most estimates at almost no cost. What it does not clear is
judged against replicates from the fitted model: direct values and estimates share their data, and
both can be skewed, so no formula gives the law of their difference.

A departure that is under three sampling errors, or too small to matter, passes at once. The 49
replicates are the bootstrap's own if it ran, and for a Bayesian fit REML stands in. A check fails
if its statistic lies beyond them all, and about four of their standard deviations from their mean.

A model with an absurd tail has replicates that would excuse anything. So ``level`` also fails if
one figure is over twice the other, and the statistic is over 10 and five times the replicates'
median. The replicates share the census, and would excuse its faults too, but a direct mean has no
bias under the design. So ``level`` fails beyond four sampling errors if the two tables disagree, or
if the replicates of a mean over units show such a gap too.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..core.arrays import Array
from ..errors import InputError, ModelWarning, listing, warn
from ..indicators.indicator import Indicator, responses_read
from ..predict.inference import Inference
from ..predict.problem import Problem
from ..results.details import SurveyCheck
from ..results.estimates import CHECK_COLUMNS, CHECKS
from ..survey.model import survey_of
from ..survey.responses import has_spike
from ..survey.transforms import BoxCox
from .contrasts import Contrast, Dispersion, OverallLevel, Shrinkage
from .jackknife import Jackknife, SurveyValues, completed
from .population import check_population
from .weights import examine_weights

_CONTRASTS: tuple[type[Contrast], ...] = (OverallLevel, Dispersion, Shrinkage)
FEWEST_REPLICATES = 20
_FALSE_ALARMS = 2e-4  # of one check, if its statistic is normal
_BEYOND_DESIGN = 4.0  # sampling errors
_INHERITED = "the population's covariates bring that gap, which the design does not allow for"


class NullReplicates(Protocol):
    """Surveys that are drawn from the fitted model, with the estimates that each would give."""

    @property
    def predictions(self) -> Array:
        """The estimates ``(B, A, indicators)``; there are none if they would cost too much."""

    def surveys(self) -> Iterator[Array]:
        """Yield the same replicates' responses, in blocks ``(b, n, K)``."""


def check_against_survey(
    problem: Problem, estimate: Array, rmse: Array, null: NullReplicates, weighted: bool
) -> SurveyCheck:
    """Run every check of estimates ``(A, indicators)``, and warn of each indicator that fails."""
    with np.errstate(all="ignore"):
        population = check_population(problem, estimate, rmse)
    differing = list(population.loc[population["verdict"] == "fail", "column"].unique())
    judge, rows = _Judge(problem, estimate, rmse, null, bool(differing)), []
    direct, variance = np.full((2, len(estimate), len(problem.indicators)), np.nan)
    for column, indicator in enumerate(problem.indicators):
        try:
            with np.errstate(all="ignore"):
                values = judge.jackknife.values(indicator, judge.responses)
                verdicts = [judge.verdict(kind, column, values) for kind in _CONTRASTS]
            if verdicts[0][1] == "fail":
                swamped = (np.nan, "skipped", "the error in level swamps this check")
                verdicts[1:] = [row if row[1] == "fail" else swamped for row in verdicts[1:]]
            direct[:, column], variance[:, column] = values.direct[0], values.variance[0]
        except Exception as error:
            # A user's function need not work on a sample, which is no reason to lose the estimates.
            if not indicator._is_unknown_statistic and not isinstance(error, InputError):
                raise
            verdicts = [(np.nan, "skipped", f"there are no direct values: {error}")] * len(CHECKS)
        rows += [(indicator.name, check, *row) for check, row in zip(CHECKS, verdicts, strict=True)]
        failed = [
            (check, row[2]) for check, row in zip(CHECKS, verdicts, strict=True) if row[1] == "fail"
        ]
        if failed:
            check, detail = failed[0]
            advice = _advice(problem, indicator, check, weighted)
            if differing or _INHERITED in detail:
                advice = (
                    f"The two tables may disagree in {listing(differing) or 'their covariates'}: "
                    "see estimates.check_population()."
                    + " If the survey has design weights, name them in weights=."
                    * (problem.model.weights is None)
                )
            warn(
                f"The survey contradicts the estimates of {indicator.name!r}: {detail}. {advice} "
                "See estimates.check().",
                ModelWarning,
                problem.notes,
            )
    return SurveyCheck(
        pd.DataFrame(rows, columns=CHECK_COLUMNS), direct, np.sqrt(variance), population
    )


class _Judge:
    def __init__(
        self,
        problem: Problem,
        estimate: Array,
        rmse: Array,
        null: NullReplicates,
        tables_differ: bool,
    ) -> None:
        self._tables_differ = tables_differ
        self._problem, self._estimate, self._rmse, self._null = problem, estimate, rmse, null
        self._values: dict[int, SurveyValues] = {}

    @cached_property
    def jackknife(self) -> Jackknife:
        return Jackknife(self._problem)

    @cached_property
    def responses(self) -> Array:
        return completed(self._problem)

    def verdict(
        self, kind: type[Contrast], column: int, values: SurveyValues
    ) -> tuple[float, str, str]:
        """Return the figure, the verdict and the detail of one check."""
        estimate, indicator = self._estimate[:, column], self._problem.indicators[column]
        # An amount with a lower bound has errors that grow with its size.
        lowest = np.array([g.lower for g in self._problem.model.transforms])
        is_bounded = np.isfinite(lowest[responses_read(indicator, len(lowest))]).all()
        is_amount = indicator._has_units_of_response and is_bounded
        relative = bool(is_amount and (estimate > 0).all())
        context = self.jackknife.sample_sizes, self._rmse[:, column], relative
        seen = kind(estimate[None], values, *context)
        if seen.obstacle:
            return np.nan, "skipped", seen.obstacle
        figure, detail = float(seen.figure[0]), seen.describe()
        if not seen.is_suspect():
            return figure, "pass", detail

        is_beyond_design = (
            isinstance(seen, OverallLevel) and abs(seen.statistic[0]) > _BEYOND_DESIGN
        )
        if is_beyond_design and self._tables_differ:
            # Replicates would predict from the same census, and so excuse any fault of it.
            return figure, "fail", f"{detail}; {_INHERITED}"
        predictions = self._null.predictions
        null = (
            kind(predictions[..., column], self._replicated(column), *context)
            if len(predictions)
            else None
        )
        if null is None or (usable := np.isfinite(null.statistic)).sum() < FEWEST_REPLICATES:
            return figure, "skipped", f"{detail}; the replicates to judge that by could not be run"
        scores, score = null.score[usable], seen.score[0]
        limit = -stdtrit(len(scores) - 1, _FALSE_ALARMS / 2) * scores.std(ddof=1)
        replicates = f"{len(scores)} replicates of the model"
        if isinstance(seen, OverallLevel) and seen.is_gross(np.median(scores)):
            return figure, "fail", f"{detail}; that is many times what {replicates} usually show"
        # The direct mean over units has no bias, so the replicates' gap can only be the census's.
        is_census = indicator._is_additive and not len(self._problem.population_sample)
        if is_beyond_design and is_census and np.median(scores) * np.sign(score) > _BEYOND_DESIGN:
            return figure, "fail", f"{detail}; {_INHERITED}"
        if abs(score - scores.mean()) < limit or scores.min() <= score <= scores.max():
            return figure, "pass", f"{detail}; that is not clearly beyond {replicates}"
        if not seen.matters(null.statistic[usable].mean())[0]:
            return figure, "pass", f"{detail}; that is beyond {replicates}, but too small to matter"
        return figure, "fail", f"{detail}; none of {replicates} comes near"

    def _replicated(self, column: int) -> SurveyValues:
        """Take the direct values of the replicates' surveys."""
        if column not in self._values:
            indicator = self._problem.indicators[column]
            blocks = [self.jackknife.values(indicator, z) for z in self._null.surveys()]
            self._values[column] = SurveyValues(*map(np.concatenate, zip(*blocks, strict=True)))
        return self._values[column]


def _advice(problem: Problem, indicator: Indicator, check: str, weighted: bool) -> str:
    """Name the options that are likely to help, the likeliest first."""
    model, survey = problem.model, survey_of(problem.model)
    is_nested = isinstance(problem.inference, Inference)
    if (
        is_nested
        and not survey.zeros
        and any(has_spike(z) and not (z < 0).any() for z in survey.z.T)
    ):
        return 'Model the zeros with zeros=True (--zeros), and the rest with transform="box-cox".'
    if model.weights is not None and not weighted and examine_weights(model).informative:
        return "The weights are informative: fit with weighted=True (--weighted)."
    if not is_nested:
        return "Try other covariates, or another law for the responses."
    of_shape = {
        'transform="box-cox"': not all(isinstance(g, BoxCox) for g in model.transforms),
        'errors="empirical"': not survey.empirical,
    }
    of_spread = {'variance="domain"': not survey.has_scales}
    of_areas = {"cluster= if the survey has clusters": model.cluster is None}
    if check == "level":
        options = of_shape | of_spread
    elif indicator._averaged_response is not None:
        options = of_areas | of_spread | of_shape
    else:
        options = of_spread | of_areas | of_shape
    left = [name for name, is_open in options.items() if is_open][:2]
    return f"Try {', or '.join(left or ['other covariates'])}."
