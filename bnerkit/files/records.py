"""Split delimited text into records, keeping the line on which each starts."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice, tee
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ..errors import InputError, counted
from .grid import Grid
from .request import PADDING, Request, option

_BLOCK_ROWS = 2_000
_BLOCK_BYTES, _LOOK_BACK = 2**22, 2**16


class Layout(NamedTuple):
    """Where the records of a text file begin, and their shape."""

    sep: str
    header_line: int
    first_line: int
    width: int


def records(
    data: bytes, sep: str, first_line: int, request: Request
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line and fields of each record that is not blank, from ``first_line`` on."""
    lines = islice(_lines(data), first_line - 1, None)
    return ((line, fields) for line, fields, _ in _parsed(lines, sep, first_line, request))


def line_start(data: bytes, line: int) -> int:
    """Return where a line begins, whichever line ends the text has."""
    above = re.match(rb"(?:[^\r\n]*+(?:\r\n|\r|\n)){%d}+" % (line - 1), data)
    return above.end() if above else len(data)


def ends_in_quotes(data: bytes, sep: str) -> bool:
    """Say whether some records end within a quoted field.

    A quotation mark opens a field only at its start, and two in a row change nothing. So a lone one
    anywhere else leaves the text outside quotes, and only those after it need be counted.
    """
    lone = rb'"(?<!"")(?:"")*+(?!")( *(?:[\r\n%s]|\Z))?' % re.escape(sep.encode())
    inside, end = False, data.rfind(b'"') + 1
    while end:
        start = data.rfind(b"\n", 0, max(end - _LOOK_BACK, 0)) + 1
        for mark in re.finditer(lone, data[start:end][::-1]):
            if mark[1] is None:
                return inside
            inside = not inside
        end = start
    return inside


def split_body(
    body: bytes, first_line: int, layout: Layout, positions: list[int], request: Request
) -> Grid:
    """Return the fields at some positions, of whole records that begin on ``first_line``.

    Arrow is much the faster, and Python takes what it cannot. They agree wherever both can, so it
    does not matter which of them gets which piece of a file.
    """
    blocks = _regular_blocks(body, first_line, layout, positions)
    if blocks is None:
        blocks = list(_irregular_blocks(body, first_line, layout, positions, request))
    lines = np.concatenate([np.empty(0, np.int64), *(lines for lines, _ in blocks)])
    cells = {
        position: pa.chunked_array([x[i] for _, x in blocks], pa.large_string()).combine_chunks()
        for i, position in enumerate(positions)
    }
    return Grid(cells, pd.Index(lines, name="line"))


_Block = tuple[np.ndarray, list[pa.Array]]


def _regular_blocks(
    body: bytes, first_line: int, layout: Layout, positions: list[int], *, wide: bool = False
) -> list[_Block] | None:
    """Split with Arrow, if every line is one full record. If ``wide``, look at every column."""
    padded = rb'" +(?:[\n%s]|\Z)' % re.escape(layout.sep.encode())
    may_be_padded = b'"' in body and b" " in body and b' "' in body  # the quickest first
    if body.startswith(codecs.BOM_UTF8) or (may_be_padded and re.search(padded, body[::-1])):
        return None
    names = [str(position) for position in range(layout.width)]
    wanted = [names[position] for position in positions]
    blocks, line = [], first_line
    # Arrow's threads may let go of their input last. If that were Python's memory, and Python were
    # exiting by then, the process would abort. So they get a copy of their own.
    copy = pa.allocate_buffer(len(body))
    pa.FixedSizeBufferWriter(copy).write(body)
    try:
        for batch in pyarrow.csv.open_csv(
            pa.BufferReader(copy),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=_BLOCK_BYTES, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=layout.sep, newlines_in_values=b'"' in body, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.large_string()),
                include_columns=names if wide else wanted,
            ),
        ):
            kept, cells = _not_blank(batch), [batch.column(name) for name in wanted]
            if not kept.all():
                if batch.num_columns < len(names):
                    return _regular_blocks(body, first_line, layout, positions, wide=True)
                cells = [pc.filter(column, kept) for column in cells]
            blocks.append((line + np.flatnonzero(kept), cells))
            line += batch.num_rows
    except pa.ArrowInvalid:
        return None
    if b'"' in body and line - first_line != body.count(b"\n") + (not body.endswith(b"\n")):
        return None
    return blocks


def _not_blank(batch: pa.RecordBatch) -> np.ndarray:
    filled = np.zeros(batch.num_rows, dtype=bool)
    for cells in batch.columns:
        filled |= pc.binary_length(pc.utf8_trim(cells, PADDING)).to_numpy() > 0
        if filled.all():
            break
    return filled


def _irregular_blocks(
    body: bytes, first_line: int, layout: Layout, positions: list[int], request: Request
) -> Iterator[_Block]:
    stream = _full_records(body, first_line, layout, request)
    while block := list(islice(stream, _BLOCK_ROWS)):
        cells = [[fields[position] for _, fields in block] for position in positions]
        yield (
            np.array([line for line, _ in block]),
            [pa.array(column, pa.large_string()) for column in cells],
        )


def _full_records(
    body: bytes, first_line: int, layout: Layout, request: Request
) -> Iterator[tuple[int, list[str]]]:
    for line, fields, text in _parsed(_lines(body), layout.sep, first_line, request):
        if len(text) > 1:
            # Only strict quoting notices a stray quotation mark that swallows the lines after it.
            list(_parsed(text, layout.sep, line, request, strict=True))
        if len(fields) < layout.width and layout.sep == " ":
            # Two spaces in a row may be padding, or stand around an empty field.
            apart = next(csv.reader(text, delimiter=" "))
            fields = apart if len(apart) == layout.width else fields
        if len(fields) < layout.width or any(fields[layout.width :]):
            raise ragged(line, len(fields), layout, request)
        yield line, fields


def _lines(data: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")


def _parsed(
    lines: Iterable[str], sep: str, line: int, request: Request, *, strict: bool = False
) -> Iterator[tuple[int, list[str], list[str]]]:
    """Yield the first line, the fields and the lines of each record that is not blank."""
    lines, again = tee(lines)
    reader, before = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict), 0
    try:
        for fields in reader:
            text = list(islice(again, reader.line_num - before))
            if "".join(fields).strip(PADDING):
                yield line + before, fields, text
            before = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"Line {line + before} of {request} has a quotation mark that is not closed where its "
            f"field ends ({error}). Remove it, or double it inside a quoted field."
        ) from None


def ragged(line: int, fields: int, layout: Layout, request: Request) -> InputError:
    """Word the error for a record of the wrong length."""
    cause = (
        f"A field that contains {layout.sep!r} needs quotation marks."
        if fields > layout.width
        else "Complete the line, or delete it if it is a note."
    )
    return InputError(
        f"Line {line} of {request} has {counted(fields, 'field')}, but the table has "
        f"{counted(layout.width, 'column')}. {cause} If the separator is not {layout.sep!r} or "
        f"the header not line {layout.header_line}, name them, as in "
        f"{option('sep', ',' if layout.sep == ';' else ';')} or "
        f"{option('header_row', layout.first_line)}."
    )
