"""The model's parameters, as the estimators return them and the distributions take them.

In the shapes, b counts members (sets of values), p terms, K responses and L levels of effects.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .batches import Batched, PerMember


@dataclass(frozen=True)
class Parameters(Batched):
    """b sets of values of the coefficients and the covariance matrices.

    Attributes
    ----------
    beta : (b, p) the coefficients of all the responses.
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
        """Return the parameters of response ``k`` alone. ``owner`` has each term's response."""
        beta = self.beta[:, owner == k]
        variances = self.covs[..., k : k + 1, k : k + 1]
        return Parameters(beta, variances)
