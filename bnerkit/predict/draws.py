"""Simulated values of the indicators, and the steps that prepare them to be summarised.

Two things can be wrong with raw draws. A ratio has no value in a draw whose denominator is zero,
which `where_defined` mends. And draws from a subsample of an area vary more than the area's own
indicator does, which `Excess` mends.

Shapes in this file: S draws, A areas and I indicators.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, quotient

_LEAST_DEFINED_SHARE = 0.1  # of the draws; fewer say too little about a ratio


def mean_and_variance(draws: Array, ddof: int = 1) -> tuple[Array, Array]:
    """Return the mean and variance over the first axis.

    The first draw is subtracted beforehand, so that draws that are all alike give their value and
    a variance of zero, with no rounding error.
    """
    from_first = draws - draws[0]
    return draws[0] + from_first.mean(0), from_first.var(0, ddof=ddof)


def where_defined(draws: Array, missing: Array | None = None) -> Array:
    """Replace each ``missing`` draw ``(S, A, I)`` by another of the same area and indicator.

    A `Ratio` has no value in a draw with an empty denominator, so it is estimated given that it has
    one. Where that is too rare, all its draws become NaN. By default the NaN draws are missing.
    """
    if missing is None:
        missing = np.isnan(draws)
    if not missing.any():
        return draws

    # The j-th missing draw takes the value of the j-th defined one, starting again if they run out.
    defined_count = (~missing).sum(0)
    defined_first = np.argsort(missing, axis=0, kind="stable")
    rank_among_missing = missing.cumsum(0) - 1
    rank_of_donor = rank_among_missing % np.maximum(defined_count, 1)
    donor = np.take_along_axis(defined_first, rank_of_donor, axis=0)
    filled = np.where(missing, np.take_along_axis(draws, donor, axis=0), draws)

    enough_draws = max(2, _LEAST_DEFINED_SHARE * len(draws))
    is_too_rare = defined_count < min(len(draws), enough_draws)
    return np.where(is_too_rare, np.nan, filled)


def within_range(noise: Array, values: Array, scales: Sequence[str]) -> Array:
    """Clip the ``noise`` that is to be added to ``values`` ``(..., I)``, to keep them in range.

    ``scales`` has each indicator's `Indicator._interval_scale`, which implies its range: any
    number, a positive one, or one from 0 to 1. Clipping alike on both sides keeps the mean.

    For example, the noise added to a proportion of 0.02 is kept between -0.02 and 0.02.
    """
    is_unbounded = np.isin(scales, ["identity"])
    is_positive = np.isin(scales, ["log", "root"])
    to_nearer_of_0_and_1 = np.minimum(values, 1 - values)
    to_bound = np.abs(np.where(is_positive, values, to_nearer_of_0_and_1))
    largest_noise = np.where(is_unbounded, np.inf, to_bound)
    return np.clip(noise, -largest_noise, largest_noise)


class Excess(NamedTuple):
    """How much of the variance of some draws comes from simulating only a subsample of each area.

    Attributes
    ----------
    added : (S, A, I)
        The squared noise that the subsample added to each draw, which is unwanted.
    real : (S, A, I)
        The squared noise that the area's own units would cause, which belongs in the draws.
    """

    added: Array
    real: Array

    def removed(self, values: Array, centre: Array) -> Array:
        """Shrink ``values`` ``(S, A, I)`` towards ``centre``, until the added variance is gone.

        Draws from a subsample of an area vary more than the area's indicator does, and would give
        too wide an interval. Multiplying their deviations by sqrt(wanted variance / actual
        variance) mends that.

        The variance that remains is never less than that of the area's own units.
        """
        if not self.added.any():
            return values
        deviations = values - centre
        variance = (deviations**2).mean(0)
        wanted_variance = np.maximum(variance - self.added.mean(0), self.real.mean(0))
        share_kept = np.minimum(quotient(wanted_variance, variance), 1)
        shrinkage = np.where(self.added.any(0), 1 - np.sqrt(share_kept), 0)
        return values - deviations * shrinkage


class Drawn(NamedTuple):
    """Draws of the indicators ``(S, A, I)``, with the `Excess` of any that come from subsamples."""

    values: Array
    excess: Excess

    @classmethod
    def exactly(cls, values: Array) -> Drawn:
        """Return draws that have no excess.

        The *excess* is the noise of simulating only a subsample of an area, so here it is zero.
        """
        zeros = np.broadcast_to(0.0, values.shape)  # which takes no memory
        return cls(values, Excess(added=zeros, real=zeros))

    @classmethod
    def joined(cls, blocks: Iterable[Drawn]) -> Drawn:
        """Put blocks of draws together, one after another."""
        blocks = list(blocks)
        values = np.concatenate([block.values for block in blocks])
        if not any(block.excess.added.any() for block in blocks):
            return cls.exactly(values)
        added = np.concatenate([block.excess.added for block in blocks])
        real = np.concatenate([block.excess.real for block in blocks])
        return cls(values, Excess(added, real))

    def finished(self) -> Array:
        """Fill in undefined draws and remove the excess, so that they can be summarised.

        These must be all the draws from one distribution, or from one posterior.

        A ratio is undefined in a draw whose denominator is zero, and borrows another draw's value.
        The excess is the extra variance of simulating only a subsample, and is removed by shrinking
        the draws towards their mean.
        """
        values = where_defined(self.values)
        return self.excess.removed(values, values.mean(0))
