"""Levels: the nested groups of rows that share a random effect.

The paper's model has one level, whose groups are the domains. Clusters within them make a second.
The survey, the census and the distribution each hold a list of levels, so that code can loop over
them. In the shapes, n counts rows and G the groups of a level.

A *row* is a unit of the survey or, in a census, a *cell* of units that the model cannot tell apart.
A *term* is a column of the design matrix. `Regressors` holds the terms and their group means.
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
    of_row : (n,) the group of each row or cell. The rows are sorted by it.
    domain : (G,) each group's domain.
    number : (G,) which of the distribution's effects at this level is the group's.
    copies : (G,) usually 1. To save work, one group of a census may stand for several alike
        clusters, which share out its units and each have a separate effect. This counts them.
    """

    of_row: Array
    domain: Array
    number: Array
    copies: Array

    @classmethod
    def of(cls, of_row: Array, domain: Array) -> Level:
        """Return groups that are numbered in order, and have one effect each."""
        groups = len(domain)
        return cls(of_row, domain, number=np.arange(groups), copies=np.ones(groups, dtype=int))

    def split(self, parts: Array) -> Level:
        """Cut group g into ``parts[g]`` groups, which share its copies equally.

        In the result, ``of_row`` names the first part of each row's group.

        A group's *copies* are the alike clusters that it stands for. Cutting groups with 1 and 6
        copies into 1 and 3 parts gives four groups, with 1, 2, 2 and 2 copies. The rows of the
        second old group then name group 1.
        """
        first_part = np.cumsum(parts) - parts
        return Level(
            of_row=first_part[self.of_row],
            domain=np.repeat(self.domain, parts),
            number=np.repeat(self.number, parts),
            copies=np.repeat(self.copies // parts, parts),
        )


@dataclass(frozen=True)
class Grouping:
    """A survey's terms and its levels. A row's *group* is its cluster if it has one, or its domain.

    Attributes
    ----------
    regressors : the terms, summarised by domain.
    levels : the domains, and then any clusters.
    by_group : the same terms, summarised by group.
    """

    regressors: Regressors
    levels: list[Level]
    by_group: Regressors

    @classmethod
    def of(cls, regressors: Regressors, *nested: Array) -> Grouping:
        """Group the rows by domain, and then by their clusters ``(n,)`` if ``nested`` has them."""
        domain_of_row = regressors.domain
        levels = []
        for group_of_row in (domain_of_row, *nested):
            # The rows are sorted by group, so a group's domain is read from its first row.
            domain_of_group = domain_of_row[run_starts(group_of_row)]
            levels.append(Level.of(group_of_row, domain_of_group))

        if not nested:
            return cls(regressors, levels, by_group=regressors)
        by_group = group_regressors(regressors.x, regressors.owner, regressors.to_basis, nested[-1])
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
    def _first_rows(self) -> Array:
        """The first row of each group, ``(G,)``."""
        return run_starts(self.group)

    def response(self, k: int) -> Grouping:
        """Keep the terms of response ``k`` alone."""
        return Grouping(self.regressors.response(k), self.levels, self.by_group.response(k))

    def total(self, values: Array, axis: int = 0) -> Array:
        """Sum over the rows of each group, which lie along ``axis``."""
        return np.add.reduceat(values, self._first_rows, axis=axis)

    def means(self, values: Array, weight: Array) -> Array:
        """Return each group's weighted means of ``(..., n, q)``, or zero if it has no weight."""
        weighted_sums = self.total(values * weight, axis=-2)
        return quotient(weighted_sums, self.total(weight, axis=-2))

    def scaled_weights(self, weights: Array) -> tuple[Array, list[Array]]:
        """Scale the design weights w ``(..., n)`` for a pseudo-likelihood. Some may be zero.

        Returns
        -------
        mass : (..., n)
            The weight of each row's log-likelihood, m = w sum(w) / sum(w^2) with sums over its
            domain. A domain's masses add up to Kish's effective sample size, sum(w)^2 / sum(w^2).
        powers : a (..., G) array for each level
            The power to which each group's likelihood is raised. It is 1 for a domain, and
            sum(m^2) / sum(m) for a cluster. So a cluster's masses add up to its power times its
            own effective sample size.
        """
        domain = self.regressors.domain
        sum_of_weights = sum_runs(weights, domain, axis=-1)
        sum_of_squared_weights = sum_runs(weights**2, domain, axis=-1)
        factor = quotient(sum_of_weights, sum_of_squared_weights)
        mass = weights * factor[..., domain]

        powers = [np.ones(factor.shape)]
        for clusters in self.levels[1:]:
            sum_of_masses = sum_runs(mass, clusters.of_row, axis=-1)
            sum_of_squared_masses = sum_runs(mass**2, clusters.of_row, axis=-1)
            power = quotient(sum_of_squared_masses, sum_of_masses)
            powers.append(np.where(power > 0, power, 1))  # 1 for a cluster without any weight
        return mass, powers
