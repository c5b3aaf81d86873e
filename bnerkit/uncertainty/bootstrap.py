"""The parametric bootstrap, which measures the error of the EBP by repeating the whole analysis.

The fitted model is taken as true. Each *replicate* then goes through four steps:

1. Draw a new population, and a survey of the same units as the real one.
2. Refit the model to that survey.
3. Predict the indicators from that refit.
4. Record the predictions beside the population's true values. Their difference is the error.

`Bootstrap._block` is those steps. For speed it takes a *block* of b replicates at once, which are
the leading axis of its arrays. ``bootstrap_errors.py`` turns the errors into MSEs and intervals.

Shapes use B replicates in all, A areas, I indicators, n units in the survey and K responses.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, spans
from ..core.batches import members
from ..core.noise import Streams
from ..predict.draws import Drawn, Excess, where_defined
from ..predict.inference import Batch
from ..predict.predictor import Predictor
from ..predict.problem import Options
from ..predict.routes import Effort, Route
from ..running import run_tasks
from .estimator import Refitted
from .true_model import TrueModel, streams_of

# A block has as many replicates as these three limits allow.
_MOST_VALUES_PER_BLOCK = 5e5  # its memory, roughly, in numbers held
_MOST_WORK_PER_BLOCK = 2e7  # its time, in simulated units
_MOST_REPLICATES_PER_BLOCK = 100

_LARGE_ARRAY_LENGTH = 4_000_000  # 32 MB; see `_encourage_reuse_of_memory`


class Replicates(NamedTuple):
    """What the bootstrap recorded of its B replicates.

    A `Ratio` has no value in a replicate whose denominator is zero. Such a replicate holds a copy
    of another one's figures for that ratio.

    Attributes
    ----------
    predictions, variances : (B, A, I)
        Each replicate's EBP, and its predictive variance.
    truths : (B, A, I)
        The true values of each replicate's population.
    converged, on_boundary : (B,)
        Whether each refit converged, and whether it did so at a singular covariance of the effects.
    benchmark_targets : (B, ...)
        The direct estimates from each survey, if the estimates are benchmarked to those.
    """

    predictions: Array
    variances: Array
    truths: Array
    converged: Array
    on_boundary: Array
    benchmark_targets: Array

    def take(self, chosen: Array) -> Replicates:
        """Keep the ``chosen`` replicates."""
        return Replicates(*(values[chosen] for values in self))


class _RefitPredictions(NamedTuple):
    """The predictive ``mean`` and ``variance`` (b, A, I) of b refits, and how each ended (b,)."""

    mean: Array
    variance: Array
    converged: Array
    on_boundary: Array

    @classmethod
    def joined(cls, parts: Sequence[_RefitPredictions]) -> _RefitPredictions:
        """Put the predictions of successive replicates together."""
        return cls(
            mean=np.concatenate([part.mean for part in parts]),
            variance=np.concatenate([part.variance for part in parts]),
            converged=np.concatenate([part.converged for part in parts]),
            on_boundary=np.concatenate([part.on_boundary for part in parts]),
        )


class _BlockRecord(NamedTuple):
    """What one block of replicates recorded. `Replicates` describes the fields."""

    predictions: _RefitPredictions
    truths: Drawn
    benchmark_targets: Array


@dataclass(frozen=True)
class Bootstrap:
    """A model that is taken as true, and the method of estimation to repeat under it.

    Attributes
    ----------
    model : TrueModel
        Draws the surveys and their populations. Its ``estimator`` refits them.
    truth : Route
        Draws a population's unsampled units, and computes its true indicators.
    predictor : Predictor
        Computes the EBP from a refit.
    options : Options
        The arguments of `Fit.predict`, which include the number of replicates.
    seed : int
    medians : callable
        Takes from each survey the medians that set any relative poverty lines.
    benchmark_targets : callable
        Takes from each survey the direct estimates that a benchmark needs, if any.
    """

    model: TrueModel
    truth: Route
    predictor: Predictor
    options: Options
    seed: int
    medians: Callable[[Array], Array]
    benchmark_targets: Callable[[Batch], Array]

    def run(self) -> Replicates:
        """Run all the replicates, block by block, in several processes if that was asked for."""
        options = self.options
        blocks = list(spans(options.bootstrap, self._replicates_per_block()))
        records = run_tasks(
            self._block, blocks, n_jobs=options.n_jobs, progress=options.progress, label="Bootstrap"
        )
        return self._collect(list(records))

    def _block(self, replicates: slice) -> _BlockRecord:
        """Run the replicates with these numbers: draw, refit, predict and record."""
        _encourage_reuse_of_memory()
        # Each replicate has its own random numbers, so its results do not depend on its block.
        streams = streams_of(self.seed, range(replicates.start, replicates.stop))
        survey_domain = self.predictor.census.slices.survey_domain

        # 1. Draw each replicate's survey and population, and compute its true indicators.
        y, populations = self.model.draw(survey_domain, streams)
        z = populations.survey  # the same surveys as y, on the original scale
        # A relative poverty line, such as 60% of the median, is set anew from each survey.
        populations = replace(populations, medians=self.medians(z))
        # The "excess" is the noise from simulating only part of a large area. `_collect` removes
        # it.
        truths = self.truth.draw_with_excess(populations, streams)

        # 2. Refit the model to each survey, starting from the real survey's estimates.
        refits = self.model.estimator.refit(y, z, start=self.model.fitted.parameters)

        # 3. Predict from each refit, which knows its survey but not its population.
        predictions = [self._predict(refit, populations.medians, streams) for refit in refits]

        # 4. Record the predictions and the true values, whose difference is the error.
        return _BlockRecord(
            predictions=_RefitPredictions.joined(predictions),
            truths=truths,
            benchmark_targets=self.benchmark_targets(populations),
        )

    def _predict(self, refit: Refitted, medians: Array, streams: Streams) -> _RefitPredictions:
        """Return the EBP from the refits of some of a block's surveys.

        ``medians`` and ``streams`` are those of the whole block. A refit whose predictions are not
        finite counts as one that did not converge.

        ``refit.rows`` says which of the block's replicates these are. ``medians`` set any relative
        poverty lines, and ``streams`` are the random numbers.
        """
        # The distribution of the unsampled units, given each replicate's survey and estimates.
        given_sample = refit.inference.batch(self.predictor.census)
        given_sample = replace(given_sample, medians=members(medians, refit.rows))
        effort = Effort(self.options.draws)
        mean, variance = self.predictor.moments(given_sample, streams.take(refit.rows), effort)

        # A ratio may rightly be NaN, if its denominator is zero. That is no failure of the refit.
        is_usable = np.isfinite(mean) | self._may_be_missing
        converged = refit.converged & is_usable.all(axis=(1, 2))
        return _RefitPredictions(mean, variance, converged, refit.on_boundary & converged)

    def _collect(self, records: Sequence[_BlockRecord]) -> Replicates:
        """Join the blocks, and make the two corrections that need all the replicates at once."""
        predicted = _RefitPredictions.joined([record.predictions for record in records])
        drawn = Drawn.joined([record.truths for record in records])
        benchmark_targets = np.concatenate([record.benchmark_targets for record in records])

        # Where a ratio has no value, another replicate's figures take its place.
        is_undefined = np.isnan(predicted.mean + drawn.values) & self._may_be_missing
        predictions = where_defined(predicted.mean, is_undefined)
        variances = where_defined(predicted.variance, is_undefined)
        truths = where_defined(drawn.values, is_undefined)

        # A very large area's true value is simulated from a subsample of its units. The noise that
        # this adds is no error of the predictor's, so it is taken out.
        converged = predicted.converged
        # `added` is the squared noise from the subsample, and `real` that which all the area's
        # units would have caused.
        subsample_noise = Excess(drawn.excess.added[converged], drawn.excess.real[converged])
        truths[converged] = subsample_noise.removed(truths[converged], predictions[converged])

        return Replicates(
            predictions, variances, truths, converged, predicted.on_boundary, benchmark_targets
        )

    @property
    def _may_be_missing(self) -> Array:
        """Mark the indicators ``(I,)`` that can lack a value, as a ratio of two zeros does."""
        return np.array([indicator._may_be_missing for indicator in self.predictor.indicators])

    def units_drawn(self) -> float:
        """Return how many units one replicate simulates, for its true values and predictions.

        This is the measure of running time, by which too long a job is refused and blocks are
        sized.
        """
        return self.truth.units + self.predictor.units_for_moments(self.options.draws)

    def _replicates_per_block(self) -> int:
        """Return how many replicates to run at once, so that a block stays small and quick.

        It depends on the problem alone, and never on ``n_jobs``, so one seed gives one result.
        """
        estimator = self.model.estimator
        census = self.truth.census
        sample_size, term_count = estimator.survey.x.shape

        # With p regression terms, a refit holds a p by p matrix, and `vectors` more arrays of
        # length p. The likelihood and the effects given the survey each say how many they need.
        vectors = max(estimator.likelihood.vectors, self.model.fitted.given.vectors)
        values_per_refit = term_count * (term_count + vectors)
        values_per_replicate = sample_size + census.effect_count + values_per_refit
        work_per_replicate = self.units_drawn() + len(census.cells) + self.truth.work

        allowed_by_memory = _MOST_VALUES_PER_BLOCK // values_per_replicate
        allowed_by_time = _MOST_WORK_PER_BLOCK // (work_per_replicate + 1)
        allowed = min(allowed_by_memory, allowed_by_time)
        return int(np.clip(allowed, 1, _MOST_REPLICATES_PER_BLOCK))


def _encourage_reuse_of_memory() -> None:
    """Allocate and free one large array, which saves a fifth of the time for a large survey.

    Linux's allocator (glibc) hands freed memory back to the system, from where it must be paged in
    again, until it has seen a large array freed. This array is never touched, so it costs nothing.
    """
    np.empty(_LARGE_ARRAY_LENGTH)
