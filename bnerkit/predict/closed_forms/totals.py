"""The moments of each slice's unobserved totals of the responses, and of their ratio.

A *slice* is a domain's part of an area, and its *unobserved total* is the sum of w z over its units
that were not observed, where w is a unit's weight in the indicators.

If z = y is untransformed, the total is normal: see `linear_moments`. If z = exp(y), the total is

    T = exp(u) x sum of a exp(e),    where a = w exp(x'beta).

A sum of independent lognormals has no simple distribution, but its mean and covariance are exact:

    E[sum a_k exp(e_k)] = sum(a_k) exp(V_e[k, k] / 2),
    Cov[sum_k, sum_l] / (E[sum_k] E[sum_l]) = overlap[k, l] (exp(V_e[k, l]) - 1),

with overlap[k, l] = sum(a_k a_l) / (sum(a_k) sum(a_l)). The sum is *matched* to the bivariate
lognormal that has those moments (the Fenton-Wilkinson approximation). T is then lognormal too.
`roughness` says how far that can be trusted. The ratio of means is R_d = T1 / (T1 + T2).

Shapes in this file: b members (sets of parameter values), D slices, C cells and K responses.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ...census.census import Census
from ...core.arrays import CHUNK, Array, add_by, quotient, spans, sum_by
from ...core.laws import NestedErrorLaw
from ...core.matrices import apply, diagonal, root
from ...core.quadrature import OVER_EFFECTS, normal_rule
from ...survey.transforms import Log, Transform
from ..inference import Batch
from .curves import Pools, pool_cells

SAFE_DISTANCE = 6  # a ratio's denominator must stay this many standard deviations away from zero
_RATIO_NODES = 9  # of the Gauss-Hermite rule in `linear_ratio_moments`
# Turns (log T1, log T2) into the log ratio, log T1 - log T2, and the overall size, log T2,
# which this file calls the level.
_TO_RATIO_AND_LEVEL = np.array([[1.0, -1.0], [0.0, 1.0]])


def all_logs(transforms: tuple[Transform, ...]) -> bool:
    """Say whether every response is modelled as a log, shifted or not."""
    return all(type(transform) is Log for transform in transforms)


def total_of_shifts(census: Census, transforms: tuple[Transform, ...]) -> Array:
    """Return what turns the unobserved totals of exp(y) into those of z, ``(D, K)``.

    Under a shifted log, z = exp(y) - shift. So this is -shift times the units' total weight.
    """
    # `lower` is the lower limit of z, which is -shift. `rest_weight` is each slice's total weight
    # of unobserved units.
    negative_shifts = np.array([transform.lower for transform in transforms])
    return census.rest_weight[:, None] * negative_shifts


def sum_groups(values: Array, parent: Array, parent_count: int) -> Array:
    """Sum ``values`` ``(b, groups, ...)`` over the groups that have the same sorted ``parent``.

    This adds clusters up into slices, or slices into areas. ``parent`` has the position of the one
    that each group lies in, and the result is ``(b, parent_count, ...)``.
    """
    groups_last = np.moveaxis(values, 1, -1)
    return np.moveaxis(sum_by(groups_last, parent, parent_count), -1, 1)


def as_divisor(values: Array) -> Array:
    """Put 1 in place of values that are not positive, such as the total of an empty slice."""
    return np.where(values > 0, values, 1)


def quadratic_form(cov: Array, vector: Array) -> Array:
    """Return v'Cv for each vector v ``(..., K)``: the variance of v'x, if x has covariance C."""
    return (apply(cov, vector) * vector).sum(-1)


# Responses that are modelled as logs


@dataclass(frozen=True)
class CellSums:
    """Sums of a = w exp(x'beta) over the unobserved units of each slice.

    Attributes
    ----------
    total : (b, D, K)
        sum(a).
    overlap : (b, D, K, K)
        sum(a_k a_l) / (sum(a_k) sum(a_l)), which is 1 / N for N equal units.
    cubes : (b, D, K)
        sum(a^3) / sum(a)^3, or zero unless it was asked for.
    pools
        If asked for, the cells by their log ratio x'beta_1 - x'beta_2, for the moments of the share
        z1 / (z1 + z2). Their four rows of weights are the sums of w, w^2, w a_1 and w a_2.
    """

    total: Array
    overlap: Array
    cubes: Array
    pools: Pools | None

    def log_cov(self, cov_e: Array) -> Array:
        """Return the covariance ``(b, D, K, K)`` of the logs of the matched sums of a exp(e).

        For lognormals, that is log(1 + their covariance relative to their means).
        """
        relative_cov = self.overlap * np.expm1(cov_e)[:, None]
        return np.log1p(relative_cov)

    def expected(self, effects: Array, variance: Array) -> Array:
        """Return E[sum a exp(t)] ``(b, D, K)``, for a normal t with this mean and variance.

        With t = u + e, this is a slice's expected total of exp(y). It follows from the lognormal
        mean, E exp(t) = exp(mean + variance / 2), and ``total``, which is sum(a).
        """
        return self.total * np.exp(effects + variance / 2)


def sum_cells(
    census: Census, law: NestedErrorLaw, *, cubes: bool = False, share: bool = False
) -> CellSums:
    """Compute the `CellSums` for a distribution's coefficients, in one pass over the cells.

    A slice's unobserved total of exp(y) is exp(u) times the sum of a exp(e), where a = w
    exp(x'beta) for a unit of weight w. Its moments depend on the covariates only through sums of a,
    of its products and of its cubes, which are gathered here.

    ``cubes`` and ``share`` ask for its optional ``cubes`` and ``pools``.
    """
    cells = census.cells
    member_count = len(law.beta)
    shape = (census.response_count, member_count, census.slice_count)
    sum_of_a = np.zeros(shape)
    sum_of_products = np.zeros((census.response_count, *shape))
    sum_of_cubes = np.zeros(shape)
    cells_to_pool = len(cells) if share else 0
    log_ratio = np.empty((member_count, cells_to_pool))
    pool_weights = np.empty((4, member_count, cells_to_pool))

    for block in spans(len(cells), CHUNK // member_count):
        slice_index = cells.slice_index[block]
        fixed_part = law.fixed_part(cells.x[block])  # (K, b, cells)
        exp_fixed = np.exp(fixed_part)
        # The sums over each cell's units of w, w^2, a and w a. Often every w is 1.
        w = cells.weight_sum(1, block)
        w_squared = w if cells.unweighted else cells.weight_sum(2, block)
        a = exp_fixed * w
        w_times_a = a if cells.unweighted else exp_fixed * w_squared

        add_by(sum_of_a, a, slice_index)
        add_by(sum_of_products, w_times_a[:, None] * exp_fixed, slice_index)
        if cubes:
            a_cubed = exp_fixed * exp_fixed * exp_fixed * cells.weight_sum(3, block)
            add_by(sum_of_cubes, a_cubed, slice_index)
        if share:
            log_ratio[:, block] = fixed_part[0] - fixed_part[1]
            pool_weights[0, :, block] = w
            pool_weights[1, :, block] = w_squared
            pool_weights[2:, :, block] = w_times_a

    divisor = as_divisor(sum_of_a)
    overlap = sum_of_products / divisor / divisor[:, None]
    logistic_width = 1.0  # the scale on which a share bends: see `Curve.width`
    return CellSums(
        total=np.moveaxis(sum_of_a, 0, -1),
        overlap=np.moveaxis(overlap, (0, 1), (-2, -1)),
        cubes=np.moveaxis(sum_of_cubes / divisor**3, 0, -1),
        pools=pool_cells(census, log_ratio, pool_weights, logistic_width) if share else None,
    )


def lognormal_moments(census: Census, batch: Batch) -> tuple[Array, Array]:
    """Return the mean ``(b, D, K)`` of the totals of exp(y), and the covariance of their logs.

    The totals are over each slice's unobserved units. These two moments define the lognormal
    distribution that is used in place of theirs.
    """
    return lognormal_totals(sum_cells(census, batch.normal), batch)


def lognormal_totals(sums: CellSums, batch: Batch) -> tuple[Array, Array]:
    """Return `lognormal_moments` from the cells' ``sums``.

    The mean is sum(a) exp(E[u] + (Var[u] + V_e) / 2), which is exact. A total's log is u plus the
    log of the matched sum, and those two are independent, so their covariances add up.
    """
    # The distribution of u given the sample. In `sums`, a = w exp(x'beta) for a unit of weight w.
    effects = batch.normal.effects
    cov_e = batch.normal.errors.cov
    variance_of_y = diagonal(effects.cov + cov_e[:, None])
    mean = sums.expected(effects.mean, variance_of_y)
    return mean, effects.cov + sums.log_cov(cov_e)


def ratio_moments(known: Array, mean: Array, log_cov: Array) -> tuple[Array, Array]:
    """Return the mean and variance ``(b, D)`` of T1 / (T1 + T2), by quadrature.

    This is the predictor of the ratio of means when both responses are modelled as logs.

    Each total is a ``known`` part ``(b, D, 2)`` plus a lognormal, which has this ``mean`` and whose
    logs have the covariance ``log_cov``. Two independent normals are integrated out. The first sets
    the log ratio of the lognormals. The second moves the level of both alike, and so matters only
    where there is a known part.
    """
    factor = root(_TO_RATIO_AND_LEVEL @ log_cov @ _TO_RATIO_AND_LEVEL.T)
    ratio_sd = factor[..., 0, 0]
    slopes = np.stack([ratio_sd + factor[..., 1, 0], factor[..., 1, 0]])  # of each log on the first
    level_sd = factor[..., 1, 1]

    # Each rule must be fine enough for the widest spread that matters in any slice.
    level_matters = np.broadcast_to(known.any(-1), level_sd.shape)
    widest_first = max(ratio_sd.max(), np.where(level_matters, np.abs(slopes), 0).max())
    widest_second = np.where(level_matters, level_sd, 0).max()
    ratio_nodes, ratio_weights = normal_rule(float(widest_first), OVER_EFFECTS)
    level_nodes, level_weights = normal_rule(float(widest_second), OVER_EFFECTS)

    median = np.moveaxis(mean * np.exp(-diagonal(log_cov) / 2), -1, 0)  # (2, b, D)
    at_nodes = median[:, None] * np.exp(slopes[:, None] * ratio_nodes[:, None, None])
    numerator = at_nodes[0]  # (nodes, b, D)
    denominator = at_nodes[0] + at_nodes[1]
    known_numerator = known[..., 0]
    known_denominator = known.sum(-1)

    # Moments are taken about the ratio at the medians, so that a small variance keeps its digits.
    centre = (known_numerator + median[0]) / (known_denominator + median.sum(0))
    mean_deviation = np.zeros(centre.shape)
    mean_square = np.zeros(centre.shape)
    for node, weight in zip(level_nodes, level_weights, strict=True):
        level = np.exp(level_sd * node)
        ratio = (known_numerator + numerator * level) / (known_denominator + denominator * level)
        deviation = ratio - centre
        mean_deviation += weight * np.tensordot(ratio_weights, deviation, 1)
        mean_square += weight * np.tensordot(ratio_weights, deviation**2, 1)
    return centre + mean_deviation, np.maximum(mean_square - mean_deviation**2, 0)


def roughness(census: Census, batch: Batch, known: Array, *, means: bool = False) -> Array:
    """Estimate the relative error ``(D,)`` in the spread of R_d, from taking sums as lognormal.

    R_d is the ratio of means. Its formula treats a slice's sum of lognormal units as one lognormal,
    and `exact.too_rough` uses this estimate to decide where that is safe.

    Divide a sum by its mean, and let v be its variance and k3 its third cumulant. A lognormal has
    k3 near 3 v^2, and the mismatch is the leading error in the variance of the sum's log. So

        roughness = |k3 - 3 v^2| / v  x  the sums' share in the variance of R_d,

    for whichever response has the larger. With ``means``, a sum's share in the variance of its own
    mean counts too. The batch has one member, and ``known`` ``(D, K)`` is the rest of each total.
    """
    sums = sum_cells(census, batch.normal, cubes=True)
    # A unit's exp(e), over its mean, has the variance c and the third cumulant c^2 (c + 3).
    c = np.expm1(diagonal(batch.normal.errors.cov))[:, None]
    variance = diagonal(sums.overlap) * c
    third_cumulant = sums.cubes * c**2 * (c + 3)
    mismatch = np.abs(third_cumulant - 3 * variance**2) / as_divisor(variance)

    # The rest of the variance comes from the effects, whose part really is lognormal.
    mean, log_cov = lognormal_totals(sums, batch)
    cov_u = batch.normal.effects.cov
    derivative = ratio_derivative(known, mean)
    with np.errstate(invalid="ignore", divide="ignore"):
        from_sums = quadratic_form(log_cov - cov_u, derivative)
        share_in_ratio = np.nan_to_num(from_sums / quadratic_form(log_cov, derivative))
        share_in_means = np.nan_to_num(1 - diagonal(cov_u) / diagonal(log_cov)) if means else 0
    share_of_sums = np.maximum(share_in_ratio[..., None], share_in_means)

    worst = (mismatch * share_of_sums).max(-1)
    return np.where(stays_positive(known, mean, log_cov), worst, np.inf)[0]


def ratio_derivative(known: Array, mean: Array) -> Array:
    """Return the derivative of log(T1 / T2) by the log of each total's lognormal part.

    That is the part's share in its total, with a minus sign for T2, taken at the part's ``mean``.

    Each total T is a ``known`` part plus that lognormal one. `roughness` uses the derivative in the
    delta method, to see how much each response adds to the variance of the ratio.
    """
    response_count = mean.shape[-1]
    signs = [1, -1][:response_count]
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.nan_to_num(mean / (known + mean) * signs)


def stays_positive(known: Array, mean: Array, log_cov: Array) -> Array:
    """Mark the slices in which T1 + T2 is positive even if both lognormal parts are very low.

    A shifted log makes the ``known`` part negative, and a ratio is not smooth near a zero divisor.

    Very low means `SAFE_DISTANCE` standard deviations down, on the log scale. The formula for the
    ratio of means is used only in the marked slices.
    """
    log_variance = diagonal(log_cov)
    lowest_totals = known + mean * np.exp(-SAFE_DISTANCE * np.sqrt(log_variance) - log_variance / 2)
    return lowest_totals.sum(-1) > 0


# Responses that are not transformed


def linear_moments(census: Census, batch: Batch) -> tuple[Array, Array]:
    """Return the mean ``(b, D, K)`` and the covariance of the unobserved totals of y itself.

    With W = sum(w), they are sum(w x'beta) + W E[u], and W^2 Var[u] + sum(w^2) V_e.
    """
    law = batch.normal
    cells = census.cells
    member_count = len(law.beta)
    fixed_total = np.zeros((len(batch.transforms), member_count, census.slice_count))
    sum_of_squared_weights = np.zeros(census.slice_count)
    for block in spans(len(cells), CHUNK // member_count):
        slice_index = cells.slice_index[block]
        fixed_part = law.fixed_part(cells.x[block])
        add_by(fixed_total, fixed_part * cells.weight_sum(1, block), slice_index)
        add_by(sum_of_squared_weights, cells.weight_sum(2, block), slice_index)

    # W, the total weight w of each slice's unobserved units.
    total_weight = census.rest_weight
    mean = np.moveaxis(fixed_total, 0, -1) + total_weight[:, None] * law.effects.mean
    from_effects = total_weight[:, None, None] ** 2 * law.effects.cov
    from_errors = sum_of_squared_weights[:, None, None] * law.errors.cov[:, None]
    return mean, from_effects + from_errors


def linear_ratio_moments(mean: Array, cov: Array) -> tuple[Array, Array]:
    """Return the mean and variance of T1 / S, where (T1, T2) is normal and S = T1 + T2.

    This is the predictor of the ratio of means for untransformed responses. ``mean`` ``(b, A, 2)``
    and ``cov`` are those of each area's two totals.

    Given S, T1 is normal too, with a mean that is linear in S. That leaves one integral, over S,
    which is done by Gauss-Hermite quadrature. S must lie far from zero.
    """
    mean_of_sum = mean.sum(-1)
    sd_of_sum = np.sqrt(cov.sum((-2, -1)))
    slope = quotient(cov[..., 0, :].sum(-1), sd_of_sum)  # of T1, on the standardised S
    variance_given_sum = np.maximum(cov[..., 0, 0] - slope**2, 0)

    nodes, weights = hermegauss(_RATIO_NODES)
    nodes = nodes[:, None, None]
    weights = weights / weights.sum()
    sum_at_nodes = mean_of_sum + sd_of_sum * nodes
    ratio_given_sum = (mean[..., 0] + slope * nodes) / sum_at_nodes

    # Moments are taken about the ratio of the means. Totals without variance give exactly that.
    centre = mean[..., 0] / mean_of_sum
    deviation = ratio_given_sum - centre
    mean_deviation = np.where(sd_of_sum > 0, np.tensordot(weights, deviation, 1), 0)
    mean_square = np.tensordot(weights, deviation**2 + variance_given_sum / sum_at_nodes**2, 1)
    variance = np.maximum(mean_square - mean_deviation**2, 0)
    return centre + mean_deviation, np.where(cov.any((-2, -1)), variance, 0)
