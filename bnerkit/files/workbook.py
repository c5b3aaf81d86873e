"""Read one sheet of an Excel or OpenDocument workbook."""

from __future__ import annotations

from contextlib import suppress
from itertools import islice
from typing import Any

import pandas as pd
import pyarrow as pa
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ..errors import InputError, listing, suggestion
from .error_cells import with_errors_as_text
from .grid import Grid, Head, to_frame
from .header import HEAD_ROWS, Row, Selection, find_header, select
from .request import Request, folded, option, reading_as, trimmed

# The cells of each row that is not blank, by row number.
_Sheet = dict[int, list[Any]]


def read_workbook(request: Request) -> pd.DataFrame:
    """Read the sheet that was asked for, or the only one that could be meant."""
    with reading_as("a workbook", request), request.path.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
        sheets = {name: _load(book, name, request) for name in _candidates(book, request)}
    sheet = _only_fitting(sheets, request)
    header, selection = _header(sheet, request)
    body = {number: cells for number, cells in sheet.items() if number > header.number}
    cells, numerals = {}, {}
    for position in sorted({0, *selection.positions.values()}):
        column = [row[position] for row in body.values()]
        cells[position] = pa.array(map(_text, column), pa.large_string())
        numerals[position] = pa.array(map(_numeral, column), pa.large_string())
    sample = [
        Row(number, [_numeral(cell) for cell in row])
        for number, row in islice(body.items(), HEAD_ROWS)
    ]
    index = pd.Index(list(body), dtype="int64", name="row")
    return to_frame(Grid(cells, index, numerals), Head(header, selection, sample), request)


def _candidates(book: CalamineWorkbook, request: Request) -> list[str]:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if request.sheet is None and visible == ["table", "metadata"]:
        return visible[:1]  # one of our own workbooks
    if request.sheet is None:
        return visible
    asked = str(request.sheet)
    named = [sheet.name for sheet in sheets if folded(sheet.name) == folded(asked)]
    if named and isinstance(request.sheet, str):
        return named[:1]
    if asked.isdecimal() and 1 <= int(asked) <= len(visible):
        return [visible[int(asked) - 1]]
    raise InputError(
        f"{request} has no sheet {request.sheet!r}. {suggestion(asked, visible)} "
        "Positions count from 1."
    )


def _load(book: CalamineWorkbook, name: str, request: Request) -> _Sheet:
    if copy := with_errors_as_text(request.path, name):
        book = CalamineWorkbook.from_filelike(copy)
    rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    numbered = islice(enumerate(rows, 1), (request.header_row or 1) - 1, None)
    return {number: row for number, row in numbered if any(map(_text, row))}


def _only_fitting(sheets: dict[str, _Sheet], request: Request) -> _Sheet:
    filled = [name for name, sheet in sheets.items() if sheet]
    if len(filled) <= 1:
        return sheets[filled[0]] if filled else {}
    fitting = []
    for name in filled:
        with suppress(InputError):
            _header(sheets[name], request)
            fitting.append(name)
    if len(fitting) == 1 and request.columns is not None:
        return sheets[fitting[0]]
    lacking = "" if fitting else ", none with all the needed columns"
    raise InputError(
        f"{request} has several sheets ({listing(filled, 12)}){lacking}. Choose one, as in "
        f"{option('sheet', (fitting or filled)[0])}."
    )


def _header(sheet: _Sheet, request: Request) -> tuple[Row, Selection]:
    first = islice(sheet.items(), HEAD_ROWS)
    head = [Row(number, [_text(cell) for cell in row]) for number, row in first]
    header = find_header(head, request, "row")
    return header, select(header.cells, request)


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return trimmed(cell)
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    return str(cell)


def _numeral(cell: Any) -> str:
    """Spell a stored 1.234 as 1234e-3, which is the same number under either decimal mark."""
    text = _text(cell)
    if not isinstance(cell, float) or "." not in text:
        return text
    mantissa, _, exponent = text.partition("e")
    whole, _, fraction = mantissa.partition(".")
    return f"{whole}{fraction}e{int(exponent or 0) - len(fraction)}"
