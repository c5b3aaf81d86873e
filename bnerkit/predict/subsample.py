"""The route of subsamples: a large area, under any law, from some of its units.

Given the effects, an indicator of an area's distribution is nearly that of a few thousand of its
units. Their noise is not the area's own, though. So each draw takes two *halves*, picked apart:
their mean is the value, and their difference shows the noise that `Excess` takes out afterwards.
Two draws of a smaller one show independent units' noise, which is scaled to the area's size.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from typing_extensions import override

from ..census.census import Census, CensusClusters, Slices
from ..core.arrays import Array, quotient, run_starts, spans
from ..core.noise import Balanced, Even, Streams
from ..indicators.indicator import Indicator
from ..running import stream
from .draws import Drawn, Excess, where_defined, within_range
from .inference import Batch
from .routes import Advance, Effort, Part, Route, Task
from .simulation import Simulation

FEWEST_UNITS = 20_000  # in an area; a smaller one is simulated whole
_LEAST, _LEAST_FOR_RANKS, _MOST = 4000, 20_000, 200_000  # in a subsample
_NOISE = 0.15  # of a draw, as a share of the predictive variance
_INDEPENDENT = 16  # times smaller than a subsample
_TRIALS, _PER_PICK = 32, 8  # draws
_EFFECTS = 250_000  # times that many draws, are held at once


def claim(task: Task, left: Array) -> Iterator[Part]:
    """Claim the large areas. A user's function of a whole area may be a total, or a maximum."""
    census = task.census
    large = np.bincount(census.slices.area, census.rest_sizes) >= FEWEST_UNITS
    for areas, columns in task.bundles(left & large[:, None], custom_apart=False):
        able = np.array([not item._is_unknown_statistic for item in task.chosen(columns)])
        if not able.any() or (task.joint and not able.all()):
            continue
        indicators, (part, domains) = task.chosen(columns[able]), census.in_areas(areas)
        sizes = _sizes_needed(part, indicators, task.reference.in_domains(domains))
        if (pays := part.sizes >= 2 * sizes).any():
            part, domains = census.in_areas(areas[pays])
            route = Subsample(part, indicators, sizes[pays], quick=task.quick)
            yield Part(route, areas[pays], domains, columns[able])


def _sizes_needed(census: Census, indicators: Sequence[Indicator], reference: Batch) -> Array:
    """Return how many units keep each area's noise small, by a trial with the least.

    The trial takes the parameters as known. But a Gini coefficient's error is nearly all theirs,
    and is then about that of as many units as the survey has.
    """
    trial = Subsample(census, indicators, np.full(census.area_count, _LEAST))
    streams, surveyed = Streams([stream(0, 4)]), reference.survey.shape[1]
    halves, real = trial.parts(trial.settled(reference.repeat(_TRIALS), streams), streams)
    one, other = np.nan_to_num(halves)
    noise, whole = ((one - other) ** 2).mean(0) / 4, ((one + other) / 2).var(0)
    surely = np.maximum(whole * (1 - 2 * np.sqrt(2 / _TRIALS)) - noise, 0)
    variance = surely + (real**2).mean(0) * (1 + census.sizes / surveyed)[:, None]
    # What never varied in the trial may yet be a rare event.
    needed = np.where(variance > 0, _LEAST * quotient(noise, _NOISE * variance), np.inf).max(1)
    # These are biased in a small subsample.
    least = _LEAST_FOR_RANKS if any(x._needs_whole_area for x in indicators) else _LEAST
    return needed.clip(least, np.clip(2 * surveyed, _LEAST_FOR_RANKS, _MOST)).astype(int)


