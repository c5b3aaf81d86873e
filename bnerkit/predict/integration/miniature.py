"""The noise of a finite population, from a few hundred pairs of its units.

Given the effects, an area's mean of h varies by the sum of w^2 Var h over its units. Draw two units
of a cell that is picked in proportion to w^2: half their squared difference estimates a typical
Var h. So the pairs' differences, suitably scaled, add up to a noise of just the right variance,
and every indicator's noise covaries with the others' as it should.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.laws import Effects, Errors, Law
from ...core.matrices import Array
from ...core.noise import Streams
from ...data.transforms import Transform
from ..batch import sum_by
from ..simulation import responses_of
from .mixture import Layout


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


class Miniature:
    """Picks ``counts`` cells of each area, evenly over their locations under ``beta`` (1, p).

    Units far from the middle make much of the noise, so they are picked more often and count less.
    """

    def __init__(self, layout: Layout, beta: Array, counts: Array) -> None:
        census, self._layout, areas = layout.census, layout, len(counts)
        squares, area = census.cells.weight_sum(2) * layout.drawn, census.area[census.cells.domain]

        def mean(values: Array) -> Array:
            return (np.bincount(area, squares * values) / np.bincount(area, squares))[area]

        apart = [own - mean(own) for own in census.linear_predictor(beta, slice(None))[:, 0]]
        apart = [own / np.sqrt(mean(own**2) + 1e-12) for own in apart]
        favour = 1 + np.mean(np.square(apart), axis=0)
        totals = np.bincount(area, squares * favour, areas)
        self._order = np.lexsort([apart[-1], np.floor(2 * apart[0]), area])
        self._so_far = np.cumsum((squares * favour / totals[area])[self._order])
        self._amplitude = (
            np.sqrt((totals / (2 * counts))[area] / favour) / census.total_weight[area]
        )
        self._area = own = np.repeat(np.arange(areas), counts)
        self._nth, self._counts = np.arange(len(own)) - (np.cumsum(counts) - counts)[own], counts

    def __len__(self) -> int:
        return len(self._area)

    def draw(
        self, law: Law, transforms: tuple[Transform, ...], streams: Streams, only: int | None = None
    ) -> Pairs:
        """Draw both units of each pair, in one cluster, under a law from `Layout.realise`.

        If ``only`` one response is read, it may stand in for the other.
        """
        layout, area, nth, responses = self._layout, self._area, self._nth, len(transforms)
        within = streams.generators[0].uniform(1e-4, 1 - 1e-4, len(area))
        cell = self._order[
            np.searchsorted(self._so_far, area + (nth + within) / self._counts[area])
        ]
        cluster, x = layout.cluster[cell], layout.census.cells.x[cell]
        site = layout.first[cluster] + nth % layout.sites[cluster]
        fixed = np.moveaxis(law.directions(layout.census.owner)[: len(transforms)] @ x.T, 0, -1)
        if only is not None and law.is_normal:
            one = slice(only, only + 1)
            effects = Effects(law.effects.mean[..., one], law.effects.cov[..., one, one])
            law = Law(law.beta, effects, Errors(law.errors.cov[:, one, one]))
            fixed, transforms = fixed[..., one], transforms[one]
        if any(own.effects.cov.any() for own in (law, *(part.odds for part in law.zeros))):
            law, site = law.in_domains(site).realise(streams), np.arange(len(site))
        y = np.empty((len(transforms), 2, len(law), len(site)))
        for unit in range(2):
            drawn = law.draw_units(fixed, site, streams)
            law.draw_zeros(drawn, x, site, streams)
            y[:, unit] = np.moveaxis(drawn, -1, 0)
        z = responses_of(np.moveaxis(y, 0, -1), law, transforms)
        return Pairs(z * (responses // len(z)), area, self._amplitude[cell], len(self._counts))
