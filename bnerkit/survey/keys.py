"""Keys: one column, or several together, that name a domain, a cluster or a stratum.

Codes often restart, as districts 1 to 6 do in every province. Several columns then give one label
in text, such as ``"North | 3"``, which every file format and plot can hold.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import InputError, listing
from . import frames
from .labels import JOIN, canonical, check_spellings, factorise

Key: TypeAlias = str | tuple[str, ...]
Columns: TypeAlias = str | Sequence[str]


def as_key(given: Columns, argument: str) -> Key:
    """Return a column's name as it is, and several as a tuple."""
    if not isinstance(given, list | tuple):
        return given  # type: ignore[return-value]
    if not given or not all(isinstance(n, str) for n in given) or len(set(given)) < len(given):
        raise InputError(
            f"{argument} must be a column's name, or a list of different names, not "
            f"[{listing(given)}]."
        )
    return given[0] if len(given) == 1 else tuple(given)


def columns_of(*keys: Key | None) -> list[str]:
    """List the columns of some keys, each once."""
    parts = (key if isinstance(key, tuple) else [key] for key in keys if key is not None)
    return list(dict.fromkeys(name for names in parts for name in names))


def name_of(key: Key) -> str:
    """Return what a key is called in headings and messages."""
    return JOIN.join(key) if isinstance(key, tuple) else key


def joined(parts: Iterable[Any]) -> str:
    """Return the label for the codes of several columns."""
    texts = (part if isinstance(part, str) else canonical(part) for part in parts)
    # A backslash keeps a code's own bar from passing for the one that joins codes.
    return JOIN.join(re.sub(r"(?<!\S)(\\*\|)(?!\S)", r"\\\1", text) for text in texts)


def with_joined_index(values: pd.Series) -> pd.Series:
    """Relabel values that are given by tuples of codes."""
    several = isinstance(values.index, pd.MultiIndex)
    return values.set_axis([joined(parts) for parts in values.index]) if several else values


def factorise_key(
    frame: pd.DataFrame, key: Key, what: str, notes: list[str] | None = None
) -> tuple[Array, pd.Index]:
    """Return each row's code and the labels in use, after checking the key's columns."""
    names = columns_of(key)
    frames.require_columns(frame, names, what)
    frames.refuse_missing(frame, names, what)
    parts = [factorise(frame[name]) for name in names]
    for name, (_, labels) in zip(names, parts, strict=True):
        check_spellings(labels, f"{name!r} in the {what}", notes)
    if len(parts) == 1:
        return parts[0]
    codes, first = number_distinct(parts[0][0], [part_codes for part_codes, _ in parts[1:]])
    by_column = [labels[part_codes[first]] for part_codes, labels in parts]
    return codes, pd.Index([joined(row) for row in zip(*by_column, strict=True)])


def labels_of_rows(frame: pd.DataFrame, key: Key, what: str) -> pd.Series:
    """Return each row's label, for a table that is to be joined to estimates."""
    if not isinstance(key, tuple):
        return frame[key]
    codes, labels = factorise_key(frame, key, what)
    return pd.Series(labels[codes], frame.index)


def parts_of(frame: pd.DataFrame, key: Key, codes: Array) -> pd.DataFrame | None:
    """Return the columns of a key of several, with a row for each label; else None."""
    if not isinstance(key, tuple):
        return None
    return frame[list(key)].iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)


def number_distinct(domain: Array, keys: Iterable[Array]) -> tuple[Array, Array]:
    """Return the rank of each row among the distinct ones, and the first row of each rank."""
    combined, span = domain.astype(np.int64), int(domain.max(initial=0)) + 1
    for key in keys:
        if key.dtype.kind == "f":
            key = _ranks(key)
        size = int(key.max(initial=0)) + 1
        if span * size >= 2**62:
            combined, span = _ranks(combined), len(combined)
        combined, span = combined * size + key, span * size
    cell = _ranks(combined)
    first = np.empty(cell.max(initial=-1) + 1, dtype=np.intp)
    first[cell[::-1]] = np.arange(len(cell))[::-1]
    return cell, first


def _ranks(values: Array) -> Array:
    if (
        values.dtype.kind == "i"
        and len(values)
        and values.min() >= 0
        and values.max() < 8 * len(values)
    ):
        used = np.zeros(values.max() + 1, dtype=bool)
        used[values] = True
        return (np.cumsum(used) - 1)[values]
    # Hashing wins when values repeat, and sorting when they do not.
    head = values[:: max(1, len(values) // 2000)]
    if len(np.unique(head)) < 0.9 * len(head):
        return pd.factorize(values, sort=True)[0]
    return np.unique(values, return_inverse=True)[1]


def varies_within(codes: Array, group: Array) -> Array:
    """Mark the groups whose rows do not all have one code."""
    return np.bincount(group[number_distinct(group, [codes])[1]]) > 1
