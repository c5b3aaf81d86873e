"""Newton's method with safeguards, for a whole batch of likelihoods at once.

`fit_from_many_starts` fits one survey, and `refit` fits the bootstrap's many. Both call `maximise`,
which lowers the *deviance* (-2 log-likelihood) over the covariance matrices.

Steps on the entries of Vu would leave the valid covariances. Steps on log variances could never
reach zero, where the maximum often lies. So each step moves a Cholesky factor of every matrix, in
the *canonical basis* F of the current point, in which Ve = F F' and Vu = F diag(ratios) F'. The
search then does not depend on the units of the responses and cannot leave the parameter space. It
reaches a singular Vu at an ordinary zero of a factor, with quadratic convergence.
`CholeskyCoordinates` derives the step.

Shapes use b searches, K responses, p coefficients, L levels of effects and m variance parameters.
``covs`` ``(b, L + 1, K, K)`` holds the covariance of each level's effects, then that of the errors.

Vu and Ve are the covariances of a level's effects and of the errors. The *ratios* are the
eigenvalues of Ve^-1 Vu, and ``mean_sizes`` is the mean number of units that share an effect at each
level. A *search* is one climb, from one start on one data set. ``take`` selects some searches.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.batches import Batched, PerMember
from ..core.matrices import diagonal, diagonal_matrix, root, symmetric_basis, transpose, triangle
from ..core.parameters import Parameters
from .likelihood import Evaluated, Likelihood
from .starts import INTERIOR_SHARE

MOST_STEPS = 100
_QUICK_STEPS = 10  # after these, a search that has not ended is worth the exact Hessian

# A search ends when its next step promises a smaller fall in deviance than this. That last step is
# still taken, and squares the error.
_CONVERGED = 1e-7
# A promised fall this small also counts as convergence, if no step can lower the deviance.
_ROUNDING = 1e-5
# A variance counts as zero if its canonical ratio, times the mean sample size, is below this.
_SINGULAR = 1e-7

# Lengths are in the units of `CholeskyCoordinates`, in which a step of 1 is a large one.
_LONGEST_STEP = 1.5
_LONGEST_UNCHECKED_STEP = 1e-2  # a search's last step is taken on trust only if it is this short
_SHORTEST_ESCAPE = 0.1  # the least step along a direction of negative curvature
_LEAST_CURVATURE = 1e-8  # keeps the step along a flat direction finite
_NEGATIVE_CURVATURE = -1e-5  # a curvature below this is not put down to rounding
_LINE_SEARCH_TRIES = 12
_SHORTENING = 3  # what a step is divided by after each failed try

# Three starts are trusted only in a survey that is large by these measures; see `_is_large`.
_MANY_DOMAINS = 30
_MANY_CLUSTERED_DOMAINS = 20
_MANY_CLUSTERS_PER_DOMAIN = 4
_MANY_CONTRASTS_PER_TERM = 10
# They must also end at a Ve within this share of the least-squares one, in every direction.
_USUAL_CHANGE = 0.1


@dataclass(frozen=True)
class Optimum(Batched):
    """Where b searches ended.

    Attributes
    ----------
    beta, covs : (b, p), (b, L + 1, K, K)
        The estimates.
    deviance : (b,)
        -2 log-likelihood there.
    converged, on_boundary : (b,)
        Whether the search converged, and whether some level's covariance is singular.
    steps : (b,)
        The number of Newton steps.
    """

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

    Several maxima can arise in a small survey, and where a covariate acts differently within and
    between groups. Three starts are enough if there is no sign of either. Otherwise many more are
    tried.
    """
    starts = _three_starts(likelihood)
    if _is_large(likelihood):
        best = _best_of(likelihood, starts)
        if best.converged[0] and not _may_have_rivals(likelihood, best, starts[0, -1]):
            return best
    return _best_of(likelihood, np.concatenate([starts, likelihood.wide_starts()]))


def _three_starts(likelihood: Likelihood) -> Array:
    """Return the moment estimates, a start with smaller domain effects, and one with larger.

    The likelihood may have several maxima, so the search sets out from both sides of the rough
    estimate too. In each start, matrix 0 is Vu and the last is Ve.
    """
    moments = likelihood.moment_start()[0]
    smaller = moments.copy()
    smaller[0] *= 0.1
    smaller[-1] += 0.5 * moments[0]  # the errors take over some of the effects' variance
    larger = moments.copy()
    larger[0] *= 4
    return np.array([moments, smaller, larger])


