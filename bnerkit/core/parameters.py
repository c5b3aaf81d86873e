"""Batches of parameter values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .matrices import Array


@dataclass(frozen=True)
class Parameters:
    """b values of the parameters.

    Attributes
    ----------
    beta : (b, p)
    covs : (b, L + 1, K, K) the covariances of each of L levels of effects, then of the errors.
        The paper's model has one level, so these are Vu and Ve; clusters add Vc between them.
    """

    beta: Array
    covs: Array

    @classmethod
    def of(cls, beta: Array, *covs: Array) -> Parameters:
        """Gather ``beta`` and one ``(b, K, K)`` array per level, as in ``of(beta, Vu, Ve)``."""
        return cls(beta, np.stack(covs, axis=1))

    @property
    def cov_u(self) -> Array:
        """The covariance of the domain effects, ``(b, K, K)``."""
        return self.covs[:, 0]

    @property
    def cov_cluster(self) -> Array | None:
        """The covariance of the cluster effects, ``(b, K, K)``, if the model has them."""
        return self.covs[:, 1] if self.covs.shape[1] > 2 else None

    @property
    def cov_e(self) -> Array:
        """The covariance of the unit errors, ``(b, K, K)``."""
        return self.covs[:, -1]

    def __len__(self) -> int:
        return len(self.beta)

    def take(self, index: Array | slice) -> Parameters:
        """Select members of the batch."""
        return Parameters(self.beta[index], self.covs[index])

    def mean(self) -> Parameters:
        """Return the average of the batch, as a batch of one."""
        return Parameters(self.beta.mean(0, keepdims=True), self.covs.mean(0, keepdims=True))

    def response(self, k: int, owner: Array) -> Parameters:
        """Return the parameters of response ``k`` alone."""
        return Parameters(self.beta[:, owner == k], self.covs[..., k : k + 1, k : k + 1])
