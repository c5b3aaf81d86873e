"""The mean of a function h(z1, z2) of both responses over a mixture, by Gaussian quadrature.

Within a component of the mixture, the transformed responses (y1, y2) are bivariate normal. So they
can be written with two independent standard normals, s and t:

    y2 = mean2 + a2 s,    y1 = mean1 + a1 s + c1 t.

The *outer* integral is over s, which sets y2. The *inner* one is over t, which sets y1 given y2.
The coefficients a and c are the *loadings*: each variable's covariance with s and with t.

Shapes in this file: P components, b members (draws of the effects or the parameters), A areas,
n outer nodes and m inner nodes. J counts the responses together with any log odds of zeros.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from scipy.special import ndtr, ndtri

from ...core.arrays import Array
from ...core.matrices import root
from ...indicators.indicator import UnitMean
from ...survey.keys import number_distinct
from ...survey.transforms import Transform
from .mixture import Mixture, ZeroPattern

# Resampled residuals are binned, with as many bins in this many standard deviations as a normal
# error would have nodes. A bin is narrow, so it gets only a fraction of those nodes.
_SPAN_OF_BINS = 6
_NODE_REDUCTION_IN_BIN = 4
_FEWEST_NODES_IN_BIN = 2
_RIDGE = 1e-9  # a share of the error variance, so that a bin with one residual has some variance
_LEAST_CONDITIONAL_VARIANCE = 1e-12  # of y1 given y2, as a share of the variance of y1
_TINY = 1e-150  # in place of a divisor of zero
_FARTHEST_JUMP = 9  # in standard deviations, so that each side keeps a positive probability
_NEGLIGIBLE_WEIGHT = 1e-13


class _Rule(NamedTuple):
    """A quadrature rule for a standard normal T: E f(T) is about sum(weights * f(nodes))."""

    nodes: Array
    weights: Array


class _ResidualBins(NamedTuple):
    """Each bin's ``probability`` (bins,), ``mean`` (bins, 2) and covariance (bins, 2, 2)."""

    probability: Array
    mean: Array
    cov: Array


