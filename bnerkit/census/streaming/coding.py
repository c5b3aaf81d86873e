"""The second pass over a population: its covariates, checked and coded into cells.

Identical rows merge. In a large population, the rows of large domains are summarised by `bins`.
If too many are left to hold, `thinning` samples them.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Array, quotient
from ...errors import InputError
from ...survey import frames
from ...survey.keys import number_distinct
from ...survey.model import Model, survey_of
from .. import cell_coding as cells
from .. import linking
from ..cells import Cells, select
from ..clustering import has_many_clusters, kinds_of_cluster
from ..extrapolation import Outside, Tally
from ..population import Named, Population, counts_of, source_of
from .bins import Binning, Bins
from .counting import Entries, distinct_keys
from .thinning import Thinning

_LARGE_DOMAIN, _LARGE_GROUP = 4000, 1000  # rows; stand-ins would save little below these
_FEW_PATTERNS = 300  # of covariates in the survey, which leave the population few cells anyway


class Coded(NamedTuple):
    """What the pass has found.

    Attributes
    ----------
    exact, stand_ins : the cells of the rows that are kept as they are, and any that stand for more.
    sampled : the covariates of the sampled units' rows, if ids show them.
    outside : by column, the rows beyond the survey's range.
    drawn : each row of a population that is a sample, with its weight as its count.
    """

    exact: Cells
    stand_ins: Cells | None
    sampled: pd.DataFrame | None
    outside: dict[str, Outside]
    drawn: list[Cells]


class _Part(NamedTuple):
    """The coded form of some rows. The ``cells`` get their terms later, from ``covariates``."""

    covariates: list[pd.DataFrame]
    cells: list[Cells]
    sampled: list[pd.DataFrame]
    tally: Tally
    bins: Bins | None
    drawn: list[Cells]


@dataclass(frozen=True)
class _Coder:
    """What a worker needs. ``entries`` hold the domain and cluster of each of the ``keys``.

    ``psu`` numbers their clusters in the design of a population that is a sample.
    """

    model: Model
    named: Named
    unit_weights: str | None
    means_only: bool
    psu: Array
    keys: pd.MultiIndex | None = None
    entries: Cells | None = None
    sampled_ids: pd.Index | None = None
    group: Array | None = None
    binning: Binning | None = None
    sample_marks: Array | None = None
    thinning: Thinning | None = None

    def of_frame(self, frame: pd.DataFrame) -> _Part:
        entry, rows, sampled = self._rows(frame)
        group = None if self.group is None else self.group[entry]
        return self.of_rows(frame, rows, sampled, group, select(self.psu, entry))

    def of_rows(
        self, frame: pd.DataFrame, rows: Cells, sampled: Array, group: Array | None, psu: Array
    ) -> _Part:
        """Code a frame. ``group`` numbers the rows to bin, and is -1 for the others."""
        theirs = cells.covariates_like_survey(self.model, frame.iloc[sampled])
        if self.unit_weights is not None and self.unit_weights not in theirs:
            theirs[self.unit_weights] = rows.weight[sampled]
        if self.sampled_ids is not None:
            theirs.index = self.sampled_ids.get_indexer(frame[self.named.id].iloc[sampled])
        drawn = [self._as_drawn(frame, rows, sampled, psu)] if self.named.is_sample else []
        covariates, kept = self._covariates(frame, rows)
        rows, bins = rows.take(kept), None
        tally = Tally.of(self.model, covariates, rows)
        if group is not None:
            bins, exact = self._bin(covariates, rows, group[kept])
            covariates, rows = covariates[exact], rows.take(exact)
        if self.thinning is not None:
            rows = self.thinning.thinned(cells.encode(self.model, covariates), rows)
            covariates, rows = covariates[rows.count > 0], rows.take(rows.count > 0)
        covariates, rows = _merged(covariates, rows)
        return _Part([covariates], [rows], [theirs], tally, bins, drawn)

    def places(self, frame: pd.DataFrame) -> Array:
        """Sum the weights and the weighted locations of the rows of each of the ``keys``."""
        assert self.binning is not None and self.keys is not None
        entry, rows, _ = self._rows(frame)
        covariates, kept = self._covariates(frame, rows)
        located = (
            cells.encode_distinct(self.model, covariates)
            @ (self.binning.standardised / self.binning.scale).T
        )
        mass = rows.weight_sum()[kept]
        return np.array(
            [np.bincount(entry[kept], mass * factor, len(self.keys)) for factor in (1, *located.T)]
        )

    def weights(self, frame: pd.DataFrame) -> Array:
        name = self.unit_weights
        return np.array(1.0) if name is None else frames.unit_weights(frame, name, "population")

    def _as_drawn(self, frame: pd.DataFrame, rows: Cells, sampled: Array, psu: Array) -> Cells:
        weight = rows.count + np.bincount(sampled, minlength=len(rows))
        x = cells.encode(self.model, cells.covariates_like_survey(self.model, frame[weight > 0]))
        return replace(replace(rows, count=weight, cluster=psu).take(weight > 0), x=x)

    def _rows(self, frame: pd.DataFrame) -> tuple[Array, Cells, Array]:
        assert self.keys is not None and self.entries is not None
        entry, distinct = distinct_keys(frame[list(self.keys.names)])
        entry = self.keys.get_indexer(pd.MultiIndex.from_frame(distinct))[entry]
        if (entry < 0).any():
            raise InputError("The population's file changed while it was being read. Try again.")
        counts, sampled = (
            counts_of(frame, self.named._replace(id=None, link="none")).copy(),
            np.empty(0, int),
        )
        if self.sampled_ids is not None:
            sampled = np.flatnonzero(frame[self.named.id].isin(self.sampled_ids))
            counts[sampled] -= 1
        return (
            entry,
            replace(self.entries.take(entry), count=counts, weight=self.weights(frame)),
            sampled,
        )

    def _covariates(self, frame: pd.DataFrame, rows: Cells) -> tuple[pd.DataFrame, Any]:
        kept: Any = slice(None)
        if self.named.size is not None and not self.means_only and not rows.count.all():
            # An empty cell may have a level that the survey lacks: it needs no coefficient.
            kept = rows.count > 0
        covariates = cells.covariates_like_survey(self.model, frame[kept])
        if self.named.link == "cells" and not self.means_only:
            covariates = linking.snap_to_survey(self.model, covariates)
        return covariates, kept

    def _bin(
        self, covariates: pd.DataFrame, rows: Cells, group: Array
    ) -> tuple[Bins | None, Array]:
        """Return the bins, and mark the rows that stay exact."""
        assert self.binning is not None
        exact = (group < 0) | (rows.weight_sum() == 0)
        order = np.flatnonzero(~exact)
        if not len(order):
            return None, exact
        order = order[
            np.argsort(group[order].astype(np.min_scalar_type(group.max())), kind="stable")
        ]
        try:
            x = cells.encode_distinct(self.model, _rows_of(covariates, order))
        except InputError:
            cells.encode_distinct(self.model, covariates)  # names the rows in their own order
            raise
        if (known := self.sample_marks) is not None:
            # Sampled units are to be taken out of rows like their own, so those must stay.
            marks = _marks(x, rows.slice_index[order], self.binning)
            alike = known.searchsorted(marks - 1e-6) < known.searchsorted(marks + 1e-6)
            exact[order[alike]], order, x = True, order[~alike], x[~alike]
        return self.binning.summarise(x, group[order], rows.take(order)) if len(x) else None, exact


def read_cells(
    model: Model,
    population: Population,
    listed: Entries,
    entries: Cells,
    psu: Array,
    sample: tuple[Array, Array | None],
    unit_weights: str | None,
    standardised: Callable[[], Array | None] | None,
    notes: list[str] | None,
) -> Coded:
    """Code a population, whose ``entries`` have their domains, counts and clusters.

    ``sample`` has each sorted survey row's domain or -1, and the entries that ids show to be
    sampled. ``standardised`` gives the fit's locations, if rows may be binned by them.
    """
    (unit_domain, sample_rows), source = sample, source_of(population)
    coder = _Coder(model, source.named, unit_weights, source.means_only, psu)
    cells.check_portable(model)
    stand_ins = None
    if listed.passes is None:
        rows = replace(entries, weight=coder.weights(listed.table))
        part = coder.of_rows(
            listed.table, rows, np.empty(0, int) if sample_rows is None else sample_rows, None, psu
        )
        theirs = part.sampled[0]
    else:
        assert listed.as_read is not None
        entry, keys = distinct_keys(listed.as_read)
        first = np.unique(entry, return_index=True)[1]
        coder = replace(
            coder,
            keys=pd.MultiIndex.from_frame(keys),
            entries=entries.take(first),
            psu=select(psu, first),
        )
        if sample_rows is not None and listed.ids is not None:
            coder = replace(coder, sampled_ids=pd.Index(listed.ids.iloc[sample_rows]))
        linked = [population.id] if sample_rows is not None else []
        columns = [*keys, *survey_of(model).covariates, source.named.size, unit_weights, *linked]
        named = [name for name in columns if name is not None]
        groups, sizes = None, np.bincount(entry, listed.rows)
        if standardised is not None and not _has_few_patterns(model):
            if (by := standardised()) is not None:
                coder, groups = _with_binning(coder, listed, sizes, unit_domain, by, named)
            sizes = sizes if coder.group is None else sizes * (coder.group < 0)
            by_domain = np.bincount(entries.slice_index[first], sizes)
            coder = replace(coder, thinning=Thinning.of(model, by_domain, notes))
        part = listed.passes.total(coder.of_frame, _Merger(model), named, "Reading the population")
        theirs = pd.concat(part.sampled).sort_index()
        if part.bins is not None and coder.binning is not None and groups is not None:
            stand_ins = coder.binning.stand_ins(part.bins, groups)

    covariates, exact = (
        _together(part) if len(part.cells) > 1 else (part.covariates[0], part.cells[0])
    )
    exact = replace(exact, x=cells.encode(model, covariates))
    part.tally.warn_of_gross_differences(model, notes)
    theirs_by_id = None if sample_rows is None else theirs
    return Coded(exact, stand_ins, theirs_by_id, part.tally.coded(model), part.drawn)


def _has_few_patterns(model: Model) -> bool:
    covariates = survey_of(model).covariates
    patterns = len(number_distinct(np.zeros(len(covariates), int), cells.sort_keys(covariates))[1])
    return patterns <= min(_FEW_PATTERNS, len(covariates) / 4)


def _with_binning(
    coder: _Coder,
    listed: Entries,
    rows: Array,
    unit_domain: Array,
    standardised: Array,
    columns: list[str],
) -> tuple[_Coder, Cells]:
    """Choose the groups to bin. Also return each group's domain and cluster."""
    model, entries, survey = coder.model, coder.entries, survey_of(coder.model)
    assert entries is not None and listed.passes is not None
    distinct = cells.distinct_columns(model)
    x, sizes = survey.x[:, : distinct.max() + 1], np.bincount(entries.slice_index, rows)
    is_large = sizes[entries.slice_index] > _LARGE_DOMAIN
    group, first = number_distinct(entries.slice_index, entries.varying("cluster"))
    for level in survey.levels[1:]:
        fresh = (entries.cluster >= len(level.domain)) & is_large
        if has_many_clusters(entries.slice_index[first], fresh[first]).any():
            placer = replace(coder, binning=Binning.of(x, distinct, standardised, sizes))
            sums = listed.passes.total(placer.places, operator.add, columns, "Sorting the clusters")
            mass, *totals = (np.bincount(group, values) for values in sums)
            places = quotient(np.array(totals), mass).T
            head, copies = kinds_of_cluster(
                entries.slice_index[first], fresh[first] & (mass > 0), mass, places
            )
            entries = replace(
                entries, cluster=entries.cluster[first][head][group], copies=copies[group]
            )
            group, first = number_distinct(entries.slice_index, [entries.cluster])

    for trait in entries.varying("trait"):
        group, first = number_distinct(group, [trait])
    binning, marks = Binning.of(x, distinct, standardised, sizes[entries.slice_index[first]]), None
    if coder.named.link == "cells":
        marks = np.sort(_marks(x, unit_domain, binning))
    group = np.where(is_large & (np.bincount(group, rows)[group] > _LARGE_GROUP), group, -1)
    return replace(
        coder, entries=entries, group=group, binning=binning, sample_marks=marks
    ), entries.take(first)


