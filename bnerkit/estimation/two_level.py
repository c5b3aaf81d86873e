"""The model with clusters in domains, y = x'beta + u_d + v_dc + e: its likelihood and its law.

Deviations from a cluster's mean hold only errors, as in the one-level model. What is left are the
cluster means. Given u_d they are independent, with precisions ``Q_c = n_c (Ve + n_c Vc)^-1``. So
their Q-weighted mean sees u_d through noise of covariance ``N_d = (sum of Q_c)^-1``, and

    deviance = (the same for deviations within clusters)
               + sum_c [ log|Ve + n_c Vc| + (r_c - r_d)' Q_c (r_c - r_d) ]
               + sum_d [ log|N_d + Vu| - log|N_d| + r_d' (N_d + Vu)^-1 r_d ].

Neither Vu nor Vc is inverted. S counts the clusters.

V is linear in the m variance parameters; V_i is its derivative by the i-th.
With P = V^-1 - V^-1 X (X'V^-1 X)^-1 X'V^-1,

    gradient_i   = tr(P V_i) - y'P V_i P y
    hessian_ij   = 2 y'P V_i P V_j P y - tr(P V_i P V_j)

for REML; ML has V^-1 for P in the traces. The two parts of the Hessian have the same expectation,
so half of the first, the *average information*, is a cheap stand-in for it.

A *direction* is the K x K derivative of Vu, Vc or Ve: ``(b, 3, m / 3, K, K)`` holds them all. On
the cluster means, a direction E of Vu acts on all pairs of a domain's clusters, one of Vc on each
cluster, and one of Ve as E / n_c. Only the last acts on the deviations within clusters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from typing_extensions import override

from ..core.arrays import Array, run_starts
from ..core.laws import NestedErrorLaw
from ..core.levels import Grouping
from ..core.matrices import apply, combine, inner, invert, invert_scaled, symmetric_basis, transpose
from ..core.parameters import Parameters
from ..core.statistics import Regressors, Statistics, domain_means, summarise
from ..core.tree import Tree
from . import starts
from .likelihood import Evaluated, Likelihood

_ENTRIES = 4_000_000  # in one block of working columns


@dataclass(frozen=True)
class TwoLevel(Likelihood):
    """The two-level likelihood. ``stats`` takes the clusters for its groups."""

    grouping: Grouping
    stats: Statistics
    reml: bool = True

    def __len__(self) -> int:
        return len(self.stats)

    @property
    @override
    def regressors(self) -> Regressors:
        return self.grouping.regressors

    @property
    @override
    def counts(self) -> Array:
        return np.array(
            [*(len(level.domain) for level in self.grouping.levels), len(self.regressors.x)]
        )

    @property
    @override
    def vectors(self) -> int:
        return len(self.regressors.class_size) + len(self.grouping.domain)

    @override
    def response(self, k: int) -> TwoLevel:
        return TwoLevel(self.grouping.response(k), self.stats.response(k), self.reml)

    @override
    def of_responses(self, y: Array) -> TwoLevel:
        return replace(self, stats=summarise(self.stats.regressors, y))

    @override
    def evaluate(self, covs: Array) -> Evaluation:
        return evaluate(self.stats, self.grouping.domain, covs, reml=self.reml)

    @override
    def gradient(self, at: Evaluation) -> Array:
        return gradient(at, directions(at))

    @override
    def derivatives(self, at: Evaluation, frames: Array) -> tuple[Array, Array]:
        along = directions(at, frames)
        hessian = 2 * average_information(at, along) - traces(at, along)
        return gradient(at, along), hessian

    @override
    def quick_derivatives(self, at: Evaluation, frames: Array) -> tuple[Array, Array]:
        along = directions(at, frames)
        return gradient(at, along), average_information(at, along)

    @override
    def information(self, at: Evaluation) -> Array:
        return traces(at, directions(at)) / 2

    @override
    def moment_start(self) -> Array:
        clusters, means = np.bincount(self.grouping.domain), self.stats.y_mean
        cov_e = self.stats.yy[:, 0] / self.stats.regressors.class_count[0]
        centres = domain_means(means, clusters)
        within = means - centres[:, self.grouping.domain]
        between = transpose(within) @ within / (clusters - 1).sum()
        cov_u = transpose(centres) @ centres / len(clusters)
        # Both mean squares hold the noise of the levels below, so they are cut down.
        small = 0.02 * cov_e[:, None] / self.mean_sizes[:, None, None]
        effects = 0.6 * np.stack([cov_u, between], axis=1) + small
        return np.concatenate([effects, cov_e[:, None]], axis=1)

    @override
    def wide_starts(self) -> Array:
        return starts.for_two_levels(self.moment_start()[0, -1])

    @override
    def levels_disagree(self, covs: Array) -> bool:
        by_cluster = self.stats.regressors
        means = np.hstack([by_cluster.x_mean, self.stats.y_mean[0]])
        cov = covs[1] + covs[2] * np.mean(1 / by_cluster.sizes)
        between = starts.clusters_disagree(means, self.grouping.domain, cov)
        return between or starts.errors_disagree(self.stats, covs[2])

    @override
    def law(self, parameters: Parameters, sampled: Array | None = None) -> NestedErrorLaw:
        sizes, means = self.stats.regressors.sizes, self.stats.residual_means(parameters.beta)
        tree = Tree.of_whole_rows(parameters.covs, sizes, self.grouping.domain)
        effects = tree.law(apply(tree.levels[-1].precision, means)[..., None], parameters.covs)
        domains = self.grouping.levels[0].domain if sampled is None else sampled
        return NestedErrorLaw.of(parameters, self.regressors.owner, effects.in_domains(domains))


@dataclass(frozen=True)
class Nesting:
    """The covariance of the cluster means, in the pieces from which its inverse is made.

    A *column* is a K-vector for each cluster, such as its mean residual. Methods take q of them at
    once, as ``(b, S, K, q)``.

    Attributes
    ----------
    sizes, domain : (S,) each cluster's units and domain; ``firsts`` (D,) each domain's first.
    cluster_precision : (b, S, K, K) Q_c.
    noise, domain_precision : (b, D, K, K) N_d, and the inverse of N_d + Vu.
    log_determinant : (b,)
    """

    sizes: Array
    domain: Array
    firsts: Array
    cluster_precision: Array
    noise: Array
    domain_precision: Array
    log_determinant: Array

    @classmethod
    def at(cls, covs: Array, sizes: Array, domain: Array) -> Nesting:
        """Prepare the pieces for covariances ``(b, 3, K, K)``."""
        cov_u, cov_c, cov_e = covs[:, :1], covs[:, 1:2], covs[:, 2:]
        distinct, which, counts = np.unique(sizes, return_inverse=True, return_counts=True)
        inverse, by_size = invert(cov_e + distinct[:, None, None] * cov_c)
        precision = (distinct[:, None, None] * inverse)[:, which]
        firsts = run_starts(domain)
        noise, of_total = invert(np.add.reduceat(precision, firsts, axis=1))
        domain_precision, of_domain = invert(noise + cov_u)
        log_determinant = np.log(by_size) @ counts + np.log(of_total * of_domain).sum(1)
        return cls(sizes, domain, firsts, precision, noise, domain_precision, log_determinant)

    @property
    def effect_cov(self) -> Array:
        """The covariance C_d of u_d given the sample."""
        return self.noise - self.noise @ self.domain_precision @ self.noise

    @property
    def shared(self) -> Array:
        """Q_c C_d Q_c, which the domain effect takes from each cluster's precision."""
        return self.cluster_precision @ self.effect_cov[:, self.domain] @ self.cluster_precision

    def by_domain(self, values: Array) -> Array:
        """Sum ``(b, S, ...)`` over the clusters of each domain."""
        return np.add.reduceat(values, self.firsts, axis=1)

    def centres(self, columns: Array) -> Array:
        """Return each domain's Q-weighted mean, ``(b, D, K, q)``."""
        return self.noise @ self.by_domain(self.cluster_precision @ columns)

    def solve(self, columns: Array) -> tuple[Array, Array, Array]:
        """Return the inverse covariance times the columns, its sums by domain, and the centres."""
        centres = self.centres(columns)
        sums = self.domain_precision @ centres
        effects = centres - self.noise @ sums
        return self.cluster_precision @ (columns - effects[:, self.domain]), sums, centres


