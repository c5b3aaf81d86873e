"""A census cut into chunks of units, so that simulation needs a bounded amount of memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..census.cells import unless_shared
from ..census.census import Census
from ..core.arrays import Array, Runs, run_starts
from ..core.laws import Units
from ..core.levels import Level
from ..core.noise import Streams
from ..indicators.indicator import AdjacentAreas, Indicator

_MOST_KEPT = 8_000_000  # numbers in the chunks that are kept from one draw to the next


class AreaUnits(NamedTuple):
    """All the units of one area, or of several in a row. An area's observed units come first.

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

    def evaluate(self, indicators: Sequence[Indicator], areas: Runs, streams: Streams) -> Array:
        """Return the indicators ``(indicators, b, areas)``."""
        if self.fraction is None:
            return self._of_whole_units(indicators, areas)
        found = [self._take(units)._rounded(indicators, streams) for units in areas.slices]
        return np.stack(found, axis=-1)

    def _take(self, units: slice) -> AreaUnits:
        columns = (None if x is None else x[units] for x in self[1:])
        return AreaUnits([values[:, units] for values in self.z], *columns)

    def _rounded(self, indicators: Sequence[Indicator], streams: Streams) -> Array:
        """Evaluate one area, and keep each fractional unit with a chance equal to its fraction."""
        assert self.fraction is not None
        if (self.fraction == 1).all():
            return self._of_whole_units(indicators, Runs([0, len(self.fraction)]))[..., 0]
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
            area = Runs([0, z[0].shape[1]])
            result[:, rows] = AreaUnits(z, *columns)._of_whole_units(indicators, area)[..., 0]
        return result

    def _of_whole_units(self, indicators: Sequence[Indicator], areas: Runs) -> Array:
        """Evaluate areas without fractional units. The indicators share any sorting."""
        units = AdjacentAreas(self.z, self.weight, self.trait, areas)
        values = np.empty((len(indicators), len(self.z[0]), len(areas.sizes)))
        for position, indicator in enumerate(indicators):
            values[position] = indicator._adjacent_area_values(units)
        return values


