"""Simulation, which defines the predictor: draw u, draw e, apply h, average.

`simulate` makes one draw of every unit that was not observed. `Simulation.draw` adds the observed
ones, and `Route.moments` averages such draws. It asks nothing of a law but to draw units.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from typing_extensions import override

from ..census.cells import Cells
from ..census.census import Census
from ..core.arrays import CHUNK, Array, spans, sum_by
from ..core.batches import members
from ..core.laws import Law, NestedErrorLaw, Units
from ..core.levels import Level
from ..core.matrices import apply, root
from ..core.noise import Stratified, Streams
from ..errors import InputError, listing
from ..indicators.indicator import Indicator, only_response
from ..indicators.standard import response_term
from .chunks import Chunks
from .halves import keep_observed_halves
from .inference import Batch
from .routes import Advance, Part, Route, Task, draws_needed

_LARGEST_WHOLE_AREA = 30_000_000
_PROBED = 30_000  # units, in the areas on which the draws for a replicate are tried


def simulate(
    chunks: Chunks,
    batch: Batch,
    streams: Streams,
    additive: Sequence[Indicator],
    others: Sequence[Indicator] = (),
    advance: Advance = None,
) -> tuple[Array, Array]:
    """Draw every unobserved unit once from each of the batch's laws, and apply the indicators.

    Returns
    -------
    totals : (len(additive), b, D) sums over the unobserved units of each domain.
    values : (len(others), b, A) the non-additive indicators, observed units included.
    """
    census, size = chunks.census, len(batch)
    totals = np.zeros((len(additive), size, census.slice_count))
    values = np.zeros((len(others), size, census.area_count))
    observed = census.observed(batch.survey) if others else batch.survey

    batch = replace(batch, law=batch.law.draw_effects(chunks.levels, streams))  # u, and any v
    only = only_response([*additive, *others]) if census.cells.unsampled.all() else None
    batch = batch.of_response(only)
    observed = observed[..., only, None] if len(batch.transforms) < observed.shape[-1] else observed
    is_stratified = isinstance(streams, Stratified)  # and so for all the members together
    units_at_once = CHUNK * (1 + is_stratified) // (size if is_stratified or others else 1)
    for chunk in chunks.cut(max(units_at_once, batch.law._units_at_once), whole_areas=bool(others)):
        for rows in spans(size, size if is_stratified else CHUNK // max(1, len(chunk.units))):
            part, random = batch.take(rows), streams.take(rows)
            y = part.law.draw_units(chunk.units, random)  # x'beta + u + e
            z = part.responses(y)  # g^-1(y)
            z = keep_observed_halves(z, y, part, chunk.units, chunk.survey_row)  # missing="keep"
            for total, indicator in zip(totals, additive, strict=True):  # h(z)
                total[rows, chunk.domains] += chunk.totals(indicator, z, part.medians)
            if others:
                found = chunk.of_areas(others, z, members(observed, rows), random)
                values[:, rows, chunk.areas] = found
            if advance is not None:
                advance(len(part) * len(chunk.units))
    return totals, values


class Simulation(Route):
    """Draws the indicators unit by unit."""

    def __init__(self, census: Census, indicators: Sequence[Indicator]) -> None:
        super().__init__(census, indicators)
        self.means = [response_term(k) for k in range(census.response_count)]
        from_sums = [item for item in indicators if not item._needs_whole_area]
        self.additive = list(dict.fromkeys(term for item in from_sums for term in item._terms()))
        self.others = [item for item in indicators if item._needs_whole_area]
        _check_whole_areas(census, self.others)
        self.units = unit_count(census)
        self.work = self.units + 10 * census.effect_count

    @override
    def draw(self, batch: Batch, streams: Streams, advance: Advance = None) -> Array:
        census, columns = self.census, []
        unobserved, others = self.draw_unobserved(batch, streams, advance)
        totals = sum_by(unobserved, census.slices.area, census.area_count)
        totals += observed_totals(census, batch, self.additive)
        for indicator in self.indicators:
            if indicator._needs_whole_area:
                columns.append(others[self.others.index(indicator)])
            else:
                sums = [totals[self.additive.index(term)] for term in indicator._terms()]
                columns.append(indicator._from_sums(sums, census.total_weight))
        return np.stack(columns, axis=-1)

    def draw_unobserved(
        self, batch: Batch, streams: Streams, advance: Advance
    ) -> tuple[Array, Array]:
        """Return what `simulate` does."""
        return simulate(self._chunks, batch, streams, self.additive, self.others, advance)

    @cached_property
    def _chunks(self) -> Chunks:
        return Chunks(self.census)


def claim(task: Task, left: Array, route: type[Simulation] = Simulation) -> Iterator[Part]:
    """Claim all that is ``left``."""
    for areas, columns in task.bundles(left, custom_apart=False):
        (census, domains), indicators = task.census.in_areas(areas), task.chosen(columns)
        found = route(census, indicators)
        if task.may_stratify(indicators):
            found.stratified = _draws_needed(census, indicators, task.reference.in_domains(domains))
        yield Part(found, areas, domains, columns)


def _draws_needed(census: Census, indicators: Sequence[Indicator], reference: Batch) -> int:
    """Try a spread of the areas that are small enough, or else the smallest."""
    small = np.flatnonzero(census.sizes <= max(_PROBED, census.sizes.min()))
    step = int(np.ceil(census.sizes[small].sum() / _PROBED))
    probed, domains = census.in_areas(np.sort(small[np.argsort(census.sizes[small])][::step]))
    return draws_needed(Simulation(probed, indicators), reference.in_domains(domains))


@dataclass(frozen=True)
class IndependentUnits(Law):
    """The paper's recipe: each unit is drawn from its marginal law, and shares no effect."""

    law: NestedErrorLaw

    @override
    def draw_effects(self, levels: Sequence[Level], streams: Streams) -> Self:
        return self.marginal(levels)

    @override
    def draw_units(self, units: Units, streams: Streams) -> Array:
        y = self.law.location(units)
        factor = root(self.law.errors.cov[:, None] + self.law.effects.cov[:, units.group])
        return y + apply(units.by_unit(factor, 1), streams.normal(*y.shape))


