"""Sufficient statistics: one pass over the survey, after which nothing depends on n.

The likelihood splits into *size classes*, each a set of independent K-vectors with covariance
``Ve + size * Vu``. Class 0 holds the n - D within-domain contrasts (size 0). Each other class
holds the scaled means of all the domains that share one sample size. A *scatter* is a matrix of
sums of squares and products.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from .arrays import Array
from .batches import Batched, PerMember
from .matrices import transpose


@dataclass(frozen=True)
class Regressors:
    """The survey's covariates: everything that stays fixed when responses are redrawn.

    Each response's columns are replaced by an orthogonal basis with unit mean square, so that
    the user's centring and scaling cannot affect the numerics.

    Attributes
    ----------
    x : (n, p) the basis; rows are sorted by domain.
    owner : (p,) the response that each column belongs to.
    to_user, to_basis : (p, p) ``beta = to_user @ coefficients on x``, and its inverse.
    domain : (n,) each row's domain, from 0 to D - 1.
    sizes : (D,) sample sizes, all positive.
    x_mean : (D, p) domain means of ``x``.
    x_within : (n, p) ``x`` less its domain means.
    size_class : (D,) each domain's size class, from 1 to G - 1.
    class_size, class_count : (G,) the size, and the number of vectors, of each size class.
    xx : (G, p, p) scatter of ``x`` in each size class.
    """

    x: Array
    owner: Array
    to_user: Array
    to_basis: Array
    domain: Array
    sizes: Array
    x_mean: Array
    x_within: Array
    size_class: Array
    class_size: Array
    class_count: Array
    xx: Array

    @property
    def responses(self) -> int:
        """The number of responses, K."""
        return int(self.owner[-1]) + 1

    @cached_property
    def blocks(self) -> list[tuple[int, int, tuple[slice, slice], Array]]:
        """For each pair of responses, where its block of ``xx`` lies, and that block flattened."""
        edges = np.searchsorted(self.owner, np.arange(self.responses + 1))
        spans = list(enumerate(slice(start, stop) for start, stop in pairwise(edges)))
        return [
            (k, j, (rows, columns), self.xx[:, rows, columns].reshape(len(self.xx), -1))
            for k, rows in spans
            for j, columns in spans
        ]

    @cached_property
    def membership(self) -> Array:
        """The (p, K) indicator of which response owns each column."""
        return np.eye(self.responses)[self.owner]

    @cached_property
    def reml_constant(self) -> float:
        """What turns log|X'V^-1 X| on the basis into REML's term for the user's X."""
        log_basis = 2 * np.log(np.abs(np.diag(self.to_basis))).sum()
        return float(log_basis - len(self.owner) * np.log(2 * np.pi))

    def by_response(self, coefficients: Array) -> Array:
        """Spread coefficients ``(b, p)`` into matrices ``(b, p, K)``, so that x @ B fits y."""
        return coefficients[..., None] * self.membership

    def fitted(self, beta: Array) -> Array:
        """Return X beta, ``(b, n, K)``, for coefficients ``(b, p)`` on the user's scale."""
        return self.x @ self.by_response(beta @ self.to_basis.T)

    def response(self, k: int) -> Regressors:
        """Return the regressors of response ``k`` alone."""
        terms = self.owner == k
        return replace(
            self,
            x=self.x[:, terms],
            owner=np.zeros(terms.sum(), dtype=int),
            to_user=self.to_user[np.ix_(terms, terms)],
            to_basis=self.to_basis[np.ix_(terms, terms)],
            x_mean=self.x_mean[:, terms],
            x_within=self.x_within[:, terms],
            xx=self.xx[:, terms][:, :, terms],
        )


@dataclass(frozen=True)
class SizeClasses:
    """One data set's G size classes, with the ``scatter`` of [x | residuals], (G, p + K, p + K)."""

    size: Array
    count: Array
    scatter: Array


