"""The likely mistake behind a failed fit: each usual one is undone, to see if the fit passes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.arrays import Array
from ..core.matrices import correlation, covariance, diagonal, diagonal_matrix, lower_triangle
from ..core.parameters import Parameters
from ..errors import listing
from ..estimation.optimiser import fit_apart, fit_from_many_starts
from ..estimation.profile import from_theta, to_theta
from ..survey.model import survey_of
from . import optimality
from . import rows as checks
from .claims import Claim
from .dense import DenseSurvey

_OPTIMALITY, _LOGLIK = "optimality", "reported log-likelihood"
_NEAR = 2.0  # standard errors; variances alone that lie further off show nothing of their origin


def likely_cause(claim: Claim, tolerance: float) -> str | None:
    """Name the mistake in another program's fit, or return None."""
    likelihood, faults_of = claim.likelihood, partial(_faults, tolerance=tolerance)
    faults = faults_of(claim)
    if faults == {_LOGLIK}:
        return (
            f"The log-likelihood has another constant{_known_constant(claim)}. All else is right."
        )
    best = (fit_from_many_starts if claim.correlated else fit_apart)(likelihood).covs[0]
    for cause, undone in _undone(claim, best):
        if not faults_of(undone):
            return cause
    if faults <= {"coefficients", "standard errors", _LOGLIK, *checks.EFFECTS}:
        return _other_coding(claim)
    if faults == {_OPTIMALITY}:
        if _is_best_without_a_correlation(claim, tolerance):
            return (
                "A correlation was left out of the model, and the rest is the best fit without it. "
                "Let both the effects and the errors be correlated."
            )
        if (
            claim.loglik is not None
            or optimality.distance_to_maximum(likelihood, claim.covs) < _NEAR
        ):
            return (
                "The optimiser stopped short: the figures agree with one another, but are not at "
                "the maximum. Tighten its tolerance, or try another optimiser or start."
            )
    return None


def _faults(claim: Claim, tolerance: float) -> set[str]:
    """Return the names of the failed checks, of those that the reported figures decide."""
    first, claim = checks.check_range(claim)
    if first.verdict != "pass":
        return {first.check}
    loglik = -claim.likelihood.evaluate(claim.covs[None]).deviance[0] / 2
    rows = checks.check_optimality(claim, loglik, tolerance, 4, np.random.default_rng(0))
    faults = {_OPTIMALITY for row in rows if row.verdict == "fail"}
    dense = DenseSurvey.of(survey_of(claim.model), claim.covs)
    rows = checks.check_dense(claim, loglik, dense, tolerance)
    return faults | {row.check for row in rows if row.verdict == "fail"}


def _undone(claim: Claim, best: Array) -> Iterator[tuple[str, Claim]]:
    """Yield each mistake in words, with the claim that undoing it gives."""
    covs, is_pair = claim.covs, len(claim.model.responses) == 2
    used, said = ("ML", "REML") if claim.reml else ("REML", "ML")
    remedy = f"Refit by {said}, or validate it with reml={not claim.reml}" + " (--ml)" * claim.reml
    yield f"The fit is by {used}, and not by {said}. {remedy}.", replace(claim, reml=not claim.reml)

    sd, off = diagonal(covs), covs - diagonal_matrix(diagonal(covs))
    squared = [off + diagonal_matrix(sd**2)]
    if is_pair:  # beside them may stand a correlation, or what theta made of one
        squared += [
            covariance(sd, rho) for rho in (covs[:, 0, 1], np.nan_to_num(correlation(covs)))
        ]
    for found in squared:
        cause = "Standard deviations were given for variances. Square them."
        yield cause, replace(claim, covs=found)

    if is_pair:
        cause = f"The responses are swapped. Label them, or put {claim.model.responses[0]!r} first."
        yield from ((cause, swapped) for swapped in _swapped(claim))
    if is_pair and claim.correlated and not covs[:, 0, 1].all():
        cause = "A correlation was left out"
        if not covs[:, 0, 1].any():
            yield (
                f"{cause}: this is the fit with them all at zero. If that was meant, use "
                "correlated=False (--uncorrelated).",
                replace(claim, correlated=False),
            )
        filled = replace(claim, covs=np.where(covs == 0, best, covs))
        yield f"{cause} of the report, though the fit has it. Add it.", filled

    cause = "The values have too few digits: they are the maximum's, rounded. Give five or more."
    yield from ((cause, exact) for exact in _unrounded(claim, best))


def _swapped(claim: Claim) -> Iterator[Claim]:
    covs = claim.covs[:, ::-1, ::-1]
    yield replace(claim, covs=covs)
    if claim.beta is None:
        return
    # The second response's coefficients then come first.
    shift = -int((survey_of(claim.model).regressors.owner == 1).sum())
    errors = None if claim.beta_se is None else _swapped_errors(claim, shift)
    effects = claim.effects and [values[:, ::-1] for values in claim.effects]
    other = replace(claim, beta=np.roll(claim.beta, shift), beta_se=errors, effects=effects)
    yield from (replace(other, covs=covs), other)


def _swapped_errors(claim: Claim, shift: int) -> Array | None:
    """Swap standard errors that are in our coding. Any others cannot be, and are passed over."""
    assert claim.beta_se is not None and claim.coding is not None
    is_plain = np.allclose(claim.coding, np.eye(len(claim.coding)))
    return np.roll(claim.beta_se, shift) if is_plain else None


