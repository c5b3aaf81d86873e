"""The distribution of the random effects: a list of levels, each given the one above it.

The first level holds each domain's effect u. If there are clusters, a second holds each cluster's
effect v, given the u of its domain. A *group* is a domain or a cluster. An effect that has been
drawn is *known*, and is stored as a mean with a covariance of zero.

In the shapes, b counts members, K responses, L levels, D domains, S sampled clusters and G groups.

A *member* is one set of parameter values, such as a bootstrap replicate or a posterior draw. Of a
`Level` of clusters, ``domain`` gives each one's domain, and ``number`` its entry in the level of
effects. ``copies`` counts the alike clusters that it stands for, which is usually 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from .arrays import Array
from .batches import Batched, PerMember
from .levels import Level
from .matrices import apply, diagonal_matrix, root, transpose
from .noise import Shape, Streams, normal


class TotalEffectGivenDomain(NamedTuple):
    """The distribution of some clusters' total effects: u + v | u ~ N(mean + loading u, cov)."""

    mean: Array  # (b, G, K)
    loading: Array  # (b, G, K, K)
    cov: Array  # (b, G, K, K)


@dataclass(frozen=True)
class EffectLevel(Batched):
    """The effects of one level, given their domain's effect u: v | u ~ (mean - gain u, cov).

    Given the survey, v depends on u: the data tell of their sum, so a larger u leaves less for v.

    The first level is u itself, with an entry for each domain and no gain. A level of clusters has
    an entry for each sampled cluster, and a last one that serves every other cluster.

    Attributes
    ----------
    mean : (b, G, K)
    cov, gain : (b, G, K, K)
    """

    mean: PerMember
    cov: PerMember
    gain: PerMember = field(default_factory=lambda: np.zeros((1, 1, 1, 1)))

    @classmethod
    def known(cls, values: Array, fresh_cov: Array) -> EffectLevel:
        """Return a level whose first S clusters have the known effects ``values`` ``(b, S, K)``.

        The effect of any other cluster is N(0, ``fresh_cov``), with ``fresh_cov`` ``(b, K, K)``.

        A known effect is stored as a mean with no variance. So the level has S + 1 entries: S with
        those values and zero covariance, and a last with mean zero and ``fresh_cov``. The gain is
        zero, as none of them depends on its domain's effect.
        """
        members, responses, _ = fresh_cov.shape
        known_clusters = values.shape[1]
        cov = np.zeros((members, known_clusters + 1, responses, responses))
        cov[:, -1] = fresh_cov
        return cls(with_zero_last(values), cov, gain=np.zeros_like(cov[:1]))

    def total_given_domain(self, number: Array) -> TotalEffectGivenDomain:
        """Return the distribution of u + v given u, for the clusters with these numbers.

        A number beyond those of the sampled clusters gets the last entry.
        """
        last_entry = self.mean.shape[1] - 1
        entry = np.minimum(number, last_entry)
        loading = np.eye(self.gain.shape[-1]) - self.gain  # as u + v = mean + (I - gain) u + noise
        return TotalEffectGivenDomain(self.mean[:, entry], loading[:, entry], self.cov[:, entry])

    def shifted(self, amounts: Array) -> EffectLevel:
        """Move v as if ``amounts`` ``(b, S, K)`` were added to each sampled cluster's responses.

        The mean of v is ``gain`` times what u leaves of the cluster's mean residual. So it moves by
        ``gain`` times the amount. The last entry has no sample, and stays put.

        The correction for informative sampling uses this, to take its bias out of the clusters'
        effects.
        """
        shift = apply(self.gain, with_zero_last(amounts))
        return replace(self, mean=self.mean + shift)


