"""The route of integration: the indicators of large areas, at a cost that ignores their size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from typing_extensions import override

from ...census.census import Census
from ...core.arrays import CHUNK, Array, quotient, spans
from ...core.effects import Effects
from ...core.laws import Law, Units
from ...core.noise import Balanced, Even, Streams
from ...indicators.functionals import Functional, LargeAreas
from ...indicators.indicator import Indicator, only_response
from ...running import stream
from ..draws import within_range
from ..halves import keep_observed_halves
from ..inference import Batch
from ..routes import Advance, Effort, Route
from .areas import Areas, Listed, Resolution
from .finite_population import Pairs, PairSample
from .mixture import Components, Sites, density_of

FINE = Resolution(width=0.4, parts=8, detail=0.06, nodes=7)
COARSE = Resolution(width=1.0, parts=3, detail=0.15, nodes=3)
_SINGLY = 24  # the most copies of a cluster whose effects are drawn one by one
_FINE_DRAWS = 48
_UNITS, _NUMBERS = 2e7, 6e7  # the work that `moments` spends on fine integrals, and on coarse ones


class Integration(Route):
    """Integrates over the units of a census's areas, given draws of their effects.

    Parameters
    ----------
    reference : Law
        A typical one, by which cells are pooled.
    pairs : (A,) or None
        The size of each area's `PairSample`. Without them it gives only rough moments.
    nodes : (int, int)
        `Resolution.nodes` for fine work and for coarse.
    """

    def __init__(
        self,
        census: Census,
        indicators: Sequence[Indicator],
        reference: Law,
        pairs: Array | None,
        nodes: tuple[int, int] = (FINE.nodes, COARSE.nodes),
    ) -> None:
        super().__init__(census, indicators)
        self._reference = density_of(reference)
        self.fine, self.coarse = FINE._replace(nodes=nodes[0]), COARSE._replace(nodes=nodes[1])
        self.sites = sites = Sites(census, 1 if pairs is None else _SINGLY)
        self._pair_sample = None if pairs is None else PairSample(sites, reference, pairs)
        self._only = only_response(indicators)
        self._pooled: dict[tuple, Components] = {}
        cells, areas = census.cells, census.area_count
        area, total = census.slices.area[cells.slice_index], census.total_weight
        self._rest = np.bincount(area, cells.weight_sum() * cells.unsampled, areas) / total
        self._noise = np.bincount(area, cells.weight_sum(2) * cells.unsampled, areas) / total**2
        self._halves = cells.take(~cells.unsampled)
        self.units = len(self._halves)

    @property
    def work(self) -> float:  # type: ignore[override]
        """The cost of one draw, in simulated units."""
        return self.units + len(self._pair_sample or ()) + self._size(self.fine) / 8

    @override
    def draw(self, batch: Batch, streams: Streams, advance: Advance = None) -> Array:
        law = batch.law.draw_effects(self.sites.levels, streams)
        values, noise, _ = self.evaluate(replace(batch, law=law), self.fine, streams, noisy=True)
        scales = [item._interval_scale(batch.transforms) for item in self.indicators]
        return values + within_range(noise, values, scales)

    @override
    def moments(self, batch: Batch, streams: Streams, effort: Effort) -> tuple[Array, Array]:
        members = [batch.take(one) for one in spans(len(batch), 1)]
        if self._pair_sample is None:
            found = [self._rough_moments(member) for member in members]
        else:
            found = [self._fine_moments(member, effort.exact_variance) for member in members]
        mean, variance = np.swapaxes(found, 0, 1)
        return mean, variance

    @override
    def draws_for(self, draws: int) -> int:
        return 0

    def _fine_moments(self, batch: Batch, spread: bool) -> tuple[Array, Array]:
        """Return the mean and variance ``(A, indicators)`` for a batch of one.

        Many coarse integrals give the part that is due to the effects, unless its ``spread`` is
        wanted only roughly. A few fine ones correct them, and measure the units' own noise.
        """
        # A few far residuals make much of the noise, so each must be drawn its due number of times.
        streams = (Streams if self._reference.residuals is None else Even)([stream(0, 1)])
        count = _afford(2 * self.work, _FINE_DRAWS, _FINE_DRAWS * (16 if spread else 1), _UNITS)
        few = self.at_points(batch, count)
        values, _, noise = self.evaluate(few, self.fine, streams, noisy=True)
        if not spread:
            return values.mean(0), values.var(0) + noise.mean(0)
        many = self.at_points(batch, _afford(self._size(self.coarse), 512, 8192, _NUMBERS))
        rough, wide = (
            self.evaluate(trial, self.coarse, Streams([stream(0, 1)]))[0] for trial in (few, many)
        )
        noise = noise.mean(0)
        correction = quotient(values.var(0) + noise, rough.var(0) + noise)
        return wide.mean(0) + (values - rough).mean(0), (wide.var(0) + noise) * correction

    def _rough_moments(self, batch: Batch) -> tuple[Array, Array]:
        """Do as `_fine_moments` on a coarser grid, without the finite-population noise."""
        has_more = sum(len(effects.levels) for effects in batch.law.parts(Effects)) > 1
        count = 16 if has_more or self.census.slice_count > self.census.area_count else 6
        points, streams = self.at_points(batch, count), Streams([stream(0, 1)])
        values = self.evaluate(points, self.coarse, streams)[0]
        return values.mean(0), values.var(0)

    def at_points(self, batch: Batch, count: int) -> Batch:
        """Fix the effects of a batch of one at quadrature points of their distribution."""
        law = batch.law.repeat(count).draw_effects(self.sites.levels, Balanced([stream(0, 0)]))
        return replace(batch, law=law)

    def _size(self, resolution: Resolution) -> int:
        """Return about how many numbers one member's integrals hold."""
        terms = [term for item in self.indicators for term in item._terms()]
        responses = self.census.response_count
        rough = self._reference.residuals is not None
        points = int(16 / resolution.detail) if rough else 50
        work = len(self._components(resolution.width, 0)) * points
        work += self.census.area_count * points * resolution.parts
        if responses == 2 and any(term._response is None for term in terms):
            nodes = resolution.nodes**2 * (2 * resolution.nodes if rough else 1)
            work += len(self._components(resolution.width, None)) * nodes
        return work

    def evaluate(
        self, batch: Batch, resolution: Resolution, streams: Streams, *, noisy: bool = False
    ) -> Array:
        """Return the indicators given drawn effects, a draw of their noise, and its variance."""
        census, pair_sample = self.census, self._pair_sample if noisy else None
        found = np.zeros((3, len(batch), census.area_count, len(self.indicators)))
        work = self._size(resolution) + len(self._halves) + 2 * len(pair_sample or ())
        work += len(census.cells) * (len(density_of(batch.law).linear[0].beta) > 1)
        components = partial(self._components, resolution.width)
        # Members share a grid, and so a line on it.
        one_line = len(batch.medians) == 1
        for rows in spans(len(batch), one_line * 4 * CHUNK // work):
            part, part_streams = batch.take(rows), streams.take(rows)
            listed = self._listed(part, part_streams)
            areas = Areas(
                density_of(part.law), part.transforms, components, listed, self._rest, resolution
            )
            pairs = (
                self._no_pairs(part)
                if pair_sample is None
                else pair_sample.draw(part, part_streams, self._only)
            )
            for column, indicator in enumerate(self.indicators):
                value, shifts = self._functional(
                    indicator._for_units(None, part.medians), areas, pairs
                )
                found[:, rows, :, column] = value, pairs.total(shifts), pairs.total(shifts**2)
        return found

    def _functional(self, indicator: Indicator, areas: Areas, pairs: Pairs) -> Functional:
        """Integrate each of the indicator's terms, and let it combine their means."""
        means = [
            Functional(areas.mean(term), pairs.shifts(term._unit_values(pairs.z)))
            for term in indicator._terms()
        ]
        large_areas = LargeAreas(areas.distribution, pairs, self._noise)
        return indicator._from_distribution(means, large_areas)

    def _components(self, width: float, response: int | None) -> Components:
        if (width, response) not in self._pooled:
            standardised = self._reference.standardised(response)
            self._pooled[width, response] = Components(self.sites, standardised, width)
        return self._pooled[width, response]

    def _no_pairs(self, batch: Batch) -> Pairs:
        z = [np.empty((2, len(batch), 0))] * len(batch.transforms)
        return Pairs(z, np.empty(0, int), np.empty(0), self.census.area_count)

    def _listed(self, batch: Batch, streams: Streams) -> list[Listed]:
        """Return the observed units, and a draw of the sampled ones that lack a response."""
        census, halves, listed = self.census, self._halves, []
        if len(area := census.observed_area):
            share = census.observed_weight / census.total_weight[area]
            listed.append(Listed(census.observed(batch.survey), area, share))
        if self.units:
            units = Units(halves.x, self.sites.levels[-1].of_row[~census.cells.unsampled])
            y = batch.law.draw_units(units, streams)
            z = keep_observed_halves(batch.responses(y), y, batch, units, halves.survey_row)
            area = census.slices.area[halves.slice_index]
            listed.append(
                Listed(np.stack(z, -1), area, halves.weight_sum() / census.total_weight[area])
            )
        return listed


def _afford(cost: float, least: int, most: int, budget: float) -> int:
    return int(np.clip(budget // cost, least, most)) // 2 * 2
