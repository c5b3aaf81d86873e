"""Sufficient statistics: one pass over the survey, after which the likelihood never reads a row.

As in the analysis of variance, the n units split into independent pieces, each a K-vector:

- n - D contrasts within domains, whose covariance is Ve;
- D domain means. Times the root of its sample size n_d, each has the covariance Ve + n_d Vu.

A *size class* holds the pieces that share a covariance, ``Ve + size * Vu``. Class 0 has the
contrasts, with size 0. Each other class has the means of all the domains with one sample size. The
likelihood needs only each class's *scatter*: its matrix of sums of squares and products.

In the shapes, b counts data sets, n units, p terms, K responses, D domains and G size classes.

A *term* is a column of the design matrix, and its *owner* is the response whose formula has it. The
*basis* is an orthogonal version of the terms, which gives the same fitted values. *delta* is the
coefficients on that basis less their ordinary least squares values, the *offset*.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from .arrays import Array
from .batches import Batched, PerMember
from .matrices import transpose


class ScatterBlock(NamedTuple):
    """The part of the terms' scatter that pairs the terms of one response with another's."""

    row_response: int
    column_response: int
    position: tuple[slice, slice]  # its rows and columns in a p x p matrix
    flattened: Array  # (G, rows * columns) its entries in each size class


@dataclass(frozen=True)
class Regressors:
    """The survey's covariates: everything that stays fixed when responses are redrawn.

    Each response's columns are replaced by an orthogonal *basis* whose columns have a mean square
    of 1, so that the user's centring and scaling cannot affect the numerical accuracy.

    Attributes
    ----------
    x : (n, p) the basis. The rows are sorted by domain.
    owner : (p,) the response that each column belongs to, in ascending order.
    to_user : (p, p) turns coefficients on the basis into the user's beta.
    to_basis : (p, p) its inverse. The user's design matrix is ``x @ to_basis``.
    domain : (n,) each row's domain, from 0 to D - 1.
    sizes : (D,) sample sizes, all positive.
    x_mean : (D, p) domain means of ``x``.
    x_within : (n, p) ``x`` less its domain means.
    size_class : (D,) each domain's size class, from 1 to G - 1.
    class_size, class_count : (G,) the size, and the number of K-vectors, of each size class.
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
    def blocks(self) -> list[ScatterBlock]:
        """The scatter ``xx``, cut into a block for each pair of responses.

        X'V^-1 X multiplies each block by one entry of a size class's inverse covariance.
        """
        # `owner` is sorted, so each response's terms are one slice: [0, 0, 1] has edges 0, 2, 3.
        edges = np.searchsorted(self.owner, np.arange(self.responses + 1))
        terms_of_response = [slice(start, stop) for start, stop in pairwise(edges)]
        blocks = []
        for row_response, rows in enumerate(terms_of_response):
            for column_response, columns in enumerate(terms_of_response):
                entries = self.xx[:, rows, columns].reshape(len(self.xx), -1)
                blocks.append(ScatterBlock(row_response, column_response, (rows, columns), entries))
        return blocks

    @cached_property
    def membership(self) -> Array:
        """A ``(p, K)`` matrix that is 1 where a term belongs to a response, and 0 elsewhere.

        The terms of both responses sit side by side in one design matrix, and ``owner`` gives each
        term's response. For the owners [0, 0, 1], this picks those rows of the identity: [[1, 0],
        [1, 0], [0, 1]]. Multiplying by it blanks out the terms of the other response.
        """
        return np.eye(self.responses)[self.owner]

    @cached_property
    def reml_constant(self) -> float:
        """The constant in REML's deviance that is added to log|X'V^-1 X| on the basis.

        For the user's X, that log determinant is larger by 2 log|to_basis|. Integrating beta out
        also takes away p log(2 pi).
        """
        log_determinant = np.log(np.abs(np.diag(self.to_basis))).sum()  # it is triangular
        terms = len(self.owner)
        return float(2 * log_determinant - terms * np.log(2 * np.pi))

    def by_response(self, coefficients: Array) -> Array:
        """Turn coefficients ``(b, p)`` into matrices B ``(b, p, K)`` with a column per response.

        Each column is zero for the other response's terms, so ``x @ B`` gives the fitted values.

        If the first two terms belong to response 0 and the third to response 1, then [a, b, c]
        becomes [[a, 0], [b, 0], [0, c]].
        """
        # `membership` (p, K) is 1 where a term belongs to a response, and 0 elsewhere.
        return coefficients[..., None] * self.membership

    def fitted(self, beta: Array) -> Array:
        """Return X beta, ``(b, n, K)``, for coefficients ``(b, p)`` on the user's scale."""
        # The user's X is `x @ to_basis`, so X beta is `x` times these coefficients.
        on_basis = beta @ self.to_basis.T
        return self.x @ self.by_response(on_basis)

    def response(self, k: int) -> Regressors:
        """Return the regressors of response ``k`` alone.

        They serve to fit that response by itself, as in the model without correlations.
        """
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
    """The size classes of a single data set.

    Attributes
    ----------
    size, count : (G,) the size, and the number of K-vectors, of each class.
    scatter : (G, p + K, p + K) the scatter of the terms and the residuals, side by side.
    """

    size: Array
    count: Array
    scatter: Array


