"""``errors="empirical"``: errors that are drawn from the fit's own residuals."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from typing_extensions import override

from .arrays import Array, quotient, spans
from .batches import PerMember
from .laws import Density, Errors, Extension, Law, NestedErrorLaw
from .levels import Grouping
from .likelihood import Given
from .matrices import diagonal, diagonal_matrix, transpose
from .noise import Streams
from .parameters import Parameters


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

    @cached_property
    def _equally_likely(self) -> bool:
        return bool((self.chances == self.chances[:, :1]).all())

    @override
    def _noise(self, streams: Streams, count: int, units: int) -> Array:
        def pick(generator: np.random.Generator, size: tuple[int, ...]) -> Array:
            if self._equally_likely:
                return self.pool[0].take(generator.choice(self.pool.shape[1], size), axis=0)
            return self.pool[0].take(choose(generator, self.chances[0], size), axis=0)

        if len(self.pool) == 1:
            return streams.draw(pick, count, units)
        each = spans(count, 1)
        return np.concatenate([self.take(one)._noise(streams.take(one), 1, units) for one in each])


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
        return cls(pool, chances)

    @override
    def apply(self, law: NestedErrorLaw, sampled: Array) -> Law:
        return replace(law, errors=Residuals(law.errors.cov, pool=self.pool, chances=self.chances))


def choose(generator: np.random.Generator, chances: Array, size: tuple[int, ...]) -> Array:
    """Draw the indices that ``generator.choice`` would, with far fewer binary searches."""
    ends, uniform = chances.cumsum(), generator.random(size)
    ends /= ends[-1]
    # Cut (0, 1) into slots. Most lie within one index's share, and need no search.
    slots = 2 ** int(min(16 * len(ends), uniform.size // 4)).bit_length()
    at_edges = ends.searchsorted(np.arange(slots + 1) / slots, "right")
    found = np.where(np.diff(at_edges), -1, at_edges[:-1]).take((uniform * slots).astype(np.intp))
    unsure = found < 0
    found[unsure] = ends.searchsorted(uniform[unsure], "right")
    return found
