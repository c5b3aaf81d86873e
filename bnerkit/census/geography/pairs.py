"""Read neighbours that are listed, and need not be worked out from shapes.

Each form in which spatial programs keep them becomes one list of pairs of codes.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd

from ...errors import InputError, counted, listing
from ...files.read import read_table, readable
from ...survey import frames
from ...survey.labels import match

NeighbourLists: TypeAlias = Mapping[Hashable, Iterable[Hashable]]


class SpatialWeights(Protocol):
    """An object of the library libpysal: a ``W`` or a ``Graph``."""

    @property
    def neighbors(self) -> NeighbourLists:
        """The neighbours of each area."""


class NamedPairs(NamedTuple):
    """Pairs of neighbours, as the user's codes: ``first[i]`` borders ``second[i]``.

    If ``names_islands``, the source has an entry for every area, even one without a neighbour, and
    each area is paired with itself. A plain table of pairs has no way to name such an area.
    """

    first: pd.Series
    second: pd.Series
    names_islands: bool


def read_pairs(neighbours: object, domains: pd.Index) -> NamedPairs:
    """Read anything that `adjacency` takes, except shapes. A path must be a `Path`."""
    if isinstance(neighbours, Path):
        if neighbours.suffix.lower() == ".gal":
            return _from_lists(_read_gal(neighbours))
        return _from_table(_read_file_of_pairs(neighbours, domains))

    lists = getattr(neighbours, "neighbors", neighbours)
    if isinstance(lists, Mapping):
        return _from_lists(lists)
    if isinstance(neighbours, list | tuple | np.ndarray):
        neighbours = pd.DataFrame(list(neighbours)).rename(columns=str)
    return _from_table(frames.as_frame(neighbours, "table of neighbours"))


def _from_table(table: pd.DataFrame) -> NamedPairs:
    """Read a table of two columns, or a square one as `adjacency` returns it."""
    is_square = table.index.name == "domain" and table.index.equals(table.columns)
    if is_square:
        if not table.isin([0, 1]).all(axis=None):
            raise InputError("A square table of neighbours must hold only 0 and 1. Correct it.")
        return _from_lists({code: table.columns[row == 1] for code, row in table.iterrows()})

    if table.shape[1] != 2:
        raise InputError(
            f"The table of neighbours has {counted(table.shape[1], 'column')}. Give it two, with a "
            "row for each pair of domains."
        )
    frames.refuse_missing(table, list(table.columns), "table of neighbours")
    return NamedPairs(table.iloc[:, 0], table.iloc[:, 1], names_islands=False)


def _from_lists(lists: NeighbourLists) -> NamedPairs:
    """Pair each area of a mapping with itself, and with each of its neighbours."""
    first = []
    second = []
    for code, its_neighbours in lists.items():
        if not pd.api.types.is_list_like(its_neighbours):
            raise InputError(
                f"The neighbours of {code!r} must be a list, not {its_neighbours!r:.60}. Write "
                "them as in {1: [2], 2: [1, 3], 3: [2]}."
            )
        for other in [code, *its_neighbours]:
            first.append(code)
            second.append(other)
    table = frames.as_frame(
        pd.DataFrame({"area": first, "neighbour": second}), "table of neighbours"
    )
    return _from_table(table)._replace(names_islands=True)


def _read_gal(path: Path) -> NeighbourLists:
    """Read a GAL file, as GeoDa, libpysal and R's spdep write them.

    Its first line holds the number of areas, alone or after a 0. Then, for each area, one line has
    its code and its number of neighbours, and the next has their codes.
    """
    content = readable(path).read_bytes()
    lists: dict[Hashable, list[str]] = {}
    try:
        first_line, *later_lines = content.decode("utf-8-sig").splitlines()
        heading = first_line.split()
        n_areas = int(heading[0] if len(heading) == 1 else heading[1])
        words = iter(" ".join(later_lines).split())
        for code in words:
            count = int(next(words))
            lists[code] = list(islice(words, count))
            if len(lists[code]) < count:
                raise ValueError(f"it ends within the neighbours of {code!r}")
        if len(lists) != n_areas:
            raise ValueError(f"it announces {n_areas} areas, and lists {len(lists)}")
    except (ValueError, IndexError, StopIteration) as error:
        reason = str(error) or "it ends too soon"
        raise InputError(
            f"'{path}' is not a whole GAL file in UTF-8 ({reason}). Write it again, with codes "
            "that hold no spaces, or give a table of pairs."
        ) from error
    return lists


def _read_file_of_pairs(path: Path, domains: pd.Index) -> pd.DataFrame:
    """Read a table's file with every column as labels, so that 1.1 stays apart from 1.10."""
    names = _column_names(path)
    # Without a header, the first pair would be taken for one, and be lost.
    is_domain = [match(pd.Index([name]), domains, "the domains")[0] >= 0 for name in names]
    if len(names) == 2 and any(is_domain):
        raise InputError(
            f"'{path}' seems to have no header: it begins with {listing(names)}. Add a row of "
            "column names, such as 'domain,neighbour'."
        )
    return read_table(path, codes=names)


def _column_names(path: Path) -> list[str]:
    """Return the names in a file's header, or none if it cannot be read."""
    names: list[str] = []

    def note_names(header: list[str]) -> list[str]:
        """Keep the names, and ask for no column, which makes the reader stop with an error."""
        names[:] = header
        return []

    with suppress(InputError):  # any real fault comes up again when the file is read
        read_table(path, columns=note_names)
    return names
