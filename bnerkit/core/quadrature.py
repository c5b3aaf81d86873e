"""Rules for integrating a logistic-shaped function against the standard normal density.

A *rule* is a set of nodes z_i and weights w_i for which E f(Z) is close to the sum of w_i f(z_i).
The predictor uses these to average shares and probabilities over normal errors and random effects.
Every node costs a pass over the population, so each rule has as few as its tolerance allows.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit

from .arrays import Array

# The tolerances. An error over the unit errors is a bias that does not shrink with the domain's
# size, while its predictive spread does. An error over the domain effect scales with that spread.
OVER_UNITS = 2e-7
OVER_EFFECTS = 5e-5

# A spread is kept within this range and rounded up to a power of 2^(1/4), so that few rules need
# to be found and cached.
_SPREAD_RANGE = (0.01, 200)
_GRADES_PER_DOUBLING = 4
_MOST_HERMITE_NODES = 60
_REFERENCE_TOLERANCE = 1e-12  # of the rule against which the others are tested
_WIDEST_STEP = 0.6  # between the nodes of a trapezoid rule


def normal_rule(spread: float, tolerance: float) -> tuple[Array, Array]:
    """Return nodes and weights that give E f(m + spread Z) within ``tolerance``, for any m.

    ``f`` is the logistic function, or anything as smooth.

    Z is standard normal, and the mean is sum(weights * f(m + spread * nodes)). The spread is first
    rounded up to one of a few values, so that the rules can be cached.
    """
    doublings = np.log2(np.clip(spread, *_SPREAD_RANGE))
    grade = int(np.ceil(_GRADES_PER_DOUBLING * doublings))
    return _smallest_rule(2 ** (grade / _GRADES_PER_DOUBLING), tolerance)


@cache
def _smallest_rule(spread: float, tolerance: float) -> tuple[Array, Array]:
    """Return the smallest Gauss-Hermite rule that passes a test, or else a trapezoid rule.

    The test is to give the logistic's first two moments at a range of locations. The mean may be
    off by ``tolerance``, or by less where it is under 0.01, so that a small share keeps its
    relative accuracy. The mean square may be off by ten times its like allowance.
    """
    trapezoid = _trapezoid_rule(spread, tolerance)
    exact = _logistic_moments(spread, *_trapezoid_rule(spread, _REFERENCE_TOLERANCE))
    allowed = np.minimum(tolerance, 100 * tolerance * exact)
    allowed[1] *= 10
    most_nodes = min(len(trapezoid[0]), _MOST_HERMITE_NODES)
    for count in range(3, most_nodes, 2):
        nodes, weights = hermegauss(count)
        weights /= weights.sum()
        errors = np.abs(_logistic_moments(spread, nodes, weights) - exact)
        if (errors < allowed).all():
            return nodes, weights
    return trapezoid


def _logistic_moments(spread: float, nodes: Array, weights: Array) -> Array:
    """Return a rule's E f and E f^2 ``(2, locations)``, for f = logistic(location + spread Z).

    The locations run from -8 to 0. The logistic is symmetric, so positive ones are not tried.
    """
    locations = np.linspace(-8, 0, 33)[:, None]
    values = expit(locations + spread * nodes)
    return np.array([values @ weights, values**2 @ weights])


def _trapezoid_rule(spread: float, tolerance: float) -> tuple[Array, Array]:
    """Return evenly spaced nodes, which beat Gauss-Hermite's when the spread is large.

    The logistic of ``spread * Z`` has poles at a distance of pi / spread from the real line. So the
    error of a step h is about exp(-2 pi^2 / (spread h)), which sets the step, with a margin. The
    nodes reach a little beyond the point where the normal density falls to the tolerance.
    """
    log_accuracy = -np.log(tolerance)
    step = min(_WIDEST_STEP, 2 * np.pi**2 / (spread * (log_accuracy + 3)))
    reach = np.sqrt(2 * log_accuracy) + min(spread, 2)
    positive_nodes = np.arange(step, reach, step)
    nodes = np.concatenate([-positive_nodes[::-1], [0], positive_nodes])
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()
