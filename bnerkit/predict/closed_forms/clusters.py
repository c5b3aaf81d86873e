"""The moments of each slice's unobserved totals, when its clusters have effects of their own.

A cluster's total has the moments that ``totals.py`` and ``curves.py`` give for a domain whose
effect is u + v. What remains is to add the clusters up. They covary, because they share u:

    u + v = mean + L u + noise,    where the noise has the covariance V_v.

The *loading* L is the identity for a cluster without a sample. It is smaller for a sampled one,
whose own data say where u + v lies, whatever u is. One cluster of a census may stand for several
*copies*, which share out its units and have independent noise.

A slice's *unobserved total* is the weighted sum over its units that were not observed. A covariance
is *relative* if it is divided by the two means. V_e is the covariance of the errors. A cluster's
``cell_sums`` are sums over its units of a = w exp(x'beta), for a unit of weight w: their
``overlap`` is sum(a_k a_l) / (sum(a_k) sum(a_l)), and their ``cubes`` sum(a^3) / sum(a)^3.

A `Curve` describes a function of one unit that depends on y only through c'y, for a ``contrast`` c.
Its ``spread(V)`` is the standard deviation sqrt(c'Vc).

Shapes in this file: b members (sets of parameter values), D slices (the parts of domains that make
up the areas), M clusters and K responses.
"""

from __future__ import annotations

from dataclasses import replace
from math import comb, factorial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from ...census.census import Census
from ...core.arrays import Array
from ...core.matrices import apply, diagonal, root, transpose
from ...indicators.curves import Curve
from ..inference import Batch
from . import totals as one_level
from .curves import curve_at_nodes
from .totals import as_divisor

_MOST_TERMS = 8  # of a series whose terms fall faster than powers of the clusters' correlation


class _Clusters:
    """A census and a batch, seen cluster by cluster.

    Attributes
    ----------
    census, batch, law
        The same cells and distribution, with each cluster as a domain whose effect is u + v.
    slice_index, copies, is_sampled : (M,)
        Each cluster's slice, the copies that it stands for, and whether it has a sample.
    loading, cov_v : (b, M, K, K)
        L and V_v, as in the module's docstring.
    cov_u : (b, D, K, K)
        The covariance of u given the sample.
    """

    def __init__(self, census: Census, batch: Batch) -> None:
        # Level 0 of the random effects is the slices, and level 1 the clusters.
        level = census.levels[1]
        self.census = census.by_group
        self.slice_index = level.domain
        self.slice_count = census.slice_count
        self.copies = level.copies

        two_level_law = batch.normal
        self.law = two_level_law.marginal(census.levels)
        self.batch = replace(batch, law=self.law)
        self.cov_u = two_level_law.effects.cov

        cluster_effects = two_level_law.effects.levels[1]
        # Given the domain's effect u, a cluster's whole effect u + v is a constant, plus L u, plus
        # noise with the covariance V_v.
        given_u = cluster_effects.total_given_domain(level.number)
        self.loading = given_u.loading
        self.cov_v = given_u.cov
        sampled_count = cluster_effects.mean.shape[1] - 1  # the last entry serves all the others
        self.is_sampled = level.number < sampled_count

    def sum_by_slice(self, values: Array) -> Array:
        """Sum ``(b, M, ...)`` over the clusters of each slice, which gives ``(b, D, ...)``."""
        return one_level.sum_groups(values, self.slice_index, self.slice_count)


class _ClusterKind(NamedTuple):
    """All the sampled clusters of each slice, or all the unsampled ones, taken together.

    Attributes
    ----------
    share : (b, D, K) their share in the slice's expected totals.
    loading : (b, D, K, K) their mean loading on u, weighted by their expected totals.
    """

    share: Array
    loading: Array


