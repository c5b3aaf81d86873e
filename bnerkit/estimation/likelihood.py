"""`Likelihood`: all that the optimiser, the profiles and the bootstrap know of a model.

`one_level` and `pattern_likelihood` implement it. The *deviance* is -2 log-likelihood. It is a
function of the covariance matrices alone, because beta is always set to its generalised least
squares estimate for those matrices.

Shapes use b data sets, n rows, K responses, p coefficients and L levels of random effects. A
*group* is a cluster or, without clusters, a domain, and there are G of them. ``covs`` is always
``(b, L + 1, K, K)``, as in `Parameters`: the covariance of each level's effects, then the errors'.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Self

import numpy as np
from typing_extensions import override

from ..core.arrays import Array
from ..core.batches import Batched
from ..core.effects import Effects
from ..core.laws import NestedErrorLaw
from ..core.parameters import Parameters
from ..core.statistics import Regressors, Statistics
from .patterns import Patterns


class Evaluated:
    """A likelihood at b sets of covariances, with beta at its generalised least squares value.

    Each likelihood has a subclass, which also keeps what its derivatives need.

    Attributes
    ----------
    stats : Statistics or Patterns
        The sufficient statistics that were evaluated.
    deviance : (b,)
        -2 log-likelihood; NaN where the covariances are unusable.
    delta : (b, p)
        The generalised less the ordinary least squares coefficients, on the orthogonal basis of
        the terms that `Regressors` holds. `beta` gives the coefficients of the user's terms.
    delta_cov : (b, p, p)
        The covariance of ``delta``, (X'V^-1 X)^-1, on the same basis.
    """

    stats: Statistics | Patterns
    deviance: Array
    delta: Array
    delta_cov: Array

    @property
    def beta(self) -> Array:
        """The coefficients of the user's terms, ``(b, p)``."""
        return self.stats.to_beta(self.delta)

    @property
    def beta_cov(self) -> Array:
        """The covariance of `beta`, (X'V^-1 X)^-1, as ``(b, p, p)``."""
        to_user = self.stats.regressors.to_user
        return to_user @ self.delta_cov @ to_user.T


class Given(Batched, ABC):
    """The data that prediction conditions on: statistics of b surveys.

    Together with values of the parameters, they give the distribution of the random effects given
    the sample. A `Likelihood` holds such statistics, and so does `weighting.WeightedStatistics`.
    """

    @abstractmethod
    def law(self, parameters: Parameters, sampled: Array | None = None) -> NestedErrorLaw:
        """Return the distribution of unobserved units, given the data.

        ``sampled`` lists, for each wanted domain, its position in the survey or -1 if it has no
        sample. The default is the survey's own domains.
        """

    @abstractmethod
    def evaluate(self, covs: Array) -> Evaluated:
        """Solve for beta, and compute the deviance, at b sets of covariances.

        Each data set is evaluated at its own set. A single data set is evaluated at them all.
        """

    def beta_cov(self, covs: Array) -> Array:
        """Return the covariance ``(p, p)`` of the estimate of beta, for a single survey."""
        return self.evaluate(covs).beta_cov[0]

    @property
    @abstractmethod
    def scales(self) -> Array:
        """Each group's error standard deviation over the common one, ``(b or 1, G, K)``.

        These are taken as known. They are ones unless the error variances are domain-specific.
        """

    @property
    @abstractmethod
    def vectors(self) -> int:
        """About how many vectors of p numbers the evaluation of one data set holds in memory.

        The bootstrap uses this to decide how many data sets to refit at once.
        """


class Likelihood(Given):
    """The likelihoods of b data sets on the same regressors, as functions of the covariances.

    The m *variance parameters* are the entries in the lower triangle of each covariance matrix in
    turn. Derivatives are by those. ``reml`` chooses between REML and ML.
    """

    reml: bool

    @abstractmethod
    def __len__(self) -> int:
        """Return the number of data sets, b."""

    @property
    @abstractmethod
    def regressors(self) -> Regressors:
        """The terms, which stay fixed when the responses are redrawn."""

    @property
    @abstractmethod
    def counts(self) -> Array:
        """The number of effects at each level, then of units, ``(L + 1,)``."""

    @property
    def mean_sizes(self) -> Array:
        """The mean number of units that share an effect at each level, ``(L,)``."""
        counts = self.counts
        return counts[-1] / counts[:-1]

    @property
    @override
    def scales(self) -> Array:
        """Ones, since by default all the groups share one error variance."""
        groups = self.counts[-2]
        return np.broadcast_to(1.0, (1, groups, self.regressors.responses))

    def for_transforms(self) -> Self:
        """Return the REML likelihood, by which a transformation's parameter is chosen.

        Candidate transformations, such as logs with different shifts, are compared by it whether
        the fit itself uses REML or ML.
        """
        return replace(self, reml=True)  # type: ignore[type-var]

    @abstractmethod
    def response(self, k: int) -> Self:
        """Return the likelihood of response ``k`` alone."""

    @abstractmethod
    def of_responses(self, y: Array) -> Self:
        """Return the likelihoods of other transformed responses ``(b, n, K)`` of the same rows."""

    @abstractmethod
    def gradient(self, at: Evaluated) -> Array:
        """Return the gradient of the deviance ``(b, m)``, at a result of `evaluate`."""

    @abstractmethod
    def derivatives(self, at: Evaluated, frames: Array) -> tuple[Array, Array]:
        """Return the deviance's gradient ``(b, m)`` and Hessian ``(b, m, m)``, in another basis.

        Each covariance is written as ``F A F'``, where the *frame* F is its matrix in ``frames``
        ``(b, L + 1, K, K)``. The derivatives are by the entries of each A.
        """

    def quick_derivatives(self, at: Evaluated, frames: Array) -> tuple[Array, Array]:
        """Return `derivatives`, with any Hessian that is good enough for a search's first steps."""
        return self.derivatives(at, frames)

    @abstractmethod
    def information(self, at: Evaluated) -> Array:
        """Return the expected Fisher information of the variance parameters, ``(b, m, m)``."""

    @abstractmethod
    def moment_start(self) -> Array:
        """Return rough, positive definite ``covs`` for each data set, by the method of moments."""

    @abstractmethod
    def wide_starts(self) -> Array:
        """Return many more starting ``covs`` for a single data set, in search of other maxima."""

    @abstractmethod
    def levels_disagree(self, covs: Array) -> bool:
        """Say whether a covariate seems to act differently within groups than between them.

        That can give the likelihood several maxima. It shows as a fitted variance, in one data
        set's ``covs`` ``(L + 1, K, K)``, well above what a regression at that level alone leaves.
        """

    def law_before_sampling(self, parameters: Parameters, domains: int) -> NestedErrorLaw:
        """Return the distribution of units in new domains, from which the bootstrap draws.

        No data are conditioned on, so every effect has mean zero and the covariance that
        ``parameters`` gives its level. ``domains`` is how many domains are wanted.
        """
        effects = Effects.before_sampling(parameters.covs[:, :-1], domains)
        return NestedErrorLaw.of(parameters, self.regressors.owner, effects)
