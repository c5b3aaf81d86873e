"""`Census`: a population joined to a model's survey, as the arrays that prediction needs.

Three kinds of group appear here.

- A *domain* has a random effect of its own in the model. A province is the usual example.
- An *area* is what one estimate describes. By default the areas are the domains. With ``groups=``
  an area may be a region of several provinces, or a subgroup such as the women of a province.
- A *slice* is the part of one domain that lies in one area. So all its units share one random
  effect and count towards one estimate, which makes it the natural unit of work.

Unless subgroups split the domains, the slices simply are the domains. A distribution (`Law`) treats
each slice as a domain. That is right for any one area, which has at most one slice of a domain.
Only joint draws of several areas must take care to give a domain's slices the same effect.

A *cell* holds units to be predicted that the model cannot tell apart. A *level* is one layer of
random effects: the slices are the first, and any clusters the second. One cluster may stand for
several alike ones, its *copies*. The *sorted survey* is the survey in the model's own order of
rows, by domain.

Shapes in this file: A areas, D slices, p regression terms, n units in the survey of which m lie in
these slices, b members (sets of parameter values) and K responses.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array, run_starts
from ..core.levels import Level
from .cells import Cells, is_shared, select, whole_if_near
from .traits import Traits


class Areas(NamedTuple):
    """The areas that get an estimate.

    Attributes
    ----------
    labels : (A,)
    key_columns : DataFrame of A rows, or None
        If several columns together name an area, such as province and sex, these are they.
    benchmark_group : (A,) or None
        The larger group within which each area is benchmarked, if that was asked for.
    """

    labels: pd.Index
    key_columns: pd.DataFrame | None = None
    benchmark_group: pd.Series | None = None


@dataclass(frozen=True)
class Slices:
    """The slices, sorted by area.

    Attributes
    ----------
    area : (D,)
        The position of each slice's area.
    domain : (D,)
        A number that the slices of one domain share.
    domain_label : (D,)
        The user's name for that domain.
    survey_domain : (D,)
        The position of that domain among the survey's, or -1 if it has no sample.
    """

    area: Array
    domain: Array
    domain_label: pd.Index
    survey_domain: Array

    def __len__(self) -> int:
        return len(self.area)

    @classmethod
    def of_whole_domains(cls, area: Array, survey_domain: Array | None = None) -> Slices:
        """Return slices that are whole domains, named by number. By default none has a sample."""
        if survey_domain is None:
            survey_domain = np.full(len(area), -1)
        return cls(area, np.arange(len(area)), pd.RangeIndex(len(area)), survey_domain)

    @cached_property
    def split_domains(self) -> bool:
        """Whether any domain has several slices."""
        return bool((np.bincount(self.domain) > 1).any())

    def take(self, chosen: Array, area: Array) -> Slices:
        """Return the ``chosen`` slices in that order, with a new ``area`` for each."""
        # Whole domains are numbered afresh, so that they stay in the order of their slices.
        domain = self.domain[chosen] if self.split_domains else np.arange(len(chosen))
        return Slices(area, domain, self.domain_label[chosen], self.survey_domain[chosen])

    def domain_totals(self, values: Array) -> Array:
        """Give each slice the total of ``values`` (D,) over all the slices of its domain."""
        if not self.split_domains:
            return values
        totals = np.bincount(self.domain, values)
        return totals[self.domain]

    def distinct_domains(self) -> tuple[Array, Array]:
        """Return the first slice of each domain, and the position of each slice's among those."""
        _, first_slice, position = np.unique(self.domain, return_index=True, return_inverse=True)
        return first_slice, position


@dataclass(frozen=True)
class SampledUnits:
    """The survey's units that lie in the slices, sorted by slice.

    A unit with a partly observed response may be left out here, and be among the `Cells` instead.

    Attributes
    ----------
    rows : (m,)
        Their rows in the sorted survey.
    slice_index : (m,)
        The slice of each.
    linked : bool
        Whether they were located in the population. If so, they count towards the indicators with
        their observed values, and the cells hold only the other units. If not, the cells hold the
        whole population, and the sample only informs the random effects.
    weight : (n,), or a single 1
        What each row of the sorted survey counts for in an indicator, such as a household's size.
        It is not a sampling weight.
    taken_whole : rows of the sorted survey, or None
        `Census.rows_taken_whole`, if the slices that showed it have since been merged.
    """

    rows: Array
    slice_index: Array
    linked: bool
    weight: Array = field(default_factory=lambda: np.array(1.0))
    taken_whole: Array | None = None

    @classmethod
    def none(cls) -> SampledUnits:
        """Return the empty sample, for a census in which every unit is predicted."""
        nobody = np.empty(0, dtype=int)
        return cls(nobody, nobody, linked=False)


