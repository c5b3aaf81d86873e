"""``errors="empirical"``: errors that are drawn from the fit's own residuals."""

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


@dataclass(frozen=True)
class Residuals(Errors):
    """Errors with the shape of a ``pool`` (b, n, K), whose rows are drawn with ``chances`` (b, n).

    Under those chances, the pool has mean zero and unit covariance.
    """

    pool: PerMember = field(kw_only=True)
    chances: PerMember = field(kw_only=True)

    @override
    def describe(self, density: Density) -> Density:
        return replace(density, residuals=(self.pool[0], self.chances[0]))

    @override
    def of_response(self, k: int) -> Errors | None:
        if len(self.cov) > len(self.pool):  # each member would need a pool of its own
            return None
        cov = self.cov[:, k : k + 1, k : k + 1]
        pool = self.pool @ quotient(self._factor[:, k, :, None], np.sqrt(cov))
        # In ascending order, stratifying their positions stratifies them best.
        pool, chances = _in_order(pool, self.chances, np.argsort(pool[..., 0], axis=1))
        return Residuals(cov, pool=pool, chances=chances)

    @cached_property
    def _equally_likely(self) -> bool:
        return bool((self.chances == self.chances[:, :1]).all())

    @override
    def _noise(self, streams: Streams, count: int, units: int) -> Array:
        points = streams.draw(uniform, count, units)
        if self._equally_likely:
            rows = (points * self.pool.shape[1]).astype(np.intp)
        else:
            parts = np.split(points, len(self.chances))
            rows = np.concatenate([choose(*pair) for pair in zip(self.chances, parts, strict=True)])
        if len(self.pool) > 1:
            rows += self.pool.shape[1] * np.arange(count)[:, None]
        return self.pool.reshape(-1, self.pool.shape[-1]).take(rows, axis=0)


@dataclass(frozen=True)
class ResidualShape(Extension):
    """Replaces a law's normal errors by `Residuals` of the same covariance."""

    pool: PerMember
    chances: PerMember

    @classmethod
    def estimate(
        cls, grouping: Grouping, weights: Array, y: Array, given: Given, parameters: Parameters
    ) -> ResidualShape:
        """Centre and whiten the residuals of whole rows. Shrinkage has left them too small."""
        effects = given.law(parameters).marginal(grouping.levels).effects.mean
        residuals = y - grouping.regressors.fitted(parameters.beta) - effects[:, grouping.group]
        residuals /= given.scales[:, grouping.group]
        chances = ~np.isnan(residuals).any(-1) * grouping.scaled_weights(weights)[0]
        chances = quotient(chances, chances.sum(1, keepdims=True))
        residuals = np.nan_to_num(residuals)
        residuals -= chances[:, None] @ residuals
        cov = transpose(residuals) @ (residuals * chances[..., None])
        # A replicate with too few pairs must not make LAPACK raise for all.
        cov += diagonal_matrix(1e-12 * diagonal(cov) + 1e-300)
        pool = transpose(np.linalg.solve(np.linalg.cholesky(cov), transpose(residuals)))
        return cls(*_in_order(pool, chances, _along_a_curve(pool)))

    @override
    def apply(self, law: NestedErrorLaw, sampled: Array) -> Law:
        return replace(law, errors=Residuals(law.errors.cov, pool=self.pool, chances=self.chances))


def _in_order(pool: Array, chances: Array, order: Array) -> tuple[Array, Array]:
    chances = np.take_along_axis(np.broadcast_to(chances, order.shape), order, 1)
    return np.take_along_axis(pool, order[..., None], 1), chances


def _along_a_curve(pool: Array) -> Array:
    """Order residuals along a Z-curve, so that stratifying their positions stratifies them."""
    cells = (128 + 128 * np.nan_to_num(pool / (1 + np.abs(pool)))).astype(np.uint8)
    spaced = sum((np.arange(256, dtype=np.uint16) >> bit & 1) << 2 * bit for bit in range(8))
    keys = np.take(spaced, cells[..., 0]) << 1 | np.take(spaced, cells[..., -1])
    return np.argsort(keys, axis=1, kind="stable")


def choose(chances: Array, points: Array) -> Array:
    """Turn uniform points into indices with these chances, with few binary searches."""
    ends = chances.cumsum()
    ends /= ends[-1]
    # Cut (0, 1) into slots. Most lie within one index's share, and need no search.
    slots = 2 ** int(min(16 * len(ends), points.size // 4)).bit_length()
    at_edges = ends.searchsorted(np.arange(slots + 1) / slots, "right")
    found = np.where(np.diff(at_edges), -1, at_edges[:-1]).take((points * slots).astype(np.intp))
    unsure = found < 0
    found[unsure] = ends.searchsorted(points[unsure], "right")
    return found
