"""The parameter values under examination, from a fit or from another program."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.matrices import Array
from ..core.objective import Likelihood
from ..core.parameters import Parameters
from ..core.profile import from_theta
from ..data.model import Model, survey_of
from ..engines.fit import level_names, variance_labels
from ..engines.likelihood import LikelihoodFit
from ..engines.weights import Weighted
from ..errors import InputError, listing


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
            own.to_numpy() for own in (fit.random_effects, fit.cluster_effects) if own is not None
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
    needed = [f"cov_{level}" for level in level_names(model)]
    given = {name: cov for name, cov in matrices.items() if cov is not None}
    if list(given) != (needed if theta is None else []):
        raise InputError(
            f"To validate values from another program, give either theta=({', '.join(labels)}), "
            f"or each of {', '.join(needed)}."
        )
    if theta is not None:
        theta = _numbers("theta", theta, labels)
        if (theta[labels.str.startswith("var_")] < 0).any():
            raise InputError(f"theta holds a negative variance. Its order is {listing(labels)}.")
        covs = from_theta(theta, len(responses))
    else:
        covs = np.array([_numbers(*item, responses, square=True) for item in given.items()])
    return Claim(
        model=model,
        reml=reml,
        correlated=len(responses) == 2,
        covs=covs,
        beta=None if beta is None else _numbers("beta", beta, model.terms),
        loglik=None
        if loglik is None
        else float(_numbers("loglik", loglik, pd.Index(["loglik"]))[0]),
    )


def _numbers(name: str, given: Any, labels: pd.Index, *, square: bool = False) -> Array:
    if isinstance(given, pd.Series | pd.DataFrame) and set(given.index) == set(labels):
        given = given.loc[labels, labels] if square else given.loc[labels]
    shape = (len(labels),) * (1 + square)
    try:
        values = np.asarray(given, dtype=float).reshape(shape)
        if np.isfinite(values).all():
            return values
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{name} must hold {' x '.join(map(str, shape))} finite numbers, in the order "
        f"{listing(labels, 12)}."
    )
