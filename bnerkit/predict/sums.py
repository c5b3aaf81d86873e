"""The non-sampled totals of the responses, from their moments rather than unit by unit.

Under logs a domain's total is ``exp(u_d)`` times a sum of independent lognormals, whose means and
covariances are known exactly. That sum is matched to one bivariate lognormal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from ..core.matrices import Array, apply, diagonal, members, root
from ..core.noise import Streams
from ..data.census import Census
from ..data.transforms import Log, Transform
from .batch import CHUNK, Batch, add_by, spans
from .curves import SHARE, Pools, logistic_at_nodes, pool_cells
from .quadrature import OVER_EFFECTS, normal_rule


def all_logs(transforms: tuple[Transform, ...]) -> bool:
    """Say whether every response is a log, shifted or not."""
    return all(type(transform) is Log for transform in transforms)


@dataclass(frozen=True)
class CellSums:
    """Sums over the non-sampled units of a = weight x exp(x'beta), by domain.

    Attributes
    ----------
    total : (b, D, K) the sum of a.
    overlap : (b, D, K, K) the sum of a_k a_l, over the product of the totals.
    cubes : (b, D, K) the sum of a^3 over the cubed total; zero unless asked for.
    pools : for the share; it sums the weights, their squares, and the weights times each a.
    """

    total: Array
    overlap: Array
    cubes: Array
    pools: Pools | None

    def log_cov(self, cov_e: Array) -> Array:
        """Return the covariance of the logs of the matched sums, ``(b, D, K, K)``."""
        return np.log1p(self.overlap * np.expm1(cov_e)[:, None])

    def expected(self, effects: Array, variance: Array) -> Array:
        """Return the mean of the totals of exp(y), for ``variance`` (b, D or 1, K) around them."""
        return self.total * np.exp(effects + variance / 2)


def sum_cells(census: Census, beta: Array, *, cubes: bool = False, share: bool = False) -> CellSums:
    """Make one pass over the cells for coefficients ``(b, p)``."""
    size, responses, count = len(beta), int(census.owner[-1]) + 1, len(census.cells)
    total, cubed = np.zeros((2, responses, size, len(census.area)))
    products = np.zeros((responses, *total.shape))
    location, weights = np.empty((size, count * share)), np.empty((4, size, count * share))
    for cells in spans(count, CHUNK // size):
        domain, mass = census.cells.domain[cells], census.cells.weight_sum(1, cells)
        squared = mass if census.cells.unweighted else census.cells.weight_sum(2, cells)
        predictor = census.linear_predictor(beta, cells)
        level = np.exp(predictor)
        weighted = level * squared
        add_by(total, weighted if squared is mass else level * mass, domain)
        add_by(products, weighted[:, None] * level, domain)
        if cubes:
            add_by(cubed, level * level * level * census.cells.weight_sum(3, cells), domain)
        if share:
            location[:, cells] = predictor[0] - predictor[1]
            weights[0, :, cells], weights[1, :, cells] = mass, squared
            weights[2:, :, cells] = weighted
    scale = np.where(total > 0, total, 1)
    return CellSums(
        total=np.moveaxis(total, 0, -1),
        overlap=np.moveaxis(products / scale / scale[:, None], (0, 1), (-2, -1)),
        cubes=np.moveaxis(cubed / scale**3, 0, -1),
        pools=pool_cells(census, location, weights, 1.0) if share else None,
    )


def shifted_away(census: Census, transforms: tuple[Transform, ...]) -> Array:
    """Return what the shifts of the logs take from each non-sampled total, ``(D, K)``."""
    return census.rest_weight[:, None] * np.array([transform.lower for transform in transforms])


def lognormal_totals(sums: CellSums, batch: Batch) -> tuple[Array, Array]:
    """Return the exact means ``(b, D, K)`` and the matched log-covariances of the totals."""
    cov_e = batch.law.errors.cov
    mean = sums.expected(batch.law.effects.mean, diagonal(batch.law.effects.cov + cov_e[:, None]))
    return mean, batch.law.effects.cov + sums.log_cov(cov_e)


def lognormal_moments(census: Census, batch: Batch) -> tuple[Array, Array]:
    """Do as `lognormal_totals`, with a pass over the cells of its own."""
    return lognormal_totals(sum_cells(census, batch.law.beta), batch)


def ratio_moments(known: Array, mean: Array, log_cov: Array) -> tuple[Array, Array]:
    """Return the mean and variance of R_d, where the totals are ``known`` plus a lognormal.

    The first axis of the quadrature runs along the log ratio. The second, the level given that
    ratio, matters only through the known part.
    """
    to_ratio_and_level = np.array([[1.0, -1.0], [0.0, 1.0]])
    factor = root(to_ratio_and_level @ log_cov @ to_ratio_and_level.T)
    along = np.stack([factor[..., 0, 0] + factor[..., 1, 0], factor[..., 1, 0]])
    matters = np.broadcast_to(known.any(-1), along.shape[1:])
    across = factor[..., 1, 1]
    widest = max(factor[..., 0, 0].max(), np.abs(along * matters).max())
    nodes, weights = normal_rule(float(widest), OVER_EFFECTS)

    median = np.moveaxis(mean * np.exp(-diagonal(log_cov) / 2), -1, 0)
    first, second = median[:, None] * np.exp(along[:, None] * nodes[:, None, None])
    known_first, known_both, both = known[..., 0], known.sum(-1), first + second
    centre = (known_first + median[0]) / (known_both + median.sum(0))
    first_moment, second_moment = np.zeros((2, *centre.shape))
    for node, weight in zip(
        *normal_rule(float((across * matters).max()), OVER_EFFECTS), strict=True
    ):
        level = np.exp(across * node)
        deviation = (known_first + first * level) / (known_both + both * level) - centre
        first_moment += weight * np.tensordot(weights, deviation, 1)
        second_moment += weight * np.tensordot(weights, deviation**2, 1)
    return centre + first_moment, np.maximum(second_moment - first_moment**2, 0)


def roughness(census: Census, batch: Batch, known: Array, *, means: bool = False) -> Array:
    """Gauge, by domain, how far matching the sums to a lognormal can move R_d.

    It is the error in the sums' third cumulant relative to their variance, which is the leading
    relative error in the variance of their logs, times their part in the spread of R_d.
    With ``means``, each sum's part in the spread of its own mean counts too.
    """
    sums, cov_e = sum_cells(census, batch.law.beta, cubes=True), batch.law.errors.cov
    excess = np.expm1(diagonal(cov_e))[:, None]
    variance = diagonal(sums.overlap) * excess
    third = sums.cubes * excess**2 * (excess + 3)
    mismatch = np.abs(third - 3 * variance**2) / np.where(variance > 0, variance, 1)

    mean, log_cov = lognormal_totals(sums, batch)
    slope = ratio_slope(known, mean)
    with np.errstate(invalid="ignore", divide="ignore"):
        from_sums = (apply(log_cov - batch.law.effects.cov, slope) * slope).sum(-1)
        part = np.nan_to_num(from_sums / (apply(log_cov, slope) * slope).sum(-1))
        own_part = np.nan_to_num(1 - diagonal(batch.law.effects.cov) / diagonal(log_cov))
    rough = (mismatch * np.maximum(part[..., None], means * own_part)).max(-1)
    return np.where(stays_positive(known, mean, log_cov), rough, np.inf)[0]


def ratio_slope(known: Array, mean: Array) -> Array:
    """Return how the log ratio of a domain's totals moves with the log of each unknown part."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.nan_to_num(mean / (known + mean) * [1, -1][: mean.shape[-1]])


def stays_positive(known: Array, mean: Array, log_cov: Array) -> Array:
    """Mark the totals that no shift could bring near zero, where their ratio is not smooth."""
    lowest = known + mean * np.exp(-6 * np.sqrt(diagonal(log_cov)) - diagonal(log_cov) / 2)
    return lowest.sum(-1) > 0


def share_moments(sums: CellSums, effects: Array, cov_e: Array) -> tuple[Array, Array, Array]:
    """Describe each domain's sum of shares, given effects ``(b, D, 2)``.

    Returns its mean and variance ``(b, D)``, and its covariance with each relative total
    ``(b, D, 2)``.
    """
    pools = sums.pools
    assert pools is not None
    spread = SHARE.spread(cov_e)[:, None]
    # E[exp(e_k) | e_1 - e_2], over its mean, is exp(tilt Z - tilt^2 / 2).
    tilt = (cov_e @ SHARE.contrast / spread)[..., None]
    centre = effects @ SHARE.contrast
    moments = np.zeros((4, *centre.shape))
    for rows in spans(len(centre), CHUNK // (4 * len(pools.domain) + 1)):
        own_tilt = members(tilt, rows)
        for cells in spans(len(pools.domain), CHUNK // 4):
            domain = pools.domain[cells]
            location = members(pools.location, rows)[:, cells] + centre[rows][:, domain]
            values, nodes, weights = logistic_at_nodes(location, members(spread, rows))
            tilted = (weights * np.expm1(own_tilt * nodes - own_tilt**2 / 2)) @ values
            mean = weights @ values
            variance = weights @ np.square(values, out=values) - mean**2
            terms = [mean, variance, tilted[:, 0], tilted[:, 1]]
            for total, term, weight in zip(moments, terms, pools.weights, strict=True):
                add_by(total[rows], term * members(weight, rows)[:, cells], domain)
    with_totals = np.moveaxis(moments[2:], 0, -1) / np.where(sums.total > 0, sums.total, 1)
    return moments[0], np.maximum(moments[1], 0), with_totals


def share_log_variance(mean: Array, variance: Array, count: Array) -> tuple[Array, Array]:
    """Return the mean share, and the variance of its logit."""
    share = np.clip(mean / count, 1e-100, 1 - 1e-15)
    return share, np.log1p(variance / (count * share * (1 - share)) ** 2)


def draw_matched(census: Census, sums: CellSums, batch: Batch, streams: Streams) -> Array:
    """Draw each domain's totals of the responses and of the shares jointly, ``(K [+ 1], b, D)``.

    Shares are drawn if ``sums`` has their pools. Every domain must have non-sampled units.
    """
    responses, cov_e = len(batch.transforms), batch.law.errors.cov
    effects = batch.law.effects.draw(streams)
    normals = streams.normal(len(batch), len(census.area), responses + 1)
    noise = normals[..., :-1]
    log_cov = sums.log_cov(cov_e)
    factor = root(log_cov)
    totals = sums.expected(effects + apply(factor, noise), diagonal(cov_e[:, None] - log_cov))
    totals = np.moveaxis(totals + shifted_away(census, batch.transforms), -1, 0)
    if sums.pools is None:
        return totals

    mean, variance, with_totals = share_moments(sums, effects, cov_e)
    # Extend the Cholesky factor by the standardised sum of shares.
    link = with_totals / np.sqrt(np.maximum(variance, 1e-300))[..., None]
    first = np.clip(link[..., 0] / factor[..., 0, 0], -1, 1)
    room = np.sqrt(1 - first**2)
    second = (link[..., 1] - factor[..., 1, 0] * first) / np.maximum(factor[..., 1, 1], 1e-100)
    second = np.clip(second, -room, room)
    own = np.sqrt(np.maximum(room**2 - second**2, 0))
    standard = first * noise[..., 0] + second * noise[..., 1] + own * normals[..., -1]
    # On the logit scale the draw cannot leave (0, 1); the offset keeps its mean.
    centre, log_variance = share_log_variance(mean, variance, census.rest_weight)
    drawn = expit(logit(centre) - log_variance * (0.5 - centre) + np.sqrt(log_variance) * standard)
    return np.concatenate([totals, (drawn * census.rest_weight)[None]])


def linear_moments(census: Census, batch: Batch) -> tuple[Array, Array]:
    """Return the mean ``(b, D, K)`` and covariance of the non-sampled totals of y itself."""
    beta, rest = batch.law.beta, census.rest_weight
    totals = np.zeros((len(batch.transforms), len(beta), len(rest)))
    squared = np.zeros(len(rest))
    for cells in spans(len(census.cells), CHUNK // len(beta)):
        domain = census.cells.domain[cells]
        add_by(
            totals, census.linear_predictor(beta, cells) * census.cells.weight_sum(1, cells), domain
        )
        add_by(squared, census.cells.weight_sum(2, cells), domain)
    return (
        np.moveaxis(totals, 0, -1) + rest[:, None] * batch.law.effects.mean,
        rest[:, None, None] ** 2 * batch.law.effects.cov
        + squared[:, None, None] * batch.law.errors.cov[:, None],
    )
