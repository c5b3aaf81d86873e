"""A survey's rows in their groups, for work in which some of them do not count."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .matrices import Array
from .statistics import Regressors


@dataclass(frozen=True)
class Grouping:
    """The terms, and each row's *group*: its cluster if the model has clusters, else its domain."""

    regressors: Regressors
    cluster: Array | None

    @property
    def group(self) -> Array:
        """Each row's group, ``(n,)``."""
        return self.regressors.domain if self.cluster is None else self.cluster

    @property
    def levels(self) -> int:
        """The number of levels of effects, L."""
        return 1 if self.cluster is None else 2

    @cached_property
    def starts(self) -> Array:
        """Each group's first row, ``(G,)``."""
        return np.flatnonzero(np.diff(self.group, prepend=-1))

    @cached_property
    def domain(self) -> Array:
        """Each group's domain, ``(G,)``."""
        return self.regressors.domain[self.starts]

    def response(self, k: int) -> Grouping:
        """Keep the terms of response ``k`` alone."""
        return replace(self, regressors=self.regressors.response(k))

    def total(self, values: Array) -> Array:
        """Sum ``(n, ...)`` by group."""
        return np.add.reduceat(values, self.starts)

    def means(self, values: Array, weight: Array) -> Array:
        """Return each group's weighted means of ``(n, q)``, or zero if it has no weight."""
        return quotient(self.total(values * weight), self.total(weight))

    def scaled_weights(self, weights: Array) -> tuple[Array, Array]:
        """Return each row's *mass* and each group's *power*, from design weights that may be zero.

        The masses of a domain sum to its effective size. Those of a cluster sum to its own
        effective size times its power, which is so the weight of the cluster as a whole.
        """
        domain = self.regressors.domain
        factor = quotient(np.bincount(domain, weights), np.bincount(domain, weights**2))
        mass = weights * factor[domain]
        power = quotient(self.total(mass**2), self.total(mass))
        return mass, np.where(power > 0, power, 1)


def quotient(top: Array, bottom: Array) -> Array:
    """Divide, with zero for a sum over nothing."""
    return top / np.where(bottom > 0, bottom, np.inf)
