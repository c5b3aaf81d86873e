"""What the caller asked of a file, and how messages name the options."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError, check_choice, check_count

ColumnChooser = Callable[[list[str]], Iterable[str]]

# Fixed-width exports pad with NUL, and web pages leave no-break and zero-width spaces.
PADDING = " \t\r\n\x00\xa0\u2009\u200b\u202f\u3000\ufeff"


@dataclass(frozen=True)
class Request:
    """The checked arguments of ``read_table``."""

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
        """The decimal mark that the options state or imply."""
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")


def option(name: str, value: str | int) -> str:
    """Spell an option for Python and for the command line."""
    literal = f'"{value}"' if isinstance(value, str) else value
    needs_quotes = any(char in str(value) for char in " ;|'&()<>")
    return f"{name}={literal} (--{name.replace('_', '-')} {literal if needs_quotes else value})"


def trimmed(text: str) -> str:
    """Remove padding and compose accents."""
    return unicodedata.normalize("NFC", text.strip(PADDING))


def folded(name: str) -> str:
    """Return the form in which two names are compared."""
    return " ".join(trimmed(name).casefold().split())


@contextmanager
def reading_as(kind: str, request: Request) -> Iterator[None]:
    """Turn a library's failure on a damaged file into an ``InputError``."""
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
    return isinstance(sep, str) and len(sep) == 1 and sep.isascii() and sep not in '"\r\n\0'
