"""Checks that the survey can determine every parameter, each failing with the cause in words.

The coefficients need a model matrix of full rank. Each variance needs some variation that the terms
leave unexplained: between domains, between the clusters of a domain, and within those groups.

A *group* is a domain or a cluster. Shapes use n for the rows, K for the responses and p for the
terms. The rows are sorted by group, as in a `Survey`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.statistics import Regressors, build_regressors, domain_means, group_regressors
from ..errors import InputError, counted, listing

# Rounding keeps an exact zero from being computed as one. Below these relative sizes:
_COLLINEAR = 1e-10  # the part of a term that earlier terms do not explain counts as zero
_NEGLIGIBLE = 1e-7  # a coefficient, or the length of a vector from a regression, counts as zero
_ROUNDING = 1e-13  # a spread of values, or a sum of squares, counts as zero
_PERFECT_CORRELATION = 1e-9  # the distance of a correlation from 1 or -1 counts as zero


class TermsByGroup(NamedTuple):
    """One level of random effects: the terms summarised by its groups, and its column's name.

    In ``regressors``, the fields ``domain`` and ``sizes`` describe those groups, even if they are
    clusters.
    """

    regressors: Regressors
    name: str


def check_domains(sample_sizes: Array, domain_name: str) -> None:
    """Require at least two domains, and at least one domain with two units."""
    if len(sample_sizes) < 2:
        raise InputError(
            f"The survey has only one value of {domain_name!r}, so the variance between domains "
            "cannot be estimated. Check the domain column, or fit an ordinary regression."
        )
    if sample_sizes.max() < 2:
        raise InputError(
            f"Every value of {domain_name!r} has a single unit, so the domain effects cannot be "
            "told from the unit errors. Check that it is the domain and not a unit id, or merge "
            "domains."
        )


def check_terms(matrix: Array, terms: Sequence[str], response: str) -> None:
    """Require that one response's model matrix has more rows than columns, and full rank.

    In the QR decomposition of the matrix, the j-th diagonal entry of R is the length of the part of
    column j that the earlier columns do not explain. So a zero there reveals a collinear term.
    """
    if len(matrix) <= len(terms):
        raise InputError(
            f"The formula of {response!r} has {counted(len(terms), 'term')} but the survey has "
            f"only {counted(len(matrix), 'usable row')}. Use fewer terms."
        )
    lengths = np.linalg.norm(matrix, axis=0)
    unit_columns = matrix / np.where(lengths > 0, lengths, 1)
    r = np.asarray(np.linalg.qr(unit_columns, mode="r"))
    collinear = np.flatnonzero(np.abs(np.diag(r)) < _COLLINEAR)
    if not len(collinear):
        return

    # Regress the first collinear term on the earlier ones, to name those that it is made of.
    first = int(collinear[0])
    coefficients = np.linalg.solve(r[:first, :first], r[:first, first])
    involved = np.flatnonzero(np.abs(coefficients) > _NEGLIGIBLE)
    partners = [terms[j] for j in involved.tolist()]
    cause = f"is a combination of {listing(partners)}" if partners else "is zero in every row"
    raise InputError(
        f"The terms of {response!r} are collinear: {terms[first]!r} {cause}. "
        "Remove one of them from the formula."
    )


def check_varies(amounts: Array, responses: Sequence[str], *, zeros: bool) -> None:
    """Require that no column of ``amounts`` ``(n, K)`` is constant, leaving NaN aside.

    If the model has ``zeros=True``, then each NaN stands for a zero.
    """
    for column, name in zip(amounts.T, responses, strict=True):
        values = column[~np.isnan(column)]
        varies = np.ptp(values) > _ROUNDING * np.abs(values).max()
        if varies:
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


def check_levels(levels: Sequence[TermsByGroup], y: Array, responses: Sequence[str]) -> None:
    """Require that fully observed responses ``y`` ``(n, K)`` vary at every level of the model.

    ``levels`` holds the domains, and then the clusters if there are any.
    """
    domains = levels[0]
    _check_between_domains(domains, responses)
    _check_within_groups(domains.regressors, y, responses, "domain", "merge domains")
    if len(levels) == 2:
        clusters = levels[1]
        _check_between_clusters(domains, clusters, responses)
        _check_within_groups(clusters.regressors, y, responses, "cluster", "leave out cluster=")


def check_partly_observed(
    levels: Sequence[TermsByGroup],
    y: Array,
    matrices: Sequence[Array],
    terms: pd.MultiIndex,
    condition: str,
) -> None:
    """Do as `check_levels`, for responses ``y`` ``(n, K)`` that are NaN in some rows.

    Each response is checked alone, in the rows where it has a value. The correlation of the errors
    is then checked in the rows that have both. ``matrices`` are the responses' model matrices, and
    ``condition`` words what a value is in messages: "observed", or "not zero".
    """
    responses = list(terms.unique("response"))
    has_value = ~np.isnan(y)
    for k, name in enumerate(responses):
        rows = has_value[:, k]
        matrix = matrices[k][rows]
        term_names = [term for response, term in terms if response == name]
        with _naming_rows_in_errors(rows, f"{name!r} is {condition}"):
            check_terms(matrix, term_names, name)
            levels_in_rows = []
            for level in levels:
                regressors = build_regressors([matrix], _renumber_groups(level.regressors, rows))
                levels_in_rows.append(TermsByGroup(regressors, level.name))
            domains = levels_in_rows[0]
            check_domains(domains.regressors.sizes, domains.name)
            check_levels(levels_in_rows, y[rows, k, None], [name])

    if len(responses) == 2:
        _check_complete_pairs(levels, y, responses, condition)


def _check_complete_pairs(
    levels: Sequence[TermsByGroup], y: Array, responses: Sequence[str], condition: str
) -> None:
    """Require that the rows with both responses can determine the correlation of the errors.

    Only such rows show both errors of one unit. The terms are regrouped for those rows alone, and
    their within-group regression must leave residuals that are not zero or perfectly correlated.
    ``condition`` is "observed" or "not zero", for the messages.
    """
    has_both = ~np.isnan(y[:, 0]) & ~np.isnan(y[:, 1])
    if not has_both.any():
        raise InputError(
            f"There is no row in which both responses are {condition}, so the correlation of their "
            "errors cannot be estimated. Model each alone."
        )
    # Errors vary within the innermost groups: the clusters if there are any, else the domains.
    all_rows = levels[-1].regressors
    group_noun = "domain" if len(levels) == 1 else "cluster"
    with _naming_rows_in_errors(has_both, f"both responses are {condition}"):
        groups = _renumber_groups(all_rows, has_both)
        pairs = group_regressors(all_rows.x[has_both], all_rows.owner, all_rows.to_basis, groups)
        _check_within_groups(pairs, y[has_both], responses, group_noun, "model each response alone")


def _renumber_groups(regressors: Regressors, is_kept: Array) -> Array:
    """Return the group of each kept row, numbered from 0 without gaps for the groups left empty."""
    _, groups = np.unique(regressors.domain[is_kept], return_inverse=True)
    return groups


@contextmanager
def _naming_rows_in_errors(is_checked: Array, condition: str) -> Iterator[None]:
    """Start any `InputError` from the block by saying which of the rows were being checked."""
    try:
        yield
    except InputError as error:
        raise InputError(
            f"In the {counted(is_checked.sum(), 'row')} where {condition}: {error}"
        ) from None


def _check_between_domains(domains: TermsByGroup, responses: Sequence[str]) -> None:
    """Require that the terms leave a degree of freedom between domains, for the domain effects."""
    domain_count = len(domains.regressors.sizes)
    domain_level_terms = _count_group_level_terms(domains.regressors)
    for name, term_count in zip(responses, domain_level_terms, strict=True):
        if term_count >= domain_count:
            raise InputError(
                f"The terms of {name!r} explain every difference between the {domain_count} values "
                f"of {domains.name!r}, which leaves none for the domain effects. Remove "
                f"{domains.name!r} from the formula, or some covariates that are constant within "
                "domains."
            )


def _check_between_clusters(
    domains: TermsByGroup, clusters: TermsByGroup, responses: Sequence[str]
) -> None:
    """Require that the cluster effects can be told from the domain effects and from the errors.

    As in a nested analysis of variance, the clusters within domains have as many degrees of
    freedom as there are clusters, less one for each domain. The terms must not use them all.
    """
    degrees_of_freedom = len(clusters.regressors.sizes) - len(domains.regressors.sizes)
    if degrees_of_freedom == 0:
        raise InputError(
            f"Every {domains.name!r} has a single {clusters.name!r} in the survey, so the cluster "
            "effects cannot be told from the domain effects. Use larger domains, or leave out "
            "cluster=."
        )
    if clusters.regressors.sizes.max() < 2:
        raise InputError(
            f"Every {clusters.name!r} has a single unit, so the cluster effects cannot be told "
            "from the unit errors. Check that it is the cluster and not a unit id, or leave out "
            "cluster=."
        )
    constant_in_clusters = _count_group_level_terms(clusters.regressors)
    constant_in_domains = _count_group_level_terms(domains.regressors)
    cluster_level_terms = constant_in_clusters - constant_in_domains
    for name, term_count in zip(responses, cluster_level_terms, strict=True):
        if term_count >= degrees_of_freedom:
            raise InputError(
                f"The terms of {name!r} explain every difference between the clusters of a domain, "
                f"which leaves none for the cluster effects. Remove {clusters.name!r} from the "
                "formula, or some covariates that are constant within clusters, or leave out "
                "cluster=."
            )


def _count_group_level_terms(regressors: Regressors) -> Array:
    """Count each response's independent combinations of terms that are constant within groups.

    The intercept is one. Each is a zero eigenvalue of the terms' within-group sums of squares and
    products. The result has shape ``(K,)``.

    Each such combination uses up a degree of freedom between groups, which the variance of the
    groups' random effects needs.
    """
    # xx[0] is X'X after each group's means have been subtracted from X.
    within_products = regressors.xx[0]
    tolerance = _ROUNDING * len(regressors.x)  # each column's total sum of squares is n
    counts = []
    for k in range(regressors.responses):
        # `owner` gives the response that each term belongs to.
        is_its_term = regressors.owner == k
        eigenvalues = np.linalg.eigvalsh(within_products[np.ix_(is_its_term, is_its_term)])
        counts.append((eigenvalues < tolerance).sum())
    return np.array(counts)


def _check_within_groups(
    regressors: Regressors, y: Array, responses: Sequence[str], group_noun: str, remedy: str
) -> None:
    """Require that the covariance of the unit errors can be estimated, and is not singular.

    This is the "within" regression: subtract the group means from y and from the terms, and
    regress the one on the other. Its residuals need at least K degrees of freedom. ``group_noun``
    and ``remedy`` go into the messages.
    """
    unit_count = len(y)
    group_count = len(regressors.sizes)
    basis = _orthonormal_basis(regressors.x_within)
    rank = basis.shape[1]
    if unit_count - group_count - rank < len(responses):
        raise InputError(
            f"{counted(unit_count, 'unit')} in {group_count} {group_noun}s are too few to estimate "
            f"the unit errors beside {counted(rank, 'term')} varying within {group_noun}s. "
            f"Use fewer terms, {remedy} or add units."
        )
    y_within = y - domain_means(y, regressors.sizes)[regressors.domain]
    residuals = y_within - basis @ (basis.T @ y_within)
    rounding_error = _NEGLIGIBLE * np.linalg.norm(y_within, axis=0)
    rounding_error += _ROUNDING * np.linalg.norm(y, axis=0)
    _check_residuals(residuals, rounding_error, responses, group_noun)


def _check_residuals(
    residuals: Array, rounding_error: Array, responses: Sequence[str], group_noun: str
) -> None:
    """Refuse within-group residuals ``(n, K)`` that are all zero, or are perfectly correlated.

    A column counts as zero if its length is at most its ``rounding_error`` ``(K,)``.
    """
    lengths = np.linalg.norm(residuals, axis=0)
    for name, is_exact_fit in zip(responses, lengths <= rounding_error, strict=True):
        if is_exact_fit:
            raise InputError(
                f"{name!r} is fitted exactly by its {group_noun} and the covariates, so its error "
                f"variance is zero. Check that it varies within {group_noun}s and is not derived "
                "from a covariate."
            )
    if len(responses) == 1:
        return
    normalised = residuals / lengths
    correlation = (normalised[:, 0] * normalised[:, 1]).sum()
    if 1 - abs(correlation) < _PERFECT_CORRELATION:
        raise InputError(
            f"{responses[0]!r} and {responses[1]!r} are proportional (perfectly correlated, given "
            f"the {group_noun} and the covariates), so their joint model is singular. Model one "
            "alone."
        )


def _orthonormal_basis(x_within: Array) -> Array:
    """Return an orthonormal basis ``(n, rank)`` of the terms less their group means ``(n, p)``.

    Each term had length sqrt(n) before the means were subtracted. A direction whose singular value
    is negligible beside that is only rounding error, and is left out.
    """
    directions, singular_values, _ = np.linalg.svd(x_within, full_matrices=False)
    return directions[:, singular_values > _NEGLIGIBLE * np.sqrt(len(x_within))]
