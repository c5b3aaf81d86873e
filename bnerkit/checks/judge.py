"""Whether the survey contradicts an indicator's estimates, by one of the three `contrasts`.

The survey's own sampling error clears most estimates at almost no cost. What it does not clear is
judged against *replicates*, which are surveys drawn from the fitted model. That is because direct
values and estimates share their data, and both can be skewed, so no formula gives the distribution
of their difference.

A departure that is under three sampling errors, or too small to matter, passes at once. The 49
replicates are the bootstrap's own if it ran, and for a Bayesian fit REML stands in. A check fails
if its statistic lies beyond them all, and about four of their standard deviations from their mean.

A model with an absurd tail has replicates that would excuse anything. So ``level`` also fails if
one figure is over twice the other, and the statistic is over 10 and five times the replicates'
median. The replicates share the census, and would excuse its faults too, but a direct mean has no
bias under the design. So ``level`` fails beyond four sampling errors if the two tables disagree, or
if the replicates of a mean over units show such a gap too.

Shapes use B replicates, A areas, I indicators, and surveys of n units and K responses.

A *direct value* is an indicator computed from an area's own sample. A *contrast* is a statistic
that compares those with the estimates. The check called ``level`` compares their averages over all
the sampled areas. The *two tables* are the survey and the census.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np
from scipy.special import stdtrit

from ..core.arrays import Array
from ..indicators.indicator import responses_read
from ..predict.problem import Problem
from .contrasts import Contrast, OverallLevel
from .jackknife import Jackknife, SurveyValues
from .survey_rows import completed_responses

FEWEST_REPLICATES = 20  # that can be judged by
_FALSE_ALARM_RATE = 2e-4  # of one check, if its statistic is normal
_BEYOND_DESIGN = 4.0  # sampling errors
BLAME_ON_CENSUS = "the population's covariates bring that gap, which the design does not allow for"


class NullReplicates(Protocol):
    """Surveys that are drawn from the fitted model, with the estimates that each would give.

    They show what the checks find under the null hypothesis that the model is right.
    """

    @property
    def predictions(self) -> Array:
        """The estimates ``(B, A, I)``; there are none if they would cost too much."""

    def surveys(self) -> Iterator[Array]:
        """Yield the same replicates' responses, in blocks ``(b, n, K)`` of a few at a time."""


class Judgement(NamedTuple):
    """The result of one check of one indicator: the last three columns of `Estimates.check`."""

    figure: float
    verdict: Literal["pass", "fail", "skipped"]
    detail: str

    @classmethod
    def skipped(cls, reason: str) -> Judgement:
        """Return the result of a check that was not run, and so has no figure."""
        return cls(np.nan, "skipped", reason)


