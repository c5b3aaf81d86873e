"""Empirical best prediction from one estimate of the parameters."""

from __future__ import annotations

import numpy as np

from ..core.matrices import Array
from ..core.noise import Streams
from ..predict.intervals import central_quantiles, warn_if_too_few
from ..predict.job import Job
from ..predict.predictor import Predictor, afford, mean_and_variance
from ..running import progress_bar, stream
from .benchmarks.benchmark import Benchmark
from .prediction import Prediction

# Units that "auto" may simulate beyond ``draws``, to quieten estimates and interval ends.
_SPARE_FOR_ESTIMATES = 5e6
_SPARE_FOR_INTERVALS = 4e6


def predict_plug_in(job: Job, benchmark: Benchmark | None) -> Prediction:
    """Predict with the estimated parameters taken as known."""
    options, streams = job.options, Streams([stream(job.seed, 0)])
    predictor = Predictor(job.census, job.indicators, job.typical, options.algorithm)
    if options.level is None:
        job.check_cost(predictor.units_drawn(options.draws), "lower draws")
        (mean,), (variance,) = best_prediction(predictor, streams, job)
        limits = np.full((2, *mean.shape), np.nan)
    else:
        mean, variance, limits = _estimate_with_limits(predictor, streams, job)
    if options.algorithm == "paper":
        variance, limits = np.full_like(variance, np.nan), np.full_like(limits, np.nan)
    found = Prediction("plug-in", mean, np.sqrt(variance), limits)
    if benchmark is None:
        return found
    move = benchmark.of_estimates(mean)
    return found._replace(
        rmse=found.rmse * move.slope(mean), limits=move(limits), spread=found.rmse, adjustment=move
    )


def best_prediction(
    predictor: Predictor, streams: Streams, job: Job, spread: bool = True
) -> tuple[Array, Array]:
    """Return the predictive mean and variance. Without ``spread``, a rough variance will do."""
    options, batch = job.options, job.typical
    spare = _SPARE_FOR_ESTIMATES * (options.algorithm == "auto")
    with progress_bar(
        "Simulating", predictor.units_drawn(options.draws), options.progress
    ) as advance:
        return predictor.moments(
            batch, streams, options.draws, spare_units=spare, advance=advance, spread=spread
        )


def _estimate_with_limits(
    predictor: Predictor, streams: Streams, job: Job
) -> tuple[Array, Array, Array]:
    options, batch, sampler = job.options, job.typical, predictor.sampler
    count = afford(
        sampler, options.draws, _SPARE_FOR_INTERVALS * (options.algorithm == "auto"), most=1000
    )
    job.check_cost(count * sampler.units, "lower draws")
    warn_if_too_few(count, options.level, "draws", "draws", job.notes)
    with progress_bar("Simulating", count * sampler.units, options.progress) as advance:
        draws = sampler.draw_many(batch, count, streams, advance)
    if count == options.draws and predictor.units_drawn(1) >= sampler.units > 0:
        # Simulating again would double the work, so the draws at hand serve for the rest.
        exact = np.array(predictor.closed_forms(batch))[:, 0]
        mean, variance = np.where(np.isnan(exact), mean_and_variance(draws), exact)
    else:
        (mean,), (variance,) = best_prediction(predictor, streams, job)
    return mean, variance, np.where(variance > 0, central_quantiles(draws, options.level), mean)
