"""Finds the likely mistake behind another program's fit that has failed its checks.

Each usual mistake is undone in turn, and the first whose undoing makes the fit pass is named. If
none does, the fit is tried on other scales of the response, and the set of failed checks may still
point to a cause. Differences that a report shows outright are found earlier, in `differences.py`.

In the shapes, K counts responses and L levels of random effects. ``covs`` ``(L + 1, K, K)`` has the
covariances of the effects and of the errors. ``best_covs`` are those that maximise the likelihood.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ...core.matrices import correlation, covariance, diagonal, diagonal_matrix, lower_triangle
from ...core.parameters import Parameters
from ...errors import InputError, counted, held_back, listing
from ...estimation.likelihood import Evaluated
from ...estimation.optimiser import fit_apart, fit_from_many_starts
from ...estimation.profile import from_theta, is_correlation, to_theta
from ...survey.model import survey_of
from ..claims import Claim
from ..dense import DenseSurvey
from ..figures import EFFECT_CHECKS, check_figures
from ..optimality import (
    check_covariances,
    check_optimality,
    distance_to_maximum,
    separate_problems,
    with_valid_covariances,
)
from .differences import OTHER_SCALES

_OPTIMALITY = "optimality"  # stands for any of the three checks of the maximum
_LOGLIK = "reported log-likelihood"
# The checks that can fail although the covariances are right.
_CHECKS_OF_DERIVED_FIGURES = {"coefficients", "standard errors", _LOGLIK, *EFFECT_CHECKS}

_RESTARTS = 4  # random starts in each trial of a corrected fit
_NEAR = 2.0  # standard errors; variances alone that lie further off show nothing of their origin
_FAR_NEARER = 20  # another scale is blamed only if it brings a fit this many times nearer
_WRONG_COEFFICIENT = 0.05  # standard errors; a coefficient that is further off counts as wrong
_SAME_LOGLIK = 0.1  # a log-likelihood this near to a known convention's is taken to follow it

_MOST_DECIMALS = 9  # in scientific notation; any digits beyond these are taken as arithmetic noise
_ROUNDING_LIMIT = 0.501  # rounding moves a value by half its last digit's unit, plus some slack
_NUMERICAL_ZERO = 1e-12  # a coefficient below this fraction of the largest was printed as 0


def likely_cause(claim: Claim, tolerance: float) -> str | None:
    """Describe the mistake in another program's failed fit, or return None if none is found.

    Each usual mistake, such as ML for REML, is undone in turn, and the first whose undoing passes
    every check is named. Failing that, the cause is inferred from which checks failed.
    """
    failed = _failed_checks(claim, tolerance)
    if failed == {_LOGLIK}:
        explanation = _explain_loglik_constant(claim)
        return f"The log-likelihood has another constant{explanation}. All else is right."

    maximiser = fit_from_many_starts if claim.correlated else fit_apart
    best_covs = maximiser(claim.likelihood).covs[0]
    for cause, corrected_claim in _corrections(claim, best_covs):
        if not _failed_checks(corrected_claim, tolerance):
            return cause

    if _OPTIMALITY in failed:
        cause_of_scale = _explain_other_scale(claim)
        if cause_of_scale is not None:
            return cause_of_scale
    if _suggests_other_covariates(claim, failed):
        return (
            "Other covariates seem to have been used: the fit has "
            f"{counted(claim.unmatched_count, 'coefficient')} for the model's "
            f"{len(claim.model.terms)}, and they cannot be matched ({listing(claim.unmatched)}). "
            "Give both programs the same formula."
        )
    if failed <= _CHECKS_OF_DERIVED_FIGURES:
        return _explain_wrong_coefficients(claim)
    # Standard errors from a numerical Hessian can be anything away from the maximum.
    is_confirmed_by_loglik = claim.loglik is not None and failed == {_OPTIMALITY, "standard errors"}
    if failed == {_OPTIMALITY} or is_confirmed_by_loglik:
        return _explain_missed_maximum(claim, tolerance)
    return None


def _suggests_other_covariates(claim: Claim, failed: set[str]) -> bool:
    """Say whether coefficients that could not be matched belong to another model.

    Mere labels or contrasts would leave the variances, and the number of coefficients, as they are.
    """
    if not claim.unmatched:
        return False
    has_other_count = claim.unmatched_count != len(claim.model.terms)
    return _OPTIMALITY in failed or (has_other_count and _LOGLIK in failed)


def _failed_checks(claim: Claim, tolerance: float) -> set[str]:
    """Rerun the checks that depend on the reported figures, and name those that fail."""
    validity = check_covariances(claim)
    if validity.verdict != "pass":
        return {validity.check}
    claim = with_valid_covariances(claim)
    loglik = -claim.likelihood.evaluate(claim.covs[None]).deviance[0] / 2

    failed = set()
    for row in check_optimality(claim, loglik, tolerance, _RESTARTS, np.random.default_rng(0)):
        if row.verdict == "fail":
            failed.add(_OPTIMALITY)
    dense = DenseSurvey.of(survey_of(claim.model), claim.covs)
    for row in check_figures(claim, loglik, dense, tolerance):
        if row.verdict == "fail":
            failed.add(row.check)
    return failed


def _corrections(claim: Claim, best_covs: Array) -> Iterator[tuple[str, Claim]]:
    """Yield each usual mistake in words, with the figures as they would be without it.

    The caller checks each corrected claim, and blames the first mistake whose correction passes.
    ``best_covs`` are the covariances at the true maximum.
    """
    if claim.reml:
        cause = (
            "The fit is by ML, and not by REML. Refit by REML, or validate it with reml=False "
            "(--ml)."
        )
    else:
        cause = "The fit is by REML, and not by ML. Refit by ML, or validate it with reml=True."
    yield cause, replace(claim, reml=not claim.reml)

    cause = "Standard deviations were given for variances. Square them."
    for covs in _with_diagonals_squared(claim.covs):
        yield cause, replace(claim, covs=covs)

    if len(claim.model.responses) == 2:
        cause = f"The responses are swapped. Label them, or put {claim.model.responses[0]!r} first."
        for swapped in _with_responses_swapped(claim):
            yield cause, swapped
        yield from _corrections_of_zero_correlations(claim, best_covs)

    cause = "The values have too few digits: they are the maximum's, rounded. Give five or more."
    for unrounded in _with_rounding_undone(claim, best_covs):
        yield cause, unrounded


def _explain_other_scale(claim: Claim) -> str | None:
    """Name a scale of the responses on which the covariances are near the maximum, if any is.

    Only they are examined, since a second fault, such as unknown contrasts, may spoil the rest.
    """
    distance = _distance_of(claim)
    for cause, rescaled_claim in _on_other_scales(claim):
        if _distance_of(rescaled_claim) < min(_NEAR, distance / _FAR_NEARER):
            return cause
    return None


def _distance_of(claim: Claim) -> float:
    """Return how many standard errors the claim's covariances are from the maximum."""
    problems = separate_problems(with_valid_covariances(claim))
    distances = [distance_to_maximum(likelihood, covs) for likelihood, covs in problems]
    return float(np.linalg.norm(distances))


