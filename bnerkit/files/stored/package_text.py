"""Decode the text in Stata, SPSS and SAS files, where pyreadstat would not do it rightly.

Older files do not say how they are encoded, and pyreadstat would take them for Western European.
Their text is read *byte for byte* instead: as Latin-1, which has one character for each byte, so
that the bytes can be recovered. They are then decoded as those of a text file are.

Stata's *long texts* (its type ``strL``) are a second case, since pyreadstat reads them only if they
are UTF-8. pandas reads the others.
"""

from __future__ import annotations

import mmap
import re
import struct
from collections.abc import Mapping
from typing import BinaryIO

import pandas as pd
from pandas.io.stata import StataReader

from ...errors import InputError
from ..encoding import AccentedText, check_guess, detect_encoding, is_utf8
from ..request import Request, option, reading_as

BYTE_FOR_BYTE = "ISO-8859-1"  # Latin-1, under a name that both Python and pyreadstat know

_HEADER_BYTES = 100  # enough to hold Stata's release and SAS's encoding
_FIRST_UTF8_STATA_RELEASE = 118  # the format of Stata 14
_SAS_ENCODING_BYTE = 70  # the offset of the header's byte that names the encoding, or is 0

_SPSS_SEARCH_BYTES = 2**24  # how far into the file the two records below are sought
# SPSS's record of the machine: type 7, subtype 3, and 8 numbers of 4 bytes, the code page last.
_SPSS_MACHINE_RECORD = re.compile(
    rb"\x07\0\0\0\x03\0\0\0\x04\0\0\0\x08\0\0\0.{28}(?P<code_page>.{4})", re.DOTALL
)
_SPSS_LAST_VAGUE_CODE_PAGE = 4  # the codes 1 to 4 say only "8 bits"
_SPSS_ENCODING_RECORD = struct.pack("<3i", 7, 20, 1)  # begins the record that names the encoding


def states_its_encoding(request: Request) -> bool:
    """Say whether the file's format or its header settles the encoding."""
    suffix = request.path.suffix.lower()
    with reading_as("a data file", request), request.path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if suffix in (".sav", ".zsav"):
            return _spss_states_its_encoding(file)
    if suffix == ".dta":
        release = re.search(rb"<release>(\d+)", header)
        return release is not None and int(release[1]) >= _FIRST_UTF8_STATA_RELEASE
    if suffix == ".sas7bdat":
        return len(header) > _SAS_ENCODING_BYTE and header[_SAS_ENCODING_BYTE] != 0
    return suffix == ".por"  # a portable file has its own table of characters


def _spss_states_its_encoding(file: BinaryIO) -> bool:
    """Say whether an SPSS file names its encoding, or gives the number of a definite code page."""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        names_encoding = data.find(_SPSS_ENCODING_RECORD, 0, _SPSS_SEARCH_BYTES) >= 0
        code_pages = _SPSS_MACHINE_RECORD.findall(data, 0, _SPSS_SEARCH_BYTES)
    if names_encoding:
        return True
    if not code_pages:
        return False
    return int.from_bytes(code_pages[0], "little") > _SPSS_LAST_VAGUE_CODE_PAGE


def decode_name(name: str) -> str:
    """Decode a column's name that was read byte for byte, so that the caller's can be matched.

    Nothing is checked here, because the column may not be wanted.
    """
    if name.isascii():
        return name
    raw = name.encode(BYTE_FOR_BYTE)
    return raw.decode(detect_encoding(raw), errors="replace")


def decode_texts(places: Mapping[str, str], request: Request) -> dict[str, str]:
    """Decode texts that were read byte for byte, and return the new form of each that changes.

    ``places`` maps each text to words that say where it stands, for messages. Unless all the texts
    are UTF-8, the encoding is guessed from the first that is not ASCII, and checked on them all.
    """
    raw_texts = {text: text.encode(BYTE_FOR_BYTE) for text in places if not text.isascii()}
    if is_utf8(b"\n".join(raw_texts.values())):
        return {text: raw.decode() for text, raw in raw_texts.items()}

    guess = detect_encoding(next(iter(raw_texts.values())))
    decoded = {text: raw.decode(guess, errors="replace") for text, raw in raw_texts.items()}
    accented = [AccentedText(places[text], decoded[text]) for text in decoded]
    check_guess(guess, accented, request)
    return decoded


class _ByteForByteStataReader(StataReader):
    """pandas' reader of Stata files, made to read all text as Latin-1.

    It does so by itself for formats before 118, and has no argument to ask it of later ones.
    """

    def _set_encoding(self) -> None:
        """Use Latin-1 whatever the file's format."""
        self._encoding = BYTE_FOR_BYTE


def read_long_texts(
    positions: Mapping[str, int], encoding: str, request: Request
) -> dict[str, pd.Series]:
    """Read Stata's columns of long texts in some encoding. ``positions`` gives them by name."""
    with reading_as("a Stata file", request), _ByteForByteStataReader(request.path) as reader:
        # pandas may spell a name that is not ASCII in another way, so columns go by position.
        all_names = list(reader.variable_labels())
        stored_names = {name: all_names[position] for name, position in positions.items()}
        stored = reader.read(
            columns=list(stored_names.values()), convert_dates=False, convert_categoricals=False
        )

    def decode(text: str) -> str:
        return text.encode(BYTE_FOR_BYTE).decode(encoding)

    try:
        return {name: stored[stored_name].map(decode) for name, stored_name in stored_names.items()}
    except (UnicodeDecodeError, LookupError) as error:
        raise undecodable_error(request, error) from error


def undecodable_error(request: Request, error: Exception) -> InputError:
    """Word the error for text that is not in the encoding that the file or the caller names."""
    return InputError(
        f"The text in {request} cannot be decoded ({error}). Name its encoding, as in "
        f"{option('encoding', 'cp1252')}."
    )
