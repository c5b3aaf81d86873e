"""The log posterior with clusters or partly observed responses, and its gradient, for numba.

It is `forms.sampler_model` without domain-specific error variances. PyTensor takes most of a minute
over that model in every process; numba keeps these loops on disk. It renews that cache only when a
function's own file changes, so all that the density calls must stay in this file.

The *levels* are the domains, any clusters, and the errors. Each has a covariance matrix, and that
of the errors is Ve. The *groups* are the clusters or, without them, the domains. A survey unit is
*complete* if it has every response, and otherwise has one *alone*. In a weighted fit, a group's
likelihood is raised to a *power*, which is otherwise 1.

The sampler moves a *point*. It holds w, the p coefficients after centring and rescaling; then the
log of each standard deviation over a reference value; then the logit of each (rho + 1) / 2.
Residuals are linear in the vector ``[w, 1]``. So a sum of residuals is stored as a vector, and a
sum of their squares as a matrix.

As a function of a group's random effect a, its log-likelihood is s'a - a'Ta / 2 plus a constant. We
call T the *precision* and s the *score*. A unit with the residual r and the inverse error
covariance P adds P to T, and P r to s. Integrating out a cluster's effect leaves such a T and s for
its domain's effect, which is integrated out in turn.

The code works with the *deviance*, which is -2 times the log density of the data and of w. Its
gradient is found by hand, going back through the steps. A name ``by_x`` is the deviance's
derivative by x. One response is treated as two, of which the second is always zero.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numba
import numpy as np

from ...core.arrays import Array

if TYPE_CHECKING:
    from .callbacks import Pointer

# `packed` data have four parts: a header, the settings, the squares, and the groups.
_LEVELS, _RESPONSES, _FORM_SIZE, _GROUP_COUNT = range(4)  # the header; a form's size is p + 1
_HEADER = 4
# The settings have a row for each level, with the priors of `sampler_data`. Each of the first three
# names two columns, one for each response: the reference standard deviation, its half t prior's
# scale as a multiple of that, and the prior's degrees of freedom. Then come the eta of the
# correlation's LKJ prior, and a flag that is 0 if the correlation is fixed at zero.
_UNIT, _WIDTH, _DF, _ETA, _FREE = 0, 2, 4, 6, 7
_SETTING_COLUMNS = 8
# The squares are matrices in [w, 1]. Five give sums of products of residuals: 11, 12 and 22 over
# the complete units, and 11 and 22 over those with that response alone. The last is the prior of w.
_SQUARE_COUNT = 6
# The groups have a row each: the domain, the power in a pseudo-likelihood, the count of complete
# units, and the two counts of units with a response alone. Four vectors in [w, 1] follow. They give
# the sum of each response's residuals over the complete units, and then over those with it alone.
_DOMAIN, _POWER, _COMPLETE_COUNT, _ALONE_COUNT, _FIRST_SUM = 0, 1, 2, 3, 5
_SUM_COUNT = 4
_DIVERGENCE = 3  # nutpie takes any positive status for a divergence

# Reassociation lets the sums vectorise; NaN and infinity must keep their meaning.
_compiled = numba.njit(fastmath={"reassoc", "contract"}, error_model="numpy")
# The same for the steps inside the loop over groups, where calls would cost more than the steps.
_inlined = numba.njit(fastmath={"reassoc", "contract"}, error_model="numpy", forceinline=True)


def packed(data: Mapping[str, Array]) -> Array:
    """Put the arrays of `sampler_data` in the one block of memory that nutpie hands the density.

    What the model lacks gets neutral values: no units with a response alone, and powers of one.

    The comments on the constants above give the layout. In the keys of ``data``, "whole" means the
    complete units, "half" those with a response alone, and "unit" the reference standard
    deviations.
    """
    levels, responses = data["unit"].shape
    groups = len(data["whole_count"])
    header = [levels, responses, len(data["prior"]), groups]

    settings = np.zeros((levels, _SETTING_COLUMNS))
    for column, name in [(_UNIT, "unit"), (_WIDTH, "width"), (_DF, "df")]:
        settings[:, column : column + responses] = data[name]
    settings[:, _ETA] = data.get("eta", 0)
    settings[:, _FREE] = data.get("free", 0)

    alone_squares = data.get("half_squares", np.zeros_like(data["whole_squares"][:2]))
    squares = np.vstack([data["whole_squares"], alone_squares, data["prior"].ravel()])

    domain = data.get("domain_of_cluster", np.arange(groups))
    power = data.get("power", np.ones(groups))
    alone_counts = data.get("half_count", np.zeros((2, groups)))
    alone_sums = data.get("half_sums", np.zeros_like(data["whole_sums"]))
    group_rows = np.column_stack(
        [domain, power, data["whole_count"], *alone_counts, *data["whole_sums"], *alone_sums]
    )
    return np.concatenate([header, settings.ravel(), squares.ravel(), group_rows.ravel()])


def dimension(data: Mapping[str, Array]) -> int:
    """Return the length of a point, given `sampler_data`.

    ``data["prior"]`` is a matrix of order p + 1. ``data["unit"]`` has an entry for each standard
    deviation, and ``data["eta"]`` one for each correlation.
    """
    coefficients = len(data["prior"]) - 1
    standard_deviations = data["unit"].size
    correlations = len(data.get("eta", ()))
    return coefficients + standard_deviations + correlations


def variables(points: Array, data: Mapping[str, Array]) -> dict[str, Array]:
    """Turn points ``(chains, draws, dimension)`` into the variables of `forms.sampler_model`.

    Those are w, each standard deviation over its reference value, and each (rho + 1) / 2.
    """
    coefficients = len(data["prior"]) - 1
    boundaries = [coefficients, coefficients + data["unit"].size]
    whitened, log_sigma, logits = np.split(points, boundaries, axis=-1)
    return {
        "whitened": whitened,
        "relative_sigma": np.exp(log_sigma).reshape(*points.shape[:2], *data["unit"].shape),
        "rho_unit": (1 + np.tanh(logits / 2)) / 2,  # the logistic function
    }


# Algebra in two dimensions. Tuples stay in the processor's registers, where arrays would not.


class _Vector2(NamedTuple):
    """A vector with an entry for each response."""

    x1: float
    x2: float


class _Matrix2(NamedTuple):
    """A 2 x 2 matrix, row by row."""

    a11: float
    a12: float
    a21: float
    a22: float


_ZERO_VECTOR = _Vector2(0.0, 0.0)
_ZERO_MATRIX = _Matrix2(0.0, 0.0, 0.0, 0.0)
_IDENTITY = _Matrix2(1.0, 0.0, 0.0, 1.0)


@_inlined
def _times(a: _Matrix2, b: _Matrix2) -> _Matrix2:
    """Return the matrix product a b."""
    return _Matrix2(
        a.a11 * b.a11 + a.a12 * b.a21,
        a.a11 * b.a12 + a.a12 * b.a22,
        a.a21 * b.a11 + a.a22 * b.a21,
        a.a21 * b.a12 + a.a22 * b.a22,
    )


@_inlined
def _apply(a: _Matrix2, v: _Vector2) -> _Vector2:
    """Return the matrix a times the vector v."""
    return _Vector2(a.a11 * v.x1 + a.a12 * v.x2, a.a21 * v.x1 + a.a22 * v.x2)


@_inlined
def _scaled(factor: float, a: _Matrix2) -> _Matrix2:
    """Return the matrix a times a number."""
    return _Matrix2(factor * a.a11, factor * a.a12, factor * a.a21, factor * a.a22)


@_inlined
def _plus(a: _Matrix2, factor: float, b: _Matrix2) -> _Matrix2:
    """Return the matrix a + factor b."""
    return _Matrix2(
        a.a11 + factor * b.a11,
        a.a12 + factor * b.a12,
        a.a21 + factor * b.a21,
        a.a22 + factor * b.a22,
    )


@_inlined
def _vector_plus(v: _Vector2, factor: float, w: _Vector2) -> _Vector2:
    """Return the vector v + factor w."""
    return _Vector2(v.x1 + factor * w.x1, v.x2 + factor * w.x2)


@_inlined
def _entrywise(v: _Vector2, w: _Vector2) -> _Vector2:
    """Multiply two vectors entry by entry."""
    return _Vector2(v.x1 * w.x1, v.x2 * w.x2)


@_inlined
def _diagonal_matrix(v: _Vector2) -> _Matrix2:
    """Return the matrix with v on its diagonal."""
    return _Matrix2(v.x1, 0.0, 0.0, v.x2)


@_inlined
def _adjugate(a: _Matrix2) -> _Matrix2:
    """Return the inverse of a times its determinant."""
    return _Matrix2(a.a22, -a.a12, -a.a21, a.a11)


@_inlined
def _symmetric_outer(v: _Vector2, w: _Vector2) -> _Matrix2:
    """Return the symmetric part of v w'."""
    off_diagonal = (v.x1 * w.x2 + v.x2 * w.x1) / 2
    return _Matrix2(v.x1 * w.x1, off_diagonal, off_diagonal, v.x2 * w.x2)


