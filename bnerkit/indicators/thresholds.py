"""Thresholds, such as poverty lines: one number, a column, or a fraction of the median.

`WithThreshold` turns each kind into numbers, so that a subclass need only compare with ``value``.

There are N units, and b *members*: simulated draws, or bootstrap replicates. ``medians`` holds the
M medians that an analysis needs for its relative lines.

``traits`` is a table of the distinct values of any further columns that indicators read, such as
household size, and ``trait`` ``(N,)`` is each unit's row in it. An indicator is made ready in
steps, each of which returns a copy if it must: `_with_columns` stores the distinct values, and
`_for_units` picks out those of some units.
"""

from __future__ import annotations

import copy
import numbers
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..display import in_full, number
from ..errors import InputError, listing
from .indicator import UnitMean

TINY = 1e-300  # added to a bound of zero, it keeps a division or a log finite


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


class WithThreshold(UnitMean):
    """A mean over units whose function compares each unit with a threshold.

    Attributes
    ----------
    value
        The threshold in numbers: one for all, one for each unit ``(N,)``, or one for each member
        ``(b, 1)``. Between `_with_columns` and `_for_units`, a column has one for each trait.
    line
        Where those numbers are still to come from: the name of a column, or a `Relative` line.
        It is None for a fixed threshold.
    """

    value: float | Array
    line: str | Relative | None = None
    _threshold_range: tuple[float, float] = (-np.inf, np.inf)  # the ends are not allowed
    _median_position = 0  # of a relative line's median, among all that the analysis needs

    def _set_threshold(self, threshold: Threshold) -> Self:
        """Store the threshold as the user gave it, and return this same indicator."""
        if isinstance(threshold, str | Relative):
            self.line = threshold
            return self
        if isinstance(threshold, np.ndarray) and not threshold.ndim:
            threshold = threshold.item()  # NumPy's weighted quantile returns such an array
        check_between("threshold", threshold, *self._threshold_range, ", or the name of a column")
        self.value = float(threshold)
        return self

    def _with_value(self, value: float | Array, line: str | Relative | None = None) -> Self:
        """Return a copy with this threshold, which is fixed unless a ``line`` is given too."""
        other = copy.copy(self)
        other.value = value
        other.line = line
        return other

    def _with_checked_value(self, value: float | Array, source: str) -> Self:
        """Return a copy with the numbers that its line gave, or refuse them and name the source.

        A threshold from a column or a median is known only once the data are, so its range is
        checked here. ``source`` is a phrase for the message, such as "the column 'line' holds".
        """
        lowest, highest = self._threshold_range
        is_outside = (value <= lowest) | (value >= highest)
        faulty = np.unique(np.extract(is_outside, value))
        if len(faulty):
            raise InputError(
                f"The threshold of {self.name!r} must lie between {lowest} and {highest}, but "
                f"{source} {listing(faulty)}. Correct it, or give a number."
            )
        return self._with_value(value, self.line)

    def _columns_read(self) -> dict[str, bool]:
        """Return the column of thresholds, if there is one. It must hold numbers."""
        return {self.line: True} if isinstance(self.line, str) else {}

    def _with_columns(self, traits: pd.DataFrame) -> Self:
        """Return it holding the distinct values of its column of thresholds, if it has one."""
        if not isinstance(self.line, str):
            return self
        thresholds = traits[self.line].to_numpy(float)
        return self._with_checked_value(thresholds, f"the column {self.line!r} holds")

    def _with_relative_line(self, medians: Array, position: int) -> Self:
        """Set a relative line from the survey's ``medians`` (M,), using the one at ``position``.

        The line is ``line.fraction`` times that median. The copy that is returned remembers the
        position, so that each bootstrap replicate can set the line again from its own medians.
        """
        other = copy.copy(self)
        other._median_position = position
        line = other._relative_lines(medians[None])
        return other._with_checked_value(line, f"{self.line} gives")

    def _relative_lines(self, medians: Array) -> float | Array:
        """Return each member's line ``(b, 1)`` from ``medians`` (b, M), or a number if b is 1."""
        assert isinstance(self.line, Relative)
        lines = self.line.fraction * medians[:, self._median_position, None]
        return lines.item() if len(lines) == 1 else lines

    def _for_units(self, trait: Array | None, medians: Array | None = None) -> Self:
        """Return it with each unit's own threshold, or with each member's relative line.

        If ``line`` names a column, ``value`` holds its distinct thresholds, and ``trait`` says
        which each unit has. If the line is a fraction of the median, each row of ``medians`` (a
        bootstrap replicate or a posterior draw) gets its own. A fixed threshold needs no change.
        """
        if isinstance(self.line, str):
            return self._with_value(self._look_up(np.asarray(self.value), trait))
        if self.line is None or medians is None or not medians.size:
            return self
        # A replicate's median may be out of range, which is no reason to stop the bootstrap.
        lowest = self._threshold_range[0] + TINY
        return self._with_value(np.maximum(self._relative_lines(medians), lowest))

    def _threshold_in_words(self) -> str:
        """Describe the threshold for a report, in rounded numbers."""
        if isinstance(self.line, str):
            return f"each unit's own {self.line}"
        rounded = number(float(self.value))
        if self.line is None:
            return rounded
        return f"{rounded} ({100 * self.line.fraction:g}% of the survey's median)"

    def _recorded_settings(self) -> dict[str, str]:
        """Return the threshold with all its digits."""
        if isinstance(self.line, str):
            text = f"the column {self.line}"
        elif self.line is None:
            text = in_full(self.value)
        else:
            text = f"{in_full(self.value)}, which is {self.line.fraction:g} of the survey's median"
        return {f"threshold of {self.name}": text}


def check_between(name: str, value: object, lower: float, upper: float, other: str = "") -> None:
    """Refuse anything but a number strictly between two others. ``other`` names what else is OK."""
    if not isinstance(value, numbers.Real) or not lower < float(value) < upper:
        raise InputError(
            f"{name} must be a number between {lower} and {upper}{other}, not {value!r}."
        )
