"""Simulation, which defines the predictor: draw u, draw e, apply h, average.

`simulate` makes one draw of every unit that was not observed. `Simulation.draw` adds the observed
ones, and `Route.moments` averages such draws. It asks nothing of a law but to draw units.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from typing_extensions import override

from ..core.arrays import CHUNK, Array, spans, sum_by
from ..core.batches import members
from ..core.laws import Law, NestedErrorLaw, Units
from ..core.levels import Level
from ..core.matrices import apply, root
from ..core.noise import Stratified, Streams
from ..data.census import Cells, Census
from ..errors import InputError, listing
from .chunks import cut_census
from .halves import keep_observed_halves
from .indicators import Additive, Indicator, Mean, NonAdditive, RatioOfMeans, share
from .inference import Batch
from .routes import Advance, Part, Route, Task

_LARGEST_WHOLE_AREA = 30_000_000
_FEWEST_DRAWS = 20


def simulate(
    census: Census,
    batch: Batch,
    streams: Streams,
    additive: Sequence[Additive],
    others: Sequence[NonAdditive] = (),
    advance: Advance = None,
) -> tuple[Array, Array]:
    """Draw every unobserved unit once from each of the batch's laws, and apply the indicators.

    Returns
    -------
    totals : (len(additive), b, D) sums over the unobserved units of each domain.
    values : (len(others), b, A) the non-additive indicators, observed units included.
    """
    size, levels = len(batch), [level.split(level.copies) for level in census.levels]
    totals = np.zeros((len(additive), size, len(census.area)))
    values = np.zeros((len(others), size, len(census.labels)))
    observed = census.observed(batch.survey) if others else batch.survey

    batch = replace(batch, law=batch.law.draw_effects(levels, streams))  # u, and any v
    units_at_once = max(CHUNK // size, batch.law._units_at_once)
    for chunk in cut_census(census, levels[-1], units_at_once, whole_areas=bool(others)):
        at_once = size if isinstance(streams, Stratified) else CHUNK // max(1, len(chunk.units))
        for rows in spans(size, at_once):
            part, random = batch.take(rows), streams.take(rows)
            y = part.law.draw_units(chunk.units, random)  # x'beta + u + e
            z = part.responses(y)  # g^-1(y)
            z = keep_observed_halves(z, y, part, chunk.units, chunk.survey_row)  # missing="keep"
            for total, indicator in zip(totals, additive, strict=True):  # h(z)
                total[rows, chunk.domains] += chunk.totals(indicator, z, part.medians)
            for area, units in chunk.whole_areas(z, members(observed, rows)):
                values[:, rows, area] = units.evaluate(others, random)
            if advance is not None:
                advance(len(part) * len(chunk.units))
    return totals, values


class Simulation(Route):
    """Draws the indicators unit by unit. ``thinning`` divides the draws that `moments` takes."""

    def __init__(self, census: Census, indicators: Sequence[Indicator], thinning: int = 1) -> None:
        super().__init__(census, indicators)
        # The responses' own totals come first: R_d is made from them.
        self.additive: list[Additive] = [Mean("total", k) for k in range(census.owner[-1] + 1)]
        self.additive += [
            x for x in indicators if isinstance(x, Additive) and not isinstance(x, Mean)
        ]
        self.others = [x for x in indicators if isinstance(x, NonAdditive)]
        _check_whole_areas(census, self.others)
        self.units, self._thinning = unit_count(census), thinning
        self.work = self.units + 10 * census.effect_count

    @override
    def draw(self, batch: Batch, streams: Streams, advance: Advance = None) -> Array:
        census, columns = self.census, []
        unobserved, others = self.draw_unobserved(batch, streams, advance)
        totals = sum_by(unobserved, census.area, len(census.labels))
        totals += observed_totals(census, batch, self.additive)
        for indicator in self.indicators:
            if isinstance(indicator, RatioOfMeans):
                columns.append(share(totals[0], totals[0] + totals[1]))
            elif isinstance(indicator, Mean):
                columns.append(totals[indicator.response] / census.total_weight)
            elif isinstance(indicator, Additive):
                columns.append(totals[self.additive.index(indicator)] / census.total_weight)
            elif isinstance(indicator, NonAdditive):
                columns.append(others[self.others.index(indicator)])
        return np.stack(columns, axis=-1)

    def draw_unobserved(
        self, batch: Batch, streams: Streams, advance: Advance
    ) -> tuple[Array, Array]:
        """Return what `simulate` does."""
        return simulate(self.census, batch, streams, self.additive, self.others, advance)

    @override
    def draws_for(self, draws: int) -> int:
        return min(draws, max(_FEWEST_DRAWS, draws // self._thinning))


def claim(task: Task, left: Array, route: type[Simulation] = Simulation) -> Iterator[Part]:
    """Claim all that is ``left``."""
    for areas, columns in task.bundles(left, custom_apart=False):
        (census, domains), indicators = task.census.in_areas(areas), task.chosen(columns)
        yield Part(route(census, indicators, thinning(task, indicators)), areas, domains, columns)


def thinning(task: Task, indicators: Sequence[Indicator]) -> int:
    """Return by what factor a bootstrap's replicates can do with fewer draws than were asked for.

    Their normals are stratified, which leaves little noise in a mean. Other noise is not.
    """
    if (
        not task.quick
        or task.algorithm != "auto"
        or any(type(x) is NonAdditive for x in indicators)
    ):
        return 1
    density = task.reference.law.density()
    return 10 if density and density.residuals is None and not density.zeros else 3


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
    return batch.responses(law.draw_units(Units(rows.x, rows.domain, trait=rows.trait), streams))


def unit_count(census: Census) -> float:
    """Return the number of units in one draw; a fraction of a unit is drawn as one."""
    return float(np.ceil(census.cells.count).sum())


def observed_totals(census: Census, batch: Batch, additive: Sequence[Additive]) -> Array:
    """Sum additive indicators over each area's observed units, ``(len(additive), b, A)``."""
    z = list(np.moveaxis(census.observed(batch.survey), -1, 0))
    size = max(len(batch.survey), len(batch.medians))
    totals = np.zeros((len(additive), size, len(census.labels)))
    weight = census.observed_weight if census.survey_weight.ndim else None
    for total, indicator in zip(totals, additive if z[0].size else (), strict=False):
        values = indicator._for(census.observed_trait, batch.medians)._weighted(z, weight)
        total += sum_by(values, census.observed_area, len(census.labels))
    return totals


def _check_whole_areas(census: Census, indicators: Sequence[Indicator]) -> None:
    largest = int(census.sizes.argmax())
    if indicators and (size := census.sizes[largest]) > _LARGEST_WHOLE_AREA:
        raise InputError(
            f"Simulating {listing(item.name for item in indicators)} needs a whole domain in "
            f"memory, and {listing([census.labels[largest]])} has {size:,.0f} units, about "
            f"{size * 80 / 1e9:.2g} GB; the limit is {_LARGEST_WHOLE_AREA:,} units. Use ready or "
            'additive indicators with algorithm="auto", or smaller domains.'
        )
