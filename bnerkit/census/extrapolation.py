"""The population's rows that lie outside the survey's range, gathered as its pieces are read.

The model must extrapolate to such rows. Later, `Estimates.check_population` measures how much that
matters, by predicting them again as if they lay at the edge of the range. A large population is
read only once, so the rows are kept as they go by, and thinned if they are many.

Rows are held as `Cells`, each with a *count* of units and the *weight* that one unit has in an
indicator. A *slice* is the part of one domain that lies in one area. A row's *terms* are its row of
the design matrix, and its *trait* numbers its values in other columns that indicators read.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import DataWarning, InputError, warn
from ..survey.keys import number_distinct
from ..survey.model import Model, survey_of
from . import cell_coding
from .cells import Cells, is_shared

# Means that are this many survey standard deviations apart suggest different units of measurement.
_FAR = 3.0
# Numbers that differ by less than this share may just have been stored in single precision.
_ROUNDING = 1e-6
# Thinning keeps about this many rows for one column, beyond one for each slice.
_MOST_KEPT = 4000
# One more row is named than a message lists, so that the message can end in an ellipsis.
_NAMED_ROWS = 7


class Outside(NamedTuple):
    """The rows in which one covariate is outside the survey's range.

    Attributes
    ----------
    rows, units
        The number of such rows, and of the units in them.
    labels
        The names of the first few rows.
    ends
        The covariate's least and greatest value in them.
    covariates, cells
        The rows themselves or, if they are many, some that represent the others.
    at_edge
        The terms that the ``cells`` would have at the nearest end of the survey's range.
    """

    rows: int
    units: float
    labels: list[Hashable]
    ends: tuple[float, float]
    covariates: pd.DataFrame
    cells: Cells
    at_edge: Array = np.empty(0)

    def plus(self, other: Outside) -> Outside:
        """Put together the rows that two pieces of the population have outside the range."""
        all_ends = self.ends + other.ends
        return Outside(
            rows=self.rows + other.rows,
            units=self.units + other.units,
            labels=(self.labels + other.labels)[:_NAMED_ROWS],
            ends=(min(all_ends), max(all_ends)),
            covariates=pd.concat([self.covariates, other.covariates]),
            cells=Cells.join([self.cells, other.cells], sort=False),
        )

    def merged(self) -> Outside:
        """Merge the rows that are alike in slice, covariates, weight and trait."""
        keys = [*cell_coding.sort_keys(self.covariates), *self.cells.varying("weight", "trait")]
        new_cell, first = number_distinct(self.cells.slice_index, keys)
        cells = self.cells.merged(new_cell, first)
        return self._replace(covariates=self.covariates.iloc[first], cells=cells)


class Tally(NamedTuple):
    """A running summary of the numeric covariates in some rows of the population.

    Attributes
    ----------
    units
        The number of units in the rows.
    totals
        Each covariate's total over those units.
    outside
        For each covariate that has any, the rows beyond the survey's range.
    """

    units: float
    totals: Counter[str]
    outside: dict[str, Outside]

    @classmethod
    def of(cls, model: Model, covariates: pd.DataFrame, rows: Cells) -> Tally:
        """Summarise some ``rows``, which have these ``covariates``.

        For each numeric covariate this keeps its total, to compare its mean with the survey's. It
        also keeps the rows beyond the survey's range, thinned if they are many, to measure later
        how much the estimates rest on extrapolation.
        """
        totals: Counter[str] = Counter()
        outside = {}
        for name, survey_range in survey_of(model).ranges.items():
            values = covariates[name].to_numpy(float)
            totals[name] = rows.count @ values
            beyond = _rows_beyond(values, survey_range, rows.count)
            if not len(beyond):
                continue
            all_beyond = Outside(
                rows=len(beyond),
                units=rows.count[beyond].sum(),
                labels=list(covariates.index[beyond[:_NAMED_ROWS]]),
                ends=(values[beyond].min(), values[beyond].max()),
                covariates=covariates.iloc[beyond],
                cells=rows.take(beyond),
            )
            outside[name] = _thinned(model, name, all_beyond)
        return cls(rows.count.sum(), totals, outside)

    def plus(self, model: Model, other: Tally) -> Tally:
        """Add the tally of further rows.

        Totals are added. If both have rows beyond a covariate's range, those are joined, and
        thinned again to bound the memory.
        """
        totals = self.totals.copy()
        totals.update(other.totals)  # a Counter's update adds
        outside = self.outside | other.outside
        for name in self.outside.keys() & other.outside.keys():
            outside[name] = _thinned(model, name, self.outside[name].plus(other.outside[name]))
        return Tally(self.units + other.units, totals, outside)

    def coded(self, model: Model) -> dict[str, Outside]:
        """Give the outside rows their regression terms, as they are and at the range's edge.

        For each covariate, its outside rows are merged where they are alike, and are then coded
        twice: once unchanged, and once with that covariate clipped to the survey's range.
        """
        merged = {}
        tables = {}
        for name, (low, high) in survey_of(model).ranges.items():
            if name not in self.outside:
                continue
            merged[name] = self.outside[name].merged()
            covariates = merged[name].covariates
            at_edge = covariates.assign(**{name: covariates[name].clip(low, high)})
            tables[name] = [covariates, at_edge]

        coded = {}
        for name, (x, x_at_edge) in _encode_pairs(model, tables).items():
            cells = replace(merged[name].cells, x=x)
            coded[name] = merged[name]._replace(cells=cells, at_edge=x_at_edge)
        return coded

    def warn_of_gross_differences(self, model: Model, notes: list[str] | None) -> None:
        """Warn of a covariate that seems to be in other units, or runs past the ends of a spline.

        This comes before prediction, which such values may well break.
        """
        if not self.units:
            return
        survey = survey_of(model)
        in_splines = {name for coding in survey.codings for name in coding.extended_columns()}
        for name, (low, high) in survey.ranges.items():
            in_survey = survey.covariates[name].to_numpy(float)
            mean = self.totals[name] / self.units
            if abs(mean - in_survey.mean()) > _FAR * in_survey.std() + _ROUNDING * abs(mean):
                warn(
                    f"{name!r} averages {mean:.6g} in the population, but {in_survey.mean():.6g} "
                    f"(standard deviation {in_survey.std():.3g}) in the survey, so the estimates "
                    "extrapolate. Check that both tables use the same units.",
                    DataWarning,
                    notes,
                )
            if name in in_splines and name in self.outside:
                warn(
                    f"{self.outside[name].units:,.0f} of the {self.units:,.0f} units have a "
                    f"{name!r} beyond the survey's range ({low:g} to {high:g}), where its spline "
                    "is extrapolated. To hold the spline level there, write "
                    "bs(..., extrapolation='clip').",
                    DataWarning,
                    notes,
                )


def _rows_beyond(values: Array, survey_range: tuple[float, float], counts: Array) -> Array:
    """Return the occupied rows whose value is outside the range by more than rounding."""
    low, high = survey_range
    allowance = _ROUNDING * max(abs(low), abs(high))
    beyond = np.flatnonzero((values < low - allowance) | (values > high + allowance))
    return beyond[counts[beyond] > 0]


def _thinned(model: Model, name: str, outside: Outside) -> Outside:
    """Reduce very many outside rows to a few thousand that represent them.

    The rows farthest from the range matter most, so each of those is kept. The others are sorted by
    slice and value and cut into runs, and the first row of each run takes the weight of them all.
    """
    rows = outside.cells
    if len(rows) <= 2 * (_MOST_KEPT + rows.slice_index.max()):
        return outside
    values = outside.covariates[name].to_numpy(float)
    run_count = farthest_count = _MOST_KEPT // 2

    # Rank the rows by slice and then by value, and cut the ranks into runs of equal length.
    rank = np.argsort(np.lexsort((values, rows.slice_index)))
    run = rank * run_count // len(rows)

    low, high = survey_of(model).ranges[name]
    distance = np.maximum(low - values, values - high)
    farthest = np.argpartition(-distance, farthest_count)[:farthest_count]
    run[farthest] = run_count + np.arange(farthest_count)  # each is a run of its own

    new_cell, first = number_distinct(rows.slice_index, [run])
    total_weight = np.bincount(new_cell, rows.weight_sum())
    if is_shared(rows.weight):  # every unit has the weight 1, so the total weight is a count
        kept = replace(rows.take(first), count=total_weight, weight=np.array(1.0))
    else:
        count = np.bincount(new_cell, rows.count)
        kept = replace(rows.take(first), count=count, weight=total_weight / count)
    return outside._replace(covariates=outside.covariates.iloc[first], cells=kept)


def _encode_pairs(model: Model, pairs: dict[str, list[pd.DataFrame]]) -> dict[str, list[Array]]:
    """Code each covariate's pair of tables as regression terms.

    Each call of the coder takes long, so all the tables are coded at once if that works. A term of
    several covariates may be undefined at the edge of one; that covariate is then left out.

    A pair holds the rows beyond the survey's range, as they are and clipped to it. Predicting from
    both shows how much the extrapolation matters.
    """
    if not pairs:
        return {}
    tables = [table for pair in pairs.values() for table in pair]
    try:
        x = cell_coding.encode(model, pd.concat(tables))
    except InputError:
        if len(pairs) == 1:
            return {}
        coded: dict[str, list[Array]] = {}
        for name, pair in pairs.items():
            coded |= _encode_pairs(model, {name: pair})
        return coded

    table_ends = np.cumsum([len(table) for table in tables])
    matrices = iter(np.split(x, table_ends))
    return {name: [next(matrices), next(matrices)] for name in pairs}
