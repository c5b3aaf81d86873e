"""Empirical best prediction from one estimate of the parameters."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.chart import canonical
from ..core.matrices import Array, transpose
from ..core.noise import Streams
from ..core.parameters import Parameters
from ..data.model import Model, survey_of
from ..errors import ConvergenceWarning, InputError, warn
from ..predict.conditional import conditional_errors
from ..predict.estimates import BootstrapCounts
from ..predict.indicators import Indicator
from ..predict.intervals import central_quantiles, studentise, warn_if_too_few
from ..predict.job import Job
from ..predict.joint import population_drawer
from ..predict.predictor import Predictor, afford, mean_and_variance
from ..running import progress_bar, stream
from .benchmarks.benchmark import Adjustment, Benchmark
from .bootstrap import Bootstrap, Refit, Replicates, World

# Units that "auto" may simulate beyond ``draws``, to quieten estimates and interval ends.
_SPARE_FOR_ESTIMATES = 5e6
_SPARE_FOR_INTERVALS = 4e6
_NOTABLE_SHRINKAGE = 0.04  # the change in a shrinkage factor that is worth a second bootstrap


class Prediction(NamedTuple):
    """Arrays ``(A, indicators)``; ``limits`` has two of them.

    Attributes
    ----------
    errors, plausible : one for each replicate or draw: the error, and a value of the truth.
    replicates : all that the bootstrap ran in the fitted world, converged or not.
    spread : the error at each area's own level, with the parameters taken as known.
    conditional : the conditional rmse, if ``rmse`` is the paper's.
    adjustment : what a benchmark does. The ``estimate`` and ``spread`` are from before it, and the
        rest from after.
    """

    uncertainty: str
    estimate: Array
    rmse: Array
    limits: Array
    counts: BootstrapCounts | None = None
    errors: Array | None = None
    replicates: Replicates | None = None
    spread: Array | None = None
    plausible: Array | None = None
    adjustment: Adjustment | None = None
    conditional: Array | None = None


def predict_plug_in(job: Job, benchmark: Benchmark | None) -> Prediction:
    """Predict with the estimated parameters taken as known."""
    options, streams = job.options, Streams([stream(job.seed, 0)])
    predictor = Predictor(job.census, job.indicators, job.typical, options.algorithm)
    if options.level is None:
        job.check_cost(predictor.units_drawn(options.draws), "lower draws")
        (mean,), (variance,) = _estimate(predictor, streams, job)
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


def predict_bootstrap(
    job: Job, world: World, refit: Refit, benchmark: Benchmark | None
) -> Prediction:
    """Predict, and measure the error by the parametric bootstrap."""
    census, indicators, options, batch = job.census, job.indicators, job.options, job.typical
    predictor = Predictor(census, indicators, batch, options.algorithm)
    # The true values always share a domain effect, whatever recipe predicts them.
    shared, conditional = options.algorithm != "paper", options.mse == "conditional"
    truth = population_drawer(
        job, predictor if shared else Predictor(census, indicators, batch, "simulate")
    )
    bootstrap = Bootstrap(
        world,
        refit,
        truth,
        predictor.for_replicates(),
        options,
        job.seed,
        job.medians,
        None if benchmark is None else benchmark.direct,
    )
    lifted = _lifted(world) if conditional or options.level is not None else None
    count = options.bootstrap * (1 if lifted is None else 2)
    units = predictor.units_drawn(options.draws) + count * bootstrap.units_drawn()
    job.check_cost(units, "lower bootstrap (0 gives plug-in errors) or draws")
    (mean,), (variance,) = _estimate(predictor, Streams([stream(job.seed, 0)]), job, conditional)
    # The pivot must be centred and scaled here as it is in the replicates.
    coarse = np.array(bootstrap.predictor.closed_forms(batch))[:, 0]
    centre, unit = np.where(np.isnan(coarse), [mean, variance], coarse)
    estimate, stretch, move = mean, np.ones(1), None
    if benchmark is not None:
        move, own = benchmark.of_estimates(mean), benchmark.adjustment(centre, benchmark.known)
        estimate, stretch = move(mean), move.slope(mean)
        centre, unit = own(centre), unit * own.slope(centre) ** 2

    first = bootstrap.run()
    replicates = _benchmarked(_converged(first, job, "MSE"), benchmark)
    errors = (replicates.predictions - replicates.truths) * stretch
    asked, boundary = options.bootstrap, int(replicates.on_boundary.sum())
    endings = BootstrapCounts(asked, boundary, asked - len(errors), lifted is not None)
    # If every unit is observed, or a given benchmark is of one area, only rounding is left.
    known = (np.bincount(census.area, census.rest_weight) == 0)[:, None]
    known = known | (np.abs(errors).max(0) < 1e-10 * np.abs(replicates.truths * stretch).max(0))
    if lifted is not None:
        again = replace(bootstrap, world=replace(world, parameters=lifted))
        replicates = _benchmarked(_converged(again.run(), job, "intervals"), benchmark)

    warn_if_too_few(len(replicates.truths), options.level, "replicates", "bootstrap", job.notes)
    noise = bootstrap.predictor.variance_noise(options.draws)
    least = (variance if conditional else unit) * (move is None)
    limits, plausible, at_own_level = [], [], []
    for i, item in enumerate(indicators):
        drawn = (
            replicates.predictions[..., i],
            replicates.variances[..., i],
            replicates.truths[..., i],
        )
        found = studentise(
            centre[:, i], unit[:, i], *drawn, _interval_scale(item, job.model), noise[:, i]
        )
        found = found._replace(estimate=estimate[:, i], known=found.known | known[:, i])
        limits.append(found.limits(options.level))
        plausible.append(found.draws())
        real = estimate[:, i], unit[:, i], least[:, i]
        at_own_level.append(
            conditional_errors(*real, *drawn, item._scale(batch.transforms), census.sizes)
        )
    own_errors = np.where(known, 0, np.stack(at_own_level, -1))
    errors = own_errors if conditional else np.where(known, 0, errors)
    return Prediction(
        "conditional-bootstrap" if conditional else "bootstrap",
        mean,
        np.sqrt((errors**2).mean(0)),
        np.stack(limits, -1),
        endings,
        errors,
        first,
        np.sqrt(variance) * (np.bincount(census.area, census.rest_weight) > 0)[:, None]
        if shared
        else None,
        np.stack(plausible, -1),
        move,
        None if conditional else np.sqrt((own_errors**2).mean(0)),
    )


def _benchmarked(replicates: Replicates, benchmark: Benchmark | None) -> Replicates:
    if benchmark is None:
        return replicates
    own = replicates.predictions
    move = benchmark.of_replicates(own, replicates.truths, replicates.measured)
    return replicates._replace(
        predictions=move(own), variances=replicates.variances * move.slope(own) ** 2
    )


def _interval_scale(indicator: Indicator, model: Model) -> str:
    """Name the scale of an interval. With zeros, a true value can lie at the end of its range."""
    scale = indicator._scale(model.transforms)
    closed = {"log": "root", "logit": "arcsine", "probit": "arcsine"}
    return closed.get(scale, scale) if survey_of(model).zeros else scale


def _lifted(world: World) -> Parameters | None:
    """Return parameters for the intervals if the effects are too near singular, else None.

    A world whose effects have no variance in some direction never makes the errors that a small
    one would, so its intervals are too short. Each canonical variance ratio is therefore moved to
    the mode of ``ratio^(1/4)`` times its likelihood, as that is in a balanced survey.
    """
    parameters, counts = world.parameters, world.likelihood.counts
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
        lifted = (middle + np.sqrt(middle**2 + 2 * freedom[level] - 1)) / (2 * freedom[level] - 1)
        if (1 / (1 + ratios) - 1 / (1 + lifted)).max() >= _NOTABLE_SHRINKAGE:
            covs[:, level] = (basis * lifted[:, None] / mean_size[level]) @ transpose(basis)
            moved = True
        noise += mean_size[level] * covs[:, level]
    return Parameters(parameters.beta, covs) if moved else None


def _estimate(
    predictor: Predictor, streams: Streams, job: Job, spread: bool = True
) -> tuple[Array, Array]:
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
        (mean,), (variance,) = _estimate(predictor, streams, job)
    return mean, variance, np.where(variance > 0, central_quantiles(draws, options.level), mean)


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
