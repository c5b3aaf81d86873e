"""The noise of a finite population, from a few hundred pairs of its units.

Given the effects, an area's mean of h varies by the sum of w^2 Var h over its units. Draw two units
of a cell that is picked in proportion to w^2: half their squared difference estimates a typical
Var h. So the pairs' differences, suitably scaled, add up to a noise of just the right variance,
and every indicator's noise covaries with the others' as it should.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, sum_by
from ...core.effects import Effects
from ...core.laws import Law, Units
from ...core.noise import Streams
from ..inference import Batch
from .mixture import Sites, density_of


class Pairs(NamedTuple):
    """Drawn pairs, sorted by ``area``. ``z`` has each response ``(2, b, n)``."""

    z: list[Array]
    area: Array
    amplitude: Array
    areas: int

    def shifts(self, values: Array) -> Array:
        """Return how far each pair moves its area's mean of some values ``(2, b, n)``."""
        return (values[0] - values[1]) * self.amplitude

    def total(self, values: Array) -> Array:
        """Sum ``(b, n)`` by area."""
        return sum_by(values, self.area, self.areas)


class PairSample:
    """Picks ``counts`` cells of each area, evenly over their locations under a typical law.

    Units far from the middle make much of the noise, so they are picked more often and count less.
    """

    def __init__(self, sites: Sites, law: Law, counts: Array) -> None:
        census, self._sites, areas = sites.census, sites, len(counts)
        squares, area = (
            census.cells.weight_sum(2) * census.cells.unsampled,
            census.slices.area[census.cells.slice_index],
        )

        def mean(values: Array) -> Array:
            return (np.bincount(area, squares * values) / np.bincount(area, squares))[area]

        apart = [
            row - mean(row) for row in density_of(law).linear[0].fixed_part(census.cells.x)[:, 0]
        ]
        apart = [differences / np.sqrt(mean(differences**2) + 1e-12) for differences in apart]
        favour = 1 + np.mean(np.square(apart), axis=0)
        totals = np.bincount(area, squares * favour, areas)
        self._order = np.lexsort([apart[-1], np.floor(2 * apart[0]), area])
        self._so_far = np.cumsum((squares * favour / totals[area])[self._order])
        self._amplitude = (
            np.sqrt((totals / (2 * counts))[area] / favour) / census.total_weight[area]
        )
        self._area = of_pair = np.repeat(np.arange(areas), counts)
        self._nth, self._counts = (
            np.arange(len(of_pair)) - (np.cumsum(counts) - counts)[of_pair],
            counts,
        )

    def __len__(self) -> int:
        return len(self._area)

    def draw(self, batch: Batch, streams: Streams, only: int | None = None) -> Pairs:
        """Draw both units of each pair, in one cluster, under laws whose sites' effects are drawn.

        If ``only`` one response is read, it may stand in for the other.
        """
        sites, area, nth, responses = self._sites, self._area, self._nth, len(batch.transforms)
        within = streams.generators[0].uniform(1e-4, 1 - 1e-4, len(area))
        cell = self._order[
            np.searchsorted(self._so_far, area + (nth + within) / self._counts[area])
        ]
        group = sites.group[cell]
        site = sites.first[group] + nth % sites.count[group]
        batch = batch.of_response(only)
        law = batch.law
        if any(effects.cov.any() for effects in law.parts(Effects)):
            # The site stands for many clusters, of which each pair lies in one.
            law, site = law.in_domains(site).draw_effects([], streams), np.arange(len(site))
        units = Units(sites.census.cells.x[cell], site)
        y = np.empty((len(batch.transforms), 2, len(law), len(site)))
        for unit in range(2):
            y[:, unit] = np.moveaxis(law.draw_units(units, streams), -1, 0)
        z = batch.responses(np.moveaxis(y, 0, -1))
        return Pairs(z * (responses // len(z)), area, self._amplitude[cell], len(self._counts))
