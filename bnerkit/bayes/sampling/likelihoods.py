"""The likelihood in ordinary PyMC, with the effects integrated out, and that of any zeros.

`tree_likelihood` is `core.pattern_likelihood`, and serves every model. The paper's also has the
much smaller graph of `size_class_likelihood`. Neither's cost grows with the number of rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ...core.arrays import Array
from ...estimation.logistic import orthogonalise
from ...survey.survey import Survey
from ..libraries import pm, pt
from ..priors import ZERO_COEFFICIENT_SD, ZERO_SPREAD
from ..target import Quadratic
from .variables import Spread, times


def size_class_likelihood(
    quadratic: Quadratic, whitened: Any, effects: Spread, errors: Spread
) -> Any:
    """Return the log density of the transformed responses, under the paper's model."""
    size, count = pm.Data("size", quadratic.size), pm.Data("count", quadratic.count)
    terms = pm.Data(
        "terms", quadratic.terms.reshape(-1, len(quadratic.size), *quadratic.prior.shape)
    )
    augmented = pt.concatenate([whitened, [1.0]])
    scatter = (terms * augmented[:, None] * augmented).sum((-2, -1))
    variance = errors.sigma[:, None] ** 2 + size * effects.sigma[:, None] ** 2
    if effects.rho is None:
        determinant, weighted = variance[0], scatter[0]
    else:
        within, between = (part.rho * part.sigma[0] * part.sigma[1] for part in (errors, effects))
        shared = within + size * between
        determinant = variance[0] * variance[1] - shared**2
        weighted = variance[1] * scatter[0] - shared * scatter[1] + variance[0] * scatter[2]
    constant = len(quadratic.cov_e) * np.log(2 * np.pi)
    return -(count * (constant + pt.log(determinant)) + weighted / determinant).sum() / 2


def tree_likelihood(
    data: Mapping[str, Any], whitened: Any, spreads: Sequence[Spread], scale: Any = None
) -> Any:
    """Return the log density of the responses that are shown, given tensors of `tree_data`."""
    errors, augmented = spreads[-1], pt.concatenate([whitened, [1.0]])
    responses, products = 1 if errors.rho is None else 2, (augmented[:, None] * augmented).ravel()
    zero: Any = data["zero"][0] if responses == 1 else None
    rho = zero if responses == 1 else errors.rho

    def precisions(scales: Any) -> tuple[Symmetric, Any, Any]:
        """Return the precision of a whole row, and of each response alone."""
        sd = errors.sigma if scales is None else (errors.sigma * scales).T
        a, b = 1 / sd[0], 1 + zero if responses == 1 else 1 / sd[1]
        return Symmetric(a * a, -rho * a * b, b * b).over(1 - rho**2), a * a, b * b

    # The squares are summed by domain, and all else by group.
    in_domain = in_group = precisions(scale)
    if scale is not None and "domain_of_cluster" in data:
        in_group = precisions(scale[data["domain_of_cluster"]])
    whole, squares = in_domain[0], times(data["whole_squares"], products)
    deviance = (
        whole.first * squares[0] + 2 * whole.shared * squares[1] + whole.second * squares[2]
    ).sum()
    (whole, *alone), count, sums = (
        in_group,
        data["whole_count"],
        times(data["whole_sums"], augmented),
    )
    log_determinant = pt.log(alone[0] * alone[1] / (1 - rho**2))
    deviance += (count * (responses * np.log(2 * np.pi) - log_determinant)).sum()
    precision, score = [count * entry for entry in whole], list(whole.times(sums[0], sums[1]))
    for k in range(2) if "half_count" in data else ():
        count, squares = data["half_count"][k], times(data["half_squares"][k], products)
        deviance += (in_domain[1 + k] * squares).sum() + (
            count * pt.log(2 * np.pi / alone[k])
        ).sum()
        precision[2 * k] += count * alone[k]
        score[k] += alone[k] * times(data["half_sums"][k], augmented)

    evidence = Evidence(Symmetric(*precision), (score[0], score[1]))
    for spread in spreads[1:-1]:
        of_clusters, evidence = evidence.integrate(Symmetric.of(spread, zero), data["power"])
        deviance += of_clusters
        evidence = evidence.by_domain(data["zero_by_domain"], data["domain_of_cluster"])
    return -(deviance + evidence.integrate(Symmetric.of(spreads[0], zero))[0]) / 2