# Integrating out one random effect, and differentiating that step.


class _PrecisionAndScore(NamedTuple):
    """The T and s of an effect's log-likelihood s'a - a'Ta / 2, or the derivatives by those."""

    precision: _Matrix2
    score: _Vector2


class _Integral(NamedTuple):
    """What results from integrating out an effect with the covariance V, given its T and s.

    Attributes
    ----------
    deviance : what this step adds to the deviance.
    remaining : B T and B s, the likelihood of the effect one level up.
    damping : B = (I + T V)^-1.
    cov, mean : C = V B and m = C s, which describe the effect given the data and the level above.
    """

    deviance: float
    remaining: _PrecisionAndScore
    damping: _Matrix2
    cov: _Matrix2
    mean: _Vector2


@_inlined
def _integrate(likelihood: _PrecisionAndScore, cov: _Matrix2, power: float) -> _Integral:
    """Integrate out one effect, as `likelihoods.EffectLikelihood.integrate` does in PyMC.

    That adds power log|I + T V| - s'm to the deviance. ``cov`` is already divided by the power.
    """
    precision, score = likelihood
    inflation = _plus(_IDENTITY, 1.0, _times(precision, cov))
    determinant = inflation.a11 * inflation.a22 - inflation.a12 * inflation.a21
    damping = _scaled(1 / determinant, _adjugate(inflation))
    conditional_cov = _times(cov, damping)
    mean = _apply(conditional_cov, score)
    deviance = power * math.log(determinant) - mean.x1 * score.x1 - mean.x2 * score.x2
    remaining = _PrecisionAndScore(_times(damping, precision), _apply(damping, score))
    return _Integral(deviance, remaining, damping, conditional_cov, mean)


