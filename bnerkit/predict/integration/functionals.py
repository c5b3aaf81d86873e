"""Each ready indicator as a functional of an area's distribution, with its influence function."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from ...core.arrays import Array
from ...indicators.base import (
    Additive,
    Indicator,
    Mean,
    MeanOfDefinedRatios,
    RatioOfMeans,
    reads_more,
    share,
)
from ...indicators.ready import Gini, Quantile, QuintileShareRatio, Ranked, Theil, is_of_total
from .areas import Areas
from .finite_population import Pairs


class Noisy(NamedTuple):
    """An indicator's mean given the effects ``(b, A)``, and each pair's shift of it ``(b, n)``."""

    value: Array
    shifts: Array


class _Entropy(Mean):
    def _of_units(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        return xlogy(z[self.response], z[self.response])


def _ratio(first: Array, second: Array) -> Array:
    return share(first, first + second)


def _has_ratio(first: Array, second: Array) -> Array:
    return first + second != 0


def terms_of(indicator: Indicator) -> list[Additive] | None:
    """List the functions of one unit whose means an indicator is built on; None if not known."""
    if isinstance(indicator, Additive):
        return [indicator]
    if isinstance(indicator, RatioOfMeans):
        return [Mean("z", 0), Mean("z", 1)]
    if isinstance(indicator, MeanOfDefinedRatios):
        return [Additive("ratio", _ratio), Additive("has_ratio", _has_ratio)]
    if isinstance(indicator, Theil):
        return [_Entropy("entropy", indicator.response), Mean("z", indicator.response)]
    if isinstance(indicator, Quantile):
        return []
    return [Mean("z", indicator.response)] if isinstance(indicator, Ranked) else None


def has_known_form(indicator: Indicator, responses: int) -> bool:
    """Say whether the indicator reads only the responses, and in a way that `evaluate` knows."""
    is_plain = not (is_of_total(indicator) or reads_more(indicator, responses))
    return is_plain and terms_of(indicator) is not None


def evaluate(indicator: Indicator, areas: Areas, pairs: Pairs, noise: Array) -> Noisy:
    """Evaluate an indicator. ``noise`` is each area's sum of squared shares of its weight.

    An indicator that is not linear has a mean a little off its value in an endless population.
    The pairs measure that too. With no pairs, only the part that ``noise`` gives is allowed for.
    """
    terms = [
        Noisy(areas.mean(term), pairs.shifts(term._of_units(pairs.z)))
        for term in terms_of(indicator) or ()
    ]
    if isinstance(indicator, RatioOfMeans):
        return _quotient(terms[0], Noisy(*map(np.add, *terms)), pairs)
    if isinstance(indicator, MeanOfDefinedRatios):
        return _quotient(terms[0], terms[1], pairs)
    if isinstance(indicator, Theil):
        mean, (value, shifts) = terms[1], _quotient(terms[0], terms[1], pairs)
        relative = mean.shifts / mean.value[:, pairs.area]
        return Noisy(value - np.log(mean.value) + pairs.total(relative**2) / 2, shifts - relative)
    if isinstance(indicator, Gini):
        return _quotient(_half_difference(indicator, areas, pairs, noise), terms[0], pairs)
    if isinstance(indicator, Quantile):
        return _quantile(indicator, areas, pairs, noise)
    if isinstance(indicator, QuintileShareRatio):
        top, most = (_excess(indicator.response, p, areas, pairs, noise) for p in (0.8, 0.2))
        bottom = Noisy(*map(np.subtract, terms[0], most))
        indicator._check(top.value, bottom.value)
        return _quotient(top, bottom, pairs)
    return terms[0]


def _quotient(top: Noisy, bottom: Noisy, pairs: Pairs) -> Noisy:
    value = share(top.value, bottom.value)
    size = bottom.value[:, pairs.area]
    shifts = share(top.shifts - value[:, pairs.area] * bottom.shifts, size)
    return Noisy(value - share(pairs.total(shifts * bottom.shifts), bottom.value), shifts)


def _half_difference(indicator: Gini, areas: Areas, pairs: Pairs, noise: Array) -> Noisy:
    """Half the mean absolute difference is the integral of F (1 - F)."""
    distribution, z = areas.distribution(indicator.response), pairs.z[indicator.response]
    value = (distribution.above - distribution.above**2) @ distribution.widths
    if not z.size:
        return Noisy(value * (1 - noise), z[0])
    # No unit differs from itself, though two draws of it do.
    value -= pairs.total(np.abs(pairs.shifts(z)) * pairs.amplitude)
    return Noisy(value, pairs.shifts(distribution.distance(z, pairs.area)))


def _around(k: int, p: Array | float, areas: Areas, noise: Array) -> tuple[Array, Array]:
    """Return the quantile at ``p`` and its derivative by ``p``, from central differences.

    The step is one standard deviation of the share of a finite area's units below the quantile.
    """
    reach = np.minimum(np.sqrt(p * (1 - p) * noise), np.minimum(p, 1 - p) / 2)
    low, high = (areas.distribution(k).quantile(p + side * reach) for side in (-1, 1))
    return (low + high) / 2, (high - low) / (2 * reach)


def _quantile(indicator: Quantile, areas: Areas, pairs: Pairs, noise: Array) -> Noisy:
    # The quantile of N units lies, on average, a little nearer their median.
    k, p = indicator.response, indicator.value + (1 - 2 * indicator.value) * noise
    if not len(pairs.area):
        return Noisy(areas.distribution(k).quantile(p), pairs.z[k][0])
    value, derivative = _around(k, p, areas, noise)
    beyond = 1.0 * (pairs.z[k] > value[:, pairs.area])
    return Noisy(value, derivative[:, pairs.area] * pairs.shifts(beyond))


def _excess(k: int, p: float, areas: Areas, pairs: Pairs, noise: Array) -> Noisy:
    """Return what the units above the quantile ``p`` add to the area's mean."""
    distribution = areas.distribution(k)
    quantile = distribution.quantile(p)
    value = (1 - p) * quantile + distribution.excess(p, quantile)
    value -= p * (1 - p) * noise / 2 * _around(k, p, areas, noise)[1]
    return Noisy(value, pairs.shifts(np.maximum(pairs.z[k] - quantile[:, pairs.area], 0)))
