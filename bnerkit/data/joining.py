"""Joining a population to a model's survey, which makes a `Census`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.matrices import Array
from ..errors import DataWarning, InputError, counted, listing, warn
from . import agreement, cells, frames, limits, linking
from .census import Cells, Census
from .groups import Groups, membership
from .labels import check_spellings, factorise, match, value_label_hint
from .model import Model, survey_of
from .population import Population


def build_census(
    model: Model,
    population: Population,
    groups: Groups = None,
    notes: list[str] | None = None,
    *,
    with_covariates: bool = True,
) -> Census:
    """Join a population to the survey. Direct estimates need only its sizes, not covariates."""
    if not isinstance(population, Population):
        raise InputError(
            f"The population must be a bk.Population, not {type(population).__name__}. "
            "Wrap the table, as in bk.Population(table, count=...)."
        )
    data, link = population.data, population.link
    frames.require_columns(data, [model.domain], "population")
    frames.refuse_missing(data, [model.domain], "population")
    row_domain, labels = factorise(data[model.domain])
    limits.check_limit("domains", len(labels), limits.DOMAINS, "Check the domain column.")
    position = _locate_survey_domains(model, labels, link, notes)
    check_spellings(labels, f"{model.domain!r} in the population", notes)
    unit_domain = position[survey_of(model).regressors.domain]
    sample_sizes = np.bincount(unit_domain[unit_domain >= 0], minlength=len(labels))

    counts = population._counts
    if link == "id":
        counts = counts.copy()
        sample_rows = linking.rows_of_sample(model, population, row_domain, unit_domain)
        counts[sample_rows] = 0
    sizes = np.bincount(row_domain, counts)
    if link == "cells":
        linking.refuse_oversampled(labels, sample_sizes, sizes, model.domain)
    elif link == "rest":
        agreement.check_rest(model, population, notes)
    elif link == "none":
        agreement.check_unlinked(labels, sample_sizes, sizes, notes)

    if with_covariates:
        x, count, cell_domain = _cells(model, population, counts, row_domain, unit_domain, notes)
        if link == "id":
            theirs = cells.covariates_like_survey(model, data.iloc[sample_rows])[0]
            agreement.compare_units(model, theirs, survey_of(model).rows[unit_domain >= 0], notes)
    else:
        count, cell_domain = sizes - (link == "cells") * sample_sizes, np.arange(len(labels))
        x = np.empty((len(labels), 0))
    if not (count > 0).all():
        x, count, cell_domain = x[count > 0], count[count > 0], cell_domain[count > 0]
    # Sums of fractions such as 0.1 miss a whole number by rounding alone.
    count = np.where(np.abs(count - np.round(count)) < 1e-12 * count, np.round(count), count)

    sampled = np.full(len(labels), -1)
    sampled[position[position >= 0]] = np.flatnonzero(position >= 0)
    unit_rows = np.flatnonzero(unit_domain >= 0)
    unit_rows = unit_rows[np.argsort(unit_domain[unit_rows], kind="stable")]
    census = Census(
        labels=labels,
        area=np.arange(len(labels)),
        domain_labels=labels,
        sampled=sampled,
        cells=Cells(x, cell_domain, count),
        owner=survey_of(model).regressors.owner,
        unit_rows=unit_rows,
        unit_domain=unit_domain[unit_rows],
        linked=link != "none",
        means_only=population._means_only,
    )
    group = None if groups is None else membership(groups, data, row_domain, labels)
    return _into_areas(census, group, notes)


def survey_as_census(model: Model, groups: Groups) -> Census:
    """Describe the sampled domains alone, for direct estimates without a population."""
    population = Population(model.data, link="none")
    return build_census(model, population, groups, with_covariates=False)


def _cells(
    model: Model,
    population: Population,
    counts: Array,
    row_domain: Array,
    unit_domain: Array,
    notes: list[str] | None,
) -> tuple[Array, Array, Array]:
    data = population.data
    if population._means_only:
        linking.check_means_suffice(model, data, row_domain)
    if population.count is not None and not counts.all():
        # An empty cell may have a level that the survey lacks: it needs no coefficient.
        kept = (counts > 0) | population._means_only
        data, counts, row_domain = data[kept], counts[kept], row_domain[kept]
    covariates, keys = cells.covariates_like_survey(model, data)
    cell, first = cells.number_distinct(row_domain, keys)
    covariates = covariates.iloc[first]
    if population.link == "cells" and not population._means_only:
        covariates = linking.snap_to_survey(model, covariates)
    x = cells.encode(model, covariates)
    count, cell_domain = np.bincount(cell, counts), row_domain[first]
    agreement.compare_means(model, covariates, count, notes)
    agreement.check_spline_range(model, covariates, count, notes)
    if population.link == "cells" and population._means_only:
        x, count = linking.subtract_means(model, x, count, unit_domain)
    elif population.link == "cells":
        count = linking.subtract_cells(model, x, count, cell_domain, unit_domain)
    return x, count, cell_domain


def _locate_survey_domains(
    model: Model, labels: pd.Index, link: str, notes: list[str] | None
) -> Array:
    surveyed = model.sizes.index
    position = match(surveyed, labels, repr(model.domain))
    if (position < 0).all():
        raise InputError(
            f"No {model.domain!r} of the survey ({listing(surveyed)}) is in the population "
            f"({listing(labels)}). Use the same codes in both tables."
            + value_label_hint(surveyed, labels)
        )
    if (position < 0).any():
        absent = surveyed[position < 0]
        hint = " If one was fully sampled, give it a row with a count of 0." * (link == "rest")
        unsampled = labels.delete(position[position >= 0])
        if len(unsampled):
            hint += f" Check the spelling of those without a sample: {listing(unsampled)}."
        warn(
            f"The population lacks {counted(len(absent), 'survey domain')} ({listing(absent)}): "
            f"used in the fit, but given no estimate.{hint}",
            DataWarning,
            notes,
        )
    return position


def _into_areas(census: Census, group: pd.Series | None, notes: list[str] | None) -> Census:
    occupied = np.flatnonzero(census.sizes > 0)
    if not len(occupied):
        raise InputError("Every count in the population is zero. Check the count column.")
    if len(occupied) < len(census.labels):
        empty = listing(census.labels[census.sizes == 0])
        warn(f"These domains hold no units and get no estimate: {empty}.", DataWarning, notes)
    elif group is None:
        return census
    if group is None:
        return census.keep(occupied, np.arange(len(occupied)), census.labels[occupied])
    area, labels = factorise(group.iloc[occupied])
    check_spellings(labels, "groups", notes)
    order = np.argsort(area, kind="stable")
    return census.keep(occupied[order], area[order], labels)
