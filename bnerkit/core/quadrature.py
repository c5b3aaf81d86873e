"""Rules for integrating a logistic-shaped function against the standard normal density."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit

from .arrays import Array

# An error over the unit errors is a bias that does not shrink with the domain's size, while its
# predictive spread does. An error over the domain effect scales with that spread.
OVER_UNITS = 2e-7
OVER_EFFECTS = 5e-5


def normal_rule(spread: float, tolerance: float) -> tuple[Array, Array]:
    """Return nodes and weights that give E f(m + spread Z) within ``tolerance``.

    ``f`` is the logistic function, or anything as smooth.
    """
    return _rule(int(np.ceil(4 * np.log2(np.clip(spread, 0.01, 200)))), tolerance)


@cache
def _rule(grade: int, tolerance: float) -> tuple[Array, Array]:
    spread = 2 ** (grade / 4)
    fallback = _trapezoid(spread, tolerance)
    locations = np.linspace(-8, 0, 33)[:, None]

    def moments(nodes: Array, weights: Array) -> Array:
        values = expit(locations + spread * nodes)
        return np.array([values @ weights, values**2 @ weights])

    exact = moments(*_trapezoid(spread, 1e-12))
    allowed = np.minimum(tolerance, 100 * tolerance * exact) * [[1], [10]]
    for count in range(3, min(len(fallback[0]), 60), 2):
        nodes, weights = hermegauss(count)
        weights /= weights.sum()
        if (np.abs(moments(nodes, weights) - exact) < allowed).all():
            return nodes, weights
    return fallback


def _trapezoid(spread: float, tolerance: float) -> tuple[Array, Array]:
    """Space nodes evenly, which beats Gauss-Hermite once the logistic's poles come close."""
    digits = -np.log(tolerance)
    step = min(0.6, 2 * np.pi**2 / (spread * (digits + 3)))
    half = np.arange(step, np.sqrt(2 * digits) + min(spread, 2), step)
    nodes = np.r_[-half[::-1], 0, half]
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()