class _PaperSimulation(Simulation):
    @override
    def draw(self, batch: Batch, streams: Streams, advance: Advance = None) -> Array:
        return super().draw(replace(batch, law=IndependentUnits(batch.normal)), streams, advance)


def claim_for_independent_units(task: Task, left: Array) -> Iterator[Part]:
    """Claim all that is ``left``, for ``algorithm="paper"``."""
    return claim(task, left, _PaperSimulation)


def draw_rows(
    census: Census, batch: Batch, rows: Cells, count: int, streams: Streams
) -> list[Array]:
    """Draw ``count`` units for each of m rows from a batch of one, as K arrays ``(count, m)``.

    The rows need not be the census's own. Those of a domain share an effect in each draw.
    """
    law = batch.law.marginal(census.fresh_levels).repeat(count).draw_effects([], streams)
    return batch.responses(
        law.draw_units(Units(rows.x, rows.slice_index, trait=rows.trait), streams)
    )


def unit_count(census: Census) -> float:
    """Return the number of units in one draw; a fraction of a unit is drawn as one."""
    return float(np.ceil(census.cells.count).sum())


def observed_totals(census: Census, batch: Batch, additive: Sequence[Indicator]) -> Array:
    """Sum additive indicators over each area's observed units, ``(len(additive), b, A)``."""
    z = list(np.moveaxis(census.observed(batch.survey), -1, 0))
    size = max(len(batch.survey), len(batch.medians))
    totals = np.zeros((len(additive), size, census.area_count))
    weight = census.observed_weight if census.sample.weight.ndim else None
    for total, indicator in zip(totals, additive if z[0].size else (), strict=False):
        values = indicator._for_units(census.observed_trait, batch.medians)._weighted_unit_values(
            z, weight
        )
        total += sum_by(values, census.observed_area, census.area_count)
    return totals


def _check_whole_areas(census: Census, indicators: Sequence[Indicator]) -> None:
    largest = int(census.sizes.argmax())
    if indicators and (size := census.sizes[largest]) > _LARGEST_WHOLE_AREA:
        raise InputError(
            f"Simulating {listing(item.name for item in indicators)} needs a whole domain in "
            f"memory, and {listing([census.areas.labels[largest]])} has {size:,.0f} units, about "
            f"{size * 80 / 1e9:.2g} GB; the limit is {_LARGEST_WHOLE_AREA:,} units. Use ready or "
            'additive indicators with algorithm="auto", or smaller domains.'
        )
