"""The parameter values under examination, from a fit or from another program."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.parameters import Parameters
from ..estimation.likelihood import Likelihood
from ..fits.likelihood import LikelihoodFit
from ..survey.model import Model, survey_of
from ..uncertainty.weights import Weighted


@dataclass(frozen=True)
class Claim:
    """What a fit says of a model. Parts that it does not give are None, and are not checked.

    ``covs`` is ``(L + 1, K, K)``: the covariance of each level of effects, then of the errors.
    ``effects`` are those of the domains, then of any clusters. ``zeros`` has the coefficients and
    then the variances of each logistic part, by its response's position.

    Another program's ``beta`` is in our coding, and is ``coding`` times its own. Its ``beta_se``
    are as it gave them. ``unmatched`` has the labels that kept its coefficients from being read.
    """

    model: Model
    reml: bool
    correlated: bool
    covs: Array
    beta: Array | None
    loglik: float | None
    beta_se: Array | None = None
    effects: list[Array] | None = None
    weighted: Weighted = False
    error_scales: Array | None = None
    zeros: dict[int, Array] | None = None
    has_other_law: bool = False
    is_ours: bool = True
    coding: Array | None = None
    unmatched: Sequence[str] = ()

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood that the values are said to maximise."""
        return survey_of(self.model).likelihood(reml=self.reml)

    @property
    def shift_of_loglik(self) -> float:
        """What the coding adds to a REML log-likelihood, through log|X'V^-1 X|."""
        return 0.0 if self.coding is None else -self.reml * np.linalg.slogdet(self.coding)[1]

    def parameters(self, fallback_beta: Array) -> Parameters:
        """Return the values as a batch of one."""
        beta = fallback_beta if self.beta is None else self.beta
        return Parameters(beta[None], self.covs[None])


def claim_of_fit(fit: LikelihoodFit) -> Claim:
    """Read the public attributes, since those are what people report."""
    responses, zeros = fit.model.responses, survey_of(fit.model).zeros
    table = fit.zero_parameters()["estimate"] if zeros else pd.Series()
    return Claim(
        model=fit.model,
        reml=fit.reml,
        correlated=fit.correlated,
        covs=np.array([cov for cov in (fit.cov_u, fit.cov_cluster, fit.cov_e) if cov is not None]),
        beta=fit.beta.to_numpy(),
        loglik=fit.loglik,
        beta_se=fit.beta_se.to_numpy(),
        effects=[
            table.to_numpy()
            for table in (fit.random_effects, fit.cluster_effects)
            if table is not None
        ],
        weighted=fit.weighted,
        error_scales=None if fit.error_scales is None else fit.error_scales.to_numpy(),
        zeros={k: table[responses[k]].to_numpy() for k in zeros},
        has_other_law=bool(fit._estimator.replacements),
    )
