"""A large table as pieces that can be read apart: by one process after another, or side by side.

A piece holds only where its rows lie, so it is cheap to send to a worker.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from ..core.arrays import run_starts
from ..errors import InputError
from . import text_pieces
from .folders import parquet_files
from .header import select
from .read import PARQUET, is_text, read_request
from .request import Request, reading_as
from .typed import from_arrow, open_parquet, parquet_names, range_columns

ROWS_AT_ONCE = 250_000
_BATCHES = 4  # in a piece, if it can be cut there


class Piece(Protocol):
    """Some rows of a table. ``name`` is their file's, if the table has several."""

    @property
    def name(self) -> str | None: ...  # noqa: D102

    def frames(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Yield some columns, a bounded number of rows at a time, with the rows' own labels."""


@dataclass(frozen=True)
class _InMemory:
    frame: pd.DataFrame
    name = None

    def frames(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        for start in range(0, len(self.frame), ROWS_AT_ONCE):
            yield self.frame.iloc[start : start + ROWS_AT_ONCE][list(columns)]


@dataclass(frozen=True)
class _RowGroups:
    """``constants`` are the columns that the names of the file's folders give."""

    request: Request
    groups: range
    first_row: int
    constants: dict[str, Any]
    name: str | None

    def frames(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        request, row = replace(self.request, columns=tuple(columns)), self.first_row
        with open_parquet(request) as file, reading_as("Parquet", request):
            stored = parquet_names(file)
            names = list(dict.fromkeys([*stored, *self.constants]))
            selection = select(names, request)
            wanted = {names[at] for at in selection.positions.values()}
            read = sorted(wanted.intersection(file.schema_arrow.names)) or stored[:1]
            for batch in file.iter_batches(ROWS_AT_ONCE, self.groups, read, use_threads=False):
                table = {name: batch[name] for name in read} | range_columns(
                    file, row - 1, len(batch)
                )
                for name in wanted.difference(stored):
                    table[name] = pa.repeat(self.constants[name], len(batch))
                index = pd.RangeIndex(row, row := row + len(batch), name="row")
                yield from_arrow(table, names, selection, index, request)


def frame_pieces(frame: pd.DataFrame) -> list[Piece]:
    """Cut a table that is in memory."""
    size = _BATCHES * ROWS_AT_ONCE
    return [_InMemory(frame.iloc[start : start + size]) for start in range(0, len(frame), size)]


def is_worth_cutting(path: Path) -> bool:
    """Say whether `open_table` may return pieces."""
    if path.is_dir() or path.suffix.lower() in PARQUET:
        return True
    return is_text(path) and path.is_file() and path.stat().st_size > 2 * text_pieces.PIECE_BYTES


def open_table(
    request: Request, each: text_pieces.Mapper = map
) -> tuple[Sequence[Piece], list[str]] | pd.DataFrame:
    """Return a large table's pieces and the columns selected; or a table that must be read whole.

    Small tables are read whole, and so are the formats that cannot be cut. A text file is gone
    through once here, with ``each`` to map a function over its pieces.
    """
    path = request.path
    if path.is_dir() or path.suffix.lower() in PARQUET:
        pieces, rows, columns = _parquet_pieces(request)
        if rows > ROWS_AT_ONCE or (path.is_dir() and rows):
            return pieces, columns
        if path.is_dir():
            raise InputError(f"{request} has no data: its Parquet files hold no rows.")
    elif is_worth_cutting(path) and (found := text_pieces.text_pieces(request, each)):
        return found
    return read_request(request)


def _parquet_pieces(request: Request) -> tuple[list[Piece], int, list[str]]:
    files = parquet_files(request) if request.path.is_dir() else {request.path: {}}
    pieces: list[Piece] = []
    rows, columns = 0, list[str]()
    for path, constants in files.items():
        of_file = replace(request, path=path)
        with open_parquet(of_file) as file:
            sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
            found = select(
                list(dict.fromkeys([*parquet_names(file), *constants])), of_file
            ).positions
        columns, before = columns or list(found), np.cumsum([0, *sizes])
        cuts = run_starts(before[:-1] // (_BATCHES * ROWS_AT_ONCE))
        name = None if path == request.path else path.relative_to(request.path).as_posix()
        for low, high in pairwise([*cuts, len(sizes)]):
            if before[high] > before[low]:
                of_file = replace(of_file, columns=tuple(columns))
                pieces.append(
                    _RowGroups(of_file, range(low, high), int(before[low]) + 1, constants, name)
                )
        rows += int(before[-1])
    return pieces, rows, columns
