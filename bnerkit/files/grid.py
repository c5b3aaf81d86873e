"""Choose a reading for each column of a text file or a sheet, and turn its cells into a frame."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import DataWarning, InputError, listing, warn
from .column import Column
from .evidence import TOTALS, Evidence
from .header import Row, Selection
from .numbers import looks_like_value, marks_shown, matches
from .reading import Numbers, Reading
from .request import PADDING, Request, folded, option


@dataclass(frozen=True)
class Head:
    """What the top of a table shows.

    Attributes
    ----------
    sample
        The first records in full, whose other columns may show the decimal mark.
    customary
        The decimal mark that the separator implies for a text like 1.234 or 1,234, by its sign.
    names
        In a text file, the name of each field; R's header lacks the first.
    """

    header: Row
    selection: Selection
    sample: list[Row]
    customary: dict[str, str] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)

    @property
    def positions(self) -> list[int]:
        """The columns to look at: the selected ones, and the first, which may label a total."""
        return sorted({0, *self.selection.positions.values()})


@dataclass(frozen=True)
class Grid:
    """Some or all of a table's body, as text.

    Attributes
    ----------
    cells
        Columns by position.
    index
        The line or sheet row of each record.
    numerals
        For a sheet, the cells again, with stored numbers spelled without a decimal mark.
    """

    cells: dict[int, pa.Array]
    index: pd.Index
    numerals: dict[int, pa.Array] = field(default_factory=dict)

    def examined(self, request: Request) -> Findings:
        """Gather the evidence of every column."""
        cells, numerals = (
            {at: Evidence.of(column, self.index, request) for at, column in columns.items()}
            for columns in (self.cells, self.numerals)
        )
        return Findings(cells, numerals, self.index[-1:])

    def read(self, readings: Mapping[str, Reading], positions: Mapping[str, int]) -> pd.DataFrame:
        """Convert the columns that have a reading."""
        values, figures = {}, self.cells | self.numerals
        for name, reading in readings.items():
            columns = figures if isinstance(reading, Numbers) else self.cells
            values[name] = reading(columns[positions[name]], self.index)
        return pd.DataFrame(values, index=self.index, copy=False)


@dataclass(frozen=True)
class Findings:
    """The evidence of a `Grid`, and an index that holds its ``last`` record, if it has any."""

    cells: dict[int, Evidence]
    numerals: dict[int, Evidence]
    last: pd.Index

    def plus(self, later: Findings, request: Request) -> Findings:
        """Add the findings of a text file's next piece."""
        cells = {at: found.plus(later.cells[at], request) for at, found in self.cells.items()}
        return Findings(cells, {}, self.last.append(later.last)[-1:])


def to_frame(grid: Grid, head: Head, request: Request) -> pd.DataFrame:
    """Read a whole table."""
    selection = head.selection
    positions = {
        name: at
        for name, at in selection.positions.items()
        if name not in selection.unnamed or not _is_filler(grid.cells[at], at)
    }
    head = replace(head, selection=selection._replace(positions=positions))
    return grid.read(choose_readings(grid.examined(request), head, request), positions)


def choose_readings(found: Findings, head: Head, request: Request) -> dict[str, Reading]:
    """Decide how to read each selected column, from what the whole table has shown."""
    unit, positions = str(found.last.name), head.selection.positions
    if found.last.empty:
        raise InputError(f"{request} has no data below its header ({unit} {head.header.number}).")
    readings: dict[str, Reading] = {}
    numeric: dict[str, Column] = {}
    for name, at in positions.items():
        column = figures = Column(name, found.cells[at], unit, request)
        if at in found.numerals:
            figures = Column(name, found.numerals[at], unit, request)
        if name in head.selection.codes:
            readings[name] = column.as_text(column.empty)
        elif figures.holds_numbers():
            numeric[name] = figures
        else:
            readings[name] = column.as_truth_values() or column.as_categories()

    marks = _sampled_marks(head.sample, set(positions.values()))
    marks |= {positions[name]: column.readings.marks for name, column in numeric.items()}
    for name, column in numeric.items():
        others = (shown for at, shown in marks.items() if at != positions[name])
        readings[name] = column.as_numbers(set().union(*others), head.customary)
    _warn_of_doubtful_rows(found, head.header, request)
    return {name: readings[name] for name in positions}


def _is_filler(cells: pa.Array, position: int) -> bool:
    """Tell whether a column without a name is empty, or the row numbers that R and pandas add."""
    texts = pc.utf8_trim(cells, PADDING)
    if not pc.any(pc.not_equal(texts, "")).as_py():
        return True
    if position > 0 or not matches(texts, "0|[1-9][0-9]*").all():
        return False
    return len(texts.unique()) == len(texts)


def _sampled_marks(sample: list[Row], skipped: set[int]) -> dict[int, set[str]]:
    columns = zip(*(row.cells for row in sample), strict=False)
    return {at: marks_shown(cells) for at, cells in enumerate(columns) if at not in skipped}


def _warn_of_doubtful_rows(found: Findings, header: Row, request: Request) -> None:
    unit, last = found.last.name, found.last[0]
    if request.columns is None and request.header_row is None and header.values:
        warn(
            f"The header of {request} ({unit} {header.number}) looks like data: it has the names "
            f"{listing(filter(looks_like_value, header.cells))}. Add a row of column names, or "
            f"confirm with {option('header_row', header.number)}.",
            DataWarning,
        )
    for column in found.cells.values():
        for label in column.texts.take(np.flatnonzero(column.first == last)).to_pylist():
            if folded(label).rstrip(":") in TOTALS:
                warn(
                    f"The last record of {request} ({unit} {last}) is labelled {label!r} and was "
                    "read as data. If it sums the others, delete it.",
                    DataWarning,
                )
                return
