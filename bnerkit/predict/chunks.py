"""A census cut into chunks of units, so that simulation needs a bounded amount of memory.

A census stores *cells*: groups of alike units, each with a count. Imagine all their units numbered
one after another. A `Chunk` is a range of those numbers, and `Chunks` decides where to cut. Once
its units have been drawn, a chunk applies the indicators to them.

A count such as 2.3 is drawn as three units, of which the last has the *fraction* 0.3. A sum counts
that unit 0.3 times. An indicator that needs whole units keeps it with the probability 0.3.

A *group* is the domain or cluster whose random effect a unit has. One cluster of the census may
stand for several alike ones, its *copies*. A unit's *trait* is its row in a table of other columns
that indicators read, such as a regional poverty line. A column is *shared* if it is stored as one
value for all cells. An *additive* indicator is built on a sum over units.

Shapes in this file: b members (sets of parameter values), C cells, N units and K responses. A
*slice* of the census is the part of one domain that lies in one area.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..census.cells import Cells, is_shared, unless_shared
from ..census.census import Census
from ..core.arrays import CHUNK, Array, Runs, run_starts, spans
from ..core.laws import Units
from ..core.levels import Level
from ..core.noise import Stratified, Streams
from ..indicators.indicator import AdjacentAreas, Indicator
from .inference import Batch

# Chunks are kept from one draw to the next if together they hold at most this many numbers.
_MOST_NUMBERS_KEPT = 8_000_000
_NUMBERS_BESIDE_TERMS = 8  # allowed for each unit in that count, beside its regression terms
# With fewer units to a cell, it is quicker to give each unit a row than to repeat the cells' rows
# for each member.
_FEWEST_UNITS_TO_SHARE_A_ROW = 4


class Chunks:
    """Cuts the unobserved units of a ``census`` into chunks.

    Attributes
    ----------
    levels
        The groups that have random effects. Where one cluster of the census stands for several
        copies, each copy is a group of its own here.
    """

    def __init__(self, census: Census) -> None:
        self.census = census
        self.levels = [level.split(level.copies) for level in census.levels]
        units_per_cell = np.ceil(census.cells.count).astype(np.int64)
        # The number of each cell's first unit, and then the number of all the units.
        self._unit_edges = np.r_[0, np.cumsum(units_per_cell)]
        self._kept: tuple[tuple[int, bool], list[Chunk]] | None = None

    def blocks(
        self, batch: Batch, streams: Streams, *, whole_areas: bool
    ) -> Iterator[tuple[Chunk, slice]]:
        """Yield a chunk and the members to draw it for, until every unit is drawn for every member.

        Each block is small enough to stay in the processor's cache. But stratified numbers are
        spread over all the members, which must therefore be drawn together. With ``whole_areas``,
        no area is split between chunks.
        """
        member_count = len(batch)
        is_stratified = isinstance(streams, Stratified)
        size = _units_per_chunk(member_count, stratified=is_stratified, whole_areas=whole_areas)
        size = max(size, batch.law._units_at_once)
        for chunk in self._kept_or_cut(size, whole_areas):
            members_that_fit = CHUNK // max(1, len(chunk.units))
            members_at_once = member_count if is_stratified else members_that_fit
            for members in spans(member_count, members_at_once):
                yield chunk, members

    def _kept_or_cut(self, size: int, whole_areas: bool) -> Iterable[Chunk]:
        """Return chunks of about ``size`` units, reusing the last ones if the census is small."""
        unit_count = self._unit_edges[-1]
        numbers_per_unit = _NUMBERS_BESIDE_TERMS + self.census.cells.x.shape[1]
        if unit_count * numbers_per_unit > _MOST_NUMBERS_KEPT:
            return self._cut(size, whole_areas)

        request = (size, whole_areas)
        kept = self._kept
        if kept is not None:
            kept_request, kept_chunks = kept
            if kept_request == request:
                return kept_chunks
        chunks = list(self._cut(size, whole_areas))
        self._kept = (request, chunks)
        return chunks

    def _cut(self, size: int, whole_areas: bool) -> Iterator[Chunk]:
        """Make the chunks one at a time, as they are asked for."""
        return self._cut_between_areas(size) if whole_areas else self._cut_anywhere(size)

    def _cut_anywhere(self, size: int) -> Iterator[Chunk]:
        """Yield chunks of exactly ``size`` units, except for the last."""
        no_areas = slice(0)
        for units in spans(int(self._unit_edges[-1]), size):
            yield Chunk(self.census, self.levels[-1], self._unit_edges, units, no_areas)

    def _cut_between_areas(self, size: int) -> Iterator[Chunk]:
        """Yield chunks of whole areas: those that begin within the same ``size`` units."""
        census = self.census
        # Where each area begins, and where the last one ends.
        first_slice = np.searchsorted(census.slices.area, np.arange(census.area_count + 1))
        first_unit = self._unit_edges[census.cell_edges[first_slice]]

        chunk_of_area = first_unit[:-1] // size
        area_edges = np.r_[run_starts(chunk_of_area), census.area_count]
        for start, stop in pairwise(area_edges):
            units = slice(first_unit[start], first_unit[stop])
            yield Chunk(census, self.levels[-1], self._unit_edges, units, slice(start, stop))


def _units_per_chunk(member_count: int, *, stratified: bool, whole_areas: bool) -> int:
    """Return how many units to draw at once, so that a chunk's arrays stay small.

    Stratified numbers need all the members in one array, so the limit is divided among them. It is
    also divided for whole areas. Otherwise a chunk takes the whole limit, and `Chunks.blocks` draws
    it for as few members at a time as it must.
    """
    if stratified:
        return 2 * CHUNK // member_count
    if whole_areas:
        return CHUNK // member_count
    return CHUNK


class Chunk:
    """The census's unobserved units whose numbers lie in ``unit_range``.

    ``unit_edges`` has the number of each cell's first unit, and then the number of all the units.
    ``level`` holds the smallest groups that have effects: the clusters if any, or else the slices.

    Attributes
    ----------
    units
        The units, as a distribution takes them.
    slices
        The positions of the census's slices that they lie in.
    areas
        The range of the areas that they make up, if the chunk was cut between areas.
    survey_row : (N,) or a single -1
        The row in the survey of each partly observed unit, and -1 for any other unit.
    """

    def __init__(
        self, census: Census, level: Level, unit_edges: Array, unit_range: slice, areas: slice
    ) -> None:
        self._census = census
        self.areas = areas
        self.unit_range = unit_range

        # The first and the last of the cells may have only some of their units in this chunk.
        first_cell = np.searchsorted(unit_edges[1:], unit_range.start, "right")
        cell_range = slice(first_cell, np.searchsorted(unit_edges, unit_range.stop))
        cells = census.cells.take(cell_range)
        cell_starts = unit_edges[cell_range]
        cell_stops = unit_edges[1:][cell_range]
        counts = np.minimum(cell_stops, unit_range.stop) - np.maximum(cell_starts, unit_range.start)

        self.units = _as_units(cells, level.of_row[cell_range], counts, unit_range)
        self.survey_row = _by_unit(cells.survey_row, counts)
        self._columns = UnitColumns(
            weight=unless_shared(_by_unit(cells.weight, counts)),
            trait=unless_shared(_by_unit(cells.trait, counts)),
            fraction=None,
        )
        if not census.cells.has_whole_counts:
            fraction = _fractions(cells, cell_stops, unit_range)
            self._columns = self._columns._replace(fraction=fraction)

        first_cell_of_slice = run_starts(cells.slice_index)
        first_unit_of_cell = np.cumsum(counts) - counts
        self.slices = cells.slice_index[first_cell_of_slice]
        self._slice_starts = first_unit_of_cell[first_cell_of_slice]

    def totals(self, indicator: Indicator, z: list[Array], medians: Array) -> Array:
        """Sum an additive indicator of the drawn responses ``z`` by slice: ``(b, slices)``."""
        if not len(self.slices):
            return np.empty((len(z[0]), 0))
        weight, trait, fraction = self._columns
        for_units = indicator._for_units(trait, medians)
        unit_values = for_units._weighted_unit_values(self._all_responses(z), weight)
        if fraction is not None:
            unit_values = unit_values * fraction
        return np.add.reduceat(unit_values, self._slice_starts, axis=-1)

    def area_values(
        self, indicators: Sequence[Indicator], z: list[Array], survey: Array, streams: Streams
    ) -> Array:
        """Return non-additive indicators ``(indicators, b, areas)`` of the chunk's `areas`.

        An area consists of its drawn units, whose responses are ``z``, and its observed units,
        whose responses are found in ``survey`` ``(b or 1, n, K)``.
        """
        layout = self._layout
        if len(layout.survey_rows):
            shape = (len(z[0]), len(layout.survey_rows), len(z))
            observed = np.broadcast_to(survey[:, layout.survey_rows], shape)
            observed_then_drawn = [np.hstack([observed[..., k], z[k]]) for k in range(len(z))]
            z = [response.take(layout.order, axis=1) for response in observed_then_drawn]
        area_units = AreaUnits(self._all_responses(z), layout.columns)
        return area_units.evaluate(indicators, layout.areas, streams)

    def _all_responses(self, z: list[Array]) -> list[Array]:
        """Return an array for each of the model's responses, as indicators expect.

        If they read only one response, it alone was drawn, and fills the other's place too.
        """
        if len(z) < self._census.response_count:
            return [z[0], z[0]]
        return z

    @cached_property
    def _layout(self) -> _AreaLayout:
        """How to merge the areas' observed units with the drawn ones. It serves every draw."""
        census = self._census
        area_numbers = np.arange(self.areas.start, self.areas.stop + 1)
        first, stop = np.searchsorted(census.observed_area, [self.areas.start, self.areas.stop])
        observed = slice(first, stop)

        units_per_slice = np.diff(self._slice_starts, append=len(self.units))
        area_of_drawn = np.repeat(census.slices.area[self.slices], units_per_slice)
        area_of_unit = np.r_[census.observed_area[observed], area_of_drawn]
        order = np.argsort(area_of_unit, kind="stable")
        area_edges = np.searchsorted(area_of_unit[order], area_numbers)

        def merged(of_observed: Array, of_drawn: Array | None) -> Array | None:
            """Put a column of the observed units and of the drawn ones in order of area."""
            if of_drawn is None:
                return None
            return np.r_[of_observed[observed], of_drawn][order]

        observed_trait = census.observed_trait
        if observed_trait is None:
            # If the survey lacks the columns that indicators read, none of its units is observed.
            observed_trait = np.zeros_like(census.observed_area)
        whole_units = np.broadcast_to(1.0, len(census.observed_area))
        columns = UnitColumns(
            weight=merged(census.observed_weight, self._columns.weight),
            trait=merged(observed_trait, self._columns.trait),
            fraction=merged(whole_units, self._columns.fraction),
        )
        return _AreaLayout(census.observed_rows[observed], order, Runs(area_edges), columns)


