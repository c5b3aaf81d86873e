"""Convert a column of texts to labels, truth values or numbers.

``column.py`` chooses one `Conversion` for a column of the whole file. It can then be applied to any
piece of that column, and needs no further checks.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from typing_extensions import override

from .. import numbers
from ..request import PADDING, trimmed

EXACT_DIGITS = 15  # a double-precision number holds any whole number of this many digits exactly
_PROBE_ROWS = 1_000  # about this many cells are sampled, to see whether a column repeats itself


@dataclass(frozen=True)
class Conversion(ABC):
    """A way to convert a column's cells, among which ``missing_texts`` mean a missing value."""

    missing_texts: tuple[str, ...]

    def apply(self, cells: pa.Array, index: pd.Index) -> pd.Series:
        """Convert some cells, and label the result with ``index``."""
        texts, text_of_row = _texts_to_convert(cells)
        texts = pc.utf8_trim(texts, PADDING)
        if self.missing_texts:
            missing_texts = pa.array(self.missing_texts, texts.type)
            is_missing = pc.is_in(texts, missing_texts).to_numpy(zero_copy_only=False)
        else:
            is_missing = np.zeros(len(texts), dtype=bool)
        return self._convert(texts, is_missing, text_of_row).set_axis(index)

    @abstractmethod
    def _convert(
        self, texts: pa.Array, is_missing: np.ndarray, text_of_row: np.ndarray
    ) -> pd.Series:
        """Convert the texts, and return the value for each row.

        ``is_missing`` has an entry for each text. Row i holds ``texts[text_of_row[i]]``.
        """


def _texts_to_convert(cells: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Return the texts that need converting, and the position of each cell's text among them.

    If most cells are repeats, it is quicker to convert each distinct text once. Otherwise the
    search for repeats costs more than it saves, and the texts are the cells themselves.
    """
    rows = np.arange(len(cells))
    step = 1 + len(cells) // _PROBE_ROWS
    probe = cells.take(rows[::step])
    mostly_repeats = len(probe.unique()) < len(probe) / 2
    if not mostly_repeats:
        return cells, rows
    encoded = pc.dictionary_encode(cells)
    return encoded.dictionary, encoded.indices.to_numpy()


@dataclass(frozen=True)
class ToLabels(Conversion):
    """Keep the cells as text."""

    @override
    def _convert(
        self, texts: pa.Array, is_missing: np.ndarray, text_of_row: np.ndarray
    ) -> pd.Series:
        """Return each row's text, with accents in one Unicode form so that equal labels match."""
        is_accented = pc.invert(pc.string_is_ascii(texts))
        normalised = [trimmed(text) for text in pc.filter(texts, is_accented).to_pylist()]
        if normalised:
            texts = pc.replace_with_mask(texts, is_accented, pa.array(normalised, texts.type))
        # Taking a masked position gives a missing value.
        positions = pa.array(text_of_row, mask=is_missing[text_of_row])
        return texts.take(positions).to_pandas()


@dataclass(frozen=True)
class ToTruthValues(Conversion):
    """Read TRUE and FALSE, in any case."""

    @override
    def _convert(
        self, texts: pa.Array, is_missing: np.ndarray, text_of_row: np.ndarray
    ) -> pd.Series:
        """Return each row's truth value, in pandas' nullable type if any is missing."""
        is_true = numbers.among(texts, ["true"])
        values = pd.Series(is_true[text_of_row])
        if not is_missing.any():
            return values
        return values.astype("boolean").mask(is_missing[text_of_row])


@dataclass(frozen=True)
class ToNumbers(Conversion):
    """Read numbers. The ``missing_numbers``, such as -99, are missing however they are spelled."""

    decimal_mark: str
    missing_numbers: tuple[float, ...]

    @override
    def _convert(
        self, texts: pa.Array, is_missing: np.ndarray, text_of_row: np.ndarray
    ) -> pd.Series:
        """Return each row's number: integers if all are whole and none has a decimal mark."""
        present_texts = pc.filter(texts, ~is_missing) if is_missing.any() else texts
        values = np.full(len(texts), np.nan)
        values[~is_missing] = numbers.to_floats(present_texts, self.decimal_mark)
        values[np.isin(values, self.missing_numbers)] = np.nan

        is_exact_integer = (np.abs(values) < 10**EXACT_DIGITS) & (values == np.trunc(values))
        if is_exact_integer.all():
            has_decimal_mark = pc.any(pc.match_substring(texts, self.decimal_mark)).as_py()
            if not has_decimal_mark:
                values = values.astype(np.int64)
        return pd.Series(values[text_of_row], copy=False)
