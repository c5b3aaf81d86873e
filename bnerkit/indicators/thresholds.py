"""Thresholds: one number, a column with each unit's own, or a fraction of the median."""

from __future__ import annotations

import copy
import numbers
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import InputError, listing
from .base import Additive, rows_of


@dataclass(frozen=True)
class Relative:
    """A poverty line at a fraction of the survey's weighted median of the response, or `Total`.

    The median uses the model's design weights, and any ``unit_weights``. The bootstrap estimates it
    again in each replicate, so that its noise is in the error.

    Parameters
    ----------
    fraction : float
        Such as 0.6.

    Examples
    --------
    >>> import bnerkit as bk
    >>> bk.head_count("income", bk.Relative(0.6))
    <indicator 'head_count_income'>
    """

    fraction: float

    def __post_init__(self) -> None:
        check_between("fraction", self.fraction, 0, np.inf)


Threshold: TypeAlias = float | str | Relative


class Lined(Additive):
    """An indicator with a threshold, ``value``: a number, or an array that a ``line`` gives."""

    value: Any
    line: str | Relative | None = None
    _range: tuple[float, float] = (-np.inf, np.inf)
    _median = 0

    def _at(self, threshold: Threshold) -> Self:
        if isinstance(threshold, str | Relative):
            self.line = threshold
        else:
            if isinstance(threshold, np.ndarray) and not threshold.ndim:
                threshold = threshold.item()  # as NumPy's weighted quantile is
            check_between("threshold", threshold, *self._range, ", or the name of a column")
            self.value = float(threshold)
        return self

    def _fixed(self, value: Any, line: str | Relative | None = None) -> Self:
        other = copy.copy(self)
        other.value, other.line = value, line
        return other

    def _reads(self) -> dict[str, bool]:
        return {self.line: True} if isinstance(self.line, str) else {}

    def _with_columns(self, traits: pd.DataFrame) -> Self:
        if not isinstance(self.line, str):
            return self
        return self._checked(traits[self.line].to_numpy(float), f"the column {self.line!r} holds")

    def _with_medians(self, medians: Array, position: int) -> Self:
        """Set a relative line from the survey's ``medians`` (M,), of which its own is one."""
        other = copy.copy(self)
        other._median = position
        return other._checked(other._of_medians(medians[None]), f"{self.line} gives")

    def _checked(self, value: Any, source: str) -> Self:
        low, high = self._range
        if len(faulty := np.unique(np.extract((value <= low) | (value >= high), value))):
            raise InputError(
                f"The threshold of {self.name!r} must lie between {low} and {high}, but {source} "
                f"{listing(faulty)}. Correct it, or give a number."
            )
        return self._fixed(value, self.line)

    def _for(self, trait: Array | None, medians: Array | None = None) -> Self:
        if isinstance(self.line, str):
            return self._fixed(rows_of(self, self.value, trait))
        if self.line is None or medians is None or not medians.size:
            return self
        return self._fixed(np.maximum(self._of_medians(medians), self._range[0] + 1e-300))

    def _of_medians(self, medians: Array) -> Any:
        assert isinstance(self.line, Relative)
        lines = self.line.fraction * medians[:, self._median, None]
        return lines.item() if len(lines) == 1 else lines


def check_between(name: str, value: Any, lower: float, upper: float, other: str = "") -> None:
    """Refuse anything but a number strictly between two others."""
    if not isinstance(value, numbers.Real) or not lower < float(value) < upper:
        raise InputError(
            f"{name} must be a number between {lower} and {upper}{other}, not {value!r}."
        )
