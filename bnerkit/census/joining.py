"""Joining a population to a model's survey, which makes a `Census`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import DataWarning, InputError, counted, listing, warn
from ..survey import frames, limits
from ..survey.keys import factorise_key, name_of
from ..survey.labels import match, value_label_hint
from ..survey.model import Model, survey_of
from ..survey.survey import Survey
from . import agreement, linking
from .census import Cells, Census, at, whole_if_near
from .clustering import Clustering, find_clustering
from .extrapolation import Outside
from .groups import Areas, Groups, by_name, columns_named, find_areas, larger_areas
from .population import Population, source_of
from .streaming.coding import Coded, read_cells
from .streaming.counting import count_entries
from .traits import BothTables, Traits


class Joined(NamedTuple):
    """A ``census``, with what only its checks and its own sampling error need.

    Attributes
    ----------
    outside : by column, the rows beyond the survey's range.
    sample : the rows of a population that is a weighted sample, or else none. Their counts are the
        weights, and their clusters are the sampling units.
    """

    census: Census
    outside: dict[str, Outside]
    sample: Cells


def join(
    model: Model,
    population: Population,
    groups: Groups = None,
    notes: list[str] | None = None,
    *,
    unit_weights: str | None = None,
    columns: Mapping[str, bool] | None = None,
    benchmark_by: Groups = None,
    with_covariates: bool = True,
    standardised: Callable[[], Array | None] | None = None,
    n_jobs: int = 1,
    progress: bool | None = None,
    is_the_survey: bool = False,
) -> Joined:
    """Join a population to the survey. Direct estimates need only its sizes, not covariates.

    ``columns`` are those that indicators read, marked if they must be numbers. ``standardised``
    gives the fit's `Density.standardised`, by which the rows of a large population may be binned.
    A population that ``is_the_survey`` only lists the sampled domains, and is not checked.
    """
    source = source_of(population)
    link, survey = population.link, survey_of(model)
    if source.table is not None:
        groups, benchmark_by = by_name(groups, source.table), by_name(benchmark_by, source.table)
    _check_unit_weights(population, unit_weights)
    amounts = [*survey.covariates, *filter(None, [unit_weights])] if with_covariates else []
    named = [*columns_named(groups, "groups"), *columns_named(benchmark_by, "benchmark_by")]
    how = {"n_jobs": n_jobs, "progress": progress}
    listed = count_entries(model, population, named, columns or {}, amounts, how)
    data = listed.table
    row_domain, labels = factorise_key(data, model.domain, "population", notes)
    limits.check_limit("domains", len(labels), limits.DOMAINS, "Check the domain column.")
    position = _locate_survey_domains(model, labels, link, notes)
    unit_domain = position[survey.regressors.domain]

    counts, sample_rows, means_only = listed.counts, None, source.means_only
    if not is_the_survey:
        agreement.check_sizes(model, source, listed, row_domain, position, notes)
    if with_covariates:
        means_only |= agreement.holds_means(model, source, listed, len(labels), notes)
        if means_only:
            linking.check_means_suffice(model, data, row_domain)
    if link == "id":
        counts = counts.copy()
        sample_rows = linking.rows_of_sample(
            model, population.id, listed.ids, row_domain, unit_domain
        )
        counts[sample_rows] -= 1
        linking.refuse_light_rows(model, population.weights, counts[sample_rows], unit_domain)
    elif link == "rest":
        agreement.check_rest(model, listed.ids, notes)
    elif link == "none":
        sample_sizes = np.bincount(unit_domain[unit_domain >= 0], minlength=len(labels))
        agreement.check_unlinked(labels, sample_sizes, np.bincount(row_domain, counts), notes)

    both = BothTables(model, data, row_domain, unit_domain, sample_rows, link, notes)
    areas = find_areas(groups, both, labels)
    slices, unit_slice = len(areas.domain), areas.of_unit
    limits.check_limit("domains", slices, limits.DOMAINS, "Use fewer subgroups.")
    sizes = np.bincount(areas.of_row, counts, slices)
    if link == "cells":
        sample_sizes = np.bincount(unit_slice[unit_slice >= 0], minlength=slices)
        linking.refuse_oversampled(areas.names(labels), sample_sizes, sizes, name_of(model.domain))
        sizes -= sample_sizes
    traits, row_trait = both.traits(columns) if columns else (None, np.array(0))

    clustering, survey_weight = Clustering.none(len(survey.rows)), np.array(1.0)
    found = Cells(np.empty((slices, 0)), np.arange(slices), sizes)
    coded = Coded(found, None, None, {}, [])
    if with_covariates:
        if unit_weights is not None and link != "none":
            survey_weight = frames.unit_weights(model.data, unit_weights, "survey")[survey.rows]
        clustering = find_clustering(
            model, population, data, listed.rows.sum(), row_domain, position, sample_rows, notes
        )
        no_terms = np.empty((len(data), 0))
        entries = Cells(no_terms, areas.of_row, counts, cluster=clustering.of_row, trait=row_trait)
        sample = unit_slice, sample_rows
        found, stand_ins, theirs, *_ = coded = read_cells(
            model,
            population,
            listed,
            entries,
            clustering.psu,
            sample,
            unit_weights,
            standardised,
            notes,
        )
        if link == "cells":
            found = _less_sample(
                model, population, found, unit_slice, survey_weight, clustering, traits
            )
        if stand_ins is not None:
            found = Cells.join([found, stand_ins]) if found.count.any() else stand_ins
        if theirs is not None:
            agreement.compare_units(model, theirs, survey.rows[unit_domain >= 0], notes)

    sampled = np.full(len(labels), -1)
    sampled[position[position >= 0]] = np.flatnonzero(position >= 0)
    unit_rows = np.flatnonzero(unit_slice >= 0)
    unit_rows = unit_rows[np.argsort(unit_slice[unit_rows], kind="stable")]
    census = Census(
        labels=labels[areas.domain],
        area=np.arange(slices),
        domain_labels=labels[areas.domain],
        sampled=sampled[areas.domain],
        cells=_occupied(found),
        owner=survey.regressors.owner,
        unit_rows=unit_rows,
        unit_domain=unit_slice[unit_rows],
        linked=link != "none",
        means_only=means_only,
        survey_weight=survey_weight,
        sampled_clusters=clustering.sampled,
        assumption=clustering.assumption,
        whole=areas.domain if areas.is_split else None,
        traits=traits,
    )
    census = clustering.cut(census)
    if with_covariates and census.linked:
        census = with_halves_as_cells(census, survey)
    larger = None if benchmark_by is None else larger_areas(benchmark_by, both, areas)
    census, kept = _into_areas(census, areas, larger, notes)
    place = np.full(slices, -1)
    place[kept] = np.arange(len(kept))
    outside = {name: _moved(found, place) for name, found in coded.outside.items()}
    return Joined(census, outside, _as_sample(coded.drawn, place, census))


def _moved(outside: Outside, place: Array) -> Outside:
    """Give rows their slice's ``place`` in the census. An empty slice has none."""
    rows = replace(outside.cells, domain=place[outside.cells.domain])
    return outside._replace(
        cells=rows.take(rows.domain >= 0), at_edge=outside.at_edge[rows.domain >= 0]
    )


