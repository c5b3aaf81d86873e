"""Design-based variances of the estimates of A areas: by linearisation, or by replicate weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from typing_extensions import override

from ..core.arrays import Array, sum_by
from ..errors import InputError
from ..survey.design import Design
from ..survey.keys import number_distinct

# An area's indicator, from its units and their weights.
Statistic: TypeAlias = Callable[[slice, Array], float]


class Variances(ABC):
    """The variances for m units, which are sorted by ``area`` and have a ``weight`` each.

    Attributes
    ----------
    df : (A,) the degrees of freedom, at least 1.
    unknown : by cause, the areas (A,) whose variance the sample cannot show.
    """

    df: Array
    unknown: dict[str, Array]

    def __init__(self, area: Array, weight: Array, areas: int) -> None:
        self._area, self._weight, self._areas = area, weight, areas

    @abstractmethod
    def of_ratio(self, top: Array, bottom: Array, estimate: Array) -> Array:
        """Return the variance of each area's weighted total of ``top`` over that of ``bottom``."""

    @abstractmethod
    def of_statistic(self, estimate: Array, statistic: Statistic, influence: Array | None) -> Array:
        """Return that of any statistic. ``influence`` is its derivative by each unit's weight."""

    def _where_known(self, variance: Array) -> Array:
        empty = np.bincount(self._area, minlength=self._areas) == 0
        return np.where(np.any([empty, *self.unknown.values()], axis=0), np.nan, variance)


class Linearised(Variances):
    """PSUs are taken as drawn with replacement within strata, as survey programs do by default.

    ``rows`` are the units' sorted survey rows, and ``left`` the share of each one's variance that
    the finite population leaves.
    """

    def __init__(
        self, area: Array, weight: Array, areas: int, design: Design, rows: Array, left: Array
    ) -> None:
        super().__init__(area, weight, areas)
        stratum = design.stratum[rows]
        # A piece is a PSU's part of an area, and a cell is a stratum's part.
        self._piece, first = number_distinct(area, [stratum, design.psu[rows]])
        self._cell, head = number_distinct(area[first], [stratum[first]])
        unit, cell = first[head], self._cell[self._piece]
        self._cell_area, self._present = area[unit], np.bincount(self._cell)
        # Every PSU of a stratum counts, whether or not it has units in an area.
        self._drawn, sampled = design.drawn[stratum[unit]], ~design.certain[stratum[unit]]
        left = np.bincount(cell, left) / np.bincount(cell)
        self._left = left * sampled

        def in_area(of_cell: Array) -> Array:
            return np.bincount(self._cell_area, of_cell, areas)

        carrying = np.bincount(area[first], np.bincount(self._piece, weight) > 0, areas)
        is_open, is_certain = in_area(left) > 0, in_area(sampled) == 0
        self.unknown = {
            "certain": is_open & is_certain,
            "area": is_open & ~is_certain & (carrying == 1),
            "stratum": (in_area((self._drawn == 1) * self._left) > 0) & (carrying > 1),
        }
        self.df = np.maximum(in_area((self._present - 1) * sampled), 1)

    @override
    def of_ratio(self, top: Array, bottom: Array, estimate: Array) -> Array:
        total = np.bincount(self._area, self._weight * bottom, self._areas)
        return self._of_total(top - estimate[self._area] * bottom) / total**2

    @override
    def of_statistic(self, estimate: Array, statistic: Statistic, influence: Array | None) -> Array:
        return estimate * np.nan if influence is None else self._of_total(influence)

    def _of_total(self, values: Array) -> Array:
        totals = np.bincount(self._piece, self._weight * values)
        mean = np.bincount(self._cell, totals) / self._drawn
        absent = (self._drawn - self._present) * mean**2
        squares = np.bincount(self._cell, (totals - mean[self._cell]) ** 2) + absent
        by_cell = self._left * self._drawn / np.maximum(self._drawn - 1, 1) * squares
        return self._where_known(np.bincount(self._cell_area, by_cell, self._areas))


class Replicated(Variances):
    """The sum over the replicates of ``factors`` x (the replicate's estimate - the estimate)^2.

    ``ratios`` (m, R) are the replicate weights over the main one.

    Attributes
    ----------
    empty : (R, A) where a replicate has no weight in an area. It is left out there, as in R.
    """

    def __init__(
        self, area: Array, weight: Array, areas: int, ratios: Array, factors: Array
    ) -> None:
        super().__init__(area, weight, areas)
        self._weights, self._factors = ratios.T * weight, factors
        self._edges = np.searchsorted(area, np.arange(areas + 1))
        self.empty = sum_by(self._weights, area, areas) == 0
        # Multiplying all of an area's weights alike moves no estimate, so that does not count.
        ranks = np.array([_rank(part) for part in np.split(ratios, self._edges[1:-1])])
        self.unknown = {"area": (ranks == 0) & (np.diff(self._edges) > 0)}
        self.df = np.maximum(ranks, 1)

    @override
    def of_ratio(self, top: Array, bottom: Array, estimate: Array) -> Array:
        above, below = (sum_by(self._weights * x, self._area, self._areas) for x in (top, bottom))
        return self._spread(above / below, estimate)

    @override
    def of_statistic(self, estimate: Array, statistic: Statistic, influence: Array | None) -> Array:
        found = np.full(self.empty.shape, np.nan)
        try:
            for replicate, area in zip(*np.nonzero(~self.empty), strict=True):
                units = slice(*self._edges[area : area + 2])
                found[replicate, area] = statistic(units, self._weights[replicate, units])
        except InputError:  # a user's function that takes no weights
            return estimate * np.nan
        return self._spread(found, estimate)

    def _spread(self, replicates: Array, estimate: Array) -> Array:
        return self._where_known(
            self._factors @ np.where(self.empty, 0, replicates - estimate) ** 2
        )


def _rank(ratios: Array) -> int:
    """Count the independent ways in which the replicates shift weight among some units."""
    if len(ratios) < 2:
        return 0
    sizes = np.linalg.svd(ratios - ratios.mean(0), compute_uv=False)
    # Published weights are rounded, and that alone would give them full rank.
    return int((sizes > max(1e-2 * sizes[0], 1e-6)).sum())