def _by_unit(column: Array, counts: Array) -> Array:
    """Repeat each cell's value for its ``counts`` units. A value that all share stays as it is."""
    return column if is_shared(column) else np.repeat(column, counts)


def _as_units(cells: Cells, group: Array, counts: Array, unit_range: slice) -> Units:
    """Describe ``counts`` (C,) units of each cell, which has the random effect of its ``group``.

    The units of a cell share one row of terms, unless they are few or have different effects. They
    do if their cluster stands for several copies, whose groups are ``group``, ``group + 1``, ....
    """
    unit_count = unit_range.stop - unit_range.start
    cells_are_small = unit_count < _FEWEST_UNITS_TO_SHARE_A_ROW * len(cells)
    has_copies = (cells.copies > 1).any()
    if not (cells_are_small or has_copies):
        return Units(cells.x, group, counts, cells.trait)

    group_of_unit = np.repeat(group, counts)
    if not is_shared(cells.copies):
        # The units are dealt round like cards, so that every copy gets its part of each cell.
        unit_numbers = np.arange(unit_range.start, unit_range.stop)
        group_of_unit = group_of_unit + unit_numbers % np.repeat(cells.copies, counts)
    x = np.repeat(cells.x, counts, axis=0)
    return Units(x, group_of_unit, trait=_by_unit(cells.trait, counts))


