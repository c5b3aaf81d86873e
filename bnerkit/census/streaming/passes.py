"""One pass over a population's pieces, in this process or in joblib's workers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeVar

import pandas as pd

from ...errors import InputError
from ...files.pieces import Piece
from ...running import run_tasks

T = TypeVar("T")


@dataclass(frozen=True)
class Passes:
    """The pieces of a table with these ``columns``, and how to work through them."""

    pieces: Sequence[Piece]
    columns: list[str]
    n_jobs: int
    progress: bool | None

    def each(
        self,
        work: Callable[[pd.DataFrame], T],
        merge: Callable[[T, T], T],
        columns: Sequence[str],
        label: str,
    ) -> Iterator[T]:
        """Yield what ``work`` makes of each piece, in order, whichever worker did it."""
        task = partial(_work_through, work, merge, list(dict.fromkeys(columns)))
        options: dict[str, Any] = {"n_jobs": self.n_jobs, "progress": self.progress, "label": label}
        for found in run_tasks(task, self.pieces, **options):
            yield from found

    def total(
        self,
        work: Callable[[pd.DataFrame], T],
        merge: Callable[[T, T], T],
        columns: Sequence[str],
        label: str,
    ) -> T:
        """Merge the results of `each`."""
        return reduce(merge, self.each(work, merge, columns, label))


def _work_through(
    work: Callable[[pd.DataFrame], T], merge: Callable[[T, T], T], columns: list[str], piece: Piece
) -> list[T]:
    def named(frame: pd.DataFrame) -> T:
        frame.attrs["file"] = piece.name
        try:
            return work(frame)
        except InputError as error:
            if piece.name is None:
                raise
            raise InputError(f"In the file {piece.name!r}: {error}") from None

    found: list[T] = []
    for chunk in map(named, piece.frames(columns)):
        found = [merge(found[0], chunk) if found else chunk]
    return found
