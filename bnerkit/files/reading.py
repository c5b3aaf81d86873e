"""The ways to read a column of text. One is chosen for a whole file, and applied to each piece."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from typing_extensions import override

from . import numbers
from .request import PADDING, trimmed

EXACT_DIGITS = 15
_PROBE_ROWS = 1_000


@dataclass(frozen=True)
class Reading(ABC):
    """How to convert a column's cells, of which the ``absent`` texts mean missing."""

    absent: tuple[str, ...]

    def __call__(self, cells: pa.Array, index: pd.Index) -> pd.Series:
        """Convert some cells, and each text only once if many repeat it."""
        texts, rows = cells, np.arange(len(cells))
        probe = cells.take(rows[:: 1 + len(cells) // _PROBE_ROWS])
        if len(probe.unique()) < len(probe) / 2:
            encoded = pc.dictionary_encode(cells)
            texts, rows = encoded.dictionary, encoded.indices.to_numpy()
        texts = pc.utf8_trim(texts, PADDING)
        absent = np.zeros(len(texts), dtype=bool)
        if self.absent:
            absent = pc.is_in(texts, pa.array(self.absent, texts.type)).to_numpy(False)
        return self._convert(texts, absent, rows).set_axis(index)

    @abstractmethod
    def _convert(self, texts: pa.Array, absent: np.ndarray, rows: np.ndarray) -> pd.Series:
        """Return the value of the text at each of the positions ``rows``."""


@dataclass(frozen=True)
class Labels(Reading):
    """Text, with composed accents."""

    @override
    def _convert(self, texts: pa.Array, absent: np.ndarray, rows: np.ndarray) -> pd.Series:
        accented = pc.invert(pc.string_is_ascii(texts))
        if composed := [trimmed(text) for text in pc.filter(texts, accented).to_pylist()]:
            texts = pc.replace_with_mask(texts, accented, pa.array(composed, texts.type))
        return texts.take(pa.array(rows, mask=absent[rows])).to_pandas()


@dataclass(frozen=True)
class TruthValues(Reading):
    """TRUE and FALSE, in any case."""

    @override
    def _convert(self, texts: pa.Array, absent: np.ndarray, rows: np.ndarray) -> pd.Series:
        values = pd.Series(numbers.among(texts, ["true"])[rows])
        return values.astype("boolean").mask(absent[rows]) if absent.any() else values


@dataclass(frozen=True)
class Numbers(Reading):
    """Numbers with the decimal ``mark``. The ``missing`` values may be spelt in any way."""

    mark: str
    missing: tuple[float, ...]

    @override
    def _convert(self, texts: pa.Array, absent: np.ndarray, rows: np.ndarray) -> pd.Series:
        values = np.full(len(texts), np.nan)
        present = pc.filter(texts, ~absent) if absent.any() else texts
        values[~absent] = numbers.to_floats(present, self.mark)
        values[np.isin(values, self.missing)] = np.nan
        whole = (np.abs(values) < 10**EXACT_DIGITS) & (values == np.trunc(values))
        if whole.all() and not pc.any(pc.match_substring(texts, self.mark)).as_py():
            values = values.astype(np.int64)
        return pd.Series(values[rows], copy=False)
