"""Laws: how to draw what was not observed, y = x'beta + u_d [+ v_dc] + e.

Prediction draws from a law given the survey. The bootstrap and model-based scenarios draw from the
same objects, given nothing. Arrays lead with the batch's b members; one with a single member is
shared by all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .matrices import Array, apply, members, root, transpose
from .noise import Shape, Streams, choose, normal
from .parameters import Parameters

# A drawn scale stays within this factor of its median. Under a log, a scale without a bound would
# give the response an infinite mean.
WIDEST_SCALE = 3.0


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

    def repeat(self, times: int) -> Effects:
        """Repeat a batch of one."""
        return replace(self, mean=np.broadcast_to(self.mean, (times, *self.mean.shape[1:])))

    def in_domains(self, domains: Array) -> Effects:
        """Keep some domains, in the given order."""
        return replace(self, mean=self.mean[:, domains], cov=self.cov[:, domains])

    def draw(self, streams: Streams) -> Array:
        """Draw each member's effects once, ``(b, D, K)``."""
        if not self.cov.any():
            return self.mean
        return self.mean + apply(root(self.cov), streams.draw(self.shape, *self.mean.shape))

    def of_several(self, copies: Array, streams: Streams) -> Effects:
        """Draw the mean and covariance of ``copies`` independent effects, without drawing each."""
        shape, factor, size = self.mean.shape, root(self.cov), self.mean.shape[-1]
        mean = self.mean + apply(factor, streams.normal(*shape)) / np.sqrt(copies)[:, None]
        if (copies == 1).all():
            return Effects.known(mean)
        # Bartlett's factor of a Wishart matrix, with lognormals standing in for its chi-squares.
        freedom = np.maximum(copies[:, None] - 1 - np.arange(size), 0)
        spread, normals = (
            np.log1p(2 / np.maximum(freedom, 1)),
            streams.normal(*shape[:2], 2 * size - 1),
        )
        squares = freedom * np.exp(np.sqrt(spread) * normals[..., :size] - spread / 2)
        bartlett = np.sqrt(squares)[..., None] * np.eye(size)
        if size == 2:
            bartlett[..., 1, 0] = normals[..., 2] * (copies > 1)
        factor = factor @ bartlett
        return Effects(mean, factor @ transpose(factor) / copies[:, None, None])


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
        return self if len(self.cov) == 1 else replace(self, cov=self.cov[rows])

    def in_domains(self, domains: Array) -> Errors:
        """Keep what belongs to some domains."""
        return self

    def draw(self, streams: Streams, count: int, domain: Array) -> Array:
        """Draw ``(count, n, K)`` errors for units in the given domains."""
        noise, factor = self._noise(streams, count, len(domain)), self._factor
        return noise * factor if factor.shape[-1] == 1 else transpose(factor @ transpose(noise))

    @cached_property
    def _factor(self) -> Array:
        return root(self.cov)

    def _noise(self, streams: Streams, count: int, units: int) -> Array:
        return streams.draw(self.shape, count, units, self.cov.shape[-1])


@dataclass(frozen=True)
class Residuals(Errors):
    """Errors with the shape of a ``pool`` (b, n, K), whose rows are drawn with ``chances`` (b, n).

    Under those chances, which are equal if None, the pool has mean zero and unit covariance.
    """

    pool: Array = field(kw_only=True)
    chances: Array | None = field(kw_only=True)

    def take(self, rows: slice) -> Residuals:
        """Select members."""
        chances = None if self.chances is None else members(self.chances, rows)
        return Residuals(members(self.cov, rows), pool=members(self.pool, rows), chances=chances)

    def _noise(self, streams: Streams, count: int, units: int) -> Array:
        def pick(generator: np.random.Generator, size: tuple[int, ...]) -> Array:
            if self.chances is None:
                return self.pool[0].take(generator.choice(self.pool.shape[1], size), axis=0)
            return self.pool[0].take(choose(generator, self.chances[0], size), axis=0)

        if len(self.pool) == 1:
            return streams.draw(pick, count, units)
        each = (slice(row, row + 1) for row in range(count))
        return np.concatenate([self.take(one)._noise(streams.take(one), 1, units) for one in each])


