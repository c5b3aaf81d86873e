"""The log posterior with clusters or missing halves, and its gradient, as one compiled function.

It is `forms.sampler_model` without scales by domain, in the same coordinates: the whitened
coefficients, then each level's log standard deviations, then the logits of its correlation.
PyTensor takes most of a minute over that model in every process; numba keeps these loops on disk.

A 2 x 2 matrix is a tuple, row by row. One response is treated as two, the second always zero.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numba
import numpy as np

from ...core.arrays import Array

_DOMAIN, _POWER, _WHOLE, _HALF, _SUMS = 0, 1, 2, 3, 5  # the columns of a group's row
_UNIT, _WIDTH, _DF, _ETA, _FREE, _SETTINGS = 0, 2, 4, 6, 7, 8  # and of a level's
_HEADER = 5

_compiled = numba.njit(fastmath={"reassoc", "contract"}, error_model="numpy")


def packed(data: Mapping[str, Array]) -> Array:
    """Put the arrays of `sampler_data` in one block of memory."""
    (levels, responses), size, count = data["unit"].shape, len(data["prior"]), data["whole_count"]
    settings = np.zeros((levels, _SETTINGS))
    for column, name in [(_UNIT, "unit"), (_WIDTH, "width"), (_DF, "df")]:
        settings[:, column : column + responses] = data[name]
    settings[:, _ETA], settings[:, _FREE] = data.get("eta", 0), data.get("free", 0)
    halves = {
        name: data.get(f"half_{name}", np.zeros_like(data[f"whole_{name}"][:2]))
        for name in ("sums", "squares")
    }
    domain = data.get("domain_of_cluster", np.arange(len(count)))
    columns = [domain, data.get("power", np.ones(len(count))), count]
    columns += [*data.get("half_count", [0 * count] * 2), *data["whole_sums"], *halves["sums"]]
    squares = [*data["whole_squares"], *halves["squares"], data["prior"].ravel()]
    header = [levels, responses, size, len(count), domain.max() + 1]
    return np.r_[header, settings.ravel(), np.ravel(squares), np.column_stack(columns).ravel()]


def variables(points: Array, data: Mapping[str, Array]) -> dict[str, Array]:
    """Name the sampler's points ``(C, S, n)`` as `forms.sampler_model` does."""
    ends = np.cumsum([len(data["prior"]) - 1, data["unit"].size])
    whitened, logs, logits = np.split(points, ends, axis=-1)
    sigma = np.exp(logs).reshape(*logs.shape[:2], *data["unit"].shape)
    return {
        "whitened": whitened,
        "relative_sigma": sigma,
        "rho_unit": (1 + np.tanh(logits / 2)) / 2,
    }


def dimension(data: Mapping[str, Array]) -> int:
    """Return the number of the sampler's coordinates."""
    return len(data["prior"]) - 1 + data["unit"].size + len(data.get("eta", ()))


@_compiled
def _times(a: Any, b: Any) -> Any:
    top = a[0] * b[0] + a[1] * b[2], a[0] * b[1] + a[1] * b[3]
    return top[0], top[1], a[2] * b[0] + a[3] * b[2], a[2] * b[1] + a[3] * b[3]


@_compiled
def _apply(a: Any, v: Any) -> Any:
    return a[0] * v[0] + a[1] * v[1], a[2] * v[0] + a[3] * v[1]


@_compiled
def _plus(a: Any, factor: float, b: Any) -> Any:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2], a[3] + factor * b[3]


@_compiled
def _outer(v: Any, w: Any) -> Any:
    """Return the symmetric part of v w'."""
    shared = (v[0] * w[1] + v[1] * w[0]) / 2
    return v[0] * w[0], shared, shared, v[1] * w[1]