@_inlined
def _differentiate(
    integral: _Integral, power: float, by_remaining: _PrecisionAndScore
) -> tuple[_PrecisionAndScore, _Matrix2]:
    """Go back through `_integrate`: return the derivatives by its T and s, and by its V.

    ``by_remaining`` holds U and q, the derivatives by what the step passed up, T* = B T and
    s* = B s. With B, C and m as in `_Integral`, and sym() the symmetric part, the results are

        by T = power C + sym(m (m - B'q)') + B'U B,
        by s = B'q - 2 m,
        by V = power T* - sym(s* (s* + T* q)') - T* U T*.
    """
    u, q = by_remaining
    t_star, s_star = integral.remaining
    b = integral.damping
    m = integral.mean
    b_transposed = _Matrix2(b.a11, b.a21, b.a12, b.a22)
    damped_q = _apply(b_transposed, q)

    by_precision = _scaled(power, integral.cov)
    by_precision = _plus(by_precision, 1.0, _symmetric_outer(m, _vector_plus(m, -1.0, damped_q)))
    by_precision = _plus(by_precision, 1.0, _times(b_transposed, _times(u, b)))
    by_score = _vector_plus(damped_q, -2.0, m)

    shifted_score = _vector_plus(s_star, 1.0, _apply(t_star, q))
    by_cov = _scaled(power, t_star)
    by_cov = _plus(by_cov, -1.0, _symmetric_outer(s_star, shifted_score))
    by_cov = _plus(by_cov, -1.0, _times(t_star, _times(u, t_star)))
    return _PrecisionAndScore(by_precision, by_score), by_cov


