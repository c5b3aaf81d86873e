"""Sufficient statistics for `pattern_likelihood`: one pass over a survey of any design.

A *group* is a cluster or, without clusters, a domain. A row's *pattern* is the set of responses
that it shows; NaN marks the others. Rows that share a group and a pattern have the same covariance.
So the likelihood needs only their count, their means and their *scatter*, the matrix of sums of
squares and products around those means. Each data set of a batch may have patterns of its own.

Shapes use b data sets, n rows, G groups, M patterns, K responses and p coefficients.

A *term* is a column of the design matrix. The terms are kept on an orthogonal basis: ``to_user``
turns coefficients on it into the user's beta, and ``to_basis`` turns them back. *delta* is those
coefficients less their least-squares values, the *offset*.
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

# The possible patterns of one response and of two. That of complete rows comes first.
_PATTERNS = {1: np.array([[True]]), 2: np.array([[True, True], [True, False], [False, True]])}


@dataclass(frozen=True)
class Patterns(Batched):
    """The statistics of b data sets, by group and pattern.

    They describe p + K columns: the terms, and then the least-squares residuals of each response.

    Attributes
    ----------
    grouping : Grouping
        The survey's terms and its levels of effects.
    shown : (M, K)
        Which responses each pattern shows. Only patterns that occur are listed.
    offset : (b, p)
        The least-squares coefficients that were taken out of the responses.
    count : (b, G, M)
        The number of rows or, in a weighted fit, the sum of their scaled weights.
    means : (b, G, M, p + K)
        The means of the columns.
    within : (b, M, p + K, p + K)
        The scatter around those means, in units of each group's scale, summed over the groups.
    scales : (b, G, K)
        The standard deviation of each group's errors, divided by the common one.
    powers : tuple of (b, groups of the level, or 1)
        For each level, the weight of its groups in a weighted fit; see `Grouping.scaled_weights`.
    """

    grouping: Grouping
    shown: Array
    offset: PerMember
    count: PerMember
    means: PerMember
    within: PerMember
    scales: PerMember
    powers: tuple[PerMember, ...]

    @property
    def regressors(self) -> Regressors:
        """The survey's terms."""
        return self.grouping.regressors

    @property
    def owner(self) -> Array:
        """The response that each of the p + K columns belongs to."""
        responses = np.arange(self.shown.shape[1])
        return np.concatenate([self.regressors.owner, responses])

    @property
    def membership(self) -> Array:
        """`owner` as a ``(p + K, K)`` matrix of zeros and ones."""
        return np.eye(self.shown.shape[1])[self.owner]

    @property
    def stacking(self) -> Array:
        """The ``(p + K, p + 1)`` matrix that keeps the terms and adds up the K residual columns.

        The likelihood stacks all the responses in one vector y, so they make one column of [X | y].
        """
        terms = len(self.regressors.owner)
        stacked_column = np.minimum(np.arange(self.means.shape[-1]), terms)
        return np.eye(terms + 1)[stacked_column]

    @property
    def vectors(self) -> int:
        """About how many vectors of the terms one evaluation holds; see `Given.vectors`."""
        return 2 * self.count[0].size

    def response(self, k: int) -> Patterns:
        """Return the statistics of response ``k`` alone.

        They serve to fit that response by itself. Only its own columns are kept, and only the
        patterns that show it.
        """
        columns = self.owner == k
        patterns = self.shown[:, k]
        only_k = slice(k, k + 1)
        return replace(
            self,
            grouping=self.grouping.response(k),
            shown=self.shown[patterns, only_k],
            offset=self.offset[:, self.regressors.owner == k],
            count=self.count[..., patterns],
            means=self.means[:, :, patterns][..., columns],
            within=self.within[:, patterns][:, :, columns][..., columns],
            scales=self.scales[..., only_k],
        )

    def to_beta(self, delta: Array) -> Array:
        """Turn coefficients of the least-squares residuals into the user's beta, ``(b, p)``."""
        return (self.offset + delta) @ self.regressors.to_user.T

    def columns(self) -> Array:
        """Return the means of [X | y] in each group and pattern, ``(b, G, M, K, p + 1)``.

        Row k holds response k's terms, zeros for the other response's, and last its residual.
        """
        owner = self.owner
        terms = len(self.regressors.owner)
        responses = self.shown.shape[1]
        stacked_column = np.minimum(np.arange(terms + responses), terms)
        columns = np.zeros((*self.means.shape[:-1], responses, terms + 1))
        columns[..., owner, stacked_column] = self.means
        return columns

    def residual_means(self, beta: Array) -> Array:
        """Return the means of y - X beta in each group and pattern, ``(b, G, M, K)``.

        The random effects are predicted from these. The last K columns of ``means`` have the least
        squares fit taken out already, so only the fit of beta's difference from it is left to
        subtract.
        """
        terms = beta.shape[-1]
        delta = beta @ self.regressors.to_basis.T - self.offset
        # A column of coefficients for each response, with zeros for the other response's terms.
        coefficients = self.regressors.by_response(delta)
        return self.means[..., terms:] - self.means[..., :terms] @ coefficients[:, None]

    def by_response(self, values: Array) -> tuple[Array, Array]:
        """Average ``values`` ``(b, G, M, K)`` over each group's rows that show each response.

        Returns the averages and the numbers of those rows, both ``(b, G, K)``.

        A response occurs in up to two patterns, complete rows and those with it alone. Their values
        are pooled, weighted by their numbers of rows.
        """
        rows_by_pattern = self.count[..., None] * self.shown
        rows = rows_by_pattern.sum(2)
        return quotient((values * rows_by_pattern).sum(2), rows), rows

    def size_classes(self) -> SizeClasses:
        """Restate one data set of complete rows, without clusters, as `one_level` describes one.

        The first class holds the deviations within domains. Weighted sizes seldom tie, so each
        domain's mean is then a class of its own.

        A *size class* holds the independent residual vectors with the covariance Ve + size Vu. The
        Bayesian densities read a weighted survey in this form.
        """
        sizes = self.count[0, :, 0]
        means = self.means[0, :, 0]
        between = sizes[:, None, None] * means[:, :, None] * means[:, None]
        class_size = np.r_[0, sizes]
        class_count = np.r_[(sizes - 1).sum(), np.ones(len(sizes))]
        return SizeClasses(class_size, class_count, np.concatenate([self.within[0], between]))


