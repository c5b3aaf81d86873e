"""`Study`: the replicates of a finished study, and its measures."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..display import Printable, Summary
from ..errors import InputError, check_choice
from . import measures
from .methods import STANDARD_COLUMNS, Plan, Record

_KEYS = ["scenario", "indicator", "method"]


class _Stack:
    """One scenario's records as arrays ``(R, D, I)``, with NaN where a method failed."""

    def __init__(self, records: list[Record]) -> None:
        self.records = records
        drawn = [record for record in records if record.domains]
        self.domains, self.indicators = drawn[-1].domains, drawn[-1].indicators
        if any(record.truth.shape != drawn[-1].truth.shape for record in drawn):
            raise InputError(
                "A scenario must give the same domains and indicators in every replicate. "
                "Name the indicators in run_study."
            )
        self.sample_sizes = np.round(np.mean([r.sample_sizes for r in drawn], 0)).astype(int)
        self._missing = np.full(drawn[-1].truth.shape, np.nan)
        self.truth = np.array([r.truth if r.domains else self._missing for r in records])

    def columns(self, method: str) -> dict[str, Array]:
        stored = [record.outcomes[method].columns for record in self.records]
        names = dict.fromkeys(
            [*STANDARD_COLUMNS, *(name for columns in stored for name in columns)]
        )
        return {
            name: np.array([columns.get(name, self._missing) for columns in stored])
            for name in names
        }

    def rates(self, method: str) -> dict[str, Array]:
        outcomes = [record.outcomes[method] for record in self.records]
        flags = {
            "boundary_rate": np.array([o.on_boundary for o in outcomes], dtype=float),
            "unconverged_rate": 1 - np.array([o.converged for o in outcomes], dtype=float),
            "failure_rate": np.array([bool(o.error) for o in outcomes], dtype=float),
        }
        return {name: measures.jackknifed_mean(values) for name, values in flags.items()}

    def groups(self, by: str | None) -> Iterator[tuple[dict[str, Any], Array]]:
        if by is None:
            yield {}, np.arange(len(self.domains))
        elif by == "n":
            for size in np.unique(self.sample_sizes):
                yield {"n": int(size)}, np.flatnonzero(self.sample_sizes == size)
        else:
            for position, label in enumerate(self.domains):
                yield {"domain": label}, np.array([position])


