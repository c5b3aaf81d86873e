"""Stacks of 1 x 1 and 2 x 2 covariance matrices, in closed form.

LAPACK's per-matrix overhead dwarfs the arithmetic at this size, and its Cholesky refuses the
singular matrices that boundary fits produce.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from .arrays import Array


def transpose(stack: Array) -> Array:
    """Transpose each matrix of a stack."""
    return np.swapaxes(stack, -1, -2)


def diagonal(stack: Array) -> Array:
    """Return the diagonal of each matrix of a stack."""
    return np.diagonal(stack, axis1=-2, axis2=-1)


def diagonal_matrix(entries: Array) -> Array:
    """Build a stack of diagonal matrices."""
    return entries[..., None] * np.eye(entries.shape[-1])


def invert(stack: Array) -> tuple[Array, Array]:
    """Return the inverse and the determinant of each symmetric matrix."""
    if stack.shape[-1] == 1:
        return 1 / stack, stack[..., 0, 0]
    determinant = stack[..., 0, 0] * stack[..., 1, 1] - stack[..., 0, 1] ** 2
    adjugate = stack[..., ::-1, ::-1] * np.array([[1.0, -1.0], [-1.0, 1.0]])
    return adjugate / determinant[..., None, None], determinant


def root(stack: Array) -> Array:
    """Return a lower Cholesky factor of each matrix, singular or not."""
    spread = np.sqrt(np.maximum(diagonal(stack), 0))
    if stack.shape[-1] == 1:
        return spread[..., None]
    first, second, factor = spread[..., 0], spread[..., 1], np.zeros(stack.shape)
    rho = np.divide(
        stack[..., 0, 1], first * second, out=np.zeros(first.shape), where=first * second > 0
    )
    rho = np.minimum(np.maximum(rho, -1), 1)
    factor[..., 0, 0], factor[..., 1, 0] = first, rho * second
    factor[..., 1, 1] = second * np.sqrt(1 - rho**2)
    return factor


def correlation(stack: Array) -> Array:
    """Return the correlation of each 2 x 2 matrix; NaN where a variance is zero."""
    scale = np.sqrt(np.maximum(diagonal(stack), 0)).prod(-1)
    rho = np.divide(stack[..., 0, 1], scale, out=np.full(scale.shape, np.nan), where=scale > 0)
    return np.clip(rho, -1, 1)


def covariance(spread: Array, rho: Array | float = 0.0) -> Array:
    """Build covariance matrices from standard deviations ``(..., K)`` and correlations."""
    spread = np.asarray(spread, dtype=float)
    identity = np.eye(spread.shape[-1])
    shape = identity + np.asarray(rho)[..., None, None] * (1 - identity)
    return shape * spread[..., :, None] * spread[..., None, :]


def apply(stack: Array, vectors: Array) -> Array:
    """Multiply vectors ``(..., K)`` by matrices ``(..., K, K)``, with broadcasting."""
    product = stack[..., 0] * vectors[..., :1]
    return product if stack.shape[-1] == 1 else product + stack[..., 1] * vectors[..., 1:]


def invert_scaled(stack: Array) -> tuple[Array, Array]:
    """Invert positive definite matrices of any size; also return the log determinants.

    Rows are equilibrated first, so that responses on very different scales lose no digits.
    Matrices that are not positive definite give NaN.
    """
    scale = np.sqrt(diagonal(stack))
    outer = scale[..., :, None] * scale[..., None, :]
    unit = stack / outer
    sign, log_determinant = np.linalg.slogdet(unit)
    usable = (sign > 0) & np.isfinite(log_determinant)
    unit[~usable] = np.eye(stack.shape[-1])
    inverse = np.linalg.inv(unit) / outer
    inverse[~usable] = np.nan
    return inverse, np.where(usable, log_determinant + 2 * np.log(scale).sum(-1), np.nan)


@cache
def triangle(size: int) -> tuple[Array, Array]:
    """Return the rows and columns of a lower triangle."""
    return np.tril_indices(size)


@cache
def symmetric_basis(size: int) -> Array:
    """Return the derivative of a symmetric matrix by each entry of its lower triangle."""
    rows, columns = triangle(size)
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1
    return basis


def lower_triangle(stack: Array) -> Array:
    """Return the entries of each lower triangle, in the order of `symmetric_basis`."""
    rows, columns = triangle(stack.shape[-1])
    return stack[..., rows, columns]


def inner(left: Array, right: Array) -> Array:
    """Return the products ``(b, q, r)`` of columns ``(b, ..., q)`` with ``(b, ..., r)``."""
    flat = [side.reshape(len(side), -1, side.shape[-1]) for side in (left, right)]
    return transpose(flat[0]) @ flat[1]


def combine(columns: Array, weights: Array) -> Array:
    """Return combinations of columns ``(b, ..., q)``, with ``weights`` ``(b, q, r)``."""
    flat = columns.reshape(len(columns), -1, columns.shape[-1])
    return (flat @ weights).reshape(*columns.shape[:-1], -1)
