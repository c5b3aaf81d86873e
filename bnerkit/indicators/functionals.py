"""The form in which an indicator gives its value in a large area: as a functional.

Given its random effects, a large area's units follow a known distribution F, and the indicator is
nearly a functional T(F), such as a mean or a quantile. The area's actual units add a little noise.
To first order, that noise is the mean of the *influence function* of T over the units.

``predict/integration`` measures the noise with a few hundred *pairs* of simulated units. The two
units of a pair have the same covariates, so the difference between their influences shows how far
chance moves the area's value. That difference, suitably scaled, is the pair's *shift*. The squares
of an area's shifts add up to the variance of its noise.

This file says what that route offers to an indicator, and has the algebra that indicators share.
In the shapes, b counts the members (draws of the effects), A the areas and n the pairs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..core.arrays import Array


def share(part: Array, whole: Array) -> Array:
    """Divide, and return zero where the whole is zero, as it can be in a tiny domain with zeros."""
    return part / np.where(whole == 0, np.inf, whole)


class Functional(NamedTuple):
    """A statistic's expected ``value`` given the effects ``(b, A)``, and its ``shifts`` (b, n)."""

    value: Array
    shifts: Array

    def plus(self, other: Functional) -> Functional:
        """Return the sum of two statistics.

        Their values add, and so do their ``shifts``, which are the first-order random errors that
        the same simulated units give to each.
        """
        return Functional(self.value + other.value, self.shifts + other.shifts)

    def minus(self, other: Functional) -> Functional:
        """Return the difference of two statistics.

        Their values subtract, and so do their ``shifts``, which are the first-order random errors
        that the same simulated units give to each.
        """
        return Functional(self.value - other.value, self.shifts - other.shifts)


class ResponseDistribution(Protocol):
    """The distribution of one response Z in each area, on a fine grid."""

    @property
    def above(self) -> Array:
        """The share of the area above each point of the grid, 1 - F, ``(b, A, points)``."""

    @property
    def widths(self) -> Array:
        """The width in z of each step of the grid, ``(points,)``."""

    def quantile(self, probability: Array | float) -> Array:
        """Return each area's quantile, ``(b, A)``."""

    def excess(self, probability: float, quantile: Array) -> Array:
        """Return E max(Z - quantile, 0), at the quantile of this probability."""

    def distance(self, z: Array, area: Array) -> Array:
        """Return E|z - Z|, up to a constant, for values z in the given areas."""


class UnitPairs(Protocol):
    """The pairs of simulated units that measure the noise."""

    @property
    def z(self) -> list[Array]:
        """Each response of both units of each pair, ``(2, b, n)``."""

    @property
    def area(self) -> Array:
        """Each pair's area, ``(n,)``."""

    @property
    def amplitude(self) -> Array:
        """The factor that turns a difference within a pair into its shift, ``(n,)``."""

    def shifts(self, values: Array) -> Array:
        """Turn both units' influences ``(2, b, n)`` into the pairs' shifts ``(b, n)``."""

    def total(self, values: Array) -> Array:
        """Sum ``(b, n)`` over each area's pairs, giving ``(b, A)``."""


@dataclass(frozen=True)
class LargeAreas:
    """What is known of some large areas, given their random effects.

    A statistic that is not linear has an expected value a little off T(F), by a term of order
    1 / N. The pairs measure that bias too. There may be no pairs, when rough values will do. Then
    only the part of the bias that ``squared_shares`` gives is allowed for.

    Attributes
    ----------
    distribution
        Returns the distribution of the response at a given position.
    pairs
        The pairs of all the areas.
    squared_shares
        ``(A,)``, the sum of the unobserved units' squared shares of the area's weight. It is 1 / N
        for N unobserved units of equal weight.
    """

    distribution: Callable[[int], ResponseDistribution]
    pairs: UnitPairs
    squared_shares: Array

    def quotient(self, numerator: Functional, denominator: Functional) -> Functional:
        """Return R = X / Y by the delta method.

        The influence on R is (dX - R dY) / Y, and its bias is -Cov(R, Y) / Y.

        The pairs' shifts play the part of dX and dY, and the sum of their products is a covariance.
        """
        area = self.pairs.area
        ratio = share(numerator.value, denominator.value)
        residuals = numerator.shifts - ratio[:, area] * denominator.shifts
        shifts = share(residuals, denominator.value[:, area])
        covariance = self.pairs.total(shifts * denominator.shifts)
        return Functional(ratio - share(covariance, denominator.value), shifts)

    def quantile_and_slope(self, response: int, p: Array | float) -> tuple[Array, Array]:
        """Return a response's quantile at ``p`` and its derivative by ``p``, each ``(b, A)``.

        Both come from the quantiles a step to either side. The step is one standard deviation of
        the proportion of a finite area's units that lie below the quantile.
        """
        standard_deviation = np.sqrt(p * (1 - p) * self.squared_shares)
        half_way_to_end = np.minimum(p, 1 - p) / 2
        step = np.minimum(standard_deviation, half_way_to_end)
        lower = self.distribution(response).quantile(p - step)
        upper = self.distribution(response).quantile(p + step)
        return (lower + upper) / 2, (upper - lower) / (2 * step)
