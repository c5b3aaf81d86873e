"""Joining a population to a model's survey, which makes a `Census`.

`join` shows the stages. They work on the population's *entries*, which for a table that fits in
memory are simply its rows. A larger one is read in pieces, and an entry is then a set of rows with
the same domain, cluster and subgroup.

In names such as ``unit_domain``, a *unit* is a sampled unit, in the order of the sorted survey.
Counts and sizes are numbers of population units. An *area* is what one estimate describes, and a
*slice* is the part of one domain that lies in one area. A *cell* holds population units that the
model cannot tell apart. A large population is summarised by a few *representative* cells. A *trait*
is a row in the table of other columns that indicators read, such as a regional poverty line.

A population's ``link`` says where the sampled units are. With "id" they are found by their ids,
and with "cells" by their covariates. With "rest" the table holds only the other units. With "none"
they are not located, and every unit is predicted.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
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
from . import agreement, cell_coding, linking
from .cells import Cells, is_shared, select, whole_if_near
from .census import Areas, Census, CensusClusters, CensusTerms, SampledUnits, Slices
from .clustering import Clustering, find_clustering
from .extrapolation import Outside
from .groups import Groups, Partition, benchmark_groups, by_name, columns_named, find_partition
from .population import Population, source_of
from .streaming.coding import Coded, PlacedEntries, read_cells
from .streaming.counting import Entries, ExtraColumns, count_entries
from .traits import BothTables, Traits


@dataclass(frozen=True)
class JoinOptions:
    """What an analysis asks of its census.

    Attributes
    ----------
    groups, benchmark_by, unit_weights, n_jobs, progress
        As in ``predict``.
    columns
        The other columns that indicators read, each marked True if it must hold numbers.
    trial_columns
        Those of the ``columns`` that count the trials of a binomial response.
    standardised
        A function that returns the fit's `Density.standardised` coefficients. If it is given, a
        large population may be summarised in representative cells, by the rows' fitted values.
    """

    groups: Groups = None
    benchmark_by: Groups = None
    unit_weights: str | None = None
    columns: Mapping[str, bool] = field(default_factory=dict)
    trial_columns: tuple[str, ...] = ()
    standardised: Callable[[], Array | None] | None = None
    n_jobs: int = 1
    progress: bool | None = None


class Joined(NamedTuple):
    """A census, with two things that only its checks and its own sampling error need.

    Attributes
    ----------
    outside
        For each covariate, the population's rows that lie beyond the survey's range.
    sample
        If the population is itself a weighted sample, its rows; otherwise there are none. Their
        counts are the weights, and their clusters are the primary sampling units.
    """

    census: Census
    outside: dict[str, Outside]
    sample: Cells


class JoinedRows(NamedTuple):
    """A ``census`` in which a cell is one row of the population, with its number as its trait.

    If ids link the tables, ``sampled_rows`` has each unit's row, or -1 if its domain is absent.
    """

    census: Census
    sampled_rows: Array | None


class _Matched(NamedTuple):
    """A population's entries, with its domains matched to those of the model's survey.

    Attributes
    ----------
    domain_labels
        The population's domains. The other arrays hold positions among these.
    entry_domain
        The domain of each entry.
    of_survey_domain, unit_domain
        The domain of each of the survey's domains, and of each unit, or -1 if it has none.
    notes
        The list in which warnings are recorded.
    """

    model: Model
    population: Population
    entries: Entries
    domain_labels: pd.Index
    entry_domain: Array
    of_survey_domain: Array
    unit_domain: Array
    notes: list[str] | None


class _Sliced(NamedTuple):
    """A population's entries, with the sample located among them, and cut into slices.

    Attributes
    ----------
    counts
        The units in each entry, less any sampled units that were found there by their ids.
    rest_sizes
        The number of units to predict in each slice.
    traits, entry_trait
        The distinct values of the columns that indicators read, and each entry's row among them.
    """

    tables: BothTables
    partition: Partition
    counts: Array
    rest_sizes: Array
    traits: Traits | None
    entry_trait: Array


def join(
    model: Model,
    population: Population,
    options: JoinOptions | None = None,
    notes: list[str] | None = None,
) -> Joined:
    """Join a population to the survey, with the covariates that a model predicts from."""
    options = _with_columns_by_name(options or JoinOptions(), population)
    _check_unit_weights(population, options.unit_weights)

    # Match the two tables' domains, and check that the tables describe the same population.
    numeric_columns = list(survey_of(model).covariates)
    if options.unit_weights:
        numeric_columns.append(options.unit_weights)
    matched = _match_domains(model, population, options, numeric_columns, notes)
    _check_sizes(matched)
    means_only = _holds_only_means(matched)

    # Find each entry's slice and cluster, and turn its covariates into regression terms.
    sliced = _cut_into_slices(matched, options)
    unit_weight = _weights_of_sampled_units(matched, options.unit_weights)
    clustering = _find_clusters(matched, sliced)
    coded = _code_entries(matched, sliced, clustering, options)
    cells = _cells_to_predict(matched, sliced, coded, clustering, unit_weight)

    census = _census_of_slices(matched, sliced, cells)
    census = replace(
        census,
        sample=replace(census.sample, weight=unit_weight),
        terms=census.terms._replace(means_only=means_only),
        clusters=CensusClusters(clustering.sampled, clustering.assumption),
    )
    census = clustering.cut(census)
    if census.sample.linked:
        census = with_partly_observed_as_cells(census, survey_of(model))

    census, new_slice = _gather_into_areas(census, sliced, options.benchmark_by)
    outside = {name: _outside_in_slices(rows, new_slice) for name, rows in coded.outside.items()}
    return Joined(census, outside, _rows_of_population_sample(coded.drawn, new_slice, census))


def join_sizes(
    model: Model,
    population: Population,
    options: JoinOptions | None = None,
    notes: list[str] | None = None,
) -> Census:
    """Join a population for its sizes alone, which is all that direct estimates need."""
    options = _with_columns_by_name(options or JoinOptions(), population)
    matched = _match_domains(model, population, options, [], notes)
    _check_sizes(matched)
    return _census_of_sizes(matched, options)


def join_rows(
    model: Model, population: Population, options: JoinOptions, notes: list[str]
) -> JoinedRows:
    """Join a table of single units, for values that were drawn elsewhere for each of its rows.

    Each row to predict stays a cell of its own. The cells have neither terms nor clusters, since
    the drawn values allow for those already.
    """
    options = _with_columns_by_name(options, population)
    _check_unit_weights(population, options.unit_weights)
    later_columns = [options.unit_weights] if options.unit_weights else []
    matched = _match_domains(model, population, options, later_columns, notes, every_row=True)
    _check_sizes(matched)
    sliced = _cut_into_slices(matched, options)
    unit_weight = _weights_of_sampled_units(matched, options.unit_weights)

    cells = _rows_as_cells(matched, sliced, options.unit_weights, unit_weight)
    census = _census_of_slices(matched, sliced, cells.sorted())
    census = replace(census, sample=replace(census.sample, weight=unit_weight))
    if sliced.traits is not None:
        census = replace(census, traits=sliced.traits.by_row(sliced.entry_trait))
    census, _ = _gather_into_areas(census, sliced, benchmark_by=None)

    if sliced.tables.sample_rows is None:
        return JoinedRows(census, None)
    sampled_rows = np.full(len(matched.unit_domain), -1)
    sampled_rows[matched.unit_domain >= 0] = sliced.tables.sample_rows
    return JoinedRows(census, sampled_rows)


def survey_as_census(model: Model, groups: Groups) -> Census:
    """Describe the sampled domains alone, for direct estimates without a population.

    The survey's own table serves as an unlinked population. That gives the areas, and the area of
    each sampled unit, by the same code as for a real census.
    """
    population = Population(model.data, link="none")
    options = _with_columns_by_name(JoinOptions(groups), population)
    matched = _match_domains(model, population, options, [], notes=None)
    return _census_of_sizes(matched, options)


def domains_of(model: Model, population: Population) -> pd.Index:
    """List a population's domains, and after them any that only the survey has."""
    entries = count_entries(model, population, ExtraColumns(), progress=False)
    _, labels = factorise_key(entries.table, model.domain, "population", None)
    sampled = model.sizes.index
    only_in_survey = match(sampled, labels, "the domains") < 0
    return labels.append(sampled[only_in_survey])


