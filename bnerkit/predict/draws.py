"""Steps after drawing: leaving out undefined draws, and taking out a subsample's noise."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, quotient

_LEAST_DEFINED = 0.1  # of the draws; fewer say too little of a ratio


def mean_and_variance(draws: Array, ddof: int = 1) -> tuple[Array, Array]:
    """Summarise the first axis; draws that are all alike give their value and zero, exactly."""
    centred = draws - draws[0]
    return draws[0] + centred.mean(0), centred.var(0, ddof=ddof)


def where_defined(draws: Array, missing: Array | None = None) -> Array:
    """Replace the ``missing`` draws ``(S, A, I)``, by default NaN, by the same area's others.

    A `Ratio` has no value in a draw with an empty denominator, so it is estimated given that it has
    one. Where that is too rare, all its draws are missing.
    """
    missing = np.isnan(draws) if missing is None else missing
    if not missing.any():
        return draws
    count, defined = len(draws), (~missing).sum(0)
    nth = (missing.cumsum(0) - 1) % np.maximum(defined, 1)
    other = np.take_along_axis(np.argsort(missing, axis=0, kind="stable"), nth, 0)
    filled = np.where(missing, np.take_along_axis(draws, other, 0), draws)
    return np.where(defined < min(count, max(2, _LEAST_DEFINED * count)), np.nan, filled)


def within_range(noise: Array, values: Array, scales: Sequence[str]) -> Array:
    """Cut the noise that is to be added to values ``(..., I)``, so that they stay in range.

    Cutting it alike on both sides keeps their mean.
    """
    is_open, is_free = np.isin(scales, ["log", "root"]), np.isin(scales, ["identity"])
    room = np.where(
        is_free, np.inf, np.abs(np.where(is_open, values, np.minimum(values, 1 - values)))
    )
    return np.clip(noise, -room, room)


class Excess(NamedTuple):
    """The squared noise that subsamples add to draws, and that of the real units, ``(b, A, I)``."""

    added: Array
    real: Array

    def removed(self, values: Array, centre: Array) -> Array:
        """Draw values ``(b, A, I)`` in towards their ``centre``, until the added noise is gone."""
        if not self.added.any():
            return values
        apart = values - centre
        seen = (apart**2).mean(0)
        left = np.minimum(
            quotient(np.maximum(seen - self.added.mean(0), self.real.mean(0)), seen), 1
        )
        return values - apart * (1 - np.sqrt(left)) * self.added.any(0)


class Drawn(NamedTuple):
    """Draws of the indicators ``(b, A, I)``, with their `Excess`."""

    values: Array
    excess: Excess

    @classmethod
    def exactly(cls, values: Array) -> Drawn:
        """Return draws that have no excess."""
        return cls(values, Excess(*[np.broadcast_to(0.0, values.shape)] * 2))

    @classmethod
    def joined(cls, blocks: Iterable[Drawn]) -> Drawn:
        """Put blocks of draws together."""
        values, excess = zip(*blocks, strict=True)
        if not any(x.added.any() for x in excess):
            return cls.exactly(np.concatenate(values))
        return cls(np.concatenate(values), Excess(*map(np.concatenate, zip(*excess, strict=True))))

    def finished(self) -> Array:
        """Return all the draws from one law or posterior, ready to be summarised."""
        values = where_defined(self.values)
        return self.excess.removed(values, values.mean(0))
