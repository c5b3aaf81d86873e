"""Split delimited text into records and fields, keeping the line on which each record starts.

A *record* is one row of the table. It fills several lines if a quoted field holds line breaks. The
*body* is the text below the header. Unless a function says otherwise, the text is UTF-8 with a line
feed at each line's end.

Two parsers share the work. Arrow's is fast, but needs one full record on every line. Python's
``csv`` module takes all other files, and can say which line is at fault.
"""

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
from .grid.table import TextGrid
from .request import PADDING, Request, option

_PYTHON_BLOCK_ROWS = 2_000  # records held as Python strings before they are packed into arrays
_ARROW_BLOCK_BYTES = 2**22  # parsed by Arrow at a time
_LOOK_BACK = 2**16  # bytes that `ends_in_quotes` searches at a time


class TextLayout(NamedTuple):
    """A text file's separator, the lines of its header and first record, and a record's fields."""

    sep: str
    header_line: int
    first_line: int
    width: int


class TextRecord(NamedTuple):
    """A record: the number of its first line, its fields, and the text of each of its lines."""

    line: int
    fields: list[str]
    source_lines: list[str]


class _RecordBlock(NamedTuple):
    """Some consecutive records: the first line of each, and an array for each wanted column."""

    lines: np.ndarray
    columns: list[pa.Array]


def read_records(data: bytes, sep: str, first_line: int, request: Request) -> Iterator[TextRecord]:
    """Yield each record of a file that is not blank, from ``first_line`` on."""
    lines = islice(_lines_of_text(data), first_line - 1, None)
    return _parse_lines(lines, sep, first_line, request)


def line_start(data: bytes, line: int) -> int:
    """Return the offset at which a line begins, or the text's length if it has no such line.

    Lines may end in LF, CR or CR LF.
    """
    # The possessive "+" stops the search from backtracking, which would take memory for each line.
    one_line = rb"[^\r\n]*+(?:\r\n|\r|\n)"
    lines_above = re.match(rb"(?:%s){%d}+" % (one_line, line - 1), data)
    return lines_above.end() if lines_above else len(data)


def ends_in_quotes(data: bytes, sep: str) -> bool:
    """Say whether a text, which begins with a record, ends inside a quoted field.

    This avoids parsing the whole text, by two facts. Two quotation marks in a row change nothing,
    so only runs of odd length matter. And a mark opens a field only at the field's start, so after
    an odd run anywhere else, the text is outside quotes whatever came before.

    The search therefore runs backwards until it meets such a run. Each odd run that it passed on
    the way stood at the start of a field, and switched between inside and outside.
    """
    # The patterns are matched against the reversed text, so what follows in them came before.
    # A whole run of quotation marks: one that follows no other, then any number of pairs.
    odd_run = rb'"(?<!"")(?:"")*+(?!")'
    # Perhaps spaces, and then a line end, a separator or the start of the text.
    field_start = rb" *(?:[\r\n%s]|\Z)" % re.escape(sep.encode())
    pattern = rb"%s(?P<field_start>%s)?" % (odd_run, field_start)

    is_inside = False
    end = data.rfind(b'"') + 1
    while end:
        start = data.rfind(b"\n", 0, max(end - _LOOK_BACK, 0)) + 1
        reversed_lines = data[start:end][::-1]
        for run in re.finditer(pattern, reversed_lines):
            if run["field_start"] is None:
                return is_inside
            is_inside = not is_inside
        end = start
    return is_inside