def with_partly_observed_as_cells(census: Census, survey: Survey) -> Census:
    """Move each sampled unit that lacks a response into a cell, so that it is predicted.

    A unit with food but no income observed, say, cannot enter an indicator as it is. It leaves the
    observed sample, and becomes a cell with a count of 1. Its ``survey_row`` lets prediction
    condition on the response that it has. ``levels[1]`` describes the survey's clusters.
    """
    sample = census.sample
    lacks_response = np.isnan(survey.z[sample.rows]).any(axis=1)
    if not lacks_response.any():
        return census

    rows = sample.rows[lacks_response]
    has_clusters = len(survey.levels) > 1
    trait = census.trait_of(rows)
    new_cells = Cells(
        x=survey.x[rows],
        slice_index=sample.slice_index[lacks_response],
        count=np.ones(len(rows)),
        weight=select(sample.weight, rows),
        cluster=survey.levels[1].of_row[rows] if has_clusters else np.array(0),
        survey_row=rows,
        trait=np.array(0) if trait is None else trait,
    )
    complete_units = replace(
        sample,
        rows=sample.rows[~lacks_response],
        slice_index=sample.slice_index[~lacks_response],
    )
    return replace(census, cells=Cells.join([census.cells, new_cells]), sample=complete_units)


# Matching the domains


