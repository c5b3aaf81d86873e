"""Turn a file's bytes into UTF-8, which is all that the later steps read.

An *encoding* is the rule that maps bytes to characters. The caller may name it, or the file may,
by a *byte-order mark* in its first bytes. Otherwise the library charset-normalizer detects it.

A *code page* is an older encoding with one byte for each character. Almost any bytes are valid in
any code page, so which one a file uses can only be guessed. The guess is always cp1252 (Western
European), and `check_guess` makes sure that it is never made in silence.

Here a text is called *accented* if it has any character outside ASCII. Only such texts can be
misread, since UTF-8 and the code pages agree on ASCII.
"""

from __future__ import annotations

import codecs
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from ..errors import DataWarning, InputError, warn
from .request import Request, option

# The UTF-32 marks come first because one begins like UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_UNICODE_FORMS = {"utf_8": "utf-8", "utf_16_le": "utf-16-le", "utf_16_be": "utf-16-be"}
_REPLACEMENT = "\ufffd"  # the character that Python puts in place of bytes that do not decode

_WESTERN_LETTERS = "àáâãäåæçèéêëìíîïñòóôõöøùúûüœ"
_WESTERN_CHARACTERS = _WESTERN_LETTERS + _WESTERN_LETTERS.upper() + "ß\xa0€£ºª°·´‘’“”–—«»¿¡…²µ"
# What other encodings look like when they are misread as cp1252.
_SIGNS_OF_MISREADING = (
    rf"[^\x00-\x7f{_WESTERN_CHARACTERS}]",  # rare symbols, or Icelandic letters
    "[À-ÿ]{4}",  # a long run of accents, as Cyrillic gives
    "[a-z][£¿¡]|[£¿][a-zó]",  # a symbol within a word, as Polish gives
    "Â[\xa0-\xba]|Ã[\xa1-\xba]",  # two characters for one letter, as UTF-8 gives
)
_MISREAD_AS_WESTERN = re.compile("|".join(_SIGNS_OF_MISREADING))


class Encoding(NamedTuple):
    """An encoding's name, and whether it is only a guess.

    Bytes that do not fit an encoding are an error, unless it is a guess. Then they are replaced,
    and `check_guess` objects only if they are in the columns that were asked for.
    """

    name: str
    is_guess: bool = False

    def to_utf8(self, raw: bytes, request: Request, first_line: int = 1) -> bytes:
        """Recode some whole lines as UTF-8, and end each with a plain line feed.

        ``first_line`` is their place in the file, for error messages.
        """
        if self.is_guess:
            recoded = raw.decode(self.name, errors="replace").encode()
        elif self.name == "utf-8" and raw.isascii():
            recoded = raw
        else:
            recoded = _decode_strictly(raw, self.name, request, first_line).encode()
        if b"\r" not in recoded:
            return recoded
        return recoded.replace(b"\r\n", b"\n").replace(b"\r", b"\n")

    @property
    def can_be_cut(self) -> bool:
        """Whether a file in this encoding can be cut at its line ends, and decoded in pieces.

        That fails if lines end in other bytes than in ASCII, as in UTF-16. It also fails if the
        meaning of a byte depends on those before it, as in the encodings with escape sequences.
        """
        try:
            standard_name = codecs.lookup(self.name).name
            line_end = "\r\n".encode(self.name)
        except (LookupError, TypeError, UnicodeError):
            return False
        has_escapes = re.match("iso2022|utf-7|hz|.*escape", standard_name)
        return not has_escapes and line_end == b"\r\n"


class AccentedText(NamedTuple):
    """A text that depends on the encoding. Its ``place`` is a line, or words like "the header"."""

    place: int | str
    text: str

    @property
    def where(self) -> str:
        """The place, in words."""
        if isinstance(self.place, str):
            return self.place
        return f"line {self.place}"

    @property
    def citation(self) -> str:
        """The text and its place, as in ``'León' on line 3``."""
        preposition = "in" if isinstance(self.place, str) else "on"
        return f"{self.text!r} {preposition} {self.where}"


def stated_encoding(start: bytes, request: Request) -> tuple[Encoding | None, int]:
    """Return the encoding that a byte-order mark or else the caller states, and the mark's length.

    ``start`` holds the file's first bytes. The encoding is None if neither states one.
    """
    for mark, name in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return Encoding(name), len(mark)
    if not request.encoding:
        return None, 0
    # Python's name for UTF-8 with a mark would put a mark before every piece that is encoded.
    if re.fullmatch("(?i)utf.?8.?sig", str(request.encoding)):
        return Encoding("utf-8"), 0
    return Encoding(request.encoding), 0


