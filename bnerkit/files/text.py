"""Read delimited text, such as CSV. `read_text` shows the steps.

A *record* is one row of the table, and its *fields* are the texts between the separators. A record
usually fills one line, but a field in quotation marks may hold line breaks. Lines count from 1.

This module finds the file's *layout* from its first records: the separator, the header, and where
the data begin. ``records.py`` then splits the data, and ``grid/`` gives the columns their types.
"""

from __future__ import annotations

import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ..errors import DataWarning, InputError, held_back, warn
from .encoding import (
    AccentedText,
    Encoding,
    check_guess,
    detect_encoding,
    is_utf8,
    stated_encoding,
    warn_if_utf8_by_chance,
)
from .grid.header import (
    HEAD_ROWS,
    TextRow,
    find_header,
    further_headers,
    likely_header,
    select_columns,
)
from .grid.table import TableTop, TextGrid, to_frame
from .records import TextLayout, line_start, read_records, split_body, wrong_length_error
from .request import Request, reading_as, trimmed

GZIP_SIGNATURE = b"\x1f\x8b"  # the first bytes of every gzip file
END_OF_FILE = b" \r\n\x00\x1a"  # stripped from a file's end; old DOS programs put Ctrl-Z there

# The first bytes of formats that people pass by mistake, under a text file's suffix.
_SIGNATURES = {
    b"PK\x03\x04": "a zip archive or an .xlsx workbook",
    b"\xd0\xcf\x11\xe0": "an .xls workbook",
    b"PAR1\x15": "a .parquet file",
    b"<stata_dta>": "a Stata .dta file",
    b"$FL2": "an SPSS .sav file",
    b"%PDF": "a PDF document",
}
_CONTROL_CHARACTER = re.compile(rb"[\x01-\x08\x0e-\x19]")
_BYTES_CHECKED_FOR_CONTROLS = 4096
_BYTES_CHECKED_FOR_UTF16 = 2**16  # enough to hold the end of a long header
# UTF-16 puts a zero byte beside each ASCII character, so letters and digits stand between zeros,
# except at the very start. That does not happen where zeros merely pad the fields.
_LETTER_BETWEEN_ZEROS = re.compile(rb"\0\w\0|\A\w\0[\r\n]\0")
_MOST_LINES_SEARCHED = 10_000  # for an accented field; it bounds the time spent in Python

# On a tie the earlier wins: commas also occur in numbers and names, tabs hardly ever.
_SEPARATORS = "\t;|, "
# A separator that no ordinary text contains leaves each line in one piece.
_NO_SEPARATOR = "\x1f"
# Excel lets a first line such as "sep=;" declare the separator.
_EXCEL_DECLARATION = re.compile(rb'"?sep=([^"\n\x80-\xff])"?[,;\t]*\n', re.IGNORECASE)
# R's write.table puts quoted names between spaces. With one column, the next line shows the space.
_R_SPACED_HEADER = re.compile(rb'"[^"\n]*"( "[^"\n]*")+\n|"[^"\n]*"\n"[^"\n]*" ')
# Files with semicolons come from countries that write a decimal comma.
_CUSTOMARY_DECIMAL_MARK = {",": ".", " ": ".", ";": ","}


def read_text(request: Request) -> pd.DataFrame:
    """Read a whole delimited file."""
    data, encoding = _load_as_utf8(request)
    top, layout = find_layout(data, encoding, request)

    # Each copy of the text is freed as soon as the next exists, since a file may be large.
    body = data[line_start(data, layout.first_line) :]
    del data
    grid = split_body(body, layout.first_line, layout, top.positions, request)
    del body

    if encoding.is_guess:
        accented = [*accented_names(top), *accented_cells(grid, top)]
        check_guess(encoding.name, accented, request)
    return to_frame(grid, top, request)


def _load_as_utf8(request: Request) -> tuple[bytes, Encoding]:
    """Return the whole file as UTF-8 lines, and the encoding in which it was read."""
    with reading_as("text", request):
        raw = request.path.read_bytes()
        if raw.startswith(GZIP_SIGNATURE):
            raw = gzip.decompress(raw)
    encoding, mark_length = encoding_from_start(raw, request)
    if encoding is None:
        encoding = Encoding("utf-8") if is_utf8(raw) else guess_encoding(raw, [raw], request)
    data = encoding.to_utf8(raw[mark_length:], request)
    check_is_text(data, request)
    return data.rstrip(END_OF_FILE), encoding