class Chunk:
    """The census's unobserved units from number ``start`` to ``stop``, which hold whole ``areas``.

    ``edges`` has the number of each cell's first unit, and ``level`` the groups that have effects.

    Attributes
    ----------
    units : the units, as a law takes them.
    domains : the domains that they lie in.
    areas : a slice of the census's areas.
    survey_row : the ``row`` of each unit's cell.
    """

    def __init__(
        self, census: Census, level: Level, edges: Array, start: int, stop: int, areas: slice
    ) -> None:
        rows = slice(np.searchsorted(edges[1:], start, "right"), np.searchsorted(edges, stop))
        cells, ends = census.cells.take(rows), edges[1:][rows]
        last = np.minimum(ends, stop)
        repeats = last - np.maximum(edges[rows], start)

        def by_unit(column: Array) -> Array:
            return by_cell.by_unit(column) if column.ndim else column

        self.units = by_cell = Units(cells.x, level.of_row[rows], repeats, cells.trait)
        # A row for each unit is quicker than repeating rows for each member, unless they are few.
        if (cells.copies > 1).any() or stop - start < 4 * len(cells):
            # The units are dealt round like cards, so that every copy gets its part of each cell.
            copy = np.arange(start, stop) % by_unit(cells.copies) if cells.copies.ndim else 0
            x, group = by_cell.by_unit(cells.x, 0), by_unit(by_cell.group) + copy
            self.units = Units(x, group, trait=by_unit(cells.trait))

        self.survey_row, self._fraction = by_unit(cells.survey_row), None
        self._weight, self._trait = (unless_shared(by_unit(x)) for x in (cells.weight, cells.trait))
        if not census.cells.has_whole_counts:
            # A cell's last unit carries the fraction of its count.
            self._fraction, fractions = (
                np.ones(stop - start),
                cells.count + 1 - np.ceil(cells.count),
            )
            self._fraction[last[last == ends] - start - 1] = fractions[last == ends]
        firsts = run_starts(cells.slice_index)
        self.domains, self._starts = (
            cells.slice_index[firsts],
            (np.cumsum(repeats) - repeats)[firsts],
        )
        self._census, self.areas = census, areas

    def totals(self, indicator: Indicator, z: list[Array], medians: Array) -> Array:
        """Sum an additive indicator over the units of each of the `domains`."""
        if not len(self.domains):
            return np.empty((len(z[0]), 0))
        values = indicator._for_units(self._trait, medians)._weighted_unit_values(
            self._every(z), self._weight
        )
        values = values if self._fraction is None else values * self._fraction
        return np.add.reduceat(values, self._starts, axis=-1)

    def of_areas(
        self, indicators: Sequence[Indicator], z: list[Array], observed: Array, streams: Streams
    ) -> Array:
        """Evaluate the `areas`, from their drawn units ``z`` and their ``observed`` ones."""
        seen, order, areas, columns = self._layout
        if count := seen.stop - seen.start:
            known = np.broadcast_to(observed[:, seen], (len(z[0]), count, len(z)))
            z = [np.hstack([known[..., k], x]).take(order, axis=1) for k, x in enumerate(z)]
        return AreaUnits(self._every(z), *columns).evaluate(indicators, areas, streams)

    def _every(self, z: list[Array]) -> list[Array]:
        """If only one response is read, it alone was drawn, and stands in for the other."""
        return z * (int(self._census.response_count) // len(z))

    @cached_property
    def _layout(self) -> tuple[slice, Array, Runs, list[Array | None]]:
        """The areas' observed units, the order that puts them among the others, and all columns."""
        census, bounds = self._census, np.arange(self.areas.start, self.areas.stop + 1)
        seen = slice(*np.searchsorted(census.observed_area, bounds[[0, -1]]))
        drawn = np.repeat(
            census.slices.area[self.domains], np.diff(self._starts, append=len(self.units))
        )
        area = np.r_[census.observed_area[seen], drawn]
        order = np.argsort(area, kind="stable")
        # If the survey lacks the columns that indicators read, none of its units is observed.
        trait = census.observed_area if census.observed_trait is None else census.observed_trait
        of_observed = census.observed_weight, trait, np.broadcast_to(1.0, len(trait))
        pairs = zip(of_observed, (self._weight, self._trait, self._fraction), strict=True)
        columns = [None if x is None else np.r_[known[seen], x][order] for known, x in pairs]
        return seen, order, Runs(np.searchsorted(area[order], bounds)), columns


class Chunks:
    """The ways to cut a ``census``. Its ``levels`` give each copy of a cluster its own effect."""

    def __init__(self, census: Census) -> None:
        self.census, self.levels = census, [level.split(level.copies) for level in census.levels]
        self._edges = np.r_[0, np.cumsum(np.ceil(census.cells.count).astype(np.int64))]
        self._kept: tuple[tuple[int, bool], list[Chunk]] | None = None

    def cut(self, size: int, *, whole_areas: bool) -> Iterable[Chunk]:
        """Return chunks of ``size`` units or, of ``whole_areas``, of about that many."""
        if self._edges[-1] * (8 + self.census.cells.x.shape[1]) > _MOST_KEPT:
            return self._cut(size, whole_areas)
        if (kept := self._kept) is None or kept[0] != (size, whole_areas):
            kept = self._kept = (size, whole_areas), list(self._cut(size, whole_areas))
        return kept[1]

    def _cut(self, size: int, whole_areas: bool) -> Iterator[Chunk]:
        census, edges = self.census, self._edges
        if whole_areas:
            first_domains = np.searchsorted(census.slices.area, np.arange(census.area_count + 1))
            begins = edges[census.cell_edges[first_domains]]
            heads = np.r_[run_starts(begins[:-1] // size), census.area_count]
            cuts, areas = begins[heads], [slice(low, high) for low, high in pairwise(heads)]
        else:
            cuts = np.r_[np.arange(0, edges[-1], size), edges[-1]]
            areas = [slice(0)] * (len(cuts) - 1)
        for whole, (start, stop) in zip(areas, pairwise(cuts), strict=True):
            yield Chunk(census, self.levels[-1], edges, start, stop, whole)
