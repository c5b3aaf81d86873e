"""Additive indicators that depend on one linear combination of y, integrated exactly.

Given the domain effect, a unit's first two moments are smooth functions of one number, its
*location*. So cells with nearly the same location can be pooled, however many rows a census has.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import log_ndtr, logit, ndtr

from ...census.census import Census
from ...core.arrays import CHUNK, Array, add_by, spans
from ...core.laws import NestedErrorLaw
from ...indicators.base import Indicator, MeanOfRatios
from ...indicators.ready import HeadCount, PovertyGap, RatioAbove, SquaredPovertyGap, is_of_total
from ...survey.transforms import Log, Transform
from ..inference import Batch
from ..quadrature import OVER_EFFECTS, OVER_UNITS, normal_rule

_BIN = 0.25  # the width of a pool, relative to the scale on which the curve bends
_PROBIT_TO_LOGIT = 2.0  # a normal distribution function bends about twice as fast as the logistic


@dataclass(frozen=True)
class Curve:
    """``moments(location, spread)`` gives E h and E h^2 when ``contrast @ y`` is so distributed.

    ``has_threshold`` marks a kink or a step in h, which only the unit error smooths out. A
    threshold that differs by member or by cell is an ``offset`` that is taken off the location.
    A ``coarse`` curve is integrated only as finely as a replicate's prediction needs.
    """

    contrast: Array
    moments: Callable[[Array, Array], tuple[Array, Array]]
    has_threshold: bool = True
    offset: Array | None = None
    coarse: bool = False

    def spread(self, cov: Array) -> Array:
        """Return the standard deviation of the combination under covariances ``(..., K, K)``."""
        return np.sqrt(np.maximum(cov @ self.contrast @ self.contrast, 0))

    def width(self, cov_e: Array) -> float:
        """Return the change in location over which E h bends, which sets the bins' width."""
        return float(self.spread(cov_e).min()) / _PROBIT_TO_LOGIT if self.has_threshold else 1.0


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


def logistic_at_nodes(location: Array, spread: Array) -> tuple[Array, Array, Array]:
    """Return the logistic of ``location + spread Z`` as ``(..., b, nodes, C)``, Z and its weights.

    ``location`` is ``(..., b, C)`` and ``spread`` is ``(b, 1)``.
    """
    nodes, weights = normal_rule(float(spread.max()), OVER_UNITS)
    # The odds factorise, so one exponential per cell serves every node.
    odds = np.exp(-np.clip(location, -300, 300))
    values = odds[..., None, :] * np.exp(-np.clip(spread * nodes, -300, 300))[..., None]
    values += 1
    return np.reciprocal(values, out=values), nodes, weights


def _share_moments(location: Array, spread: Array) -> tuple[Array, Array]:
    values, _, weights = logistic_at_nodes(location, spread)
    return weights @ values, weights @ np.square(values, out=values)


def _below_moments(threshold: float, location: Array, spread: Array) -> tuple[Array, Array]:
    probability = ndtr((threshold - location) / spread)
    return probability, probability


def _gap_moments(line: float, shift: float, location: Array, spread: Array) -> tuple[Array, Array]:
    """Use the partial moments of a lognormal below the line."""
    margin = location - np.log(line + shift)
    below, first, second = (
        np.exp(r * margin + (r * spread) ** 2 / 2 + log_ndtr(-margin / spread - r * spread))
        for r in range(3)
    )
    scale = 1 + shift / line
    return scale * (below - first), scale**2 * (below - 2 * first + second)


SHARE = Curve(np.array([1.0, -1.0]), _share_moments, has_threshold=False)


def curve_for(indicator: Indicator, transforms: tuple[Transform, ...]) -> Curve | None:
    """Return the indicator's curve under these transformations, if it has one."""
    if is_of_total(indicator):
        return None
    plain_logs = all(transform == Log() for transform in transforms)
    if isinstance(indicator, MeanOfRatios) and plain_logs:
        return SHARE
    if isinstance(indicator, RatioAbove) and plain_logs:
        return _below(-SHARE.contrast, -logit(indicator.value))
    if not isinstance(indicator, HeadCount | PovertyGap) or isinstance(
        indicator, SquaredPovertyGap
    ):
        return None
    transform, selector = (
        transforms[indicator.response],
        np.eye(len(transforms))[indicator.response],
    )
    if np.ndim(indicator.value) or indicator.line is not None:
        line = np.maximum(indicator.value, np.nextafter(transform.lower + 1e-300, np.inf))
        offset = transform.forward(np.atleast_1d(line))
        if isinstance(indicator, HeadCount):
            return _below(selector, offset)
        return (
            Curve(selector, partial(_gap_moments, 1, 0), offset=offset)
            if transform == Log()
            else None
        )
    if indicator.value <= transform.lower:
        return Curve(selector, partial(_below_moments, -np.inf))
    if isinstance(indicator, HeadCount):
        threshold = float(transform.forward(np.array([indicator.value]))[0])
        return Curve(selector, partial(_below_moments, threshold))
    if type(transform) is Log:
        return Curve(selector, partial(_gap_moments, indicator.value, -transform.lower))
    return None


def _below(contrast: Array, threshold: Array | float) -> Curve:
    return Curve(contrast, partial(_below_moments, 0), offset=np.asarray(threshold))


def pool_cells(census: Census, location: Array, weights: Array, width: float) -> Pools:
    """Replace the cells in each narrow bin by two points with their mean and variance."""
    unpooled = Pools(location, census.cells.domain, weights)
    if len(location) > 1 or location.shape[1] < 8 * len(census.area):
        return unpooled
    step, least = _BIN * width, location.min()
    bins = np.floor((location.max() - least) / step) + 1
    if bins * len(census.area) > 4 * location.shape[1]:
        return unpooled

    bins = int(bins)
    sums = np.zeros((len(weights) + 2, len(census.area) * bins))
    for cells in spans(location.shape[1], CHUNK):
        position = (location[0, cells] - least) / step
        index = position.astype(np.intp)
        position -= index
        domain = census.cells.domain[cells]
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
        (law.beta * curve.contrast[census.owner]) @ cells.x.T,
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
