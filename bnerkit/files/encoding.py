"""Turn a text file's bytes into UTF-8, and judge an encoding that had to be guessed."""

from __future__ import annotations

import codecs
import gzip
import re
from collections.abc import Iterable

from ..errors import DataWarning, InputError, warn
from .request import Request, option, reading_as

# The UTF-32 marks come first because one begins like UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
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


def load_utf8(request: Request, raw: bytes | None = None) -> tuple[bytes, str | None]:
    """Return the file, or its ``raw`` bytes, as plain UTF-8 lines; and any guessed encoding."""
    with reading_as("text", request):
        raw = request.path.read_bytes() if raw is None else raw
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
    for signature, kind in _SIGNATURES.items():
        if raw.startswith(signature):
            raise InputError(f"{request} is not text but {kind}. Unpack it or correct its suffix.")
    data, guess = _as_utf8(raw, request)
    if _CONTROL.search(data, 0, 4096):
        raise InputError(
            f"{request} is not a text file. Save it as CSV, Excel, Parquet, Stata, SPSS or SAS, "
            "with that format's suffix."
        )
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Old DOS programs end a file with Ctrl-Z.
    return data.rstrip(b" \n\x00\x1a"), guess


def has_byte_lines(start: bytes, request: Request) -> bool:
    """Tell from a file's first bytes whether it can be cut wherever a byte is a line feed."""
    wide = b"\x00" in start or re.match("(?i)utf.?(16|32)", request.encoding or "")
    return not wide and not start.startswith((b"\x1f\x8b", *_SIGNATURES))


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


def _as_utf8(raw: bytes, request: Request) -> tuple[bytes, str | None]:
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark))
    known = next(marked, None) or request.encoding or _unmarked_utf16(raw)
    if known:
        return _decode(raw, known, request).encode(), None
    return guessed(raw)


def guessed(raw: bytes) -> tuple[bytes, str | None]:
    """Return bytes of unknown encoding as UTF-8, and the encoding if it is only a guess."""
    if raw.isascii():
        return raw, None
    text = raw.decode(errors="replace")
    invalid = text.count("\ufffd") - raw.count("\ufffd".encode())
    if not invalid:
        return raw, None
    valid = len(text) - len(text.encode("ascii", errors="ignore")) - invalid
    if valid >= invalid:
        return text.encode(), "utf-8"
    return raw.decode("cp1252", errors="replace").encode(), "cp1252"


def _unmarked_utf16(raw: bytes) -> str | None:
    head = raw[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(raw: bytes, encoding: str, request: Request) -> str:
    try:
        return raw.decode(encoding)
    except (LookupError, TypeError):
        raise InputError(
            f"encoding={encoding!r} is not known. Try 'utf-8', 'utf-16' or a code page such as "
            "'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise InputError(
            f"Line {line} of {request} is not in the encoding {encoding}. Save the file as UTF-8, "
            f"or name its encoding, as in {option('encoding', 'cp1252')}."
        ) from None
