"""The arithmetic of benchmarking: one factor for each group, so that its areas add up to a target.

A mean is multiplied by the factor. A share has its odds multiplied, which keeps it in [0, 1].
A negative mean is divided by it. So all move the same way, and a total near zero, where means of
both signs cancel, needs no huge factor.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, sum_by

_WIDEST = 60.0  # the log of the largest odds ratio that is tried


def moved(values: Array, factor: Array, on_odds: Array | bool) -> Array:
    """Multiply values by a factor or, where ``on_odds``, their odds."""
    return values * factor / np.where(on_odds, 1 + values * (factor - 1), _back(values, factor))


def derivative(values: Array, factor: Array, on_odds: Array | bool) -> Array:
    """Return the derivative of `moved` by the values."""
    return factor / np.where(on_odds, (1 + values * (factor - 1)) ** 2, _back(values, factor))


def _back(values: Array, factor: Array) -> Array:
    return np.where(values < 0, factor**2, 1)


def odds_ratio(new: Array, old: Array) -> Array:
    """Return the factor that moves a share from ``old`` to ``new``; 1 if none could."""
    top, bottom = new * (1 - old), old * (1 - new)
    return np.divide(top, bottom, out=np.ones(top.shape), where=top * bottom != 0)


def solve(
    values: Array,
    target: Array,
    total: Callable[[Array], Array],
    spread: Callable[[Array], Array],
    on_odds: bool,
) -> Array:
    """Return the factors, shaped as ``target``, with which the ``total`` of the values meets it.

    ``spread`` gives each value its factor. A target out of reach is approached as far as can be.
    """
    if not on_odds:
        # The root of above * factor - below / factor = target, in the form that keeps its digits.
        above, below = total(np.maximum(values, 0)), total(np.maximum(-values, 0))
        size = np.abs(target) + np.sqrt(target**2 + 4 * above * below)
        top, bottom = np.where(target > 0, size, 2 * below), np.where(target > 0, 2 * above, size)
        factor = np.divide(top, bottom, out=np.ones(top.shape), where=bottom != 0)
        return np.maximum(factor, np.exp(-_WIDEST))
    # Newton's method on the log of the factor, inside a bracket that it cannot leave.
    log, low, high = (np.full(target.shape, x) for x in (0.0, -_WIDEST, _WIDEST))
    for _ in range(80):
        trial = moved(values, spread(np.exp(log)), True)
        excess, rate = total(trial) - target, total(trial * (1 - trial))
        busy = (np.abs(excess) > 1e-13 * np.abs(target)) & (rate > 1e-20)
        if not busy.any():
            break
        low, high = np.where(excess < 0, log, low), np.where(excess > 0, log, high)
        step = log - np.clip(excess / np.where(busy, rate, 1), -3, 3)
        log = np.where(busy, np.where((low < step) & (step < high), step, (low + high) / 2), log)
    return np.exp(log)


@dataclass(frozen=True)
class Margins:
    """A areas in G groups. Values have the areas on their last axis.

    Attributes
    ----------
    group, share : (A,) each area's group, and its share of the group's weight.
    free : (A,) whether it has any unit to predict. An area that was observed whole does not move.
    """

    group: Array
    share: Array
    free: Array

    def total(self, values: Array) -> Array:
        """Return each group's weighted mean."""
        order = np.argsort(self.group, kind="stable")
        return sum_by((values * self.share)[..., order], self.group[order], self.group.max() + 1)

    def by_area(self, factors: Array) -> Array:
        """Give each area its group's factor."""
        return np.where(self.free, factors[..., self.group], 1)

    def factors(self, values: Array, target: Array, on_odds: bool) -> Array:
        """Return each group's factor."""
        left = target - self.total(values * ~self.free)
        return solve(values * self.free, left, self.total, self.by_area, on_odds)

    def reach(self, values: Array, on_odds: bool) -> tuple[Array, Array]:
        """Return the ends of the targets that a positive factor can meet."""
        fixed = self.total(values * ~self.free)
        if on_odds:
            return fixed + self.total(self.free & (values >= 1)), fixed + self.total(
                self.free & (values > 0)
            )
        below, above = (
            self.total(self.free & has_sign) > 0 for has_sign in (values < 0, values > 0)
        )
        return np.where(below, -np.inf, fixed), np.where(above, np.inf, fixed)


class Factors(NamedTuple):
    """Each estimate's ``factor`` (..., A, I), and the ``targets`` (..., G, I) that it meets."""

    factor: Array
    on_odds: Array
    targets: Array

    def __call__(self, values: Array) -> Array:
        """Move values."""
        return moved(values, self.factor, self.on_odds)

    def stretch(self, values: Array) -> Array:
        """Return the derivative of the benchmarked values by the original ones."""
        return np.abs(derivative(values, self.factor, self.on_odds))
