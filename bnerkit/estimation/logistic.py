"""A logistic regression with effects of domains, and of any clusters, by Laplace's approximation.

`hurdle` uses it for the probability of a zero. The likelihood is an integral over the random
effects. Around the effects' mode, the integrand is taken as normal, with a precision W = p (1 - p)
from each row of probability p. So `core.tree`, which serves the linear model, finds the mode and
integrates the effects out. This is what lme4's ``glmer`` maximises by default.

Two safeguards keep the estimates finite: a faint prior on the coefficients (`PRIOR_SD`), and a
ceiling on the variances (`most_variance`).

Shapes use n rows, q terms and L levels of effects. A *group* is a cluster or, without clusters, a
domain, and there are G of them.

An effect's *score* is the slope of the rows' log-likelihood by it, and its *precision* is minus the
curvature. Given each group's score and precision, ``Tree.solve`` returns two things: each level's
predicted effects over their variance, and each group's predicted total effect. In a weighted fit,
each row's log-likelihood is multiplied by its *mass*, and each group's by its *power*.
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

_CEILING_RANGE = (0.5, 100)  # the least and the greatest value of `most_variance`
_START_VARIANCE = 0.3  # of the effects at every level
_WIDEST_START_CHANGE = 4  # how far one row may move its starting log odds from the overall ones
_NEGLIGIBLE_VARIANCE = 1e-12  # a variance this close to a bound counts as on it
_LEAST_SINGULAR_VALUE = 1e-9  # a direction of the terms with less than this is dropped
_CONVERGED_SLOPE = 0.02  # the most that the log-likelihood may still rise per standard error

# The search for the effects' mode, on the scale of the log odds.
_MOST_MODE_STEPS = 200
_MODE_TOLERANCE = 1e-9
_LONGEST_MODE_STEP = 1


@dataclass(frozen=True)
class LogisticFit:
    """The estimates of one logistic regression with random effects.

    Attributes
    ----------
    beta, beta_cov : (q,), (q, q)
        The coefficients, and their covariance if the variances are taken as known.
    variances : (L,)
        The variance of the effects at each level.
    loglik, converged : float, bool
        The approximate log-likelihood, and whether the search reached its maximum.
    effects : Effects
        The distribution of the effects given the data, in the layout of `Tree.law`.
    """

    beta: Array
    beta_cov: Array
    variances: Array
    loglik: float
    converged: bool
    effects: Effects


def fit_logistic(grouping: Grouping, x: Array, outcome: Array, weights: Array) -> LogisticFit:
    """Fit the yes-or-no ``outcome`` ``(n,)`` on the terms ``x`` ``(n, q)``.

    Design ``weights`` ``(n,)`` make it a pseudo-likelihood. The parameters are the coefficients of
    the orthogonalised terms and then the variances. L-BFGS-B searches for them in units of about
    one standard error, which makes the problem well conditioned.
    """
    basis, to_user = orthogonalise(x)
    terms = basis.shape[1]
    levels = len(grouping.levels)
    laplace = _Laplace(grouping, basis, outcome, weights)
    start = np.r_[_starting_coefficients(basis, outcome), np.full(levels, _START_VARIANCE)]
    laplace.move_to(start)
    variance_errors = laplace.variance_errors()
    coefficient_errors = np.linalg.cholesky(laplace.beta_cov())
    # Each column changes the parameters by about one standard error.
    step_matrix = scipy.linalg.block_diag(coefficient_errors, np.diag(variance_errors))

    def objective(steps: Array) -> tuple[float, Array]:
        """Return minus the penalised log-likelihood and its gradient, ``steps`` from the start."""
        laplace.move_to(start + step_matrix @ steps)
        penalty_gradient = laplace.beta / PRIOR_SD**2
        penalty = penalty_gradient @ laplace.beta / 2
        gradient = laplace.gradient() - np.r_[penalty_gradient, np.zeros(levels)]
        return penalty - laplace.loglik(), -gradient @ step_matrix

    ceiling = most_variance(outcome)
    coefficient_bounds = [(None, None) for _ in range(terms)]
    variance_bounds = [
        (-_START_VARIANCE / error, (ceiling - _START_VARIANCE) / error) for error in variance_errors
    ]
    result = scipy.optimize.minimize(
        objective,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=[*coefficient_bounds, *variance_bounds],
        options={"ftol": 1e-13, "gtol": 1e-4, "maxiter": 500},
    )
    _, final_gradient = objective(result.x)  # which also leaves `laplace` at the estimates
    return LogisticFit(
        beta=to_user @ laplace.beta,
        beta_cov=to_user @ laplace.beta_cov() @ to_user.T,
        variances=laplace.variances,
        loglik=laplace.loglik(),
        converged=_has_converged(final_gradient, laplace.variances, ceiling),
        effects=laplace.effects(),
    )


def most_variance(outcome: Array) -> float:
    """Return the ceiling on the effects' variances: half the number of the rarer outcome.

    Laplace's approximation is poor for rare outcomes. With one or two, it can rise without end as
    the variance grows. The ceiling is kept between 0.5 and 100.
    """
    rarer_count = min(outcome.sum(), len(outcome) - outcome.sum())
    return float(np.clip(rarer_count / 2, *_CEILING_RANGE))


def orthogonalise(x: Array) -> tuple[Array, Array]:
    """Return an orthogonal basis of the columns of ``x``, and the map to coefficients of ``x``.

    Each column of the basis has a mean square of one, and ``basis = x @ map``. The singular value
    decomposition is used, so that collinear columns give a smaller basis and no error.
    """
    lengths = np.linalg.norm(x, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    u, singular_values, v_transposed = np.linalg.svd(x / lengths, full_matrices=False)
    is_kept = singular_values > _LEAST_SINGULAR_VALUE
    root_n = np.sqrt(len(x))
    basis = u[:, is_kept] * root_n
    to_user = v_transposed[is_kept].T / singular_values[is_kept] / lengths[:, None] * root_n
    return basis, to_user


def _starting_coefficients(basis: Array, outcome: Array) -> Array:
    """Guess the coefficients, by one step of iteratively reweighted least squares.

    The step starts from the overall rate, and regresses the linearised log odds on the ``basis``.
    """
    rate = (outcome.sum() + 0.5) / (len(outcome) + 1)  # never exactly 0 or 1
    change = (outcome - rate) / (rate * (1 - rate))
    change = np.clip(change, -_WIDEST_START_CHANGE, _WIDEST_START_CHANGE)
    log_odds = np.log(rate / (1 - rate)) + change
    return log_odds @ basis / len(outcome)


def _has_converged(gradient: Array, variances: Array, ceiling: float) -> bool:
    """Say whether the minimised objective is flat in every parameter that is free to move.

    The last entries of ``gradient`` belong to the ``variances``. One of those is not free if it is
    already at the bound, zero or the ``ceiling``, towards which the objective falls.
    """
    terms = len(gradient) - len(variances)
    wants_to_grow = gradient[terms:] < 0
    room = np.where(wants_to_grow, ceiling - variances, variances)
    is_free = np.r_[np.ones(terms, dtype=bool), room > _NEGLIGIBLE_VARIANCE]
    return bool(np.abs(gradient[is_free]).max() < _CONVERGED_SLOPE)


class _Laplace:
    """Laplace's approximation to the log-likelihood, at one parameter value after another.

    Call `move_to`, and then ask for what is needed there. Each mode of the effects is kept, and
    starts the search for the next.

    Attributes
    ----------
    mass, powers : (n,), list of (groups of the level,)
        The scaled weights of the rows, and of each level's groups; ones in an unweighted fit.
    beta, variances : (q,), (L,)
        The current parameters.
    mode : (G,)
        The most probable total effect of each group.
    log_odds, probability : (n,)
        Those of each row, at the mode.
    residual, precision : (n,)
        The first derivative of each row's weighted log-likelihood by its log odds, and minus the
        second: mass (outcome - p), and W = mass p (1 - p).
    tree, group_scores : Tree, (G,)
        The normal approximation at the mode, and the scores that it takes for data.
    effect_scores : list of (1, groups of the level, 1, 1)
        Each level's effects at the mode, divided by their variance.
    """

    def __init__(self, grouping: Grouping, x: Array, outcome: Array, weights: Array) -> None:
        """Hold the data, scale the design weights, and start every effect at zero."""
        self.grouping = grouping
        self.x = x
        self.outcome = outcome
        self.mass, self.powers = grouping.scaled_weights(weights)
        self.mode = np.zeros(len(grouping.domain))

    def move_to(self, parameters: Array) -> None:
        """Set the coefficients and then the variances, and find the mode by Newton's method.

        The mode is the most probable value of the random effects given the data, and Laplace's
        approximation is made around it. Each step replaces the logistic likelihood by a normal one
        with the same slope and curvature, as in iteratively reweighted least squares.
        """
        grouping = self.grouping
        self.beta, variances = np.split(parameters, [self.x.shape[1]])
        self.variances = np.where(variances > _NEGLIGIBLE_VARIANCE, variances, 0)
        fixed_part = self.x @ self.beta
        effect_covs = [
            _as_matrices(variance / power)
            for variance, power in zip(self.variances, self.powers, strict=True)
        ]
        for _ in range(_MOST_MODE_STEPS):
            self.log_odds = fixed_part + self.mode[grouping.group]
            self.probability = expit(self.log_odds)
            self.residual = self.mass * (self.outcome - self.probability)
            self.precision = self.mass * self.probability * (1 - self.probability)

            # The next mode is the predicted effect in the linear model that approximates this one.
            # `grouping.total` sums over the rows of each group.
            group_precision = grouping.total(self.precision)
            self.tree = Tree.of(_as_matrices(group_precision), effect_covs, grouping.domain)
            self.group_scores = grouping.total(self.residual) + group_precision * self.mode
            self.effect_scores, next_mode = self.tree.solve(_as_matrices(self.group_scores))
            change = next_mode.ravel() - self.mode
            if np.abs(change).max() < _MODE_TOLERANCE:
                break
            # A full Newton step overshoots where a group's probability is near 0 or 1.
            self.mode = self.mode + np.clip(change, -_LONGEST_MODE_STEP, _LONGEST_MODE_STEP)

    def loglik(self) -> float:
        """Return the approximate log-likelihood.

        It is that of the rows at the mode, less (u^2 / variance + log(1 + T variance)) / 2 for each
        effect u, where T is the precision with which the data measure that effect.
        """
        log_odds_of_outcome = np.where(self.outcome, self.log_odds, -self.log_odds)
        total = self.mass @ log_expit(log_odds_of_outcome)
        levels = zip(self.tree.levels, self.effect_scores, self.powers, strict=True)
        for level, scores, power in levels:
            # Here u = variance * score, and `level.determinant` is 1 + T variance.
            effect_squares = (level.cov * scores**2).sum()
            log_determinant = power @ np.log(level.determinant[0])
            total -= (effect_squares + log_determinant) / 2
        return float(total)

    def gradient(self) -> Array:
        """Return the derivatives of `loglik` by the coefficients and then the variances.

        The mode maximises every part of `loglik` but the log determinants. So only those need the
        chain rule: they depend on each row's log odds (`_skew`), and so on how the mode moves.
        """
        grouping = self.grouping
        skew = self._skew()
        skew_scores, mode_shift = self.tree.solve(_as_matrices(grouping.total(skew)))
        through_mode = self.precision * mode_shift.ravel()[grouping.group]
        by_beta = (self.residual + skew - through_mode) @ self.x
        by_variance = [
            self._variance_derivative(position, scores)
            for position, scores in enumerate(skew_scores)
        ]
        return np.r_[by_beta, by_variance]

    def _variance_derivative(self, position: int, skew_scores: Array) -> float:
        """Return the derivative of `loglik` by the variance of the level at ``position``.

        As in a linear model, each effect adds (s^2 - z'V^-1 z) / 2, where s is its score. It also
        adds s times its entry of ``skew_scores``, because the mode moves with the variance.
        """
        scores = self.effect_scores[position].ravel()
        # z'V^-1 z is this precision, less what the uncertain effect of a cluster's domain takes.
        precision = self.tree.levels[position].marginal_precision.ravel()
        squares = scores * (scores / 2 + skew_scores.ravel())
        if position > 0:
            domain_variance = self.tree.levels[0].conditional_cov.ravel()[self.grouping.domain]
            squares = squares + domain_variance * precision**2 / 2
        return float((squares / self.powers[position] - precision / 2).sum())

    def beta_cov(self) -> Array:
        """Return the covariance of the coefficients ``(q, q)``, with the variances taken as known.

        It inverts X'WX, less the part that the random effects absorb, plus the prior's precision.
        """
        weighted_x = self.precision[:, None] * self.x
        group_scores = self.grouping.total(weighted_x)
        # Predict the groups' effects as if each column of X were the response.
        _, effects_of_terms = self.tree.solve(group_scores[None, :, None])
        absorbed = group_scores.T @ effects_of_terms[0, :, 0]
        prior_precision = np.eye(len(absorbed)) / PRIOR_SD**2
        return np.linalg.inv(self.x.T @ weighted_x - absorbed + prior_precision)

    def variance_errors(self) -> list[float]:
        """Return a rough standard error of each level's variance, as in a linear mixed model.

        If a group's mean has the precision t, it adds t^2 / 2 to the Fisher information of the
        variance.

        They only set the units of the optimiser's steps, and are never reported.
        """
        return [np.sqrt(2 / (precision**2).sum()) for precision in self.tree.precisions()]

    def effects(self) -> Effects:
        """Return a normal approximation to the distribution of the effects, given the data.

        Prediction draws the effects on the log odds from it. Adding `_skew` to the scores moves its
        centre from the mode towards the mean.
        """
        # The true distribution is skewed, so its mean lies to one side of its mode.
        scores = self.group_scores + self.grouping.total(self._skew())
        group_power = _as_matrices(self.powers[-1])
        # `Tree.law` turns the groups' scores into each effect's conditional mean and variance.
        return self.tree.law(_as_matrices(scores), _as_matrices(self.variances), group_power)

    def _skew(self) -> Array:
        """Return the derivative of `loglik`'s log determinants by each row's log odds, ``(n,)``.

        The row's precision W changes at the rate W (1 - 2 p). The log-likelihood changes by -1/2
        of that, times the conditional variance of the group's total effect.
        """
        effect_variance = self.tree.total_cov(_as_matrices(self.powers[-1])).ravel()
        return effect_variance[self.grouping.group] * self.precision * (self.probability - 0.5)


def _as_matrices(values: Array) -> Array:
    """Turn numbers ``(G,)`` into the batch of 1 x 1 matrices ``(1, G, 1, 1)`` that `Tree` takes."""
    return values[None, :, None, None]
