"""A logistic regression with effects of domains, and of any clusters, by Laplace's approximation.

Around the effects' mode the likelihood is taken as normal, with precision W = p (1 - p) from each
row. So `tree` finds the mode and integrates the effects out. This is what lme4's ``glmer``
maximises by default.

A faint normal prior, with a standard deviation of 30 on each orthogonalised term, keeps a
coefficient finite if some level of a factor has no zeros. The approximation is poor for rare
events, and with one or two zeros can favour an absurd variance of the effects. So each variance is
at most half the number of zeros, or of other values if those are fewer, and at most 100.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy
from scipy.special import expit, log_expit

from ..core.arrays import Array
from ..core.effects import Effects
from ..core.levels import Grouping
from ..core.tree import Tree

# A level of a factor may have no zeros at all. A faint normal prior on the coefficients of the
# orthogonalised terms then keeps them finite, and otherwise moves nothing.
PRIOR_SD = 30.0


def most_variance(outcome: Array) -> float:
    """Return the largest variance of effects that so many of the rarer outcome may show.

    Laplace's approximation is poor for rare outcomes. With one or two, it can rise without end.
    """
    rarer = min(outcome.sum(), len(outcome) - outcome.sum())
    return float(np.clip(rarer / 2, 0.5, 100))


@dataclass(frozen=True)
class LogisticFit:
    """The estimates, and the effects given the data as `Tree.law` has them.

    Attributes
    ----------
    beta, beta_cov : (q,), (q, q) the latter takes the variances as known.
    variances : (L,)
    """

    beta: Array
    beta_cov: Array
    variances: Array
    loglik: float
    converged: bool
    effects: Effects


def orthogonalise(x: Array) -> tuple[Array, Array]:
    """Return a basis of unit mean square, and what turns its coefficients into those of ``x``."""
    lengths = np.linalg.norm(x, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    left, values, right = np.linalg.svd(x / lengths, full_matrices=False)
    kept, size = values > 1e-9, np.sqrt(len(x))
    return left[:, kept] * size, right[kept].T / values[kept] / lengths[:, None] * size


def fit_logistic(grouping: Grouping, x: Array, outcome: Array, weights: Array) -> LogisticFit:
    """Fit ``outcome`` ``(n,)`` on ``x`` ``(n, q)``; design weights make a pseudo-likelihood."""
    basis, to_user = orthogonalise(x)
    laplace, terms = _Laplace(grouping, basis, outcome, weights), basis.shape[1]

    # The search runs in units of about one standard error, from a least-squares guess.
    share = (outcome.sum() + 0.5) / (len(x) + 1)
    guess = np.log(share / (1 - share)) + np.clip((outcome - share) / (share * (1 - share)), -4, 4)
    start = np.r_[guess @ laplace.x / len(x), np.full(len(grouping.levels), 0.3)]
    laplace.move(start)
    unit = [np.sqrt(2 / (precision**2).sum()) for precision in laplace.tree.precisions()]
    step = scipy.linalg.block_diag(np.linalg.cholesky(laplace.beta_cov()), np.diag(unit))

    def objective(point: Array) -> tuple[float, Array]:
        laplace.move(start + step @ point)
        penalty = laplace.beta / PRIOR_SD**2
        derivative = laplace.gradient() - np.r_[penalty, np.zeros(len(unit))]
        return penalty @ laplace.beta / 2 - laplace.loglik(), -derivative @ step

    most = most_variance(outcome)
    bounds = [(None, None)] * terms + [(-0.3 / size, (most - 0.3) / size) for size in unit]
    found = scipy.optimize.minimize(
        objective,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": 1e-13, "gtol": 1e-4, "maxiter": 500},
    )
    derivative = objective(found.x)[1]
    room = np.where(derivative[terms:] < 0, most - laplace.variances, laplace.variances)
    free = np.r_[np.ones(terms, dtype=bool), room > 1e-12]
    return LogisticFit(
        to_user @ laplace.beta,
        to_user @ laplace.beta_cov() @ to_user.T,
        laplace.variances,
        laplace.loglik(),
        bool(np.abs(derivative[free]).max() < 0.02),
        laplace.law(),
    )


class _Laplace:
    """The approximation at one point after another. Each mode starts the search for the next."""

    def __init__(self, grouping: Grouping, x: Array, outcome: Array, weights: Array) -> None:
        self.grouping, self.x, self.outcome = grouping, x, outcome
        self.mass, self.powers = grouping.scaled_weights(weights)
        self.mode = np.zeros(len(grouping.domain))

    def move(self, point: Array) -> None:
        """Find the mode of each group's total effect, for coefficients and then variances."""
        self.beta, variances = np.split(point, [self.x.shape[1]])
        self.variances = np.where(variances > 1e-12, variances, 0)
        grouping, fixed = self.grouping, self.x @ self.beta
        covs = [
            _boxed(variance / power)
            for variance, power in zip(self.variances, self.powers, strict=True)
        ]
        for _ in range(200):
            self.odds = fixed + self.mode[grouping.group]
            self.p = expit(self.odds)
            self.residual = self.mass * (self.outcome - self.p)
            self.precision = self.mass * self.p * (1 - self.p)
            total = grouping.total(self.precision)
            self.tree = Tree.of(_boxed(total), covs, grouping.domain)
            self.score = grouping.total(self.residual) + total * self.mode
            self.solved, mode = self.tree.solve(_boxed(self.score))
            change = mode.ravel() - self.mode
            if np.abs(change).max() < 1e-9:
                break
            # A full Newton step overshoots where a group's chance is near 0 or 1.
            self.mode = self.mode + np.clip(change, -1, 1)

    def loglik(self) -> float:
        total = self.mass @ log_expit(np.where(self.outcome, self.odds, -self.odds))
        for level, solved, power in zip(self.tree.levels, self.solved, self.powers, strict=True):
            total -= ((level.cov * solved**2).sum() + power @ np.log(level.determinant[0])) / 2
        return float(total)

    def gradient(self) -> Array:
        # The determinant depends on the odds through W, both directly and as the mode moves.
        skew, grouping = self._skew(), self.grouping
        bent, moved = self.tree.solve(_boxed(grouping.total(skew)))
        by_beta = (self.residual + skew - self.precision * moved.ravel()[grouping.group]) @ self.x
        by_variance = []
        levels = zip(self.tree.levels, self.solved, bent, self.powers, strict=True)
        for depth, (level, solved, correction, power) in enumerate(levels):
            passed = level.passed.ravel()
            above = self.tree.levels[0].left.ravel()[grouping.domain] if depth else 0
            squares = (solved * (solved / 2 + correction)).ravel() + above * passed**2 / 2
            by_variance.append((squares / power - passed / 2).sum())
        return np.r_[by_beta, by_variance]

    def beta_cov(self) -> Array:
        pulls = self.precision[:, None] * self.x
        scores = self.grouping.total(pulls)
        explained = scores.T @ self.tree.solve(scores[None, :, None])[1][0, :, 0]
        return np.linalg.inv(self.x.T @ pulls - explained + np.eye(len(explained)) / PRIOR_SD**2)

    def law(self) -> Effects:
        # The effects' law is skewed, so its mean lies to one side of its mode.
        score = _boxed(self.score + self.grouping.total(self._skew()))
        return self.tree.law(score, _boxed(self.variances), _boxed(self.powers[-1]))

    def _skew(self) -> Array:
        variance = self.tree.total_cov(_boxed(self.powers[-1])).ravel()
        return variance[self.grouping.group] * self.precision * (self.p - 0.5)


def _boxed(values: Array) -> Array:
    """Turn numbers into a batch of one, of 1 x 1 matrices."""
    return values[None, :, None, None]
