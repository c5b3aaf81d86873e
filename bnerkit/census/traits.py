"""Columns of the population that are not covariates: subgroups, poverty lines and the like.

Sampled units enter the estimates with their observed responses, so they need these columns too.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import DataWarning, InputError, in_rows, listing, warn
from ..survey import frames
from ..survey.keys import number_distinct, varies_within
from ..survey.labels import factorise, match, value_label_hint
from ..survey.model import Model, survey_of


class Traits(NamedTuple):
    """The distinct values of the columns that indicators read. A unit's *trait* is its row here.

    ``of_survey`` has each sorted survey row's, or is None if the survey lacks a column.
    """

    table: pd.DataFrame
    of_survey: Array | None


class Column(NamedTuple):
    """Positions in ``values``, for the population's rows and, if known, the sorted survey rows."""

    values: pd.Index
    of_row: Array
    of_unit: Array | None


def read_column(frame: pd.DataFrame, name: str, what: str, *, numeric: bool) -> pd.Series:
    """Check a column; if it must be ``numeric``, or is, return it as plain numbers."""
    frames.require_columns(frame, [name], what)
    frames.refuse_missing(frame, [name], what)
    if numeric or pd.api.types.is_float_dtype(frame[name]):
        return pd.Series(frames.to_numbers(frame[name], what), frame.index, name=name)
    return frame[name]


def traits_by_row(frame: pd.DataFrame, wanted: Mapping[str, bool], what: str) -> pd.DataFrame:
    """Return the ``wanted`` columns, which are marked if they must be numbers, row for row."""
    return pd.DataFrame(
        {
            name: read_column(frame, name, what, numeric=is_numeric).array
            for name, is_numeric in wanted.items()
        }
    )


@dataclass(frozen=True)
class BothTables:
    """A population's ``table`` beside the survey.

    Attributes
    ----------
    row_domain, unit_domain : the domain of each of its rows, and of each sorted survey row or -1.
    sample_rows : its rows for the sampled units that it has a domain for, if ids show them.
    """

    model: Model
    table: pd.DataFrame
    row_domain: Array
    unit_domain: Array
    sample_rows: Array | None
    link: str
    notes: list[str] | None

    def column(self, name: str, *, numeric: bool = False, as_labels: bool = False) -> Column:
        """Read a column, and find the sampled units' values. The population's own come first."""
        if as_labels:
            codes, values = factorise(self.table[name])
        else:
            codes, values = pd.factorize(
                read_column(self.table, name, "population", numeric=numeric)
            )
            values = pd.Index(np.asarray(values))
        inside, of_unit = self.unit_domain >= 0, np.zeros(len(self.unit_domain), dtype=int)
        by_domain = not varies_within(codes, self.row_domain).any()
        splits_sample = by_domain and self._splits_sample(name)
        if self.sample_rows is not None:
            of_unit[inside] = codes[self.sample_rows]
        elif by_domain and not (splits_sample and self.link == "rest"):
            of_unit = codes[np.unique(self.row_domain, return_index=True)[1]][self.unit_domain]
        elif name in self.model.data:
            values, of_unit[inside] = self._from_survey(name, values, numeric, as_labels)
            return Column(values, codes, of_unit)
        elif self.link != "none":
            raise InputError(
                f"{name!r} varies within the population's domains, and the survey has no such "
                "column, so its units cannot be placed. Add the column, link the tables by id=, "
                'or use link="none".'
            )
        else:
            return Column(values, codes, None)
        if name in self.model.data and (splits_sample or not (as_labels and by_domain)):
            self._compare(name, values, of_unit[inside])
        return Column(values, codes, of_unit)

    def traits(self, wanted: Mapping[str, bool]) -> tuple[Traits, Array]:
        """Return the distinct values of some columns, and each population row's trait."""
        columns = {
            name: self.column(name, numeric=is_numeric) for name, is_numeric in wanted.items()
        }
        trait, of_survey, first = number_together(list(columns.values()))
        table = {
            name: column.values[at]
            for (name, column), at in zip(columns.items(), first, strict=True)
        }
        return Traits(pd.DataFrame(table), of_survey), trait

    def _splits_sample(self, name: str) -> bool:
        """Say whether the survey has such a column, with several values in some domain."""
        if name not in self.model.data:
            return False
        surveyed = self._sampled(name)[name]
        shown = ~frames.is_missing(surveyed)
        domain = self.unit_domain[self.unit_domain >= 0][shown]
        return bool(shown.any() and varies_within(factorise(surveyed[shown])[0], domain).any())

    def _sampled(self, name: str) -> pd.DataFrame:
        frames.require_columns(self.model.data, [name], "survey")
        return self.model.data[[name]].iloc[survey_of(self.model).rows[self.unit_domain >= 0]]

    def _from_survey(
        self, name: str, values: pd.Index, numeric: bool, as_labels: bool
    ) -> tuple[pd.Index, Array]:
        codes, surveyed = factorise(
            read_column(self._sampled(name), name, "survey", numeric=numeric)
        )
        found = match(surveyed, values, repr(name))
        new = surveyed[found < 0]
        if as_labels and self.link == "rest" and 0 < len(new) < len(surveyed):
            warn(
                f"{name!r} is {listing(new)} in the survey alone, so that group is taken to be "
                "sampled whole. If it is not, use the same codes in both tables.",
                DataWarning,
                self.notes,
            )
        elif len(new) and (
            as_labels or (len(new) == len(surveyed) and values.dtype.kind not in "iuf")
        ):
            raise InputError(
                f"{name!r} is {listing(new)} in the survey, but only {listing(values)} in the "
                "population. Use the same codes in both tables."
                + value_label_hint(surveyed, values)
            )
        found[found < 0] = len(values) + np.arange(len(new))
        return values.append(new) if len(new) else values, found[codes]

    def _compare(self, name: str, values: pd.Index, theirs: Array) -> None:
        ours = self._sampled(name)[name]
        shown = ~frames.is_missing(ours)
        ours, theirs = ours[shown], theirs[shown]
        if values.dtype.kind in "iuf" and ours.dtype.kind in "iuf":
            differs = ~np.isclose(ours.to_numpy(float), values.to_numpy(float)[theirs], 1e-6, 0)
        else:
            codes, surveyed = factorise(ours)
            differs = match(surveyed, values, repr(name))[codes] != theirs
        if differs.any():
            warn(
                f"The survey has another {name!r} than the population "
                f"{in_rows(ours.index[differs].sort_values())}. The population's is used.",
                DataWarning,
                self.notes,
            )


def number_together(columns: list[Column]) -> tuple[Array, Array | None, list[Array]]:
    """Return a number for each combination of some columns, in the rows and in the units.

    Also return each combination's position in each column's ``values``.
    """
    known, rows = all(column.of_unit is not None for column in columns), len(columns[0].of_row)
    codes = [np.r_[column.of_row, column.of_unit] if known else column.of_row for column in columns]
    number, first = number_distinct(codes[0], codes[1:])
    return (
        number[:rows],
        number[rows:] if known else None,
        [of_column[first] for of_column in codes],
    )