def _fractions(cells: Cells, cell_stops: Array, unit_range: slice) -> Array:
    """Return how much each unit counts: 1, but 0.3 for the last in a cell whose count is 2.3.

    ``cell_stops`` has the number that follows each cell's last unit.
    """
    fraction_of_last = cells.count + 1 - np.ceil(cells.count)
    ends_in_chunk = cell_stops <= unit_range.stop
    position_of_last = cell_stops[ends_in_chunk] - 1 - unit_range.start
    fractions = np.ones(unit_range.stop - unit_range.start)
    fractions[position_of_last] = fraction_of_last[ends_in_chunk]
    return fractions


class UnitColumns(NamedTuple):
    """What is known of N units beside their responses. A column is None if the census lacks it.

    Attributes
    ----------
    weight : (N,) how much each unit counts for in an indicator.
    trait : (N,) each unit's row in the table of other columns that indicators read.
    fraction : (N,) 1 for a whole unit, and less for the last of a cell with a fractional count.
    """

    weight: Array | None
    trait: Array | None
    fraction: Array | None

    def take(self, units: slice | Array) -> UnitColumns:
        """Keep the units that a range or a mask selects."""
        return UnitColumns(*(None if column is None else column[units] for column in self))


class _AreaLayout(NamedTuple):
    """How the observed and the drawn units of a chunk make up its areas.

    Attributes
    ----------
    survey_rows : the rows in the survey of the observed units.
    order : sorts the observed units, followed by the drawn ones, by area.
    areas : the stretch of the sorted units that belongs to each area.
    columns : the weights, traits and fractions of the sorted units.
    """

    survey_rows: Array
    order: Array
    areas: Runs
    columns: UnitColumns