@dataclass(frozen=True)
class Statistics(Batched):
    """Sufficient statistics of b sets of responses on the same regressors.

    They describe the residuals from ordinary least squares, and not y itself, so no large sums are
    ever subtracted. The coefficients of a regression of those residuals on the basis are called
    ``delta``, and `to_beta` turns them into the user's beta.

    Attributes
    ----------
    offset : (b, p) the least squares coefficients on ``regressors.x`` that were taken out.
    y_mean : (b, D, K) domain means of the residuals.
    xy : (b, G, p, K) products of the terms with the residuals, in each size class.
    yy : (b, G, K, K) scatter of the residuals, in each size class.
    """

    regressors: Regressors
    offset: PerMember
    y_mean: PerMember
    xy: PerMember
    yy: PerMember

    def __len__(self) -> int:
        return len(self.offset)

    def response(self, k: int) -> Statistics:
        """Return the statistics of response ``k`` alone.

        They serve to fit that response by itself, as in the model without correlations.
        """
        terms = self.regressors.owner == k
        only_k = slice(k, k + 1)
        return Statistics(
            self.regressors.response(k),
            offset=self.offset[:, terms],
            y_mean=self.y_mean[..., only_k],
            xy=self.xy[:, :, terms][..., only_k],
            yy=self.yy[..., only_k, only_k],
        )

    def to_beta(self, delta: Array) -> Array:
        """Turn coefficients ``(b, p)`` of the residuals on the basis into the user's beta."""
        on_basis = self.offset + delta
        return on_basis @ self.regressors.to_user.T

    def to_delta(self, beta: Array) -> Array:
        """Turn the user's beta ``(b, p)`` into coefficients of the residuals on the basis."""
        on_basis = beta @ self.regressors.to_basis.T
        return on_basis - self.offset

    def residual_means(self, beta: Array) -> Array:
        """Return the domain means of y - X beta, ``(b, D, K)``.

        The random effects are predicted from these. ``y_mean`` has the least squares fit taken out
        already, so only the fit of beta's difference from it is left to subtract.
        """
        # That difference, as (b, p, K), with each response's coefficients in its own column.
        delta = self.regressors.by_response(self.to_delta(beta))
        return self.y_mean - self.regressors.x_mean @ delta

    def size_classes(self) -> SizeClasses:
        """Return the size classes of the first data set, with all their scatter in one matrix.

        That is the layout in which the Bayesian densities, and the check for several maxima, read
        the survey.
        """
        regressors = self.regressors
        xy = self.xy[0]
        scatter = np.block([[regressors.xx, xy], [transpose(xy), self.yy[0]]])
        return SizeClasses(regressors.class_size, regressors.class_count, scatter)


def build_regressors(matrices: Sequence[Array], domain: Array) -> Regressors:
    """Prepare each response's design matrix ``(n, p_k)``, which must have full rank.

    The rows are sorted by ``domain``. A QR decomposition, X = Q R, gives the basis sqrt(n) Q.
    """
    n = len(domain)
    decompositions = [np.linalg.qr(matrix) for matrix in matrices]
    basis = np.hstack([qr.Q for qr in decompositions]) * np.sqrt(n)
    to_basis = block_diag(*[qr.R for qr in decompositions]) / np.sqrt(n)
    terms_per_response = [matrix.shape[1] for matrix in matrices]
    owner = np.repeat(np.arange(len(matrices)), terms_per_response)
    return group_regressors(basis, owner, to_basis, domain)


