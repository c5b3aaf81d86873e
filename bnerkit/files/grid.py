"""Turn the cells of a text file or a sheet into a data frame."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import pyarrow as pa

from ..errors import DataWarning, InputError, listing, warn
from .column import Column
from .header import Row, Selection
from .numbers import looks_like_value, marks_shown, matches
from .request import Request, folded, option

_TOTALS = {"total", "totals", "grand total", "sum", "totale", "totaal", "summe", "gesamt"}


@dataclass(frozen=True)
class Grid:
    """The body of a table, as text.

    Attributes
    ----------
    cells
        Columns by position: the selected ones, and always the first.
    index
        The line or sheet row of each record.
    sample
        The first records in full, whose other columns may show the decimal mark.
    numerals
        For a sheet, the cells again, with stored numbers spelled without a decimal mark.
    customary
        The decimal mark that the separator implies for a text like 1.234 or 1,234, by its sign.
    """

    cells: dict[int, pa.Array]
    index: pd.Index
    sample: list[Row]
    numerals: dict[int, pa.Array] = field(default_factory=dict)
    customary: dict[str, str] = field(default_factory=dict)


def to_frame(grid: Grid, header: Row, selection: Selection, request: Request) -> pd.DataFrame:
    """Give each selected column its type."""
    if grid.index.empty:
        raise InputError(
            f"{request} has no data below its header ({grid.index.name} {header.number})."
        )
    values: dict[str, Any] = {}
    numeric: dict[str, Column] = {}
    for name, position in selection.positions.items():
        column = Column(name, grid.cells[position], grid.index, request)
        if name in selection.codes:
            values[name] = column.as_text(column.empty)
            continue
        if name in selection.unnamed and _is_filler(column, position):
            continue
        figures = column
        if position in grid.numerals:
            figures = Column(name, grid.numerals[position], grid.index, request)
        if figures.holds_numbers():
            values[name], numeric[name] = None, figures
        else:
            truth_values = column.as_truth_values()
            values[name] = column.as_categories() if truth_values is None else truth_values

    marks = _sampled_marks(grid.sample, {selection.positions[name] for name in values})
    marks |= {selection.positions[name]: column.readings.marks for name, column in numeric.items()}
    for name, column in numeric.items():
        others = (found for at, found in marks.items() if at != selection.positions[name])
        values[name] = column.as_numbers(set().union(*others), grid.customary)
    _warn_of_doubtful_rows(grid, header, request)
    return pd.DataFrame(values, index=grid.index, copy=False)


def _is_filler(column: Column, position: int) -> bool:
    """Tell whether a column without a name is empty, or the row numbers that R and pandas add."""
    if column.empty.all():
        return True
    if position > 0 or not matches(column.texts, "0|[1-9][0-9]*").all():
        return False
    return len(column.texts.unique()) == len(column.rows)


def _sampled_marks(sample: list[Row], skipped: set[int]) -> dict[int, set[str]]:
    columns = zip(*(row.cells for row in sample), strict=False)
    return {at: marks_shown(cells) for at, cells in enumerate(columns) if at not in skipped}


def _warn_of_doubtful_rows(grid: Grid, header: Row, request: Request) -> None:
    unit = grid.index.name
    if request.columns is None and request.header_row is None and header.values:
        warn(
            f"The header of {request} ({unit} {header.number}) looks like data: it has the names "
            f"{listing(filter(looks_like_value, header.cells))}. Add a row of column names, or "
            f"confirm with {option('header_row', header.number)}.",
            DataWarning,
        )
    for cells in grid.cells.values():
        last = cells[-1].as_py()
        if folded(last).rstrip(":") in _TOTALS and cells.index(last).as_py() == len(cells) - 1:
            warn(
                f"The last record of {request} ({unit} {grid.index[-1]}) is labelled {last!r} and "
                "was read as data. If it sums the others, delete it.",
                DataWarning,
            )
            return