def summarise_patterns(
    grouping: Grouping,
    y: Array,
    scales: Array,
    mass: Array | float = 1.0,
    powers: Sequence[Array] = (),
) -> Patterns:
    """Reduce the transformed responses ``y`` ``(b, n, K)`` to their sufficient statistics.

    ``scales`` ``(b or 1, G, K)`` is as in `Patterns`. A weighted fit also gives each row's scaled
    weight, ``mass``, and each level's ``powers``, from `Grouping.scaled_weights`.

    The least squares fit is taken out first, so that no large sums are subtracted later. Then each
    pattern that occurs gets its counts, means and scatter.
    """
    members, _, responses = y.shape
    is_shown = shown_in(y)
    offset, residuals = _least_squares(grouping.regressors, y, is_shown)

    possible = _PATTERNS[responses]
    has_pattern = [(is_shown == pattern).all(-1) for pattern in possible]
    occurring = [m for m, rows in enumerate(has_pattern) if rows.any()]
    if not occurring:  # no value at all: keep one pattern, whose counts are zero
        occurring = [0]

    groups = len(grouping.domain)
    width = len(grouping.regressors.owner) + responses
    count = np.empty((members, groups, len(occurring)))
    means = np.empty((members, groups, len(occurring), width))
    within = np.empty((members, len(occurring), width, width))
    for position, pattern in enumerate(occurring):
        summary = _summarise_rows(grouping, residuals, scales, mass * has_pattern[pattern])
        count[:, :, position] = summary.count
        means[:, :, position] = summary.means
        within[:, position] = summary.within

    if not powers:
        powers = [np.ones((1, 1)) for _ in grouping.levels]
    return Patterns(
        grouping=grouping,
        shown=possible[occurring],
        offset=offset,
        count=count,
        means=means,
        within=within,
        scales=_for_each_member(scales, members),
        powers=tuple(_for_each_member(power, members) for power in powers),
    )


