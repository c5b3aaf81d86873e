"""The noise of a finite population, measured with a few hundred pairs of simulated units.

Given the random effects, an area's mean of a function h has the variance sum(w^2 Var h), where the
sum is over its unsampled units, and w is a unit's share of the area's weight. Pick a *cell* (a set
of units that the model cannot tell apart) with probability proportional to its sum of w^2, and draw
two units from it. Half their squared difference in h estimates a typical Var h.

So the pairs' differences, each times a suitable *amplitude*, add up to a noise of just the right
variance. Every indicator uses the same pairs, so their noises have the right covariances too.

A *site* is whatever gets one draw of the random effects: a domain, one cluster, or many alike
clusters together. A *group* is a domain or a cluster of the census, and has one or more sites.

Shapes in this file: b members (draws of the effects or the parameters), A areas, C cells,
K responses and n pairs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...census.census import Census
from ...core.arrays import Array, sum_by
from ...core.effects import Effects
from ...core.laws import Law, Units
from ...core.noise import Streams
from ..inference import Batch
from .mixture import density_of
from .sites import Sites, positions_in_runs

_LEAST_VARIANCE = 1e-12  # avoids dividing by zero where all of an area's cells have one x'beta
_BANDS_PER_SD = 2  # cells are sorted into bands of the first response's x'beta
_MARGIN = 1e-4  # keeps a pick off the ends of its stratum, where rounding could change its area


class Pairs(NamedTuple):
    """Pairs of simulated units. Indicators use them as `UnitPairs`.

    Attributes
    ----------
    z
        For each response, its values ``(2, b, n)`` in both units of each pair.
    area : (n,)
        Each pair's area, in ascending order.
    amplitude : (n,)
        The factor that turns a difference within the pair into a shift of the area's mean.
    area_count
        A, the number of areas.
    """

    z: list[Array]
    area: Array
    amplitude: Array
    area_count: int

    @classmethod
    def empty(cls, batch: Batch, area_count: int) -> Pairs:
        """Return no pairs at all, so that every noise is zero."""
        z = [np.empty((2, len(batch), 0)) for _ in batch.transforms]
        return cls(z, area=np.empty(0, int), amplitude=np.empty(0), area_count=area_count)

    def shifts(self, values: Array) -> Array:
        """Return how far each pair moves its area's mean of ``values`` (2, b, n): ``(b, n)``.

        ``values`` holds a function of one unit, for both units of each pair. Their difference has
        mean zero, and twice a unit's variance. ``amplitude`` scales it so that an area's shifts add
        up to a noise with the variance of the area's mean, given the random effects.
        """
        return (values[0] - values[1]) * self.amplitude

    def total(self, values: Array) -> Array:
        """Sum ``values`` ``(b, n)`` over each area's pairs, giving ``(b, A)``."""
        return sum_by(values, self.area, self.area_count)


