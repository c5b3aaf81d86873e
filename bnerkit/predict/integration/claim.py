"""Which areas are integrated, and how finely. The others are simulated unit by unit.

Integration takes the noise of an area's own units to be small and nearly normal. That needs many
units, and the more so the more skewed they are.

A rare event, or a quantile far out, is skewed too. With unit weights, the number that counts is
that of equal units that would be as noisy. A prediction inside the bootstrap needs fewer, since a
small error enters an MSE only through its square.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from ...census.census import Census
from ...census.clustering import with_kinds_of_cluster
from ...core.arrays import Array, quotient, spans
from ...core.laws import Units
from ...core.matrices import diagonal
from ...core.noise import Streams
from ...errors import InputError
from ...indicators.indicator import Indicator
from ...indicators.lines import with_one_line
from ...running import stream
from ..inference import Batch
from ..routes import Part, Task
from .finite_population import PairSample
from .integration import COARSE, FINE, Integration
from .mixture import Sites, density_of

FEWEST_UNITS = 2000
_PER_SQUARED_SKEW, _MOST_NEEDED = 100, 200_000
_PER_LISTED_UNIT = 10  # or a quantile would hang on single observed values, which a grid blurs
_PER_EFFECT = 40  # or simulating is no slower
_PER_PAIR, _MOST_PAIRS = 8, 4000
_LENIENCE = 8  # of all these, in a bootstrap's predictions
_OTHER_LENIENCE = 2  # under other laws than the normal, whose integrals cost more
_WORTH_A_REPLICATE = 40_000  # units in all; fewer are simulated sooner than a grid is set up
_NODES = (3, 5, 7, 11, 15, 23, 31, 47)
_FINE_ERROR, _COARSE_ERROR = 0.01, 0.07  # in predictive standard deviations
_AREAS_AT_ONCE, _AREAS_PROBED = 100, 12
_WIDEST = 300  # the range of y in standard deviations of its error, which sets the grid's length


def claim(task: Task, left: Array) -> Iterator[Part]:
    """Claim the large areas, for the indicators that can be integrated."""
    census, batch = task.census, task.reference
    for areas, columns in task.bundles(left):
        able = np.array([can_integrate(item, batch) for item in task.chosen(columns)])
        if not able.any() or (task.joint and not able.all()):
            continue
        for indicators, alike in with_one_line(census, task.chosen(columns[able]), areas):
            for found in _routes(census, indicators, batch, alike, quick=task.quick):
                yield Part(*found, columns[able])


def can_integrate(indicator: Indicator, batch: Batch) -> bool:
    """Say whether integration knows this indicator, whatever the size of the area."""
    has_density = batch.law.density() is not None
    return has_density and indicator._can_integrate(batch.transforms, batch.law.zeros)


def _routes(
    census: Census, indicators: Sequence[Indicator], batch: Batch, areas: Array, *, quick: bool
) -> Iterator[tuple[Integration, Array, Array]]:
    """Yield routes for those of ``areas`` that qualify, each with its areas and domains."""
    law = batch.law
    lenience = 1 if not quick else _LENIENCE if law.normal() is not None else _OTHER_LENIENCE
    areas = areas[_effective_units(census)[areas] * lenience >= FEWEST_UNITS]
    if not len(areas) or (quick and census.sizes[areas].sum() < _WORTH_A_REPLICATE):
        return
    census, domains = census.in_areas(areas)
    batch = batch.in_domains(domains)
    census = with_kinds_of_cluster(census, density_of(law).standardised())
    needed = np.concatenate(
        [
            _units_needed(
                census.in_areas(some)[0], indicators, batch.in_domains(census.slices_in(some))
            )
            for some in np.split(
                np.arange(len(areas)), range(_AREAS_AT_ONCE, len(areas), _AREAS_AT_ONCE)
            )
        ]
    )
    effects = np.bincount(census.slices.area[Sites(census, 1).domain], minlength=len(areas))
    units = _effective_units(census)
    large = (units * lenience >= needed) & (units >= _PER_EFFECT * effects)
    if any(item._uses_ranks for item in indicators):
        large &= (
            units * (2 if quick else 1)
            >= _PER_LISTED_UNIT * census.sample.linked * census.sample_sizes
        )
    chosen, pairs = np.flatnonzero(large), np.minimum(needed // _PER_PAIR, _MOST_PAIRS).astype(int)
    if not len(chosen) or _is_too_wide(census, batch):
        return
    if (nodes := _nodes_needed(census, indicators, batch, chosen, pairs)) is None:
        return
    tolerant = [item._tolerating_nan() for item in indicators]
    for rows in spans(len(chosen), _AREAS_AT_ONCE):
        part, in_part = census.in_areas(chosen[rows])
        sizes = None if quick else pairs[chosen[rows]]
        integration = Integration(part, tolerant, law, sizes, nodes)
        yield integration, areas[chosen[rows]], domains[in_part]


def _effective_units(census: Census) -> Array:
    """Return how many units of equal weight would be as noisy as each area's non-sampled ones."""
    cells, areas = census.cells, census.area_count
    drawn, area = cells.unsampled, census.slices.area[cells.slice_index]
    total, squares = (np.bincount(area, drawn * cells.weight_sum(k), areas) for k in (1, 2))
    return quotient(total**2, squares)