def detect_encoding(sample: bytes, *, allow_utf16: bool = False) -> str:
    """Ask charset-normalizer which form of Unicode some bytes are in. If none, name cp1252.

    The library ranks encodings by how much the result looks like prose, which a table does not.
    So no result is ruled out for its looks, and cp1252 is not entered in the ranking, where it can
    beat valid UTF-8 such as "€5". Nor is UTF-16 by default, since it turns any bytes into letters.
    """
    import charset_normalizer

    candidates = list(_UNICODE_FORMS) if allow_utf16 else ["utf_8"]
    ranking = charset_normalizer.from_bytes(
        sample, cp_isolation=candidates, threshold=math.inf, preemptive_behaviour=False
    )
    for match in ranking:
        # UTF-16 in the wrong byte order may look like prose too, but has no line ends.
        if not allow_utf16 or re.search("[\r\n]", str(match)):
            return _UNICODE_FORMS[match.encoding]
    return "cp1252"


def is_utf8(raw: bytes) -> bool:
    """Say whether some bytes are UTF-8 throughout. ASCII is, and needs no detection."""
    return raw.isascii() or detect_encoding(raw) == "utf-8"


def check_guess(guess: str, texts: Iterable[AccentedText], request: Request) -> None:
    """Refuse a guessed encoding if it garbles any of the texts, and warn if it is a code page.

    ``texts`` are the accented names and cells that the caller asked for, as the guess decodes them.
    If there are none, then the guess does not matter, and nothing is said.
    """
    example = None
    for accented in texts:
        if guess == "utf-8" and _REPLACEMENT in accented.text:
            raise InputError(
                f"{request} is mostly UTF-8, but {accented.citation} is in another encoding. "
                f"Save it all as UTF-8, or name the encoding, as in {option('encoding', 'cp1252')}."
            )
        if guess == "cp1252" and _MISREAD_AS_WESTERN.search(accented.text):
            raise InputError(
                f"{request} is not UTF-8, and its code page cannot be told: as Western European "
                f"text, {accented.where} would hold {accented.text!r}. Name the encoding, as in "
                f"{option('encoding', 'cp1250')} for Central Europe, cp1251 for Cyrillic, cp1254 "
                "for Turkish or cp1252 for Western Europe."
            )
        if example is None:
            example = accented.citation
    if example and guess == "cp1252":
        warn(
            f"{request} is not UTF-8 and was read as cp1252 (Western European), which gives "
            f"{example}. Confirm with {option('encoding', 'cp1252')}, or name another encoding.",
            DataWarning,
        )


def warn_if_utf8_by_chance(example: str, surroundings: bytes, request: Request) -> None:
    """Warn if a selected text is UTF-8, while most accented text in the file around it is not.

    A short text in another encoding can be valid UTF-8 by chance: "女" in GBK reads as "Ů".
    """
    text = surroundings.decode(errors="replace")
    n_accented = len(text) - len(text.encode("ascii", errors="ignore"))
    n_invalid = text.count(_REPLACEMENT)
    if n_invalid > n_accented / 2:
        warn(
            f"{request} is mostly not UTF-8, but the columns asked for were read as that, which "
            f"gives {example!r}. If that is wrong, name the encoding, as in "
            f"{option('encoding', 'cp1252')}.",
            DataWarning,
        )


def _decode_strictly(raw: bytes, encoding: str, request: Request, first_line: int) -> str:
    """Decode some lines, or raise an error that names the first line that does not fit."""
    try:
        return raw.decode(encoding)
    except (LookupError, TypeError):
        raise InputError(
            f"encoding={encoding!r} is not known. Try 'utf-8', 'utf-16' or a code page such as "
            "'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        text_above = error.object[: error.start].decode(encoding, errors="replace")
        line_ends_above = re.findall("\r\n?|\n", text_above)
        line = first_line + len(line_ends_above)
        raise InputError(
            f"Line {line} of {request} is not in the encoding {encoding}. Save the file as UTF-8, "
            f"or name its encoding, as in {option('encoding', 'cp1252')}."
        ) from None