def _is_large(likelihood: Likelihood) -> bool:
    """Say whether a survey has enough domains and units that several maxima are unlikely.

    If so, `fit_from_many_starts` may stop after three starts.
    """
    counts = likelihood.counts
    domains = counts[0]
    groups = counts[-2]  # the clusters, or the domains again if there are none
    units = counts[-1]
    # `owner` has an entry for each coefficient.
    terms = len(likelihood.regressors.owner)

    # Many clusters pin the lower levels down, so that fewer domains will do.
    has_many_clusters = groups >= _MANY_CLUSTERS_PER_DOMAIN * domains
    domains_needed = _MANY_CLUSTERED_DOMAINS if has_many_clusters else _MANY_DOMAINS
    contrasts_within_groups = units - groups
    return bool(
        domains >= domains_needed and contrasts_within_groups >= _MANY_CONTRASTS_PER_TERM * terms
    )


def _may_have_rivals(likelihood: Likelihood, best: Optimum, moment_cov_e: Array) -> bool:
    """Say whether a covariate seems to act differently within and between groups.

    That shows as a fitted Ve far from the moment estimate, or as more variance at some level than
    a regression with slopes of its own would leave there.

    The likelihood may then have *rivals*, that is, other maxima than ``best``, so more starts are
    worth trying.
    """
    # The fitted Ve over the moment estimate, along each principal direction.
    _, ratios = canonical(best.covs[:, -1], moment_cov_e[None])
    has_usual_errors = np.abs(ratios - 1).max() < _USUAL_CHANGE
    return not has_usual_errors or likelihood.levels_disagree(best.covs[0])


def _best_of(likelihood: Likelihood, starts: Array) -> Optimum:
    """Climb one data set's likelihood from each of the ``starts``, and keep the highest end."""
    # A copy of the one data set for each start, so that all the searches run as one batch.
    copies = likelihood.take(np.zeros(len(starts), dtype=int))
    optima = maximise(copies, starts)
    # Among searches that tie, prefer one that converged.
    penalty = np.where(optima.converged, 0, _ROUNDING)
    penalised_deviance = np.nan_to_num(optima.deviance, nan=np.inf) + penalty
    return optima.take(np.argmin(penalised_deviance, keepdims=True))


def fit_apart(likelihood: Likelihood) -> Optimum:
    """Fit each response of one data set alone, which fixes the correlations at zero.

    Uncorrelated responses have a likelihood that is the product of their own. This is the
    univariate model, and the null model of the test for correlations.
    """
    responses = range(likelihood.regressors.responses)
    return join_responses([fit_from_many_starts(likelihood.response(k)) for k in responses])


def refit(likelihood: Likelihood, start: Array) -> Optimum:
    """Fit b data sets from covariances ``start`` ``(b or 1, L + 1, K, K)`` near their estimates.

    A search that fails is tried again from many starts.

    The bootstrap calls this with the real survey's estimates as the start. Its data sets were drawn
    from those, so one start nearly always does.
    """
    covs = np.broadcast_to(start, (len(likelihood), *start.shape[1:])).copy()
    # A singular covariance is a stationary point of the Cholesky factor, so start just inside.
    covs[:, :-1] += INTERIOR_SHARE * covs[:, -1:] / likelihood.mean_sizes[:, None, None]
    optima = maximise(likelihood, covs)
    for failed in np.flatnonzero(~optima.converged):
        retry = fit_from_many_starts(likelihood.take(np.array([failed])))
        for field in fields(optima):
            values = getattr(optima, field.name)
            values[failed] = getattr(retry, field.name)[0]
    return optima


def refit_apart(likelihood: Likelihood, start: Array) -> Optimum:
    """`refit` each response alone, which fixes the correlations at zero."""
    optima = []
    for k in range(likelihood.regressors.responses):
        variances = start[..., k : k + 1, k : k + 1]
        optima.append(refit(likelihood.response(k), variances))
    return join_responses(optima)


def join_responses(parts: list[Optimum]) -> Optimum:
    """Combine the optima of single responses into that of the model without correlations.

    The responses are then independent, so their deviances add up, and each covariance matrix is
    diagonal.
    """
    variances = np.concatenate([part.covs[..., 0] for part in parts], axis=-1)
    return Optimum(
        beta=np.hstack([part.beta for part in parts]),
        covs=diagonal_matrix(variances),
        deviance=np.sum([part.deviance for part in parts], axis=0),
        converged=np.all([part.converged for part in parts], axis=0),
        on_boundary=np.any([part.on_boundary for part in parts], axis=0),
        steps=np.max([part.steps for part in parts], axis=0),
    )


