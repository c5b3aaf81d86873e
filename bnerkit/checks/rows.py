"""The checks behind `validate`. Each yields rows of its table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..core.likelihood import Evaluation
from ..core.matrices import Array, correlation, root
from ..core.one_level import OneLevel
from ..core.optimiser import fit_from_many_starts
from ..core.parameters import Parameters
from ..core.profile import is_correlation, to_theta
from ..data.model import survey_of
from ..engines.fit import variance_labels
from ..engines.univariate import mixedlm_attempts
from . import optimality
from .claims import Claim
from .dense import dense_check

_AGREEMENT = 1e-4  # between two computations of one log-likelihood
_LARGEST_FOR_STATSMODELS = 3000  # domains


class Row(NamedTuple):
    """One line of a validation."""

    check: str
    figure: float
    tolerance: float
    verdict: str
    detail: str


def judged(check: str, figure: float, tolerance: float, detail: str) -> Row:
    """Pass if the figure is within tolerance; NaN fails."""
    return Row(check, float(figure), tolerance, "pass" if figure <= tolerance else "fail", detail)


def check_range(claim: Claim) -> tuple[Row, Claim]:
    """Check that the matrices are covariances, and return them cleaned of rounding."""
    excess = np.inf
    if (np.diag(claim.cov_e) > 0).all() and (np.diag(claim.cov_u) >= 0).all():
        scale = np.sqrt(np.outer(*[np.diag(claim.cov_e + claim.cov_u)] * 2))
        asymmetry = max(np.abs((m - m.T) / scale).max() for m in (claim.cov_u, claim.cov_e))
        excess = max(0, -np.linalg.eigvalsh(claim.cov_u / scale)[0], asymmetry)
        if len(scale) == 2 and abs(correlation(claim.cov_e)) >= 1:
            excess = np.inf
    row = judged("valid covariances", excess, 1e-4, "symmetric; Ve positive, Vu not negative")
    return row, replace(claim, cov_u=root(claim.cov_u) @ root(claim.cov_u).T)


def check_optimality(
    claim: Claim, at: Evaluation, tolerance: float, restarts: int, random: np.random.Generator
) -> Iterator[Row]:
    """Check the first- and second-order conditions, and look for a better maximum."""
    stats, reml = survey_of(claim.model).stats, claim.reml
    parts = [(stats, claim.cov_u, claim.cov_e)]
    if not claim.correlated:
        parts = [
            (stats.response(k), claim.cov_u[k, k, None, None], claim.cov_e[k, k, None, None])
            for k in range(len(claim.cov_e))
        ]
    distance = np.linalg.norm([optimality.distance_to_maximum(*part, reml) for part in parts])
    detail = "standard errors to the maximum, by a scoring step that respects the boundary"
    yield judged("first-order optimality", float(distance), tolerance, detail)
    least = min(optimality.least_curvature(*part, reml) for part in parts)
    detail = f"upward curvature of the likelihood; least eigenvalue {least:.3g}"
    yield judged("second-order optimality", max(0, -least), tolerance, detail)
    best = sum(optimality.best_of_restarts(part[0], reml, restarts, random) for part in parts)
    detail = f"log-likelihood gained by the best of {restarts} random starts"
    yield judged("restarts", max(0, best + at.deviance[0] / 2), tolerance**2 / 2, detail)


def check_reported(claim: Claim, at: Evaluation, tolerance: float) -> Iterator[Row]:
    """Check that the other reported figures follow from the variance parameters."""
    std_error = np.sqrt(np.diag(at.beta_cov[0]))
    if claim.beta is not None:
        differences = np.abs(claim.beta - at.beta[0]) / std_error
        worst = ": ".join(claim.model.terms[differences.argmax()])
        detail = f"standard errors from generalised least squares; largest for {worst}"
        yield judged("coefficients", differences.max(), tolerance, detail)
    if claim.beta_se is not None:
        difference = np.abs(claim.beta_se / std_error - 1).max()
        yield judged("standard errors", difference, 1e-4, "relative to the inverse of X'V^-1 X")
    if claim.loglik is not None:
        loglik = -at.deviance[0] / 2
        # Other programs print two or three decimals.
        allowed = _AGREEMENT if claim.beta_se is not None else 0.01
        detail = f"difference from {loglik:.4f}, in nlme's convention"
        yield judged("reported log-likelihood", abs(claim.loglik - loglik), allowed, detail)


def check_dense(claim: Claim, parameters: Parameters) -> Iterator[Row]:
    """Recompute the likelihood and the effects from each domain's full covariance matrix."""
    survey = survey_of(claim.model)
    found = dense_check(survey, parameters.beta[0], claim.cov_u, claim.cov_e, claim.reml)
    detail = f"difference from full matrices, on {found.units:,} of {len(survey.y):,} units"
    yield judged("dense likelihood", abs(found.dense - found.fast), _AGREEMENT, detail)
    if claim.effects is not None and len(found.whole):
        difference = np.abs(claim.effects[found.whole] - found.effects) / np.sqrt(
            np.diag(claim.cov_e)
        )
        detail = f"error standard deviations from dense BLUPs, in {len(found.whole):,} domains"
        yield judged("domain effects", difference.max(), 1e-4, detail)