class PairSample:
    """The design by which ``pair_counts`` ``(A,)`` pairs are drawn from the cells of each area.

    It is a stratified sample with unequal probabilities. The cells are sorted by their x'beta under
    a typical distribution, ``law``, and each pair comes from one of equally likely strata.

    Cells far from their area's middle make much of the noise. So a cell's probability is
    proportional to its sum of w^2 times an *importance* f that grows with that distance. With T the
    area's sum of w^2 f, and m its number of pairs, the amplitude sqrt(T / (2 m f)) undoes that.
    """

    def __init__(self, sites: Sites, law: Law, pair_counts: Array) -> None:
        """Work out each cell's probability of being picked, and the amplitude of a pair from it.

        A *cell* holds units with the same covariates, and w is a unit's weight. The importance f is
        1 plus the mean, over the responses, of the cell's squared standardised x'beta. So
        ``cell_size`` is f times the cell's sum of w^2, and ``area_size`` is T. An area's pair j
        comes from its stratum j, which ``_area`` and ``_stratum`` record.
        """
        census = sites.census
        area_count = len(pair_counts)
        self._sites = sites
        self._pair_counts = pair_counts
        self._area = np.repeat(np.arange(area_count), pair_counts)
        self._stratum = positions_in_runs(pair_counts)

        area_of_cell = census.slices.area[census.cells.slice_index]
        squared_weights = census.cells.weight_sum(2) * census.cells.unsampled
        scores = _standard_scores(census, law, squared_weights)
        importance = 1 + np.mean(np.square(scores), axis=0)
        cell_size = squared_weights * importance
        area_size = np.bincount(area_of_cell, cell_size, area_count)

        # Sort by area, then by bands of the first response, and within those by the last response.
        band = np.floor(_BANDS_PER_SD * scores[0])
        self._sorted_cells = np.lexsort([scores[-1], band, area_of_cell])
        # Each area's probabilities add up to 1, so those of area a accumulate from a to a + 1.
        probability = cell_size / area_size[area_of_cell]
        self._cumulative_probability = np.cumsum(probability[self._sorted_cells])

        size_per_unit_drawn = (area_size / (2 * pair_counts))[area_of_cell]
        area_weight = census.total_weight[area_of_cell]  # turns weights into shares
        self._amplitude_of_cell = np.sqrt(size_per_unit_drawn / importance) / area_weight

    def __len__(self) -> int:
        return len(self._area)

    def draw(self, batch: Batch, streams: Streams, only_response: int | None = None) -> Pairs:
        """Draw the pairs, from distributions whose effects have been drawn at the sites.

        The differences within the pairs imitate the noise of an area's own units, without
        simulating them all. A *site* is the domain or cluster whose drawn effect a unit has.

        Both units of a pair lie in one cell and one cluster, so they differ only in their errors.
        If the indicators read ``only_response``, the other need not be drawn, and is a copy of it.
        """
        sites = self._sites
        cell = self._pick_cells(streams.generators[0])
        group = sites.group_of_cell[cell]
        # A cell's group (its domain or cluster) has `count` sites, numbered from `first`.
        site = sites.first[group] + self._stratum % sites.count[group]  # a group's sites take turns

        response_count = len(batch.transforms)
        batch = batch.of_response(only_response)
        y = _draw_twice(batch, sites.census.cells.x[cell], site, streams)
        # Undo the transformations, which gives a list with an array for each response.
        z = batch.responses(y)
        if len(z) < response_count:
            z = [z[0], z[0]]
        return Pairs(z, self._area, self._amplitude_of_cell[cell], len(self._pair_counts))

    def _pick_cells(self, generator: np.random.Generator) -> Array:
        """Pick a cell from each pair's stratum, by inverting the cumulative probability.

        An area with m pairs has its sorted cells cut into m *strata* of equal probability, one for
        each pair, which spreads the pairs evenly over x'beta. The cumulative probability of area a
        runs from a to a + 1, so one search serves all the areas.
        """
        within_stratum = generator.uniform(_MARGIN, 1 - _MARGIN, len(self))
        within_area = (self._stratum + within_stratum) / self._pair_counts[self._area]
        rank = np.searchsorted(self._cumulative_probability, self._area + within_area)
        return self._sorted_cells[rank]


def _standard_scores(census: Census, law: Law, weights: Array) -> list[Array]:
    """Return each response's x'beta ``(C,)``, standardised within areas with these weights.

    `PairSample` uses these scores to sort the cells, and to pick the extreme ones more often, since
    they make much of an area's noise.

    A cell's score is (x'beta - its area's mean of x'beta) / its area's standard deviation of
    x'beta.
    """
    # Each cell lies in a slice (the part of a domain in one area), and so in that slice's area.
    area = census.slices.area[census.cells.slice_index]

    def area_mean(values: Array) -> Array:
        """Give each cell the weighted mean of ``values`` in its area."""
        means = np.bincount(area, weights * values) / np.bincount(area, weights)
        return means[area]

    regression_of_responses = density_of(law).linear[0]  # any others are for zeros
    fitted_by_response = regression_of_responses.fixed_part(census.cells.x)[:, 0]  # (K, C)
    scores = []
    for fitted in fitted_by_response:
        deviations = fitted - area_mean(fitted)
        sd = np.sqrt(area_mean(deviations**2) + _LEAST_VARIANCE)
        scores.append(deviations / sd)
    return scores


def _draw_twice(batch: Batch, x: Array, site: Array, streams: Streams) -> Array:
    """Draw y ``(2, b, n, K)`` for two units at each row of terms ``x``, in the given sites.

    The two units share x'beta and their random effect, so they differ only in their errors. A site
    that stands for many clusters still has a covariance, which is that between their effects.
    """
    law = batch.law
    # A drawn effect is stored with a covariance of zero, so any other is still partly random.
    sites_hold_many_clusters = any(effects.cov.any() for effects in law.parts(Effects))
    if sites_hold_many_clusters:
        # Each pair lies in one of its site's clusters, whose effect is drawn for it.
        # `in_domains` gives every pair its own copy of its site's distribution.
        law = law.in_domains(site).draw_effects([], streams)
        units = Units(x, np.arange(len(site)))
    else:
        units = Units(x, site)

    # Each response is kept whole in memory, where undoing its transformation is quickest.
    by_response = np.empty((len(batch.transforms), 2, len(law), len(site)))
    y = np.moveaxis(by_response, 0, -1)
    y[0] = law.draw_units(units, streams)
    y[1] = law.draw_units(units, streams)
    return y
