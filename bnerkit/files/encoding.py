"""Turn a text file's bytes into UTF-8, and judge an encoding that had to be guessed."""

from __future__ import annotations

import codecs
import gzip
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from ..errors import DataWarning, InputError, warn
from .request import Request, option, reading_as

GZIP = b"\x1f\x8b"
END_OF_FILE = b" \r\n\x00\x1a"  # old DOS programs end a file with Ctrl-Z
# The UTF-32 marks come first because one begins like UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_SIGNATURES = {
    b"PK\x03\x04": "a zip archive or an .xlsx workbook",
    b"\xd0\xcf\x11\xe0": "an .xls workbook",
    b"PAR1\x15": "a .parquet file",
    b"<stata_dta>": "a Stata .dta file",
    b"$FL2": "an SPSS .sav file",
    b"%PDF": "a PDF document",
}
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_WESTERN = "àáâãäåæçèéêëìíîïñòóôõöøùúûüœ"
# Other alphabets read as cp1252 give symbols, Icelandic letters or long runs of accents.
_NOT_WESTERN = re.compile(
    rf"[^\x00-\x7f{_WESTERN}{_WESTERN.upper()}ß\xa0€£ºª°·´‘’“”–—«»¿¡…²µ]|[À-ÿ]{{4}}"
    r"|[a-z][£¿¡]|[£¿][a-zó]"
)


class Encoding(NamedTuple):
    """A codec's name. Under a ``guess``, bytes that do not fit are left to `review_guess`."""

    name: str
    guess: str | None = None

    def to_utf8(self, raw: bytes, request: Request, first_line: int = 1) -> bytes:
        """Recode some whole lines, and end each with a plain line feed."""
        if self.guess:
            raw = raw.decode(self.name, errors="replace").encode()
        elif self.name != "utf-8" or not raw.isascii():
            raw = _decode(raw, self.name, request, first_line).encode()
        return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in raw else raw

    @property
    def can_be_cut(self) -> bool:
        """Whether each line can be decoded alone, and ends in the bytes that it does in ASCII."""
        with suppress(LookupError, TypeError, UnicodeError):
            has_state = re.match("iso2022|utf-7|hz|.*escape", codecs.lookup(self.name).name)
            return not has_state and "\r\n".encode(self.name) == b"\r\n"
        return False


def load_utf8(request: Request) -> tuple[bytes, str | None]:
    """Return the whole file as plain UTF-8 lines, and any guessed encoding."""
    with reading_as("text", request):
        raw = request.path.read_bytes()
        if raw.startswith(GZIP):
            raw = gzip.decompress(raw)
    stated, skipped = stated_encoding(raw, request)
    encoding = stated or guess_encoding([raw])
    data = encoding.to_utf8(raw[skipped:], request)
    check_is_text(data, request)
    return data.rstrip(END_OF_FILE), encoding.guess


def stated_encoding(start: bytes, request: Request) -> tuple[Encoding | None, int]:
    """Return any encoding that the options or the first bytes settle, and its mark's length."""
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            raise InputError(f"{request} is not text but {kind}. Unpack it or correct its suffix.")
    for mark, name in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return Encoding(name), len(mark)
    if re.fullmatch("(?i)utf.?8.?sig", str(request.encoding)):
        return Encoding("utf-8"), 0
    known = request.encoding or _unmarked_utf16(start)
    return Encoding(known) if known else None, 0


def guess_encoding(blocks: Iterable[bytes]) -> Encoding:
    """Take text for UTF-8, unless most of what is not ASCII in it is invalid as that."""
    valid = invalid = 0
    for raw in blocks:
        if not raw.isascii():
            text = raw.decode(errors="replace")
            faults = text.count("\ufffd") - raw.count("\ufffd".encode())
            valid += len(text) - len(text.encode("ascii", errors="ignore")) - faults
            invalid += faults
    name = "utf-8" if valid >= invalid else "cp1252"
    return Encoding(name, name if invalid else None)


def check_is_text(top: bytes, request: Request) -> None:
    """Refuse a file that begins with control characters."""
    if _CONTROL.search(top, 0, 4096):
        raise InputError(
            f"{request} is not a text file. Save it as CSV, Excel, Parquet, Stata, SPSS or SAS, "
            "with that format's suffix."
        )


def review_guess(guess: str, accented: Iterable[tuple[int | str, str]], request: Request) -> None:
    """Warn of a guessed encoding, or refuse it, given the lines or places of the texts at stake."""
    example = None
    for line, text in accented:
        place = line if isinstance(line, str) else f"line {line}"
        at = f"{text!r} {'in' if isinstance(line, str) else 'on'} {place}"
        if guess == "utf-8" and "\ufffd" in text:
            raise InputError(
                f"{request} is mostly UTF-8, but {at} is in another encoding. "
                f"Save it all as UTF-8, or name the encoding, as in {option('encoding', 'cp1252')}."
            )
        if guess == "cp1252" and _NOT_WESTERN.search(text):
            raise InputError(
                f"{request} is not UTF-8, and its code page cannot be told: as Western European "
                f"text, {place} would hold {text!r}. Name the encoding, as in "
                f"{option('encoding', 'cp1250')} for Central Europe, cp1251 for Cyrillic, cp1254 "
                "for Turkish or cp1252 for Western Europe."
            )
        example = example or at
    if example and guess == "cp1252":
        warn(
            f"{request} is not UTF-8 and was read as cp1252 (Western European), which gives "
            f"{example}. Confirm with {option('encoding', 'cp1252')}, or name another encoding.",
            DataWarning,
        )


def _unmarked_utf16(raw: bytes) -> str | None:
    head = raw[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(raw: bytes, encoding: str, request: Request, first_line: int) -> str:
    try:
        return raw.decode(encoding)
    except (LookupError, TypeError):
        raise InputError(
            f"encoding={encoding!r} is not known. Try 'utf-8', 'utf-16' or a code page such as "
            "'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        above = error.object[: error.start].decode(encoding, errors="replace")
        line = first_line + len(re.findall("\r\n?|\n", above))
        raise InputError(
            f"Line {line} of {request} is not in the encoding {encoding}. Save the file as UTF-8, "
            f"or name its encoding, as in {option('encoding', 'cp1252')}."
        ) from None
