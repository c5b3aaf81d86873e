"""The likelihood without each domain, or without each unit, from one pass over the survey.

These are the deletion diagnostics behind a fit's influence measures. The covariances stay fixed,
and beta is estimated again. Write C = [X | y], and V for the covariance of y. The deviance (-2
log-likelihood) and beta follow from log|V| and C'V^-1 C, so it is enough to know how those change.

Domains are independent, so leaving one out subtracts its sums. Leaving out a unit is the same as
giving it a coefficient of its own in each response, which needs only its block of V^-1.

Shapes use n rows, D domains, K responses, p coefficients and L levels of effects. Every function
takes the transformed responses ``y`` ``(n, K)``, with NaN where one is missing; ``scales``
``(groups, K)``, each group's error standard deviation over the common one; and the covariances
``covs`` ``(L + 1, K, K)``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, sum_runs
from ..core.levels import Grouping
from ..core.matrices import apply, diagonal_matrix, inner, invert, transpose

# Beta counts as unidentified if a deletion leaves less than this share of the information about
# it, in some direction.
_LEAST_SHARE = 1e-9


class Deleted(NamedTuple):
    """The whole survey's figures, then those without each case; NaN if beta is then unidentified.

    Attributes
    ----------
    deviance : (1 + cases,)
        Each is right up to a constant, which does not depend on the covariances.
    delta : (1 + cases, p)
        The coefficients, on the orthogonal basis of the terms.
    """

    deviance: Array
    delta: Array


def without_domains(
    grouping: Grouping, y: Array, scales: Array, covs: Array, reml: bool
) -> Deleted:
    """Return the deviance and the coefficients of the whole survey, then without each domain.

    A domain is influential if they change much without it. Domains are independent, so subtracting
    one's part of C'V^-1 C leaves the normal equations of the rest, and nothing is refitted.
    """
    rows = _apply_inverse(grouping, y, scales, covs)
    # `regressors.sizes` holds the domains' sample sizes. Entry 0 of each total is the whole survey.
    by_domain = _cross_products_by_domain(rows, grouping.regressors.sizes)
    cross_products = _total_less_each(by_domain)
    log_determinant = _total_less_each(rows.log_determinants)
    xx = cross_products[:, :-1, :-1]
    xy = cross_products[:, :-1, -1]
    yy = cross_products[:, -1, -1]

    # The share of the whole survey's information X'V^-1 X that is left, along its principal axes.
    whitener = np.linalg.inv(np.linalg.cholesky(xx[0]))
    shares = np.linalg.eigvalsh(whitener @ xx @ whitener.T)
    is_unidentified = shares[:, 0] < _LEAST_SHARE
    shares[is_unidentified] = np.nan
    xx[is_unidentified] = xx[0]  # any regular matrix, so that LAPACK does not raise for all

    delta = np.linalg.solve(xx, xy[..., None])[..., 0]
    delta[is_unidentified] = np.nan
    deviance = log_determinant + yy - (xy * delta).sum(1)
    if reml:
        # log|X'V^-1 X| is the whole survey's, -2 log|whitener|, plus the logs of the shares left.
        log_information = np.log(shares).sum(1) - 2 * np.log(np.diag(whitener)).sum()
        deviance += log_information
    return Deleted(deviance, delta)


def without_units(grouping: Grouping, y: Array, scales: Array, covs: Array, reml: bool) -> Deleted:
    """Return the deviance and the coefficients of the whole survey, then without each unit.

    Let Phi = (X'V^-1 X)^-1, and let a unit have the rows A of V^-1 X, the rows s of V^-1 r for the
    residuals r, and the diagonal block B of V^-1. With Q = B - A Phi A', the unit's own
    coefficients are its prediction errors g = Q^-1 s. Giving it those moves beta by -Phi A' g, and
    the deviance by log|Q| - g's. Under ML, log|B| takes the place of log|Q|.
    """
    rows = _apply_inverse(grouping, y, scales, covs)
    cross_products = inner(rows.columns[None], rows.solved[None])[0]
    xy = cross_products[:-1, -1]
    phi = np.linalg.inv(cross_products[:-1, :-1])
    delta = phi @ xy
    deviance = rows.log_determinants.sum() + cross_products[-1, -1] - xy @ delta
    if reml:
        deviance -= np.linalg.slogdet(phi).logabsdet

    a = rows.solved[..., :-1]
    a_phi = np.tensordot(a, phi, 1)
    s = rows.solved[..., -1] - np.tensordot(a, delta, 1)
    # A one on the diagonal fills in for a missing response, which changes no determinant.
    b = rows.blocks + diagonal_matrix(np.isnan(y))
    _, b_determinant = invert(b)
    with np.errstate(divide="ignore", invalid="ignore"):
        q_inverse, q_determinant = invert(b - a_phi @ transpose(a))
    is_identified = q_determinant > _LEAST_SHARE * b_determinant
    q_determinant = np.where(is_identified, q_determinant, np.nan)
    prediction_errors = apply(np.nan_to_num(q_inverse), s)
    prediction_errors[~is_identified] = np.nan

    log_determinant = np.log(q_determinant if reml else b_determinant)
    deviances = deviance + (log_determinant - (prediction_errors * s).sum(1))
    deltas = delta - (a_phi * prediction_errors[..., None]).sum(1)
    return Deleted(np.r_[deviance, deviances], np.vstack([delta, deltas]))


class _SolvedRows(NamedTuple):
    """The columns C = [X | y] and what V^-1 makes of them, row by row.

    Attributes
    ----------
    columns, solved : (n, K, p + 1)
        C and V^-1 C.
    blocks : (n, K, K)
        Each unit's block on the diagonal of V^-1.
    log_determinants : (D,)
        Each domain's part of log|V|.
    """

    columns: Array
    solved: Array
    blocks: Array
    log_determinants: Array


def _apply_inverse(grouping: Grouping, y: Array, scales: Array, covs: Array) -> _SolvedRows:
    """Work out V^-1 C, the diagonal blocks of V^-1 and log|V|, without forming V.

    Start from independent errors, and bring in each level's effects, the innermost first. In one
    group, effects of covariance S add Z S Z' to V, where Z stacks an identity matrix for each row.
    With T = Z'V^-1 Z, Woodbury's identity says that V^-1 loses V^-1 Z S (I + T S)^-1 Z'V^-1, and
    that log|V| gains log|I + T S|.
    """
    regressors = grouping.regressors
    # (n, K, p): a row of X for each response, with zeros for the other response's terms.
    x = regressors.x[:, None] * regressors.membership.T
    columns = np.concatenate([x, np.nan_to_num(y)[..., None]], axis=2)

    # `grouping.group` is each row's cluster or domain, and `covs[-1]` is the errors' covariance.
    precision, determinant = _error_precisions(y, scales[grouping.group], covs[-1])
    solved = precision @ columns
    blocks = precision
    solved_z = precision  # V^-1 Z
    log_determinants = np.bincount(regressors.domain, np.log(determinant))

    for level, cov in zip(reversed(grouping.levels), reversed(covs[:-1]), strict=True):
        # Each row's group at this level. `sum_runs` adds up a group's rows, which multiplies by Z'.
        group = level.of_row
        group_precision = sum_runs(solved_z, group)  # T
        inflation = np.eye(len(cov)) + group_precision @ cov
        gain = solved_z @ (cov @ np.linalg.inv(inflation))[group]
        solved = solved - gain @ sum_runs(solved, group)[group]
        blocks = blocks - gain @ transpose(solved_z)
        solved_z = solved_z - gain @ group_precision[group]
        log_determinants += np.bincount(level.domain, np.linalg.slogdet(inflation).logabsdet)
    return _SolvedRows(columns, solved, blocks, log_determinants)


def _error_precisions(y: Array, row_scales: Array, cov_e: Array) -> tuple[Array, Array]:
    """Return the inverse ``(n, K, K)`` and the determinant of each row's error covariance.

    Only the responses that the row shows count, and the inverse has zeros for a missing one.

    A row's covariance is ``cov_e`` with its standard deviations multiplied by ``row_scales``. The
    identity fills in for a missing response, which changes neither the other's inverse nor the
    determinant.
    """
    is_shown = ~np.isnan(y)
    both_shown = is_shown[:, :, None] & is_shown[:, None]
    row_cov = cov_e * row_scales[:, :, None] * row_scales[:, None]
    inverse, determinant = invert(np.where(both_shown, row_cov, np.eye(len(cov_e))))
    return inverse * both_shown, determinant


def _cross_products_by_domain(rows: _SolvedRows, sizes: Array) -> Array:
    """Return each domain's part of C'V^-1 C, ``(D, p + 1, p + 1)``, given their sample sizes."""
    width = rows.columns.shape[-1]
    ends = np.cumsum(sizes)[:-1]
    domains = zip(np.split(rows.columns, ends), np.split(rows.solved, ends), strict=True)
    return np.array(
        [columns.reshape(-1, width).T @ solved.reshape(-1, width) for columns, solved in domains]
    )


def _total_less_each(parts: Array) -> Array:
    """Return the sum of ``parts`` along their first axis, followed by that sum without each.

    With a part for each domain, that gives the whole survey's figure and every leave-one-out
    figure.
    """
    total = parts.sum(0, keepdims=True)
    return np.concatenate([total, total - parts])
