"""The general likelihood: with clusters, partly observed responses or domain-specific variances.

`one_level` covers the paper's model, and is the easier one to read first. This module covers every
other case, from the statistics of `patterns`. A *group* is a cluster or, without clusters, a
domain. A row's *pattern* is the set of responses that it shows.

Write C = [X | y] for the terms beside the least-squares residuals, and V for the covariance of y.
The deviance (-2 log-likelihood) needs only log|V| and the matrix C'V^-1 C. To find the latter
without forming V, treat each column of C as if it were the response, and split it into predicted
random effects u and the errors e that remain. Then, as in Henderson's mixed model equations,

    C'V^-1 C = (sum over rows of e' Ve^-1 e) + (sum over effects of u' Vu^-1 u).

`core.tree` predicts the effects, at one or two levels, without inverting Vu.

The gradient is the EM algorithm's. Second derivatives come from it by the *complex step*: for a
tiny h, the imaginary part of f(x + ih) is h f'(x), with no cancellation. That is slow, so the first
steps of a search use the average information in their place.

Shapes use b data sets, G groups, M patterns, K responses, p coefficients and L levels of effects.
Each of the L + 1 covariance matrices has T distinct entries, which makes m = (L + 1) T parameters.

A *direction* is the change in a covariance matrix when one parameter grows by 1, and ``at`` is the
likelihood as evaluated at some covariances. A *precision* is an inverse covariance, and a *scatter*
is a matrix of sums of squares and products. *delta* is the generalised less the ordinary least
squares coefficients. A group's *scale* multiplies its errors' standard deviations. Of ``stats``:

- ``count`` is the number of rows in each group and pattern, and ``shown`` marks the responses of
  each pattern.
- ``within`` is the scatter, within groups, of p + K columns: the terms, then each response.
- ``owner`` gives each such column's response, and ``membership`` is the same as a 0/1 matrix.
- ``stacking`` turns those p + K columns into the p + 1 of C, by merging the responses into one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from typing_extensions import override

from ..core.arrays import Array
from ..core.laws import NestedErrorLaw
from ..core.levels import Grouping
from ..core.matrices import apply, combine, inner, invert, invert_scaled, symmetric_basis, transpose
from ..core.parameters import Parameters
from ..core.statistics import Regressors
from ..core.tree import Tree
from . import starts
from .likelihood import Evaluated, Likelihood
from .patterns import Patterns, summarise_patterns
from .scales import estimate_scales

# The h of the complex step. Nothing is subtracted, so it can be small enough for h^2 to vanish.
_COMPLEX_STEP = 1e-40


@dataclass(frozen=True)
class PatternLikelihood(Likelihood):
    """The likelihood of any model that the package fits, from the statistics of b surveys.

    With ``has_scales``, the error variances of the domains are estimated afresh for each data set
    that `of_responses` is given, and are then taken as known.
    """

    stats: Patterns
    has_scales: bool
    reml: bool = True

    @classmethod
    def of(
        cls, grouping: Grouping, y: Array, has_scales: bool, reml: bool = True
    ) -> PatternLikelihood:
        """Return the likelihoods of the transformed responses ``y`` ``(b, n, K)``.

        With ``has_scales``, each domain's error standard deviation is estimated first, as a
        multiple of the common one. The rows are then reduced to sums by group and pattern.
        """
        if has_scales:
            # `working` holds the values that the likelihood takes as known. A group takes its
            # domain's.
            scales = estimate_scales(grouping, y).working[:, grouping.domain]
        else:
            scales = np.ones((1, len(grouping.domain), y.shape[-1]))
        return cls(summarise_patterns(grouping, y, scales), has_scales, reml)

    def __len__(self) -> int:
        return len(self.stats.offset)

    @property
    @override
    def regressors(self) -> Regressors:
        return self.stats.regressors

    @property
    @override
    def counts(self) -> Array:
        """The numbers of domains, of any clusters, and of units that show some response."""
        grouping = self.stats.grouping
        # Summed over the patterns, and averaged over the data sets, whose missing values may
        # differ.
        rows_per_group = self.stats.count.sum(2).mean(0)
        domains = len(np.unique(grouping.domain[rows_per_group > 0]))
        units = round(rows_per_group.sum())
        if len(grouping.levels) == 1:
            return np.array([domains, units])
        clusters = np.count_nonzero(rows_per_group)
        return np.array([domains, clusters, units])

    @property
    @override
    def scales(self) -> Array:
        """Each group's error standard deviation over the common one, ``(b, G, K)``."""
        return self.stats.scales

    @property
    @override
    def vectors(self) -> int:
        """About how many vectors of p numbers an evaluation holds, which limits a batch's size."""
        return self.stats.vectors

    @override
    def for_transforms(self) -> PatternLikelihood:
        """Return the likelihood by which transformations are compared: REML, with one Ve."""
        # Variances fitted afresh would reward a transformation for making domains differ.
        return replace(self, has_scales=False, reml=True)

    @override
    def response(self, k: int) -> PatternLikelihood:
        """Return the likelihood of response ``k`` alone, for a fit without correlations."""
        return replace(self, stats=self.stats.response(k))

    @override
    def of_responses(self, y: Array) -> PatternLikelihood:
        """Return the likelihoods of other responses of the same rows, such as the bootstrap's."""
        return PatternLikelihood.of(self.stats.grouping, y, self.has_scales, self.reml)

    @override
    def evaluate(self, covs: Array) -> PatternEvaluation:
        """Return the deviance at each set of covariances, with beta at its best value for them."""
        return evaluate(self.stats, covs, reml=self.reml)

    @override
    def gradient(self, at: Evaluated) -> Array:
        """Return the deviance's gradient by the covariances' entries, at a result of `evaluate`."""
        assert isinstance(at, PatternEvaluation)
        return gradient(at, _directions(at.covs))

    @override
    def derivatives(self, at: Evaluated, frames: Array) -> tuple[Array, Array]:
        """Return the deviance's gradient and exact Hessian, by the entries of A in cov = F A F'."""
        assert isinstance(at, PatternEvaluation)
        directions = _directions(at.covs, frames)
        return gradient(at, directions), complex_step_hessian(at, directions)

    @override
    def quick_derivatives(self, at: Evaluated, frames: Array) -> tuple[Array, Array]:
        """Return the gradient, and the cheap `average_information` in place of the Hessian."""
        assert isinstance(at, PatternEvaluation)
        directions = _directions(at.covs, frames)
        return gradient(at, directions), average_information(at, directions)

    @override
    def information(self, at: Evaluated) -> Array:
        """Return the expected Fisher information of the variance parameters, ``(b, m, m)``.

        Its entries are tr(P V_i P V_j) / 2. Here V_i is the derivative of V by parameter i, and P
        is V^-1, less under REML the part that X explains. V is linear in the parameters, so the
        Hessian of the deviance's log determinants is -2 times that.
        """
        assert isinstance(at, PatternEvaluation)
        return -complex_step_hessian(at, _directions(at.covs), determinants_only=True) / 2

    @override
    def moment_start(self) -> Array:
        """Return rough covariances by the method of moments, from which the optimiser starts."""
        return starts.moments_of_patterns(self.stats)

    @override
    def wide_starts(self) -> Array:
        """Return a grid of further starts for one survey, scaled by its moment estimates."""
        moments = self.moment_start()[0]
        if len(self.stats.grouping.levels) == 2:
            return starts.for_two_levels(moments[-1])
        cov_u, cov_e = moments
        return np.array(starts.spread_out(cov_u, cov_e))

    @override
    def levels_disagree(self, covs: Array) -> bool:
        """Say whether a covariate seems to act differently within groups than between them."""
        return starts.patterns_disagree(self.stats, covs)

    @override
    def law(self, parameters: Parameters, sampled: Array | None = None) -> NestedErrorLaw:
        """Return the distribution of unobserved units given the survey, for prediction.

        ``sampled`` lists each wanted domain's position in the survey, or -1 if it has no sample.
        """
        return law_given(self.stats, parameters, sampled)


