"""From the argument ``groups=`` to the areas that estimates describe.

An area is a domain, a group of domains, or a subgroup that cuts across domains. A *slice* is the
part of one domain that lies in one area; `census.py` says why prediction works by slices.

Two tables are involved. In the names here, a *row* is a row of the population, and a *unit* is a
sampled unit: a row of the survey. So ``row_domain`` and ``of_row`` have an entry for each row of
the population, and ``unit_domain`` and ``of_unit`` one for each sampled unit. Domains, areas and
slices are numbered from 0, and -1 marks a sampled unit whose domain the population lacks.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import DataWarning, InputError, listing, warn
from ..survey.keys import (
    Key,
    as_key,
    columns_of,
    factorise_key,
    name_of,
    parts_of,
    varies_within,
    with_joined_index,
)
from ..survey.labels import check_spellings, factorise, match
from .traits import BothTables, CodedColumn, number_combinations

# A column's name, several names, "all", or a mapping from each domain's label to its group.
Groups: TypeAlias = str | Sequence[str] | Mapping[Any, Hashable] | pd.Series | None


class Partition(NamedTuple):
    """How a population is cut into slices, and which area each slice belongs to.

    Attributes
    ----------
    row_slice
        The slice of each row of the population.
    unit_slice
        The slice of each row of the sorted survey, or -1 if it is in none.
    slice_domain, slice_area
        The domain and the area of each slice. Slices are sorted by domain.
    labels, key_columns
        The areas, as in `Areas`.
    """

    row_slice: Array
    unit_slice: Array
    slice_domain: Array
    slice_area: Array
    labels: pd.Index
    key_columns: pd.DataFrame | None

    @property
    def slice_count(self) -> int:
        """The number of slices."""
        return len(self.slice_domain)

    @property
    def splits_domains(self) -> bool:
        """Whether any domain has several slices."""
        domain_count = self.slice_domain[-1] + 1
        return self.slice_count > domain_count

    def slice_names(self, domain_labels: pd.Index) -> pd.Index:
        """Name the slices for messages, as in "Lugo in female"."""
        if not self.splits_domains:
            return domain_labels
        domains = domain_labels[self.slice_domain]
        areas = self.labels[self.slice_area]
        pairs = zip(domains, areas, strict=True)
        return pd.Index([f"{domain} in {area}" for domain, area in pairs])


class RowAreas(NamedTuple):
    """The ``area`` of each row of a table, and the areas' names as in `Areas`."""

    area: Array
    labels: pd.Index
    key_columns: pd.DataFrame | None


def by_name(groups: Groups, table: pd.DataFrame) -> Groups:
    """Turn ``groups=table["region"]`` into ``groups="region"``, and leave anything else alone."""
    if not isinstance(groups, pd.Series):
        return groups
    is_column = groups.name in list(table.columns) and groups.equals(table[groups.name])
    return groups.name if is_column else groups


def columns_named(groups: Groups, argument: str) -> list[str]:
    """List the columns that ``groups`` names. A mapping names none.

    ``argument`` is the name under which the user passed it, for messages.
    """
    if groups is None or isinstance(groups, Mapping | pd.Series):
        return []
    if not isinstance(groups, str | list | tuple):
        raise InputError(
            f"{argument} must be a column, a list of columns, a mapping from domain to group, or "
            '"all".'
        )
    return columns_of(as_key(groups, argument))


def grouping_of(groups: Groups) -> list[str] | None:
    """Return None if the areas are the domains, and otherwise the columns that name them."""
    return None if groups is None else columns_named(groups, "groups")


def find_partition(groups: Groups, tables: BothTables, domain_labels: pd.Index) -> Partition:
    """Cut the population into the slices and areas that ``groups`` asks for."""
    column_names = _grouping_columns(groups, "groups", tables.table)
    if column_names:
        return _partition_by_columns(column_names, tables, domain_labels)

    # Otherwise no domain is split, so the slices are the domains.
    every_domain = np.arange(len(domain_labels))
    if groups is None:
        area = every_domain
        labels = domain_labels
        key_columns = parts_of(tables.table, tables.model.domain, tables.row_domain)
    else:
        area, labels = factorise(_group_of_each(domain_labels, groups, "groups"))
        check_spellings(labels, "groups", tables.notes)
        key_columns = None
    return Partition(tables.row_domain, tables.unit_domain, every_domain, area, labels, key_columns)


def _partition_by_columns(
    names: list[str], tables: BothTables, domain_labels: pd.Index
) -> Partition:
    """Make an area of each combination of some columns' values. These may split the domains.

    With ``names`` of province and sex, say, one area is the women of Lugo. The population's rows
    and the sampled units are numbered together, so that an area has the same number in both tables.
    This is done twice: for the columns' values, which gives the areas, and then for the pairs of a
    domain and an area, which gives the slices.
    """
    # Check the population's columns, and label the combinations that occur in it.
    key = as_key(names, "groups")
    _, labels = factorise_key(tables.table, key, "population", tables.notes)

    # Code each column's values as integers, in the population and for the sampled units.
    columns = {name: tables.column(name, as_labels=True) for name in names}
    _warn_of_columns_not_surveyed(columns, tables.notes)

    # Number the areas, leaving out the sampled units whose domain the population lacks.
    in_population = tables.unit_domain >= 0
    columns_in_population = [column.for_units(in_population) for column in columns.values()]
    areas = number_combinations(columns_in_population)
    key_columns = areas.as_table(columns)  # a row for each area, with its value in each column
    if len(key_columns) > len(labels):
        # A combination that only the survey has, as when a subgroup was sampled whole, is an area.
        # The population's labels lack it, so they are made again from the list of all the areas.
        _, labels = factorise_key(key_columns, key, "population", [])

    # A slice is a combination of a domain and an area.
    domain_column = CodedColumn(domain_labels, tables.row_domain, tables.unit_domain[in_population])
    area_column = CodedColumn(labels, areas.of_row, areas.of_unit)
    slices = number_combinations([domain_column, area_column])
    slice_domain, slice_area = slices.codes

    unit_slice = np.full(len(in_population), -1)
    if slices.of_unit is not None:  # it is None if the survey lacks one of the columns
        unit_slice[in_population] = slices.of_unit
    has_several_columns = len(names) > 1
    return Partition(
        row_slice=slices.of_row,
        unit_slice=unit_slice,
        slice_domain=slice_domain,
        slice_area=slice_area,
        labels=labels,
        key_columns=key_columns if has_several_columns else None,
    )


