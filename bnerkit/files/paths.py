"""Interpret the paths that users give, in the same way wherever a file is read or written."""

from __future__ import annotations

import os
from pathlib import Path

from ..errors import InputError


def as_path(given: object, what: str = "The path") -> Path:
    """Return a user's path, with a leading ``~`` replaced by the home folder.

    ``what`` names the argument in the error, if it is not a path.
    """
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{what} must be text or a Path, not {type(given).__name__}.")
    return Path(os.path.expanduser(given))  # noqa: PTH111 (Path.expanduser fails on "~$book.xlsx")


def free_name(path: Path) -> Path:
    """Return a numbered variant of a name, like ``estimates-2.xlsx``, that no file has yet."""
    number = 2
    while True:
        candidate = path.with_stem(f"{path.stem}-{number}")
        if not os.path.lexists(candidate):
            return candidate
        number += 1
