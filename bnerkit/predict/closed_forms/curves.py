"""Additive indicators that depend on one linear combination of y, integrated exactly.

Given the domain effect, a unit's first two moments are smooth functions of one number, its
*location*. So cells with nearly the same location can be pooled, however many rows a census has.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...census.census import Census
from ...core.arrays import CHUNK, Array, add_by, spans
from ...core.laws import NestedErrorLaw
from ...core.quadrature import OVER_EFFECTS, normal_rule
from ...indicators.curves import Curve
from ..inference import Batch

_BIN = 0.25  # the width of a pool, relative to the scale on which the curve bends


@dataclass(frozen=True)
class Pools:
    """Cells, or bins of them, by their location and their weight.

    Attributes
    ----------
    location : (b, C); domain : (C,)
    weights : (W, b or 1, C) row 0 sums their weights; later rows are other sums over them.
    """

    location: Array
    domain: Array
    weights: Array


def pool_cells(census: Census, location: Array, weights: Array, width: float) -> Pools:
    """Replace the cells in each narrow bin by two points with their mean and variance."""
    unpooled = Pools(location, census.cells.slice_index, weights)
    if len(location) > 1 or location.shape[1] < 8 * census.slice_count:
        return unpooled
    step, least = _BIN * width, location.min()
    bins = np.floor((location.max() - least) / step) + 1
    if bins * census.slice_count > 4 * location.shape[1]:
        return unpooled

    bins = int(bins)
    sums = np.zeros((len(weights) + 2, census.slice_count * bins))
    for cells in spans(location.shape[1], CHUNK):
        position = (location[0, cells] - least) / step
        index = position.astype(np.intp)
        position -= index
        domain = census.cells.slice_index[cells]
        index += (domain - domain[0]) * bins
        first_moment = weights[0, 0, cells] * position
        terms = [*weights[:, 0, cells], first_moment, first_moment * position]
        for total, term in zip(sums[:, domain[0] * bins :], terms, strict=True):
            binned = np.bincount(index, term)
            total[: len(binned)] += binned
    used = np.flatnonzero(sums[0])
    if 2 * len(used) >= location.shape[1]:
        return unpooled
    mean, square = sums[-2:, used] / sums[0, used]
    points = (used % bins + mean)[:, None] + np.sqrt(np.maximum(square - mean**2, 0))[:, None] * [
        -1,
        1,
    ]
    return Pools(
        least + step * points.reshape(1, -1),
        np.repeat(used // bins, 2),
        np.repeat(sums[:-2, None, used] / 2, 2, axis=-1),
    )


def curve_moments(curve: Curve, census: Census, batch: Batch) -> tuple[Array, Array]:
    """Return the mean and variance of each domain's non-sampled total, ``(b, D)``."""
    _, weights, totals, variances = curve_at_nodes(curve, census, batch.normal)
    mean = np.tensordot(weights, totals, 1)
    return mean, np.tensordot(weights, variances + (totals - mean) ** 2, 1)


def curve_at_nodes(
    curve: Curve, census: Census, law: NestedErrorLaw
) -> tuple[Array, Array, Array, Array]:
    """Return a rule's nodes and weights for the effect, and the totals' moments at each node."""
    cells, cov_e = census.cells, law.errors.cov
    location, width = (
        (law.beta * curve.contrast[census.terms.owner]) @ cells.x.T,
        curve.width(cov_e),
    )
    if curve.offset is not None:
        location = location - curve.offset
    counts = np.stack([cells.weight_sum(power) for power in ([1] if cells.unweighted else [1, 2])])
    pools = pool_cells(census, location, counts[:, None], width * (3 if curve.coarse else 1))

    centre, spread = law.effects.mean @ curve.contrast, curve.spread(law.effects.cov)
    tolerance = OVER_EFFECTS * (20 if curve.coarse else 1)
    nodes, node_weights = normal_rule(float(spread.max()) / width, tolerance)
    effects = centre + nodes[:, None, None] * spread
    unit_spread = curve.spread(cov_e)[:, None]
    totals, variances = np.zeros((2, *effects.shape))
    for rows in spans(len(pools.domain), max(32, CHUNK // (4 * len(nodes) * len(law)))):
        domain = pools.domain[rows]
        first, second = curve.moments(
            pools.location[:, rows] + effects.take(domain, -1), unit_spread
        )
        add_by(totals, first * pools.weights[0, :, rows], domain)
        add_by(variances, (second - first**2) * pools.weights[-1, :, rows], domain)
    return nodes, node_weights, totals, np.maximum(variances, 0)
