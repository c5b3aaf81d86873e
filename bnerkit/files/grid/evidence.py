"""Summarise a column by its distinct texts, which are the evidence of what type it has.

The summary must stay small, and must be the same however a file is cut into pieces. That is
possible because a column's type depends only on which *kinds* of text occur, once the texts are
many. Numbers are of one kind if they have the same shape, as "12.5" and "98.1" do. Words are of one
kind if they match the same of the three patterns below.

So the summary holds every distinct text up to a limit, and beyond the limit two of each kind.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .. import numbers
from ..numbers import among, matches
from ..request import PADDING, Request

# The limit: up to this many distinct numbers, and as many words, are compared with one another.
MOST_COMPARED = 20_000

# A class of whole numbers, such as "4+", "<18", "5-9" or "6 or more".
CLASS_PATTERN = r"[0-9]+ ?\+|[<>≤≥]=? ?[0-9]+|[0-9]+ ?(?:-|–|to) ?[0-9]+|[0-9]+ (?:or|and) [a-z]+"
# A number with a unit, such as "$12", "12 €" or "5%".
AMOUNT_PATTERN = r"[-(]?[$€£¥₫] ?[-0-9., ]+\)?|[-0-9., ]+\x{a0}?[$€£¥₫%]"
# A country's code, among which "NA" is Namibia.
COUNTRY_PATTERN = "[A-Z]{2}"

TOTAL_LABELS = ("total", "totals", "grand total", "sum", "totale", "totaal", "summe", "gesamt")
# These texts have a meaning of their own, so a summary never drops them.
_SPECIAL_TEXTS = (
    "",
    "true",
    "false",
    *numbers.USUAL_MISSING,
    *TOTAL_LABELS,
    *(f"{label}:" for label in TOTAL_LABELS),
)
_ROWS_AT_ONCE = 250_000  # bounds the memory that finding the distinct texts takes


@dataclass(frozen=True)
class DistinctTexts:
    """A column's distinct texts, in the order in which they first appear.

    Attributes
    ----------
    texts
        The texts, without padding.
    counts
        How many cells each text stands for.
    first_rows
        The line or sheet row on which each text first appears.
    """

    texts: pa.Array
    counts: np.ndarray
    first_rows: np.ndarray

    @classmethod
    def from_cells(cls, cells: pa.Array, index: pd.Index, request: Request) -> DistinctTexts:
        """Summarise some cells, whose lines or sheet rows are ``index``."""
        summary = cls(cells[:0], np.empty(0, int), np.empty(0, int))
        for start in range(0, len(cells), _ROWS_AT_ONCE):
            stop = start + _ROWS_AT_ONCE
            rows = index[start:stop].to_numpy()
            one_for_each_cell = cls(cells[start:stop], np.ones(len(rows), int), rows)
            # Merging comes first, since that leaves fewer texts to trim.
            part = one_for_each_cell._merged()._trimmed()._thinned(request)
            summary = summary.followed_by(part, request)
        return summary

    def followed_by(self, later: DistinctTexts, request: Request) -> DistinctTexts:
        """Combine this summary with that of the rows below."""
        if not len(self.texts):
            return later
        both = DistinctTexts(
            texts=pa.concat_arrays([self.texts, later.texts]),
            counts=np.concatenate([self.counts, later.counts]),
            first_rows=np.concatenate([self.first_rows, later.first_rows]),
        )
        return both._merged()._thinned(request)

    def _merged(self) -> DistinctTexts:
        """Merge equal texts, adding their counts and keeping the first one's row."""
        encoded = pc.dictionary_encode(self.texts)
        codes = encoded.indices.to_numpy()
        counts = np.bincount(codes, weights=self.counts).astype(int)
        # Codes are given out in order, so a text is new where the largest code so far rises.
        largest_so_far = np.maximum.accumulate(codes)
        is_new = np.diff(largest_so_far, prepend=-1) > 0
        return DistinctTexts(encoded.dictionary, counts, self.first_rows[is_new])

    def _trimmed(self) -> DistinctTexts:
        """Strip the padding from the texts, and merge those that become equal."""
        stripped = pc.utf8_trim(self.texts, PADDING)
        if stripped.equals(self.texts):
            return self
        return DistinctTexts(stripped, self.counts, self.first_rows)._merged()

    def _thinned(self, request: Request) -> DistinctTexts:
        """Drop texts if there are too many, without changing the column's type or total count.

        The summary serves only to infer the column's type, which depends on the kinds of text in
        it: "12.5" and "98.1" are of one kind. So it keeps the special texts (such as "NA" and
        "Total"), the first numbers and words up to a limit, and two more of each kind. That bounds
        its memory.
        """
        if len(self.texts) <= MOST_COMPARED:
            return self
        kinds, is_number, is_special = _classify(self.texts, request)

        # Keep one more than the limit, so that it still shows that the limit was passed.
        is_kept = is_special.copy()
        for in_group in (is_number & ~is_special, ~is_number & ~is_special):
            is_kept[np.flatnonzero(in_group)[: MOST_COMPARED + 1]] = True

        # Of the remaining texts, the first of each kind stands for itself.
        is_kept[_first_of_each_kind(kinds, among_texts=~is_kept)] = True

        # The second of each kind stands for all the others, and takes their counts.
        is_remaining = ~is_kept
        seconds = _first_of_each_kind(kinds, among_texts=is_remaining)
        count_by_kind = np.bincount(kinds[is_remaining], weights=self.counts[is_remaining])
        counts = self.counts.copy()
        counts[seconds] = count_by_kind[kinds[seconds]]
        is_kept[seconds] = True

        texts = pc.filter(self.texts, is_kept)
        return DistinctTexts(texts, counts[is_kept], self.first_rows[is_kept])


