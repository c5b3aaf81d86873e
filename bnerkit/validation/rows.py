"""The checks of a fit behind `validate`. Each yields rows of its table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from ..checks.weights import CLEAR, examine_weights
from ..core.arrays import Array
from ..core.matrices import diagonal, root, transpose
from ..core.parameters import Parameters
from ..errors import listing
from ..estimation.logistic import PRIOR_SD, most_variance
from ..estimation.optimiser import fit_from_many_starts
from ..estimation.profile import is_correlation, to_theta
from ..estimation.small_samples import adjusted, error_directions, with_variances
from ..fits.univariate import mixedlm_attempts
from ..survey.model import survey_of
from ..survey.parameters import covariance_fault, variance_labels
from . import optimality
from .claims import Claim
from .dense import DenseFit, DenseLogistic, DenseSurvey
from .verdicts import Row, judged, skipped

_AGREEMENT = 1e-4  # between two computations of one log-likelihood
_LARGEST_FOR_STATSMODELS = 3000  # domains or clusters
_LEVELS = (("effects", "domain"), ("cluster effects", "cluster"))
EFFECTS = ("domain effects", "cluster effects")


def check_range(claim: Claim) -> tuple[Row, Claim]:
    """Check that the matrices are covariances, and return them cleaned of rounding."""
    covs, excess = claim.covs, covariance_fault(claim.covs)
    row = judged(
        "valid covariances", excess, 1e-4, "symmetric; Ve positive, the others not negative"
    )
    return row, replace(claim, covs=root(covs) @ transpose(root(covs)))


def check_optimality(
    claim: Claim, fast_loglik: float, tolerance: float, restarts: int, random: np.random.Generator
) -> Iterator[Row]:
    """Check the first- and second-order conditions, and look for a better maximum."""
    parts = [(claim.likelihood, claim.covs)]
    if not claim.correlated:
        parts = [
            (claim.likelihood.response(k), claim.covs[:, k, k, None, None])
            for k in range(len(claim.model.responses))
        ]
    distance = np.linalg.norm([optimality.distance_to_maximum(*part) for part in parts])
    detail = "standard errors to the maximum, by a scoring step that respects the boundary"
    yield judged("first-order optimality", float(distance), tolerance, detail)
    least = np.min([optimality.least_curvature(*part) for part in parts])
    detail = f"upward curvature of the likelihood; least eigenvalue {least:.3g}"
    yield judged("second-order optimality", np.maximum(-least, 0), tolerance, detail)
    best = sum(optimality.best_of_restarts(part, restarts, random) for part, _ in parts)
    detail = f"log-likelihood gained by the best of {restarts} random starts"
    yield judged("restarts", np.maximum(best - fast_loglik, 0), tolerance**2 / 2, detail)


def check_dense(
    claim: Claim, fast_loglik: float, dense: DenseSurvey, tolerance: float
) -> Iterator[Row]:
    """Hold the reported figures, and the fast likelihood, to the plain likelihood."""
    if dense.obstacle:
        figures = {
            "coefficients": claim.beta,
            "standard errors": claim.beta_se,
            "reported log-likelihood": claim.loglik,
            "dense likelihood": fast_loglik,
        } | {
            x: y for x, y in zip(EFFECTS, claim.effects or (), strict=False) if np.isfinite(y).any()
        }
        yield from (skipped(name, dense.obstacle) for name, f in figures.items() if f is not None)
        return
    plain = dense.fit(reml=claim.reml, weighted=claim.weighted)
    solution = "the weighted equation" if claim.weighted else "generalised least squares"
    if claim.unmatched:
        detail = f"the labels {listing(claim.unmatched)} are not the model's terms in any coding"
        yield judged("coefficients", np.nan, tolerance, detail)
    if claim.beta is not None:
        differences = np.abs(claim.beta - plain.beta) / plain.beta_se
        worst = ": ".join(claim.model.terms[differences.argmax()])
        detail = f"standard errors from {solution}; largest for {worst}"
        yield judged("coefficients", differences.max(), tolerance, detail)
    # Other programs print few digits.
    rounding = 1e-4 if claim.is_ours else tolerance / 5
    if claim.beta_se is not None:
        undo = np.eye(len(plain.beta)) if claim.coding is None else np.linalg.inv(claim.coding)
        found = {
            name: np.abs(claim.beta_se / np.sqrt(np.diag(undo @ cov @ undo.T)) - 1).max()
            for name, cov in ({solution: plain.beta_cov} | _other_errors(claim, plain)).items()
        }
        name = min(found, key=lambda name: np.nan_to_num(found[name], nan=np.inf))
        yield judged("standard errors", found[name], rounding, f"relative to those of {name}")
    if claim.loglik is not None:
        expected, allowed = (
            plain.loglik + claim.shift_of_loglik,
            _AGREEMENT if claim.is_ours else 0.01,
        )
        detail = f"difference from {expected:.4f}, in nlme's convention"
        yield judged("reported log-likelihood", abs(claim.loglik - expected), allowed, detail)
    detail = f"difference from full matrices, on all {len(dense.y):,} units"
    yield judged("dense likelihood", abs(fast_loglik - plain.loglik), _AGREEMENT, detail)
    if claim.effects is not None:
        effects = dense.effects(plain.beta if claim.beta is None else claim.beta, claim.weighted)
        for name, ours, theirs in zip(EFFECTS, claim.effects, effects, strict=False):
            given = np.full(len(ours), claim.is_ours) | ~np.isnan(ours).all(1)
            detail = f"error standard deviations from the plain ones, over all {given.sum():,}"
            if given.any():
                difference = (np.abs(ours - theirs) / dense.scale)[given].max()
                yield judged(name, difference, rounding, detail)


def _other_errors(claim: Claim, plain: DenseFit) -> dict[str, Array]:
    """Return the other covariances of beta that programs print, by name."""
    if claim.is_ours:
        return {}
    given, count, terms = (
        (claim.likelihood, claim.covs),
        claim.likelihood.counts[-1],
        len(plain.beta),
    )
    count *= len(claim.model.responses)
    with np.errstate(all="ignore"):
        expected, observed = (
            error_directions(*given, correlated=claim.correlated, observed=x) for x in (False, True)
        )
        return {
            "Kenward and Roger": adjusted(*given, expected)[0],
            "the whole observed information": with_variances(*given, observed),
        } | ({} if claim.reml else {"nlme's ML summary": plain.beta_cov * count / (count - terms)})


def check_scales(claim: Claim, dense: DenseSurvey) -> Iterator[Row]:
    """Hold the reported error scales to the plain ones."""
    if claim.error_scales is not None:
        mean, cov, _ = dense.scales
        difference = np.abs(claim.error_scales / np.exp(mean + diagonal(cov) / 2)[:-1] - 1).max()
        yield judged("error scales", difference, 1e-4, "relative to the plain ones")


def check_zeros(claim: Claim, dense: DenseSurvey, tolerance: float) -> Iterator[Row]:
    """Say how far each logistic part is from the maximum of the plain Laplace likelihood."""
    for k, values in (claim.zeros or {}).items():
        name = f"zeros of {claim.model.responses[k]}"
        if dense.obstacle:
            yield skipped(name, dense.obstacle)
            continue
        part = dense.logistic(k, correlated=claim.correlated, weighted=bool(claim.weighted))
        distance = _distance_to_maximum(dense, part, values)
        yield judged(
            name, distance, tolerance, "standard errors to the maximum of the logistic part"
        )


def _distance_to_maximum(dense: DenseSurvey, part: DenseLogistic, values: Array) -> float:
    """Return the longest Newton step along orthogonal directions, in standard errors."""
    n, terms = part.x.shape
    steps = np.linalg.pinv(np.linalg.qr(part.x, mode="r")).T * np.sqrt(n)
    steps = 1e-3 * scipy.linalg.block_diag(steps, np.diag(values[terms:] + 0.1))

    def loglik(at: Array) -> float:
        total = sum(dense.laplace(part, at, d)[0] for d in range(dense.levels[0, -1] + 1))
        return total - np.mean((part.x @ at[:terms]) ** 2) / PRIOR_SD**2 / 2

    here, longest = loglik(values), 0.0
    most = most_variance(np.isnan(dense.y[:, part.k]))
    for step in steps:
        one, two = loglik(values + step), loglik(values + 2 * step)
        derivative, curvature = (4 * one - two - 3 * here) / 2, abs(two - 2 * one + here)
        # A variance may rest against an end of its range.
        varied = values[terms:][step[terms:] > 0]
        if not (
            (varied == 0) & (derivative < 0) | (varied > 0.999 * most) & (derivative > 0)
        ).any():
            longest = max(longest, abs(derivative) / np.sqrt(curvature + 1e-14))
    return longest


def check_statsmodels(claim: Claim, fast_loglik: float, tolerance: float) -> Row:
    """Compare with MixedLM where the two models coincide: with both correlations at zero."""
    model, differences, total = claim.model, [], 0.0
    if claim.likelihood.counts[-2] > _LARGEST_FOR_STATSMODELS:
        return skipped("statsmodels", "too many domains or clusters for MixedLM")
    if survey_of(model).has_scales:
        return skipped("statsmodels", "MixedLM has no scales by domain")
    for k in range(len(model.responses)):
        likelihood = claim.likelihood.response(k)
        ours, theirs = fit_from_many_starts(likelihood).deviance[0], []
        for attempt in mixedlm_attempts(model, k, reml=claim.reml):
            there = likelihood.evaluate(attempt.covs).deviance[0]
            theirs.append((abs(attempt.deviance[0] - ours), there, attempt.deviance[0]))
            if theirs[-1][0] < _AGREEMENT:
                break
        if not theirs:
            return skipped("statsmodels", "every MixedLM optimiser failed")
        _, there, deviance = min(theirs)
        # MixedLM stopping short is no fault of the fit; another value at the same point would be.
        differences += [abs(there - deviance) / 2, (ours - deviance) / 2]
        total += deviance
    # The fit contains the model without correlations, so it cannot be worse.
    differences.append(-total / 2 - fast_loglik)
    detail = f"with correlations at zero, MixedLM reaches {-total / 2:.4f}"
    return judged("statsmodels", np.max(differences), max(_AGREEMENT, tolerance**2 / 2), detail)


def check_posterior(claim: Claim, parameters: Parameters, bayes: Any) -> Iterator[Row]:
    """Place the estimates in a posterior. Percentiles alone would fail every boundary fit."""
    posterior = bayes.idata.posterior

    def flat(name: str) -> Array:
        values = np.asarray(posterior[name])
        return values.reshape(values.shape[0] * values.shape[1], -1)

    labels = variance_labels(claim.model).index.str.replace("^var_", "sigma_", regex=True)
    names = dict.fromkeys(label.partition("[")[0] for label in labels)
    theta = to_theta(claim.covs)
    estimates = np.where(is_correlation(*claim.covs.shape[:2]), theta, np.sqrt(np.abs(theta)))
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
    model, survey, law = claim.model, survey_of(claim.model), claim.likelihood.law(parameters)
    rows, levels = model.data.index[survey.rows], []
    residuals = survey.y - survey.regressors.fitted(parameters.beta)[0]
    # Each predicted effect, with the covariance that is left of it.
    for depth, mean in enumerate(law.effects.means(survey.levels)):
        level, groups = law.effects.levels[depth], survey.levels[depth]
        left = level.cov[0, groups.number]
        if depth:
            gain = level.gain[0, groups.number]
            left = left + gain @ law.effects.cov[0, groups.domain] @ transpose(gain)
        labels = survey.labels[depth].get_level_values(-1)
        levels.append((*_LEVELS[depth], labels, mean[0], left))
        residuals -= mean[0, groups.of_row]
    shown_by_all = not np.isnan(residuals).any()
    if claim.error_scales is not None:
        residuals /= claim.error_scales[survey.regressors.domain]
    for k, name in enumerate(model.responses):
        shown = ~np.isnan(residuals[:, k])
        if not survey.empirical:
            yield from _shape(f"residuals of {name}", residuals[shown, k], "row", rows[shown])
        for cov, (what, noun, labels, mean, left) in zip(claim.covs, levels, strict=False):
            spread = np.sqrt(np.maximum(cov[k, k] - left[:, k, k], 0))
            told = spread > 1e-6 * np.sqrt(claim.covs[-1, k, k])
            if told.all() or ((survey.has_scales or not shown_by_all) and told.sum() > 2):
                yield from _shape(
                    f"{what} of {name}", mean[told, k] / spread[told], noun, labels[told]
                )


def advise_on_weights(claim: Claim) -> Iterator[Row]:
    """Say whether a fit that ignores the design weights is biased."""
    if claim.model.weights is not None and not claim.weighted:
        test = examine_weights(claim.model)
        verdict = "advice" if test.informative else "pass"
        detail = "p-value of weights_test" + "; fit with weighted=True" * test.informative
        yield Row("informative weights", test.p_value, CLEAR, verdict, detail)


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
