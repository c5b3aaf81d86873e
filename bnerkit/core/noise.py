"""Random numbers for a batch, and the shapes that effects and errors can have."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import TypeAlias

import numpy as np
from scipy.special import ndtri

from ..errors import InputError
from .arrays import Array

# Draws vectors, along the last axis, with mean zero and the identity as their covariance.
Shape: TypeAlias = Callable[[np.random.Generator, tuple[int, ...]], Array]


def normal(generator: np.random.Generator, size: tuple[int, ...]) -> Array:
    """Draw standard normals."""
    return generator.standard_normal(size)


def heavy_tailed(generator: np.random.Generator, size: tuple[int, ...]) -> Array:
    """Draw from the multivariate t with 5 degrees of freedom."""
    return generator.standard_normal(size) * np.sqrt(3 / generator.chisquare(5, (*size[:-1], 1)))


def skewed(generator: np.random.Generator, size: tuple[int, ...]) -> Array:
    """Draw independent chi-squares with 4 degrees of freedom."""
    return (generator.chisquare(4, size) - 4) / np.sqrt(8)


def logistic(generator: np.random.Generator, size: tuple[int, ...]) -> Array:
    """Draw from the standard logistic law, which lies under a logit. Its variance is not 1."""
    return generator.logistic(size=size)


@dataclass(frozen=True)
class Streams:
    """Random numbers for a batch: one generator for each member, or one for them all."""

    generators: Sequence[np.random.Generator]

    def take(self, rows: slice) -> Streams:
        """Select the generators of some members."""
        return self if len(self.generators) == 1 else Streams(self.generators[rows])

    def normal(self, count: int, *size: int) -> Array:
        """Draw standard normals ``(count, *size)``."""
        if len(self.generators) == 1:
            return self.generators[0].standard_normal((count, *size))
        normals = np.empty((count, *size))
        for generator, member in zip(self.generators, normals, strict=True):
            generator.standard_normal(out=member)
        return normals

    def draw(self, shape: Shape, count: int, *size: int) -> Array:
        """Return ``(count, *size)`` numbers from ``shape(generator, size)``, for count members."""
        if shape is normal:
            return self.normal(count, *size)
        if isinstance(count, tuple) or len(self.generators) not in (1, count):
            raise InputError(
                "streams.draw takes a function, the number of members and then each further size, "
                f"as in streams.draw(function, len(self), len(units), 1), not {(count, *size)}."
            )
        if len(self.generators) == 1:
            drawn = np.asarray(shape(self.generators[0], (count, *size)))
        else:
            drawn = np.array([shape(generator, size) for generator in self.generators])
        # A NumPy method whose first argument is not the size would take the size for a parameter.
        if drawn.shape[: 1 + len(size)] != (count, *size):
            raise InputError(
                "The function given to streams.draw must return an array of the size that it is "
                "given, as lambda generator, size: generator.exponential(size=size) does."
            )
        return drawn


@dataclass(frozen=True)
class Stratified(Streams):
    """Normals for draws that are to be averaged: each number falls once in each of equal strata.

    Every draw has the right law, but their mean is far less noisy (a Latin hypercube).
    """

    def normal(self, count: int, *size: int) -> Array:
        """Draw ``(count, *size)``, stratified along the first axis."""
        table = _stratified(count)
        return table.take(self.generators[0].integers(table.shape[1], size=size), axis=1)


@lru_cache(maxsize=4)
def _stratified(count: int) -> Array:
    """Return a cached table of stratified normal columns. Picking from it beats drawing afresh."""
    random = np.random.default_rng(count)
    strata = random.permuted(np.indices((count, 2**20 // count + 1))[0], axis=0)
    return ndtri((strata + random.random(strata.shape).clip(1e-12)) / count)


@dataclass(frozen=True)
class Balanced(Streams):
    """Points of equal weight that stand for normals in an integral. ``count`` must be even.

    They come in opposite pairs, with a variance of exactly 1. The numbers of one domain are
    exactly uncorrelated, in one call and from call to call, as far as there is room.
    """

    earlier: dict[int, list[Array]] = field(default_factory=dict)

    def normal(self, count: int, *size: int) -> Array:
        """Return ``(count, D, K)``."""
        half, earlier = count // 2, self.earlier.setdefault(size[0], [])
        sizes = np.broadcast_to(_sizes(half)[:, None, None], (half, *size))
        points = self.generators[0].permuted(sizes, axis=0)
        points *= self.generators[0].choice([-1, 1], points.shape)
        for column in np.moveaxis(points, -1, 0):
            # Unequal sizes keep a column from being a combination of the others.
            column += 1e-3 * self.generators[0].standard_normal(column.shape)
            for other in earlier[-(half - 1) :]:
                column -= other * (other * column).mean(0)
            column /= np.sqrt((column**2).mean(0))
            earlier.append(column)
        return np.concatenate([points, -points])


@cache
def _sizes(count: int) -> Array:
    """Cut |Z| into equal strata. Each point has its stratum's fourth moment, to keep the tail."""
    fine = ndtri(0.5 + (np.arange(64 * count) + 0.5) / (128 * count))
    return (fine.reshape(count, -1) ** 4).mean(1) ** 0.25
