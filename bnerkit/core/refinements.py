"""What a model may add to the paper's law: scales by domain, the residuals' shape, and zeros."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .grouping import Grouping, quotient
from .laws import ClusterEffects, Effects, Errors, Law, Residuals, Zeros
from .logistic import LogisticFit, fit_logistic
from .matrices import Array, diagonal_matrix, transpose
from .noise import logistic
from .scales import estimate_scales


@dataclass(frozen=True)
class Refinements:
    """The additions for b members. Each has the survey's D domains, then one without a sample.

    Attributes
    ----------
    scales : the logs of the error scales.
    residuals : errors of unit covariance.
    converged : (b,) or True
    """

    scales: Effects | None = None
    residuals: Residuals | None = None
    zeros: tuple[Zeros, ...] = ()
    converged: Array | bool = True

    def take(self, rows: slice) -> Refinements:
        """Select members."""
        return Refinements(
            self.scales and self.scales.take(rows),
            self.residuals and self.residuals.take(rows),
            tuple(part.take(rows) for part in self.zeros),
        )

    def added_to(self, law: Law, sampled: Array) -> Law:
        """Refine a law whose domains have these positions in the survey, or -1."""
        return replace(
            law,
            errors=law.errors
            if self.residuals is None
            else replace(self.residuals, cov=law.errors.cov),
            scales=self.scales and self.scales.in_domains(sampled),
            zeros=tuple(replace(part, odds=part.odds.in_domains(sampled)) for part in self.zeros),
        )

    def before_sampling(self, law: Law) -> Law:
        """Refine a law in which every domain and cluster is fresh."""
        return self.added_to(law, np.full(law.effects.mean.shape[1], -1)).with_fresh_clusters()


@dataclass(frozen=True)
class Refiner:
    """Which additions a model has, with the survey's arrays from which they are estimated.

    Attributes
    ----------
    x : (n, p) the terms, in the user's coding.
    zeros : the responses that have zeros. In y, a zero is NaN.
    linked : whether their zeros may depend on the other response.
    weights : (n,) the design weights of a weighted fit.
    """

    grouping: Grouping
    x: Array
    scaled: bool
    empirical: bool
    zeros: tuple[int, ...]
    linked: bool
    weights: Array | None = None

    def estimate(self, y: Array, law: Law) -> Refinements:
        """Estimate them from ``y`` ``(b, n, K)``, given the fitted law of the survey's domains."""
        scales = estimate_scales(self.grouping, y) if self.scaled else None
        residuals = None
        if self.empirical:
            residuals = self._residuals(y, law, None if scales is None else scales.working)
        fits = [[self.fit_zeros(k, member) for member in y] for k in self.zeros]
        return Refinements(
            scales and scales.logs,
            residuals,
            tuple(self._zeros(k, own) for k, own in zip(self.zeros, fits, strict=True)),
            np.all([[fit.converged for fit in own] for own in fits], axis=0),
        )

    def links(self, k: int) -> Array:
        """Mark what the zeros of response ``k`` depend on: the other's being zero, and its size.

        The sizes of two responses are correlated, so if zeros fall where the other is small, the
        sizes that are left are a selection. Of two responses with zeros, the first comes first.
        """
        alone = self.grouping.regressors.responses == 1 or not self.linked
        if alone or (self.zeros == (0, 1) and k == 0):
            return np.array([False, False])
        return np.array([len(self.zeros) == 2, True])

    def terms_of_zeros(self, k: int, y: Array) -> Array:
        """Return the terms of the chance that response ``k`` is zero, for one survey."""
        other = y[:, -1 - k]
        linked = np.c_[np.isnan(other), np.nan_to_num(other)][:, self.links(k)]
        return np.c_[self.x[:, self.grouping.regressors.owner == k], linked]

    def fit_zeros(self, k: int, y: Array) -> LogisticFit:
        """Fit the chance that response ``k`` is zero, in one survey ``(n, K)``."""
        return fit_logistic(
            self.grouping, self.terms_of_zeros(k, y), np.isnan(y[:, k]), self.weights
        )

    def zeros_of(
        self, k: int, beta: Array, effects: Effects, clusters: ClusterEffects | None
    ) -> Zeros:
        """Return the law of zeros, from coefficients ``(b, q)`` of `terms_of_zeros`."""
        own = self.grouping.regressors.owner == k
        every = np.zeros((len(beta), len(own) + 2))
        every[:, np.r_[own, self.links(k)]] = beta
        odds = Law(every[:, :-2], effects, Errors(np.ones((1, 1, 1)), logistic), clusters)
        return Zeros(k, odds, every[:, -2:])

    def _zeros(self, k: int, fits: list[LogisticFit]) -> Zeros:
        def joined(part: str, *names: str) -> list[Array]:
            return [np.concatenate([getattr(getattr(f, part), n) for f in fits]) for n in names]

        clusters = None
        if self.grouping.cluster is not None:
            clusters = ClusterEffects(*joined("clusters", "offset", "gain", "cov"))
        mean, cov = joined("effects", "mean", "cov")
        return self.zeros_of(k, np.array([fit.beta for fit in fits]), Effects(mean, cov), clusters)

    def _residuals(self, y: Array, law: Law, scales: Array | None) -> Residuals:
        """Centre and whiten the whole pairs of residuals. Shrinkage has left them too small."""
        grouping, domain = self.grouping, self.grouping.regressors.domain
        effects = law.by_cluster(grouping.domain, np.arange(len(grouping.domain))).effects.mean
        residuals = y - grouping.regressors.fitted(law.beta) - effects[:, grouping.group]
        if scales is not None:
            residuals /= scales[:, domain]
        chances = 1.0 * ~np.isnan(residuals).any(-1)
        if self.weights is not None:
            chances *= grouping.scaled_weights(self.weights)[0]
        chances = quotient(chances, chances.sum(1, keepdims=True))
        residuals = np.nan_to_num(residuals)
        residuals -= chances[:, None] @ residuals
        cov = transpose(residuals) @ (residuals * chances[..., None])
        # A replicate with too few pairs must not make LAPACK raise for all.
        cov += diagonal_matrix(1e-12 * np.einsum("bkk->bk", cov) + 1e-300)
        pool = transpose(np.linalg.solve(np.linalg.cholesky(cov), transpose(residuals)))
        equal = (chances == chances[:, :1]).all()
        return Residuals(np.eye(y.shape[-1])[None], pool=pool, chances=None if equal else chances)
