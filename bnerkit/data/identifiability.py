"""Checks that the survey can determine the model, each failing with the cause in words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core.matrices import Array
from ..core.statistics import Regressors, domain_means
from ..errors import InputError, counted, listing

_COLLINEAR = 1e-10


def check_domains(sizes: Array, domain: str) -> None:
    """Require several domains, and some replication within them."""
    if len(sizes) < 2:
        raise InputError(
            f"The survey has only one value of {domain!r}, so the variance between domains cannot "
            "be estimated. Check the domain column, or fit an ordinary regression."
        )
    if sizes.max() < 2:
        raise InputError(
            f"Every value of {domain!r} has a single unit, so the domain effects cannot be told "
            "from the unit errors. Check that it is the domain and not a unit id, or merge domains."
        )


def check_terms(matrix: Array, terms: Sequence[str], response: str) -> None:
    """Require fewer terms than rows, none of them a combination of the others."""
    if len(matrix) <= len(terms):
        raise InputError(
            f"The formula of {response!r} has {counted(len(terms), 'term')} but the survey has "
            f"only {counted(len(matrix), 'usable row')}. Use fewer terms."
        )
    lengths = np.linalg.norm(matrix, axis=0)
    triangle = np.asarray(np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1), mode="r"))
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)
    if not len(dependent):
        return
    first = int(dependent[0])
    weights = np.linalg.solve(triangle[:first, :first], triangle[:first, first])
    partners = [terms[j] for j in np.flatnonzero(np.abs(weights) > 1e-7).tolist()]
    cause = f"is a combination of {listing(partners)}" if partners else "is zero in every row"
    raise InputError(
        f"The terms of {response!r} are collinear: {terms[first]!r} {cause}. "
        "Remove one of them from the formula."
    )


def check_varies(z: Array, responses: Sequence[str]) -> None:
    """Require that no response is constant."""
    for values, name in zip(z.T, responses, strict=True):
        if np.ptp(values) <= 1e-13 * np.abs(values).max():
            raise InputError(
                f"{name!r} is constant ({values[0]:g} in every row), so there is nothing to model. "
                "Check the column."
            )


def check_variation(
    regressors: Regressors, y: Array, responses: Sequence[str], domain: str
) -> None:
    """Require variation that the terms leave over, both between and within domains."""
    n, domains = len(y), len(regressors.sizes)
    for k, name in enumerate(responses):
        own = regressors.xx[0][np.ix_(regressors.owner == k, regressors.owner == k)]
        between_terms = (np.linalg.eigvalsh(own) < 1e-13 * n).sum()
        if between_terms >= domains:
            raise InputError(
                f"The terms of {name!r} explain every difference between the {domains} values of "
                f"{domain!r}, which leaves none for the domain effects. Remove {domain!r} from the "
                "formula, or some covariates that are constant within domains."
            )
    span = _span(regressors.x_within)
    if n - domains - span.shape[1] < len(responses):
        raise InputError(
            f"{counted(n, 'unit')} in {domains} domains are too few to estimate the unit errors "
            f"beside {counted(span.shape[1], 'term')} varying within domains. "
            "Use fewer terms, merge domains or add units."
        )
    within = y - domain_means(y, regressors.sizes)[regressors.domain]
    residuals = within - span @ (span.T @ within)
    lengths = np.linalg.norm(residuals, axis=0)
    noise = 1e-7 * np.linalg.norm(within, axis=0) + 1e-13 * np.linalg.norm(y, axis=0)
    for name, exact in zip(responses, lengths <= noise, strict=True):
        if exact:
            raise InputError(
                f"{name!r} is fitted exactly by its domain and the covariates, so its error "
                "variance is zero. Check that it varies within domains and is not derived from "
                "a covariate."
            )
    if len(responses) == 2 and 1 - abs((residuals / lengths).prod(1).sum()) < 1e-9:
        raise InputError(
            f"{responses[0]!r} and {responses[1]!r} are proportional (perfectly correlated, given "
            "the domain and the covariates), so their joint model is singular. Model one alone."
        )


def _span(within: Array) -> Array:
    """Return an orthonormal basis for within-domain columns whose full length was sqrt(n)."""
    vectors, lengths, _ = np.linalg.svd(within, full_matrices=False)
    return vectors[:, lengths > 1e-7 * np.sqrt(len(within))]
