"""`validate`: independent checks of whether a likelihood fit can be trusted."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..display import Printable, Summary
from ..errors import InputError, check_count
from ..fits.fit import Fit
from ..fits.likelihood import LikelihoodFit, fit_reml
from ..running import Seed, entropy, one_blas_thread, stream
from ..survey.model import Model, survey_of
from . import rows as checks
from .causes import likely_cause
from .claims import claim_of_fit
from .dense import DenseSurvey
from .predictions import check_predictions
from .reported import claim_of_report, read_report


class Validation(Printable):
    """The result of `validate`.

    Attributes
    ----------
    table : pandas.DataFrame
        ``check``, ``figure``, ``tolerance``, ``verdict`` and ``detail``. A verdict is ``pass``,
        ``fail``, ``advice`` or ``skipped``.
    passed : bool
        Whether no check failed. Advice does not count as failure.
    cause : str or None
        If another program's fit failed, the usual mistake whose undoing makes it pass.
    """

    def __init__(self, table: pd.DataFrame, cause: str | None = None) -> None:
        self.cause = cause
        self.table, self.passed = table, not (table["verdict"] == "fail").any()

    def _describe(self) -> Summary:
        counts = self.table["verdict"].value_counts()
        facts = {"Verdicts": ", ".join(f"{count} {verdict}" for verdict, count in counts.items())}
        facts |= {"Likely cause": self.cause} if self.cause else {}
        notable = self.table[self.table["verdict"] != "pass"]
        notes = [f"{row.check} ({row.verdict}): {row.detail}." for row in notable.itertuples()]
        tables = {"Checks": self.table.set_index("check").drop(columns="detail")}
        return Summary.of(
            f"Validation {'passed' if self.passed else 'FAILED'}", facts, tables, notes
        )


def validate(
    fit: Fit | Model,
    bayes: Fit | None = None,
    *,
    reported: Any = None,
    theta: Any = None,
    cov_u: Any = None,
    cov_e: Any = None,
    cov_cluster: Any = None,
    beta: Any = None,
    loglik: float | None = None,
    reml: bool = True,
    correlated: bool = True,
    tolerance: float = 0.05,
    restarts: int = 30,
    rng: Seed = 0,
) -> Validation:
    """Check a likelihood fit, ours or another program's, in several independent ways.

    Parameters
    ----------
    fit : Fit or Model
        A likelihood fit; or a model, with values from another program. For a Bayesian fit, the
        REML fit of its model is checked and placed in its posterior.
    bayes : Fit, optional
        A Bayesian fit of the same model, in whose posterior the estimates should lie.
    reported : path, dict or statsmodels MixedLM result, optional
        Another program's fit of the model. ``bnerkit validate --r-function`` prints an R function
        that writes the JSON file. The next six arguments are another way to give a fit.
    theta : sequence of float, optional
        Another program's (var u1, var u2, rho_u, var e1, var e2, rho_e), or (var u, var e). The
        clusters' parameters, if there are any, come between those of u and e.
    cov_u, cov_e, cov_cluster : array-like, optional
        The same as matrices.
    beta : array-like, optional
        Its coefficients, labelled in R's way or ours, or else in the order of ``model.terms``.
    loglik : float, optional
        Its log-likelihood.
    reml : bool
        False if it fitted by maximum likelihood.
    correlated : bool
        False if it fixed every correlation at zero.
    tolerance : float
        How far from the maximum the values may be, in standard errors. Raise it for values copied
        with fewer than four digits.
    restarts : int
        The number of random starts.
    rng : int or numpy.random.Generator
        Seeds those starts, and the simulation that checks the predictor.

    Returns
    -------
    Validation

    Examples
    --------
    >>> import bnerkit as bk
    >>> model = bk.ModelScenario(domains=10).draw(rng=1).model
    >>> bk.validate(bk.fit_reml(model)).passed
    True
    >>> bk.validate(model, theta=(1, 1, 0, 1, 1, 0)).passed
    False
    """
    check_count("restarts", restarts, 1)
    if not isinstance(tolerance, numbers.Real) or not float(tolerance) > 0:
        raise InputError(f"tolerance must be a positive number, such as 0.05, not {tolerance!r}.")
    values = {"theta": theta, "cov_u": cov_u, "cov_cluster": cov_cluster, "cov_e": cov_e}
    values = {
        k: x
        for k, x in (values | {"coefficients": beta, "loglik": loglik}).items()
        if x is not None
    }
    if isinstance(fit, Model):
        if values and reported is not None:
            raise InputError("Give the other program's fit as reported=, or as values, not both.")
        values = values if reported is None else read_report(reported, fit)
        claim = claim_of_report(fit, values, reml, correlated)
    elif not isinstance(fit, Fit):
        raise InputError(f"validate takes a fit or a bk.Model, not {type(fit).__name__}.")
    elif values or reported is not None:
        raise InputError(
            "To check other values, pass the model: bk.validate(fit.model, theta=...)."
        )
    elif isinstance(fit, LikelihoodFit):
        claim = claim_of_fit(fit)
    elif not fit._has_posterior:
        values = {"cov_u": fit.cov_u, "cov_cluster": fit.cov_cluster, "cov_e": fit.cov_e}
        claim = claim_of_report(fit.model, values | {"coefficients": fit.beta}, reml, correlated)
        claim = replace(claim, has_other_law=bool(fit._estimator.replacements))
    else:
        claim, bayes = claim_of_fit(fit_reml(fit.model, weighted=fit.weighted)), fit
    if bayes is not None and not _is_posterior_of(bayes, claim.model):
        raise InputError("bayes must be the result of bk.fit_bayes on the same model and survey.")
    if bayes is not None and bool(bayes.weighted) != bool(claim.weighted):
        raise InputError("Only one of the two fits is weighted. Give both the same weighted=.")

    as_given, (first, claim) = claim, checks.check_range(claim)
    rows = [first]
    if first.verdict == "pass":
        with one_blas_thread():
            at, seed = claim.likelihood.evaluate(claim.covs[None]), entropy(rng)
            fast_loglik, parameters = -at.deviance[0] / 2, claim.parameters(at.beta[0])
            dense = DenseSurvey.of(survey_of(claim.model), claim.covs)
            rows += checks.check_optimality(claim, fast_loglik, tolerance, restarts, stream(seed))
            rows += checks.check_dense(claim, fast_loglik, dense, tolerance)
            rows += [
                *checks.check_scales(claim, dense),
                *checks.check_zeros(claim, dense, tolerance),
            ]
            rows.append(checks.check_statsmodels(claim, fast_loglik, tolerance))
            rows += check_predictions(claim, parameters, dense, stream(seed, 1))
            if bayes is not None:
                rows += checks.check_posterior(claim, parameters, bayes)
            rows += checks.advise_on_shape(claim, parameters)
            rows += checks.advise_on_weights(claim)
    if claim.is_ours or all(row.verdict != "fail" for row in rows):
        return Validation(pd.DataFrame(rows))
    with one_blas_thread(), np.errstate(all="ignore"):
        return Validation(pd.DataFrame(rows), likely_cause(as_given, tolerance))


def _is_posterior_of(bayes: Any, model: Model) -> bool:
    return (
        isinstance(bayes, Fit)
        and bayes._has_posterior
        and bayes.model.terms.equals(model.terms)
        and (bayes.model.cluster, bayes.model.variance) == (model.cluster, model.variance)
        and np.array_equal(survey_of(bayes.model).y, survey_of(model).y, equal_nan=True)
    )