@dataclass(frozen=True)
class Statistics(Batched):
    """Sufficient statistics of b sets of responses on the same regressors.

    They describe least-squares residuals, not y itself, so no large sums are ever subtracted. The
    coefficients of those residuals are called ``delta``; `to_beta` turns them into the user's.

    Attributes
    ----------
    offset : (b, p) the least-squares coefficients on ``regressors.x`` that were taken out.
    y_mean : (b, D, K) domain means of the residuals.
    xy : (b, G, p, K) and yy : (b, G, K, K) scatter in each size class.
    """

    regressors: Regressors
    offset: PerMember
    y_mean: PerMember
    xy: PerMember
    yy: PerMember

    def __len__(self) -> int:
        return len(self.offset)

    def response(self, k: int) -> Statistics:
        """Return the statistics of response ``k`` alone."""
        terms, one = self.regressors.owner == k, slice(k, k + 1)
        return Statistics(
            self.regressors.response(k),
            self.offset[:, terms],
            self.y_mean[..., one],
            self.xy[:, :, terms][..., one],
            self.yy[..., one, one],
        )

    def to_beta(self, delta: Array) -> Array:
        """Turn coefficients of the residuals on ``regressors.x`` into the user's beta."""
        return (self.offset + delta) @ self.regressors.to_user.T

    def to_delta(self, beta: Array) -> Array:
        """Invert `to_beta`."""
        return beta @ self.regressors.to_basis.T - self.offset

    def residual_means(self, beta: Array) -> Array:
        """Return the domain means of y - X beta, ``(b, D, K)``."""
        return self.y_mean - self.regressors.x_mean @ self.regressors.by_response(
            self.to_delta(beta)
        )

    def size_classes(self) -> SizeClasses:
        """Return those of a single data set."""
        regressors, xy = self.regressors, self.xy[0]
        scatter = np.block([[regressors.xx, xy], [transpose(xy), self.yy[0]]])
        return SizeClasses(regressors.class_size, regressors.class_count, scatter)


def build_regressors(matrices: Sequence[Array], domain: Array) -> Regressors:
    """Prepare one full-rank ``(n, p_k)`` matrix per response; rows sorted by ``domain``."""
    n = len(domain)
    factors = [np.linalg.qr(matrix) for matrix in matrices]
    x = np.hstack([q for q, _ in factors]) * np.sqrt(n)
    to_basis = block_diag(*[r for _, r in factors]) / np.sqrt(n)
    owner = np.repeat(np.arange(len(matrices)), [matrix.shape[1] for matrix in matrices])
    return group_regressors(x, owner, to_basis, domain)


def group_regressors(x: Array, owner: Array, to_basis: Array, domain: Array) -> Regressors:
    """Summarise a basis by the groups of rows that share an effect: domains, or clusters."""
    n, sizes = len(domain), np.bincount(domain)
    x_mean = domain_means(x, sizes)
    x_within = x - x_mean[domain]
    distinct, size_class, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    between = [
        size * x_mean[size_class == g].T @ x_mean[size_class == g]
        for g, size in enumerate(distinct)
    ]
    return Regressors(
        x=x,
        owner=owner,
        to_user=solve_triangular(to_basis, np.eye(len(to_basis))),
        to_basis=to_basis,
        domain=domain,
        sizes=sizes,
        x_mean=x_mean,
        x_within=x_within,
        size_class=size_class + 1,
        class_size=np.r_[0, distinct].astype(float),
        class_count=np.r_[n - len(sizes), counts].astype(float),
        xx=np.stack([x_within.T @ x_within, *between]),
    )


def least_squares(regressors: Regressors, y: Array) -> tuple[Array, Array]:
    """Return the coefficients ``(b, p)`` and the residuals of ``y`` ``(b, n, K)`` on the basis."""
    offset = ((regressors.x.T @ y) * regressors.membership).sum(-1) / y.shape[1]
    residuals = regressors.x @ regressors.by_response(-offset)
    residuals += y
    return offset, residuals


def summarise(regressors: Regressors, y: Array) -> Statistics:
    """Reduce transformed responses ``(b, n, K)`` to their sufficient statistics."""
    offset, residuals = least_squares(regressors, y)
    y_mean = domain_means(residuals, regressors.sizes)
    residuals -= np.repeat(y_mean, regressors.sizes, axis=1)

    order = np.argsort(regressors.size_class, kind="stable")
    starts = np.searchsorted(regressors.size_class[order], np.arange(1, len(regressors.class_size)))
    weighted = (y_mean * regressors.sizes[:, None])[:, order, None, :]

    def classes(within: Array, means: Array) -> Array:
        between = np.add.reduceat(means[..., order, :, None] * weighted, starts, axis=1)
        return np.concatenate([(transpose(within) @ residuals)[:, None], between], axis=1)

    return Statistics(
        regressors,
        offset,
        y_mean,
        classes(regressors.x_within, regressors.x_mean),
        classes(residuals, y_mean),
    )


def domain_means(values: Array, sizes: Array) -> Array:
    """Average ``(..., n, K)`` over consecutive runs of rows of the given positive sizes."""
    return np.add.reduceat(values, np.cumsum(sizes) - sizes, axis=-2) / sizes[:, None]