def maximise(likelihood: Likelihood, starts: Array) -> Optimum:
    """Climb from each of b ``starts`` to a maximum of its own data set's likelihood.

    The searches take their Newton steps together. One drops out of the batch when it has
    converged, or when no step lowers its deviance.
    """
    covs = np.array(starts, dtype=float)
    mean_sizes = likelihood.mean_sizes
    converged = np.zeros(len(covs), dtype=bool)
    steps = np.zeros(len(covs), dtype=int)
    active = np.arange(len(covs))
    at = None  # the likelihood at the active searches' covariances, when it is known
    with np.errstate(all="ignore"):
        for steps_taken in range(MOST_STEPS):
            batch = likelihood.take(active)
            if at is None:
                at = batch.evaluate(covs[active])
            # Coordinates in which no step can give an invalid covariance matrix.
            coordinates = CholeskyCoordinates.at(covs[active], mean_sizes)
            if steps_taken < _QUICK_STEPS:
                gradient, hessian = batch.quick_derivatives(at, coordinates.frames)
            else:
                gradient, hessian = batch.derivatives(at, coordinates.frames)
            # The chain rule, from the covariances' entries to those coordinates.
            gradient, hessian = coordinates.pull_back(gradient, hessian)
            step, promised_fall = _newton_step(gradient, hessian)
            search = _line_search(batch, coordinates, step, at.deviance, promised_fall)

            moved = search.moved
            covs[active[moved]] = coordinates.take(moved).move(search.step[moved])
            steps[active] += 1
            finished = promised_fall < _CONVERGED
            stopped_by_rounding = ~moved & (promised_fall < _ROUNDING)
            converged[active] = finished | stopped_by_rounding
            active = active[moved & ~finished]
            if not len(active):
                break
            at = search.evaluation
        covs, on_boundary = _snap_to_boundary(covs, mean_sizes)

    final = likelihood.evaluate(covs)
    converged &= np.isfinite(final.deviance)
    return Optimum(final.beta, covs, final.deviance, converged, on_boundary, steps)


def _snap_to_boundary(covs: Array, mean_sizes: Array) -> tuple[Array, Array]:
    """Make the effects' covariances exactly singular where they are so to within `_SINGULAR`.

    Returns the covariances, and whether each search has a singular one, ``(b,)``.

    A search only approaches a variance of zero. So each negligible ratio is set to zero, and Vu is
    rebuilt as F diag(ratios) F'.
    """
    frames, ratios = canonical(covs[:, :-1], covs[:, -1:])
    is_zero = ratios * mean_sizes[:, None] < _SINGULAR
    ratios = np.where(is_zero, 0, ratios)
    rebuilt = (frames * ratios[..., None, :]) @ transpose(frames)

    is_singular = np.any(is_zero, axis=-1)  # (b, L)
    snapped = covs.copy()
    snapped[:, :-1] = np.where(is_singular[..., None, None], rebuilt, covs[:, :-1])
    return snapped, np.any(is_singular, axis=-1)