def _rows_of(frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """Do as ``frame.iloc[rows]``, but more quickly, without the labels."""
    columns = {name: column.values[rows] for name, column in frame.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)), copy=False)


def _marks(x: Array, domain: Array, binning: Binning) -> Array:
    """Hash each row's domain and terms, to count the distinct rows cheaply."""
    mix = np.random.default_rng(0).uniform(1, 2, x.shape[1]) / binning.scale
    return (x - binning.centre) @ mix + 100 * np.pi * domain


def _merged(covariates: pd.DataFrame, rows: Cells) -> tuple[pd.DataFrame, Cells]:
    keys = [
        *rows.varying("cluster"),
        *cells.sort_keys(covariates),
        *rows.varying("weight", "trait"),
    ]
    cell, first = number_distinct(rows.slice_index, keys)
    return covariates.iloc[first], rows.merged(cell, first)


def _together(part: _Part) -> tuple[pd.DataFrame, Cells]:
    return _merged(pd.concat(part.covariates), Cells.join(part.cells, sort=False))


@dataclass(frozen=True)
class _Merger:
    model: Model

    def __call__(self, one: _Part, other: _Part) -> _Part:
        bins = one.bins.plus(other.bins) if one.bins and other.bins else one.bins or other.bins
        both = _Part(
            one.covariates + other.covariates,
            one.cells + other.cells,
            one.sampled + other.sampled,
            one.tally.plus(self.model, other.tally),
            bins,
            one.drawn + other.drawn,
        )
        # Merging only when the rows have doubled keeps the work in proportion to them.
        if sum(map(len, both.cells[1:])) <= len(both.cells[0]):
            return both
        covariates, exact = _together(both)
        cells.check_size(self.model, len(exact))
        return both._replace(covariates=[covariates], cells=[exact])