def _as_sample(drawn: list[Cells], place: Array, census: Census) -> Cells:
    """Sort a sample's rows by content, and make each its own sampling unit if it has no cluster."""
    if not drawn:
        return census.cells.take(slice(0))
    rows = Cells.join(drawn, sort=False)
    rows = replace(rows, domain=place[rows.domain]).take(place[rows.domain] >= 0)
    keys = [rows.count, *rows.x.T, *rows.varying("weight", "trait", "cluster", "domain")]
    rows = rows.take(np.lexsort(keys))
    return rows if rows.cluster.ndim else replace(rows, cluster=np.arange(len(rows)))


def survey_as_census(model: Model, groups: Groups) -> Census:
    """Describe the sampled domains alone, for direct estimates without a population."""
    population = Population(model.data, link="none")
    return join(model, population, groups, with_covariates=False, is_the_survey=True).census


def domains_of(model: Model, population: Population) -> pd.Index:
    """List a population's domains, and then any that only the survey has."""
    listed = count_entries(model, population, [], {}, [], {"n_jobs": 1, "progress": False})
    labels, sampled = (
        factorise_key(listed.table, model.domain, "population", None)[1],
        model.sizes.index,
    )
    return labels.append(sampled[match(sampled, labels, "the domains") < 0])


def _check_unit_weights(population: Population, name: str | None) -> None:
    if name is None:
        return
    frames.check_weights_name(name)
    if source_of(population).means_only:
        raise InputError(
            "unit_weights need a population of units or cells: means of the covariates do not say "
            "which units weigh more. Leave them out, or give such a table."
        )


