"""A large table as pieces that can be read apart: by one process after another, or side by side.

A piece holds only where its rows lie, so it is cheap to send to a worker.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from ..core.arrays import run_starts
from ..errors import DataWarning, InputError, held_back, listing, warn
from .encoding import has_byte_lines
from .header import HEAD_ROWS, select
from .read import PARQUET, is_text, read_request
from .request import Request, reading_as
from .text import read_text
from .typed import from_arrow, open_parquet, parquet_names, range_columns

ROWS_AT_ONCE = 250_000
_BATCHES = 4  # in a piece, if it can be cut there
_TEXT_BYTES = 2**24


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


@dataclass(frozen=True)
class _Lines:
    """Bytes ``start`` to ``stop`` of a text file, read as if they lay below its ``head``.

    So every piece sees the same header, and the same evidence of the separator and decimal mark.
    """

    request: Request
    head: int
    start: int
    stop: int
    first_line: int
    name = None

    def frames(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        request = replace(self.request, columns=tuple(columns))
        with reading_as("text", request), request.path.open("rb") as file:
            head = file.read(self.head if self.start else 0)
            file.seek(self.start)
            raw, above = head + file.read(self.stop - self.start), head.count(b"\n")

        def renumber(lines: Any) -> Any:
            return lines + (lines > above) * (self.first_line - above - 1)

        try:
            frame = read_text(request, raw, renumber)
        except InputError as error:
            # A fault in splitting the text is worded before the lines have their numbers.
            text = re.sub(r"^Line (\d+)", lambda line: f"Line {renumber(int(line[1]))}", str(error))
            raise InputError(text) from None
        if len(frame := frame[frame.index >= self.first_line]):
            yield frame


def frame_pieces(frame: pd.DataFrame) -> list[Piece]:
    """Cut a table that is in memory."""
    size = _BATCHES * ROWS_AT_ONCE
    return [_InMemory(frame.iloc[start : start + size]) for start in range(0, len(frame), size)]


def is_worth_cutting(path: Path) -> bool:
    """Say whether `open_table` may return pieces."""
    if path.is_dir() or path.suffix.lower() in PARQUET:
        return True
    return is_text(path) and path.is_file() and path.stat().st_size > 2 * _TEXT_BYTES


def open_table(request: Request) -> tuple[list[Piece], list[str]] | pd.DataFrame:
    """Return a large table's pieces and the columns selected; or a table that must be read whole.

    Small tables are read whole, and so are the formats that cannot be cut.
    """
    path = request.path
    if path.is_dir() or path.suffix.lower() in PARQUET:
        pieces, rows, columns = _parquet_pieces(request)
        if rows > ROWS_AT_ONCE or (path.is_dir() and rows):
            return pieces, columns
        if path.is_dir():
            raise InputError(f"{request} has no data: its Parquet files hold no rows.")
    elif is_worth_cutting(path) and (found := _text_pieces(request)):
        return found
    return read_request(request)


def _parquet_pieces(request: Request) -> tuple[list[Piece], int, list[str]]:
    files = _parquet_files(request.path) if request.path.is_dir() else [request.path]
    folders = _folder_columns([path.relative_to(request.path) for path in files])
    pieces: list[Piece] = []
    rows, columns = 0, list[str]()
    for path, constants in zip(files, folders, strict=True):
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


def _parquet_files(folder: Path) -> list[Path]:
    """List a folder's files, less the hidden ones and marks such as _SUCCESS that writers leave."""
    files, others = list[Path](), list[Path]()
    for path in sorted(folder.rglob("*")):
        parts = path.relative_to(folder).parts
        if path.is_file() and not any(part[0] in "._" and "=" not in part for part in parts):
            (files if path.suffix.lower() in (*PARQUET, ".parq", "") else others).append(path)
    if not files:
        raise InputError(f"The folder '{folder}' holds no Parquet files. Name a file instead.")
    if others:
        names = listing(path.name for path in others)
        warn(f"Only the Parquet files in '{folder}' are read, not {names}.", DataWarning)
    return files


def _folder_columns(paths: list[Path]) -> list[dict[str, Any]]:
    """Read folders named like ``province=7``, which stand in for a column of their files."""
    found: list[dict[str, Any]] = [
        dict(map(unquote, part.split("=", 1)) for part in path.parts[:-1] if "=" in part)  # type: ignore[misc]
        for path in paths
    ]
    for name in {name for partition in found for name in partition}:
        given = [
            partition
            for partition in found
            if partition.get(name, "").strip("_") not in ("", "HIVE_DEFAULT_PARTITION")
        ]
        whole = all(re.fullmatch("0|-?[1-9][0-9]{0,17}", partition[name]) for partition in given)
        values = {
            partition[name]: int(partition[name]) if whole else partition[name]
            for partition in given
        }
        for partition in found:
            partition[name] = values.get(partition.get(name))
    return found


def _text_pieces(request: Request) -> tuple[list[Piece], list[str]] | None:
    with reading_as("text", request), request.path.open("rb") as file:
        first = b"".join(
            file.readline(2**20) for _ in range(2 * HEAD_ROWS + (request.header_row or 0))
        )
        head = _last_break(first)
        if not head or not has_byte_lines(first, request):
            return None
        pieces: list[Piece] = []
        start, line, plain = 0, 1, replace(request, columns=None)
        while block := _block(file, start, max(_TEXT_BYTES, 2 * head)):
            pieces.append(_Lines(plain, head, start, start := start + len(block), line))
            line += block.count(b"\n")
    with held_back():
        return pieces, list(read_text(request, first[:head]).columns)


def _block(file: Any, start: int, size: int) -> bytes:
    """Read about ``size`` bytes, up to the end of a record."""
    file.seek(start)
    block = file.read(size)
    if len(block) < size:
        return block
    # After a stray quotation mark no line seems to end a record, and any line will do.
    end = _last_break(block)
    return block[: end if end > size // 2 else block.rfind(b"\n") + 1 or size]


def _last_break(data: bytes) -> int:
    """Return the end of the last line that is not inside quotation marks, or 0."""
    end, quotes = len(data), data.count(b'"')
    while (feed := data.rfind(b"\n", 0, end)) >= 0:
        end, quotes = feed, quotes - data.count(b'"', feed, end)
        if quotes % 2 == 0:
            return feed + 1
    return 0
