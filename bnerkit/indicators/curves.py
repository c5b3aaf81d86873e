"""`Curve`, the form in which an additive indicator gives its closed form.

Some functions h of a unit depend on its transformed responses y only through one linear
combination t = c'y. With logs, for instance, the share z1 / (z1 + z2) is the logistic function of
y1 - y2. Given the random effects, t is normal. Its mean is called the unit's *location*, and its
standard deviation the *spread*. Then E h and E h^2 are smooth curves in the location, which
``predict/closed_forms/curves.py`` sums over the population.

This file also has the curves that more than one indicator or route uses. In the shapes, b counts
the members (sets of parameter values), C the cells (groups of like units) and K the responses.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..core.arrays import Array
from ..core.quadrature import OVER_UNITS, normal_rule

_PROBIT_TO_LOGIT = 2.0  # a normal distribution function bends about twice as fast as the logistic
_LARGEST_EXPONENT = 300  # the product of two such exponentials does not overflow


@dataclass(frozen=True)
class Curve:
    """The first two moments of a function h of one unit, as functions of the unit's location.

    Attributes
    ----------
    contrast
        ``(K,)``, the coefficients c of the combination t = c'y.
    moments
        ``moments(location, spread)`` returns E h and E h^2 for a normal t.
    has_threshold
        Whether h has a kink or a step, which only the unit's error smooths out.
    offset
        What is taken off the location first, for a threshold that differs by member or by cell.
    coarse
        Whether to integrate only as finely as a bootstrap replicate's prediction needs.
    """

    contrast: Array
    moments: Callable[[Array, Array], tuple[Array, Array]]
    has_threshold: bool = True
    offset: Array | None = None
    coarse: bool = False

    def spread(self, cov: Array) -> Array:
        """Return the standard deviation of t, sqrt(c'Vc), for covariances V ``(..., K, K)``."""
        variance = cov @ self.contrast @ self.contrast
        return np.sqrt(np.maximum(variance, 0))

    def width(self, cov_e: Array) -> float:
        """Return the change in location over which E h bends. Cells much nearer can be pooled.

        The unit is that of the logistic function, whose own width is 1. A threshold is smoothed
        over the spread of the errors, whose covariances are ``cov_e``.
        """
        if not self.has_threshold:
            return 1.0
        return float(self.spread(cov_e).min()) / _PROBIT_TO_LOGIT


def below_moments(threshold: float, location: Array, spread: Array) -> tuple[Array, Array]:
    """Return E h and E h^2 for h = 1 if t < threshold, and else 0. Both are that probability."""
    probability = ndtr((threshold - location) / spread)
    return probability, probability


def proportion_below(contrast: Array, threshold: Array | float) -> Curve:
    """Return the curve of the event c'y < threshold, where that may differ by member or cell.

    A `Curve` gives that probability as a formula of the mean m and standard deviation s of the
    normal c'y. It is Phi((threshold - m) / s). Taking the threshold off m first, as an ``offset``,
    lets one formula with a threshold of 0 serve them all.
    """
    return Curve(contrast, partial(below_moments, 0), offset=np.asarray(threshold))


class LogisticAtNodes(NamedTuple):
    """The logistic function's ``values`` at the ``nodes`` of a quadrature rule with ``weights``."""

    values: Array
    nodes: Array
    weights: Array


def logistic_at_nodes(location: Array, spread: Array) -> LogisticAtNodes:
    """Evaluate 1 / (1 + exp(-location - spread Z)) at quadrature nodes of a standard normal Z.

    ``location`` is ``(..., b, C)``, ``spread`` is ``(b, 1)``, and the values are
    ``(..., b, nodes, C)``.
    """
    nodes, weights = normal_rule(float(spread.max()), OVER_UNITS)
    # The exponential factorises, so one for each cell serves every node.
    by_cell = np.exp(-np.clip(location, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    by_node = np.exp(-np.clip(spread * nodes, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    values = by_cell[..., None, :] * by_node[..., None]
    # The array is large, so the rest is done in place.
    values += 1
    np.reciprocal(values, out=values)
    return LogisticAtNodes(values, nodes, weights)


def _share_moments(location: Array, spread: Array) -> tuple[Array, Array]:
    """Return E h and E h^2 for the logistic function h of a normal variable, by quadrature.

    The variable has the mean ``location`` and the standard deviation ``spread``. If it is log z1 -
    log z2, then h is the share z1 / (z1 + z2). Its moments have no closed form, so each is a
    weighted sum over a few fixed points of the normal distribution.
    """
    shares, _, weights = logistic_at_nodes(location, spread)
    mean = weights @ shares
    mean_square = weights @ np.square(shares, out=shares)
    return mean, mean_square


# The share z1 / (z1 + z2) when both responses are modelled as logs.
SHARE = Curve(np.array([1.0, -1.0]), _share_moments, has_threshold=False)