def _with_columns_by_name(options: JoinOptions, population: Population) -> JoinOptions:
    """Replace a grouping that was given as one of the table's own columns by that column's name."""
    table = source_of(population).table
    if table is None:
        return options
    return replace(
        options,
        groups=by_name(options.groups, table),
        benchmark_by=by_name(options.benchmark_by, table),
    )


def _check_unit_weights(population: Population, name: str | None) -> None:
    """Refuse ``unit_weights`` that are no column's name, or that the population cannot supply."""
    if name is None:
        return
    frames.check_weights_name(name)
    if source_of(population).means_only:
        raise InputError(
            "unit_weights need a population of units or cells: means of the covariates do not say "
            "which units weigh more. Leave them out, or give such a table."
        )


def _match_domains(
    model: Model,
    population: Population,
    options: JoinOptions,
    later_columns: list[str],
    notes: list[str] | None,
    *,
    every_row: bool = False,
) -> _Matched:
    """Read the population's entries, and match its domains to the survey's.

    ``later_columns`` are not read yet, but a file is opened so that they can be.
    """
    grouping_columns = [
        *columns_named(options.groups, "groups"),
        *columns_named(options.benchmark_by, "benchmark_by"),
    ]
    wanted = ExtraColumns(grouping_columns, options.columns, later_columns, every_row)
    entries = count_entries(
        model, population, wanted, n_jobs=options.n_jobs, progress=options.progress
    )
    if notes is not None:
        notes += entries.reading_notes
    entry_domain, labels = factorise_key(entries.table, model.domain, "population", notes)
    limits.check_limit("domains", len(labels), limits.DOMAINS, "Check the domain column.")

    of_survey_domain = _locate_survey_domains(model, labels, population.link, notes)
    unit_domain = of_survey_domain[survey_of(model).regressors.domain]
    return _Matched(
        model, population, entries, labels, entry_domain, of_survey_domain, unit_domain, notes
    )


