"""Batches of parameter values, and the law of the domain effects given the sample."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .matrices import Array, apply, invert, root, transpose
from .statistics import Statistics


@dataclass(frozen=True)
class Parameters:
    """b values of the parameters: ``beta`` (b, p), ``cov_u`` and ``cov_e`` (b, K, K)."""

    beta: Array
    cov_u: Array
    cov_e: Array

    def __len__(self) -> int:
        return len(self.beta)

    def take(self, index: Array | slice) -> Parameters:
        """Select members of the batch."""
        return Parameters(self.beta[index], self.cov_u[index], self.cov_e[index])

    def mean(self) -> Parameters:
        """Return the average of the batch, as a batch of one."""
        return Parameters(*(x.mean(0, keepdims=True) for x in (self.beta, self.cov_u, self.cov_e)))

    def response(self, k: int, owner: Array) -> Parameters:
        """Return the parameters of response ``k`` alone."""
        one = slice(k, k + 1)
        return Parameters(
            self.beta[:, owner == k], self.cov_u[:, one, one], self.cov_e[:, one, one]
        )


@dataclass(frozen=True)
class EffectLaw:
    """Independent normal laws of the effects: ``mean`` (b, D, K) and ``cov`` (b, D, K, K)."""

    mean: Array
    cov: Array

    def draw(self, normals: Array) -> Array:
        """Turn standard normals ``(b, D, K)`` into effects."""
        return self.mean + apply(root(self.cov), normals)


def effect_law(parameters: Parameters, sizes: Array, residual_means: Array) -> EffectLaw:
    """Return u_d | y_s ~ N(G_d r_d, Vu - G_d Vu), where G_d = n_d Vu (Ve + n_d Vu)^-1.

    Vu is never inverted, so it may be singular. A domain of size 0 gets N(0, Vu).
    """
    distinct, which = np.unique(sizes, return_inverse=True)
    cov_u, cov_e = parameters.cov_u[:, None], parameters.cov_e[:, None]
    weight = cov_u @ invert(cov_e + distinct[:, None, None] * cov_u)[0]
    # Vu (Ve + n Vu)^-1 Ve equals Vu - G Vu, without the cancellation when n is large.
    cov = weight @ cov_e
    mean = apply(weight[:, which], residual_means * sizes[:, None])
    return EffectLaw(mean, ((cov + transpose(cov)) / 2)[:, which])


def conditional_law(
    stats: Statistics, parameters: Parameters, sampled: Array | None = None
) -> EffectLaw:
    """Return the law of the effects given the sample.

    ``sampled`` lists, for each wanted domain, its position in the survey or -1 if it has no
    sample. The default is the survey's own domains.
    """
    sizes, means = stats.regressors.sizes, stats.residual_means(parameters.beta)
    if sampled is not None:
        sizes, means = np.where(sampled >= 0, sizes[sampled], 0), means[:, sampled]
    return effect_law(parameters, sizes, means)
