"""Running a study's methods on one replicate, and the record of what they gave.

This is the piece of work that `run_study` sends to a worker, and that a checkpoint stores.
Shapes use D for the domains and I for the indicators.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import BnerWarning, InputError
from ..indicators.indicator import Indicators
from ..results.estimates import Estimates
from ..running import stream
from ..settings import filtered
from ..survey.keys import columns_of
from ..survey.model import Model
from .methods import MethodFunction, results_of, run_beside_others, stream_key
from .scenarios import Replicate, Scenario

_REDRAW_TOLERANCE = 1e-8  # relative: how closely a replicate that is drawn again must agree


class ReplicateId(NamedTuple):
    """Which replicate of which scenario. They are numbered from 0."""

    scenario: str
    number: int


@dataclass(frozen=True)
class MethodOutcome:
    """What one method gave on one replicate. Checkpoints store these fields under their names."""

    columns: dict[str, Array]  # the numeric columns of its table, each (D, I); none if it failed
    on_boundary: bool | None = None  # None if it has no fit that says so
    converged: bool | None = None  # likewise
    error: str = ""  # the error that stopped it, if one did


@dataclass(frozen=True)
class ReplicateRecord:
    """One finished replicate. It has no domains if the survey drawn could not be modelled."""

    domains: list[Hashable]
    indicators: list[str]
    sample_sizes: Array  # (D,)
    truth: Array  # (D, I)
    outcomes: dict[str, MethodOutcome]  # by the method's name


@dataclass(frozen=True)
class StudyPlan:
    """Everything that decides a study's figures, apart from the number of replicates."""

    scenarios: dict[str, Scenario]
    methods: dict[str, MethodFunction]
    indicators: Indicators
    level: float
    seed: int

    def run(
        self, replicate: ReplicateId, stored: ReplicateRecord | None = None
    ) -> tuple[ReplicateId, ReplicateRecord]:
        """Draw one replicate, and run on it each method that its ``stored`` record lacks.

        The replicate's id is returned with its record, since workers finish in any order.
        """
        outcomes = {} if stored is None else dict(stored.outcomes)
        pending = [name for name in self.methods if name not in outcomes]
        scenario = self.scenarios[replicate.scenario]
        # Streams follow names, so adding a method or a scenario leaves the others' figures alone.
        key = (stream_key(replicate.scenario), replicate.number)

        with filtered("ignore", BnerWarning):
            try:
                drawn = scenario.draw(stream(self.seed, *key), self.indicators)
            except InputError as error:  # every method fails on a survey that cannot be modelled
                failure = MethodOutcome({}, error=f"InputError: {error}")
                outcomes |= dict.fromkeys(pending, failure)
                record = ReplicateRecord([], [], np.empty(0), np.empty((0, 0)), outcomes)
                _require_same_replicate(stored, record, replicate)
                return replicate, record

            grid = _grid_of(drawn.truth)
            record = _start_record(drawn, outcomes)
            _require_same_replicate(stored, record, replicate)
            for name in pending:
                random = stream(self.seed, *key, stream_key(name))
                record.outcomes[name] = self._run_method(self.methods[name], drawn, grid, random)
        return replicate, record

    def _run_method(
        self,
        method: MethodFunction,
        drawn: Replicate,
        grid: pd.MultiIndex,
        random: np.random.Generator,
    ) -> MethodOutcome:
        """Run one method, and arrange its results on the ``grid`` of domains and indicators."""
        settings = {"indicators": self.indicators, "level": self.level}
        try:
            result = run_beside_others(method, drawn.model, drawn.population, random, settings)
            columns = _columns_on_grid(results_of(result), grid, drawn.model)
            if not np.isfinite(columns["estimate"]).any():
                raise InputError("The method gave no estimate for any domain and indicator.")
            _refuse_other_areas(result, domains=grid.levels[0])
        except Exception as error:  # a failure is a result, and is counted
            return MethodOutcome({}, error=f"{type(error).__name__}: {error}")
        fit = getattr(result, "fit", None)
        return MethodOutcome(
            columns,
            on_boundary=getattr(fit, "on_boundary", None),
            converged=getattr(fit, "converged", None),
        )


def _grid_of(truth: pd.DataFrame) -> pd.MultiIndex:
    """Return every pair of a domain and an indicator, each in the order of the true values."""
    return pd.MultiIndex.from_product([truth["domain"].unique(), truth["indicator"].unique()])


def _start_record(drawn: Replicate, outcomes: dict[str, MethodOutcome]) -> ReplicateRecord:
    """Return the record of a replicate's sample sizes and truth, with the outcomes so far."""
    domains = drawn.truth["domain"].unique()
    return ReplicateRecord(
        domains=domains.tolist(),
        indicators=drawn.truth["indicator"].unique().tolist(),
        sample_sizes=drawn.model.sizes.reindex(domains, fill_value=0).to_numpy(),
        truth=_columns_on_grid(drawn.truth, _grid_of(drawn.truth), drawn.model)["value"],
        outcomes=outcomes,
    )


def _columns_on_grid(table: pd.DataFrame, grid: pd.MultiIndex, model: Model) -> dict[str, Array]:
    """Turn each numeric column of a table into an array ``(D, I)``, with NaN for a missing row.

    The columns that only describe a domain are left out, and so is ``cv``, which others determine.
    """
    numeric = table.set_index(["domain", "indicator"]).select_dtypes("number").reindex(grid)
    left_out = ("n", "N", "cv", *columns_of(model.domain))
    return {
        str(name): column.to_numpy(dtype=float).reshape(grid.levshape)
        for name, column in numeric.items()
        if name not in left_out
    }


def _refuse_other_areas(result: object, domains: pd.Index) -> None:
    """Refuse estimates for groups of domains, unless the true values are of those same groups.

    A method that was given ``groups=`` estimates, say, regions, while the truth is by province.
    Scoring one against the other would mean nothing. ``domains`` labels the true values.
    """
    if not isinstance(result, Estimates) or result._details.provenance.grouping is None:
        return
    if not domains.isin(result.table["domain"]).all():
        raise InputError(
            "The method estimates groups, but the scenario's truth is of other areas. "
            "Leave out groups=, or write a Scenario whose truth is by those groups."
        )


def _require_same_replicate(
    stored: ReplicateRecord | None, redrawn: ReplicateRecord, replicate: ReplicateId
) -> None:
    """Refuse a replicate that was drawn again for a new method, and came out differently.

    A checkpoint stores results, and not surveys. To add a method, the survey is drawn again from
    its seed. Equal true values and sample sizes show that old and new methods saw the same one.
    """
    if stored is None:
        return
    if _agree(stored.truth, redrawn.truth) and _agree(stored.sample_sizes, redrawn.sample_sizes):
        return
    raise InputError(
        f"Replicate {replicate.number} of {replicate.scenario!r} is not the one that the "
        "checkpoint holds, so a new method cannot be run on it. Make the scenario draw from its "
        "rng alone, and name another folder."
    )


def _agree(first: Array, second: Array) -> bool:
    """Say whether two arrays have the same shape and, but for rounding, the same values."""
    if first.shape != second.shape:
        return False
    return np.allclose(first, second, rtol=_REDRAW_TOLERANCE, atol=0, equal_nan=True)
