"""Laws: how to draw what was not observed, y = x'beta + u_d [+ v_dc] + e.

Prediction draws from a law given the survey. The bootstrap and model-based scenarios draw from the
same objects, given nothing. Arrays lead with the batch's b members; one with a single member is
shared by all.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .matrices import Array, apply, members, root, transpose
from .noise import Shape, Streams, normal
from .parameters import Parameters


@dataclass(frozen=True)
class Effects:
    """Independent domain effects, with ``mean`` (b, D, K) and ``cov`` (b, D, K, K)."""

    mean: Array
    cov: Array
    shape: Shape = normal

    @classmethod
    def known(cls, values: Array) -> Effects:
        """Return effects that are certain to have these values."""
        return cls(values, np.broadcast_to(0.0, (1, *values.shape[1:], values.shape[-1])))

    def take(self, rows: slice) -> Effects:
        """Select members."""
        return replace(self, mean=members(self.mean, rows), cov=members(self.cov, rows))

    def draw(self, streams: Streams) -> Array:
        """Draw each member's effects once, ``(b, D, K)``."""
        if not self.cov.any():
            return self.mean
        return self.mean + apply(root(self.cov), streams.draw(self.shape, *self.mean.shape))


@dataclass(frozen=True)
class ClusterEffects:
    """Independent cluster effects given their domain's: v | u ~ N(offset - gain u, cov).

    ``offset`` is (b, S + 1, K), and ``gain`` and ``cov`` are (b, S + 1, K, K): one for each of the
    survey's S clusters, then one for every other cluster.
    """

    offset: Array
    gain: Array
    cov: Array

    @classmethod
    def known(cls, values: Array, cov_c: Array) -> ClusterEffects:
        """Fix the effects ``(b, S, K)`` of the survey's clusters, and leave the others fresh."""
        offset = np.pad(values, [(0, 0), (0, 1), (0, 0)])
        cov = np.pad(cov_c[:, None], [(0, 0), (values.shape[1], 0), (0, 0), (0, 0)])
        return cls(offset, np.zeros_like(cov[:1]), cov)

    def take(self, rows: slice) -> ClusterEffects:
        """Select members."""
        return ClusterEffects(*(members(x, rows) for x in (self.offset, self.gain, self.cov)))

    def of(self, numbers: Array) -> tuple[Array, Array, Array]:
        """Return the offset, loading and cov in u + v = offset + loading u + N(0, cov)."""
        which = np.minimum(numbers, self.offset.shape[1] - 1)
        loading = np.eye(self.gain.shape[-1]) - self.gain
        return self.offset[:, which], loading[:, which], self.cov[:, which]


@dataclass(frozen=True)
class Errors:
    """Independent unit errors, with mean zero and ``cov`` (b, K, K) in every domain."""

    cov: Array
    shape: Shape = normal

    @property
    def is_plain(self) -> bool:
        """Whether every unit's error is N(0, ``cov``). A subclass is taken not to be."""
        return type(self) is Errors and self.shape is normal

    def take(self, rows: slice) -> Errors:
        """Select members."""
        return replace(self, cov=members(self.cov, rows))

    def in_domains(self, domains: Array) -> Errors:
        """Keep what belongs to some domains."""
        return self

    def draw(self, streams: Streams, count: int, domain: Array) -> Array:
        """Draw ``(count, n, K)`` errors for units in the given domains."""
        noise = streams.draw(self.shape, count, len(domain), self.cov.shape[-1])
        factor = root(self.cov)
        return noise * factor if factor.shape[-1] == 1 else transpose(factor @ transpose(noise))


@dataclass(frozen=True)
class ErrorsByDomain(Errors):
    """Unit errors with a covariance for each domain: ``cov`` is (b, D, K, K)."""

    def in_domains(self, domains: Array) -> Errors:
        """Keep the covariances of some domains."""
        return replace(self, cov=self.cov[:, domains])

    def draw(self, streams: Streams, count: int, domain: Array) -> Array:
        """Draw ``(count, n, K)`` errors for units in the given domains."""
        noise = streams.draw(self.shape, count, len(domain), self.cov.shape[-1])
        return apply(root(self.cov)[:, domain], noise)