# The pass over the groups.


class _UnitPrecisions(NamedTuple):
    """The errors' precision in a complete unit, Ve^-1, and for each response alone, 1 / variance.

    It also holds the derivatives by those.
    """

    complete: _Matrix2
    alone: _Vector2


class _GroupTotals(NamedTuple):
    """One group's power, its weighted counts of units, and their sums of residuals at the point."""

    power: float
    complete_count: float
    alone_counts: _Vector2
    complete_sums: _Vector2
    alone_sums: _Vector2


class _EffectsPart(NamedTuple):
    """What the random effects add to the deviance, and the derivatives of that."""

    deviance: float
    by_domain_cov: _Matrix2
    by_cluster_cov: _Matrix2
    by_precisions: _UnitPrecisions
    by_sums: Array


@_inlined
def _group_totals(groups: Array, sums: Array, g: int) -> _GroupTotals:
    """Read group g from the packed rows, and from the `_sums_of_residuals`.

    They are all that the likelihood of the group's effect needs. The four columns of ``sums`` are
    the two responses over the complete units, and then over the units with that response alone.
    """
    return _GroupTotals(
        groups[g, _POWER],
        groups[g, _COMPLETE_COUNT],
        _Vector2(groups[g, _ALONE_COUNT], groups[g, _ALONE_COUNT + 1]),
        _Vector2(sums[g, 0], sums[g, 1]),
        _Vector2(sums[g, 2], sums[g, 3]),
    )


@_inlined
def _integrate_cluster(group: _GroupTotals, errors: _UnitPrecisions, cov: _Matrix2) -> _Integral:
    """Integrate out a group's cluster effect. Without clusters, its ``cov`` is zero.

    A unit with residual r and error precision P adds P to the group's T, and P r to its s.
    """
    alone_precision = _diagonal_matrix(_entrywise(group.alone_counts, errors.alone))
    precision = _plus(alone_precision, group.complete_count, errors.complete)
    complete_score = _apply(errors.complete, group.complete_sums)
    score = _vector_plus(complete_score, 1.0, _entrywise(errors.alone, group.alone_sums))
    scaled_cov = _scaled(1 / group.power, cov)
    return _integrate(_PrecisionAndScore(precision, score), scaled_cov, group.power)


@_inlined
def _add_precision_derivatives(
    total: _UnitPrecisions, group: _GroupTotals, by_likelihood: _PrecisionAndScore
) -> _UnitPrecisions:
    """Add to ``total`` the derivatives by the errors' precisions, through one group's T and s.

    The complete units add count P to T, and P (sum of residuals) to s. So by the chain rule, the
    derivative by P is count (by T) + (by s) (sum of residuals)', made symmetric. The same holds for
    each response alone, where P is a number.
    """
    by_precision, by_score = by_likelihood
    complete = _plus(total.complete, group.complete_count, by_precision)
    complete = _plus(complete, 1.0, _symmetric_outer(by_score, group.complete_sums))
    by_diagonal = _Vector2(by_precision.a11, by_precision.a22)
    alone = _vector_plus(total.alone, 1.0, _entrywise(group.alone_counts, by_diagonal))
    alone = _vector_plus(alone, 1.0, _entrywise(group.alone_sums, by_score))
    return _UnitPrecisions(complete, alone)