class AreaUnits(NamedTuple):
    """All the units of one area, or of several in a row, with each response in ``z`` ``(b, N)``."""

    z: list[Array]
    columns: UnitColumns

    def evaluate(self, indicators: Sequence[Indicator], areas: Runs, streams: Streams) -> Array:
        """Return the indicators ``(indicators, b, areas)``. ``areas`` has each one's units."""
        if self.columns.fraction is None:
            return self._evaluate_whole_units(indicators, areas)
        by_area = []
        for units in areas.slices:
            z = [response[:, units] for response in self.z]
            area = AreaUnits(z, self.columns.take(units))
            by_area.append(area._evaluate_with_fractions(indicators, streams))
        return np.stack(by_area, axis=-1)

    def _evaluate_whole_units(self, indicators: Sequence[Indicator], areas: Runs) -> Array:
        """Evaluate areas in which every unit counts in full. The indicators share any sorting."""
        units = AdjacentAreas(self.z, self.columns.weight, self.columns.trait, areas)
        member_count = len(self.z[0])
        values = np.empty((len(indicators), member_count, len(areas.sizes)))
        for position, indicator in enumerate(indicators):
            values[position] = indicator._adjacent_area_values(units)
        return values

    def _evaluate_as_one_area(self, indicators: Sequence[Indicator]) -> Array:
        """Return the indicators ``(indicators, b)`` of all these units, each counted in full."""
        unit_count = self.z[0].shape[1]
        return self._evaluate_whole_units(indicators, Runs([0, unit_count]))[..., 0]

    def _evaluate_with_fractions(self, indicators: Sequence[Indicator], streams: Streams) -> Array:
        """Return one area's indicators ``(indicators, b)``, keeping fractional units at random."""
        weight, trait, fraction = self.columns
        assert fraction is not None
        if (fraction == 1).all():
            return self._evaluate_as_one_area(indicators)
        member_count = len(self.z[0])
        is_kept = _round_at_random(fraction, member_count, streams)

        # Members that keep equally many units fit in one array, and are evaluated together. That
        # cannot be done if the units have weights or traits, which would differ between members.
        if weight is None and trait is None:
            group_of_member = is_kept.sum(1)
        else:
            group_of_member = np.arange(member_count)

        values = np.empty((len(indicators), member_count))
        for group in np.unique(group_of_member):
            members = np.flatnonzero(group_of_member == group)
            kept = is_kept[members]
            z = [response[members][kept].reshape(len(members), -1) for response in self.z]
            kept_units = AreaUnits(z, self.columns.take(kept[0]))
            values[:, members] = kept_units._evaluate_as_one_area(indicators)
        return values


def _round_at_random(fraction: Array, member_count: int, streams: Streams) -> Array:
    """Mark the units ``(b, N)`` that each member keeps, each with the probability ``fraction``.

    This is systematic sampling. The fractions are laid end to end from a random start, and a unit
    is kept if its stretch crosses a whole number. So the number kept is within 1 of their sum.
    """
    edges = np.r_[0, np.cumsum(fraction)]
    edges /= min(edges[-1], 1.0)  # an area of less than one unit must still keep one
    uniform_start = ndtr(streams.normal(member_count, 1))
    return np.diff(np.floor(edges + uniform_start)) > 0
