"""The unsampled units of some areas, given their random effects, as a mixture distribution.

A unit's *locations* are x'beta + u for each response, and then the log odds of a zero for each
response that has zeros. Each *component* of the mixture holds units whose locations are nearly the
same (see ``components.py``), and takes those locations to be normal. Its covariance covers whatever
differs between its units: their covariates, and the effects of many clusters. A unit of the
component is a draw from that normal distribution, plus its error.

Shapes in this file: P components, b members (draws of the effects or the parameters), A areas,
K responses, J locations and n quadrature nodes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ...core.arrays import Array
from ...core.laws import Density, Law
from ...core.quadrature import OVER_EFFECTS, normal_rule

ZeroPattern: TypeAlias = tuple[int, ...]  # the positions of a unit's responses that are zero

_LARGEST_LOG_ODDS = 300  # keeps their exponential finite
_NEGLIGIBLE_SD = 1e-3  # log odds that vary less than this are treated as known


def density_of(law: Law) -> Density:
    """Return a distribution's density. `can_integrate` has made sure that it offers one.

    A `Density` describes a unit given its effects, in the form that integration needs. Its
    ``linear[0]`` is the regression of the responses, and any further ones are for the log odds of
    zeros.
    """
    density = law.density()
    assert density is not None
    return density


@dataclass(frozen=True)
class Mixture:
    """A mixture of P normal components, for each of b members.

    Attributes
    ----------
    density
        The description of the errors and the zeros.
    mean, cov : (..., P, b, J), (..., P, b, J, J)
        The moments of each component's locations. They leave out the errors until `with_errors`.
    error_scale : (P or 1, b or 1, K)
        The factor by which each component's errors are multiplied.
    shares : (A, P)
        Each component's share of its area's weight. An area's shares add up to less than 1 if some
        of its units were sampled.
    """

    density: Density
    mean: Array
    cov: Array
    error_scale: Array
    shares: csr_array

    def average(self, values: Array) -> Array:
        """Sum the components' values ``(P, b, ...)`` times their shares, giving ``(b, A, ...)``.

        A component is a pool of similar unsampled units. So if ``values`` are their means of some
        function, the result is the unsampled units' part of each area's mean.
        """
        # `shares` is a sparse (A, P) matrix, and multiplies only two-dimensional arrays.
        flat_values = values.reshape(len(values), -1)
        flat_totals = self.shares @ flat_values
        totals = flat_totals.reshape(-1, *values.shape[1:])
        return np.swapaxes(totals, 0, 1)

    def with_errors(self, cov_e: Array, mean_e: Array | None = None) -> Mixture:
        """Add normal errors, so that the first K of the J variables are the responses y.

        The errors have the covariance ``cov_e`` ``(..., b, K, K)``, and the mean ``mean_e`` or
        zero, before they are multiplied by ``error_scale``. The log odds get no error.

        Before this, ``mean`` and ``cov`` describe how x'beta + u varies among the similar units
        that make up a component. An error is independent of that, so its mean and its covariance
        are simply added. ``error_scale`` is 1 unless domains have error variances of their own.
        """
        scale = self.error_scale
        log_odds_count = self.mean.shape[-1] - scale.shape[-1]
        scaled_cov = cov_e * scale[..., None] * scale[..., None, :]
        cov = self.cov + _append_zeros(scaled_cov, log_odds_count, axes=2)
        if mean_e is None:
            return replace(self, cov=cov)
        mean = self.mean + _append_zeros(mean_e * scale, log_odds_count, axes=1)
        return replace(self, mean=mean, cov=cov)

    def zero_patterns(
        self, loadings: Sequence[Array], nodes: Sequence[Array]
    ) -> dict[ZeroPattern, Array]:
        """Return the probability ``(..., n)`` of each pattern of zeros, given y at some nodes.

        In a model with zeros, a *pattern* lists the responses of a unit that are exactly zero, such
        as () or (0, 1). An integral over y must weight each pattern by its probability at that y.

        Call it after `with_errors`. The nodes are values of one or two independent standard
        normals, which determine y. For each of those, ``nodes`` has its values ``(..., n)``, and
        ``loadings`` has its covariances ``(..., J)`` with the J variables.

        The responses are taken in turn, by the chain rule: each splits every pattern so far into
        one in which it is zero, and one in which it is not.

        With p0 the probability that response 0 is zero, and p1 that of response 1 given the case,
        () gets (1 - p0)(1 - p1), (0,) gets p0 (1 - p1), and so on.
        """
        probabilities: dict[ZeroPattern, Array] = {(): np.ones(1)}
        # `density.zeros` lists the responses that can be zero.
        for position, response in enumerate(self.density.zeros):
            extended = {}
            for pattern, probability in probabilities.items():
                of_zero = self._probability_of_zero(position, pattern, loadings, nodes)
                extended[pattern] = probability * (1 - of_zero)
                extended[(*pattern, response)] = probability * of_zero
            probabilities = extended
        return probabilities

    def _probability_of_zero(
        self,
        position: int,
        earlier_zeros: ZeroPattern,
        loadings: Sequence[Array],
        nodes: Sequence[Array],
    ) -> Array:
        """Return the probability that response ``density.zeros[position]`` is zero, at each node.

        Its log odds are its own location, plus a constant if the other response is among the
        ``earlier_zeros``, or else plus a slope times the other's y. That is a linear combination
        of the J normal variables, and so it is normal given the nodes too.

        Those variables are the responses y and then the log odds. ``nodes`` are values of the
        standard normals that determine y, and ``loadings`` the variables' covariances with those.
        The probability is the mean of the logistic function over what is still unknown.

        In symbols, the log odds are L = c'v + constant for the variables v. With the slopes a_i =
        Cov(L, s_i) on the standard normals s_i, L given those is normal, with the mean E L +
        sum(a_i s_i) and the variance c' cov c - sum(a_i^2).
        """
        responses = self.error_scale.shape[-1]
        other_response = responses - 1 - self.density.zeros[position]
        # `on_other` holds, by member, two coefficients of the logistic regression for this zero.
        shift_if_other_is_zero, slope_on_other = self.density.on_other[position].T

        # This is c, (b, J). It picks the response's own log odds, which follow the K responses.
        combination = np.zeros((len(slope_on_other), self.mean.shape[-1]))
        combination[:, responses + position] = 1
        if other_response in earlier_zeros:
            mean = (self.mean * combination).sum(-1) + shift_if_other_is_zero
        else:
            combination[:, other_response] = slope_on_other
            mean = (self.mean * combination).sum(-1)
        variance = np.einsum("...i,...ij,...j->...", combination, self.cov, combination)

        # Condition on the nodes, by regressing the log odds on each standard normal.
        slopes = [(loading * combination).sum(-1) for loading in loadings]
        shift = sum(slope[..., None] * node for slope, node in zip(slopes, nodes, strict=True))
        explained_variance = sum(slope**2 for slope in slopes)
        return _logistic_normal_mean(mean[..., None] + shift, variance - explained_variance)


def _append_zeros(values: Array, count: int, axes: int) -> Array:
    """Lengthen each of the last ``axes`` axes by ``count`` zeros.

    This pads the errors' mean or covariance to cover the log odds of zeros, which have no error.
    """
    padding = np.zeros((values.ndim, 2), dtype=int)  # before and after, for each axis
    padding[-axes:, 1] = count
    return np.pad(values, padding)


def _logistic_normal_mean(mean: Array, variance: Array) -> Array:
    """Return E[1 / (1 + exp(-X))] for a normal X, by quadrature.

    X has the ``mean`` ``(..., n)`` and the ``variance`` ``(...)``.

    This is the probability of a zero when its log odds X are uncertain. It has no closed form.

    So it is taken as sum(weight * logistic(mean - sd * node)), over nodes and weights that
    represent a standard normal. The nodes are symmetric, so their sign does not matter.
    """
    sd = np.sqrt(np.maximum(variance, 0))[..., None]
    odds_against = np.exp(-np.clip(mean, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))
    if not (sd > _NEGLIGIBLE_SD).any():
        return 1 / (1 + odds_against)

    nodes, weights = normal_rule(float(sd.max(initial=0)), OVER_EFFECTS)
    probability = np.zeros(np.broadcast_shapes(mean.shape, sd.shape))
    for node, weight in zip(nodes, weights, strict=True):
        probability += weight / (1 + odds_against * np.exp(sd * node))
    return probability