@dataclass(frozen=True)
class Effects(Batched):
    """The distribution of the effects of D domains, and of any clusters in them.

    Attributes
    ----------
    levels : that of the domains, and then that of any clusters.
    shape : the function that draws standardised effects, at every level.
    """

    levels: tuple[EffectLevel, ...]
    shape: Shape = normal

    @classmethod
    def of(cls, mean: Array, cov: Array) -> Self:
        """Return independent domain effects with ``mean`` (b, D, K) and ``cov`` (b, D, K, K)."""
        return cls((EffectLevel(mean, cov),))

    @classmethod
    def before_sampling(cls, covs: Array, domains: int, shape: Shape = normal) -> Self:
        """Return the effects given no data: mean zero, and the covariances ``(b, L, K, K)``.

        This is the model's own distribution, from which the bootstrap draws new populations.
        ``domains`` is the number of domains that are wanted.
        """
        members, level_count, responses = covs.shape[:3]
        mean = np.zeros((members, domains, responses))
        cov = np.broadcast_to(covs[:, :1], (members, domains, responses, responses))
        levels = [EffectLevel(mean, cov)]

        no_known_clusters = np.zeros((1, 0, responses))
        for depth in range(1, level_count):
            levels.append(EffectLevel.known(no_known_clusters, covs[:, depth]))
        return cls(tuple(levels), shape)

    @property
    def mean(self) -> Array:
        """The mean of each domain's effect, ``(b, D, K)``."""
        return self.levels[0].mean

    @property
    def cov(self) -> Array:
        """The covariance of each domain's effect, ``(b, D, K, K)``; zero once it is drawn."""
        return self.levels[0].cov

    def with_domains(self, mean: Array, cov: Array | None = None) -> Self:
        """Replace the domain effects' mean and covariance. Without ``cov``, they are known."""
        if cov is None:
            _, domains, responses = mean.shape
            cov = np.broadcast_to(0.0, (1, domains, responses, responses))
        return replace(self, levels=(EffectLevel(mean, cov), *self.levels[1:]))

    def in_domains(self, domains: Array) -> Self:
        """Keep the domains at these positions, in the given order."""
        return self.with_domains(self.mean[:, domains], self.cov[:, domains])

    def of_response(self, k: int) -> Self:
        """Keep only the domains' effects on response ``k``."""
        only_k = slice(k, k + 1)
        return self.of(self.mean[..., only_k], self.cov[..., only_k, only_k])

    def repeat(self, times: int) -> Self:
        """Turn a single member into ``times`` equal ones, without copying.

        `draw` makes one draw for each member, so this is how one set of parameters gives many
        draws.
        """
        mean = np.broadcast_to(self.mean, (times, *self.mean.shape[1:]))
        return self.with_domains(mean, self.cov)

    def draw(self, streams: Streams, copies: Array | None = None) -> Self:
        """Draw each domain's effect as u = mean + F z, where F F' = cov and z is standardised.

        The effects are then known. The exception is a group that stands for several ``copies``,
        which are alike clusters with separate effects. For it we draw the average of those
        effects, and their covariance around that average, in place of each one.
        """
        # Without any variance, the effects are known already.
        if not self.cov.any():
            return self.with_domains(self.mean)
        # F is the Cholesky factor. `streams` supplies z, from the distribution `self.shape`.
        factor = root(self.cov)
        standardised = streams.draw(self.shape, *self.mean.shape)
        deviation = apply(factor, standardised)
        if copies is None or (copies == 1).all():
            return self.with_domains(self.mean + deviation)

        # The average of m normal effects has the covariance cov / m. Independently of it, their
        # sums of squares and products are Wishart, with m - 1 degrees of freedom.
        average = self.mean + deviation / np.sqrt(copies)[:, None]
        wishart_factor = factor @ _bartlett_factor(copies, deviation.shape, streams)
        cov_around_average = wishart_factor @ transpose(wishart_factor) / copies[:, None, None]
        return self.with_domains(average, cov_around_average)

    def descend(self, level: Level) -> Self:
        """Go down a level: its clusters take the place of the domains, with the effects u + v.

        Each cluster's marginal distribution is right. But the result treats the clusters as
        independent, which they are only if u has been drawn.

        Given u, the total u + v is N(mean + loading u, cov). Averaging over u puts u's mean in its
        place, and adds loading Var(u) loading' to the covariance.
        """
        if len(self.levels) == 1:
            # Effects that stop at the domains, such as their error variances, are handed down.
            return self.in_domains(level.domain)

        total = self.levels[1].total_given_domain(level.number)
        mean = total.mean + apply(total.loading, self.mean[:, level.domain])
        cov = total.cov
        if self.cov.any():
            cov = cov + total.loading @ self.cov[:, level.domain] @ transpose(total.loading)
        return replace(self, levels=(EffectLevel(mean, cov), *self.levels[2:]))

    def fix(self, level: Level, streams: Streams) -> Self:
        """Draw v for the clusters of ``level``, given u, and keep the domains as the first level.

        Those clusters become the known ones, in order. Any other's effect stays random. So a
        bootstrap survey and its population can share the effects of the sampled clusters.

        `descend` gives the distribution of each cluster's u + v. That is drawn, and u subtracted.
        """
        if len(self.levels) == 1:
            return self
        total_distribution = self.descend(level)
        totals = total_distribution.draw(streams, level.copies)
        cluster_effects = totals.mean - self.mean[:, level.domain]
        # The level's last entry serves every cluster without a sample.
        unsampled_cov = self.levels[1].cov[:, -1]
        clusters = EffectLevel.known(cluster_effects, unsampled_cov)
        if totals.cov.any():  # a group of several copies keeps their spread
            clusters = replace(clusters, cov=clusters.cov + with_zero_last(totals.cov))
        return replace(self, levels=(self.levels[0], clusters))

    def unsampled(self) -> Self:
        """Treat every cluster as one without a sample, by keeping only its level's last entry.

        That last entry is the model's own N(0, Vc), which no data have changed. The domains'
        effects stay as they are, so without clusters this changes nothing.
        """
        levels = [self.levels[0]]
        for level in self.levels[1:]:
            levels.append(EffectLevel(level.mean[:, -1:], level.cov[:, -1:], level.gain[:, -1:]))
        return replace(self, levels=tuple(levels))

    def means(self, levels: Sequence[Level]) -> list[Array]:
        """Return the mean of u ``(b, D, K)``, and then of v ``(b, G, K)`` for any clusters.

        ``levels`` lists the domains and then any clusters. Given the survey, these means are the
        predicted effects. After a draw, they are the drawn values.
        """
        means = [self.mean]
        for clusters in levels[1:]:
            # `descend` gives each cluster's u + v, so its domain's u is subtracted.
            mean_of_total = self.descend(clusters).mean
            means.append(mean_of_total - self.mean[:, clusters.domain])
        return means


