"""Derivatives of the two-level deviance by its m variance parameters.

V is linear in them; V_i is its slope by the i-th. With P = V^-1 - V^-1 X (X'V^-1 X)^-1 X'V^-1,

    gradient_i   = tr(P V_i) - y'P V_i P y
    hessian_ij   = 2 y'P V_i P V_j P y - tr(P V_i P V_j)

for REML; ML has V^-1 for P in the traces. The two parts of the Hessian have the same expectation,
so half of the first, the *average information*, is a cheap stand-in for it.

A *direction* is the K x K slope of Vu, Vc or Ve: ``(b, 3, m / 3, K, K)`` holds them all. On the
cluster means, a direction E of Vu acts on all pairs of a domain's clusters, one of Vc on each
cluster, and one of Ve as E / n_c. Only the last acts on the deviations within clusters.
"""

from __future__ import annotations

import numpy as np

from .matrices import Array, symmetric_basis, transpose
from .two_level_algebra import Evaluation, combine, inner

_ENTRIES = 4_000_000  # in one block of working columns


def directions(at: Evaluation, frames: Array | None = None) -> Array:
    """Return the slopes of ``F A F'`` by the entries of A; by default F is the identity."""
    basis = symmetric_basis(at.scatter.shape[-1])
    if frames is None:
        return np.broadcast_to(basis, (len(at.deviance), 3, *basis.shape))
    return frames[:, :, None] @ basis @ transpose(frames)[:, :, None]


def gradient(at: Evaluation, along: Array) -> Array:
    """Return the gradient of the deviance, ``(b, m)``."""
    nesting, precision = at.nesting, at.error_precision
    by_domain = nesting.domain_precision - at.sums * transpose(at.sums)
    by_cluster = nesting.cluster_precision - nesting.shared - at.solved * transpose(at.solved)
    within = at.scatter
    if at.reml:
        by_domain = by_domain - combine(at.x_sums, at.delta_cov) @ transpose(at.x_sums)
        by_cluster -= combine(at.x_solved, at.delta_cov) @ transpose(at.x_solved)
        within = within + _leverage(at)
    within = at.stats.regressors.class_count[0] * precision - precision @ within @ precision
    of_errors = within + np.tensordot(by_cluster, 1 / nesting.sizes, (1, 0))
    matrices = np.stack([by_domain.sum(1), by_cluster.sum(1), of_errors], axis=1)
    return (along * matrices[:, :, None]).sum((-2, -1)).reshape(len(matrices), -1)


def average_information(at: Evaluation, along: Array) -> Array:
    """Return y'P V_i P V_j P y, ``(b, m, m)``."""
    working = _working(at, along, at.solved, at.sums)[..., 0]
    products = inner(working, at.nesting.solve(working)[0]) + _within(at, along, at.scatter)
    with_terms = inner(working, at.x_solved)
    slopes = _precision_slopes(at, along)[:, :, at.stats.regressors.owner]
    with_terms[:, -along.shape[2] :] += (slopes * at.x_residual[:, None]).sum(-1)
    return products - with_terms @ at.delta_cov @ transpose(with_terms)


def traces(at: Evaluation, along: Array) -> Array:
    """Return tr(P V_i P V_j), twice the expected information, ``(b, m, m)``."""
    total = _plain_traces(at, along)
    if not at.reml:
        return total
    regressors, (batch, clusters, size, p) = at.stats.regressors, at.x_solved.shape
    count, owner = total.shape[-1], regressors.owner
    whitened = [combine(values, at.delta_cov) for values in (at.x_solved, at.x_sums)]
    through = np.empty((batch, count, p, p))  # X'V^-1 V_i V^-1 X
    total -= 2 * _within(at, along, _leverage(at))
    step = max(1, _ENTRIES // (batch * clusters * size * count))
    for terms in (slice(start, start + step) for start in range(0, p, step)):
        right = _working(at, along, at.x_solved[..., terms], at.x_sums[..., terms])
        left = _working(at, along, *(values[..., terms] for values in whitened))
        flat = right.reshape(batch, clusters, size, -1)
        solved = at.nesting.solve(flat)[0].reshape(right.shape)
        total -= 2 * inner(transpose(left), transpose(solved))
        through[:, :, terms] = inner(flat, at.x_solved).reshape(batch, count, -1, p)
    slopes = _precision_slopes(at, along)
    through[:, -along.shape[2] :] += regressors.xx[0] * slopes[:, :, owner[:, None], owner]
    return total + _pairs((through @ at.delta_cov[:, None])[:, None])


def _plain_traces(at: Evaluation, along: Array) -> Array:
    """Return tr(V^-1 V_i V^-1 V_j)."""
    nesting, count = at.nesting, along.shape[2]
    precision = nesting.cluster_precision[:, :, None]
    of_domains = along[:, None, 0]
    of_clusters = np.concatenate(
        np.broadcast_arrays(
            along[:, None, 1], along[:, None, 2] / nesting.sizes[:, None, None, None]
        ),
        axis=2,
    )
    own = precision @ of_clusters
    sums = nesting.by_domain(own @ precision)
    reach = (nesting.noise @ nesting.domain_precision)[:, :, None]
    lower = _pairs(own - 2 * nesting.shared[:, :, None] @ of_clusters, own)
    lower += _pairs(nesting.effect_cov[:, :, None] @ sums)
    within = _pairs(at.error_precision[:, None, None] @ along[:, None, 2])
    lower[:, count:, count:] += at.stats.regressors.class_count[0] * within
    cross = _pairs(reach @ of_domains @ transpose(reach), sums)
    upper = _pairs(nesting.domain_precision[:, :, None] @ of_domains)
    return np.block([[upper, cross], [transpose(cross), lower]])


def _pairs(left: Array, right: Array | None = None) -> Array:
    """Sum tr(left_i right_j) over the second axis of stacks ``(b, G, m, K, K)``."""
    right = left if right is None else right
    return inner(np.moveaxis(left, 2, -1), np.moveaxis(transpose(right), 2, -1))


def _working(at: Evaluation, along: Array, solved: Array, sums: Array) -> Array:
    """Return the cluster means of V_i times solved columns, ``(b, S, K, m, q)``."""
    batch, clusters, size, columns = solved.shape
    stacked = np.swapaxes(along, 2, 3).reshape(batch, 3, 1, -1, size)
    parts = [
        (stacked[:, 0] @ sums)[:, at.nesting.domain],
        stacked[:, 1] @ solved,
        stacked[:, 2] @ (solved / at.nesting.sizes[:, None, None]),
    ]
    return np.concatenate([p.reshape(batch, clusters, size, -1, columns) for p in parts], axis=3)


def _within(at: Evaluation, along: Array, scatter: Array) -> Array:
    """Return what deviations with this scatter add to products of working columns."""
    count, slopes = along.shape[2], _precision_slopes(at, along)
    total = np.zeros((len(slopes), 3 * count, 3 * count))
    right = along[:, 2] @ (at.error_precision @ scatter)[:, None]
    total[:, -count:, -count:] = _pairs(slopes[:, None], right[:, None])
    return total


def _precision_slopes(at: Evaluation, along: Array) -> Array:
    """Return Ve^-1 E Ve^-1 for each direction of Ve."""
    return at.error_precision[:, None] @ along[:, 2] @ at.error_precision[:, None]


def _leverage(at: Evaluation) -> Array:
    """Return the scatter within clusters that estimating beta takes out."""
    regressors = at.stats.regressors
    return regressors.membership.T @ (at.delta_cov * regressors.xx[0]) @ regressors.membership
