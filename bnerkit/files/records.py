"""Split delimited text into records, keeping the line on which each starts."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ..errors import InputError, counted
from .request import PADDING, Request, option

_BLOCK_ROWS = 2_000


class Layout(NamedTuple):
    """Where the records of a text file begin, and their shape."""

    sep: str
    header_line: int
    first_line: int
    width: int


def records(
    data: bytes, sep: str, first_line: int, request: Request, *, strict: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line and fields of each record that is not blank, from ``first_line`` on."""
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    reader = csv.reader(
        islice(lines, first_line - 1, None), delimiter=sep, skipinitialspace=True, strict=strict
    )
    line = first_line
    try:
        for fields in reader:
            if "".join(fields).strip(PADDING):
                yield line, fields
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"Line {line} of {request} has a quotation mark that is not closed where its field "
            f"ends ({error}). Remove it, or double it inside a quoted field."
        ) from None


def split_body(
    data: bytes, layout: Layout, positions: list[int], request: Request
) -> tuple[np.ndarray, dict[int, pa.Array]]:
    """Return each record's line, and the fields at the given positions."""
    blocks = _regular_blocks(data, layout, positions)
    if blocks is None:
        blocks = list(_irregular_blocks(data, layout, positions, request))
    lines = np.concatenate([np.empty(0, np.int64), *(lines for lines, _ in blocks)])
    return lines, {
        position: pa.chunked_array(
            [cells[i] for _, cells in blocks], pa.large_string()
        ).combine_chunks()
        for i, position in enumerate(positions)
    }


_Block = tuple[np.ndarray, list[pa.Array]]


def _regular_blocks(data: bytes, layout: Layout, positions: list[int]) -> list[_Block] | None:
    """Split with Arrow, which is much the faster, if every line is one full record."""
    if f'{layout.sep} "'.encode() in data:
        return None
    stream = io.BytesIO(data)
    start = sum(map(len, islice(stream, layout.first_line - 1)))
    names = [str(position) for position in range(layout.width)]
    blocks, line = [], layout.first_line
    # Arrow's threads may let go of their input last. If that were Python's memory, and Python were
    # exiting by then, the process would abort. So they get a copy of their own.
    copy = pa.BufferOutputStream()
    copy.write(memoryview(data)[start:])
    try:
        for batch in pyarrow.csv.open_csv(
            pa.BufferReader(copy.getvalue()),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=layout.sep, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        ):
            kept = _not_blank(batch)
            cells = [pc.filter(batch.column(position), kept) for position in positions]
            blocks.append((line + np.flatnonzero(kept), cells))
            line += batch.num_rows
    except pa.ArrowInvalid:
        return None
    return blocks if line - 1 == data.count(b"\n") + 1 else None


def _not_blank(batch: pa.RecordBatch) -> np.ndarray:
    filled = np.zeros(batch.num_rows, dtype=bool)
    for cells in batch.columns:
        filled |= pc.binary_length(pc.utf8_trim(cells, PADDING)).to_numpy() > 0
        if filled.all():
            break
    return filled


def _irregular_blocks(
    data: bytes, layout: Layout, positions: list[int], request: Request
) -> Iterator[_Block]:
    # Only strict quoting notices a stray quotation mark that swallows the lines after it.
    stream = records(data, layout.sep, layout.first_line, request, strict=True)
    while block := list(islice(stream, _BLOCK_ROWS)):
        for line, fields in block:
            if len(fields) < layout.width or any(fields[layout.width :]):
                raise ragged(line, len(fields), layout, request)
        cells = [[fields[position] for _, fields in block] for position in positions]
        yield (
            np.array([line for line, _ in block]),
            [pa.array(column, pa.large_string()) for column in cells],
        )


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
