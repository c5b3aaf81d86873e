"""Levels: the nested groups of rows that share an effect.

The paper's model has one level, its domains. Clusters within them make a second. The survey, the
census and the law each hold a list of levels, so that code can loop over them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Array, quotient, run_starts, sum_runs
from .statistics import Regressors, group_regressors


class Level(NamedTuple):
    """The G groups of one level, in a survey or in a census.

    Attributes
    ----------
    of_row : (n,) the group of each row or cell; rows are sorted by it.
    domain : (G,) each group's domain.
    number : (G,) which of the law's effects at this level is the group's.
    copies : (G,) how many clusters, each with a separate effect, share out the group's units.
    """

    of_row: Array
    domain: Array
    number: Array
    copies: Array

    @classmethod
    def of(cls, of_row: Array, domain: Array) -> Level:
        """Return groups that are numbered in order, and have one effect each."""
        return cls(of_row, domain, np.arange(len(domain)), np.ones(len(domain), dtype=int))

    def split(self, parts: Array) -> Level:
        """Cut each group's copies into so many ``parts``. ``of_row`` names the first of them."""
        arrays = self.domain, self.number, self.copies // parts
        first = np.cumsum(parts) - parts
        return Level(first[self.of_row], *(np.repeat(values, parts) for values in arrays))


@dataclass(frozen=True)
class Grouping:
    """A survey's terms and its ``levels``. A row's *group* is its group at the last level.

    ``by_group`` holds the same terms as ``regressors``, summarised by group and not by domain.
    """

    regressors: Regressors
    levels: list[Level]
    by_group: Regressors

    @classmethod
    def of(cls, regressors: Regressors, *nested: Array) -> Grouping:
        """Group the rows by domain, and then by each row's number in any ``nested`` level."""
        domain, by_group = regressors.domain, regressors
        levels = [Level.of(group, domain[run_starts(group)]) for group in (domain, *nested)]
        for group in nested:
            by_group = group_regressors(regressors.x, regressors.owner, regressors.to_basis, group)
        return cls(regressors, levels, by_group)

    @property
    def group(self) -> Array:
        """Each row's group, ``(n,)``."""
        return self.levels[-1].of_row

    @property
    def domain(self) -> Array:
        """Each group's domain, ``(G,)``."""
        return self.levels[-1].domain

    @cached_property
    def _starts(self) -> Array:
        return run_starts(self.group)

    def response(self, k: int) -> Grouping:
        """Keep the terms of response ``k`` alone."""
        return Grouping(self.regressors.response(k), self.levels, self.by_group.response(k))

    def total(self, values: Array, axis: int = 0) -> Array:
        """Sum over the rows of each group."""
        return np.add.reduceat(values, self._starts, axis=axis)

    def means(self, values: Array, weight: Array) -> Array:
        """Return each group's weighted means of ``(..., n, q)``, or zero if it has no weight."""
        return quotient(self.total(values * weight, -2), self.total(weight, -2))

    def scaled_weights(self, weights: Array) -> tuple[Array, list[Array]]:
        """Scale design weights ``(..., n)`` for a pseudo-likelihood. Some may be zero.

        Returns each row's *mass*, which sums in a domain to Kish's effective sample size, and for
        each level the *power* to which its groups' likelihoods are raised. A cluster's masses sum
        to its power times its own effective size. A domain's power is 1.
        """
        domain = self.regressors.domain
        factor = quotient(sum_runs(weights, domain, -1), sum_runs(weights**2, domain, -1))
        mass, powers = weights * factor[..., domain], [np.ones(factor.shape)]
        for level in self.levels[1:]:
            power = quotient(sum_runs(mass**2, level.of_row, -1), sum_runs(mass, level.of_row, -1))
            powers.append(np.where(power > 0, power, 1))
        return mass, powers
