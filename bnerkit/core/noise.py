"""Random numbers for a batch, and the shapes that effects and errors can have."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from itertools import product
from typing import TypeAlias

import numpy as np
from scipy.special import logit, ndtri

from ..errors import InputError
from .arrays import Array, spans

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


def uniform(generator: np.random.Generator, size: tuple[int, ...]) -> Array:
    """Draw from (0, 1), to pick among residuals."""
    return generator.random(size)


# The shapes that `Stratified` can stratify.
_QUANTILE_FUNCTIONS: dict[Shape, Callable[[Array], Array]] = {
    normal: ndtri,
    logistic: logit,
    uniform: np.asarray,
}
_POINTS, _SOBOL_BITS, _SHUFFLED = 2**18, 12, 32


@dataclass(frozen=True)
class Streams:
    """Random numbers for a batch: one generator for each member, or one for them all.

    The only public member is `draw`. The constructor is private.
    """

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
    """Numbers for draws that are to be averaged, whose ``count`` is best a power of 2.

    Each unit's numbers fall once in each of ``count`` equal strata, and those of successive units
    fill in each other's gaps. Each draw has nearly the right law, but their mean has less noise.
    """

    def normal(self, count: int, *size: int) -> Array:
        """Draw ``(count, *size)``, stratified along the first axis."""
        return self.draw(normal, count, *size)

    def draw(self, shape: Shape, count: int, *size: int) -> Array:
        """Do as `normal` for any shape whose quantile function is known."""
        if shape not in _QUANTILE_FUNCTIONS:
            return super().draw(shape, count, *size)
        width = size[-1] if len(size) > 1 else 1
        units = math.prod(size) // width
        if width <= 2 and units <= self._longest(count):
            drawn = self._stretch(shape, count, width, units)
        else:
            drawn = np.empty((count, width, units))
            for pair, some in product(spans(width, 2), spans(units, self._longest(count))):
                # Stretches may overlap, and must then not fall in the same draws.
                order, part = self.generators[0].permutation(count), drawn[:, pair, some]
                part[order] = self._stretch(shape, *part.shape)
        return np.swapaxes(drawn, 1, 2).reshape(count, *size)

    def _longest(self, count: int) -> int:
        return _POINTS // 2 // count

    def _stretch(self, shape: Shape, count: int, width: int, units: int) -> Array:
        """Return a random stretch of a table, which is far quicker than drawing."""
        table = _table(shape, count)
        start = self.generators[0].integers(table.shape[-1] - units + 1)
        return table[:, :width, start : start + units]


@dataclass(frozen=True)
class Even(Stratified):
    """Numbers that are spread evenly within each draw, which so has little noise of its own."""

    def _longest(self, count: int) -> int:
        return super()._longest(1)

    def _stretch(self, shape: Shape, count: int, width: int, units: int) -> Array:
        line = _line(shape)
        starts = self.generators[0].integers((line.shape[-1] - units) // _SHUFFLED, size=count)
        return np.array([line[:width, start : start + units] for start in _SHUFFLED * starts])


@cache
def _line(shape: Shape) -> Array:
    """Return Sobol's points ``(2, n)``, shuffled in blocks so that no two stretches are related."""
    return np.ascontiguousarray(np.moveaxis(_table(shape, _SHUFFLED), 0, -1)).reshape(2, -1)


@lru_cache(maxsize=8)
def _table(shape: Shape, count: int) -> Array:
    """Return ``(count, 2, units)``, in which each unit has ``count`` successive Sobol points."""
    order = np.arange(_POINTS // count * count).reshape(-1, count)
    order = np.random.default_rng(count).permuted(order, axis=1)
    table = np.stack([_QUANTILE_FUNCTIONS[shape](x.take(order.T)) for x in _sobol()], axis=1)
    table.flags.writeable = False
    return table


@cache
def _sobol() -> Array:
    """Return Sobol's sequence in two dimensions many times over, each with an Owen scrambling.

    SciPy has one, but to import it takes as long as a whole bootstrap.
    """
    random, direction = np.random.default_rng(0), np.full((2, 1), 2 ** (_SOBOL_BITS - 1))
    points = np.zeros((2, 2**_SOBOL_BITS), dtype=np.int16)
    scramble = np.zeros((2, _POINTS >> _SOBOL_BITS, 2**_SOBOL_BITS), dtype=np.int16)
    for size in 2 ** np.arange(_SOBOL_BITS):
        points[:, size : 2 * size] = points[:, :size] ^ direction
        direction = (direction >> 1) ^ (direction * [[0], [1]])
        # Each further digit is flipped or not, at random for each value of those before it.
        longer = 2 * scramble[..., :size] + random.integers(2, size=scramble[..., :size].shape)
        scramble[..., : 2 * size : 2], scramble[..., 1 : 2 * size : 2] = longer, longer ^ 1
    cells = np.array([x.take(at, axis=1).ravel() for x, at in zip(scramble, points, strict=True)])
    return (cells + random.uniform(1e-9, 1 - 1e-9, cells.shape)) / 2**_SOBOL_BITS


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