def joint_mean(
    term: UnitMean, mixture: Mixture, transforms: tuple[Transform, ...], nodes: int
) -> Array:
    """Return the mixture's part of each area's mean of h ``(b, A)``, with ``nodes`` on each axis.

    Here h is ``term``, a function of both responses of one unit. The ``mixture`` is the
    distribution of the unsampled units, with a bivariate normal for each pool of similar ones. E h
    is found in each by Gaussian quadrature, and the results are weighted by their shares of the
    area.

    Errors that are resampled from the residuals are approximated by a mixture of narrow normals,
    so that the same quadrature serves.
    """
    density = mixture.density
    if density.residuals is None:
        # Normal errors. Adding their covariance to that of x'beta + u gives the moments of y.
        with_errors = mixture.with_errors(density.cov)
        return mixture.average(_component_means(term, with_errors, transforms, nodes))

    # The standardised residuals (residuals, 2), and the chance that each one is drawn.
    residuals, probabilities = density.residuals
    bins = _bin_residuals(residuals, probabilities, density.cov[0], width=_SPAN_OF_BINS / nodes)
    # The bins make a new first axis, before those of the components and the members.
    with_errors = mixture.with_errors(bins.cov[:, None, None], bins.mean[:, None, None])
    nodes_in_bin = max(_FEWEST_NODES_IN_BIN, nodes // _NODE_REDUCTION_IN_BIN)
    means_by_bin = _component_means(term, with_errors, transforms, nodes_in_bin)
    return mixture.average(np.tensordot(bins.probability, means_by_bin, axes=1))


def _bin_residuals(
    standardised: Array, probabilities: Array, cov_e: Array, width: float
) -> _ResidualBins:
    """Sort ``standardised`` residuals (residuals, 2) into square bins of this ``width``.

    Gaussian quadrature needs normal errors. So `joint_mean` treats each bin as one narrow normal
    distribution, with the probability, mean and covariance that are returned here.

    The bins' moments are those of the errors, which are the residuals rescaled to have the
    covariance ``cov_e``.
    """
    is_possible = probabilities > 0
    standardised = standardised[is_possible]
    probabilities = probabilities[is_possible]
    # Residuals share a bin if floor(residual / width) agrees in both coordinates. `number_distinct`
    # numbers the bins that occur, from zero.
    one_group = np.zeros(len(standardised), int)
    bin_index, _ = number_distinct(one_group, np.floor(standardised.T / width))
    bin_probability = np.bincount(bin_index, probabilities)

    # `root` is the Cholesky factor.
    errors = root(cov_e) @ standardised.T  # (2, residuals)
    sums = np.array([np.bincount(bin_index, probabilities * error) for error in errors])
    means = sums / bin_probability
    deviations = errors - means[:, bin_index]

    covs = np.empty((2, 2, len(bin_probability)))
    for i, j in np.ndindex(2, 2):
        products = probabilities * deviations[i] * deviations[j]
        covs[i, j] = np.bincount(bin_index, products) / bin_probability
    ridge = _RIDGE * cov_e * np.eye(2)
    return _ResidualBins(bin_probability, means.T, covs.T + ridge)


def _component_means(
    term: UnitMean, with_errors: Mixture, transforms: tuple[Transform, ...], node_count: int
) -> Array:
    """Return E h(z1, z2) in each normal component, ``(..., P, b)``, by a double sum over nodes.

    A component is a pool of similar units, whose (y1, y2) is bivariate normal. That is written with
    two independent standard normals: s (*outer*) sets y2, and t (*inner*) sets y1 given y2. The
    *loadings* are the coefficients on s and t.

    The sum is over the outer nodes s_i and the inner nodes t_j, of w_i w_j h(z1, z2), where z is y
    with its transformation undone. If h jumps at a known z1, as at a poverty line, the inner nodes
    are placed on each side of the jump. If responses can be zero, h is first averaged over which of
    them are.
    """
    has_zeros = bool(with_errors.density.zeros)
    # `with_errors.mean` and `.cov` are each component's moments of y1, y2 and any log odds of
    # zeros. So y2 = mean2 + outer[1] s, and y1 = mean1 + outer[0] s + inner[0] t.
    outer_loadings, inner_loadings = _loadings(with_errors.cov)
    outer = _gauss_hermite(node_count)

    # At each outer node, (..., n): the second response, and the distribution of y1 given it.
    y2 = with_errors.mean[..., 1, None] + outer_loadings[..., 1, None] * outer.nodes
    z2 = transforms[1].inverse(y2)
    y1_mean = with_errors.mean[..., 0, None] + outer_loadings[..., 0, None] * outer.nodes
    y1_sd = inner_loadings[..., 0, None]

    # The z1 at which h steps from one value to another, given z2, or None if none is known.
    z1_at_jump = term._step_in_first_response(z2)
    if z1_at_jump is None:
        inner = outer
    else:
        y1_at_jump = _transform_threshold(transforms[0], z1_at_jump)
        t_at_jump = (y1_at_jump - y1_mean) / np.maximum(y1_sd, _TINY)
        # h is constant on each side of its jump, but the probability of a zero is not.
        nodes_per_side = node_count // 2 + 1 if has_zeros else 1
        inner = _rule_around_jump(t_at_jump, nodes_per_side)
    z1 = transforms[0].inverse(y1_mean[..., None] + y1_sd[..., None] * inner.nodes)

    shape = z1.shape  # (..., n, m)
    z = [_flatten_nodes(z1, shape), _flatten_nodes(z2[..., None], shape)]
    if has_zeros:
        nodes = [_flatten_nodes(outer.nodes[:, None], shape), _flatten_nodes(inner.nodes, shape)]
        # At each pair of nodes, the probability of each set of responses that may be zero.
        patterns = with_errors.zero_patterns([outer_loadings, inner_loadings], nodes)
        values = _average_over_zeros(term, z, patterns)
    else:
        values = term._unit_values(z)
    weights = outer.weights[:, None] * inner.weights
    return np.einsum("...ij,...ij->...", np.reshape(values, shape), weights)


def _loadings(cov: Array) -> tuple[Array, Array]:
    """Return the loadings ``(..., J)`` on s and on t, of variables with this covariance matrix.

    They are the first two columns of its Cholesky factor, when y2 is taken before y1.

    Here s and t are the independent standard normals over which we integrate: s sets y2, and t sets
    y1 given y2. A variable's loading is its regression coefficient on one of them. The variables
    are y1, y2, and then any log odds of zeros.

    For a variable v, the outer loading is Cov(v, y2) / sd(y2), and the inner one is Cov(v, y1 | y2)
    / sd(y1 | y2). With variances of 1 and a correlation r, y1 has the loadings r and sqrt(1 - r^2),
    and y2 has 1 and 0.
    """
    y2_sd = np.sqrt(cov[..., 1, 1, None])
    outer = cov[..., 1] / y2_sd

    cov_with_y1_given_y2 = cov[..., 0] - outer * outer[..., :1]
    least_variance = _LEAST_CONDITIONAL_VARIANCE * cov[..., 0, :1]
    y1_variance_given_y2 = np.maximum(cov_with_y1_given_y2[..., :1], least_variance)
    inner = cov_with_y1_given_y2 / np.sqrt(y1_variance_given_y2)
    return outer, inner


def _flatten_nodes(values: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast to ``shape`` ``(..., n, m)``, and put all n m pairs of nodes along one axis.

    There are n nodes for one response and m for the other. An indicator's function expects one axis
    of units, so each pair of nodes is passed to it as if it were a unit.
    """
    return np.broadcast_to(values, shape).reshape(*shape[:-2], -1)


def _average_over_zeros(
    term: UnitMean, z: list[Array], patterns: dict[ZeroPattern, Array]
) -> Array:
    """Return the expected h at each node, over the ``patterns`` in which responses may be zero.

    Here h is ``term``. ``patterns`` maps each set of responses that are zero, such as () or (0, 1),
    to its probability at each node. Those responses are set to zero in ``z``, and h is weighted by
    that probability.
    """
    expected = np.zeros(1)
    for zeros, probability in patterns.items():
        responses = list(z)
        for k in zeros:
            responses[k] = np.zeros_like(z[k])
        expected = expected + probability * term._unit_values(responses)
    return expected


def _transform_threshold(transform: Transform, z: Array) -> Array:
    """Return y = g(z), or minus infinity where z is at or below the least value that g allows.

    This puts a threshold, such as a poverty line, on the model's scale. No unit can lie below one
    that is out of range, as minus infinity expresses. A valid value stands in for it meanwhile, so
    that g (a log, say) raises no warning.
    """
    is_in_range = z > transform.lower
    any_valid_z = transform.inverse(np.zeros(1))
    y = transform.forward(np.where(is_in_range, z, any_valid_z))
    return np.where(is_in_range, y, -np.inf)


def _rule_around_jump(jump: Array, nodes_per_side: int) -> _Rule:
    """Return a rule ``(..., 2 * nodes_per_side)`` for a function with a step at ``jump`` ``(...)``.

    Gaussian quadrature needs a smooth function, so each side gets a rule of its own. It is the
    Gauss-Legendre rule for the tail probability, which is uniformly distributed.

    A *rule* is nodes and weights with which sum(weights * f(nodes)) is about E f(T), for a standard
    normal T. Let P = Phi(jump), and let v be a Legendre node moved into (0, 1). The nodes below the
    jump are Phi^-1(P v), with weights that add up to P. Those above are found likewise from 1 - P.
    SciPy calls Phi ``ndtr``, and its inverse ``ndtri``.
    """
    nodes, weights = leggauss(nodes_per_side)  # on (-1, 1), with weights that add up to 2
    fractions = (nodes + 1) / 2
    jump = np.clip(jump, -_FARTHEST_JUMP, _FARTHEST_JUMP)[..., None]
    probability_below = ndtr(jump)
    probability_above = ndtr(-jump)

    nodes_below = ndtri(probability_below * fractions)
    nodes_above = -ndtri(probability_above * fractions)
    weights_below = probability_below * weights / 2
    weights_above = probability_above * weights / 2
    return _Rule(
        nodes=np.concatenate([nodes_below, nodes_above], axis=-1),
        weights=np.concatenate([weights_below, weights_above], axis=-1),
    )


@cache
def _gauss_hermite(count: int) -> _Rule:
    """Return the Gauss-Hermite rule with ``count`` nodes, less any of negligible weight.

    For a standard normal T, sum(weights * f(nodes)) is then about E f(T). The weights add up to 1.
    """
    nodes, weights = hermegauss(count)
    is_kept = weights > _NEGLIGIBLE_WEIGHT
    return _Rule(nodes[is_kept], weights[is_kept] / weights[is_kept].sum())
