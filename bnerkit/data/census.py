"""`Census`: a population joined to a model's survey, as the arrays that prediction needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.matrices import Array
from .keys import number_distinct
from .traits import Traits


@dataclass(frozen=True)
class Cells:
    """Groups of units that the model cannot tell apart, sorted by domain.

    A *count* is how many units there are, each with an error of its own. A *weight* is how much
    one unit counts for in an indicator. So a household of five has one error, and five times the
    weight. A count of 2.3 stands for two units, and a third with 0.3 of their weight.

    Attributes
    ----------
    x : (C, p) the terms, in the user's coding.
    domain, count : (C,) counts are positive.
    weight : (C,) or None if every weight is 1.
    cluster : (C,) or None without clusters. A sampled cluster has its position in the survey, and
        any other a higher number of its own. A cluster's cells lie together.
    row : (C,) or None if all would be -1. A sampled unit that lacks one response is a cell of its
        own, and has its sorted row of the survey here.
    copies : (C,) or None if all would be 1. How many unsampled clusters, each with an effect of its
        own, share out the cells of this number evenly.
    stands_for : (C,) or None if it is ``count``. The rows of a large census are summarised in
        stand-in cells, whose counts and weights are rounded together; this is their true count.
    trait : (C,) each cell's row of `Traits`, or None if no indicator reads a column.
    """

    x: Array
    domain: Array
    count: Array
    weight: Array | None = None
    cluster: Array | None = None
    row: Array | None = None
    copies: Array | None = None
    stands_for: Array | None = None
    trait: Array | None = None

    def __len__(self) -> int:
        return len(self.count)

    @cached_property
    def whole(self) -> bool:
        """Whether every count is a whole number."""
        return bool((self.count == np.floor(self.count)).all())

    @property
    def unweighted(self) -> bool:
        """Whether every unit counts for exactly 1, so that `weight_sum` is just the count."""
        return self.weight is None and self.whole

    @property
    def units(self) -> Array:
        """How many of the population's units each cell holds."""
        return self.count if self.stands_for is None else self.stands_for

    def weight_sum(self, power: int = 1, rows: slice = slice(None)) -> Array:
        """Sum a power of the weights in each cell: 1 for a total's mean, 2 for its variance."""
        count = self.count[rows]
        if power > 1 and not self.whole:
            count = np.floor(count) + (count % 1) ** power
        return count if self.weight is None else count * self.weight[rows] ** power

    def take(self, index: Array) -> Cells:
        """Select cells."""
        parts = (getattr(self, field.name) for field in fields(self))
        return Cells(*(None if part is None else part[index] for part in parts))  # type: ignore[arg-type]

    @classmethod
    def join(cls, parts: Sequence[Cells], *, sort: bool = True) -> Cells:
        """Put cells together, and sort them by domain and cluster."""

        def column(name: str) -> Array | None:
            if all(getattr(part, name) is None for part in parts):
                return None
            usual = {"weight": 1.0, "row": -1, "copies": 1}
            own = [getattr(part, "units" if name == "stands_for" else name) for part in parts]
            return np.concatenate(
                [
                    np.full(len(p), usual[name]) if x is None else x
                    for p, x in zip(parts, own, strict=True)
                ]
            )

        both = cls(*(column(field.name) for field in fields(cls)))  # type: ignore[arg-type]
        keys = [key for key in (both.cluster, both.domain) if key is not None]
        return both.take(np.lexsort(keys)) if sort else both

    def merged(self, cell: Array, first: Array) -> Cells:
        """Merge the cells that `number_distinct` found alike."""
        units = None if self.stands_for is None else np.bincount(cell, self.stands_for)
        return replace(self.take(first), count=np.bincount(cell, self.count), stands_for=units)


