"""The distribution of the random effects: a list of levels, each given the one above it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .arrays import Array
from .batches import Batched, PerMember
from .levels import Level
from .matrices import apply, root, transpose
from .noise import Shape, Streams, normal


@dataclass(frozen=True)
class EffectLevel(Batched):
    """The effects of one level, given their domain's effect u: v | u ~ (mean - gain u, cov).

    ``mean`` is (b, G, K), and ``cov`` and ``gain`` are (b, G, K, K). The first level is u itself,
    with an entry for each domain and no gain. A level of clusters has an entry for each of the
    survey's, and a last one that serves every other cluster.
    """

    mean: PerMember
    cov: PerMember
    gain: PerMember = field(default_factory=lambda: np.zeros((1, 1, 1, 1)))

    @classmethod
    def known(cls, values: Array, fresh_cov: Array) -> EffectLevel:
        """Fix the first effects at ``values`` (b, S, K); any other is N(0, ``fresh_cov``)."""
        cov = np.pad(fresh_cov[:, None], [(0, 0), (values.shape[1], 0), (0, 0), (0, 0)])
        return cls(with_zero_last(values), cov, np.zeros_like(cov[:1]))

    def of(self, number: Array) -> tuple[Array, Array, Array]:
        """Return some groups' mean, loading and cov in u + v = mean + loading u + N(0, cov)."""
        which = np.minimum(number, self.mean.shape[1] - 1)
        loading = np.eye(self.gain.shape[-1]) - self.gain
        return self.mean[:, which], loading[:, which], self.cov[:, which]

    def shifted(self, amounts: Array) -> EffectLevel:
        """Move v as if ``amounts`` (b, S, K) were added to the responses of its sampled units."""
        return replace(self, mean=self.mean + apply(self.gain, with_zero_last(amounts)))


@dataclass(frozen=True)
class Effects(Batched):
    """The effects of D domains, then of any clusters in them. All have the same ``shape``."""

    levels: tuple[EffectLevel, ...]
    shape: Shape = normal

    @classmethod
    def of(cls, mean: Array, cov: Array) -> Self:
        """Return independent domain effects with ``mean`` (b, D, K) and ``cov`` (b, D, K, K)."""
        return cls((EffectLevel(mean, cov),))

    @classmethod
    def before_sampling(cls, covs: Array, domains: int, shape: Shape = normal) -> Self:
        """Return effects of which nothing is known but their covariances ``(b, L, K, K)``."""
        count, depth, size = covs.shape[:3]
        cov = np.broadcast_to(covs[:, :1], (count, domains, size, size))
        nested = (EffectLevel.known(np.zeros((1, 0, size)), covs[:, k]) for k in range(1, depth))
        return cls((EffectLevel(np.zeros((count, domains, size)), cov), *nested), shape)

    @property
    def mean(self) -> Array:
        """The mean of each domain's effect, ``(b, D, K)``."""
        return self.levels[0].mean

    @property
    def cov(self) -> Array:
        """The covariance of each domain's effect, ``(b, D, K, K)``; zero once it is drawn."""
        return self.levels[0].cov

    def with_domains(self, mean: Array, cov: Array | None = None) -> Self:
        """Set the domain effects' mean and covariance. Without ``cov``, they are known exactly."""
        cov = np.broadcast_to(0.0, (1, *mean.shape[1:], mean.shape[-1])) if cov is None else cov
        return replace(self, levels=(EffectLevel(mean, cov), *self.levels[1:]))

    def in_domains(self, domains: Array) -> Self:
        """Keep some domains, in the given order."""
        return self.with_domains(self.mean[:, domains], self.cov[:, domains])

    def of_response(self, k: int) -> Self:
        """Keep response ``k`` alone, and the domains' level."""
        one = slice(k, k + 1)
        return self.of(self.mean[..., one], self.cov[..., one, one])

    def repeat(self, times: int) -> Self:
        """Repeat a batch of one."""
        mean = np.broadcast_to(self.mean, (times, *self.mean.shape[1:]))
        return self.with_domains(mean, self.cov)

    def draw(self, streams: Streams, copies: Array | None = None) -> Self:
        """Draw each domain's effect, which is then known.

        A domain that stands for several ``copies`` gets the mean of their effects, and keeps their
        covariance around it.
        """
        if not self.cov.any():
            return self.with_domains(self.mean)
        noise = apply(factor := root(self.cov), streams.draw(self.shape, *self.mean.shape))
        if copies is None or (copies == 1).all():
            return self.with_domains(self.mean + noise)
        factor = factor @ _bartlett(copies, noise.shape, streams)
        cov = factor @ transpose(factor) / copies[:, None, None]
        return self.with_domains(self.mean + noise / np.sqrt(copies)[:, None], cov)

    def descend(self, level: Level) -> Self:
        """Go down a level: its groups take the place of the domains, with the effects u + v.

        Each group's marginal law is right, but they are independent only if u has been drawn.
        Effects that stop at the domains, such as their error scales, are just handed down.
        """
        if len(self.levels) == 1:
            return self.in_domains(level.domain)
        mean, loading, cov = self.levels[1].of(level.number)
        if self.cov.any():
            cov = cov + loading @ self.cov[:, level.domain] @ transpose(loading)
        mean = mean + apply(loading, self.mean[:, level.domain])
        return replace(self, levels=(EffectLevel(mean, cov), *self.levels[2:]))

    def fix(self, level: Level, streams: Streams) -> Self:
        """Draw the effects of some clusters, given u. They become the first clusters, in order."""
        if len(self.levels) == 1:
            return self
        drawn = self.descend(level).draw(streams, level.copies)
        values = drawn.mean - self.mean[:, level.domain]
        known = EffectLevel.known(values, self.levels[1].cov[:, -1])
        if drawn.cov.any():
            known = replace(known, cov=known.cov + with_zero_last(drawn.cov))
        return replace(self, levels=(self.levels[0], known))

    def unsampled(self) -> Self:
        """Forget what is known of the survey's clusters."""
        fresh = (
            EffectLevel(x.mean[:, -1:], x.cov[:, -1:], x.gain[:, -1:]) for x in self.levels[1:]
        )
        return replace(self, levels=(self.levels[0], *fresh))

    def means(self, levels: Sequence[Level]) -> list[Array]:
        """Return the mean of u ``(b, D, K)``, then of v for the groups of any further level."""
        nested = (self.descend(level).mean - self.mean[:, level.domain] for level in levels[1:])
        return [self.mean, *nested]


def with_zero_last(values: Array) -> Array:
    """Append a group of zeros to ``(b, G, ...)``, which stands for any group without a sample."""
    return np.concatenate([values, np.zeros((len(values), 1, *values.shape[2:]))], axis=1)


def _bartlett(copies: Array, shape: tuple[int, ...], streams: Streams) -> Array:
    """Draw Bartlett's factor of a Wishart matrix, with lognormals in place of its chi-squares."""
    size = shape[-1]
    freedom = np.maximum(copies[:, None] - 1 - np.arange(size), 0)
    spread, normals = np.log1p(2 / np.maximum(freedom, 1)), streams.normal(*shape[:2], 2 * size - 1)
    squares = freedom * np.exp(np.sqrt(spread) * normals[..., :size] - spread / 2)
    factor = np.sqrt(squares)[..., None] * np.eye(size)
    if size == 2:
        factor[..., 1, 0] = normals[..., 2] * (copies > 1)
    return factor
