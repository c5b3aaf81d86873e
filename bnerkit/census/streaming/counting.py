"""The first pass over a population: which domains, clusters and groups it has, and how large.

It reads only their columns and the ids, so a fault in them shows before the long work.
"""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...files import pieces
from ...running import run_tasks
from ...survey import frames
from ...survey.keys import columns_of, number_distinct
from ...survey.labels import canonical
from ...survey.model import Model
from ..population import Named, Population, check_ids, counts_of, source_of
from ..traits import traits_by_row
from .passes import Passes

_SLICES = 32  # of the ids' hashes, which are searched for repeats one slice at a time
_COUNT = -1  # labels a column of counts, and is not the name of any key


@dataclass(frozen=True)
class Entries:
    """A population's *entries*: its rows or, if it is read in pieces, sets of rows with one key.

    Attributes
    ----------
    table : the columns of domains, clusters, groups and traits. A small table has all its columns.
    counts, rows : the units and the rows of each entry.
    ids : those of the first entries, which are single rows and include every sampled unit.
    passes : None for a small table.
    as_read : ``table`` as the pieces spell it.
    """

    table: pd.DataFrame
    counts: Array
    rows: Array
    ids: pd.Series | None
    passes: Passes | None = None
    as_read: pd.DataFrame | None = None


class _Found(NamedTuple):
    singles: list[pd.DataFrame]
    keys: pd.DataFrame
    sums: Array
    hashes: list[Array]


def count_entries(
    model: Model,
    population: Population,
    group: Sequence[str],
    traits: Mapping[str, bool],
    amounts: Sequence[str],
    how: dict[str, Any],
) -> Entries:
    """Open a population for its keys, ``group`` columns and ``traits``, and ``amounts`` for later.

    Traits are marked if they must be numbers.
    """
    domain, link, name = columns_of(model.domain), population.link, population.id
    source = source_of(population)
    has_codes = population.cluster_size is None or source.named.is_sample
    cluster = columns_of(model.cluster) if has_codes else []
    named = [column for column in (source.named.size, name) if column is not None]
    coded = [*domain, *cluster, *group]
    keys, amounts = list(dict.fromkeys([*coded, *traits])), [*amounts, *traits]
    if (file := source.file) is None:
        opened: Any = source.table
    else:
        needed = [*domain, *named, *amounts, *(column for column in group if column != "all")]
        labels = [column for column in [*coded, name] if column is not None]
        examine = partial(run_tasks, label="Examining the file", **how)
        opened = source.open(needed, keys, labels, examine)
        # A text file does not say which labels are numbers, but the survey does.
        numeric = [column for column in labels if column not in file.codes and column in model.data]
        numeric = [
            column for column in numeric if pd.api.types.is_numeric_dtype(model.data[column])
        ]

    if isinstance(opened, pd.DataFrame):
        if len(opened) <= pieces.ROWS_AT_ONCE or source.means_only:
            table = opened if file is None else _with_numbers(opened, numeric)
            counts = source.counts
            if counts is None:
                counts = counts_of(table, source.named)
            return Entries(
                table, counts, np.ones(len(table)), None if name is None else table[name]
            )
        frames.require_columns(opened, [*domain, *named, *amounts], "population")
        used = [column for column in dict.fromkeys([*keys, *named, *amounts]) if column in opened]
        frames.require_columns(opened, used, "population")
        opened = pieces.frame_pieces(opened[used]), used
    passes = Passes(*opened, **how)
    keys = [column for column in keys if column in passes.columns]

    sought = None
    if name is not None and link in ("id", "rest") and list(model.data.columns).count(name) == 1:
        sought = pd.Series([canonical(label) for label in model.data[name].dropna().unique()])
    hashed = link == "id" and file is not None
    work = partial(_read, keys, traits, source.named, sought, hashed)
    found = passes.total(work, _merge, [*keys, *named], "Counting the population")
    if hashed:
        _refuse_repeats(passes, name, found.hashes)

    singles = pd.concat(found.singles, ignore_index=True)
    as_read = pd.concat([singles[keys], found.keys], ignore_index=True)
    counts, rows = np.r_[np.c_[singles[_COUNT], np.ones(len(singles))], found.sums].T
    table = as_read if file is None else _with_numbers(as_read, numeric)
    return Entries(table, counts, rows, None if sought is None else singles[name], passes, as_read)


