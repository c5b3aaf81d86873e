"""Means of a function of both responses over a mixture, by Gauss's rules in each component."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from scipy.special import ndtr, ndtri

from ...core.arrays import Array
from ...core.matrices import root
from ...indicators.indicator import UnitMean
from ...survey.keys import number_distinct
from ...survey.transforms import Transform
from .mixture import Mixture


def joint_mean(
    indicator: UnitMean, mixture: Mixture, transforms: tuple[Transform, ...], nodes: int
) -> Array:
    """Return the mixture's part of each area's mean ``(b, A)``, with ``nodes`` along each axis."""
    residuals, cov = mixture.density.residuals, mixture.density.cov
    if residuals is None:
        return mixture.average(
            _by_component(indicator, mixture.with_errors(cov), transforms, nodes)
        )
    chances, means, covs = _as_normals(*residuals, cov[0], 6 / nodes)
    whole = mixture.with_errors(covs[:, None, None], means[:, None, None])
    values = _by_component(indicator, whole, transforms, max(2, nodes // 4))
    return mixture.average(np.tensordot(chances, values, 1))


def _as_normals(
    pool: Array, chances: Array, cov: Array, width: float
) -> tuple[Array, Array, Array]:
    """Bin the residuals, and return each bin's chance, mean and covariance."""
    pool, chances = pool[chances > 0], chances[chances > 0]
    bin_of = number_distinct(np.zeros(len(pool), int), np.floor(pool.T / width))[0]
    total, values = np.bincount(bin_of, chances), root(cov) @ pool.T
    means = np.array([np.bincount(bin_of, chances * row) for row in values]) / total
    apart = values - means[:, bin_of]
    covs = np.array([[np.bincount(bin_of, chances * i * j) for j in apart] for i in apart]) / total
    return total, means.T, covs.T + 1e-9 * cov * np.eye(2)


def _by_component(
    indicator: UnitMean, whole: Mixture, transforms: tuple[Transform, ...], count: int
) -> Array:
    """Integrate along the second response, and within that along the first given the second."""
    outer = whole.cov[..., 1] / np.sqrt(whole.cov[..., 1, 1, None])
    left = whole.cov[..., 0] - outer * outer[..., :1]
    inner = left / np.sqrt(np.maximum(left[..., :1], 1e-12 * whole.cov[..., 0, :1]))
    nodes, weights = _hermite(count)
    second = transforms[1].inverse(whole.mean[..., 1, None] + outer[..., 1, None] * nodes)
    centre = whole.mean[..., 0, None] + outer[..., 0, None] * nodes
    across, chances = nodes, weights
    step = indicator._step_in_first_response(second)
    if step is not None:
        edge = _forward(transforms[0], step)
        edge = (edge - centre) / np.maximum(inner[..., :1], 1e-150)
        across, chances = _on_both_sides(edge, count // 2 + 1 if whole.density.zeros else 1)
    first = transforms[0].inverse(centre[..., None] + inner[..., 0, None, None] * across)

    def flat(values: Array) -> Array:
        return np.broadcast_to(values, first.shape).reshape(*first.shape[:-2], -1)

    z, total = [flat(first), flat(second[..., None])], np.zeros(1)
    at = [flat(nodes[:, None]), flat(across)] if whole.density.zeros else []
    for zeros, chance in whole.patterns([outer, inner], at).items():
        responses = [np.zeros_like(z[k]) if k in zeros else z[k] for k in range(2)]
        values = indicator._unit_values(responses)
        total = total + chance * values if whole.density.zeros else values
    return np.einsum("...ij,...ij->...", np.reshape(total, first.shape), weights[:, None] * chances)


def _forward(transform: Transform, z: Array) -> Array:
    inside = z > transform.lower
    safe = transform.inverse(np.zeros(1))
    return np.where(inside, transform.forward(np.where(inside, z, safe)), -np.inf)


def _on_both_sides(edge: Array, count: int) -> tuple[Array, Array]:
    """Return a rule for a normal whose integrand jumps at ``edge``: one on each side of it."""
    nodes, weights = leggauss(count)
    edge = np.clip(edge, -9, 9)[..., None]
    below, above = ndtr(edge), ndtr(-edge)
    across = [ndtri(below * (nodes + 1) / 2), -ndtri(above * (nodes + 1) / 2)]
    return np.concatenate(across, -1), np.concatenate([below * weights, above * weights], -1) / 2


@cache
def _hermite(count: int) -> tuple[Array, Array]:
    nodes, weights = hermegauss(count)
    kept = weights > 1e-13
    return nodes[kept], weights[kept] / weights[kept].sum()