class Precisions:
    """The precisions (inverse covariances) of the errors, and the `Tree` of effects above them.

    Attributes
    ----------
    of_patterns : (b, M, K, K)
        The inverse of the part of Ve that a pattern shows, with zeros for a missing response.
    determinants : (b, M)
        The determinant of that part of Ve.
    scale_products : (b, G, 1, K, K)
        What each entry of Ve is multiplied by in each group, under domain-specific variances.
    of_rows : (b, G, M, K, K)
        The precision of the errors of one row, in each group and pattern.
    of_means : (b, G, M, K, K)
        The precision of the mean error of all those rows.
    tree : Tree
        Predicts the random effects, given these precisions.
    """

    def __init__(self, stats: Patterns, covs: Array) -> None:
        """Invert the errors' covariance for each pattern, and integrate the effects out.

        A row that lacks a response has only the other's variance, so each pattern needs its own
        inverse. Added up over a group's rows, these say how precisely the data measure the group's
        effect, which is what the `Tree` is built from.
        """
        # The identity fills in for a missing response, which changes no determinant.
        is_shown = stats.shown[:, :, None] & stats.shown[:, None]
        padded_cov_e = np.where(is_shown, covs[:, -1:], np.eye(is_shown.shape[-1]))
        inverse, self.determinants = invert(padded_cov_e)
        self.of_patterns = inverse * is_shown

        scales = stats.scales[:, :, None]
        self.scale_products = scales[..., :, None] * scales[..., None, :]
        self.of_rows = self.of_patterns[:, None] / self.scale_products
        self.of_means = stats.count[..., None, None] * self.of_rows

        # A weighted fit raises an effect's normal density to a power, which divides its covariance.
        effect_covs = [
            covs[:, level, None] / power[..., None, None]
            for level, power in enumerate(stats.powers)
        ]
        self.tree = Tree.of(_sum_over_patterns(self.of_means), effect_covs, stats.grouping.domain)

    def scores(self, means: Array) -> Array:
        """Return each group's sum of precision times value, ``(b, G, K, q)``, for the `Tree`.

        ``means`` ``(b, G, M, K, q)`` are those of q columns, in each group and pattern.
        """
        return _sum_over_patterns(self.of_means @ means)