def distinct_keys(frame: pd.DataFrame) -> tuple[Array, pd.DataFrame]:
    """Return each row's position among the distinct rows, and those, with plain types."""
    codes = [pd.factorize(column)[0] for _, column in frame.items()]
    entry, first = number_distinct(codes[0], codes[1:])
    return entry, _plain(frame.iloc[first])


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop categories, which differ from piece to piece."""
    types = {
        n: t.categories.dtype for n, t in frame.dtypes.items() if isinstance(t, pd.CategoricalDtype)
    }
    return frame.astype(types)


def _read(
    keys: list[str],
    traits: Mapping[str, bool],
    named: Named,
    sought: pd.Series | None,
    hashed: bool,
    frame: pd.DataFrame,
) -> _Found:
    frames.refuse_missing(frame, keys, "population")
    traits_by_row(frame, traits, "population")  # here an error can still name its rows
    counts, name = counts_of(frame, named), named.id
    single = np.zeros(len(frame), bool) if sought is None else _might_be(frame[name], sought)
    singles = _plain(frame.loc[single, list(dict.fromkeys([*keys, *[name] * (name is not None)]))])
    singles[_COUNT] = counts[single]
    entry, distinct = distinct_keys(frame.loc[~single, keys])
    sums = np.c_[np.bincount(entry, counts[~single]), np.bincount(entry)]
    return _Found([singles], distinct, sums, [np.sort(_hashes(frame[name]))] if hashed else [])


def _merge(one: _Found, other: _Found) -> _Found:
    entry, keys = distinct_keys(pd.concat([one.keys, other.keys]))
    sums = np.column_stack([np.bincount(entry, values) for values in np.r_[one.sums, other.sums].T])
    return _Found(one.singles + other.singles, keys, sums, one.hashes + other.hashes)


def _might_be(ids: pd.Series, spelled: pd.Series) -> Array:
    """Mark the ids whose `canonical` spelling is among these, and perhaps a few more."""
    numbers = pd.to_numeric(spelled, errors="coerce").dropna().astype(float)
    if pd.api.types.is_numeric_dtype(ids):
        return np.isin(ids.to_numpy(float, na_value=np.nan), numbers)
    text = ids.astype("string[pyarrow]").str.strip()
    odd = text.str.contains(r"[^!-~]|^[-+0]|\.0*$").fillna(False).to_numpy(bool)
    found = text.isin(spelled).to_numpy(bool, copy=True)
    found[odd] = text[odd].map(canonical).isin(spelled)
    return found


def _hashes(ids: pd.Series) -> Array:
    values = ids.to_numpy()
    if values.dtype.kind in "iu" or (values.dtype.kind == "f" and not (values % 1).any()):
        values = values.astype(np.int64)
    return pd.util.hash_array(values, categorize=False)


def _refuse_repeats(passes: Passes, name: Any, hashes: list[Array]) -> None:
    """Find ids that two pieces share, at 8 bytes a row; then read again to name their rows."""
    edges = np.arange(1, _SLICES, dtype=np.uint64) * np.uint64(2**64 // _SLICES)
    slices, repeated = (
        zip(*(np.split(part, part.searchsorted(edges)) for part in hashes), strict=True),
        [],
    )
    for parts in slices:
        every = np.sort(np.concatenate(parts))
        repeated += every[1:][every[1:] == every[:-1]][:1000].tolist()
    if repeated:
        work = partial(_with_hashes, name, np.array(repeated, np.uint64))
        rows = passes.total(work, operator.add, [name], "Finding repeated ids")
        check_ids(pd.concat(rows), name, "population")


def _with_hashes(name: str, hashes: Array, frame: pd.DataFrame) -> list[pd.DataFrame]:
    suspects, file = frame[np.isin(_hashes(frame[name]), hashes)], frame.attrs["file"]
    return [
        suspects
        if file is None
        else suspects.set_axis([f"{row} of {file}" for row in suspects.index])
    ]


def _with_numbers(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Turn labels into whole numbers, where that loses nothing of their spelling."""
    for name in set(names).intersection(table):
        column = table[name]
        is_text = pd.api.types.is_string_dtype(column) and not column.isna().any()
        if is_text and column.str.fullmatch("0|-?[1-9][0-9]{0,17}").all():
            table = table.assign(**{name: column.astype(np.int64)})
    return table
