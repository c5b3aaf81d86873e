"""Finding the sampled units in the population, so that only the others are predicted."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import InputError, counted, in_rows, listing
from ..survey import frames
from ..survey.keys import columns_of, name_of, number_distinct
from ..survey.labels import match, twin_spellings
from ..survey.model import Model, survey_of
from .cells import Cells
from .population import check_ids

_OTHER_LINKS = (
    'If the population holds only the non-sampled units, use link="rest"; if the two tables '
    'do not agree unit for unit, use link="none".'
)


def rows_of_sample(
    model: Model, name: Any, held: pd.Series | None, row_domain: Array, unit_domain: Array
) -> Array:
    """Return the population rows of the sampled units, among those whose ids are ``held``.

    ``row_domain`` and ``unit_domain`` give the population's domain for each of its rows and for
    each sorted survey row; the latter is -1 where the population lacks the domain.
    """
    frames.require_columns(model.data, [name], "survey")
    check_ids(model.data, name, "survey")
    rows = survey_of(model).rows[unit_domain >= 0]
    ids = pd.Index(model.data[name].to_numpy()[rows])
    assert held is not None
    found = match(ids, pd.Index(held.to_numpy()), repr(name))
    if (found < 0).any():
        raise InputError(
            f"The population lacks the {name!r} of {counted((found < 0).sum(), 'sampled unit')}: "
            f"{listing(ids[found < 0])} {in_rows(model.data.index[rows[found < 0]])} of the "
            f"survey. {_OTHER_LINKS}"
        )
    moved = row_domain[found] != unit_domain[unit_domain >= 0]
    if moved.any():
        raise InputError(
            f"The units with {name!r} {listing(ids[moved])} have one {name_of(model.domain)!r} in "
            'the survey and another in the population. Correct one table, or use link="none".'
        )
    return found


def refuse_light_rows(model: Model, name: str | None, rest: Array, unit_domain: Array) -> None:
    """Refuse sampled units whose rows, less the units themselves, stand for a negative ``rest``."""
    if (rest < 0).any():
        rows = np.sort(survey_of(model).rows[unit_domain >= 0][rest < 0])
        raise InputError(
            f"The population's {name!r} is under 1 for the units {in_rows(model.data.index[rows])} "
            "of the survey, but a sampled unit stands at least for itself. Scale the weights to "
            'sum to the population\'s size, or use link="none".'
        )


def exceeds(sampled: Array, held: Array) -> Array:
    """Mark where the sample outnumbers the population, by more than the rounding of its counts."""
    return sampled > held * (1 + 1e-9)


def refuse_oversampled(labels: pd.Index, sample_sizes: Array, sizes: Array, domain: str) -> None:
    """Refuse domains with more sampled units than the population holds."""
    over = np.flatnonzero(exceeds(sample_sizes, sizes))
    if len(over):
        cases = [f"{listing([labels[d]])} ({sample_sizes[d]} > {sizes[d]:g})" for d in over[:6]]
        raise InputError(
            f"The survey has more units than the population in {counted(len(over), 'domain')} of "
            f"{domain!r}: {', '.join(cases)}. {_OTHER_LINKS}"
        )


def snap_to_survey(model: Model, covariates: pd.DataFrame) -> pd.DataFrame:
    """Give cells the survey's value of a covariate wherever the two agree to single precision.

    Stata stores no more by default, and its sampled units would otherwise be found in no cell.
    """
    covariates = covariates.copy()
    for name in covariates.select_dtypes(float):
        values, in_survey = (
            covariates[name].to_numpy(),
            survey_of(model).covariates[name].to_numpy(float),
        )
        known = np.unique(in_survey)
        nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, values)]
        tolerance = np.minimum(2e-7 * np.abs(nearest), 1e-4 * in_survey.std())
        covariates[name] = np.where(np.abs(values - nearest) <= tolerance, nearest, values)
    return covariates


def subtract_cells(
    model: Model,
    cells: Cells,
    unit_domain: Array,
    unit_weight: Array,
    unit_cluster: Array,
    unit_trait: Array | None,
) -> Array:
    """Return N_dt - n_dt. A unit of a known cluster comes out of that cluster's cells."""
    survey, inside = survey_of(model), np.flatnonzero(unit_domain >= 0)
    theirs, ours = cells.x, survey.x
    if unit_weight.ndim:
        theirs, ours = (
            np.c_[theirs, np.broadcast_to(cells.weight, len(cells))],
            np.c_[ours, unit_weight],
        )
    both = np.vstack([theirs, ours[inside]])
    # Rounding lets values that went through a text file, or another formula path, still agree.
    rounded = np.round((both - ours.mean(0)) / (ours.std(0) + 1e-6 * abs(both).max(0)), 8)
    keys = [*(rounded + 0.0).T]
    if unit_trait is not None:
        keys.append(np.r_[cells.trait, unit_trait[inside]])
    kind = number_distinct(np.r_[cells.slice_index, unit_domain[inside]], keys)[0]
    cell_kind, unit_kind = kind[: len(cells)], kind[len(cells) :]

    count, known = cells.count, unit_cluster[inside] >= 0
    if known.any():
        clusters = np.r_[cells.cluster, unit_cluster[inside][known]]
        finer = number_distinct(np.r_[cell_kind, unit_kind[known]], [clusters])[0]
        count = _take_out(model, count, finer[: len(cells)], finer[len(cells) :], inside[known])
    return _take_out(model, count, cell_kind, unit_kind[~known], inside[~known])