def encoding_from_start(start: bytes, request: Request) -> tuple[Encoding | None, int]:
    """Return any encoding that the options or a file's first bytes settle, and its mark's length.

    Refuse the file if those bytes show that it is in another format.

    The mark is a byte-order mark, a few bytes at the start that name a form of Unicode. Without
    one, letters between zero bytes suggest UTF-16. The encoding is None if nothing settles it.
    """
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            raise InputError(f"{request} is not text but {kind}. Unpack it or correct its suffix.")
    encoding, mark_length = stated_encoding(start, request)
    sample = start[:_BYTES_CHECKED_FOR_UTF16]
    if encoding is None and _LETTER_BETWEEN_ZEROS.search(sample):
        detected = detect_encoding(sample, allow_utf16=True)
        if detected.startswith("utf-16"):
            encoding = Encoding(detected)
    return encoding, mark_length


def guess_encoding(top: bytes, blocks: Iterable[bytes], request: Request) -> Encoding:
    """Guess the encoding of a file that is not UTF-8 throughout, from the columns asked for.

    A stray byte in another column must not spoil those. So the encoding is detected from their
    first accented field, or if they have none, from the file's first accented line. ``top`` holds
    enough of the file to show its layout, and ``blocks`` all of it, in whole lines.

    "Accented" means not ASCII. Only such text can show an encoding.
    """
    lines = list(islice(_accented_lines(blocks), _MOST_LINES_SEARCHED))
    field = None
    # Any fault in the file is reported later, when it is read in the encoding that is chosen here.
    with suppress(InputError, csv.Error), held_back():
        field = _first_accented_field(top, lines, request)
    name = detect_encoding(field or lines[0])
    if field and name == "utf-8":
        warn_if_utf8_by_chance(field.decode(), b"\n".join(lines), request)
    return Encoding(name, is_guess=True)