@dataclass(frozen=True)
class ErrorsByDomain(Errors):
    """Unit errors with a covariance for each domain: ``cov`` is (b, D, K, K)."""

    def in_domains(self, domains: Array) -> Errors:
        """Keep the covariances of some domains."""
        return replace(self, cov=self.cov[:, domains])

    def draw(self, streams: Streams, count: int, domain: Array) -> Array:
        """Draw ``(count, n, K)`` errors for units in the given domains."""
        noise = streams.draw(self.shape, count, len(domain), self.cov.shape[-1])
        return apply(self._factor[:, domain], noise)


@dataclass(frozen=True)
class Zeros:
    """Whether a unit's ``response`` is zero: it is if a draw from ``odds`` is positive.

    That law has logistic errors. Added to its draw is ``on_other[:, 0]`` if the other response is
    zero, and otherwise ``on_other[:, 1]`` times the other's y.
    """

    response: int
    odds: Law
    on_other: Array

    def take(self, rows: slice) -> Zeros:
        """Select members."""
        return Zeros(self.response, self.odds.take(rows), members(self.on_other, rows))


@dataclass(frozen=True)
class Law:
    """b laws of the transformed responses of units in D domains, with ``beta`` (b, p).

    ``scales`` are the logs of what each domain's errors are multiplied by.
    """

    beta: Array
    effects: Effects
    errors: Errors
    clusters: ClusterEffects | None = None
    scales: Effects | None = None
    zeros: tuple[Zeros, ...] = ()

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
        """Whether the closed forms hold."""
        refined = self.scales is not None or bool(self.zeros)
        return self.effects.shape is normal and self.errors.is_plain and not refined

    def directions(self, owner: Array) -> Array:
        """Return the coefficients ``(J, b, p)`` of a unit's *locations*.

        They are all that the law reads of its terms: x'beta for each response, and then the odds
        of each of ``zeros``.
        """
        own = [self.beta * (owner == k) for k in range(owner[-1] + 1)]
        return np.stack(np.broadcast_arrays(*own, *(part.odds.beta for part in self.zeros)))

    def rulers(self, owner: Array, response: int | None = None) -> Array:
        """Return the first member's `directions` ``(J, p)``, in units of the errors that blur them.

        Given a ``response``, only those that its own distribution depends on.
        """
        directions, responses = self.directions(owner)[:, 0], owner[-1] + 1
        cov = self.errors.cov.reshape(-1, responses, responses).mean(0)
        if response is not None and all(part.response != response for part in self.zeros):
            return directions[[response]] / np.sqrt(cov[response, response])
        factor = root(cov + 0.01 * cov * np.eye(responses))
        return np.r_[np.linalg.solve(factor, directions[:responses]), directions[responses:] / 1.8]

    def take(self, rows: slice) -> Law:
        """Select members."""
        return Law(
            members(self.beta, rows),
            self.effects.take(rows),
            self.errors.take(rows),
            self.clusters and self.clusters.take(rows),
            self.scales and self.scales.take(rows),
            tuple(part.take(rows) for part in self.zeros),
        )

    def repeat(self, times: int) -> Law:
        """Repeat a batch of one."""
        return replace(
            self,
            effects=self.effects.repeat(times),
            scales=self.scales and self.scales.repeat(times),
            zeros=self._zeros(lambda odds: odds.repeat(times)),
        )

    def in_domains(self, domains: Array) -> Law:
        """Keep some domains, in the given order."""
        return replace(
            self,
            effects=self.effects.in_domains(domains),
            errors=self.errors.in_domains(domains),
            scales=self.scales and self.scales.in_domains(domains),
            zeros=self._zeros(lambda odds: odds.in_domains(domains)),
        )

    def by_cluster(self, domain: Array, numbers: Array) -> Law:
        """Return a one-level law whose domains are these clusters, with the effects u + v.

        Each cluster's own law is right. They are independent only after `realise`.
        """
        if self.clusters is None:
            return self.in_domains(domain)
        offset, loading, cov = self.clusters.of(numbers)
        if self.effects.cov.any():
            cov = cov + loading @ self.effects.cov[:, domain] @ transpose(loading)
        return Law(
            self.beta,
            Effects(offset + apply(loading, self.effects.mean[:, domain]), cov),
            self.errors.in_domains(domain),
            scales=self.scales and self.scales.in_domains(domain),
            zeros=self._zeros(lambda odds: odds.by_cluster(domain, numbers)),
        )

    def with_fresh_clusters(self) -> Law:
        """Forget what is known of the survey's clusters."""
        own = self.clusters
        fresh = own and ClusterEffects(own.offset[:, -1:], own.gain[:, -1:], own.cov[:, -1:])
        return replace(self, clusters=fresh, zeros=self._zeros(Law.with_fresh_clusters))

    def with_clusters_of(self, drawn: Law, domain: Array) -> Law:
        """Fix the first clusters at those of ``drawn``, a realised result of `by_cluster`.

        Any covariance that is left in its effects is how the copies of one cluster differ.
        """
        assert self.clusters is not None
        own = drawn.effects.mean - self.effects.mean[:, domain]
        zeros = tuple(
            replace(part, odds=part.odds.with_clusters_of(theirs.odds, domain))
            for part, theirs in zip(self.zeros, drawn.zeros, strict=True)
        )
        clusters = ClusterEffects.known(own, self.clusters.cov[:, -1])
        if drawn.effects.cov.any():
            left = np.pad(drawn.effects.cov, [(0, 0), (0, 1), (0, 0), (0, 0)])
            clusters = replace(clusters, cov=clusters.cov + left)
        return replace(self, clusters=clusters, zeros=zeros)

    def of_several(self, copies: Array, streams: Streams) -> Law:
        """Apply `Effects.of_several` to a result of `by_cluster`."""
        effects = self.effects.of_several(copies, streams)
        return replace(
            self, effects=effects, zeros=self._zeros(lambda odds: odds.of_several(copies, streams))
        )

    def unit_by_unit(self) -> Law:
        """Return the paper's recipe: each unit has its marginal law, and shares nothing."""
        errors = ErrorsByDomain(self.errors.cov[:, None] + self.effects.cov)
        return Law(self.beta, Effects.known(self.effects.mean), errors)

    def realise(self, streams: Streams) -> Law:
        """Draw the domains' effects and scales. Under the law returned, they are known."""
        effects, scales = Effects.known(self.effects.draw(streams)), self.scales
        if scales is not None:
            bound = np.log(WIDEST_SCALE)
            apart = bound * np.tanh((scales.draw(streams) - scales.mean) / bound)
            scales = Effects.known(scales.mean + apart)
        zeros = self._zeros(lambda odds: odds.realise(streams))
        return replace(self, effects=effects, scales=scales, zeros=zeros)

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
        errors = transpose(self.errors.draw(streams, len(self), domain))
        if self.scales is not None:
            errors *= np.exp(transpose(self.scales.mean)).take(domain, axis=-1)
        centre += errors
        return transpose(centre)

    def draw_zeros(
        self, y: Array, x: Array, domain: Array, streams: Streams, repeats: Array | None = None
    ) -> None:
        """Put NaN for the zeros in ``y`` from `draw_units`, for rows with terms ``x`` (C, p)."""
        for part in self.zeros:
            fixed = (part.odds.beta @ x.T)[..., None]
            odds, other = (
                part.odds.draw_units(fixed, domain, streams, repeats),
                y[..., -1 - part.response],
            )
            linked = np.where(np.isnan(other), part.on_other[:, :1], part.on_other[:, 1:] * other)
            y[..., part.response][odds[..., 0] + linked > 0] = np.nan

    def given_halves(self, y: Array, known: Array, domain: Array) -> Array:
        """Turn pairs ``(b, m, 2)`` from `draw_units` into draws given the halves that are known.

        The known half's error differs from the one drawn, and the other's moves by its regression
        on that difference. Under normal errors this is exactly the conditional law.
        """
        cov = self.errors.cov[:, None]
        slope = cov[..., 0, 1, None] / np.diagonal(cov, axis1=-2, axis2=-1)[..., ::-1]
        if self.scales is not None:
            logs = self.scales.mean[:, domain]
            slope = slope * np.exp(logs - logs[..., ::-1])
        return np.where(np.isnan(known), y + slope * (known - y)[..., ::-1], known)

    def _zeros(self, change: Callable[[Law], Law]) -> tuple[Zeros, ...]:
        return tuple(replace(part, odds=change(part.odds)) for part in self.zeros)
