"""Sufficient statistics when rows differ in which responses they show, or in their error's scale.

A row's *pattern* is the set of responses that it shows; NaN marks the others. Rows that share a
group and a pattern are alike, so their count, their means and their scatter around those means say
all. Each data set of a batch may have patterns of its own.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from .grouping import Grouping, quotient
from .matrices import Array, covariance
from .statistics import Regressors

_PATTERNS = {1: np.array([[True]]), 2: np.array([[True, True], [True, False], [False, True]])}


@dataclass(frozen=True)
class Patterns:
    """The statistics of b data sets in G groups and M patterns. They describe ``[x | residuals]``.

    Attributes
    ----------
    shown : (M, K) the patterns.
    offset : (b, p) the least-squares coefficients that were taken out.
    count : (b, G, M) rows, or their mass.
    means : (b, G, M, p + K)
    within : (b, M, p + K, p + K) the scatter around them, in units of each group's scale.
    scales : (b, G, K) the standard deviation of each group's errors, over the common one.
    start : (b, L + 1, K, K) rough covariances.
    """

    grouping: Grouping
    shown: Array
    offset: Array
    count: Array
    means: Array
    within: Array
    scales: Array
    start: Array

    def take(self, index: Array) -> Patterns:
        """Select or repeat members of the batch."""
        arrays = (getattr(self, field.name)[index] for field in fields(self)[2:])
        return Patterns(self.grouping, self.shown, *arrays)

    def response(self, k: int) -> Patterns:
        """Return the statistics of response ``k`` alone."""
        own, kept, one = self.owner == k, self.shown[:, k], slice(k, k + 1)
        return replace(
            self,
            grouping=self.grouping.response(k),
            shown=self.shown[kept, one],
            offset=self.offset[:, self.grouping.regressors.owner == k],
            count=self.count[..., kept],
            means=self.means[:, :, kept][..., own],
            within=self.within[:, kept][:, :, own][..., own],
            scales=self.scales[..., one],
            start=self.start[..., one, one],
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


def summarise(
    grouping: Grouping, y: Array, scales: Array | None = None, mass: Array | None = None
) -> Patterns:
    """Reduce ``y`` ``(b, n, K)``, given any ``scales`` ``(b, D, K)`` and ``mass`` ``(b, n)``."""
    scales = (
        np.ones((*y.shape[:1], len(grouping.domain), y.shape[2]))
        if scales is None
        else (scales[:, grouping.domain])
    )
    mass = np.ones(y.shape[:2]) if mass is None else mass
    parts = [_summarise_one(grouping, *member) for member in zip(y, scales, mass, strict=True)]
    return Patterns(grouping, _PATTERNS[y.shape[2]], *map(np.array, zip(*parts, strict=True)))


def least_squares(regressors: Regressors, y: Array) -> tuple[Array, Array]:
    """Return the coefficients ``(p,)`` and the residuals of ``y`` ``(n, K)``, where it is shown."""
    offset = np.empty(len(regressors.owner))
    for own, values in zip(regressors.membership.T > 0, y.T, strict=True):
        x = regressors.x[:, own] * ~np.isnan(values)[:, None]
        offset[own] = np.linalg.pinv(x.T @ x, hermitian=True) @ (x.T @ np.nan_to_num(values))
    return offset, y - regressors.x @ regressors.by_response(offset)


def filled(regressors: Regressors, y: Array) -> Array:
    """Put least-squares values in place of NaN."""
    if not np.isnan(y).any():
        return y
    fitted = regressors.x @ regressors.by_response(least_squares(regressors, y)[0])
    return np.where(np.isnan(y), fitted, y)


def _summarise_one(grouping: Grouping, y: Array, scales: Array, mass: Array) -> tuple[Array, ...]:
    regressors, seen = grouping.regressors, ~np.isnan(y)
    offset, residuals = least_squares(regressors, y)
    residuals = np.where(seen, residuals, 0)
    table = np.hstack([regressors.x, residuals])
    unit = np.hstack([scales[:, regressors.owner], scales])[grouping.group]
    counts, means, within = [], [], []
    for pattern in _PATTERNS[y.shape[1]]:
        weight = (mass * (seen == pattern).all(1))[:, None]
        counts.append(grouping.total(weight[:, 0]))
        means.append(grouping.means(table, weight))
        deviations = (table - means[-1][grouping.group]) / unit
        within.append(deviations.T @ (deviations * weight))
    start = _rough_covariances(grouping, residuals, 1.0 * seen)
    return offset, np.stack(counts, 1), np.stack(means, 1), np.array(within), scales, start


def _rough_covariances(grouping: Grouping, residuals: Array, seen: Array) -> Array:
    means, groups = grouping.means(residuals, seen), (grouping.total(seen) > 0).sum(0)
    deviations = (residuals - means[grouping.group]) * seen
    var_e = quotient((deviations**2).sum(0), seen.sum(0) - groups)
    var_u = quotient((means**2).sum(0) + 0.02 * var_e, groups) / grouping.levels
    pairs = deviations[seen.all(1)]
    rho = quotient(pairs.prod(1).sum(), np.sqrt((pairs**2).sum(0).prod()))
    spreads = np.sqrt([*[var_u] * grouping.levels, var_e])
    return covariance(spreads, np.r_[np.zeros(grouping.levels), np.clip(rho, -0.99, 0.99)])
