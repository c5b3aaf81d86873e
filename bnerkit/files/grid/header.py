"""Find the row of column names, and match the caller's names to it.

A header need not be the first row, since titles and notes often stand above it. A column's
*position* counts from 0, while lines and rows count from 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ...errors import InputError, listing, suggestion
from ..numbers import USUAL_MISSING, looks_like_value
from ..request import Request, folded, option, trimmed

HEAD_ROWS = 200  # the rows at the top of a table from which its layout is inferred
_LEAST_NUMBERS = 3  # in a column, before a word above them can pass for its description


class TextRow(NamedTuple):
    """A row that is not blank: its line or its number in the sheet, and its trimmed cells."""

    number: int
    cells: list[str]

    @property
    def n_filled(self) -> int:
        """The number of cells that are not empty."""
        return sum(1 for cell in self.cells if cell)

    @property
    def n_values(self) -> int:
        """The number of cells that hold a number, or a mark for a missing one."""
        return sum(1 for cell in self.cells if looks_like_value(cell))

    @property
    def first_filled(self) -> int:
        """The position of the first cell that is not empty."""
        return next(position for position, cell in enumerate(self.cells) if cell)


class ColumnSelection(NamedTuple):
    """The columns to return.

    Attributes
    ----------
    positions
        Each column's position in the file, under the name that it will have in the data frame.
    codes
        The names of those that the caller wants to be read as labels.
    unnamed
        The names that were made up, for columns without one.
    """

    positions: dict[str, int]
    codes: frozenset[str]
    unnamed: frozenset[str]


def find_header(rows: list[TextRow], request: Request, row_word: str) -> TextRow:
    """Choose the header among a table's first rows.

    If the caller named the header's row, ``rows`` begin there. ``row_word`` is what messages call
    a row: "line" or "row".
    """
    if request.header_row is not None:
        if not rows or rows[0].number != request.header_row:
            raise InputError(
                f"{row_word.capitalize()} {request.header_row} of {request} is blank or past the "
                "end, so it cannot be the header. header_row (--header-row) counts from 1."
            )
        return rows[0]
    if not rows:
        raise InputError(f"{request} is empty.")

    header = likely_header(rows)
    needed_names = _needed_names(header.cells, request)
    if needed_names:
        # Another row takes its place only if it has more of the names that the caller needs.
        header = _row_with_most_names([header, *rows], needed_names)
    if header.n_values == header.n_filled:
        raise InputError(
            f"{request} seems to have no header: {row_word} {header.number} holds "
            f"{listing(header.cells)}. Add a row of column names or, if these are the names, "
            f"pass {option('header_row', header.number)}."
        )
    return header


def _row_with_most_names(rows: list[TextRow], names: Sequence[str]) -> TextRow:
    """Return the row that holds the most of these names, and the first such row on a tie."""
    wanted = {folded(name) for name in names}

    def count_names(row: TextRow) -> int:
        return len(wanted.intersection(folded(cell) for cell in row.cells))

    return max(rows, key=count_names)


def likely_header(rows: list[TextRow]) -> TextRow:
    """Return the fullest row of words above the data. Whatever precedes it is a title.

    The search goes down from the top. It stops once the best row so far is as full as a record,
    or when it meets the first record.
    """
    # A full record is taken to have the upper quartile of the rows' numbers of filled cells.
    filled_counts = sorted(row.n_filled for row in rows)
    full_width = filled_counts[len(rows) * 3 // 4]
    first_column = min(row.first_filled for row in rows)
    is_all_text = not any(row.n_values for row in rows)

    best = rows[0]
    for row in rows[1:]:
        # `n_filled` counts a row's cells that are not empty, and `n_values` those that are numbers.
        if _names_every_column(best, full_width, first_column):
            break
        if row.n_values == 0:
            # Where all is text, one more cell is too little to tell a header from a record.
            margin = 1 if is_all_text and best.n_filled > 1 else 0
            if row.n_filled > best.n_filled + margin:
                best = row
            continue
        is_full_enough = row.n_filled == full_width or row.n_filled > max(2, full_width / 2)
        if is_full_enough:
            # This is the first record, unless only a title stands above it. Then it is a header
            # that has numbers, such as years, among its names.
            best_is_a_title = best.n_filled == 1 and full_width > 2
            has_a_word = row.n_values < row.n_filled
            return row if best_is_a_title and has_a_word else best
    return best


def _names_every_column(row: TextRow, full_width: int, first_column: int) -> bool:
    """Say whether a row has enough names for a table of ``full_width`` columns.

    The table's ``first_column`` needs none, because R leaves its row names without a heading.
    """
    first_is_unnamed = len(row.cells) > first_column and not row.cells[first_column]
    names_needed = full_width - 1 if first_is_unnamed else full_width
    return row.n_filled >= names_needed


def further_headers(rows: list[TextRow], request: Request) -> list[TextRow]:
    """Return those of the ``rows`` just below a header that describe its columns again.

    Downloads from the US census, for example, have a row of codes and then one of descriptions.
    """
    count = 0
    while count < len(rows) and _describes_columns(rows[count], rows[count + 1 :], request):
        count += 1
    return rows[:count]


def _describes_columns(row: TextRow, rows_below: list[TextRow], request: Request) -> bool:
    """Say whether a row is a further header, and no record.

    A record must not be mistaken for one, so the test is strict. The row holds no number and no
    mark for a missing value, none of its cells recurs in its column, and it has different words
    above at least two columns of numbers.
    """
    missing_marks = {folded(mark) for mark in (*USUAL_MISSING, *(request.missing or ()))}
    if row.n_values or any(folded(cell) in missing_marks for cell in row.cells if cell):
        return False

    words_above_numbers = set()
    for position, cell in enumerate(row.cells):
        column = [other.cells[position] for other in rows_below if position < len(other.cells)]
        filled = [text for text in column if text]
        if cell in filled:
            return False
        n_numbers = sum(looks_like_value(text) for text in filled)
        is_numeric = n_numbers >= _LEAST_NUMBERS and n_numbers > len(filled) / 2
        if is_numeric and _is_wording(cell):
            words_above_numbers.add(cell)
    return len(words_above_numbers) >= 2


def _is_wording(cell: str) -> bool:
    """Say whether a cell is mostly letters, unlike an odd value such as "65+", "2A" or "12 kg"."""
    n_letters = sum(character.isalpha() for character in cell)
    n_digits = sum(character.isdigit() for character in cell)
    return n_letters > n_digits


def select_columns(header: Sequence[str], request: Request) -> ColumnSelection:
    """Locate the columns that the caller asked for in a header, or all if none were named."""
    names = [trimmed(name) for name in header]
    needed_names = _needed_names(names, request)
    unnamed: dict[str, int] = {}
    if needed_names is None:
        named = _locate_named_columns(names, request)
        unnamed = _name_unnamed_columns(names, named)
        every_column = named | unnamed
        positions = dict(sorted(every_column.items(), key=lambda item: item[1]))
    elif needed_names:
        positions = {name: _locate(name, names, request) for name in needed_names}
    else:
        raise InputError(f"No column of {request} was asked for. It has {listing(names, 12)}.")

    # The caller may have spelled a column in one way in `columns`, and in another in `codes`.
    inexact_codes = {folded(code) for code in request.codes if code not in positions}
    codes = [name for name in positions if name in request.codes or folded(name) in inexact_codes]
    return ColumnSelection(positions, frozenset(codes), frozenset(unnamed))


def _locate_named_columns(names: list[str], request: Request) -> dict[str, int]:
    """Return the position of every column that has a name, by that name.

    ``request.codes`` lists the columns that the caller wants read as labels, and not as numbers.
    The caller may spell such a name a little differently from the header. Later steps look the
    column up by the caller's spelling, so that replaces the header's here.
    """
    positions = {name: _locate(name, names, request) for name in names if name}
    for code in request.codes:
        position = _locate(code, names, request)
        positions.pop(names[position], None)
        positions[code] = position
    return positions


def _name_unnamed_columns(names: list[str], named: dict[str, int]) -> dict[str, int]:
    """Make up a name like ``column_1`` for each column without one, and return their positions."""
    positions = {}
    for position, name in enumerate(names):
        if name:
            continue
        made_up = f"column_{position + 1}"
        while made_up in named:
            made_up += "_"
        positions[made_up] = position
    return positions


def _needed_names(names: Sequence[str], request: Request) -> tuple[str, ...] | None:
    """Return the names that the caller wants from a header with these ``names``. None means all."""
    if callable(request.columns):
        return tuple(request.columns([name for name in names if name]))
    return request.columns


def _locate(name: str, names: list[str], request: Request) -> int:
    """Return the position of the one column with this name.

    An exact match is preferred. Failing that, case and spacing are ignored.
    """
    exact_name = trimmed(name)
    positions = [position for position, other in enumerate(names) if other == exact_name]
    if not positions:
        loose_name = folded(name)
        positions = [
            position for position, other in enumerate(names) if folded(other) == loose_name
        ]
    if not positions:
        known_names = [other for other in names if other]
        raise InputError(f"{request} has no column {name!r}. {suggestion(name, known_names)}")
    if len(positions) > 1:
        raise InputError(
            f"{request} has {len(positions)} columns named {name!r} (columns "
            f"{listing(position + 1 for position in positions)}). Rename or delete all but one."
        )
    return positions[0]
