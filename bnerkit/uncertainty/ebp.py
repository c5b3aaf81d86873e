"""The empirical best predictor (EBP), with the estimated parameters taken as known.

The *predictive distribution* of an indicator is its distribution given the sample. Its mean is the
EBP. Its standard deviation is the *plug-in* error, and its quantiles are the plug-in interval. Both
ignore that the parameters were estimated, which ``bootstrap_errors.py`` allows for.

Shapes use A areas and I indicators.
"""

from __future__ import annotations

from typing import NamedTuple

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

# With algorithm="auto", more draws than were asked for are made while they cost under so many
# simulated units. That reduces the Monte Carlo error where it is cheap to do so.
_SPARE_UNITS_FOR_ESTIMATES = 5e6
_SPARE_UNITS_FOR_INTERVALS = 4e6
_MOST_DRAWS_FOR_INTERVALS = 1000  # where those extra draws stop


class _PredictiveSummary(NamedTuple):
    """The predictive ``mean`` and ``variance`` (A, I), and the interval's ``limits`` (2, A, I)."""

    mean: Array
    variance: Array
    limits: Array


def predict_plug_in(problem: Problem, benchmark: Benchmark) -> Prediction:
    """Return the EBP, with the errors and intervals that it has if the parameters are known.

    This is what ``bootstrap=0`` gives. It is quick, but its errors leave out the estimation of the
    parameters. ``options.level`` is the intervals' coverage, or None if none are wanted.
    """
    options = problem.options
    predictor = problem.predictor()
    streams = streams_for_estimates(problem.seed)

    if options.level is None:
        problem.check_cost(predictor.units_for_moments(options.draws), "lower draws")
        mean, variance = best_prediction(predictor, streams, problem)
        limits = np.full((2, *mean.shape), np.nan)
    else:
        mean, variance, limits = _best_prediction_with_limits(predictor, streams, problem)

    if options.algorithm == "paper":
        # The paper's recipe draws units without a shared effect, which understates the spread.
        variance = np.full_like(variance, np.nan)
        limits = np.full_like(limits, np.nan)

    predictive_sd = np.sqrt(variance)
    factors = benchmark.of_estimates(mean)  # ones, unless a benchmark was asked for
    return Prediction(
        uncertainty="plug-in",
        estimate=mean,
        # A benchmark rescales the estimates. `stretch` is how much that rescales their errors.
        rmse=predictive_sd * factors.stretch(mean),
        limits=factors(limits),
        spread=predictive_sd,
        factors=factors,
    )


def streams_for_estimates(seed: int) -> Streams:
    """Return the random numbers for the real survey's estimates. No replicate shares them."""
    return Streams([stream(seed, 0)])


def best_prediction(
    predictor: Predictor, streams: Streams, problem: Problem, *, exact_variance: bool = True
) -> tuple[Array, Array]:
    """Return each indicator's mean and variance given the sample, ``(A, I)``. The mean is the EBP.

    Without ``exact_variance``, the predictor may save time by giving only a rough variance.
    """
    options = problem.options
    # A budget of simulated units, spent on extra draws that reduce the Monte Carlo error.
    spare_units = _SPARE_UNITS_FOR_ESTIMATES if options.algorithm == "auto" else 0.0
    units = predictor.units_for_moments(options.draws)
    with progress_bar("Simulating", units, options.progress) as advance:
        effort = Effort(options.draws, spare_units, exact_variance, advance)
        # `problem.typical` is the distribution of the unobserved units at the estimated parameters.
        means, variances = predictor.moments(problem.typical, streams, effort)
    return means[0], variances[0]  # there is only one set of parameters


def _best_prediction_with_limits(
    predictor: Predictor, streams: Streams, problem: Problem
) -> _PredictiveSummary:
    """Return the predictive mean and variance, and an interval from the quantiles of draws."""
    options = problem.options
    draws = _draw_for_intervals(predictor, streams, problem)

    if len(draws) == options.draws and predictor.averages_its_draws:
        # `best_prediction` would only simulate as much again, so these draws serve for it too.
        mean, variance = mean_and_variance(draws)
        mean, variance = exact_where_possible(predictor, problem, mean, variance)
    else:
        mean, variance = best_prediction(predictor, streams, problem)
        # In a very large area only a subsample of units is simulated. Even many such draws show
        # the area's own small variance poorly, so they are given the moments that were just found.
        is_subsampled = predictor.has_excess[:, None]
        draws = np.where(is_subsampled, _with_moments(draws, mean, variance), draws)

    quantiles = central_quantiles(draws, options.level)
    limits = np.where(variance > 0, quantiles, mean)
    return _PredictiveSummary(mean, variance, limits)


def _draw_for_intervals(predictor: Predictor, streams: Streams, problem: Problem) -> Array:
    """Draw the indicators from their predictive distribution: ``(draws, A, I)``.

    The quantiles of these draws are the limits of the plug-in intervals. Quantiles need many draws,
    so more than ``options.draws`` are made if they are cheap.
    """
    options = problem.options
    spare_units = _SPARE_UNITS_FOR_INTERVALS if options.algorithm == "auto" else 0.0
    count = predictor.affordable(options.draws, spare_units, most=_MOST_DRAWS_FOR_INTERVALS)
    # The cost, in simulated population units. `check_cost` refuses a job that is too long.
    units = count * predictor.units
    problem.check_cost(units, "lower draws")
    warn_if_too_few(count, options.level, "draws", "draws", problem.notes)
    with progress_bar("Simulating", units, options.progress) as advance:
        # `problem.typical` is the distribution of the unobserved units at the estimated parameters.
        return predictor.draw_many(problem.typical, count, streams, advance)


def exact_where_possible(
    predictor: Predictor, problem: Problem, mean: Array, variance: Array
) -> tuple[Array, Array]:
    """Replace a ``mean`` and ``variance`` (A, I) by the predictor's, wherever it needs no draws.

    Some indicators, such as means, can be computed by formula or numerical integration. Those
    values have no Monte Carlo error, so they are preferred. The others are left as given.
    """
    exact_means, exact_variances = predictor.exact_moments(problem.typical)  # NaN elsewhere
    mean = np.where(np.isnan(exact_means[0]), mean, exact_means[0])
    variance = np.where(np.isnan(exact_variances[0]), variance, exact_variances[0])
    return mean, variance


def _with_moments(draws: Array, mean: Array, variance: Array) -> Array:
    """Shift and scale ``draws`` (draws, A, I), so that they have this mean and variance.

    The draws keep the shape of their distribution. This lets an interval from their quantiles agree
    with a mean and variance that were found more accurately in another way.
    """
    sample_mean, sample_variance = mean_and_variance(draws)
    scale = np.sqrt(quotient(variance, sample_variance))
    return mean + (draws - sample_mean) * scale
