"""One response's density in each area, as masses on an even grid of the transformed response y.

The density is smooth, so a few dozen *nodes* hold it, and Lagrange polynomials interpolate between
them. The function that is averaged need not be smooth. It is evaluated on a finer grid of *points*,
which cuts each step between nodes into equal parts, and is the same for every area.

Shapes in this file: P components of the mixture, b members (draws of the effects or the
parameters), A areas and G nodes.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import Polynomial

from ...core.arrays import Array
from .mixture import Mixture
from .residual_density import ResidualDensity

_NEIGHBOURS = 6  # a point's interpolating polynomial goes through so many nodes on each side
# Under normal errors: the step between nodes, and how far they reach below and above a component's
# mean, all in its standard deviations. The upper tail counts for more, because of exp(y).
_NORMAL_STEP = 0.4
_REACH_BELOW = 6.0
_REACH_ABOVE = 8.5
_LEAST_LOG_DENSITY = -700  # keeps the exponential from underflowing


class MarginalDensity:
    """The density of response ``k`` under a ``mixture``, leaving out the response's zeros.

    Parameters
    ----------
    must_cover
        Values of y that the grid must span too, such as the extremes of the observed units.
    residual_step
        The step in standard deviations of the error, if errors are resampled from the residuals.
        Their density is less smooth than the normal.

    Attributes
    ----------
    start, step
        The nodes are at y = start + step * arange(G).
    masses : (b, A, G)
        The density at each node times the step: the node's share of the area's weight.
    """

    def __init__(self, mixture: Mixture, k: int, must_cover: Array, residual_step: float) -> None:
        """Choose the grid, and put the density of response ``k`` on it.

        Each *component* of the mixture is a pool of similar unsampled units. An area's density is
        f(y) = sum of share * f_c(y) over its components c, where f_c is a normal density, or that
        of the survey's residuals, centred on the component's mean x'beta + u.
        """
        # Adding the errors' covariance gives the mean and sd of y in each component, (P, b).
        with_errors = mixture.with_errors(mixture.density.cov)
        mean = with_errors.mean[..., k]
        sd = np.sqrt(with_errors.cov[..., k, k])

        # `residuals` is None for normal errors. Otherwise errors are resampled from them.
        if mixture.density.residuals is None:
            self.step = _NORMAL_STEP * sd.min()
            y = _nodes(mean - _REACH_BELOW * sd, mean + _REACH_ABOVE * sd, must_cover, self.step)
            deviations = y - mean[..., None]
            density = _normal_density(deviations, sd)
        else:
            errors = ResidualDensity(mixture, k, residual_step)
            self.step = residual_step * errors.error_sd.min()
            y = _nodes(mean + errors.lowest, mean + errors.highest, must_cover, self.step)
            deviations = y - mean[..., None]
            density = errors.at(deviations)

        # `zeros` lists the responses that can be exactly zero.
        if k in mixture.density.zeros:
            density *= _probability_of_nonzero(with_errors, k, deviations, sd)
        self.start = y[0]
        # `average` sums the components of each area, weighted by their shares of it.
        self.masses = mixture.average(density) * self.step

    def points(self, parts: int, beyond: int = 0) -> Array:
        """Return the y that cut each step into ``parts``, with ``beyond`` more past each end.

        These make the finer grid on which functions are evaluated. For nodes at 0 and 1,
        ``parts=2`` and ``beyond=1`` give -0.5, 0, 0.5, 1 and 1.5.
        """
        last_point = (self.masses.shape[-1] - 1) * parts
        return self.start + self.step / parts * np.arange(-beyond, last_point + beyond + 1)

    def integrate(self, function: Callable[[Array], Array], parts: int) -> Array:
        """Integrate a function of y against the density, giving ``(b, A)``.

        The function is evaluated at ``parts`` points in each step. The interpolated density is the
        sum over the nodes of mass times kernel. So the function is integrated against each node's
        kernel just once, and the results serve every area.
        """
        # The kernel is the curve by which interpolation spreads one node's mass around it.
        kernel = _interpolation_kernel(parts).density
        values = function(self.points(parts, beyond=_NEIGHBOURS * parts))
        # Row g holds the function's values at the points that node g's kernel covers.
        values_around_node = sliding_window_view(values, len(kernel))[::parts]
        integral_by_node = values_around_node @ kernel / parts
        return self.masses @ integral_by_node

    def above(self, parts: int) -> Array:
        """Return the mass above each of the `points`, ``(b, A, points)``.

        This is the unsampled units' share of the area above each value of y, from which quantiles
        follow. Each node's mass is multiplied by the part of it that interpolation puts above the
        point.
        """
        members, areas, nodes = self.masses.shape
        flat_masses = self.masses.reshape(-1, nodes)
        flat_above = flat_masses @ _shares_above(nodes, parts)
        return flat_above.reshape(members, areas, -1)


def _nodes(lowest: Array, highest: Array, must_cover: Array, step: float) -> Array:
    """Return even nodes that span every component's range, and a step more than ``must_cover``.

    These are the values of y at which the density is held. ``lowest`` and ``highest`` bound each
    component of the mixture, and ``must_cover`` holds other values to reach, such as observed ones.
    """
    start = min(lowest.min(), must_cover.min(initial=np.inf) - step)
    end = max(highest.max(), must_cover.max(initial=-np.inf) + step)
    count = int((end - start) / step) + 2
    return start + step * np.arange(count)


def _normal_density(deviations: Array, sd: Array) -> Array:
    """Return the N(0, sd^2) density at ``deviations`` ``(P, b, G)``, where ``sd`` is ``(P, b)``.

    The array is large, so each step after the first works in place.
    """
    log_density = np.square(deviations)
    log_density *= (-0.5 / sd**2)[..., None]
    log_density -= np.log(np.sqrt(2 * np.pi) * sd)[..., None]
    np.maximum(log_density, _LEAST_LOG_DENSITY, out=log_density)
    return np.exp(log_density, out=log_density)


def _probability_of_nonzero(with_errors: Mixture, k: int, deviations: Array, sd: Array) -> Array:
    """Return P(response ``k`` is not zero | its y), at each node of the grid: ``(P, b, G)``.

    In a model with zeros, a logistic regression decides whether a unit's response is exactly zero.
    The density of y is multiplied by this probability, so that it counts only the other units.

    Within a *component*, which is a pool of similar units, y and the log odds L of a zero are taken
    to be jointly normal. They covary because both depend on the covariates and the effects. With s
    = (y - E y) / sd and a = Cov(L, s), the regression of L on s gives

        L | y ~ N(E L + a s, Var L - a^2),

    and the result is 1 - E[logistic(L) | y]. If both responses can be zero, it is the sum of two
    such cases: that neither is zero, and that only the other is.

    ``with_errors`` holds each component's mean and covariance of J variables: the responses y,
    errors included, and then the log odds. ``deviations`` ``(P, b, G)`` is y - E y at each node,
    and ``sd`` ``(P, b)`` is the standard deviation of y.
    """
    standardised_y = deviations / sd[..., None]
    loadings = with_errors.cov[..., k] / sd[..., None]  # covariances with the standardised y
    # This does the regression and the averaging. It maps each set of responses that are zero, such
    # as () or (1,), to its probability given s.
    patterns = with_errors.zero_patterns([loadings], [standardised_y])
    nonzero = [probability for zeros, probability in patterns.items() if k not in zeros]
    return sum(nonzero[1:], start=nonzero[0])


class _InterpolationKernel(NamedTuple):
    """How interpolation spreads a unit of mass at one node over the points around it.

    Both the ``density`` and its running integral, ``cumulative``, are given at the points from
    `_NEIGHBOURS` steps below the node to as many above.
    """

    density: Array
    cumulative: Array


@cache
def _interpolation_kernel(parts: int) -> _InterpolationKernel:
    """Return the curve that interpolates 1 at one node and 0 at all others, and its integral.

    The density is known only at the grid's nodes. Between them it is the sum of each node's value
    times this curve, centred on that node. The curve is tabulated at ``parts`` points in each step.

    Within each step, that curve is the node's Lagrange basis polynomial for the nodes around the
    step. Positions are measured from the start of the step, so the node's own position falls by one
    as we move up from each step to the next.
    """
    points_in_step = np.arange(parts) / parts
    nodes = np.arange(1 - _NEIGHBOURS, _NEIGHBOURS + 1)
    density_by_step = []
    cumulative_by_step = []
    integral_so_far = 0.0
    for node in nodes[::-1]:
        # The polynomial that is 0 at every other node, scaled to be 1 at this one.
        basis = Polynomial.fromroots(nodes[nodes != node])
        basis /= basis(node)
        integral = basis.integ()
        density_by_step.append(basis(points_in_step))
        cumulative_by_step.append(integral_so_far + integral(points_in_step))
        integral_so_far += integral(1)

    # At the very last point the curve has returned to 0, and its integral has reached 1.
    density = np.append(density_by_step, 0)
    cumulative = np.append(cumulative_by_step, 1)
    return _InterpolationKernel(density, cumulative)


@lru_cache(maxsize=16)
def _shares_above(node_count: int, parts: int) -> Array:
    """Return the share of each node's mass that lies above each point, ``(G, points)``.

    Interpolation spreads the mass at a node of the grid over the finer points around it, ``parts``
    to a step. The masses times this matrix give one minus the distribution function.
    """
    points = np.arange((node_count - 1) * parts + 1)
    point_of_node = parts * np.arange(node_count)[:, None]
    # The kernel's table starts `_NEIGHBOURS` steps below its node.
    position_in_kernel = points - point_of_node + _NEIGHBOURS * parts
    # Clipping gives a cumulative share of 0 far below the node, and of 1 far above it.
    share_below = _interpolation_kernel(parts).cumulative.take(position_in_kernel, mode="clip")
    return 1 - share_below
