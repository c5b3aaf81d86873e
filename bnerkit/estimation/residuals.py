"""``errors="empirical"``: errors that are drawn from the fit's own residuals.

`ResidualShape.estimate` turns the residuals into a *pool* with mean zero and unit covariance.
`Residuals` draws rows of that pool, and rescales them to the fitted Ve. So the errors keep the
model's covariance, and take their skewness and their tails from the data.

A row is drawn by turning a uniform point into a position in the pool. The predictor may stratify
those points, that is, spread them evenly over (0, 1). The pool is therefore sorted so that similar
residuals are neighbours, which spreads the drawn errors evenly too.

Shapes use b members (sets of parameter values), n rows of the survey and K responses.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from typing_extensions import override

from ..core.arrays import Array, quotient
from ..core.batches import PerMember
from ..core.laws import Density, Errors, Extension, Law, NestedErrorLaw
from ..core.levels import Grouping
from ..core.matrices import diagonal, diagonal_matrix, transpose
from ..core.noise import Streams, uniform
from ..core.parameters import Parameters
from .likelihood import Given

# Added to the residuals' variances, as a share of them and outright. A replicate with too few
# complete rows has a singular covariance, which would make LAPACK raise for the whole batch.
_RELATIVE_RIDGE = 1e-12
_ABSOLUTE_RIDGE = 1e-300

# The lookup table of `choose` has about this many slots for each index, so that few slots straddle
# two indices. It also has several points for each slot, so that it is worth building.
_SLOTS_PER_INDEX = 16
_POINTS_PER_SLOT = 4


@dataclass(frozen=True)
class Residuals(Errors):
    """Errors of covariance ``cov``, made from the rows of a pool of standardised residuals.

    Attributes
    ----------
    pool : (b or 1, n, K)
        The residuals. Under ``chances``, they have mean zero and unit covariance.
    chances : (b or 1, n)
        The probability with which each row is drawn.
    """

    pool: PerMember = field(kw_only=True)
    chances: PerMember = field(kw_only=True)

    @override
    def describe(self, density: Density) -> Density:
        """Tell numerical integration that the errors take the values in the first member's pool.

        A `Density` is the record from which the predictor integrates over the errors, in place of
        simulating them. It gets the residuals and their probabilities.
        """
        return replace(density, residuals=(self.pool[0], self.chances[0]))

    @override
    def of_response(self, k: int) -> Errors | None:
        """Return the errors of response ``k`` alone, with a pool of single values.

        The result is None if the members share one pool, since each would then need its own.

        This saves drawing the other response when no indicator reads it. The new pool is sorted, so
        that evenly spread uniform points give evenly spread errors.
        """
        if len(self.cov) > len(self.pool):
            return None
        variance = self.cov[:, k : k + 1, k : k + 1]
        # Row k of Ve's Cholesky factor turns a row of the pool into response k's error.
        to_standardised = quotient(self._factor[:, k, :, None], np.sqrt(variance))
        pool = self.pool @ to_standardised
        pool, chances = _reordered(pool, self.chances, np.argsort(pool[..., 0], axis=1))
        return Residuals(variance, pool=pool, chances=chances)

    @override
    def _noise(self, streams: Streams, count: int, units: int) -> Array:
        """Draw a row of the pool for each of ``count`` members and ``units`` units.

        These take the place of standard normals: the parent class rescales them to the covariance
        Ve.
        """
        pools, pool_size, responses = self.pool.shape
        rows = self._rows_at(streams.draw(uniform, count, units))
        # The pools are laid end to end, so that one lookup serves all the members.
        if pools > 1:
            rows += pool_size * np.arange(count)[:, None]
        return self.pool.reshape(-1, responses).take(rows, axis=0)

    def _rows_at(self, points: Array) -> Array:
        """Turn uniform ``points`` ``(members, units)`` into rows of each member's pool.

        This inverts the cumulative distribution of the rows. With equal chances that is just
        rounding down. Design weights or incomplete rows make them unequal, and `choose` then does
        it.
        """
        if self._rows_are_equally_likely:
            return (points * self.pool.shape[1]).astype(np.intp)
        points_by_pool = np.split(points, len(self.chances))
        return np.concatenate(
            [
                choose(chances, part)
                for chances, part in zip(self.chances, points_by_pool, strict=True)
            ]
        )

    @cached_property
    def _rows_are_equally_likely(self) -> bool:
        """Whether all the rows of a pool have one chance, which allows a quicker way to draw."""
        return bool((self.chances == self.chances[:, :1]).all())


@dataclass(frozen=True)
class ResidualShape(Extension):
    """Replaces a distribution's normal errors by `Residuals` of the same covariance."""

    pool: PerMember
    chances: PerMember

    @classmethod
    def estimate(
        cls, grouping: Grouping, weights: Array, y: Array, given: Given, parameters: Parameters
    ) -> ResidualShape:
        """Build the pool of each of the surveys ``y`` ``(b, n, K)``, at its fitted ``parameters``.

        Only rows that show every response can be drawn, in proportion to their scaled design
        ``weights``. Taking the predicted effects out leaves residuals that vary less than the
        errors do. So only their shape is kept, and they are standardised.
        """
        # The predicted effect of each group: a domain's u, or a cluster's u + v.
        given_survey = given.law(parameters)
        by_group = given_survey.marginal(grouping.levels)
        effects = by_group.effects.mean
        residuals = y - grouping.regressors.fitted(parameters.beta) - effects[:, grouping.group]
        residuals /= given.scales[:, grouping.group]  # ones, unless the variances differ by domain

        is_complete = ~np.isnan(residuals).any(-1)
        scaled_weights, _ = grouping.scaled_weights(weights)
        chances = np.where(is_complete, scaled_weights, 0.0)
        chances = quotient(chances, chances.sum(1, keepdims=True))

        pool = _standardised(residuals, chances)
        pool, chances = _reordered(pool, chances, _z_order(pool))
        return cls(pool, chances)

    @override
    def apply(self, law: NestedErrorLaw, sampled: Array) -> Law:
        """Return ``law`` with errors that are drawn from the pool, and keep its covariance Ve."""
        return replace(law, errors=Residuals(law.errors.cov, pool=self.pool, chances=self.chances))


