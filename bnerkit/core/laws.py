"""Laws: how to draw the units that were not observed.

A `Law` need only draw units. The paper's, y = x'beta + u_d + e, is a `NestedErrorLaw`. Prediction
draws from a law given the survey; the bootstrap and model-based scenarios draw from the same
classes, given nothing. An `Extension` turns the paper's law into another.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
from typing_extensions import override

from .arrays import Array, run_starts
from .batches import Batched, PerMember
from .effects import Effects
from .levels import Level
from .matrices import root, transpose
from .noise import Shape, Streams, normal
from .parameters import Parameters


@dataclass(frozen=True)
class Units:
    """Some units to draw, as C rows that may each stand for several units that are alike.

    The public members are ``len(units)``, ``x`` and `by_unit`. The constructor is private.

    Attributes
    ----------
    x : (C, p) the terms, in the user's coding.
    group : (C,) each row's position among the law's groups: its domains, or its clusters.
    repeats : (C,) the units in each row, or None for one each.
    trait : (C,) or one for all, each row's position among the values of any further columns.
    """

    x: Array
    group: Array
    repeats: Array | None = None
    trait: Array = field(default_factory=lambda: np.array(0))

    def __len__(self) -> int:
        return len(self.group) if self.repeats is None else int(self.repeats.sum())

    def by_unit(self, values: Array, axis: int = -1) -> Array:
        """Give each unit its row's value."""
        return values if self.repeats is None else np.repeat(values, self.repeats, axis=axis)

    def _by_row(self, of_groups: Array) -> Array:
        """Give each row its group's value, along the last axis."""
        groups, lengths = self._runs
        if 8 * len(groups) > len(self.group):
            return of_groups.take(self.group, axis=-1)
        return of_groups.take(groups, axis=-1).repeat(lengths, axis=-1)  # thrice as quick

    @cached_property
    def _runs(self) -> tuple[Array, Array]:
        starts = run_starts(self.group)
        return self.group[starts], np.diff(starts, append=len(self.group))


class Law(Batched, ABC):
    """A way to draw the transformed responses of units that were not observed.

    To write one, make a frozen dataclass with a field for the fit's own law, define `draw_units`,
    and pass the class to `Fit.with_law`. The predictor finds the random effects among the fields
    and draws them first, so that the units of a domain or a cluster share theirs.

    A law is a batch of ``len(law)`` members, such as bootstrap replicates or posterior draws. It
    may also offer `normal` or `density`, from which the predictor takes quicker routes.
    """

    _units_at_once: ClassVar[int] = 1  # the fewest that `draw_units` should be given, if there are

    @abstractmethod
    def draw_units(self, units: Units, streams: Streams) -> Array:
        """Draw y, on the scale of the model's transformations, given the effects.

        Parameters
        ----------
        units : Units
            ``len(units)`` units. Pass them to ``location`` of the fit's own law for x'beta + u.
        streams : Streams
            The only source of randomness. ``streams.draw(function, len(self), *shape)`` calls
            ``function(generator, size)`` with NumPy generators, and returns an array of that shape.

        Returns
        -------
        numpy.ndarray
            By member, unit and response.
        """

    def normal(self) -> NestedErrorLaw | None:
        """Offer the law as the paper's, with normal effects and errors, for closed forms."""
        return None

    def density(self) -> Density | None:
        """Offer the density of a unit given its effects, for numerical integration."""
        return None

    def error_cov(self, units: Units) -> Array | None:
        """Offer the units' error covariances ``(b, n or 1, K, K)``, to predict a missing half."""
        return None

    def _of_response(self, k: int) -> Law | None:
        """Offer the law of response ``k`` alone, given the effects, to save drawing the other."""
        return None if (law := self.normal()) is None else law._of_response(k)

    @property
    def zeros(self) -> tuple[int, ...]:
        """The responses for which `draw_units` returns NaN to mean an exact zero."""
        return ()

    def __len__(self) -> int:
        return len(next(self.parts(Effects)).mean)

    def repeat(self, times: int) -> Self:
        """Repeat a batch of one."""
        return self.map(Effects, lambda effects: effects.repeat(times))

    def in_domains(self, domains: Array) -> Self:
        """Keep some domains, in the given order."""
        return self.map(Effects, lambda effects: effects.in_domains(domains))

    def draw_effects(self, levels: Sequence[Level], streams: Streams) -> Self:
        """Draw u, then v at any further of the ``levels``.

        The law that is returned has the groups of the last level, and knows each one's u + v.
        """
        law = self.map(Effects, lambda effects: effects.draw(streams))  # in whichever fields
        for level in levels[1:]:
            law = law.map(Effects, partial(_draw_level, level, streams))
        return law

    def fix_effects(self, levels: Sequence[Level], streams: Streams) -> Self:
        """Draw u, and v for the listed clusters alone. The law returned keeps its domains."""
        law = self.map(Effects, lambda effects: effects.draw(streams))
        for level in levels[1:]:
            law = law.map(Effects, partial(Effects.fix, level=level, streams=streams))
        return law

    def marginal(self, levels: Sequence[Level]) -> Self:
        """Return the marginal law of each group of the last level, as if it were a domain."""
        law = self
        for level in levels[1:]:
            law = law.map(Effects, partial(Effects.descend, level=level))
        return law


