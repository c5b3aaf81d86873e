"""Checking the table of measures from which a study is drawn."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ...errors import InputError, check_choice, listing
from ...study.results import Study
from .canvas import choose

_KEYS = ["scenario", "indicator", "method", "measure"]


def as_table(study: Any, by: str | None) -> pd.DataFrame:
    """Return a study's measures, or check a table of them."""
    if by is not None:
        check_choice("by", by, ["n"])
    if isinstance(study, Study):
        return study.table if by is None else study.measures(by)
    needed = [*_KEYS, "value", *([by] if by else [])]
    if not isinstance(study, pd.DataFrame) or not set(needed) <= set(study.columns) or study.empty:
        raise InputError(
            f"Expected a bk.Study, or a table with rows and the columns {listing(needed)}. "
            'Pass study.table or study.measures(by="n").'
        )
    # Reading a file turns names such as "10" into numbers.
    table = study.assign(**{key: study[key].map(str) for key in _KEYS})
    for name in table.columns.intersection(["value", "mcse", "n", "rho_u", "rho_e"]):
        if not pd.api.types.is_numeric_dtype(table[name]):
            raise InputError(f"The column {name!r} must hold numbers. Check how it was read.")
    return table


def select(table: pd.DataFrame, indicator: str | None, measure: str) -> tuple[pd.DataFrame, str]:
    """Return the rows of one indicator and measure, and the indicator's name."""
    indicator = choose("indicator", indicator, table["indicator"].unique())
    rows = table[table["indicator"] == indicator]
    return rows[rows["measure"] == choose("measure", measure, rows["measure"].unique())], indicator


def refuse_repeats(rows: pd.DataFrame, keys: list[str]) -> None:
    """Refuse rows that would be drawn on top of one another."""
    repeated = rows[rows.duplicated(keys, keep=False)]
    if len(repeated):
        raise InputError(
            f"The table has several rows for the same {', '.join(keys)}, in the scenarios "
            f"{listing(repeated['scenario'].unique())}. Filter it to one row for each."
        )