class Decomposition:
    """The columns C = [X | y], split into predicted effects and errors at given covariances.

    Attributes
    ----------
    stats, precisions : Patterns, Precisions
    effect_scores : list of (b, groups of the level, K, p + 1)
        Z'V^-1 C at each level. The level's covariance times this gives its predicted effects.
    effects : (b, G, K, p + 1)
        The total predicted effect of each group: its domain's, plus any cluster's.
    errors : (b, G, M, K, p + 1)
        The mean of the columns in each group and pattern, less those effects.
    weighted_errors : (b, G, M, K, p + 1)
        The errors times their precision, which is V^-1 C summed over the same rows.
    cross_products : (b, p + 1, p + 1)
        C'V^-1 C.
    """

    def __init__(self, stats: Patterns, covs: Array) -> None:
        """Predict the random effects in each column of C, as if that column were the response.

        What the effects leave are the errors. Sums of squares of the two give C'V^-1 C, and so
        generalised least squares, without V ever being formed.
        """
        self.stats = stats
        self.precisions = Precisions(stats, covs)
        # The means of [X | y], in each group and pattern.
        columns = stats.columns()
        scores = self.precisions.scores(columns)
        self.effect_scores, self.effects = self.precisions.tree.solve(scores)
        self.errors = columns - self.effects[:, :, None]
        self.weighted_errors = self.precisions.of_means @ self.errors
        self.cross_products = self._cross_products()

    def _cross_products(self) -> Array:
        """Add up C'V^-1 C. Every term is a sum of squares, so that nothing cancels.

        It has three parts: the rows' deviations within groups, the groups' mean errors, and the
        predicted effects. Each is weighted by its precision. `inner` gives A'B, summed over the
        groups.
        """
        # The rows' deviations from the mean of their group and pattern hold no effects.
        owner = self.stats.owner
        column_precisions = self.precisions.of_patterns[..., owner[:, None], owner]
        within = (self.stats.within * column_precisions).sum(1)
        stacking = self.stats.stacking
        total = stacking.T @ within @ stacking + inner(self.errors, self.weighted_errors)

        # With u = Vu s for the score s, u' Vu^-1 u equals s' Vu s.
        for level, scores in zip(self.precisions.tree.levels, self.effect_scores, strict=True):
            total += inner(scores, level.cov @ scores)
        return total


