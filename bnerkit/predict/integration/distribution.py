"""One response's distribution function in each area, for quantiles and measures of inequality.

It is held as S = 1 - F, the share of the area's weight *above* each point of a fine grid. The grid
is even in the transformed response y, and z is the response on its original scale. S counts both
the unsampled units, through their density (``grid.py``), and the units that are listed one by one.

Shapes in this file: b members (draws of the effects or the parameters), A areas, n units and
K responses.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ...core.arrays import Array
from ...survey.transforms import Transform
from .grid import MarginalDensity
from .mixture import Mixture

_LARGEST_PROBIT = 8  # keeps the probits of 0 and 1 finite
_TINY = 1e-300  # in place of a divisor of zero


class Resolution(NamedTuple):
    """How finely the integrals are taken.

    Attributes
    ----------
    component_width
        Cells are pooled in bins of this width, in standard deviations of the errors.
    parts
        The number of parts into which each step of the density's grid is cut, for S.
    residual_step
        The step of that grid if errors are resampled from the residuals; see `MarginalDensity`.
    nodes
        The number of quadrature nodes along each axis, for a function of both responses.
    """

    component_width: float
    parts: int
    residual_step: float
    nodes: int


class ListedUnits(NamedTuple):
    """Units that are counted one by one and not through the mixture, such as the observed ones.

    Attributes
    ----------
    z : (b or 1, n, K)
        Their responses.
    area, share : (n,)
        Each unit's area, in ascending order, and its share of that area's weight.
    """

    z: Array
    area: Array
    share: Array


class GridDistribution:
    """The distribution of response ``k`` over the ``mixture`` and the ``listed`` units together.

    Indicators use it as a `ResponseDistribution`.

    Attributes
    ----------
    marginal
        The density of the unsampled units alone.
    has_zeros
        Whether the response can be exactly zero. Zeros lie below the whole grid.
    """

    def __init__(
        self,
        mixture: Mixture,
        listed: Sequence[ListedUnits],
        k: int,
        transform: Transform,
        resolution: Resolution,
    ) -> None:
        """Put the unsampled units' density on a grid that also spans the listed units' values.

        The *listed* units are those with known values, such as the observed ones. The distribution
        function is found later, on a finer grid that cuts each step into ``resolution.parts``.
        """
        self._listed = listed
        self._k = k
        self._transform = transform
        self._parts = resolution.parts
        self.has_zeros = k in mixture.density.zeros
        must_cover = self._extremes_of_listed_units()
        self.marginal = MarginalDensity(mixture, k, must_cover, resolution.residual_step)
        self._step = self.marginal.step / self._parts

    @cached_property
    def above(self) -> Array:
        """S, the share of each area above each point, ``(b, A, points)``.

        S is one minus the distribution function. It adds the unsampled units' part, from their
        density, to that of the units with known values (the *listed* ones).
        """
        above = self.marginal.above(self._parts)
        _, area_count, point_count = above.shape
        for units in self._listed:
            above += self._listed_shares_above(units, area_count, point_count)
        return above

    @cached_property
    def z(self) -> Array:
        """The response at each point, on its original scale."""
        return self._transform.inverse(self.marginal.points(self._parts))

    @cached_property
    def widths(self) -> Array:
        """The width in z of the step around each point, so that sum(f * widths) integrates f dz.

        The points are equally spaced in the transformed response y, and so not in z.

        It is dz/dy times the step, by a central difference of the fourth order. If there are zeros,
        the first width also spans the gap from zero to the grid.

        With d1 the change in z across one step around a point, and d3 that across three steps, the
        width is (27 d1 - d3) / 24. Those factors cancel the error that comes of z's third
        derivative.
        """
        # The edges lie half-way between points, from 1.5 steps below the grid to 1.5 steps above.
        y_edges = self.marginal.points(self._parts, beyond=2)[1:] - self._step / 2
        edges = self._transform.inverse(y_edges)
        across_one_step = np.diff(edges[1:-1])
        across_three_steps = edges[3:] - edges[:-3]
        widths = (27 * across_one_step - across_three_steps) / 24
        if self.has_zeros:
            widths[0] += edges[1]
        return widths

    def quantile(self, probability: Array | float) -> Array:
        """Return each area's quantile ``(b, A)``: the z at which S = 1 - ``probability``.

        Between two points, S is interpolated on the probit scale, where it is nearly straight.

        S, held in ``above``, is the share of an area above each point of the grid, and so falls
        from point to point. We find the two points between which it crosses 1 - ``probability``,
        interpolate the transformed response y there, and undo the transformation.
        """
        target = np.broadcast_to(1 - probability, self.above.shape[:2])[..., None]
        points_below = np.count_nonzero(self.above > target, axis=-1, keepdims=True)
        upper_point = np.clip(points_below, 1, len(self.z) - 1)
        lower_point = upper_point - 1

        at_lower = _probit(np.take_along_axis(self.above, lower_point, -1))
        at_upper = _probit(np.take_along_axis(self.above, upper_point, -1))
        fraction = (at_lower - _probit(target)) / np.maximum(at_lower - at_upper, _TINY)
        position = lower_point + np.clip(fraction, 0, 1)
        z = self._transform.inverse(self.marginal.start + self._step * position)
        # If S is at or under the target even at the first point, the quantile is among the zeros.
        if self.has_zeros:
            z = np.where(points_below == 0, 0, z)
        return z[..., 0]

    def excess(self, probability: float, quantile: Array) -> Array:
        """Return E max(Z - quantile, 0) ``(b, A)``, at the ``quantile`` of this ``probability``.

        Z is a unit's response, and S(z) the share of the area above z. This gives the total of the
        units above a quantile, which measures of inequality such as the quintile share ratio need.

        That is the integral of S from the quantile upwards. We integrate from the grid point just
        below the quantile, and then take off the strip between the two.
        """
        point = np.clip(np.searchsorted(self.z, quantile) - 1, 1, len(self.z) - 2)
        # S times the width in z of each point's step, so that a sum of these integrates S dz.
        terms = self.above * self.widths

        # The trapezoid rule, with the Euler-Maclaurin correction for the slope at its lower end.
        is_higher = np.arange(len(self.z)) > point[..., None]
        trapezoid = np.where(is_higher, terms, 0).sum(-1) + _at_point(terms, point) / 2
        correction = (_at_point(terms, point + 1) - _at_point(terms, point - 1)) / 24

        # Across the strip, S falls from its value at the point to 1 - probability.
        strip_width = quantile - self.z[point]
        strip = strip_width * (_at_point(self.above, point) + 1 - probability) / 2
        return trapezoid + correction - strip

    def distance(self, z: Array, area: Array) -> Array:
        """Return E|z - Z| plus a constant, for values z ``(..., b, n)`` and a unit Z of their area.

        This gives the influence function of the mean absolute difference, and so of the Gini. Its
        derivative by z is 1 - 2 S(z). That is integrated up to the edge of a step near z, and then
        continued to z along a straight line.

        S(z), held in ``above``, is the share of the area above z. The constant does no harm, since
        only differences between two units of one area are used.
        """
        derivative = 1 - 2 * self.above
        integral_to_edge = np.cumsum(derivative * self.widths, axis=-1)
        upper_edges = self._transform.inverse(self.marginal.points(self._parts) + self._step / 2)

        # Find the grid point just below each z, and read both tables there, for z's own area.
        point = np.clip(self._grid_position(z), 0, len(self.z) - 1).astype(np.intp)
        entry = _flat_index(point, area, derivative.shape)
        return integral_to_edge.take(entry) + derivative.take(entry) * (z - upper_edges[point])

    def _listed_shares_above(self, units: ListedUnits, area_count: int, point_count: int) -> Array:
        """Return the part of S that some listed units make, ``(b or 1, A, points)``.

        S is the share of an area's weight above each point of the grid. Listed units are those with
        known values, such as the observed ones.

        A unit counts in full at every point below its nearest one. At the nearest it counts in
        part, as if its weight were spread evenly over one step.
        """
        # Adding 0.5 makes the whole part the nearest point, and the fraction the part of the unit's
        # step that lies above that point. A unit exactly at a point counts half there.
        position = np.clip(self._grid_position(units.z[..., self._k]) + 0.5, 0, point_count - 1)
        nearest_point = position.astype(np.intp)
        fraction_above = position - nearest_point

        shape = (len(units.z), area_count, point_count)
        entry = _flat_index(nearest_point, units.area, shape).ravel()

        def sum_by_point(shares: Array) -> Array:
            """Add up the units' ``shares`` ``(b or 1, n)`` at their nearest points."""
            return np.bincount(entry, shares.ravel(), np.prod(shape)).reshape(shape)

        at_point = sum_by_point(np.broadcast_to(units.share, position.shape))
        just_below_point = sum_by_point(units.share * (1 - fraction_above))
        # A cumulative sum from the top of the grid downwards.
        at_or_above_point = at_point[..., ::-1].cumsum(-1)[..., ::-1]
        return at_or_above_point - just_below_point

    def _extremes_of_listed_units(self) -> Array:
        """Return the least and greatest y of each list of units, without zeros and infinities.

        The grid must reach these values, or an observed unit far out in a tail would fall off its
        end.
        """
        extremes: list[float] = []
        for units in self._listed:
            z = units.z[..., self._k]
            if self.has_zeros:
                z = z[z != 0]
            if z.size:
                extremes.extend(self._to_y(np.array([z.min(), z.max()])))
        y = np.array(extremes)
        return y[np.isfinite(y)]

    def _to_y(self, z: Array) -> Array:
        """Transform z, giving minus infinity for a zero or a value that has no transform.

        Such values then lie below every point of the grid, which is in the transformed response y.
        """
        # `_quick_forward` is the model's transformation y = g(z), such as the log.
        with np.errstate(divide="ignore", invalid="ignore"):
            y = np.fmax(self._transform._quick_forward(z), -np.inf)  # fmax replaces NaN
        if self.has_zeros:
            return np.where(z == 0, -np.inf, y)
        return y

    def _grid_position(self, z: Array) -> Array:
        """Return how many steps of the fine grid each value lies above the first point."""
        return (self._to_y(z) - self.marginal.start) / self._step


def _probit(probability: Array) -> Array:
    """Return the standard normal quantile, kept finite at probabilities of 0 and 1."""
    return ndtri(np.clip(probability, ndtr(-_LARGEST_PROBIT), ndtr(_LARGEST_PROBIT)))


def _at_point(values: Array, point: Array) -> Array:
    """Read ``values`` ``(b, A, points)`` at one ``point`` ``(b, A)`` for each member and area."""
    return np.take_along_axis(values, point[..., None], -1)[..., 0]


def _flat_index(point: Array, area: Array, shape: tuple[int, ...]) -> Array:
    """Return where each unit falls in a flattened array of this ``shape``, ``(b, A, points)``.

    The units have their ``point`` ``(..., b, n)`` and their ``area`` ``(n,)``.

    The position of entry [member, area, point] is (member * A + area) * points + point. With it,
    one ``take`` or ``bincount`` serves all members and areas.
    """
    member_count, area_count, point_count = shape
    member = np.arange(member_count)[:, None]
    return point + point_count * (area + area_count * member)