def _on_other_scales(claim: Claim) -> Iterator[tuple[str, Claim]]:
    """Yield the claim as a fit of the responses on each other scale, with that mistake in words.

    The other program may have been given raw values, or logs to base 10, where the model has
    natural logs. For each such scale, the model is rebuilt on those values and paired with the same
    reported figures. A scale that is undefined for the data, or is the model's own, is skipped.
    """
    model = claim.model
    survey = survey_of(model)
    if survey.zeros:  # on another scale, the zeros could not be told from the amounts
        return
    for scale in OTHER_SCALES:
        values = scale.function(survey.z)
        is_undefined = np.isfinite(values) != np.isfinite(survey.z)
        if is_undefined.any() or np.allclose(values, survey.y, equal_nan=True):
            continue
        data = model.data.copy()
        data[list(model.responses)] = values[survey.data_order]
        try:
            with held_back():  # the user did not ask for this model, and needs no warning about it
                rescaled_model = model.replace(data=data, transform="identity")
        except InputError:
            continue
        yield scale.cause, replace(claim, model=rescaled_model)


def _with_diagonals_squared(matrices: Array) -> Iterator[Array]:
    """Yield the covariances that were meant, if these diagonals hold standard deviations.

    With two responses, the entry off the diagonal can then be read in three ways.
    """
    sd = diagonal(matrices)
    off_diagonal = matrices - diagonal_matrix(sd)
    yield off_diagonal + diagonal_matrix(sd**2)  # it is the covariance
    if matrices.shape[-1] == 2:
        yield covariance(sd, matrices[:, 0, 1])  # it is the correlation
        # It was computed from a correlation in theta, which can be recovered.
        yield covariance(sd, np.nan_to_num(correlation(matrices)))


