"""A census cut into chunks of units, so that simulation needs a bounded amount of memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from ..core.arrays import CHUNK, Array, run_starts
from ..core.laws import Units
from ..core.levels import Level
from ..core.noise import Streams
from ..data.census import Census, unless_shared
from .indicators import Additive, NonAdditive
from .ready import Ranked, in_order


class AreaUnits(NamedTuple):
    """All the units of one area, with the observed ones first.

    Attributes
    ----------
    z : each response, ``(b, N)``.
    weight, trait, fraction : (N,) or None if the census has none. A cell's count may end in a
        fraction of a unit.
    """

    z: list[Array]
    weight: Array | None
    trait: Array | None
    fraction: Array | None

    def evaluate(self, indicators: Sequence[NonAdditive], streams: Streams) -> Array:
        """Return the area's indicators, ``(indicators, b)``."""
        if self.fraction is None or (self.fraction == 1).all():
            return self._of_whole_units(indicators)
        # Systematic rounding keeps each fractional unit with probability equal to its fraction.
        edges, count = np.r_[0, np.cumsum(self.fraction)], len(self.z[0])
        edges /= min(edges[-1], 1.0)
        result = np.empty((len(indicators), count))
        kept = np.diff(np.floor(edges + ndtr(streams.normal(count, 1)))) > 0
        # Draws that keep as many units go together, unless those carry weights or traits.
        is_bare = self.weight is None and self.trait is None
        together = kept.sum(1) if is_bare else np.arange(count)
        for rows in (np.flatnonzero(together == key) for key in np.unique(together)):
            z = [values[rows][kept[rows]].reshape(len(rows), -1) for values in self.z]
            columns = (None if x is None else x[kept[rows[0]]] for x in self[1:])
            result[:, rows] = AreaUnits(z, *columns)._of_whole_units(indicators)
        return result

    def _of_whole_units(self, indicators: Sequence[NonAdditive]) -> Array:
        """Sort each response at most once."""
        ordered: dict[int, tuple[Array, Array | None]] = {}
        values = np.empty((len(indicators), len(self.z[0])))
        for row, item in enumerate(indicators):
            if not isinstance(item, Ranked):
                values[row] = item._for(self.trait)._of_domains(self.z, self.weight)
                continue
            if item.response not in ordered:
                ordered[item.response] = in_order(self.z[item.response], self.weight)
            values[row] = item._of_ordered(*ordered[item.response])
        return values


class Chunk:
    """The census's unobserved units from number ``start`` to ``stop``, which hold whole ``areas``.

    ``edges`` has the number of each cell's first unit, and ``level`` the groups that have effects.

    Attributes
    ----------
    units : the units, as a law takes them.
    domains : the domains that they lie in.
    survey_row : the ``row`` of each unit's cell.
    """

    def __init__(
        self, census: Census, level: Level, edges: Array, start: int, stop: int, areas: range
    ) -> None:
        rows = slice(np.searchsorted(edges[1:], start, "right"), np.searchsorted(edges, stop))
        cells, ends = census.cells.take(rows), edges[1:][rows]
        last = np.minimum(ends, stop)
        repeats = last - np.maximum(edges[rows], start)

        def by_unit(column: Array) -> Array:
            return by_cell.by_unit(column) if column.ndim else column

        self.units = by_cell = Units(cells.x, level.of_row[rows], repeats, cells.trait)
        if (cells.copies > 1).any():
            # The units are dealt round like cards, so that every copy gets its part of each cell.
            copy = np.arange(start, stop) % by_cell.by_unit(cells.copies)
            x, group = by_cell.by_unit(cells.x, 0), by_unit(by_cell.group) + copy
            self.units = Units(x, group, trait=by_unit(cells.trait))

        self.survey_row, self._fraction = by_unit(cells.row), None
        self._weight, self._trait = (unless_shared(by_unit(x)) for x in (cells.weight, cells.trait))
        if not census.cells.whole:
            # A cell's last unit carries the fraction of its count.
            self._fraction, fractions = (
                np.ones(stop - start),
                cells.count + 1 - np.ceil(cells.count),
            )
            self._fraction[last[last == ends] - start - 1] = fractions[last == ends]
        firsts = run_starts(cells.domain)
        self.domains, self._starts = cells.domain[firsts], (np.cumsum(repeats) - repeats)[firsts]
        self._census, self._areas = census, areas

    def totals(self, indicator: Additive, z: list[Array], medians: Array) -> Array:
        """Sum an additive indicator over the units of each of the `domains`."""
        if not len(self.domains):
            return np.empty((len(z[0]), 0))
        values = indicator._for(self._trait, medians)._weighted(z, self._weight)
        values = values if self._fraction is None else values * self._fraction
        return np.add.reduceat(values, self._starts, axis=-1)

    def whole_areas(self, z: list[Array], observed: Array) -> Iterator[tuple[int, AreaUnits]]:
        """Yield each whole area, with its drawn units ``z`` joined to its ``observed`` ones."""
        for area, seen, drawn, columns in self._layout:
            count = seen.stop - seen.start
            joined = list(np.empty((len(z), len(z[0]), count + drawn.stop - drawn.start)))
            for k, values in enumerate(joined):
                values[:, :count], values[:, count:] = observed[:, seen, k], z[k][:, drawn]
            yield area, AreaUnits(joined, *columns)

    @cached_property
    def _layout(self) -> list[tuple[int, slice, slice, list[Any]]]:
        """For each whole area: its observed units, its drawn ones, and the columns of both."""
        census, layout = self._census, []
        bounds = np.arange(self._areas.start, self._areas.stop + 1)
        seen_edges = np.searchsorted(census.observed_area, bounds)
        edges = np.r_[self._starts, len(self.units)][
            np.searchsorted(census.area[self.domains], bounds)
        ]
        # If the survey lacks the columns that indicators read, none of its units is observed.
        trait = census.observed_area if census.observed_trait is None else census.observed_trait
        of_observed = census.observed_weight, trait, np.broadcast_to(1.0, len(trait))
        for i, area in enumerate(self._areas):
            seen, drawn = slice(*seen_edges[i : i + 2]), slice(*edges[i : i + 2])
            pairs = zip(of_observed, (self._weight, self._trait, self._fraction), strict=True)
            columns = [None if x is None else np.r_[known[seen], x[drawn]] for known, x in pairs]
            layout.append((area, seen, drawn, columns))
        return layout


def cut_census(census: Census, level: Level, size: int, *, whole_areas: bool) -> Iterator[Chunk]:
    """Yield chunks of `CHUNK` units or, of ``whole_areas``, of about ``size`` units."""
    edges = np.r_[0, np.cumsum(np.ceil(census.cells.count).astype(np.int64))]
    if whole_areas:
        first_domains = np.searchsorted(census.area, np.arange(len(census.labels) + 1))
        begins = edges[census.cell_edges[first_domains]]
        heads = np.r_[run_starts(begins[:-1] // max(1, size)), len(census.labels)]
        cuts, areas = begins[heads], [range(low, high) for low, high in pairwise(heads)]
    else:
        cuts = np.r_[np.arange(0, edges[-1], CHUNK), edges[-1]]
        areas = [range(0)] * (len(cuts) - 1)
    for whole, (start, stop) in zip(areas, pairwise(cuts), strict=True):
        yield Chunk(census, level, edges, start, stop, whole)