class CensusClusters(NamedTuple):
    """The M clusters of a census.

    Attributes
    ----------
    of_cell : (C,) each cell's cluster, from 0 to M - 1.
    domain, number : (M,) each cluster's domain, and its number in ``Cells.cluster``.
    copies : (M,) how many clusters, each with an effect of its own, share out those cells evenly.
    """

    of_cell: Array
    domain: Array
    number: Array
    copies: Array


def whole_if_near(count: Array) -> Array:
    """Mend sums of fractions such as 0.1, which miss a whole number by rounding alone."""
    whole = np.round(count)
    return np.where(np.abs(count - whole) < 1e-12 * count, whole, count)


def effective_copies(kind: Array, sizes: Array, copies: Array | int = 1) -> Array:
    """Return, by kind, how many equal clusters would be as noisy as those of these sizes."""
    total, squares = np.bincount(kind, sizes), np.bincount(kind, sizes**2 / copies)
    return np.round(total**2 / np.where(squares > 0, squares, 1)).clip(1).astype(int)


@dataclass(frozen=True)
class Census:
    """The cells to predict and the observed units of D domains, which make up A areas.

    An *area* is what one estimate describes: a domain, or a group of domains. Domains are sorted
    by area, and cells and units by domain.

    Subgroups, such as women, split the model's domains. The D "domains" here are then *slices*: a
    domain's part of one area. An area has at most one slice of a domain, so its own law needs
    nothing more; only joint draws must give a domain's slices the same effects.

    Attributes
    ----------
    labels : (A,) the areas.
    area : (D,) each domain's area.
    domain_labels : (D,)
    sampled : (D,) each domain's position in the survey, or -1.
    owner : (p,) the response of each column of ``cells.x``.
    unit_rows, unit_domain : (m,) the sorted survey rows in these domains, unless they are cells.
    linked : whether those units are part of the target, with their observed values.
    survey_weight : (n,) what each sorted survey row counts for, or None for 1.
    sampled_clusters : the number of the survey's clusters.
    assumption : how the population's clusters were found, in words.
    parts : (A rows) the columns that together make ``labels``, if they are several.
    larger : (A,) the group in which each area is benchmarked, if that was asked for.
    whole : (D,) a number that the slices of one domain share, or None if no domain is split.
    split : the census whose slices these domains were put together from, if any.
    """

    labels: pd.Index
    area: Array
    domain_labels: pd.Index
    sampled: Array
    cells: Cells
    owner: Array
    unit_rows: Array
    unit_domain: Array
    linked: bool
    means_only: bool = False
    survey_weight: Array | None = None
    sampled_clusters: int = 0
    assumption: str | None = None
    parts: pd.DataFrame | None = None
    larger: pd.Series | None = None
    whole: Array | None = None
    traits: Traits | None = None
    split: Census | None = None

    @cached_property
    def cell_edges(self) -> Array:
        """Where each domain's cells begin, and where the last end, ``(D + 1,)``."""
        return np.searchsorted(self.cells.domain, np.arange(len(self.area) + 1))

    @cached_property
    def rest(self) -> Array:
        """The number of predicted units in each domain."""
        return whole_if_near(np.bincount(self.cells.domain, self.cells.units, len(self.area)))

    @cached_property
    def rest_weight(self) -> Array:
        """What those units count for, by domain."""
        if self.cells.weight is None:
            return self.rest
        return np.bincount(self.cells.domain, self.cells.weight_sum(), len(self.area))

    @cached_property
    def sample_sizes(self) -> Array:
        """The sample size of each area."""
        halves = self.cells.domain[slice(0) if self.cells.row is None else self.cells.row >= 0]
        return np.bincount(self.area[np.r_[self.unit_domain, halves]], minlength=len(self.labels))

    @cached_property
    def sizes(self) -> Array:
        """The population size of each area."""
        areas = len(self.labels)
        return np.bincount(self.area, self.rest, areas) + np.bincount(
            self.observed_area, None, areas
        )

    @property
    def domain_sizes(self) -> Array:
        """The population size of each domain, or of each slice of one."""
        return self.rest + self.linked * np.bincount(self.unit_domain, minlength=len(self.area))

    @cached_property
    def total_weight(self) -> Array:
        """What all the units of each area count for: the divisor of a mean."""
        areas = len(self.labels)
        seen = np.bincount(self.observed_area, self.observed_weight, areas)
        return np.bincount(self.area, self.rest_weight, areas) + seen

    def observed(self, z: Array) -> Array:
        """Pick the units that count towards the target from survey values ``(b, n, K)``."""
        if not self.linked:
            return z[:, :0]
        return z if self._has_whole_survey(z.shape[1]) else z.take(self.unit_rows, axis=1)

    def _has_whole_survey(self, rows: int) -> bool:
        return len(self.unit_rows) == rows and bool((np.diff(self.unit_rows) > 0).all())

    @cached_property
    def observed_area(self) -> Array:
        """The area of each `observed` unit."""
        return self.area[self.unit_domain] if self.linked else self.area[:0]

    @cached_property
    def observed_weight(self) -> Array | None:
        """The weight of each `observed` unit, or None for 1."""
        return None if self.survey_weight is None else self.observed(self.survey_weight[None])[0]

    def trait_of(self, rows: Array) -> Array | None:
        """Return the traits of some sorted survey rows, if they are wanted and known."""
        known = self.traits and self.traits.of_survey
        return None if known is None else known[rows]  # type: ignore[index]

    @cached_property
    def observed_trait(self) -> Array | None:
        """The trait of each `observed` unit."""
        return self.trait_of(self.unit_rows[: len(self.observed_area)])

    def of_whole(self, values: Array) -> Array:
        """Give each slice the total of its whole domain."""
        return values if self.whole is None else np.bincount(self.whole, values)[self.whole]

    @cached_property
    def unsplit(self) -> tuple[Census, Array]:
        """The whole domains, without their terms, and the position of each slice's among them."""
        assert self.whole is not None
        _, first, whole = np.unique(self.whole, return_index=True, return_inverse=True)
        cells = replace(self.cells, x=self.cells.x[:, :0], domain=whole[self.cells.domain])
        order = np.argsort(whole[self.unit_domain], kind="stable")
        return replace(
            self,
            labels=self.domain_labels[first],
            area=np.arange(len(first)),
            domain_labels=self.domain_labels[first],
            sampled=self.sampled[first],
            cells=Cells.join([cells]),
            unit_rows=self.unit_rows[order],
            unit_domain=whole[self.unit_domain[order]],
            whole=None,
            split=self,
        ), whole

    @cached_property
    def rows_taken_whole(self) -> Array:
        """The sorted survey rows in domains, or in slices of them, that have no unsampled unit."""
        own = (self if self.split is None else self.split).sizes_only
        return own.unit_rows[own.rest[own.unit_domain] == 0]

    @cached_property
    def sizes_only(self) -> Census:
        """What direct estimates need: every sampled unit as a unit, and a count of the others."""
        cells, domains = self.cells, np.arange(len(self.area))
        halves = np.empty(0, int) if cells.row is None else np.flatnonzero(cells.row >= 0)
        rows = np.r_[self.unit_rows, halves if cells.row is None else cells.row[halves]]
        domain = np.r_[self.unit_domain, cells.domain[halves]]
        rest = self.rest - np.bincount(cells.domain[halves], minlength=len(domains))
        order = np.lexsort([rows, domain])
        return replace(
            self,
            cells=Cells(np.empty((len(domains), 0)), domains, rest),
            unit_rows=rows[order],
            unit_domain=domain[order],
            survey_weight=None,
        )

    @cached_property
    def clusters(self) -> CensusClusters | None:
        """The clusters that hold cells, if the model has that level."""
        cluster = self.cells.cluster
        if cluster is None:
            return None
        begins = (np.diff(cluster, prepend=-1) != 0) | (np.diff(self.cells.domain, prepend=-1) != 0)
        domain = self.cells.domain[begins]
        copies = self.cells.copies
        copies = np.ones(len(domain), dtype=int) if copies is None else copies[begins]
        return CensusClusters(np.cumsum(begins) - 1, domain, cluster[begins], copies)

    def with_even_clusters(self) -> Census:
        """Deal each domain's unsampled clusters' units out evenly among about as many.

        Cells then merge across clusters. No unit's own law changes, so neither does the mean of a
        total; its variance changes a little.
        """
        cells, clusters = self.cells, self.clusters
        if cells.cluster is None or clusters is None:
            return self
        sizes = np.bincount(clusters.of_cell, cells.weight_sum())
        sizes *= clusters.number >= self.sampled_clusters
        copies = effective_copies(clusters.domain, sizes, clusters.copies)
        fresh = cells.cluster >= self.sampled_clusters
        cluster = np.where(fresh, self.sampled_clusters + cells.domain, cells.cluster)
        cells = replace(cells, cluster=cluster, copies=np.where(fresh, copies[cells.domain], 1))
        keys = [cluster, *cells.x.T, *([] if cells.weight is None else [cells.weight])]
        keys += [key + 1 for key in (cells.row, cells.trait) if key is not None]
        return replace(self, cells=cells.merged(*number_distinct(cells.domain, keys)))

    @cached_property
    def by_cluster(self) -> Census:
        """The same cells, with each of `clusters` as a domain, and each domain as an area."""
        clusters = self.clusters
        assert clusters is not None
        return replace(
            self,
            labels=self.domain_labels,
            area=clusters.domain,
            domain_labels=self.domain_labels[clusters.domain],
            sampled=self.sampled[clusters.domain],
            cells=replace(self.cells, domain=clusters.of_cell, cluster=None, copies=None),
            unit_rows=self.unit_rows[:0],
            unit_domain=self.unit_domain[:0],
            whole=None,
        )

    @property
    def effect_count(self) -> int:
        """The number of effects in one draw of the population."""
        return len(self.area) + (0 if self.clusters is None else int(self.clusters.copies.sum()))

    def linear_predictor(self, beta: Array, rows: slice | Array) -> Array:
        """Return x'beta as ``(K, b, cells)``."""
        own = np.concatenate([beta * (self.owner == k) for k in range(self.owner[-1] + 1)])
        return (own @ self.cells.x[rows].T).reshape(len(own) // len(beta), len(beta), -1)

    def domains_in(self, areas: Array) -> Array:
        """Return the domains of some areas."""
        return np.flatnonzero(np.isin(self.area, areas))

    def in_areas(self, areas: Array) -> tuple[Census, Array]:
        """Keep some areas, which must be in order. Also return their domains."""
        domains = self.domains_in(areas)
        if len(areas) == len(self.labels):
            return self, domains
        return self.keep(
            domains, np.searchsorted(areas, self.area[domains]), self.labels[areas]
        ), domains

    def keep(self, domains: Array, area: Array, labels: pd.Index) -> Census:
        """Keep ``domains`` in the given order, as members of new areas."""
        position = np.full(len(self.area), -1)
        position[domains] = np.arange(len(domains))

        def arrange(domain: Array) -> Array:
            kept = np.flatnonzero(position[domain] >= 0)
            return kept[np.argsort(position[domain[kept]], kind="stable")]

        cells, kept_units = self.cells.take(arrange(self.cells.domain)), arrange(self.unit_domain)
        return replace(
            self,
            labels=labels,
            area=area,
            parts=None,
            larger=None,
            whole=None if self.whole is None else self.whole[domains],
            sampled=self.sampled[domains],
            domain_labels=self.domain_labels[domains],
            cells=replace(cells, domain=position[cells.domain]),
            unit_rows=self.unit_rows[kept_units],
            unit_domain=position[self.unit_domain[kept_units]],
        )