def _locate_survey_domains(
    model: Model, labels: pd.Index, link: str, notes: list[str] | None
) -> Array:
    """Return the position of each survey domain among the population's ``labels``, or -1."""
    surveyed = model.sizes.index
    domain = repr(name_of(model.domain))
    position = match(surveyed, labels, domain)
    is_absent = position < 0
    if is_absent.all():
        raise InputError(
            f"No {domain} of the survey ({listing(surveyed)}) is in the population "
            f"({listing(labels)}). Use the same codes in both tables."
            + value_label_hint(surveyed, labels)
        )
    if is_absent.any():
        absent = surveyed[is_absent]
        unsampled = labels.delete(position[~is_absent])
        hint = ""
        if link == "rest":
            hint += " If one was fully sampled, give it a row with a count of 0."
        if len(unsampled):
            hint += f" Check the spelling of those without a sample: {listing(unsampled)}."
        warn(
            f"The population lacks {counted(len(absent), 'survey domain')} ({listing(absent)}): "
            f"used in the fit, but given no estimate.{hint}",
            DataWarning,
            notes,
        )
    return position


def _check_sizes(matched: _Matched) -> None:
    """Warn if the population's sizes contradict the survey's design weights."""
    agreement.check_sizes(
        matched.model,
        source_of(matched.population),
        matched.entries,
        matched.entry_domain,
        matched.of_survey_domain,
        matched.notes,
    )


def _holds_only_means(matched: _Matched) -> bool:
    """Say whether the table holds domain means, and refuse it if the model needs more than that."""
    source = source_of(matched.population)
    looks_like_means = agreement.holds_means(
        matched.model, source, matched.entries, len(matched.domain_labels), matched.notes
    )
    means_only = source.means_only or looks_like_means
    if means_only:
        linking.check_means_suffice(matched.model, matched.entries.table, matched.entry_domain)
    return means_only


# Locating the sample, and cutting the population into slices


def _cut_into_slices(matched: _Matched, options: JoinOptions) -> _Sliced:
    """Give each entry and each unit its slice, and count the units to predict in each slice.

    An entry is a population row or a set of them, a unit is a sampled unit, and a slice is a
    domain's part of an area. The sample is taken out of the counts: by id for link="id", and slice
    by slice for link="cells". Any other columns that indicators read are coded as traits.
    """
    counts, sample_entries = _locate_sample(matched)
    tables = BothTables(
        model=matched.model,
        table=matched.entries.table,
        row_domain=matched.entry_domain,
        unit_domain=matched.unit_domain,
        sample_rows=sample_entries,
        link=matched.population.link,
        notes=matched.notes,
        trial_columns=options.trial_columns,
    )
    partition = find_partition(options.groups, tables, matched.domain_labels)
    limits.check_limit("domains", partition.slice_count, limits.DOMAINS, "Use fewer subgroups.")

    rest_sizes = np.bincount(partition.row_slice, counts, partition.slice_count)
    if matched.population.link == "cells":
        # Such counts still include the sampled units.
        sample_sizes = _count_by(partition.unit_slice, partition.slice_count)
        slice_names = partition.slice_names(matched.domain_labels)
        domain_column = name_of(matched.model.domain)
        linking.refuse_oversampled(slice_names, sample_sizes, rest_sizes, domain_column)
        rest_sizes -= sample_sizes

    if not options.columns:
        return _Sliced(tables, partition, counts, rest_sizes, None, np.array(0))
    traits, entry_trait = tables.traits(options.columns)
    return _Sliced(tables, partition, counts, rest_sizes, traits, entry_trait)


