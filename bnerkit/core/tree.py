"""The random effects given the survey, in one or two nested levels, without large matrices.

The *groups* are the clusters or, without them, the domains. A group's *total effect* w is u + v,
or u. As a function of w, the log-likelihood of the group's units is

    s'w - w'T w / 2 + constant.

We call T the *precision* and s the *score*. For m units that show every response, T = m Ve^-1 and
s is Ve^-1 times the sum of their residuals. A response that none of them shows leaves T singular,
and a covariance V may be singular too, so neither is ever inverted.

Integrating out a group's own effect, whose covariance is V, multiplies its T and s by the
*damping*, (I + T V)^-1. A domain's T and s are the sums of those of its clusters, so damped. One
pass up from the clusters and one back down then give the distribution of every effect.

Here u is a domain's effect, v a cluster's, and Ve the errors' covariance. In Z'V^-1 y and Z'V^-1 Z
alone, V is the covariance of all the responses y, and Z is the design matrix of a level's effects.

In the shapes, b counts members (sets of parameter values), G groups, K responses and L levels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .arrays import Array, sum_runs
from .effects import EffectLevel, Effects, with_zero_last
from .matrices import ADJUGATE_SIGNS, invert, transpose


class Elimination(NamedTuple):
    """The result of integrating out one level's effects, with an entry for each of its groups."""

    precision: Array  # T
    cov: Array  # V
    damping: Array  # (I + T V)^-1
    determinant: Array  # |I + T V|

    @classmethod
    def of(cls, precision: Array, cov: Array) -> Elimination:
        """Integrate out effects of covariance ``cov``, on which the data have this precision.

        All that later steps need is the inverse and the determinant of I + T V. They are written
        out for 1 x 1 and 2 x 2 matrices, of which there is one for each group.
        """
        responses = cov.shape[-1]
        matrix = np.eye(responses) + precision @ cov
        if responses == 1:
            return cls(precision, cov, damping=1 / matrix, determinant=matrix[..., 0, 0])
        # I + T V is not symmetric, so `invert` does not serve.
        determinant = matrix[..., 0, 0] * matrix[..., 1, 1] - matrix[..., 0, 1] * matrix[..., 1, 0]
        adjugate = transpose(matrix)[..., ::-1, ::-1] * ADJUGATE_SIGNS
        damping = adjugate / determinant[..., None, None]
        return cls(precision, cov, damping, determinant)

    @property
    def marginal_precision(self) -> Array:
        """The precision of each group's data on the level above: (I + T V)^-1 T.

        If T can be inverted, this is (V + T^-1)^-1.
        """
        return self.damping @ self.precision

    @property
    def conditional_cov(self) -> Array:
        """The covariance of each group's own effect, given the data and the level above.

        It is V (I + T V)^-1, which is (V^-1 + T)^-1 if V can be inverted.
        """
        cov = self.cov @ self.damping
        return (cov + transpose(cov)) / 2  # symmetric in spite of rounding


