"""A population's clusters: which are the survey's, and how to pool many that are not."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array, quotient
from ..errors import DataWarning, InputError, counted, listing, warn
from ..survey.keys import columns_of, factorise_key, name_of, number_distinct, varies_within
from ..survey.labels import factorise, match
from ..survey.model import Model, survey_of
from .census import Cells, Census
from .population import Population

_ENOUGH_CLUSTERS = 200.0  # in a domain, for the mean of their effects to be as good as zero
_MANY_CLUSTERS, _KINDS, _FEWEST_OF_A_KIND = 100, 8, 30


class Clustering(NamedTuple):
    """The population's clusters, numbered as in `Cells`.

    Attributes
    ----------
    of_row : (rows,) each population row's cluster.
    of_unit : (n,) each sorted survey row's cluster, or -1 if the population lacks it.
    sampled : the number of the survey's clusters.
    assumption : what was done, in words.
    size, most : the units in each cluster if the rows do not show them, and a domain's most.
    psu : (rows,) in a population that is a sample, the cluster in which each row was drawn.
    """

    of_row: Array
    of_unit: Array
    sampled: int = 0
    assumption: str | None = None
    size: float | None = None
    most: float = np.inf
    psu: Array = np.array(-1)

    @classmethod
    def none(cls, units: int) -> Clustering:
        """Return that of a model without clusters, with so many sampled units."""
        return cls(np.array(0), np.full(units, -1))

    def cut(self, census: Census) -> Census:
        """Cut each domain into clusters of any ``size``. A subgroup is spread over them all."""
        if self.size is None:
            return census
        copies = np.round(census.of_whole(census.rest) / self.size)
        copies = np.minimum(copies, np.ceil(census.rest)).clip(1, self.most).astype(int)
        return replace(census, cells=replace(census.cells, copies=copies[census.cells.domain]))


def find_clustering(
    model: Model,
    population: Population,
    table: pd.DataFrame,
    rows: float,
    row_domain: Array,
    position: Array,
    sample_rows: Array | None,
    notes: list[str] | None,
) -> Clustering:
    """Match clusters by domain and code.

    The ``table`` stands for so many ``rows``. ``position`` gives each survey domain's place in the
    population, or -1. ``sample_rows`` are the population's rows for the sampled units of those
    domains, if ids say so.
    """
    survey = survey_of(model)
    if model.cluster is None:
        return Clustering.none(len(survey.rows))
    name, clusters = name_of(model.cluster), survey.levels[1]
    sampled, unit_cluster = len(clusters.domain), clusters.of_row
    has_codes = set(columns_of(model.cluster)) <= set(table.columns)
    if population.weights is not None and has_codes:
        return _of_sample(model, population, table, rows, row_domain, notes)
    if population.cluster_size is not None:
        assumption = (
            f"Each domain is taken to hold clusters of about {population.cluster_size:g} units "
            "(cluster_size), none of them sampled."
        ) + f" The population has no {name!r}, so its rows are taken to be drawn one by one." * (
            population.weights is not None
        )
        if notes is not None:
            notes.append(assumption)
        none = np.full(len(unit_cluster), -1)
        return Clustering(sampled + row_domain, none, sampled, assumption, population.cluster_size)
    if not has_codes:
        raise InputError(
            f"The model has clusters, but the population has no column {name!r}. The error of an "
            "estimate depends on how many clusters a domain holds. Add the column, or give the "
            "typical number of units in a cluster, as in bk.Population(table, cluster_size=100) "
            "(--cluster-size)."
        )

    codes, labels = factorise_key(table, model.cluster, "population", notes)
    in_survey, surveyed = factorise(survey.labels[1].get_level_values(-1).to_series())
    domain, code = position[clusters.domain], match(surveyed, labels, repr(name))[in_survey]
    pair, first = number_distinct(np.r_[row_domain, domain] + 1, [np.r_[codes, code] + 1])
    of_row, ours = pair[: len(codes)], pair[len(codes) :]
    found, inside = first[ours] < len(codes), domain >= 0
    if sample_rows is not None:
        # A shared code is mere coincidence if the cluster's own units lie elsewhere.
        located = unit_cluster[inside[unit_cluster]]
        found[located[of_row[sample_rows] != ours[located]]] = False
    number = sampled + np.arange(len(first))
    number[ours[found]] = np.flatnonzero(found)

    matched, lost = int(found.sum()), inside & ~found
    if not matched:
        assumption = (
            f"The population's {name!r} matches no sampled cluster, so all its clusters are taken "
            "to be unsampled."
        )
        warn(f"{assumption} If the codes should agree, correct them.", DataWarning, notes)
    else:
        assumption = (
            f"The population's {name!r} gives {counted((first < len(codes)).sum(), 'cluster')}, "
            f"of which {matched:,} are sampled."
        )
    # A cluster that was sampled whole has no units among the rest.
    if matched and lost.any() and population.link != "rest":
        warn(
            f"The population lacks {counted(lost.sum(), 'sampled cluster')} of {name!r} "
            f"({listing(surveyed[in_survey[lost]])}), or has their units under other "
            "codes. They inform only their domain's effect. If the codes should agree, correct "
            "them.",
            DataWarning,
            notes,
        )
    return Clustering(
        number[of_row], np.where(found[unit_cluster], unit_cluster, -1), sampled, assumption
    )


def _of_sample(
    model: Model,
    population: Population,
    table: pd.DataFrame,
    rows: float,
    row_domain: Array,
    notes: list[str] | None,
) -> Clustering:
    """Take a table's clusters as a sample: each stands for many, whose effects are not known."""
    survey, key = survey_of(model), model.cluster or ""
    codes, sampled = factorise_key(table, key, "population", notes)[0], len(survey.labels[1])
    restart = model.nest is not False and not survey.design.crossing
    psu, first = number_distinct(row_domain * restart, [codes])
    if not varies_within(psu, row_domain).any():
        warn(
            f"The population has a lone cluster ({name_of(key)!r}) in each domain, which cannot "
            "show how clusters differ in their covariates. The errors leave that out. Use a table "
            "with more clusters, or larger domains.",
            DataWarning,
            notes,
        )
    size, most, many = rows / len(first), _ENOUGH_CLUSTERS, "many"
    if population.cluster_size is not None:
        size, most, many = (
            population.cluster_size,
            np.inf,
            f"those of about {population.cluster_size:g} units",
        )
    assumption = (
        f"The population's {name_of(key)!r} gives a sample of {counted(len(first), 'cluster')}. "
        f"They stand for {many}, none of them sampled."
    )
    none = np.full(len(survey.rows), -1)
    return Clustering(sampled + row_domain, none, sampled, assumption, size, most, psu)


