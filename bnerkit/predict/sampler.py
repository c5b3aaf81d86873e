"""Joint draws of the indicators: bootstrap truths, posterior draws and simulated predictions."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..core.matrices import Array, apply, root
from ..core.noise import Streams
from ..data.census import Census
from ..data.transforms import Identity, Log, Transform
from ..errors import InputError, listing
from .batch import CHUNK, Batch, spans, sum_by
from .indicators import Additive, Indicator, Mean, MeanOfRatios, NonAdditive, RatioOfMeans, share
from .integration.integrator import Integrator
from .simulation import simulate_units, unit_count
from .sums import CellSums, all_logs, draw_matched, linear_moments, sum_cells

_LARGEST_WHOLE_AREA = 30_000_000

Advance = Callable[[float], None] | None


def has_matched_totals(indicators: Sequence[Indicator], transforms: tuple[Transform, ...]) -> bool:
    """Say whether all the indicators follow from domain totals whose moments are known."""
    if not all(isinstance(item, Mean | MeanOfRatios | RatioOfMeans) for item in indicators):
        return False
    if any(isinstance(item, MeanOfRatios) for item in indicators):
        return all(transform == Log() for transform in transforms)
    return all_logs(transforms) or all(transform == Identity() for transform in transforms)


def observed_totals(census: Census, batch: Batch, additive: Sequence[Additive]) -> Array:
    """Sum additive indicators over each area's observed units, ``(len(additive), b, A)``."""
    z = list(np.moveaxis(census.observed(batch.survey), -1, 0))
    size = len(batch.survey) if batch.medians is None else len(batch)
    totals = np.zeros((len(additive), size, len(census.labels)))
    for total, indicator in zip(totals, additive if z[0].size else (), strict=False):
        values = indicator._for(census.observed_trait, batch.medians)._weighted(
            z, census.observed_weight
        )
        total += sum_by(values, census.observed_area, len(census.labels))
    return totals


def only_domains(census: Census, domains: Array) -> Census:
    """Return a census of some domains, each its own area."""
    if len(domains) == len(census.area) == len(census.labels):
        return census
    return census.keep(domains, np.arange(len(domains)), census.labels[census.area[domains]])


def _check_whole_areas(census: Census, indicators: Sequence[Indicator]) -> None:
    largest = int(census.sizes.argmax())
    if indicators and (size := census.sizes[largest]) > _LARGEST_WHOLE_AREA:
        raise InputError(
            f"Simulating {listing(item.name for item in indicators)} needs a whole domain in "
            f"memory, and {listing([census.labels[largest]])} has {size:,.0f} units, about "
            f"{size * 80 / 1e9:.2g} GB; the limit is {_LARGEST_WHOLE_AREA:,} units. Use ready or "
            'additive indicators with algorithm="auto", or smaller domains.'
        )


