"""Text in Stata, SPSS and SAS files that do not say how it is encoded.

Their reader would take it for Western European. It is read byte for byte instead, and judged as a
text file is.
"""

from __future__ import annotations

import mmap
import re
import struct
from collections.abc import Mapping

from .encoding import guessed, review_guess
from .request import Request, reading_as

AS_BYTES = "ISO-8859-1"  # each byte is one character
_SAS_ENCODING = 70  # the header's byte that names it, or is 0
# SPSS's record of the machine: type 7, subtype 3, and 8 numbers of 4 bytes, the code page last.
_SPSS_MACHINE = re.compile(rb"\x07\0\0\0\x03\0\0\0\x04\0\0\0\x08\0\0\0.{28}(.{4})", re.S)
_SPSS_ENCODING = struct.pack("<3i", 7, 20, 1)  # begins the record that names it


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
    data, guess = guessed("\0".join(texts).encode(AS_BYTES))
    decoded = dict(zip(texts, data.decode().split("\0"), strict=True))
    if guess and review:
        review_guess(guess, ((places[old], new) for old, new in decoded.items()), request)
    return decoded
