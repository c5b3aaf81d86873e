"""The population's rows that lie outside the survey's range, gathered as its pieces are read."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import DataWarning, InputError, warn
from ..survey.keys import number_distinct
from ..survey.model import Model, survey_of
from . import cell_coding as cells
from .cells import Cells

_FAR = 3.0  # survey standard deviations between the two tables' means
_MOST_KEPT = 4000  # rows of one column, beyond one for each domain
_NAMED = 7  # rows; one more than a message lists


class Outside(NamedTuple):
    """The rows in which one column is outside the survey's range.

    Attributes
    ----------
    rows, units, labels : how many there are, the units in them, and the first few by name.
    ends : their least and greatest value.
    covariates, cells : the rows themselves or, if they are many, some that stand for the rest.
    at_edge : the terms that the ``cells`` would have at the nearest end of the survey's range.
    """

    rows: int
    units: float
    labels: list[object]
    ends: tuple[float, float]
    covariates: pd.DataFrame
    cells: Cells
    at_edge: Array = np.empty(0)


class Tally(NamedTuple):
    """For some rows: their ``units``, and by numeric column its total and what is `Outside`."""

    units: float
    totals: Counter[str]
    outside: dict[str, Outside]

    @classmethod
    def of(cls, model: Model, covariates: pd.DataFrame, rows: Cells) -> Tally:
        """Go once through the numeric columns."""
        totals, outside = Counter[str](), {}
        for name, (low, high) in survey_of(model).ranges.items():
            values, rounding = covariates[name].to_numpy(float), 1e-6 * max(abs(low), abs(high))
            totals[name] = rows.count @ values
            beyond = np.flatnonzero((values < low - rounding) | (values > high + rounding))
            if len(beyond := beyond[rows.count[beyond] > 0]):
                found = Outside(
                    len(beyond),
                    rows.count[beyond].sum(),
                    list(covariates.index[beyond[:_NAMED]]),
                    (values[beyond].min(), values[beyond].max()),
                    covariates.iloc[beyond],
                    rows.take(beyond),
                )
                outside[name] = _thinned(model, name, found)
        return cls(rows.count.sum(), totals, outside)

    def plus(self, model: Model, other: Tally) -> Tally:
        """Add the tally of further rows."""
        outside, totals = self.outside | other.outside, self.totals.copy()
        totals.update(other.totals)
        for name in self.outside.keys() & other.outside.keys():
            one, two = self.outside[name], other.outside[name]
            both = Outside(
                one.rows + two.rows,
                one.units + two.units,
                (one.labels + two.labels)[:_NAMED],
                (min(one.ends + two.ends), max(one.ends + two.ends)),
                pd.concat([one.covariates, two.covariates]),
                Cells.join([one.cells, two.cells], sort=False),
            )
            outside[name] = _thinned(model, name, both)
        return Tally(self.units + other.units, totals, outside)

    def coded(self, model: Model) -> dict[str, Outside]:
        """Give the rows that are `Outside` their terms, both as they are and at the edge."""
        found, tables, ranges = {}, {}, survey_of(model).ranges
        for name in filter(self.outside.__contains__, ranges):
            outside = self.outside[name]
            keys = [*cells.sort_keys(outside.covariates), *outside.cells.varying("weight", "trait")]
            cell, first = number_distinct(outside.cells.slice_index, keys)
            covariates = outside.covariates.iloc[first]
            at_edge = covariates.assign(**{name: covariates[name].clip(*ranges[name])})
            found[name] = outside._replace(
                covariates=covariates, cells=outside.cells.merged(cell, first)
            )
            tables[name] = [covariates, at_edge]
        return {
            name: found[name]._replace(cells=replace(found[name].cells, x=x), at_edge=at_edge)
            for name, (x, at_edge) in _encoded(model, tables).items()
        }

    def warn_of_gross_differences(self, model: Model, notes: list[str] | None) -> None:
        """Warn of a covariate that seems to be in other units, or runs past the ends of a spline.

        That comes before prediction, which such values may well break.
        """
        survey = survey_of(model)
        splined = {name for coding in survey.codings for name in coding.extended_columns()}
        for name, (low, high) in survey.ranges.items() if self.units else ():
            ours, mean = survey.covariates[name].to_numpy(float), self.totals[name] / self.units
            if abs(mean - ours.mean()) > _FAR * ours.std() + 1e-6 * abs(mean):
                warn(
                    f"{name!r} averages {mean:.6g} in the population, but {ours.mean():.6g} "
                    f"(standard deviation {ours.std():.3g}) in the survey, so the estimates "
                    "extrapolate. Check that both tables use the same units.",
                    DataWarning,
                    notes,
                )
            if name in splined and name in self.outside:
                warn(
                    f"{self.outside[name].units:,.0f} of the {self.units:,.0f} units have a "
                    f"{name!r} beyond the survey's range ({low:g} to {high:g}), where its spline "
                    "is extrapolated. To hold the spline level there, write "
                    "bs(..., extrapolation='clip').",
                    DataWarning,
                    notes,
                )


def _thinned(model: Model, name: str, outside: Outside) -> Outside:
    """Keep the farthest rows as they are, and let one of each run of the others stand for it."""
    rows, values = outside.cells, outside.covariates[name].to_numpy(float)
    if len(rows) <= 2 * (_MOST_KEPT + rows.slice_index.max()):
        return outside
    low, high = survey_of(model).ranges[name]
    order, half = np.lexsort((values, rows.slice_index)), _MOST_KEPT // 2
    run = np.argsort(order) * half // len(rows)
    farthest = np.argpartition(-np.maximum(low - values, values - high), half)[:half]
    run[farthest] = half + np.arange(half)
    cell, first = number_distinct(rows.slice_index, [run])
    mass = np.bincount(cell, rows.weight_sum())
    kept = replace(rows.take(first), count=mass, weight=np.array(1.0))
    if rows.weight.ndim:
        count = np.bincount(cell, rows.count)
        kept = replace(kept, count=count, weight=mass / count)
    return outside._replace(covariates=outside.covariates.iloc[first], cells=kept)


def _encoded(model: Model, tables: dict[str, list[pd.DataFrame]]) -> dict[str, list[Array]]:
    """Code pairs of tables, all at once if that can be done, since each call takes long."""
    every = [table for pair in tables.values() for table in pair]
    try:
        x = cells.encode(model, pd.concat(every)) if every else np.empty(0)
    except InputError:  # a term of several columns is undefined at some edge
        singly = [_encoded(model, {k: v}) for k, v in tables.items()] if len(tables) > 1 else []
        return {name: pair for found in singly for name, pair in found.items()}
    parts = np.split(x, np.cumsum(list(map(len, every)), dtype=int))
    return {name: parts[2 * k : 2 * k + 2] for k, name in enumerate(tables)}
