"""`Census`: a population joined to a model's survey, as the arrays that prediction needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array, run_starts
from ..core.levels import Level
from .traits import Traits


def at(column: Array, index: Any) -> Array:
    """Select from a column of `Cells`. One with no axis is a single value that all cells share."""
    return column[index] if column.ndim else column


def unless_shared(column: Array) -> Array | None:
    """Return None for weights that are all 1, for which indicators have quicker formulas."""
    return column if column.ndim else None


@dataclass(frozen=True)
class Cells:
    """Groups of units that the model cannot tell apart, sorted by domain.

    A *count* is how many units there are, each with an error of its own. A *weight* is how much
    one unit counts for in an indicator. So a household of five has one error, and five times the
    weight. A count of 2.3 stands for two units, and a third with 0.3 of their weight.

    The columns after ``count`` are (C,), or by default one neutral value that costs no memory.

    Attributes
    ----------
    x : (C, p) the terms, in the user's coding.
    domain, count : (C,) counts are positive.
    weight : what each unit counts for.
    cluster : a sampled cluster has its position in the survey, and any other a higher number of its
        own. A cluster's cells lie together.
    row : a sampled unit that lacks one response is a cell of its own, and has its sorted row of the
        survey here. Any other cell has -1.
    copies : how many unsampled clusters, each with an effect of its own, share out the cells of
        this number evenly.
    surplus : the true number of units, less ``count``. The rows of a large census are summarised in
        stand-in cells, whose counts are rounded and whose weights make up for that.
    trait : each cell's row of `Traits`.
    """

    x: Array
    domain: Array
    count: Array
    weight: Array = field(default_factory=lambda: np.array(1.0))
    cluster: Array = field(default_factory=lambda: np.array(0))
    row: Array = field(default_factory=lambda: np.array(-1))
    copies: Array = field(default_factory=lambda: np.array(1))
    surplus: Array = field(default_factory=lambda: np.array(0.0))
    trait: Array = field(default_factory=lambda: np.array(0))

    def __len__(self) -> int:
        return len(self.count)

    @cached_property
    def whole(self) -> bool:
        """Whether every count is a whole number."""
        return bool((self.count == np.floor(self.count)).all())

    @property
    def unweighted(self) -> bool:
        """Whether every unit counts for exactly 1, so that `weight_sum` is just the count."""
        return not self.weight.ndim and self.whole

    @property
    def units(self) -> Array:
        """How many of the population's units each cell holds."""
        return self.count + self.surplus

    @property
    def unsampled(self) -> Array:
        """Mark the cells of which nothing was observed, ``(C,)``: all but the missing halves."""
        return np.broadcast_to(self.row < 0, len(self))

    def varying(self, *names: str) -> list[Array]:
        """Return those of these columns that can tell cells apart."""
        return [column for name in names if (column := getattr(self, name)).ndim]

    def weight_sum(self, power: int = 1, rows: slice = slice(None)) -> Array:
        """Sum a power of the weights in each cell: 1 for a total's mean, 2 for its variance."""
        count = self.count[rows]
        if power > 1 and not self.whole:
            count = np.floor(count) + (count % 1) ** power
        return count * self.weight[rows] ** power if self.weight.ndim else count

    def take(self, index: Array | slice) -> Cells:
        """Select cells."""
        return Cells(*(at(getattr(self, column.name), index) for column in fields(self)))

    @classmethod
    def join(cls, parts: Sequence[Cells], *, sort: bool = True) -> Cells:
        """Put cells together, and sort them by domain and cluster."""

        def joined(name: str) -> Array:
            columns = [getattr(part, name) for part in parts]
            if not any(column.ndim for column in columns):
                return columns[0]
            pairs = zip(parts, columns, strict=True)
            return np.concatenate([x if x.ndim else np.full(len(part), x) for part, x in pairs])

        both = cls(*(joined(column.name) for column in fields(cls)))
        return both.take(np.lexsort(both.varying("cluster", "domain"))) if sort else both

    def merged(self, cell: Array, first: Array) -> Cells:
        """Merge the cells that `number_distinct` found alike."""
        surplus = np.bincount(cell, self.surplus) if self.surplus.ndim else self.surplus
        return replace(self.take(first), count=np.bincount(cell, self.count), surplus=surplus)


