"""Text in Stata, SPSS and SAS files that do not say how it is encoded.

Their reader would take it for Western European. It is read byte for byte instead, and judged as a
text file is.
"""

from __future__ import annotations

import mmap
import re
import shutil
import struct
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError
from .encoding import guess_encoding, review_guess
from .request import Request, option, reading_as

AS_BYTES = "ISO-8859-1"  # each byte is one character
_SAS_ENCODING = 70  # the header's byte that names it, or is 0
# SPSS's record of the machine: type 7, subtype 3, and 8 numbers of 4 bytes, the code page last.
_SPSS_MACHINE = re.compile(rb"\x07\0\0\0\x03\0\0\0\x04\0\0\0\x08\0\0\0.{28}(.{4})", re.S)
_SPSS_ENCODING = struct.pack("<3i", 7, 20, 1)  # begins the record that names it
# Stata's map has 14 offsets. The 11th is that of its long texts, and the 12th of what follows them.
_STATA_MAP, _LONG_TEXTS = "14Q", 10
_BINARY = 129  # the type of a strL that is not text


def states_its_encoding(request: Request) -> bool:
    """Say whether the file's format or its header settles the encoding."""
    suffix = request.path.suffix.lower()
    with reading_as("a data file", request), request.path.open("rb") as file:
        head = file.read(100)
        if suffix == ".dta":
            release = re.search(rb"<release>(\d+)", head)
            return release is not None and int(release[1]) >= 118
        if suffix in (".sav", ".zsav"):
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                code = b"".join(_SPSS_MACHINE.findall(data, 0, 2**24)[:1])
                is_named = data.find(_SPSS_ENCODING, 0, 2**24) >= 0
            return is_named or int.from_bytes(code, "little") > 4  # 1 to 4 say only "8 bits"
    return suffix == ".por" or (suffix == ".sas7bdat" and any(head[_SAS_ENCODING:][:1]))


def recoded(places: Mapping[str, str], request: Request, *, review: bool = True) -> dict[str, str]:
    """Decode the texts that are not ASCII. ``places`` says where each stands, for messages."""
    texts = [text for text in places if not text.isascii()]
    if not texts:
        return {}
    raw = "\0".join(texts).encode(AS_BYTES)
    name, guess = guess_encoding([raw])
    decoded = dict(zip(texts, raw.decode(name, errors="replace").split("\0"), strict=True))
    if guess and review:
        review_guess(guess, ((places[old], new) for old, new in decoded.items()), request)
    return decoded


@contextmanager
def legible_long_texts(request: Request) -> Iterator[Path]:
    """Yield a Stata file whose strL cells are UTF-8: the file itself, or else a recoded copy.

    If the encoding is still to be guessed, the copy has one character for each of their bytes.
    """
    with reading_as("a Stata file", request), request.path.open("rb") as file:
        head = file.read(2000)
        order = ">" if b"<byteorder>MSF" in head else "<"
        at = head.rindex(b"<map>") + len(b"<map>")
        offsets = list(struct.unpack_from(order + _STATA_MAP, head, at))
        start, stop = offsets[_LONG_TEXTS : _LONG_TEXTS + 2]
        file.seek(start)
        entry = struct.Struct(order + ("11sBI" if b"<release>117" in head else "15sBI"))
        cells = list(_long_texts(file.read(stop - start), entry))
    if guess_encoding(text for _, kind, text in cells if kind != _BINARY).guess is None:
        yield request.path
        return
    encoding = request.encoding or ("utf-8" if states_its_encoding(request) else AS_BYTES)
    section = bytearray(b"<strls>")
    for key, kind, text in cells:
        try:
            text = text if kind == _BINARY else text.decode(encoding).encode()
        except (UnicodeDecodeError, LookupError) as error:
            raise undecodable(request, error) from error
        section += entry.pack(key, kind, len(text)) + text
    section += b"</strls>"
    offsets = [x + (len(section) - (stop - start)) * (x >= stop) for x in offsets]
    with tempfile.TemporaryDirectory() as folder:
        with reading_as("a Stata file", request), request.path.open("rb") as file:
            shutil.copyfile(request.path, path := Path(folder, "recoded.dta"))
            with path.open("rb+") as copy:
                copy.seek(at)
                copy.write(struct.pack(order + _STATA_MAP, *offsets))
                copy.seek(start)
                file.seek(stop)
                copy.write(section + file.read())
                copy.truncate()
        yield path


def undecodable(request: Request, error: Exception) -> InputError:
    """Word the error for text that is not in the encoding that the file or the caller names."""
    return InputError(
        f"The text in {request} cannot be decoded ({error}). Name its encoding, as in "
        f"{option('encoding', 'cp1252')}."
    )


def _long_texts(section: bytes, entry: struct.Struct) -> Iterator[tuple[bytes, int, bytes]]:
    at = len(b"<strls>")
    while section.startswith(b"GSO", at):
        key, kind, length = entry.unpack_from(section, at)
        at += entry.size + length
        yield key, kind, section[at - length : at]
