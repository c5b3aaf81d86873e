"""`Claim`: the figures under examination, whether they come from our fit or another program's.

In the shapes, K counts responses, p coefficients, L levels of random effects and D domains.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.parameters import Parameters
from ..estimation.likelihood import Likelihood
from ..fits.likelihood import LikelihoodFit
from ..survey.model import Model, survey_of
from ..uncertainty.weights import Weighted


@dataclass(frozen=True)
class Claim:
    """The figures that a fit reports for a model. Any that it omits are None, and go unchecked.

    Attributes
    ----------
    model : the model that is said to have been fitted.
    reml : whether it was fitted by REML, and not by ML.
    correlated : False if every correlation between the responses was fixed at zero.
    covs : (L + 1, K, K) the covariance of each level's random effects, then that of the errors.
    beta : (p,) the coefficients of ``model.terms``.
    loglik : the log-likelihood, as reported.
    beta_se : (p,) standard errors. Another program's belong to its own coefficients: see `coding`.
    effects : the predicted effects ``(groups, K)`` of the domains, then of any clusters. Those that
        another program did not report are NaN.
    weighted : how the fit used the design weights.
    error_scales : (D, K) with domain-specific error variances, each domain's error standard
        deviation over the common one.
    zeros : for the position of each response that has exact zeros, the coefficients and then the
        variances of the logistic regression that models them.
    has_other_law : whether the fit predicts from a distribution of the user's own.
    is_ours : whether the figures come from one of bnerkit's own likelihood fits.
    coding : (p, p) another program may code factors differently, as by another reference level.
        Then ``beta`` is this matrix times its coefficients.
    unmatched : the labels that kept another program's coefficients from being read.
    unmatched_count : in that case, how many coefficients it reported.
    difference : if another program clearly fitted other data or terms, a sentence that says how.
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
    unmatched_count: int = 0
    difference: str | None = None

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood that the reported covariances are said to maximise."""
        return survey_of(self.model).likelihood(reml=self.reml)

    @property
    def shift_of_loglik(self) -> float:
        """How much higher the log-likelihood is in the other program's coding than in ours.

        REML's log-likelihood has the term -log|X'V^-1 X| / 2. The other program's design matrix is
        X A, where A is `coding`, so that term changes by -log|A|. ML's does not depend on A.
        """
        if self.coding is None or not self.reml:
            return 0.0
        return -np.linalg.slogdet(self.coding).logabsdet

    def parameters(self, fallback_beta: Array) -> Parameters:
        """Return the reported parameters, with ``fallback_beta`` if no coefficients were reported.

        `Parameters` can hold many sets of values, so each array gets a leading axis of length 1.
        """
        beta = fallback_beta if self.beta is None else self.beta
        return Parameters(beta[None], self.covs[None])


def claim_of_fit(fit: LikelihoodFit) -> Claim:
    """Collect one of our own fits' figures from its public attributes, as people report those."""
    covs = [cov for cov in (fit.cov_u, fit.cov_cluster, fit.cov_e) if cov is not None]
    effect_tables = (fit.random_effects, fit.cluster_effects)
    effects = [table.to_numpy() for table in effect_tables if table is not None]
    error_scales = None if fit.error_scales is None else fit.error_scales.to_numpy()
    return Claim(
        model=fit.model,
        reml=fit.reml,
        correlated=fit.correlated,
        covs=np.array(covs),
        beta=fit.beta.to_numpy(),
        loglik=fit.loglik,
        beta_se=fit.beta_se.to_numpy(),
        effects=effects,
        weighted=fit.weighted,
        error_scales=error_scales,
        zeros=_logistic_estimates(fit),
        has_other_law=bool(fit._estimator.replacements),
    )


def _logistic_estimates(fit: LikelihoodFit) -> dict[int, Array]:
    """Return the estimates of each logistic regression for exact zeros, by response's position.

    Each array has the coefficients, and then the variances of the random effects. `validate` checks
    that they maximise that regression's likelihood.
    """
    responses_with_zeros = survey_of(fit.model).zeros
    if not responses_with_zeros:
        return {}
    estimates = fit.zero_parameters()["estimate"]
    return {k: estimates[fit.model.responses[k]].to_numpy() for k in responses_with_zeros}