def _locate_sample(matched: _Matched) -> tuple[Array, Array | None]:
    """Check how the sample is linked to the population, and take it out if ids show where it is.

    Returns the units that each entry then holds and, with ids, the entry of each sampled unit.
    """
    model = matched.model
    population = matched.population
    entries = matched.entries
    if population.link == "id":
        assert population.id is not None and entries.ids is not None
        sample_entries = linking.rows_of_sample(
            model, population.id, entries.ids, matched.entry_domain, matched.unit_domain
        )
        counts = entries.counts.copy()
        counts[sample_entries] -= 1
        linking.refuse_light_rows(
            model, population.weights, counts[sample_entries], matched.unit_domain
        )
        return counts, sample_entries

    if population.link == "rest":
        agreement.check_rest(model, entries.ids, matched.notes)
    elif population.link == "none":
        sample_sizes = _count_by(matched.unit_domain, len(matched.domain_labels))
        sizes = np.bincount(matched.entry_domain, entries.counts)
        agreement.check_unlinked(matched.domain_labels, sample_sizes, sizes, matched.notes)
    return entries.counts, None


def _count_by(group: Array, group_count: int) -> Array:
    """Count the units in each group. Those whose group is -1 are in none."""
    return np.bincount(group[group >= 0], minlength=group_count)


# Making the cells


def _weights_of_sampled_units(matched: _Matched, column: str | None) -> Array:
    """Return what each unit counts for in an indicator, or a single 1 if that does not vary.

    An example is a household's size, for a mean per person. With link="none" the sampled units do
    not enter the indicators, so they need none. ``rows`` gives the sorted survey's order.
    """
    if column is None or matched.population.link == "none":
        return np.array(1.0)
    weights = frames.unit_weights(matched.model.data, column, "survey")
    return weights[survey_of(matched.model).rows]


def _find_clusters(matched: _Matched, sliced: _Sliced) -> Clustering:
    """Match the population's clusters to the survey's, if the model has clusters."""
    row_count = matched.entries.rows.sum()
    return find_clustering(sliced.tables, matched.population, row_count, matched.of_survey_domain)


def _code_entries(
    matched: _Matched, sliced: _Sliced, clustering: Clustering, options: JoinOptions
) -> Coded:
    """Read the covariates of the entries' rows, and code them as cells with regression terms.

    An entry is a population row, or a set of rows. This gathers what is known of each (its slice,
    count, cluster and trait) for `read_cells`, which reads the covariates and merges like rows.
    ``psu`` is the primary sampling unit, if the population is itself a sample.
    """
    no_terms_yet = np.empty((len(matched.entries.table), 0))
    entries_as_cells = Cells(
        x=no_terms_yet,
        slice_index=sliced.partition.row_slice,
        count=sliced.counts,
        cluster=clustering.of_row,
        trait=sliced.entry_trait,
    )
    placed = PlacedEntries(
        entries=matched.entries,
        cells=entries_as_cells,
        psu=clustering.psu,
        unit_slice=sliced.partition.unit_slice,
        sample_entries=sliced.tables.sample_rows,
    )
    return read_cells(
        matched.model,
        matched.population,
        placed,
        options.unit_weights,
        options.standardised,
        matched.notes,
    )


def _cells_to_predict(
    matched: _Matched, sliced: _Sliced, coded: Coded, clustering: Clustering, unit_weight: Array
) -> Cells:
    """Return the exact and the representative cells together, without the sampled units.

    Exact cells keep their rows' own covariates. With ``link="cells"`` their counts still include
    the sample, which is subtracted here. If ids located the sampled units, their covariates in the
    two tables are also compared.
    """
    cells = coded.exact
    if matched.population.link == "cells":
        cells = _less_sample(cells, matched, sliced, clustering, unit_weight)

    representative = coded.representative
    if representative is not None:
        cells = Cells.join([cells, representative]) if cells.count.any() else representative

    if coded.sampled is not None:
        located_rows = survey_of(matched.model).rows[matched.unit_domain >= 0]
        agreement.compare_units(matched.model, coded.sampled, located_rows, matched.notes)
    return cells


