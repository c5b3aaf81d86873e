"""Design weights in the model, by a pseudo-likelihood.

A weighted mean undoes the selection, but is noisier than a plain one. If its weights have shares
p_j, it is as precise as the plain mean of 1 / sum(p_j^2) units: Kish's *effective size*. So the
weights are scaled to sum to that size in each domain. Each row's log-likelihood is multiplied by
its scaled weight (its *mass*), and each cluster's by a weight of its own (its *power*); see
`Grouping.scaled_weights`. For normal distributions that only divides the covariances, so the
algebra of `pattern_likelihood` serves. Without clusters this is the pseudo-EBP of You and Rao
(2002) and Guadarrama, Molina and Rao (2018).

Shapes use b surveys, n rows, K responses and p coefficients.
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
from .pattern_likelihood import Decomposition, law_given
from .patterns import Patterns, shown_in, summarise_patterns


@dataclass(frozen=True)
class WeightedStatistics(Given):
    """The weighted statistics of b surveys, from which beta and the effects are estimated.

    Attributes
    ----------
    y : (b, n, K)
        The transformed responses.
    of_effects, mass : Patterns, (b or 1, n)
        The statistics from which the effects are predicted, and each row's weight in them.
    of_beta, beta_mass : Patterns, (b or 1, n)
        The same for the estimating equation of beta. They differ only for ``weighted="unscaled"``.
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
        """Summarise the surveys ``y`` under the design ``weights`` ``(n,)``.

        ``scales`` is as in `Patterns`. With ``rescale``, a domain counts in the estimate of beta
        for its effective size. Without, it counts for the sum of its design weights.
        """
        shows_a_response = shown_in(y).any(-1)
        weights = np.where(shows_a_response, weights, 0.0)
        mass, powers = grouping.scaled_weights(weights)
        of_effects = summarise_patterns(grouping, y, scales, mass, powers)
        if rescale:
            return cls(y, of_effects, mass, of_beta=of_effects, beta_mass=mass)

        # Multiply each domain's whole log-likelihood by the factor that undoes the scaling.
        domain = grouping.regressors.domain
        # A domain's total design weight over its total scaled weight; zero if it has none.
        factor = quotient(sum_runs(weights, domain, -1), sum_runs(mass, domain, -1))
        factor = np.where(factor > 0, factor, 1)
        beta_mass = mass * factor[:, domain]
        beta_powers = [
            power * factor[:, level.domain]
            for power, level in zip(powers, grouping.levels, strict=True)
        ]
        of_beta = summarise_patterns(grouping, y, scales, beta_mass, beta_powers)
        return cls(y, of_effects, mass, of_beta, beta_mass)

    @property
    def grouping(self) -> Grouping:
        """The survey's terms and its levels of effects."""
        return self.of_effects.grouping

    @property
    @override
    def scales(self) -> Array:
        """Each group's error standard deviation over the common one, ``(b, G, K)``."""
        return self.of_effects.scales

    @property
    @override
    def vectors(self) -> int:
        """About how many vectors of p numbers an evaluation holds, which limits a batch's size."""
        return self.of_effects.vectors

    @override
    def evaluate(self, covs: Array) -> Evaluated:
        """Solve the weighted estimating equation for beta. The deviance has no meaning."""
        return pattern_likelihood.evaluate(self.of_beta, covs, reml=True)

    @override
    def law(self, parameters: Parameters, sampled: Array | None = None) -> NestedErrorLaw:
        """Return the distribution of unobserved units, with effects from the weighted residuals.

        ``sampled`` lists each wanted domain's position in the survey, or -1 if it has no sample.
        """
        return law_given(self.of_effects, parameters, sampled)

    @override
    def beta_cov(self, covs: Array) -> Array:
        """Return the sandwich covariance ``(p, p)`` of one survey's weighted estimate of beta.

        The estimate is (A'X)^-1 A'y, where A is the weighted version of V^-1 X. That is not the
        efficient estimate, so its covariance is (A'X)^-1 A'V A (A'X)^-1. The middle factor has a
        term for each level of effects, and one for the errors.
        """
        grouping = self.grouping
        at = pattern_likelihood.evaluate(self.of_beta, covs, reml=True)
        row_influence = self._row_influence(at.decomposition)

        # An effect moves every row of its group, and an error moves its own row by its scale.
        influences = [sum_runs(row_influence, level.of_row) for level in grouping.levels]
        influences.append(row_influence * self.of_beta.scales[0, grouping.group, :, None])
        middle = sum(
            np.tensordot(influence, cov @ influence, axes=([0, 1], [0, 1]))
            for influence, cov in zip(influences, covs[0], strict=True)
        )
        # `delta_cov` is (A'X)^-1 on orthogonalised terms, and `to_user` leads back to the user's.
        bread = grouping.regressors.to_user @ at.delta_cov[0]
        return bread @ middle @ bread.T

    def _row_influence(self, decomposition: Decomposition) -> Array:
        """Return A, the weighted version of V^-1 X, as one block for each row: ``(n, K, p)``.

        A row's block is its weight, times its errors' precision, times what is left of its terms
        when their predicted random effects are taken out.

        It says how much each row's responses move the estimate of beta, which the sandwich
        covariance in `beta_cov` needs.
        """
        regressors = self.grouping.regressors
        group = self.grouping.group
        is_shown = ~np.isnan(self.y[0])
        # A row's pattern is the set of responses that it shows, and decides its errors' precision.
        has_pattern = (is_shown[:, None] == self.of_beta.shown).all(-1)
        pattern = has_pattern.argmax(1)
        precision = decomposition.precisions.of_rows[0, group, pattern]

        # A row of X for each response, with zeros for the other response's terms.
        x = regressors.x[:, None] * regressors.membership.T
        # `effects` has each group's predicted effect in every column of [X | y]; y is left out.
        x_without_effects = x - decomposition.effects[0, group, :, :-1]
        return self.beta_mass[0, :, None, None] * precision @ x_without_effects
