"""Running a study: every method on the same replicates of every scenario."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    check_count,
    check_level,
    listing,
    warn,
)
from ..indicators.indicator import Indicators
from ..results.table import normal_limits, normal_limits_note
from ..running import Seed, check_jobs, entropy, run_tasks
from .checkpoint import Checkpoint
from .methods import Plan, Record, resolve_methods
from .results import Study
from .scenarios import Scenario


def run_study(
    scenarios: Scenario | Mapping[str, Scenario],
    methods: Any = ("ebp", "direct"),
    *,
    replicates: int = 200,
    indicators: Indicators = None,
    level: float = 0.95,
    rng: Seed = None,
    n_jobs: int | None = None,
    checkpoint: str | Path | None = None,
    progress: bool | None = None,
) -> Study:
    """Judge methods against the truth, on the same replicates.

    Parameters
    ----------
    scenarios : Scenario, or mapping from name to Scenario
    methods : list, or mapping from name to method
        A method is a `Method`, the name of one, ``"plug-in"`` for the EBP without a bootstrap, or
        your own ``function(model, population, rng)``. That returns
        `Estimates`, or a frame with ``domain``, ``indicator``, ``estimate`` and perhaps ``rmse``,
        ``lower`` and ``upper``; an ``rmse`` alone gets normal limits. A function with further
        arguments named ``indicators`` or ``level`` is given the study's.
    replicates : int
    indicators : list of str or Indicator, optional
    level : float
        The level of the intervals.
    rng : int or numpy.random.Generator, optional
        One seed gives the same figures however the replicates are shared out.
    n_jobs : int, optional
        Processes; -1 uses every core. The default follows ``joblib.parallel_config``, so that
        inside ``parallel_config(backend="dask")`` the replicates run on the cluster.
    checkpoint : path, optional
        A folder that keeps each replicate as it finishes. Run again to resume, or to add
        replicates, scenarios or methods. A folder made with other settings is refused.
    progress : bool, optional

    Returns
    -------
    Study

    Notes
    -----
    A checkpoint compares bnerkit's objects by their public names and arguments, and libraries by
    name alone. It compares data by values and column types, but not by a float's last bits, which
    differ between processors. It compares your functions by their code and the values that they
    read, so a lambda counts as changed under another version of Python.

    Examples
    --------
    >>> import bnerkit as bk
    >>> study = bk.run_study(bk.ModelScenario(), ["plug-in", "direct"], replicates=3, rng=1)
    >>> list(study.table.columns)
    ['scenario', 'indicator', 'method', 'measure', 'value', 'mcse']
    """
    named = dict(scenarios) if isinstance(scenarios, Mapping) else {"scenario": scenarios}
    if not named or not all(
        isinstance(k, str) and isinstance(v, Scenario) for k, v in named.items()
    ):
        raise InputError(
            "scenarios must be a bk.ModelScenario or bk.DesignScenario, or a mapping from names "
            "(as text) to them."
        )
    check_count("replicates", replicates, 2)
    check_level(level)
    if n_jobs is not None:
        check_jobs(n_jobs)
    by_name = resolve_methods(methods)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    seed = entropy(store.seed if rng is None and store is not None else rng)
    plan = Plan(named, by_name, indicators, float(level), seed)

    notes: list[str] = []
    done: dict[tuple[str, int], Record] = {}
    tasks = [(name, index) for name in named for index in range(replicates)]
    if store is not None:
        store.claim(plan, notes)
        done = {task: record for task in tasks if (record := store.load(task, notes))}
    # Each task carries only its own scenario to a worker.
    plans = {name: replace(plan, scenarios={name: named[name]}) for name in named}
    waiting = [
        partial(plans[task[0]].run, task, done.get(task))
        for task in tasks
        if task not in done or not by_name.keys() <= done[task].outcomes.keys()
    ]
    for task, record in run_tasks(
        _call, waiting, n_jobs=n_jobs, progress=progress, label="Replicates", ordered=False
    ):
        done[task] = record
        if store is not None:
            store.save(task, record, notes)

    records = {name: [done[name, index] for index in range(replicates)] for name in named}
    _report_failures(records, list(by_name), notes)
    _report_omissions(records, list(by_name), notes)
    _add_normal_limits(records, plan, notes)
    return Study(plan, records, notes)


def _call(task: Any) -> Any:
    return task()


def _add_normal_limits(records: dict[str, list[Record]], plan: Plan, notes: list[str]) -> None:
    """Give intervals to the methods that return an rmse alone, and say so."""
    for method in plan.methods:
        every = [item.outcomes[method].columns for items in records.values() for item in items]
        lacking = [columns for columns in every if "rmse" in columns and "lower" not in columns]
        for columns in lacking:
            limits = normal_limits(columns["estimate"], columns["rmse"], plan.level)
            columns["lower"], columns["upper"] = limits
        if lacking:
            warn(normal_limits_note(method, plan.level), DataWarning, notes)


def _report_omissions(
    records: dict[str, list[Record]], methods: list[str], notes: list[str]
) -> None:
    """Note the indicators that a method never gave. Many give only some, so it is no warning."""
    for method in methods:
        given: dict[str, bool] = {}
        for record in (x for items in records.values() for x in items):
            if columns := record.outcomes[method].columns:
                shown = [bool(np.isfinite(x).any()) for x in columns["estimate"].T]
                given |= {
                    k: given.get(k) or v for k, v in zip(record.indicators, shown, strict=True)
                }
        if lacking := [name for name, is_given in given.items() if not is_given]:
            notes.append(f"Method {method!r} does not estimate {listing(lacking)}.")


def _report_failures(
    records: dict[str, list[Record]], methods: list[str], notes: list[str]
) -> None:
    for scenario, of_scenario in records.items():
        errors = {m: [e for r in of_scenario if (e := r.outcomes[m].error)] for m in methods}
        for method, messages in errors.items():
            if not messages:
                continue
            message = (
                f"Method {method!r} failed on {len(messages)} of {len(of_scenario)} replicates of "
                f"{scenario!r}. The first error: {messages[0]}"
            )
            if all(len(others) == len(of_scenario) for others in errors.values()):
                raise InputError(message)
            warn(f"{message} See study.failures.", ConvergenceWarning, notes)