class Judge:
    """Holds estimates against the survey, and calls for replicates only if it must.

    ``estimate`` and ``rmse`` are ``(A, I)``, so a *column* is the position of an indicator.
    ``tables_differ`` says whether the population has failed its own check against the survey.
    """

    def __init__(
        self,
        problem: Problem,
        estimate: Array,
        rmse: Array,
        replicates: NullReplicates,
        tables_differ: bool,
    ) -> None:
        self._problem = problem
        self._estimate = estimate
        self._rmse = rmse
        self._replicates = replicates
        self._tables_differ = tables_differ
        self._replicated_by_column: dict[int, SurveyValues] = {}

    @cached_property
    def _jackknife(self) -> Jackknife:
        """The survey's folds, which all indicators and replicates share."""
        return Jackknife(self._problem)

    @cached_property
    def _responses(self) -> Array:
        """The real survey's responses ``(1, n, K)``, with none missing."""
        return completed_responses(self._problem)

    def direct_values(self, column: int) -> SurveyValues:
        """Return an indicator's direct values in the real survey."""
        return self._jackknife.values(self._problem.indicators[column], self._responses)

    def judge(self, kind: type[Contrast], column: int, values: SurveyValues) -> Judgement:
        """Run one ``kind`` of check on an indicator, whose `direct_values` are ``values``.

        Replicates are costly, so the cheap tests come first. A departure that is within sampling
        error, or too small to matter, passes. A large gap in level fails if the census is already
        known to disagree with the survey. Only what remains is compared with replicates.
        """
        observed = self._contrast(kind, column, self._estimate[None, :, column], values)
        reason = observed.reason_to_skip()
        if reason:
            return Judgement.skipped(reason)
        figure = float(observed.figure[0])
        detail = observed.describe()
        if not observed.is_suspect():
            return Judgement(figure, "pass", detail)

        if _is_level_beyond_design(observed) and self._tables_differ:
            # Replicates would predict from the same census, and so excuse any fault of it.
            return Judgement(figure, "fail", f"{detail}; {BLAME_ON_CENSUS}")

        replicated = self._contrast_in_replicates(kind, column)
        if replicated is None:
            reason = "the replicates to judge that by could not be run"
            return Judgement(figure, "skipped", f"{detail}; {reason}")
        verdict, reason = self._compare_with_replicates(observed, replicated, column)
        return Judgement(figure, verdict, f"{detail}; {reason}")

    def _compare_with_replicates(
        self, observed: Contrast, replicated: Contrast, column: int
    ) -> tuple[Literal["pass", "fail"], str]:
        """Return the verdict on a suspect contrast, and the reason for it in words.

        ``observed`` is the real survey's contrast, and ``replicated`` the same in surveys drawn
        from the model, which show what chance alone gives. It fails if it lies far outside them and
        is large enough to matter. Two rules come first, for gaps in level that the replicates would
        wrongly excuse. A ``score`` is the statistic, or for dispersion the ratio of mean squares.
        """
        is_usable = np.isfinite(replicated.statistic)
        scores = replicated.score[is_usable]
        score = observed.score[0]
        replicates = f"{len(scores)} replicates of the model"

        if isinstance(observed, OverallLevel) and observed.is_gross(float(np.median(scores))):
            return "fail", f"that is many times what {replicates} usually show"

        # A direct mean over units has no bias. So if the replicates show the same gap, it can only
        # come from the census, provided that this is a whole census and not itself a sample.
        is_mean_over_units = self._problem.indicators[column]._is_additive
        is_whole_census = len(self._problem.population_sample) == 0
        if _is_level_beyond_design(observed) and is_mean_over_units and is_whole_census:
            gap_in_same_direction = np.median(scores) * np.sign(score)
            if gap_in_same_direction > _BEYOND_DESIGN:
                return "fail", BLAME_ON_CENSUS

        if not _is_outlier(score, scores):
            return "pass", f"that is not clearly beyond {replicates}"
        if not observed.matters(replicated.statistic[is_usable].mean())[0]:
            return "pass", f"that is beyond {replicates}, but too small to matter"
        return "fail", f"none of {replicates} comes near"

    def _contrast(
        self, kind: type[Contrast], column: int, estimates: Array, values: SurveyValues
    ) -> Contrast:
        """Compare an indicator's estimates ``(b, A)`` from b surveys with their direct values.

        ``kind`` is the class of the check: `OverallLevel`, `Dispersion` or `Shrinkage`. The real
        survey and the replicates both come through here, so that their statistics are comparable.
        """
        sample_sizes = self._jackknife.sample_sizes
        rmse = self._rmse[:, column]
        return kind(estimates, values, sample_sizes, rmse, self._has_relative_errors(column))

    def _has_relative_errors(self, column: int) -> bool:
        """Say whether an indicator is a positive amount, whose errors grow with its size.

        It is if it is measured as a response is (in money, say), the transformations bound the
        responses that it reads from below, as a log does, and all its estimates are positive.

        The checks then measure differences in percent, so that the richest areas do not dominate.
        """
        indicator = self._problem.indicators[column]
        lower_bounds = np.array([transform.lower for transform in self._problem.model.transforms])
        is_bounded = np.isfinite(lower_bounds[responses_read(indicator, len(lower_bounds))]).all()
        is_positive = (self._estimate[:, column] > 0).all()
        return bool(indicator._has_units_of_response and is_bounded and is_positive)

    def _contrast_in_replicates(self, kind: type[Contrast], column: int) -> Contrast | None:
        """Return the same contrast in the replicates, or None if too few of them give one.

        The replicates are drawn from the fitted model, so this shows how the statistic varies when
        the model is right. There are no predictions if they would have cost too much.
        """
        predictions = self._replicates.predictions
        if len(predictions) == 0:
            return None
        values = self._replicated_values(column)
        contrast = self._contrast(kind, column, predictions[..., column], values)
        if np.isfinite(contrast.statistic).sum() < FEWEST_REPLICATES:
            return None
        return contrast

    def _replicated_values(self, column: int) -> SurveyValues:
        """Return an indicator's direct values in all the replicates. Its checks share them."""
        if column not in self._replicated_by_column:
            indicator = self._problem.indicators[column]
            blocks = [self._jackknife.values(indicator, z) for z in self._replicates.surveys()]
            self._replicated_by_column[column] = SurveyValues(
                direct=np.concatenate([block.direct for block in blocks]),
                variance=np.concatenate([block.variance for block in blocks]),
                unbiased=np.concatenate([block.unbiased for block in blocks]),
                size=np.concatenate([block.size for block in blocks]),
            )
        return self._replicated_by_column[column]


def _is_level_beyond_design(contrast: Contrast) -> bool:
    """Say whether a contrast shows a gap in level that the survey's sampling cannot explain.

    That is a gap of over four standard errors between the model's and the survey's overall value.
    Only the check of level can show one, so it is False for the other two.
    """
    return isinstance(contrast, OverallLevel) and abs(contrast.statistic[0]) > _BEYOND_DESIGN


def _is_outlier(score: float, replicated: Array) -> bool:
    """Say whether a score is outside the replicates' range, and also far from their mean.

    How far is set by a quantile of Student's t, since their standard deviation is an estimate.
    """
    critical_value = -stdtrit(len(replicated) - 1, _FALSE_ALARM_RATE / 2)
    is_near_mean = abs(score - replicated.mean()) < critical_value * replicated.std(ddof=1)
    is_in_range = replicated.min() <= score <= replicated.max()
    return not (is_near_mean or is_in_range)
