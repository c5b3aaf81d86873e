"""Comparing areas with each other: their differences and their ranks.

The errors of different areas are correlated. So each comparison is made within every bootstrap
replicate or posterior draw, and the results are then summarised.

Shapes in this file: B replicates or draws, and A areas, whose labels are ``domains``.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import InputError, listing, suggestion
from ..survey.keys import joined
from ..survey.labels import match

# One area's label, or several. A tuple is one label that is made of several columns.
AreaLabels: TypeAlias = Hashable | Iterable[Hashable]


def rank_table(draws: Array, domains: pd.Index, level: float) -> pd.DataFrame:
    """Rank the areas in each of the draws ``(B, A)``, from the lowest, and summarise their ranks.

    Tied areas share the middle rank in the mean and the median, while the interval takes in every
    rank that they tie for. An area with a missing draw is not ranked.
    """
    is_ranked = ~np.isnan(draws).any(axis=0)
    values = pd.DataFrame(draws[:, is_ranked])
    lowest_rank = values.rank(axis=1, method="min").to_numpy()
    highest_rank = values.rank(axis=1, method="max").to_numpy()
    middle_rank = (lowest_rank + highest_rank) / 2
    columns = {
        "mean": middle_rank.mean(axis=0),
        "median": np.median(middle_rank, axis=0),
        "lower": np.quantile(lowest_rank, (1 - level) / 2, axis=0, method="lower"),
        "upper": np.quantile(highest_rank, (1 + level) / 2, axis=0, method="higher"),
    }
    return pd.DataFrame(columns, index=domains[is_ranked]).reindex(domains)


def find_pairs(first: AreaLabels, second: AreaLabels, domains: pd.Index) -> tuple[Array, Array]:
    """Return the positions in ``domains`` of the first and of the second area of each pair.

    Two lists are paired off in order. A single label is paired with each label of the other list.
    """
    first_positions = _positions(first, domains)
    second_positions = _positions(second, domains)
    first_count = len(first_positions)
    second_count = len(second_positions)
    if first_count != second_count and 1 not in (first_count, second_count):
        raise InputError(
            f"first has {first_count} domains and second has {second_count}. Give as many of "
            "each, or a single one to hold against all the others."
        )
    first_positions, second_positions = np.broadcast_arrays(first_positions, second_positions)
    return first_positions, second_positions


def _positions(given: AreaLabels, domains: pd.Index) -> Array:
    """Return the position in ``domains`` of each label that a user gave, or refuse it."""
    labels = pd.Index(_as_list_of_labels(given))
    # A label may be given twice, and `match` takes only distinct ones.
    codes, distinct_labels = pd.factorize(labels, use_na_sentinel=False)
    positions = match(distinct_labels, domains, "the domains")
    unknown = distinct_labels[positions < 0]
    if len(unknown) > 0:
        raise InputError(
            f"There is no domain {listing(unknown)}. {suggestion(str(unknown[0]), domains)}"
        )
    return positions[codes]


def _as_list_of_labels(given: AreaLabels) -> list[object]:
    """List one or several labels as the table writes them, so ("North", 3) becomes "North | 3"."""
    labels: list[object] = [given]
    is_several = pd.api.types.is_list_like(given) and not isinstance(given, tuple)
    if is_several and isinstance(given, Iterable):
        labels = list(given)
    return [joined(label) if isinstance(label, tuple) else label for label in labels]