@dataclass(frozen=True)
class Evaluation(Evaluated):
    """The likelihood at b sets of covariances.

    Attributes
    ----------
    error_precision : (b, K, K) the inverse of Ve.
    x_solved, x_sums : (b, S, K, p), (b, D, K, p) `Nesting.solve` of the terms.
    solved, sums : (b, S, K, 1), (b, D, K, 1) the same of the residuals.
    x_residual, scatter : (b, p, K), (b, K, K) within clusters.
    """

    stats: Statistics
    reml: bool
    nesting: Nesting
    deviance: Array
    delta: Array
    delta_cov: Array
    error_precision: Array
    x_solved: Array
    x_sums: Array
    solved: Array
    sums: Array
    x_residual: Array
    scatter: Array


def evaluate(stats: Statistics, domain: Array, covs: Array, *, reml: bool) -> Evaluation:
    """Evaluate the deviance; ``stats`` holds b data sets or one, grouped by cluster."""
    regressors, owner = stats.regressors, stats.regressors.owner
    (n, p), xx, xy = regressors.x.shape, regressors.xx[0], stats.xy[:, 0]
    columns = np.empty((*stats.y_mean.shape, p + 1))
    columns[..., :p] = regressors.x_mean[:, None] * regressors.membership.T
    columns[..., p] = stats.y_mean
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        nesting = Nesting.at(covs, regressors.sizes, domain)
        precision, determinant = invert(covs[:, -1])
        solved, sums, centres = nesting.solve(columns)
        # Taking the centres out first keeps large domain effects from cancelling.
        form = inner(columns - centres[:, domain], solved) + inner(centres, sums)
        information = form[:, :p, :p] + xx * precision[:, owner[:, None], owner]
        score = form[:, :p, p] + (xy * precision[:, owner]).sum(-1)
        delta_cov, log_information = invert_scaled((information + transpose(information)) / 2)
        delta = (delta_cov @ score[..., None])[..., 0]

        coefficients = regressors.by_response(delta)
        x_residual = xy - xx @ coefficients
        scatter = (
            stats.yy[:, 0] - transpose(xy) @ coefficients - transpose(coefficients) @ x_residual
        )
        to_residual = np.c_[-delta, np.ones(len(delta))][..., None]
        deviance = (
            n * regressors.responses * np.log(2 * np.pi)
            + regressors.class_count[0] * np.log(determinant)
            + nesting.log_determinant
            + (precision * scatter).sum((1, 2))
            + (transpose(to_residual) @ form @ to_residual)[:, 0, 0]
        )
        residuals = combine(solved, to_residual), combine(sums, to_residual)
    if reml:
        deviance = deviance + log_information + regressors.reml_constant
    terms = (solved[..., :p], sums[..., :p])
    return Evaluation(
        stats,
        reml,
        nesting,
        deviance,
        delta,
        delta_cov,
        precision,
        *terms,
        *residuals,
        x_residual,
        scatter,
    )