def check_statsmodels(claim: Claim, at: Evaluation, tolerance: float) -> Iterator[Row]:
    """Compare with MixedLM where the two models coincide: with both correlations at zero."""
    model, differences, total = claim.model, [], 0.0
    if len(model.sizes) > _LARGEST_FOR_STATSMODELS:
        yield Row("statsmodels", np.nan, np.nan, "skipped", "too many domains for MixedLM")
        return
    for k in range(len(model.responses)):
        stats = survey_of(model).stats.response(k)
        ours, theirs = fit_from_many_starts(OneLevel(stats, claim.reml)).deviance[0], []
        for attempt in mixedlm_attempts(model, k, reml=claim.reml):
            there = OneLevel(stats, claim.reml).evaluate(attempt.covs).deviance[0]
            theirs.append((abs(attempt.deviance[0] - ours), there, attempt.deviance[0]))
            if theirs[-1][0] < _AGREEMENT:
                break
        if not theirs:
            yield Row("statsmodels", np.nan, np.nan, "skipped", "every MixedLM optimiser failed")
            return
        _, there, deviance = min(theirs)
        # MixedLM stopping short is no fault of the fit; another value at the same point would be.
        differences += [abs(there - deviance) / 2, (ours - deviance) / 2]
        total += deviance
    # The fit contains the model without correlations, so it cannot be worse.
    differences.append((at.deviance[0] - total) / 2)
    detail = f"with correlations at zero, MixedLM reaches {-total / 2:.4f}"
    yield judged("statsmodels", max(differences), max(_AGREEMENT, tolerance**2 / 2), detail)


def check_posterior(claim: Claim, parameters: Parameters, bayes: Any) -> Iterator[Row]:
    """Place the estimates in a posterior. Percentiles alone would fail every boundary fit."""
    posterior, responses = bayes.idata.posterior, claim.model.responses

    def flat(name: str) -> Array:
        values = np.asarray(posterior[name])
        return values.reshape(values.shape[0] * values.shape[1], -1)

    names = ["sigma_u", "rho_u", "sigma_e", "rho_e"][:: 3 - len(responses)]
    theta = to_theta(np.array([claim.cov_u, claim.cov_e]))
    estimates = np.where(is_correlation(2, len(responses)), theta, np.sqrt(np.abs(theta)))
    labels = [label.replace("var_", "sigma_") for label in variance_labels(claim.model).index]
    entries = list(zip(labels, estimates, np.hstack([flat(name) for name in names]).T, strict=True))
    beta, draws = parameters.beta[0], flat("beta")
    worst = int(np.argmax(np.abs(beta - draws.mean(0)) / draws.std(0)))
    entries.append((f"beta[{': '.join(claim.model.terms[worst])}]", beta[worst], draws[:, worst]))
    for label, estimate, values in entries:
        if values.std() > 0 and np.isfinite(estimate):
            percentile = 100 * (values < estimate).mean()
            detail = f"posterior standard deviations from the mean; at percentile {percentile:.0f}"
            distance = abs(estimate - values.mean()) / values.std()
            yield judged(f"posterior: {label}", distance, 3.0, detail)


def advise_on_shape(claim: Claim, parameters: Parameters) -> Iterator[Row]:
    """Look for skewness, heavy tails and outliers, which make the model doubtful, not the fit."""
    survey = survey_of(claim.model)
    law = survey.likelihood().law(parameters).effects
    fitted = survey.regressors.fitted(parameters.beta)[0] + law.mean[0][survey.regressors.domain]
    spread = np.sqrt(np.maximum(np.diagonal(claim.cov_u - law.cov[0], axis1=1, axis2=2), 0))
    for k, name in enumerate(claim.model.responses):
        rows = claim.model.data.index[survey.rows]
        yield from _shape(f"residuals of {name}", (survey.y - fitted)[:, k], "row", rows)
        if spread[:, k].min() > 1e-6 * np.sqrt(claim.cov_e[k, k]):
            effects = law.mean[0, :, k] / spread[:, k]
            yield from _shape(f"effects of {name}", effects, "domain", claim.model.sizes.index)


def _shape(what: str, values: Array, noun: str, labels: Any) -> Iterator[Row]:
    n, z = len(values), (values - values.mean()) / values.std()
    extreme = int(np.abs(z).argmax())
    # A limit is never tighter than sampling noise, nor than what matters in practice.
    figures = {
        "skewness": ((z**3).mean(), max(0.5, 3 * np.sqrt(6 / n)), "try another transformation"),
        "kurtosis": (
            (z**4).mean() - 3,
            max(1.0, 3 * np.sqrt(24 / n)),
            "intervals may be too short",
        ),
        "outliers": (z[extreme], -scipy.special.ndtri(0.005 / n), f"see {noun} {labels[extreme]}"),
    }
    for name, (figure, limit, advice) in figures.items():
        doubtful = abs(figure) > limit
        verdict = "advice" if doubtful else "pass"
        yield Row(f"{name}: {what}", float(figure), float(limit), verdict, advice * bool(doubtful))