@dataclass(frozen=True)
class Tree:
    """The effects of every level, integrated out from the clusters up to the domains.

    Attributes
    ----------
    levels : that of the domains, and then that of any clusters.
    domain : (G,) each group's domain.
    """

    levels: list[Elimination]
    domain: Array

    @classmethod
    def of(cls, precision: Array, covs: Sequence[Array], domain: Array) -> Tree:
        """Build it from the groups' T, and each level's covariances ``(b, groups or 1, K, K)``.

        The clusters' effects are integrated out first. What each cluster then says about its
        domain's effect is added up within the domain, and that effect is integrated out in turn.
        """
        groups = Elimination.of(precision, covs[-1])
        if len(covs) == 1:
            return cls([groups], domain)
        # `sum_runs` adds up the clusters of each domain, which lie next to each other.
        precision_of_domains = sum_runs(groups.marginal_precision, domain, axis=1)
        domains = Elimination.of(precision_of_domains, covs[0])
        return cls([domains, groups], domain)

    @classmethod
    def of_whole_rows(cls, covs: Array, sizes: Array, domain: Array) -> Tree:
        """Build it for groups of ``sizes`` units, all of which show every response.

        ``covs`` ``(b, L + 1, K, K)`` has the covariance of each level, and then that of the errors.

        A group of m such units measures its effect with the precision T = m Ve^-1.
        """
        error_precision, _ = invert(covs[:, -1:])
        precision = sizes[:, None, None] * error_precision
        level_count = covs.shape[1] - 1
        covs_of_levels = [covs[:, depth, None] for depth in range(level_count)]
        return cls.of(precision, covs_of_levels, domain)

    def solve(self, scores: Array) -> tuple[list[Array], Array]:
        """Predict the effects from the groups' scores ``(b, G, K, q)``, for q data sets at once.

        A group's score s is Ve^-1 times the sum of its residuals, T is its precision, and its
        ``damping`` is (I + T V)^-1 for the covariance V of its effect. With one level, the
        predicted effect is V (I + T V)^-1 s: the usual shrinkage of the group's mean residual.

        Returns
        -------
        list of arrays
            Z'V^-1 y at each level, where Z and V are the mixed model's matrices for all of y. A
            level's predicted effects (BLUPs) are its covariance times this.
        array
            The mean of each group's total effect, ``(b, G, K, q)``.
        """
        domains = self.levels[0]
        if len(self.levels) == 1:
            of_domains = domains.damping @ scores
            return [of_domains], domains.cov @ of_domains

        # Up: a domain's score is the sum of its clusters' damped scores.
        clusters = self.levels[1]
        domain_scores = sum_runs(clusters.damping @ scores, self.domain, axis=1)
        of_domains = domains.damping @ domain_scores
        u = (domains.cov @ of_domains)[:, self.domain]
        # Down: a cluster's own effect explains what its domain's effect leaves.
        of_clusters = clusters.damping @ (scores - clusters.precision @ u)
        v = clusters.cov @ of_clusters
        return [of_domains, of_clusters], u + v

    def precisions(self) -> list[Array]:
        """Return each group's diagonal block of Z'V^-1 Z, at each level, as in `solve`.

        A block is the precision with which the whole survey measures that group's effect. The
        likelihood's derivative by the level's covariance needs their sum.
        """
        domains = self.levels[0]
        if len(self.levels) == 1:
            return [domains.marginal_precision]
        # By Woodbury's identity, a cluster loses some precision because u is not known.
        given_u = self.levels[1].marginal_precision
        cov_u = domains.conditional_cov[:, self.domain]
        return [domains.marginal_precision, given_u - given_u @ cov_u @ given_u]

    def total_cov(self, power: Array | float = 1.0) -> Array:
        """Return the covariance of each group's total effect given the data, ``(b, G, K, K)``.

        For a cluster it has two parts: that of v given u, and what the uncertainty of u adds. A
        weighted fit divides each cluster's covariance by its ``power``, which is undone here.

        With B the cluster's damping, the mean of u + v given u is B'u plus a constant. So the
        second part is B' Var(u) B.
        """
        domains = self.levels[0]
        if len(self.levels) == 1:
            return domains.conditional_cov
        clusters = self.levels[1]
        cov_u = domains.conditional_cov[:, self.domain]
        from_u = transpose(clusters.damping) @ cov_u @ clusters.damping
        return clusters.conditional_cov * power + from_u

    def law(self, scores: Array, covs: Array, power: Array | float = 1.0) -> Effects:
        """Return the distribution of the effects, given the groups' scores ``(b, G, K, 1)``.

        One more domain, and one more cluster, come last and serve those without a sample. They
        have mean zero, and the model's covariances ``covs`` ``(b, L, K, K)``. ``power`` is as in
        `total_cov`.
        """
        domains = self.levels[0]
        solved_by_level, _ = self.solve(scores)
        # The predicted u is Vu times Z'V^-1 y. `with_zero_last` appends the unsampled group's zero.
        mean_u = (domains.cov @ solved_by_level[0])[..., 0]
        cov_u = np.concatenate([domains.conditional_cov, covs[:, :1]], axis=1)
        levels = [EffectLevel(with_zero_last(mean_u), cov_u)]

        # Given u, a cluster's effect v has the covariance C and the mean C (s - T u).
        for clusters in self.levels[1:]:
            conditional_cov = clusters.conditional_cov
            mean_v = with_zero_last(conditional_cov @ scores)[..., 0]
            gain = with_zero_last(conditional_cov @ clusters.precision)
            cov_v = np.concatenate([conditional_cov * power, covs[:, 1:2]], axis=1)
            levels.append(EffectLevel(mean_v, cov_v, gain))
        return Effects(tuple(levels))
