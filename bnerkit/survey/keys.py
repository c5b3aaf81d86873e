"""Keys: one column, or several together, that name a domain, a cluster or a stratum.

Codes often restart, as districts 1 to 6 do in every province. Several columns then give one label
in text, such as ``"North | 3"``, which every file format and plot can hold.

To *factorise* a key is to number its distinct labels from 0, and give each row its label's number.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import InputError, listing
from . import frames
from .labels import JOIN, canonical, check_spellings, factorise

Columns: TypeAlias = str | Sequence[str]  # a key as a user gives it
Key: TypeAlias = str | tuple[str, ...]  # a key after `as_key`: a tuple only for several columns

_LONE_BAR = re.compile(r"(?<!\S)(\\*\|)(?!\S)")  # a bar between spaces, perhaps already escaped
_LARGEST_CODE = 2**62  # combined codes stay below this, to fit in a 64-bit integer

# These only choose among three ways to rank values, which all give the same result.
_TABLE_ENTRIES_PER_VALUE = 8  # a lookup table may be this many times as long as the values
_SAMPLE_FOR_REPEATS = 2000  # about this many values are sampled to see whether they repeat
_DISTINCT_SHARE = 0.9  # they repeat if less than this share of the sample is distinct


def as_key(given: Columns, argument: str) -> Key:
    """Return one column's name as it is, and several as a tuple. ``argument`` is for the error."""
    if not isinstance(given, list | tuple):
        return given  # type: ignore[return-value]
    are_all_text = all(isinstance(name, str) for name in given)
    if not given or not are_all_text or len(set(given)) < len(given):
        raise InputError(
            f"{argument} must be a column's name, or a list of different names, not "
            f"[{listing(given)}]."
        )
    return given[0] if len(given) == 1 else tuple(given)


def columns_of(*keys: Key | None) -> list[str]:
    """List the columns of some keys, each once. A key that is None has no columns."""
    names: list[str] = []
    for key in keys:
        if isinstance(key, tuple):
            names.extend(key)
        elif key is not None:
            names.append(key)
    return list(dict.fromkeys(names))


def name_of(key: Key) -> str:
    """Return what a key is called in headings and messages, such as ``"province | district"``."""
    return JOIN.join(key) if isinstance(key, tuple) else key


def joined(parts: Iterable[Hashable]) -> str:
    """Join one row's values of several columns into a label: ("North", 3) gives "North | 3"."""
    texts = []
    for part in parts:
        text = part if isinstance(part, str) else canonical(part)
        # A backslash keeps a value's own bar from passing for the one that joins values.
        texts.append(_LONE_BAR.sub(r"\\\1", text))
    return JOIN.join(texts)


def with_joined_index(values: pd.Series) -> pd.Series:
    """Return a series with any MultiIndex replaced by `joined` labels, as domains have them."""
    if not isinstance(values.index, pd.MultiIndex):
        return values
    return values.set_axis([joined(parts) for parts in values.index])


def factorise_key(
    frame: pd.DataFrame, key: Key, what: str, notes: list[str] | None = None
) -> tuple[Array, pd.Index]:
    """Return ``codes`` and ordered ``labels``, such that row i has the label ``labels[codes[i]]``.

    The key's columns must exist and have no missing values. ``what`` names the table in messages,
    and a warning about labels that are spelt nearly alike is added to ``notes``.
    """
    names = columns_of(key)
    frames.require_columns(frame, names, what)
    frames.refuse_missing(frame, names, what)

    codes_by_column = []
    labels_by_column = []
    for name in names:
        column_codes, column_labels = factorise(frame[name])
        check_spellings(column_labels, f"{name!r} in the {what}", notes)
        codes_by_column.append(column_codes)
        labels_by_column.append(column_labels)
    if len(names) == 1:
        return codes_by_column[0], labels_by_column[0]

    # Number the combinations that occur, and label each by the values in its first row.
    codes, first_rows = number_distinct(codes_by_column[0], codes_by_column[1:])
    values_by_column = [
        column_labels[column_codes[first_rows]]
        for column_codes, column_labels in zip(codes_by_column, labels_by_column, strict=True)
    ]
    combinations = zip(*values_by_column, strict=True)  # one tuple of values for each label
    return codes, pd.Index([joined(combination) for combination in combinations])


