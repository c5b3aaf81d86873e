"""The columns that the tables of all methods share, and reading anyone's table into them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..census.census import Census
from ..core.arrays import Array
from ..errors import InputError, in_rows, listing
from ..indicators.indicator import Indicator
from ..survey import frames
from ..survey.labels import factorise

KEYS = ["domain", "indicator"]
COLUMNS = [*KEYS, "method", "estimate", "rmse", "cv", "lower", "upper", "uncertainty", "n", "N"]
_FIGURES = ("estimate", "rmse", "lower", "upper", "n", "N")
# A user's own column of one of these names must not be overwritten by it later.
_ADDED_LATER = ("unadjusted", "factor", "direct", "direct_rmse", "gain", "quality", "reason", "df")


def make_table(
    census: Census,
    indicators: Sequence[Indicator],
    method: str,
    uncertainty: str,
    estimate: Array,
    rmse: Array,
    lower: Array,
    upper: Array,
) -> pd.DataFrame:
    """Lay out arrays ``(A, indicators)`` in the columns that all methods share."""
    count = len(indicators)
    whole = census.cells.has_whole_counts and not (census.sizes % 1).any()
    sizes = census.sizes.astype(np.int64) if whole else census.sizes
    table = pd.DataFrame(
        {
            "domain": census.areas.labels.repeat(count),
            "indicator": [indicator.name for indicator in indicators] * census.area_count,
            "method": method,
            "estimate": estimate.ravel(),
            "rmse": rmse.ravel(),
            "cv": _cv(estimate, rmse).ravel(),
            "lower": lower.ravel(),
            "upper": upper.ravel(),
            "uncertainty": uncertainty,
            "n": census.sample_sizes.repeat(count),
            "N": sizes.repeat(count),
        }
    )
    return with_parts(table, census.areas.key_columns)


def with_parts(table: pd.DataFrame, parts: pd.DataFrame | None) -> pd.DataFrame:
    """Append the columns that together name each domain, so that the table can be joined back."""
    if parts is None:
        return table
    repeated = parts.iloc[np.arange(len(table)) * len(parts) // len(table)].set_axis(table.index)
    return table.join(
        repeated.rename(columns=lambda name: name + "_code" * (name in (*table, *_ADDED_LATER)))
    )


def read_results(frame: Any, what: str) -> pd.DataFrame:
    """Check anyone's table of results, and return a copy in which its figures are floats."""
    table = frames.as_frame(frame, what)
    if in_index := [name for name in table.index.names if name in KEYS and name not in table]:
        table = table.reset_index(in_index)
    needed = [*KEYS, "estimate", *["lower", "upper"] * ("lower" in table or "upper" in table)]
    if lacking := [name for name in needed if name not in table]:
        raise InputError(
            f"The {what} lacks the column {listing(lacking)}; it has {listing(table.columns, 12)}. "
            "Rename or add columns: a row needs domain, indicator and estimate, and may have rmse, "
            "or both lower and upper."
        )
    frames.require_columns(table, needed, what)
    frames.refuse_missing(table, KEYS, what)
    if (twice := table.duplicated(KEYS)).any():
        cells = table.loc[twice, KEYS].itertuples(index=False, name=None)
        raise InputError(
            f"The {what} has more than one row for {listing(cells, 3)}. Keep one for each domain "
            "and indicator, and give each method a table of its own."
        )
    for name in (name for name in _FIGURES if name in table):
        values, known = np.full(len(table), np.nan), ~frames.is_missing(table[name])
        column = table[name][known]
        is_float = pd.api.types.is_float_dtype(column)  # a limit may well be infinite
        values[known] = column if is_float or column.empty else frames.to_numbers(column, what)
        table[name] = values
    faults = {"rmse is negative": table.get("rmse", 0) < 0}
    faults["lower is above upper"] = table.get("lower", 0) > table.get("upper", 0)
    for fault, rows in faults.items():
        if np.any(rows):
            raise InputError(f"In the {what}, {fault} {in_rows(table.index[rows])}. Correct it.")
    return table


def normal_limits(estimate: Array, rmse: Array, level: float) -> tuple[Array, Array]:
    """Return the estimate less and plus a normal quantile times its rmse."""
    margin = ndtri((1 + level) / 2) * rmse
    return estimate - margin, estimate + margin


def normal_limits_note(method: str, level: float) -> str:
    """Tell the reader that a method's intervals come from `normal_limits`."""
    return (
        f"{method!r} gives rmse and no limits, so its intervals are normal ones: the estimate plus "
        f"or minus {ndtri((1 + level) / 2):.3g} rmse. To use others, add lower and upper."
    )


def completed_table(results: pd.DataFrame, method: str) -> pd.DataFrame:
    """Give a table from `read_results` all the shared columns, and sort it as ours are."""
    table = results.assign(method=method, indicator=results["indicator"].astype(str))
    if "uncertainty" not in table:
        has_errors = "rmse" in table or "lower" in table
        table["uncertainty"] = "as reported" if has_errors else "none"
    table = table.reindex(columns=[*COLUMNS, *(name for name in table if name not in COLUMNS)])
    table["cv"] = _cv(table["estimate"].to_numpy(), table["rmse"].to_numpy())
    table["uncertainty"] = table["uncertainty"].fillna("none").astype(str)
    for name in ("n", "N"):
        if not (table[name] % 1 != 0).any():
            table[name] = table[name].astype(np.int64)
    domain, labels = factorise(table["domain"])
    table["domain"] = labels[domain]
    order = np.lexsort([pd.factorize(table["indicator"])[0], domain])
    return table.iloc[order].reset_index(drop=True)


def _cv(estimate: Array, rmse: Array) -> Array:
    return np.divide(rmse, np.abs(estimate), out=np.full(rmse.shape, np.nan), where=estimate != 0)