class _LognormalTotals:
    """The moments of the totals of exp(y). A *relative* covariance is divided by the two means.

    Attributes
    ----------
    mean : (b, D, K)
        Each slice's expected totals.
    share : (b, M, K)
        Each cluster's share in those.
    within_cov : (b, M, K, K)
        The relative covariance of a cluster's totals, less what it has in common with the others.
    kinds
        The sampled and the unsampled clusters. The unsampled all load on u alike. The sampled load
        little, so their mean loading will do, and no pair of clusters need be formed.
    relative_cov : (b, D, K, K)
        The relative covariance of each slice's totals.
    """

    def __init__(self, clusters: _Clusters, cell_sums: one_level.CellSums) -> None:
        effects = clusters.law.effects
        cov_e = clusters.law.errors.cov[:, None]
        cluster_means = cell_sums.expected(effects.mean, diagonal(effects.cov + cov_e))
        self.mean = clusters.sum_by_slice(cluster_means)
        self.share = cluster_means / as_divisor(self.mean)[:, clusters.slice_index]

        # Within a cluster: the units' errors, and the noise in its effect.
        # `overlap` is 1 / N for N equal units. `copies` counts the alike clusters that one stands
        # for.
        from_errors = cell_sums.overlap * np.expm1(cov_e)
        from_noise = -np.expm1(-clusters.cov_v) / clusters.copies[:, None, None]
        self.within_cov = np.exp(effects.cov) * (from_errors + from_noise)
        self.relative_cov = clusters.sum_by_slice(_outer(self.share, self.share) * self.within_cov)

        # Through u, clusters with the loadings L and L2 have the relative covariance
        # exp(L Var[u] L2') - 1.
        self.kinds = [
            self._kind(clusters, clusters.is_sampled),
            self._kind(clusters, ~clusters.is_sampled),
        ]
        for kind in self.kinds:
            for other in self.kinds:
                through_u = np.expm1(kind.loading @ clusters.cov_u @ transpose(other.loading))
                self.relative_cov += _outer(kind.share, other.share) * through_u

    def _kind(self, clusters: _Clusters, is_of_kind: Array) -> _ClusterKind:
        """Take the marked clusters ``(M,)`` of each slice together.

        The result has their share in the slice's expected totals, and their mean loading (the slope
        of a cluster's effect on the domain's effect u). Covariances through u are then needed only
        between the sampled and the unsampled kind, and not between all pairs of clusters.
        """
        cluster_share = np.where(is_of_kind[:, None], self.share, 0)
        share = clusters.sum_by_slice(cluster_share)
        weighted_loading = clusters.sum_by_slice(cluster_share[..., None] * clusters.loading)
        return _ClusterKind(share, weighted_loading / as_divisor(share)[..., None])


def _outer(left: Array, right: Array) -> Array:
    """Return the outer product ``(..., K, K)`` of each pair of vectors ``(..., K)``."""
    return left[..., :, None] * right[..., None, :]


def lognormal_moments(census: Census, batch: Batch) -> tuple[Array, Array]:
    """Return the mean ``(b, D, K)`` of the totals of exp(y), and the covariance of their logs.

    The mean is exact. The covariance is that of a lognormal with the totals' own covariance.
    """
    clusters = _Clusters(census, batch)
    cell_sums = one_level.sum_cells(clusters.census, batch.normal)
    totals = _LognormalTotals(clusters, cell_sums)
    return totals.mean, np.log1p(totals.relative_cov)


def roughness(census: Census, batch: Batch, known: Array) -> Array:
    """Return about the relative error ``(D,)`` in the ratio of means, if totals are lognormal.

    This is for a model with clusters. `exact.too_rough` uses it to decide where the formula for the
    ratio of means is safe.

    As in `totals.roughness`, it is the error in a total's third cumulant, over the variance of the
    log ratio. The batch has one member, and ``known`` ``(D, K)`` is the rest of each total.
    """
    clusters = _Clusters(census, batch)
    cell_sums = one_level.sum_cells(clusters.census, batch.normal, cubes=True)
    totals = _LognormalTotals(clusters, cell_sums)
    between = _cumulant_error_between_clusters(clusters, totals)
    within = _cumulant_error_within_clusters(clusters, cell_sums)
    cumulant_error = clusters.sum_by_slice(between + totals.share**3 * within)

    log_cov = np.log1p(totals.relative_cov)
    derivative = one_level.ratio_derivative(known, totals.mean)
    log_ratio_variance = one_level.quadratic_form(log_cov, derivative)
    worst = (cumulant_error * derivative**2).max(-1) / as_divisor(log_ratio_variance)
    return np.where(one_level.stays_positive(known, totals.mean, log_cov), worst, np.inf)[0]


