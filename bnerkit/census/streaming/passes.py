"""One pass over a population's pieces, in this process or in joblib's workers.

A pass is a map and a reduce: ``work`` summarises a data frame of some rows, and ``merge`` combines
two summaries into one. So only summaries, never the rows, are held for the whole population.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from typing import TypeVar

import pandas as pd

from ...errors import InputError
from ...files.pieces import Piece
from ...running import run_tasks

Summary = TypeVar("Summary")


@dataclass(frozen=True)
class Passes:
    """The pieces of a table that has these ``columns``, and how to work through them."""

    pieces: Sequence[Piece]
    columns: list[str]
    n_jobs: int
    progress: bool | None

    def total(
        self,
        work: Callable[[pd.DataFrame], Summary],
        merge: Callable[[Summary, Summary], Summary],
        columns: Sequence[str],
        label: str,
    ) -> Summary:
        """Read some ``columns`` of every piece, and return the merged summary of them all.

        Summaries are merged in the pieces' order, whichever worker made them, so ``n_jobs`` cannot
        change the result. ``label`` names the progress bar.
        """
        distinct_columns = list(dict.fromkeys(columns))
        task = partial(_summarise_piece, work, merge, distinct_columns)
        by_piece = run_tasks(
            task, self.pieces, n_jobs=self.n_jobs, progress=self.progress, label=label
        )
        return reduce(merge, chain.from_iterable(by_piece))


def _summarise_piece(
    work: Callable[[pd.DataFrame], Summary],
    merge: Callable[[Summary, Summary], Summary],
    columns: list[str],
    piece: Piece,
) -> list[Summary]:
    """Return a list that holds the piece's summary, or is empty if the piece has no rows."""
    total: list[Summary] = []
    for frame in piece.frames(columns):
        frame.attrs["file"] = piece.name
        try:
            summary = work(frame)
        except InputError as error:
            if piece.name is None:
                raise
            raise InputError(f"In the file {piece.name!r}: {error}") from None
        total = [merge(total[0], summary)] if total else [summary]
    return total
