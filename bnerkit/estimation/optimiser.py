"""Safeguarded Newton steps for a whole batch of likelihoods at once.

Each step works in the canonical basis of the current point, ``Ve = F F'`` and
``Vu = F diag(ratios) F'``, and moves Cholesky factors of both matrices there. So the search does
not depend on the units of the responses, cannot leave the parameter space, and reaches a singular
Vu at an ordinary zero of a factor, with quadratic convergence.

Steps on the entries of Vu would leave the valid covariances, and steps on log variances could never
reach zero, where the maximum often lies. So a step is a lower triangular T, and the new Vu is ``F L
L' F'`` with ``L = diag(spread) + diag(reach) T``. Here ``spread`` is sqrt(ratios), and ``reach`` is
sqrt(ratios + 1 / n), the standard deviation of a typical domain's mean. Ve moves in the same way
around the identity, but with its diagonal on the log scale, as it must stay invertible.

`Chart.pull_back` applies the chain rule. At T = 0, entry (i, j) of T moves that of LL' at the rate
``reach_i spread_j``, or twice that on the diagonal: the *stretch*. LL' is also quadratic in T,
which adds the gradient times ``2 reach_i reach_k`` to the Hessian for entries (i, j) and (k, j):
the *bend*. At a zero variance the stretch vanishes, so the gradient is zero and the bend alone
decides. It is positive if the likelihood would prefer a negative variance.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from ..core.arrays import Array
from ..core.batches import Batched, PerMember
from ..core.matrices import diagonal, diagonal_matrix, root, symmetric_basis, transpose, triangle
from ..core.parameters import Parameters
from .likelihood import Evaluated, Likelihood

MOST_STEPS = 100
_QUICK_STEPS = 10  # after these, a search that has not ended is worth the exact Hessian
_CONVERGED = 1e-7  # predicted fall in deviance; the last step then squares the error
_ROUNDING = 1e-5  # the same, accepted when no step can lower the deviance any further
_SINGULAR = 1e-7  # a canonical ratio times the mean sample size
_LONGEST_STEP = 1.5


@dataclass(frozen=True)
class Optimum(Batched):
    """Where b searches ended; every attribute has b as its first axis."""

    beta: PerMember
    covs: PerMember
    deviance: PerMember
    converged: PerMember
    on_boundary: PerMember
    steps: PerMember

    @property
    def parameters(self) -> Parameters:
        """The estimates."""
        return Parameters(self.beta, self.covs)


def fit_from_many_starts(likelihood: Likelihood) -> Optimum:
    """Fit one data set from several starts, and keep the best.

    Rival maxima arise in small surveys, and where a covariate acts differently within and between
    groups. The latter shows as a Ve far from the least-squares one, or as more variance at some
    level than slopes of its own would leave. Both get many more starts.
    """
    starts = np.repeat(likelihood.moment_start(), 3, axis=0)
    starts[1, -1] += 0.5 * starts[0, 0]
    starts[1:, 0] *= np.array([0.1, 4])[:, None, None]
    counts, terms = likelihood.counts, len(likelihood.regressors.owner)
    # Many clusters pin the lower levels down, so that fewer domains will do.
    many = counts[0] >= 30 or (counts[0] >= 20 and counts[-2] >= 4 * counts[0])
    if many and counts[-1] - counts[-2] >= 10 * terms:
        best = _best_of(likelihood, starts)
        usual = np.abs(canonical(best.covs[:, -1], starts[:1, -1])[1] - 1).max() < 0.1
        if best.converged[0] and usual and not likelihood.levels_disagree(best.covs[0]):
            return best
    return _best_of(likelihood, np.concatenate([starts, likelihood.wide_starts()]))


def _best_of(likelihood: Likelihood, starts: Array) -> Optimum:
    found = maximise(likelihood.take(np.zeros(len(starts), dtype=int)), starts)
    # Among searches that tie, prefer one that converged.
    merit = np.nan_to_num(found.deviance, nan=np.inf) + _ROUNDING * ~found.converged
    return found.take(np.argmin(merit, keepdims=True))


def fit_apart(likelihood: Likelihood) -> Optimum:
    """Fit each response of one data set alone, which fixes the correlations at zero."""
    responses = range(likelihood.regressors.responses)
    return join_responses([fit_from_many_starts(likelihood.response(k)) for k in responses])


def refit(likelihood: Likelihood, start: Array) -> Optimum:
    """Fit a batch of data sets from warm covariances, retrying failures from many starts."""
    covs = np.array(np.broadcast_to(start, (len(likelihood), *start.shape[1:])))
    # A singular covariance is a stationary point of the Cholesky factor, so start just inside.
    covs[:, :-1] += 0.02 * covs[:, -1:] / likelihood.mean_sizes[:, None, None]
    found = maximise(likelihood, covs)
    for index in np.flatnonzero(~found.converged):
        retry = fit_from_many_starts(likelihood.take(np.array([index])))
        for field in fields(found):
            getattr(found, field.name)[index] = getattr(retry, field.name)[0]
    return found


def refit_apart(likelihood: Likelihood, start: Array) -> Optimum:
    """Do as `refit`, for each response alone."""
    parts = [
        refit(likelihood.response(k), start[..., k : k + 1, k : k + 1])
        for k in range(likelihood.regressors.responses)
    ]
    return join_responses(parts)


def join_responses(parts: list[Optimum]) -> Optimum:
    """Combine one-response optima into that of the model without correlations."""
    return Optimum(
        beta=np.hstack([part.beta for part in parts]),
        covs=diagonal_matrix(np.concatenate([part.covs[..., 0] for part in parts], axis=-1)),
        deviance=np.sum([part.deviance for part in parts], axis=0),
        converged=np.all([part.converged for part in parts], axis=0),
        on_boundary=np.any([part.on_boundary for part in parts], axis=0),
        steps=np.max([part.steps for part in parts], axis=0),
    )


def maximise(likelihood: Likelihood, starts: Array) -> Optimum:
    """Climb from each start to a maximum of its own data set's likelihood."""
    covs, count, mean_sizes = np.array(starts, dtype=float), len(starts), likelihood.mean_sizes
    converged, steps = np.zeros(count, dtype=bool), np.zeros(count, dtype=int)
    active, reached = np.arange(count), None
    with np.errstate(all="ignore"):
        for taken in range(MOST_STEPS):
            batch = likelihood.take(active)
            at, coordinates = (
                reached or batch.evaluate(covs[active]),
                CholeskyCoordinates.at(covs[active], mean_sizes),
            )
            derivatives = batch.quick_derivatives if taken < _QUICK_STEPS else batch.derivatives
            step, fall = _newton_step(*coordinates.pull_back(*derivatives(at, coordinates.frames)))
            finished = fall < _CONVERGED
            moved, step, reached = _line_search(
                batch, coordinates, step, at.deviance, fall, finished
            )
            covs[active[moved]] = coordinates.take(moved).move(step[moved])
            steps[active] += 1
            converged[active] = finished | (~moved & (fall < _ROUNDING))
            active = active[moved & ~finished]
            if not len(active):
                break

        frames, ratios = canonical(covs[:, :-1], covs[:, -1:])
    singular = ratios * mean_sizes[:, None] < _SINGULAR
    snapped = (frames * np.where(singular, 0, ratios)[..., None, :]) @ transpose(frames)
    covs[:, :-1][singular.any(-1)] = snapped[singular.any(-1)]
    at = likelihood.evaluate(covs)
    converged &= np.isfinite(at.deviance)
    return Optimum(at.beta, covs, at.deviance, converged, np.any(singular, axis=(1, 2)), steps)


