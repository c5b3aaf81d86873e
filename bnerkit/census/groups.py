"""The areas that estimates describe: domains, groups of them, or subgroups that split them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import DataWarning, InputError, listing, warn
from ..survey.keys import (
    as_key,
    columns_of,
    factorise_key,
    name_of,
    parts_of,
    varies_within,
    with_joined_index,
)
from ..survey.labels import check_spellings, factorise, match
from .traits import BothTables, Column, number_together

Groups: TypeAlias = str | Sequence[str] | Mapping[Any, Any] | pd.Series | None


class Areas(NamedTuple):
    """A *slice* is a domain's part of one area. Unless subgroups split it, it is the whole domain.

    Attributes
    ----------
    of_row, of_unit : the slice of each population row, and of each sorted survey row or -1.
    domain, area : by slice.
    labels, parts : by area; as in `Census`.
    """

    of_row: Array
    of_unit: Array
    domain: Array
    area: Array
    labels: pd.Index
    parts: pd.DataFrame | None

    @property
    def is_split(self) -> bool:
        """Whether any domain has several slices."""
        return len(self.domain) > self.domain[-1] + 1

    def names(self, domains: pd.Index) -> pd.Index:
        """Name the slices for messages."""
        if not self.is_split:
            return domains
        pairs = zip(domains[self.domain], self.labels[self.area], strict=True)
        return pd.Index([f"{domain} in {area}" for domain, area in pairs])


def by_name(groups: Groups, data: pd.DataFrame) -> Groups:
    """Return the name of a Series that is one of the table's columns; leave anything else."""
    is_column = isinstance(groups, pd.Series) and groups.name in list(data.columns)
    return groups.name if is_column and groups.equals(data[groups.name]) else groups  # type: ignore[union-attr]


def columns_named(groups: Groups, argument: str) -> list[str]:
    """List the population's columns that an argument names."""
    if groups is None or isinstance(groups, Mapping | pd.Series):
        return []
    if not isinstance(groups, str | list | tuple):
        raise InputError(
            f"{argument} must be a column, a list of columns, a mapping from domain to group, or "
            '"all".'
        )
    return columns_of(as_key(groups, argument))


def find_areas(groups: Groups, both: BothTables, domains: pd.Index) -> Areas:
    """Cut the population into the areas that ``groups`` asks for."""
    table, every = both.table, np.arange(len(domains))
    whole = both.row_domain, both.unit_domain, every
    if groups is None:
        return Areas(*whole, every, domains, parts_of(table, both.model.domain, both.row_domain))
    if not (names := _in_table(groups, "groups", table)):
        area, labels = factorise(_from_mapping(groups, domains, "groups"))
        check_spellings(labels, "groups", both.notes)
        return Areas(*whole, area, labels, None)

    key = as_key(names, "groups")
    codes, labels = factorise_key(table, key, "population", both.notes)
    columns = [both.column(name, as_labels=True) for name in names]
    if unplaced := [
        name for name, column in zip(names, columns, strict=True) if column.of_unit is None
    ]:
        warn(
            f"The survey has no column {unplaced[0]!r}, so its units are in no group: n is 0, and "
            "there are no direct estimates or checks. Add the column to get them.",
            DataWarning,
            both.notes,
        )
    # A combination that only the survey has, as when a subgroup was sampled whole, is an area too.
    inside = both.unit_domain >= 0
    columns = [
        column._replace(of_unit=None if column.of_unit is None else column.of_unit[inside])
        for column in columns
    ]
    codes, of_sampled, at = number_together(columns)
    parts = pd.DataFrame(
        {n: column.values[i] for n, column, i in zip(names, columns, at, strict=True)}
    )
    labels = factorise_key(parts, key, "population", [])[1] if len(parts) > len(labels) else labels
    of_row, placed, (domain, area) = number_together(
        [
            Column(domains, both.row_domain, both.unit_domain[inside]),
            Column(labels, codes, of_sampled),
        ]
    )
    of_unit = np.full(len(inside), -1)
    of_unit[inside] = -1 if placed is None else placed
    return Areas(of_row, of_unit, domain, area, labels, parts if len(names) > 1 else None)


def areas_of_rows(
    table: pd.DataFrame, domain: Any, groups: Groups
) -> tuple[Array, pd.Index, pd.DataFrame | None]:
    """Return each row's area, the areas' labels and their parts, where there is no survey."""
    names = _in_table(by_name(groups, table), "groups", table)
    key = as_key(names, "groups") if names else domain
    codes, labels = factorise_key(table, key, "population")
    if names or groups is None:
        return codes, labels, parts_of(table, key, codes)
    area, labels = factorise(_from_mapping(groups, labels, "groups"))
    return area[codes], labels, None


def larger_areas(by: Groups, both: BothTables, areas: Areas) -> pd.Series:
    """Return the group that each area lies in, and is benchmarked in."""
    if not (names := _in_table(by, "benchmark_by", both.table)):
        return _from_mapping(by, areas.labels, "benchmark_by").reset_index(drop=True)
    key, area = as_key(names, "benchmark_by"), areas.area[areas.of_row]
    codes, labels = factorise_key(both.table, key, "population", both.notes)
    split = np.flatnonzero(varies_within(codes, area))
    if len(split) or len(np.unique(area)) < len(areas.labels):
        faulty = areas.labels[split] if len(split) else areas.labels.delete(np.unique(area))
        raise InputError(
            f"The areas {listing(faulty)} do not each lie in one {name_of(key)!r}, so they cannot "
            "be benchmarked by it. Add that column to groups, or benchmark by larger areas."
        )
    return pd.Series(
        pd.Categorical.from_codes(codes[np.unique(area, return_index=True)[1]], labels)
    )


def _in_table(groups: Groups, argument: str, table: pd.DataFrame) -> list[str]:
    names = columns_named(groups, argument)
    return [] if names == ["all"] and "all" not in table.columns else names


def _from_mapping(groups: Any, labels: pd.Index, argument: str) -> pd.Series:
    if not isinstance(groups, Mapping | pd.Series):
        return pd.Series("all", index=labels)
    given = with_joined_index(pd.Series(groups).dropna())
    # Row numbers would match whole-number domain codes, and give a plausible wrong answer.
    numbered = given.index.name in (None, "line", "row") and given.index.dtype.kind in "iu"
    if isinstance(groups, pd.Series) and numbered and len(given) > len(labels):
        raise InputError(
            f"{argument} is a Series of {len(given):,} rows for {len(labels):,} domains, so its "
            "index may be row numbers. Give the name of a population column, or a dict from domain "
            "to group."
        )
    if not all(isinstance(group, Hashable) for group in given):
        raise InputError(
            f"{argument} must map each domain to one group, not to a list. Predict once for each "
            "way of grouping."
        )
    if not given.index.is_unique:
        twice = listing(given.index[given.index.duplicated()].unique())
        raise InputError(f"{argument} lists {twice} more than once. Give each one group.")
    found = match(labels, given.index, f"the domains in {argument}")
    if (found < 0).any():
        raise InputError(
            f"{argument} has no entry for {listing(labels[found < 0])}. Add one for each."
        )
    return given.iloc[found]
