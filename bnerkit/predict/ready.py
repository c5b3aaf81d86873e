"""Ready indicators of poverty and inequality."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import xlogy

from ..core.arrays import Array
from ..data.transforms import Transform
from ..errors import InputError, suggestion
from .indicators import Indicator, NonAdditive, share
from .thresholds import Lined, Threshold, check_between


class _OfResponse(Indicator):
    """An indicator of one response, which is found by name once the model is known."""

    _made_by: str  # the public function that makes it

    def __init__(self, name: str, column: str, value: float = 0.0) -> None:
        Indicator.__init__(self, name)
        self.column, self.value, self.response = column, float(value), 0

    def _public_settings(self, arguments: dict[str, Any]) -> dict[str, Any]:
        line = getattr(self, "line", None) or self.value
        return {"made_by": self._made_by, "name": self.name, "response": self.column, "at": line}

    def _bind(self, responses: tuple[str, ...]) -> Indicator:
        if self.column not in responses:
            # One response is no near miss for a sum that holds it.
            is_sum = not isinstance(self.column, str) or "+" in self.column
            nearest = "" if is_sum else f"{suggestion(self.column, responses)} "
            raise InputError(
                f"Indicator {self.name!r} needs the response {self.column!r}, which the model "
                f"lacks. {nearest}For a total, or an amount per head, make that a column of the "
                "survey and give it a model of its own. In Python, bk.Additive can instead take "
                "any function of both responses."
            )
        bound = copy.copy(self)
        bound.response = responses.index(self.column)
        return bound


class HeadCount(_OfResponse, Lined):
    """See `head_count`."""

    _made_by = "head_count"

    def _of_units(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        return (z[self.response] < self.value).astype(float)

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        return "arcsine"


class PovertyGap(_OfResponse, Lined):
    """See `poverty_gap`."""

    _made_by = "poverty_gap"
    _range = (0, np.inf)

    def _of_units(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        return np.maximum(1 - z[self.response] / self.value, 0)

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        return "arcsine" if transforms[self.response].lower >= 0 else "root"


class SquaredPovertyGap(PovertyGap):
    """See `squared_poverty_gap`."""

    _made_by = "squared_poverty_gap"

    def _of_units(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        return super()._of_units(z) ** 2


class Ranked(_OfResponse, NonAdditive):
    """An indicator that reads one response in ascending order."""

    def _of_domains(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        return self._of_ordered(*in_order(z[self.response], weight))

    def _of_ordered(self, ordered: Array, weights: Array | None) -> Array:
        """Evaluate sorted rows ``(draws, units)``, with their weights sorted alike."""
        raise NotImplementedError


class Quantile(Ranked):
    """See `quantile`."""

    _made_by = "quantile"

    def _of_ordered(self, ordered: Array, weights: Array | None) -> Array:
        if weights is None:
            below, fraction = divmod(self.value * (ordered.shape[-1] - 1), 1)
            low, high = ordered[..., int(below)], ordered[..., int(below) + (fraction > 0)]
            return low + fraction * (high - low)
        so_far, weight = weights.cumsum(-1), weights[0]

        def value_past(amount: float) -> Array:
            index = np.minimum((so_far <= amount).sum(-1, keepdims=True), len(weight) - 1)
            return np.take_along_axis(ordered, index, -1)[..., 0]

        if (weight % 1).any():
            # The least value at which the distribution function reaches the probability.
            return value_past(self.value * weight.sum() * (1 - 1e-12))
        # Whole weights are so many repeated units, between which NumPy would interpolate.
        below, fraction = divmod(self.value * (weight.sum() - 1), 1)
        return (1 - fraction) * value_past(below) + fraction * value_past(below + (fraction > 0))

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        return "log" if transforms[self.response].lower >= 0 else "identity"


class Gini(Ranked):
    """See `gini`."""

    _made_by = "gini"

    def _of_ordered(self, ordered: Array, weights: Array | None) -> Array:
        if weights is None:
            size = ordered.shape[-1]
            return share(ordered @ ((2 * np.arange(size) + 1) / size - 1), ordered.sum(-1))
        shares = weights / weights[0].sum()
        amounts = shares * ordered
        return share((amounts * (2 * shares.cumsum(-1) - shares - 1)).sum(-1), amounts.sum(-1))

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        return "arcsine" if transforms[self.response].lower >= 0 else "identity"


class QuintileShareRatio(Ranked):
    """See `quintile_share_ratio`."""

    _made_by = "quintile_share_ratio"

    def _of_ordered(self, ordered: Array, weights: Array | None) -> Array:
        weights = np.ones(ordered.shape[-1]) if weights is None else weights
        shares = weights / weights.sum(-1, keepdims=True)
        ends = shares.cumsum(-1)
        top, bottom = (
            (np.clip(inside, 0, shares) * ordered).sum(-1)
            for inside in (ends - 0.8, 0.2 - ends + shares)
        )
        self._check(top, bottom)
        return top / bottom

    def _check(self, top: Array, bottom: Array) -> None:
        if not (bottom > 1e-7 * np.abs(top)).all():
            raise InputError(
                f"{self.name!r} is undefined where the lowest fifth has a total {self.column!r} of "
                "zero or less, as it does for some observed or simulated units. Leave it out, and "
                "use bk.gini or bk.theil, which allow zeros."
            )

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        return "log"


class Theil(_OfResponse, NonAdditive):
    """See `theil`."""

    _made_by = "theil"

    def _of_domains(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        values = z[self.response]
        if (values < 0).any():
            raise InputError(
                f"{self.name!r} is undefined for a negative {self.column!r}, which some observed "
                "or simulated units have. Use bk.gini, or a transformation that keeps it positive."
            )
        relative = share(values, np.average(values, -1, weight, keepdims=True))
        return np.average(xlogy(relative, relative), -1, weight)

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        return "root"


class RatioAbove(Lined):
    """See `ratio_above`."""

    _range = (0, 1)

    def __init__(self, name: str) -> None:
        Indicator.__init__(self, name)

    def _public_settings(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return {"made_by": "ratio_above", "name": self.name, "at": self.line or self.value}

    def _bind(self, responses: tuple[str, ...]) -> Indicator:
        if len(responses) != 2:
            raise InputError(f"Indicator {self.name!r} needs two responses. Add a second formula.")
        return self

    def _of_units(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        return (z[0] > self.value * (z[0] + z[1])).astype(float)

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        return "arcsine"


def in_order(values: Array, weight: Array | None) -> tuple[Array, Array | None]:
    """Sort each row, and give each its own copy of the weights in the same order."""
    if weight is None:
        return np.sort(values, axis=-1), None
    order = np.argsort(values, axis=-1)
    return np.take_along_axis(values, order, -1), weight[order]


def head_count(response: str, threshold: Threshold, *, name: str | None = None) -> Indicator:
    """Return the proportion of units whose response is below a threshold.

    Parameters
    ----------
    response : str
    threshold : float, str or Relative
        On the original scale of the response: a number, the name of a population column with each
        unit's own line, or a fraction of the median such as ``bk.Relative(0.6)``.
    name : str, optional
        The default is ``head_count_<response>``.
    """
    return HeadCount(name or f"head_count_{response}", response)._at(threshold)


def poverty_gap(response: str, threshold: Threshold, *, name: str | None = None) -> Indicator:
    """Return the mean relative shortfall, ``max(1 - z / threshold, 0)``.

    Parameters
    ----------
    response : str
    threshold : float, str or Relative
        As in `head_count`, and positive.
    name : str, optional
        The default is ``poverty_gap_<response>``.
    """
    return PovertyGap(name or f"poverty_gap_{response}", response)._at(threshold)


def squared_poverty_gap(
    response: str, threshold: Threshold, *, name: str | None = None
) -> Indicator:
    """Return the mean squared relative shortfall, which weighs the poorest most.

    Parameters
    ----------
    response : str
    threshold : float, str or Relative
        As in `head_count`, and positive.
    name : str, optional
        The default is ``squared_poverty_gap_<response>``.
    """
    return SquaredPovertyGap(name or f"squared_poverty_gap_{response}", response)._at(threshold)


def quantile(response: str, probability: float, *, name: str | None = None) -> Indicator:
    """Return a quantile of a response, interpolated as NumPy and R do by default.

    Whole-number ``unit_weights`` count as repeated units. With other weights it is the least value
    at which the weighted distribution function reaches the probability.

    Parameters
    ----------
    response : str
    probability : float
        Between 0 and 1.
    name : str, optional
        The default is like ``q50_<response>``.
    """
    check_between("probability", probability, 0, 1)
    return Quantile(name or f"q{100 * probability:g}_{response}", response, probability)


def gini(response: str, *, name: str | None = None) -> Indicator:
    """Return the Gini coefficient: the mean absolute difference over twice the mean.

    Parameters
    ----------
    response : str
    name : str, optional
        The default is ``gini_<response>``.
    """
    return Gini(name or f"gini_{response}", response)


def quintile_share_ratio(response: str, *, name: str | None = None) -> Indicator:
    """Return the total of the highest fifth of the units, over that of the lowest fifth.

    A unit on the edge of a fifth counts in part, so that each holds exactly a fifth of the weight.

    Parameters
    ----------
    response : str
    name : str, optional
        The default is ``quintile_share_ratio_<response>``.
    """
    return QuintileShareRatio(name or f"quintile_share_ratio_{response}", response)


def theil(response: str, *, name: str | None = None) -> Indicator:
    """Return the Theil index: the mean of r log r, where r is a unit's value over the mean.

    Parameters
    ----------
    response : str
        It must never be negative.
    name : str, optional
        The default is ``theil_<response>``.
    """
    return Theil(name or f"theil_{response}", response)


def ratio_above(threshold: float | str, *, name: str | None = None) -> Indicator:
    """Return the proportion of units whose ratio z1 / (z1 + z2) exceeds a threshold.

    Parameters
    ----------
    threshold : float or str
        A fraction, between 0 and 1, or the name of a population column of such fractions.
    name : str, optional
        The default is like ``ratio_above_0.5``.
    """
    if not isinstance(threshold, str):
        check_between("threshold", threshold, 0, 1, ", or the name of a column")
    shown = threshold if isinstance(threshold, str) else f"{threshold:g}"
    return RatioAbove(name or f"ratio_above_{shown}")._at(threshold)
