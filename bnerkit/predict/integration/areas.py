"""What is known of whole areas given their effects: means, and one response's distribution.

Both count the units that are listed one by one, such as the observed ones, beside the mixture.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ...core.arrays import Array, sum_by
from ...core.laws import Density
from ...indicators.indicator import UnitMean
from ...survey.transforms import Transform
from .bivariate import joint_mean
from .grid import Marginal
from .mixture import Components


class Resolution(NamedTuple):
    """How finely the integrals are taken.

    Attributes
    ----------
    width : of a component, in standard deviations of the errors.
    parts : into which a step of the grid is cut for the distribution function.
    detail : see `Marginal`.
    nodes : along each axis, for a function of both responses.
    """

    width: float
    parts: int
    detail: float
    nodes: int


class Listed(NamedTuple):
    """Units ``z`` (b or 1, n, K), sorted by ``area``, with their shares of its weight."""

    z: Array
    area: Array
    share: Array


class Areas:
    """A areas under b laws whose effects are drawn. Each part is worked out when first asked for.

    ``components`` gives those of one response, or of both for None. ``rest`` is the share of each
    area's weight that they hold.
    """

    def __init__(
        self,
        density: Density,
        transforms: tuple[Transform, ...],
        components: Callable[[int | None], Components],
        listed: Sequence[Listed],
        rest: Array,
        resolution: Resolution,
    ) -> None:
        self.density, self.transforms, self.listed = density, transforms, listed
        self._components, self._rest, self.resolution = components, rest, resolution
        self._distributions: dict[int, Distribution] = {}
        self._means: dict[UnitMean, Array] = {}

    def distribution(self, k: int) -> Distribution:
        """Return the distribution of response ``k``."""
        if k not in self._distributions:
            self._distributions[k] = Distribution(self, k, self._components(k))
        return self._distributions[k]

    def mean(self, term: UnitMean) -> Array:
        """Return the mean of a function of one unit, ``(b, A)``."""
        k = 0 if len(self.transforms) == 1 else term._response
        if term not in self._means:
            if k is None:
                mixture = self._components(None).given(self.density)
                mean = joint_mean(term, mixture, self.transforms, self.resolution.nodes)
            else:
                mean = self._of_one(term, k)
            for z, area, share in self.listed:
                values = term._unit_values(list(np.moveaxis(z, -1, 0)))
                mean = mean + sum_by(values * share, area, len(self._rest))
            self._means[term] = mean
        return self._means[term]

    def _of_one(self, term: UnitMean, k: int) -> Array:
        distribution, transform = self.distribution(k), self.transforms[k]
        # A user's function may jump anywhere, so it is looked at closely.
        parts = 8 * self.resolution.parts
        parts = 24 * self.resolution.nodes if term._is_users_function else parts

        def of_y(y: Array) -> Array:
            return term._values_on_grid(y, transform, len(self.transforms))

        mean = distribution.marginal.mean(of_y, parts)
        if distribution.has_zeros:
            at_zero = term._unit_values([np.zeros(1)] * len(self.transforms))
            mean += (self._rest - distribution.marginal.masses.sum(-1)) * at_zero
        return mean


class Distribution:
    """One response in each area, by the share of weight *above* each point of a fine grid."""

    def __init__(self, areas: Areas, k: int, components: Components) -> None:
        self._transform, self._parts = areas.transforms[k], areas.resolution.parts
        self.has_zeros = k in areas.density.zeros
        self._listed, self._k = areas.listed, k
        ends = [self._to_y(_ends(z[..., k], self.has_zeros)) for z, _, _ in areas.listed]
        cover = np.concatenate([np.empty(0), *ends])
        mixture = components.given(areas.density)
        self.marginal = Marginal(mixture, k, cover[np.isfinite(cover)], areas.resolution.detail)
        self._step = self.marginal.step / self._parts

    def _to_y(self, z: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            y = np.fmax(self._transform._quick_forward(z), -np.inf)
        return np.where(z == 0, -np.inf, y) if self.has_zeros else y

    def _place(self, z: Array) -> Array:
        """Return where values lie on the grid, in steps; a zero is far below it."""
        return (self._to_y(z) - self.marginal.start) / self._step

    @cached_property
    def above(self) -> Array:
        """The shares ``(b, A, points)``. A listed unit counts in part at its nearest point."""
        above = self.marginal.above(self._parts)
        areas, points = above.shape[1:]
        for z, area, share in self._listed:
            place = np.clip(self._place(z[..., self._k]) + 0.5, 0, points - 1)
            index = place.astype(np.intp)
            part = place - index
            index = (index + points * (area + areas * np.arange(len(z))[:, None])).ravel()
            whole, partly = (
                np.bincount(index, mass.ravel(), len(z) * areas * points).reshape(-1, areas, points)
                for mass in (np.broadcast_to(share, part.shape), share * (1 - part))
            )
            above += whole[..., ::-1].cumsum(-1)[..., ::-1] - partly
        return above

    @cached_property
    def z(self) -> Array:
        """The response at each point."""
        return self._transform.inverse(self.marginal.points(self._parts))

    @cached_property
    def widths(self) -> Array:
        """The width in z of each grid step. The first also spans the gap from zero to the grid."""
        edges = self._transform.inverse(self.marginal.points(self._parts, 2)[1:] - self._step / 2)
        widths = (27 * np.diff(edges[1:-1]) - (edges[3:] - edges[:-3])) / 24
        widths[0] += edges[1] * self.has_zeros
        return widths

    def quantile(self, probability: Array | float) -> Array:
        """Invert the distribution function, which is nearly straight on the probit scale."""
        wanted = np.broadcast_to(1 - probability, self.above.shape[:2])[..., None]
        passed = np.count_nonzero(self.above > wanted, axis=-1, keepdims=True)
        index = np.clip(passed, 1, len(self.z) - 1)
        ends = [np.take_along_axis(self.above, at, -1) for at in (index - 1, index)]
        low, high, middle = (ndtri(np.clip(x, ndtr(-8), ndtr(8))) for x in (*ends, wanted))
        part = np.clip((low - middle) / np.maximum(low - high, 1e-300), 0, 1)
        z = self._transform.inverse(self.marginal.start + self._step * (index - 1 + part))
        return np.where(self.has_zeros & (passed == 0), 0, z)[..., 0]

    def excess(self, probability: float, quantile: Array) -> Array:
        """Return the mean of ``max(z - quantile, 0)``, at the quantile of this probability."""
        index = np.clip(np.searchsorted(self.z, quantile) - 1, 1, len(self.z) - 2)[..., None]
        terms = self.above * self.widths
        before, nearest, after = (
            np.take_along_axis(terms, index + i, -1)[..., 0] for i in (-1, 0, 1)
        )
        # The trapezoid rule from the point below, with Euler and Maclaurin's correction.
        beyond = (
            (terms * (np.arange(len(self.z)) > index)).sum(-1) + nearest / 2 + (after - before) / 24
        )
        at_point = np.take_along_axis(self.above, index, -1)[..., 0]
        return beyond - (quantile - self.z[index[..., 0]]) * (at_point + 1 - probability) / 2

    def distance(self, z: Array, area: Array) -> Array:
        """Return E|z - Z| for values z ``(..., b, n)`` and a unit Z of their area, plus a constant.

        This is the influence function of the mean absolute difference, and so of the Gini.
        """
        derivative = 1 - 2 * self.above
        so_far = np.cumsum(derivative * self.widths, axis=-1)
        index = np.clip(self._place(z), 0, len(self.z) - 1).astype(np.intp)
        edge = self._transform.inverse(self.marginal.points(self._parts) + self._step / 2)[index]
        index += len(self.z) * (area + derivative.shape[1] * np.arange(len(derivative))[:, None])
        return so_far.take(index) + derivative.take(index) * (z - edge)


def _ends(z: Array, has_zeros: bool) -> Array:
    z = z[z != 0] if has_zeros else z
    return np.array([z.min(), z.max()] if z.size else [])