def whole_if_near(count: Array) -> Array:
    """Mend sums of fractions such as 0.1, which miss a whole number by rounding alone."""
    whole = np.round(count)
    return np.where(np.abs(count - whole) < 1e-12 * count, whole, count)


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
    survey_weight : (n,) what each sorted survey row counts for, or a single 1.
    sampled_clusters : the number of the survey's clusters; 0 if the model has no such level.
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
    survey_weight: Array = field(default_factory=lambda: np.array(1.0))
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
        if not self.cells.weight.ndim:
            return self.rest
        return np.bincount(self.cells.domain, self.cells.weight_sum(), len(self.area))

    @cached_property
    def sample_sizes(self) -> Array:
        """The sample size of each area."""
        halves = self.cells.domain[~self.cells.unsampled]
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
    def observed_weight(self) -> Array:
        """The weight of each `observed` unit."""
        count = len(self.observed_area)
        return np.broadcast_to(at(self.survey_weight, self.unit_rows[:count]), count)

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

    @property
    def unsplit(self) -> tuple[Census, Array]:
        """The whole domains, without their terms, and the position of each slice's among them."""
        if self.whole is None:
            return self, np.arange(len(self.area))
        return self._joined_slices

    @cached_property
    def _joined_slices(self) -> tuple[Census, Array]:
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
        finest = (self if self.split is None else self.split).sizes_only
        return finest.unit_rows[finest.rest[finest.unit_domain] == 0]

    @cached_property
    def sizes_only(self) -> Census:
        """The census as direct estimates need it: the sampled units, and counts of the rest."""
        cells, domains = self.cells, np.arange(len(self.area))
        halves = np.flatnonzero(~cells.unsampled)
        rows = np.r_[self.unit_rows, np.broadcast_to(cells.row, len(cells))[halves]]
        domain = np.r_[self.unit_domain, cells.domain[halves]]
        rest = self.rest - np.bincount(cells.domain[halves], minlength=len(domains))
        order = np.lexsort([rows, domain])
        return replace(
            self,
            cells=Cells(np.empty((len(domains), 0)), domains, rest),
            unit_rows=rows[order],
            unit_domain=domain[order],
            survey_weight=np.array(1.0),
            sampled_clusters=0,
        )

    @cached_property
    def levels(self) -> list[Level]:
        """The domains, then the clusters that hold cells if the model has that level."""
        cells = self.cells
        levels = [Level.of(cells.domain, np.arange(len(self.area)))]
        if self.sampled_clusters:
            begins = np.zeros(len(cells), dtype=bool)
            begins[run_starts(cells.cluster)] = begins[run_starts(cells.domain)] = True
            copies = np.broadcast_to(cells.copies, len(cells))[begins]
            of_cell = np.cumsum(begins) - 1
            levels.append(Level(of_cell, cells.domain[begins], cells.cluster[begins], copies))
        return levels

    @cached_property
    def by_group(self) -> Census:
        """The same cells, with the groups of the last level as domains, and domains as areas."""
        level = self.levels[-1]
        return replace(
            self,
            labels=self.domain_labels,
            area=level.domain,
            domain_labels=self.domain_labels[level.domain],
            sampled=self.sampled[level.domain],
            cells=replace(self.cells, domain=level.of_row),
            unit_rows=self.unit_rows[:0],
            unit_domain=self.unit_domain[:0],
            sampled_clusters=0,
            whole=None,
        )

    @property
    def fresh_levels(self) -> list[Level]:
        """Levels with one group in each domain, which below the domains is an unsampled one."""
        each = Level.of(*[np.arange(len(self.area))] * 2)
        fresh = each._replace(number=np.full(len(self.area), self.sampled_clusters))
        return [each, *[fresh] * (len(self.levels) - 1)]

    @property
    def effect_count(self) -> int:
        """The number of effects in one draw of the population."""
        return sum(int(level.copies.sum()) for level in self.levels)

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