def has_many_clusters(domain: Array, fresh: Array) -> Array:
    """Mark the ``fresh`` clusters of the domains that have too many to keep apart."""
    return fresh & (np.bincount(domain, fresh)[domain] > _MANY_CLUSTERS)


def kinds_of_cluster(
    domain: Array, fresh: Array, sizes: Array, places: Array
) -> tuple[Array, Array]:
    """Sort a domain's unsampled clusters into a few kinds, if it has very many.

    Clusters of one kind have similar ``places`` (M, J), the mean locations of their units. Pooling
    their units then keeps how rich and poor clusters differ, at a cost that does not grow with
    their number. Returns, for each cluster, the first of its kind and the kind's copies.
    """
    first, copies = np.arange(len(domain)), np.ones(len(domain), dtype=int)
    counts = np.bincount(domain, fresh)
    chosen = np.flatnonzero(has_many_clusters(domain, fresh))
    if len(chosen):
        by_domain = pd.DataFrame(places[chosen]).groupby(domain[chosen])
        apart = places[chosen] - by_domain.transform("mean").to_numpy()
        along = apart @ np.linalg.eigh(apart.T @ apart)[1][:, -1]
        rank = pd.Series(along).groupby(domain[chosen]).rank(method="first", pct=True).to_numpy()
        wanted = np.minimum(_KINDS, counts[domain[chosen]] // _FEWEST_OF_A_KIND)
        kind, head = number_distinct(domain[chosen], [np.ceil(rank * wanted).astype(int)])
        first[chosen], copies[chosen] = (
            chosen[head][kind],
            effective_copies(kind, sizes[chosen])[kind],
        )
    return first, copies


def with_kinds_of_cluster(census: Census, standardised: Array) -> Census:
    """Apply `kinds_of_cluster` to a census, with the coefficients of `Density.standardised`."""
    cells = census.cells
    for level in census.levels[1:]:
        mass = cells.weight_sum()
        sizes = np.bincount(level.of_row, mass)
        totals = [np.bincount(level.of_row, mass * place) for place in standardised @ cells.x.T]
        fresh = (level.number >= census.sampled_clusters) & (level.copies == 1) & (sizes > 0)
        places = quotient(np.array(totals), sizes).T
        first, copies = kinds_of_cluster(level.domain, fresh, sizes, places)
        if (first != np.arange(len(first))).any():
            number, copies = level.number[first], copies * level.copies
            cells = replace(cells, cluster=number[level.of_row], copies=copies[level.of_row])
            census = replace(census, cells=Cells.join([cells]))
    return census


def effective_copies(kind: Array, sizes: Array, copies: Array | int = 1) -> Array:
    """Return, by kind, how many equal clusters would be as noisy as those of these sizes."""
    total, squares = np.bincount(kind, sizes), np.bincount(kind, sizes**2 / copies)
    return np.round(total**2 / np.where(squares > 0, squares, 1)).clip(1).astype(int)


def with_even_clusters(census: Census) -> Census:
    """Replace each domain's unsampled clusters by equal ones, with about the same noise.

    Cells then merge across clusters. No unit's own law changes, so neither does the mean of a
    total; its variance changes a little.
    """
    cells, sampled = census.cells, census.sampled_clusters
    for level in census.levels[1:]:
        sizes = np.bincount(level.of_row, cells.weight_sum()) * (level.number >= sampled)
        copies = effective_copies(level.domain, sizes, level.copies)
        fresh = cells.cluster >= sampled
        cluster = np.where(fresh, sampled + cells.domain, cells.cluster)
        cells = replace(cells, cluster=cluster, copies=np.where(fresh, copies[cells.domain], 1))
        keys = [cluster, *cells.x.T, *cells.varying("weight")]
        keys += [key + 1 for key in cells.varying("row", "trait")]
        census = replace(census, cells=cells.merged(*number_distinct(cells.domain, keys)))
    return census
