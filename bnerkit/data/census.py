"""`Census`: a population joined to a model's survey, as the arrays that prediction needs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..core.matrices import Array
from ..errors import DataWarning, InputError, counted, listing, warn
from . import agreement, cells, frames, limits, linking
from .groups import Groups, membership
from .labels import check_spellings, factorise, match, value_label_hint
from .model import Model
from .population import Population


@dataclass(frozen=True)
class Census:
    """The non-sampled cells and the observed units of D domains, which make up A areas.

    An *area* is what one estimate describes: a domain, or a group of domains. Domains are sorted
    by area, and cells and units by domain.

    Attributes
    ----------
    labels : (A,) the areas.
    area : (D,) each domain's area.
    sampled : (D,) each domain's position in the survey, or -1.
    x, count, cell_domain : (C, p), (C,), (C,) the non-sampled cells; counts are positive.
    owner : (p,) the response of each column of ``x``.
    unit_rows, unit_domain : (m,) the sorted survey rows that lie in these domains.
    linked : whether those units are part of the target, with their observed values.
    """

    labels: pd.Index
    area: Array
    sampled: Array
    x: Array
    count: Array
    cell_domain: Array
    owner: Array
    unit_rows: Array
    unit_domain: Array
    linked: bool
    means_only: bool = False

    @cached_property
    def cell_edges(self) -> Array:
        """Where each domain's cells begin, and where the last end, ``(D + 1,)``."""
        return np.searchsorted(self.cell_domain, np.arange(len(self.area) + 1))

    @cached_property
    def rest(self) -> Array:
        """The number of predicted units in each domain."""
        return np.bincount(self.cell_domain, self.count, len(self.area))

    @cached_property
    def sample_sizes(self) -> Array:
        """The sample size of each area."""
        return np.bincount(self.area[self.unit_domain], minlength=len(self.labels))

    @cached_property
    def sizes(self) -> Array:
        """The population size of each area."""
        return np.bincount(self.area, self.rest, len(self.labels)) + self.linked * self.sample_sizes

    @cached_property
    def whole(self) -> bool:
        """Whether every count is a whole number."""
        return bool((self.count == np.floor(self.count)).all())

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

    def linear_predictor(self, beta: Array, rows: slice | Array) -> Array:
        """Return x'beta as ``(K, b, cells)``."""
        x = self.x[rows]
        return np.stack([(beta * (self.owner == k)) @ x.T for k in range(self.owner[-1] + 1)])

    def keep(self, domains: Array, area: Array, labels: pd.Index) -> Census:
        """Keep ``domains`` in the given order, as members of new areas."""
        position = np.full(len(self.area), -1)
        position[domains] = np.arange(len(domains))

        def arrange(domain: Array) -> Array:
            kept = np.flatnonzero(position[domain] >= 0)
            return kept[np.argsort(position[domain[kept]], kind="stable")]

        kept_cells, kept_units = arrange(self.cell_domain), arrange(self.unit_domain)
        return replace(
            self,
            labels=labels,
            area=area,
            sampled=self.sampled[domains],
            x=self.x[kept_cells],
            count=self.count[kept_cells],
            cell_domain=position[self.cell_domain[kept_cells]],
            unit_rows=self.unit_rows[kept_units],
            unit_domain=position[self.unit_domain[kept_units]],
        )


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
    unit_domain = position[model._survey.regressors.domain]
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
            agreement.compare_units(model, theirs, model._survey.rows[unit_domain >= 0], notes)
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
        sampled=sampled,
        x=x,
        count=count,
        cell_domain=cell_domain,
        owner=model._survey.regressors.owner,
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
