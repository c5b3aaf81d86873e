"""Which group each domain belongs to."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import pandas as pd

from ..core.matrices import Array
from ..errors import InputError, listing
from . import frames
from .keys import with_joined_index
from .labels import match

Groups: TypeAlias = str | Mapping[Any, Any] | pd.Series | None


def by_name(groups: Groups, data: pd.DataFrame) -> Groups:
    """Return the name of a Series that is one of the table's columns; leave anything else."""
    is_column = isinstance(groups, pd.Series) and groups.name in list(data.columns)
    return groups.name if is_column and groups.equals(data[groups.name]) else groups  # type: ignore[union-attr]


def membership(
    groups: Groups, data: pd.DataFrame, row_domain: Array, labels: pd.Index
) -> pd.Series:
    """Return each domain's group, from a column of ``data`` or a mapping."""
    if isinstance(groups, Mapping | pd.Series):
        return _from_mapping(groups, labels)
    if not isinstance(groups, str):
        raise InputError('groups must be a column, a mapping from domain to group, or "all".')
    if groups == "all" and groups not in data.columns:
        return pd.Series("all", index=labels)
    frames.require_columns(data, [groups], "population")
    frames.refuse_missing(data, [groups], "population")
    by_domain = data[groups].groupby(row_domain)
    split = by_domain.nunique().to_numpy() > 1
    if split.any():
        raise InputError(
            f"The domains {listing(labels[split])} lie in more than one {groups!r}. "
            "A group must be made of whole domains: correct the column."
        )
    return by_domain.first()


def _from_mapping(groups: Mapping[Any, Any] | pd.Series, labels: pd.Index) -> pd.Series:
    given = with_joined_index(pd.Series(groups).dropna())
    # Row numbers would match whole-number domain codes, and give a plausible wrong answer.
    numbered = given.index.name in (None, "line", "row") and given.index.dtype.kind in "iu"
    if isinstance(groups, pd.Series) and numbered and len(given) > len(labels):
        raise InputError(
            f"groups is a Series of {len(given):,} rows for {len(labels):,} domains, so its index "
            "may be row numbers. Give the name of a population column, or a dict from domain to "
            "group."
        )
    if not all(isinstance(group, Hashable) for group in given):
        raise InputError(
            "groups must map each domain to one group, not to a list. Predict once for each way "
            "of grouping."
        )
    if not given.index.is_unique:
        twice = given.index[given.index.duplicated()].unique()
        raise InputError(f"groups lists {listing(twice)} more than once. Give each one group.")
    found = match(labels, given.index, "the domains in groups")
    if (found < 0).any():
        raise InputError(f"groups has no entry for {listing(labels[found < 0])}. Add one for each.")
    return given.iloc[found]
