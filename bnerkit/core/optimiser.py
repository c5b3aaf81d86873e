"""Safeguarded Newton steps for a whole batch of likelihoods at once.

Each step works in the canonical basis of the current point, ``Ve = F F'`` and
``Vu = F diag(ratios) F'``, and moves Cholesky factors of both matrices there. So the search does
not depend on the units of the responses, cannot leave the parameter space, and reaches a singular
Vu at an ordinary zero of a factor, with quadratic convergence.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from .chart import Chart, canonical, zero_if_not_finite
from .laws import Parameters
from .likelihood import derivatives, evaluate
from .matrices import (
    Array,
    covariance,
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


def fit_from_scatter(stats: Statistics, *, reml: bool) -> Optimum:
    """Fit one data set from many starts and keep the best: small surveys have local maxima."""
    starts = scattered_starts(stats)
    found = maximise(stats.take(np.zeros(len(starts[0]), dtype=int)), *starts, reml=reml)
    # Among searches that tie, prefer one that converged.
    merit = np.nan_to_num(found.deviance, nan=np.inf) + _ROUNDING * ~found.converged
    return found.take(np.argmin(merit, keepdims=True))


def refit(stats: Statistics, start: Parameters, *, reml: bool) -> Optimum:
    """Fit a batch of data sets from one warm start, retrying from scatter any that fail."""
    shape = (len(stats), *start.cov_u.shape[1:])
    cov_u, cov_e = np.broadcast_to(start.cov_u, shape), np.broadcast_to(start.cov_e, shape)
    # A singular Vu is a stationary point of the Cholesky factor, so start just inside.
    found = maximise(stats, cov_u + 0.02 * cov_e / stats.design.sizes.mean(), cov_e, reml=reml)
    for index in np.flatnonzero(~found.converged):
        retry = fit_from_scatter(stats.take(np.array([index])), reml=reml)
        for field in fields(found):
            getattr(found, field.name)[index] = getattr(retry, field.name)[0]
    return found


def refit_separately(stats: Statistics, start: Parameters, *, reml: bool) -> Optimum:
    """Fit each response alone, which fixes both correlations at zero."""
    parts = [
        refit(stats.response(k), start.response(k, stats.design.owner), reml=reml)
        for k in range(stats.design.responses)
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
    design = stats.design
    cov_e = stats.yy[:, 0] / design.stratum_count[0]
    between = transpose(stats.y_mean) @ stats.y_mean / len(design.sizes)
    return between + 0.02 * cov_e / design.sizes.mean(), cov_e


def scattered_starts(stats: Statistics) -> tuple[Array, Array]:
    """Return fixed, widely spread starts for one data set; more of them when it is small."""
    cov_u, cov_e = (matrix[0] for matrix in moment_start(stats))
    design = stats.design
    small = len(design.sizes) < 30 or design.stratum_count[0] < 10 * design.x.shape[1]
    # Rival maxima differ in how much of the spread they leave to the domains.
    starts = [(cov_u, cov_e), (0.1 * cov_u, cov_e + 0.5 * cov_u), (4 * cov_u, cov_e)]
    for ratio in [0.03, 0.5, 8.0, 300.0] if small else []:
        spread = np.sqrt(ratio * np.diag(cov_e))
        error = cov_e / max(1.0, np.sqrt(ratio))
        if design.responses == 1:
            starts.append((covariance(spread), error))
            continue
        for tilt in [(1, 1), (1, 0.1), (0.1, 1)]:
            starts += [(covariance(spread * tilt, rho), error) for rho in (-0.95, 0.95)]
    if small and design.responses == 2:
        for rho in (-0.95, 0.95):
            error = covariance(np.sqrt(np.diag(cov_e)), rho)
            starts += [(cov_u, error), (0.03 * cov_e, error), (30 * cov_u, error)]
    return np.array([u for u, _ in starts]), np.array([e for _, e in starts])


def maximise(stats: Statistics, cov_u: Array, cov_e: Array, *, reml: bool) -> Optimum:
    """Climb from each start ``(b, K, K)`` to a maximum of its own data set's likelihood."""
    cov_u, cov_e = np.array(cov_u, dtype=float), np.array(cov_e, dtype=float)
    mean_size = stats.design.sizes.mean()
    converged, steps = np.zeros(len(stats), dtype=bool), np.zeros(len(stats), dtype=int)
    active = np.arange(len(stats))
    with np.errstate(all="ignore"):
        for _ in range(MOST_STEPS):
            batch = stats.take(active)
            at = evaluate(batch, cov_u[active], cov_e[active], reml=reml)
            chart = Chart.at(cov_u[active], cov_e[active], mean_size)
            step, fall = _newton_step(*chart.pull_back(*derivatives(at)))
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
