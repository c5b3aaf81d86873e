"""Moments of each domain's non-sampled totals, when its clusters have effects of their own.

A cluster's total has the moments of a one-level domain whose effect is u + v. What remains is to
add clusters up, which covary because they share u. A sampled cluster shares less of it: its own
data say where u + v lies, whatever u is.
"""

from __future__ import annotations

from dataclasses import replace
from math import comb, factorial

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from ...census.census import Census
from ...core.arrays import Array, sum_by
from ...core.matrices import apply, diagonal, root, transpose
from ...indicators.curves import Curve
from ..inference import Batch
from . import totals as one_level
from .curves import curve_at_nodes

_MOST_TERMS = 8  # of a series whose terms fall faster than powers of the clusters' correlation


class _Clusters:
    """A census and a batch seen cluster by cluster. Arrays are ``(b, M, ...)``."""

    def __init__(self, census: Census, batch: Batch) -> None:
        clusters, law = census.levels[1], batch.normal
        self.census, self.domain, self.copies = census.by_group, clusters.domain, clusters.copies
        self.law, effects = law.marginal(census.levels), law.effects.levels[1]
        self.batch = replace(batch, law=self.law)
        _, self.loading, self.cov_v = effects.total_given_domain(clusters.number)
        self.sampled = clusters.number < effects.mean.shape[1] - 1
        self.cov_u, self._domains = law.effects.cov, census.slice_count

    def total(self, values: Array) -> Array:
        """Sum over the clusters of each domain."""
        return np.moveaxis(sum_by(np.moveaxis(values, 1, -1), self.domain, self._domains), -1, 1)


class _Lognormal:
    """The totals of exp(y): their ``mean`` (b, D, K), and their covariance relative to it."""

    def __init__(self, clusters: _Clusters, cell_sums: one_level.CellSums) -> None:
        law, cov_e = clusters.law, clusters.law.errors.cov[:, None]
        means = cell_sums.expected(law.effects.mean, diagonal(law.effects.cov + cov_e))
        self.mean = clusters.total(means)
        self.share = means / np.where(self.mean > 0, self.mean, 1)[:, clusters.domain]
        # Each cluster's relative covariance, less what it has in common with the others.
        self.within_cov = np.exp(law.effects.cov) * (
            cell_sums.overlap * np.expm1(cov_e)
            - np.expm1(-clusters.cov_v) / clusters.copies[:, None, None]
        )
        self.relative_cov = clusters.total(_outer(self.share, self.share) * self.within_cov)
        # Unsampled clusters load on u alike. Sampled ones load little, so their mean will do.
        self.kinds = []
        for kind in (clusters.sampled, ~clusters.sampled):
            kind_share = self.share * kind[:, None]
            share, loading = clusters.total(kind_share), kind_share[..., None] * clusters.loading
            loading = clusters.total(loading) / np.where(share > 0, share, 1)[..., None]
            self.kinds.append((share, loading))
        for share, loading in self.kinds:
            for other_share, other in self.kinds:
                shared = np.expm1(loading @ clusters.cov_u @ transpose(other))
                self.relative_cov += _outer(share, other_share) * shared


def lognormal_moments(census: Census, batch: Batch) -> tuple[Array, Array]:
    """Return the exact means ``(b, D, K)`` and the matched log-covariances of the totals."""
    clusters = _Clusters(census, batch)
    totals = _Lognormal(clusters, one_level.sum_cells(clusters.census, batch.normal))
    return totals.mean, np.log1p(totals.relative_cov)


