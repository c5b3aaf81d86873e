"""Decide from its `Evidence` whether a column holds numbers, truth values or labels."""

from __future__ import annotations

import unicodedata
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import DataWarning, InputError, counted, listing, warn
from . import numbers
from .evidence import AMOUNT, CLASS, COUNTRY, MOST_COMPARED, Evidence
from .numbers import among, matches
from .reading import EXACT_DIGITS, Labels, Numbers, TruthValues
from .request import Request, folded, option, trimmed

_MOST_NUMBERED_LEVELS = 30


class Column:
    """A column's distinct texts, which choose its `Reading`. ``unit`` is "line" or "row"."""

    def __init__(self, name: str, evidence: Evidence, unit: str, request: Request) -> None:
        self.name, self.unit, self.request = name, unit, request
        self.texts, self.counts, self.first = evidence.texts, evidence.counts, evidence.first
        self.empty = pc.equal(self.texts, "").to_numpy(zero_copy_only=False)

    @cached_property
    def absent(self) -> np.ndarray:
        """Which texts mean missing, should the column turn out to hold numbers."""
        given = self.request.missing
        return self.empty | among(self.texts, numbers.USUAL_MISSING if given is None else given)

    @cached_property
    def readings(self) -> numbers.Readings:
        """Which texts are numbers under each decimal mark."""
        point, comma = numbers.readings(self.texts, self.request.thousands)
        return numbers.Readings(point & ~self.absent, comma & ~self.absent)

    @cached_property
    def words(self) -> np.ndarray:
        """Which texts are neither numbers nor missing."""
        return ~(self.readings.point | self.readings.comma | self.absent)

    def holds_numbers(self) -> bool:
        """Tell numbers from labels, and refuse numbers with stray words among them."""
        numeric = ~(self.words | self.absent)
        if not self.words.any():
            return not self._holds_digit_codes()
        if not numeric.any():
            if self.words.sum() > _MOST_NUMBERED_LEVELS and self._all(self.words, AMOUNT):
                raise self._stray_words()
            return False
        word_rows, number_rows = self.counts[self.words].sum(), self.counts[numeric].sum()
        if self.words.sum() > min(numeric.sum(), MOST_COMPARED) and word_rows >= number_rows:
            return False
        if numbers.only_digits(self.texts)[numeric].all():
            if matches(self.texts, "0[0-9]+").sum() > 1:
                return False
            if numeric.sum() <= _MOST_NUMBERED_LEVELS:
                share = word_rows / (word_rows + number_rows)
                if self._all(self.words, CLASS) and (word_rows > 1 or share > 0.1):
                    return False
                are_common = (
                    self.words.sum() <= MOST_COMPARED and self.counts[self.words].min() >= 5
                )
                if are_common and share >= 0.01:
                    self._warn(
                        f"mixes numbers with words ({self._cite(self.words)}), so it was read as "
                        "categories. If the words mean missing, empty those cells or list them "
                        "in missing=[...]."
                    )
                    return False
        raise self._stray_words()

    def as_numbers(self, elsewhere: set[str], customary: dict[str, str]) -> Numbers:
        """Choose the decimal mark, given those of other columns and the separator's custom."""
        mark = self.request.decimal_mark or self._decimal_mark(elsewhere, customary)
        valid = self.readings.point if mark == "." else self.readings.comma
        if (unfit := ~valid & ~self.absent).any():
            raise InputError(
                f"{self._subject} has {self._cite(unfit)}, which is not a number when the decimal "
                f"mark is {mark!r}. Correct the cell, or check decimal (--decimal)."
            )
        self._warn_of_merged_codes(valid, mark)
        return Numbers(self._chosen(self.absent), mark, tuple(missing_numbers(self.request)))

    def as_truth_values(self) -> TruthValues | None:
        """Read a column of TRUE and FALSE, or return None for any other."""
        if not (among(self.texts, ["true", "false"]) | self.absent).all():
            return None
        return TruthValues(self._chosen(self.absent))

    def as_categories(self) -> Labels:
        """Read the cells as text, without the marks that programs write for missing."""
        if self.request.missing is not None or not self.words.any():
            return self.as_text(self.absent)
        marked = among(self.texts, numbers.PROGRAM_MISSING)
        if marked.any() and self._all(self.words, COUNTRY):
            marked &= ~matches(self.texts, "NA")
        if marked.any():
            self._warn(
                f"holds text, in which {self._cite(marked)} was read as missing. If it is a real "
                f"label, pass codes=[{self.name!r}]."
            )
        return self.as_text(self.empty | marked)

    def as_text(self, absent: np.ndarray) -> Labels:
        """Read the cells as text, of which the ``absent`` ones are missing."""
        if len(self.texts) <= MOST_COMPARED:
            self._warn_of_near_twins([trimmed(text) for text in self._chosen(~absent)])
        return Labels(self._chosen(absent))

    def _warn_of_near_twins(self, labels: list[str]) -> None:
        seen: dict[str, str] = {}
        for label in labels:
            twin = seen.setdefault(folded(unicodedata.normalize("NFKC", label)).rstrip("."), label)
            if twin != label:
                self._warn(
                    f"has both {twin!r} and {label!r}, which count as different labels. If they "
                    "mean the same, spell them alike."
                )
                return

    def _warn_of_merged_codes(self, valid: np.ndarray, mark: str) -> None:
        """Point out repeated cells such as 1.1 and 1.10, which as codes would be different."""
        if len(self.texts) > min(MOST_COMPARED, self.counts.sum() / 2):
            return
        texts, seen = pc.filter(self.texts, valid), dict[float, str]()
        values = numbers.to_floats(texts, mark).tolist()
        for value, text in zip(values, texts.to_pylist(), strict=True):
            twin = seen.setdefault(value, text)
            if twin != text and mark in twin and mark in text and not value.is_integer():
                self._warn(
                    f"has both {twin!r} and {text!r}, which were read as one number. If they are "
                    f"different codes, pass codes=[{self.name!r}]."
                )
                return

    def _holds_digit_codes(self) -> bool:
        """Tell whether conversion to numbers would lose leading zeros or trailing digits."""
        if not (numbers.only_digits(self.texts) | self.absent).all():
            return False
        fragile = matches(self.texts, f"0[0-9]+|[0-9]{{{EXACT_DIGITS + 1},}}") & ~self.absent
        if not fragile.any():
            return False
        lengths = pc.binary_length(self.texts).to_numpy()[~self.absent]
        if lengths.min() < lengths.max():
            self._warn(
                f"was read as text, to keep every digit of {self._cite(fragile)}. If it holds "
                f"quantities, correct such cells; if labels, pass codes=[{self.name!r}]."
            )
        return True

    def _decimal_mark(self, elsewhere: set[str], customary: dict[str, str]) -> str:
        point, comma = self.readings
        marks = self.readings.marks
        if len(marks) == 2:
            raise InputError(
                f"{self._subject} mixes decimal points, as in {self._cite(point & ~comma)}, with "
                f"decimal commas, as in {self._cite(comma & ~point)}. Use one decimal mark."
            )
        if marks and (not elsewhere or marks <= elsewhere):
            return marks.pop()
        doubtful = numbers.two_faced(self.texts) & point & comma
        if not doubtful.any():
            return marks.pop() if marks else "."
        if not marks:
            signs = {
                sign for sign in ".," if (doubtful & matches(self.texts, f".*[{sign}].*")).any()
            }
            votes = elsewhere | {customary[sign] for sign in signs if sign in customary}
            if len(votes) == 1:
                mark = votes.pop()
                # A date or a code such as 01.2020 in another column can pass for evidence.
                if mark in signs and mark not in customary:
                    self._warn(
                        f"has {self._cite(doubtful)}, read with {mark!r} as its decimal mark "
                        f"because other columns have one. Confirm with {option('decimal', mark)}, "
                        f"or pass {option('thousands', mark)}."
                    )
                return mark
        raise InputError(
            f"{self._subject} has {self._cite(doubtful)}, and the file does not show whether that "
            f"mark separates decimals or thousands. Pass {option('decimal', '.')} or "
            f"{option('decimal', ',')}."
        )

    def _stray_words(self) -> InputError:
        examples = listing(pc.filter(self.texts, self.words)[:7].to_pylist())
        others = f" The words are {examples}." if self.words.sum() > 1 else ""
        return InputError(
            f"{self._subject} holds numbers, but {self._cite(self.words)} is not one.{others} "
            "Correct or empty such cells. In Python, missing=[...] lists words that mean missing, "
            f"and codes=[{self.name!r}] reads the column as labels."
        )

    def _chosen(self, chosen: np.ndarray) -> tuple[str, ...]:
        return tuple(pc.filter(self.texts, chosen).to_pylist())

    def _all(self, chosen: np.ndarray, pattern: str) -> bool:
        return bool(matches(pc.filter(self.texts, chosen), pattern).all())

    def _cite(self, chosen: np.ndarray) -> str:
        """Quote the first of the chosen cells, with its place and the number of others."""
        at, more = chosen.argmax(), self.counts[chosen].sum() - 1
        others = f", and {counted(more, 'more cell')}" if more else ""
        return f"{self.texts[at].as_py()[:60]!r} ({self.unit} {self.first[at]}{others})"

    def _warn(self, predicate: str) -> None:
        warn(f"{self._subject} {predicate}", DataWarning)

    @property
    def _subject(self) -> str:
        return f"Column {self.name!r} of {self.request}"


def missing_numbers(request: Request) -> list[float]:
    """Return the caller's missing values that are numbers, so that -99 also covers -99.0."""
    given = pa.array(request.missing or (), pa.string())
    return [
        float(text)
        for text in pc.filter(
            given, matches(given, r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
        ).to_pylist()
    ]
