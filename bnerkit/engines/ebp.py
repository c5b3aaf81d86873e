"""Empirical best prediction from one estimate of the parameters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..core.matrices import Array
from ..errors import ConvergenceWarning, InputError, warn
from ..predict.batch import Batch, Streams
from ..predict.estimates import BootstrapCounts, Estimates, make_table
from ..predict.intervals import central_quantiles, studentised_interval
from ..predict.job import Job
from ..predict.predictor import REPLICATE_TOLERANCE, Predictor, afford, mean_and_variance
from ..running import progress_bar, stream
from .bootstrap import Bootstrap, Replicates

if TYPE_CHECKING:
    from .likelihood import LikelihoodFit

# Units that "auto" may simulate beyond ``draws``, to quieten estimates and interval ends.
_SPARE_FOR_ESTIMATES = 5e6
_SPARE_FOR_INTERVALS = 4e6


def predict_plug_in(fit: LikelihoodFit, job: Job) -> Estimates:
    """Predict with the estimated parameters taken as known."""
    batch, streams = job.batch(fit._parameters), Streams([stream(job.seed, 0)])
    predictor = Predictor(job.census, job.indicators, batch, job.algorithm)
    if job.level is None:
        job.check_cost(predictor.units_drawn(job.draws), "lower draws")
        (mean,), (variance,) = _estimate(predictor, batch, streams, job)
        limits = np.full((2, *mean.shape), np.nan)
    else:
        mean, variance, limits = _estimate_with_limits(predictor, batch, streams, job)
    if job.algorithm == "paper":
        variance, limits = np.full_like(variance, np.nan), np.full_like(limits, np.nan)
    return _assemble(fit, job, "plug-in", mean, np.sqrt(variance), limits)


def predict_bootstrap(fit: LikelihoodFit, job: Job, count: int) -> Estimates:
    """Predict, and measure the error by ``count`` replicates of the parametric bootstrap."""
    batch, streams = job.batch(fit._parameters), Streams([stream(job.seed, 0)])
    census, indicators, model = job.census, job.indicators, job.model
    predictor = Predictor(census, indicators, batch, job.algorithm)
    # The true values always share a domain effect, whatever recipe predicts them.
    world = (
        predictor if job.algorithm != "paper" else Predictor(census, indicators, batch, "simulate")
    )
    bootstrap = Bootstrap(
        regressors=model._survey.regressors,
        parameters=fit._parameters,
        transforms=model.transforms,
        requested=model._requested,
        reml=fit.reml,
        correlated=fit.correlated,
        truth=world.sampler,
        predictor=predictor.with_tolerance(REPLICATE_TOLERANCE),
        draws=job.draws,
        seed=job.seed,
    )
    for_intervals = None if job.level is None else bootstrap.lifted()
    runs = 1 if for_intervals is None else 2
    units = predictor.units_drawn(job.draws) + runs * count * bootstrap.units_drawn()
    job.check_cost(units, "lower bootstrap (0 gives plug-in errors) or draws")
    (mean,), (variance,) = _estimate(predictor, batch, streams, job)
    # The pivot must be scaled here as it is in the replicates.
    (coarse,) = bootstrap.predictor.closed_forms(batch)[1]
    variance = np.where(np.isnan(coarse), variance, coarse)

    replicates = _converged(bootstrap.run(count, job), job, "MSE")
    # Where every unit is observed, predictions and truths differ by rounding alone.
    observed = (np.bincount(census.area, census.rest) == 0)[:, None]
    errors = np.where(observed, 0, replicates.predictions - replicates.truths)
    counts = BootstrapCounts(
        count, int(replicates.on_boundary.sum()), count - len(errors), for_intervals is not None
    )
    if for_intervals is not None:
        replicates = _converged(for_intervals.run(count, job), job, "intervals")
    limits = [
        studentised_interval(
            mean[:, i],
            variance[:, i],
            replicates.predictions[..., i],
            replicates.variances[..., i],
            replicates.truths[..., i],
            job.level,
            indicator._scale(model.transforms),
        )
        for i, indicator in enumerate(indicators)
    ]
    rmse = np.sqrt((errors**2).mean(0))
    ends = np.where(observed & (job.level is not None), mean, np.stack(limits, -1))
    return _assemble(fit, job, "bootstrap", mean, rmse, ends, counts, errors)


def _estimate(
    predictor: Predictor, batch: Batch, streams: Streams, job: Job
) -> tuple[Array, Array]:
    spare = _SPARE_FOR_ESTIMATES * (job.algorithm == "auto")
    with progress_bar("Simulating", predictor.units_drawn(job.draws), job.progress) as advance:
        return predictor.moments(batch, streams, job.draws, spare_units=spare, advance=advance)


def _estimate_with_limits(
    predictor: Predictor, batch: Batch, streams: Streams, job: Job
) -> tuple[Array, Array, Array]:
    sampler = predictor.sampler
    count = afford(sampler, job.draws, _SPARE_FOR_INTERVALS * (job.algorithm == "auto"), most=1000)
    job.check_cost(count * sampler.units, "lower draws")
    with progress_bar("Simulating", count * sampler.units, job.progress) as advance:
        draws = sampler.draw_many(batch, count, streams, advance)
    if count == job.draws and predictor.units_drawn(1) >= sampler.units > 0:
        # Simulating again would double the work, so the draws at hand serve for the rest.
        exact = np.array(predictor.closed_forms(batch))[:, 0]
        mean, variance = np.where(np.isnan(exact), mean_and_variance(draws), exact)
    else:
        (mean,), (variance,) = _estimate(predictor, batch, streams, job)
    return mean, variance, np.where(variance > 0, central_quantiles(draws, job.level), mean)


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


def _assemble(
    fit: LikelihoodFit,
    job: Job,
    uncertainty: str,
    mean: Array,
    rmse: Array,
    limits: Array,
    counts: BootstrapCounts | None = None,
    errors: Array | None = None,
) -> Estimates:
    return Estimates(
        make_table(job.census, job.indicators, fit._method, uncertainty, mean, rmse, *limits),
        level=job.level,
        model=job.model,
        fit=fit,
        seed=job.seed,
        notes=job.notes,
        bootstrap=counts,
        errors=errors,
    )
