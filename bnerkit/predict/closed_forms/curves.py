"""The moments of the total of a function h of one unit, where h has a `Curve`.

Such an h depends on y only through one linear combination t = c'y. Given the domain's effect, t is
normal, and E h and E h^2 are smooth functions of its mean, the unit's *location*. The units are
then independent, so a slice's total of w h over its unobserved units has

    E[total | u] = sum of w E h,        Var[total | u] = sum of w^2 (E h^2 - (E h)^2).

Quadrature over the one variable c'u does the rest. And since the curves are smooth, cells with
nearly the same location can be pooled, however many rows a census has.

A `Curve` holds c as its ``contrast``, and gives those two moments. Its ``spread(V)`` is the
standard deviation sqrt(c'Vc), and its ``width`` is the distance in t over which it bends. The
weight w is what a unit counts for in the indicator.

Shapes in this file: b members (sets of parameter values), C cells (groups of alike units), D slices
(the parts of domains that make up the areas), and Q quadrature nodes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...census.census import Census
from ...core.arrays import CHUNK, Array, add_by, spans
from ...core.laws import NestedErrorLaw
from ...core.quadrature import OVER_EFFECTS, normal_rule
from ...indicators.curves import Curve
from ..inference import Batch

_BIN = 0.25  # the width of a bin, relative to the scale on which the curve bends
# Pooling is tried only if there are many cells to a slice, and not too many bins to a cell.
_FEWEST_CELLS_PER_SLICE = 8
_MOST_BINS_PER_CELL = 4
# A coarse curve, for bootstrap replicates, has wider bins and a looser quadrature rule.
_COARSE_BIN_FACTOR = 3
_COARSE_TOLERANCE_FACTOR = 20
_FEWEST_POOLS_AT_ONCE = 32


@dataclass(frozen=True)
class Pools:
    """P points that represent the cells. Without pooling they are the cells themselves.

    Attributes
    ----------
    location : (b, P)
        Each point's location, without the random effect.
    slice_index : (P,)
        The slice that it lies in.
    weights : (W, b or 1, P)
        Row 0 is the total weight of the point's units. Later rows are other sums over those units.
    """

    location: Array
    slice_index: Array
    weights: Array


class TotalsAtNodes(NamedTuple):
    """The moments of each slice's total given its effect, at the nodes of a quadrature rule.

    Attributes
    ----------
    nodes, weights : (Q,) the rule. A node is a value of the standardised effect.
    means, variances : (Q, b, D) the total's mean and variance, given that value.
    """

    nodes: Array
    weights: Array
    means: Array
    variances: Array


def curve_moments(curve: Curve, census: Census, batch: Batch) -> tuple[Array, Array]:
    """Return the mean and variance of each slice's unobserved total, ``(b, D)``.

    The total is of a function of one unit, such as whether it is poor, whose moments given the
    random effect the ``curve`` supplies. The effect is integrated out by quadrature.

    The variance is the mean of the variances given the effect, plus the variance of the means.
    """
    given_effect = curve_at_nodes(curve, census, batch.normal)
    mean = np.tensordot(given_effect.weights, given_effect.means, 1)
    squared_errors = given_effect.variances + (given_effect.means - mean) ** 2
    return mean, np.tensordot(given_effect.weights, squared_errors, 1)


def curve_at_nodes(curve: Curve, census: Census, law: NestedErrorLaw) -> TotalsAtNodes:
    """Return each slice's total's mean and variance, given each of several values of its effect.

    The total is of a function h of one unit that depends on y only through c'y, where c is
    ``curve.contrast``. The values of the effect c'u are the nodes of a quadrature rule, so that the
    caller can average over them. Given the effect, the units are independent, and with weights w
    the total has the mean sum(w E h) and the variance sum(w^2 Var h).

    To save time the sums run over *pools* of cells with nearly the same c'(x'beta). The more widely
    the effect varies, beside the distance over which E h bends (its ``width``), the more nodes the
    rule has.
    """
    width = curve.width(law.errors.cov)
    pools = _pools_for(curve, census, law, width)

    effect_mean = law.effects.mean @ curve.contrast
    # `spread(V)` is the standard deviation sqrt(c'Vc).
    effect_sd = curve.spread(law.effects.cov)
    # A `coarse` curve serves bootstrap replicates, which need less accuracy.
    tolerance = OVER_EFFECTS * _COARSE_TOLERANCE_FACTOR if curve.coarse else OVER_EFFECTS
    nodes, node_weights = normal_rule(float(effect_sd.max()) / width, tolerance)
    effects = effect_mean + nodes[:, None, None] * effect_sd  # (Q, b, D)

    error_sd = curve.spread(law.errors.cov)[:, None]
    means = np.zeros(effects.shape)
    variances = np.zeros(effects.shape)
    for block in spans(len(pools.slice_index), _pools_at_once(len(nodes), len(law))):
        slice_index = pools.slice_index[block]
        location = pools.location[:, block] + effects.take(slice_index, axis=-1)
        unit_mean, unit_mean_square = curve.moments(location, error_sd)
        unit_variance = unit_mean_square - unit_mean**2
        # The first row of `pools.weights` sums w over a pool's units, and the last sums w^2.
        add_by(means, unit_mean * pools.weights[0, :, block], slice_index)
        add_by(variances, unit_variance * pools.weights[-1, :, block], slice_index)
    return TotalsAtNodes(nodes, node_weights, means, np.maximum(variances, 0))


def _pools_at_once(node_count: int, member_count: int) -> int:
    """Return how many points to evaluate at once, so that the arrays stay small."""
    return max(_FEWEST_POOLS_AT_ONCE, CHUNK // (4 * node_count * member_count))


def _pools_for(curve: Curve, census: Census, law: NestedErrorLaw, width: float) -> Pools:
    """Pool the cells by their location c'(x'beta), for a curve that bends over this ``width``.

    Cells with nearly the same location have nearly the same moments, so the curve need be evaluated
    only at a few points that represent them.

    The first row of the weights sums w, and the last sums w^2. If every w is 1, one row is both.
    """
    cells = census.cells
    # `owner` is the response that each term belongs to, so each beta gets that response's c.
    coefficients = law.beta * curve.contrast[census.terms.owner]
    location = coefficients @ cells.x.T
    if curve.offset is not None:
        location = location - curve.offset

    powers = [1] if cells.unweighted else [1, 2]
    weights = np.stack([cells.weight_sum(power) for power in powers])
    pooling_width = width * _COARSE_BIN_FACTOR if curve.coarse else width
    return pool_cells(census, location, weights[:, None], pooling_width)


def pool_cells(census: Census, location: Array, weights: Array, width: float) -> Pools:
    """Sort each slice's cells into narrow bins by location, and replace each bin by two points.

    A smooth function of the location (a linear combination of x'beta) can then be summed over a few
    points, and not over every cell of a large census.

    The points lie one standard deviation on either side of the bin's mean, and share its weights
    equally. They so keep its mean and variance. ``location`` and ``weights`` are as in `Pools`, and
    ``width`` is the scale on which the curve bends. The cells are returned unpooled if there are
    several members, whose locations differ, or if pooling would save nothing.
    """
    unpooled = Pools(location, census.cells.slice_index, weights)
    member_count, cell_count = location.shape
    if member_count > 1 or cell_count < _FEWEST_CELLS_PER_SLICE * census.slice_count:
        return unpooled
    bin_width = _BIN * width
    lowest = location.min()
    bins_needed = np.floor((location.max() - lowest) / bin_width) + 1
    if bins_needed * census.slice_count > _MOST_BINS_PER_CELL * cell_count:
        return unpooled

    bins_per_slice = int(bins_needed)
    sums = _sums_by_bin(census, location[0], weights[:, 0], lowest, bin_width, bins_per_slice)
    occupied = np.flatnonzero(sums[0])
    if 2 * len(occupied) >= cell_count:
        return unpooled

    # Positions are measured in bins, from the lowest location.
    slice_of_bin, bin_in_slice = np.divmod(occupied, bins_per_slice)
    mean, mean_square = sums[-2:, occupied] / sums[0, occupied]
    sd = np.sqrt(np.maximum(mean_square - mean**2, 0))
    centre = bin_in_slice + mean
    points = np.stack([centre - sd, centre + sd], axis=-1)
    bin_weights = sums[:-2, None, occupied]
    return Pools(
        location=lowest + bin_width * points.reshape(1, -1),
        slice_index=np.repeat(slice_of_bin, 2),
        weights=np.repeat(bin_weights / 2, 2, axis=-1),
    )


def _sums_by_bin(
    census: Census,
    location: Array,
    weights: Array,
    lowest: float,
    bin_width: float,
    bins_per_slice: int,
) -> Array:
    """Return ``(W + 2, D x bins)`` sums over the cells in each bin of each slice.

    `pool_cells` needs them for the weight of each bin, and the mean and variance of the locations
    in it. The cells are taken in blocks, to bound the memory.

    The first W rows sum the ``weights`` ``(W, C)``. The last two sum w f and w f^2, where w is the
    first of those weights, and f is how far through its bin a cell lies, from 0 to 1.
    """
    sums = np.zeros((len(weights) + 2, census.slice_count * bins_per_slice))
    for block in spans(len(location), CHUNK):
        position = (location[block] - lowest) / bin_width
        bin_in_slice = position.astype(np.intp)
        fraction = position - bin_in_slice
        first_moment = weights[0, block] * fraction
        terms = [*weights[:, block], first_moment, first_moment * fraction]

        # Bins are counted from the block's first slice, so that `bincount` gives a short array.
        slice_index = census.cells.slice_index[block]
        first_bin = slice_index[0] * bins_per_slice
        bin_in_block = (slice_index - slice_index[0]) * bins_per_slice + bin_in_slice
        for row, term in zip(sums, terms, strict=True):
            binned = np.bincount(bin_in_block, term)
            row[first_bin : first_bin + len(binned)] += binned
    return sums