def _accented_lines(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Yield the lines that are not ASCII."""
    for block in blocks:
        if block.isascii():
            continue
        for match in re.finditer(rb"[^\r\n]+", block):
            if not match[0].isascii():
                yield match[0]


def _first_accented_field(top: bytes, lines: list[bytes], request: Request) -> bytes | None:
    """Return the bytes of the first field in ``lines`` that is selected and is not ASCII.

    The encoding is then guessed from that field, so that unwanted columns cannot sway it. The
    separator and columns are found by reading the file's ``top`` as UTF-8, with bad bytes replaced,
    since separators are ASCII in either case.
    """
    provisional = Encoding("utf-8", is_guess=True)
    top_as_utf8 = provisional.to_utf8(top, request).rstrip(END_OF_FILE)
    table_top, layout = find_layout(top_as_utf8, provisional, request)
    for line in lines:
        # Latin-1 maps each byte to one character and back, so the fields keep their bytes.
        reader = csv.reader([line.decode("latin-1")], delimiter=layout.sep, skipinitialspace=True)
        fields = next(reader)
        if len(fields) < layout.width:
            continue  # a title, or only a part of a record
        for position in table_top.selected_positions:
            if not fields[position].isascii():
                return fields[position].encode("latin-1")
    return None


def check_is_text(data: bytes, request: Request) -> None:
    """Refuse a file that has control characters near its start, as binary files do."""
    if _CONTROL_CHARACTER.search(data, 0, _BYTES_CHECKED_FOR_CONTROLS):
        raise InputError(
            f"{request} is not a text file. Save it as CSV, Excel, Parquet, Stata, SPSS or SAS, "
            "with that format's suffix."
        )


def accented_names(top: TableTop) -> list[AccentedText]:
    """List the names of the selected columns that are not ASCII."""
    names = [top.names[position] for position in top.selected_positions]
    return [AccentedText(top.header.number, name) for name in names if not name.isascii()]


def accented_cells(grid: TextGrid, top: TableTop) -> Iterator[AccentedText]:
    """Yield each selected column's distinct texts that are not ASCII, each with its first line."""
    for position in top.selected_positions:
        cells = grid.cells[position]
        is_ascii = pc.string_is_ascii(cells).to_numpy(zero_copy_only=False)
        accented_rows = np.flatnonzero(~is_ascii)
        encoded = pc.dictionary_encode(cells.take(accented_rows))
        _, first_occurrences = np.unique(encoded.indices.to_numpy(), return_index=True)
        lines = grid.index[accented_rows[first_occurrences]]
        for line, text in zip(lines, encoded.dictionary.to_pylist(), strict=True):
            yield AccentedText(line, text)


def find_layout(data: bytes, encoding: Encoding, request: Request) -> tuple[TableTop, TextLayout]:
    """Find the separator, the header and the columns asked for.

    ``data`` holds the file or its top, already recoded from ``encoding`` to UTF-8.
    """
    start = _first_line_to_read(data, request)
    sep = _stated_separator(data, request) or _choose_separator(data, start, request)
    rows = _first_rows(data, sep, start, request)
    header = find_header(rows, request, "line")
    rows_below = [row for row in rows if row.number > header.number]
    skipped = further_headers(rows_below, request)
    sample = rows_below[len(skipped) :]
    names = _field_names(data, header, sample, sep, request)
    try:
        selection = select_columns(names, request)
    except InputError:
        # A column may seem to be absent only because its name was decoded wrongly.
        if encoding.is_guess:
            accented = [AccentedText(header.number, name) for name in names if not name.isascii()]
            check_guess(encoding.name, accented, request)
        raise

    if sample:
        first_line = sample[0].number
    else:
        last_line = data.count(b"\n") + 1
        first_line = last_line + 1
    top = TableTop(header, selection, sample, _CUSTOMARY_DECIMAL_MARK.get(sep), names, skipped)
    return top, TextLayout(sep, header.number, first_line, len(names))


def shows_layout(top: bytes, request: Request) -> bool:
    """Say whether the top of a file holds all the records that `find_layout` would look at.

    If not, the caller reads more. The separator may not be known yet, so there must be more than
    ``HEAD_ROWS`` records under each candidate.
    """
    start = _first_line_to_read(top, request)
    stated = _stated_separator(top, request)
    separators = [stated] if stated else list(_SEPARATORS)
    for sep in separators:
        with suppress(InputError):  # more of the file would not mend a faulty record
            later_records = islice(read_records(top, sep, start, request), HEAD_ROWS, None)
            if next(later_records, None) is None:
                return False
    return True


def _first_line_to_read(data: bytes, request: Request) -> int:
    """Return the line at which the search for the header begins."""
    if request.header_row:
        return request.header_row
    return 2 if _EXCEL_DECLARATION.match(data) else 1


def _stated_separator(data: bytes, request: Request) -> str | None:
    """Return the separator that the caller or else the file's first line names, if either does."""
    if request.sep:
        return request.sep
    declaration = _EXCEL_DECLARATION.match(data)
    return declaration[1].decode() if declaration else None


def _first_rows(data: bytes, sep: str, start: int, request: Request) -> list[TextRow]:
    """Return the first records from line ``start`` on, with their fields trimmed."""
    rows = []
    for record in islice(read_records(data, sep, start, request), HEAD_ROWS):
        cells = [trimmed(field) for field in record.fields]
        rows.append(TextRow(record.line, cells))
    return rows


class _SeparatorScore(NamedTuple):
    """How well a character splits a file. Scores compare field by field, in this order."""

    gives_several_columns: bool
    is_not_a_space: bool
    header_has_a_word: bool
    share_of_usual_width: float


def _choose_separator(data: bytes, start: int, request: Request) -> str:
    """Choose the character that splits the most lines, the header among them, equally.

    Tab, semicolon, bar, comma and space are each tried on the first records, and the best score
    wins. If none gives a table, the file has one column, and a character that never occurs is used.
    """
    # R's write.table gives itself away by quoted names with spaces between them.
    if _R_SPACED_HEADER.match(_two_lines_from(data, start)):
        return " "
    scores = {}
    errors = []
    for sep in _SEPARATORS:
        try:
            rows = _first_rows(data, sep, start, request)
        except InputError as error:
            errors.append(error)
            continue
        score = _score_separator(sep, rows, request)
        if score is not None:
            scores[sep] = score

    # If nothing but a space works, the true separator is probably one that met a faulty record.
    has_better_than_space = any(sep != " " for sep in scores)
    if errors and not has_better_than_space:
        raise errors[0]
    return max(scores, key=lambda sep: scores[sep], default=_NO_SEPARATOR)


def _score_separator(sep: str, rows: list[TextRow], request: Request) -> _SeparatorScore | None:
    """Score a separator by the ``rows`` that it gives, or return None if they are not a table.

    Scores compare in order: several columns beat one, any separator beats a space, and a header
    with a word beats one of numbers. Last comes the share of rows that have the commonest number of
    fields. ``n_values`` counts a row's numeric cells, and ``n_filled`` those that are not empty.
    """
    if not rows:
        return None
    header = rows[0] if request.header_row else likely_header(rows)
    if len(header.cells) <= 1:
        return None
    width, rows_of_that_width = _usual_width(rows)
    # Spaces between words do not make a table: it takes numbers in several columns.
    if sep == " " and (width == 1 or not any(row.n_values for row in rows)):
        return None
    return _SeparatorScore(
        gives_several_columns=width > 1,
        is_not_a_space=sep != " ",
        header_has_a_word=header.n_values < header.n_filled,
        share_of_usual_width=rows_of_that_width / len(rows),
    )


def _usual_width(rows: list[TextRow]) -> tuple[int, int]:
    """Return the commonest number of fields (the larger on a tie), and how many rows have it."""
    frequencies = Counter(len(row.cells) for row in rows)
    commonest = max(frequencies, key=lambda width: (frequencies[width], width))
    return commonest, frequencies[commonest]


def _field_names(
    data: bytes, header: TextRow, sample: list[TextRow], sep: str, request: Request
) -> list[str]:
    """Return a name, perhaps empty, for each field of a record.

    These are the header's cells, unless the header is longer or shorter than the first records,
    ``sample``. It is longer if it ends in spare separators, and shorter if R wrote row names.
    """
    names = header.cells
    if not sample:
        return names
    width, _ = _usual_width(sample)
    if width < len(names) and not any(names[width:]):
        return names[:width]

    has_one_more_field = all(len(row.cells) == len(names) + 1 for row in sample)
    if not has_one_more_field or _records_end_in_separator(data, header, sample):
        return names
    _check_row_names(data, header, sample, sep, request)
    return ["", *names]


def _records_end_in_separator(data: bytes, header: TextRow, sample: list[TextRow]) -> bool:
    """Say whether the records' last field is only the trace of a separator at each line's end.

    Lines such as ``1,2,`` under the header ``a,b`` have an extra field, which is always empty. That
    must be told from the extra first field of R's row names.
    """
    if any(row.cells[-1] for row in sample):
        return False
    # R writes a real column of empty texts as "".
    first_record = _two_lines_from(data, sample[0].number).partition(b"\n")[0]
    is_empty_column = _is_quoted_as_by_r(data, header, sample) and first_record.endswith(b'""')
    return not is_empty_column


def _check_row_names(
    data: bytes, header: TextRow, sample: list[TextRow], sep: str, request: Request
) -> None:
    """Check that the records' one extra field can be R's row names, and warn if that is in doubt.

    R's ``write.table`` starts each record with a distinct name, by default its number in quotation
    marks, and gives that column no field in the header.
    """
    first_fields = [row.cells[0] for row in sample]
    are_distinct = len(set(first_fields)) == len(sample)
    are_numbered = first_fields == [str(number) for number in range(1, len(sample) + 1)]
    are_quoted = _is_quoted_as_by_r(data, header, sample)

    # Between commas, an extra field is more likely to come from an unquoted decimal comma.
    are_plausible = are_quoted or are_numbered or sep != ","
    if not are_distinct or not are_plausible:
        first_record = sample[0]
        layout = TextLayout(sep, header.number, first_record.number, len(header.cells))
        raise wrong_length_error(first_record.number, len(first_record.cells), layout, request)

    # Without R's quotation marks, unquoted decimal commas or a lost name look the same.
    if not are_quoted and (sep == "," or not are_numbered):
        warn(
            f"Each record of {request} has one more field than the header, so the first was "
            "taken for R's row names. If it is not, complete the header, and put quotation "
            f"marks around fields that contain {sep!r}.",
            DataWarning,
        )


def _is_quoted_as_by_r(data: bytes, header: TextRow, sample: list[TextRow]) -> bool:
    """Say whether both the header and the first record begin with a quotation mark."""
    lines = (header.number, sample[0].number)
    return all(_two_lines_from(data, line).startswith(b'"') for line in lines)


def _two_lines_from(data: bytes, line: int) -> bytes:
    """Return a line and the one after it."""
    return b"".join(islice(io.BytesIO(data), line - 1, line + 1))