def _draw_level(level: Level, streams: Streams, effects: Effects) -> Effects:
    return effects.descend(level).draw(streams, level.copies)


@dataclass(frozen=True)
class Errors(Batched):
    """Independent unit errors, with mean zero, covariance ``cov`` (b, K, K) and some ``shape``."""

    cov: PerMember
    shape: Shape = normal

    @property
    def is_normal(self) -> bool:
        """Whether every unit's error is N(0, ``cov``). A subclass is taken not to be."""
        return type(self) is Errors and self.shape is normal

    def draw(self, units: Units, streams: Streams, count: int) -> Array:
        """Draw ``(count, n, K)`` errors."""
        noise, factor = self._noise(streams, count, len(units)), self._factor
        return noise * factor if factor.shape[-1] == 1 else transpose(factor @ transpose(noise))

    def describe(self, density: Density) -> Density | None:
        """Add these errors to a `Density` that has normal ones; None if theirs is not known."""
        return density if self.is_normal else None

    def of_response(self, k: int) -> Errors | None:
        """Return the errors of response ``k`` alone, if their shape is known."""
        return Errors(self.cov[:, k : k + 1, k : k + 1]) if self.is_normal else None

    def cov_of(self, units: Units) -> Array:
        """Return each unit's covariance, ``(b, n or 1, K, K)``."""
        return self.cov[:, None]

    @cached_property
    def _factor(self) -> Array:
        return root(self.cov)

    def _noise(self, streams: Streams, count: int, units: int) -> Array:
        return streams.draw(self.shape, count, units, self.cov.shape[-1])


