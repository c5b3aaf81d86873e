"""Drawing the non-sampled units one by one, a bounded number at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from ..core.matrices import Array, root, triangle
from ..data.census import Census
from .batch import CHUNK, Batch, Streams, add_by, members, spans
from .indicators import Additive, NonAdditive


def unit_count(census: Census) -> float:
    """Return the number of units in one draw; a fraction of a unit is drawn as one."""
    return float(np.ceil(census.count).sum())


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
    """Draw every non-sampled unit once for each member of the batch.

    With ``shared_effect``, a domain's units share one draw of its effect. Without, each unit is
    drawn independently from its marginal law, as in the paper.

    Returns
    -------
    totals : (len(additive), b, D) sums over the non-sampled units of each domain.
    values : (len(others), b, A) the non-additive indicators, observed units included.
    """
    size, (domains, responses) = len(batch), batch.law.mean.shape[1:]
    cov = batch.parameters.cov_e[:, None]
    if shared_effect:
        effects = batch.law.draw(streams.normal(size, domains, responses))
    else:
        effects, cov = batch.law.mean, cov + batch.law.cov
    effects, factor = np.moveaxis(effects, -1, 0), root(cov)
    totals = np.zeros((len(additive), size, domains))
    values = np.zeros((len(others), size, len(census.labels)))
    observed = census.observed(batch.survey) if others else batch.survey
    observed_edges = np.searchsorted(census.observed_area, np.arange(len(census.labels) + 1))

    for chunk, (cells, repeats, weight) in enumerate(_chunks(census, by_area=bool(others))):
        cell_domain = census.cell_domain[cells]
        domain = np.repeat(cell_domain, repeats)
        for rows in spans(size, CHUNK // max(1, len(domain))):
            count, own = rows.stop - rows.start, streams.take(rows)
            beta = members(batch.parameters.beta, rows)
            centre = census.linear_predictor(beta, cells) + effects[:, rows][..., cell_domain]
            y = np.repeat(centre, repeats, axis=-1)
            scale = members(factor, rows)
            scale = scale if shared_effect else scale[:, domain]
            noise = own.normal(count, responses, len(domain))
            for k, j in zip(*triangle(responses), strict=True):
                y[k] += scale[..., k, j] * noise[:, j]
            z = [transform.inverse(y[k]) for k, transform in enumerate(batch.transforms)]

            for total, indicator in zip(totals, additive if len(domain) else (), strict=False):
                of_units = indicator._of_units(z)
                add_by(total[rows], of_units if weight is None else of_units * weight, domain)
            if others:
                seen = members(observed, rows)[:, observed_edges[chunk] : observed_edges[chunk + 1]]
                values[:, rows, chunk] = _whole_area(others, z, seen, weight, own)
            if advance is not None:
                advance(count * len(domain))
    return totals, values


def _chunks(census: Census, *, by_area: bool) -> Iterator[tuple[slice, Array, Array | None]]:
    """Yield runs of cells, how many units to draw from each, and the weights of those units."""
    ends = np.cumsum(np.ceil(census.count).astype(np.int64))
    edges = np.r_[0, ends]
    if by_area:
        first_domains = np.searchsorted(census.area, np.arange(len(census.labels) + 1))
        cuts = edges[census.cell_edges[first_domains]]
    else:
        cuts = np.r_[np.arange(0, edges[-1], CHUNK), edges[-1]]
    for start, stop in pairwise(cuts):
        cells = slice(np.searchsorted(ends, start, "right"), np.searchsorted(edges, stop))
        last = np.minimum(ends[cells], stop)
        repeats, weight = last - np.maximum(edges[cells], start), None
        if not census.whole:
            # A cell's last unit carries the fraction of its count.
            count, complete = census.count[cells], last == ends[cells]
            weight = np.ones(stop - start)
            weight[last[complete] - start - 1] = (count + 1 - np.ceil(count))[complete]
        yield cells, repeats, weight


def _whole_area(
    indicators: Sequence[NonAdditive],
    z: list[Array],
    observed: Array,
    weight: Array | None,
    streams: Streams,
) -> Array:
    count = len(z[0])
    seen = np.broadcast_to(observed, (count, *observed.shape[1:]))
    units = [np.hstack([seen[..., k], values]) for k, values in enumerate(z)]
    if weight is None or (weight == 1).all():
        return np.array([indicator._of_domains(units) for indicator in indicators])
    # Systematic rounding keeps each fractional unit with probability equal to its weight.
    edges = np.r_[0, np.cumsum(np.r_[np.ones(seen.shape[1]), weight])]
    edges /= min(edges[-1], 1.0)
    result = np.empty((len(indicators), count))
    for row, offset in enumerate(ndtr(streams.normal(count, 1)[:, 0])):
        kept = np.diff(np.floor(edges + offset)) > 0
        chosen = [values[row : row + 1, kept] for values in units]
        result[:, row] = [indicator._of_domains(chosen)[0] for indicator in indicators]
    return result
