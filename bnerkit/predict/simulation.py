"""Drawing the non-sampled units one by one, a bounded number at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from ..core.matrices import Array, members
from ..core.noise import Streams
from ..data.census import Census
from ..data.transforms import to_model_scale, to_responses
from .batch import CHUNK, Batch, spans
from .indicators import Additive, NonAdditive


def unit_count(census: Census) -> float:
    """Return the number of units in one draw; a fraction of a unit is drawn as one."""
    return float(np.ceil(census.cells.count).sum())


def simulate_units(
    census: Census,
    batch: Batch,
    streams: Streams,
    additive: Sequence[Additive],
    others: Sequence[NonAdditive] = (),
    *,
    shared_effect: bool = True,
    advance: Callable[[float], None] | None = None,
) -> tuple[Array, Array]:
    """Draw every non-sampled unit once from each of the batch's laws.

    With ``shared_effect``, a domain's units share one draw of its effect, and a cluster's of its
    own. Without, each unit is drawn independently from its marginal law, as in the paper.

    Returns
    -------
    totals : (len(additive), b, D) sums over the non-sampled units of each domain.
    values : (len(others), b, A) the non-additive indicators, observed units included.
    """
    size, law = len(batch), batch.law.realise(streams) if shared_effect else batch.law
    if (clusters := census.clusters) is not None:
        every = (
            np.repeat(values, clusters.copies) for values in (clusters.domain, clusters.number)
        )
        law = law.by_cluster(*every)
    law = law.realise(streams) if shared_effect else law.unit_by_unit()
    totals = np.zeros((len(additive), size, len(census.area)))
    values = np.zeros((len(others), size, len(census.labels)))
    observed = census.observed(batch.survey) if others else batch.survey
    observed_edges = np.searchsorted(census.observed_area, np.arange(len(census.labels) + 1))

    for chunk, (start, cells, repeats, fraction) in enumerate(
        _chunks(census, by_area=bool(others))
    ):
        domain, weight, count = census.cells.domain[cells], census.cells.weight, int(repeats.sum())
        # Each domain's first cell in this run, and its first unit.
        firsts = np.flatnonzero(np.diff(domain, prepend=-1))
        starts = (np.cumsum(repeats) - repeats)[firsts]
        weight = None if weight is None else np.repeat(weight[cells], repeats)
        group = _cluster_of_units(census, start, cells, repeats)
        for rows in spans(size, CHUNK // max(1, count)):
            part, own = replace(batch, law=law).take(rows), streams.take(rows)
            z = _draw_responses(census, part, cells, repeats, group, own)

            for total, indicator in zip(totals, additive if len(starts) else (), strict=False):
                of_units = indicator._weighted(z, weight)
                of_units = of_units if fraction is None else of_units * fraction
                total[rows, domain[firsts]] += np.add.reduceat(of_units, starts, axis=-1)
            if others:
                units = slice(observed_edges[chunk], observed_edges[chunk + 1])
                seen = members(observed, rows)[:, units]
                everyone = weight
                if weight is not None and census.observed_weight is not None:
                    everyone = np.r_[census.observed_weight[units], weight]
                values[:, rows, chunk] = _whole_area(others, z, seen, everyone, fraction, own)
            if advance is not None:
                advance(len(part) * count)
    return totals, values


def _draw_responses(
    census: Census,
    batch: Batch,
    cells: slice,
    repeats: Array,
    group: Array | None,
    streams: Streams,
) -> list[Array]:
    """Draw each response ``(b, units)`` under realised laws, of domains or of each ``group``."""
    law, x, domain = batch.law, census.cells.x[cells], census.cells.domain[cells]
    fixed = np.moveaxis(census.linear_predictor(law.beta, cells), 0, -1)
    if group is None:
        y = law.draw_units(fixed, domain, streams, repeats)
        law.draw_zeros(y, x, domain, streams, repeats)
    else:
        y = law.draw_units(np.repeat(fixed, repeats, axis=1), group, streams)
        law.draw_zeros(y, np.repeat(x, repeats, axis=0) if law.zeros else x, group, streams)
    z = [transform.inverse(y[..., k]) for k, transform in enumerate(batch.transforms)]
    for k in (part.response for part in law.zeros):
        z[k] = np.where(np.isnan(y[..., k]), 0, z[k])
    if census.cells.row is not None:
        row = np.repeat(census.cells.row[cells], repeats)
        units, known = np.flatnonzero(row >= 0), batch.survey[:, row[row >= 0]]
        own = (np.repeat(domain, repeats) if group is None else group)[units]
        given = law.given_halves(y[:, units], to_model_scale(batch.transforms, known), own)
        given = np.where(np.isnan(known), to_responses(batch.transforms, given), known)
        z[0][:, units], z[1][:, units] = given[..., 0], given[..., 1]
    return z


def _chunks(census: Census, *, by_area: bool) -> Iterator[tuple[int, slice, Array, Array | None]]:
    """Yield runs of units: the first's number, their cells, how many of each, their fractions."""
    ends = np.cumsum(np.ceil(census.cells.count).astype(np.int64))
    edges = np.r_[0, ends]
    if by_area:
        first_domains = np.searchsorted(census.area, np.arange(len(census.labels) + 1))
        cuts = edges[census.cell_edges[first_domains]]
    else:
        cuts = np.r_[np.arange(0, edges[-1], CHUNK), edges[-1]]
    for start, stop in pairwise(cuts):
        cells = slice(np.searchsorted(ends, start, "right"), np.searchsorted(edges, stop))
        last = np.minimum(ends[cells], stop)
        repeats, fraction = last - np.maximum(edges[cells], start), None
        if not census.cells.whole:
            # A cell's last unit carries the fraction of its count.
            count, complete = census.cells.count[cells], last == ends[cells]
            fraction = np.ones(stop - start)
            fraction[last[complete] - start - 1] = (count + 1 - np.ceil(count))[complete]
        yield start, cells, repeats, fraction


def _cluster_of_units(census: Census, start: int, cells: slice, repeats: Array) -> Array | None:
    """Return each unit's cluster, counting every copy; None if the model has no clusters."""
    clusters = census.clusters
    if clusters is None:
        return None
    own = np.repeat(clusters.of_cell[cells], repeats)
    if census.copies is None:
        return own
    # The units are dealt round like cards, so that every copy gets its part of each cell.
    first = np.cumsum(clusters.copies) - clusters.copies
    return first[own] + np.arange(start, start + len(own)) % clusters.copies[own]


def _whole_area(
    indicators: Sequence[NonAdditive],
    z: list[Array],
    observed: Array,
    weight: Array | None,
    fraction: Array | None,
    streams: Streams,
) -> Array:
    count = len(z[0])
    seen = np.broadcast_to(observed, (count, *observed.shape[1:]))
    units = [np.hstack([seen[..., k], values]) for k, values in enumerate(z)]
    if fraction is None or (fraction == 1).all():
        return np.array([indicator._of_domains(units, weight) for indicator in indicators])
    # Systematic rounding keeps each fractional unit with probability equal to its fraction.
    edges = np.r_[0, np.cumsum(np.r_[np.ones(seen.shape[1]), fraction])]
    edges /= min(edges[-1], 1.0)
    result = np.empty((len(indicators), count))
    for row, offset in enumerate(ndtr(streams.normal(count, 1)[:, 0])):
        kept = np.diff(np.floor(edges + offset)) > 0
        chosen = [values[row : row + 1, kept] for values in units]
        own = None if weight is None else weight[kept]
        result[:, row] = [indicator._of_domains(chosen, own)[0] for indicator in indicators]
    return result
