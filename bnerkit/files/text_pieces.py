"""Cut a large text file into pieces, which together give just what `read_text` gives.

A *piece* is a range of bytes that holds whole records. Nothing is decided by a piece alone. The
encoding, the layout and each column's conversion are settled first, for the whole file, by the
functions that settle them for a file that is read whole.

In this module ``start``, ``stop`` and ``end`` are offsets in bytes, and ``end`` is where the file's
text ends.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

import pandas as pd

from ..errors import held_back
from .encoding import AccentedText, Encoding, check_guess, is_utf8
from .grid.conversion import Conversion
from .grid.table import GridSummary, TableTop, TextGrid, choose_conversions
from .records import TextLayout, ends_in_quotes, line_start, split_body
from .request import Request, reading_as
from .text import (
    END_OF_FILE,
    GZIP_SIGNATURE,
    accented_cells,
    accented_names,
    check_is_text,
    encoding_from_start,
    find_layout,
    guess_encoding,
    shows_layout,
)

PIECE_BYTES = 2**24  # a piece has this many bytes, and the rest of its last record
_TOP_BYTES = 2**16  # read at first from either end of the file
_LONGEST_RECORD = 2**23  # in bytes; neither Arrow nor Python's reader takes a longer one
_LINE_BYTES = 256  # read at first in the search for a line's end

# A function like the built-in `map`. It may spread the work over processes, but keeps the order.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


@dataclass(frozen=True)
class TextPiece:
    """The whole records in bytes ``start`` to ``stop`` of a text file, and how to read them.

    ``first_line`` is the line on which they begin. ``positions`` and ``conversions`` go by column
    name, and are filled in once the whole file has been summarised.
    """

    request: Request
    encoding: Encoding
    layout: TextLayout
    start: int
    stop: int
    first_line: int
    positions: dict[str, int] = field(default_factory=dict)
    conversions: dict[str, Conversion] = field(default_factory=dict)
    name = None  # only a table of several files names its pieces

    def frames(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Yield one data frame with these columns, or none if the piece has only blank lines."""
        positions = sorted({self.positions[name] for name in columns})
        grid = self.split(positions)
        if len(grid.index) == 0:
            return
        conversions = {name: self.conversions[name] for name in columns}
        with reading_as("text", self.request):
            frame = grid.convert(conversions, self.positions)
        del grid  # frees the text while the caller works on the frame
        yield frame

    def split(self, positions: list[int]) -> TextGrid:
        """Read the piece from its file, and return the fields at some positions as text."""
        with reading_as("text", self.request), self.request.path.open("rb") as file:
            file.seek(self.start)
            raw = file.read(self.stop - self.start)
        body = self.encoding.to_utf8(raw, self.request, self.first_line)
        return split_body(body, self.first_line, self.layout, positions, self.request)


def text_pieces(request: Request, each: Mapper) -> tuple[list[TextPiece], list[str]] | None:
    """Return a file's pieces and the names of the selected columns, or None if it cannot be cut.

    This goes through the file once, to choose the conversions. ``each`` maps that work over the
    pieces.
    """
    cut_file = _cut_file(request)
    if cut_file is None:
        return None
    pieces, top = cut_file
    summary = _summarise_file(pieces, top, each, request)
    conversions = choose_conversions(summary, top, request)
    positions = top.selection.positions
    ready = [replace(piece, positions=positions, conversions=conversions) for piece in pieces]
    return ready, list(conversions)


def _cut_file(request: Request) -> tuple[list[TextPiece], TableTop] | None:
    """Find the encoding and the layout, and cut the records into pieces.

    Return None if the file is compressed, if its encoding cannot be cut, or if it has so few
    records that the layout takes all of them.
    """
    with reading_as("text", request), request.path.open("rb") as file:
        first_bytes = file.read(_TOP_BYTES)
        end = _end_of_text(file)
        encoding, start = encoding_from_start(first_bytes, request)
        if first_bytes.startswith(GZIP_SIGNATURE) or (encoding and not encoding.can_be_cut):
            return None
        if encoding is None:
            encoding = _unstated_encoding(file, end, request)

        top_lines = _read_top(file, start, end, encoding, request)
        if not top_lines:
            return None
        top, layout = find_layout(encoding.to_utf8(top_lines, request), encoding, request)
        body_start = start + line_start(top_lines, layout.first_line)
        # Pieces are sent to other processes, where a function that chooses columns might not go.
        plain_request = replace(request, columns=None)
        pieces = list(_cut_body(file, body_start, end, encoding, layout, plain_request))
    return pieces, top


