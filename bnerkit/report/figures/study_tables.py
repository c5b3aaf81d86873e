"""Checking and filtering the table from which a simulation study is drawn.

That table has a row for each ``scenario``, ``indicator``, ``method`` and ``measure`` (such as the
bias or the coverage), with the measure's ``value`` and perhaps its Monte Carlo standard error,
``mcse``. A table that is broken down by sample size also has the column ``n``.
"""

from __future__ import annotations

import pandas as pd

from ...errors import InputError, check_choice, listing
from ...study.results import Study
from .canvas import choose

# The name that `run_study` gives to a single scenario that the user did not name.
UNNAMED_SCENARIO = "scenario"

_LABEL_COLUMNS = ["scenario", "indicator", "method", "measure"]
_NUMBER_COLUMNS = ["value", "mcse", "n", "rho_u", "rho_e"]


def as_table(study: Study | pd.DataFrame, by: str | None = None) -> pd.DataFrame:
    """Return a study's table of measures, by sample size if ``by="n"``, or check a user's table."""
    if by is not None:
        check_choice("by", by, ["n"])
    if isinstance(study, Study):
        return study.table if by is None else study.measures(by)

    needed = [*_LABEL_COLUMNS, "value"]
    if by is not None:
        needed.append(by)
    if not isinstance(study, pd.DataFrame) or not set(needed) <= set(study.columns) or study.empty:
        raise InputError(
            f"Expected a bk.Study, or a table with rows and the columns {listing(needed)}. "
            'Pass study.table or study.measures(by="n").'
        )
    # Reading a file turns names such as "10" into numbers, so they are turned back.
    labels_as_text = {column: study[column].map(str) for column in _LABEL_COLUMNS}
    table = study.assign(**labels_as_text)
    for column in table.columns.intersection(_NUMBER_COLUMNS):
        if not pd.api.types.is_numeric_dtype(table[column]):
            raise InputError(f"The column {column!r} must hold numbers. Check how it was read.")
    return table


def select_rows(
    table: pd.DataFrame, indicator: str | None, measure: str
) -> tuple[pd.DataFrame, str]:
    """Return the rows of one indicator (by default the first) and measure, and that indicator."""
    indicator = choose("indicator", indicator, table["indicator"].unique())
    rows = table[table["indicator"] == indicator]
    measure = choose("measure", measure, rows["measure"].unique())
    return rows[rows["measure"] == measure], indicator


def refuse_repeats(rows: pd.DataFrame, keys: list[str]) -> None:
    """Refuse rows that agree in all the columns ``keys``, since one would be drawn over another."""
    repeated = rows[rows.duplicated(keys, keep=False)]
    if len(repeated):
        raise InputError(
            f"The table has several rows for the same {', '.join(keys)}, in the scenarios "
            f"{listing(repeated['scenario'].unique())}. Filter it to one row for each."
        )