def with_zero_last(values: Array) -> Array:
    """Append a group of zeros to ``(b, G, ...)``, which serves every group without a sample."""
    zeros = np.zeros((len(values), 1, *values.shape[2:]))
    return np.concatenate([values, zeros], axis=1)


def _bartlett_factor(copies: Array, shape: tuple[int, ...], streams: Streams) -> Array:
    """Draw triangular matrices A ``(b, G, K, K)``, such that A A' is nearly standard Wishart.

    Each group has m - 1 degrees of freedom, for its m ``copies``. In Bartlett's decomposition the
    squares of A's diagonal are chi-squares with m - 1 and m - 2 degrees of freedom, and the entry
    below is standard normal. Lognormals with the same mean and variance replace the chi-squares,
    so that only normals are drawn. ``shape`` is ``(b, G, K)``.
    """
    members, groups, responses = shape
    entries = 1 if responses == 1 else 3
    normals = streams.normal(members, groups, entries)

    # A chi-square has the mean df and the variance 2 df.
    df = np.maximum(copies[:, None] - 1 - np.arange(responses), 0)
    log_variance = np.log1p(2 / np.maximum(df, 1))
    chi_squares = df * np.exp(np.sqrt(log_variance) * normals[..., :responses] - log_variance / 2)

    factor = diagonal_matrix(np.sqrt(chi_squares))
    if responses == 2:
        factor[..., 1, 0] = np.where(copies > 1, normals[..., 2], 0.0)
    return factor
