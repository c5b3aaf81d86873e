"""Whether covariances ``(L + 1, K, K)`` maximise a likelihood, on the boundary or inside it."""

from __future__ import annotations

import numpy as np
import scipy

from ..core.arrays import Array
from ..core.matrices import covariance, lower_triangle, symmetric_basis, transpose
from ..estimation.likelihood import Likelihood
from ..estimation.optimiser import CholeskyCoordinates, maximise

_MOST_SWEEPS = 500


def distance_to_maximum(likelihood: Likelihood, covs: Array) -> float:
    """Return the length, in standard errors, of the best scoring step that keeps ``covs`` valid.

    It is zero exactly where the Karush-Kuhn-Tucker conditions hold. The score comes from finite
    differences, so it does not rest on the optimiser's own gradient.
    """
    coordinates = CholeskyCoordinates.at(covs[None], likelihood.mean_sizes)
    frames, unit = (
        coordinates.frames[0] * coordinates.reach[0][:, None],
        symmetric_basis(covs.shape[-1]),
    )
    # Each step moves one entry of one matrix, in that matrix's own frame.
    steps = np.zeros((len(covs), len(unit), *covs.shape))
    for level, frame in enumerate(frames):
        steps[level, :, level] = frame @ unit @ transpose(frame)
    steps = steps.reshape(-1, *covs.shape)
    jacobian = lower_triangle(steps).reshape(len(steps), -1)
    fisher = jacobian @ likelihood.information(likelihood.evaluate(covs[None]))[0] @ jacobian.T

    width = 3e-3 / np.sqrt(np.diag(fisher))
    ahead, behind = (
        likelihood.evaluate(covs + h[:, None, None, None] * steps).deviance for h in (width, -width)
    )
    score = (behind - ahead) / (4 * width)
    if not np.isfinite(score).all():
        return np.nan

    # Maximise over Ve freely, which leaves a quadratic in the effects' covariances.
    u, e = slice(0, -len(unit)), slice(-len(unit), None)
    solved = np.linalg.solve(fisher[e, e], np.c_[score[e], fisher[e, u]])
    derivative = score[u] - fisher[u, e] @ solved[:, 0]
    curvature = fisher[u, u] - fisher[u, e] @ solved[:, 1:]
    ratios = (coordinates.spread[0, :-1] / coordinates.reach[0, :-1]) ** 2
    here = np.concatenate([lower_triangle(np.diag(level)) for level in ratios])
    gain = score[e] @ solved[:, 0] / 2 + _best_gain(derivative, curvature, here, unit)
    return float(np.sqrt(2 * max(gain, 0)))


def _best_gain(derivative: Array, curvature: Array, here: Array, unit: Array) -> float:
    """Maximise a concave quadratic over valid matrices, by improving each level in turn."""
    levels, step, gain = np.arange(len(here)).reshape(-1, len(unit)), np.zeros(len(here)), 0.0
    for _ in range(_MOST_SWEEPS if len(levels) > 1 else 1):
        for entries in levels:
            pull, block = (
                (derivative - curvature @ step)[entries],
                curvature[np.ix_(entries, entries)],
            )
            step[entries] += _best_step(pull, block, (here + step)[entries], unit)
        before, gain = gain, float((derivative - curvature @ step / 2) @ step)
        if gain - before <= 1e-8 * gain + 1e-14:
            break
    return gain


def _best_step(derivative: Array, curvature: Array, here: Array, unit: Array) -> Array:
    """Return the best step for one matrix: the free one, or else one to a singular matrix."""
    free = np.linalg.lstsq(curvature, derivative)[0]
    if np.linalg.eigvalsh(np.tensordot(here + free, unit, 1))[0] >= 0:
        return free
    if len(here) == 1:
        return -here

    def to_ray(angle: float) -> Array:
        direction = np.array([np.cos(angle), np.sin(angle)])
        ray = lower_triangle(np.outer(direction, direction))
        return ray * max(ray @ (derivative + curvature @ here), 0) / (ray @ curvature @ ray) - here

    def loss(angle: float) -> float:
        step = to_ray(angle)
        return float((curvature @ step / 2 - derivative) @ step)

    best = min(np.linspace(-np.pi / 2, np.pi / 2, 181), key=loss)
    bounds = (best - 0.02, best + 0.02)
    polished = scipy.optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-10})
    return to_ray(min(best, polished.x, key=loss))


def least_curvature(likelihood: Likelihood, covs: Array) -> float:
    """Return the least eigenvalue of the deviance's Hessian in Cholesky coordinates.

    Those coordinates are unconstrained, so it is non-negative at any maximum, singular or not.
    """
    at, coordinates = (
        likelihood.evaluate(covs[None]),
        CholeskyCoordinates.at(covs[None], likelihood.mean_sizes),
    )
    hessian = coordinates.pull_back(*likelihood.derivatives(at, coordinates.frames))[1][0]
    return float(np.linalg.eigvalsh(hessian)[0]) if np.isfinite(hessian).all() else np.nan


def best_of_restarts(likelihood: Likelihood, count: int, random: np.random.Generator) -> float:
    """Return the highest log-likelihood reached from ``count`` random starts."""
    spread = np.sqrt(np.diag(likelihood.moment_start()[0, -1]))
    starts = [
        covariance(
            spread * np.exp(random.uniform(-reach, reach, (count, len(spread)))),
            random.uniform(-0.98, 0.98, count),
        )
        for reach in [3.0] * len(likelihood.mean_sizes) + [1.0]
    ]
    found = maximise(likelihood.take(np.zeros(count, dtype=int)), np.stack(starts, axis=1))
    return -float(np.nanmin(found.deviance)) / 2
