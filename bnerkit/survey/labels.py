"""Ordering and matching of labels: domain codes, unit ids and the levels of factors."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import DataWarning, InputError, listing, warn

_WHOLE = re.compile(r"[+-]?\d{1,30}(\.0*)?")
JOIN = " | "  # between the codes of a key of several columns


def canonical(label: Any) -> str:
    """Return the spelling that 7, 7.0, "7" and " 07" share."""
    if isinstance(label, bool | np.bool_):
        return str(label)
    if isinstance(label, numbers.Real) and float(label).is_integer():
        return str(int(label))  # type: ignore[call-overload]
    text = " ".join(unicodedata.normalize("NFC", str(label)).split())
    if JOIN in text:
        return JOIN.join(map(canonical, text.split(JOIN)))
    return str(int(text.split(".")[0])) if _WHOLE.fullmatch(text) else text


def _sort_key(label: Any) -> tuple[int, float, str, str]:
    text = canonical(label)
    if _WHOLE.fullmatch(text) or isinstance(label, float):
        return 0, float(text), text, str(label)
    return 1, 0.0, text, str(label)


def factorise(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return codes and the labels in use, in an order that ignores their type: "2" < "10"."""
    codes, found = pd.factorize(column)
    labels = pd.Index(found)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    keys = [_sort_key(label) for label in labels]
    order = np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)
    return np.argsort(order)[codes], labels[order]


def twin_spellings(labels: pd.Index) -> list[tuple[Any, Any]]:
    """Pair up the distinct labels that differ only in case, spacing or leading zeros."""
    seen: dict[str, Any] = {}
    texts = [] if labels.dtype.kind in "iufb" else labels
    pairs = ((seen.setdefault(canonical(label).casefold(), label), label) for label in texts)
    return [(twin, label) for twin, label in pairs if twin is not label]


def check_spellings(labels: pd.Index, what: str, notes: list[str] | None) -> None:
    """Point out distinct labels of one column that may be the same label."""
    for twin, label in twin_spellings(labels)[:1]:
        both = f"{what} has both {listing([twin])} and {listing([label])}"
        if isinstance(twin, str) != isinstance(label, str):
            raise InputError(f"{both}: a number and a text. Convert the column to one type.")
        warn(
            f"{both}, which count as different labels. If they mean the same, spell them alike.",
            DataWarning,
            notes,
        )


def value_label_hint(one: Iterable[Any], other: Iterable[Any]) -> str:
    """Suggest the usual cause when one table has codes and the other has words."""
    coded = [all(_WHOLE.fullmatch(canonical(label)) for label in side) for side in (one, other)]
    return (coded[0] != coded[1]) * (
        " If the words are a Stata or SPSS file's value labels, read that file with "
        "value_labels=False, or name the column in codes (--codes)."
    )


def match(wanted: pd.Index, known: pd.Index, what: str) -> Array:
    """Find each of the distinct ``wanted`` labels among the distinct ``known`` ones, or -1.

    Labels that differ only in spelling match, unless a table holds both spellings.
    """
    found = known.get_indexer(wanted)
    if (found >= 0).all():
        return found
    wanted_keys, known_keys = ([canonical(label) for label in side] for side in (wanted, known))
    position = {key: index for index, key in enumerate(known_keys)}
    wanted_counts, known_counts = Counter(wanted_keys), Counter(known_keys)
    for index in np.flatnonzero(found < 0):
        key = wanted_keys[index]
        if key not in position:
            continue
        if wanted_counts[key] > 1 or known_counts[key] > 1:
            sides = [wanted[np.array(wanted_keys) == key], known[np.array(known_keys) == key]]
            raise InputError(
                f"The codes of {what} are ambiguous: {listing(sides[0])} in one table could be "
                f"{listing(sides[1])} in the other. Spell each code the same way in both."
            )
        found[index] = position[key]
    return found
