"""Columns of the population that are not covariates: subgroups, poverty lines and the like.

Sampled units enter the estimates with their observed responses, so they need values in these
columns too. `BothTables.column` finds those values, in the population if it can and otherwise in
the survey.

A *row* in this file is a row of the population, and a *unit* is a row of the sorted survey.

A column is *coded* by replacing each value with its position among the distinct values. ``link``
says how the tables are related: with "rest" the population holds only the unsampled units, and with
"none" the sampled units are not located in it.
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

# Numbers that agree this closely are the same: one table may have stored them in single precision.
_SAME_NUMBER = 1e-6


class Traits(NamedTuple):
    """The columns that indicators read, stored once for each distinct combination of their values.

    Attributes
    ----------
    table
        One row for each combination. The *trait* of a cell or a unit is its row number here.
    of_survey
        The trait of each unit, or None if the survey lacks one of the columns.
    """

    table: pd.DataFrame
    of_survey: Array | None

    def by_row(self, trait_of_row: Array) -> Traits:
        """Renumber the traits, so that each row of the population has its own number as its trait.

        The combinations are kept after those rows, for the units.

        A trait is a row number in ``table``. After this, a cell's trait also says which population
        row it is, as is needed when values were drawn elsewhere for each row. Sampled units'
        numbers move up by the number of population rows.
        """
        table = pd.concat([self.table.iloc[trait_of_row], self.table], ignore_index=True)
        of_survey = None if self.of_survey is None else len(trait_of_row) + self.of_survey
        return Traits(table, of_survey)


class CodedColumn(NamedTuple):
    """A column's distinct ``values``, and the position among them of each row and each unit.

    ``of_unit`` is None if the units' values are not known.
    """

    values: pd.Index
    of_row: Array
    of_unit: Array | None

    def for_units(self, chosen: Array) -> CodedColumn:
        """Keep all the rows, and only the ``chosen`` units."""
        if self.of_unit is None:
            return self
        return self._replace(of_unit=self.of_unit[chosen])


class Combinations(NamedTuple):
    """The distinct combinations of several columns' values, numbered in sorted order.

    Attributes
    ----------
    of_row, of_unit
        The combination of each row, and of each unit if all the columns know the units' values.
    codes
        For each column, the position of each combination's value among that column's ``values``.
    """

    of_row: Array
    of_unit: Array | None
    codes: list[Array]

    def as_table(self, columns: Mapping[str, CodedColumn]) -> pd.DataFrame:
        """Return a row of values for each combination, given the ``columns`` that were combined."""
        table = {}
        for (name, column), codes in zip(columns.items(), self.codes, strict=True):
            table[name] = column.values[codes]
        return pd.DataFrame(table)


def number_combinations(columns: list[CodedColumn]) -> Combinations:
    """Give a number to each combination of values that occurs in the rows or in the units.

    Rows belong to the population, and units to the survey. Their codes are stacked and numbered
    together, so that a combination such as (Lugo, female) has one number in both tables.
    """
    row_count = len(columns[0].of_row)
    units_are_known = all(column.of_unit is not None for column in columns)
    if units_are_known:
        codes = [np.r_[column.of_row, column.of_unit] for column in columns]
    else:
        codes = [column.of_row for column in columns]

    combination, first_occurrence = number_distinct(codes[0], codes[1:])
    return Combinations(
        of_row=combination[:row_count],
        of_unit=combination[row_count:] if units_are_known else None,
        codes=[column_codes[first_occurrence] for column_codes in codes],
    )


def read_column(frame: pd.DataFrame, name: str, what: str, *, numeric: bool) -> pd.Series:
    """Return a column that has no missing value, as plain numbers if it is or must be ``numeric``.

    ``what`` names the table in messages: "survey" or "population".
    """
    frames.require_columns(frame, [name], what)
    frames.refuse_missing(frame, [name], what)
    if numeric or pd.api.types.is_float_dtype(frame[name]):
        return pd.Series(frames.to_numbers(frame[name], what), frame.index, name=name)
    return frame[name]


def traits_by_row(frame: pd.DataFrame, wanted: Mapping[str, bool], what: str) -> pd.DataFrame:
    """Read the ``wanted`` columns of a table. Each is marked True if it must hold numbers."""
    columns = {}
    for name, is_numeric in wanted.items():
        columns[name] = read_column(frame, name, what, numeric=is_numeric).array
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class BothTables:
    """A population's ``table`` beside the survey of a ``model``, with their domains matched.

    Attributes
    ----------
    row_domain
        The domain of each row.
    unit_domain
        The domain of each unit, or -1 if the population lacks that domain.
    sample_rows
        If ids link the tables, the row of each unit that has a domain.
    link
        As in `Population`.
    notes
        The list in which warnings are recorded.
    trial_columns
        The columns that count the trials of a binomial response.
    """

    model: Model
    table: pd.DataFrame
    row_domain: Array
    unit_domain: Array
    sample_rows: Array | None
    link: str
    notes: list[str] | None
    trial_columns: tuple[str, ...] = ()

    def traits(self, wanted: Mapping[str, bool]) -> tuple[Traits, Array]:
        """Return the `Traits` of the ``wanted`` columns, and the trait of each row.

        Each wanted column is marked True if it must hold numbers.

        Traits are columns that indicators read, such as a regional poverty line. Each distinct
        combination of their values is stored once, and a row's trait is its combination's number.
        """
        columns = {name: self.column(name, numeric=numeric) for name, numeric in wanted.items()}
        combinations = number_combinations(list(columns.values()))
        traits = Traits(combinations.as_table(columns), combinations.of_unit)
        return traits, combinations.of_row

    def column(self, name: str, *, numeric: bool = False, as_labels: bool = False) -> CodedColumn:
        """Read a column of the population, and find the units' values in it.

        The population is believed where it can say: through the ids, or because the column has one
        value in each domain. Otherwise the units' values come from the survey. ``as_labels`` marks
        a column that names subgroups, and ``numeric`` one that must hold numbers.
        """
        of_row, values = self._code_rows(name, numeric, as_labels)
        if name in self.trial_columns and self.link != "id":
            self._refuse_pooled_rows_as_units(name, values)
        is_constant_in_domains = not varies_within(of_row, self.row_domain).any()
        varies_only_in_survey = is_constant_in_domains and self._varies_in_sampled_domains(name)
        # A table of unsampled units may lack a subgroup altogether, if that was sampled whole.
        may_lack_values = varies_only_in_survey and self.link == "rest"

        has_domain = self.unit_domain >= 0
        of_unit = np.zeros(len(self.unit_domain), dtype=int)
        if self.sample_rows is not None:
            # Ids link the tables, so each sampled unit takes the value in its own population row.
            of_unit[has_domain] = of_row[self.sample_rows]
        elif is_constant_in_domains and not may_lack_values:
            # Each sampled unit takes the one value that its domain has.
            _, first_row_of_domain = np.unique(self.row_domain, return_index=True)
            of_unit = of_row[first_row_of_domain][self.unit_domain]
        else:
            return self._with_units_from_survey(name, values, of_row, numeric, as_labels)

        # Labels of whole domains, such as regions, may well be coded otherwise in the survey.
        labels_whole_domains = as_labels and is_constant_in_domains and not varies_only_in_survey
        # Unlinked tables need not have the same number of trials in a row.
        is_unlinked_trials = name in self.trial_columns and self.link == "none"
        if name in self.model.data and not labels_whole_domains and not is_unlinked_trials:
            self._warn_if_survey_differs(name, values, of_unit[has_domain])
        return CodedColumn(values, of_row, of_unit)

    def _refuse_pooled_rows_as_units(self, name: str, trials: pd.Index) -> None:
        """Refuse to link survey rows of several trials to a population of single ``trials``.

        A row's count of successes would enter the estimates as if it were one person's response.
        """
        if self.link != "none" and (trials == 1).all():
            raise InputError(
                "Each unit of the population is one trial, but the survey's rows pool several, as "
                f'{name!r} shows. So they are not among its units. Give bk.Population link="none".'
            )

    def _code_rows(self, name: str, numeric: bool, as_labels: bool) -> tuple[Array, pd.Index]:
        """Return each row's position among the column's distinct values, and those values."""
        if as_labels:
            return factorise(self.table[name])
        of_row, values = pd.factorize(read_column(self.table, name, "population", numeric=numeric))
        return of_row, pd.Index(np.asarray(values))

    def _varies_in_sampled_domains(self, name: str) -> bool:
        """Say whether the survey has such a column, with several values in some domain."""
        if name not in self.model.data:
            return False
        surveyed = self._survey_column(name)[name]
        has_value = ~frames.is_missing(surveyed)
        if not has_value.any():
            return False
        codes, _ = factorise(surveyed[has_value])
        domain = self.unit_domain[self.unit_domain >= 0][has_value]
        return bool(varies_within(codes, domain).any())

    def _survey_column(self, name: str) -> pd.DataFrame:
        """Return one column of the survey, for the units whose domains the population has."""
        frames.require_columns(self.model.data, [name], "survey")
        rows = survey_of(self.model).rows[self.unit_domain >= 0]
        return self.model.data[[name]].iloc[rows]

    def _with_units_from_survey(
        self, name: str, values: pd.Index, of_row: Array, numeric: bool, as_labels: bool
    ) -> CodedColumn:
        """Take the units' values from the survey. Any that the population lacks join ``values``.

        This serves when the population cannot say which value a sampled unit has. ``values`` are
        the population's distinct values, and ``of_row`` its rows' positions among them. The
        survey's values are matched to the same list. If the survey lacks the column, the units'
        values stay unknown, which is allowed only when the tables are not linked.
        """
        if name not in self.model.data:
            if self.link == "none":
                return CodedColumn(values, of_row, None)
            raise InputError(
                f"{name!r} varies within the population's domains, and the survey has no such "
                "column, so its units cannot be placed. Add the column, link the tables by id=, "
                'or use link="none".'
            )
        surveyed = read_column(self._survey_column(name), name, "survey", numeric=numeric)
        survey_codes, survey_values = factorise(surveyed)
        position = match(survey_values, values, repr(name))

        is_new = position < 0
        if is_new.any():
            self._check_new_values(name, survey_values, is_new, values, as_labels)
            position[is_new] = len(values) + np.arange(is_new.sum())
            values = values.append(survey_values[is_new])

        of_unit = np.zeros(len(self.unit_domain), dtype=int)
        of_unit[self.unit_domain >= 0] = position[survey_codes]
        return CodedColumn(values, of_row, of_unit)

    def _check_new_values(
        self, name: str, survey_values: pd.Index, is_new: Array, values: pd.Index, as_labels: bool
    ) -> None:
        """Warn of values that only the survey has, or refuse them if the codes must be at odds.

        A table of unsampled units (link="rest") may rightly lack a subgroup that was sampled whole,
        so that only brings a warning. Any other new subgroup (``as_labels``) is an error, and so is
        text with no value in common. New numbers, such as other poverty lines, are accepted.
        """
        new_values = survey_values[is_new]
        is_other_text = is_new.all() and values.dtype.kind not in "iuf"
        if as_labels and self.link == "rest" and not is_new.all():
            warn(
                f"{name!r} is {listing(new_values)} in the survey alone, so that group is taken to "
                "be sampled whole. If it is not, use the same codes in both tables.",
                DataWarning,
                self.notes,
            )
        elif as_labels or is_other_text:
            raise InputError(
                f"{name!r} is {listing(new_values)} in the survey, but only {listing(values)} in "
                "the population. Use the same codes in both tables."
                + value_label_hint(survey_values, values)
            )

    def _warn_if_survey_differs(self, name: str, values: pd.Index, unit_codes: Array) -> None:
        """Warn of units whose value in the survey is not the population's, ``values[codes]``."""
        surveyed = self._survey_column(name)[name]
        has_value = ~frames.is_missing(surveyed)
        surveyed = surveyed[has_value]
        unit_codes = unit_codes[has_value]

        if values.dtype.kind in "iuf" and surveyed.dtype.kind in "iuf":
            in_population = values.to_numpy(float)[unit_codes]
            differs = ~np.isclose(surveyed.to_numpy(float), in_population, _SAME_NUMBER, atol=0)
        else:
            survey_codes, survey_values = factorise(surveyed)
            position = match(survey_values, values, repr(name))
            differs = position[survey_codes] != unit_codes
        if differs.any():
            warn(
                f"The survey has another {name!r} than the population "
                f"{in_rows(surveyed.index[differs].sort_values())}. The population's is used.",
                DataWarning,
                self.notes,
            )
