"""Design weights for uneven rows, by a pseudo-likelihood.

Each row's log-likelihood counts for its mass, and each cluster's for its power; see
`Grouping.scaled_weights`. For normal laws that only divides the covariances. Without clusters, and
with whole rows of one scale, this is the estimator of `weighting`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .grouping import Grouping, quotient
from .laws import Law
from .matrices import Array
from .parameters import Parameters
from .patterns import Patterns, summarise
from .scales import estimate_scales
from .uneven import Evaluation, Solution, evaluate, law_given
from .weighting import GroupMeans


@dataclass(frozen=True)
class UnevenWeighting:
    """The design ``weights``, and whether they are ``scaled`` and domains have ``own_scales``."""

    grouping: Grouping
    weights: Array
    scaled: bool
    own_scales: bool

    def summarise(self, y: Array) -> WeightedPatterns:
        """Reduce transformed responses ``(b, n, K)`` to their weighted statistics."""
        grouping, domain = self.grouping, self.grouping.regressors.domain
        weights = self.weights * ~np.isnan(y).all(-1)
        mass, power = map(np.array, zip(*map(grouping.scaled_weights, weights), strict=True))
        scales = estimate_scales(grouping, y).working if self.own_scales else None
        ones = np.ones((len(y), domain[-1] + 1))
        powers = [ones, power][: grouping.levels]
        of_law = of_beta = _Weighted(summarise(grouping, y, scales, mass), mass, powers)
        if not self.scaled:
            # In the equation for beta alone, each domain counts for the sum of its weights.
            totals = [[np.bincount(domain, own) for own in values] for values in (weights, mass)]
            factor = quotient(*map(np.array, totals))
            factor = np.where(factor > 0, factor, 1)
            mass, powers = mass * factor[:, domain], [factor, power * factor[:, grouping.domain]]
            of_beta = _Weighted(
                summarise(grouping, y, scales, mass), mass, powers[: grouping.levels]
            )
        return WeightedPatterns(of_law, of_beta, y)


@dataclass(frozen=True)
class _Weighted:
    stats: Patterns
    mass: Array
    powers: list[Array]


@dataclass(frozen=True)
class WeightedPatterns:
    """The weighted statistics of ``y`` ``(b, n, K)``, with the methods of `WeightedStatistics`."""

    of_law: _Weighted
    of_beta: _Weighted
    y: Array

    def evaluate(self, covs: Array) -> Evaluation:
        """Solve the weighted estimating equation for beta, at the given covariances."""
        return evaluate(self.of_beta.stats, covs, reml=True, powers=self.of_beta.powers)

    def law(self, parameters: Parameters, sampled: Array | None = None) -> Law:
        """Return the law given the weighted means."""
        return law_given(self.of_law.stats, parameters, sampled, self.of_law.powers)

    def group_means(self, beta: Array, y: Array) -> GroupMeans:
        """Return each group's mean residuals, over the rows that show each response."""
        grouping = self.of_law.stats.grouping
        residuals, seen = np.nan_to_num(y - grouping.regressors.fitted(beta)), 1.0 * ~np.isnan(y)
        mass = seen * self.of_law.mass[..., None]

        def total(values: Array) -> Array:
            return np.add.reduceat(values, grouping.starts, axis=1)

        means = (quotient(total(residuals * own), total(own)) for own in (mass, seen))
        return GroupMeans(grouping.group, grouping.domain, total(mass), *means)

    def beta_cov(self, covs: Array) -> Array:
        """Return the covariance of the weighted beta under the model, for one data set."""
        stats, mass = self.of_beta.stats, self.of_beta.mass[0]
        grouping, regressors = stats.grouping, stats.regressors
        solution, group = Solution(stats, covs, self.of_beta.powers), grouping.group
        pattern = (~np.isnan(self.y[0, :, None]) == stats.shown).all(-1).argmax(1)
        x = regressors.x[:, None] * regressors.membership.T - solution.effects[0, group, :, :-1]
        # Beta moves by these times the rows' errors, and by their sums times the effects.
        pulls = mass[:, None, None] * solution.precisions.of_rows[0, group, pattern] @ x
        of_groups = grouping.total(pulls)
        of_domains = np.add.reduceat(pulls, np.cumsum(regressors.sizes) - regressors.sizes)
        levels = [
            *[of_domains, of_groups][: grouping.levels],
            pulls * stats.scales[0, group, :, None],
        ]
        middle = sum(
            np.tensordot(own, cov @ own, ([0, 1], [0, 1]))
            for own, cov in zip(levels, covs[0], strict=True)
        )
        bread = regressors.to_user @ self.evaluate(covs).delta_cov[0]
        return bread @ middle @ bread.T