def _less_sample(
    model: Model,
    population: Population,
    whole: Cells,
    unit_domain: Array,
    survey_weight: Array,
    clustering: Clustering,
    traits: Traits | None,
) -> Cells:
    if source_of(population).means_only:
        x, count = linking.subtract_means(model, whole.x, whole.count, unit_domain)
        return replace(whole, x=x, count=count)
    unit_trait = None if traits is None else traits.of_survey
    count = linking.subtract_cells(
        model, whole, unit_domain, survey_weight, clustering.of_unit, unit_trait
    )
    return replace(whole, count=count)


def with_halves_as_cells(census: Census, survey: Survey) -> Census:
    """Move the sampled units that lack a response among those to predict."""
    lacking = np.isnan(survey.z[census.unit_rows]).any(1)
    if not lacking.any():
        return census
    old, rows = census.cells, census.unit_rows[lacking]
    trait = census.trait_of(rows)
    halves = Cells(
        survey.x[rows],
        census.unit_domain[lacking],
        np.ones(len(rows)),
        weight=at(census.survey_weight, rows),
        cluster=np.array(sum(level.of_row[rows] for level in survey.levels[1:])),
        row=rows,
        trait=np.array(0) if trait is None else trait,
    )
    return replace(
        census,
        cells=Cells.join([old, halves]),
        unit_rows=census.unit_rows[~lacking],
        unit_domain=census.unit_domain[~lacking],
    )


def _occupied(found: Cells) -> Cells:
    if not (found.count > 0).all():
        found = found.take(found.count > 0)
    return replace(found, count=whole_if_near(found.count))


def _locate_survey_domains(
    model: Model, labels: pd.Index, link: str, notes: list[str] | None
) -> Array:
    surveyed = model.sizes.index
    domain = repr(name_of(model.domain))
    position = match(surveyed, labels, domain)
    if (position < 0).all():
        raise InputError(
            f"No {domain} of the survey ({listing(surveyed)}) is in the population "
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


def _into_areas(
    census: Census, areas: Areas, larger: pd.Series | None, notes: list[str] | None
) -> tuple[Census, Array]:
    """Gather the slices that hold units into their areas. Also list those slices, in order."""
    occupied = np.flatnonzero(census.total_weight > 0)
    if not len(occupied):
        raise InputError(
            "Every count in the population is zero, or every unit weight. Check that column."
        )
    kept, area = np.unique(areas.area[occupied], return_inverse=True)
    empty = areas.labels.delete(kept) if areas.is_split else census.labels.delete(occupied)
    if len(empty):
        noun = "groups" if areas.is_split else "domains"
        warn(
            f"These {noun} hold no units and get no estimate: {listing(empty)}.", DataWarning, notes
        )
    order = np.argsort(area, kind="stable")
    if np.array_equal(occupied[order], census.area):
        census = replace(census, area=area, labels=areas.labels[kept])
    else:
        census = census.keep(occupied[order], area[order], areas.labels[kept])
    parts, larger = (None if table is None else table.iloc[kept] for table in (areas.parts, larger))
    return replace(census, parts=parts, larger=larger), occupied[order]
