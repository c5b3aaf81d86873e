"""Empirical best prediction from one estimate of the parameters."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Array, quotient
from ..core.noise import Streams
from ..predict.draws import mean_and_variance
from ..predict.predictor import Predictor
from ..predict.problem import Problem
from ..predict.routes import Effort
from ..results.intervals import central_quantiles, warn_if_too_few
from ..running import progress_bar, stream
from .benchmarks.benchmark import Benchmark
from .prediction import Prediction

# Units that "auto" may simulate beyond ``draws``, to quieten estimates and interval ends.
_SPARE_FOR_ESTIMATES = 5e6
_SPARE_FOR_INTERVALS = 4e6


def predict_plug_in(problem: Problem, benchmark: Benchmark) -> Prediction:
    """Predict with the estimated parameters taken as known."""
    options, streams = problem.options, Streams([stream(problem.seed, 0)])
    predictor = problem.predictor()
    if options.level is None:
        problem.check_cost(predictor.units_for_moments(options.draws), "lower draws")
        (mean,), (variance,) = best_prediction(predictor, streams, problem)
        limits = np.full((2, *mean.shape), np.nan)
    else:
        mean, variance, limits = _estimate_with_limits(predictor, streams, problem)
    if options.algorithm == "paper":
        variance, limits = np.full_like(variance, np.nan), np.full_like(limits, np.nan)
    move, spread = benchmark.of_estimates(mean), np.sqrt(variance)
    return Prediction("plug-in", mean, spread * move.stretch(mean), move(limits), spread, move)


def best_prediction(
    predictor: Predictor, streams: Streams, problem: Problem, spread: bool = True
) -> tuple[Array, Array]:
    """Return the predictive mean and variance. Without ``spread``, a rough variance will do."""
    options, batch = problem.options, problem.typical
    spare = _SPARE_FOR_ESTIMATES * (options.algorithm == "auto")
    with progress_bar(
        "Simulating", predictor.units_for_moments(options.draws), options.progress
    ) as advance:
        return predictor.moments(batch, streams, Effort(options.draws, spare, spread, advance))


def _estimate_with_limits(
    predictor: Predictor, streams: Streams, problem: Problem
) -> tuple[Array, Array, Array]:
    options, batch = problem.options, problem.typical
    count = predictor.affordable(
        options.draws, _SPARE_FOR_INTERVALS * (options.algorithm == "auto"), most=1000
    )
    problem.check_cost(count * predictor.units, "lower draws")
    warn_if_too_few(count, options.level, "draws", "draws", problem.notes)
    with progress_bar("Simulating", count * predictor.units, options.progress) as advance:
        draws = predictor.draw_many(batch, count, streams, advance)
    if count == options.draws and predictor.averages_its_draws:
        # Simulating again would double the work, so the draws at hand serve for the rest.
        exact = np.array(predictor.exact_moments(batch))[:, 0]
        mean, variance = np.where(np.isnan(exact), mean_and_variance(draws), exact)
    else:
        (mean,), (variance,) = best_prediction(predictor, streams, problem)
        # Many draws of a subsample still show an area's own small noise poorly.
        centre, seen = mean_and_variance(draws)
        moved = mean + (draws - centre) * np.sqrt(quotient(variance, seen))
        draws = np.where(predictor.has_excess[:, None], moved, draws)
    return mean, variance, np.where(variance > 0, central_quantiles(draws, options.level), mean)
