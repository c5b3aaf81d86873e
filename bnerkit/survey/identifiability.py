"""Checks that the survey can determine the model, each failing with the cause in words."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.statistics import Regressors, build_regressors, domain_means, group_regressors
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


def check_varies(z: Array, responses: Sequence[str], *, zeros: bool) -> None:
    """Require that no response is constant, apart from any ``zeros``, which are NaN here."""
    for column, name in zip(z.T, responses, strict=True):
        values = column[~np.isnan(column)]
        if np.ptp(values) > 1e-13 * np.abs(values).max():
            continue
        if zeros and len(values) < len(column):
            raise InputError(
                f"{name!r} is only ever 0 or {values[0]:g}, and zeros=True needs amounts that "
                "vary. For a proportion, model the amount behind it and use bk.head_count."
            )
        raise InputError(
            f"{name!r} is constant ({values[0]:g} in every row), so there is nothing to model. "
            "Check the column."
        )


def check_levels(
    levels: Sequence[tuple[Regressors, str]], y: Array, responses: Sequence[str]
) -> None:
    """Require variation at each level: the terms by domain, then by any cluster, with its name."""
    (by_domain, domain), (by_cluster, cluster) = levels[0], levels[-1]
    _check_variation(by_domain, y, responses, domain)
    if len(levels) == 2:
        _check_clusters(by_domain, by_cluster, y, responses, domain, cluster)


def check_shown(
    levels: Sequence[tuple[Regressors, str]],
    y: Array,
    matrices: Sequence[Array],
    terms: pd.MultiIndex,
    shown: str,
) -> None:
    """Hold each response to the same checks in the rows that show it, and the pairs likewise."""
    responses, seen = list(terms.unique("response")), ~np.isnan(y)

    def groups(regressors: Regressors, rows: Array) -> Array:
        return np.unique(regressors.domain[rows], return_inverse=True)[1]

    for k, (name, matrix, rows) in enumerate(zip(responses, matrices, seen.T, strict=True)):
        with _among(rows, f"{name!r} is {shown}"):
            check_terms(matrix[rows], [term for response, term in terms if response == name], name)
            by_level = [
                (build_regressors([matrix[rows]], groups(r, rows)), key) for r, key in levels
            ]
            check_domains(by_level[0][0].sizes, by_level[0][1])
            check_levels(by_level, y[rows, k, None], [name])
    if len(responses) == 1:
        return
    rows, whole = seen[:, 0] & seen[:, 1], levels[-1][0]
    if not rows.any():
        raise InputError(
            f"There is no row in which both responses are {shown}, so the correlation of their "
            "errors cannot be estimated. Model each alone."
        )
    with _among(rows, f"both responses are {shown}"):
        pairs = group_regressors(whole.x[rows], whole.owner, whole.to_basis, groups(whole, rows))
        group = "domain" if len(levels) == 1 else "cluster"
        _check_errors(pairs, y[rows], responses, group, "model each response alone")


@contextmanager
def _among(rows: Array, condition: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(
            f"In the {counted(rows.sum(), 'row')} where {condition}: {error}"
        ) from None


def _check_variation(
    regressors: Regressors, y: Array, responses: Sequence[str], domain: str
) -> None:
    """Require variation that the terms leave over, both between and within domains."""
    for name, terms in zip(responses, _constant_within(regressors), strict=True):
        if terms >= (domains := len(regressors.sizes)):
            raise InputError(
                f"The terms of {name!r} explain every difference between the {domains} values of "
                f"{domain!r}, which leaves none for the domain effects. Remove {domain!r} from the "
                "formula, or some covariates that are constant within domains."
            )
    _check_errors(regressors, y, responses, "domain", "merge domains")


def _check_clusters(
    by_domain: Regressors,
    by_cluster: Regressors,
    y: Array,
    responses: Sequence[str],
    domain: str,
    cluster: str,
) -> None:
    """Require that the cluster effects can be told from the domain effects and from the errors."""
    spare = len(by_cluster.sizes) - len(by_domain.sizes)
    if not spare:
        raise InputError(
            f"Every {domain!r} has a single {cluster!r} in the survey, so the cluster effects "
            "cannot be told from the domain effects. Use larger domains, or leave out cluster=."
        )
    if by_cluster.sizes.max() < 2:
        raise InputError(
            f"Every {cluster!r} has a single unit, so the cluster effects cannot be told from the "
            "unit errors. Check that it is the cluster and not a unit id, or leave out cluster=."
        )
    between = _constant_within(by_cluster) - _constant_within(by_domain)
    for name, terms in zip(responses, between, strict=True):
        if terms >= spare:
            raise InputError(
                f"The terms of {name!r} explain every difference between the clusters of a domain, "
                f"which leaves none for the cluster effects. Remove {cluster!r} from the formula, "
                "or some covariates that are constant within clusters, or leave out cluster=."
            )
    _check_errors(by_cluster, y, responses, "cluster", "leave out cluster=")


def _constant_within(regressors: Regressors) -> Array:
    """Count, for each response, the combinations of terms that do not vary within groups."""
    blocks = (np.ix_(terms, terms) for terms in regressors.membership.T > 0)
    values = (np.linalg.eigvalsh(regressors.xx[0][block]) for block in blocks)
    return np.array([(eigenvalues < 1e-13 * len(regressors.x)).sum() for eigenvalues in values])


def _check_errors(
    regressors: Regressors, y: Array, responses: Sequence[str], group: str, remedy: str
) -> None:
    """Require variation within each ``group`` of rows, beyond what the terms explain."""
    n, groups, span = len(y), len(regressors.sizes), _span(regressors.x_within)
    if n - groups - span.shape[1] < len(responses):
        raise InputError(
            f"{counted(n, 'unit')} in {groups} {group}s are too few to estimate the unit errors "
            f"beside {counted(span.shape[1], 'term')} varying within {group}s. "
            f"Use fewer terms, {remedy} or add units."
        )
    within = y - domain_means(y, regressors.sizes)[regressors.domain]
    residuals = within - span @ (span.T @ within)
    lengths = np.linalg.norm(residuals, axis=0)
    noise = 1e-7 * np.linalg.norm(within, axis=0) + 1e-13 * np.linalg.norm(y, axis=0)
    for name, exact in zip(responses, lengths <= noise, strict=True):
        if exact:
            raise InputError(
                f"{name!r} is fitted exactly by its {group} and the covariates, so its error "
                f"variance is zero. Check that it varies within {group}s and is not derived from "
                "a covariate."
            )
    if len(responses) == 2 and 1 - abs((residuals / lengths).prod(1).sum()) < 1e-9:
        raise InputError(
            f"{responses[0]!r} and {responses[1]!r} are proportional (perfectly correlated, given "
            f"the {group} and the covariates), so their joint model is singular. Model one alone."
        )


def _span(within: Array) -> Array:
    """Return an orthonormal basis for within-domain columns whose full length was sqrt(n)."""
    vectors, lengths, _ = np.linalg.svd(within, full_matrices=False)
    return vectors[:, lengths > 1e-7 * np.sqrt(len(within))]
