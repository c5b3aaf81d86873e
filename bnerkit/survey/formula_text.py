"""The text of a formula: its two sides, and the columns that it names."""

from __future__ import annotations

import keyword
import re
from collections.abc import Iterable
from typing import Any
from unicodedata import normalize

from ..errors import InputError

QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_BARE_NAME = re.compile(r"[^\W\d][\w. \u0300-\u036f]*(?<![ ])")


def alias_columns(text: str, columns: Iterable[Any], flags: int = 0) -> tuple[str, dict[str, str]]:
    """Find the columns that ``text`` uses, and replace awkward names by plain aliases.

    Returns the new text, and each column's name in it. formulaic's own list misses the arguments
    of stateful terms, and its quoting fails for some accents. A name never becomes code.
    """
    bare = [c for c in columns if isinstance(c, str) and _BARE_NAME.fullmatch(c)]
    # An accent may be one character or two, and look the same.
    spelt = {normalize(form, c): c for c in bare for form in ("NFC", "NFD")} | {c: c for c in bare}
    names = "|".join(map(re.escape, sorted(spelt, key=len, reverse=True))) or "(?!)"
    aliases: dict[str, str] = {}

    def replace(found: re.Match[str]) -> str:
        if found[0][0] in "\"'":
            return found[0]
        name = found[0].strip("`")
        name = spelt.get(name, name)
        plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
        return aliases.setdefault(name, name if plain else f"column_{len(aliases)}__")

    pattern = rf"{QUOTED}|(?<![\w.\u0300-\u036f])(?:{names})(?![\w\u0300-\u036f]|\s*\(|\s*=[^=])"
    return re.sub(pattern, replace, text, flags=flags), aliases


def split_formula(formula: Any) -> tuple[str, str]:
    """Return the response column and the right side."""
    sides = formula.split("~", 1) if isinstance(formula, str) else []
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise InputError(
            f"{formula!r} is not a formula. Write 'response ~ covariates', such as "
            "'food ~ family + rural', or 'food ~ 1' for none."
        )
    return sides[0].strip().strip("`"), sides[1].strip()


def check_left_side(response: str, columns: Iterable[Any]) -> None:
    """Refuse an expression where a column is expected."""
    if any(sign in response for sign in "(+*/") and response not in list(columns):
        raise InputError(
            f"The left side {response!r} must be one column, on its original scale. Use the "
            "transform option for a log, and one formula for each response."
        )