class Study(Printable):
    """The result of `run_study`.

    Each measure is computed for every domain over the replicates, then averaged over domains.

    ================================  ============================================================
    ``AB``, ``RE``, ``bias``          Absolute bias, root mean squared error, signed bias
    ``RAB``, ``RRE``                  The first two in percent of the domain's mean true value
    ``reported_rmse``                 The root mean square of the method's own ``rmse``
    ``coverage``, ``width``           Of the intervals
    ``interval_score``                Width plus a penalty for missing; lower is better
    ``boundary_rate``                 Fits on the boundary
    ``unconverged_rate``              Fits that did not converge; their estimates are kept
    ``failure_rate``                  Replicates on which the method raised an error
    ================================  ============================================================

    Attributes
    ----------
    level : float
    seed : int
    scenarios : dict
        Each `Scenario`, by name.
    notes : list of str
    """

    def __init__(self, plan: Plan, records: dict[str, list[Record]], notes: list[str]) -> None:
        self.level, self.seed, self.notes = plan.level, plan.seed, notes
        self.scenarios = dict(plan.scenarios)
        self._methods = list(plan.methods)
        self._stacks = {name: _Stack(of_scenario) for name, of_scenario in records.items()}

    @cached_property
    def table(self) -> pd.DataFrame:
        """The result of `measures`, over all domains."""
        return self.measures()

    def measures(self, by: str | None = None) -> pd.DataFrame:
        """Return every measure with its Monte Carlo standard error, from a jackknife.

        Parameters
        ----------
        by : {None, "n", "domain"}
            Break the measures down by sample size, or by domain.

        Returns
        -------
        pandas.DataFrame
            ``scenario``, ``indicator``, ``method``, [``by``,] ``measure``, ``value`` and ``mcse``.
            Measures that a method does not have are left out.
        """
        return self._tabulate([(method, None) for method in self._methods], by)

    def differences(self, first: str, second: str, by: str | None = None) -> pd.DataFrame:
        """Return each measure of ``first`` less that of ``second``, with a paired standard error.

        Only replicates and domains in which both methods gave a figure enter.

        Parameters
        ----------
        first, second : str
            Names of methods.
        by : {None, "n", "domain"}
        """
        for name in (first, second):
            check_choice("method", name, self._methods)
        return self._tabulate([(first, second)], by)

    def summary(self) -> pd.DataFrame:
        """Return the measures side by side, a row for each scenario, indicator and method."""
        wide = self.table.pivot(index=_KEYS, columns="measure", values="value")
        rows = pd.MultiIndex.from_frame(self.table[_KEYS].drop_duplicates())
        return wide.reindex(index=rows, columns=self.table["measure"].unique())

    @cached_property
    def replicates(self) -> pd.DataFrame:
        """Every estimate beside its ``truth``, with any further columns that a method returned."""
        parts = []
        for scenario, stack in self._stacks.items():
            index = pd.MultiIndex.from_product(
                [range(len(stack.truth)), stack.domains, stack.indicators],
                names=["replicate", "domain", "indicator"],
            )
            for method in self._methods:
                arrays = {"truth": stack.truth} | stack.columns(method)
                values = {name: array.ravel() for name, array in arrays.items()}
                parts.append(pd.DataFrame({"scenario": scenario, "method": method} | values, index))
        return pd.concat(parts).reset_index()

    @cached_property
    def failures(self) -> pd.DataFrame:
        """The ``error`` of each replicate on which a method failed."""
        rows = [
            (scenario, index, method, record.outcomes[method].error)
            for scenario, stack in self._stacks.items()
            for index, record in enumerate(stack.records)
            for method in self._methods
            if record.outcomes[method].error
        ]
        return pd.DataFrame(rows, columns=["scenario", "replicate", "method", "error"])

    def _tabulate(self, pairs: list[tuple[str, Any]], by: str | None) -> pd.DataFrame:
        if by is not None:
            check_choice("by", by, ["n", "domain"])
        rows = []
        for scenario, stack in self._stacks.items():
            columns = {name: stack.columns(name) for pair in pairs for name in pair if name}
            for i, indicator in enumerate(stack.indicators):
                for first, second in pairs:
                    label = first if second is None else f"{first} - {second}"
                    keys = {"scenario": scenario, "indicator": indicator, "method": label}
                    for group, domains in stack.groups(by):
                        found = self._measure(stack, columns, first, second, np.s_[:, domains, i])
                        for measure, jackknifed in found.items():
                            value, mcse = measures.value_and_error(jackknifed)
                            rows.append(
                                keys | group | {"measure": measure, "value": value, "mcse": mcse}
                            )
        return pd.DataFrame(rows).dropna(subset="value").reset_index(drop=True)

    def _measure(
        self, stack: _Stack, columns: dict[str, Any], first: str, second: str | None, cut: Any
    ) -> dict[str, Array]:
        def of(method: str, beside: str) -> dict[str, Array]:
            ours, other = columns[method], columns[beside]
            shared = {
                name: np.where(np.isnan(other[name][cut]), np.nan, ours[name][cut])
                for name in STANDARD_COLUMNS
            }
            return measures.over_domains(stack.truth[cut], shared, self.level) | stack.rates(method)

        if second is None:
            return of(first, first)
        subtracted = of(second, first)
        return {name: values - subtracted[name] for name, values in of(first, second).items()}

    def _describe(self) -> Summary:
        facts = {
            "Replicates": f"{len(next(iter(self._stacks.values())).records):,} per scenario",
            "Intervals": f"{100 * self.level:g}%",
            "Seed": self.seed,
        }
        shown = self.summary().filter(["AB", "RE", "RRE", "coverage", "width", "boundary_rate"])
        if len(self._stacks) == 1:
            shown = shown.droplevel("scenario")
        tables = {"Measures (.table has them all, with Monte Carlo standard errors)": shown}
        return Summary.of("Simulation study", facts, tables, self.notes, most=60)