def roughness(census: Census, batch: Batch, known: Array) -> Array:
    """Return, by domain, a relative measure of the error in R_d from taking totals as lognormal.

    As in `totals.roughness`, it is the error in the third cumulant over the variance of R_d. A
    lognormal would be right if every cluster covaried equally with its domain's total.
    """
    clusters = _Clusters(census, batch)
    cell_sums = one_level.sum_cells(clusters.census, batch.normal, cubes=True)
    totals, domain = _Lognormal(clusters, cell_sums), clusters.domain
    pull = totals.share * diagonal(totals.within_cov)
    for share, loading in totals.kinds:
        shared = (clusters.loading * (loading @ clusters.cov_u)[:, domain]).sum(-1)
        pull += share[:, domain] * np.expm1(shared)
    between = 3 * totals.share * (pull - diagonal(totals.relative_cov)[:, domain]) ** 2
    excess = np.expm1(diagonal(batch.normal.errors.cov))[:, None]
    # The first term has already counted what a lognormal would give each cluster's own sum.
    of_units = (
        cell_sums.cubes * excess**2 * (excess + 3) - 3 * (diagonal(cell_sums.overlap) * excess) ** 2
    )
    of_units *= np.exp(3 * diagonal(clusters.cov_v))
    of_clusters = np.expm1(diagonal(clusters.cov_v)) ** 3 / clusters.copies[:, None] ** 2
    error = clusters.total(between + totals.share**3 * (of_units + of_clusters))

    log_cov = np.log1p(totals.relative_cov)
    derivative = one_level.ratio_derivative(known, totals.mean)
    variance = (apply(log_cov, derivative) * derivative).sum(-1)
    rough = (error * derivative**2).max(-1) / np.where(variance > 0, variance, 1)
    return np.where(one_level.stays_positive(known, totals.mean, log_cov), rough, np.inf)[0]


def linear_moments(census: Census, batch: Batch) -> tuple[Array, Array]:
    """Return the mean ``(b, D, K)`` and covariance of the non-sampled totals of y itself."""
    clusters = _Clusters(census, batch)
    mean, cov = one_level.linear_moments(clusters.census, clusters.batch)
    weight = clusters.census.rest_weight[:, None, None]
    apart = cov + weight**2 * (
        clusters.cov_v / clusters.copies[:, None, None] - clusters.law.effects.cov
    )
    loading = clusters.total(weight * clusters.loading)
    return clusters.total(mean), clusters.total(apart) + loading @ clusters.cov_u @ transpose(
        loading
    )


def curve_moments(curve: Curve, census: Census, batch: Batch) -> tuple[Array, Array]:
    """Return the mean and variance of each domain's non-sampled total, ``(b, D)``.

    Write each cluster's expected total as a series of Hermite polynomials in its effect. By
    Mehler's formula, the k-th terms of two clusters covary as the k-th power of the correlation
    of their effects. That is a product of ``ties`` to u, so no pair of clusters is ever formed.
    """
    clusters = _Clusters(census, batch)
    nodes, weights, totals, variances = curve_at_nodes(curve, clusters.census, clusters.law)
    mean = np.tensordot(weights, totals, 1)
    variance = np.tensordot(weights, variances + (totals - mean) ** 2 / clusters.copies, 1)
    spread = curve.spread(clusters.law.effects.cov)
    ties = apply(
        transpose(root(clusters.cov_u))[:, clusters.domain], curve.contrast @ clusters.loading
    )
    ties = ties / np.where(spread > 0, spread, 1)[..., None]

    shared = np.zeros((len(mean), census.slice_count))
    polynomials = weights[:, None] * hermevander(nodes, min(len(nodes) - 1, _MOST_TERMS))
    for k in range(1, polynomials.shape[1]):
        term = np.tensordot(polynomials[:, k], totals, 1) / np.sqrt(factorial(k))
        variance -= term**2 * (ties**2).sum(-1) ** k / clusters.copies
        for i in range(k + 1) if ties.shape[-1] == 2 else [k]:
            monomial = ties[..., 0] ** i * ties[..., -1] ** (k - i)
            shared += comb(k, i) * clusters.total(term * monomial) ** 2
    return clusters.total(mean), np.maximum(clusters.total(variance) + shared, 0)


def _outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]