@dataclass(frozen=True)
class NestedErrorLaw(Law):
    """y = x'beta + u_d [+ v_dc] + e: the paper's law, which `Fit.with_law` hands to yours.

    Its public parts are `location`, `draw_units` and ``errors.cov``.

    Attributes
    ----------
    beta : (b, p) the coefficients of each member.
    owner : (p,) each term's response.
    effects, errors : the distributions of u, with any v, and of e.
    """

    beta: PerMember
    owner: Array
    effects: Effects
    errors: Errors

    @classmethod
    def of(cls, parameters: Parameters, owner: Array, effects: Effects) -> NestedErrorLaw:
        """Return the law with these effects, and normal errors."""
        return cls(parameters.beta, owner, effects, Errors(parameters.cov_e))

    def draw_units(self, units: Units, streams: Streams) -> Array:
        """Draw e, and add it to x'beta + u."""
        y = self.location(units)
        y += self.errors.draw(units, streams, len(y))
        return y

    def location(self, units: Units) -> Array:
        """Return x'beta + u for each unit, ``(b, n, K)``.

        In `draw_units` the effects have been drawn: a drawn effect is stored as a mean, with no
        variance left. Before `draw_effects`, their conditional mean stands in for them.
        """
        # Each response lies whole in memory, where the transformations are quickest.
        centre = units._by_row(transpose(self.effects.mean))
        centre += np.swapaxes(self.fixed_part(units.x), 0, 1)
        return transpose(units.by_unit(centre))

    def fixed_part(self, x: Array) -> Array:
        """Return x'beta for rows ``(C, p)``, as ``(K, b, C)``."""
        flat = self.coefficients.reshape(-1, len(self.owner))
        return (flat @ x.T).reshape(*self.coefficients.shape[:2], len(x))

    @cached_property
    def coefficients(self) -> Array:
        """Each response's beta, ``(K, b, p)``, with zeros for the terms of the other."""
        return np.stack([self.beta * (self.owner == k) for k in range(self.owner[-1] + 1)])

    @override
    def _of_response(self, k: int) -> NestedErrorLaw | None:
        if not self._draws_as_written or (errors := self.errors.of_response(k)) is None:
            return None
        effects = self.effects.of_response(k)
        return NestedErrorLaw(self.coefficients[k], 0 * self.owner, effects, errors)

    @override
    def normal(self) -> NestedErrorLaw | None:
        is_normal = self.effects.shape is normal and self.errors.is_normal
        return self if is_normal and self._draws_as_written else None

    @override
    def density(self) -> Density | None:
        plain = Density((self,), self.errors.cov, np.ones((1, 1, self.errors.cov.shape[-1])))
        return self.errors.describe(plain) if self._draws_as_written else None

    @override
    def error_cov(self, units: Units) -> Array | None:
        return self.errors.cov_of(units) if self._draws_as_written else None

    @property
    def _draws_as_written(self) -> bool:
        """Whether `draw_units` is this class's. If not, its closed forms would be wrong."""
        return type(self).draw_units is NestedErrorLaw.draw_units


@dataclass(frozen=True)
class Density:
    """A unit's distribution given its effects, in the parts that integration knows.

    It depends on the unit's terms only through J *locations*: x'beta for each response, and then
    the log odds of each kind of zero.

    Attributes
    ----------
    linear : the laws whose coefficients and effects give the locations, in that order.
    cov, scale : (b, K, K), (b, G or 1, K) the errors' covariance, and each group's error scale.
    residuals : the errors' values (n, K) at unit covariance, and their chances; None if normal.
    zeros, on_other : the responses with zeros, and each one's ``on_other`` of `ZeroOdds`.
    """

    linear: tuple[NestedErrorLaw, ...]
    cov: Array
    scale: Array
    residuals: tuple[Array, Array] | None = None
    zeros: tuple[int, ...] = ()
    on_other: tuple[Array, ...] = ()

    @property
    def coefficients(self) -> Array:
        """The coefficients of the locations, ``(J, b, p)``."""
        return np.stack(np.broadcast_arrays(*(row for x in self.linear for row in x.coefficients)))

    def standardised(self, response: int | None = None) -> Array:
        """Return the first member's `coefficients` ``(J, p)``, divided by the errors' spread.

        Units whose standardised locations are close have nearly the same distribution, and can be
        pooled. Given a ``response``, only the locations that its distribution depends on count.
        """
        rows, cov = self.coefficients[:, 0], self.cov.mean(0)
        if response is not None and response not in self.zeros:
            return rows[[response]] / np.sqrt(cov[response, response])
        size, logistic_sd = len(cov), 1.8
        factor = root(cov + 0.01 * cov * np.eye(size))
        return np.r_[np.linalg.solve(factor, rows[:size]), rows[size:] / logistic_sd]


class Extension(Batched, ABC):
    """A function from the paper's law to another, which wraps it or replaces one of its parts.

    Anything that it holds by domain has the survey's D domains, then one without a sample.
    """

    # Whether it wraps the law after all the others, which may then count on a `NestedErrorLaw`.
    is_outermost: ClassVar[bool] = False

    @abstractmethod
    def apply(self, law: Any, sampled: Array) -> Law:
        """Extend a law whose domains have these positions in the survey, or -1."""

    @property
    def converged(self) -> Array:
        """Whether its estimates converged, for each member."""
        return np.ones(1, dtype=bool)


@dataclass(frozen=True)
class Replacement(Extension):
    """A user's function from the paper's law to any other."""

    change: Callable[[NestedErrorLaw], Law]

    @override
    def apply(self, law: NestedErrorLaw, sampled: Array) -> Law:
        return self.change(law)