def split_body(
    body: bytes, first_line: int, layout: TextLayout, positions: list[int], request: Request
) -> TextGrid:
    """Split whole records, which begin on ``first_line``, and keep the fields at ``positions``.

    Arrow is much the faster, and Python takes what it cannot. They agree wherever both can, so it
    does not matter which of them gets which piece of a file.
    """
    blocks = None
    if not _parsers_would_differ(body, layout.sep):
        blocks = _split_with_arrow(body, first_line, layout, positions)
    if blocks is None:
        blocks = list(_split_with_python(body, first_line, layout, positions, request))

    no_lines = np.empty(0, np.int64)  # lets the concatenation work if there are no blocks
    lines = np.concatenate([no_lines, *(block.lines for block in blocks)])
    cells = {}
    for column, position in enumerate(positions):
        parts = [block.columns[column] for block in blocks]
        cells[position] = pa.chunked_array(parts, pa.large_string()).combine_chunks()
    return TextGrid(cells, pd.Index(lines, name="line"))


def _parsers_would_differ(body: bytes, sep: str) -> bool:
    """Say whether the text has something that Arrow would accept, but read unlike Python.

    Arrow drops a leading byte-order mark, and ignores a field's quotes if spaces precede them.

    So ``1, "a,b"`` has two fields for Python but three for Arrow. Such text is left to Python, so
    that the result never depends on the parser.
    """
    if body.startswith(codecs.BOM_UTF8):
        return True
    # Searches for one byte are the quickest, so they come first.
    has_space_before_quote = b'"' in body and b" " in body and b' "' in body
    if not has_space_before_quote:
        return False
    # Reversed, the pattern begins with a rare character, which is much faster to search for.
    quote_then_spaces_then_field_start = rb'" +(?:[\n%s]|\Z)' % re.escape(sep.encode())
    return re.search(quote_then_spaces_then_field_start, body[::-1]) is not None


def _split_with_arrow(
    body: bytes,
    first_line: int,
    layout: TextLayout,
    positions: list[int],
    *,
    parse_all_columns: bool = False,
) -> list[_RecordBlock] | None:
    """Split the body with Arrow, or return None unless every line is one full record.

    Blank records are dropped. At first only the wanted columns are parsed. If a record is blank in
    those, the work starts again with ``parse_all_columns``, to see whether it is blank throughout.
    """
    parsed_positions = range(layout.width) if parse_all_columns else positions
    blocks = []
    line = first_line
    try:
        for batch in _arrow_reader(body, layout, parsed_positions):
            columns = [batch.column(str(position)) for position in positions]
            has_content = _rows_with_content(batch)
            if not has_content.all():
                if batch.num_columns < layout.width:
                    return _split_with_arrow(
                        body, first_line, layout, positions, parse_all_columns=True
                    )
                columns = [pc.filter(column, has_content) for column in columns]
            blocks.append(_RecordBlock(line + np.flatnonzero(has_content), columns))
            line += batch.num_rows
    except pa.ArrowInvalid:
        return None

    # If a quoted field held a line break, then the line numbers above are wrong.
    n_records = line - first_line
    if b'"' in body and n_records != _count_lines(body):
        return None
    return blocks


def _arrow_reader(
    body: bytes, layout: TextLayout, positions: Iterable[int]
) -> pyarrow.csv.CSVStreamingReader:
    """Open Arrow's parser, which yields batches of text columns, each named by its position."""
    # Arrow's threads may let go of their input last. If that were Python's memory, and Python were
    # exiting by then, the process would abort. So they get a copy of their own.
    copy = pa.allocate_buffer(len(body))
    pa.FixedSizeBufferWriter(copy).write(body)

    names = [str(position) for position in range(layout.width)]
    return pyarrow.csv.open_csv(
        pa.BufferReader(copy),
        pyarrow.csv.ReadOptions(
            use_threads=False, block_size=_ARROW_BLOCK_BYTES, column_names=names
        ),
        pyarrow.csv.ParseOptions(
            delimiter=layout.sep, newlines_in_values=b'"' in body, ignore_empty_lines=False
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False,
            column_types=dict.fromkeys(names, pa.large_string()),
            include_columns=[names[position] for position in positions],
        ),
    )


def _count_lines(text: bytes) -> int:
    """Count the lines, including a last one without a line end."""
    line_ends = text.count(b"\n")
    return line_ends if text.endswith(b"\n") else line_ends + 1


