"""The deviance of `two_level`, from the cluster means and the scatter within clusters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .matrices import Array, invert, invert_scaled, transpose
from .objective import Evaluated
from .statistics import Statistics


@dataclass(frozen=True)
class Nesting:
    """The covariance of the cluster means, in the pieces from which its inverse is made.

    A *column* is a K-vector for each cluster, such as its mean residual. Methods take q of them at
    once, as ``(b, S, K, q)``.

    Attributes
    ----------
    sizes, domain : (S,) each cluster's units and domain; ``starts`` (D,) each domain's first.
    cluster_precision : (b, S, K, K) Q_c.
    noise, domain_precision : (b, D, K, K) N_d, and the inverse of N_d + Vu.
    log_determinant : (b,)
    """

    sizes: Array
    domain: Array
    starts: Array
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
        starts = np.flatnonzero(np.diff(domain, prepend=-1))
        noise, of_total = invert(np.add.reduceat(precision, starts, axis=1))
        domain_precision, of_domain = invert(noise + cov_u)
        log_determinant = np.log(by_size) @ counts + np.log(of_total * of_domain).sum(1)
        return cls(sizes, domain, starts, precision, noise, domain_precision, log_determinant)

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
        return np.add.reduceat(values, self.starts, axis=1)

    def centres(self, columns: Array) -> Array:
        """Return each domain's Q-weighted mean, ``(b, D, K, q)``."""
        return self.noise @ self.by_domain(self.cluster_precision @ columns)

    def solve(self, columns: Array) -> tuple[Array, Array, Array]:
        """Return the inverse covariance times the columns, its sums by domain, and the centres."""
        centres = self.centres(columns)
        sums = self.domain_precision @ centres
        effects = centres - self.noise @ sums
        return self.cluster_precision @ (columns - effects[:, self.domain]), sums, centres


def inner(left: Array, right: Array) -> Array:
    """Return the products ``(b, q, r)`` of columns ``(b, ..., q)`` with ``(b, ..., r)``."""
    flat = [side.reshape(len(side), -1, side.shape[-1]) for side in (left, right)]
    return transpose(flat[0]) @ flat[1]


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


def combine(columns: Array, weights: Array) -> Array:
    """Return combinations of columns ``(b, ..., q)``, with ``weights`` ``(b, q, r)``."""
    flat = columns.reshape(len(columns), -1, columns.shape[-1])
    return (flat @ weights).reshape(*columns.shape[:-1], -1)
