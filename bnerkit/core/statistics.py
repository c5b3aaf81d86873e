"""Sufficient statistics: one pass over the survey, after which nothing depends on n.

The likelihood splits into *strata*, each a set of independent K-vectors with covariance
``Ve + size * Vu``. Stratum 0 holds the n - D within-domain contrasts (size 0). Each other stratum
holds the scaled means of all the domains that share one sample size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from .matrices import Array, transpose


@dataclass(frozen=True)
class Design:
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
    stratum : (D,) each domain's stratum, from 1 to G - 1.
    stratum_size, stratum_count : (G,) the size, and the number of vectors, of each stratum.
    xx : (G, p, p) scatter of ``x`` in each stratum.
    """

    x: Array
    owner: Array
    to_user: Array
    to_basis: Array
    domain: Array
    sizes: Array
    x_mean: Array
    x_within: Array
    stratum: Array
    stratum_size: Array
    stratum_count: Array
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

    def by_response(self, coefficients: Array) -> Array:
        """Spread coefficients ``(b, p)`` into matrices ``(b, p, K)``, so that x @ B fits y."""
        return coefficients[..., None] * self.membership

    def fitted(self, beta: Array) -> Array:
        """Return X beta, ``(b, n, K)``, for coefficients ``(b, p)`` on the user's scale."""
        return self.x @ self.by_response(beta @ self.to_basis.T)

    def response(self, k: int) -> Design:
        """Return the design of response ``k`` alone."""
        own = self.owner == k
        return replace(
            self,
            x=self.x[:, own],
            owner=np.zeros(own.sum(), dtype=int),
            to_user=self.to_user[np.ix_(own, own)],
            to_basis=self.to_basis[np.ix_(own, own)],
            x_mean=self.x_mean[:, own],
            x_within=self.x_within[:, own],
            xx=self.xx[:, own][:, :, own],
        )


@dataclass(frozen=True)
class Statistics:
    """Sufficient statistics of b sets of responses on one design.

    They describe least-squares residuals, not y itself, so no large sums are ever subtracted.

    Attributes
    ----------
    offset : (b, p) the least-squares coefficients on ``design.x`` that were taken out.
    y_mean : (b, D, K) domain means of the residuals.
    xy : (b, G, p, K) and yy : (b, G, K, K) scatter in each stratum.
    """

    design: Design
    offset: Array
    y_mean: Array
    xy: Array
    yy: Array

    def __len__(self) -> int:
        return len(self.offset)

    def take(self, index: Array) -> Statistics:
        """Select or repeat members of the batch."""
        return Statistics(
            self.design, self.offset[index], self.y_mean[index], self.xy[index], self.yy[index]
        )

    def response(self, k: int) -> Statistics:
        """Return the statistics of response ``k`` alone."""
        own, one = self.design.owner == k, slice(k, k + 1)
        return Statistics(
            self.design.response(k),
            self.offset[:, own],
            self.y_mean[..., one],
            self.xy[:, :, own][..., one],
            self.yy[..., one, one],
        )

    def to_beta(self, shift: Array) -> Array:
        """Turn coefficients of the residuals on ``design.x`` into the user's beta."""
        return (self.offset + shift) @ self.design.to_user.T

    def to_shift(self, beta: Array) -> Array:
        """Invert `to_beta`."""
        return beta @ self.design.to_basis.T - self.offset

    def residual_means(self, beta: Array) -> Array:
        """Return the domain means of y - X beta, ``(b, D, K)``."""
        return self.y_mean - self.design.x_mean @ self.design.by_response(self.to_shift(beta))


def build_design(matrices: Sequence[Array], domain: Array) -> Design:
    """Prepare one full-rank ``(n, p_k)`` matrix per response; rows sorted by ``domain``."""
    n = len(domain)
    factors = [np.linalg.qr(matrix) for matrix in matrices]
    x = np.hstack([q for q, _ in factors]) * np.sqrt(n)
    to_basis = block_diag(*[r for _, r in factors]) / np.sqrt(n)
    sizes = np.bincount(domain)
    x_mean = domain_means(x, sizes)
    x_within = x - x_mean[domain]
    distinct, stratum, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    between = [
        size * x_mean[stratum == g].T @ x_mean[stratum == g] for g, size in enumerate(distinct)
    ]
    return Design(
        x=x,
        owner=np.repeat(np.arange(len(matrices)), [matrix.shape[1] for matrix in matrices]),
        to_user=solve_triangular(to_basis, np.eye(len(to_basis))),
        to_basis=to_basis,
        domain=domain,
        sizes=sizes,
        x_mean=x_mean,
        x_within=x_within,
        stratum=stratum + 1,
        stratum_size=np.r_[0, distinct].astype(float),
        stratum_count=np.r_[n - len(sizes), counts].astype(float),
        xx=np.stack([x_within.T @ x_within, *between]),
    )


def summarise(design: Design, y: Array) -> Statistics:
    """Reduce transformed responses ``(b, n, K)`` to their sufficient statistics."""
    offset = ((design.x.T @ y) * design.membership).sum(-1) / y.shape[1]
    residuals = design.x @ design.by_response(-offset)
    residuals += y
    y_mean = domain_means(residuals, design.sizes)
    residuals -= np.repeat(y_mean, design.sizes, axis=1)

    order = np.argsort(design.stratum, kind="stable")
    starts = np.searchsorted(design.stratum[order], np.arange(1, len(design.stratum_size)))
    weighted = (y_mean * design.sizes[:, None])[:, order, None, :]

    def strata(within: Array, means: Array) -> Array:
        between = np.add.reduceat(means[..., order, :, None] * weighted, starts, axis=1)
        return np.concatenate([(transpose(within) @ residuals)[:, None], between], axis=1)

    return Statistics(
        design, offset, y_mean, strata(design.x_within, design.x_mean), strata(residuals, y_mean)
    )


def domain_means(values: Array, sizes: Array) -> Array:
    """Average ``(..., n, K)`` over consecutive runs of rows of the given positive sizes."""
    return np.add.reduceat(values, np.cumsum(sizes) - sizes, axis=-2) / sizes[:, None]