def labels_of_rows(frame: pd.DataFrame, key: Key, what: str) -> pd.Series:
    """Return each row's label under a key, for a table that is to be joined to estimates."""
    if not isinstance(key, tuple):
        return frame[key]
    codes, labels = factorise_key(frame, key, what)
    return pd.Series(labels[codes], frame.index)


def parts_of(frame: pd.DataFrame, key: Key, codes: Array) -> pd.DataFrame | None:
    """Return the values that make up each joined label, or None if the key is a single column.

    The table has the key's columns, and one row for each of the distinct ``codes``, in order.

    So the label "North | 3" gives a row with province "North" and district 3, which lets results
    show those columns. ``codes`` holds the number of each row's label.
    """
    if not isinstance(key, tuple):
        return None
    _, first_rows = np.unique(codes, return_index=True)
    return frame[list(key)].iloc[first_rows].reset_index(drop=True)


def number_distinct(domain: Array, keys: Iterable[Array]) -> tuple[Array, Array]:
    """Give each distinct combination of values in several columns a number, in dictionary order.

    ``domain`` is the first column, by which the combinations are sorted first, and ``keys`` are the
    others. All hold integers from 0, though ``keys`` may hold floats too. The results are each
    row's number, and the first row that has each number.

    The columns are packed into one integer for each row, like the digits of a number. That is much
    quicker than sorting whole rows.
    """
    combined = domain.astype(np.int64)
    combined_bound = int(domain.max(initial=0)) + 1  # every combined value is below it
    for key in keys:
        digits = _dense_ranks(key) if key.dtype.kind == "f" else key
        base = int(digits.max(initial=0)) + 1
        if combined_bound * base >= _LARGEST_CODE:
            # Ranks keep the order, and are small enough to leave room for another column.
            combined = _dense_ranks(combined)
            combined_bound = len(combined)
        combined = combined * base + digits
        combined_bound *= base

    numbers = _dense_ranks(combined)
    first_rows = np.empty(numbers.max(initial=-1) + 1, dtype=np.intp)
    # Of several writes to one place the last stands, so the rows are written from last to first.
    first_rows[numbers[::-1]] = np.arange(len(numbers))[::-1]
    return numbers, first_rows


def _dense_ranks(values: Array) -> Array:
    """Rank each value among the distinct values, from 0: [30, 10, 30] gives [1, 0, 1].

    This is ``np.unique(values, return_inverse=True)[1]``, with two quicker ways for a large census.
    """
    if _are_small_integers(values):
        is_used = np.zeros(values.max() + 1, dtype=bool)
        is_used[values] = True
        rank_of_value = np.cumsum(is_used) - 1
        return rank_of_value[values]

    # Hashing is the quicker when values repeat, and sorting when they do not.
    step = max(1, len(values) // _SAMPLE_FOR_REPEATS)
    sample = values[::step]
    if len(np.unique(sample)) < _DISTINCT_SHARE * len(sample):
        ranks, _ = pd.factorize(values, sort=True)
    else:
        _, ranks = np.unique(values, return_inverse=True)
    return ranks


def _are_small_integers(values: Array) -> bool:
    """Say whether the values can index a lookup table that is not much longer than they are."""
    if values.dtype.kind != "i" or len(values) == 0:
        return False
    return bool(values.min() >= 0 and values.max() < _TABLE_ENTRIES_PER_VALUE * len(values))


def varies_within(codes: Array, group: Array) -> Array:
    """Mark each group whose rows do not all have the same code. Both arrays have one per row.

    It counts the distinct (group, code) pairs in each group. The codes [5, 5, 5, 6] in the groups
    [0, 0, 1, 1] give [False, True]. This shows, say, whether a covariate varies within a domain.
    """
    _, row_of_each_pair = number_distinct(group, [codes])
    codes_per_group = np.bincount(group[row_of_each_pair])
    return codes_per_group > 1