def _unrounded(claim: Claim, best: Array) -> Iterator[Claim]:
    """Yield the claim with each value that is a rounding of the maximum's replaced by that."""
    size, at = best.shape[-1], claim.likelihood.evaluate(best[None])
    beta, errors, loglik, effects = claim.beta, claim.beta_se, claim.loglik, claim.effects or []
    law = claim.likelihood.law(Parameters(at.beta, best[None]))
    exact_effects = law.effects.means(survey_of(claim.model).levels)
    effects = [
        _restored(given.ravel(), exact.ravel()).reshape(given.shape)
        for given, exact in zip(effects, exact_effects, strict=False)
    ]
    if beta is not None and claim.coding is not None:
        undo = np.linalg.inv(claim.coding)
        theirs = np.where(abs(undo @ beta) < 1e-12 * abs(beta).max(), 0, undo @ beta)
        beta = claim.coding @ _restored(theirs, undo @ at.beta[0])
        if errors is not None:
            errors = _restored(errors, np.sqrt(np.diag(undo @ at.beta_cov[0] @ undo.T)))
    if loglik is not None:
        loglik = float(_restored(np.array([loglik]), claim.shift_of_loglik - at.deviance / 2)[0])
    is_variance = to_theta(np.broadcast_to(np.eye(size), best.shape)) > 0

    def of_sds(covs: Array) -> Array:
        return np.where(is_variance, np.sqrt(abs(to_theta(covs))), to_theta(covs))

    forms: list[tuple[Callable[[Array], Array], Callable[[Array], Array]]] = [
        (np.ravel, lambda values: values.reshape(best.shape)),
        (to_theta, lambda values: from_theta(values, size)),
        (of_sds, lambda values: from_theta(np.where(is_variance, values**2, values), size)),
    ]
    for written, back in forms:
        covs = back(_restored(*(np.nan_to_num(written(x)) for x in (claim.covs, best))))
        yield replace(claim, covs=covs, beta=beta, loglik=loglik, beta_se=errors, effects=effects)


def _restored(given: Array, exact: Array) -> Array:
    """Return the exact values where the given ones are those, to the digits that they have."""
    texts = [np.format_float_scientific(x, 9, trim="-").split("e") for x in np.nan_to_num(given)]
    last = np.array([10.0 ** (int(e) - len(m.partition(".")[2])) for m, e in texts])
    last = np.where(given == 0, last[given != 0].max(initial=0), last)
    return np.where(abs(given - exact) <= 0.501 * last, exact, given)


def _is_best_without_a_correlation(claim: Claim, tolerance: float) -> bool:
    likelihood, free = claim.likelihood, lower_triangle(claim.covs).ravel() != 0
    if not claim.correlated or claim.covs[:, 0, 1].all() or not diagonal(claim.covs).all():
        return False
    at = likelihood.evaluate(claim.covs[None])
    score, information = likelihood.gradient(at)[0, free] / 2, likelihood.information(at)[0]
    return bool(score @ np.linalg.solve(information[np.ix_(free, free)], score) < tolerance**2)


def _known_constant(claim: Claim) -> str:
    assert claim.loglik is not None
    model, survey, terms = claim.model, survey_of(claim.model), len(claim.model.terms)
    ours = claim.shift_of_loglik - claim.likelihood.evaluate(claim.covs[None]).deviance[0] / 2
    shown, half = ~np.isnan(survey.y), np.log(2 * np.pi) / 2
    of_x = survey.regressors.reml_constant / 2 + terms * (half + np.log(len(shown)) / 2)
    pairs = zip(model.transforms, survey.z.T, shown.T, strict=True)
    jacobian = sum(g.log_jacobian(z[rows]).sum() for g, z, rows in pairs)
    known = {
        "it is -2 times ours, as SAS prints it": -2 * ours,
        "it leaves out the terms in 2 pi": ours + (shown.sum() - claim.reml * terms) * half,
        "it counts 2 pi for every value": ours - terms * half,
        "it adds half of log|X'X|, as metafor does": ours + of_x - claim.shift_of_loglik,
        "it adds the transformation's Jacobian": ours + jacobian,
    }
    found = [name for name, value in known.items() if abs(value - claim.loglik) < 0.1]
    return (
        f": {found[0]}" if found else f", or is miscopied: it is off by {claim.loglik - ours:.4g}"
    )


def _other_coding(claim: Claim) -> str | None:
    """See whether, with the variances right, only the factors' coefficients are not."""
    survey, terms = survey_of(claim.model), claim.model.terms.get_level_values("term")
    remedy = "Use treatment contrasts, with any reference level, and label the coefficients."
    if claim.unmatched:
        return (
            "The variances are right, but the coefficients have other names or another contrast "
            f"({listing(claim.unmatched)}). {remedy}"
        )
    of_factors = np.asarray(terms.str.contains(r"\[.*\]"))
    if claim.beta is None or not of_factors.any():
        return None
    at = claim.likelihood.evaluate(claim.covs[None])
    is_off = abs(claim.beta - at.beta[0]) > 0.05 * np.sqrt(np.diag(at.beta_cov[0]))
    is_constant = np.ptp(survey.x, axis=0) == 0
    # Another coding of a factor moves the intercept too, and no other term.
    if (
        is_off[of_factors].any()
        and is_off[is_constant].any()
        and not is_off[~of_factors & ~is_constant].any()
    ):
        return f"A factor seems to have another reference level or contrast. {remedy}"
    return None