def _units_needed(census: Census, indicators: Sequence[Indicator], batch: Batch) -> Array:
    """Return the fewest units for which each area's mean is near enough to normal.

    That depends on the skewness of what the indicators average, which a trial draw measures.
    """
    sites, streams, areas = Sites(census, 1), Streams([stream(0, 2)]), census.area_count
    drawn = replace(batch, law=batch.law.draw_effects(sites.levels, streams))
    pairs = PairSample(sites, batch.law, np.full(areas, FEWEST_UNITS // 2)).draw(drawn, streams)
    z = [np.concatenate(of_response.reshape(2, areas, -1), axis=1) for of_response in pairs.z]
    mean = partial(np.average, axis=1, weights=np.tile(pairs.amplitude.reshape(areas, -1) ** 2, 2))
    squared = np.zeros(areas)
    for item in indicators:
        squared = np.maximum(squared, item._least_squared_skewness)
        for term in item._terms():
            apart = term._unit_values(z)
            varies, apart = np.ptp(apart, axis=1) > 0, apart - mean(apart)[:, None]
            skew = quotient(mean(apart * apart * apart), mean(apart * apart) ** 1.5)
            # What never varied in the trial may yet be a rare event.
            squared = np.maximum(squared, np.where(varies, skew**2, np.inf))
    return np.clip(_PER_SQUARED_SKEW * squared, FEWEST_UNITS, _MOST_NEEDED)


def _is_too_wide(census: Census, batch: Batch) -> bool:
    law = density_of(batch.law).linear[0]
    centres = law.location(Units(census.cells.x, census.cells.slice_index))[0]
    width = np.ptp(centres, axis=0) + 8 * np.sqrt(diagonal(law.effects.cov[0]).max(0))
    return bool((width > _WIDEST * np.sqrt(diagonal(law.errors.cov[0]))).any())


def _nodes_needed(
    census: Census, indicators: Sequence[Indicator], batch: Batch, areas: Array, pairs: Array
) -> tuple[int, int] | None:
    """Return how many quadrature nodes suffice: the number beyond which results settle.

    Returns None if a user's function is too rough for that.
    """
    asked = [item for item in indicators if any(term._response is None for term in item._terms())]
    if not asked:
        return FINE.nodes, COARSE.nodes
    effects = density_of(batch.law).linear[0].effects
    level = np.bincount(census.slices.area, effects.mean[0, :, 0]) / np.bincount(census.slices.area)
    picks = np.linspace(0, len(areas) - 1, _AREAS_PROBED).round().astype(int)
    areas = np.unique(
        [*areas[np.argsort(level[areas])][picks], areas[census.sizes[areas].argmax()]]
    )
    part, domains = census.in_areas(areas)
    probe = Integration(part, asked, batch.law, pairs[areas])
    points = probe.at_points(batch.in_domains(domains), 8)

    def at(nodes: int) -> Array:
        return probe.evaluate(
            points, COARSE._replace(nodes=nodes), Streams([stream(0, 1)]), noisy=True
        )

    coarse = None
    try:
        for nodes, ((values, _, _), (finer, _, noise)) in zip(
            _NODES, pairwise(map(at, _NODES)), strict=False
        ):
            error = np.sqrt(quotient(((values - finer) ** 2).mean(0), finer.var(0) + noise.mean(0)))
            coarse = coarse or (nodes if error.max() < _COARSE_ERROR else None)
            if coarse and error.max() < _FINE_ERROR:
                return nodes, coarse
    except InputError:
        return None
    is_rough = [
        item._is_users_function and largest >= _FINE_ERROR
        for item, largest in zip(asked, error.max(0), strict=True)
    ]
    return None if any(is_rough) else (_NODES[-2], coarse or _NODES[-4])