@_compiled
def _integrate(precision: Any, score: Any, cov: Any, power: float, upper: Any, pull: Any) -> Any:
    """Integrate out an effect, as `EffectLikelihood` does, and go back through that step.

    With B the inverse of I + T V, the level above is passed B T and B s. ``upper`` and ``pull`` are
    the deviance's derivatives by those. Returns this step's deviance, what it passes, and the
    derivatives by T, s and V.
    """
    a = _plus((1.0, 0.0, 0.0, 1.0), 1.0, _times(precision, cov))
    determinant = a[0] * a[3] - a[1] * a[2]
    b = a[3] / determinant, -a[1] / determinant, -a[2] / determinant, a[0] / determinant
    turned, passed, left = (b[0], b[2], b[1], b[3]), _times(b, precision), _times(cov, b)
    rest, mean, back = _apply(b, score), _apply(left, score), _apply(turned, pull)
    deviance = power * math.log(determinant) - mean[0] * score[0] - mean[1] * score[1]

    by_precision = _plus(_outer(mean, (mean[0] - back[0], mean[1] - back[1])), power, left)
    by_precision = _plus(by_precision, 1.0, _times(turned, _times(upper, b)))
    moved = _apply(passed, pull)
    by_cov = _plus(_outer(rest, (-rest[0] - moved[0], -rest[1] - moved[1])), power, passed)
    by_cov = _plus(by_cov, -1.0, _times(passed, _times(upper, passed)))
    by_score = back[0] - 2 * mean[0], back[1] - 2 * mean[1]
    return deviance, passed, rest, by_precision, by_score, by_cov


