"""``variance="domain"``: an error scale for each domain, shrunk to the common one.

A domain's residual standard deviation, over the average of all, measures its scale with a noise
that follows from its degrees of freedom. What the measures vary beyond that noise is the true
spread of the scales. They are then shrunk just as domain means are, with both responses together.

Noise alone would show some spread half the time, so a spread within two standard errors of zero
counts as none. Prediction draws each scale from a lognormal law. Under a log, a scale without a
bound would give an infinite mean, so a draw is squeezed to within a factor of 3 of its median.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import gammaln
from typing_extensions import override

from ..core.arrays import Array, quotient
from ..core.effects import Effects
from ..core.laws import Density, Errors, Extension, Law, NestedErrorLaw, Units
from ..core.levels import Grouping
from ..core.matrices import apply, diagonal, diagonal_matrix, transpose
from ..core.noise import Streams
from ..core.tree import Elimination

LEAST = 0.05  # no scale is smaller, so that a domain of tied values cannot outweigh the survey
_DOUBT = 2.0  # standard errors, within which a spread is taken as none


# A drawn scale stays within this factor of its median. Under a log, a scale without a bound would
# give the response an infinite mean.
WIDEST_SCALE = 3.0


@dataclass(frozen=True)
class LogScales(Effects):
    """The logs of the domains' scales: normal, but squeezed to within `WIDEST_SCALE`."""

    @override
    def draw(self, streams: Streams, copies: Array | None = None) -> Self:
        bound, apart = np.log(WIDEST_SCALE), super().draw(streams).mean - self.mean
        return self.with_domains(self.mean + bound * np.tanh(apart / bound))


@dataclass(frozen=True)
class ScaledErrors(Errors):
    """Wraps the ``common`` errors, and multiplies each by its domain's scale."""

    common: Errors = field(kw_only=True)
    logs: LogScales = field(kw_only=True)

    @override
    def draw(self, units: Units, streams: Streams, count: int) -> Array:
        errors = self.common.draw(units, streams, count)
        errors *= self._scale_of(units)
        return errors

    @override
    def describe(self, density: Density) -> Density | None:
        return self.common.describe(replace(density, scale=np.exp(self.logs.mean)))

    @override
    def of_response(self, k: int) -> Errors | None:
        if (common := self.common.of_response(k)) is None:
            return None
        return ScaledErrors(common.cov, common=common, logs=self.logs.of_response(k))

    @override
    def cov_of(self, units: Units) -> Array:
        return self.common.cov_of(units) * _outer(self._scale_of(units))

    def _scale_of(self, units: Units) -> Array:
        by_row = units._by_row(np.exp(transpose(self.logs.mean)))
        return transpose(units.by_unit(by_row))


@dataclass(frozen=True)
class DomainScales(Extension):
    """Gives a law `ScaledErrors`. On average the squared scale is 1, so Ve is the average one."""

    logs: LogScales

    @classmethod
    def estimate(cls, grouping: Grouping, y: Array, *_: object) -> DomainScales:
        """Estimate them from surveys ``(b, n, K)``, apart from the other parameters."""
        return cls(estimate_scales(grouping, y).logs)

    @override
    def apply(self, law: NestedErrorLaw, sampled: Array) -> Law:
        logs = self.logs.in_domains(sampled)
        return replace(law, errors=ScaledErrors(law.errors.cov, common=law.errors, logs=logs))


class Scales(NamedTuple):
    """The estimated scales of b data sets.

    Attributes
    ----------
    logs : their law, for the survey's D domains and then one without a sample.
    working : (b, D, K) the values at which the likelihood takes them as known.
    freedom : (b,) the number of parameters that they amount to.
    """

    logs: LogScales
    working: Array
    freedom: Array

    @property
    def mean(self) -> Array:
        """The mean scale of each of the survey's domains, ``(b, D, K)``."""
        return np.exp(self.logs.mean + diagonal(self.logs.cov) / 2)[:, :-1]


def estimate_scales(grouping: Grouping, y: Array) -> Scales:
    """Estimate the scales from the spread of ``y`` ``(b, n, K)`` within groups."""
    parts = [_shrink(*_measure(grouping, member)) for member in y]
    mean, cov, working, freedom = map(np.array, zip(*parts, strict=True))
    return Scales(LogScales.of(mean, cov), working, freedom)


