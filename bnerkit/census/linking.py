"""Finding the sampled units in the population, so that only the others are predicted.

There are three ways to do it. With ``link="id"`` each unit is looked up by its id. With
``link="cells"`` it is subtracted from the count of a cell that has its domain and covariates. In a
table of domain means, its covariates are subtracted from the domain's totals.

A *unit* in this file is a row of the sorted survey. Its domain or slice is -1 if the population
lacks it.

A *slice* is the part of one domain that lies in one area. A *cell* holds population units that the
model cannot tell apart, and its *terms* are its row of the design matrix. A *trait* is a row in the
table of other columns that indicators read.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import InputError, counted, in_rows, listing
from ..survey import frames
from ..survey.keys import columns_of, name_of, number_distinct
from ..survey.labels import match, twin_spellings
from ..survey.model import Model, survey_of
from .cells import Cells, is_shared
from .population import check_ids

_OTHER_LINKS = (
    'If the population holds only the non-sampled units, use link="rest"; if the two tables '
    'do not agree unit for unit, use link="none".'
)
_MOST_LISTED = 6  # domains in one message

# Fractional counts are compared with this relative allowance for rounding.
_COUNT_ROUNDING = 1e-9
# A number stored in single precision is off by up to this share of itself.
_SINGLE_PRECISION = 2e-7
# A value is never moved to the survey's by more than this share of a standard deviation.
_MOST_SNAP = 1e-4
# Standardised terms that agree to this many decimals are the same.
_DECIMALS = 8
# This share of a term's size is added to its standard deviation, which may be zero.
_LEAST_SCALE = 1e-6


# By id


def rows_of_sample(
    model: Model, id_column: str, population_ids: pd.Series, row_domain: Array, unit_domain: Array
) -> Array:
    """Return the population's row for each unit that has a domain, found by its id.

    ``row_domain`` and ``unit_domain`` are the domains of the population's rows and of the units.
    """
    frames.require_columns(model.data, [id_column], "survey")
    check_ids(model.data, id_column, "survey")
    has_domain = unit_domain >= 0
    survey_rows = survey_of(model).rows[has_domain]
    ids = pd.Index(model.data[id_column].to_numpy()[survey_rows])

    population_rows = match(ids, pd.Index(population_ids.to_numpy()), repr(id_column))
    is_absent = population_rows < 0
    if is_absent.any():
        raise InputError(
            f"The population lacks the {id_column!r} of {counted(is_absent.sum(), 'sampled unit')}"
            f": {listing(ids[is_absent])} {in_rows(model.data.index[survey_rows[is_absent]])} of "
            f"the survey. {_OTHER_LINKS}"
        )
    has_moved = row_domain[population_rows] != unit_domain[has_domain]
    if has_moved.any():
        raise InputError(
            f"The units with {id_column!r} {listing(ids[has_moved])} have one "
            f"{name_of(model.domain)!r} in the survey and another in the population. Correct one "
            'table, or use link="none".'
        )
    return population_rows


def refuse_light_rows(
    model: Model, weights_column: str | None, remaining: Array, unit_domain: Array
) -> None:
    """Refuse sampled units whose weight in a population that is a sample is under 1.

    ``remaining`` is the weight of each located unit's row, less the 1 for the unit itself.
    """
    is_too_light = remaining < 0
    if is_too_light.any():
        located_rows = survey_of(model).rows[unit_domain >= 0]
        rows = np.sort(located_rows[is_too_light])
        raise InputError(
            f"The population's {weights_column!r} is under 1 for the units "
            f"{in_rows(model.data.index[rows])} of the survey, but a sampled unit stands at least "
            'for itself. Scale the weights to sum to the population\'s size, or use link="none".'
        )


# By cell


def exceeds(sample_sizes: Array, population_sizes: Array) -> Array:
    """Mark where the sample outnumbers the population, by more than the rounding of its counts."""
    return sample_sizes > population_sizes * (1 + _COUNT_ROUNDING)


def refuse_oversampled(labels: pd.Index, sample_sizes: Array, sizes: Array, domain: str) -> None:
    """Refuse domains with more sampled units than the population holds."""
    oversampled = np.flatnonzero(exceeds(sample_sizes, sizes))
    if not len(oversampled):
        return
    cases = [
        f"{listing([labels[d]])} ({sample_sizes[d]} > {sizes[d]:g})"
        for d in oversampled[:_MOST_LISTED]
    ]
    raise InputError(
        f"The survey has more units than the population in {counted(len(oversampled), 'domain')} "
        f"of {domain!r}: {', '.join(cases)}. {_OTHER_LINKS}"
    )


def snap_to_survey(model: Model, covariates: pd.DataFrame) -> pd.DataFrame:
    """Give cells the survey's value of a covariate wherever the two agree to single precision.

    Stata stores no more digits by default, and the sampled units would otherwise match no cell.

    For each value, the nearest survey value is found by a search among the midpoints of the sorted
    ones. It is adopted if the gap is within rounding, and tiny beside the standard deviation.
    """
    covariates = covariates.copy()
    for name in covariates.select_dtypes(float):
        values = covariates[name].to_numpy()
        in_survey = survey_of(model).covariates[name].to_numpy(float)

        survey_values = np.unique(in_survey)
        midpoints = (survey_values[1:] + survey_values[:-1]) / 2
        nearest = survey_values[np.searchsorted(midpoints, values)]

        tolerance = np.minimum(_SINGLE_PRECISION * np.abs(nearest), _MOST_SNAP * in_survey.std())
        covariates[name] = np.where(np.abs(values - nearest) <= tolerance, nearest, values)
    return covariates


def subtract_cells(
    model: Model,
    cells: Cells,
    unit_slice: Array,
    unit_weight: Array,
    unit_cluster: Array,
    unit_trait: Array | None,
) -> Array:
    """Return each cell's count less its sampled units: the paper's N_dt - n_dt.

    A unit comes out of a cell of its own *kind*, which means the same slice, terms, weight and
    trait. If the population has the unit's cluster, the cell must be in that cluster too.
    """
    units = np.flatnonzero(unit_slice >= 0)
    keys = _comparable_terms(model, cells, units, unit_weight)
    if unit_trait is not None:
        keys.append(np.r_[cells.trait, unit_trait[units]])
    kind, _ = number_distinct(np.r_[cells.slice_index, unit_slice[units]], keys)
    cell_kind, unit_kind = np.split(kind, [len(cells)])

    count = cells.count
    has_cluster = unit_cluster[units] >= 0
    if has_cluster.any():
        clustered_units = units[has_cluster]
        kinds = np.r_[cell_kind, unit_kind[has_cluster]]
        clusters = np.r_[cells.cluster, unit_cluster[clustered_units]]
        kind_in_cluster, _ = number_distinct(kinds, [clusters])
        of_cells, of_units = np.split(kind_in_cluster, [len(cells)])
        count = _take_out(model, count, of_cells, of_units, clustered_units)
    return _take_out(model, count, cell_kind, unit_kind[~has_cluster], units[~has_cluster])


def _comparable_terms(model: Model, cells: Cells, units: Array, unit_weight: Array) -> list[Array]:
    """Return each term, and any weight, for the cells and then the ``units``, rounded to compare.

    Rounding lets values still agree after one of them has been through a text file.

    Each column is standardised by the survey's mean and standard deviation first, so that the
    rounding suits any unit. Equal results show which cell a sampled unit belongs to.
    """
    of_cells = cells.x
    of_survey = survey_of(model).x
    if not is_shared(unit_weight):
        of_cells = np.c_[of_cells, np.broadcast_to(cells.weight, len(cells))]
        of_survey = np.c_[of_survey, unit_weight]

    stacked = np.vstack([of_cells, of_survey[units]])
    scale = of_survey.std(axis=0) + _LEAST_SCALE * np.abs(stacked).max(axis=0)
    standardised = (stacked - of_survey.mean(axis=0)) / scale
    rounded = np.round(standardised, _DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0
    return list(rounded.T)


def _take_out(
    model: Model, count: Array, cell_kind: Array, unit_kind: Array, units: Array
) -> Array:
    """Return the cells' ``count`` after the ``units`` have left the first cells of their kind.

    A kind numbers a combination of slice, covariates and so on, which a sampled unit shares with
    the cells it may come from. Taking 3 units from cells of 2 and 5 leaves 0 and 4. It is an error
    if a kind has more sampled units than population units.
    """
    kind_count = max(cell_kind.max(initial=0), unit_kind.max(initial=0)) + 1
    available = np.bincount(cell_kind, count, kind_count)
    needed = np.bincount(unit_kind, minlength=kind_count)
    if exceeds(needed, available).any():
        raise _too_many_units(model, units, unit_kind, needed, available)

    # Within a kind, cells are emptied in turn until all its units have been taken.
    running_total = pd.Series(count).groupby(cell_kind).cumsum().to_numpy()
    remaining = np.minimum(running_total - needed[cell_kind], count)
    return np.where(remaining > _COUNT_ROUNDING * count, remaining, 0)


def _too_many_units(
    model: Model, units: Array, unit_kind: Array, needed: Array, available: Array
) -> InputError:
    """Return the error for kinds of which more units were sampled than the population has."""
    survey = survey_of(model)
    is_short = exceeds(needed, available)
    is_unplaced = is_short[unit_kind]
    rows = survey.rows[units[is_unplaced]]
    _refuse_twin_spellings(model, rows)

    shown_columns = dict.fromkeys([*columns_of(model.domain, model.cluster), *survey.covariates])
    first_unit = model.data.iloc[rows[:1]][list(shown_columns)]
    its_cell = ", ".join(f"{name}={listing(column)}" for name, column in first_unit.items())
    its_kind = unit_kind[is_unplaced][0]
    return InputError(
        f"The survey has more units than the population in {counted(is_short.sum(), 'cell')}, "
        f"such as {its_cell} ({needed[its_kind]} > {available[its_kind]:g}), "
        f"{in_rows(model.data.index[np.sort(rows)])} of the survey. {_OTHER_LINKS}"
    )


def _refuse_twin_spellings(model: Model, rows: Array) -> None:
    """Name the likelier cause, if survey rows that fit no cell have a level spelt in two ways."""
    factors = survey_of(model).covariates.select_dtypes("category")
    for name, column in factors.items():
        for twins in twin_spellings(column.cat.categories):
            if not column.iloc[rows].isin(twins).any():
                continue
            rarer = min(twins, key=lambda label: (column == label).sum())
            raise InputError(
                f"{name!r} is spelt both {listing(twins[:1])} and {listing(twins[1:])} in the "
                f"survey, with {listing([rarer])} {in_rows(column.index[column == rarer])}. "
                "They count as different levels, and the population has too few units of one. "
                "Spell them alike."
            )


# From domain means


def subtract_means(
    model: Model, means: Array, sizes: Array, unit_domain: Array
) -> tuple[Array, Array]:
    """Return the mean terms ``(D, p)`` and the sizes ``(D,)`` of the domains' unsampled parts.

    ``means`` and ``sizes`` describe the whole domains.

    With N units of mean m, of which n are sampled, the others have the mean (N m - the sum of the
    sampled x) / (N - n).
    """
    has_domain = unit_domain >= 0
    rest_totals = means * sizes[:, None]
    np.subtract.at(rest_totals, unit_domain[has_domain], survey_of(model).x[has_domain])
    rest_sizes = sizes - np.bincount(unit_domain[has_domain], minlength=len(sizes))
    divisor = np.where(rest_sizes > 0, rest_sizes, 1)  # a domain may have been sampled whole
    return rest_totals / divisor[:, None], rest_sizes


def check_means_suffice(model: Model, data: pd.DataFrame, row_domain: Array) -> None:
    """Refuse a model or a table for which domain means of the covariates are not enough."""
    is_repeated = np.bincount(row_domain)[row_domain] > 1
    if is_repeated.any():
        raise InputError(
            f"A population of means has one row per domain, but {name_of(model.domain)!r} repeats "
            f"{in_rows(data.index[is_repeated])}. For cells, use bk.Population(data, count=...)."
        )
    nonlinear_terms = []
    for coding in survey_of(model).codings:
        nonlinear_terms += coding.nonlinear_terms()
    if nonlinear_terms:
        raise InputError(
            f"The domain mean of {listing(dict.fromkeys(nonlinear_terms))} does not follow from "
            "covariate means. Add each such term to both tables as a numeric column (a share, for "
            "a level of a factor), or give the population as units or cells."
        )
