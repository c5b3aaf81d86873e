"""The normal likelihood in ordinary PyMC, with the random effects integrated out.

`tree_likelihood` serves every model, by the method of `core.tree`. The paper's model also has the
much smaller graph of `size_class_likelihood`. Both read only sums over units, which `target`
prepares as functions of the whitened coefficients w. So neither's cost grows with the sample.

A *deviance* is -2 times a log density. The *groups* are the clusters or, without them, the domains.

A *precision* is an inverse covariance. As a function of a group's effect a, its log-likelihood is
s'a - a'Ta / 2 plus a constant, and T is called its precision and s its *score*. The whitened
coefficients w are beta after centring and rescaling. Residuals are linear in ``[w, 1]``, so the
data hold a vector for each sum of residuals, and a matrix for each sum of their squares. Keys that
begin ``whole_`` describe the units with every response, and ``half_`` those with only one. A
`Spread` holds the standard deviations and correlation of some effects or errors.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..libraries import Tensor, pm, pt
from ..target import Quadratic
from .variables import Spread, times, with_one


def size_class_likelihood(
    quadratic: Quadratic, whitened: Tensor, effects: Spread, errors: Spread
) -> Tensor:
    """Return the log density of the transformed responses, under the paper's model.

    The residuals split into independent normal vectors: the domains' means times sqrt(size), and
    the contrasts within domains, whose size is 0. A size class has the ``count`` vectors with the
    covariance V = Ve + size Vu. With K responses, and R the sum of the vectors' outer products, its
    deviance is count (K log 2 pi + log|V|) + tr(V^-1 R).
    """
    size = pm.Data("size", quadratic.size)
    count = pm.Data("count", quadratic.count)
    classes = len(quadratic.size)
    terms = pm.Data("terms", quadratic.terms.reshape(-1, classes, *quadratic.prior.shape))

    # For each class, R11; and with two responses, 2 R21 and R22.
    augmented = with_one(whitened)
    scatter = (terms * augmented[:, None] * augmented).sum((-2, -1))
    variance = errors.sigma[:, None] ** 2 + size * effects.sigma[:, None] ** 2
    # V^-1 is its adjugate over its determinant, so tr(V^-1 R) is adjugate_trace / determinant.
    if effects.rho is None or errors.rho is None:
        determinant = variance[0]
        adjugate_trace = scatter[0]
    else:
        error_covariance = errors.rho * errors.sigma[0] * errors.sigma[1]
        effect_covariance = effects.rho * effects.sigma[0] * effects.sigma[1]
        covariance = error_covariance + size * effect_covariance
        determinant = variance[0] * variance[1] - covariance**2
        adjugate_trace = (
            variance[1] * scatter[0] - covariance * scatter[1] + variance[0] * scatter[2]
        )
    constant = len(quadratic.cov_e) * np.log(2 * np.pi)
    deviance = count * (constant + pt.log(determinant)) + adjugate_trace / determinant
    return -deviance.sum() / 2


def tree_likelihood(
    data: Mapping[str, Tensor],
    whitened: Tensor,
    spreads: Sequence[Spread],
    scale: Tensor | None = None,
) -> Tensor:
    """Return the log density of the observed responses, given tensors of `tree_data`.

    It starts from the units' deviance with all effects at zero. Then it integrates out the effects
    of any clusters, and then of the domains. ``spreads`` describes the domains, any clusters, and
    the errors. ``scale`` (D, K) multiplies the errors' standard deviations in each domain.
    """
    zero = data["zero"][0] if "zero" in data else None  # needed only with one response
    deviance, of_groups = _units_deviance(data, whitened, spreads[-1], scale, zero)

    has_clusters = len(spreads) == 3
    if has_clusters:
        cluster_cov = Symmetric.covariance(spreads[1], zero)
        cluster_deviance, of_clusters = of_groups.integrate(cluster_cov, data["power"])
        deviance += cluster_deviance
        of_domains = of_clusters.by_domain(data["zero_by_domain"], data["domain_of_cluster"])
    else:
        of_domains = of_groups

    domain_deviance, _ = of_domains.integrate(Symmetric.covariance(spreads[0], zero))
    return -(deviance + domain_deviance) / 2


def _units_deviance(
    data: Mapping[str, Tensor],
    whitened: Tensor,
    errors: Spread,
    scale: Tensor | None,
    zero: Tensor | None,
) -> tuple[Tensor, EffectLikelihood]:
    """Return the units' deviance with no effects, and what they say about each group's effect.

    A unit with residual r and error precision P adds r'Pr - log|P| and a constant to the deviance.
    It adds P to its group's precision, and P r to its group's score.

    This is the first step of `tree_likelihood`, which then integrates the effects out. ``scale``
    holds any domain-specific factors on the errors' standard deviations, and ``zero`` fills in for
    the second response of a model with one.
    """
    responses = 1 if errors.rho is None else 2
    augmented = with_one(whitened)
    products = (augmented[:, None] * augmented).ravel()
    # The sums of squares are kept by domain, and all other sums by group.
    by_domain = _error_precisions(errors, scale, zero)
    by_group = by_domain
    if scale is not None and "domain_of_cluster" in data:
        by_group = _error_precisions(errors, scale[data["domain_of_cluster"]], zero)

    # The units that have every response.
    count = data["whole_count"]
    sums = times(data["whole_sums"], augmented)
    squares = times(data["whole_squares"], products)
    deviance = by_domain.joint.trace_with(Symmetric(squares[0], squares[1], squares[2])).sum()
    deviance += (count * (responses * np.log(2 * np.pi) - by_group.log_determinant)).sum()
    precision = [count * entry for entry in by_group.joint]
    score = list(by_group.joint.times(sums[0], sums[1]))

    # The units that have only response k.
    if "half_count" in data:
        for k in range(2):
            count = data["half_count"][k]
            squares = times(data["half_squares"][k], products)
            normalising = count * pt.log(2 * np.pi / by_group.alone[k])
            deviance += (by_domain.alone[k] * squares).sum() + normalising.sum()
            precision[2 * k] += count * by_group.alone[k]  # the entry 11 or 22
            score[k] += by_group.alone[k] * times(data["half_sums"][k], augmented)
    return deviance, EffectLikelihood(Symmetric(*precision), (score[0], score[1]))


class _ErrorPrecisions(NamedTuple):
    """The inverse of Ve, the log of its determinant, and 1 / variance of each response alone."""

    joint: Symmetric
    log_determinant: Tensor
    alone: tuple[Tensor, Tensor]


def _error_precisions(
    errors: Spread, scales: Tensor | None, zero: Tensor | None
) -> _ErrorPrecisions:
    """Invert the errors' covariance: once, or for each row of the ``scales`` ``(groups, K)``.

    One response gets a second, with a variance of 1 and no correlation, which changes nothing.
    """
    sd = errors.sigma if scales is None else (errors.sigma * scales).T
    inverse_sd1 = 1 / sd[0]
    if errors.rho is None:
        assert zero is not None
        inverse_sd2 = 1 + zero
        rho = zero
    else:
        inverse_sd2 = 1 / sd[1]
        rho = errors.rho
    alone = (inverse_sd1 * inverse_sd1, inverse_sd2 * inverse_sd2)
    joint = Symmetric(alone[0], -rho * inverse_sd1 * inverse_sd2, alone[1]).over(1 - rho**2)
    return _ErrorPrecisions(joint, pt.log(alone[0] * alone[1] / (1 - rho**2)), alone)


class Symmetric(NamedTuple):
    """A symmetric 2 x 2 matrix as its entries 11, 12 and 22, which may each vary by group.

    PyTensor is slow on stacks of small matrices. One response is treated as two, of which the
    second is always zero.
    """

    first: Tensor
    shared: Tensor
    second: Tensor

    @classmethod
    def covariance(cls, spread: Spread, zero: Tensor | None) -> Symmetric:
        """Return the covariance of a level of effects.

        One response needs a ``zero`` from the data. A constant would send PyTensor's rewrites into
        a loop.
        """
        sigma = spread.sigma
        if spread.rho is None:
            assert zero is not None
            return cls(sigma[0] ** 2, zero, zero)
        return cls(sigma[0] ** 2, spread.rho * sigma[0] * sigma[1], sigma[1] ** 2)

    @property
    def determinant(self) -> Tensor:
        """The determinant."""
        return self.first * self.second - self.shared**2

    @property
    def adjugate(self) -> Symmetric:
        """The inverse times the determinant."""
        return Symmetric(self.second, -self.shared, self.first)

    def plus(self, factor: Tensor, other: Symmetric) -> Symmetric:
        """Return this matrix plus ``factor`` times another."""
        return Symmetric(
            self.first + factor * other.first,
            self.shared + factor * other.shared,
            self.second + factor * other.second,
        )

    def over(self, divisor: Tensor) -> Symmetric:
        """Divide every entry."""
        return Symmetric(self.first / divisor, self.shared / divisor, self.second / divisor)

    def times(self, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
        """Return this matrix times the vector (x1, x2)."""
        return self.first * x1 + self.shared * x2, self.shared * x1 + self.second * x2

    def quadratic_form(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Return x'Ax, for this matrix A and the vector x = (x1, x2)."""
        return self.first * x1**2 + 2 * self.shared * x1 * x2 + self.second * x2**2

    def trace_with(self, other: Symmetric) -> Tensor:
        """Return the trace of this matrix times another."""
        return (
            self.first * other.first + 2 * self.shared * other.shared + self.second * other.second
        )


