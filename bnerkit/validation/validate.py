"""`validate`: independent checks of whether a likelihood fit can be trusted.

It collects the figures that the fit reports in a `Claim`, and runs each check on them. If another
program's fit fails, it then looks for the mistake behind that.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..display import Printable, Summary
from ..errors import InputError, check_count
from ..fits.fit import Fit
from ..fits.likelihood import LikelihoodFit, fit_reml
from ..running import Seed, entropy, one_blas_thread, stream
from ..survey.model import Model, survey_of
from .advice import advise_on_shape, advise_on_weights
from .claims import Claim, claim_of_fit
from .dense import DenseSurvey
from .figures import check_error_scales, check_figures, check_zeros
from .optimality import check_covariances, check_optimality, with_valid_covariances
from .other_fits import check_posterior, check_statsmodels
from .other_programs.causes import likely_cause
from .other_programs.reported import ReportedFit, claim_of_report, read_report
from .predictions import check_predictions
from .verdicts import Row, skipped

if TYPE_CHECKING:
    from ..bayes.fit import BayesFit

# Values whose log-likelihood is this far below the maximum may be on another scale. The predictor
# would overflow with them, and its checks would say nothing about the other program's fit.
_FAR_FROM_MAXIMUM = 20.0


class Validation(Printable):
    """The result of `validate`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each check, with the columns ``check``, ``figure``, ``tolerance``, ``verdict``
        and ``detail``. A verdict is ``pass``, ``fail``, ``advice`` or ``skipped``.
    passed : bool
        Whether no check failed. Advice does not count as failure.
    cause : str or None
        If another program's fit failed, the mistake behind that, if one was found.

    Examples
    --------
    >>> import bnerkit as bk
    >>> model = bk.ModelScenario(domains=10).draw(rng=1).model
    >>> validation = bk.validate(model, theta=(1, 1, 1.2, 1, 1, 0))  # a correlation of 1.2
    >>> validation.table[["check", "verdict"]].values.tolist()
    [['valid covariances', 'fail']]
    """

    def __init__(self, table: pd.DataFrame, cause: str | None = None) -> None:
        self.cause = cause
        self.table = table
        self.passed = not (table["verdict"] == "fail").any()

    def _describe(self) -> Summary:
        """Return the printed summary: the table, and a note on each check that did not pass."""
        title = "Validation passed" if self.passed else "Validation FAILED"
        counts = self.table["verdict"].value_counts()
        facts = {"Verdicts": ", ".join(f"{count} {verdict}" for verdict, count in counts.items())}
        if self.cause:
            facts["Likely cause"] = self.cause
        tables = {"Checks": self.table.set_index("check").drop(columns="detail")}
        not_passed = self.table[self.table["verdict"] != "pass"]
        notes = [f"{row.check} ({row.verdict}): {row.detail}." for row in not_passed.itertuples()]
        return Summary.of(title, facts, tables, notes)


def validate(
    fit: Fit | Model,
    bayes: Fit | None = None,
    *,
    reported: ReportedFit | None = None,
    theta: ArrayLike | Mapping[str, float] | None = None,
    cov_u: ArrayLike | Mapping[str, object] | None = None,
    cov_e: ArrayLike | Mapping[str, object] | None = None,
    cov_cluster: ArrayLike | Mapping[str, object] | None = None,
    beta: ArrayLike | Mapping[str, object] | None = None,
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
    arguments = {
        "theta": theta,
        "cov_u": cov_u,
        "cov_cluster": cov_cluster,
        "cov_e": cov_e,
        "coefficients": beta,
        "loglik": loglik,
    }
    values = {name: value for name, value in arguments.items() if value is not None}
    claim = _claim_to_check(fit, reported, values, reml=reml, correlated=correlated)

    if isinstance(fit, Fit) and fit._has_posterior:
        bayes = fit
    bayesian_fit = None if bayes is None else _matching_bayesian_fit(bayes, claim)

    if claim.difference is not None:
        # Nearly every other check would fail too, and would say nothing more.
        detail = "the fit is of other data or another model, so nothing else was checked"
        row = Row("same data and terms", np.nan, np.nan, "fail", detail)
        return Validation(pd.DataFrame([row]), claim.difference)

    rows = [check_covariances(claim)]
    if rows[0].verdict == "pass":  # no other check can be computed from invalid covariances
        valid_claim = with_valid_covariances(claim)
        # Another program's figures may be on the wrong scale, and overflow. Their rows then fail.
        on_overflow = nullcontext() if claim.is_ours else np.errstate(all="ignore")
        with one_blas_thread(), on_overflow:
            rows += _run_checks(valid_claim, bayesian_fit, tolerance, restarts, rng)

    cause = None
    has_failed = any(row.verdict == "fail" for row in rows)
    if has_failed and not claim.is_ours:
        with one_blas_thread(), np.errstate(all="ignore"):
            cause = likely_cause(claim, tolerance)
    return Validation(pd.DataFrame(rows), cause)


def _claim_to_check(
    fit: Fit | Model,
    reported: ReportedFit | None,
    values: Mapping[str, object],
    *,
    reml: bool,
    correlated: bool,
) -> Claim:
    """Collect the figures to check, from whichever of `validate`'s arguments hold them.

    A fit brings its own figures. A model needs another program's: either ``reported``, or the
    ``values`` that were given as separate arguments.
    """
    if isinstance(fit, Model):
        if reported is None:
            return claim_of_report(fit, values, reml, correlated)
        if values:
            raise InputError("Give the other program's fit as reported=, or as values, not both.")
        return claim_of_report(fit, read_report(reported, fit), reml, correlated)

    if not isinstance(fit, Fit):
        raise InputError(f"validate takes a fit or a bk.Model, not {type(fit).__name__}.")
    if values or reported is not None:
        raise InputError(
            "To check other values, pass the model: bk.validate(fit.model, theta=...)."
        )
    if isinstance(fit, LikelihoodFit):
        return claim_of_fit(fit)
    if fit._has_posterior:
        # A posterior maximises no likelihood, so the REML fit of its model is checked in its place.
        return claim_of_fit(fit_reml(fit.model, weighted=fit.weighted))

    # Any other fit, such as one from `Fit.from_parameters`, is treated as another program's.
    report = {
        "cov_u": fit.cov_u,
        "cov_cluster": fit.cov_cluster,
        "cov_e": fit.cov_e,
        "coefficients": fit.beta,
    }
    claim = claim_of_report(fit.model, report, reml, correlated)
    # `replacements` holds any distribution that the user put in with `Fit.with_law`.
    return replace(claim, has_other_law=bool(fit._estimator.replacements))


def _matching_bayesian_fit(bayes: Fit, claim: Claim) -> BayesFit:
    """Return ``bayes``, after making sure that it fits the claim's model with its weighting."""
    if not _is_posterior_of(bayes, claim.model):
        raise InputError("bayes must be the result of bk.fit_bayes on the same model and survey.")
    if bool(bayes.weighted) != bool(claim.weighted):
        raise InputError("Only one of the two fits is weighted. Give both the same weighted=.")
    return bayes