@dataclass(frozen=True)
class _PatternSummary:
    """The fields of `Patterns` with these names, for a single pattern."""

    count: Array
    means: Array
    within: Array


def _summarise_rows(
    grouping: Grouping, residuals: Array, scales: Array, row_weights: Array
) -> _PatternSummary:
    """Return the weighted counts, means and scatter of the terms and the ``residuals``.

    ``row_weights`` ``(b or 1, n)`` is zero for the rows of other patterns. The terms are handled
    apart from the residuals, so that whatever all the data sets share is worked out only once.
    """
    regressors = grouping.regressors
    weights = row_weights[..., None]
    x_means = grouping.means(regressors.x, weights)
    residual_means = grouping.means(residuals, weights)

    # Products of deviations that are each multiplied by this are weighted, and in units of scale.
    root_weights = np.sqrt(weights) / scales.take(grouping.group, axis=1)
    x_deviations = regressors.x - x_means.take(grouping.group, axis=1)
    x_deviations = x_deviations * root_weights[..., regressors.owner]
    residual_deviations = (residuals - residual_means.take(grouping.group, axis=1)) * root_weights

    members = len(residuals)
    xx = _for_each_member(transpose(x_deviations) @ x_deviations, members)
    xy = transpose(x_deviations) @ residual_deviations
    yy = transpose(residual_deviations) @ residual_deviations
    return _PatternSummary(
        count=grouping.total(row_weights, -1),
        means=np.concatenate([_for_each_member(x_means, members), residual_means], axis=-1),
        within=np.block([[xx, xy], [transpose(xy), yy]]),
    )


def _for_each_member(values: Array, members: int) -> Array:
    """Repeat an array that all the data sets share along its first axis, without copying it."""
    return np.broadcast_to(values, (members, *values.shape[1:]))


def shown_in(y: Array) -> Array:
    """Mark the values of ``y`` ``(b, n, K)`` that are not NaN.

    If all the data sets agree, the result is ``(1, n, K)``, which saves repeating later work.
    """
    is_shown = ~np.isnan(y)
    if (is_shown == is_shown[:1]).all():
        return is_shown[:1]
    return is_shown


def _least_squares(regressors: Regressors, y: Array, is_shown: Array) -> tuple[Array, Array]:
    """Regress each response on its terms, in the rows that show it.

    Returns the coefficients ``(b, p)`` and the residuals ``(b, n, K)``, which are zero where the
    response is missing.

    Keeping residuals in place of y spares the likelihood from subtracting large sums. The
    pseudo-inverse allows for terms that are collinear in the rows that remain.
    """
    y = np.where(is_shown, y, 0)
    coefficients = np.empty((len(y), len(regressors.owner)))
    for k in range(regressors.responses):
        terms = regressors.owner == k
        x = regressors.x[:, terms]
        xx = (x.T * is_shown[:, None, :, k]) @ x
        xy = y[..., k] @ x
        coefficients[:, terms] = (np.linalg.pinv(xx, hermitian=True) @ xy[..., None])[..., 0]
    residuals = y - regressors.x @ regressors.by_response(coefficients)
    residuals *= is_shown
    return coefficients, residuals


def filled(regressors: Regressors, y: Array) -> Array:
    """Return the responses ``y`` ``(n, K)``, with least-squares fitted values in place of NaN.

    It serves summaries that need complete rows. The likelihood itself uses only what was observed.
    """
    is_missing = np.isnan(y)
    if not is_missing.any():
        return y
    coefficients, _ = _least_squares(regressors, y[None], ~is_missing[None])
    fitted = regressors.x @ regressors.by_response(coefficients[0])
    return np.where(is_missing, fitted, y)
