"""Systematic samples of the units of large areas, each returned as a small census.

A *group* is the domain or cluster whose random effect a unit has. A is the number of areas.

A *cell* holds unobserved units that the model cannot tell apart. One cluster of a census may stand
for several alike ones, its *copies*. The *heavy* units are the few with very large weights, which
are in every subsample. A segment's *hits* are the number of units picked from it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...census.cells import Cells
from ...census.census import Census, CensusClusters, Slices
from ...core.arrays import Array, run_starts
from .heavy_units import Heavy

_LEAST_OFFSET = 1e-6  # keeps the points of a systematic sample off the boundaries between areas


class SystematicSampler:
    """Picks systematic samples of each area's units, of up to ``largest_sizes`` (A,).

    Picture all the units along a line, area after area. In each area the observed units come first,
    each with the length 1, and then the cells, each as long as its count. These are the *segments*.
    Evenly spaced points are laid on the line from a random start, and each point picks a unit. The
    ``heavy`` units are not on the line, since `heavy_units` returns them all.

    Attributes
    ----------
    levels
        The groups for which effects must be drawn. One cluster of a census may stand for several
        copies, and each copy is a group of its own here.
    group_count
        The number of groups in the last of those levels.
    area_lengths : (A,)
        The number of units on the line in each area.
    """

    def __init__(self, census: Census, largest_sizes: Array, heavy: Heavy) -> None:
        """List the groups that need an effect, and lay the units along the line.

        A cluster of the census may stand for several alike ones, its *copies*. Each copy becomes a
        group here, so that it draws its own effect. On the line, an observed unit and then cells of
        40 and 9 units would end at 1, 41 and 50, which ``_segment_ends`` holds.
        """
        self._census = census
        self._heavy = heavy
        *upper_levels, groups = census.levels
        # Beyond twice the units that are picked, more clusters would change little.
        most_copies = 2 * largest_sizes[census.slices.area[groups.domain]]
        self._copies = np.minimum(groups.copies, most_copies)
        separate_copies = groups._replace(copies=self._copies).split(self._copies)
        self.levels = [*upper_levels, separate_copies]
        self._area_of_group = census.slices.area[separate_copies.domain]
        self.group_count = len(self._area_of_group)

        # Segments are numbered with all the observed units first, and then all the cells.
        area = np.r_[census.observed_area, census.slices.area[census.cells.slice_index]]
        length = np.r_[np.ones(len(census.observed_area)), census.cells.count]
        is_heavy = np.r_[heavy.is_observed_heavy, heavy.is_cell_heavy]
        by_area = np.argsort(area, kind="stable")
        self._segment_order = by_area[~is_heavy[by_area]]  # their order along the line
        self._segment_area = area[self._segment_order]
        self._segment_ends = length[self._segment_order].cumsum()
        self.area_lengths = np.bincount(area[~is_heavy], length[~is_heavy], census.area_count)
        self._area_starts = self.area_lengths.cumsum() - self.area_lengths

    def sample(self, sizes: Array, rng: np.random.Generator) -> Census:
        """Pick ``sizes`` (A,) units, and return them as a census whose slices are the groups.

        Evenly spaced points are laid along each area's units, and a segment's ``hits`` are the
        points that fall in it. A *slice* is the part of a census that shares one random effect, so
        making each domain or cluster a slice lets the ordinary simulation run on the result.
        """
        segments, hits = self._segments_hit(sizes, rng)
        return self._census_of(segments, hits, rng)

    def heavy_units(self, rng: np.random.Generator) -> Census:
        """Return all the heavy units as such a census, with each unobserved one in its own cell.

        Heavy units have very large weights, and are in every subsample. The result is laid out as
        those of `sample` are. A cell of 3 heavy units is listed 3 times, with one unit picked each
        time. The segments of cells are numbered after those of the observed units.
        """
        cells = self._census.cells
        whole_count = np.ceil(cells.count)
        heavy_cells = np.flatnonzero(self._heavy.is_cell_heavy)
        cell_of_unit = np.repeat(heavy_cells, whole_count[heavy_cells].astype(int))
        observed = np.flatnonzero(self._heavy.is_observed_heavy)
        segments = np.r_[observed, len(self._census.observed_area) + cell_of_unit]

        # A fraction of a unit is drawn as a whole one, so its cell's weight is shared out afresh.
        reweighted = replace(cells, weight=cells.weight * cells.count / whole_count)
        return self._census_of(segments, np.ones(len(segments), dtype=int), rng, reweighted)

    def _census_of(
        self, segments: Array, hits: Array, rng: np.random.Generator, source: Cells | None = None
    ) -> Census:
        """Return a small census that holds ``hits[i]`` units of segment ``segments[i]``.

        A segment's number is that of an observed unit or, past those, that of a cell of alike
        unobserved units. A picked observed unit keeps its survey row. A picked cell keeps its
        covariates, and its count becomes its hits. Each group (domain or cluster) becomes a slice
        of the new census, with its own effect, so no clusters remain.

        The cells are taken from ``source``, if it is given, and otherwise from the census.
        """
        census = self._census
        source = census.cells if source is None else source
        observed_count = len(census.observed_area)
        is_observed = segments < observed_count

        observed_units = np.repeat(segments[is_observed], hits[is_observed])
        # An observed unit needs no effect, so any group of its area will do.
        their_groups = np.searchsorted(self._area_of_group, census.observed_area[observed_units])
        sample = replace(
            census.sample, rows=census.sample.rows[observed_units], slice_index=their_groups
        )

        picked = self._assign_groups(
            segments[~is_observed] - observed_count, hits[~is_observed], rng
        )
        cells = replace(
            source.take(picked.cell),
            slice_index=picked.group,
            count=picked.hits.astype(float),
            copies=np.array(1),
            surplus=np.array(0.0),
        )
        slices = Slices.of_whole_domains(self._area_of_group)
        return replace(census, slices=slices, cells=cells, sample=sample, clusters=CensusClusters())

    def _assign_groups(self, cell: Array, hits: Array, rng: np.random.Generator) -> _PickedCells:
        """Find the group of the ``hits`` units that were picked from each ``cell``.

        If clusters have several copies, each unit becomes a cell of its own, in a random copy.
        """
        # For each cell, the group of its cluster's first copy. The other copies follow that one.
        first_copy = self.levels[-1].of_row
        if not (self._copies > 1).any():
            return _PickedCells(cell, first_copy[cell], hits)
        cell_of_unit = np.repeat(cell, hits)
        cluster_of_unit = self._census.levels[-1].of_row[cell_of_unit]
        group = first_copy[cell_of_unit] + rng.integers(self._copies[cluster_of_unit])
        by_group = np.argsort(group, kind="stable")
        return _PickedCells(cell_of_unit[by_group], group[by_group], hits=np.ones(len(group)))

    def _segments_hit(self, sizes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Lay ``sizes`` (A,) points in the areas. Return the segments that hold any, and how many.

        It is quicker to go through whichever are fewer: the segments, or the points.
        """
        offset = rng.uniform(_LEAST_OFFSET, 1 - _LEAST_OFFSET, len(sizes))
        if len(self._segment_ends) < sizes.sum():
            return self._count_points_in_segments(sizes, offset)
        return self._find_segments_of_points(sizes, offset)

    def _count_points_in_segments(self, sizes: Array, offset: Array) -> tuple[Array, Array]:
        """Return the segments that a systematic sample hits, and the number of points in each.

        An area's m points (``sizes``) are evenly spaced along its N units, from a start that its
        random ``offset`` in (0, 1) sets. So floor(t m / N + offset) of them lie up to position t.
        That count is taken at the end of every segment, and its differences are the hits. This way
        is the quicker one if there are fewer segments than points.
        """
        area = self._segment_area
        end_within_area = self._segment_ends - self._area_starts[area]
        points_per_unit = sizes / self.area_lengths
        points_within_area = np.floor(end_within_area * points_per_unit[area] + offset[area])
        points_in_earlier_areas = sizes.cumsum() - sizes
        points_so_far = points_within_area.astype(int) + points_in_earlier_areas[area]
        hits = np.diff(points_so_far, prepend=0)
        return self._segment_order[hits > 0], hits[hits > 0]

    def _find_segments_of_points(self, sizes: Array, offset: Array) -> tuple[Array, Array]:
        """Return the segments that a systematic sample hits, and the number of points in each.

        Of an area's m points (``sizes``), point j lies (j + offset) N / m along its N units, for a
        random ``offset`` in (0, 1). A binary search among the segments' ends finds each point's
        segment, and the points in the same one are counted. This way is the quicker one if there
        are fewer points than segments.
        """
        area = np.repeat(np.arange(len(sizes)), sizes)
        points_in_earlier_areas = sizes.cumsum() - sizes
        steps_into_area = np.arange(len(area)) + (offset - points_in_earlier_areas)[area]
        spacing = self.area_lengths / sizes
        points = self._area_starts[area] + steps_into_area * spacing[area]

        segment_of_point = np.searchsorted(self._segment_ends, points)
        first_points = run_starts(segment_of_point)
        hits = np.diff(first_points, append=len(points))
        return self._segment_order[segment_of_point[first_points]], hits


class _PickedCells(NamedTuple):
    """The cells of a subsample: each one's ``cell`` in the census, ``group``, and units picked."""

    cell: Array
    group: Array
    hits: Array
