"""`Ratio`: one mean over units divided by another, both of a user's choosing.

Most of its methods pass the question on to its two parts.

``z`` lists the responses on their original scale, each ``(b, N)`` for N units. The b rows are
*members*: simulated draws, or bootstrap replicates. ``weight`` ``(N,)`` is what each unit counts
for, or None if all count alike.

``traits`` is a table of the distinct values of any further columns that indicators read, such as
household size, and ``trait`` ``(N,)`` is each unit's row in it. An indicator is made ready in
steps, each of which returns a copy if it must: `_with_columns` stores the distinct values, and
`_for_units` picks out those of some units.

An indicator's *terms* are the functions of one unit from whose sums or means it is built. A poverty
*line* may be a fraction of one of the survey's ``medians``.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Sequence
from typing import Self

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import DataWarning, InputError, listing, warn
from ..survey.transforms import Transform
from .indicator import Indicator, UnitMean, Wording, columns_read


class Ratio(Indicator):
    """One additive indicator over another, with an error of its own.

    An area whose denominator is zero has no ratio. Where the model makes that possible, the
    estimate is for the case that it has one. Where it hardly ever has, the estimate is missing.

    Parameters
    ----------
    name : str
        Its name in the table of estimates.
    numerator, denominator : str or Indicator
        Means over units: names such as ``"mean_food"``, ready ones such as `head_count`, or
        `Additive` ones.

    Examples
    --------
    >>> import bnerkit as bk
    >>> food = bk.Additive("food", lambda food, other: food * (food + other < 9000))
    >>> total = bk.Additive("total", lambda food, other: (food + other) * (food + other < 9000))
    >>> bk.Ratio("food_share_of_poor", food, total)
    <indicator 'food_share_of_poor'>
    """

    _made_by = "ratio"
    _needs_whole_area = False
    _is_ratio_of_sums = True
    _may_be_missing = True

    def __init__(self, name: str, numerator: str | Indicator, denominator: str | Indicator) -> None:
        super().__init__(name)
        self.numerator = numerator
        self.denominator = denominator
        for part in (numerator, denominator):
            if not isinstance(part, str):  # a name is checked once the model is known
                self._check_additive(part)

    def _check_additive(self, part: object) -> None:
        """Refuse a numerator or denominator that is not a mean over units."""
        if not (isinstance(part, Indicator) and part._is_additive):
            raise InputError(
                f"Indicator {self.name!r} needs two means over units, and {part!r} is not one. "
                'Give a name such as "mean_food", a head count or gap, or '
                "bk.Additive(name, function)."
            )

    def _area_values(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        """Divide the area's two means."""
        numerator, denominator = self._parts()
        return ratio(numerator._area_values(z, weight), denominator._area_values(z, weight))

    def _parts(self) -> list[Indicator]:
        """Return the numerator and the denominator, whose names must have been resolved."""
        assert isinstance(self.numerator, Indicator)
        assert isinstance(self.denominator, Indicator)
        return [self.numerator, self.denominator]

    def _with_parts(self, parts: Sequence[Indicator]) -> Self:
        """Return a copy with another numerator and denominator."""
        other = copy.copy(self)
        other.numerator, other.denominator = parts
        return other

    def _with_resolved_parts(self, resolve: Callable[[object], Indicator]) -> Self:
        """Resolve both parts, and check that any names stood for means over units."""
        parts = [resolve(self.numerator), resolve(self.denominator)]
        for part in parts:
            self._check_additive(part)
        return self._with_parts(parts)

    def _columns_read(self) -> dict[str, bool]:
        """Return the columns that either part reads."""
        return columns_read(self._parts())

    def _with_columns(self, traits: pd.DataFrame) -> Self:
        """Give both parts their columns."""
        return self._with_parts([part._with_columns(traits) for part in self._parts()])

    def _medians_read(self) -> dict[Hashable, Indicator]:
        """Return the medians that set either part's line."""
        numerator, denominator = self._parts()
        return numerator._medians_read() | denominator._medians_read()

    def _with_medians(self, medians: Array, amounts: Sequence[Hashable]) -> Self:
        """Set both parts' lines from the survey's medians.

        A part's poverty line may be a fraction of a median. ``medians`` has one value for each of
        the ``amounts``, which are responses or their total. The result is a copy.
        """
        return self._with_parts([part._with_medians(medians, amounts) for part in self._parts()])

    def _for_units(self, trait: Array | None, medians: Array | None = None) -> Self:
        """Make both parts ready to evaluate some units.

        Each part picks out those units' values of any column that it reads, by their rows ``trait``
        in the table of distinct values, and sets any relative poverty line from ``medians``.
        """
        return self._with_parts([part._for_units(trait, medians) for part in self._parts()])

    def _terms(self) -> list[UnitMean]:
        """Return the numerator's term, and then the denominator's.

        A term is a function of one unit. The predictor sums each over an area, and `_from_sums`
        divides the two sums.
        """
        numerator, denominator = self._parts()
        return [*numerator._terms(), *denominator._terms()]

    def _from_sums(self, sums: Sequence[Array], total_weight: Array) -> Array:
        """Divide the two sums. The total weight cancels."""
        numerator, denominator = sums
        return ratio(numerator, denominator)

    def _ratio_parts(self, z: Sequence[Array], weight: Array | None = None) -> tuple[Array, Array]:
        """Return both parts' functions of each unit."""
        numerator, denominator = self._parts()
        return numerator._unit_values(z, weight), denominator._unit_values(z, weight)

    def _divide(self, numerator: Array, denominator: Array) -> Array:
        """Divide, with a missing value where the denominator is zero."""
        return ratio(numerator, denominator)

    def _needs_every_unit(self, responses: int) -> bool:
        """Say whether either part needs every unit.

        If so, the predictor may not save time by letting a few weighted units stand for many.
        """
        return any(part._needs_every_unit(responses) for part in self._parts())

    def _value_range(
        self, transforms: tuple[Transform, ...], survey_parts: Callable[[], Array]
    ) -> tuple[float, float]:
        """Judge the range by the signs and sizes of the two parts in the survey.

        ``survey_parts()`` returns what each survey unit adds to the numerator and the denominator.
        """
        numerator, denominator = np.nan_to_num(survey_parts())
        if (numerator < 0).any() or (denominator < 0).any():
            return -np.inf, np.inf
        if (numerator <= denominator).all():
            return 0, 1
        return 0, np.inf

    def _wording(self, responses: Sequence[str]) -> Wording:
        """Describe it by the names of its parts."""
        numerator, denominator = self._parts()
        return Wording(self.name, f"The ratio of {numerator.name} to {denominator.name}.")

    def _recorded_settings(self) -> dict[str, str]:
        """Return the settings of both parts."""
        numerator, denominator = self._parts()
        return numerator._recorded_settings() | denominator._recorded_settings()


def ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, and return NaN where the denominator is zero."""
    return numerator / np.where(denominator == 0, np.nan, denominator)


def warn_of_empty_ratios(
    indicators: Sequence[Indicator], values: Array, labels: pd.Index, notes: list[str] | None
) -> None:
    """Name the areas in which a `Ratio` is missing from ``values`` (areas, indicators)."""
    for column, indicator in enumerate(indicators):
        is_missing = np.isnan(values[:, column])
        if indicator._may_be_missing and is_missing.any():
            denominator = indicator._parts()[-1]
            warn(
                f"{indicator.name!r} is missing in {listing(labels[is_missing])}, where its "
                f"denominator {denominator.name!r} is zero, or nearly always is. Estimate it for "
                "larger areas (groups=).",
                DataWarning,
                notes,
            )
