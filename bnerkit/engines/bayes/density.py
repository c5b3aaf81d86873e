"""The log posterior of the variance parameters and its gradient, as one compiled function.

PyTensor compiles a graph node by node, and this density with its automatic gradient makes about
300 nodes. As plain loops it compiles many times faster, and once for every model.

The six parameters are sigma_u1, sigma_u2, sigma_e1, sigma_e2, rho_u and rho_e.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numba
import numpy as np

from ...core.matrices import Array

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
    gradient, value, slope = np.empty(6), np.empty(6), np.empty(6)
    total = 0.0
    for i in range(6):
        x = settings[ORIGIN, i] + settings[STEP, i] * point[i] + settings[SHEAR, i] * point[i - 1]
        shape, tail = settings[SHAPE, i], math.log1p(math.exp(-abs(x)))
        if settings[FREE, i] == 0:
            value[i], slope[i], gradient[i] = 1.0 if i < 4 else 0.0, 0.0, -x
            total -= x * x / 2
        elif i < 4:
            softplus = (x + abs(x)) / 2 + tail
            logistic, angle = math.exp(x - softplus), KNEE * softplus
            value[i] = settings[UNIT, i] * math.sinh(angle)
            slope[i] = settings[UNIT, i] * math.cosh(angle) * KNEE * logistic
            width = shape * settings[SCALE, i] * settings[SCALE, i]
            total += math.log(slope[i]) - (shape + 1) / 2 * math.log1p(value[i] * value[i] / width)
            gradient[i] = 1 - logistic + KNEE * logistic * math.tanh(angle)
            gradient[i] -= (shape + 1) * value[i] * slope[i] / (width + value[i] * value[i])
        else:
            value[i] = math.tanh(x)
            slope[i] = 1 / (math.cosh(x) * math.cosh(x))
            total += shape * math.log(slope[i])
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

    # By each size class's covariance the slope is (P R P - count P) / 2, R the expected scatter.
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
    gradient[0] += slope[0] * (du11 * u1 + du21 * rho_u * u2)
    gradient[1] += slope[1] * (du22 * u2 + du21 * rho_u * u1)
    gradient[2] += slope[2] * (de11 * e1 + de21 * rho_e * e2)
    gradient[3] += slope[3] * (de22 * e2 + de21 * rho_e * e1)
    gradient[4] += slope[4] * du21 * u1 * u2
    gradient[5] += slope[5] * de21 * e1 * e2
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


def _log_density(size: int, point: Any, gradient: Any, value: Any, data: Any) -> int:
    rows, columns = int(data[0]), int(data[1])
    every = numba.carray(data, _SETTINGS + rows * columns)
    settings, classes = every[2:_SETTINGS].reshape(7, 6), every[_SETTINGS:].reshape(rows, columns)
    total, slope = log_posterior(numba.carray(point, 6), settings, classes)
    value[0] = total.item()
    finite = math.isfinite(value[0])
    for i in range(6):
        gradient[i] = slope[i]
        finite &= math.isfinite(slope[i])
    return 0 if finite else 3  # nutpie takes a positive code for a divergence


def _copy_point(size: int, expanded: int, point: Any, out: Any, data: Any) -> int:
    for i in range(6):
        out[i] = point[i]
    return 0


def callbacks() -> tuple[Any, Any]:
    """Return the two C functions that nutpie calls: for the density, and to record a draw.

    They lie in this file because numba's cache is renewed only when a function's own file changes.
    """
    size, status = numba.types.uint64, numba.types.int64

    def compile_both(cache: bool) -> tuple[Any, Any]:
        build = partial(numba.cfunc, cache=cache, error_model="numpy")
        return (
            build(status(size, *[_DOUBLES] * 4))(_log_density),
            build(status(size, size, *[_DOUBLES] * 3))(_copy_point),
        )

    try:
        return compile_both(True)
    except (RuntimeError, OSError):  # there is no folder to write the cache to
        return compile_both(False)
