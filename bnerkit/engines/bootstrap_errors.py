"""From the replicates of the bootstrap to errors and intervals."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.matrices import Array
from ..core.noise import Streams
from ..data.model import survey_of
from ..errors import ConvergenceWarning, InputError, warn
from ..predict.conditional import conditional_errors
from ..predict.estimates import BootstrapCounts
from ..predict.intervals import studentise, warn_if_too_few
from ..predict.job import Job
from ..predict.joint import population_drawer
from ..predict.lines import relative_responses
from ..predict.predictor import Predictor
from ..predict.ready import Quantile
from ..running import stream
from .benchmarks.benchmark import Benchmark
from .bootstrap import Bootstrap, Refit, Replicates, World
from .ebp import best_prediction
from .lifting import lifted_parameters
from .prediction import Prediction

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


def predict_bootstrap(
    job: Job, world: World, refit: Refit, benchmark: Benchmark | None
) -> Prediction:
    """Predict, and measure the error by the parametric bootstrap."""
    census, options, conditional = job.census, job.options, job.options.mse == "conditional"
    predictor = Predictor(census, job.indicators, job.typical, options.algorithm)
    bootstrap = _bootstrap_for(job, predictor, world, refit, benchmark)
    needed = lifted_parameters(world)
    lifted = needed if conditional or options.level is not None else None
    count = options.bootstrap * (1 if lifted is None else 2)
    units = predictor.units_drawn(options.draws) + count * bootstrap.units_drawn()
    job.check_cost(units, "lower bootstrap (0 gives plug-in errors) or draws")
    (mean,), (variance,) = best_prediction(
        predictor, Streams([stream(job.seed, 0)]), job, conditional
    )
    coarse = np.array(bootstrap.predictor.closed_forms(job.typical))[:, 0]
    centre, rough = np.where(np.isnan(coarse), [mean, variance], coarse)
    real, move = _Real(mean, centre, rough, np.ones(1)), None
    if benchmark is not None:
        move, own = benchmark.of_estimates(mean), benchmark.adjustment(centre, benchmark.known)
        real = _Real(move(mean), own(centre), rough * own.slope(centre) ** 2, move.slope(mean))

    first = bootstrap.run()
    replicates = _benchmarked(_converged(first, job, "MSE"), benchmark)
    errors = replicates.predictions - replicates.truths
    asked, boundary = options.bootstrap, int(replicates.on_boundary.sum())
    # If every unit is observed, or a given benchmark is of one area, only rounding is left.
    observed = (np.bincount(census.area, census.rest_weight) == 0)[:, None]
    # A relative line is estimated, though, so its error reaches every area.
    known = observed & [not relative_responses([item]) for item in job.indicators]
    known |= np.abs(errors).max(0) < 1e-10 * np.abs(replicates.truths).max(0)
    if lifted is not None:
        again = replace(bootstrap, world=replace(world, parameters=lifted))
        replicates = _benchmarked(_converged(again.run(), job, "intervals"), benchmark)

    noise = bootstrap.predictor.variance_noise(options.draws)
    limits, plausible = _intervals(job, real, replicates, noise, known)
    least = (variance if conditional else rough) * (benchmark is None or ~benchmark.moves)
    at_own_level = np.where(known, 0, _conditional(job, real, replicates, least))
    errors = at_own_level if conditional else np.where(known, 0, errors * real.stretch)
    failed = int((~first.converged).sum())
    return Prediction(
        "conditional-bootstrap" if conditional else "bootstrap",
        mean,
        np.sqrt((errors**2).mean(0)),
        limits,
        counts=BootstrapCounts(asked, boundary, failed, lifted is not None),
        errors=errors,
        replicates=first,
        spread=None if options.algorithm == "paper" else np.where(observed, 0, np.sqrt(variance)),
        plausible=plausible,
        adjustment=move,
        conditional=None if conditional else np.sqrt((at_own_level**2).mean(0)),
        unlifted=lifted is not needed,
    )


def _bootstrap_for(
    job: Job, predictor: Predictor, world: World, refit: Refit, benchmark: Benchmark | None
) -> Bootstrap:
    of_truth = predictor
    if job.options.algorithm == "paper":
        # The true values always share a domain effect, whatever recipe predicts them.
        of_truth = Predictor(job.census, job.indicators, job.typical, "simulate")
    truth, targets = (
        population_drawer(job, of_truth),
        None if benchmark is None else benchmark.direct,
    )
    return Bootstrap(
        world, refit, truth, predictor.for_replicates(), job.options, job.seed, job.medians, targets
    )


def _intervals(
    job: Job, real: _Real, replicates: Replicates, noise: Array, known: Array
) -> tuple[Array, Array]:
    """Return the limits ``(2, A, I)``, and the joint values ``(B, A, I)`` that they enclose."""
    level, limits, plausible = job.options.level, [], []
    warn_if_too_few(len(replicates.truths), level, "replicates", "bootstrap", job.notes)
    for i, item in enumerate(job.indicators):
        scale, drawn = item._scale(job.model.transforms), _of_indicator(replicates, i)
        # With zeros, a true value can lie at the end of its range.
        scale = _WITH_ENDS.get(scale, scale) if survey_of(job.model).zeros else scale
        found = studentise(real.centre[:, i], real.variance[:, i], *drawn, scale, noise[:, i])
        found = found._replace(estimate=real.estimate[:, i], known=found.known | known[:, i])
        limits.append(found.limits(level))
        plausible.append(found.draws())
    return np.stack(limits, -1), np.stack(plausible, -1)


def _conditional(job: Job, real: _Real, replicates: Replicates, least: Array) -> Array:
    errors = []
    for i, item in enumerate(job.indicators):
        scale = item._scale(job.model.transforms)
        if isinstance(item, Quantile) and survey_of(job.model).zeros:
            scale = _WITH_ENDS.get(scale, scale)  # even its prediction can be zero
        own = real.estimate[:, i], real.variance[:, i], least[:, i]
        errors.append(
            conditional_errors(*own, *_of_indicator(replicates, i), scale, job.census.sizes)
        )
    return np.stack(errors, -1)


def _of_indicator(replicates: Replicates, i: int) -> tuple[Array, Array, Array]:
    return replicates.predictions[..., i], replicates.variances[..., i], replicates.truths[..., i]


def _benchmarked(replicates: Replicates, benchmark: Benchmark | None) -> Replicates:
    if benchmark is None:
        return replicates
    own = replicates.predictions
    move = benchmark.of_replicates(own, replicates.truths, replicates.measured)
    return replicates._replace(
        predictions=move(own), variances=replicates.variances * move.slope(own) ** 2
    )


def _converged(replicates: Replicates, job: Job, purpose: str) -> Replicates:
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
            job.notes,
        )
    return Replicates(*(values[good] for values in replicates))
