"""A large text file as pieces, which give together just what `read_text` gives.

Nothing is decided by a piece. The encoding, the layout and each column's reading are settled first,
for the whole file, by the functions that settle them for a file that is read whole.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any, BinaryIO

import pandas as pd

from ..errors import held_back
from .encoding import (
    END_OF_FILE,
    GZIP,
    Encoding,
    check_is_text,
    guess_encoding,
    review_guess,
    stated_encoding,
)
from .grid import Findings, Grid, Head, choose_readings
from .reading import Reading
from .records import Layout, ends_in_quotes, line_start, split_body
from .request import Request, reading_as
from .text import accented_cells, accented_names, find_layout, shows_layout

PIECE_BYTES = 2**24
_TOP_BYTES = 2**16
_LONGEST_RECORD = 2**23  # in bytes; neither Arrow nor Python's reader takes a longer one

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


@dataclass(frozen=True)
class Lines:
    """The whole records in bytes ``start`` to ``stop`` of a file, and how to read them."""

    request: Request
    encoding: Encoding
    layout: Layout
    start: int
    stop: int
    first_line: int
    positions: dict[str, int] = field(default_factory=dict)
    readings: dict[str, Reading] = field(default_factory=dict)
    name = None

    def frames(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Yield some columns of the records, if there are any."""
        grid = self.split(sorted({self.positions[name] for name in columns}))
        if len(grid.index):
            with reading_as("text", self.request):
                frame = grid.read({name: self.readings[name] for name in columns}, self.positions)
            del grid
            yield frame

    def split(self, positions: list[int]) -> Grid:
        """Return the fields at some positions."""
        with reading_as("text", self.request), self.request.path.open("rb") as file:
            file.seek(self.start)
            raw = file.read(self.stop - self.start)
        body = self.encoding.to_utf8(raw, self.request, self.first_line)
        return split_body(body, self.first_line, self.layout, positions, self.request)


def text_pieces(request: Request, each: Mapper) -> tuple[list[Lines], list[str]] | None:
    """Return the pieces and the columns selected, or None if the file must be read whole.

    ``each`` maps a function over the pieces, in order.
    """
    with reading_as("text", request), request.path.open("rb") as file:
        top, end = file.read(_TOP_BYTES), _end_of_text(file)
        encoding, start = stated_encoding(top, request)
        if top.startswith(GZIP) or (encoding and not encoding.can_be_cut):
            return None
        encoding = encoding or guess_encoding(_blocks(file, start, end, PIECE_BYTES))
        if not (top := _top(file, start, end, encoding, request)):
            return None
        head, layout = find_layout(encoding.to_utf8(top, request), encoding.guess, request)
        start += line_start(top, layout.first_line)
        first = Lines(replace(request, columns=None), encoding, layout, start, start, 0)
        pieces = list(_cut(file, first, end))

    total, accented = None, accented_names(head)
    for found, example in each(partial(_examine, head), pieces):
        total, accented = total.plus(found, request) if total else found, accented + example
    if encoding.guess:
        review_guess(encoding.guess, accented, request)
    assert total is not None
    readings, positions = choose_readings(total, head, request), head.selection.positions
    return [replace(x, positions=positions, readings=readings) for x in pieces], list(readings)


def _examine(head: Head, piece: Lines) -> tuple[Findings, list[tuple[int, str]]]:
    """Return a piece's evidence, and its first text that a guessed encoding has a say in."""
    grid, example = piece.split(head.positions), []
    if guess := piece.encoding.guess:
        with held_back():  # one warning will do for the file, but any piece may refuse the guess
            review_guess(guess, accented_cells(grid, head), piece.request)
        example = list(islice(accented_cells(grid, head), 1))
    return grid.examined(piece.request), example


def _top(file: BinaryIO, start: int, end: int, encoding: Encoding, request: Request) -> bytes:
    """Return enough lines to show the layout, or none if that takes the whole file."""
    size = _TOP_BYTES
    while start + len(top := next(_blocks(file, start, end, size), b"")) < end:
        text = encoding.to_utf8(top, request)
        check_is_text(text, request)
        if shows_layout(text, request):
            return top
        size *= 2
    return b""


def _cut(file: BinaryIO, piece: Lines, end: int) -> Iterator[Lines]:
    """Yield pieces like this empty one, from its start on. Each ends where a record does."""
    start, line = piece.start, piece.layout.first_line
    is_open = partial(ends_in_quotes, sep=piece.layout.sep)
    while start < end:
        raw = next(_blocks(file, start, end, PIECE_BYTES))
        text, more = piece.encoding.to_utf8(raw, piece.request, line), 0
        lines = text.count(b"\n")
        if is_open(text):
            # The lines that follow begin inside quotation marks, until one of them closes those.
            for extra in _blocks(file, start + len(raw), end, 1):
                text = piece.encoding.to_utf8(extra, piece.request, line + lines)
                more, lines = more + len(extra), lines + text.count(b"\n")
                if more > _LONGEST_RECORD or not is_open(b'"x' + text):
                    break
        yield replace(piece, start=start, stop=(start := start + len(raw) + more), first_line=line)
        line += lines


def _blocks(file: BinaryIO, start: int, end: int, size: int) -> Iterator[bytes]:
    """Yield the bytes from ``start`` to ``end``: ``size`` at a time, and the rest of their line."""
    while start < end:
        file.seek(start + size - 1)
        tail = b""
        # One byte more shows whether a carriage return has a line feed after it.
        while line_start(tail, 2) == len(tail) and (more := file.read(256 + len(tail))):
            tail += more
        stop = min(start + size - 1 + line_start(tail, 2), end)
        file.seek(start)
        yield file.read(stop - start)
        start = stop


def _end_of_text(file: BinaryIO) -> int:
    end = file.seek(0, os.SEEK_END)
    while end:
        start = file.seek(max(end - _TOP_BYTES, 0))
        if kept := len(file.read(end - start).rstrip(END_OF_FILE)):
            return start + kept
        end = start
    return 0
