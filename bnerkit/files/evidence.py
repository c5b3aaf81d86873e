"""What a column's cells show of how it should be read, in a form that adds up over pieces.

A reading depends on which kinds of text occur, and on the texts themselves only while they are few.
So the evidence is every distinct text up to a limit, and beyond it two of each kind. A file then
gives the same reading however it is cut.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from . import numbers
from .numbers import among, matches
from .request import PADDING, Request

MOST_COMPARED = 20_000  # distinct numbers, and as many words
CLASS = r"[0-9]+ ?\+|[<>≤≥]=? ?[0-9]+|[0-9]+ ?(?:-|–|to) ?[0-9]+|[0-9]+ (?:or|and) [a-z]+"
AMOUNT = r"[-(]?[$€£¥₫] ?[-0-9., ]+\)?|[-0-9., ]+\x{a0}?[$€£¥₫%]"
COUNTRY = "[A-Z]{2}"
TOTALS = ("total", "totals", "grand total", "sum", "totale", "totaal", "summe", "gesamt")
_SPECIAL = ("", "true", "false", *numbers.USUAL_MISSING, *TOTALS, *(f"{x}:" for x in TOTALS))
_ROWS_AT_ONCE = 250_000


@dataclass(frozen=True)
class Evidence:
    """Distinct trimmed ``texts``, with the rows that each stands for and the line of its first."""

    texts: pa.Array
    counts: np.ndarray
    first: np.ndarray

    @classmethod
    def of(cls, cells: pa.Array, index: pd.Index, request: Request) -> Evidence:
        """Go through some cells, whose lines or rows are ``index``."""
        found = cls(cells[:0], np.empty(0, int), np.empty(0, int))
        for start in range(0, len(cells), _ROWS_AT_ONCE):
            lines = index[start : start + _ROWS_AT_ONCE].to_numpy()
            part = cls(cells[start : start + len(lines)], np.ones(len(lines), int), lines)._merged()
            if not (bare := pc.utf8_trim(part.texts, PADDING)).equals(part.texts):
                part = cls(bare, part.counts, part.first)._merged()
            found = found.plus(part._thinned(request), request)
        return found

    def plus(self, later: Evidence, request: Request) -> Evidence:
        """Add the evidence of the rows below."""
        if not len(self.texts):
            return later
        texts = pa.concat_arrays([self.texts, later.texts])
        both = Evidence(texts, np.r_[self.counts, later.counts], np.r_[self.first, later.first])
        return both._merged()._thinned(request)

    def _merged(self) -> Evidence:
        encoded = pc.dictionary_encode(self.texts)
        codes = encoded.indices.to_numpy()
        # Codes are given out in order, so a text is new where the largest code so far rises.
        is_new = np.diff(np.maximum.accumulate(codes), prepend=-1) > 0
        return Evidence(
            encoded.dictionary, np.bincount(codes, self.counts).astype(int), self.first[is_new]
        )

    def _thinned(self, request: Request) -> Evidence:
        if len(self.texts) <= MOST_COMPARED:
            return self
        shapes = pc.dictionary_encode(numbers.shapes(self.texts))
        forms, form = shapes.dictionary, shapes.indices.to_numpy()
        is_number = np.logical_or(*numbers.readings(forms, request.thousands))
        of_word = matches(forms, CLASS) + 2 * matches(forms, AMOUNT) + 4 * matches(forms, COUNTRY)
        kind = np.where(is_number, 8 + np.arange(len(forms)), of_word)[form]

        special = among(forms, _SPECIAL)[form]
        if request.missing:
            special |= among(self.texts, request.missing)
        kept = special.copy()
        for chosen in (is_number[form] & ~special, ~is_number[form] & ~special):
            kept[np.flatnonzero(chosen)[: MOST_COMPARED + 1]] = True
        # Of the rest, the first of each kind stands for itself, and the second for all the others.
        counts = self.counts.copy()
        for is_second in (False, True):
            rest = np.flatnonzero(~kept)
            heads = rest[~pd.Index(kind[rest]).duplicated()]
            if is_second:
                counts[heads] = np.bincount(kind[rest], self.counts[rest])[kind[heads]]
            kept[heads] = True
        return Evidence(pc.filter(self.texts, kept), counts[kept], self.first[kept])
