"""``zeros=True``: a hurdle model, for responses that are either exactly zero or positive.

A logistic regression with random effects says whether a response is zero. If it is not, the
paper's model describes its amount. In transformed responses, a zero is stored as NaN.

`HurdleModel` fits those regressions, by `logistic`. Its estimates make a `Zeros` extension, which
wraps the distribution of the amounts in a `Hurdle`.

Shapes use b members (sets of parameter values), n rows, K responses and p coefficients.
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


@dataclass(frozen=True)
class ZeroOdds(Batched):
    """The logistic regression that says whether one response of a unit is zero.

    It is written with a latent variable: the log odds plus a standard logistic error. The response
    is zero if that sum is positive.

    Attributes
    ----------
    response : int
        Which response it describes.
    odds : NestedErrorLaw
        Draws the latent variable, apart from its dependence on the other response.
    on_other : (b, 2)
        That dependence. Column 0 is added if the other response is zero. Otherwise, column 1 times
        the other's transformed amount is added.
    """

    response: int
    odds: NestedErrorLaw
    on_other: PerMember


@dataclass(frozen=True)
class Hurdle(Law):
    """A distribution that draws positive amounts, and then turns some of them into zeros.

    Attributes
    ----------
    sizes : Law
        The distribution of the amounts.
    logistic : tuple of ZeroOdds
        One regression for each response that has zeros, in the order in which they are drawn.
    """

    sizes: Law
    logistic: tuple[ZeroOdds, ...]

    @override
    def draw_units(self, units: Units, streams: Streams) -> Array:
        """Draw the transformed responses ``(b, units, K)``, with NaN for each zero.

        First every unit gets a positive amount, from ``self.sizes``. Then its log odds of a zero
        plus a logistic error is drawn. That is positive with just the probability of a zero, and
        the amount is then replaced.
        """
        # A user's distribution may return an array that cannot be written to.
        y = np.require(self.sizes.draw_units(units, streams), requirements="W")
        for regression in self.logistic:
            latent = regression.odds.draw_units(units, streams)[..., 0]
            is_zero = latent + self._shift_by_other(regression, y) > 0
            _set_to_nan(y[..., regression.response], is_zero)
        return y

    def _shift_by_other(self, regression: ZeroOdds, y: Array) -> Array:
        """Return what the other response in ``y`` adds to each unit's log odds, ``(b, units)``.

        This link lets a zero be likelier where the other response is small or zero. A NaN in ``y``
        marks a zero.
        """
        other = _other_response(regression.response, y.shape[-1])
        if_other_is_zero = regression.on_other[:, :1]
        if_other_is_positive = regression.on_other[:, 1:] * y[..., other]
        if other not in self.zeros:
            return if_other_is_positive
        return np.where(np.isnan(y[..., other]), if_other_is_zero, if_other_is_positive)

    @override
    def density(self) -> Density | None:
        """Add the log odds of the zeros to the amounts' `Density`, if they have one.

        A `Density` describes a distribution for numerical integration. None means that the
        predictor must simulate instead.
        """
        of_amounts = self.sizes.density()
        if of_amounts is None:
            return None
        log_odds = [regression.odds for regression in self.logistic]
        # `linear` lists the linear predictors: those of the amounts, and then of the log odds.
        return replace(
            of_amounts,
            linear=(*of_amounts.linear, *log_odds),
            zeros=self.zeros,
            on_other=tuple(regression.on_other for regression in self.logistic),
        )

    @property
    @override
    def zeros(self) -> tuple[int, ...]:
        """The positions of the responses that can be exactly zero."""
        return tuple(regression.response for regression in self.logistic)


@dataclass(frozen=True)
class Zeros(Extension):
    """The fitted regressions of the zeros, which wrap a distribution of amounts in a `Hurdle`."""

    logistic: tuple[ZeroOdds, ...]
    fits_converged: PerMember = field(default_factory=lambda: np.ones(1, dtype=bool))
    is_outermost: ClassVar[bool] = True

    @override
    def apply(self, law: Law, sampled: Array) -> Law:
        """Wrap the amounts' distribution ``law`` in a `Hurdle`, for the same domains.

        ``sampled`` has each domain's position in the survey. A domain without a sample has -1,
        which picks the last of the logistic effects: one that no data have informed.
        """
        in_wanted_domains = tuple(
            replace(regression, odds=regression.odds.in_domains(sampled))
            for regression in self.logistic
        )
        return Hurdle(law, in_wanted_domains)

    @property
    @override
    def converged(self) -> Array:
        """Whether all the logistic fits converged, for each member."""
        return self.fits_converged


@dataclass(frozen=True)
class HurdleModel:
    """The logistic regressions of a survey's zeros, before they are fitted.

    Attributes
    ----------
    grouping : Grouping
        The survey's levels of effects.
    x : (n, p)
        The terms, in the user's coding. A response's zeros have the same terms as its amounts.
    responses : tuple of int
        The responses that have zeros.
    correlated : bool
        Whether a response's zeros may depend on the other response.
    weights : (n,)
        The design weights of a weighted fit, or else ones.
    """

    grouping: Grouping
    x: Array
    responses: tuple[int, ...]
    correlated: bool
    weights: Array

    def links(self, k: int) -> Array:
        """Flag whether response k's zeros depend on the other's being zero, and on its amount.

        The amounts of two responses are correlated. So if zeros fall where the other is small, the
        amounts that remain are a selection, which the model must allow for. If both responses have
        zeros, the first's are drawn first, and only the second's depend on the other.
        """
        is_independent = self.grouping.regressors.responses == 1 or not self.correlated
        both_have_zeros = len(self.responses) == 2
        if is_independent or (both_have_zeros and k == 0):
            return np.array([False, False])
        return np.array([both_have_zeros, True])

    def terms(self, k: int, y: Array) -> Array:
        """Return the model matrix of response k's zeros, in one survey ``y`` ``(n, K)``.

        It holds the response's own terms, and then those of its `links` to the other response.
        """
        # `owner` gives the response whose formula has each column of x.
        own_terms = self.x[:, self.grouping.regressors.owner == k]
        other = y[:, _other_response(k, y.shape[1])]
        possible_links = np.column_stack([np.isnan(other), np.nan_to_num(other)])
        return np.hstack([own_terms, possible_links[:, self.links(k)]])

    def fit(self, k: int, y: Array) -> LogisticFit:
        """Fit the probability that response ``k`` is zero, in one survey ``y`` ``(n, K)``."""
        is_zero = np.isnan(y[:, k])
        return fit_logistic(self.grouping, self.terms(k, y), is_zero, self.weights)

    def estimate(self, y: Array, given: Given, parameters: Parameters) -> Zeros:
        """Fit every response's zeros, in each of the surveys ``y`` ``(b, n, K)``.

        Every extension's estimator is also handed the fit of the amounts, which this one ignores.
        """
        regressions = []
        converged = np.ones(len(y), dtype=bool)
        for k in self.responses:
            fits = [self.fit(k, survey) for survey in y]
            beta = np.array([fit.beta for fit in fits])
            effects = _as_one_batch([fit.effects for fit in fits])
            regressions.append(self.odds(k, beta, effects))
            converged &= [fit.converged for fit in fits]
        return Zeros(tuple(regressions), converged)

    def odds(self, k: int, beta: Array, effects: Effects) -> ZeroOdds:
        """Return the regression of response k's zeros, given its coefficients and its effects.

        ``beta`` has a row for each member, and a column for each of the `terms`.

        ``effects`` are the random effects on the log odds. The result can draw the latent variable,
        log odds plus logistic error, by the same code that draws the amounts.
        """
        # Spread beta over all p terms and both links, with zeros for those that are not used.
        owner = self.grouping.regressors.owner
        is_used = np.concatenate([owner == k, self.links(k)])
        coefficients = np.zeros((len(beta), len(is_used)))
        coefficients[:, is_used] = beta
        of_terms = coefficients[:, : len(owner)]
        of_links = coefficients[:, len(owner) :]

        # The latent variable is a model with a single response, which owns every term.
        # Errors with a scale of 1 and the logistic shape.
        standard_logistic = Errors(np.ones((1, 1, 1)), logistic)
        latent = NestedErrorLaw(of_terms, np.zeros_like(owner), effects, standard_logistic)
        return ZeroOdds(k, latent, of_links)


def _other_response(k: int, responses: int) -> int:
    """Return the response that is not ``k``.

    A model with one response gets ``k`` itself, which is harmless since it has no links.
    """
    return responses - 1 - k


def _set_to_nan(values: Array, where: Array) -> None:
    """Do ``values[where] = nan``, by adding 0 or NaN, which is quicker than a masked assignment."""
    values += np.array([0, np.nan]).take(where)


def _as_one_batch(members: Sequence[Effects]) -> Effects:
    """Join the effects of separate fits, so that each fit is one member of the result.

    The logistic model is fitted to one survey at a time, but prediction takes all the bootstrap
    replicates together. So each level's arrays are stacked along their first axis.
    """
    joined_levels = []
    for position in range(len(members[0].levels)):
        levels = [member.levels[position] for member in members]
        mean = np.concatenate([level.mean for level in levels])
        cov = np.concatenate([level.cov for level in levels])
        gain = np.concatenate([level.gain for level in levels])
        joined_levels.append(EffectLevel(mean, cov, gain))
    return Effects(tuple(joined_levels))