@_inlined
def _end_of_domain(groups: Array, first: int) -> int:
    """Return the row after the last group of the domain that begins at row ``first``."""
    end = first + 1
    while end < len(groups) and groups[end, _DOMAIN] == groups[first, _DOMAIN]:
        end += 1
    return end


@_compiled
def _integrate_effects(
    groups: Array, sums: Array, errors: _UnitPrecisions, domain_cov: _Matrix2, cluster_cov: _Matrix2
) -> _EffectsPart:
    """Integrate out every effect, one domain at a time, and find the derivatives on the way.

    A domain's groups lie together. The pass goes up through them to the domain's effect, and then
    down again. On the way down it integrates each cluster anew, and so need not store them.
    """
    zeros = _PrecisionAndScore(_ZERO_MATRIX, _ZERO_VECTOR)
    deviance = 0.0
    by_domain_cov = _ZERO_MATRIX
    by_cluster_cov = _ZERO_MATRIX
    by_precisions = _UnitPrecisions(_ZERO_MATRIX, _ZERO_VECTOR)
    by_sums = np.empty_like(sums)

    first = 0
    while first < len(groups):
        end = _end_of_domain(groups, first)
        precision, score = zeros
        for g in range(first, end):
            cluster = _integrate_cluster(_group_totals(groups, sums, g), errors, cluster_cov)
            deviance += cluster.deviance
            precision = _plus(precision, 1.0, cluster.remaining.precision)
            score = _vector_plus(score, 1.0, cluster.remaining.score)
        domain = _integrate(_PrecisionAndScore(precision, score), domain_cov, 1.0)
        deviance += domain.deviance

        by_domain, by_cov = _differentiate(domain, 1.0, zeros)  # no level lies above a domain
        by_domain_cov = _plus(by_domain_cov, 1.0, by_cov)
        for g in range(first, end):
            group = _group_totals(groups, sums, g)
            cluster = _integrate_cluster(group, errors, cluster_cov)
            by_group, by_cov = _differentiate(cluster, group.power, by_domain)
            by_cluster_cov = _plus(by_cluster_cov, 1 / group.power, by_cov)
            by_precisions = _add_precision_derivatives(by_precisions, group, by_group)
            by_sums[g, 0], by_sums[g, 1] = _apply(errors.complete, by_group.score)
            by_sums[g, 2], by_sums[g, 3] = _entrywise(errors.alone, by_group.score)
        first = end
    return _EffectsPart(deviance, by_domain_cov, by_cluster_cov, by_precisions, by_sums)


# The whole density.


class _PackedParts(NamedTuple):
    """Views of the parts of `packed` data, with the numbers of responses and of coefficients."""

    responses: int
    coefficients: int
    settings: Array
    squares: Array
    groups: Array


class _LevelParameters(NamedTuple):
    """Each level's standard deviations ``(levels, 2)`` and correlation, and their log prior."""

    sigma: Array
    rho: Array
    log_prior: float