class CensusTerms(NamedTuple):
    """How to read ``cells.x``.

    Attributes
    ----------
    owner : (p,)
        The response that each term belongs to.
    means_only : bool
        Whether the terms are domain means, and not the values of units.
    """

    owner: Array
    means_only: bool = False


class CensusClusters(NamedTuple):
    """How to read ``cells.cluster``. The default is for a model without clusters.

    Attributes
    ----------
    sampled : int
        The number of the survey's clusters. A cluster with a higher number has no sample.
    assumption : str or None
        How the population's clusters were found, in words for the user.
    """

    sampled: int = 0
    assumption: str | None = None


@dataclass(frozen=True)
class Census:
    """The units of some areas: ``cells`` to be predicted, and a ``sample`` that was observed.

    The *rest* of a slice, as in the paper's subscript r, is the units in its cells. The *observed*
    units are the sampled ones if they are linked to the population, and otherwise there are none.
    An indicator is computed from the rest and the observed units together.

    ``traits`` holds any other columns that indicators read, such as a regional poverty line.
    """

    areas: Areas
    slices: Slices
    cells: Cells
    sample: SampledUnits
    terms: CensusTerms
    clusters: CensusClusters = field(default_factory=CensusClusters)
    traits: Traits | None = None

    # Counts and sizes

    @property
    def area_count(self) -> int:
        """The number of areas, A."""
        return len(self.areas.labels)

    @property
    def slice_count(self) -> int:
        """The number of slices, D."""
        return len(self.slices)

    @property
    def response_count(self) -> int:
        """The number of responses, K."""
        return int(self.terms.owner[-1]) + 1

    @cached_property
    def cell_edges(self) -> Array:
        """Where each slice's cells begin, and where those of the last one end, ``(D + 1,)``."""
        return np.searchsorted(self.cells.slice_index, np.arange(self.slice_count + 1))

    @cached_property
    def rest_sizes(self) -> Array:
        """The number of units to predict in each slice, ``(D,)``."""
        sizes = np.bincount(self.cells.slice_index, self.cells.units, self.slice_count)
        return whole_if_near(sizes)

    @cached_property
    def rest_weight(self) -> Array:
        """The total weight of the units to predict in each slice, ``(D,)``."""
        if is_shared(self.cells.weight):
            return self.rest_sizes
        return np.bincount(self.cells.slice_index, self.cells.weight_sum(), self.slice_count)

    @property
    def slice_sizes(self) -> Array:
        """The population size of each slice, ``(D,)``."""
        observed_sizes = np.bincount(self.observed_slice, minlength=self.slice_count)
        return self.rest_sizes + observed_sizes

    @cached_property
    def sizes(self) -> Array:
        """The population size of each area, ``(A,)``."""
        rest_sizes = np.bincount(self.slices.area, self.rest_sizes, self.area_count)
        observed_sizes = np.bincount(self.observed_area, minlength=self.area_count)
        return rest_sizes + observed_sizes

    @cached_property
    def sample_sizes(self) -> Array:
        """The sample size of each area, ``(A,)``. It includes the partly observed units."""
        slice_of_partly_observed = self.cells.slice_index[~self.cells.unsampled]
        slice_of_unit = np.concatenate([self.sample.slice_index, slice_of_partly_observed])
        return np.bincount(self.slices.area[slice_of_unit], minlength=self.area_count)

    @cached_property
    def total_weight(self) -> Array:
        """The total weight of all the units in each area, ``(A,)``: the divisor of a mean."""
        of_rest = np.bincount(self.slices.area, self.rest_weight, self.area_count)
        of_observed = np.bincount(self.observed_area, self.observed_weight, self.area_count)
        return of_rest + of_observed

    # The observed units

    @property
    def observed_rows(self) -> Array:
        """The row of each observed unit in the sorted survey."""
        return self.sample.rows if self.sample.linked else self.sample.rows[:0]

    @property
    def observed_slice(self) -> Array:
        """The slice of each observed unit."""
        return self.sample.slice_index if self.sample.linked else self.sample.slice_index[:0]

    @cached_property
    def observed_area(self) -> Array:
        """The area of each observed unit."""
        return self.slices.area[self.observed_slice]

    @cached_property
    def observed_weight(self) -> Array:
        """The weight of each observed unit in an indicator."""
        weight = select(self.sample.weight, self.observed_rows)
        return np.broadcast_to(weight, len(self.observed_rows))

    @cached_property
    def observed_trait(self) -> Array | None:
        """The row in ``traits`` of each observed unit, if there are traits."""
        return self.trait_of(self.observed_rows)

    def observed(self, survey_values: Array) -> Array:
        """Pick the observed units out of the whole survey's values ``(b, n, K)``."""
        rows = self.observed_rows
        is_whole_survey = len(rows) == survey_values.shape[1] and (np.diff(rows) > 0).all()
        if is_whole_survey:
            return survey_values  # the usual case, which needs no copy
        return survey_values.take(rows, axis=1)

    def trait_of(self, rows: Array) -> Array | None:
        """Return the row in ``traits`` for some rows of the sorted survey, or None if unknown."""
        if self.traits is None or self.traits.of_survey is None:
            return None
        return self.traits.of_survey[rows]

    @cached_property
    def rows_taken_whole(self) -> Array:
        """The rows of the sorted survey that lie in slices with no unsampled unit.

        Such a slice was enumerated completely, so it has no sampling error. ``taken_whole`` holds
        the answer if it was saved before slices were merged. `sizes_only` counts partly observed
        units as sampled, so that they do not pass for unsampled ones.
        """
        if self.sample.taken_whole is not None:
            return self.sample.taken_whole
        counted = self.sizes_only
        is_taken_whole = counted.rest_sizes == 0
        return counted.sample.rows[is_taken_whole[counted.sample.slice_index]]

    # Random effects

    @cached_property
    def levels(self) -> list[Level]:
        """The groups that have random effects: the slices, then any clusters that hold cells."""
        slices = Level.of(self.cells.slice_index, np.arange(self.slice_count))
        if not self.clusters.sampled:
            return [slices]
        return [slices, _cluster_level(self.cells)]

    @property
    def fresh_levels(self) -> list[Level]:
        """Like `levels`, for one imagined cell in each slice, in an unsampled cluster.

        A level says which random effect each row has. Here row d has the effect of slice d and, if
        there are clusters, that of a cluster without a sample: numbers from ``clusters.sampled`` up
        mean that. So this describes a new unit of each slice.
        """
        every_slice = np.arange(self.slice_count)
        slices = Level.of(every_slice, every_slice)
        if not self.clusters.sampled:
            return [slices]
        first_unsampled = np.full(self.slice_count, self.clusters.sampled)
        return [slices, slices._replace(number=first_unsampled)]

    @property
    def effect_count(self) -> int:
        """The number of random effects in one draw of the population."""
        return sum(int(level.copies.sum()) for level in self.levels)

    # Other views of the same population

    @cached_property
    def sizes_only(self) -> Census:
        """The census as direct estimates need it: all sampled units, and a count of the others.

        So the partly observed units leave the cells, and return to the sample.
        """
        partly_observed = np.flatnonzero(~self.cells.unsampled)
        their_rows = np.broadcast_to(self.cells.survey_row, len(self.cells))[partly_observed]
        their_slices = self.cells.slice_index[partly_observed]
        unsampled_sizes = self.rest_sizes - np.bincount(their_slices, minlength=self.slice_count)

        rows = np.concatenate([self.sample.rows, their_rows])
        slice_index = np.concatenate([self.sample.slice_index, their_slices])
        order = np.lexsort([rows, slice_index])
        return replace(
            self,
            cells=Cells.of_sizes(unsampled_sizes),
            sample=SampledUnits(rows[order], slice_index[order], self.sample.linked),
            clusters=self.clusters._replace(sampled=0),
        )

    @property
    def unsplit(self) -> tuple[Census, Array]:
        """A census of whole domains, and the position of each slice's domain in it.

        Random effects belong to domains, so their distribution is worked out for that census.
        """
        if self.slices.split_domains:
            return self._with_slices_merged
        return self, np.arange(self.slice_count)

    @cached_property
    def _with_slices_merged(self) -> tuple[Census, Array]:
        """Merge each domain's slices into one. Also return the domain of each old slice.

        Subgroups may split a domain, but its random effect is shared, and depends on its whole
        sample. So cells and sampled units are renumbered by domain, and sorted again. The effects'
        distribution does not need the cells' terms, which are dropped. ``taken_whole`` saves which
        units lay in fully sampled slices, since merging would hide that.
        """
        first_slice, domain = self.slices.distinct_domains()
        every_domain = np.arange(len(first_slice))
        domains = Slices(
            area=every_domain,
            domain=every_domain,
            domain_label=self.slices.domain_label[first_slice],
            survey_domain=self.slices.survey_domain[first_slice],
        )
        no_terms = self.cells.x[:, :0]
        cells = replace(self.cells, x=no_terms, slice_index=domain[self.cells.slice_index])

        unit_domain = domain[self.sample.slice_index]
        order = np.argsort(unit_domain, kind="stable")
        sample = replace(
            self.sample,
            rows=self.sample.rows[order],
            slice_index=unit_domain[order],
            taken_whole=self.rows_taken_whole,
        )
        areas = Areas(domains.domain_label)
        merged = replace(self, areas=areas, slices=domains, cells=cells.sorted(), sample=sample)
        return merged, domain

    @cached_property
    def by_group(self) -> Census:
        """The same cells, one level down: clusters act as slices, and slices act as areas.

        Code that sums over the slices of an area can then sum over the clusters of a slice. Without
        clusters, each slice is an area of its own. The sampled units are left out.
        """
        groups = self.levels[-1]
        slice_of_group = groups.domain
        groups_as_slices = Slices(
            area=slice_of_group,
            domain=np.arange(len(slice_of_group)),
            domain_label=self.slices.domain_label[slice_of_group],
            survey_domain=self.slices.survey_domain[slice_of_group],
        )
        nobody = self.sample.rows[:0]
        return replace(
            self,
            areas=Areas(self.slices.domain_label),
            slices=groups_as_slices,
            cells=replace(self.cells, slice_index=groups.of_row),
            sample=replace(self.sample, rows=nobody, slice_index=nobody),
            clusters=self.clusters._replace(sampled=0),
        )

    def with_areas(self, labels: pd.Index, area_of_slice: Array) -> Census:
        """Return the same slices, gathered into other areas. ``area_of_slice`` must be sorted."""
        return replace(self, areas=Areas(labels), slices=replace(self.slices, area=area_of_slice))

    def slices_in(self, areas: Array) -> Array:
        """Return the positions of the slices that make up some areas."""
        return np.flatnonzero(np.isin(self.slices.area, areas))

    def in_areas(self, areas: Array) -> tuple[Census, Array]:
        """Return the census of some areas, which must be in order, and their slices' positions."""
        chosen = self.slices_in(areas)
        if len(areas) == self.area_count:
            return self, chosen
        new_area = np.searchsorted(areas, self.slices.area[chosen])
        return self.take_slices(chosen, new_area, self.areas.labels[areas]), chosen

    def take_slices(self, chosen: Array, area: Array, labels: pd.Index) -> Census:
        """Keep the ``chosen`` slices in that order, each in a new ``area`` with these labels."""
        new_index = np.full(self.slice_count, -1)
        new_index[chosen] = np.arange(len(chosen))

        cells = self.cells.take(_kept_in_order(new_index[self.cells.slice_index]))
        cells = replace(cells, slice_index=new_index[cells.slice_index])

        units = _kept_in_order(new_index[self.sample.slice_index])
        sample = replace(
            self.sample,
            rows=self.sample.rows[units],
            slice_index=new_index[self.sample.slice_index[units]],
        )
        slices = self.slices.take(chosen, area)
        return replace(self, areas=Areas(labels), slices=slices, cells=cells, sample=sample)


def _cluster_level(cells: Cells) -> Level:
    """Return the clusters that hold these sorted cells. One in two slices counts as two.

    A new cluster begins wherever the cluster's number or the slice changes from one cell to the
    next.
    """
    begins_cluster = np.zeros(len(cells), dtype=bool)
    begins_cluster[run_starts(cells.cluster)] = True
    begins_cluster[run_starts(cells.slice_index)] = True
    return Level(
        of_row=np.cumsum(begins_cluster) - 1,
        domain=cells.slice_index[begins_cluster],
        number=cells.cluster[begins_cluster],
        copies=np.broadcast_to(cells.copies, len(cells))[begins_cluster],
    )


def _kept_in_order(new_index: Array) -> Array:
    """Return the positions that have a ``new_index`` other than -1, sorted by that index."""
    kept = np.flatnonzero(new_index >= 0)
    order = np.argsort(new_index[kept], kind="stable")
    return kept[order]
