"""Cut a large table into pieces that can be read separately, in turn or by several processes.

A census may not fit in memory. A *piece* of a file holds only where its rows lie, so it is cheap to
send to a worker, which then reads those rows itself. `open_table` is the entry point.

A Parquet file stores its rows in *row groups*, and can be cut only between those.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from ..core.arrays import run_starts
from ..errors import InputError
from . import text_pieces
from .grid.header import select_columns
from .read import PARQUET_SUFFIXES, is_text, read_request
from .request import Request, reading_as
from .stored.folders import Partitions, parquet_files
from .stored.parquet import from_arrow, open_parquet, parquet_names, range_index_columns

ROWS_AT_ONCE = 250_000  # the most rows in one data frame that a Parquet or in-memory piece yields
_FRAMES_PER_PIECE = 4  # if the table can be cut there


class Piece(Protocol):
    """Some rows of a table."""

    @property
    def name(self) -> str | None:
        """The name of the rows' file, if the table has several files."""

    def frames(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Yield some columns, a bounded number of rows at a time, with the rows' own labels."""


@dataclass(frozen=True)
class _FramePiece:
    """Some rows of a data frame that is already in memory."""

    frame: pd.DataFrame
    name = None

    def frames(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Yield some columns, a bounded number of rows at a time."""
        for start in range(0, len(self.frame), ROWS_AT_ONCE):
            rows = self.frame.iloc[start : start + ROWS_AT_ONCE]
            yield rows[list(columns)]


@dataclass(frozen=True)
class _ParquetPiece:
    """Some consecutive row groups of a Parquet file.

    ``first_row`` is their first row in that file, counted from 1. ``partitions`` are the columns
    that the names of the file's folders give, such as ``province=7``.
    """

    request: Request
    row_groups: range
    first_row: int
    partitions: Partitions
    name: str | None

    def frames(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Read some columns from the file, and yield them a bounded number of rows at a time."""
        request = replace(self.request, columns=tuple(columns))
        with open_parquet(request) as file, reading_as("Parquet", request):
            file_names = parquet_names(file)
            names = _with_partition_names(file_names, self.partitions)
            selection = select_columns(names, request)
            wanted = {names[position] for position in selection.positions.values()}
            # At least one column must be read, to count the rows.
            to_read = sorted(wanted.intersection(file.schema_arrow.names)) or file_names[:1]

            row = self.first_row
            batches = file.iter_batches(ROWS_AT_ONCE, self.row_groups, to_read, use_threads=False)
            for batch in batches:
                arrays = {name: batch[name] for name in to_read}
                arrays |= range_index_columns(file, start=row - 1, n_rows=len(batch))
                for name in wanted.difference(file_names):
                    arrays[name] = pa.repeat(self.partitions[name], len(batch))
                index = pd.RangeIndex(row, row + len(batch), name="row")
                yield from_arrow(arrays, names, selection, index, request)
                row += len(batch)


def frame_pieces(frame: pd.DataFrame) -> list[Piece]:
    """Cut a table that is in memory into pieces."""
    size = _FRAMES_PER_PIECE * ROWS_AT_ONCE
    return [_FramePiece(frame.iloc[start : start + size]) for start in range(0, len(frame), size)]


def is_worth_cutting(path: Path) -> bool:
    """Say whether `open_table` may return pieces: for Parquet, or for a large text file."""
    if _is_parquet(path):
        return True
    return is_text(path) and path.is_file() and path.stat().st_size > 2 * text_pieces.PIECE_BYTES


def open_table(
    request: Request, each: text_pieces.Mapper = map
) -> tuple[Sequence[Piece], list[str]] | pd.DataFrame:
    """Return a large table's pieces and the selected columns' names, or else the whole table.

    Small tables are read whole, and so are the formats that cannot be cut. A text file is gone
    through once here, with ``each`` to map that work over its pieces.
    """
    path = request.path
    if _is_parquet(path):
        table = _cut_parquet(request)
        if path.is_dir() and table.n_rows == 0:
            raise InputError(f"{request} has no data: its Parquet files hold no rows.")
        if path.is_dir() or table.n_rows > ROWS_AT_ONCE:
            return table.pieces, table.columns
    elif is_worth_cutting(path):
        pieces_and_columns = text_pieces.text_pieces(request, each)
        if pieces_and_columns is not None:
            return pieces_and_columns
    return read_request(request)


def _is_parquet(path: Path) -> bool:
    """Say whether a path is a Parquet file, or a folder, which is taken to hold such files."""
    return path.is_dir() or path.suffix.lower() in PARQUET_SUFFIXES


class _ParquetTable(NamedTuple):
    """A Parquet table's pieces, its number of rows, and the names of its selected columns."""

    pieces: list[Piece]
    n_rows: int
    columns: list[str]


def _cut_parquet(request: Request) -> _ParquetTable:
    """Cut a Parquet file, or each file of a folder, into pieces. No rows are read."""
    files = parquet_files(request) if request.path.is_dir() else {request.path: {}}
    pieces: list[Piece] = []
    n_rows = 0
    columns: list[str] = []
    for path, partitions in files.items():
        file_request = replace(request, path=path)
        with open_parquet(file_request) as file:
            sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
            names = _with_partition_names(parquet_names(file), partitions)
        # Every file is checked for the columns, and the first settles which are read.
        selection = select_columns(names, file_request)
        if not columns:
            columns = list(selection.positions)

        file_request = replace(file_request, columns=tuple(columns))
        name = None if path == request.path else path.relative_to(request.path).as_posix()
        for row_groups, first_row in _runs_of_row_groups(sizes):
            pieces.append(_ParquetPiece(file_request, row_groups, first_row, partitions, name))
        n_rows += sum(sizes)
    return _ParquetTable(pieces, n_rows, columns)


def _runs_of_row_groups(sizes: list[int]) -> Iterator[tuple[range, int]]:
    """Join row groups of these sizes into pieces, and yield each one's groups and first row.

    A row group is the smallest part of a Parquet file that can be read alone. Those that start
    within the same million rows make one piece, a task for one worker. Rows count from 1.
    """
    rows_before = np.cumsum([0, *sizes])
    piece_of_group = rows_before[:-1] // (_FRAMES_PER_PIECE * ROWS_AT_ONCE)
    boundaries = [*run_starts(piece_of_group), len(sizes)]
    for start, stop in pairwise(boundaries):
        has_rows = rows_before[stop] > rows_before[start]
        if has_rows:
            yield range(start, stop), int(rows_before[start]) + 1


def _with_partition_names(file_names: list[str], partitions: Partitions) -> list[str]:
    """List a file's own columns, and then any others that its folders' names give."""
    return list(dict.fromkeys([*file_names, *partitions]))
