"""Which areas are integrated. The others are left to the routes that simulate units.

Integration takes the noise of an area's own units to be small and nearly normal. That needs many
units, and the more so the more skewed their values are. A rare event is skewed too, and so is a
quantile far out. If units have weights, what counts is the *effective* number of units: that of
equally weighted ones which would be as noisy.

A *quick* prediction is one inside the bootstrap. It needs fewer units, since a small error enters
an MSE only through its square.

To *claim* areas is to yield a `Part`: the areas, the indicators (by their positions, or *columns*),
and the route that will compute them. The route holds each response's density on a *grid* of values,
and measures the noise of an area's own units from simulated *pairs* of them. A *site* is a domain
or a set of clusters for which one random effect is drawn.

Shapes in this file: A areas and I indicators. ``batch`` is always the distribution at one typical
set of parameter values, and a *slice* is the part of one domain that lies in one area.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...census.census import Census
from ...census.clustering import with_kinds_of_cluster
from ...core.arrays import Array, quotient, spans
from ...core.laws import Law, Units
from ...core.matrices import diagonal
from ...core.noise import Streams
from ...indicators.indicator import Indicator
from ...indicators.lines import with_one_line
from ...running import stream
from ..inference import Batch
from ..routes import Part, Task
from .finite_population import PairSample
from .integration import Integration, unsampled_weight
from .mixture import density_of
from .node_count import nodes_needed
from .sites import Sites

# The effective units that an area needs. The mean of N values with skewness g has the skewness
# g / sqrt(N), so N = 100 g^2 brings that down to 0.1.
FEWEST_UNITS = 2000
_UNITS_PER_SQUARED_SKEWNESS = 100
_MOST_UNITS_NEEDED = 200_000
# With fewer units for each observed one, a quantile would hang on single observed values, which a
# grid blurs.
_UNITS_PER_OBSERVED_UNIT = 10
_UNITS_PER_EFFECT = 40  # with fewer, simulating is no slower

# Quick predictions need this many times fewer units. The factor is smaller under distributions
# other than the normal, whose integrals cost more, and in the rule for observed units.
_NORMAL_LENIENCE = 8
_NON_NORMAL_LENIENCE = 2
_OBSERVED_UNIT_LENIENCE = 2
_WORTH_A_REPLICATE = 40_000  # units in all; fewer are simulated sooner than a grid is set up

# The finite-population noise is measured with one pair of units for so many units needed.
_UNITS_PER_PAIR = 8
_MOST_PAIRS = 4000

_AREAS_AT_ONCE = 100
_WIDEST_RANGE = 300  # of y, in standard deviations of its error; this sets the grid's length
_RANGE_OF_EFFECTS = 8  # in their standard deviations: four on each side


def claim(task: Task, unclaimed: Array) -> Iterator[Part]:
    """Claim the large areas for the indicators that can be integrated.

    In a large area, integrating over the distribution of its units is quicker than simulating each
    of them. Each `Part` yielded tells `plan` of some areas and indicators, and of the route that
    will compute them.

    ``unclaimed`` ``(A, I)`` marks the areas and indicators that no earlier route has taken.
    """
    # A bundle is a set of indicators (`columns`) that are still to do in the same `areas`.
    for areas, columns in task.bundles(unclaimed):
        # `chosen` gives the indicators in those columns, and `reference` a typical distribution.
        is_integrable = np.array(
            [can_integrate(indicator, task.reference) for indicator in task.chosen(columns)]
        )
        if not is_integrable.any():
            continue
        if task.joint and not is_integrable.all():
            continue  # joint draws of an area's indicators must all come from one route

        columns = columns[is_integrable]
        # Areas that are integrated together share a grid, and so must share their thresholds.
        for indicators, alike_areas in with_one_line(task.census, task.chosen(columns), areas):
            yield from _claim_areas(task, indicators, alike_areas, columns)


def can_integrate(indicator: Indicator, batch: Batch) -> bool:
    """Say whether this indicator can be integrated at all, whatever the size of the area.

    The fitted distribution must offer a density, which one that can only be simulated does not. The
    indicator must also be computable from that density, given which responses can be zero.
    """
    has_density = batch.law.density() is not None
    # Each indicator answers for itself. `law.zeros` lists the responses that can be zero.
    return has_density and indicator._can_integrate(batch.transforms, batch.law.zeros)


def _claim_areas(
    task: Task, indicators: Sequence[Indicator], areas: Array, columns: Array
) -> Iterator[Part]:
    """Claim those of the ``areas`` that qualify, for the ``indicators`` in these ``columns``.

    An area qualifies for integration if it has enough units for their noise to be nearly normal,
    and the integrals are accurate with a grid and a quadrature rule of moderate size. The others
    are left to be simulated. Areas are yielded in blocks, each with its own route, to bound the
    memory.
    """
    # Rule out the small areas first, since the other tests need trial draws.
    # `task.reference` is the distribution at typical parameters. `task.quick` marks bootstrap
    # replicates, which need less accuracy.
    law = task.reference.law
    lenience = _lenience(law, quick=task.quick)
    candidates = areas[_effective_units(task.census)[areas] * lenience >= FEWEST_UNITS]
    if not len(candidates):
        return
    if task.quick and task.census.sizes[candidates].sum() < _WORTH_A_REPLICATE:
        return

    # From here on, the census holds only the candidates, and numbers them from zero.
    # `slices` says which of the old census's slices (domains within areas) were kept.
    census, slices = task.census.in_areas(candidates)
    # Merge alike unsampled clusters into a few kinds, so that there are fewer effects to draw.
    census = with_kinds_of_cluster(census, density_of(law).standardised())
    batch = task.reference.in_domains(slices)
    units_needed = _units_needed(census, indicators, batch)
    is_large = _is_large_enough(census, indicators, units_needed / lenience, quick=task.quick)
    large_areas = np.flatnonzero(is_large)
    if not len(large_areas) or _grid_is_too_long(census, batch):
        return

    # A real area departs a little from its integral. That noise will be measured by simulating this
    # many pairs of units.
    pair_counts = np.minimum(units_needed // _UNITS_PER_PAIR, _MOST_PAIRS).astype(int)
    # The size of the quadrature rule, or None if a user's function cannot be integrated well.
    nodes = nodes_needed(census, indicators, batch, large_areas, pair_counts)
    if nodes is None:
        return

    # Quadrature nodes lie far out in the tails, where a user's function might give NaN.
    tolerant_indicators = [indicator._tolerating_nan() for indicator in indicators]
    for span in spans(len(large_areas), _AREAS_AT_ONCE):
        block = large_areas[span]
        block_census, block_slices = census.in_areas(block)
        block_pair_counts = None if task.quick else pair_counts[block]
        route = Integration(block_census, tolerant_indicators, law, block_pair_counts, nodes)
        # The areas and slices are given by their numbers in the whole census again.
        yield Part(route, candidates[block], slices[block_slices], columns)


def _lenience(law: Law, *, quick: bool) -> int:
    """Return the factor by which an area may fall short of the units that it would usually need.

    Only the predictions of bootstrap replicates (``quick``) are allowed any, since a small error in
    them hardly changes the MSE. The factor is smaller for distributions other than the normal,
    whose integrals cost more.
    """
    if not quick:
        return 1
    # `normal()` gives None unless both the effects and the errors are normal.
    if law.normal() is not None:
        return _NORMAL_LENIENCE
    return _NON_NORMAL_LENIENCE


def _effective_units(census: Census) -> Array:
    """Return Kish's effective number of each area's unsampled units, sum(w)^2 / sum(w^2).

    That many equally weighted units would have as noisy a mean. Here w is what a unit counts for in
    an indicator, such as a household's size.
    """
    return quotient(unsampled_weight(census) ** 2, unsampled_weight(census, power=2))


def _is_large_enough(
    census: Census, indicators: Sequence[Indicator], units_needed: Array, *, quick: bool
) -> Array:
    """Mark the areas in which integration is accurate, and quicker than simulation, ``(A,)``.

    It is accurate if an area has the ``units_needed``. An indicator that ranks the units, such as a
    quantile, also needs many unsampled units for each observed one. It is quicker if there are many
    units for each random effect that must be drawn.
    """
    units = _effective_units(census)
    # Count each area's effects. With `most_separate=1`, a set of alike clusters counts as one.
    effect_count = np.bincount(Sites(census, most_separate=1).area, minlength=census.area_count)
    is_accurate = units >= units_needed
    is_quicker = units >= _UNITS_PER_EFFECT * effect_count

    uses_ranks = any(indicator._uses_ranks for indicator in indicators)
    # `linked` means that the sampled units enter the indicator with their observed values.
    if uses_ranks and census.sample.linked:
        lenience = _OBSERVED_UNIT_LENIENCE if quick else 1
        is_accurate &= units * lenience >= _UNITS_PER_OBSERVED_UNIT * census.sample_sizes
    return is_accurate & is_quicker


def _units_needed(census: Census, indicators: Sequence[Indicator], batch: Batch) -> Array:
    """Return the fewest units for which each area's means are near enough to normal, ``(A,)``.

    Integration treats the noise of an area's own units as normal. A mean of N values with the
    skewness g has the skewness g / sqrt(N), and we ask that this be at most 0.1.

    That is 100 times the squared skewness of one unit's value, kept within limits. The areas are
    tried a block at a time, to bound the memory.
    """
    by_block = []
    for span in spans(census.area_count, _AREAS_AT_ONCE):
        block_census, slices = census.in_areas(np.arange(span.start, span.stop))
        by_block.append(
            _largest_squared_skewness(block_census, indicators, batch.in_domains(slices))
        )
    squared_skewness = np.concatenate(by_block)
    return np.clip(_UNITS_PER_SQUARED_SKEWNESS * squared_skewness, FEWEST_UNITS, _MOST_UNITS_NEEDED)


def _largest_squared_skewness(
    census: Census, indicators: Sequence[Indicator], batch: Batch
) -> Array:
    """Return the largest squared skewness of anything that the indicators average, ``(A,)``.

    It is measured on a trial draw of units from each area.

    The more skewed the values, the more units an area needs before it may be integrated.
    """
    z, weights = _draw_trial_units(census, batch)
    largest = np.zeros(census.area_count)
    # An indicator's `_terms` are the functions of one unit that it averages. One such as a quantile
    # is skewed in a way that no term shows, and states that as `_least_squared_skewness`.
    for indicator in indicators:
        largest = np.maximum(largest, indicator._least_squared_skewness)
        for term in indicator._terms():
            largest = np.maximum(largest, _squared_skewness(term._unit_values(z), weights))
    return largest


def _draw_trial_units(census: Census, batch: Batch) -> tuple[list[Array], Array]:
    """Simulate `FEWEST_UNITS` units from each area, to see how skewed their values are.

    The skewness decides whether an area is large enough to be integrated. The seed is fixed, so
    that the decision is always the same.

    The units come from `PairSample`, the sampler that integration uses to measure its noise. It
    draws two units at a time from a cell, but the pairing plays no part here. It picks cells with
    extreme x'beta more often than others, so the units need weights that undo this.

    Return a list with each response, and those weights. All the arrays are ``(A, FEWEST_UNITS)``.
    """
    area_count = census.area_count
    # Draw the random effects first. With `most_separate=1`, a set of alike clusters gets one draw.
    sites = Sites(census, most_separate=1)
    streams = Streams([stream(0, 2)])
    given_effects = replace(batch, law=batch.law.draw_effects(sites.levels, streams))
    pair_sample = PairSample(sites, batch.law, np.full(area_count, FEWEST_UNITS // 2))
    pairs = pair_sample.draw(given_effects, streams)

    # Each response comes as (2, 1, pairs), with the pairs sorted by area. Give each area a row.
    z = []
    for response in pairs.z:
        first_units, second_units = response.reshape(2, area_count, -1)
        z.append(np.hstack([first_units, second_units]))
    # A cell's chance of being picked was multiplied by some factor f. Its pair's `amplitude` is
    # proportional to 1 / sqrt(f), so the square is the weight 1 / f.
    pair_weights = pairs.amplitude.reshape(area_count, -1) ** 2
    return z, np.hstack([pair_weights, pair_weights])


def _squared_skewness(values: Array, weights: Array) -> Array:
    """Return the squared weighted skewness of each row of ``values``.

    It is infinite for a row that is constant: what never varied may yet be a rare event.

    The skewness is E(v - mean)^3 / variance^1.5, with the means taken under ``weights``.
    """
    deviations = values - np.average(values, axis=1, weights=weights)[:, None]
    squares = deviations * deviations
    variance = np.average(squares, axis=1, weights=weights)
    third_moment = np.average(squares * deviations, axis=1, weights=weights)
    skewness = quotient(third_moment, variance**1.5)
    varies = np.ptp(values, axis=1) > 0
    return np.where(varies, skewness**2, np.inf)


def _grid_is_too_long(census: Census, batch: Batch) -> bool:
    """Say whether y ranges so widely, beside its error, that a grid would need too many nodes.

    Integration holds the density of y at equally spaced values, the grid's nodes. If there would be
    too many, the areas are left to the routes that simulate.

    The grid's step is a fraction of the error's standard deviation. Its length must cover the range
    of x'beta + E[u] over the cells, and the spread of the effects u around their means.
    """
    law = density_of(batch.law).linear[0]  # the regression of y; any others are for zeros
    # x'beta + E[u] of each cell and response, (cells, K). Index 0 is the only member.
    locations = law.location(Units(census.cells.x, census.cells.slice_index))[0]
    largest_effect_sd = np.sqrt(diagonal(law.effects.cov[0]).max(0))
    range_of_y = np.ptp(locations, axis=0) + _RANGE_OF_EFFECTS * largest_effect_sd
    error_sd = np.sqrt(diagonal(law.errors.cov[0]))
    return bool((range_of_y > _WIDEST_RANGE * error_sd).any())
