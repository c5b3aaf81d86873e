"""``zeros=True``: a hurdle model, in which a logistic regression says whether a response is zero.

The paper's model describes its size if it is not. In transformed responses, a zero is NaN.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from typing_extensions import override

from ..core.arrays import Array
from ..core.batches import Batched, PerMember
from ..core.effects import EffectLevel, Effects
from ..core.laws import Density, Errors, Extension, Law, NestedErrorLaw, Units
from ..core.levels import Grouping
from ..core.noise import Streams, logistic
from ..core.parameters import Parameters
from .likelihood import Given
from .logistic import LogisticFit, fit_logistic

_NAN_IF = np.array([0, np.nan])  # adding one is quicker than assigning through a mask


@dataclass(frozen=True)
class ZeroOdds(Batched):
    """Whether a unit's ``response`` is zero: it is if a draw from ``odds`` is positive.

    That law has logistic errors. Added to its draw is ``on_other[:, 0]`` if the other response is
    zero, and otherwise ``on_other[:, 1]`` times the other's y.
    """

    response: int
    odds: NestedErrorLaw
    on_other: PerMember


@dataclass(frozen=True)
class Hurdle(Law):
    """Wraps the law of the ``sizes``, and turns some of its draws into zeros."""

    sizes: Law
    logistic: tuple[ZeroOdds, ...]

    @override
    def draw_units(self, units: Units, streams: Streams) -> Array:
        y = np.require(self.sizes.draw_units(units, streams), requirements="W")
        for part in self.logistic:
            odds, other = part.odds.draw_units(units, streams)[..., 0], y[..., -1 - part.response]
            moved = part.on_other[:, 1:] * other
            if y.shape[-1] - 1 - part.response in self.zeros:
                moved = np.where(np.isnan(other), part.on_other[:, :1], moved)
            y[..., part.response] += _NAN_IF.take(odds + moved > 0)
        return y

    @override
    def density(self) -> Density | None:
        sizes = self.sizes.density()
        return sizes and replace(
            sizes,
            linear=(*sizes.linear, *(part.odds for part in self.logistic)),
            zeros=self.zeros,
            on_other=tuple(part.on_other for part in self.logistic),
        )

    @property
    @override
    def zeros(self) -> tuple[int, ...]:
        return tuple(part.response for part in self.logistic)


@dataclass(frozen=True)
class Zeros(Extension):
    """Wraps a law in a `Hurdle`."""

    logistic: tuple[ZeroOdds, ...]
    fits_converged: PerMember = field(default_factory=lambda: np.ones(1, dtype=bool))
    is_outermost: ClassVar[bool] = True

    @override
    def apply(self, law: Law, sampled: Array) -> Law:
        return Hurdle(
            law, tuple(replace(x, odds=x.odds.in_domains(sampled)) for x in self.logistic)
        )

    @property
    @override
    def converged(self) -> Array:
        return self.fits_converged


@dataclass(frozen=True)
class HurdleModel:
    """The logistic regressions of a survey's zeros.

    Attributes
    ----------
    x : (n, p) the terms, in the user's coding.
    responses : those that have zeros.
    correlated : whether a response's zeros may depend on the other response.
    weights : (n,) the design weights of a weighted fit, or else ones.
    """

    grouping: Grouping
    x: Array
    responses: tuple[int, ...]
    correlated: bool
    weights: Array

    def links(self, k: int) -> Array:
        """Mark what the zeros of response ``k`` depend on: the other's being zero, and its size.

        The sizes of two responses are correlated, so if zeros fall where the other is small, the
        sizes that are left are a selection. If both have zeros, the second's depend on the first.
        """
        alone = self.grouping.regressors.responses == 1 or not self.correlated
        if alone or (self.responses == (0, 1) and k == 0):
            return np.array([False, False])
        return np.array([len(self.responses) == 2, True])

    def terms(self, k: int, y: Array) -> Array:
        """Return the terms of the chance that response ``k`` is zero, for one survey."""
        other = y[:, -1 - k]
        linked = np.c_[np.isnan(other), np.nan_to_num(other)][:, self.links(k)]
        return np.c_[self.x[:, self.grouping.regressors.owner == k], linked]

    def fit(self, k: int, y: Array) -> LogisticFit:
        """Fit the chance that response ``k`` is zero, in one survey ``(n, K)``."""
        return fit_logistic(self.grouping, self.terms(k, y), np.isnan(y[:, k]), self.weights)

    def estimate(self, y: Array, given: Given, parameters: Parameters) -> Zeros:
        """Fit every response's zeros in surveys ``(b, n, K)``."""
        logistic, converged = [], np.ones(len(y), dtype=bool)
        for k in self.responses:
            fits = [self.fit(k, survey) for survey in y]
            levels = zip(*(fit.effects.levels for fit in fits), strict=True)
            effects = Effects(tuple(map(_joined, levels)))
            logistic.append(self.odds(k, np.array([fit.beta for fit in fits]), effects))
            converged &= [fit.converged for fit in fits]
        return Zeros(tuple(logistic), converged)

    def odds(self, k: int, beta: Array, effects: Effects) -> ZeroOdds:
        """Return the law of response ``k``'s zeros, from coefficients ``(b, q)`` of its `terms`."""
        owner = self.grouping.regressors.owner
        every = np.zeros((len(beta), len(owner) + 2))
        every[:, np.r_[owner == k, self.links(k)]] = beta
        errors = Errors(np.ones((1, 1, 1)), logistic)
        return ZeroOdds(k, NestedErrorLaw(every[:, :-2], 0 * owner, effects, errors), every[:, -2:])


def _joined(members: Sequence[EffectLevel]) -> EffectLevel:
    arrays = zip(*((level.mean, level.cov, level.gain) for level in members), strict=True)
    return EffectLevel(*map(np.concatenate, arrays))
