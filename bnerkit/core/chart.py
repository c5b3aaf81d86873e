"""Local coordinates for covariance matrices, in which steps need no constraints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .matrices import (
    Array,
    diagonal,
    diagonal_matrix,
    root,
    symmetric_basis,
    transpose,
    triangle,
)


def canonical(cov_u: Array, cov_e: Array) -> tuple[Array, Array]:
    """Return F and descending ratios such that Ve = F F' and Vu = F diag(ratios) F'."""
    factor = root(cov_e)
    inverse = diagonal_matrix(1 / diagonal(factor))
    if factor.shape[-1] == 2:
        inverse[..., 1, 0] = -factor[..., 1, 0] * inverse[..., 0, 0] * inverse[..., 1, 1]
    ratios, rotation = np.linalg.eigh(zero_if_not_finite(inverse @ cov_u @ transpose(inverse)))
    return factor @ rotation[..., ::-1], np.maximum(ratios[..., ::-1], 0)


@dataclass(frozen=True)
class Chart:
    """Local coordinates: steps in the Cholesky factor of each covariance, in its canonical frame.

    Attributes
    ----------
    frames : (b, L + 1, K, K) the errors use the frame of the first level.
    spread : (b, L + 1, K) the diagonal of each factor at the centre; ones for the errors.
    reach : (b, L + 1, K) scales each row of a factor, so that a unit step is a large one in any
        direction.
    """

    frames: Array
    spread: Array
    reach: Array

    @classmethod
    def at(cls, covs: Array, mean_sizes: Array) -> Chart:
        """Centre the coordinates on the given covariances."""
        frames, ratios = canonical(covs[:, :-1], covs[:, -1:])
        spread, reach = np.ones((2, *covs.shape[:-1]))
        spread[:, :-1], reach[:, :-1] = np.sqrt(ratios), np.sqrt(ratios + 1 / mean_sizes[:, None])
        return cls(np.concatenate([frames, frames[:, :1]], axis=1), spread, reach)

    def take(self, index: Array) -> Chart:
        """Select members of the batch."""
        return Chart(self.frames[index], self.spread[index], self.reach[index])

    def move(self, step: Array) -> Array:
        """Return the covariances after a step ``(b, m)``."""
        rows, columns = triangle(self.spread.shape[-1])
        factors = np.zeros(self.frames.shape)
        factors[..., rows, columns] = step.reshape(*factors.shape[:2], len(rows))
        factors *= self.reach[..., None]
        # The errors' diagonal moves on the log scale, so that Ve stays positive definite.
        along = np.arange(self.spread.shape[-1])
        factors[:, -1, along, along] = np.expm1(factors[:, -1, along, along])
        factors = self.frames @ (factors + diagonal_matrix(self.spread))
        return factors @ transpose(factors)

    def pull_back(self, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """Turn `Likelihood.derivatives` in these frames into derivatives by the coordinates."""
        batch, levels, size = self.spread.shape
        rows, columns = triangle(size)
        count, basis = len(rows), symmetric_basis(size)
        halved = (basis / basis.sum((1, 2), keepdims=True)).reshape(count, -1)
        stretch = (1 + (rows == columns)) * self.reach[..., rows] * self.spread[..., columns]
        stretch = stretch.reshape(batch, -1)
        hessian = stretch[:, :, None] * hessian * stretch[:, None]

        # A covariance is quadratic in its factor, so its slope adds to the curvature.
        slope = (gradient.reshape(batch, levels, count) @ halved).reshape(self.frames.shape)
        slope = 2 * slope * self.reach[..., :, None] * self.reach[..., None, :]
        bend = slope[:, :, rows[:, None], rows] * (columns[:, None] == columns)
        bend[:, -1] *= 1 + np.diag(rows == columns)
        for level in range(levels):
            span = slice(level * count, (level + 1) * count)
            hessian[:, span, span] += bend[:, level]
        return stretch * gradient, hessian


def zero_if_not_finite(values: Array) -> Array:
    """Keep a failed member of a batch from making LAPACK raise for all."""
    return np.where(np.isfinite(values), values, 0.0)