def _rows_with_content(batch: pa.RecordBatch) -> np.ndarray:
    """Tell which rows have more than padding in some column."""
    has_content = np.zeros(batch.num_rows, dtype=bool)
    for cells in batch.columns:
        lengths = pc.binary_length(pc.utf8_trim(cells, PADDING)).to_numpy()
        has_content |= lengths > 0
        if has_content.all():
            break
    return has_content


def _split_with_python(
    body: bytes, first_line: int, layout: TextLayout, positions: list[int], request: Request
) -> Iterator[_RecordBlock]:
    """Split the body with Python's parser, a block of records at a time, to save memory."""
    records = _checked_records(body, first_line, layout, request)
    while block := list(islice(records, _PYTHON_BLOCK_ROWS)):
        lines = np.array([record.line for record in block])
        columns = []
        for position in positions:
            cells = [record.fields[position] for record in block]
            columns.append(pa.array(cells, pa.large_string()))
        yield _RecordBlock(lines, columns)


def _checked_records(
    body: bytes, first_line: int, layout: TextLayout, request: Request
) -> Iterator[TextRecord]:
    """Yield the body's records, and raise an error at one with too few or too many fields.

    Extra fields are allowed if they are empty.
    """
    for record in _parse_lines(_lines_of_text(body), layout.sep, first_line, request):
        if len(record.source_lines) > 1:
            # Only strict quoting notices a stray quotation mark that swallows the lines after it.
            list(_parse_lines(record.source_lines, layout.sep, record.line, request, strict=True))
        if len(record.fields) < layout.width and layout.sep == " ":
            # Two spaces in a row were taken for padding, but may stand around an empty field.
            split_at_every_space = next(csv.reader(record.source_lines, delimiter=" "))
            if len(split_at_every_space) == layout.width:
                record = record._replace(fields=split_at_every_space)
        if len(record.fields) < layout.width or any(record.fields[layout.width :]):
            raise wrong_length_error(record.line, len(record.fields), layout, request)
        yield record


def _lines_of_text(data: bytes) -> Iterator[str]:
    """Iterate over the lines, decoding only as many as are asked for."""
    return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")


def _parse_lines(
    lines: Iterable[str], sep: str, first_line: int, request: Request, *, strict: bool = False
) -> Iterator[TextRecord]:
    """Parse lines with Python's ``csv`` module, and yield each record that is not blank.

    ``first_line`` is the number of the first. If ``strict``, a misplaced quotation mark is refused.
    """
    # The parser does not hand back the lines that it used, so they are taken from a second copy.
    lines_to_parse, lines_to_keep = tee(lines)
    reader = csv.reader(lines_to_parse, delimiter=sep, skipinitialspace=True, strict=strict)
    lines_done = 0
    try:
        for fields in reader:
            source_lines = list(islice(lines_to_keep, reader.line_num - lines_done))
            if "".join(fields).strip(PADDING):
                yield TextRecord(first_line + lines_done, fields, source_lines)
            lines_done = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"Line {first_line + lines_done} of {request} has a quotation mark that is not closed "
            f"where its field ends ({error}). Remove it, or double it inside a quoted field."
        ) from None


def wrong_length_error(
    line: int, n_fields: int, layout: TextLayout, request: Request
) -> InputError:
    """Word the error for a record that has ``n_fields`` fields, which is too few or too many."""
    if n_fields > layout.width:
        remedy = f"A field that contains {layout.sep!r} needs quotation marks."
    else:
        remedy = "Complete the line, or delete it if it is a note."
    other_separator = "," if layout.sep == ";" else ";"
    return InputError(
        f"Line {line} of {request} has {counted(n_fields, 'field')}, but the table has "
        f"{counted(layout.width, 'column')}. {remedy} If the separator is not {layout.sep!r} or "
        f"the header not line {layout.header_line}, name them, as in "
        f"{option('sep', other_separator)} or {option('header_row', layout.first_line)}."
    )
