"""Checked access to the columns of a user's table."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from ..core.arrays import Array
from ..errors import InputError, counted, in_rows, listing, suggestion
from ..files.numbers import two_faced, widened
from .labels import factorise

_MOST_NUMERIC_LEVELS = 20
_FORMATTED_NUMBER = re.compile(r"\s*[-+]?[$€£]?\d[\d.,'\s]*[$€£%]?\s*")


def as_frame(data: Any, what: str) -> pd.DataFrame:
    """Return a private pandas copy of a pandas, polars or Arrow table."""
    if isinstance(data, pd.DataFrame):
        # With copy-on-write, which pandas 3 always uses, a shallow copy is already private.
        frame = data.copy(deep=pd.__version__.startswith("2."))
    elif hasattr(data, "to_pandas"):
        frame = data.to_pandas()
    else:
        frame = None
    if not isinstance(frame, pd.DataFrame):
        remedy = "Read it with bk.read_table" if isinstance(data, str | Path) else "Convert it"
        raise InputError(
            f"The {what} must be a pandas, polars or Arrow table, not {type(data).__name__}. "
            f"{remedy} first."
        )
    if not len(frame):
        raise InputError(f"The {what} has no rows. Check the file or the filter that made it.")
    return frame


def is_table(data: Any) -> bool:
    """Say whether something is a pandas, polars or Arrow table."""
    return isinstance(data, pd.DataFrame) or hasattr(data, "to_pandas")


def require_columns(frame: pd.DataFrame, names: Iterable[Any], what: str) -> None:
    """Refuse a table in which a needed column is absent or appears twice."""
    columns = list(frame.columns)
    for name in names:
        if name not in columns:
            raise InputError(f"The {what} has no column {name!r}. {suggestion(str(name), columns)}")
        if columns.count(name) > 1:
            raise InputError(f"The {what} has more than one column {name!r}. Rename or drop one.")


def is_missing(column: pd.Series) -> Array:
    """Mark missing values, blank text included."""
    if types.is_float_dtype(column):
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    missing = column.isna().to_numpy()
    if not types.is_numeric_dtype(column):
        try:
            blanks = [x for x in column.unique() if isinstance(x, str) and not x.strip()]
        except (TypeError, NotImplementedError):
            raise InputError(
                f"{column.name!r} holds lists or other collections. Give each cell one value."
            ) from None
        missing = missing | column.isin(blanks).to_numpy() if blanks else missing
    return missing


def refuse_missing(frame: pd.DataFrame, names: Iterable[str], what: str) -> None:
    """Refuse missing values where leaving the rows out would change the target."""
    for name in names:
        missing = is_missing(frame[name])
        if missing.any():
            raise InputError(
                f"{name!r} is missing {in_rows(frame.index[missing])} of the {what}. "
                "Fill the values in, or remove the rows if they are not part of it."
            )


def to_numbers(column: pd.Series, what: str) -> Array:
    """Return a column without missing values as finite floats, or name the cells that are not."""
    if column.dtype.kind in "mMc":
        raise InputError(
            f"{column.name!r} in the {what} holds {column.dtype} values. "
            "Convert it to plain numbers or to labels."
        )
    if types.is_numeric_dtype(column):
        single = getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32
        values = widened(column.to_numpy(np.float32)) if single else column.to_numpy(dtype=float)
    else:
        values = _parse(column)
        if np.isnan(values).any():
            raise InputError(_stray_words(column, np.isnan(values), what))
        _refuse_two_readings(column, what)
    if not np.isfinite(values).all():
        rows = in_rows(column.index[~np.isfinite(values)])
        raise InputError(
            f"{column.name!r} is infinite {rows} of the {what}. Correct or remove those rows."
        )
    return values


def _refuse_two_readings(column: pd.Series, what: str) -> None:
    pointed = [x for x in column.unique() if isinstance(x, str) and "." in x]
    if pointed and two_faced(pa.array([text.strip() for text in pointed])).all():
        raise InputError(
            f"{column.name!r} in the {what} is text such as {listing(pointed[:1])}, in which the "
            "point may mark decimals or thousands. Convert it to numbers, or read the file with "
            "bk.read_table."
        )


def to_amounts(column: pd.Series, what: str, *, positive: bool = False) -> Array:
    """Return counts or weights, which cannot be negative."""
    values = to_numbers(column, what)
    faulty = values <= 0 if positive else values < 0
    if faulty.any():
        raise InputError(
            f"{column.name!r} is {'zero or ' * positive}negative {in_rows(column.index[faulty])} "
            f"of the {what}. Correct or remove those rows."
        )
    return values


def check_weights_name(name: Any) -> None:
    """Refuse ``unit_weights`` that are given as values."""
    if not isinstance(name, str):
        raise InputError(f"unit_weights must be a column's name, not a {type(name).__name__}.")


def unit_weights(frame: pd.DataFrame, name: str, what: str) -> Array:
    """Return how much each row's units count for."""
    check_weights_name(name)
    require_columns(frame, [name], what)
    refuse_missing(frame, [name], what)
    return to_amounts(frame[name], what)


def to_covariate(column: pd.Series, *, declared_factor: bool) -> Array | pd.Categorical:
    """Return a survey covariate as numbers, or as a factor with only the levels in use."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories()
        is_word = _are_words(used.cat.categories)
        if not declared_factor and is_word.any() and (~is_word).sum() > _MOST_NUMERIC_LEVELS:
            _refuse_numbers_as_text(column, is_word, used.cat.codes.to_numpy())
        return pd.Categorical.from_codes(used.cat.codes, list(used.cat.categories))
    inferred = types.infer_dtype(column)
    numeric = inferred in {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}
    if numeric and declared_factor and inferred in {"integer", "boolean"}:
        return np.array(column.tolist())  # so that levels are named 2, not 2.0
    if numeric or column.dtype.kind in "mMc":
        return to_numbers(column, "survey")
    codes, levels = factorise(column)
    if not declared_factor:
        _refuse_numbers_as_text(column, _are_words(levels), codes)
    return pd.Categorical.from_codes(codes, list(levels))


def _parse(column: pd.Series) -> Array:
    parsed = pd.to_numeric(column.astype(object), errors="coerce")
    return parsed.to_numpy(dtype=float, na_value=np.nan)


def _are_words(levels: pd.Index) -> Array:
    formatted = [isinstance(x, str) and bool(_FORMATTED_NUMBER.fullmatch(x)) for x in levels]
    return np.isnan(_parse(pd.Series(list(levels), dtype=object))) & ~np.array(formatted)


def _refuse_numbers_as_text(column: pd.Series, is_word: Array, codes: Array) -> None:
    words = is_word[codes]
    many_numbers = (~is_word).sum() > _MOST_NUMERIC_LEVELS
    as_factor = f"If it is a factor, write C({column.name}) in the formula."
    if words.any() and words.mean() < 0.5:
        if many_numbers or words.sum() <= max(2, 0.01 * len(words)):
            raise InputError(f"{_stray_words(column, words, 'survey')} {as_factor}")
    elif many_numbers and not words.any():
        raise InputError(
            f"{column.name!r} holds {counted(len(is_word), 'different number')} stored as text. "
            f"Convert it to numbers, or read the file with bk.read_table. {as_factor}"
        )


def _stray_words(column: pd.Series, words: Array, what: str) -> str:
    return (
        f"{column.name!r} should be numeric but holds {listing(column[words].unique())} "
        f"{in_rows(column.index[words])} of the {what}. Correct those cells."
    )
