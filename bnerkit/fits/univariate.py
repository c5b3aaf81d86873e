"""The baseline: one statsmodels MixedLM per response, so no correlations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.arrays import run_starts
from ..errors import ConvergenceWarning, InputError, warn
from ..estimation.optimiser import Optimum, fit_from_many_starts, join_responses
from ..running import one_blas_thread
from ..settings import filtered, importing
from ..survey.model import Model, survey_of
from ..uncertainty.estimator import Estimator
from ..uncertainty.weights import Weighted
from .likelihood import LikelihoodFit

# MixedLM's optimisers often raise, or stop short, on small surveys, and each in different places.
_OPTIMISERS = (
    ("bfgs", {"gtol": 1e-7}),
    ("powell", {"ftol": 1e-12}),
    ("nm", {"ftol": 1e-12, "maxiter": 300}),
)
_AT_MAXIMUM, _NEAR_MAXIMUM = 2e-6, 2e-4  # excess deviance


class UnivariateFit(LikelihoodFit):
    """A `LikelihoodFit` whose estimates come from statsmodels."""

    _method = "univariate"
    _title = "Univariate baseline: one statsmodels MixedLM (REML) per response"


def mixedlm_attempts(model: Model, k: int, *, reml: bool = True) -> Iterator[Optimum]:
    """Yield statsmodels' fit of response ``k`` by each optimiser that does not fail.

    Nothing of bnerkit's own likelihood enters, so these also serve as an independent check.
    """
    with importing():
        from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

    survey = survey_of(model)
    regressors, seen = survey.regressors.response(k), ~np.isnan(survey.y[:, k])
    x, y, domain = regressors.x[seen], survey.y[seen, k], regressors.domain[seen]
    # Standardised data spare MixedLM its trouble with awkward units.
    offset = np.linalg.lstsq(x, y)[0]
    residuals = y - x @ offset
    scale, (n, p) = residuals.std(), x.shape
    log_basis = np.log(np.abs(np.diag(regressors.to_basis))).sum()
    rescaling = 2 * ((n - reml * p) * np.log(scale) + reml * log_basis)
    components = None
    for level in survey.levels[1:]:
        # One variance component, with a column for each of a domain's clusters.
        by_domain = np.split(level.of_row[seen], run_starts(domain)[1:])
        columns = [1.0 * (codes[:, None] == np.unique(codes)) for codes in by_domain]
        names = [[str(c) for c in range(dummies.shape[1])] for dummies in columns]
        components = VCSpec(["cluster"], [names], [columns])
    mixed = MixedLM(residuals / scale, x, domain, np.ones((n, 1)), exog_vc=components)
    for method, options in _OPTIMISERS:
        try:
            with filtered("ignore"), np.errstate(all="ignore"):
                result = mixed.fit(reml=reml, method=method, **options)
                deviance = rescaling - 2 * result.llf
        except (np.linalg.LinAlgError, ValueError, ArithmeticError):
            continue
        if np.isfinite(deviance):
            variances = np.r_[np.ravel(result.cov_re), result.vcomp, result.scale]
            yield Optimum(
                beta=(regressors.to_user @ (offset + scale * np.asarray(result.fe_params)))[None],
                covs=scale**2 * variances.reshape(1, -1, 1, 1),
                deviance=np.array([deviance]),
                converged=np.array([result.converged]),
                on_boundary=np.array([False]),
                steps=np.array([0]),
            )


def fit_univariate(model: Model, *, weighted: Weighted = False) -> LikelihoodFit:
    """Fit one statsmodels ``MixedLM`` per response, by REML, ignoring the correlations.

    Its predictions go through the same predictor as the bivariate fit's, so any difference is
    what ignoring the correlations costs. If none of three MixedLM optimisers reaches the maximum,
    bnerkit's own fit of that response stands in, with a warning. The bootstrap refits with
    bnerkit's optimiser, which maximises the same likelihood much faster.

    Parameters
    ----------
    model : Model
        Its clusters, if it has any, are a variance component of each ``MixedLM``.
    weighted : bool or "unscaled"
        As in `fit_reml`: the variances are MixedLM's, and the weights enter all that follows.

    Returns
    -------
    LikelihoodFit
    """
    estimator = Estimator.of(model, weighted, correlated=False)
    if survey_of(model).has_scales:
        raise InputError(
            'The baseline is not built for variance="domain": MixedLM has one error variance. '
            "Use bk.fit_reml(model, correlated=False)."
        )
    parts, replaced = [], []
    with one_blas_thread():
        for k, name in enumerate(model.responses):
            likelihood = estimator.likelihood.response(k)
            ours = fit_from_many_starts(likelihood)
            best, shortfall = ours, _NEAR_MAXIMUM
            for attempt in mixedlm_attempts(model, k):
                at = likelihood.evaluate(attempt.covs)
                excess = at.deviance[0] - ours.deviance[0]
                # Near a zero variance, MixedLM can return coefficients that are not the GLS ones.
                distance = np.abs(attempt.beta - at.beta)[0] / np.sqrt(np.diag(at.beta_cov[0]))
                if excess < shortfall and distance.max() < 1e-3:
                    best, shortfall = attempt, excess
                if shortfall < _AT_MAXIMUM:
                    break
            if best is ours:
                replaced.append(name)
            parts.append(replace(best, converged=ours.converged, on_boundary=ours.on_boundary))
        fit = UnivariateFit(model, estimator, join_responses(parts))
    for name in replaced:
        warn(
            f"statsmodels MixedLM did not reach the maximum for {name!r} with any optimiser, so "
            "bnerkit's own REML fit of that response stands in.",
            ConvergenceWarning,
            fit.notes,
        )
    return fit
