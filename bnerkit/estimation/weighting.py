"""Design weights in the model, by a pseudo-likelihood.

A weighted mean undoes the selection, but is noisier than a plain one. If its weights have shares
p_j, it is as precise as the plain mean of 1 / sum(p_j^2) units: Kish's *effective size*. So the
weights are scaled to sum to that size, and each row's log-likelihood is multiplied by its scaled
weight and each cluster's by its own; see `Grouping.scaled_weights`. For normal laws that only
divides the covariances. Without clusters it is the pseudo-EBP of You and Rao (2002) and
Guadarrama, Molina and Rao (2018).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from ..core.arrays import Array, quotient, sum_runs
from ..core.batches import PerMember
from ..core.laws import NestedErrorLaw
from ..core.levels import Grouping
from ..core.parameters import Parameters
from . import pattern_likelihood
from .likelihood import Evaluated, Given
from .pattern_likelihood import Solution, law_given
from .patterns import Patterns, shown_in, summarise_patterns


@dataclass(frozen=True)
class WeightedStatistics(Given):
    """The weighted statistics of surveys ``y`` (b, n, K).

    Attributes
    ----------
    of_effects, of_beta : for the effects' law and for the equation of beta; usually the same.
    mass, beta_mass : (b or 1, n) each row's scaled weight in those.
    """

    y: PerMember
    of_effects: Patterns
    mass: PerMember
    of_beta: Patterns
    beta_mass: PerMember

    @classmethod
    def of(
        cls, grouping: Grouping, y: Array, weights: Array, scales: Array, *, rescale: bool = True
    ) -> WeightedStatistics:
        """Reduce ``y``. Unless ``rescale``, a domain counts in beta for the sum of its weights."""
        weights = weights * shown_in(y).any(-1)
        mass, powers = grouping.scaled_weights(weights)
        stats = summarise_patterns(grouping, y, scales, mass, powers)
        if rescale:
            return cls(y, stats, mass, stats, mass)
        domain = grouping.regressors.domain
        factor = quotient(sum_runs(weights, domain, -1), sum_runs(mass, domain, -1))
        factor = np.where(factor > 0, factor, 1)
        powers = [p * factor[:, x.domain] for p, x in zip(powers, grouping.levels, strict=True)]
        unscaled = mass * factor[:, domain]
        return cls(
            y, stats, mass, summarise_patterns(grouping, y, scales, unscaled, powers), unscaled
        )

    @property
    def grouping(self) -> Grouping:
        """The survey's terms and levels."""
        return self.of_effects.grouping

    @property
    @override
    def scales(self) -> Array:
        return self.of_effects.scales

    @property
    @override
    def vectors(self) -> int:
        return 2 * self.of_effects.count[0].size

    def evaluate(self, covs: Array) -> Evaluated:
        """Solve the weighted estimating equation for beta. The deviance has no meaning."""
        return pattern_likelihood.evaluate(self.of_beta, covs, reml=True)

    @override
    def law(self, parameters: Parameters, sampled: Array | None = None) -> NestedErrorLaw:
        return law_given(self.of_effects, parameters, sampled)

    @override
    def beta_cov(self, covs: Array) -> Array:
        # Weighted least squares is not efficient, so its covariance is a sandwich.
        stats, grouping = self.of_beta, self.grouping
        solution, group, regressors = Solution(stats, covs), grouping.group, grouping.regressors
        pattern = (~np.isnan(self.y[0, :, None]) == stats.shown).all(-1).argmax(1)
        x = regressors.x[:, None] * regressors.membership.T - solution.effects[0, group, :, :-1]
        # Beta moves by these times the rows' errors, and by their sums times the effects.
        pulls = (
            self.beta_mass[0, :, None, None] * solution.precisions.of_rows[0, group, pattern] @ x
        )
        by_level = [sum_runs(pulls, level.of_row) for level in grouping.levels]
        by_level.append(pulls * stats.scales[0, group, :, None])
        middle = sum(
            np.tensordot(pull, cov @ pull, ([0, 1], [0, 1]))
            for pull, cov in zip(by_level, covs[0], strict=True)
        )
        bread = regressors.to_user @ self.evaluate(covs).delta_cov[0]
        return bread @ middle @ bread.T
