"""The paper's model, with one level of effects: its likelihood, and its law given the sample."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from typing_extensions import override

from . import likelihood, starts
from .laws import Effects, Errors, Law
from .likelihood import Evaluation
from .matrices import Array, apply, invert, transpose
from .objective import Likelihood
from .parameters import Parameters
from .statistics import Regressors, Statistics, summarise


def effects_given(parameters: Parameters, sizes: Array, residual_means: Array) -> Effects:
    """Return u_d | y_s ~ N(G_d r_d, Vu - G_d Vu), where G_d = n_d Vu (Ve + n_d Vu)^-1.

    Vu is never inverted, so it may be singular. A domain of size 0 gets N(0, Vu).
    """
    distinct, which = np.unique(sizes, return_inverse=True)
    cov_u, cov_e = parameters.cov_u[:, None], parameters.cov_e[:, None]
    weight = cov_u @ invert(cov_e + distinct[:, None, None] * cov_u)[0]
    # Vu (Ve + n Vu)^-1 Ve equals Vu - G Vu, without the cancellation when n is large.
    cov = weight @ cov_e
    mean = apply(weight[:, which], residual_means * sizes[:, None])
    return Effects(mean, ((cov + transpose(cov)) / 2)[:, which])


@dataclass(frozen=True)
class OneLevel(Likelihood):
    """The formulas of `likelihood`, as a `Likelihood`."""

    stats: Statistics
    reml: bool = True

    def __len__(self) -> int:
        return len(self.stats)

    @property
    @override
    def regressors(self) -> Regressors:
        return self.stats.regressors

    @property
    @override
    def counts(self) -> Array:
        return np.array([len(self.regressors.sizes), len(self.regressors.x)])

    @override
    def take(self, index: Array) -> OneLevel:
        return replace(self, stats=self.stats.take(index))

    @override
    def response(self, k: int) -> OneLevel:
        return replace(self, stats=self.stats.response(k))

    @override
    def of_responses(self, y: Array) -> OneLevel:
        return replace(self, stats=summarise(self.regressors, y))

    @override
    def evaluate(self, covs: Array) -> Evaluation:
        return likelihood.evaluate(self.stats, covs[:, 0], covs[:, 1], reml=self.reml)

    @override
    def gradient(self, at: Evaluation) -> Array:
        return likelihood.gradient(at)

    @override
    def derivatives(self, at: Evaluation, frames: Array) -> tuple[Array, Array]:
        # With one level, both matrices are diagonal in the same frame.
        return likelihood.derivatives(at, frames[:, 0])

    @override
    def information(self, at: Evaluation) -> Array:
        return likelihood.information(at)

    @override
    def moment_start(self) -> Array:
        return np.stack(starts.moments(self.stats), axis=1)

    @override
    def wide_starts(self) -> Array:
        cov_u, cov_e = starts.moments(self.stats)
        pairs = starts.spread_out(cov_u, cov_e) + starts.along_ridge(self.stats, cov_u)
        return np.concatenate([np.stack(pair, axis=1) for pair in pairs])

    @override
    def levels_disagree(self, covs: Array) -> bool:
        return starts.errors_disagree(self.stats, covs[-1])

    @override
    def law(self, parameters: Parameters, sampled: Array | None = None) -> Law:
        sizes, means = self.regressors.sizes, self.stats.residual_means(parameters.beta)
        if sampled is not None:
            sizes, means = np.where(sampled >= 0, sizes[sampled], 0), means[:, sampled]
        effects = effects_given(parameters, sizes, means)
        return Law(parameters.beta, effects, Errors(parameters.cov_e))
