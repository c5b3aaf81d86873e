"""The parameter values under examination, from a fit or from another program."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.likelihood import Likelihood
from ...core.parameters import Parameters
from ...core.profile import from_theta
from ...data.model import Model, survey_of
from ...data.parameters import read_covariances, read_numbers, variance_labels
from ...engines.likelihood import LikelihoodFit
from ...engines.weights import Weighted
from ...errors import InputError, listing


@dataclass(frozen=True)
class Claim:
    """What a fit says of a model. Parts that it does not give are None, and are not checked.

    ``covs`` is ``(L + 1, K, K)``: the covariance of each level of effects, then of the errors.
    ``effects`` are those of the domains, then of any clusters. ``zeros`` has the coefficients and
    then the variances of each logistic part, by its response's position.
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

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood that the values are said to maximise."""
        return survey_of(self.model).likelihood(reml=self.reml)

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
    )


def claim_of_values(
    model: Model, theta: Any, matrices: dict[str, Any], beta: Any, loglik: Any, reml: bool
) -> Claim:
    """Check the shapes of values copied from another program."""
    labels, responses = variance_labels(model).index, pd.Index(model.responses)
    other_way = f"either theta=({', '.join(labels)}), or "
    if theta is not None:
        if any(cov is not None for cov in matrices.values()):
            raise InputError(f"To validate another program's values, give {other_way}the matrices.")
        theta = read_numbers("theta", theta, labels)
        if (theta[labels.str.startswith("var_")] < 0).any():
            raise InputError(f"theta holds a negative variance. Its order is {listing(labels)}.")
        covs = from_theta(theta, len(responses))
    else:
        covs = read_covariances(model, matrices, other_way)
    return Claim(
        model=model,
        reml=reml,
        correlated=len(responses) == 2,
        covs=covs,
        beta=None if beta is None else read_numbers("beta", beta, model.terms),
        loglik=None
        if loglik is None
        else float(read_numbers("loglik", loglik, pd.Index(["loglik"]))[0]),
    )
