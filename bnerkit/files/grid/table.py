"""Turn the cells of a text file or a sheet into a data frame. `to_frame` shows the steps.

1. Summarise each column by its distinct texts (``evidence.py``).
2. Choose each column's conversion from those summaries (``column.py``).
3. Convert the cells (``conversion.py``).

The steps are separate so that a large file can be summarised piece by piece, and then converted
piece by piece in one consistent way.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import DataWarning, InputError, listing, warn
from ..numbers import looks_like_value, marks_shown, matches
from ..request import PADDING, Request, folded, option
from .column import ColumnInterpreter
from .conversion import Conversion, ToNumbers
from .evidence import TOTAL_LABELS, DistinctTexts
from .header import ColumnSelection, TextRow


@dataclass(frozen=True)
class TableTop:
    """What the first rows of a table show.

    Attributes
    ----------
    header
        The row of names.
    selection
        The columns to return.
    sample
        The first records with all their columns, since those that were not selected may still
        show the decimal mark.
    customary_mark
        The decimal mark that usually goes with the file's separator, if any does.
    names
        In a text file, the name of each field. These are the header's cells, with an empty name
        in front if R wrote row names.
    further_headers
        Any rows below the header that describe the columns again. They are not read.
    """

    header: TextRow
    selection: ColumnSelection
    sample: list[TextRow]
    customary_mark: str | None = None
    names: list[str] = field(default_factory=list)
    further_headers: list[TextRow] = field(default_factory=list)

    @property
    def selected_positions(self) -> list[int]:
        """The positions of the selected columns, from left to right."""
        return sorted(set(self.selection.positions.values()))

    @property
    def positions(self) -> list[int]:
        """The columns to look at: the selected ones, and the first, which may label a total."""
        return sorted({0, *self.selection.positions.values()})


@dataclass(frozen=True)
class TextGrid:
    """Some or all of a table's records, as text.

    Attributes
    ----------
    cells
        An array of texts for each column, by the column's position.
    index
        The line or sheet row of each record.
    numerals
        For a sheet only, the same columns again, with each stored number spelled so that it
        cannot be misread under either decimal mark: 1.234 as "1234e-3". This spelling is used if
        the column turns out to hold numbers.
    """

    cells: dict[int, pa.Array]
    index: pd.Index
    numerals: dict[int, pa.Array] = field(default_factory=dict)

    def summarise(self, request: Request) -> GridSummary:
        """Reduce each column to its distinct texts."""

        def summarise_columns(columns: dict[int, pa.Array]) -> dict[int, DistinctTexts]:
            return {
                position: DistinctTexts.from_cells(column, self.index, request)
                for position, column in columns.items()
            }

        return GridSummary(
            cells=summarise_columns(self.cells),
            numerals=summarise_columns(self.numerals),
            last_record=self.index[-1:],
        )

    def convert(
        self, conversions: Mapping[str, Conversion], positions: Mapping[str, int]
    ) -> pd.DataFrame:
        """Return a data frame with a column for each conversion. Both arguments go by name."""
        columns = {}
        for name, conversion in conversions.items():
            position = positions[name]
            if isinstance(conversion, ToNumbers) and position in self.numerals:
                cells = self.numerals[position]
            else:
                cells = self.cells[position]
            columns[name] = conversion.apply(cells, self.index)
        return pd.DataFrame(columns, index=self.index, copy=False)


@dataclass(frozen=True)
class GridSummary:
    """The distinct texts in the ``cells`` and ``numerals`` of a `TextGrid`, by column position.

    ``last_record`` is an index that holds only the last record's line or row, or is empty if there
    are no records. Its name is "line" or "row".
    """

    cells: dict[int, DistinctTexts]
    numerals: dict[int, DistinctTexts]
    last_record: pd.Index

    @property
    def row_word(self) -> str:
        """What messages call a row of this table: "line" or "row"."""
        return str(self.last_record.name)

    def followed_by(self, later: GridSummary, request: Request) -> GridSummary:
        """Combine the summary of a text file so far with that of its next piece."""
        cells = {
            position: texts.followed_by(later.cells[position], request)
            for position, texts in self.cells.items()
        }
        last_record = self.last_record.append(later.last_record)[-1:]
        return GridSummary(cells, {}, last_record)


def to_frame(grid: TextGrid, top: TableTop, request: Request) -> pd.DataFrame:
    """Convert a whole table to a data frame."""
    top = _without_filler_columns(top, grid)
    summary = grid.summarise(request)
    conversions = choose_conversions(summary, top, request)
    return grid.convert(conversions, top.selection.positions)


def choose_conversions(
    summary: GridSummary, top: TableTop, request: Request
) -> dict[str, Conversion]:
    """Decide how to convert each selected column, from the summary of the whole table.

    Numeric columns are settled last, because one column may show the decimal mark of another.
    """
    row_word = summary.row_word
    if summary.last_record.empty:
        raise InputError(
            f"{request} has no data below its header ({row_word} {top.header.number})."
        )

    conversions: dict[str, Conversion] = {}
    numeric_columns: dict[str, ColumnInterpreter] = {}
    for name, position in top.selection.positions.items():
        column = ColumnInterpreter(name, summary.cells[position], row_word, request)
        # A workbook also spells its stored numbers without a decimal mark (1.234 as "1234e-3"), so
        # that they cannot be misread. A text file has only the one spelling.
        numerals = column
        if position in summary.numerals:
            numerals = ColumnInterpreter(name, summary.numerals[position], row_word, request)

        if name in top.selection.codes:
            conversions[name] = column.as_codes()
        elif numerals.holds_numbers():
            numeric_columns[name] = numerals
        elif column.holds_truth_values():
            conversions[name] = column.as_truth_values()
        else:
            conversions[name] = column.as_categories()
    conversions |= _numeric_conversions(numeric_columns, top)

    _warn_if_header_looks_like_data(top.header, row_word, request)
    _warn_of_further_headers(top, row_word, request)
    _warn_if_last_record_is_a_total(summary, request)
    return {name: conversions[name] for name in top.selection.positions}


def _numeric_conversions(
    columns: dict[str, ColumnInterpreter], top: TableTop
) -> dict[str, ToNumbers]:
    """Choose each numeric column's conversion, given the decimal marks that the others show."""
    positions = top.selection.positions
    marks_by_position = _marks_in_unselected_columns(top)
    for name, column in columns.items():
        marks_by_position[positions[name]] = column.is_number.certain_marks

    conversions = {}
    for name, column in columns.items():
        marks_elsewhere: set[str] = set()
        for position, marks in marks_by_position.items():
            if position != positions[name]:
                marks_elsewhere |= marks
        conversions[name] = column.as_numbers(marks_elsewhere, top.customary_mark)
    return conversions