def _cumulant_error_between_clusters(clusters: _Clusters, totals: _LognormalTotals) -> Array:
    """Return what each cluster ``(b, M, K)`` adds to the error, by being unlike the others.

    The error is that in the third cumulant of a slice's total, when the total is taken to be
    lognormal. A cluster's *share* is its part of the slice's expected total, and the two *kinds* of
    cluster are the sampled and the unsampled.

    A lognormal would be right if every cluster had the same relative covariance with its slice's
    total. The error is three times the variance of those covariances, weighted by the shares.

    `roughness` adds this up, to judge whether the lognormal approximation is safe.
    """
    slice_index = clusters.slice_index
    # A cluster covaries with the total through its own variance, and through the domain's effect u,
    # which it shares with each kind. A `loading` is the slope of a cluster's effect on u.
    cov_with_total = totals.share * diagonal(totals.within_cov)
    for kind in totals.kinds:
        kind_with_u = (kind.loading @ clusters.cov_u)[:, slice_index]
        log_cov_with_kind = (clusters.loading * kind_with_u).sum(-1)
        cov_with_total += kind.share[:, slice_index] * np.expm1(log_cov_with_kind)
    mean_cov_with_total = diagonal(totals.relative_cov)[:, slice_index]
    return 3 * totals.share * (cov_with_total - mean_cov_with_total) ** 2


def _cumulant_error_within_clusters(clusters: _Clusters, cell_sums: one_level.CellSums) -> Array:
    """Return the skewness ``(b, M, K)`` that each cluster's own total has beyond a lognormal's.

    It is a third cumulant relative to the cubed mean, less the 3 v^2 that goes with a variance v,
    which `_cumulant_error_between_clusters` has already counted.

    It has two sources, the units' errors and the cluster's own effect v. `roughness` adds it up, to
    judge whether a slice's total may be taken as lognormal.
    """
    # A unit's exp(e), over its mean, has the variance c and the third cumulant c^2 (c + 3).
    c = np.expm1(diagonal(clusters.law.errors.cov))[:, None]
    # For a cluster of N equal units, `cubes` is 1 / N^2 and `overlap` is 1 / N.
    third_cumulant = cell_sums.cubes * c**2 * (c + 3)
    variance = diagonal(cell_sums.overlap) * c
    variance_v = diagonal(clusters.cov_v)
    from_errors = (third_cumulant - 3 * variance**2) * np.exp(3 * variance_v)
    # A cluster may stand for several `copies` with independent effects, which average out.
    from_effect = np.expm1(variance_v) ** 3 / clusters.copies[:, None] ** 2
    return from_errors + from_effect


def linear_moments(census: Census, batch: Batch) -> tuple[Array, Array]:
    """Return the mean ``(b, D, K)`` and the covariance of the unobserved totals of y itself.

    Given u the clusters are independent, so their covariances add up. With cluster weights W, u
    then enters the slice's total as sum(W L) u, and its covariance is added once.

    Here u is the domain's effect, and the loading L is the slope of a cluster's whole effect on u.
    """
    clusters = _Clusters(census, batch)
    mean, marginal_cov = one_level.linear_moments(clusters.census, clusters.batch)
    # W, the total weight of each cluster's unobserved units.
    weight = clusters.census.rest_weight[:, None, None]

    # Swap the whole variance of each cluster's effect for the part that is left given u.
    effect_cov_given_u = clusters.cov_v / clusters.copies[:, None, None]
    cov_given_u = marginal_cov + weight**2 * (effect_cov_given_u - clusters.law.effects.cov)

    total_loading = clusters.sum_by_slice(weight * clusters.loading)
    from_u = total_loading @ clusters.cov_u @ transpose(total_loading)
    return clusters.sum_by_slice(mean), clusters.sum_by_slice(cov_given_u) + from_u


