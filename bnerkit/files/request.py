"""What the caller asked of a file, and the small helpers that every reader needs.

Each reader takes a `Request`. The helpers clean names for comparison, and word error messages.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError, check_choice, check_count

# A function that is given the names in a file's header, and returns those to read.
ColumnChooser = Callable[[list[str]], Iterable[str]]

# The characters that are stripped from both ends of a name or a cell. Besides ordinary white space,
# fixed-width exports pad with NUL, and web pages leave no-break and zero-width spaces.
PADDING = " \t\r\n\x00\xa0\u2009\u200b\u202f\u3000\ufeff"

_SPECIAL_IN_A_SHELL = " ;|'&()<>"


@dataclass(frozen=True)
class Request:
    """The checked arguments of `read_table`, which describes each of them.

    In a message, a request prints as its file's path in quotes.
    """

    path: Path
    columns: tuple[str, ...] | ColumnChooser | None
    codes: tuple[str, ...]
    sep: str | None
    missing: tuple[str, ...] | None
    sheet: str | int | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    value_labels: bool = True

    def __post_init__(self) -> None:
        """Refuse options that no file could satisfy."""
        if self.sep is not None and not _is_separator(self.sep):
            raise InputError(f"sep must be one character, such as ';', or 'tab', not {self.sep!r}.")
        if self.decimal is not None:
            check_choice("decimal", self.decimal, [".", ","])
        if self.thousands is not None:
            check_choice("thousands", self.thousands, [",", ".", " ", "'"])
            if self.thousands == self.decimal:
                raise InputError(f"decimal and thousands cannot both be {self.decimal!r}.")
        if self.header_row is not None:
            check_count("header_row", self.header_row, 1)

    def __str__(self) -> str:
        return f"'{self.path}'"

    @property
    def decimal_mark(self) -> str | None:
        """The decimal mark that the options state, or imply by using the other for thousands."""
        if self.decimal:
            return self.decimal
        if self.thousands == ",":
            return "."
        if self.thousands == ".":
            return ","
        return None


def option(name: str, value: str | int) -> str:
    """Spell an option for Python and for the command line, as in ``sep=";" (--sep ";")``."""
    in_python = f'"{value}"' if isinstance(value, str) else value
    needs_quotes = any(char in _SPECIAL_IN_A_SHELL for char in str(value))
    in_shell = in_python if needs_quotes else value
    flag = "--" + name.replace("_", "-")
    return f"{name}={in_python} ({flag} {in_shell})"


def trimmed(text: str) -> str:
    """Strip the padding from a text, and join each letter and its accent into one character.

    Unicode can store "é" as one character or as two. Its normal form NFC makes them equal.
    """
    return unicodedata.normalize("NFC", text.strip(PADDING))


def folded(name: str) -> str:
    """Return the form in which names are compared: trimmed, in lower case, with single spaces."""
    words = trimmed(name).casefold().split()
    return " ".join(words)


@contextmanager
def reading_as(kind: str, request: Request) -> Iterator[None]:
    """Turn a library's failure on a damaged file into an `InputError`.

    ``kind`` names the format for the message, such as "a workbook".
    """
    try:
        yield
    except (InputError, MemoryError):
        raise
    # The readers' exception classes share no narrower base.
    except Exception as error:
        raise InputError(
            f"{request} cannot be read as {kind}: it is damaged or in another format ({error})."
        ) from error


def _is_separator(sep: object) -> bool:
    """Say whether this is one ASCII character that has no other role in a CSV file."""
    return isinstance(sep, str) and len(sep) == 1 and sep.isascii() and sep not in '"\r\n\0'