def _is_posterior_of(bayes: object, model: Model) -> TypeGuard[BayesFit]:
    """Say whether ``bayes`` is a Bayesian fit with this model's terms, options and responses."""
    return (
        isinstance(bayes, Fit)
        and bayes._has_posterior
        and bayes.model.terms.equals(model.terms)
        and bayes.model.cluster == model.cluster
        and bayes.model.variance == model.variance
        and np.array_equal(survey_of(bayes.model).y, survey_of(model).y, equal_nan=True)
    )


def _run_checks(
    claim: Claim, bayes: BayesFit | None, tolerance: float, restarts: int, rng: Seed
) -> list[Row]:
    """Run every check on a fit whose covariances are valid, and return the rows of the table.

    In order, they ask: are the covariances at the maximum? Do the reported figures agree with slow
    reference code, and with statsmodels? Does the predictor agree with a simulation? Do the
    estimates lie within any posterior? Last comes advice on whether the model suits the data.
    """
    # What the package's fast code gives at the reported covariances.
    evaluated = claim.likelihood.evaluate(claim.covs[None])
    fast_loglik = -evaluated.deviance[0] / 2
    parameters = claim.parameters(fallback_beta=evaluated.beta[0])
    # The same survey and covariances, ready for the reference implementation.
    dense = DenseSurvey.of(survey_of(claim.model), claim.covs)
    seed = entropy(rng)

    rows: list[Row] = []
    rows += check_optimality(claim, fast_loglik, tolerance, restarts, stream(seed))
    rows += check_figures(claim, fast_loglik, dense, tolerance)
    rows += check_error_scales(claim, dense)
    rows += check_zeros(claim, dense, tolerance)
    rows.append(check_statsmodels(claim, fast_loglik, tolerance))
    # How much higher a log-likelihood the random restarts found.
    shortfall = next(row.figure for row in rows if row.check == "restarts")
    if claim.is_ours or shortfall <= _FAR_FROM_MAXIMUM:
        rows += check_predictions(claim, parameters, dense, stream(seed, 1))
    else:
        rows.append(skipped("predictions", "the values are too far from the maximum"))
    if bayes is not None:
        rows += check_posterior(claim, parameters, bayes)
    rows += advise_on_shape(claim, parameters)
    rows += advise_on_weights(claim)
    return rows
