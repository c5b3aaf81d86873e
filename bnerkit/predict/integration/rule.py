"""Which areas are integrated, and how finely. The others are simulated unit by unit.

Integration takes the noise of an area's own units to be small and nearly normal. That needs many
units, and the more so the more skewed they are.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from ...core.grouping import quotient
from ...core.laws import Errors, Residuals
from ...core.matrices import Array, diagonal
from ...core.noise import Streams, normal
from ...data.census import Census
from ...data.clustering import with_kinds_of_cluster
from ...errors import InputError
from ...running import stream
from ..batch import Batch, spans
from ..indicators import Additive, Indicator
from ..ready import Quantile, Ranked, Theil
from .functionals import has_known_form, terms_of
from .integrator import COARSE, FINE, Integrator, forgiving
from .miniature import Miniature
from .mixture import Layout

FEWEST_UNITS = 2000
_PER_SQUARED_SKEW, _MOST_NEEDED = 100, 200_000
_PER_LISTED_UNIT = 10  # or a quantile would hang on single observed values, which a grid blurs
_PER_EFFECT = 40  # or simulating is no slower
_PER_PAIR, _MOST_PAIRS = 8, 4000
_LENIENCE = 8  # of all these, in a bootstrap's predictions
_REFINED_LENIENCE = 2  # under other laws than the normal, whose integrals cost more
_NODES = (3, 5, 7, 11, 15, 23, 31, 47)
_FINE_ERROR, _COARSE_ERROR = 0.01, 0.07  # in predictive standard deviations
_AREAS_AT_ONCE, _AREAS_PROBED = 100, 12
_WIDEST = 300  # the range of y in standard deviations of its error, which sets the grid's length


def can_integrate(indicator: Indicator, batch: Batch) -> bool:
    """Say whether there is any way to, for an area that is large enough."""
    errors = batch.law.errors
    if type(errors) not in (Errors, Residuals) or errors.shape is not normal:
        return False
    if isinstance(indicator, Theil) and batch.transforms[indicator.response].lower < 0:
        return False
    # Zeros in the midst of a response's range would be a step in its distribution function.
    if isinstance(indicator, Ranked) and any(
        part.response == indicator.response and batch.transforms[part.response].lower < 0
        for part in batch.law.zeros
    ):
        return False
    return has_known_form(indicator, len(batch.transforms))


def integrators(
    census: Census, indicators: Sequence[Indicator], batch: Batch, areas: Array, *, quick: bool
) -> Iterator[tuple[Integrator, Array, Array]]:
    """Yield integrators for those of ``areas`` that qualify, each with its areas and domains."""
    law = batch.law
    lenience = 1 if not quick else _LENIENCE if law.is_normal else _REFINED_LENIENCE
    areas = areas[_effective_units(census)[areas] * lenience >= FEWEST_UNITS]
    if not len(areas) or not all(can_integrate(item, batch) for item in indicators):
        return
    census, domains = census.in_areas(areas)
    batch = batch.in_domains(domains)
    census = with_kinds_of_cluster(census, law.rulers(census.owner))
    needed = np.concatenate(
        [
            _units_needed(
                census.in_areas(own)[0], indicators, batch.in_domains(census.domains_in(own))
            )
            for own in np.split(
                np.arange(len(areas)), range(_AREAS_AT_ONCE, len(areas), _AREAS_AT_ONCE)
            )
        ]
    )
    effects = np.bincount(census.area[Layout(census, 1).domain], minlength=len(areas))
    units = _effective_units(census)
    large = (units * lenience >= needed) & (units >= _PER_EFFECT * effects)
    if any(isinstance(item, Ranked) for item in indicators):
        large &= (
            units * (2 if quick else 1) >= _PER_LISTED_UNIT * census.linked * census.sample_sizes
        )
    chosen, pairs = np.flatnonzero(large), np.minimum(needed // _PER_PAIR, _MOST_PAIRS).astype(int)
    if not len(chosen) or _is_too_wide(census, batch):
        return
    if (nodes := _nodes_needed(census, indicators, batch, chosen, pairs)) is None:
        return
    for rows in spans(len(chosen), _AREAS_AT_ONCE):
        part, own = census.in_areas(chosen[rows])
        sizes = None if quick else pairs[chosen[rows]]
        integrator = Integrator(part, list(map(forgiving, indicators)), law, sizes, nodes)
        yield integrator, areas[chosen[rows]], domains[own]


def _effective_units(census: Census) -> Array:
    """Return how many units of equal weight would be as noisy as each area's non-sampled ones."""
    cells, areas = census.cells, len(census.labels)
    drawn, area = 1 if cells.row is None else cells.row < 0, census.area[cells.domain]
    total, squares = (np.bincount(area, drawn * cells.weight_sum(k), areas) for k in (1, 2))
    return quotient(total**2, squares)