def _unstated_encoding(file: BinaryIO, end: int, request: Request) -> Encoding:
    """Return UTF-8 if the whole file is in it, and otherwise a guess, reading a block at a time."""
    if all(is_utf8(block) for block in _blocks_of_lines(file, 0, end, PIECE_BYTES)):
        return Encoding("utf-8")
    top_lines = _read_top(file, 0, end, Encoding("utf-8", is_guess=True), request)
    return guess_encoding(top_lines, _blocks_of_lines(file, 0, end, PIECE_BYTES), request)


class _PieceSummary(NamedTuple):
    """A piece's distinct texts and, if the encoding is a guess, its first accented text if any."""

    texts: GridSummary
    accented_example: list[AccentedText]


def _summarise_file(
    pieces: list[TextPiece], top: TableTop, each: Mapper, request: Request
) -> GridSummary:
    """Combine the summaries of all the pieces, and warn once if the encoding is a guess."""
    summary: GridSummary | None = None
    accented = accented_names(top)
    for piece_summary in each(partial(_summarise_piece, top), pieces):
        if summary is None:
            summary = piece_summary.texts
        else:
            summary = summary.followed_by(piece_summary.texts, request)
        accented += piece_summary.accented_example
    assert summary is not None

    encoding = pieces[0].encoding
    if encoding.is_guess:
        check_guess(encoding.name, accented, request)
    return summary


def _summarise_piece(top: TableTop, piece: TextPiece) -> _PieceSummary:
    """Summarise a piece's columns, and refuse a guessed encoding that garbles them."""
    grid = piece.split(top.positions)
    example = []
    if piece.encoding.is_guess:
        with held_back():  # one warning will do for the file, but any piece may refuse the guess
            check_guess(piece.encoding.name, accented_cells(grid, top), piece.request)
        example = list(islice(accented_cells(grid, top), 1))
    return _PieceSummary(grid.summarise(piece.request), example)


def _read_top(file: BinaryIO, start: int, end: int, encoding: Encoding, request: Request) -> bytes:
    """Return enough lines to show the layout, or no bytes if that takes the whole file.

    The layout is the separator and the header. The amount read is doubled until it holds enough
    records to find those. A file that small is better read whole.
    """
    size = _TOP_BYTES
    while True:
        top_lines = next(_blocks_of_lines(file, start, end, size), b"")
        if start + len(top_lines) >= end:
            return b""
        text = encoding.to_utf8(top_lines, request)
        check_is_text(text, request)
        if shows_layout(text, request):
            return top_lines
        size *= 2


def _cut_body(
    file: BinaryIO, start: int, end: int, encoding: Encoding, layout: TextLayout, request: Request
) -> Iterator[TextPiece]:
    """Cut the bytes from ``start`` to ``end`` into pieces, each of which ends where a record does.

    A piece ends at a line's end. If that lies inside a quoted field, the piece takes further lines
    until the field closes.
    """
    first_line = layout.first_line
    while start < end:
        raw = next(_blocks_of_lines(file, start, end, PIECE_BYTES))
        text = encoding.to_utf8(raw, request, first_line)
        stop = start + len(raw)
        next_line = first_line + text.count(b"\n")

        if ends_in_quotes(text, layout.sep):
            furthest_stop = stop + _LONGEST_RECORD
            for raw_line in _blocks_of_lines(file, stop, end, size=1):
                line = encoding.to_utf8(raw_line, request, next_line)
                stop += len(raw_line)
                next_line += line.count(b"\n")
                # The line begins inside a quoted field, which the prefix imitates.
                if stop > furthest_stop or not ends_in_quotes(b'"x' + line, layout.sep):
                    break

        yield TextPiece(request, encoding, layout, start, stop, first_line)
        start = stop
        first_line = next_line


def _blocks_of_lines(file: BinaryIO, start: int, end: int, size: int) -> Iterator[bytes]:
    """Yield the bytes from ``start`` to ``end``: ``size`` at a time, and the rest of their line."""
    while start < end:
        last_byte = start + size - 1
        stop = min(_next_line_start(file, last_byte), end)
        file.seek(start)
        yield file.read(stop - start)
        start = stop


def _next_line_start(file: BinaryIO, offset: int) -> int:
    """Return the offset just after the end of the line that holds the byte at ``offset``."""
    file.seek(offset)
    ahead = b""
    # Read until a byte follows the line's end, since a line feed may follow a carriage return.
    # `line_start(ahead, 2)` is where the second line begins, or the length if there is none.
    while line_start(ahead, 2) == len(ahead):
        more = file.read(_LINE_BYTES + len(ahead))
        if not more:
            break
        ahead += more
    return offset + line_start(ahead, 2)


def _end_of_text(file: BinaryIO) -> int:
    """Return the offset at which the text ends, before any final blank lines and padding."""
    end = file.seek(0, os.SEEK_END)
    while end:
        start = file.seek(max(end - _TOP_BYTES, 0))
        content = file.read(end - start).rstrip(END_OF_FILE)
        if content:
            return start + len(content)
        end = start
    return 0
