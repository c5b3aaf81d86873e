"""Read delimited text: find the separator and the shape of the table."""

from __future__ import annotations

import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ..errors import DataWarning, InputError, warn
from .encoding import load_utf8, review_guess
from .grid import Grid, Head, to_frame
from .header import HEAD_ROWS, Row, find_header, likely_header, select
from .records import Layout, line_start, ragged, records, split_body
from .request import Request, trimmed

# On a tie the earlier wins: commas also occur in numbers and names, tabs hardly ever.
_SEPARATORS = "\t;|,"
_EXCEL_DECLARATION = re.compile(rb'"?sep=([^"\n\x80-\xff])"?[,;\t]*\n', re.IGNORECASE)
_R_SPACED_HEADER = re.compile(rb'"[^"\n]*"( "[^"\n]*")+\n|"[^"\n]*"\n"[^"\n]*" ')
_CUSTOMARY_DECIMAL = {",": {".": "."}, " ": {".": "."}, ";": {",": ","}}
# A separator that no ordinary text contains leaves each line in one piece.
_ONE_COLUMN = "\x1f"


def read_text(request: Request) -> pd.DataFrame:
    """Read a whole delimited file."""
    data, guess = load_utf8(request)
    head, layout = find_layout(data, guess, request)
    body = data[line_start(data, layout.first_line) :]
    del data
    grid = split_body(body, layout.first_line, layout, head.positions, request)
    del body
    if guess:
        review_guess(guess, [*accented_names(head), *accented_cells(grid, head)], request)
    return to_frame(grid, head, request)


def find_layout(data: bytes, guess: str | None, request: Request) -> tuple[Head, Layout]:
    """Find the separator, the header and the columns asked for, from a file or its top."""
    declared = _EXCEL_DECLARATION.match(data)
    start = request.header_row or (2 if declared else 1)
    sep = request.sep or (declared[1].decode() if declared else _separator(data, start, request))
    rows = _head(data, sep, start, request)
    header = find_header(rows, request, "line")
    sample = [row for row in rows if row.number > header.number]
    names = _names(data, header, sample, sep, request)
    try:
        selection = select(names, request)
    except InputError:
        if guess:
            review_guess(guess, ((header.number, x) for x in names if not x.isascii()), request)
        raise
    first_line = sample[0].number if sample else data.count(b"\n") + 2
    head = Head(header, selection, sample, _CUSTOMARY_DECIMAL.get(sep, {}), names)
    return head, Layout(sep, header.number, first_line, len(names))


def shows_layout(top: bytes, request: Request) -> bool:
    """Say whether the top of a file holds all that `find_layout` would look at."""
    declared = _EXCEL_DECLARATION.match(top)
    start = request.header_row or (2 if declared else 1)
    for sep in request.sep or (declared[1].decode() if declared else _SEPARATORS + " "):
        with suppress(InputError):  # more of the file would not mend that
            if not any(islice(records(top, sep, start, request), HEAD_ROWS, None)):
                return False
    return True


def accented_names(head: Head) -> list[tuple[int, str]]:
    """List the selected names that are not ASCII, each with its line."""
    names = (head.names[at] for at in sorted(set(head.selection.positions.values())))
    return [(head.header.number, name) for name in names if not name.isascii()]


def accented_cells(grid: Grid, head: Head) -> Iterator[tuple[int, str]]:
    """Yield each distinct selected text that is not ASCII, with the first line that holds it."""
    for at in sorted(set(head.selection.positions.values())):
        rows = np.flatnonzero(~pc.string_is_ascii(grid.cells[at]).to_numpy(zero_copy_only=False))
        encoded = pc.dictionary_encode(grid.cells[at].take(rows))
        _, first = np.unique(encoded.indices.to_numpy(), return_index=True)
        yield from zip(grid.index[rows[first]], encoded.dictionary.to_pylist(), strict=True)


def _head(data: bytes, sep: str, start: int, request: Request) -> list[Row]:
    first = islice(records(data, sep, start, request), HEAD_ROWS)
    return [Row(line, [trimmed(field) for field in fields]) for line, fields in first]


def _separator(data: bytes, start: int, request: Request) -> str:
    """Choose the character that splits the most lines, the header among them, equally."""
    if _R_SPACED_HEADER.match(_from_line(data, start)):
        return " "
    scores, errors = {}, []
    for sep in _SEPARATORS + " ":
        try:
            head = _head(data, sep, start, request)
        except InputError as error:
            errors.append(error)
            continue
        if not head:
            continue
        header = head[0] if request.header_row else likely_header(head)
        width, count = _usual_width(head)
        # Spaces between words do not make a table: it takes numbers in several columns.
        is_prose = sep == " " and (width == 1 or not any(row.values for row in head))
        if len(header.cells) > 1 and not is_prose:
            scores[sep] = (width > 1, sep != " ", header.values < header.filled, count / len(head))
    if errors and not scores.keys() - {" "}:
        raise errors[0]
    return max(scores, key=scores.__getitem__, default=_ONE_COLUMN)


def _usual_width(rows: list[Row]) -> tuple[int, int]:
    """Return the commonest number of fields, the larger on a tie, and its frequency."""
    widths = Counter(len(row.cells) for row in rows)
    return max(widths.items(), key=lambda item: item[::-1])


def _names(data: bytes, header: Row, sample: list[Row], sep: str, request: Request) -> list[str]:
    """Return a name, perhaps empty, for each field of a record."""
    names = header.cells
    if not sample:
        return names
    width, _ = _usual_width(sample)
    if width < len(names) and not any(names[width:]):
        return names[:width]
    if not all(len(row.cells) == len(names) + 1 for row in sample):
        return names
    quoted = all(_from_line(data, row.number).startswith(b'"') for row in (header, sample[0]))
    numbered = [row.cells[0] for row in sample] == [str(i + 1) for i in range(len(sample))]
    if not any(row.cells[-1] for row in sample):
        # Each record ends in a separator, unless R wrote an empty last column.
        quoted_empty = _from_line(data, sample[0].number).partition(b"\n")[0].endswith(b'""')
        if not (quoted and quoted_empty):
            return names
    # R's write.table gives the row names no field in the header.
    distinct = len({row.cells[0] for row in sample}) == len(sample)
    if not distinct or not (quoted or numbered or sep != ","):
        layout = Layout(sep, header.number, sample[0].number, len(names))
        raise ragged(sample[0].number, width, layout, request)
    # Without R's quotation marks, unquoted decimal commas or a lost name look the same.
    if not quoted and (sep == "," or not numbered):
        warn(
            f"Each record of {request} has one more field than the header, so the first was "
            "taken for R's row names. If it is not, complete the header, and put quotation "
            f"marks around fields that contain {sep!r}.",
            DataWarning,
        )
    return ["", *names]


def _from_line(data: bytes, line: int) -> bytes:
    """Return a line and the one after it."""
    return b"".join(islice(io.BytesIO(data), line - 1, line + 1))