class Sampler:
    """Draws the indicators of every area, once for each member of a batch.

    Parameters
    ----------
    matched : (D,) bool, optional
        The domains whose totals are drawn from their moments. The rest are drawn unit by unit.
    shared_effect : bool
        False for the paper's independent draws.
    """

    def __init__(
        self,
        census: Census,
        indicators: Sequence[Indicator],
        matched: Array | None = None,
        *,
        shared_effect: bool = True,
    ) -> None:
        self.census, self.indicators, self._shared_effect = census, indicators, shared_effect
        # The responses' own totals come first: R_d is made from them.
        self._additive: list[Additive] = [Mean("total", k) for k in range(census.owner[-1] + 1)]
        self._additive += [
            item for item in indicators if isinstance(item, Additive) and not isinstance(item, Mean)
        ]
        self._others = [item for item in indicators if isinstance(item, NonAdditive)]
        _check_whole_areas(census, self._others)
        matched = np.zeros(len(census.area), dtype=bool) if matched is None else matched
        self._matched, self._simulated = np.flatnonzero(matched), np.flatnonzero(~matched)
        self._matched_census = only_domains(census, self._matched)
        self._simulated_census = only_domains(census, self._simulated) if matched.any() else census
        self.units = unit_count(self._simulated_census)
        self.work = self.units + 10 * census.effect_count
        self._last_sums: tuple[Array, CellSums] | None = None

    def draw(self, batch: Batch, streams: Streams, advance: Advance = None) -> Array:
        """Return one draw per member, ``(b, A, indicators)``."""
        census = self.census
        rest = np.zeros((len(self._additive), len(batch), len(census.area)))
        rest[..., self._simulated], others = simulate_units(
            self._simulated_census,
            batch.in_domains(self._simulated),
            streams,
            self._additive,
            self._others,
            shared_effect=self._shared_effect,
            advance=advance,
        )
        if len(self._matched):
            rest[..., self._matched] = self._draw_matched(batch.in_domains(self._matched), streams)
        totals = sum_by(rest, census.area, len(census.labels))
        totals += observed_totals(census, batch, self._additive)

        columns = []
        for indicator in self.indicators:
            if isinstance(indicator, RatioOfMeans):
                columns.append(share(totals[0], totals[0] + totals[1]))
            elif isinstance(indicator, Mean):
                columns.append(totals[indicator.response] / census.total_weight)
            elif isinstance(indicator, Additive):
                columns.append(totals[self._additive.index(indicator)] / census.total_weight)
            elif isinstance(indicator, NonAdditive):
                columns.append(others[self._others.index(indicator)])
        return np.stack(columns, axis=-1)

    def _sum_cells(self, beta: Array) -> CellSums:
        """Pass over the cells, unless the last pass had this beta, as in a bootstrap's world."""
        last = self._last_sums
        if last is None or not np.array_equal(last[0], beta):
            shares = len(self._additive) > self.census.owner[-1] + 1
            last = self._last_sums = beta, sum_cells(self._matched_census, beta, share=shares)
        return last[1]

    def _draw_matched(self, batch: Batch, streams: Streams) -> Array:
        census, parts = self._matched_census, []
        # Members that share their coefficients also share one pass over the cells.
        size = len(batch) if len(batch.law.beta) == 1 else CHUNK // len(census.cells)
        for rows in spans(len(batch), size):
            part, own = batch.take(rows), streams.take(rows)
            if all_logs(batch.transforms):
                parts.append(draw_matched(census, self._sum_cells(part.law.beta), part, own))
            else:
                mean, cov = linear_moments(census, part)
                parts.append(np.moveaxis(mean + apply(root(cov), own.normal(*mean.shape)), -1, 0))
        return np.concatenate(parts, axis=1)


class Drawer:
    """Draws a census's indicators, given the way to draw each part of its areas and domains.

    Attributes
    ----------
    units : how many are simulated in one draw.
    work : the whole cost of a draw, in simulated units.
    """

    def __init__(
        self, census: Census, parts: Sequence[tuple[Sampler | Integrator, Array, Array]]
    ) -> None:
        self.census, self._parts = census, parts
        self.units = sum(way.units for way, _, _ in parts)
        self.work = sum(way.work for way, _, _ in parts)

    @classmethod
    def of(cls, sampler: Sampler) -> Drawer:
        """Return one that has a single way."""
        census = sampler.census
        return cls(census, [(sampler, np.arange(len(census.labels)), np.arange(len(census.area)))])

    def draw(self, batch: Batch, streams: Streams, advance: Advance = None) -> Array:
        """Return one draw per member, ``(b, A, indicators)``."""
        values = np.empty((len(batch), len(self.census.labels), len(self._parts[0][0].indicators)))
        for way, areas, domains in self._parts:
            own = batch if len(self._parts) == 1 else batch.in_domains(domains)
            values[:, areas] = (
                way.draw(own, streams, advance)
                if isinstance(way, Sampler)
                else way.draw(own, streams)
            )
        return values

    def draw_many(
        self, batch: Batch, count: int, streams: Streams, advance: Advance = None
    ) -> Array:
        """Return ``count`` draws for a batch of one."""
        blocks = spans(count, 16 * CHUNK // self.census.effect_count)
        return np.concatenate(
            [self.draw(batch.repeat(rows.stop - rows.start), streams, advance) for rows in blocks]
        )
