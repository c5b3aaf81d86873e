"""Safeguarded Newton steps for a whole batch of likelihoods at once.

Each step works in the canonical basis of the current point, ``Ve = F F'`` and
``Vu = F diag(ratios) F'``, and moves Cholesky factors of both matrices there. So the search does
not depend on the units of the responses, cannot leave the parameter space, and reaches a singular
Vu at an ordinary zero of a factor, with quadratic convergence.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from itertools import product

import numpy as np

from .chart import Chart, canonical, zero_if_not_finite
from .laws import Parameters
from .likelihood import evaluate
from .matrices import (
    Array,
    correlation,
    covariance,
    diagonal,
    diagonal_matrix,
    transpose,
)
from .statistics import Statistics

MOST_STEPS = 100
_CONVERGED = 1e-7  # predicted fall in deviance; the last step then squares the error
_ROUNDING = 1e-5  # the same, accepted when no step can lower the deviance any further
_SINGULAR = 1e-7  # a canonical ratio times the mean sample size
_LONGEST_STEP = 1.5


@dataclass(frozen=True)
class Optimum:
    """Where b searches ended; every attribute has b as its first axis."""

    beta: Array
    cov_u: Array
    cov_e: Array
    deviance: Array
    converged: Array
    on_boundary: Array
    steps: Array

    @property
    def parameters(self) -> Parameters:
        """The estimates."""
        return Parameters(self.beta, self.cov_u, self.cov_e)

    def take(self, index: Array) -> Optimum:
        """Select members of the batch."""
        return Optimum(*(getattr(self, field.name)[index] for field in fields(self)))


def fit_from_many_starts(stats: Statistics, *, reml: bool) -> Optimum:
    """Fit one data set from several starts, and keep the best.

    Rival maxima arise in small surveys, and where a covariate acts differently within and between
    domains. The latter shows as a Ve far from the least-squares one. Both get many more starts.
    """
    regressors, (cov_u, cov_e) = stats.regressors, moment_start(stats)
    starts = [(cov_u, cov_e), (0.1 * cov_u, cov_e + 0.5 * cov_u), (4 * cov_u, cov_e)]
    if len(regressors.sizes) >= 30 and regressors.class_count[0] >= 10 * regressors.x.shape[1]:
        best = _best_of(stats, starts, reml)
        if best.converged[0] and np.abs(canonical(best.cov_e, cov_e)[1] - 1).max() < 0.1:
            return best
    starts += _wide_starts(cov_u, cov_e) + _ridge_starts(stats, cov_u)
    best = _best_of(stats, starts, reml)
    for _ in range(3):  # progress along a ridge is slow, so the leader gets more steps
        if best.steps[0] == MOST_STEPS and not best.converged[0]:
            best = maximise(stats, best.cov_u, best.cov_e, reml=reml)
    return best


def _best_of(stats: Statistics, starts: list[tuple[Array, Array]], reml: bool) -> Optimum:
    cov_u, cov_e = np.concatenate(starts, axis=1)
    found = maximise(stats.take(np.zeros(len(starts), dtype=int)), cov_u, cov_e, reml=reml)
    # Among searches that tie, prefer one that converged.
    merit = np.nan_to_num(found.deviance, nan=np.inf) + _ROUNDING * ~found.converged
    return found.take(np.argmin(merit, keepdims=True))


def refit(stats: Statistics, start: Parameters, *, reml: bool) -> Optimum:
    """Fit a batch of data sets from one warm start, retrying failures from many starts."""
    shape = (len(stats), *start.cov_u.shape[1:])
    cov_u, cov_e = np.broadcast_to(start.cov_u, shape), np.broadcast_to(start.cov_e, shape)
    # A singular Vu is a stationary point of the Cholesky factor, so start just inside.
    found = maximise(stats, cov_u + 0.02 * cov_e / stats.regressors.sizes.mean(), cov_e, reml=reml)
    for index in np.flatnonzero(~found.converged):
        retry = fit_from_many_starts(stats.take(np.array([index])), reml=reml)
        for field in fields(found):
            getattr(found, field.name)[index] = getattr(retry, field.name)[0]
    return found


def refit_separately(stats: Statistics, start: Parameters, *, reml: bool) -> Optimum:
    """Fit each response alone, which fixes both correlations at zero."""
    parts = [
        refit(stats.response(k), start.response(k, stats.regressors.owner), reml=reml)
        for k in range(stats.regressors.responses)
    ]
    return join_responses(parts)


def join_responses(parts: list[Optimum]) -> Optimum:
    """Combine one-response optima into that of the model without correlations."""
    return Optimum(
        beta=np.hstack([part.beta for part in parts]),
        cov_u=diagonal_matrix(np.hstack([part.cov_u[:, 0] for part in parts])),
        cov_e=diagonal_matrix(np.hstack([part.cov_e[:, 0] for part in parts])),
        deviance=np.sum([part.deviance for part in parts], axis=0),
        converged=np.all([part.converged for part in parts], axis=0),
        on_boundary=np.any([part.on_boundary for part in parts], axis=0),
        steps=np.max([part.steps for part in parts], axis=0),
    )


def moment_start(stats: Statistics) -> tuple[Array, Array]:
    """Return rough, positive definite Vu and Ve from the least-squares residuals."""
    regressors = stats.regressors
    cov_e = stats.yy[:, 0] / regressors.class_count[0]
    between = transpose(stats.y_mean) @ stats.y_mean / len(regressors.sizes)
    return between + 0.02 * cov_e / regressors.sizes.mean(), cov_e


def _wide_starts(cov_u: Array, cov_e: Array) -> list[tuple[Array, Array]]:
    """Spread starts over the sizes and signs of both matrices, around moment estimates."""
    starts, spread = [], np.sqrt(diagonal(cov_e))
    bivariate = spread.size == 2
    tilts = np.array([[1, 1], [1, 0.1], [0.1, 1]] if bivariate else [[1]])
    correlations = [-0.95, 0.95] if bivariate else [0.0]
    for ratio, tilt, rho in product([0.03, 0.5, 8.0, 300.0], tilts, correlations):
        effects = covariance(np.sqrt(ratio) * spread * tilt, rho)
        starts.append((effects, cov_e / max(1.0, np.sqrt(ratio))))
    for rho in (-0.95, 0.95) if bivariate else ():
        errors = covariance(spread, rho)
        starts += [(cov_u, errors), (0.03 * cov_e, errors), (30 * cov_u, errors)]
    return starts


def _ridge_starts(stats: Statistics, cov_u: Array) -> list[tuple[Array, Array]]:
    """Start along the ridge that arises if one combination of y is almost fitted within domains.

    With different covariates for each response, maxima lie there that other starts do not reach.
    """
    xx, xy = stats.regressors.xx[0], stats.xy[0, 0]
    scatter = stats.yy[0, 0] - xy.T @ np.linalg.pinv(xx, 1e-12, hermitian=True) @ xy
    if len(scatter) == 1 or not 0.9 < abs(rho := float(correlation(scatter))) < 1:
        return []
    spread = np.sqrt(diagonal(scatter)[None] / stats.regressors.class_count[0])
    return [
        (
            effects,
            covariance(spread * np.sqrt(length), np.sign(rho) * (1 - (1 - abs(rho)) / length)),
        )
        for length in (1.0, 5.0, 30.0, 200.0)
        for effects in (cov_u, cov_u * np.array([[1, -1], [-1, 1]]))
    ]


def maximise(stats: Statistics, cov_u: Array, cov_e: Array, *, reml: bool) -> Optimum:
    """Climb from each start ``(b, K, K)`` to a maximum of its own data set's likelihood."""
    cov_u, cov_e = np.array(cov_u, dtype=float), np.array(cov_e, dtype=float)
    mean_size = stats.regressors.sizes.mean()
    converged, steps = np.zeros(len(stats), dtype=bool), np.zeros(len(stats), dtype=int)
    active = np.arange(len(stats))
    with np.errstate(all="ignore"):
        for _ in range(MOST_STEPS):
            batch = stats.take(active)
            at = evaluate(batch, cov_u[active], cov_e[active], reml=reml)
            chart = Chart.at(cov_u[active], cov_e[active], mean_size)
            step, fall = _newton_step(*chart.derivatives(at))
            finished = fall < _CONVERGED
            moved, step = _line_search(batch, chart, step, at.deviance, fall, finished, reml)
            cov_u[active[moved]], cov_e[active[moved]] = chart.take(moved).move(step[moved])
            steps[active] += 1
            converged[active] = finished | (~moved & (fall < _ROUNDING))
            active = active[moved & ~finished]
            if not len(active):
                break

        basis, ratios = canonical(cov_u, cov_e)
    singular = ratios * mean_size < _SINGULAR
    on_boundary = singular.any(-1)
    snapped = (basis * np.where(singular, 0, ratios)[:, None]) @ transpose(basis)
    cov_u[on_boundary] = snapped[on_boundary]
    at = evaluate(stats, cov_u, cov_e, reml=reml)
    converged &= np.isfinite(at.deviance)
    return Optimum(at.beta, cov_u, cov_e, at.deviance, converged, on_boundary, steps)