def _rows_as_cells(
    matched: _Matched, sliced: _Sliced, unit_weights: str | None, unit_weight: Array
) -> Cells:
    """Make a cell of each row, with its number as its trait. A sampled unit's has the count 0.

    This serves values that were drawn elsewhere for each population row: the row's number lets a
    cell find its own. With link="cells" no id shows the sampled units' rows, so terms are built
    only to find a matching row for each, and are then discarded.
    """
    table = matched.entries.table
    cells = Cells(
        x=np.empty((len(table), 0)),
        slice_index=sliced.partition.row_slice,
        count=sliced.counts,
        trait=sliced.entry_trait,
    )
    if unit_weights is not None:
        cells = replace(cells, weight=frames.unit_weights(table, unit_weights, "population"))
    if matched.population.link == "cells":
        # Each sampled unit takes the place of a row that has its covariates and its cluster.
        covariates = cell_coding.covariates_like_survey(matched.model, table)
        x = cell_coding.encode(matched.model, linking.snap_to_survey(matched.model, covariates))
        clustering = _find_clusters(matched, sliced)
        with_terms = replace(cells, x=x, cluster=clustering.of_row)
        remaining = _less_sample(with_terms, matched, sliced, clustering, unit_weight)
        cells = replace(cells, count=remaining.count)
    return replace(cells, trait=np.arange(len(table)))


def _less_sample(
    cells: Cells, matched: _Matched, sliced: _Sliced, clustering: Clustering, unit_weight: Array
) -> Cells:
    """Take the sampled units out of cells that count the whole population.

    Their responses are observed, so only the others are predicted. From a table of domain means,
    their covariates are subtracted from the domain's totals. Otherwise each lowers by 1 the count
    of a cell with its own slice, covariates, weight, cluster and trait.
    """
    unit_slice = sliced.partition.unit_slice
    if source_of(matched.population).means_only:
        x, count = linking.subtract_means(matched.model, cells.x, cells.count, unit_slice)
        return replace(cells, x=x, count=count)
    unit_trait = None if sliced.traits is None else sliced.traits.of_survey
    count = linking.subtract_cells(
        matched.model, cells, unit_slice, unit_weight, clustering.of_unit, unit_trait
    )
    return replace(cells, count=count)


# Putting the census together


def _census_of_sizes(matched: _Matched, options: JoinOptions) -> Census:
    """Return a census whose cells only count the units of each slice."""
    sliced = _cut_into_slices(matched, options)
    census = _census_of_slices(matched, sliced, Cells.of_sizes(sliced.rest_sizes))
    census, _ = _gather_into_areas(census, sliced, options.benchmark_by)
    return census


def _census_of_slices(matched: _Matched, sliced: _Sliced, cells: Cells) -> Census:
    """Return a census in which each slice is, for now, an area of its own.

    A slice is a domain's part of an area. This records each slice's domain, its cells to predict
    and its sampled units. `_gather_into_areas` later groups the slices.
    """
    partition = sliced.partition
    is_located = matched.of_survey_domain >= 0
    # Invert the match: for each population domain, its position in the survey, or -1.
    survey_domain = np.full(len(matched.domain_labels), -1)
    survey_domain[matched.of_survey_domain[is_located]] = np.flatnonzero(is_located)
    slices = Slices(
        area=np.arange(partition.slice_count),
        domain=partition.slice_domain,
        domain_label=matched.domain_labels[partition.slice_domain],
        survey_domain=survey_domain[partition.slice_domain],
    )

    rows = np.flatnonzero(partition.unit_slice >= 0)
    rows = rows[np.argsort(partition.unit_slice[rows], kind="stable")]
    is_linked = matched.population.link != "none"
    return Census(
        areas=Areas(slices.domain_label),
        slices=slices,
        cells=_without_empty_cells(cells),
        sample=SampledUnits(rows, partition.unit_slice[rows], is_linked),
        terms=CensusTerms(
            owner=survey_of(matched.model).regressors.owner,
            means_only=source_of(matched.population).means_only,
        ),
        traits=sliced.traits,
    )


