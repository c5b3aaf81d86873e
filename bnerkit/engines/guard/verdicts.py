"""The verdicts of `Estimates.check`, and the warnings that follow from them.

The survey's own sampling error clears most estimates at almost no cost. What it does not clear is
judged against replicates from the fitted model: direct values and estimates share their data, and
both can be skewed, so no formula gives the law of their difference.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ...core.matrices import Array
from ...data.model import Model, survey_of
from ...data.responses import has_spike
from ...data.transforms import BoxCox
from ...errors import InputError, ModelWarning, warn
from ...predict.batch import spans
from ...predict.estimates import CHECK_COLUMNS, CHECKS, SurveyCheck
from ...predict.indicators import Indicator, Mean, NonAdditive
from ...predict.job import Job
from ...predict.predictor import Predictor
from ...predict.ready import Quantile
from ..bootstrap import Bootstrap, Refit, Replicates, World, streams_of
from ..prediction import Prediction
from ..weights import examine_weights
from .contrasts import Contrast, Dispersion, Level, Shrinkage
from .survey_values import Jackknife, SurveyValues, completed

_CONTRASTS: tuple[type[Contrast], ...] = (Level, Dispersion, Shrinkage)
_REPLICATES, _DRAWS = 49, 10
_FEWEST_REPLICATES = 20
_FALSE_ALARMS = 2e-4  # of one check, if its statistic is normal
_BLOCK = 500_000  # replicates times rows that are held at once


def check_against_survey(
    job: Job, found: Prediction, replication: Callable[[], tuple[World, Refit]], weighted: bool
) -> SurveyCheck:
    """Run every check, and warn of each indicator that fails one."""
    guard, rows = _Guard(job, found, replication), []
    direct, variance = np.full((2, len(found.estimate), len(job.indicators)), np.nan)
    for column, indicator in enumerate(job.indicators):
        try:
            with np.errstate(all="ignore"):
                values = guard.jackknife.values(indicator, guard.responses)
                own = [guard.judge(kind, column, values) for kind in _CONTRASTS]
            if own[0][1] == "fail":
                swamped = (np.nan, "skipped", "the error in level swamps this check")
                own[1:] = [row if row[1] == "fail" else swamped for row in own[1:]]
            direct[:, column], variance[:, column] = values.direct[0], values.variance[0]
        except Exception as error:
            # A user's function need not work on a sample, which is no reason to lose the estimates.
            if type(indicator) is not NonAdditive and not isinstance(error, InputError):
                raise
            own = [(np.nan, "skipped", f"there are no direct values: {error}")] * len(CHECKS)
        rows += [(indicator.name, check, *row) for check, row in zip(CHECKS, own, strict=True)]
        failed = [
            (check, row[2]) for check, row in zip(CHECKS, own, strict=True) if row[1] == "fail"
        ]
        if failed:
            check, detail = failed[0]
            advice = _advice(job.model, indicator, check, weighted)
            warn(
                f"The survey contradicts the estimates of {indicator.name!r}: {detail}. {advice} "
                "See estimates.check().",
                ModelWarning,
                job.notes,
            )
    return SurveyCheck(pd.DataFrame(rows, columns=CHECK_COLUMNS), direct, np.sqrt(variance))


class _Guard:
    def __init__(
        self, job: Job, found: Prediction, replication: Callable[[], tuple[World, Refit]]
    ) -> None:
        self._job, self._found, self._replication = job, found, replication
        self._values: dict[int, SurveyValues] = {}

    @cached_property
    def jackknife(self) -> Jackknife:
        return Jackknife(self._job)

    @cached_property
    def responses(self) -> Array:
        return completed(self._job)

    def judge(
        self, kind: type[Contrast], column: int, values: SurveyValues
    ) -> tuple[float, str, str]:
        """Return the figure, the verdict and the detail of one check."""
        estimate, indicator = self._found.estimate[:, column], self._job.indicators[column]
        # An amount with a lower bound has errors that grow with its size.
        is_amount = isinstance(indicator, Mean | Quantile) and np.isfinite(
            self._job.model.transforms[indicator.response].lower
        )
        relative = bool(is_amount and (estimate > 0).all())
        rmse = self._found.rmse if self._found.spread is None else self._found.spread
        context = self.jackknife.sample_sizes, rmse[:, column], relative
        seen = kind(estimate[None], values, *context)
        if seen.obstacle:
            return np.nan, "skipped", seen.obstacle
        figure, detail = float(seen.figure[0]), seen.describe()
        if not seen.is_suspect():
            return figure, "pass", detail

        numbers, predictions = self._predictions
        null = (
            kind(predictions[..., column], self._replicated(column), *context)
            if len(numbers)
            else None
        )
        if null is None or (usable := np.isfinite(null.statistic)).sum() < _FEWEST_REPLICATES:
            return figure, "skipped", f"{detail}; the replicates to judge that by could not be run"
        scores, score = null.score[usable], seen.score[0]
        limit = -stdtrit(len(scores) - 1, _FALSE_ALARMS / 2) * scores.std(ddof=1)
        replicates = f"{len(scores)} replicates of the model"
        if isinstance(seen, Level) and seen.is_gross(np.median(scores)):
            return figure, "fail", f"{detail}; that is many times what {replicates} usually show"
        if abs(score - scores.mean()) < limit or scores.min() <= score <= scores.max():
            return figure, "pass", f"{detail}; that is not clearly beyond {replicates}"
        if not seen.matters(null.statistic[usable].mean())[0]:
            return figure, "pass", f"{detail}; that is beyond {replicates}, but too small to matter"
        return figure, "fail", f"{detail}; none of {replicates} comes near"

    @cached_property
    def _predictions(self) -> tuple[Array, Array]:
        """The numbers of some converged replicates, and their predictions."""
        replicates = self._found.replicates
        if replicates is None or replicates.converged.sum() < _FEWEST_REPLICATES:
            replicates = self._run()
        if replicates is None:
            return np.empty(0), np.empty(0)
        numbers = np.flatnonzero(replicates.converged)[:_REPLICATES]
        return numbers, replicates.predictions[numbers]

    def _run(self) -> Replicates | None:
        job = self._job
        options = replace(
            job.options, bootstrap=_REPLICATES, draws=_DRAWS, progress=False, n_jobs=1
        )
        predictor = Predictor(job.census, job.indicators, job.typical, "auto").for_replicates()
        bootstrap = Bootstrap(*self._replication(), None, predictor, options, job.seed, job.medians)
        return (
            bootstrap.run() if _REPLICATES * bootstrap.units_drawn() <= options.max_units else None
        )

    def _replicated(self, column: int) -> SurveyValues:
        """Draw those replicates' surveys again, and take their direct values."""
        if column not in self._values:
            job, numbers, world = self._job, self._predictions[0], self._replication()[0]
            blocks = []
            for rows in spans(len(numbers), _BLOCK // self.responses.shape[1]):
                streams = streams_of(job.seed, numbers[rows].tolist())
                z = world.draw(job.census.sampled, streams, whole=True)[1].survey
                blocks.append(self.jackknife.values(job.indicators[column], z))
            self._values[column] = SurveyValues(*map(np.concatenate, zip(*blocks, strict=True)))
        return self._values[column]


def _advice(model: Model, indicator: Indicator, check: str, weighted: bool) -> str:
    """Name the options that are likely to help, the likeliest first."""
    survey = survey_of(model)
    if not survey.zeros and any(has_spike(z) and not (z < 0).any() for z in survey.z.T):
        return 'Model the zeros with zeros=True (--zeros), and the rest with transform="box-cox".'
    if model.weights is not None and not weighted and examine_weights(model).informative:
        return "The weights are informative: fit with weighted=True (--weighted)."
    of_shape = {
        'transform="box-cox"': not all(isinstance(g, BoxCox) for g in model.transforms),
        'errors="empirical"': not survey.empirical,
    }
    of_spread = {'variance="domain"': not survey.scaled}
    of_areas = {"cluster= if the survey has clusters": model.cluster is None}
    if check == "level":
        options = of_shape | of_spread
    elif isinstance(indicator, Mean):
        options = of_areas | of_spread | of_shape
    else:
        options = of_spread | of_areas | of_shape
    left = [name for name, is_open in options.items() if is_open][:2]
    return f"Try {', or '.join(left or ['other covariates'])}."
