"""`Prediction`: what every model-based engine finds, and how it is laid out as `Estimates`."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..census.census import Census
from ..census.groups import grouping_of
from ..core.arrays import Array
from ..design_based.estimator import direct_table
from ..errors import InputError, held_back
from ..indicators.indicator import Indicator
from ..indicators.ratio import warn_of_empty_ratios
from ..predict.problem import Problem
from ..results.details import (
    BootstrapCounts,
    Details,
    Provenance,
    Replication,
    SurveyCheck,
    SurveyEvidence,
)
from ..results.estimates import Estimates
from ..results.record import as_text, described
from ..results.table import make_table
from ..survey.model import Model
from .benchmarks.benchmark import Benchmark
from .benchmarks.factors import Factors
from .bootstrap import Replicates


class Prediction(NamedTuple):
    """Arrays ``(A, indicators)``; ``limits`` has two of them.

    Attributes
    ----------
    errors, plausible : one for each replicate or draw: the error, and a value of the truth.
    replicates : all that the bootstrap ran under the fitted model, converged or not.
    spread : the error at each area's own level, with the parameters taken as known.
    conditional : the conditional rmse, if ``rmse`` is the paper's.
    factors : what the benchmark does. The ``estimate`` and ``spread`` are from before it, and the
        rest from after.
    lacks_penalty : whether ``plausible`` lacks the second bootstrap for a fit near the boundary.
    unadjusted_draws : posterior draws from before any benchmark, if the checks need them.
    parts : g1, g2 and g3, for the analytic MSE.
    """

    uncertainty: str
    estimate: Array
    rmse: Array
    limits: Array
    spread: Array
    factors: Factors
    counts: BootstrapCounts | None = None
    errors: Array | None = None
    replicates: Replicates | None = None
    plausible: Array | None = None
    conditional: Array | None = None
    lacks_penalty: bool = False
    unadjusted_draws: Array | None = None
    parts: Sequence[Array] = ()


_RECORDED = ("groups", "unit_weights", "level", "mse", "benchmark", "benchmark_by", "algorithm")


def assemble(
    problem: Problem, found: Prediction, benchmark: Benchmark, method: str, check: SurveyCheck
) -> Estimates:
    """Lay out a prediction as `Estimates`, for the indicators of the ``problem``."""
    table = _table_of(problem, found, benchmark, method)
    direct_table = partial(
        _direct,
        problem.model,
        problem.census.sizes_only,
        problem.indicators,
        problem.options.unit_weights,
    )
    details = Details(
        replication=_replication_of(found, len(problem.indicators)),
        provenance=_provenance_of(problem, found, benchmark),
        survey=SurveyEvidence(check, direct_table),
    )
    return Estimates(
        table,
        level=problem.options.level,
        model=problem.model,
        seed=problem.seed,
        notes=problem.notes,
        details=details,
    )


def _table_of(
    problem: Problem, found: Prediction, benchmark: Benchmark, method: str
) -> pd.DataFrame:
    census, shown = problem.census, np.s_[..., : len(problem.indicators)]
    estimate = found.factors(found.estimate)
    columns = (values[shown] for values in (estimate, found.rmse, *found.limits))
    warn_of_empty_ratios(problem.indicators, estimate[shown], census.areas.labels, problem.notes)
    table = make_table(census, problem.indicators, method, found.uncertainty, *columns)
    for name, values in benchmark.columns(found.estimate, found.factors).items():
        table[name] = values[shown].ravel()
    for number, values in enumerate(found.parts, 1):
        name = f"g{number}"  # which a column of the domains may have too
        table = table.rename(columns={name: f"{name}_code"}).assign(**{name: values.ravel()})
    return table


def _replication_of(found: Prediction, indicator_count: int) -> Replication:
    """Keep the replicates of the first indicators. Any others were only needed on the way."""

    def shown(values: Array | None) -> Array | None:
        return None if values is None else values[..., :indicator_count]

    return Replication(
        counts=found.counts,
        errors=shown(found.errors),
        plausible=shown(found.plausible),
        conditional_rmse=shown(found.conditional),
        lacks_penalty=found.lacks_penalty,
    )


def _provenance_of(problem: Problem, found: Prediction, benchmark: Benchmark) -> Provenance:
    """Record the options that had an effect, and what was assumed of the population."""
    options, census = problem.options, problem.census
    recorded = [name for name in _RECORDED if name != "mse" or found.counts]
    if found.uncertainty != "posterior":
        recorded.append("draws")
    settings = {name: getattr(options, name) for name in recorded}
    settings["population's units"] = census.sizes.sum()
    settings["sample located in it"] = census.sample.linked
    return Provenance(
        options=as_text(settings, problem.indicators),
        words=described(problem.indicators, problem.model.responses, options.unit_weights),
        grouping=grouping_of(options.groups),
        clusters=census.clusters.assumption,
        benchmarks=benchmark.table(found.estimate, found.factors),
    )


def _direct(
    model: Model, census: Census, indicators: Sequence[Indicator], unit_weights: str | None
) -> pd.DataFrame | None:
    """Return the direct estimates of those indicators that the survey alone can give."""
    tables = []
    for item in indicators if len(census.sample.rows) else ():
        with held_back(), suppress(InputError):
            tables.append(direct_table(model, census, [item], unit_weights, 0.95, []))
    return pd.concat(tables) if tables else None