def _without_empty_cells(cells: Cells) -> Cells:
    """Drop the cells that hold no unit, and mend rounding errors in the others' counts."""
    has_units = cells.count > 0
    if not has_units.all():
        cells = cells.take(has_units)
    return replace(cells, count=whole_if_near(cells.count))


def _gather_into_areas(
    census: Census, sliced: _Sliced, benchmark_by: Groups
) -> tuple[Census, Array]:
    """Drop the empty slices, and gather the others into the areas that the user asked for.

    Also returns each slice's position in the new census, or -1 if it was dropped.
    """
    partition = sliced.partition
    benchmark_group = None
    if benchmark_by is not None:
        benchmark_group = benchmark_groups(benchmark_by, sliced.tables, partition)

    occupied = np.flatnonzero(census.total_weight > 0)
    if not len(occupied):
        raise InputError(
            "Every count in the population is zero, or every unit weight. Check that column."
        )
    # Renumber, from 0, the areas that still have a slice with some weight.
    kept_areas, area = np.unique(partition.slice_area[occupied], return_inverse=True)
    if partition.splits_domains:
        _warn_of_empty("groups", partition.labels.delete(kept_areas), sliced.tables.notes)
    else:
        _warn_of_empty("domains", census.slices.domain_label.delete(occupied), sliced.tables.notes)

    # A census keeps its slices sorted by area.
    by_area = np.argsort(area, kind="stable")
    kept_slices = occupied[by_area]
    labels = partition.labels[kept_areas]
    if np.array_equal(kept_slices, np.arange(partition.slice_count)):
        census = census.with_areas(labels, area)  # nothing moves, so the cells need no copy
    else:
        census = census.take_slices(kept_slices, area[by_area], labels)

    key_columns = partition.key_columns
    areas = Areas(
        labels,
        key_columns=None if key_columns is None else key_columns.iloc[kept_areas],
        benchmark_group=None if benchmark_group is None else benchmark_group.iloc[kept_areas],
    )
    new_slice = np.full(partition.slice_count, -1)
    new_slice[kept_slices] = np.arange(len(kept_slices))
    return replace(census, areas=areas), new_slice


def _warn_of_empty(noun: str, empty: pd.Index, notes: list[str] | None) -> None:
    """Name the domains or groups that hold no unit, if there are any."""
    if len(empty):
        warn(
            f"These {noun} hold no units and get no estimate: {listing(empty)}.", DataWarning, notes
        )


def _outside_in_slices(outside: Outside, new_slice: Array) -> Outside:
    """Renumber the slices of the rows beyond the survey's range. Rows of dropped slices go.

    These rows are kept to measure the effect of extrapolation. ``new_slice`` gives each old slice's
    position after empty ones were dropped, or -1. ``at_edge`` holds the same rows' terms at the
    edge of the range, and must stay in step.
    """
    cells = replace(outside.cells, slice_index=new_slice[outside.cells.slice_index])
    is_kept = cells.slice_index >= 0
    return outside._replace(cells=cells.take(is_kept), at_edge=outside.at_edge[is_kept])


def _rows_of_population_sample(pieces: list[Cells], new_slice: Array, census: Census) -> Cells:
    """Return the rows of a population that is a weighted sample, or no rows if it is not one.

    They are sorted by content, so that the order of the input cannot matter. A row without a
    cluster is a primary sampling unit of its own.
    """
    if not pieces:
        return census.cells.take(slice(0))
    rows = Cells.join(pieces, sort=False)
    rows = replace(rows, slice_index=new_slice[rows.slice_index])
    rows = rows.take(rows.slice_index >= 0)

    sort_keys = [rows.count, *rows.x.T, *rows.varying("weight", "trait", "cluster", "slice_index")]
    rows = rows.take(np.lexsort(sort_keys))
    if is_shared(rows.cluster):
        return replace(rows, cluster=np.arange(len(rows)))
    return rows
