"""Local coordinates for a pair of covariance matrices, in which steps need no constraints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .likelihood import Evaluation, derivatives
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
        inverse[:, 1, 0] = -factor[:, 1, 0] * inverse[:, 0, 0] * inverse[:, 1, 1]
    ratios, rotation = np.linalg.eigh(zero_if_not_finite(inverse @ cov_u @ transpose(inverse)))
    return factor @ rotation[..., ::-1], np.maximum(ratios[..., ::-1], 0)


@dataclass(frozen=True)
class Chart:
    """Local coordinates: steps in the Cholesky factors of Vu and Ve, in the canonical basis.

    ``reach`` scales each row of Vu's factor, so that a unit step is a large one in any direction.
    """

    basis: Array
    spread: Array
    reach: Array

    @classmethod
    def at(cls, cov_u: Array, cov_e: Array, mean_size: float) -> Chart:
        """Centre the coordinates on the given covariances."""
        basis, ratios = canonical(cov_u, cov_e)
        return cls(basis, np.sqrt(ratios), np.sqrt(ratios + 1 / mean_size))

    def take(self, index: Array) -> Chart:
        """Select members of the batch."""
        return Chart(self.basis[index], self.spread[index], self.reach[index])

    def move(self, step: Array) -> tuple[Array, Array]:
        """Return Vu and Ve after a step ``(b, m)``."""
        size = self.spread.shape[-1]
        rows, columns = triangle(size)
        factors = np.zeros((2, len(step), size, size))
        factors[0][:, rows, columns], factors[1][:, rows, columns] = np.split(step, 2, axis=1)
        effects = diagonal_matrix(self.spread) + self.reach[..., None] * factors[0]
        errors = np.tril(factors[1], -1) + diagonal_matrix(np.exp(diagonal(factors[1])))
        effects, errors = self.basis @ effects, self.basis @ errors
        return effects @ transpose(effects), errors @ transpose(errors)

    def derivatives(self, at: Evaluation) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of the deviance in these coordinates."""
        gradient, hessian = derivatives(at, self.basis)
        size = self.spread.shape[-1]
        rows, columns = triangle(size)
        count, basis = len(rows), symmetric_basis(size)
        halved = (basis / basis.sum((1, 2), keepdims=True)).reshape(count, -1)

        stretch, bend = np.zeros_like(gradient), np.zeros_like(hessian)
        ones = np.ones_like(self.spread)
        for part, (spread, reach) in enumerate([(self.spread, self.reach), (ones, ones)]):
            span = slice(part * count, (part + 1) * count)
            stretch[:, span] = (1 + (rows == columns)) * reach[:, rows] * spread[:, columns]
            slope = (gradient[:, span] @ halved).reshape(-1, size, size)
            slope = 2 * slope * reach[:, :, None] * reach[:, None, :]
            weight = (columns[:, None] == columns) + part * np.diag(rows == columns).astype(float)
            bend[:, span, span] = slope[:, rows][:, :, rows] * weight
        return stretch * gradient, stretch[:, :, None] * hessian * stretch[:, None] + bend


def zero_if_not_finite(values: Array) -> Array:
    """Keep a failed member of a batch from making LAPACK raise for all."""
    return np.where(np.isfinite(values), values, 0.0)