@dataclass(frozen=True)
class PatternEvaluation(Evaluated):
    """The likelihood at b sets of covariances, with the `Decomposition` that derivatives reuse."""

    stats: Patterns
    reml: bool
    covs: Array
    deviance: Array
    delta: Array
    delta_cov: Array
    decomposition: Decomposition


def evaluate(stats: Patterns, covs: Array, *, reml: bool) -> PatternEvaluation:
    """Solve for beta by generalised least squares, and return the deviance there.

    The deviance is log|2 pi V| + r'V^-1 r for the residuals r, and REML adds log|X'V^-1 X| and a
    constant. If the statistics are weighted, only beta has a meaning.
    """
    with np.errstate(all="ignore"):
        decomposition = Decomposition(stats, covs)
        cross_products = decomposition.cross_products
        xx = cross_products[:, :-1, :-1]
        xy = cross_products[:, :-1, -1]
        yy = cross_products[:, -1, -1]
        delta_cov, log_information = invert_scaled(xx)
        delta = (delta_cov @ xy[..., None])[..., 0]
        residual_squares = yy - (delta * xy).sum(1)
        deviance = _log_determinant(stats, decomposition.precisions) + residual_squares
    if reml:
        deviance = deviance + log_information + stats.regressors.reml_constant
    return PatternEvaluation(stats, reml, covs, deviance, delta, delta_cov, decomposition)


def _log_determinant(stats: Patterns, precisions: Precisions) -> Array:
    """Return log|2 pi V|, ``(b,)``: that of the errors alone, plus what each level adds.

    A row adds the log determinant of the part of Ve that it shows, and log(2 pi scale^2) for each
    of its values. By the matrix determinant lemma, an effect of covariance S adds log|I + T S|,
    where T is the precision with which the data measure it. The tree holds those determinants.
    """
    values_shown = stats.count @ stats.shown  # (b, G, K)
    of_scales = (values_shown * np.log(2 * np.pi * stats.scales**2)).sum((1, 2))
    of_errors = (stats.count.sum(1) * np.log(precisions.determinants)).sum(1)
    of_effects = sum(np.log(level.determinant).sum(1) for level in precisions.tree.levels)
    return of_scales + of_errors + of_effects


def law_given(stats: Patterns, parameters: Parameters, sampled: Array | None) -> NestedErrorLaw:
    """Return the distribution of unobserved units, with the effects conditioned on the survey.

    ``sampled`` is as in `Given.law`. The errors have the common covariance Ve, since it is
    `scales.DomainScales` that gives each domain its own.

    Each group's mean residuals give its score: their sum, weighted by the errors' precision. The
    tree turns the scores into the effects' conditional distribution. Its last domain has no sample,
    so a position of -1 picks the model's own N(0, Vu).
    """
    precisions = Precisions(stats, parameters.covs)
    residual_means = stats.residual_means(parameters.beta)
    scores = precisions.scores(residual_means[..., None])
    group_power = stats.powers[-1][..., None, None]
    effects = precisions.tree.law(scores, parameters.covs[:, :-1], group_power)
    domains = stats.grouping.levels[0].domain if sampled is None else sampled
    return NestedErrorLaw.of(parameters, stats.regressors.owner, effects.in_domains(domains))


