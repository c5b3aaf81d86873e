"""The non-sampled totals of the responses, from their moments rather than unit by unit.

Under logs a domain's total is ``exp(u_d)`` times a sum of independent lognormals, whose means and
covariances are known exactly. That sum is matched to one bivariate lognormal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ...census.census import Census
from ...core.arrays import CHUNK, Array, add_by, quotient, spans
from ...core.laws import NestedErrorLaw
from ...core.matrices import apply, diagonal, root
from ...core.quadrature import OVER_EFFECTS, normal_rule
from ...survey.transforms import Log, Transform
from ..inference import Batch
from .curves import Pools, pool_cells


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


def sum_cells(
    census: Census, law: NestedErrorLaw, *, cubes: bool = False, share: bool = False
) -> CellSums:
    """Make one pass over the cells, with a law's coefficients."""
    size, responses, count = len(law.beta), census.response_count, len(census.cells)
    total, cubed = np.zeros((2, responses, size, census.slice_count))
    products = np.zeros((responses, *total.shape))
    location, weights = np.empty((size, count * share)), np.empty((4, size, count * share))
    for cells in spans(count, CHUNK // size):
        domain, mass = census.cells.slice_index[cells], census.cells.weight_sum(1, cells)
        squared = mass if census.cells.unweighted else census.cells.weight_sum(2, cells)
        predictor = law.fixed_part(census.cells.x[cells])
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
    """Return shift x the weight of the non-sampled units, ``(D, K)``, since z = exp(y) - shift."""
    return census.rest_weight[:, None] * np.array([transform.lower for transform in transforms])


def lognormal_totals(sums: CellSums, batch: Batch) -> tuple[Array, Array]:
    """Return the exact means ``(b, D, K)`` and the matched log-covariances of the totals."""
    cov_e = batch.normal.errors.cov
    mean = sums.expected(
        batch.normal.effects.mean, diagonal(batch.normal.effects.cov + cov_e[:, None])
    )
    return mean, batch.normal.effects.cov + sums.log_cov(cov_e)


def lognormal_moments(census: Census, batch: Batch) -> tuple[Array, Array]:
    """Call `sum_cells`, and then `lognormal_totals`."""
    return lognormal_totals(sum_cells(census, batch.normal), batch)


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
    """Return, by domain, a relative measure of the error in R_d from taking sums as lognormal.

    It is the error in the sums' third cumulant relative to their variance, which is the leading
    relative error in the variance of their logs, times their part in the spread of R_d.
    With ``means``, each sum's part in the spread of its own mean counts too.
    """
    sums, cov_e = sum_cells(census, batch.normal, cubes=True), batch.normal.errors.cov
    excess = np.expm1(diagonal(cov_e))[:, None]
    variance = diagonal(sums.overlap) * excess
    third = sums.cubes * excess**2 * (excess + 3)
    mismatch = np.abs(third - 3 * variance**2) / np.where(variance > 0, variance, 1)

    mean, log_cov = lognormal_totals(sums, batch)
    derivative = ratio_derivative(known, mean)
    with np.errstate(invalid="ignore", divide="ignore"):
        from_sums = (apply(log_cov - batch.normal.effects.cov, derivative) * derivative).sum(-1)
        part = np.nan_to_num(from_sums / (apply(log_cov, derivative) * derivative).sum(-1))
        from_errors = np.nan_to_num(1 - diagonal(batch.normal.effects.cov) / diagonal(log_cov))
    rough = (mismatch * np.maximum(part[..., None], means * from_errors)).max(-1)
    return np.where(stays_positive(known, mean, log_cov), rough, np.inf)[0]


def ratio_derivative(known: Array, mean: Array) -> Array:
    """Return the derivative of log(T1 / T2) by the log of each total's non-sampled part."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.nan_to_num(mean / (known + mean) * [1, -1][: mean.shape[-1]])


def stays_positive(known: Array, mean: Array, log_cov: Array) -> Array:
    """Mark the totals that no shift could bring near zero, where their ratio is not smooth."""
    lowest = known + mean * np.exp(-6 * np.sqrt(diagonal(log_cov)) - diagonal(log_cov) / 2)
    return lowest.sum(-1) > 0


def linear_moments(census: Census, batch: Batch) -> tuple[Array, Array]:
    """Return the mean ``(b, D, K)`` and covariance of the non-sampled totals of y itself."""
    beta, rest = batch.normal.beta, census.rest_weight
    totals = np.zeros((len(batch.transforms), len(beta), len(rest)))
    squared = np.zeros(len(rest))
    for cells in spans(len(census.cells), CHUNK // len(beta)):
        domain = census.cells.slice_index[cells]
        fixed = batch.normal.fixed_part(census.cells.x[cells])
        add_by(totals, fixed * census.cells.weight_sum(1, cells), domain)
        add_by(squared, census.cells.weight_sum(2, cells), domain)
    return (
        np.moveaxis(totals, 0, -1) + rest[:, None] * batch.normal.effects.mean,
        rest[:, None, None] ** 2 * batch.normal.effects.cov
        + squared[:, None, None] * batch.normal.errors.cov[:, None],
    )


def linear_ratio_moments(mean: Array, cov: Array) -> tuple[Array, Array]:
    """Return the mean and variance of T1 / S, where (T1, T2) is normal and S = T1 + T2.

    Given S, T1 is normal too, which leaves an integral over S. That must lie far from zero.
    """
    spread = np.sqrt(cov.sum((-2, -1)))
    along = quotient(cov[..., 0, :].sum(-1), spread)
    across = np.maximum(cov[..., 0, 0] - along**2, 0)
    nodes, weights = hermegauss(9)
    nodes, weights = nodes[:, None, None], weights / weights.sum()
    total, centre = mean.sum(-1) + spread * nodes, mean[..., 0] / mean.sum(-1)
    deviation = (mean[..., 0] + along * nodes) / total - centre
    shift = np.tensordot(weights, deviation, 1) * (spread > 0)
    squares = np.tensordot(weights, deviation**2 + across / total**2, 1)
    return centre + shift, np.maximum(squares - shift**2, 0) * cov.any((-2, -1))
