"""From the replicates of the bootstrap to errors and intervals."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.matrices import transpose
from ..core.noise import Streams
from ..core.parameters import Parameters
from ..errors import ConvergenceWarning, InputError, warn
from ..estimation.optimiser import canonical
from ..indicators.lines import medians_read
from ..predict.conditional import conditional_errors
from ..predict.predictor import Predictor
from ..predict.problem import Problem
from ..results.details import BootstrapCounts
from ..results.intervals import studentise, warn_if_too_few
from ..running import stream
from ..survey.model import survey_of
from .benchmarks.benchmark import Benchmark
from .bootstrap import Bootstrap, Replicates, TrueModel
from .ebp import best_prediction
from .joint import whole_population
from .prediction import Prediction

_NOTABLE_SHRINKAGE = 0.04  # the change in a shrinkage factor that is worth a second bootstrap
# The scales that serve in place of others where a true value can be exactly zero.
_WITH_ENDS = {"log": "root", "logit": "arcsine", "probit": "arcsine"}


class _Real(NamedTuple):
    """The real survey's figures ``(A, indicators)``, after any benchmark.

    Attributes
    ----------
    centre, variance : the estimate and its variance, as coarsely as the replicates find theirs. A
        pivot must be formed in the same way for both.
    stretch : how much the benchmark magnifies an error.
    """

    estimate: Array
    centre: Array
    variance: Array
    stretch: Array


def predict_bootstrap(problem: Problem, model: TrueModel, benchmark: Benchmark) -> Prediction:
    """Predict, and measure the error by the parametric bootstrap."""
    census, options = problem.census, problem.options
    conditional = options.mse == "conditional"
    predictor = problem.predictor()
    bootstrap = _bootstrap_for(problem, predictor, model, benchmark)
    needed = penalised_parameters(model)
    penalised = needed if conditional or options.level is not None else None
    count = options.bootstrap * (1 if penalised is None else 2)
    units = predictor.units_for_moments(options.draws) + count * bootstrap.units_drawn()
    problem.check_cost(units, "lower bootstrap (0 gives plug-in errors) or draws")

    streams = Streams([stream(problem.seed, 0)])
    (mean,), (variance,) = best_prediction(predictor, streams, problem, conditional)
    coarse = np.array(bootstrap.predictor.exact_moments(problem.typical))[:, 0]
    centre, rough = np.where(np.isnan(coarse), [mean, variance], coarse)
    move, move_centre = benchmark.of_estimates(mean), benchmark.of_values(centre)
    real = _Real(
        move(mean),
        move_centre(centre),
        rough * move_centre.stretch(centre) ** 2,
        move.stretch(mean),
    )

    first = bootstrap.run()
    replicates = _benchmarked(_converged(first, problem, "MSE"), benchmark)
    errors = replicates.predictions - replicates.truths
    asked, boundary = options.bootstrap, int(replicates.on_boundary.sum())
    # If every unit is observed, or a given benchmark is of one area, only rounding is left.
    observed = (np.bincount(census.slices.area, census.rest_weight) == 0)[:, None]
    # A relative line is estimated, though, so its error reaches every area.
    known = observed & [not medians_read([item]) for item in problem.indicators]
    known |= np.abs(errors).max(0) < 1e-10 * np.abs(replicates.truths).max(0)
    if penalised is not None:
        again = replace(bootstrap, model=replace(model, parameters=penalised))
        replicates = _benchmarked(_converged(again.run(), problem, "intervals"), benchmark)
    noise = bootstrap.predictor.variance_noise(options.draws)
    limits, plausible = _intervals(problem, real, replicates, noise, known)
    least = (variance if conditional else rough) * ~benchmark.moves
    at_own_level = np.where(known, 0, _conditional(problem, real, replicates, least))
    errors = at_own_level if conditional else np.where(known, 0, errors * real.stretch)
    rmse, failed = np.sqrt((errors**2).mean(0)), int((~first.converged).sum())
    return Prediction(
        "conditional-bootstrap" if conditional else "bootstrap",
        mean,
        rmse,
        limits,
        spread=rmse if options.algorithm == "paper" else np.where(observed, 0, np.sqrt(variance)),
        factors=move,
        counts=BootstrapCounts(asked, boundary, failed, penalised is not None),
        errors=errors,
        replicates=first,
        plausible=plausible,
        conditional=None if conditional else np.sqrt((at_own_level**2).mean(0)),
        lacks_penalty=penalised is not needed,
    )


def _bootstrap_for(
    problem: Problem, predictor: Predictor, model: TrueModel, benchmark: Benchmark
) -> Bootstrap:
    of_truth = predictor
    if problem.options.algorithm == "paper":
        # The true values always share a domain effect, whatever recipe predicts them.
        of_truth = problem.predictor("simulate")
    return Bootstrap(
        model,
        whole_population(problem, of_truth),
        predictor.for_replicates(),
        problem.options,
        problem.seed,
        problem.medians,
        benchmark.measure,
    )


def penalised_parameters(model: TrueModel) -> Parameters | None:
    """Return parameters for the intervals if the effects are too near singular, else None.

    Replicates whose effects have no variance in some direction never make the errors that a small
    one would, so their intervals are too short. So each variance ratio gets a *boundary penalty*:
    its likelihood is multiplied by ``ratio^(1/4)``, which is zero at zero and nearly flat
    elsewhere, and it moves to the highest point. The formula is exact for a balanced survey.
    """
    parameters, counts = model.parameters, model.estimator.likelihood.counts
    # At each level, the effects that are free to vary around those of the level above.
    mean_size, freedom = (
        (counts[-1] / counts[:-1])[:, None],
        np.diff(np.r_[1, counts[:-1]])[:, None],
    )
    covs, moved = parameters.covs.copy(), False
    noise = covs[:, -1].copy()
    for level in reversed(range(len(mean_size))):
        basis, ratios = canonical(covs[:, level], noise)
        ratios *= mean_size[level]
        middle = freedom[level] * ratios + 1
        raised = (middle + np.sqrt(middle**2 + 2 * freedom[level] - 1)) / (2 * freedom[level] - 1)
        if (1 / (1 + ratios) - 1 / (1 + raised)).max() >= _NOTABLE_SHRINKAGE:
            covs[:, level] = (basis * raised[:, None] / mean_size[level]) @ transpose(basis)
            moved = True
        noise += mean_size[level] * covs[:, level]
    return Parameters(parameters.beta, covs) if moved else None


def _intervals(
    problem: Problem, real: _Real, replicates: Replicates, noise: Array, known: Array
) -> tuple[Array, Array]:
    """Return the limits ``(2, A, I)``, and the joint values ``(B, A, I)`` that they enclose."""
    level, limits, plausible = problem.options.level, [], []
    warn_if_too_few(len(replicates.truths), level, "replicates", "bootstrap", problem.notes)
    for i, item in enumerate(problem.indicators):
        scale, drawn = item._interval_scale(problem.model.transforms), _of_indicator(replicates, i)
        # With zeros, a true value can lie at the end of its range.
        scale = _WITH_ENDS.get(scale, scale) if survey_of(problem.model).zeros else scale
        found = studentise(real.centre[:, i], real.variance[:, i], *drawn, scale, noise[:, i])
        found = found._replace(estimate=real.estimate[:, i], known=found.known | known[:, i])
        limits.append(found.limits(level))
        plausible.append(found.draws())
    return np.stack(limits, -1), np.stack(plausible, -1)


def _conditional(problem: Problem, real: _Real, replicates: Replicates, least: Array) -> Array:
    errors = []
    for i, item in enumerate(problem.indicators):
        scale = item._interval_scale(problem.model.transforms)
        if item._prediction_can_be_zero and survey_of(problem.model).zeros:
            scale = _WITH_ENDS.get(scale, scale)  # even its prediction can be zero
        of_survey = real.estimate[:, i], real.variance[:, i], least[:, i]
        errors.append(
            conditional_errors(
                *of_survey, *_of_indicator(replicates, i), scale, problem.census.sizes
            )
        )
    return np.stack(errors, -1)


def _of_indicator(replicates: Replicates, i: int) -> tuple[Array, Array, Array]:
    return replicates.predictions[..., i], replicates.variances[..., i], replicates.truths[..., i]


def _benchmarked(replicates: Replicates, benchmark: Benchmark) -> Replicates:
    predictions = replicates.predictions
    move = benchmark.of_replicates(predictions, replicates.truths, replicates.measured)
    variances = replicates.variances * move.stretch(predictions) ** 2
    return replicates._replace(predictions=move(predictions), variances=variances)


def _converged(replicates: Replicates, problem: Problem, purpose: str) -> Replicates:
    """Keep the replicates whose refit converged, and say how many did not."""
    good = replicates.converged
    if not good.any():
        raise InputError(
            f"None of the {len(good)} bootstrap refits converged. Check the fit with "
            "bk.validate, simplify the model, or use bootstrap=0."
        )
    if not good.all():
        warn(
            f"{(~good).sum()} of {len(good)} bootstrap refits for the {purpose} did not converge, "
            "and are left out. If they are many, simplify the model.",
            ConvergenceWarning,
            problem.notes,
        )
    return Replicates(*(values[good] for values in replicates))
