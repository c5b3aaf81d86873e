"""Whether given covariances are a maximum of the likelihood, on the boundary or inside it."""

from __future__ import annotations

import numpy as np
import scipy

from ..core.chart import Chart
from ..core.likelihood import evaluate, information
from ..core.matrices import Array, covariance, lower_triangle, symmetric_basis
from ..core.one_level import OneLevel
from ..core.optimiser import maximise
from ..core.statistics import Statistics


def distance_to_maximum(stats: Statistics, cov_u: Array, cov_e: Array, reml: bool) -> float:
    """Return the length, in standard errors, of the best scoring step that keeps Vu valid.

    It is zero exactly where the Karush-Kuhn-Tucker conditions hold. The score comes from finite
    differences, so it does not rest on the optimiser's own gradient.
    """
    chart = Chart.at(np.array([[cov_u, cov_e]]), OneLevel(stats).mean_sizes)
    basis, reach = chart.frames[0, 0], chart.reach[0, 0]
    unit = symmetric_basis(len(basis))
    zero, count = np.zeros_like(unit), len(unit)
    steps_u = np.concatenate([(basis * reach) @ unit @ (basis * reach).T, zero])
    steps_e = np.concatenate([zero, basis @ unit @ basis.T])
    jacobian = np.hstack([lower_triangle(steps_u), lower_triangle(steps_e)])
    fisher = information(evaluate(stats, cov_u[None], cov_e[None], reml=reml))[0]
    fisher = jacobian @ fisher @ jacobian.T

    width = 3e-3 / np.sqrt(np.diag(fisher))[:, None, None]
    ahead, behind = (
        evaluate(stats, cov_u + h * steps_u, cov_e + h * steps_e, reml=reml).deviance
        for h in (width, -width)
    )
    score = (behind - ahead) / (4 * width.ravel())

    # Maximise over Ve freely, which leaves a quadratic in Vu to maximise over its cone.
    u, e = slice(0, count), slice(count, None)
    solved = np.linalg.solve(fisher[e, e], np.c_[score[e], fisher[e, u]])
    slope, curvature = (
        score[u] - fisher[u, e] @ solved[:, 0],
        fisher[u, u] - fisher[u, e] @ solved[:, 1:],
    )
    here = lower_triangle(np.diag((chart.spread[0, 0] / reach) ** 2))
    gain = score[e] @ solved[:, 0] / 2 + _best_gain(slope, curvature, here, unit)
    return float(np.sqrt(2 * max(gain, 0)))


def _best_gain(slope: Array, curvature: Array, here: Array, unit: Array) -> float:
    def gain(target: Array) -> float:
        return float((slope - curvature @ (target - here) / 2) @ (target - here))

    free = here + np.linalg.lstsq(curvature, slope)[0]
    if np.linalg.eigvalsh(np.tensordot(free, unit, 1))[0] >= 0:
        return gain(free)
    if len(here) == 1:
        return gain(np.zeros(1))

    def loss_on_ray(angle: float) -> float:
        direction = np.array([np.cos(angle), np.sin(angle)])
        ray = lower_triangle(np.outer(direction, direction))
        return -gain(ray * max(ray @ (slope + curvature @ here), 0) / (ray @ curvature @ ray))

    angles = np.linspace(-np.pi / 2, np.pi / 2, 181)
    best = min(angles, key=loss_on_ray)
    bounds = (best - 0.02, best + 0.02)
    refined = scipy.optimize.minimize_scalar(loss_on_ray, bounds=bounds, options={"xatol": 1e-10})
    return -min(float(refined.fun), loss_on_ray(best))


def least_curvature(stats: Statistics, cov_u: Array, cov_e: Array, reml: bool) -> float:
    """Return the least eigenvalue of the deviance's Hessian in Cholesky coordinates.

    Those coordinates are unconstrained, so it is non-negative at any maximum, singular or not.
    """
    likelihood, covs = OneLevel(stats, reml), np.array([[cov_u, cov_e]])
    chart = Chart.at(covs, likelihood.mean_sizes)
    hessian = chart.pull_back(*likelihood.derivatives(likelihood.evaluate(covs), chart.frames))[1]
    return float(np.linalg.eigvalsh(hessian[0])[0])


def best_of_restarts(
    stats: Statistics, reml: bool, count: int, random: np.random.Generator
) -> float:
    """Return the highest log-likelihood reached from ``count`` random starts."""
    spread = np.sqrt(np.diag(OneLevel(stats).moment_start()[0, 1]))
    cov_u, cov_e = (
        covariance(
            spread * np.exp(random.uniform(-reach, reach, (count, len(spread)))),
            random.uniform(-0.98, 0.98, count),
        )
        for reach in (3.0, 1.0)
    )
    found = maximise(
        OneLevel(stats, reml).take(np.zeros(count, dtype=int)), np.stack([cov_u, cov_e], 1)
    )
    return -float(np.nanmin(found.deviance)) / 2
