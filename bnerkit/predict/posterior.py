"""Posterior draws of the indicators: one draw of the population for each draw of the parameters."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from ..core.laws import Parameters
from ..core.matrices import Array
from ..core.statistics import Statistics
from ..running import one_blas_thread, run_tasks, stream
from .batch import Streams, spans
from .estimates import make_table
from .intervals import central_quantiles
from .job import Job, make_batch
from .predictor import Predictor, mean_and_variance
from .sampler import Sampler


def predict_posterior(job: Job, parameters: Parameters) -> tuple[pd.DataFrame, Array]:
    """Return the table, and the draws ``(len(parameters), A, indicators)`` behind it."""
    census, survey = job.census, job.model._survey
    with one_blas_thread():
        reference = job.batch(parameters.mean())
        sampler = Predictor(census, job.indicators, reference, job.algorithm).sampler
    job.check_cost(len(parameters) * sampler.units, "fit with fewer draws or chains")
    size = int(np.clip(2e7 // (sampler.units + len(census.count) + 30 * len(census.area)), 1, 500))
    tasks = [(rows.start, parameters.take(rows)) for rows in spans(len(parameters), size)]
    draw = partial(_draw, sampler, survey.stats, survey.z[None], job.model.transforms, job.seed)
    blocks = run_tasks(draw, tasks, n_jobs=job.n_jobs, progress=job.progress, label="Predicting")
    draws = np.concatenate(list(blocks))

    mean, variance = mean_and_variance(draws)
    limits = central_quantiles(draws, job.level)
    if job.algorithm == "paper":
        variance, limits = np.full_like(variance, np.nan), np.full_like(limits, np.nan)
    spread = np.sqrt(variance)
    return make_table(census, job.indicators, "bayes", "posterior", mean, spread, *limits), draws


def _draw(
    sampler: Sampler,
    stats: Statistics,
    z: Array,
    transforms: tuple,
    seed: int,
    task: tuple[int, Parameters],
) -> Array:
    start, parameters = task
    batch = make_batch(sampler.census, stats, parameters, z, transforms)
    return sampler.draw(batch, Streams([stream(seed, 2, start)]))
