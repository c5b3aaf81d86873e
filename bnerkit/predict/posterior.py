"""Posterior draws of the indicators: one draw of the population for each draw of the parameters."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from ..core.matrices import Array
from ..core.noise import Streams
from ..running import run_tasks, stream
from .batch import Inference, spans
from .estimates import make_table
from .intervals import central_quantiles
from .job import Job
from .predictor import Predictor, mean_and_variance
from .sampler import Drawer


def predict_posterior(job: Job, method: str) -> tuple[pd.DataFrame, Array]:
    """Return the table, and the draws ``(len(job.inference), A, indicators)`` behind it."""
    census, options, count = job.census, job.options, len(job.inference)
    sampler = Predictor(census, job.indicators, job.typical, options.algorithm).sampler
    job.check_cost(count * sampler.units, "fit with fewer draws or chains")
    work = sampler.work + len(census.cells) + 20 * census.effect_count + len(census.unit_rows)
    size = int(np.clip(2e7 // work, 1, 500))
    tasks = [(rows.start, job.inference.take(rows)) for rows in spans(count, size)]
    draw = partial(_draw, sampler, job.seed)
    blocks = run_tasks(
        draw, tasks, n_jobs=options.n_jobs, progress=options.progress, label="Predicting"
    )
    draws = np.concatenate(list(blocks))

    mean, variance = mean_and_variance(draws)
    limits = central_quantiles(draws, options.level)
    if options.algorithm == "paper":
        variance, limits = np.full_like(variance, np.nan), np.full_like(limits, np.nan)
    spread = np.sqrt(variance)
    return make_table(census, job.indicators, method, "posterior", mean, spread, *limits), draws


def _draw(sampler: Drawer, seed: int, task: tuple[int, Inference]) -> Array:
    start, inference = task
    return sampler.draw(inference.batch(sampler.census), Streams([stream(seed, 2, start)]))
