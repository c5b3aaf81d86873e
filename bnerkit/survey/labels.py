"""Ordering and matching of labels: domain codes, unit ids and the levels of factors.

The survey and the census often come from different files, which store the same label differently:
as 7, 7.0, "7" or " 07". Labels are therefore ordered and matched by their *canonical* spelling.
"""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import DataWarning, InputError, listing, warn

JOIN = " | "  # between the values of a key of several columns
_WHOLE_NUMBER = re.compile(r"[+-]?\d{1,30}(\.0*)?")  # such as 7, -07 or 7.0
_NUMERIC_KINDS = "iufb"  # NumPy's letters for signed and unsigned integers, floats and booleans


def canonical(label: object) -> str:
    """Return the one spelling that 7, 7.0, "7" and " 07" share, which is "7".

    Other text keeps its case, but gets single spaces and one Unicode form for its accents.
    """
    if isinstance(label, bool | np.bool_):
        return str(label)
    if isinstance(label, numbers.Real) and float(label).is_integer():
        return str(int(label))  # type: ignore[call-overload]

    words = unicodedata.normalize("NFC", str(label)).split()
    text = " ".join(words)
    if JOIN in text:
        return JOIN.join(canonical(part) for part in text.split(JOIN))
    if _WHOLE_NUMBER.fullmatch(text):
        digits, _, _ = text.partition(".")
        return str(int(digits))
    return text


def _sort_key(label: Hashable) -> tuple[bool, float, str, str]:
    """Return what a label is sorted by: numbers come first, by value, and then text.

    Tuples are compared item by item, so the canonical and the exact spelling only break ties.
    """
    text = canonical(label)
    is_text = not _WHOLE_NUMBER.fullmatch(text) and not isinstance(label, float)
    number = 0.0 if is_text else float(text)
    return is_text, number, text, str(label)


def factorise(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return ``codes`` and ordered ``labels``, such that row i has the label ``labels[codes[i]]``.

    The order does not depend on whether numbers are stored as text: "2" comes before "10".
    """
    unsorted_codes, distinct_values = pd.factorize(column)
    labels = pd.Index(distinct_values)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)

    sort_keys = [_sort_key(label) for label in labels]
    order = np.array(sorted(range(len(labels)), key=sort_keys.__getitem__), dtype=np.intp)
    sorted_position = np.argsort(order)
    return sorted_position[unsorted_codes], labels[order]


def twin_spellings(labels: pd.Index) -> list[tuple[Hashable, Hashable]]:
    """Find distinct labels that differ only in case, spacing or leading zeros.

    Each pair holds the first spelling of a label, and a later one.
    """
    if labels.dtype.kind in _NUMERIC_KINDS:
        return []
    first_spelling: dict[str, Hashable] = {}
    pairs = []
    for label in labels:
        simplified = canonical(label).casefold()
        if simplified in first_spelling:
            pairs.append((first_spelling[simplified], label))
        else:
            first_spelling[simplified] = label
    return pairs


def check_spellings(labels: pd.Index, what: str, notes: list[str] | None) -> None:
    """Point out the first two labels of a column that may be meant as one. ``what`` names it.

    Two texts bring a warning, since they may really differ. A number and a text are an error.
    """
    pairs = twin_spellings(labels)
    if not pairs:
        return
    first, second = pairs[0]
    finding = f"{what} has both {listing([first])} and {listing([second])}"
    if isinstance(first, str) != isinstance(second, str):
        raise InputError(f"{finding}: a number and a text. Convert the column to one type.")
    warn(
        f"{finding}, which count as different labels. If they mean the same, spell them alike.",
        DataWarning,
        notes,
    )


def value_label_hint(one: Iterable[object], other: Iterable[object]) -> str:
    """Name the usual cause if one table's labels are numbers and the other's words; else "".

    Stata and SPSS store a number for each category, and show a word, its *value label*.
    """
    if _are_whole_numbers(one) == _are_whole_numbers(other):
        return ""
    return (
        " If the words are a Stata or SPSS file's value labels, read that file with "
        "value_labels=False, or name the column in codes (--codes)."
    )


def _are_whole_numbers(labels: Iterable[object]) -> bool:
    """Say whether every label is a whole number, even if it is stored as text."""
    return all(_WHOLE_NUMBER.fullmatch(canonical(label)) for label in labels)


def match(wanted: pd.Index, known: pd.Index, what: str) -> Array:
    """Return the position in ``known`` of each ``wanted`` label, or -1 if it is not there.

    The labels of each index are distinct. One without an exact match is matched by its canonical
    spelling. That is refused if it is ambiguous, because either index has two such labels.
    """
    positions = known.get_indexer(wanted)
    if (positions >= 0).all():
        return positions

    wanted_spellings = [canonical(label) for label in wanted]
    known_spellings = [canonical(label) for label in known]
    position_of_spelling = {spelling: index for index, spelling in enumerate(known_spellings)}
    wanted_counts = Counter(wanted_spellings)
    known_counts = Counter(known_spellings)
    for index in np.flatnonzero(positions < 0):
        spelling = wanted_spellings[index]
        if spelling not in position_of_spelling:
            continue
        if wanted_counts[spelling] > 1 or known_counts[spelling] > 1:
            wanted_alike = wanted[np.array(wanted_spellings) == spelling]
            known_alike = known[np.array(known_spellings) == spelling]
            raise InputError(
                f"The codes of {what} are ambiguous: {listing(wanted_alike)} in one table could be "
                f"{listing(known_alike)} in the other. Spell each code the same way in both."
            )
        positions[index] = position_of_spelling[spelling]
    return positions