def directions(at: Evaluation, frames: Array | None = None) -> Array:
    """Return the derivatives of ``F A F'`` by the entries of A; by default F is the identity."""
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
    changes = _precision_derivatives(at, along)[:, :, at.stats.regressors.owner]
    with_terms[:, -along.shape[2] :] += (changes * at.x_residual[:, None]).sum(-1)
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
    changes = _precision_derivatives(at, along)
    through[:, -along.shape[2] :] += regressors.xx[0] * changes[:, :, owner[:, None], owner]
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
    product = precision @ of_clusters
    sums = nesting.by_domain(product @ precision)
    reach = (nesting.noise @ nesting.domain_precision)[:, :, None]
    lower = _pairs(product - 2 * nesting.shared[:, :, None] @ of_clusters, product)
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
    count, changes = along.shape[2], _precision_derivatives(at, along)
    total = np.zeros((len(changes), 3 * count, 3 * count))
    right = along[:, 2] @ (at.error_precision @ scatter)[:, None]
    total[:, -count:, -count:] = _pairs(changes[:, None], right[:, None])
    return total


def _precision_derivatives(at: Evaluation, along: Array) -> Array:
    """Return Ve^-1 E Ve^-1 for each direction of Ve."""
    return at.error_precision[:, None] @ along[:, 2] @ at.error_precision[:, None]


def _leverage(at: Evaluation) -> Array:
    """Return X (X'V^-1 X)^-1 X' within clusters, which REML adds to the residual scatter."""
    regressors = at.stats.regressors
    return regressors.membership.T @ (at.delta_cov * regressors.xx[0]) @ regressors.membership