def _corrections_of_zero_correlations(
    claim: Claim, best_covs: Array
) -> Iterator[tuple[str, Claim]]:
    """Yield the mistakes that would explain a correlation of exactly zero, each with its remedy.

    Either the fit fixed every correlation at zero, or it has one that the report leaves out.
    """
    is_zero = claim.covs[:, 0, 1] == 0
    if not claim.correlated or not is_zero.any():
        return
    if is_zero.all():
        cause = (
            "A correlation was left out: this is the fit with them all at zero. If that was meant, "
            "use correlated=False (--uncorrelated)."
        )
        yield cause, replace(claim, correlated=False)
    cause = "A correlation was left out of the report, though the fit has it. Add it."
    filled_covs = np.where(claim.covs == 0, best_covs, claim.covs)
    yield cause, replace(claim, covs=filled_covs)


def _with_responses_swapped(claim: Claim) -> Iterator[Claim]:
    """Yield the claim with its two responses exchanged, in each of four ways.

    The exchange is made in the covariances alone, then in the effects too, then in all the figures,
    and last in all but the covariances.
    """
    swapped_covs = claim.covs[:, ::-1, ::-1]
    yield replace(claim, covs=swapped_covs)
    effects = None
    if claim.effects is not None:
        effects = [level_effects[:, ::-1] for level_effects in claim.effects]
        yield replace(claim, covs=swapped_covs, effects=effects)
    if claim.beta is None:
        return

    # If the second response's coefficients were listed first, this moves them to the end.
    second_response_terms = int((survey_of(claim.model).regressors.owner == 1).sum())
    beta = np.roll(claim.beta, -second_response_terms)
    # Standard errors in another coding of the factors cannot be moved likewise, and go unchecked.
    beta_se = None
    if claim.beta_se is not None and _is_in_our_coding(claim):
        beta_se = np.roll(claim.beta_se, -second_response_terms)
    yield replace(claim, covs=swapped_covs, beta=beta, beta_se=beta_se, effects=effects)
    yield replace(claim, beta=beta, beta_se=beta_se, effects=effects)


def _is_in_our_coding(claim: Claim) -> bool:
    """Say whether the program listed the same terms as the model does, in the same order.

    ``claim.coding`` is the matrix that turns its coefficients into ours, so that must be the
    identity, or absent.
    """
    return claim.coding is None or np.allclose(claim.coding, np.eye(len(claim.coding)))


def _with_rounding_undone(claim: Claim, best_covs: Array) -> Iterator[Claim]:
    """Yield the claim with full digits for every figure that is the true maximum's, rounded.

    There is one version for each form in which the covariances may have been printed.

    This tests whether rounding alone made the fit fail. Every figure is recomputed at
    ``best_covs``, the true maximum, and replaces the reported one only if it rounds to that.
    """
    at_maximum = claim.likelihood.evaluate(best_covs[None])
    claim = _with_unrounded_coefficients(claim, at_maximum)

    loglik = claim.loglik
    if loglik is not None:
        # The shift is the constant by which the other program's coding of factors moves REML.
        exact_loglik = claim.shift_of_loglik - at_maximum.deviance / 2
        loglik = float(_restore_digits(np.array([loglik]), exact_loglik)[0])

    distribution = claim.likelihood.law(Parameters(at_maximum.beta, best_covs[None]))
    exact_effects = distribution.effects.means(survey_of(claim.model).levels)
    effects = [
        _restore_digits(printed.ravel(), exact.ravel()).reshape(printed.shape)
        for printed, exact in zip(claim.effects or [], exact_effects, strict=False)
    ]
    for covs in _unrounded_covariances(claim.covs, best_covs):
        yield replace(claim, covs=covs, loglik=loglik, effects=effects)


