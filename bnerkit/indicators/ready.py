"""Ready indicators of poverty and inequality."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import xlogy

from ..core.arrays import Array, Runs
from ..errors import InputError, listing, suggestion
from ..survey.transforms import Transform
from .base import Additive, Indicator, Mean, NonAdditive, rows_of, share
from .thresholds import Lined, Threshold, check_between


@dataclass(frozen=True)
class Total:
    """The sum of the responses, which any ready indicator takes in place of a response.

    Parameters
    ----------
    per : str, optional
        A column of positive numbers to divide by, such as household size. The population needs it.
        To count persons and not households, also name it in ``unit_weights``.

    Examples
    --------
    >>> import bnerkit as bk
    >>> bk.head_count(bk.Total(per="hhsize"), 1500)
    <indicator 'head_count_total_per_hhsize'>
    """

    per: str | None = None

    def __post_init__(self) -> None:
        if not (self.per is None or isinstance(self.per, str)):
            raise InputError(f"per must be the name of a column, not {self.per!r}.")

    def __str__(self) -> str:
        return "total" if self.per is None else f"total_per_{self.per}"


class OfAmount(Indicator):
    """An indicator of an *amount*: one response, which is found by name, or a `Total`.

    Only the first kind has a ``response``, its position.
    """

    _made_by: str  # the public function that makes it
    _divisor: Any = None

    def __init__(self, name: str, column: str | Total, value: float = 0.0) -> None:
        Indicator.__init__(self, name)
        self.column, self.value = column, float(value)
        if not isinstance(column, Total):
            self.response = 0

    def _public_settings(self, arguments: dict[str, Any]) -> dict[str, Any]:
        line = getattr(self, "line", None) or self.value
        return {"made_by": self._made_by, "name": self.name, "response": self.column, "at": line}

    def _bind(self, responses: tuple[str, ...]) -> Indicator:
        if isinstance(self.column, Total):
            if self.column.per in responses:
                raise InputError(
                    f"Indicator {self.name!r} divides by the response {self.column.per!r}. Name "
                    "another column in per=, or write the function as bk.Additive."
                )
            return self
        if self.column not in responses:
            # One response is no near miss for a sum that holds it.
            is_sum = not isinstance(self.column, str) or "+" in self.column
            nearest = "" if is_sum else f"{suggestion(self.column, responses)} "
            raise InputError(
                f"Indicator {self.name!r} needs the response {self.column!r}, which the model "
                f"lacks. {nearest}For the responses' sum give bk.Total(), or bk.Total(per=column) "
                "for an amount per head. On the command line those are total and total/COLUMN."
            )
        bound = copy.copy(self)
        bound.response = responses.index(self.column)
        return bound

    @property
    def _per(self) -> str | None:
        return getattr(self.column, "per", None)

    def _reads(self) -> dict[str, bool]:
        return super()._reads() | ({} if self._per is None else {self._per: True})

    def _with_columns(self, traits: pd.DataFrame) -> Self:
        if self._per is None:
            return super()._with_columns(traits)
        values = traits[self._per].to_numpy(float)
        if (values <= 0).any():
            raise InputError(
                f"Indicator {self.name!r} divides by {self._per!r}, which must be positive, but "
                f"holds {listing(np.unique(values[values <= 0]))}. Correct those rows."
            )
        return super()._with_columns(traits)._dividing_by(values)

    def _for(self, trait: Array | None, medians: Array | None = None) -> Self:
        placed = super()._for(trait, medians)
        return (
            placed
            if self._per is None
            else placed._dividing_by(rows_of(self, self._divisor, trait))
        )

    def _dividing_by(self, values: Array) -> Self:
        other = copy.copy(self)
        other._divisor = values
        return other

    def _amount(self, z: Sequence[Array]) -> Array:
        if not isinstance(self.column, Total):
            return z[self.response]
        total = z[0] if len(z) == 1 else z[0] + z[1]
        return total if self._per is None else total / self._divisor

    def _is_positive(self, transforms: Sequence[Transform]) -> bool:
        read = transforms if isinstance(self.column, Total) else [transforms[self.response]]
        return all(transform.lower >= 0 for transform in read)

    def _its_median(self) -> Quantile:
        median = Quantile("median", self.column, 0.5)
        vars(median).update({k: v for k, v in vars(self).items() if k in ("response", "_divisor")})
        return median


def is_of_total(indicator: Indicator) -> bool:
    """Say whether a ready indicator reads a `Total`."""
    return isinstance(indicator, OfAmount) and isinstance(indicator.column, Total)


class MeanAmount(OfAmount, Additive):
    """See `mean`."""

    _made_by = "mean"

    def _bind(self, responses: tuple[str, ...]) -> Indicator:
        bound = super()._bind(responses)
        return bound if is_of_total(bound) else Mean(self.name, responses.index(str(self.column)))

    def _of_units(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        return self._amount(z)

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        return "log" if self._is_positive(transforms) else "identity"


class HeadCount(OfAmount, Lined):
    """See `head_count`."""

    _made_by = "head_count"

    def _of_units(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        return (self._amount(z) < self.value).astype(float)

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        return "arcsine"


class PovertyGap(OfAmount, Lined):
    """See `poverty_gap`."""

    _made_by = "poverty_gap"
    _range = (0, np.inf)

    def _of_units(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        return np.clip(1 - self._amount(z) / self.value, 0, np.inf)

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        return "arcsine" if self._is_positive(transforms) else "root"


class SquaredPovertyGap(PovertyGap):
    """See `squared_poverty_gap`."""

    _made_by = "squared_poverty_gap"

    def _of_units(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        return super()._of_units(z) ** 2


class Ranked(OfAmount, NonAdditive):
    """An indicator that reads an amount in ascending order."""

    def _of_domains(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        if weight is None:
            amount = self._amount(z)
            return self._of_runs(np.sort(amount, axis=-1), Runs([0, amount.shape[-1]]))[..., 0]
        return self._of_ordered(*in_order(self._amount(z), weight))

    def _of_runs(self, ordered: Array, areas: Runs) -> Array:
        """Evaluate many areas at once, whose units count alike. Each is a sorted run of a row."""
        raise NotImplementedError

    def _of_ordered(self, ordered: Array, weights: Array) -> Array:
        """Evaluate sorted rows ``(draws, units)``, with their weights sorted alike."""
        raise NotImplementedError


class Quantile(Ranked):
    """See `quantile`."""

    _made_by = "quantile"

    def _of_runs(self, ordered: Array, areas: Runs) -> Array:
        below, fraction = np.divmod(self.value * (areas.sizes - 1), 1)
        at = areas.starts + below.astype(int)
        low, high = ordered[..., at], ordered[..., at + (fraction > 0)]
        return low + fraction * (high - low)

    def _of_ordered(self, ordered: Array, weights: Array) -> Array:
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
        return "log" if self._is_positive(transforms) else "identity"


class Gini(Ranked):
    """See `gini`."""

    _made_by = "gini"

    def _of_runs(self, ordered: Array, areas: Runs) -> Array:
        return share(areas.total(ordered * areas.centred), areas.total(ordered))

    def _of_ordered(self, ordered: Array, weights: Array) -> Array:
        shares = weights / weights[0].sum()
        amounts = shares * ordered
        return share((amounts * (2 * shares.cumsum(-1) - shares - 1)).sum(-1), amounts.sum(-1))

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        return "arcsine" if self._is_positive(transforms) else "identity"


class QuintileShareRatio(Ranked):
    """See `quintile_share_ratio`."""

    _made_by = "quintile_share_ratio"

    def _of_runs(self, ordered: Array, areas: Runs) -> Array:
        return self._of_shares(ordered, areas.width, areas.middle + areas.width / 2, areas.total)

    def _of_ordered(self, ordered: Array, weights: Array) -> Array:
        shares = weights / weights.sum(-1, keepdims=True)
        return self._of_shares(ordered, shares, shares.cumsum(-1), lambda x: x.sum(-1))

    def _of_shares(
        self, ordered: Array, shares: Array, ends: Array, total: Callable[[Array], Array]
    ) -> Array:
        top, bottom = (
            total(np.clip(inside, 0, shares) * ordered)
            for inside in (ends - 0.8, 0.2 - ends + shares)
        )
        self._check(top, bottom)
        return top / bottom

    def _check(self, top: Array, bottom: Array) -> None:
        if not (bottom > 1e-7 * np.abs(top)).all():
            raise InputError(
                f"{self.name!r} is undefined where the lowest fifth has a total '{self.column}' of "
                "zero or less, as it does for some observed or simulated units. Leave it out, and "
                "use bk.gini or bk.theil, which allow zeros."
            )

    def _scale(self, transforms: tuple[Transform, ...]) -> str:
        return "log"


class Theil(OfAmount, NonAdditive):
    """See `theil`."""

    _made_by = "theil"

    def _of_domains(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        values = self._amount(z)
        if (values < 0).any():
            raise InputError(
                f"{self.name!r} is undefined for a negative '{self.column}', which some observed "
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


def in_order(values: Array, weight: Array) -> tuple[Array, Array]:
    """Sort each row, and give each its own copy of the weights in the same order."""
    order = np.argsort(values, axis=-1)
    return np.take_along_axis(values, order, -1), weight[order]


def mean(response: str | Total, *, name: str | None = None) -> Indicator:
    """Return the mean of a `Total`, or of a response, for which ``"mean_<response>"`` is short.

    Parameters
    ----------
    response : str or Total
    name : str, optional
        The default is ``mean_<response>``.
    """
    return MeanAmount(name or f"mean_{response}", response)


def head_count(
    response: str | Total, threshold: Threshold, *, name: str | None = None
) -> Indicator:
    """Return the proportion of units whose response is below a threshold.

    Parameters
    ----------
    response : str or Total
    threshold : float, str or Relative
        On the original scale of the response: a number, the name of a population column with each
        unit's own line, or a fraction of the median such as ``bk.Relative(0.6)``.
    name : str, optional
        The default is ``head_count_<response>``.
    """
    return HeadCount(name or f"head_count_{response}", response)._at(threshold)


def poverty_gap(
    response: str | Total, threshold: Threshold, *, name: str | None = None
) -> Indicator:
    """Return the mean relative shortfall, ``max(1 - z / threshold, 0)``.

    Parameters
    ----------
    response : str or Total
    threshold : float, str or Relative
        As in `head_count`, and positive.
    name : str, optional
        The default is ``poverty_gap_<response>``.
    """
    return PovertyGap(name or f"poverty_gap_{response}", response)._at(threshold)


def squared_poverty_gap(
    response: str | Total, threshold: Threshold, *, name: str | None = None
) -> Indicator:
    """Return the mean squared relative shortfall, which weighs the poorest most.

    Parameters
    ----------
    response : str or Total
    threshold : float, str or Relative
        As in `head_count`, and positive.
    name : str, optional
        The default is ``squared_poverty_gap_<response>``.
    """
    return SquaredPovertyGap(name or f"squared_poverty_gap_{response}", response)._at(threshold)


def quantile(response: str | Total, probability: float, *, name: str | None = None) -> Indicator:
    """Return a quantile of a response, interpolated as NumPy and R do by default.

    Whole-number ``unit_weights`` count as repeated units. With other weights it is the least value
    at which the weighted distribution function reaches the probability.

    Parameters
    ----------
    response : str or Total
    probability : float
        Between 0 and 1.
    name : str, optional
        The default is like ``q50_<response>``.
    """
    check_between("probability", probability, 0, 1)
    return Quantile(name or f"q{100 * probability:g}_{response}", response, probability)


def gini(response: str | Total, *, name: str | None = None) -> Indicator:
    """Return the Gini coefficient: the mean absolute difference over twice the mean.

    Parameters
    ----------
    response : str or Total
    name : str, optional
        The default is ``gini_<response>``.
    """
    return Gini(name or f"gini_{response}", response)


def quintile_share_ratio(response: str | Total, *, name: str | None = None) -> Indicator:
    """Return the total of the highest fifth of the units, over that of the lowest fifth.

    A unit on the edge of a fifth counts in part, so that each holds exactly a fifth of the weight.

    Parameters
    ----------
    response : str or Total
    name : str, optional
        The default is ``quintile_share_ratio_<response>``.
    """
    return QuintileShareRatio(name or f"quintile_share_ratio_{response}", response)


def theil(response: str | Total, *, name: str | None = None) -> Indicator:
    """Return the Theil index: the mean of r log r, where r is a unit's value over the mean.

    Parameters
    ----------
    response : str or Total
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
