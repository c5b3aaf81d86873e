"""Effects in one or two nested levels, given groups that may tell nothing of some responses.

The *groups* are the clusters or, without them, the domains. The units of a group bear on its total
effect w through a log-likelihood ``s'w - w'Tw / 2``: a *precision* T and a *score* s. A response
that none of them shows leaves T singular, so neither T nor a covariance V is ever inverted.
Integrating a group's own effect out multiplies its T and s by ``(I + T V)^-1``, and a domain's are
the sums of its clusters'.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .laws import ClusterEffects, Effects
from .matrices import Array, transpose


class Level(NamedTuple):
    """The groups of one level: T, V, ``(I + T V)^-1`` and the determinant of ``I + T V``."""

    precision: Array
    cov: Array
    damping: Array
    determinant: Array

    @classmethod
    def of(cls, precision: Array, cov: Array) -> Level:
        """Integrate out effects with this covariance."""
        sum_ = np.eye(cov.shape[-1]) + precision @ cov
        if cov.shape[-1] == 1:
            return cls(precision, cov, 1 / sum_, sum_[..., 0, 0])
        determinant = sum_[..., 0, 0] * sum_[..., 1, 1] - sum_[..., 0, 1] * sum_[..., 1, 0]
        adjugate = transpose(sum_)[..., ::-1, ::-1] * np.array([[1.0, -1.0], [-1.0, 1.0]])
        return cls(precision, cov, adjugate / determinant[..., None, None], determinant)

    @property
    def passed(self) -> Array:
        """The precision that is left for the level above."""
        return self.damping @ self.precision

    @property
    def left(self) -> Array:
        """The covariance of each group's own effect, given the data and the level above."""
        product = self.cov @ self.damping
        return (product + transpose(product)) / 2


@dataclass(frozen=True)
class Tree:
    """The ``levels``, domains first. ``domain`` (G,) is each group's.

    Methods take q scores for each group at once, as ``(b, G, K, q)``.
    """

    levels: list[Level]
    domain: Array

    @classmethod
    def of(cls, precision: Array, covs: Sequence[Array], domain: Array) -> Tree:
        """Build it from the groups' T, and each level's covariances ``(b, groups or 1, K, K)``."""
        levels = [Level.of(precision, covs[-1])]
        if len(covs) == 2:
            levels.insert(0, Level.of(by_domain(levels[0].passed, domain), covs[0]))
        return cls(levels, domain)

    def solve(self, scores: Array) -> tuple[list[Array], Array]:
        """Return Z'V^-1 y at each level, and the mean of each group's total effect.

        A level's predicted effects are its covariance times the former.
        """
        top, own = self.levels[0], self.levels[-1]
        if own is top:
            solved = top.damping @ scores
            return [solved], top.cov @ solved
        of_domains = top.damping @ by_domain(own.damping @ scores, self.domain)
        shared = (top.cov @ of_domains)[:, self.domain]
        of_clusters = own.damping @ (scores - own.precision @ shared)
        return [of_domains, of_clusters], shared + own.cov @ of_clusters

    def precisions(self) -> list[Array]:
        """Return each group's block of Z'V^-1 Z, at each level."""
        top, own = self.levels[0], self.levels[-1]
        if own is top:
            return [top.passed]
        return [top.passed, own.passed - own.passed @ top.left[:, self.domain] @ own.passed]

    def total_cov(self, power: Array | float = 1.0) -> Array:
        """Return the covariance of each group's total effect, given the data.

        ``power`` is what a cluster's covariance was divided by, to weight it.
        """
        top, own = self.levels[0], self.levels[-1]
        if own is top:
            return top.left
        return own.left * power + transpose(own.damping) @ top.left[:, self.domain] @ own.damping

    def law(
        self, scores: Array, covs: Array, power: Array | float = 1.0
    ) -> tuple[Effects, ClusterEffects | None]:
        """Return the effects given one score ``(b, G, K, 1)``, under ``covs`` ``(b, L, K, K)``.

        One more domain, and one more cluster, come last and stand for those without a sample.
        """

        def padded(values: Array) -> Array:
            return np.concatenate([values, np.zeros_like(values[:, :1])], axis=1)

        top, own = self.levels[0], self.levels[-1]
        mean = (top.cov @ self.solve(scores)[0][0])[..., 0]
        effects = Effects(padded(mean), np.concatenate([top.left, covs[:, :1]], axis=1))
        if own is top:
            return effects, None
        offset, gain = padded(own.left @ scores)[..., 0], padded(own.left @ own.precision)
        left = np.concatenate([own.left * power, covs[:, 1:2]], axis=1)
        return effects, ClusterEffects(offset, gain, left)


def by_domain(values: Array, domain: Array) -> Array:
    """Sum ``(b, G, ...)`` over the groups of each domain."""
    return np.add.reduceat(values, np.flatnonzero(np.diff(domain, prepend=-1)), axis=1)