def _warn_of_columns_not_surveyed(columns: dict[str, CodedColumn], notes: list[str] | None) -> None:
    """Warn if the sampled units cannot be put in groups, because the survey lacks a column."""
    not_surveyed = [name for name, column in columns.items() if column.of_unit is None]
    if not_surveyed:
        warn(
            f"The survey has no column {not_surveyed[0]!r}, so its units are in no group: n is 0, "
            "and there are no direct estimates or checks. Add the column to get them.",
            DataWarning,
            notes,
        )


def areas_of_rows(table: pd.DataFrame, domain: Key, groups: Groups) -> RowAreas:
    """Find the area of each row of a population, where there is no survey to join it to.

    If ``groups`` names columns, an area is a combination of their values. If it is None, an area is
    a domain. Otherwise it maps each domain to its area.
    """
    column_names = _grouping_columns(by_name(groups, table), "groups", table)
    key = as_key(column_names, "groups") if column_names else domain
    codes, labels = factorise_key(table, key, "population")
    if column_names or groups is None:
        return RowAreas(codes, labels, parts_of(table, key, codes))
    area_of_domain, area_labels = factorise(_group_of_each(labels, groups, "groups"))
    return RowAreas(area_of_domain[codes], area_labels, None)


def benchmark_groups(benchmark_by: Groups, tables: BothTables, partition: Partition) -> pd.Series:
    """Return the larger group that each area lies in, and within which it is benchmarked.

    Benchmarking scales areas' estimates to agree with a figure for their group, such as a region.
    ``benchmark_by`` either maps areas to groups, or names columns of the population. In that case
    every row of an area must have the same group, which is read from its first row.
    """
    column_names = _grouping_columns(benchmark_by, "benchmark_by", tables.table)
    if not column_names:
        group = _group_of_each(partition.labels, benchmark_by, "benchmark_by")
        return group.reset_index(drop=True)

    key = as_key(column_names, "benchmark_by")
    row_group, group_labels = factorise_key(tables.table, key, "population", tables.notes)
    row_area = partition.slice_area[partition.row_slice]
    areas_with_rows, first_row = np.unique(row_area, return_index=True)

    in_several_groups = partition.labels[np.flatnonzero(varies_within(row_group, row_area))]
    in_no_group = partition.labels.delete(areas_with_rows)
    faulty = in_several_groups if len(in_several_groups) else in_no_group
    if len(faulty):
        raise InputError(
            f"The areas {listing(faulty)} do not each lie in one {name_of(key)!r}, so they cannot "
            "be benchmarked by it. Add that column to groups, or benchmark by larger areas."
        )
    return pd.Series(pd.Categorical.from_codes(row_group[first_row], group_labels))


def _grouping_columns(groups: Groups, argument: str, table: pd.DataFrame) -> list[str]:
    """List the columns that ``groups`` names. "all" means one group, unless it is a column."""
    names = columns_named(groups, argument)
    if names == ["all"] and "all" not in table.columns:
        return []
    return names


def _group_of_each(labels: pd.Index, groups: Groups, argument: str) -> pd.Series:
    """Look up the group of each label, where ``groups`` is a mapping, a Series or "all"."""
    if not isinstance(groups, Mapping | pd.Series):
        return pd.Series("all", index=labels)
    mapping = with_joined_index(pd.Series(groups).dropna())
    if isinstance(groups, pd.Series):
        _refuse_row_numbers(mapping, len(labels), argument)
    if not all(isinstance(group, Hashable) for group in mapping):
        raise InputError(
            f"{argument} must map each domain to one group, not to a list. Predict once for each "
            "way of grouping."
        )
    if not mapping.index.is_unique:
        twice = listing(mapping.index[mapping.index.duplicated()].unique())
        raise InputError(f"{argument} lists {twice} more than once. Give each one group.")

    position = match(labels, mapping.index, f"the domains in {argument}")
    if (position < 0).any():
        raise InputError(
            f"{argument} has no entry for {listing(labels[position < 0])}. Add one for each."
        )
    return mapping.iloc[position]


def _refuse_row_numbers(mapping: pd.Series, domain_count: int, argument: str) -> None:
    """Refuse a Series that seems to have a value for each row, and not for each domain.

    Its row numbers would match whole-number domain codes, and give a plausible wrong answer.
    """
    is_unnamed = mapping.index.name in (None, "line", "row")
    is_numbered = is_unnamed and mapping.index.dtype.kind in "iu"
    if is_numbered and len(mapping) > domain_count:
        raise InputError(
            f"{argument} is a Series of {len(mapping):,} rows for {domain_count:,} domains, so its "
            "index may be row numbers. Give the name of a population column, or a dict from domain "
            "to group."
        )