def _newton_step(gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """Return a downhill step ``(b, m)`` of bounded length, and the fall in deviance it promises.

    Along each eigenvector of the Hessian, the step is minus the slope over the absolute curvature.
    That is Newton's step where the Hessian is positive definite, and goes downhill elsewhere too.
    The promised fall is NaN where the derivatives are not finite.
    """
    is_usable = np.isfinite(gradient).all(1) & np.isfinite(hessian).all((1, 2))
    curvature, axes = np.linalg.eigh(_zero_if_not_finite(hessian))
    slope = (_zero_if_not_finite(gradient)[:, None] @ axes)[:, 0]
    distance = -slope / np.maximum(np.abs(curvature), _LEAST_CURVATURE)

    # Negative curvature with no slope is a saddle, such as a zero variance that should grow.
    downhill_sign = np.where(slope > 0, -1, 1)
    escape = downhill_sign * np.maximum(np.abs(distance), _SHORTEST_ESCAPE)
    distance = np.where(curvature < _NEGATIVE_CURVATURE, escape, distance)
    distance = np.clip(distance, -_LONGEST_STEP, _LONGEST_STEP)

    # A full Newton step lowers a quadratic by -slope * distance / 2. Negative curvature adds more.
    fall = -(slope * distance + np.minimum(curvature, 0) * distance**2).sum(1) / 2
    step = (axes @ distance[..., None])[..., 0]
    return step, np.where(is_usable, fall, np.nan)


class _LineSearch(NamedTuple):
    """The outcome of `_line_search`.

    Attributes
    ----------
    moved, step : (b,), (b, m)
        Which searches are to take their step, and each step after any shortening.
    evaluation : Evaluated or None
        If every unfinished search took its whole step, their likelihood there. The next Newton
        step starts from it, which saves an evaluation.
    """

    moved: Array
    step: Array
    evaluation: Evaluated | None


def _line_search(
    likelihood: Likelihood,
    coordinates: CholeskyCoordinates,
    step: Array,
    deviance: Array,
    promised_fall: Array,
) -> _LineSearch:
    """Shorten each search's ``step``, in place, until it lowers that search's ``deviance``.

    Far from the maximum, a full Newton step can overshoot. ``promised_fall`` is the fall in
    deviance that the quadratic approximation predicts, and ``coordinates.move`` gives the
    covariances after a step. ``waiting`` lists the searches that have yet to find a good step.
    """
    # A finished search's last step changes the deviance too little for a check to be reliable.
    finished = promised_fall < _CONVERGED
    moved = finished & (np.abs(step).max(1) < _LONGEST_UNCHECKED_STEP)

    waiting = np.flatnonzero(~finished & np.isfinite(promised_fall))
    for attempt in range(_LINE_SEARCH_TRIES):
        if not len(waiting):
            break
        trial_covs = coordinates.take(waiting).move(step[waiting])
        trial = likelihood.take(waiting).evaluate(trial_covs)
        is_lower = trial.deviance < deviance[waiting]
        moved[waiting[is_lower]] = True
        if attempt == 0 and is_lower.all():
            return _LineSearch(moved, step, trial)
        is_worth_shortening = promised_fall[waiting] >= _ROUNDING
        waiting = waiting[~is_lower & is_worth_shortening]
        step[waiting] /= _SHORTENING
    return _LineSearch(moved, step, None)


def canonical(cov_u: Array, cov_e: Array) -> tuple[Array, Array]:
    """Return the basis F and the descending ratios for which Ve = F F' and Vu = F diag(ratios) F'.

    The ratios are the eigenvalues of Ve^-1 Vu: the effects' variance over the errors', along the
    directions in which both are uncorrelated. The covariances are stacks ``(..., K, K)``.

    The ratios do not depend on the responses' units, so the optimiser measures its steps by them,
    and judges by them whether a variance is zero. To find them, Vu is whitened by Ve's Cholesky
    factor and then diagonalised.

    K must be 1 or 2, as everywhere in the model: the Cholesky factor and its inverse are written
    out for those sizes only.
    """
    factor = root(cov_e)
    # The inverse of that lower triangular factor, in closed form.
    whitener = diagonal_matrix(1 / diagonal(factor))
    if factor.shape[-1] == 2:
        whitener[..., 1, 0] = -factor[..., 1, 0] * whitener[..., 0, 0] * whitener[..., 1, 1]
    whitened_cov_u = whitener @ cov_u @ transpose(whitener)
    ratios, rotation = np.linalg.eigh(_zero_if_not_finite(whitened_cov_u))
    # `eigh` sorts upwards, and rounding can leave a zero slightly negative.
    return factor @ rotation[..., ::-1], np.maximum(ratios[..., ::-1], 0)


@dataclass(frozen=True)
class CholeskyCoordinates(Batched):
    """Coordinates around some covariances, in which every step leads to valid covariances.

    A step holds a lower triangular matrix T for each covariance. The new covariance is F L L' F',
    where F is the `canonical` basis and the Cholesky factor is

        L = diag(spread) + diag(reach) T.

    For the errors, ``spread`` and ``reach`` are ones, and the diagonal of L is exp(T_ii) in place
    of 1 + T_ii, because Ve must stay invertible.

    Attributes
    ----------
    frames : (b, L + 1, K, K)
        F for each level. The errors use that of the first level.
    spread : (b, L + 1, K)
        The diagonal of L at T = 0. For effects it is sqrt(ratios), their standard deviation.
    reach : (b, L + 1, K)
        How far a step of 1 moves each row of L. For effects it is sqrt(ratios + 1 / n), the
        standard deviation of a typical group's mean. So such a step is large in any direction.
    """

    frames: PerMember
    spread: PerMember
    reach: PerMember

    @classmethod
    def at(cls, covs: Array, mean_sizes: Array) -> CholeskyCoordinates:
        """Centre the coordinates on ``covs``. ``mean_sizes`` ``(L,)`` is each level's n.

        The optimiser does so before each Newton step, so that a step of zero leaves the covariances
        as they are. The class's docstring defines the three arrays.
        """
        effect_frames, ratios = canonical(covs[:, :-1], covs[:, -1:])
        frames = np.concatenate([effect_frames, effect_frames[:, :1]], axis=1)
        spread = np.ones(covs.shape[:-1])
        spread[:, :-1] = np.sqrt(ratios)
        reach = np.ones(covs.shape[:-1])
        reach[:, :-1] = np.sqrt(ratios + 1 / mean_sizes[:, None])
        return cls(frames, spread, reach)

    def move(self, step: Array) -> Array:
        """Return the covariances F L L' F' after a ``step`` ``(b, m)``.

        The step fills the lower triangle of T, and L = diag(spread) + diag(reach) T. A matrix times
        its own transpose is always a valid covariance, however long the step.
        """
        members, matrices, responses = self.spread.shape
        rows, columns = triangle(responses)
        change = np.zeros(self.frames.shape)
        change[..., rows, columns] = step.reshape(members, matrices, len(rows))
        change *= self.reach[..., None]
        # The errors' diagonal moves on the log scale: 1 + expm1(t) is exp(t).
        k = np.arange(responses)
        change[:, -1, k, k] = np.expm1(change[:, -1, k, k])
        factors = self.frames @ (change + diagonal_matrix(self.spread))
        return factors @ transpose(factors)

    def pull_back(self, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """Turn derivatives by the entries of A = L L' into derivatives by the step T, at T = 0.

        ``gradient`` ``(b, m)`` and ``hessian`` ``(b, m, m)`` are `Likelihood.derivatives` in these
        frames. By the chain rule, both are multiplied by the `_rates` dA / dT. The Hessian also
        gains the gradient times d2A / dT2, which is `_factor_curvature`.

        At a zero variance the rate vanishes. The new gradient is then zero, and that last term
        alone decides: it is positive if the likelihood would prefer a negative variance.
        """
        rates = self._rates()
        hessian = rates[:, :, None] * hessian * rates[:, None]
        curvature = self._factor_curvature(gradient)
        _, matrices, entries, _ = curvature.shape
        for matrix in range(matrices):
            block = slice(matrix * entries, (matrix + 1) * entries)
            hessian[:, block, block] += curvature[:, matrix]
        return rates * gradient, hessian

    def _rates(self) -> Array:
        """Return the rate at which each entry (i, j) of T moves that of L L', ``(b, m)``.

        At T = 0 it is reach_i spread_j, or twice that on the diagonal. No other entry moves.
        """
        rows, columns = triangle(self.spread.shape[-1])
        twice_on_diagonal = np.where(rows == columns, 2, 1)
        rates = twice_on_diagonal * self.reach[..., rows] * self.spread[..., columns]
        return rates.reshape(len(rates), -1)

    def _factor_curvature(self, gradient: Array) -> Array:
        """Return what the Hessian gains because L L' is quadratic in T: one block for each matrix.

        Let G be the ``gradient`` as a symmetric matrix. Entries (i, j) and (k, j) of T, which share
        a column, gain 2 reach_i reach_k G_ik. Other pairs gain nothing.
        """
        members, matrices, responses = self.spread.shape
        rows, columns = triangle(responses)

        # A parameter off the diagonal stands for two entries of G, which share its derivative.
        basis = symmetric_basis(responses)
        shares = (basis / basis.sum((1, 2), keepdims=True)).reshape(len(rows), -1)
        by_matrix = gradient.reshape(members, matrices, len(rows))
        gradient_matrix = (by_matrix @ shares).reshape(self.frames.shape)

        gain = 2 * gradient_matrix * self.reach[..., :, None] * self.reach[..., None, :]
        share_a_column = columns[:, None] == columns
        curvature = np.where(share_a_column, gain[:, :, rows[:, None], rows], 0.0)

        # On the errors' diagonal, exp(t)^2 has twice the second derivative of (1 + t)^2.
        on_diagonal = np.flatnonzero(rows == columns)
        curvature[:, -1, on_diagonal, on_diagonal] *= 2
        return curvature


def _zero_if_not_finite(values: Array) -> Array:
    """Replace NaN and infinity by zero, so that one failed search cannot make LAPACK raise."""
    return np.where(np.isfinite(values), values, 0.0)