def curve_moments(curve: Curve, census: Census, batch: Batch) -> tuple[Array, Array]:
    """Return the mean and variance ``(b, D)`` of each slice's unobserved total of a `Curve`.

    The total is of a function of one unit, such as whether it is poor. The clusters of a slice
    share the domain's effect, so their totals covary.

    Write a cluster's expected total, given its effect, as a series of normalised Hermite
    polynomials in that effect, with the coefficients a_k. By Mehler's formula, two clusters i and j
    whose effects have the correlation r_ij have the covariance

        sum over k >= 1 of a_ik a_jk r_ij^k.

    The variance of the slice's total is that of each cluster, plus this for every pair.
    """
    clusters = _Clusters(census, batch)
    nodes, weights, means, variances = curve_at_nodes(curve, clusters.census, clusters.law)
    mean = np.tensordot(weights, means, 1)
    # A cluster may stand for several `copies`, each with an effect of its own.
    own_variance = np.tensordot(weights, variances + (means - mean) ** 2 / clusters.copies, 1)

    correlations = _correlations_with_u(curve, clusters)
    self_correlation = (correlations**2).sum(-1)  # r_ii, that between two copies of a cluster
    highest_degree = min(len(nodes) - 1, _MOST_TERMS)
    weighted_polynomials = weights[:, None] * hermevander(nodes, highest_degree)
    from_pairs = np.zeros((len(mean), census.slice_count))
    for k in range(1, highest_degree + 1):
        coefficient = np.tensordot(weighted_polynomials[:, k], means, 1) / np.sqrt(factorial(k))
        _add_all_pairs(from_pairs, clusters, coefficient, correlations, k)
        # Those pairs included each copy with itself, which its own variance has already counted.
        own_variance -= coefficient**2 * self_correlation**k / clusters.copies
    variance = clusters.sum_by_slice(own_variance) + from_pairs
    return clusters.sum_by_slice(mean), np.maximum(variance, 0)


def _correlations_with_u(curve: Curve, clusters: _Clusters) -> Array:
    """Return the correlations ``(b, M, K)`` of each cluster's c'(u + v) with the standardised u.

    Here u is the domain's effect, v the cluster's, and c (``curve.contrast``) the combination of
    the responses that the indicator reads. `curve_moments` needs the correlation of every two
    clusters, and these vectors give it without an M by M matrix.

    The standardised u has K independent parts, and is all that two clusters share. So the
    correlation r_ij of their effects is the inner product of their two vectors.
    """
    cholesky_of_u = root(clusters.cov_u)
    loading_on_u = curve.contrast @ clusters.loading
    covariances = apply(transpose(cholesky_of_u)[:, clusters.slice_index], loading_on_u)
    effect_sd = curve.spread(clusters.law.effects.cov)
    return covariances / as_divisor(effect_sd)[..., None]


def _add_all_pairs(
    totals: Array, clusters: _Clusters, coefficient: Array, correlations: Array, k: int
) -> None:
    """Add to ``totals`` ``(b, D)`` the sum of a_i a_j r_ij^k over all pairs of a slice's clusters.

    This is term k of the series for the covariances between clusters in `curve_moments`, where r_ij
    is the correlation of two clusters' effects. Forming all pairs would be slow.

    Here a is the ``coefficient``, and r_ij = p_i p_j + q_i q_j for the ``correlations`` (p, q).
    The binomial theorem turns the double sum into squares of single sums, so no pair is formed:

        sum over m of C(k, m) (sum over i of a_i p_i^m q_i^(k - m))^2.
    """
    p = correlations[..., 0]
    q = correlations[..., -1]
    has_two_responses = correlations.shape[-1] == 2
    powers_of_p = range(k + 1) if has_two_responses else [k]
    for m in powers_of_p:
        monomial = p**m * q ** (k - m)
        totals += comb(k, m) * clusters.sum_by_slice(coefficient * monomial) ** 2