@dataclass(frozen=True)
class Law:
    """b laws of the transformed responses of units in D domains, with ``beta`` (b, p)."""

    beta: Array
    effects: Effects
    errors: Errors
    clusters: ClusterEffects | None = None

    @classmethod
    def before_sampling(
        cls, parameters: Parameters, domains: int, effects: Shape = normal, errors: Shape = normal
    ) -> Law:
        """Return the model's own law, in which every domain has a fresh effect."""
        count, size = len(parameters), parameters.covs.shape[-1]
        cov = np.broadcast_to(parameters.cov_u[:, None], (count, domains, size, size))
        fresh = Effects(np.zeros((count, domains, size)), cov, effects)
        clusters = None
        if parameters.cov_cluster is not None:
            clusters = ClusterEffects.known(np.zeros((1, 0, size)), parameters.cov_cluster)
        return cls(parameters.beta, fresh, Errors(parameters.cov_e, errors), clusters)

    def __len__(self) -> int:
        return len(self.effects.mean)

    @property
    def is_normal(self) -> bool:
        """Whether the closed forms hold. Any other law is simulated."""
        return self.effects.shape is normal and self.errors.is_plain

    def take(self, rows: slice) -> Law:
        """Select members."""
        clusters = None if self.clusters is None else self.clusters.take(rows)
        return Law(
            members(self.beta, rows), self.effects.take(rows), self.errors.take(rows), clusters
        )

    def repeat(self, times: int) -> Law:
        """Repeat a batch of one."""
        mean = np.broadcast_to(self.effects.mean, (times, *self.effects.mean.shape[1:]))
        return replace(self, effects=replace(self.effects, mean=mean))

    def in_domains(self, domains: Array) -> Law:
        """Keep some domains, in the given order."""
        mean, cov = self.effects.mean[:, domains], self.effects.cov[:, domains]
        effects = replace(self.effects, mean=mean, cov=cov)
        return replace(self, effects=effects, errors=self.errors.in_domains(domains))

    def by_cluster(self, domain: Array, numbers: Array) -> Law:
        """Return a one-level law whose domains are these clusters, with the effects u + v.

        Each cluster's own law is right. They are independent only after `realise`.
        """
        if self.clusters is None:
            return self.in_domains(domain)
        offset, loading, cov = self.clusters.of(numbers)
        if self.effects.cov.any():
            cov = cov + loading @ self.effects.cov[:, domain] @ transpose(loading)
        effects = Effects(offset + apply(loading, self.effects.mean[:, domain]), cov)
        return Law(self.beta, effects, self.errors.in_domains(domain))

    def unit_by_unit(self) -> Law:
        """Return the paper's recipe: each unit has its marginal law, and shares nothing."""
        errors = ErrorsByDomain(self.errors.cov[:, None] + self.effects.cov)
        return Law(self.beta, Effects.known(self.effects.mean), errors)

    def realise(self, streams: Streams) -> Law:
        """Draw the domain effects. Under the law returned, they are known."""
        return replace(self, effects=Effects.known(self.effects.draw(streams)))

    def draw_units(
        self, fixed: Array, domain: Array, streams: Streams, repeats: Array | None = None
    ) -> Array:
        """Draw y ``(b, n, K)`` under a one-level law from `realise`.

        ``fixed`` is x'beta ``(b, C, K)`` for rows in the given domains. Each row is one unit, or
        ``repeats`` of them.
        """
        # Each response lies whole in memory, where the transformations are quickest.
        centre = transpose(self.effects.mean).take(domain, axis=-1)
        centre += transpose(fixed)
        if repeats is not None:
            centre, domain = np.repeat(centre, repeats, axis=-1), np.repeat(domain, repeats)
        centre += transpose(self.errors.draw(streams, len(self), domain))
        return transpose(centre)