def gradient(at: PatternEvaluation, directions: Array) -> Array:
    """Return the deviance's derivative along each of the `_directions`, ``(b, m)``.

    It is NaN for a data set whose deviance is not finite.

    The derivative by each whole covariance matrix is found first, from the second moments of the
    residuals. The chain rule then gives the slope for each parameter.
    """
    moments = _residual_moments(at.delta, at.delta_cov, reml=at.reml)
    slopes = _along(directions, _derivatives_by_covariance(at.decomposition, moments))
    return np.where(np.isfinite(at.deviance)[:, None], slopes, np.nan)


def _residual_weights(delta: Array) -> Array:
    """Return w = (-delta, 1), ``(b, p + 1, 1)``, for which C w is the residual y - X delta."""
    ones = np.ones_like(delta[:, :1])
    return np.concatenate([-delta, ones], axis=1)[..., None]


def _residual_moments(
    delta: Array, delta_cov: Array, *, reml: bool, determinants_only: bool = False
) -> Array:
    """Return W = E[w w'], ``(b, p + 1, p + 1)``, so that C W C' is the residuals' outer product.

    Here w = (-delta, 1). ML takes delta as known. REML averages over it, which adds its covariance.
    That addition is all that is left if only the deviance's determinants are to be differentiated.
    """
    weights = _residual_weights(delta)
    moments = weights * transpose(weights)
    if determinants_only:
        moments = np.zeros_like(moments)
    if reml:
        moments[:, :-1, :-1] += delta_cov
    return moments


def _derivatives_by_covariance(decomposition: Decomposition, moments: Array) -> Array:
    """Return the deviance's derivative by each covariance matrix, ``(b, L + 1, K, K)``.

    For a level of effects it is the sum over its groups of Z'V^-1 Z - s s', where s = Z'V^-1 r is
    the score of the residuals r. For Ve it is the sum over the patterns of n P - P S P, where n
    counts the rows, P is their precision and S is the expected scatter of their errors.
    ``moments`` comes from `_residual_moments`.
    """
    precisions = decomposition.precisions
    derivatives = []
    levels = zip(precisions.tree.precisions(), decomposition.effect_scores, strict=True)
    for effect_precision, scores in levels:
        derivatives.append(effect_precision.sum(1) - _residual_scatter(scores, moments))

    rows = decomposition.stats.count.sum(1)[..., None, None]
    precision = precisions.of_patterns
    scatter = _expected_error_scatter(decomposition, moments)
    derivatives.append((rows * precision - precision @ scatter @ precision).sum(1))
    return np.stack(derivatives, axis=1)


def _expected_error_scatter(decomposition: Decomposition, moments: Array) -> Array:
    """Return the sum of E[e e' | y] over each pattern's rows, ``(b, M, K, K)``: EM's E-step.

    The errors e are in units of their domain's scale. The sum has three parts: the rows' deviations
    from their group's mean, that mean's predicted error, and the uncertainty of the group's effect.

    ``moments`` is E[w w'], for the weights w that turn the columns C into residuals C w. So it
    turns any scatter of those columns into the scatter of the residuals.
    """
    stats = decomposition.stats
    precisions = decomposition.precisions

    column_moments = stats.stacking @ moments @ stats.stacking.T
    of_deviations = stats.membership.T @ (stats.within * column_moments[:, None]) @ stats.membership

    root_weight = np.sqrt(stats.count)[..., None] / stats.scales[:, :, None]
    mean_errors = decomposition.errors * root_weight[..., None]
    patterns = range(len(stats.shown))
    of_means = np.stack([_residual_scatter(mean_errors[:, :, m], moments) for m in patterns], 1)

    effect_cov = precisions.tree.total_cov()[:, :, None] / precisions.scale_products
    of_effects = (stats.count[..., None, None] * effect_cov).sum(1)
    return of_deviations + of_means + of_effects


def _residual_scatter(columns: Array, moments: Array) -> Array:
    """Return the sum over groups of A W A', ``(b, K, K)``.

    A is a group's block of ``columns`` ``(b, G, K, p + 1)``, and W is ``moments``. The sum over
    groups is taken first, since one large matrix product is much faster than G small ones.
    """
    members, groups, responses, width = columns.shape
    flat = columns.reshape(members, groups, responses * width)
    products = (transpose(flat) @ flat).reshape(members, responses, width, responses, width)
    return (products * moments[:, None, :, None, :]).sum((2, 4))