def _newton_step(gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """Return a descent step of bounded length, and the fall in deviance that it promises."""
    usable = np.isfinite(gradient).all(1) & np.isfinite(hessian).all((1, 2))
    curvature, axes = np.linalg.eigh(zero_if_not_finite(hessian))
    slope = (zero_if_not_finite(gradient)[:, None] @ axes)[:, 0]
    along = -slope / np.maximum(np.abs(curvature), 1e-8)
    # Negative curvature with no slope is a saddle, such as a zero variance that should grow.
    downhill = curvature < -1e-5
    escape = np.where(slope > 0, -1, 1) * np.maximum(np.abs(along), 0.1)
    along = np.clip(np.where(downhill, escape, along), -_LONGEST_STEP, _LONGEST_STEP)
    fall = -(slope * along + np.minimum(curvature, 0) * along**2).sum(1) / 2
    return (axes @ along[..., None])[..., 0], np.where(usable, fall, np.nan)


def _line_search(
    stats: Statistics,
    chart: Chart,
    step: Array,
    deviance: Array,
    fall: Array,
    finished: Array,
    reml: bool,
) -> tuple[Array, Array]:
    """Shorten each step until it lowers the deviance; return which did, and the steps."""
    moved = finished & (np.abs(step).max(1) < 1e-2)
    waiting = np.flatnonzero(~finished & np.isfinite(fall))
    for _ in range(12):
        if not len(waiting):
            break
        trial = evaluate(stats.take(waiting), *chart.take(waiting).move(step[waiting]), reml=reml)
        lower = trial.deviance < deviance[waiting]
        moved[waiting[lower]] = True
        waiting = waiting[~lower & (fall[waiting] >= _ROUNDING)]
        step[waiting] /= 3
    return moved, step