def _units_needed(census: Census, indicators: Sequence[Indicator], batch: Batch) -> Array:
    """Judge the skewness of all that the indicators average, from a trial draw of each area."""
    layout, streams, areas = Layout(census, 1), Streams([stream(0, 2)]), len(census.labels)
    law = layout.realise(batch.law, streams)
    pairs = Miniature(layout, law.beta, np.full(areas, FEWEST_UNITS // 2)).draw(
        law, batch.transforms, streams
    )
    z = [np.concatenate(own.reshape(2, areas, -1), axis=1) for own in pairs.z]
    mean = partial(np.average, axis=1, weights=np.tile(pairs.amplitude.reshape(areas, -1) ** 2, 2))
    squared = np.zeros(areas)
    for item in indicators:
        if isinstance(item, Quantile):
            squared = np.maximum(squared, 1 / min(item.value, 1 - item.value))
        for term in terms_of(item) or ():
            apart = term._of_units(z)
            varies, apart = np.ptp(apart, axis=1) > 0, apart - mean(apart)[:, None]
            skew = quotient(mean(apart * apart * apart), mean(apart * apart) ** 1.5)
            # What never varied in the trial may yet be a rare event.
            squared = np.maximum(squared, np.where(varies, skew**2, np.inf))
    return np.clip(_PER_SQUARED_SKEW * squared, FEWEST_UNITS, _MOST_NEEDED)


def _is_too_wide(census: Census, batch: Batch) -> bool:
    law = batch.law
    centres = (
        census.linear_predictor(law.beta, slice(None))[:, 0].T
        + law.effects.mean[0, census.cells.domain]
    )
    width = np.ptp(centres, axis=0) + 8 * np.sqrt(diagonal(law.effects.cov[0]).max(0))
    return bool((width > _WIDEST * np.sqrt(diagonal(law.errors.cov[0]))).any())


def _nodes_needed(
    census: Census, indicators: Sequence[Indicator], batch: Batch, areas: Array, pairs: Array
) -> tuple[int, int] | None:
    """Add nodes until more change nothing, in areas from the poorest to the richest.

    Returns None if a user's function is too rough for that.
    """
    asked = [
        item for item in indicators if not all(hasattr(t, "response") for t in terms_of(item) or ())
    ]
    if not asked:
        return FINE.nodes, COARSE.nodes
    level = np.bincount(census.area, batch.law.effects.mean[0, :, 0]) / np.bincount(census.area)
    picks = np.linspace(0, len(areas) - 1, _AREAS_PROBED).round().astype(int)
    areas = np.unique(
        [*areas[np.argsort(level[areas])][picks], areas[census.sizes[areas].argmax()]]
    )
    part, domains = census.in_areas(areas)
    probe = Integrator(part, asked, batch.law, pairs[areas])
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
        type(item) is Additive and own >= _FINE_ERROR
        for item, own in zip(asked, error.max(0), strict=True)
    ]
    return None if any(is_rough) else (_NODES[-2], coarse or _NODES[-4])
