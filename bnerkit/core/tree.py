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

from .arrays import Array, sum_runs
from .effects import EffectLevel, Effects, with_zero_last
from .matrices import invert, transpose


class Elimination(NamedTuple):
    """One level's effects, integrated out: T, V, ``(I + T V)^-1`` and ``|I + T V|``."""

    precision: Array
    cov: Array
    damping: Array
    determinant: Array

    @classmethod
    def of(cls, precision: Array, cov: Array) -> Elimination:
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

    levels: list[Elimination]
    domain: Array

    @classmethod
    def of(cls, precision: Array, covs: Sequence[Array], domain: Array) -> Tree:
        """Build it from the groups' T, and each level's covariances ``(b, groups or 1, K, K)``."""
        levels = [Elimination.of(precision, covs[-1])]
        if len(covs) == 2:
            levels.insert(0, Elimination.of(sum_runs(levels[0].passed, domain, 1), covs[0]))
        return cls(levels, domain)

    @classmethod
    def of_whole_rows(cls, covs: Array, sizes: Array, domain: Array) -> Tree:
        """Build it for groups of ``sizes`` rows that show every response, under ``covs``."""
        precision = sizes[:, None, None] * invert(covs[:, -1:])[0]
        return cls.of(precision, [covs[:, k, None] for k in range(covs.shape[1] - 1)], domain)

    def solve(self, scores: Array) -> tuple[list[Array], Array]:
        """Return Z'V^-1 y at each level, and the mean of each group's total effect.

        A level's predicted effects are its covariance times the former.
        """
        top, bottom = self.levels[0], self.levels[-1]
        if bottom is top:
            solved = top.damping @ scores
            return [solved], top.cov @ solved
        of_domains = top.damping @ sum_runs(bottom.damping @ scores, self.domain, 1)
        shared = (top.cov @ of_domains)[:, self.domain]
        of_clusters = bottom.damping @ (scores - bottom.precision @ shared)
        return [of_domains, of_clusters], shared + bottom.cov @ of_clusters

    def precisions(self) -> list[Array]:
        """Return each group's block of Z'V^-1 Z, at each level."""
        top, bottom = self.levels[0], self.levels[-1]
        if bottom is top:
            return [top.passed]
        return [
            top.passed,
            bottom.passed - bottom.passed @ top.left[:, self.domain] @ bottom.passed,
        ]

    def total_cov(self, power: Array | float = 1.0) -> Array:
        """Return the covariance of each group's total effect, given the data.

        ``power`` is what a cluster's covariance was divided by, to weight it.
        """
        top, bottom = self.levels[0], self.levels[-1]
        if bottom is top:
            return top.left
        return (
            bottom.left * power
            + transpose(bottom.damping) @ top.left[:, self.domain] @ bottom.damping
        )

    def law(self, scores: Array, covs: Array, power: Array | float = 1.0) -> Effects:
        """Return the effects given one score ``(b, G, K, 1)``, under ``covs`` ``(b, L, K, K)``.

        One more domain, and one more cluster, come last and stand for those without a sample.
        """
        top = self.levels[0]
        mean = (top.cov @ self.solve(scores)[0][0])[..., 0]
        levels = [
            EffectLevel(with_zero_last(mean), np.concatenate([top.left, covs[:, :1]], axis=1))
        ]
        for level in self.levels[1:]:
            left = level.left
            mean, gain = (
                with_zero_last(left @ scores)[..., 0],
                with_zero_last(left @ level.precision),
            )
            cov = np.concatenate([left * power, covs[:, 1:2]], axis=1)
            levels.append(EffectLevel(mean, cov, gain))
        return Effects(tuple(levels))
