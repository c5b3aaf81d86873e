"""The model with clusters in domains, y = x'beta + u_d + v_dc + e: its likelihood and its law.

Deviations from a cluster's mean hold only errors, as in the one-level model. What is left are the
cluster means. Given u_d they are independent, with precisions ``Q_c = n_c (Ve + n_c Vc)^-1``. So
their Q-weighted mean sees u_d through noise of covariance ``N_d = (sum of Q_c)^-1``, and

    deviance = (the same for deviations within clusters)
               + sum_c [ log|Ve + n_c Vc| + (r_c - r_d)' Q_c (r_c - r_d) ]
               + sum_d [ log|N_d + Vu| - log|N_d| + r_d' (N_d + Vu)^-1 r_d ].

Neither Vu nor Vc is inverted. S counts the clusters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from typing_extensions import override

from . import starts
from . import two_level_slopes as slopes
from .laws import ClusterEffects, Effects, Errors, Law
from .matrices import Array, apply, invert, transpose
from .objective import Likelihood
from .one_level import effects_given
from .parameters import Parameters
from .statistics import Regressors, Statistics, domain_means, summarise
from .two_level_algebra import Evaluation, Nesting, evaluate


def domain_effects(cov_u: Array, noise: Array, means: Array, sampled: Array | None) -> Effects:
    """Return the law of u_d, given ``means`` ``(b, D, K)`` that are u_d plus ``noise``."""
    gain = cov_u[:, None] @ invert(cov_u[:, None] + noise)[0]
    mean, cov = apply(gain, means), gain @ noise
    cov = (cov + transpose(cov)) / 2
    if sampled is not None:
        mean = np.where(sampled[:, None] >= 0, mean[:, sampled], 0)
        cov = np.where(sampled[:, None, None] >= 0, cov[:, sampled], cov_u[:, None])
    return Effects(mean, cov)


def cluster_effects(parameters: Parameters, sizes: Array, means: Array) -> ClusterEffects:
    """Return the law of v_dc given u_d, from each cluster's size and mean residual."""
    # Given u_d the clusters are a one-level model. One more, of size 0, stands for the unsampled.
    given_u = Parameters(parameters.beta, parameters.covs[:, 1:])
    sizes, means = np.r_[sizes, 0], np.concatenate([means, means[:, :1]], axis=1)
    at_zero = effects_given(given_u, sizes, means)
    gain = sizes[:, None, None] * at_zero.cov @ invert(parameters.cov_e[:, None])[0]
    return ClusterEffects(at_zero.mean, gain, at_zero.cov)


@dataclass(frozen=True)
class TwoLevel(Likelihood):
    """The two-level likelihood. ``stats`` takes the clusters for its groups."""

    by_domain: Regressors
    stats: Statistics
    reml: bool = True

    def __len__(self) -> int:
        return len(self.stats)

    @cached_property
    def _domain(self) -> Array:
        sizes = self.stats.regressors.sizes
        return self.by_domain.domain[np.cumsum(sizes) - sizes]

    @property
    @override
    def regressors(self) -> Regressors:
        return self.by_domain

    @property
    @override
    def counts(self) -> Array:
        return np.array([len(self.by_domain.sizes), len(self._domain), len(self.by_domain.x)])

    @override
    def take(self, index: Array) -> TwoLevel:
        return replace(self, stats=self.stats.take(index))

    @override
    def response(self, k: int) -> TwoLevel:
        return TwoLevel(self.by_domain.response(k), self.stats.response(k), self.reml)

    @override
    def of_responses(self, y: Array) -> TwoLevel:
        return replace(self, stats=summarise(self.stats.regressors, y))

    @override
    def evaluate(self, covs: Array) -> Evaluation:
        return evaluate(self.stats, self._domain, covs, reml=self.reml)

    @override
    def gradient(self, at: Evaluation) -> Array:
        return slopes.gradient(at, slopes.directions(at))

    @override
    def derivatives(self, at: Evaluation, frames: Array) -> tuple[Array, Array]:
        along = slopes.directions(at, frames)
        hessian = 2 * slopes.average_information(at, along) - slopes.traces(at, along)
        return slopes.gradient(at, along), hessian

    @override
    def quick_derivatives(self, at: Evaluation, frames: Array) -> tuple[Array, Array]:
        along = slopes.directions(at, frames)
        return slopes.gradient(at, along), slopes.average_information(at, along)

    @override
    def information(self, at: Evaluation) -> Array:
        return slopes.traces(at, slopes.directions(at)) / 2

    @override
    def moment_start(self) -> Array:
        clusters, means = np.bincount(self._domain), self.stats.y_mean
        cov_e = self.stats.yy[:, 0] / self.stats.regressors.class_count[0]
        centres = domain_means(means, clusters)
        within = means - centres[:, self._domain]
        between = transpose(within) @ within / (clusters - 1).sum()
        cov_u = transpose(centres) @ centres / len(clusters)
        # Both mean squares hold the noise of the levels below, so they are cut down.
        small = 0.02 * cov_e[:, None] / self.mean_sizes[:, None, None]
        effects = 0.6 * np.stack([cov_u, between], axis=1) + small
        return np.concatenate([effects, cov_e[:, None]], axis=1)

    @override
    def wide_starts(self) -> Array:
        return starts.for_two_levels(self.moment_start()[0, -1])

    @override
    def levels_disagree(self, covs: Array) -> bool:
        by_cluster, clusters = self.stats.regressors, np.bincount(self._domain)
        means = np.hstack([by_cluster.x_mean, self.stats.y_mean[0]])
        means -= domain_means(means, clusters)[self._domain]
        cov = covs[1] + covs[2] * np.mean(1 / by_cluster.sizes)
        # Clusters are fewer than units, so their variance is known less well.
        between = starts.exceeds_own_fit(cov, means.T @ means, (clusters - 1).sum(), 0.25)
        return between or starts.errors_disagree(self.stats, covs[2])

    @override
    def law(self, parameters: Parameters, sampled: Array | None = None) -> Law:
        sizes, means = self.stats.regressors.sizes, self.stats.residual_means(parameters.beta)
        nesting = Nesting.at(parameters.covs, sizes, self._domain)
        centres = nesting.centres(means[..., None])[..., 0]
        return Law(
            parameters.beta,
            domain_effects(parameters.cov_u, nesting.noise, centres, sampled),
            Errors(parameters.cov_e),
            cluster_effects(parameters, sizes, means),
        )
