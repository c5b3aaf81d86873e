"""From any engine's prediction to what `Estimates` holds."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..data.census import Census
from ..data.model import Model
from ..errors import InputError, held_back
from ..predict.descriptions import described
from ..predict.indicators import Indicator
from ..predict.job import Job
from ..predict.record import as_text
from ..predict.table import make_table
from .benchmarks.benchmark import Benchmark
from .direct.estimator import direct_table
from .prediction import Prediction

_RECORDED = ("groups", "unit_weights", "level", "mse", "benchmark", "benchmark_by", "algorithm")


def assemble(
    job: Job, found: Prediction, benchmark: Benchmark | None, method: str
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the table of the job's indicators, and the other arguments of `Estimates`."""
    options, census, shown = job.options, job.census, np.s_[..., : len(job.indicators)]
    move, benchmarks = found.adjustment, None
    estimate = found.estimate if move is None else move(found.estimate)
    columns = (own[shown] for own in (estimate, found.rmse, *found.limits))
    table = make_table(census, job.indicators, method, found.uncertainty, *columns)
    if move is not None and benchmark is not None:
        table["unadjusted"] = found.estimate[shown].ravel()
        table["factor"] = np.where(benchmark.moves, move.factor, np.nan)[shown].ravel()
        benchmarks = benchmark.table(found.estimate, move)
    recorded = [name for name in _RECORDED if name != "mse" or found.counts]
    recorded += ["draws"] * (found.uncertainty != "posterior")
    population = {"population's units": census.sizes.sum(), "sample located in it": census.linked}
    return table, {
        "level": options.level,
        "model": job.model,
        "groups": options.groups,
        "seed": job.seed,
        "notes": job.notes,
        "bootstrap": found.counts,
        "errors": None if found.errors is None else found.errors[shown],
        "plausible": None if found.plausible is None else found.plausible[shown],
        "clusters": census.assumption,
        "benchmarks": benchmarks,
        "words": described(job.indicators, job.model.responses, options.unit_weights),
        "options": as_text(
            {name: getattr(options, name) for name in recorded} | population, job.indicators
        ),
        "direct": partial(
            _direct, job.model, census.sizes_only, job.indicators, options.unit_weights
        ),
        "conditional": None if found.conditional is None else found.conditional[shown],
        "unlifted": found.unlifted,
    }


def _direct(
    model: Model, census: Census, indicators: Sequence[Indicator], unit_weights: str | None
) -> pd.DataFrame | None:
    """Return the direct estimates of those indicators that the survey alone can give."""
    tables = []
    for item in indicators if len(census.unit_rows) else ():
        with held_back(), suppress(InputError):
            tables.append(direct_table(model, census, [item], unit_weights, 0.95, []))
    return pd.concat(tables) if tables else None
