"""The log posterior of the paper's variance parameters and its gradient, compiled by numba.

PyTensor compiles a graph node by node, and this density with its automatic gradient makes about
300 nodes. As plain loops it compiles many times faster, and once for every model. numba renews its
cache only when a function's own file changes, so all that the density calls must stay in this file.

The six parameters are sigma_u1, sigma_u2, sigma_e1, sigma_e2, rho_u and rho_e. The random effects
and the p coefficients are integrated out. The coefficients are centred and rescaled, and called w.

The residuals split into independent vectors: each domain's mean times the root of its sample size,
and the contrasts within domains. *Size class* g holds the count_g vectors with the covariance
V_g = Ve + n_g Vu, where n_g is that sample size, or 0 for the contrasts. A *precision* is the
inverse of a covariance. The sum of r' V_g^-1 r over all the vectors r, with the prior of w, is a
quadratic *form* ``[w, 1] M [w, 1]'``. If A is the first p rows and columns of M, then up to a
constant

    log posterior = log prior - (sum of count_g log|V_g| + log|A| + least value of the form) / 2.

The sampler moves a *point* of six unconstrained numbers. With the rows of the settings below,

    x[i] = ORIGIN[i] + STEP[i] point[i] + SHEAR[i] point[i - 1],

and `_sigma` or `_rho` turns x[i] into parameter i. `density_data` gives the reasons for this map.

A symmetric matrix of order p + 1 is *packed*: its lower triangle is kept row by row, in T entries.
The two data arrays, which `density_data.marginal_data` fills, are:

``settings`` (7, 6)
    A column for each parameter, with the rows that are named below.
``classes`` (G + 1, 2 + 3T)
    For each size class: n_g, count_g, and the packed matrices that the entries 11, 21 and 22 of its
    precision multiply in M. The last row has the prior's part of M as its first matrix.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from ...core.arrays import Array

if TYPE_CHECKING:
    from .callbacks import Pointer

# The rows of the settings. The first three map a point to x. FREE is 0 for a parameter that the
# model lacks or fixes. UNIT is a reference standard deviation, of which `_sigma` takes a multiple;
# it has nothing to do with the survey's units. SCALE is the scale of a half t prior, and SHAPE is a
# half t's degrees of freedom, or the eta of a correlation's LKJ prior.
ORIGIN, STEP, SHEAR, FREE, UNIT, SCALE, SHAPE = range(7)
SETTING_ROWS = 7
# Their columns.
SIGMA_U1, SIGMA_U2, SIGMA_E1, SIGMA_E2, RHO_U, RHO_E = range(6)
PARAMETERS = 6
# The columns of the classes.
SIZE, COUNT, FIRST_TERM = range(3)
KNEE = 0.1  # below this share of its reference value, UNIT, a sigma is exponential in x

# Reassociation lets the sums vectorise; NaN and infinity must keep their meaning.
_FAST_MATH = {"reassoc", "contract"}
# Such a function stays plain Python, and is compiled along with any compiled caller.
_compilable = register_jitable(fastmath=_FAST_MATH, error_model="numpy")


class _Entries(NamedTuple):
    """A symmetric 2 x 2 matrix, as the entries of its lower triangle."""

    a11: float
    a21: float
    a22: float


class _Transformed(NamedTuple):
    """A parameter as a function of its unconstrained x, and the log prior density of that x.

    ``slope`` and ``prior_slope`` are the derivatives of ``value`` and ``log_prior`` by x.
    """

    value: float
    slope: float
    log_prior: float
    prior_slope: float


def plain_log_posterior(point: Array, settings: Array, classes: Array) -> tuple[Array, Array]:
    """Return the log density at a ``point`` (6,), up to a constant, and its gradient there.

    Python can run this too. `log_posterior` is its compiled form.

    This is what NUTS evaluates at every step. The first half follows the module's formula:
    parameters, class precisions, the form M, and then integrating the coefficients out. The second
    half goes back through those steps by the chain rule.
    """
    theta = np.empty(PARAMETERS)
    slopes = np.empty(PARAMETERS)  # d theta / dx
    gradient = np.empty(PARAMETERS)  # by x, until the last step
    log_prior = _transform_point(point, settings, theta, slopes, gradient)
    cov_u = _covariance(theta[SIGMA_U1], theta[SIGMA_U2], theta[RHO_U])
    cov_e = _covariance(theta[SIGMA_E1], theta[SIGMA_E2], theta[RHO_E])

    precisions, log_determinants = _invert_class_covariances(classes, cov_u, cov_e)
    form = _quadratic_form(classes, precisions)
    log_determinants += _sweep_coefficients(form)
    least_value = form[-1]
    total = log_prior - (log_determinants + least_value) / 2

    _to_second_moments(form)
    by_cov_u, by_cov_e = _covariance_derivatives(classes, precisions, form)
    _add_level_gradient(gradient, by_cov_u, theta, slopes, SIGMA_U1, RHO_U)
    _add_level_gradient(gradient, by_cov_e, theta, slopes, SIGMA_E1, RHO_E)
    _to_gradient_by_point(gradient, settings)
    return np.asarray(total), gradient


log_posterior = numba.njit(plain_log_posterior, fastmath=_FAST_MATH, error_model="numpy")


@_compilable
def _transform_point(
    point: Array, settings: Array, theta: Array, slopes: Array, prior_slopes: Array
) -> float:
    """Return a point's log prior. Fill in each parameter's value, and its slopes by x.

    ``theta`` gets the values, ``slopes`` their derivatives by x, and ``prior_slopes`` those of the
    log prior. Compiled code is quickest when it writes into arrays that it is given.
    """
    log_prior = 0.0
    for i in range(PARAMETERS):
        x = settings[ORIGIN, i] + settings[STEP, i] * point[i] + settings[SHEAR, i] * point[i - 1]
        is_sigma = i < RHO_U
        if settings[FREE, i] == 0:
            # The parameter is a constant, and its x an independent standard normal.
            constant = 1.0 if is_sigma else 0.0
            parameter = _Transformed(constant, 0.0, -x * x / 2, -x)
        elif is_sigma:
            parameter = _sigma(x, settings[UNIT, i], settings[SCALE, i], settings[SHAPE, i])
        else:
            parameter = _rho(x, settings[SHAPE, i])
        theta[i] = parameter.value
        slopes[i] = parameter.slope
        prior_slopes[i] = parameter.prior_slope
        log_prior += parameter.log_prior
    return log_prior


@_compilable
def _sigma(x: float, unit: float, scale: float, df: float) -> _Transformed:
    """Map x to the standard deviation ``unit * sinh(KNEE * softplus(x))``, with a half t prior.

    The log prior of x is the half t's, -(df + 1) / 2 log(1 + sigma^2 / (df scale^2)), plus the log
    Jacobian, log(d sigma / dx).

    ``unit`` is the reference standard deviation. Sigma grows exponentially with x above it, and
    linearly for a stretch below it, which suits a variance that may be near zero.
    """
    softplus = (x + abs(x)) / 2 + math.log1p(math.exp(-abs(x)))  # log(1 + e^x), without overflow
    logistic = math.exp(x - softplus)  # its derivative
    angle = KNEE * softplus
    sigma = unit * math.sinh(angle)
    slope = unit * math.cosh(angle) * KNEE * logistic

    width = df * scale * scale
    log_half_t = -(df + 1) / 2 * math.log1p(sigma * sigma / width)
    half_t_slope = -(df + 1) * sigma * slope / (width + sigma * sigma)
    jacobian_slope = 1 - logistic + KNEE * logistic * math.tanh(angle)
    return _Transformed(sigma, slope, math.log(slope) + log_half_t, jacobian_slope + half_t_slope)


@_compilable
def _rho(x: float, eta: float) -> _Transformed:
    """Map x to the correlation tanh(x), with an LKJ prior.

    The prior (1 - rho^2)^(eta - 1) times the Jacobian 1 - rho^2 is that Jacobian to the power eta.
    """
    rho = math.tanh(x)
    slope = 1 / (math.cosh(x) * math.cosh(x))  # 1 - rho^2, but accurate where rho is near 1
    return _Transformed(rho, slope, eta * math.log(slope), -2 * eta * rho)


@_compilable
def _covariance(sigma1: float, sigma2: float, rho: float) -> _Entries:
    """Return the covariance matrix with these standard deviations and this correlation."""
    return _Entries(sigma1 * sigma1, rho * sigma1 * sigma2, sigma2 * sigma2)


@_compilable
def _invert_class_covariances(
    classes: Array, cov_u: _Entries, cov_e: _Entries
) -> tuple[Array, float]:
    """Invert each class's V_g = Ve + n_g Vu.

    Returns the entries 11, 21 and 22 of the inverses ``(G, 3)``, and the sum of count_g log|V_g|.
    """
    precisions = np.empty((len(classes) - 1, 3))
    log_determinants = 0.0
    for g in range(len(precisions)):
        n = classes[g, SIZE]
        v11 = cov_e.a11 + n * cov_u.a11
        v21 = cov_e.a21 + n * cov_u.a21
        v22 = cov_e.a22 + n * cov_u.a22
        determinant = v11 * v22 - v21 * v21
        precisions[g, 0] = v22 / determinant
        precisions[g, 1] = -v21 / determinant
        precisions[g, 2] = v11 / determinant
        log_determinants += classes[g, COUNT] * math.log(determinant)
    return precisions, log_determinants


@_compilable
def _quadratic_form(classes: Array, precisions: Array) -> Array:
    """Return the packed M: the prior's matrix, plus each precision entry times its fixed matrix.

    ``[w, 1] M [w, 1]'`` is the generalised residual sum of squares at the coefficients w, plus
    their prior's penalty. Each row of ``classes`` holds its three matrices end to end, from the
    column FIRST_TERM.
    """
    length = (classes.shape[1] - FIRST_TERM) // 3
    form = np.empty(length)
    for t in range(length):
        form[t] = classes[-1, FIRST_TERM + t]
    for g in range(len(precisions)):
        p11, p21, p22 = precisions[g, 0], precisions[g, 1], precisions[g, 2]
        for t in range(length):
            form[t] += (
                p11 * classes[g, FIRST_TERM + t]
                + p21 * classes[g, FIRST_TERM + length + t]
                + p22 * classes[g, FIRST_TERM + 2 * length + t]
            )
    return form


@_compilable
def _row_start(i: int) -> int:
    """Return where row i of a packed matrix begins."""
    return i * (i + 1) // 2


@_compilable
def _position(i: int, j: int) -> int:
    """Return where a packed matrix keeps its entry (i, j), which equals its entry (j, i)."""
    return _row_start(j) + i if i < j else _row_start(i) + j


@_compilable
def _coefficient_count(form: Array) -> int:
    """Return p, given a packed matrix with (p + 1)(p + 2) / 2 entries.

    Twice that length lies between (p + 1)^2 and (p + 2)^2, so its root rounds down to p + 1.
    """
    return int(math.sqrt(2 * len(form))) - 1


@_compilable
def _sweep_coefficients(form: Array) -> float:
    """Apply the sweep operator (Goodnight 1979) to the packed M, in place, and return log|A|.

    Sweeping each of the p coefficients turns M = [[A, b], [b', c]] into

        [[-A^-1, A^-1 b], [b'A^-1, c - b'A^-1 b]].

    Those are minus the covariance of w given the variance parameters, minus its mean, and the least
    value of the form. The product of the pivots is |A|.

    This is how the coefficients are integrated out: the integral needs only log|A| and that least
    value, and its gradient needs the mean and the covariance.
    """
    p = _coefficient_count(form)
    column = np.empty(p + 1)
    log_determinant = 0.0
    for k in range(p):
        for i in range(p + 1):
            column[i] = form[_position(i, k)]
        pivot = column[k]
        log_determinant += math.log(pivot)

        # Subtract column column' / pivot from the whole matrix, and then rewrite column k.
        for i in range(p + 1):
            row = _row_start(i)
            ratio = column[i] / pivot
            for j in range(i + 1):
                form[row + j] -= ratio * column[j]
        for i in range(p + 1):
            form[_position(i, k)] = column[i] / pivot
        form[_position(k, k)] = -1 / pivot
    return log_determinant


@_compilable
def _to_second_moments(swept: Array) -> None:
    """Turn the swept M, in place, into the expected outer product of the vector ``[w, 1]``.

    Entries off the diagonal are doubled, to stand for both triangles. So the dot product of the
    result with any packed matrix is the expected value of that matrix's quadratic form.

    The expectation is over w given the variance parameters. The gradient needs it, to average the
    residuals' sums of squares over the coefficients that were integrated out.
    """
    p = _coefficient_count(swept)
    last_row = _row_start(p)  # it holds minus the mean of w
    for i in range(p):
        row = _row_start(i)
        for j in range(i + 1):
            covariance = -swept[row + j]
            moment = covariance + swept[last_row + i] * swept[last_row + j]
            swept[row + j] = moment if i == j else 2 * moment
    for i in range(p):
        swept[last_row + i] *= -2
    swept[-1] = 1.0


@_compilable
def _expected_scatter(classes: Array, g: int, moments: Array) -> _Entries:
    """Return R_g, the sum of the outer products of class g's residual vectors, averaged over w.

    Each entry of R_g is a quadratic form in ``[w, 1]``, whose packed matrix is in ``classes``. Its
    mean is that matrix's dot product with the ``moments`` from `_to_second_moments`.
    """
    length = len(moments)
    r11 = twice_r21 = r22 = 0.0
    for t in range(length):
        r11 += moments[t] * classes[g, FIRST_TERM + t]
        twice_r21 += moments[t] * classes[g, FIRST_TERM + length + t]
        r22 += moments[t] * classes[g, FIRST_TERM + 2 * length + t]
    return _Entries(r11, twice_r21 / 2, r22)


@_compilable
def _covariance_derivatives(
    classes: Array, precisions: Array, moments: Array
) -> tuple[_Entries, _Entries]:
    """Return twice the derivatives of the log-likelihood by the matrices Vu and Ve.

    By one class's V_g, that is P R P - count P, where P is its precision and R its
    `_expected_scatter`. Since V_g = Ve + n_g Vu, it counts once for Ve and n_g times for Vu.
    """
    by_cov_u = _Entries(0.0, 0.0, 0.0)
    by_cov_e = _Entries(0.0, 0.0, 0.0)
    for g in range(len(precisions)):
        r11, r21, r22 = _expected_scatter(classes, g, moments)
        p11, p21, p22 = precisions[g, 0], precisions[g, 1], precisions[g, 2]
        count = classes[g, COUNT]
        by_class = _Entries(
            p11 * (p11 * r11 + 2 * p21 * r21 - count) + p21 * p21 * r22,
            p21 * (p11 * r11 + p21 * r21 + p22 * r22 - count) + p11 * p22 * r21,
            p22 * (p22 * r22 + 2 * p21 * r21 - count) + p21 * p21 * r11,
        )
        by_cov_u = _add_multiple(by_cov_u, classes[g, SIZE], by_class)
        by_cov_e = _add_multiple(by_cov_e, 1.0, by_class)
    return by_cov_u, by_cov_e


@_compilable
def _add_multiple(a: _Entries, factor: float, b: _Entries) -> _Entries:
    """Return the matrix a + factor b."""
    return _Entries(a.a11 + factor * b.a11, a.a21 + factor * b.a21, a.a22 + factor * b.a22)


@_compilable
def _add_level_gradient(
    gradient: Array, by_cov: _Entries, theta: Array, slopes: Array, first: int, correlation: int
) -> None:
    """Add to ``gradient`` the log-likelihood's derivatives by the three x of Vu, or of Ve.

    ``by_cov`` is twice its derivative G by that matrix, whose entries are sigma1^2, rho sigma1
    sigma2 and sigma2^2. By the chain rule, the derivative by sigma1 is 2 G11 sigma1 + 2 G21 rho
    sigma2, and that by rho is 2 G21 sigma1 sigma2. The ``slopes`` carry each on to its x.

    The two standard deviations are at ``first`` and the next position, and rho at ``correlation``.
    """
    second = first + 1
    sigma1 = theta[first]
    sigma2 = theta[second]
    rho = theta[correlation]
    gradient[first] += slopes[first] * (by_cov.a11 * sigma1 + by_cov.a21 * rho * sigma2)
    gradient[second] += slopes[second] * (by_cov.a22 * sigma2 + by_cov.a21 * rho * sigma1)
    gradient[correlation] += slopes[correlation] * by_cov.a21 * sigma1 * sigma2


@_compilable
def _to_gradient_by_point(gradient: Array, settings: Array) -> None:
    """Turn a gradient by x into one by the point, in place.

    Entry i of the point moves x[i] by its step, and x[i + 1] by that parameter's shear.
    """
    for i in range(PARAMETERS):
        gradient[i] *= settings[STEP, i]
        if i + 1 < PARAMETERS:
            gradient[i] += gradient[i + 1] * settings[SHEAR, i + 1]


_SETTINGS_START = 2  # in `packed` data, after the shape of the classes
_CLASSES_START = _SETTINGS_START + SETTING_ROWS * PARAMETERS
_DIVERGENCE = 3  # nutpie takes any positive status for a divergence


def packed(settings: Array, classes: Array) -> Array:
    """Put the data in the one block of memory that nutpie hands to `log_density`.

    It holds the shape of ``classes``, and then both arrays, flattened. No triangle is involved.
    """
    return np.concatenate([classes.shape, settings.ravel(), classes.ravel()])


def log_density(size: int, point: Pointer, gradient: Pointer, value: Pointer, data: Pointer) -> int:
    """Write `log_posterior` into ``value`` and ``gradient``, and return a status; 0 is success.

    The sampler, nutpie, calls this as a C function at every step, and dictates its signature. So
    the arrays arrive as bare pointers, without their lengths, and ``numba.carray`` views one as an
    array. ``size`` is the length of ``point``, which is always six here.

    ``data`` is the block that `packed` made: the numbers of rows and of columns of the classes,
    then the settings, then the classes. The first two entries therefore give the block's length.

    If the density or its gradient is not finite, the status reports a *divergence*: the sampler
    then abandons that trajectory, and carries on.
    """
    rows = int(data[0])
    columns = int(data[1])
    block = numba.carray(data, _CLASSES_START + rows * columns)
    settings = block[_SETTINGS_START:_CLASSES_START].reshape(SETTING_ROWS, PARAMETERS)
    classes = block[_CLASSES_START:].reshape(rows, columns)

    total, derivatives = log_posterior(numba.carray(point, PARAMETERS), settings, classes)
    value[0] = total.item()
    is_finite = math.isfinite(value[0])
    for i in range(PARAMETERS):
        gradient[i] = derivatives[i]
        is_finite &= math.isfinite(derivatives[i])
    return 0 if is_finite else _DIVERGENCE
