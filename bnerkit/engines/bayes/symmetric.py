"""Symmetric 2 x 2 matrices as their three entries: PyTensor is slow on stacks of small matrices.

One response is treated as two, of which the second is always zero and adds only a constant.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from .libraries import pt
from .named import Spread


class Symmetric(NamedTuple):
    """The entries 11, 12 and 22, each a tensor."""

    first: Any
    shared: Any
    second: Any

    @classmethod
    def of(cls, spread: Spread, zero: Any, absent: float) -> Symmetric:
        """Return a covariance; one response has ``absent`` for the second's variance.

        ``zero`` must come from the data. A constant would send PyTensor's rewrites into a loop.
        """
        sigma = spread.sigma
        if spread.rho is None:
            return cls(sigma[0] ** 2, zero, zero + absent)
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
    """What groups tell of their effects: the precision T and the score s of `core.tree`."""

    precision: Symmetric
    score: tuple[Any, Any]

    def integrate(self, cov: Symmetric) -> tuple[Any, Evidence]:
        """Integrate out effects with this covariance; return their deviance, and what is left."""
        own = self.precision
        trace = own.first * cov.first + 2 * own.shared * cov.shared + own.second * cov.second
        determinant = 1 + trace + own.determinant * cov.determinant  # of I + T V
        left = cov.plus(cov.determinant, own.adjugate).over(determinant)
        explained = own.times(*left.times(*self.score))
        passed = Evidence(
            own.plus(own.determinant, cov.adjugate).over(determinant),
            (self.score[0] - explained[0], self.score[1] - explained[1]),
        )
        return (pt.log(determinant) - left.form(*self.score)).sum(), passed

    def by_domain(self, zeros: Any, domain: Any) -> Evidence:
        """Add the clusters' evidence to ``zeros`` ``(D, 5)``."""
        sums = pt.inc_subtensor(zeros[domain], pt.stack([*self.precision, *self.score], axis=1))
        return Evidence(Symmetric(sums[:, 0], sums[:, 1], sums[:, 2]), (sums[:, 3], sums[:, 4]))