@_compiled
def log_posterior(point: Array, data: Array, gradient: Array) -> float:
    """Return the log density up to a constant, given `packed` data, and fill in its gradient.

    This is what NUTS evaluates at every step. It is the log prior less half the deviance. The
    deviance is first found as if every random effect were zero, and then corrected by integrating
    the effects out.
    """
    parts = _unpack(data)
    parameters = _level_parameters(point, parts, gradient)
    error_level = len(parts.settings) - 1
    has_clusters = error_level == 2
    cluster_cov = _level_covariance(parameters, 1) if has_clusters else _ZERO_MATRIX
    errors, log_determinant = _unit_precisions(parameters, error_level)
    augmented = np.ones(parts.coefficients + 1)  # [w, 1]
    for i in range(parts.coefficients):
        augmented[i] = point[i]

    # The deviance with every effect at zero, and then what integrating the effects adds to it.
    by_w = np.zeros(len(augmented))
    deviance, squares = _squares_deviance(parts.squares, augmented, errors, by_w)
    complete_count, alone_counts = _total_counts(parts.groups)
    deviance += complete_count * log_determinant
    deviance -= alone_counts.x1 * math.log(errors.alone.x1)
    deviance -= alone_counts.x2 * math.log(errors.alone.x2)
    sums = _sums_of_residuals(parts.groups, augmented)
    domain_cov = _level_covariance(parameters, 0)
    effects = _integrate_effects(parts.groups, sums, errors, domain_cov, cluster_cov)
    deviance += effects.deviance

    # The gradient: by w, and then by each level's covariance.
    _add_through_sums(by_w, parts.groups, effects.by_sums)
    for i in range(parts.coefficients):
        gradient[i] = -by_w[i] / 2
    by_error_cov = _by_error_cov(
        errors, squares, effects.by_precisions, complete_count, alone_counts
    )
    _add_level_gradient(gradient, parts, parameters, 0, effects.by_domain_cov)
    if has_clusters:
        _add_level_gradient(gradient, parts, parameters, 1, effects.by_cluster_cov)
    _add_level_gradient(gradient, parts, parameters, error_level, by_error_cov)
    return parameters.log_prior - deviance / 2


@_compiled
def _unpack(data: Array) -> _PackedParts:
    """Undo `packed`, without copying."""
    levels = int(data[_LEVELS])
    size = int(data[_FORM_SIZE])
    squares_start = _HEADER + levels * _SETTING_COLUMNS
    groups_start = squares_start + _SQUARE_COUNT * size * size
    settings = data[_HEADER:squares_start].reshape(levels, _SETTING_COLUMNS)
    squares = data[squares_start:groups_start].reshape(_SQUARE_COUNT, size, size)
    groups = data[groups_start:].reshape(int(data[_GROUP_COUNT]), _FIRST_SUM + _SUM_COUNT * size)
    return _PackedParts(int(data[_RESPONSES]), size - 1, settings, squares, groups)


@_inlined
def _sigma_position(parts: _PackedParts, level: int, response: int) -> int:
    """Return where a point has the log of this standard deviation."""
    return parts.coefficients + level * parts.responses + response


@_inlined
def _rho_position(parts: _PackedParts, level: int) -> int:
    """Return where a point has the logit of this level's correlation, given two responses."""
    return parts.coefficients + 2 * len(parts.settings) + level


@_compiled
def _level_parameters(point: Array, parts: _PackedParts, gradient: Array) -> _LevelParameters:
    """Read the variance parameters off a point, and write their priors' slopes into ``gradient``.

    With its Jacobian, the half t prior of a coordinate x is x - (df + 1) / 2 log(1 + ratio), where
    ratio = (e^x / width)^2 / df. The LKJ prior of one is -2 eta log cosh(x / 2).
    """
    settings = parts.settings
    sigma = np.zeros((len(settings), 2))
    sigma[-1, 1] = 1.0  # a second response that is absent needs an error variance to divide by
    rho = np.zeros(len(settings))
    log_prior = 0.0
    for level in range(len(settings)):
        for k in range(parts.responses):
            i = _sigma_position(parts, level, k)
            relative_sigma = math.exp(point[i])
            sigma[level, k] = settings[level, _UNIT + k] * relative_sigma
            df = settings[level, _DF + k]
            ratio = (relative_sigma / settings[level, _WIDTH + k]) ** 2 / df
            log_prior += point[i] - (df + 1) / 2 * math.log1p(ratio)
            gradient[i] = 1 - (df + 1) * ratio / (1 + ratio)
        if parts.responses == 2:
            i = _rho_position(parts, level)
            unrestricted_rho = math.tanh(point[i] / 2)
            rho[level] = unrestricted_rho if settings[level, _FREE] else 0.0
            eta = settings[level, _ETA]
            log_prior -= 2 * eta * math.log(math.cosh(point[i] / 2))
            gradient[i] = -eta * unrestricted_rho
    return _LevelParameters(sigma, rho, log_prior)


