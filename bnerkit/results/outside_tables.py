"""Taking in a table of estimates from another program, or from a user's own method.

`read_results` checks the table, and `completed_table` gives it the columns and the order of
bnerkit's own. The argument ``what`` is the table's name in error messages.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import InputError, in_rows, listing
from ..survey import frames
from ..survey.labels import factorise
from .table import COLUMNS, KEYS, coefficient_of_variation

_NUMERIC_COLUMNS = ("estimate", "rmse", "lower", "upper", "n", "N")


def read_results(frame: object, what: str) -> pd.DataFrame:
    """Check anyone's table of results, and return a copy in which the numbers are floats."""
    table = frames.as_frame(frame, what)
    keys_in_index = [name for name in table.index.names if name in KEYS and name not in table]
    if keys_in_index:
        table = table.reset_index(keys_in_index)

    _require_columns(table, what)
    frames.refuse_missing(table, KEYS, what)
    _refuse_repeated_rows(table, what)
    for name in _NUMERIC_COLUMNS:
        if name in table:
            table[name] = _as_floats(table[name], what)

    if "rmse" in table:
        _refuse_rows(table["rmse"] < 0, "rmse is negative", what)
    if "lower" in table:
        _refuse_rows(table["lower"] > table["upper"], "lower is above upper", what)
    return table


def _require_columns(table: pd.DataFrame, what: str) -> None:
    """Refuse a table without domain, indicator and estimate, or with only one of the two limits."""
    needed = [*KEYS, "estimate"]
    if "lower" in table or "upper" in table:
        needed += ["lower", "upper"]
    lacking = [name for name in needed if name not in table]
    if lacking:
        raise InputError(
            f"The {what} lacks the column {listing(lacking)}; it has {listing(table.columns, 12)}. "
            "Rename or add columns: a row needs domain, indicator and estimate, and may have rmse, "
            "or both lower and upper."
        )
    frames.require_columns(table, needed, what)


def _refuse_repeated_rows(table: pd.DataFrame, what: str) -> None:
    """Refuse a table that has two rows for the same domain and indicator."""
    is_repeated = table.duplicated(KEYS)
    if is_repeated.any():
        repeated_keys = table.loc[is_repeated, KEYS].itertuples(index=False, name=None)
        raise InputError(
            f"The {what} has more than one row for {listing(repeated_keys, 3)}. Keep one for each "
            "domain and indicator, and give each method a table of its own."
        )


def _as_floats(column: pd.Series, what: str) -> Array:
    """Return a column as floats, with NaN where it is empty. Text that is no number is refused."""
    is_present = ~frames.is_missing(column)
    present = column[is_present]
    values = np.full(len(column), np.nan)
    if pd.api.types.is_float_dtype(present) or present.empty:
        # `to_numbers` would refuse infinity, and the limit of an interval may well be infinite.
        values[is_present] = present
    else:
        values[is_present] = frames.to_numbers(present, what)
    return values


def _refuse_rows(is_faulty: pd.Series, fault: str, what: str) -> None:
    """Raise an error that names the ``fault`` and the rows that have it, if any do."""
    if is_faulty.any():
        faulty_rows = is_faulty.index[is_faulty]
        raise InputError(f"In the {what}, {fault} {in_rows(faulty_rows)}. Correct it.")


def completed_table(results: pd.DataFrame, method: str) -> pd.DataFrame:
    """Give a table from `read_results` all the shared columns, and sort it as bnerkit's own are.

    Columns that it lacks are filled with NaN, and the user's further columns are kept at the end.
    """
    table = results.assign(method=method, indicator=results["indicator"].astype(str))
    if "uncertainty" not in table:
        has_errors = "rmse" in table or "lower" in table
        table["uncertainty"] = "as reported" if has_errors else "none"
    further_columns = [name for name in table if name not in COLUMNS]
    table = table.reindex(columns=[*COLUMNS, *further_columns])

    table["cv"] = coefficient_of_variation(table["estimate"].to_numpy(), table["rmse"].to_numpy())
    table["uncertainty"] = table["uncertainty"].fillna("none").astype(str)
    for size in ("n", "N"):
        if (table[size] % 1 == 0).all():
            table[size] = table[size].astype(np.int64)

    # Sort by domain. Within a domain, keep the order in which the indicators first appear.
    domain_codes, domain_labels = factorise(table["domain"])
    table["domain"] = domain_labels[domain_codes]
    indicator_codes, _ = pd.factorize(table["indicator"])
    order = np.lexsort([indicator_codes, domain_codes])
    return table.iloc[order].reset_index(drop=True)
