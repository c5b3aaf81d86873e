"""Random numbers for a batch, and the shapes that effects and errors can have."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .matrices import Array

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
        """Draw standardised noise ``(count, *size)`` of any shape."""
        if shape is normal:
            return self.normal(count, *size)
        if len(self.generators) == 1:
            return shape(self.generators[0], (count, *size))
        return np.array([shape(generator, size) for generator in self.generators])