class EffectLikelihood(NamedTuple):
    """What the data say about each group's total effect a: the log-likelihood s'a - a'Ta / 2.

    T is its ``precision``, and s its ``score``.
    """

    precision: Symmetric
    score: tuple[Tensor, Tensor]

    def integrate(
        self, cov: Symmetric, power: Tensor | None = None
    ) -> tuple[Tensor, EffectLikelihood]:
        """Integrate out each group's own effect, whose covariance is V.

        Given the data, that effect has the covariance C = V (I + T V)^-1. The integral adds
        log|I + T V| - s'Cs to the deviance. What remains is a likelihood of the effect one level
        up, with the precision (I + T V)^-1 T and the score s - T C s. Returns those two results.

        In a pseudo-likelihood each group counts ``power`` times. That divides V, and multiplies the
        log determinant.
        """
        precision = self.precision
        if power is not None:
            cov = cov.over(power)
        # For 2 x 2 matrices, these identities need no inverse of T or V, which may be singular.
        determinant = 1 + precision.trace_with(cov) + precision.determinant * cov.determinant
        conditional_cov = cov.plus(cov.determinant, precision.adjugate).over(determinant)
        remaining_precision = precision.plus(precision.determinant, cov.adjugate).over(determinant)

        conditional_mean = conditional_cov.times(*self.score)
        explained = precision.times(*conditional_mean)
        remaining_score = (self.score[0] - explained[0], self.score[1] - explained[1])

        log_determinant = pt.log(determinant)
        if power is not None:
            log_determinant = power * log_determinant
        deviance = (log_determinant - conditional_cov.quadratic_form(*self.score)).sum()
        return deviance, EffectLikelihood(remaining_precision, remaining_score)

    def by_domain(self, zeros: Tensor, domain: Tensor) -> EffectLikelihood:
        """Sum the clusters' precisions and scores within each ``domain``, into ``zeros`` (D, 5).

        Given their domain's effect the clusters are independent, so their log-likelihoods of it add
        up. The five columns are the precision's three entries and the score's two.
        """
        entries = pt.stack([*self.precision, *self.score], axis=1)
        # This adds each cluster's row to its domain's, and returns the whole (D, 5) array.
        sums = pt.inc_subtensor(zeros[domain], entries)
        precision = Symmetric(sums[:, 0], sums[:, 1], sums[:, 2])
        return EffectLikelihood(precision, (sums[:, 3], sums[:, 4]))