def _measure(grouping: Grouping, y: Array) -> tuple[Array, Array, Array]:
    """Return each domain's sums of squares, their degrees of freedom, and how they correlate."""
    regressors, seen, residuals = grouping.regressors, 1.0 * ~np.isnan(y), np.empty(y.shape)
    for k, terms in enumerate(regressors.membership.T > 0):
        table, weight = np.c_[regressors.x[:, terms], np.nan_to_num(y[:, k])], seen[:, k, None]
        table = (table - grouping.means(table, weight)[grouping.group]) * weight
        x, values = table[:, :-1], table[:, -1]
        # A term that is constant within groups leaves only rounding, which must not count.
        residuals[:, k] = values - x @ np.linalg.solve(
            x.T @ x + 1e-12 * len(x) * np.eye(x.shape[1]), x.T @ values
        )

    def by_domain(values: Array, domain: Array = regressors.domain) -> Array:
        return np.column_stack([np.bincount(domain, column) for column in values.T])

    freedom = by_domain(np.maximum(grouping.total(seen) - 1, 0), grouping.domain)
    both = seen.prod(1) > 0
    rho_squared = quotient(residuals[both].prod(1).sum() ** 2, (residuals[both] ** 2).sum(0).prod())
    overlap = quotient(by_domain(1.0 * both[:, None])[:, 0], np.sqrt(by_domain(seen).prod(1)))
    return by_domain(residuals**2), freedom, min(rho_squared, 0.999) * overlap


def _shrink(squares: Array, freedom: Array, link: Array) -> tuple[Array, Array, Array, float]:
    size, has = freedom.shape[1], freedom > 0
    df = np.where(has, freedom, 1)
    # The mean of a sample's standard deviation, over the true one.
    shortfall = np.sqrt(2 / df) * np.exp(gammaln((df + 1) / 2) - gammaln(df / 2))
    measure, noise = np.sqrt(squares / df) / shortfall, np.sqrt(1 / shortfall**2 - 1)
    shape = np.where(np.eye(size), 1, link[:, None, None] * _outer(has))
    noise_cov, spread = shape * _outer(noise), np.zeros((size, size))

    # A first pass trusts each domain by its noise alone, and a second by the true spread too.
    for _ in range(2):
        trust = has / (noise**2 + np.diag(spread))
        relative = quotient(measure, quotient((trust * measure).sum(0), trust.sum(0)))
        # The average was fitted to these same domains, which draws them towards it.
        apart = (relative - 1) / np.sqrt(np.maximum(1 - quotient(trust, trust.sum(0)), 1e-12))
        excess = (_outer(apart) - noise_cov) / (1 + noise_cov)
        spread = quotient((_outer(trust) * excess).sum(0), _outer(trust).sum(0))
        values, axes = np.linalg.eigh(spread)
        # Noise alone shows a spread half the time, which would cost precision for nothing.
        along = np.einsum("ki,dkj,ji->di", axes, noise_cov, axes)
        doubt = _DOUBT**2 * quotient(np.array(2.0), (has.prod(1)[:, None] / along**2).sum(0))
        spread = (axes * np.maximum(values - quotient(doubt, values), 0)) @ axes.T

    precision = np.linalg.inv(noise_cov * (1 + spread)) * _outer(has)
    level = Elimination.of(precision, spread)
    gain = level.left @ precision
    scale = np.maximum(np.vstack([1 + apply(gain, relative - 1), np.ones(size)]), LEAST)
    cov = np.concatenate([level.left, spread[None]])

    def average(values: Array) -> Array:
        return quotient((freedom * values).sum(0), freedom.sum(0))

    # A lognormal law with these relative moments.
    variance = np.log1p(diagonal(cov))
    stretch = diagonal_matrix(np.sqrt(quotient(variance, diagonal(cov))))
    level_of_all = average((scale**2 * (1 + diagonal(cov)))[:-1])
    logs = np.log(scale) - variance / 2 - np.log(np.where(level_of_all > 0, level_of_all, 1)) / 2
    # Scales that were fitted to the squares would shrink Ve, unless the squares keep their sum.
    kept = quotient((squares / scale[:-1] ** 2).sum(0), squares.sum(0))
    working = scale[:-1] * np.sqrt(np.where(kept > 0, kept, 1))
    return logs, stretch @ cov @ transpose(stretch), working, float(diagonal(gain).sum())


def _outer(values: Array) -> Array:
    return values[..., :, None] * values[..., None, :]
