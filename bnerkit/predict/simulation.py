"""Drawing the non-sampled units one by one, a bounded number at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from ..core.laws import Law
from ..core.matrices import Array, members
from ..core.noise import Stratified, Streams
from ..data.census import Census
from ..data.transforms import Transform, to_model_scale, to_responses
from .batch import CHUNK, Batch, spans
from .indicators import Additive, NonAdditive
from .ready import Ranked, in_order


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
    observed_weight = census.observed_weight
    if observed_weight is None:
        observed_weight = np.ones(len(census.observed_area))
    observed_trait = (
        census.observed_area if census.observed_trait is None else census.observed_trait
    )
    observed_edges = np.searchsorted(census.observed_area, np.arange(len(census.labels) + 1))

    for start, areas, cells, repeats, fraction in _chunks(census, bool(others), CHUNK // size):
        domain, weight, count = census.cells.domain[cells], census.cells.weight, int(repeats.sum())
        # Each domain's first cell in this run, and its first unit.
        firsts = np.flatnonzero(np.diff(domain, prepend=-1))
        starts = (np.cumsum(repeats) - repeats)[firsts]
        edges = np.r_[starts, count][np.searchsorted(census.area[domain[firsts]], areas)]
        weight = None if weight is None else np.repeat(weight[cells], repeats)
        group, trait = _cluster_of_units(census, start, cells, repeats), census.cells.trait
        trait = None if trait is None else np.repeat(trait[cells], repeats)
        for rows in spans(
            size, size if isinstance(streams, Stratified) else CHUNK // max(1, count)
        ):
            part, own = replace(batch, law=law).take(rows), streams.take(rows)
            z = draw_responses(census, part, cells, repeats, group, own)

            for total, indicator in zip(totals, additive if len(starts) else (), strict=False):
                of_units = indicator._for(trait, part.medians)._weighted(z, weight)
                of_units = of_units if fraction is None else of_units * fraction
                total[rows, domain[firsts]] += np.add.reduceat(of_units, starts, axis=-1)
            for area, ends in zip(areas, pairwise(edges), strict=False):
                seen, drawn = slice(*observed_edges[area : area + 2]), slice(*ends)
                weights, traits = (
                    None if rest is None else np.r_[known[seen], rest[drawn]]
                    for known, rest in ((observed_weight, weight), (observed_trait, trait))
                )
                values[:, rows, area] = _whole_area(
                    others,
                    [response[:, drawn] for response in z],
                    members(observed, rows)[:, seen],
                    weights,
                    traits,
                    None if fraction is None else fraction[drawn],
                    own,
                )
            if advance is not None:
                advance(len(part) * count)
    return totals, values


def draw_responses(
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
    z = responses_of(y, law, batch.transforms)
    if census.cells.row is not None:
        row = np.repeat(census.cells.row[cells], repeats)
        units, known = np.flatnonzero(row >= 0), batch.survey[:, row[row >= 0]]
        own = (np.repeat(domain, repeats) if group is None else group)[units]
        given = law.given_halves(y[:, units], to_model_scale(batch.transforms, known), own)
        given = np.where(np.isnan(known), to_responses(batch.transforms, given), known)
        z[0][:, units], z[1][:, units] = given[..., 0], given[..., 1]
    return z


def responses_of(y: Array, law: Law, transforms: tuple[Transform, ...]) -> list[Array]:
    """Turn drawn y ``(..., K)``, with NaN for a zero, into each response."""
    z = [transform.inverse(y[..., k]) for k, transform in enumerate(transforms)]
    for k in (part.response for part in law.zeros):
        z[k] = np.where(np.isnan(y[..., k]), 0, z[k])
    return z


def _chunks(
    census: Census, by_area: bool, size: int
) -> Iterator[tuple[int, Array, slice, Array, Array | None]]:
    """Yield runs of units: the first's number, areas, cells, how many of each, and any fractions.

    A run ``by_area`` holds whole areas, about ``size`` units in all. It lists them and the next.
    """
    ends = np.cumsum(np.ceil(census.cells.count).astype(np.int64))
    edges = np.r_[0, ends]
    if by_area:
        first_domains = np.searchsorted(census.area, np.arange(len(census.labels) + 1))
        begins = edges[census.cell_edges[first_domains]]
        firsts = np.flatnonzero(np.diff(begins[:-1] // max(1, size), prepend=-1))
        heads = np.r_[firsts, len(census.labels)]
        cuts, runs = begins[heads], [np.arange(low, high + 1) for low, high in pairwise(heads)]
    else:
        cuts = np.r_[np.arange(0, edges[-1], CHUNK), edges[-1]]
        runs = [np.arange(0)] * (len(cuts) - 1)
    for areas, (start, stop) in zip(runs, pairwise(cuts), strict=True):
        cells = slice(np.searchsorted(ends, start, "right"), np.searchsorted(edges, stop))
        last = np.minimum(ends[cells], stop)
        repeats, fraction = last - np.maximum(edges[cells], start), None
        if not census.cells.whole:
            # A cell's last unit carries the fraction of its count.
            count, complete = census.cells.count[cells], last == ends[cells]
            fraction = np.ones(stop - start)
            fraction[last[complete] - start - 1] = (count + 1 - np.ceil(count))[complete]
        yield start, areas, cells, repeats, fraction


def _cluster_of_units(census: Census, start: int, cells: slice, repeats: Array) -> Array | None:
    """Return each unit's cluster, counting every copy; None if the model has no clusters."""
    clusters = census.clusters
    if clusters is None:
        return None
    own = np.repeat(clusters.of_cell[cells], repeats)
    if census.cells.copies is None:
        return own
    # The units are dealt round like cards, so that every copy gets its part of each cell.
    first = np.cumsum(clusters.copies) - clusters.copies
    return first[own] + np.arange(start, start + len(own)) % clusters.copies[own]


def _whole_area(
    indicators: Sequence[NonAdditive],
    z: list[Array],
    observed: Array,
    weight: Array | None,
    trait: Array | None,
    fraction: Array | None,
    streams: Streams,
) -> Array:
    count, seen = len(z[0]), observed.shape[1]
    units = list(np.empty((len(z), count, seen + z[0].shape[1])))
    for k, own in enumerate(units):
        own[:, :seen], own[:, seen:] = observed[..., k], z[k]
    if fraction is None or (fraction == 1).all():
        return _of_units(indicators, units, weight, trait)
    # Systematic rounding keeps each fractional unit with probability equal to its fraction.
    edges = np.r_[0, np.cumsum(np.r_[np.ones(seen), fraction])]
    edges /= min(edges[-1], 1.0)
    result = np.empty((len(indicators), count))
    for row, offset in enumerate(ndtr(streams.normal(count, 1)[:, 0])):
        kept = np.diff(np.floor(edges + offset)) > 0
        chosen = [values[row : row + 1, kept] for values in units]
        own = (None if values is None else values[kept] for values in (weight, trait))
        result[:, row] = _of_units(indicators, chosen, *own)[:, 0]
    return result


def _of_units(
    indicators: Sequence[NonAdditive], z: list[Array], weight: Array | None, trait: Array | None
) -> Array:
    """Evaluate whole areas, sorting each response at most once."""
    ordered: dict[int, tuple[Array, Array | None]] = {}
    values = np.empty((len(indicators), len(z[0])))
    for row, item in enumerate(indicators):
        if not isinstance(item, Ranked):
            values[row] = item._for(trait)._of_domains(z, weight)
            continue
        if item.response not in ordered:
            ordered[item.response] = in_order(z[item.response], weight)
        values[row] = item._of_ordered(*ordered[item.response])
    return values
