"""`Likelihood`: all that the optimiser, the profiles and the bootstrap know of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
from typing_extensions import override

from ..core.arrays import Array
from ..core.batches import Batched
from ..core.effects import Effects
from ..core.laws import NestedErrorLaw
from ..core.parameters import Parameters
from ..core.statistics import Regressors


class Evaluated:
    """A likelihood at b sets of covariances, with beta at its generalised least squares value.

    Attributes
    ----------
    stats : the statistics, with their ``regressors`` and ``to_beta``.
    deviance : (b,) -2 log-likelihood; NaN where the covariances are unusable.
    delta, delta_cov : (b, p), (b, p, p) generalised less ordinary least squares coefficients, on
        the orthogonal basis of the terms; and their covariance. `beta` gives the user's.
    """

    stats: Any
    deviance: Array
    delta: Array
    delta_cov: Array

    @property
    def beta(self) -> Array:
        """The coefficients on the user's scale, ``(b, p)``."""
        return self.stats.to_beta(self.delta)

    @property
    def beta_cov(self) -> Array:
        """The inverse of X'V^-1 X on the user's scale, ``(b, p, p)``."""
        to_user = self.stats.regressors.to_user
        return to_user @ self.delta_cov @ to_user.T


class Given(Batched, ABC):
    """What b surveys say about their effects: statistics from which the conditional law follows."""

    @abstractmethod
    def law(self, parameters: Parameters, sampled: Array | None = None) -> NestedErrorLaw:
        """Return the law of unobserved units, given the data.

        ``sampled`` lists, for each wanted domain, its position in the survey or -1 if it has no
        sample. The default is the survey's own domains.
        """

    @abstractmethod
    def evaluate(self, covs: Array) -> Evaluated:
        """Evaluate each data set at its own covariances, or a single one at them all."""

    def beta_cov(self, covs: Array) -> Array:
        """Return the covariance ``(p, p)`` of the estimate of beta, for a single survey."""
        return self.evaluate(covs).beta_cov[0]

    @property
    @abstractmethod
    def scales(self) -> Array:
        """The error scale that is taken as known in each group, ``(b or 1, G, K)``."""

    @property
    @abstractmethod
    def vectors(self) -> int:
        """About how many vectors of the terms one evaluation holds, which bounds a batch's size."""


class Likelihood(Given):
    """The likelihoods of b data sets on the same regressors, as functions of the covariances.

    ``covs`` is always ``(b, L + 1, K, K)``, as in `Parameters`. Derivatives are by the lower
    triangle of each matrix in turn, which makes m variance parameters.
    """

    reml: bool

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def regressors(self) -> Regressors:
        """What stays fixed when the responses are redrawn."""

    @property
    @abstractmethod
    def counts(self) -> Array:
        """The number of effects at each level, then of units, ``(L + 1,)``."""

    @property
    def mean_sizes(self) -> Array:
        """The mean number of units that share an effect at each level, ``(L,)``."""
        return self.counts[-1] / self.counts[:-1]

    def for_transforms(self) -> Self:
        """Return the REML likelihood, by which a transformation's parameter is chosen."""
        return replace(self, reml=True)  # type: ignore[type-var]

    @abstractmethod
    def response(self, k: int) -> Self:
        """Return the likelihood of response ``k`` alone."""

    @abstractmethod
    def of_responses(self, y: Array) -> Self:
        """Return the likelihoods of other transformed responses ``(b, n, K)``."""

    @abstractmethod
    def gradient(self, at: Any) -> Array:
        """Return the gradient of the deviance ``(b, m)`` at a result of `evaluate`."""

    @abstractmethod
    def derivatives(self, at: Any, frames: Array) -> tuple[Array, Array]:
        """Return the gradient and the Hessian by each A in ``cov = F A F'``, for frames F."""

    def quick_derivatives(self, at: Any, frames: Array) -> tuple[Array, Array]:
        """Do as `derivatives`, with any Hessian that is good enough for the first steps."""
        return self.derivatives(at, frames)

    @abstractmethod
    def information(self, at: Any) -> Array:
        """Return the expected Fisher information of the variance parameters, ``(b, m, m)``."""

    @abstractmethod
    def moment_start(self) -> Array:
        """Return rough, positive definite covariances for each data set."""

    @abstractmethod
    def wide_starts(self) -> Array:
        """Return many more starts for a single data set, in search of rival maxima."""

    @abstractmethod
    def levels_disagree(self, covs: Array) -> bool:
        """Say whether a covariate seems to act differently within groups than between them.

        That gives the likelihood rival maxima. It shows as a fitted variance that is well above
        what a regression at that level alone leaves.
        """

    @property
    @override
    def scales(self) -> Array:
        return np.broadcast_to(1.0, (1, self.counts[-2], self.regressors.responses))

    def law_before_sampling(self, parameters: Parameters, domains: int) -> NestedErrorLaw:
        """Return the law of units in new domains, from which the bootstrap draws."""
        effects = Effects.before_sampling(parameters.covs[:, :-1], domains)
        return NestedErrorLaw.of(parameters, self.regressors.owner, effects)
