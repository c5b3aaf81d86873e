"""Which of the population's clusters are the survey's."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.grouping import quotient
from ..core.matrices import Array
from ..errors import DataWarning, InputError, counted, listing, warn
from .census import Cells, Census, effective_copies
from .keys import columns_of, factorise_key, name_of, number_distinct
from .labels import match
from .model import Model, survey_of
from .population import Population

_MANY_CLUSTERS, _KINDS, _FEWEST_OF_A_KIND = 100, 8, 30


class Clustering(NamedTuple):
    """The population's clusters, numbered as in `Cells`.

    Attributes
    ----------
    of_row : (rows,) each population row's cluster.
    of_unit : (n,) each sorted survey row's cluster, or -1 if the population lacks it.
    assumption : what was done, in words.
    """

    of_row: Array
    of_unit: Array
    assumption: str


def find_clustering(
    model: Model,
    population: Population,
    table: pd.DataFrame,
    row_domain: Array,
    position: Array,
    sample_rows: Array | None,
    notes: list[str] | None,
) -> Clustering | None:
    """Match clusters by domain and code; return None if the model has none.

    ``position`` gives each survey domain's place in the population, or -1. ``sample_rows`` are the
    population's rows for the sampled units of those domains, if ids say so.
    """
    clusters = survey_of(model).clusters
    if clusters is None or model.cluster is None:
        return None
    name, sampled, unit_cluster = (
        name_of(model.cluster),
        len(clusters.domain),
        clusters.regressors.domain,
    )
    if population.cluster_size is not None:
        assumption = (
            f"Each domain is taken to hold clusters of about {population.cluster_size:g} units "
            "(cluster_size), none of them sampled."
        )
        if notes is not None:
            notes.append(assumption)
        return Clustering(sampled + row_domain, np.full(len(unit_cluster), -1), assumption)
    if not set(columns_of(model.cluster)) <= set(table.columns):
        raise InputError(
            f"The model has clusters, but the population has no column {name!r}. The error of an "
            "estimate depends on how many clusters a domain holds. Add the column, or give the "
            "typical number of units in a cluster, as in bk.Population(table, cluster_size=100) "
            "(--cluster-size)."
        )

    codes, labels = factorise_key(table, model.cluster, "population", notes)
    domain, code = (
        position[clusters.domain],
        match(clusters.labels, labels, repr(name))[clusters.code],
    )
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
            f"({listing(clusters.labels[clusters.code[lost]])}), or has their units under other "
            "codes. They inform only their domain's effect. If the codes should agree, correct "
            "them.",
            DataWarning,
            notes,
        )
    return Clustering(number[of_row], np.where(found[unit_cluster], unit_cluster, -1), assumption)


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
    own = np.flatnonzero(has_many_clusters(domain, fresh))
    if len(own):
        by_domain = pd.DataFrame(places[own]).groupby(domain[own])
        apart = places[own] - by_domain.transform("mean").to_numpy()
        along = apart @ np.linalg.eigh(apart.T @ apart)[1][:, -1]
        rank = pd.Series(along).groupby(domain[own]).rank(method="first", pct=True).to_numpy()
        wanted = np.minimum(_KINDS, counts[domain[own]] // _FEWEST_OF_A_KIND)
        kind, head = number_distinct(domain[own], [np.ceil(rank * wanted).astype(int)])
        first[own], copies[own] = own[head][kind], effective_copies(kind, sizes[own])[kind]
    return first, copies


def with_kinds_of_cluster(census: Census, rulers: Array) -> Census:
    """Apply `kinds_of_cluster` to a census, whose locations are its terms times ``rulers``."""
    cells, clusters = census.cells, census.clusters
    if clusters is None:
        return census
    mass = cells.weight_sum()
    sizes = np.bincount(clusters.of_cell, mass)
    totals = [np.bincount(clusters.of_cell, mass * own) for own in rulers @ cells.x.T]
    fresh = (clusters.number >= census.sampled_clusters) & (clusters.copies == 1) & (sizes > 0)
    first, copies = kinds_of_cluster(
        clusters.domain, fresh, sizes, quotient(np.array(totals), sizes).T
    )
    if (first == np.arange(len(first))).all():
        return census
    number, copies = clusters.number[first], copies * clusters.copies
    cells = replace(cells, cluster=number[clusters.of_cell], copies=copies[clusters.of_cell])
    return replace(census, cells=Cells.join([cells]))