def _standardised(residuals: Array, chances: Array) -> Array:
    """Give ``residuals`` ``(b, n, K)`` mean zero and unit covariance, under their ``chances``.

    The centred residuals are multiplied by F^-1, where F is the Cholesky factor of their
    covariance.
    """
    centred = np.nan_to_num(residuals, copy=False)
    centred -= chances[:, None] @ centred
    cov = transpose(centred) @ (centred * chances[..., None])
    cov += diagonal_matrix(_RELATIVE_RIDGE * diagonal(cov) + _ABSOLUTE_RIDGE)
    return transpose(np.linalg.solve(np.linalg.cholesky(cov), transpose(centred)))


def _reordered(pool: Array, chances: Array, order: Array) -> tuple[Array, Array]:
    """Put the rows of each member's ``pool``, and their ``chances``, in ``order`` ``(b, n)``."""
    sorted_pool = np.take_along_axis(pool, order[..., None], axis=1)
    sorted_chances = np.take_along_axis(np.broadcast_to(chances, order.shape), order, axis=1)
    return sorted_pool, sorted_chances


def _z_order(pool: Array) -> Array:
    """Return the order ``(b, n)`` of the residuals along a Z-order (Morton) curve.

    That curve passes through a square so that points near each other on it are near in the square.
    Each response's residual is squeezed into one byte. A row's place on the curve is the number
    whose bits are taken from its two bytes in turn.

    Two-dimensional residuals have no natural order. In this one, similar residuals are neighbours,
    so evenly spaced positions in the pool give a representative set of errors.
    """
    squeezed = np.nan_to_num(pool / (1 + np.abs(pool)))  # between -1 and 1
    as_bytes = (128 + 128 * squeezed).astype(np.uint8)

    # A table that spreads a byte's bits apart, from abcdefgh to 0a0b0c0d0e0f0g0h.
    every_byte = np.arange(256, dtype=np.uint16)
    spread_bits = np.zeros(256, dtype=np.uint16)
    for position in range(8):
        bit = (every_byte >> position) & 1
        spread_bits |= bit << (2 * position)

    first = spread_bits.take(as_bytes[..., 0])
    second = spread_bits.take(as_bytes[..., -1])
    return np.argsort((first << 1) | second, axis=1, kind="stable")


def choose(chances: Array, points: Array) -> Array:
    """Turn uniform ``points`` into indices, each drawn with its probability in ``chances``.

    This inverts the cumulative distribution. A binary search for every point would be slow, so
    (0, 1) is cut into equal slots. Most slots lie within one index's share, and a table gives that
    index. Only the points in the other slots are searched for.
    """
    cumulative = chances.cumsum()
    cumulative /= cumulative[-1]

    # With a power of two, a point times the number of slots has no rounding error.
    least_slots = min(_SLOTS_PER_INDEX * len(chances), points.size // _POINTS_PER_SLOT)
    slots = 2 ** int(least_slots).bit_length()
    index_at_edge = cumulative.searchsorted(np.arange(slots + 1) / slots, "right")
    straddles = np.diff(index_at_edge) > 0
    index_of_slot = np.where(straddles, -1, index_at_edge[:-1])

    indices = index_of_slot.take((points * slots).astype(np.intp))
    needs_search = indices < 0
    indices[needs_search] = cumulative.searchsorted(points[needs_search], "right")
    return indices