@_compiled
def log_posterior(point: Array, data: Array, gradient: Array) -> float:
    """Return the log density up to a constant, given `packed` data, and fill in its gradient."""
    levels, responses, size = int(data[0]), int(data[1]), int(data[2])
    count, domains, start = int(data[3]), int(data[4]), _HEADER + int(data[0]) * _SETTINGS
    settings = data[_HEADER:start].reshape(levels, _SETTINGS)
    squares = data[start : start + 6 * size * size].reshape(6, size, size)
    groups = data[start + 6 * size * size :].reshape(count, _SUMS + 4 * size)
    terms, zero, total = size - 1, (0.0, 0.0, 0.0, 0.0), 0.0

    # The priors of the standard deviations and correlations, with their Jacobians.
    sd, rho = np.zeros((levels, 2)), np.zeros(levels)
    sd[levels - 1, 1] = 1.0
    for level in range(levels):
        for k in range(responses):
            at, df = terms + level * responses + k, settings[level, _DF + k]
            sd[level, k] = settings[level, _UNIT + k] * math.exp(point[at])
            ratio = (math.exp(point[at]) / settings[level, _WIDTH + k]) ** 2 / df
            total += point[at] - (df + 1) / 2 * math.log1p(ratio)
            gradient[at] = 1 - (df + 1) * ratio / (1 + ratio)
        if responses == 2:
            at, eta = terms + 2 * levels + level, settings[level, _ETA]
            rho[level] = settings[level, _FREE] * math.tanh(point[at] / 2)
            total -= 2 * eta * math.log(math.cosh(point[at] / 2))
            gradient[at] = -eta * math.tanh(point[at] / 2)

    def cov_of(level: int, divisor: float) -> Any:
        one, two = sd[level, 0], sd[level, 1]
        shared = rho[level] * one * two
        return _plus(zero, 1 / divisor, (one * one, shared, shared, two * two))

    # The precision of a whole row, and of each response alone.
    cov_e = cov_of(levels - 1, 1.0)
    determinant = cov_e[0] * cov_e[3] * (1 - rho[levels - 1] ** 2)
    whole = _plus(zero, 1 / determinant, (cov_e[3], -cov_e[1], -cov_e[2], cov_e[0]))
    alone = 1 / cov_e[0], 1 / cov_e[3]

    # The sums of squares, and the coefficients' prior: each a form in [w, 1].
    w, by_w, forms = np.ones(size), np.zeros(size), np.zeros(6)
    for i in range(terms):
        w[i] = point[i]
    factors, deviance = (whole[0], 2 * whole[1], whole[3], alone[0], alone[1], 1.0), 0.0
    for form in range(6):
        for i in range(size):
            both = 0.0
            for j in range(size):
                both += (squares[form, i, j] + squares[form, j, i]) * w[j]
            forms[form] += both * w[i] / 2
            by_w[i] += factors[form] * both
        deviance += factors[form] * forms[form]

    sums, rows = np.zeros((count, 4)), np.zeros(3)
    for g in range(count):
        for part in range(4):
            for i in range(size):
                sums[g, part] += groups[g, _SUMS + part * size + i] * w[i]
        for kind in range(3):
            rows[kind] += groups[g, _WHOLE + kind]
    deviance += rows[0] * math.log(determinant)
    deviance -= rows[1] * math.log(alone[0]) + rows[2] * math.log(alone[1])

    def step(g: int, upper: Any, pull: Any) -> Any:
        """Integrate out one cluster's effect, which is zero in a model without clusters."""
        halves = groups[g, _HALF] * alone[0], 0.0, 0.0, groups[g, _HALF + 1] * alone[1]
        score, power = _apply(whole, (sums[g, 0], sums[g, 1])), groups[g, _POWER]
        score = score[0] + alone[0] * sums[g, 2], score[1] + alone[1] * sums[g, 3]
        cov = cov_of(1, power) if levels == 3 else zero
        return _integrate(_plus(halves, groups[g, _WHOLE], whole), score, cov, power, upper, pull)

    # Each domain's clusters lie together. Go up through them to its effect, and then down again.
    by_u, by_v, by_whole = zero, zero, (forms[0], forms[1], forms[1], forms[2])
    by_alone, first = forms[3:5].copy(), 0
    for domain in range(domains):
        precision, score, last = zero, (0.0, 0.0), first
        while last < count and groups[last, _DOMAIN] == domain:
            found = step(last, zero, (0.0, 0.0))
            deviance += found[0]
            precision = _plus(precision, 1.0, found[1])
            score, last = (score[0] + found[2][0], score[1] + found[2][1]), last + 1
        top = _integrate(precision, score, cov_of(0, 1.0), 1.0, zero, (0.0, 0.0))
        deviance, by_u = deviance + top[0], _plus(by_u, 1.0, top[5])
        for g in range(first, last):
            by_precision, by_score, by_cov = step(g, top[3], top[4])[3:]
            by_v = _plus(by_v, 1 / groups[g, _POWER], by_cov)
            by_whole = _plus(by_whole, groups[g, _WHOLE], by_precision)
            by_whole = _plus(by_whole, 1.0, _outer(by_score, (sums[g, 0], sums[g, 1])))
            by_alone[0] += groups[g, _HALF] * by_precision[0] + sums[g, 2] * by_score[0]
            by_alone[1] += groups[g, _HALF + 1] * by_precision[3] + sums[g, 3] * by_score[1]
            pulled = _apply(whole, by_score)
            by_sums = pulled[0], pulled[1], alone[0] * by_score[0], alone[1] * by_score[1]
            for part in range(4):
                for i in range(size):
                    by_w[i] += by_sums[part] * groups[g, _SUMS + part * size + i]
        first = last

    by_e = _plus(zero, -1.0, _times(whole, _times(by_whole, whole)))
    of_halves = (
        alone[0] * (rows[1] - alone[0] * by_alone[0]),
        alone[1] * (rows[2] - alone[1] * by_alone[1]),
    )
    by_e = _plus(_plus(by_e, rows[0], whole), 1.0, (of_halves[0], 0.0, 0.0, of_halves[1]))
    for i in range(terms):
        gradient[i] = -by_w[i] / 2
    for level in range(levels):
        by_cov = by_e if level == levels - 1 else by_u if level == 0 else by_v
        by_entry = _times(by_cov, cov_of(level, 1.0))
        for k in range(responses):
            gradient[terms + level * responses + k] -= by_entry[3 * k]
        if responses == 2:
            slope = settings[level, _FREE] * (1 - rho[level] ** 2) / 2
            gradient[terms + 2 * levels + level] -= by_cov[1] * sd[level, 0] * sd[level, 1] * slope
    return total - deviance / 2


def log_density(size: int, point: Any, gradient: Any, value: Any, data: Any) -> int:
    """Call `log_posterior` as nutpie would a C function."""
    length = _HEADER + data[0] * _SETTINGS + 6 * data[2] ** 2 + data[3] * (_SUMS + 4 * data[2])
    derivative = numba.carray(gradient, size)
    value[0] = log_posterior(numba.carray(point, size), numba.carray(data, int(length)), derivative)
    finite = math.isfinite(value[0])
    for entry in derivative:
        finite &= math.isfinite(entry)
    return 0 if finite else 3  # nutpie takes a positive code for a divergence
