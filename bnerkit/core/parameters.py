"""Batches of parameter values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .batches import Batched, PerMember


@dataclass(frozen=True)
class Parameters(Batched):
    """b values of the parameters.

    Attributes
    ----------
    beta : (b, p)
    covs : (b, L + 1, K, K) the covariances of each of L levels of effects, then of the errors.
        The paper's model has one level, so these are Vu and Ve; clusters add Vc between them.
    """

    beta: PerMember
    covs: PerMember

    @classmethod
    def of(cls, beta: Array, *covs: Array) -> Parameters:
        """Gather ``beta`` and one ``(b, K, K)`` array per level, as in ``of(beta, Vu, Ve)``."""
        return cls(beta, np.stack(covs, axis=1))

    @property
    def cov_u(self) -> Array:
        """The covariance of the domain effects, ``(b, K, K)``."""
        return self.covs[:, 0]

    @property
    def cov_e(self) -> Array:
        """The covariance of the unit errors, ``(b, K, K)``."""
        return self.covs[:, -1]

    def __len__(self) -> int:
        return len(self.beta)

    def response(self, k: int, owner: Array) -> Parameters:
        """Return the parameters of response ``k`` alone."""
        return Parameters(self.beta[:, owner == k], self.covs[..., k : k + 1, k : k + 1])