def _marks_in_unselected_columns(top: TableTop) -> dict[int, set[str]]:
    """Return the decimal marks that each other column shows in the first records, by position."""
    selected = set(top.selected_positions)
    width = min((len(row.cells) for row in top.sample), default=0)
    marks = {}
    for position in range(width):
        if position not in selected:
            marks[position] = marks_shown(row.cells[position] for row in top.sample)
    return marks


def _without_filler_columns(top: TableTop, grid: TextGrid) -> TableTop:
    """Drop from the selection the unnamed columns that carry no information."""
    positions = {}
    for name, position in top.selection.positions.items():
        if name in top.selection.unnamed and _is_filler(grid.cells[position], position):
            continue
        positions[name] = position
    return replace(top, selection=top.selection._replace(positions=positions))


def _is_filler(cells: pa.Array, position: int) -> bool:
    """Tell whether a column is empty, or holds the row numbers that R and pandas put first."""
    texts = pc.utf8_trim(cells, PADDING)
    has_content = pc.any(pc.not_equal(texts, "")).as_py()
    if not has_content:
        return True
    if position > 0:
        return False
    are_whole_numbers = bool(matches(texts, "0|[1-9][0-9]*").all())
    return are_whole_numbers and len(texts.unique()) == len(texts)


def _warn_if_header_looks_like_data(header: TextRow, row_word: str, request: Request) -> None:
    """Warn of numbers among the names, unless the caller's options confirm the header."""
    is_confirmed = request.columns is not None or request.header_row is not None
    if is_confirmed or not header.n_values:
        return
    numeric_names = [name for name in header.cells if looks_like_value(name)]
    warn(
        f"The header of {request} ({row_word} {header.number}) looks like data: it has the names "
        f"{listing(numeric_names)}. Add a row of column names, or "
        f"confirm with {option('header_row', header.number)}.",
        DataWarning,
    )


def _warn_of_further_headers(top: TableTop, row_word: str, request: Request) -> None:
    """Warn of each row that was skipped as a further header."""
    for row in top.further_headers:
        words = listing([cell for cell in row.cells if cell], most=4)
        warn(
            f"{row_word.capitalize()} {row.number} of {request} ({words}) was skipped as a second "
            f"header, and the names are those of {row_word} {top.header.number}. If that is "
            f"right, you may delete the {row_word}. If it is a record, list the words that it has "
            "in place of numbers in missing=[...] (--missing).",
            DataWarning,
        )


def _warn_if_last_record_is_a_total(summary: GridSummary, request: Request) -> None:
    """Warn if a label such as "Total" appears in the last record, and not above it."""
    last_row = summary.last_record[0]
    for column in summary.cells.values():
        new_in_last_row = column.texts.take(np.flatnonzero(column.first_rows == last_row))
        for label in new_in_last_row.to_pylist():
            if folded(label).rstrip(":") in TOTAL_LABELS:
                warn(
                    f"The last record of {request} ({summary.row_word} {last_row}) is labelled "
                    f"{label!r} and was read as data. If it sums the others, delete it.",
                    DataWarning,
                )
                return