@_inlined
def _level_covariance(parameters: _LevelParameters, level: int) -> _Matrix2:
    """Return the covariance matrix of one level's effects or errors."""
    sigma1 = parameters.sigma[level, 0]
    sigma2 = parameters.sigma[level, 1]
    covariance = parameters.rho[level] * sigma1 * sigma2
    return _Matrix2(sigma1 * sigma1, covariance, covariance, sigma2 * sigma2)


@_inlined
def _unit_precisions(
    parameters: _LevelParameters, error_level: int
) -> tuple[_UnitPrecisions, float]:
    """Return the errors' precisions, and log|Ve|.

    A complete unit's residuals are weighted by Ve^-1. A unit with one response has only that
    response's variance, so it is weighted by 1 over that.
    """
    cov = _level_covariance(parameters, error_level)
    determinant = cov.a11 * cov.a22 * (1 - parameters.rho[error_level] ** 2)
    complete = _scaled(1 / determinant, _adjugate(cov))
    alone = _Vector2(1 / cov.a11, 1 / cov.a22)
    return _UnitPrecisions(complete, alone), math.log(determinant)


@_compiled
def _squares_deviance(
    matrices: Array, augmented: Array, errors: _UnitPrecisions, by_w: Array
) -> tuple[float, Array]:
    """Return the sum of r'Pr over all units plus the deviance of w's prior, and the six squares.

    Each square is the quadratic form of one of the ``matrices`` at ``[w, 1]``. The deviance weights
    it by the matching entry of a precision. The derivative by w is added to ``by_w``.
    """
    complete, alone = errors
    weights = (complete.a11, 2 * complete.a12, complete.a22, alone.x1, alone.x2, 1.0)
    squares = np.zeros(_SQUARE_COUNT)
    deviance = 0.0
    for m in range(_SQUARE_COUNT):
        for i in range(len(augmented)):
            slope = 0.0  # of x'Ax by x[i], which is row i of (A + A') x
            for j in range(len(augmented)):
                slope += (matrices[m, i, j] + matrices[m, j, i]) * augmented[j]
            squares[m] += slope * augmented[i] / 2
            by_w[i] += weights[m] * slope
        deviance += weights[m] * squares[m]
    return deviance, squares


@_compiled
def _total_counts(groups: Array) -> tuple[float, _Vector2]:
    """Return the weighted count of all complete units, and of those with each response alone.

    Each such unit adds the log determinant of its errors' covariance to the deviance, so these
    counts multiply those logs.
    """
    complete = first_alone = second_alone = 0.0
    for g in range(len(groups)):
        complete += groups[g, _COMPLETE_COUNT]
        first_alone += groups[g, _ALONE_COUNT]
        second_alone += groups[g, _ALONE_COUNT + 1]
    return complete, _Vector2(first_alone, second_alone)


@_compiled
def _sums_of_residuals(groups: Array, augmented: Array) -> Array:
    """Return each group's four sums of residuals, by multiplying its vectors with ``[w, 1]``.

    They are each response's sum over the complete units, and then over the units with it alone. The
    group's effect is predicted from them.
    """
    size = len(augmented)
    sums = np.empty((len(groups), _SUM_COUNT))
    for g in range(len(groups)):
        for s in range(_SUM_COUNT):
            total = 0.0
            for i in range(size):
                total += groups[g, _FIRST_SUM + s * size + i] * augmented[i]
            sums[g, s] = total
    return sums


