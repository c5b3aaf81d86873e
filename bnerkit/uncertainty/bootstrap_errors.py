"""From the replicates of the bootstrap to MSEs and intervals. Read `predict_bootstrap` first.

Three things are made of the replicates' errors, which are their predictions less their true values.

- The paper's *unconditional* MSE is the mean of their squares. It averages over every effect that
  a domain might have had.
- The *conditional* MSE is that of an area given its own sample; see ``predict/conditional.py``.
- Intervals come from *studentised* errors, each divided by its replicate's predictive standard
  deviation; see ``results/intervals.py``.

If a variance is estimated near zero, the last two use a second bootstrap; see
``boundary_penalty.py``. Shapes use B replicates, A areas and I indicators.

A *benchmark* multiplies estimates by ``factors``, so that they add up to a target. Their
``stretch`` is how many times larger that makes a small error. Without a benchmark both are 1.
*Coarse* figures come from the quicker rules that the replicates use. An indicator's *scale*, such
as log or logit, is the one on which its errors are compared. ``level`` is the intervals' coverage.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..errors import ConvergenceWarning, InputError, warn
from ..indicators.lines import medians_read
from ..predict.conditional import conditional_errors
from ..predict.predictor import Predictor
from ..predict.problem import Problem
from ..results.details import BootstrapCounts
from ..results.intervals import studentise, warn_if_too_few
from ..survey.model import survey_of
from .benchmarks.benchmark import Benchmark
from .benchmarks.factors import Factors
from .bootstrap import Bootstrap, Replicates
from .boundary_penalty import penalised_parameters
from .ebp import best_prediction, exact_where_possible, streams_for_estimates
from .joint import whole_population
from .prediction import Prediction
from .true_model import TrueModel

# A log, logit or probit is infinite at zero. These scales replace them if a value can be zero.
_SCALES_THAT_ALLOW_ZERO = {"log": "root", "logit": "arcsine", "probit": "arcsine"}
_ROUNDING_ERROR = 1e-10  # an error below this share of the true value is only rounding


class _RealEstimates(NamedTuple):
    """The predictions from the real survey. The arrays are ``(A, I)``.

    Attributes
    ----------
    mean, variance
        The predictive mean, which is the EBP, and the predictive variance. Neither is benchmarked.
    coarse_mean, coarse_variance
        The same, by the quicker and coarser rules that the replicates use. A replicate's error
        carries over to the real survey only if both are standardised in the same way.
    factors, coarse_factors : Factors
        What benchmarks ``mean``, and ``coarse_mean``.
    """

    mean: Array
    variance: Array
    coarse_mean: Array
    coarse_variance: Array
    factors: Factors
    coarse_factors: Factors

    @property
    def benchmarked_mean(self) -> Array:
        """The estimate that the table shows."""
        return self.factors(self.mean)

    @property
    def benchmarked_coarse_mean(self) -> Array:
        """The coarse mean, after any benchmark."""
        return self.coarse_factors(self.coarse_mean)

    @property
    def benchmarked_coarse_variance(self) -> Array:
        """The coarse variance after any benchmark, by the delta method."""
        return self.coarse_variance * self.coarse_factors.stretch(self.coarse_mean) ** 2


def predict_bootstrap(problem: Problem, model: TrueModel, benchmark: Benchmark) -> Prediction:
    """Return the EBP, with MSEs and intervals from the parametric bootstrap.

    The estimate comes from the real survey. Its error is learnt from replicates, in which the truth
    is known. If a variance of the effects is estimated near zero, those replicates vary too little,
    so intervals and the conditional MSE use a second run with a larger (penalised) variance.
    """
    options = problem.options
    is_conditional = options.mse == "conditional"
    predictor = problem.predictor()
    bootstrap = _set_up_bootstrap(problem, predictor, model, benchmark)
    penalised = penalised_parameters(model)  # None, unless a variance is near zero
    runs_twice = penalised is not None and (is_conditional or options.level is not None)
    _check_cost(problem, predictor, bootstrap, runs=2 if runs_twice else 1)

    real = _predict_from_real_survey(problem, predictor, bootstrap.predictor, benchmark)

    # The paper's MSE comes from replicates of the fitted model.
    all_replicates = bootstrap.run()
    replicates = _usable_replicates(all_replicates, problem, benchmark, purpose="MSE")
    counts = BootstrapCounts(
        options.bootstrap,
        int(replicates.on_boundary.sum()),
        int((~all_replicates.converged).sum()),
        runs_twice,
    )
    is_known = _known_without_error(problem, replicates)
    # A benchmark rescales the real estimate, and its error with it. Without one, `stretch` is 1.
    errors = (replicates.predictions - replicates.truths) * real.factors.stretch(real.mean)
    errors = np.where(is_known, 0, errors)

    # The intervals and the conditional MSE come from the same replicates, or from a second set.
    if penalised is not None and runs_twice:
        second_bootstrap = replace(bootstrap, model=replace(model, parameters=penalised))
        replicates = _usable_replicates(second_bootstrap.run(), problem, benchmark, "intervals")
    variance_noise = bootstrap.predictor.variance_noise(options.draws)
    limits, plausible = _intervals(problem, real, replicates, variance_noise, is_known)
    errors_given_sample = _errors_given_sample(problem, real, replicates, benchmark)
    errors_given_sample = np.where(is_known, 0, errors_given_sample)

    if is_conditional:
        errors = errors_given_sample
    rmse = _root_mean_square(errors)
    return Prediction(
        uncertainty="conditional-bootstrap" if is_conditional else "bootstrap",
        estimate=real.mean,
        rmse=rmse,
        limits=limits,
        spread=_plug_in_error(problem, real, rmse),
        factors=real.factors,
        counts=counts,
        errors=errors,
        replicates=all_replicates,
        plausible=plausible,
        conditional=None if is_conditional else _root_mean_square(errors_given_sample),
        # True if a second run was called for but skipped, since no interval was asked for.
        lacks_penalty=penalised is not None and not runs_twice,
    )


def _set_up_bootstrap(
    problem: Problem, predictor: Predictor, model: TrueModel, benchmark: Benchmark
) -> Bootstrap:
    """Return the bootstrap that repeats this ``predictor`` on replicates from the ``model``.

    Nothing is run yet. A replicate needs two calculations: the true indicators of its population
    (``truth``), and the predictions from its survey (``predictor``).
    """
    draws_the_truth = predictor
    if problem.options.algorithm == "paper":
        # The paper's recipe predicts as if units were independent, but true ones share an effect.
        draws_the_truth = problem.predictor("simulate")
    return Bootstrap(
        model=model,
        # All the areas are drawn as one population, so that they share effects and poverty lines.
        truth=whole_population(problem, draws_the_truth),
        # A quicker, coarser predictor will do: its small error enters the MSE only as a square.
        predictor=predictor.for_replicates(),
        options=problem.options,
        seed=problem.seed,
        medians=problem.medians,
        benchmark_targets=benchmark.targets_from_surveys,
    )


def _check_cost(problem: Problem, predictor: Predictor, bootstrap: Bootstrap, runs: int) -> None:
    """Refuse at once if the estimates and ``runs`` bootstraps would simulate too many units.

    The number of simulated units measures the running time, and the option ``max_units`` limits it.
    The text is the remedy that the error message offers.
    """
    options = problem.options
    units_for_estimates = predictor.units_for_moments(options.draws)
    units_for_replicates = runs * options.bootstrap * bootstrap.units_drawn()
    problem.check_cost(
        units_for_estimates + units_for_replicates,
        "lower bootstrap (0 gives plug-in errors) or draws",
    )


def _predict_from_real_survey(
    problem: Problem, predictor: Predictor, coarse_predictor: Predictor, benchmark: Benchmark
) -> _RealEstimates:
    """Compute the real survey's EBP: accurately, and also as coarsely as the replicates do.

    The accurate figures are the ones reported. The coarse ones put the real survey on the same
    footing as the replicates, whose standardised errors are carried over to it.
    """
    streams = streams_for_estimates(problem.seed)
    is_conditional = problem.options.mse == "conditional"
    mean, variance = best_prediction(predictor, streams, problem, exact_variance=is_conditional)
    # Where the coarse predictor would have to simulate, the accurate figures are kept.
    coarse_mean, coarse_variance = exact_where_possible(coarse_predictor, problem, mean, variance)
    return _RealEstimates(
        mean=mean,
        variance=variance,
        coarse_mean=coarse_mean,
        coarse_variance=coarse_variance,
        factors=benchmark.of_estimates(mean),
        coarse_factors=benchmark.of_values(coarse_mean),
    )


def _usable_replicates(
    replicates: Replicates, problem: Problem, benchmark: Benchmark, purpose: str
) -> Replicates:
    """Keep the replicates whose refit converged, and benchmark them as the real estimates are.

    The real estimates are scaled to meet any benchmark's targets. The replicates must be too, or
    their errors would be those of another method. ``purpose`` is a word for the warning.
    """
    _report_failed_refits(replicates.converged, purpose, problem.notes)
    kept = replicates.take(replicates.converged)
    factors = benchmark.of_replicates(kept.predictions, kept.truths, kept.benchmark_targets)
    variances = kept.variances * factors.stretch(kept.predictions) ** 2  # the delta method
    return kept._replace(predictions=factors(kept.predictions), variances=variances)


def _report_failed_refits(converged: Array, purpose: str, notes: list[str]) -> None:
    """Warn if some refits did not converge, and raise an error if none did."""
    if not converged.any():
        raise InputError(
            f"None of the {len(converged)} bootstrap refits converged. Check the fit with "
            "bk.validate, simplify the model, or use bootstrap=0."
        )
    if not converged.all():
        warn(
            f"{(~converged).sum()} of {len(converged)} bootstrap refits for the {purpose} did not "
            "converge, and are left out. If they are many, simplify the model.",
            ConvergenceWarning,
            notes,
        )


def _is_fully_observed(problem: Problem) -> Array:
    """Mark the areas that have no unit left to predict, ``(A, 1)``.

    Every unit of such an area was surveyed, so its value is known and its error is zero.
    """
    census = problem.census
    # `rest_weight` is the total weight of the unobserved units in each domain's part of an area.
    weight_to_predict = np.bincount(census.slices.area, census.rest_weight)
    return (weight_to_predict == 0)[:, None]


def _known_without_error(problem: Problem, replicates: Replicates) -> Array:
    """Mark the values ``(A, I)`` that are known exactly, so that their MSE is shown as zero.

    That is so in a fully observed area, except for an indicator with a relative poverty line, which
    is itself estimated. It is also so wherever the errors are only rounding, as they are in an area
    that is benchmarked to its own known value.
    """
    has_no_estimated_line = [not medians_read([indicator]) for indicator in problem.indicators]
    is_observed = _is_fully_observed(problem) & has_no_estimated_line

    largest_error = np.abs(replicates.predictions - replicates.truths).max(axis=0)
    largest_truth = np.abs(replicates.truths).max(axis=0)
    return is_observed | (largest_error < _ROUNDING_ERROR * largest_truth)


def _intervals(
    problem: Problem,
    real: _RealEstimates,
    replicates: Replicates,
    variance_noise: Array,
    is_known: Array,
) -> tuple[Array, Array]:
    """Return studentised bootstrap intervals, and the plausible true values behind them.

    Each replicate's studentised error, applied to the real estimate, gives one plausible value of
    the truth ``(B, A, I)``. The limits ``(2, A, I)`` are quantiles of those. ``variance_noise`` is
    the relative Monte Carlo variance of the replicates' predictive variances.
    """
    level = problem.options.level
    warn_if_too_few(len(replicates.truths), level, "replicates", "bootstrap", problem.notes)
    has_zeros = bool(survey_of(problem.model).zeros)
    estimate = real.benchmarked_mean
    coarse_mean = real.benchmarked_coarse_mean
    coarse_variance = real.benchmarked_coarse_variance

    limits = []
    plausible = []
    for i, indicator in enumerate(problem.indicators):
        # The scale, such as log or logit, on which the limits cannot leave the indicator's range.
        scale = indicator._interval_scale(problem.model.transforms)
        if has_zeros:  # a true value can then lie at the end of its range
            scale = _SCALES_THAT_ALLOW_ZERO.get(scale, scale)
        # This divides each replicate's error by its predictive standard deviation (bootstrap-t).
        studentised = studentise(
            coarse_mean[:, i],
            coarse_variance[:, i],
            replicates.predictions[..., i],
            replicates.variances[..., i],
            replicates.truths[..., i],
            scale,
            variance_noise[:, i],
        )
        # The interval of a known value is a single point, at the accurate estimate.
        known = studentised.known | is_known[:, i]
        studentised = studentised._replace(estimate=estimate[:, i], known=known)
        limits.append(studentised.limits(level))
        plausible.append(studentised.draws())
    return np.stack(limits, axis=-1), np.stack(plausible, axis=-1)


def _errors_given_sample(
    problem: Problem, real: _RealEstimates, replicates: Replicates, benchmark: Benchmark
) -> Array:
    """Return the replicates' errors ``(B, A, I)``, rescaled to have the conditional MSE.

    That MSE is the area's own predictive variance, plus what the replicates show that estimating
    the parameters adds. `conditional_errors` works it out, for one indicator at a time.
    """
    has_zeros = bool(survey_of(problem.model).zeros)
    estimate = real.benchmarked_mean
    coarse_variance = real.benchmarked_coarse_variance

    # The MSE is at least the predictive variance, unless a benchmark has removed some error.
    variance = real.variance if problem.options.mse == "conditional" else real.coarse_variance
    # `benchmark.moves` marks the indicators that are benchmarked.
    least_mse = np.where(benchmark.moves, 0.0, variance)

    errors = []
    for i, indicator in enumerate(problem.indicators):
        # The scale, such as log or logit, on which errors are compared between the replicates.
        scale = indicator._interval_scale(problem.model.transforms)
        if has_zeros and indicator._prediction_can_be_zero:
            scale = _SCALES_THAT_ALLOW_ZERO.get(scale, scale)
        errors_of_indicator = conditional_errors(
            estimate[:, i],
            coarse_variance[:, i],
            least_mse[:, i],
            replicates.predictions[..., i],
            replicates.variances[..., i],
            replicates.truths[..., i],
            scale,
            problem.census.sizes,
        )
        errors.append(errors_of_indicator)
    return np.stack(errors, axis=-1)


def _plug_in_error(problem: Problem, real: _RealEstimates, rmse: Array) -> Array:
    """Return the predictive standard deviation ``(A, I)``, for the checks against the survey.

    The paper's recipe understates it, so there the bootstrap's ``rmse`` takes its place.

    It is the error that an estimate would have if the parameters were known. The paper's recipe
    (``algorithm="paper"``) draws units independently, without the effect that they share.
    """
    if problem.options.algorithm == "paper":
        return rmse
    return np.where(_is_fully_observed(problem), 0, np.sqrt(real.variance))


def _root_mean_square(errors: Array) -> Array:
    """Return the rmse ``(A, I)`` of the replicates' errors ``(B, A, I)``."""
    return np.sqrt((errors**2).mean(axis=0))
