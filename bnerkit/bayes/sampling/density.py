"""The log posterior of the variance parameters and its gradient, as one compiled function.

PyTensor compiles a graph node by node, and this density with its automatic gradient makes about
300 nodes. As plain loops it compiles many times faster, and once for every model.

The six parameters are sigma_u1, sigma_u2, sigma_e1, sigma_e2, rho_u and rho_e. The sampler moves in
`Coordinates`, and `marginal_data` lays out the numbers that the density reads.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np

from ...core.arrays import Array
from ...core.matrices import correlation, diagonal
from ..environment import remove_damaged
from ..priors import PriorArrays
from ..target import Quadratic

ORIGIN, STEP, SHEAR, FREE, UNIT, SCALE, SHAPE = range(7)  # the rows of the settings
KNEE = 0.1


def plain_log_posterior(point: Array, settings: Array, classes: Array) -> tuple[Array, Array]:
    """Return the log density, up to a constant, and its gradient by ``point``.

    Parameters
    ----------
    point : (6,) the sampler's coordinates; see `Coordinates`.
    settings : (7, 6) by parameter; ``SHAPE`` is a half t's df or an LKJ's eta.
    classes : (G + 1, 2 + 3T) size, count, and the packed lower triangles of the terms of
        `Quadratic` for the entries 11, 21 and 22 of the precision. The last row's first triangle is
        the prior.
    """
    gradient, value, derivative = np.empty(6), np.empty(6), np.empty(6)
    total = 0.0
    for i in range(6):
        x = settings[ORIGIN, i] + settings[STEP, i] * point[i] + settings[SHEAR, i] * point[i - 1]
        shape, tail = settings[SHAPE, i], math.log1p(math.exp(-abs(x)))
        if settings[FREE, i] == 0:
            value[i], derivative[i], gradient[i] = 1.0 if i < 4 else 0.0, 0.0, -x
            total -= x * x / 2
        elif i < 4:
            softplus = (x + abs(x)) / 2 + tail
            logistic, angle = math.exp(x - softplus), KNEE * softplus
            value[i] = settings[UNIT, i] * math.sinh(angle)
            derivative[i] = settings[UNIT, i] * math.cosh(angle) * KNEE * logistic
            width = shape * settings[SCALE, i] * settings[SCALE, i]
            total += math.log(derivative[i]) - (shape + 1) / 2 * math.log1p(
                value[i] * value[i] / width
            )
            gradient[i] = 1 - logistic + KNEE * logistic * math.tanh(angle)
            gradient[i] -= (shape + 1) * value[i] * derivative[i] / (width + value[i] * value[i])
        else:
            value[i] = math.tanh(x)
            derivative[i] = 1 / (math.cosh(x) * math.cosh(x))
            total += shape * math.log(derivative[i])
            gradient[i] = -2 * shape * value[i]
    u1, u2, e1, e2, rho_u, rho_e = value[0], value[1], value[2], value[3], value[4], value[5]

    groups, packed = classes.shape[0] - 1, (classes.shape[1] - 2) // 3
    precision, form = np.empty(3 * groups), np.empty(packed)
    for t in range(packed):
        form[t] = classes[groups, 2 + t]
    for g in range(groups):
        n = classes[g, 0]
        v11, v22 = e1 * e1 + n * u1 * u1, e2 * e2 + n * u2 * u2
        v21 = rho_e * e1 * e2 + n * rho_u * u1 * u2
        determinant = v11 * v22 - v21 * v21
        total -= classes[g, 1] * math.log(determinant) / 2
        p11, p21, p22 = v22 / determinant, -v21 / determinant, v11 / determinant
        precision[3 * g], precision[3 * g + 1], precision[3 * g + 2] = p11, p21, p22
        for t in range(packed):
            form[t] += (
                p11 * classes[g, 2 + t]
                + p21 * classes[g, 2 + packed + t]
                + p22 * classes[g, 2 + 2 * packed + t]
            )

    # Sweeping the coefficients out leaves minus their covariance, minus their mean in the last
    # row, and the least value of the form in the corner. The pivots give the determinant.
    p = int(math.sqrt(2 * packed)) - 1
    column, last = np.empty(p + 1), packed - p - 1
    for k in range(p):
        start = k * (k + 1) // 2
        for i in range(p + 1):
            column[i] = form[start + i] if i < k else form[i * (i + 1) // 2 + k]
        pivot = column[k]
        total -= math.log(pivot) / 2
        for i in range(p + 1):
            row, ratio = i * (i + 1) // 2, column[i] / pivot
            for j in range(i + 1):
                form[row + j] -= ratio * column[j]
        for i in range(p + 1):
            form[start + i if i < k else i * (i + 1) // 2 + k] = column[i] / pivot
        form[start + k] = -1 / pivot
    total -= form[packed - 1] / 2

    # Now the second moments of [w, 1], doubled off the diagonal to stand for both triangles.
    for i in range(p):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            form[row + j] = (form[last + i] * form[last + j] - form[row + j]) * (2 - (i == j))
    for i in range(p):
        form[last + i] *= -2
    form[packed - 1] = 1.0

    # By a size class's covariance, the derivative is (P R P - count P) / 2; R is expected scatter.
    du11 = du21 = du22 = de11 = de21 = de22 = 0.0
    for g in range(groups):
        r11 = r21 = r22 = 0.0
        for t in range(packed):
            r11 += form[t] * classes[g, 2 + t]
            r21 += form[t] * classes[g, 2 + packed + t] / 2
            r22 += form[t] * classes[g, 2 + 2 * packed + t]
        p11, p21, p22 = precision[3 * g], precision[3 * g + 1], precision[3 * g + 2]
        n, count = classes[g, 0], classes[g, 1]
        d11 = p11 * (p11 * r11 + 2 * p21 * r21 - count) + p21 * p21 * r22
        d22 = p22 * (p22 * r22 + 2 * p21 * r21 - count) + p21 * p21 * r11
        d21 = p21 * (p11 * r11 + p21 * r21 + p22 * r22 - count) + p11 * p22 * r21
        de11, de21, de22 = de11 + d11, de21 + d21, de22 + d22
        du11, du21, du22 = du11 + n * d11, du21 + n * d21, du22 + n * d22
    gradient[0] += derivative[0] * (du11 * u1 + du21 * rho_u * u2)
    gradient[1] += derivative[1] * (du22 * u2 + du21 * rho_u * u1)
    gradient[2] += derivative[2] * (de11 * e1 + de21 * rho_e * e2)
    gradient[3] += derivative[3] * (de22 * e2 + de21 * rho_e * e1)
    gradient[4] += derivative[4] * du21 * u1 * u2
    gradient[5] += derivative[5] * de21 * e1 * e2
    for i in range(6):
        gradient[i] *= settings[STEP, i]
        if i < 5:
            gradient[i] += gradient[i + 1] * settings[SHEAR, i + 1]
    return np.asarray(total), gradient


# Reassociation lets the sums vectorise; NaN and infinity must keep their meaning.
log_posterior = numba.njit(
    plain_log_posterior, fastmath={"reassoc", "contract"}, error_model="numpy"
)

_DOUBLES = numba.types.CPointer(numba.types.double)
_SETTINGS = 2 + 7 * 6  # where they end in `packed`


def packed(settings: Array, classes: Array) -> Array:
    """Put the data in one block of memory, for `callbacks` to read."""
    return np.r_[classes.shape, settings.ravel(), classes.ravel()]


def log_density(size: int, point: Any, gradient: Any, value: Any, data: Any) -> int:
    """Call `log_posterior` as nutpie would a C function."""
    rows, columns = int(data[0]), int(data[1])
    every = numba.carray(data, _SETTINGS + rows * columns)
    settings, classes = every[2:_SETTINGS].reshape(7, 6), every[_SETTINGS:].reshape(rows, columns)
    total, derivative = log_posterior(numba.carray(point, 6), settings, classes)
    value[0] = total.item()
    finite = math.isfinite(value[0])
    for i in range(6):
        gradient[i] = derivative[i]
        finite &= math.isfinite(derivative[i])
    return 0 if finite else 3  # nutpie takes a positive code for a divergence


def _copy_point(size: int, expanded: int, point: Any, out: Any, data: Any) -> int:
    for i in range(size):
        out[i] = point[i]
    return 0


def callbacks(density: Callable[..., int] = log_density) -> tuple[Any, Any]:
    """Return the two C functions that nutpie calls: for the ``density``, and to record a draw.

    numba renews its cache only when a function's own file changes, so the density must lie in one
    file with all that it calls.
    """
    size, status = numba.types.uint64, numba.types.int64

    def compile_both(cache: bool) -> tuple[Any, Any]:
        build = partial(numba.cfunc, cache=cache, error_model="numpy")
        return (
            build(status(size, *[_DOUBLES] * 4))(density),
            build(status(size, size, *[_DOUBLES] * 3))(_copy_point),
        )

    try:
        folder = numba.njit(cache=True)(density).stats.cache_path
        remove_damaged(Path(folder).glob("*density.*.nb[ic]"))
        return compile_both(True)
    except (RuntimeError, OSError):  # there is no folder to write the cache to
        return compile_both(False)


@dataclass(frozen=True)
class Coordinates:
    """The map from the sampler's six unconstrained numbers to the variance parameters.

    With ``x[i] = origin[i] + step[i] * point[i] + shear[i] * point[i - 1]``, a correlation is
    ``tanh(x)`` and a standard deviation is ``unit * sinh(0.1 softplus(x))``. That grows
    exponentially above ``unit``, as under a log, but linearly below it, down to a tenth of it.
    Under a log, a domain variance that may be zero has a long tail that ends in a wall, which is
    hard for NUTS. A parameter that the model lacks or fixes keeps its coordinate, as an
    independent standard normal.
    """

    settings: Array
    responses: int

    def parameters(self, points: Array) -> tuple[Array, Array]:
        """Return sigma ``(..., 2, K)`` and rho ``(..., 2)``: domain effects, then errors."""
        x = self.settings[ORIGIN] + self.settings[STEP] * points
        x += self.settings[SHEAR] * np.roll(points, 1, axis=-1)
        sigma = self.settings[UNIT, :4] * np.sinh(KNEE * np.logaddexp(0, x[..., :4]))
        rho = np.where(self.settings[FREE, 4:], np.tanh(x[..., 4:]), 0.0)
        return sigma.reshape(*rho.shape, 2)[..., : self.responses], rho


def choose_coordinates(form: Quadratic, priors: PriorArrays) -> Coordinates:
    """Place the origin near the REML estimates, with steps of about one posterior sd."""
    responses, domains = len(form.cov_e), form.count[1:].sum()
    noise = form.cov_e * domains / (form.size @ form.count)
    # Moved inside the parameter space by about what the survey can resolve.
    cov = np.stack([form.cov_u + noise / np.sqrt(domains), form.cov_e])
    start = np.minimum(np.sqrt(diagonal(cov)), 3 * priors.scale)
    unit = np.minimum(np.sqrt(diagonal(np.stack([noise, form.cov_e / 100]))), priors.scale)
    angle = np.arcsinh(start / unit) / KNEE
    spread = 1 / np.sqrt([domains, form.count[0]])

    settings = np.zeros((7, 6))
    settings[STEP] = 1
    sigmas, rhos = np.arange(4).reshape(2, 2)[:, :responses], 4 + np.flatnonzero(priors.free)
    settings[FREE, sigmas] = settings[FREE, rhos] = 1
    settings[ORIGIN, sigmas] = angle + np.log(-np.expm1(-angle))
    settings[STEP, sigmas] = spread[:, None] / (KNEE * np.sqrt(2))
    settings[UNIT, sigmas], settings[SCALE, sigmas] = unit, priors.scale
    settings[SHAPE, sigmas], settings[SHAPE, 4:] = priors.df, priors.eta
    if responses == 2:
        settings[ORIGIN, rhos] = np.arctanh(correlation(cov)[priors.free] * (1 - 1e-12))
        settings[STEP, rhos] = spread[priors.free]
        # Two estimated spreads have correlation rho^2: a narrow ridge, unless it is sheared away.
        ridge = priors.free * correlation(np.stack([form.cov_u + noise, form.cov_e])) ** 2
        settings[SHEAR, [1, 3]] = settings[STEP, [1, 3]] * ridge
        settings[STEP, [1, 3]] *= np.sqrt(1 - ridge**2 + 1e-12)
    return Coordinates(settings, responses)


def marginal_data(form: Quadratic, coordinates: Coordinates) -> dict[str, Array]:
    """Lay the numbers out as `log_posterior` reads them."""
    rows, columns = np.tril_indices(len(form.prior))
    groups = len(form.size)
    classes = np.zeros((groups + 1, 2 + 3 * len(rows)))
    terms = form.terms[:, rows, columns].reshape(-1, groups, len(rows))
    classes[:-1, : 2 + len(terms) * len(rows)] = np.column_stack([form.size, form.count, *terms])
    classes[-1, 2 : 2 + len(rows)] = form.prior[rows, columns]
    return {"settings": coordinates.settings, "classes": classes}


def trial_data() -> dict[str, Array]:
    """Return the `marginal_data` of a small made-up problem, with one coefficient."""
    settings = np.ones((7, 6))
    settings[ORIGIN, :4], settings[ORIGIN, 4:], settings[SHEAR] = 8, 0, 0
    classes = np.zeros((3, 11))
    classes[:2, :2] = [[0, 20], [5, 5]]
    classes[:2, [4, 10]] = [[20, 25], [30, 20]]  # the responses' sums of squares
    classes[2, 2] = 1
    return {"settings": settings, "classes": classes}
