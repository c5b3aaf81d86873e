"""Find the row of column names, and match the caller's names to it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..errors import InputError, listing, suggestion
from .numbers import looks_like_value
from .request import Request, folded, option, trimmed

HEAD_ROWS = 200


class Row(NamedTuple):
    """A row that is not blank: its line or sheet row, and its trimmed cells."""

    number: int
    cells: list[str]

    @property
    def filled(self) -> int:
        """The number of cells with content."""
        return sum(map(bool, self.cells))

    @property
    def values(self) -> int:
        """The number of cells that hold a number or a mark for a missing one."""
        return sum(map(looks_like_value, self.cells))


class Selection(NamedTuple):
    """The position of each column to return, and which of them hold labels."""

    positions: dict[str, int]
    codes: frozenset[str]
    unnamed: frozenset[str]


def find_header(head: list[Row], request: Request, unit: str) -> Row:
    """Choose the header among the first rows."""
    if request.header_row is not None:
        if not head or head[0].number != request.header_row:
            raise InputError(
                f"{unit.capitalize()} {request.header_row} of {request} is blank or past the end, "
                "so it cannot be the header. header_row (--header-row) counts from 1."
            )
        return head[0]
    if not head:
        raise InputError(f"{request} is empty.")
    header = likely_header(head)
    if needed := {folded(name) for name in _needed(header.cells, request) or ()}:
        header = max([header, *head], key=lambda row: len(needed & set(map(folded, row.cells))))
    if header.values == header.filled:
        raise InputError(
            f"{request} seems to have no header: {unit} {header.number} holds "
            f"{listing(header.cells)}. Add a row of column names or, if these are the names, "
            f"pass {option('header_row', header.number)}."
        )
    return header


def likely_header(head: list[Row]) -> Row:
    """Return the fullest row of words above the data; what precedes it is a title."""
    full = sorted(row.filled for row in head)[len(head) * 3 // 4]
    first_used = min(next(i for i, cell in enumerate(row.cells) if cell) for row in head)
    has_values = any(row.values for row in head)
    best = head[0]
    for row in head[1:]:
        # R leaves its column of row names without a name.
        lacks_first = len(best.cells) > first_used and not best.cells[first_used]
        if best.filled + lacks_first >= full:
            break
        if not row.values:
            # Where all is text, one more cell is too little to tell a header from a record.
            if row.filled > best.filled + (not has_values and best.filled > 1):
                best = row
        elif row.filled == full or row.filled > max(2, full / 2):
            # Below a mere title, this is a header with numbers, such as years, among its names.
            is_title = best.filled == 1 and full > 2 and row.values < row.filled
            return row if is_title else best
    return best


def select(header: Sequence[str], request: Request) -> Selection:
    """Locate the needed columns, or all of them, under the names to return."""
    names = [trimmed(name) for name in header]
    needed = _needed(names, request)
    unnamed: dict[str, int] = {}
    if needed is None:
        positions = {name: _locate(name, names, request) for name in names if name}
        for code in request.codes:
            position = _locate(code, names, request)
            positions.pop(names[position], None)
            positions[code] = position
        for position in (i for i, name in enumerate(names) if not name):
            name = f"column_{position + 1}"
            while name in positions:
                name += "_"
            unnamed[name] = position
        positions = dict(sorted((positions | unnamed).items(), key=lambda item: item[1]))
    elif needed:
        positions = {name: _locate(name, names, request) for name in needed}
    else:
        raise InputError(f"No column of {request} was asked for. It has {listing(names, 12)}.")
    spelled = {folded(code) for code in request.codes if code not in positions}
    codes = (name for name in positions if name in request.codes or folded(name) in spelled)
    return Selection(positions, frozenset(codes), frozenset(unnamed))


def _needed(names: Sequence[str], request: Request) -> tuple[str, ...] | None:
    if callable(request.columns):
        return tuple(request.columns([name for name in names if name]))
    return request.columns


def _locate(name: str, names: list[str], request: Request) -> int:
    exact, loose = trimmed(name), folded(name)
    found = [i for i, other in enumerate(names) if other == exact]
    found = found or [i for i, other in enumerate(names) if folded(other) == loose]
    if not found:
        raise InputError(
            f"{request} has no column {name!r}. {suggestion(name, filter(None, names))}"
        )
    if len(found) > 1:
        raise InputError(
            f"{request} has {len(found)} columns named {name!r} (columns "
            f"{listing(i + 1 for i in found)}). Rename or delete all but one."
        )
    return found[0]
