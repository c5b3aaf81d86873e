"""What is known of whole areas given their random effects: means, and each response's distribution.

An area has two kinds of unit. The unsampled ones follow a mixture (``mixture.py``), over which we
integrate. The others, such as the observed ones, are listed one by one, and are simply added.

A *term* is a function h of one unit's responses, such as whether it is poor. One response's density
is held on a *grid* of equally spaced values of the transformed response y.

Shapes in this file: b members (draws of the effects or the parameters) and A areas.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...core.arrays import Array, sum_by
from ...core.laws import Density
from ...indicators.indicator import UnitMean
from ...survey.transforms import Transform
from .bivariate import joint_mean
from .components import Components
from .distribution import GridDistribution, ListedUnits, Resolution

# The points in each step of the grid at which a function of one response is evaluated. A ready
# indicator gets a multiple of `Resolution.parts`. A user's function may jump anywhere, so it gets a
# multiple of `Resolution.nodes`, which ``node_count.py`` raises until the results settle.
_POINTS_PER_PART = 8
_POINTS_PER_NODE = 24


class AreasGivenEffects:
    """Some areas whose effects have been drawn. Each result is computed when first asked for.

    Parameters
    ----------
    density, transforms
        The distribution of a unit's y given the effects, and each response's transformation.
    components
        Returns the mixture's components for the response at a position, or for both given None.
    listed
        The units that are not in the mixture.
    unsampled_share : (A,)
        The share of each area's weight that is in the mixture.
    resolution
        How finely to integrate.
    """

    def __init__(
        self,
        density: Density,
        transforms: tuple[Transform, ...],
        components: Callable[[int | None], Components],
        listed: Sequence[ListedUnits],
        unsampled_share: Array,
        resolution: Resolution,
    ) -> None:
        self._density = density
        self._transforms = transforms
        self._components = components
        self._listed = listed
        self._unsampled_share = unsampled_share
        self._resolution = resolution
        self._distributions: dict[int, GridDistribution] = {}
        self._means: dict[UnitMean, Array] = {}

    def distribution(self, k: int) -> GridDistribution:
        """Return the distribution of response ``k`` in each area.

        It covers both the unsampled units and the observed ones, and is held on a grid of values.
        It is built once and kept, since quantiles, inequality measures and means all read it.
        """
        if k not in self._distributions:
            # The unsampled units, pooled by their x'beta, with a distribution for each pool.
            mixture = self._components(k).given(self._density)
            self._distributions[k] = GridDistribution(
                mixture, self._listed, k, self._transforms[k], self._resolution
            )
        return self._distributions[k]

    def mean(self, term: UnitMean) -> Array:
        """Return each area's weighted mean of ``term``, a function of one unit: ``(b, A)``.

        The unsampled units' part is an integral. The *listed* units, such as the observed ones,
        have known responses z, so each adds its value times its share of the area's weight.
        """
        if term in self._means:
            return self._means[term]

        mean = self._unsampled_part(term)
        area_count = len(self._unsampled_share)
        for units in self._listed:
            # One array (b or 1, n) for each response, at which `_unit_values` evaluates the term.
            responses = list(np.moveaxis(units.z, -1, 0))
            values = term._unit_values(responses)
            mean = mean + sum_by(values * units.share, units.area, area_count)
        self._means[term] = mean
        return mean

    def _unsampled_part(self, term: UnitMean) -> Array:
        """Integrate ``term`` over the mixture: in one dimension if it reads only one response.

        The mixture is the distribution of the unsampled units, so the result ``(b, A)`` is their
        part of each area's mean. A function of both responses needs a slower, double integral.
        """
        if len(self._transforms) == 1:
            return self._integrate_one_response(term, 0)
        # `_response` is the position of the one response that it reads, or None if it may read
        # both.
        if term._response is not None:
            return self._integrate_one_response(term, term._response)
        # With None, units are pooled only if they are alike in both responses.
        mixture = self._components(None).given(self._density)
        return joint_mean(term, mixture, self._transforms, self._resolution.nodes)

    def _integrate_one_response(self, term: UnitMean, k: int) -> Array:
        """Integrate a function of response ``k`` against its density, and add the part of zeros.

        The result ``(b, A)`` is the unsampled units' part of each area's mean. The density leaves
        out the units whose response is exactly zero, so their share is whatever its masses fall
        short by.

        With h the ``term``, g the transformation and f the density of y, that is

            integral of h(g^-1(y)) f(y) dy + share of zeros * h(0).
        """
        distribution = self.distribution(k)
        response_count = len(self._transforms)
        # `parts` is the number of points in each step of the grid at which the function is
        # evaluated. A user's function may jump anywhere, so it gets more.
        if term._is_users_function:
            parts = _POINTS_PER_NODE * self._resolution.nodes
        else:
            parts = _POINTS_PER_PART * self._resolution.parts

        def term_at(y: Array) -> Array:
            return term._values_on_grid(y, self._transforms[k], response_count)

        # `marginal` is the density f. Its `masses` are the shares of the area at each grid value.
        integral = distribution.marginal.integrate(term_at, parts)
        if distribution.has_zeros:
            share_of_zeros = self._unsampled_share - distribution.marginal.masses.sum(-1)
            value_at_zero = term._unit_values([np.zeros(1)] * response_count)
            integral += share_of_zeros * value_at_zero
        return integral
