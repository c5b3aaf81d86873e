"""How numbers and missing values are spelled, and which decimal mark a spelling shows."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .request import trimmed

# Programs write the first kind for any missing value. The second may also be a real answer.
PROGRAM_MISSING = ("na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "#null!", "\\n", ".")
USUAL_MISSING = (*PROGRAM_MISSING, "n.a.", "none", "missing", "-", "--", "–", "—", "..", "...", "?")

_SPACES = " \xa0\u2009\u202f"
_APOSTROPHES = "'’"
_OTHER_MARK = {".": ",", ",": "."}
_SIGN = "[-+−]?"


class Readings(NamedTuple):
    """Which texts are numbers with a decimal point, and which with a decimal comma."""

    point: np.ndarray
    comma: np.ndarray

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some text shows beyond doubt."""
        only = {".": self.point & ~self.comma, ",": self.comma & ~self.point}
        return {mark for mark, cells in only.items() if cells.any()}


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    """Tell which texts match the whole pattern."""
    return pc.match_substring_regex(texts, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def among(texts: pa.Array, spellings: Iterable[str]) -> np.ndarray:
    """Tell which texts are one of the spellings, whatever their case."""
    known = pa.array([trimmed(text).lower() for text in spellings], texts.type)
    return pc.is_in(pc.utf8_lower(texts), known).to_numpy(zero_copy_only=False)


def shapes(texts: pa.Array) -> pa.Array:
    """Write 1 for each digit but a leading zero. Few texts remain, and they match as before."""
    texts = texts.cast(pa.large_string())
    _, offsets, data = texts.buffers()
    starts = np.frombuffer(offsets, np.int64)[texts.offset :][: len(texts) + 1]
    chars = np.frombuffer(data, np.uint8)[: starts[-1]]
    is_digit = chars - np.uint8(ord("0")) < 10
    follows_digit = np.r_[False, is_digit]
    follows_digit[starts] = False
    is_free = is_digit & (follows_digit[:-1] | (chars != ord("0")))
    shaped = pa.py_buffer(chars - is_free * (chars - np.uint8(ord("1"))))
    return pa.Array.from_buffers(texts.type, len(texts), [None, offsets, shaped], 0, texts.offset)


def readings(texts: pa.Array, thousands: str | None = None) -> Readings:
    """Try both decimal marks on each text."""
    if only_digits(texts).all():
        return Readings(*np.ones((2, len(texts)), dtype=bool))
    return Readings(*(matches(texts, _pattern(mark, thousands)) for mark in ".,"))


def two_faced(texts: pa.Array) -> np.ndarray:
    """Tell which texts, like 1.234, are a different number under each decimal mark."""
    return matches(texts, _SIGN + r"[1-9][0-9]{0,2}[.,][0-9]{3}")


def marks_shown(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks seen in a sample of a column, if it is one of numbers."""
    present = [text for text in texts if text and text.lower() not in USUAL_MISSING]
    found = readings(pa.array(present, pa.string()))
    return found.marks if (found.point | found.comma).all() else set()


def to_floats(texts: pa.Array, mark: str) -> np.ndarray:
    """Convert texts that are numbers under the given decimal mark."""
    if mark == ".":
        with suppress(pa.ArrowInvalid):
            return texts.cast(pa.float64()).to_numpy()
    for char in _OTHER_MARK[mark] + _SPACES + _APOSTROPHES:
        texts = pc.replace_substring(texts, char, "")
    texts = pc.replace_substring(pc.replace_substring(texts, "−", "-"), ",", ".")
    return texts.cast(pa.float64()).to_numpy()


def widened(values: np.ndarray) -> np.ndarray:
    """Return single-precision values as the decimals that they stand for: 0.2, not 0.200000003."""
    # Text is slow, and most single-precision columns repeat a few rounded values.
    distinct = pc.dictionary_encode(pa.array(values))
    decimals = (
        distinct.dictionary.cast(pa.string()).cast(pa.float64()).take(distinct.indices).to_numpy()
    )
    return np.where(values == np.trunc(values), values, decimals)


def only_digits(texts: pa.Array) -> np.ndarray:
    """Tell which texts consist of digits alone."""
    return pc.ascii_is_decimal(texts).to_numpy(zero_copy_only=False)


def looks_like_value(text: str) -> bool:
    """Tell whether one cell holds a number or a program's mark for a missing one."""
    return text in ("NA", "NaN", ".") or bool(_ANY_NUMBER.fullmatch(text))


def _pattern(mark: str, thousands: str | None) -> str:
    groupings = [_OTHER_MARK[mark], _SPACES, _APOSTROPHES]
    wholes = ["[0-9]+"]
    for grouping in groupings:
        if thousands is None or thousands in grouping:
            wholes.append(f"[1-9][0-9]{{0,2}}(?:[{grouping}][0-9]{{3}})+")
    if mark == "." and thousands in (None, ","):
        wholes.append("[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")  # lakhs and crores
    digits = f"(?:{'|'.join(wholes)})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    plain = f"[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return f"{_SIGN}(?:{digits}|(?:{plain})[eE][-+]?[0-9]+|[iI]nf|INF|[iI]nfinity)"


_ANY_NUMBER = re.compile(f"{_pattern('.', None)}|{_pattern(',', None)}")