def _with_unrounded_coefficients(claim: Claim, at_maximum: Evaluated) -> Claim:
    """Restore the full digits of coefficients and standard errors that are the maximum's, rounded.

    They were rounded in the other program's coding of the factors, so they are compared in that.
    """
    if claim.beta is None or claim.coding is None:
        return claim
    to_their_coding = np.linalg.inv(claim.coding)
    their_beta = to_their_coding @ claim.beta
    # The change of coding and back leaves a printed 0 as a tiny number.
    was_zero = abs(their_beta) < _NUMERICAL_ZERO * abs(claim.beta).max()
    printed_beta = np.where(was_zero, 0, their_beta)
    exact_beta = to_their_coding @ at_maximum.beta[0]
    beta = claim.coding @ _restore_digits(printed_beta, exact_beta)

    beta_se = claim.beta_se
    if beta_se is not None:
        exact_cov = to_their_coding @ at_maximum.beta_cov[0] @ to_their_coding.T
        beta_se = _restore_digits(beta_se, np.sqrt(np.diag(exact_cov)))
    return replace(claim, beta=beta, beta_se=beta_se)


def _unrounded_covariances(covs: Array, best_covs: Array) -> Iterator[Array]:
    """Yield ``covs`` with full digits restored, for each of three forms that programs print.

    An entry is replaced by that of ``best_covs``, the true maximum, if it is just that value
    rounded. Rounding shows only in the form that was printed, which is unknown, so all are tried.
    """
    matrix_count, response_count, _ = best_covs.shape

    # Variances and covariances.
    printed = np.nan_to_num(covs.ravel())
    exact = np.nan_to_num(best_covs.ravel())
    yield _restore_digits(printed, exact).reshape(best_covs.shape)

    # Variances and correlations, which is the form of theta. An undefined correlation counts as 0.
    printed = np.nan_to_num(to_theta(covs))
    exact = np.nan_to_num(to_theta(best_covs))
    yield from_theta(_restore_digits(printed, exact), response_count)

    # Standard deviations and correlations.
    is_rho = is_correlation(matrix_count, response_count)
    printed = np.where(is_rho, printed, np.sqrt(abs(printed)))
    exact = np.where(is_rho, exact, np.sqrt(abs(exact)))
    restored = _restore_digits(printed, exact)
    yield from_theta(np.where(is_rho, restored, restored**2), response_count)


def _restore_digits(printed: Array, exact: Array) -> Array:
    """Replace each printed value by the exact one, if it is just that value rounded.

    So 0.12 is replaced by an exact 0.1234, but not by 0.1274. A printed 0 shows no digits of its
    own, and is taken to be as coarse as the coarsest of the other values.
    """
    last_digit = np.array([_unit_of_last_digit(value) for value in np.nan_to_num(printed)])
    coarsest = last_digit[printed != 0].max(initial=0)
    last_digit = np.where(printed == 0, coarsest, last_digit)
    is_rounded = abs(printed - exact) <= _ROUNDING_LIMIT * last_digit
    return np.where(is_rounded, exact, printed)


def _unit_of_last_digit(value: float) -> float:
    """Return the place value of a number's last non-zero digit: 0.01 for 3.14, and 100 for 2500."""
    text = np.format_float_scientific(value, _MOST_DECIMALS, trim="-")  # such as 2.5e+03
    mantissa, exponent = text.split("e")
    _, _, decimals = mantissa.partition(".")
    return 10.0 ** (int(exponent) - len(decimals))


def _explain_missed_maximum(claim: Claim, tolerance: float) -> str | None:
    """Explain figures that agree with one another but are not at the maximum, if we can.

    An optimiser is blamed only with some evidence that the covariances came from a fit: a
    log-likelihood or standard errors that match them, or their being near the maximum.
    """
    if _is_best_without_a_correlation(claim, tolerance):
        return (
            "A correlation was left out of the model, and the rest is the best fit without it. "
            "Let both the effects and the errors be correlated."
        )
    has_matching_figures = claim.loglik is not None or claim.beta_se is not None
    if has_matching_figures or distance_to_maximum(claim.likelihood, claim.covs) < _NEAR:
        return (
            "The optimiser stopped short: the figures agree with one another, but are not at "
            "the maximum. Tighten its tolerance, or try another optimiser or start."
        )
    return None


def _is_best_without_a_correlation(claim: Claim, tolerance: float) -> bool:
    """Say whether some correlation is exactly zero, and the fit is the maximum given that.

    For the other parameters, take the score g and the Fisher information F. Then g'F^-1 g is about
    their squared distance from that maximum, in standard errors.
    """
    if not claim.correlated:
        return False
    has_zero_correlation = (claim.covs[:, 0, 1] == 0).any()
    has_zero_variance = (diagonal(claim.covs) == 0).any()
    if not has_zero_correlation or has_zero_variance:
        return False

    likelihood = claim.likelihood
    evaluated = likelihood.evaluate(claim.covs[None])
    is_free = lower_triangle(claim.covs).ravel() != 0
    score = -likelihood.gradient(evaluated)[0, is_free] / 2  # the gradient is of -2 log-likelihood
    information = likelihood.information(evaluated)[0][np.ix_(is_free, is_free)]
    squared_distance = score @ np.linalg.solve(information, score)
    return bool(squared_distance < tolerance**2)