class Subsample(Route):
    """Simulates ``sizes`` (A,) of each area's units. A ``quick`` one is for replicates."""

    adds_noise = True

    def __init__(
        self, census: Census, indicators: Sequence[Indicator], sizes: Array, *, quick: bool = False
    ) -> None:
        super().__init__(census, indicators)
        self._sizes, self._quick = sizes, quick
        *above, last = census.levels
        # Beyond twice the units that are picked, more clusters would change little.
        self._copies = np.minimum(last.copies, 2 * sizes[census.slices.area[last.domain]])
        self._levels = [*above, last._replace(copies=self._copies).split(self._copies)]
        self._area = census.slices.area[self._levels[-1].domain]

        # Each area's observed units and then its cells lie along a line, on which points are laid.
        area = np.r_[census.observed_area, census.slices.area[census.cells.slice_index]]
        self._order = np.argsort(area, kind="stable")
        counts = np.r_[np.ones(len(census.observed_area)), census.cells.count]
        self._row_area = area[self._order]
        self._ends, self._lengths = counts[self._order].cumsum(), np.bincount(area, counts)
        self.units = float(sizes.sum() * (1 + 2 / _INDEPENDENT))
        self.work = self.units + 10 * len(self._area)

    @override
    def draw(self, batch: Batch, streams: Streams, advance: Advance = None) -> Array:
        return self.draw_with_excess(batch, streams, advance).values

    @override
    def draw_with_excess(self, batch: Batch, streams: Streams, advance: Advance = None) -> Drawn:
        found, scales = [], [item._interval_scale(batch.transforms) for item in self.indicators]
        for rows in spans(len(batch), _PER_PICK):
            random = streams.take(rows)
            halves, real = self.parts(self.settled(batch.take(rows), random), random, advance)
            value, noise = halves.mean(0), np.nan_to_num(halves[0] - halves[1]) / 2
            found.append([value + within_range(real, value, scales), noise**2, real**2])
        values, *excess = np.concatenate(found, axis=1)
        return Drawn(values, Excess(*excess))

    @override
    def moments(self, batch: Batch, streams: Streams, effort: Effort) -> tuple[Array, Array]:
        found = [
            self._moments(batch.take(one), streams.take(one), effort)
            for one in spans(len(batch), 1)
        ]
        mean, variance = np.swapaxes(found, 0, 1)
        return mean, variance

    def _moments(self, batch: Batch, streams: Streams, effort: Effort) -> tuple[Array, Array]:
        """Return those of a batch of one, from points that stand for its effects."""
        count, scale = self.draws_for(effort.draws), 0.5 if self._quick else 1
        parts = []
        for rows in spans(count, _PER_PICK * max(_EFFECTS // len(self._area), 1)):
            points = self.settled(
                batch.repeat(rows.stop - rows.start), Balanced(streams.generators)
            )
            parts.append(self.parts(points, streams, effort.advance, scale))
        halves, real = (np.concatenate(x, axis=-3) for x in zip(*parts, strict=True))
        halves = np.array([where_defined(half, np.isnan(halves).any(0)) for half in halves])
        mean = halves.mean((0, 1))
        of_effects = np.maximum((halves - halves.mean(1, keepdims=True)).prod(0).mean(0), 0)
        # If the effects hardly matter, that is all noise. The same units in each draw show so.
        some, seed = points.take(slice(_PER_PICK)), int(streams.generators[0].integers(2**63))
        alike = Streams([stream(seed) for _ in range(len(some))])
        few = self._picked(scale / _INDEPENDENT, alike.generators[0])
        bound = 10 * few.draw(some, alike).var(0)
        return mean, np.fmin(of_effects, bound) + (real**2).mean(0)

    @override
    def draws_for(self, draws: int) -> int:
        return _PER_PICK if self._quick else draws + -draws % _PER_PICK

    def settled(self, batch: Batch, streams: Streams) -> Batch:
        """Draw the effects, which all the subsamples of a draw share."""
        return replace(batch, law=batch.law.draw_effects(self._levels, streams))

    def parts(
        self, batch: Batch, streams: Streams, advance: Advance = None, scale: float = 1
    ) -> tuple[Array, Array]:
        """Return the halves ``(2, b, A, I)`` of a `settled` batch, and the noise of a real area."""
        found, random, few = [], streams.generators[:1], scale / _INDEPENDENT
        for some in map(batch.take, spans(len(batch), _PER_PICK)):
            halves = [self._picked(scale / 2, random[0]) for _ in range(2)]
            # A real area's covariates are fixed, so its noise is that of the same units, redrawn.
            again = self._picked(few, random[0])
            drawn = [half.draw(some, Even(random), advance) for half in halves]
            found.append(drawn + [again.draw(some, Streams(random), advance) for _ in range(2)])
        values: Array = np.concatenate(found, axis=1)
        ratio = np.ceil(self._sizes * few) / self.census.sizes
        return values[:2], np.nan_to_num(values[2] - values[3]) * np.sqrt(ratio / 2)[:, None]

    def _picked(self, share: float, random: np.random.Generator) -> Simulation:
        picked = self._pick(np.ceil(self._sizes * share).astype(int), random)
        return Simulation(picked, self.indicators)

    def _pick(self, sizes: Array, random: np.random.Generator) -> Census:
        """Return a systematic sample of the units, as a census whose domains are the groups."""
        census, observed = self.census, len(self.census.observed_area)
        rows, counts = self._rows_hit(sizes, random)
        seen, cell = np.repeat(rows, counts * (rows < observed)), rows[rows >= observed] - observed
        counts, group = counts[rows >= observed], census.levels[-1].of_row[cell]
        site = self._levels[-1].of_row[cell]
        if (self._copies > 1).any():
            cell, site, group = (np.repeat(x, counts) for x in (cell, site, group))
            site += random.integers(self._copies[group])
            order = np.argsort(site, kind="stable")
            cell, site, counts = cell[order], site[order], np.ones(len(cell))
        one = np.array(1)
        cells = replace(census.cells.take(cell), slice_index=site, count=1.0 * counts, copies=one)
        # An observed unit needs no effect, so any group of its area will do.
        first = np.searchsorted(self._area, census.observed_area[seen])
        return replace(
            census,
            slices=Slices.of_whole_domains(self._area),
            cells=replace(cells, surplus=0.0 * one),
            sample=replace(census.sample, rows=census.sample.rows[seen], slice_index=first),
            clusters=CensusClusters(),
        )

    def _rows_hit(self, sizes: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """Lay evenly spaced points in each area. Return the rows that hold any, and how many."""
        lengths, shift = self._lengths, random.uniform(1e-6, 1 - 1e-6, len(sizes))
        start, first = lengths.cumsum() - lengths, sizes.cumsum() - sizes
        if len(self._ends) < sizes.sum():  # it is quicker to go by whichever are fewer
            area = self._row_area
            before = np.floor((self._ends - start[area]) * (sizes / lengths)[area] + shift[area])
            counts = np.diff(before.astype(int) + first[area], prepend=0)
            return self._order[counts > 0], counts[counts > 0]
        area = np.repeat(np.arange(len(sizes)), sizes)
        points = (
            start[area] + (np.arange(len(area)) + (shift - first)[area]) * (lengths / sizes)[area]
        )
        rows = np.searchsorted(self._ends, points)
        heads = run_starts(rows)
        return self._order[rows[heads]], np.diff(heads, append=len(rows))