class Symmetric(NamedTuple):
    """A 2 x 2 matrix as its entries 11, 12 and 22: PyTensor is slow on stacks of small matrices.

    One response is treated as two, of which the second is always zero.
    """

    first: Any
    shared: Any
    second: Any

    @classmethod
    def of(cls, spread: Spread, zero: Any) -> Symmetric:
        """Return the covariance of a level of effects.

        ``zero`` must come from the data. A constant would send PyTensor's rewrites into a loop.
        """
        sigma = spread.sigma
        if spread.rho is None:
            return cls(sigma[0] ** 2, zero, zero)
        return cls(sigma[0] ** 2, spread.rho * sigma[0] * sigma[1], sigma[1] ** 2)

    @property
    def determinant(self) -> Any:
        """The determinant."""
        return self.first * self.second - self.shared**2

    @property
    def adjugate(self) -> Symmetric:
        """The inverse times the determinant."""
        return Symmetric(self.second, -self.shared, self.first)

    def plus(self, factor: Any, other: Symmetric) -> Symmetric:
        """Add a multiple of another."""
        return Symmetric(*(a + factor * b for a, b in zip(self, other, strict=True)))

    def over(self, divisor: Any) -> Symmetric:
        """Divide every entry."""
        return Symmetric(*(entry / divisor for entry in self))

    def times(self, one: Any, two: Any) -> tuple[Any, Any]:
        """Multiply a vector."""
        return self.first * one + self.shared * two, self.shared * one + self.second * two

    def form(self, one: Any, two: Any) -> Any:
        """Return the quadratic form of a vector."""
        return self.first * one**2 + 2 * self.shared * one * two + self.second * two**2


class Evidence(NamedTuple):
    """The log-likelihood of each group's effect: the precision T and the score s of `core.tree`."""

    precision: Symmetric
    score: tuple[Any, Any]

    def integrate(self, cov: Symmetric, power: Any = None) -> tuple[Any, Evidence]:
        """Integrate out effects with this covariance; return their deviance, and what is left.

        In a pseudo-likelihood, each group's counts for its ``power``.
        """
        precision, cov = self.precision, cov if power is None else cov.over(power)
        trace = (
            precision.first * cov.first
            + 2 * precision.shared * cov.shared
            + precision.second * cov.second
        )
        determinant = 1 + trace + precision.determinant * cov.determinant  # of I + T V
        left = cov.plus(cov.determinant, precision.adjugate).over(determinant)
        explained = precision.times(*left.times(*self.score))
        passed = Evidence(
            precision.plus(precision.determinant, cov.adjugate).over(determinant),
            (self.score[0] - explained[0], self.score[1] - explained[1]),
        )
        log_determinant = pt.log(determinant) if power is None else power * pt.log(determinant)
        return (log_determinant - left.form(*self.score)).sum(), passed

    def by_domain(self, zeros: Any, domain: Any) -> Evidence:
        """Add the clusters' evidence to ``zeros`` ``(D, 5)``."""
        sums = pt.inc_subtensor(zeros[domain], pt.stack([*self.precision, *self.score], axis=1))
        return Evidence(Symmetric(sums[:, 0], sums[:, 1], sums[:, 2]), (sums[:, 3], sums[:, 4]))


def zero_data(survey: Survey) -> dict[str, Array]:
    """Lay out the survey as `add_zeros` reads it. Each response with zeros has a row of terms."""
    hurdle = survey.hurdle(survey.weights)
    parts = [orthogonalise(hurdle.terms(k, survey.y)) for k in survey.zeros]
    basis = block_diag(*[basis for basis, _ in parts])
    data = {
        "zero_terms": basis.reshape(len(parts), len(survey.y), -1),
        "zero_to_user": block_diag(*[to_user for _, to_user in parts]),
        "is_zero": 1.0 * np.isnan(survey.y.T[list(survey.zeros)]),
    }
    names = ("domain_of_row", "cluster_of_row")
    return data | {n: x.of_row.astype(np.int32) for n, x in zip(names, survey.levels, strict=False)}


def add_zeros(data: Mapping[str, Any], terms: int) -> None:
    """Add the log odds of a zero, x'gamma plus effects of their own, and what was observed.

    They share no parameter with the sizes, so the two parts can be sampled apart.
    """
    gamma = pm.Normal("zeros_standard", 0.0, ZERO_COEFFICIENT_SD, shape=terms)
    pm.Deterministic("zeros_beta", times(data["zero_to_user"], gamma), dims="zero_term")
    odds = times(data["zero_terms"], gamma)
    for effect, name, level in (("u", "u", "domain"), ("v", "cluster", "cluster")):
        if f"{level}_of_row" in data:
            dims = (level, "zero_response")
            sigma = pm.HalfStudentT(f"zeros_sigma_{name}", 3, ZERO_SPREAD, dims="zero_response")
            standard = pm.Normal(f"zeros_{effect}_standard", 0.0, 1.0, dims=dims)
            effects = pm.Deterministic(f"zeros_{effect}", sigma * standard, dims=dims)
            odds += effects[data[f"{level}_of_row"]].T
    pm.Potential("zeros_likelihood", (data["is_zero"] * odds - pt.softplus(odds)).sum())