def _take_out(
    model: Model, count: Array, cell_kind: Array, unit_kind: Array, units: Array
) -> Array:
    """Take the sampled ``units`` out of the first cells of their own kind."""
    kinds = max(cell_kind.max(initial=0), unit_kind.max(initial=0)) + 1
    held, taken = np.bincount(cell_kind, count, kinds), np.bincount(unit_kind, minlength=kinds)
    short = exceeds(taken, held)
    if short.any():
        survey = survey_of(model)
        rows, worst = survey.rows[units[short[unit_kind]]], unit_kind[short[unit_kind]][0]
        _refuse_twin_spellings(model, rows)
        shown = dict.fromkeys([*columns_of(model.domain, model.cluster), *survey.covariates])
        example = model.data.iloc[rows[:1]][list(shown)]
        cell = ", ".join(f"{name}={listing(column)}" for name, column in example.items())
        raise InputError(
            f"The survey has more units than the population in {counted(short.sum(), 'cell')}, "
            f"such as {cell} ({taken[worst]} > {held[worst]:g}), "
            f"{in_rows(model.data.index[np.sort(rows)])} of the survey. {_OTHER_LINKS}"
        )
    so_far = pd.Series(count).groupby(cell_kind).cumsum().to_numpy()
    rest = np.minimum(so_far - taken[cell_kind], count)
    return np.where(rest > 1e-9 * count, rest, 0)


def _refuse_twin_spellings(model: Model, rows: Array) -> None:
    """Name the likelier cause, if survey rows that fit no cell have a level spelt in two ways."""
    for name, column in survey_of(model).covariates.select_dtypes("category").items():
        for twins in twin_spellings(column.cat.categories):
            if column.iloc[rows].isin(twins).any():
                rarer = min(twins, key=lambda label: (column == label).sum())
                raise InputError(
                    f"{name!r} is spelt both {listing(twins[:1])} and {listing(twins[1:])} in the "
                    f"survey, with {listing([rarer])} {in_rows(column.index[column == rarer])}. "
                    "They count as different levels, and the population has too few units of one. "
                    "Spell them alike."
                )


def subtract_means(model: Model, x: Array, count: Array, unit_domain: Array) -> tuple[Array, Array]:
    """Return the covariate means and sizes of the non-sampled part of each domain."""
    inside = unit_domain >= 0
    totals = x * count[:, None]
    np.subtract.at(totals, unit_domain[inside], survey_of(model).x[inside])
    rest = count - np.bincount(unit_domain[inside], minlength=len(count))
    return totals / np.where(rest > 0, rest, 1)[:, None], rest


def check_means_suffice(model: Model, data: pd.DataFrame, row_domain: Array) -> None:
    """Refuse a model or a table for which domain means of the covariates are not enough."""
    repeated = np.bincount(row_domain)[row_domain] > 1
    if repeated.any():
        raise InputError(
            f"A population of means has one row per domain, but {name_of(model.domain)!r} repeats "
            f"{in_rows(data.index[repeated])}. For cells, use bk.Population(data, count=...)."
        )
    if terms := [term for coding in survey_of(model).codings for term in coding.nonlinear_terms()]:
        raise InputError(
            f"The domain mean of {listing(dict.fromkeys(terms))} does not follow from covariate "
            "means. Add each such term to both tables as a numeric column (a share, for a level "
            "of a factor), or give the population as units or cells."
        )
