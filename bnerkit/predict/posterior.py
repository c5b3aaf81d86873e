"""Posterior draws of the indicators: one draw of the population for each draw of the parameters."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..core.matrices import Array
from ..core.noise import Streams
from ..running import run_tasks, stream
from .batch import Inference, batch_for, spans
from .job import Job
from .joint import population_drawer
from .predictor import Predictor
from .sampler import Drawer


def draw_posterior(job: Job) -> Array:
    """Return the draws ``(len(job.inference), A, indicators)``."""
    census, options, count = job.census, job.options, len(job.inference)
    predictor = Predictor(census, job.indicators, job.typical, options.algorithm)
    sampler = population_drawer(job, predictor, anchored=True)
    job.check_cost(count * sampler.units, "fit with fewer draws or chains")
    work = sampler.work + len(census.cells) + 20 * census.effect_count + len(census.unit_rows)
    size = int(np.clip(2e7 // work, 1, 500))
    tasks = [(rows.start, job.inference.take(rows)) for rows in spans(count, size)]
    draw = partial(_draw, sampler, job.seed)
    blocks = run_tasks(
        draw, tasks, n_jobs=options.n_jobs, progress=options.progress, label="Predicting"
    )
    return np.concatenate(list(blocks))


def _draw(sampler: Drawer, seed: int, task: tuple[int, Inference]) -> Array:
    start, inference = task
    return sampler.draw(
        batch_for(inference.batch, sampler.census), Streams([stream(seed, 2, start)])
    )
