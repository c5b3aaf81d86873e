"""One reading of a path that a user gives."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from ..errors import InputError


def as_path(given: Any, what: str = "The path") -> Path:
    """Return the path, with a leading ``~`` as the home folder."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{what} must be text or a Path, not {type(given).__name__}.")
    return Path(os.path.expanduser(given))  # noqa: PTH111 (Path.expanduser fails on "~$book.xlsx")


def free_name(path: Path) -> Path:
    """Return a name like ``estimates-2.xlsx`` that no file has yet."""
    number = 2
    while os.path.lexists(other := path.with_stem(f"{path.stem}-{number}")):
        number += 1
    return other
