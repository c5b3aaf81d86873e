"""`Cells`: the population's units, gathered into groups that the model cannot tell apart.

A census may have millions of households, but often only a few thousand distinct combinations of
domain and covariates. Units that share such a combination have the same distribution, so it is
enough to store the combination once, with the number of its units. That is a *cell*.

Shapes in this file: C is the number of cells, and p the number of regression terms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from ..core.arrays import Array

# A sum of fractional counts that is this close to a whole number, relatively, is taken to be it.
_ROUNDING_ERROR = 1e-12


@dataclass(frozen=True)
class Cells:
    """A table with one row for each cell, sorted by slice (see `Census`) and then by cluster.

    A *count* is how many units a cell holds, each with an error term of its own. A *weight* is how
    much one unit counts for in an indicator. So a household of five persons has one error term,
    and five times the weight. A count of 2.3 stands for two units, and a third with 0.3 of their
    weight.

    Most analyses use none of the columns after ``count``. Such a column is then *shared*: it is a
    single neutral value with no axis, which costs no memory. `select` indexes either kind.

    Attributes
    ----------
    x : (C, p)
        The regression terms, in the user's coding.
    slice_index : (C,)
        The slice that each cell lies in. Unless subgroups were asked for, that is its domain.
    count : (C,)
        The number of units, which is positive.
    weight : (C,) or shared
        What each unit counts for in an indicator.
    cluster : (C,) or shared
        A sampled cluster has its position in the survey, and any other has a higher number of its
        own.
    survey_row : (C,) or shared
        A sampled unit with a partly observed response must be predicted too, so it is a cell of
        its own, and has its row of the sorted survey here. Any other cell has -1.
    copies : (C,) or shared
        One cluster number may stand for several unsampled clusters, each with a random effect of
        its own, which share out its cells evenly. This is how many.
    surplus : (C,) or shared
        The true number of units, less ``count``. A large census is summarised in representative
        cells, whose counts are rounded and whose weights make up for the rounding.
    trait : (C,) or shared
        The cell's row in `Traits`, which holds other columns that indicators read.
    """

    x: Array
    slice_index: Array
    count: Array
    weight: Array = field(default_factory=lambda: np.array(1.0))
    cluster: Array = field(default_factory=lambda: np.array(0))
    survey_row: Array = field(default_factory=lambda: np.array(-1))
    copies: Array = field(default_factory=lambda: np.array(1))
    surplus: Array = field(default_factory=lambda: np.array(0.0))
    trait: Array = field(default_factory=lambda: np.array(0))

    def __len__(self) -> int:
        return len(self.count)

    @classmethod
    def of_sizes(cls, sizes: Array) -> Cells:
        """Return one cell for each slice, with its number of units and no regression terms."""
        no_terms = np.empty((len(sizes), 0))
        return cls(no_terms, slice_index=np.arange(len(sizes)), count=sizes)

    @classmethod
    def join(cls, parts: Sequence[Cells], *, sort: bool = True) -> Cells:
        """Stack several tables of cells, and by default sort the result by slice and cluster."""
        columns = [_stack_column(parts, column.name) for column in fields(cls)]
        stacked = cls(*columns)
        return stacked.sorted() if sort else stacked

    def sorted(self) -> Cells:
        """Return the cells in order of slice and, within a slice, of cluster."""
        order = np.lexsort(self.varying("cluster", "slice_index"))
        return self.take(order)

    def take(self, index: Array | slice) -> Cells:
        """Return the cells that an index, a mask or a slice selects."""
        columns = [select(getattr(self, column.name), index) for column in fields(self)]
        return Cells(*columns)

    def merged(self, new_cell: Array, first: Array) -> Cells:
        """Merge cells that are alike, by adding up their counts.

        ``new_cell`` (C,) numbers the merged cell that each one goes into. ``first`` has one old
        cell for each merged cell, from which it takes its other columns.
        """
        count = np.bincount(new_cell, self.count)
        surplus = self.surplus if is_shared(self.surplus) else np.bincount(new_cell, self.surplus)
        return replace(self.take(first), count=count, surplus=surplus)

    def varying(self, *names: str) -> list[Array]:
        """Return those of the named columns that are not shared, and so can tell cells apart."""
        columns = [getattr(self, name) for name in names]
        return [column for column in columns if not is_shared(column)]

    @cached_property
    def has_whole_counts(self) -> bool:
        """Whether every count is a whole number."""
        return bool((self.count == np.floor(self.count)).all())

    @property
    def unweighted(self) -> bool:
        """Whether every unit counts for exactly 1, so that `weight_sum` is just the count."""
        return is_shared(self.weight) and self.has_whole_counts

    @property
    def units(self) -> Array:
        """The true number of population units in each cell, ``(C,)``."""
        return self.count + self.surplus

    @property
    def unsampled(self) -> Array:
        """Mark the cells of which no response was observed, ``(C,)``."""
        return np.broadcast_to(self.survey_row < 0, len(self))

    def weight_sum(self, power: int = 1, rows: slice = slice(None)) -> Array:
        """Return the sum of weight ** power over the units of each cell, for some ``rows``.

        The mean of a weighted total needs the power 1, and its variance needs the power 2.
        """
        count = self.count[rows]
        if power > 1 and not self.has_whole_counts:
            # The fraction is one more unit, whose weight is scaled down by that fraction.
            fraction = count % 1
            count = np.floor(count) + fraction**power
        if is_shared(self.weight):
            return count
        return count * self.weight[rows] ** power


def is_shared(column: Array) -> bool:
    """Say whether a column of `Cells` is a single value that all the cells share."""
    return column.ndim == 0


def select(column: Array, index: Array | slice | int) -> Array:
    """Index a column of `Cells`. A shared column stays as it is, since it holds for any cell."""
    return column if is_shared(column) else column[index]


def unless_shared(weights: Array) -> Array | None:
    """Return None for shared weights, which are all 1: indicators then have quicker formulas."""
    return None if is_shared(weights) else weights


def whole_if_near(count: Array) -> Array:
    """Round the counts that miss a whole number by floating-point error alone, as 10 * 0.1 may."""
    rounded = np.round(count)
    is_near = np.abs(count - rounded) < _ROUNDING_ERROR * count
    return np.where(is_near, rounded, count)


def _stack_column(parts: Sequence[Cells], name: str) -> Array:
    """Stack one column of several tables. It stays shared if it is shared in all of them."""
    columns = [getattr(part, name) for part in parts]
    if all(is_shared(column) for column in columns):
        return columns[0]
    in_full = [
        np.full(len(part), column) if is_shared(column) else column
        for part, column in zip(parts, columns, strict=True)
    ]
    return np.concatenate(in_full)
