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

_GOLDEN = (5**0.5 - 1) / 2


class Pairs(NamedTuple):
    """Drawn pairs: ``z`` has each response ``(2, b, n)``; the rest is as in `Miniature`."""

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
    """Cells picked evenly along each area's running sum of squared weights, ``counts`` of them."""

    def __init__(self, layout: Layout, counts: Array) -> None:
        census, self._areas = layout.census, len(counts)
        squares = census.cells.weight_sum(2) * layout.drawn
        area = census.area[census.cells.domain]
        totals = np.bincount(area, squares, len(counts))
        self._area = own = np.repeat(np.arange(len(counts)), counts)
        nth = np.arange(len(own)) - (np.cumsum(counts) - counts)[own]
        # An even stride could fall in step with a pattern in the cells.
        places = own + (nth + 0.01 + 0.98 * (nth * _GOLDEN % 1)) / counts[own]
        cell = np.searchsorted(np.cumsum(squares / totals[area]), places)
        cluster = layout.cluster[cell]
        self._site = layout.first[cluster] + nth % layout.sites[cluster]
        self._x, self._owner = census.cells.x[cell], census.owner
        self._amplitude = (np.sqrt(totals / (2 * counts)) / census.total_weight)[own]

    def __len__(self) -> int:
        return len(self._area)

    def draw(
        self, law: Law, transforms: tuple[Transform, ...], streams: Streams, only: int | None = None
    ) -> Pairs:
        """Draw both units of each pair, in one cluster, under a law from `Layout.realise`.

        If ``only`` one response is read, it may stand in for the other.
        """
        site, responses = self._site, len(transforms)
        fixed = np.moveaxis(law.directions(self._owner)[: len(transforms)] @ self._x.T, 0, -1)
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
            law.draw_zeros(drawn, self._x, site, streams)
            y[:, unit] = np.moveaxis(drawn, -1, 0)
        z = responses_of(np.moveaxis(y, 0, -1), law, transforms)
        return Pairs(z * (responses // len(z)), self._area, self._amplitude, self._areas)