@_compiled
def _add_through_sums(by_w: Array, groups: Array, by_sums: Array) -> None:
    """Go back through `_sums_of_residuals`: add to ``by_w`` what the derivatives by those imply.

    This is the chain rule. Each sum is a stored vector times ``[w, 1]``, so its derivative by w is
    that vector.
    """
    size = len(by_w)
    for g in range(len(groups)):
        for s in range(_SUM_COUNT):
            by_sum = by_sums[g, s]
            for i in range(size):
                by_w[i] += by_sum * groups[g, _FIRST_SUM + s * size + i]


@_compiled
def _by_error_cov(
    errors: _UnitPrecisions,
    squares: Array,
    through_effects: _UnitPrecisions,
    complete_count: float,
    alone_counts: _Vector2,
) -> _Matrix2:
    """Return the derivative by Ve.

    The derivative G by a precision P is the units' ``squares`` plus what comes through the effects.
    By the covariance, that becomes -P G P, and the log determinants of the units add count P. The
    same holds for each response alone, where P and G are numbers.
    """
    complete, alone = errors
    complete_squares = _Matrix2(squares[0], squares[1], squares[1], squares[2])
    by_complete = _plus(complete_squares, 1.0, through_effects.complete)
    sandwich = _times(complete, _times(by_complete, complete))
    from_complete = _plus(_scaled(complete_count, complete), -1.0, sandwich)

    by_alone = _vector_plus(_Vector2(squares[3], squares[4]), 1.0, through_effects.alone)
    from_alone = _entrywise(alone, _vector_plus(alone_counts, -1.0, _entrywise(alone, by_alone)))
    return _plus(from_complete, 1.0, _diagonal_matrix(from_alone))


@_compiled
def _add_level_gradient(
    gradient: Array, parts: _PackedParts, parameters: _LevelParameters, level: int, by_cov: _Matrix2
) -> None:
    """Carry the derivative G by one level's covariance V to its coordinates: the chain rule.

    The log density is minus half the deviance. So it changes by -(G V)_kk with log sigma_k, and by
    -G_12 sigma_1 sigma_2 with rho.
    """
    product = _times(by_cov, _level_covariance(parameters, level))
    gradient[_sigma_position(parts, level, 0)] -= product.a11
    if parts.responses == 2:
        gradient[_sigma_position(parts, level, 1)] -= product.a22
        if parts.settings[level, _FREE]:
            by_rho = by_cov.a12 * parameters.sigma[level, 0] * parameters.sigma[level, 1]
            rho_slope = (1 - parameters.rho[level] ** 2) / 2  # of tanh(x / 2)
            gradient[_rho_position(parts, level)] -= by_rho * rho_slope


def log_density(size: int, point: Pointer, gradient: Pointer, value: Pointer, data: Pointer) -> int:
    """Write `log_posterior` into ``value`` and ``gradient``, and return a status; 0 is success.

    The sampler, nutpie, calls this as a C function at every step, and dictates its signature. So
    the arrays arrive as bare pointers, without their lengths, and ``numba.carray`` views one as an
    array. ``size`` is the length of ``point``.

    ``data`` is the block that `packed` made. Its header gives the lengths of its other three parts.

    If the density or its gradient is not finite, the status reports a *divergence*: the sampler
    then abandons that trajectory, and carries on.
    """
    settings_length = data[_LEVELS] * _SETTING_COLUMNS
    squares_length = _SQUARE_COUNT * data[_FORM_SIZE] ** 2
    groups_length = data[_GROUP_COUNT] * (_FIRST_SUM + _SUM_COUNT * data[_FORM_SIZE])
    block = numba.carray(data, int(_HEADER + settings_length + squares_length + groups_length))

    derivatives = numba.carray(gradient, size)
    value[0] = log_posterior(numba.carray(point, size), block, derivatives)
    is_finite = math.isfinite(value[0])
    for derivative in derivatives:
        is_finite &= math.isfinite(derivative)
    return 0 if is_finite else _DIVERGENCE