def _newton_step(gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """Return a descent step of bounded length, and the fall in deviance that it promises."""
    usable = np.isfinite(gradient).all(1) & np.isfinite(hessian).all((1, 2))
    curvature, axes = np.linalg.eigh(zero_if_not_finite(hessian))
    derivative = (zero_if_not_finite(gradient)[:, None] @ axes)[:, 0]
    along = -derivative / np.maximum(np.abs(curvature), 1e-8)
    # Negative curvature with no gradient is a saddle, such as a zero variance that should grow.
    downhill = curvature < -1e-5
    escape = np.where(derivative > 0, -1, 1) * np.maximum(np.abs(along), 0.1)
    along = np.clip(np.where(downhill, escape, along), -_LONGEST_STEP, _LONGEST_STEP)
    fall = -(derivative * along + np.minimum(curvature, 0) * along**2).sum(1) / 2
    return (axes @ along[..., None])[..., 0], np.where(usable, fall, np.nan)


def _line_search(
    likelihood: Likelihood,
    coordinates: CholeskyCoordinates,
    step: Array,
    deviance: Array,
    fall: Array,
    finished: Array,
) -> tuple[Array, Array, Evaluated | None]:
    """Shorten each step until it lowers the deviance; return which did, and the steps.

    If every unfinished search took its whole step, also return the evaluation there.
    """
    moved = finished & (np.abs(step).max(1) < 1e-2)
    waiting = np.flatnonzero(~finished & np.isfinite(fall))
    for tries in range(12):
        if not len(waiting):
            break
        trial = likelihood.take(waiting).evaluate(coordinates.take(waiting).move(step[waiting]))
        lower = trial.deviance < deviance[waiting]
        moved[waiting[lower]] = True
        if not tries and lower.all():
            return moved, step, trial
        waiting = waiting[~lower & (fall[waiting] >= _ROUNDING)]
        step[waiting] /= 3
    return moved, step, None


def canonical(cov_u: Array, cov_e: Array) -> tuple[Array, Array]:
    """Return F and descending ratios such that Ve = F F' and Vu = F diag(ratios) F'."""
    factor = root(cov_e)
    inverse = diagonal_matrix(1 / diagonal(factor))
    if factor.shape[-1] == 2:
        inverse[..., 1, 0] = -factor[..., 1, 0] * inverse[..., 0, 0] * inverse[..., 1, 1]
    ratios, rotation = np.linalg.eigh(zero_if_not_finite(inverse @ cov_u @ transpose(inverse)))
    return factor @ rotation[..., ::-1], np.maximum(ratios[..., ::-1], 0)


@dataclass(frozen=True)
class CholeskyCoordinates(Batched):
    """Coordinates without constraints: steps in each Cholesky factor, in its canonical basis.

    Attributes
    ----------
    frames : (b, L + 1, K, K) the errors use the frame of the first level.
    spread : (b, L + 1, K) the diagonal of each factor at the centre; ones for the errors.
    reach : (b, L + 1, K) scales each row of a factor, so that a unit step is a large one in any
        direction.
    """

    frames: PerMember
    spread: PerMember
    reach: PerMember

    @classmethod
    def at(cls, covs: Array, mean_sizes: Array) -> CholeskyCoordinates:
        """Centre the coordinates on the given covariances."""
        frames, ratios = canonical(covs[:, :-1], covs[:, -1:])
        spread, reach = np.ones((2, *covs.shape[:-1]))
        spread[:, :-1], reach[:, :-1] = np.sqrt(ratios), np.sqrt(ratios + 1 / mean_sizes[:, None])
        return cls(np.concatenate([frames, frames[:, :1]], axis=1), spread, reach)

    def move(self, step: Array) -> Array:
        """Return the covariances after a step ``(b, m)``."""
        rows, columns = triangle(self.spread.shape[-1])
        factors = np.zeros(self.frames.shape)
        factors[..., rows, columns] = step.reshape(*factors.shape[:2], len(rows))
        factors *= self.reach[..., None]
        # The errors' diagonal moves on the log scale, so that Ve stays positive definite.
        along = np.arange(self.spread.shape[-1])
        factors[:, -1, along, along] = np.expm1(factors[:, -1, along, along])
        factors = self.frames @ (factors + diagonal_matrix(self.spread))
        return factors @ transpose(factors)

    def pull_back(self, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """Turn `Likelihood.derivatives` in these frames into derivatives by the coordinates."""
        batch, levels, size = self.spread.shape
        rows, columns = triangle(size)
        count, basis = len(rows), symmetric_basis(size)
        halved = (basis / basis.sum((1, 2), keepdims=True)).reshape(count, -1)
        stretch = (1 + (rows == columns)) * self.reach[..., rows] * self.spread[..., columns]
        stretch = stretch.reshape(batch, -1)
        hessian = stretch[:, :, None] * hessian * stretch[:, None]

        # A covariance is quadratic in its factor, so its gradient adds to the curvature.
        derivative = (gradient.reshape(batch, levels, count) @ halved).reshape(self.frames.shape)
        derivative = 2 * derivative * self.reach[..., :, None] * self.reach[..., None, :]
        bend = derivative[:, :, rows[:, None], rows] * (columns[:, None] == columns)
        bend[:, -1] *= 1 + np.diag(rows == columns)
        for level in range(levels):
            span = slice(level * count, (level + 1) * count)
            hessian[:, span, span] += bend[:, level]
        return stretch * gradient, hessian


def zero_if_not_finite(values: Array) -> Array:
    """Keep a failed member of a batch from making LAPACK raise for all."""
    return np.where(np.isfinite(values), values, 0.0)
