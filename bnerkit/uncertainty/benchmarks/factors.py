"""The arithmetic of benchmarking: one factor for each group, so that its areas meet a target.

A mean is multiplied by the factor. A share has its odds multiplied, which keeps it in [0, 1]; the
flag ``on_odds`` chooses that. A negative mean is divided by the factor. So all values move in the
same direction, and a total near zero, in which means of both signs cancel, needs no huge factor.

Shapes use A areas, G groups of areas and I indicators.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, sum_by

_LARGEST_LOG_FACTOR = 60.0  # the search for an odds ratio stays within plus or minus this

# Newton's method for an odds ratio.
_MOST_STEPS = 80
_LONGEST_STEP = 3  # in the log of the odds ratio
_TOLERANCE = 1e-13  # the distance from the target, as a share of it, at which a search stops
_LEAST_SLOPE = 1e-20  # below this, the shares are all at 0 or 1 and cannot be moved


class Factors(NamedTuple):
    """What a benchmark does to estimates. Calling it on some values applies it to them.

    Attributes
    ----------
    factor : (..., A, I)
        Each estimate's factor.
    on_odds : (I,)
        Marks the indicators whose odds the factor multiplies.
    targets : (..., G, I)
        The targets that those factors meet.
    """

    factor: Array
    on_odds: Array
    targets: Array

    def __call__(self, values: Array) -> Array:
        """Return the benchmarked ``values`` (..., A, I)."""
        return apply_factor(values, self.factor, self.on_odds)

    def stretch(self, values: Array) -> Array:
        """Return how many times larger a small error in the ``values`` becomes when benchmarked.

        This is the derivative of `apply_factor` by the values, for the delta method. For a value v
        and a factor f, it is f / (1 + v (f - 1))^2 for a share, f for any other positive value,
        and 1 / f for a negative one.
        """
        divisor_of_shares = (1 + values * (self.factor - 1)) ** 2
        divisor_of_means = np.where(values < 0, self.factor**2, 1)
        return np.abs(self.factor / np.where(self.on_odds, divisor_of_shares, divisor_of_means))


def apply_factor(values: Array, factor: Array, on_odds: Array | bool) -> Array:
    """Move each value v by a factor f.

    A share (``on_odds``) becomes v f / (1 + v (f - 1)), which has f times its odds. Any other value
    becomes v f if it is positive, and v / f if it is negative.
    """
    divisor_of_shares = 1 + values * (factor - 1)
    divisor_of_means = np.where(values < 0, factor**2, 1)
    return values * factor / np.where(on_odds, divisor_of_shares, divisor_of_means)


def odds_ratio(new: Array, old: Array) -> Array:
    """Return the odds of the share ``new`` over those of ``old``, or 1 if either is 0 or 1.

    This is the factor with which `apply_factor` would move ``old`` to ``new``.
    """
    numerator = new * (1 - old)
    denominator = old * (1 - new)
    is_defined = numerator * denominator != 0
    return np.divide(numerator, denominator, out=np.ones(numerator.shape), where=is_defined)


def solve_for_factors(
    values: Array,
    target: Array,
    average: Callable[[Array], Array],
    factor_of_each_value: Callable[[Array], Array],
    on_odds: bool,
) -> Array:
    """Return a factor for each ``target``, with which the average of the moved values meets it.

    ``average`` takes an array shaped as ``values`` to one shaped as ``target``, and
    ``factor_of_each_value`` goes the other way. A target that is out of reach is approached as
    nearly as it can be.
    """
    if on_odds:
        return _solve_for_odds_ratios(values, target, average, factor_of_each_value)
    positive_part = average(np.maximum(values, 0))
    negative_part = average(np.maximum(-values, 0))
    return _solve_for_multipliers(positive_part, negative_part, target)


def _solve_for_multipliers(positive_part: Array, negative_part: Array, target: Array) -> Array:
    """Return the positive f for which ``positive_part * f - negative_part / f`` is the target.

    With P and N for those parts, that is the quadratic P f^2 - target f - N = 0. Its root has two
    equal forms. The sign of the target picks the one that subtracts nothing, so no digits are lost.
    Without negative values, f is simply target / P.
    """
    root_of_discriminant = np.sqrt(target**2 + 4 * positive_part * negative_part)
    magnitude = np.abs(target) + root_of_discriminant
    numerator = np.where(target > 0, magnitude, 2 * negative_part)
    denominator = np.where(target > 0, 2 * positive_part, magnitude)
    factor = np.divide(numerator, denominator, out=np.ones(numerator.shape), where=denominator != 0)
    return np.maximum(factor, np.exp(-_LARGEST_LOG_FACTOR))


def _solve_for_odds_ratios(
    shares: Array,
    target: Array,
    average: Callable[[Array], Array],
    factor_of_each_value: Callable[[Array], Array],
) -> Array:
    """Do as `solve_for_factors` for shares, by Newton's method on the log of the odds ratio.

    The average rises with the odds ratio, so each trial narrows a bracket around the answer. A
    Newton step that would leave the bracket is replaced by bisection.
    """
    log_factor = np.zeros(target.shape)
    low = np.full(target.shape, -_LARGEST_LOG_FACTOR)
    high = np.full(target.shape, _LARGEST_LOG_FACTOR)
    for _ in range(_MOST_STEPS):
        moved = apply_factor(shares, factor_of_each_value(np.exp(log_factor)), on_odds=True)
        excess = average(moved) - target
        slope = average(moved * (1 - moved))  # of the average, by the log of the factor
        is_searching = (np.abs(excess) > _TOLERANCE * np.abs(target)) & (slope > _LEAST_SLOPE)
        if not is_searching.any():
            break

        low = np.where(excess < 0, log_factor, low)
        high = np.where(excess > 0, log_factor, high)
        step = excess / np.where(is_searching, slope, 1)
        newton = log_factor - np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        is_in_bracket = (low < newton) & (newton < high)
        next_trial = np.where(is_in_bracket, newton, (low + high) / 2)
        log_factor = np.where(is_searching, next_trial, log_factor)
    return np.exp(log_factor)


@dataclass(frozen=True)
class AreaGroups:
    """The division of A areas into the G groups that have targets.

    Its methods take the values of one indicator, with the areas on their last axis.

    Attributes
    ----------
    group : (A,)
        Each area's group.
    share : (A,)
        Each area's share of its group's population.
    is_movable : (A,)
        Whether the area has any unsampled unit. One that was fully observed does not move.
    """

    group: Array
    share: Array
    is_movable: Array

    def mean(self, values: Array) -> Array:
        """Return each group's population-weighted mean ``(..., G)`` of ``values`` (..., A)."""
        by_group = np.argsort(self.group, kind="stable")
        weighted_values = (values * self.share)[..., by_group]
        group_count = self.group.max() + 1
        return sum_by(weighted_values, self.group[by_group], group_count)

    def by_area(self, factors: Array) -> Array:
        """Give each area its group's factor, from ``(..., G)``, or 1 if the area cannot move."""
        return np.where(self.is_movable, factors[..., self.group], 1)

    def factors(self, values: Array, target: Array, on_odds: bool) -> Array:
        """Return the factor ``(..., G)`` that brings each group's mean to its ``target``.

        Fully observed areas cannot move. So their part is taken off the target, and the other areas
        must make up the rest. With ``on_odds`` the values are shares, and the factor multiplies
        odds.
        """
        movable_values = np.where(self.is_movable, values, 0.0)
        target_of_movable = target - self._fixed_part(values)
        return solve_for_factors(
            movable_values, target_of_movable, self.mean, self.by_area, on_odds
        )

    def reach(self, values: Array, on_odds: bool) -> tuple[Array, Array]:
        """Return the lowest and highest mean ``(G,)`` that a positive factor can approach.

        A target outside these limits cannot be met, and the caller refuses it. ``on_odds`` says
        that the values are shares. The mean of a mask is the part of the population that it marks.
        """
        fixed_part = self._fixed_part(values)
        if on_odds:
            # Shares can be moved towards 0 or 1, except for those that are exactly 1 or 0.
            lowest = fixed_part + self.mean(self.is_movable & (values >= 1))
            highest = fixed_part + self.mean(self.is_movable & (values > 0))
            return lowest, highest

        # Other values can grow without limit or shrink to zero, but keep their signs.
        has_negative = self.mean(self.is_movable & (values < 0)) > 0
        has_positive = self.mean(self.is_movable & (values > 0)) > 0
        lowest = np.where(has_negative, -np.inf, fixed_part)
        highest = np.where(has_positive, np.inf, fixed_part)
        return lowest, highest

    def _fixed_part(self, values: Array) -> Array:
        """Return what the areas that cannot move contribute to each group's mean."""
        return self.mean(np.where(self.is_movable, 0.0, values))