def group_regressors(x: Array, owner: Array, to_basis: Array, domain: Array) -> Regressors:
    """Work out the means and the scatter of the basis ``x``, for rows sorted by ``domain``.

    To summarise by cluster instead, pass each row's cluster as its ``domain``.

    They do not depend on the responses, so this is done once and serves every bootstrap refit.

    The scatter of size class 0 is W'W, where W is ``x`` less its domain means. That of the domains
    with m units each is m M'M, where M has their means as rows. Together they add up to x'x.
    """
    sizes = np.bincount(domain)
    x_mean = domain_means(x, sizes)
    x_within = x - x_mean[domain]
    distinct_sizes, size_rank, domains_per_size = np.unique(
        sizes, return_inverse=True, return_counts=True
    )

    scatters = [x_within.T @ x_within]
    for rank, size in enumerate(distinct_sizes):
        means = x_mean[size_rank == rank]
        scatters.append(size * means.T @ means)

    contrasts = len(domain) - len(sizes)
    return Regressors(
        x=x,
        owner=owner,
        to_user=solve_triangular(to_basis, np.eye(len(to_basis))),
        to_basis=to_basis,
        domain=domain,
        sizes=sizes,
        x_mean=x_mean,
        x_within=x_within,
        size_class=size_rank + 1,  # class 0 holds the contrasts
        class_size=np.r_[0, distinct_sizes].astype(float),
        class_count=np.r_[contrasts, domains_per_size].astype(float),
        xx=np.stack(scatters),
    )


def least_squares(regressors: Regressors, y: Array) -> tuple[Array, Array]:
    """Regress ``y`` ``(b, n, K)`` on the basis. Return the coefficients ``(b, p)`` and residuals.

    On the basis X'X = n I, so each response's coefficients are simply X'y / n.
    """
    n = y.shape[1]
    with_every_response = regressors.x.T @ y  # (b, p, K)
    # Keep each term's product with its own response. `membership` (p, K) is 1 there, else 0.
    with_own_response = (with_every_response * regressors.membership).sum(-1)
    coefficients = with_own_response / n
    # This is y less the fitted values, without a second array of y's size.
    residuals = regressors.x @ regressors.by_response(-coefficients)
    residuals += y
    return coefficients, residuals


def summarise(regressors: Regressors, y: Array) -> Statistics:
    """Reduce transformed responses ``(b, n, K)`` to their sufficient statistics.

    The least squares fit is taken out first, and the residuals are split into domain means and
    deviations from those. The statistics are their sums of products with the terms (``xy``) and
    with themselves (``yy``). Those are kept apart for the deviations, and for the means of the
    domains of each sample size, since each such *size class* has its own covariance.
    """
    offset, residuals = least_squares(regressors, y)
    y_mean = domain_means(residuals, regressors.sizes)
    y_within = residuals  # changed in place, to save memory
    y_within -= np.repeat(y_mean, regressors.sizes, axis=1)

    # The domains in the order of their size classes, and where each class begins in that order.
    order = np.argsort(regressors.size_class, kind="stable")
    classes_of_means = np.arange(1, len(regressors.class_size))
    class_starts = np.searchsorted(regressors.size_class[order], classes_of_means)
    y_total = y_mean * regressors.sizes[:, None]
    ordered_y_total = y_total[:, order, None, :]

    def products_with_y(within: Array, means: Array) -> Array:
        """Return each size class's sums of products of q columns with y, ``(b, G, q, K)``.

        Class 0 multiplies their deviations ``within`` domains, and the others their ``means``.
        """
        of_contrasts = transpose(within) @ y_within
        of_domains = means[..., order, :, None] * ordered_y_total  # n_d mean_d y_mean_d'
        of_classes = np.add.reduceat(of_domains, class_starts, axis=1)
        return np.concatenate([of_contrasts[:, None], of_classes], axis=1)

    xy = products_with_y(regressors.x_within, regressors.x_mean)
    yy = products_with_y(y_within, y_mean)
    return Statistics(regressors, offset, y_mean, xy, yy)


def domain_means(values: Array, sizes: Array) -> Array:
    """Average ``(..., n, K)`` over successive runs of rows, of the given positive ``sizes``."""
    first_rows = np.cumsum(sizes) - sizes
    return np.add.reduceat(values, first_rows, axis=-2) / sizes[:, None]
