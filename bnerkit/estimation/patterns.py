"""Sufficient statistics when rows differ in which responses they show, or in their error's scale.

A row's *pattern* is the set of responses that it shows; NaN marks the others. Rows that share a
group and a pattern are alike, so their count, their means and their scatter around those means say
all. Each data set of a batch may have patterns of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array, quotient
from ..core.batches import Batched, PerMember
from ..core.levels import Grouping
from ..core.matrices import transpose
from ..core.statistics import Regressors, SizeClasses

_PATTERNS = {1: np.array([[True]]), 2: np.array([[True, True], [True, False], [False, True]])}


@dataclass(frozen=True)
class Patterns(Batched):
    """The statistics of b data sets in G groups and M patterns. They describe ``[x | residuals]``.

    Attributes
    ----------
    shown : (M, K) the patterns that occur.
    offset : (b, p) the least-squares coefficients that were taken out.
    count : (b, G, M) rows, or their mass.
    means : (b, G, M, p + K)
    within : (b, M, p + K, p + K) the scatter around them, in units of each group's scale.
    scales : (b, G, K) the standard deviation of each group's errors, over the common one.
    powers : for each level, (b, groups or 1) what its groups count for; see `scaled_weights`.
    """

    grouping: Grouping
    shown: Array
    offset: PerMember
    count: PerMember
    means: PerMember
    within: PerMember
    scales: PerMember
    powers: tuple[PerMember, ...]

    def response(self, k: int) -> Patterns:
        """Return the statistics of response ``k`` alone."""
        terms, kept, one = self.owner == k, self.shown[:, k], slice(k, k + 1)
        return replace(
            self,
            grouping=self.grouping.response(k),
            shown=self.shown[kept, one],
            offset=self.offset[:, self.grouping.regressors.owner == k],
            count=self.count[..., kept],
            means=self.means[:, :, kept][..., terms],
            within=self.within[:, kept][:, :, terms][..., terms],
            scales=self.scales[..., one],
        )

    @property
    def regressors(self) -> Regressors:
        """The terms."""
        return self.grouping.regressors

    def to_beta(self, delta: Array) -> Array:
        """Turn coefficients of the residuals into the user's beta."""
        return (self.offset + delta) @ self.regressors.to_user.T

    @property
    def owner(self) -> Array:
        """The response of each of the p + K columns."""
        return np.r_[self.grouping.regressors.owner, np.arange(self.shown.shape[1])]

    def columns(self) -> Array:
        """Return the mean of each response's ``[x | residual]``, ``(b, G, M, K, p + 1)``."""
        membership = self.grouping.regressors.membership
        terms = self.means[..., None, : len(membership)] * membership.T
        return np.concatenate([terms, self.means[..., len(membership) :, None]], axis=-1)

    def residual_means(self, beta: Array) -> Array:
        """Return the means of y - X beta, ``(b, G, M, K)``."""
        regressors, terms = self.grouping.regressors, beta.shape[-1]
        coefficients = regressors.by_response(beta @ regressors.to_basis.T - self.offset)
        return self.means[..., terms:] - self.means[..., :terms] @ coefficients[:, None]

    def by_response(self, values: Array) -> tuple[Array, Array]:
        """Average ``(b, G, M, K)`` over the rows that show each response; also count those."""
        count = self.count[..., None] * self.shown
        total = count.sum(2)
        return quotient((values * count).sum(2), total), total

    def size_classes(self) -> SizeClasses:
        """Return those of one data set of whole rows, in which each domain's mass is its size."""
        size, means = self.count[0, :, 0], self.means[0, :, 0]
        between = size[:, None, None] * means[:, :, None] * means[:, None]
        count = np.r_[(size - 1).sum(), np.ones(len(size))]
        return SizeClasses(np.r_[0, size], count, np.concatenate([self.within[0], between]))


def summarise_patterns(
    grouping: Grouping,
    y: Array,
    scales: Array,
    mass: Array | float = 1.0,
    powers: Sequence[Array] = (),
) -> Patterns:
    """Reduce ``y`` ``(b, n, K)``, given each group's ``scales`` and each row's ``mass``.

    Whatever all the data sets share, such as the terms' means, is worked out once.
    """
    regressors, seen = grouping.regressors, shown_in(y)
    offset, residuals = _least_squares(regressors, y, seen)
    is_pattern = [(seen == pattern).all(-1) for pattern in _PATTERNS[y.shape[-1]]]
    occurring = [m for m, rows in enumerate(is_pattern) if rows.any()] or [0]
    (count, _, size), terms, groups = y.shape, len(regressors.owner), len(grouping.domain)
    counts = np.empty((count, groups, len(occurring)))
    means = np.empty((*counts.shape, terms + size))
    within = np.empty((count, len(occurring), terms + size, terms + size))
    for m, pattern in enumerate(occurring):
        weight = (mass * is_pattern[pattern])[..., None]
        counts[..., m] = grouping.total(weight[..., 0], -1)
        root_weight = np.sqrt(weight) / scales.take(grouping.group, axis=1)
        deviations = []
        for values, owner, columns in (
            (regressors.x, regressors.owner, slice(terms)),
            (residuals, slice(None), slice(terms, None)),
        ):
            means[:, :, m, columns] = mean = grouping.means(values, weight)
            deviations.append((values - mean.take(grouping.group, 1)) * root_weight[..., owner])
        x, r = deviations
        within[:, m, :terms, :terms] = transpose(x) @ x
        within[:, m, :terms, terms:] = crossed = transpose(x) @ r
        within[:, m, terms:, :terms] = transpose(crossed)
        within[:, m, terms:, terms:] = transpose(r) @ r

    def each(values: Array) -> Array:
        return np.broadcast_to(values, (count, *values.shape[1:]))

    powers = tuple(map(each, powers or [np.ones((1, 1))] * len(grouping.levels)))
    shown = _PATTERNS[size][occurring]
    return Patterns(grouping, shown, offset, counts, means, within, each(scales), powers)


def shown_in(y: Array) -> Array:
    """Mark the values that are not NaN, with a single member if all the data sets agree."""
    seen = ~np.isnan(y)
    return seen[:1] if (seen == seen[:1]).all() else seen


def _least_squares(regressors: Regressors, y: Array, seen: Array) -> tuple[Array, Array]:
    """Regress each response on the rows that show it. The other rows get a residual of zero."""
    offset, y = np.empty((len(y), len(regressors.owner))), np.where(seen, y, 0)
    for k, columns in enumerate(regressors.membership.T > 0):
        x = regressors.x[:, columns]
        inverse = np.linalg.pinv((x.T * seen[:, None, :, k]) @ x, hermitian=True)
        offset[:, columns] = (inverse @ (y[..., k] @ x)[..., None])[..., 0]
    return offset, (y - regressors.x @ regressors.by_response(offset)) * seen


def filled(regressors: Regressors, y: Array) -> Array:
    """Put least-squares values in place of NaN."""
    if not np.isnan(y).any():
        return y
    fitted = regressors.x @ regressors.by_response(
        _least_squares(regressors, y[None], shown_in(y[None]))[0][0]
    )
    return np.where(np.isnan(y), fitted, y)