def complex_step_hessian(
    at: PatternEvaluation, directions: Array, *, determinants_only: bool = False
) -> Array:
    """Return the exact Hessian of the deviance along the `_directions`, ``(b, m, m)``.

    Each row is the derivative of the gradient along one direction, by the complex step.
    ``determinants_only`` leaves the residuals' sum of squares out of the deviance.
    """
    rows = []
    for level, entry in np.ndindex(directions.shape[1:3]):
        covs = at.covs.astype(complex)
        covs[:, level] += 1j * _COMPLEX_STEP * directions[:, level, entry]
        decomposition = Decomposition(at.stats, covs)
        delta, delta_cov = _complex_least_squares(decomposition.cross_products)
        moments = _residual_moments(
            delta, delta_cov, reml=at.reml, determinants_only=determinants_only
        )
        slopes = _along(directions, _derivatives_by_covariance(decomposition, moments))
        rows.append(slopes.imag / _COMPLEX_STEP)
    hessian = np.stack(rows, axis=1)
    return (hessian + transpose(hessian)) / 2


def _complex_least_squares(cross_products: Array) -> tuple[Array, Array]:
    """Return delta and its covariance from a complex C'V^-1 C.

    The identity replaces an unusable matrix, which would make LAPACK raise for the whole batch.

    This is generalised least squares, delta = (X'V^-1 X)^-1 X'V^-1 y. The matrix is complex because
    `complex_step_hessian` carries a derivative in its imaginary part.
    """
    width = cross_products.shape[-1]
    is_finite = np.all(np.isfinite(cross_products), axis=(1, 2), keepdims=True)
    cross_products = np.where(is_finite, cross_products, np.eye(width))
    xx = cross_products[:, :-1, :-1]
    xy = cross_products[:, :-1, -1:]
    _, log_determinant = invert_scaled(xx.real)
    is_singular = np.isnan(log_determinant)
    delta_cov = np.linalg.inv(np.where(is_singular[:, None, None], np.eye(width - 1), xx))
    return (delta_cov @ xy)[..., 0], delta_cov


def average_information(at: PatternEvaluation, directions: Array) -> Array:
    """Return a cheap approximation to the deviance's Hessian, ``(b, m, m)``.

    It is the mean of the Hessian and its expectation, in which the costly traces cancel (Gilmour,
    Thompson and Cullis, 1995). Let V_i be the derivative of V along direction i, and r the
    residuals. With the *working vectors* w_i = V_i V^-1 r as the columns of W, the result is

        W'V^-1 W - W'V^-1 X (X'V^-1 X)^-1 X'V^-1 W.

    Like C, the working vectors have a mean in each group and pattern, and deviations from it.
    """
    decomposition = at.decomposition
    precisions = decomposition.precisions
    working = _working_means(at, directions)
    _, effects = precisions.tree.solve(precisions.scores(working))
    weighted_errors = precisions.of_means @ (working - effects[:, :, None])
    ww = inner(working, weighted_errors)
    xw = inner(decomposition.weighted_errors, working)[:, :-1]

    # Only the directions of Ve, which come last, give deviations within a group.
    entries = directions.shape[2]
    ww_within, xw_within = _working_deviation_products(at, directions[:, -1])
    ww[:, -entries:, -entries:] += ww_within
    xw[:, :, -entries:] += xw_within
    return ww - transpose(xw) @ at.delta_cov @ xw