def _explain_loglik_constant(claim: Claim) -> str:
    """Return the end of a sentence that says how the reported log-likelihood differs from ours.

    It names another program's convention if one matches, and otherwise gives the difference.
    """
    assert claim.loglik is not None  # or its check could not have failed
    deviance = claim.likelihood.evaluate(claim.covs[None]).deviance[0]
    our_loglik = claim.shift_of_loglik - deviance / 2
    for convention, value in _loglik_by_convention(claim, our_loglik).items():
        if abs(value - claim.loglik) < _SAME_LOGLIK:
            return f": {convention}"
    return f", or is miscopied: it is off by {claim.loglik - our_loglik:.4g}"


def _loglik_by_convention(claim: Claim, our_loglik: float) -> dict[str, float]:
    """Return what other conventions would print for this log-likelihood, by their descriptions.

    Programs differ in the constants that they include. If the reported value matches one of these,
    the user can be told that only the convention differs.
    """
    survey = survey_of(claim.model)
    observed = ~np.isnan(survey.y)
    unit_count = len(observed)
    term_count = len(claim.model.terms)

    # Our log-likelihood has -log(2 pi) / 2 for each observed value, less one for each of REML's
    # coefficients.
    half_log_2pi = np.log(2 * np.pi) / 2
    count_of_2pi = observed.sum() - term_count if claim.reml else observed.sum()

    # X is B R, where B'B = n I. So log|X'X| / 2 is log|R| + p log(n) / 2, and `reml_constant` is
    # 2 log|R| - p log(2 pi).
    log_det_R = survey.regressors.reml_constant / 2 + term_count * half_log_2pi
    half_log_det_xx = log_det_R + term_count * np.log(unit_count) / 2

    log_jacobian = 0.0
    for k, transform in enumerate(claim.model.transforms):
        log_jacobian += transform.log_jacobian(survey.z[observed[:, k], k]).sum()

    metafor_loglik = our_loglik + half_log_det_xx - claim.shift_of_loglik
    return {
        "it is -2 times ours, as SAS prints it": -2 * our_loglik,
        "it leaves out the terms in 2 pi": our_loglik + count_of_2pi * half_log_2pi,
        "it counts 2 pi for every value": our_loglik - term_count * half_log_2pi,
        "it adds half of log|X'X|, as metafor does": metafor_loglik,
        "it adds the transformation's Jacobian": our_loglik + log_jacobian,
    }


def _explain_wrong_coefficients(claim: Claim) -> str | None:
    """For a fit whose variances are right, say if another coding of factors explains the rest.

    The reported coefficients are compared with the generalised least squares ones. Another
    reference level would change the intercept and the factor's coefficients, and no others. Return
    the explanation, or None if the differences do not follow that pattern.
    """
    remedy = "Use treatment contrasts, with any reference level, and label the coefficients."
    if claim.unmatched:
        return (
            "The variances are right, but the coefficients have other names or another contrast "
            f"({listing(claim.unmatched)}). {remedy}"
        )
    terms = claim.model.terms.get_level_values("term")
    is_factor_level = np.asarray(terms.str.contains(r"\[.*\]"))  # as in kind[T.town]
    if claim.beta is None or not is_factor_level.any():
        return None

    evaluated = claim.likelihood.evaluate(claim.covs[None])
    standard_errors = np.sqrt(np.diag(evaluated.beta_cov[0]))
    is_wrong = abs(claim.beta - evaluated.beta[0]) > _WRONG_COEFFICIENT * standard_errors
    is_intercept = np.ptp(survey_of(claim.model).x, axis=0) == 0  # its column is constant
    is_other_term = ~is_factor_level & ~is_intercept
    # Another coding of a factor moves the intercept too, and no other term.
    if (
        is_wrong[is_factor_level].any()
        and is_wrong[is_intercept].any()
        and not is_wrong[is_other_term].any()
    ):
        return f"A factor seems to have another reference level or contrast. {remedy}"
    return None
