"""Indicators of an *amount*: one number for each unit, such as its income.

The amount is one response, which the user names, or the `Total` of the responses. `OfAmount` finds
it for the ready indicators of poverty and inequality. The simplest of them, `mean`, is here too.

``z`` lists the responses on their original scale, each ``(b, N)`` for N units. The b rows are
*members*: simulated draws, or bootstrap replicates. ``weight`` ``(N,)`` is what each unit counts
for, or None if all count alike.

``traits`` is a table of the distinct values of any further columns that indicators read, such as
household size, and ``trait`` ``(N,)`` is each unit's row in it. An indicator is made ready in
steps, each of which returns a copy if it must: `_with_columns` stores the distinct values, and
`_for_units` picks out those of some units.

`_interval_scale` names the transformation on which model-based intervals are formed, so that they
stay within the indicator's range.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import InputError, listing, suggestion
from ..survey.transforms import Transform
from .indicator import Indicator, Wording, all_positive
from .standard import Mean, MeanOfValues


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
    """An indicator of one response, or of a `Total`. A subclass reads it through `_amount`.

    Saved checkpoints hold digests of the attributes below, and of the ready subclasses' names (see
    ``study/format_1.py``), so those names must stay.

    Attributes
    ----------
    column
        The name of the response, or the `Total`.
    response
        The position of the response, which `_bind` finds. An indicator of a `Total` has none.
    value
        The indicator's one setting, such as a probability or a poverty line; else zero.
    """

    value: float | Array
    _divisor: Array = np.ones(1)  # the values of the column that a `Total` is divided by

    def __init__(self, name: str, column: str | Total, value: float = 0.0) -> None:
        super().__init__(name)
        self.column = column
        self.value = float(value)
        if not self._is_of_total:
            self.response = 0

    @property
    def _is_of_total(self) -> bool:
        """Whether the amount is a `Total`, and not one response."""
        return isinstance(self.column, Total)

    @property
    def _divisor_name(self) -> str | None:
        """The name of the column that a `Total` is divided by, if there is one."""
        return self.column.per if isinstance(self.column, Total) else None

    @property
    def _response(self) -> int | None:
        """The position of its response, or None for a `Total`, which reads all."""
        return None if self._is_of_total else self.response

    def _amount(self, z: Sequence[Array]) -> Array:
        """Return each unit's amount.

        That is the number which the indicator is about: one of the responses ``z``, or their sum,
        perhaps divided by a column such as household size.
        """
        if not self._is_of_total:
            return z[self.response]
        total = z[0] if len(z) == 1 else z[0] + z[1]
        return total if self._divisor_name is None else total / self._divisor

    def _is_positive(self, transforms: Sequence[Transform]) -> bool:
        """Say whether the transformations keep the amount from being negative."""
        if self._is_of_total:
            return all_positive(transforms)
        return transforms[self.response].lower >= 0

    def _bind(self, responses: tuple[str, ...]) -> Indicator:
        """Find the position of its response, or check that a `Total` divides by no response."""
        if isinstance(self.column, Total):
            if self.column.per in responses:
                raise InputError(
                    f"Indicator {self.name!r} divides by the response {self.column.per!r}. Name "
                    "another column in per=, or write the function as bk.Additive."
                )
            return self
        if self.column not in responses:
            # Someone who asks for "food + nonfood" has not misspelt "nonfood".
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

    def _columns_read(self) -> dict[str, bool]:
        """Add the divisor, which must hold numbers, to any column that a threshold reads."""
        columns = super()._columns_read()
        if self._divisor_name is None:
            return columns
        return columns | {self._divisor_name: True}

    def _with_columns(self, traits: pd.DataFrame) -> Self:
        """Return it holding the distinct values of its divisor, which must be positive.

        A `Total` per head divides by a column such as household size. ``traits`` is the table of
        the distinct values of such columns. `_for_units` later picks out each unit's own.
        """
        if self._divisor_name is None:
            return super()._with_columns(traits)
        divisor = traits[self._divisor_name].to_numpy(float)
        if (divisor <= 0).any():
            raise InputError(
                f"Indicator {self.name!r} divides by {self._divisor_name!r}, which must be "
                f"positive, but holds {listing(np.unique(divisor[divisor <= 0]))}. Correct those "
                "rows."
            )
        return super()._with_columns(traits)._dividing_by(divisor)

    def _for_units(self, trait: Array | None, medians: Array | None = None) -> Self:
        """Return it holding each unit's divisor, beside any threshold for those units.

        A `Total` per head divides by a column such as household size. ``_divisor`` holds that
        column's distinct values, and ``trait`` says which of them each unit has.
        """
        ready = super()._for_units(trait, medians)
        if self._divisor_name is None:
            return ready
        return ready._dividing_by(self._look_up(self._divisor, trait))

    def _dividing_by(self, divisor: Array) -> Self:
        """Return a copy that divides its `Total` by these values."""
        other = copy.copy(self)
        other._divisor = divisor
        return other

    def _can_integrate(self, transforms: tuple[Transform, ...], zeros: Collection[int]) -> bool:
        """Rule out a `Total`: integration has the distribution of each response, not their sum."""
        return not self._is_of_total and super()._can_integrate(transforms, zeros)

    def _amount_in_words(self, responses: Sequence[str]) -> str:
        """Name the amount for a report, as "food" or "food + nonfood, per hhsize"."""
        if not self._is_of_total:
            return responses[self.response]
        total = " + ".join(responses)
        return total if self._divisor_name is None else f"{total}, per {self._divisor_name}"

    def _public_settings(self, arguments: dict[str, object]) -> dict[str, object]:
        """Return the call that would make it again, by which a study's checkpoint knows it."""
        return {
            "made_by": self._made_by,
            "name": self.name,
            "response": self.column,
            "at": self.value,
        }


class MeanAmount(OfAmount, MeanOfValues):
    """The area's mean of an amount. See `mean`."""

    def _bind(self, responses: tuple[str, ...]) -> Indicator:
        """Become the standard `Mean` if the amount is one response, since that has closed forms."""
        bound = super()._bind(responses)
        if bound._response is None:
            return bound
        return Mean(self.name, bound._response)

    def _unit_values(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        """Return the amount itself."""
        return self._amount(z)

    def _interval_scale(self, transforms: tuple[Transform, ...]) -> str:
        """Choose the log if the amount cannot be negative.

        Model-based intervals are formed on that scale and taken back, so their limits stay
        positive.
        """
        return "log" if self._is_positive(transforms) else "identity"

    def _wording(self, responses: Sequence[str]) -> Wording:
        """Describe the mean by the name of its amount."""
        return self._wording_for(self._amount_in_words(responses))


def mean(response: str | Total, *, name: str | None = None) -> Indicator:
    """Return the mean of a `Total`, or of a response, for which ``"mean_<response>"`` is short.

    Parameters
    ----------
    response : str or Total
        What to average.
    name : str, optional
        The default is ``mean_<response>``.

    Returns
    -------
    Indicator

    Examples
    --------
    >>> import bnerkit as bk
    >>> bk.mean(bk.Total())
    <indicator 'mean_total'>
    """
    return MeanAmount(name or f"mean_{response}", response)