def _working_means(at: PatternEvaluation, directions: Array) -> Array:
    """Return the means of the working vectors V_i V^-1 r, ``(b, G, M, K, m)``.

    For a direction E of a level's covariance, every row of a group has E times the group's score
    Z'V^-1 r. For a direction E of Ve, a row has E Ve^-1 e, where e is its predicted error.

    `average_information` approximates the Hessian by sums of squares of these vectors. V_i is the
    derivative of V by parameter i, and r holds the residuals.
    """
    stats = at.stats
    decomposition = at.decomposition
    weights = _residual_weights(at.delta)

    scales = stats.scales[:, :, None]
    # `combine` takes the columns of C times the weights, which gives the residuals' own errors.
    errors = combine(decomposition.errors, weights)[..., 0] / scales
    error_scores = apply(decomposition.precisions.of_patterns[:, None], errors)
    of_errors = _times_directions(directions[:, -1], error_scores) * scales[..., None]

    of_levels = []
    for level, scores in enumerate(decomposition.effect_scores):
        working = _times_directions(directions[:, level], combine(scores, weights)[..., 0])
        if level == 0:  # each group takes its domain's
            working = working[:, stats.grouping.domain]
        of_levels.append(np.broadcast_to(working[:, :, None], of_errors.shape))
    return np.concatenate([*of_levels, of_errors], axis=-1)


def _working_deviation_products(at: PatternEvaluation, directions: Array) -> tuple[Array, Array]:
    """Return what deviations within groups add to W'V^-1 W, ``(b, T, T)``, and to X'V^-1 W.

    ``directions`` ``(b, T, K, K)`` are those of Ve. A row's deviation in a working vector is a
    linear map of its deviation in the p + K columns [x | residuals]. So the sums over rows follow
    from the scatter of those columns, ``stats.within``.
    """
    stats = at.stats
    precision = at.decomposition.precisions.of_patterns

    # Linear maps from a row's p + K deviations to its error e, to E Ve^-1 e, and to Ve^-1 of that.
    to_error = (stats.stacking @ _residual_weights(at.delta)) * stats.membership
    to_working = _times_directions(directions, to_error[:, None] @ precision)
    to_weighted = precision[:, :, None] @ to_working  # (b, M, p + K, K, T)

    # Each column's sum of products with the weighted working vectors, in the same shape.
    flat_maps = to_weighted.reshape(*to_weighted.shape[:3], -1)
    products = (stats.within @ flat_maps).reshape(to_weighted.shape)
    ww = inner(to_working, products)
    # A term meets only the entries of the response that it belongs to.
    by_column = (products * stats.membership[..., None]).sum((1, 3))
    return ww, by_column[:, : at.delta.shape[1]]


def _times_directions(directions: Array, vectors: Array) -> Array:
    """Multiply vectors ``(b, ..., K)`` by matrices ``(b, T, K, K)``, to give ``(b, ..., K, T)``.

    Each vector is multiplied by each of the T matrices. They are laid side by side, so that a
    single matrix product does it.
    """
    members, entries, responses, _ = directions.shape
    side_by_side = directions.transpose(0, 3, 2, 1).reshape(members, responses, -1)
    return combine(vectors, side_by_side).reshape(*vectors.shape, entries)


def _directions(covs: Array, frames: Array | None = None) -> Array:
    """Return how each parameter changes its covariance matrix, ``(b, L + 1, T, K, K)``.

    The parameters are the entries of A in ``cov = F A F'``. By default the frame F is the identity.
    """
    responses = covs.shape[-1]
    if frames is None:
        frames = np.broadcast_to(np.eye(responses), covs.shape)
    return frames[:, :, None] @ symmetric_basis(responses) @ transpose(frames)[:, :, None]


def _along(directions: Array, derivatives: Array) -> Array:
    """Turn derivatives by whole matrices ``(b, L + 1, K, K)`` into slopes ``(b, m)``.

    By the chain rule, the slope along a direction E is tr(E derivative).
    """
    slopes = (directions * derivatives[:, :, None]).sum((-2, -1))
    return slopes.reshape(len(slopes), -1)


def _sum_over_patterns(values: Array) -> Array:
    """Sum ``(b, G, M, ...)`` over its M patterns, without a copy in the usual case of one."""
    if values.shape[2] == 1:
        return values[:, :, 0]
    return values.sum(2)
