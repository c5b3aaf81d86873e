"""Algebra for stacks of small matrices, mostly the 1 x 1 and 2 x 2 covariances of the model.

A *stack* is an array ``(..., K, K)``, with a matrix in its last two axes. We use closed forms,
because LAPACK's overhead for each matrix dwarfs the arithmetic at this size, and because its
Cholesky factorisation refuses the singular matrices that fits on the boundary produce.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from .arrays import Array

# The inverse of [[a, b], [c, d]] is its adjugate, [[d, -b], [-c, a]], over its determinant.
ADJUGATE_SIGNS = np.array([[1.0, -1.0], [-1.0, 1.0]])


def transpose(stack: Array) -> Array:
    """Transpose each matrix of a stack."""
    return np.swapaxes(stack, -1, -2)


def diagonal(stack: Array) -> Array:
    """Return the diagonal of each matrix of a stack."""
    return np.diagonal(stack, axis1=-2, axis2=-1)


def diagonal_matrix(entries: Array) -> Array:
    """Build a stack of diagonal matrices from their diagonals ``(..., K)``."""
    return entries[..., None] * np.eye(entries.shape[-1])


def invert(stack: Array) -> tuple[Array, Array]:
    """Return the inverse and the determinant of each symmetric 1 x 1 or 2 x 2 matrix."""
    if stack.shape[-1] == 1:
        return 1 / stack, stack[..., 0, 0]
    determinant = stack[..., 0, 0] * stack[..., 1, 1] - stack[..., 0, 1] ** 2
    adjugate = stack[..., ::-1, ::-1] * ADJUGATE_SIGNS
    return adjugate / determinant[..., None, None], determinant


def _standard_deviations(stack: Array) -> Array:
    """Return the roots of each diagonal, taking a variance that is rounded below zero as zero."""
    return np.sqrt(np.maximum(diagonal(stack), 0))


def root(stack: Array) -> Array:
    """Return the lower Cholesky factor F of each covariance matrix V = F F', singular or not.

    For standard deviations s1 and s2 and a correlation rho, F is
    ``[[s1, 0], [rho s2, s2 sqrt(1 - rho^2)]]``. Where a variance is zero, rho is taken as 0.
    """
    sd = _standard_deviations(stack)
    if stack.shape[-1] == 1:
        return sd[..., None]
    first_sd = sd[..., 0]
    second_sd = sd[..., 1]
    sd_product = first_sd * second_sd
    rho = np.zeros(sd_product.shape)
    np.divide(stack[..., 0, 1], sd_product, out=rho, where=sd_product > 0)
    rho = np.minimum(np.maximum(rho, -1), 1)

    factor = np.zeros(stack.shape)
    factor[..., 0, 0] = first_sd
    factor[..., 1, 0] = rho * second_sd
    factor[..., 1, 1] = second_sd * np.sqrt(1 - rho**2)
    return factor


def correlation(stack: Array) -> Array:
    """Return the correlation of each 2 x 2 covariance matrix; NaN where a variance is zero."""
    sd_product = _standard_deviations(stack).prod(-1)
    rho = np.full(sd_product.shape, np.nan)
    np.divide(stack[..., 0, 1], sd_product, out=rho, where=sd_product > 0)
    return np.clip(rho, -1, 1)


def covariance(spread: Array, rho: Array | float = 0.0) -> Array:
    """Build covariance matrices from standard deviations ``(..., K)`` and correlations."""
    sd = np.asarray(spread, dtype=float)
    identity = np.eye(sd.shape[-1])
    off_diagonal = 1 - identity
    correlations = identity + np.asarray(rho)[..., None, None] * off_diagonal
    return correlations * sd[..., :, None] * sd[..., None, :]


def apply(stack: Array, vectors: Array) -> Array:
    """Multiply vectors ``(..., K)`` by matrices ``(..., K, K)``, with broadcasting.

    The product M v is the sum of M's columns, each times its entry of v.
    """
    from_first_column = stack[..., 0] * vectors[..., :1]
    if stack.shape[-1] == 1:
        return from_first_column
    return from_first_column + stack[..., 1] * vectors[..., 1:]


def invert_scaled(stack: Array) -> tuple[Array, Array]:
    """Return the inverses and log determinants of positive definite matrices of any size.

    Each is first scaled to a correlation matrix, so that responses on very different scales lose
    no digits. A matrix that is not positive definite gives NaN.
    """
    scale = np.sqrt(diagonal(stack))
    scale_products = scale[..., :, None] * scale[..., None, :]
    correlations = stack / scale_products
    sign, scaled_log_determinant = np.linalg.slogdet(correlations)
    usable = (sign > 0) & np.isfinite(scaled_log_determinant)

    # One singular matrix would make NumPy refuse the whole stack, so the identity takes its place.
    correlations[~usable] = np.eye(stack.shape[-1])
    inverse = np.linalg.inv(correlations) / scale_products
    inverse[~usable] = np.nan
    log_determinant = scaled_log_determinant + 2 * np.log(scale).sum(-1)
    return inverse, np.where(usable, log_determinant, np.nan)


@cache
def triangle(size: int) -> tuple[Array, Array]:
    """Return the rows and the columns of the entries in a matrix's lower triangle, row by row."""
    return np.tril_indices(size)


@cache
def symmetric_basis(size: int) -> Array:
    """Return the derivative of a symmetric matrix with respect to each entry of its lower triangle.

    The result is ``(entries, size, size)``. Each has ones at that entry and at its mirror image.
    """
    rows, columns = triangle(size)
    entries = np.arange(len(rows))
    basis = np.zeros((len(entries), size, size))
    basis[entries, rows, columns] = 1
    basis[entries, columns, rows] = 1
    return basis


def lower_triangle(stack: Array) -> Array:
    """Return the entries of each lower triangle, in the order of `symmetric_basis`."""
    rows, columns = triangle(stack.shape[-1])
    return stack[..., rows, columns]


def _as_matrices(columns: Array) -> Array:
    """Merge the middle axes of ``(b, ..., q)``, giving b matrices with q columns."""
    return columns.reshape(len(columns), -1, columns.shape[-1])


def inner(left: Array, right: Array) -> Array:
    """Return A'B ``(b, q, r)``, for A ``(b, ..., q)`` and B ``(b, ..., r)``.

    The middle axes together count as the rows, and are summed over.
    """
    return transpose(_as_matrices(left)) @ _as_matrices(right)


def combine(columns: Array, weights: Array) -> Array:
    """Return A W ``(b, ..., r)``: combinations of the columns A ``(b, ..., q)``, by W (b, q, r)."""
    combinations = _as_matrices(columns) @ weights
    return combinations.reshape(*columns.shape[:-1], -1)