class _TextKinds(NamedTuple):
    """For each text: an integer for its kind, whether it is a number, and whether it is special."""

    kinds: np.ndarray
    is_number: np.ndarray
    is_special: np.ndarray


def _classify(texts: pa.Array, request: Request) -> _TextKinds:
    """Sort texts into kinds. The patterns are tried only on their shapes, which are far fewer.

    A shape has each digit but a leading zero replaced by 1, so "12.5" and "98.1" share "11.1".
    Numbers are of one kind if they share a shape. Words are if they match the same patterns: a
    class ("4+"), an amount ("$12") or a country code. Special texts, such as "NA", are marked too.
    A long column's summary needs only a few texts of each kind.
    """
    encoded = pc.dictionary_encode(numbers.shapes(texts))
    shapes = encoded.dictionary
    shape_of_text = encoded.indices.to_numpy()

    # A word's kind has one binary digit for each pattern. The kinds of numbers come after those.
    patterns = (CLASS_PATTERN, AMOUNT_PATTERN, COUNTRY_PATTERN)
    kind_as_word = np.zeros(len(shapes), dtype=int)
    for digit, pattern in enumerate(patterns):
        kind_as_word[matches(shapes, pattern)] += 2**digit
    kind_as_number = 2 ** len(patterns) + np.arange(len(shapes))
    shape_is_number = numbers.match_numbers(shapes, request.thousands).either
    kind_of_shape = np.where(shape_is_number, kind_as_number, kind_as_word)

    is_special = among(shapes, _SPECIAL_TEXTS)[shape_of_text]
    if request.missing:
        is_special |= among(texts, request.missing)
    return _TextKinds(kind_of_shape[shape_of_text], shape_is_number[shape_of_text], is_special)


def _first_of_each_kind(kinds: np.ndarray, among_texts: np.ndarray) -> np.ndarray:
    """Return the position of the first text of each kind, of those that a Boolean mask chooses."""
    candidates = np.flatnonzero(among_texts)
    is_repeat = pd.Index(kinds[candidates]).duplicated()
    return candidates[~is_repeat]
