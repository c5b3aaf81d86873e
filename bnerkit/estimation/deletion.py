"""The likelihood without each domain, or without each unit, from one pass over the survey.

Domains are independent, so leaving one out subtracts its sums. Leaving out a unit is the same as
giving it a coefficient of its own in each response, which needs only its block of V^-1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, sum_runs
from ..core.levels import Grouping
from ..core.matrices import apply, inner, invert, transpose

_SINGULAR = 1e-9  # the share of the information that must be left in every direction


class Deleted(NamedTuple):
    """The whole survey's figures, then those without each case; NaN if that leaves too little.

    ``deviance`` is up to a constant for each, and ``delta`` is on the basis of the terms.
    """

    deviance: Array
    delta: Array


class _Solved(NamedTuple):
    """For columns c = [X | y]: c and V^-1 c ``(n, K, p + 1)``, V^-1's blocks, log|V| by domain."""

    columns: Array
    solved: Array
    blocks: Array
    log_determinant: Array


def without_domains(
    grouping: Grouping, y: Array, scales: Array, covs: Array, reml: bool
) -> Deleted:
    """Leave out each domain. ``y`` ``(n, K)`` may have NaN, and ``scales`` is by group."""
    columns, solved, _, logs = _solve(grouping, y, scales, covs)
    ends = np.cumsum(grouping.regressors.sizes)[:-1] * y.shape[1]
    left, right = (np.split(x.reshape(y.size, -1), ends) for x in (columns, solved))
    own = np.array([0 * left[0].T @ right[0], *(a.T @ b for a, b in zip(left, right, strict=True))])
    form, logs = own.sum(0) - own, logs.sum() - np.r_[0, logs]
    information, score = form[:, :-1, :-1], form[:, :-1, -1]
    whiten = np.linalg.inv(np.linalg.cholesky(information[0]))
    shares = np.linalg.eigvalsh(whiten @ information @ whiten.T)
    shares[(is_lost := shares[:, 0] < _SINGULAR)] = np.nan
    information[is_lost] = information[0]
    delta = np.linalg.solve(information, score[..., None])[..., 0] + 0 * shares
    of_beta = np.log(shares).sum(1) - 2 * np.log(np.diag(whiten)).sum()
    return Deleted(logs + form[:, -1, -1] - (score * delta).sum(1) + reml * of_beta, delta)


def without_units(grouping: Grouping, y: Array, scales: Array, covs: Array, reml: bool) -> Deleted:
    """Leave out each unit."""
    columns, solved, blocks, logs = _solve(grouping, y, scales, covs)
    form = inner(columns[None], solved[None])[0]
    delta_cov = np.linalg.inv(form[:-1, :-1])
    delta, x = delta_cov @ form[:-1, -1], solved[..., :-1]
    deviance = logs.sum() + form[-1, -1] - form[:-1, -1] @ delta
    deviance -= reml * np.linalg.slogdet(delta_cov)[1]

    blocks = blocks + np.isnan(y)[:, None] * np.eye(y.shape[1])
    reach, residual = np.tensordot(x, delta_cov, 1), solved[..., -1] - np.tensordot(x, delta, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse, determinant = invert(blocks - reach @ transpose(x))
    of_block = invert(blocks)[1]
    determinant = np.where(determinant > _SINGULAR * of_block, determinant, np.nan)
    own = apply(np.nan_to_num(inverse), residual) + 0 * determinant[:, None]
    change = np.log(determinant if reml else of_block) - (own * residual).sum(1)
    deltas = delta - (reach * own[..., None]).sum(1)
    return Deleted(deviance + np.r_[0, change], np.r_[delta[None], deltas])


def _solve(grouping: Grouping, y: Array, scales: Array, covs: Array) -> _Solved:
    """Start from independent errors, and bring in each level's effects, the innermost first."""
    regressors, shown, unit = grouping.regressors, ~np.isnan(y), np.eye(y.shape[1])
    both, sd = shown[:, :, None] & shown[:, None], scales[grouping.group]
    precision, determinant = invert(np.where(both, covs[-1] * sd[:, :, None] * sd[:, None], unit))
    x = regressors.x[:, None] * regressors.membership.T
    columns = np.concatenate([x, np.nan_to_num(y)[..., None]], axis=2)
    blocks = of_ones = precision * both
    solved, logs = blocks @ columns, np.bincount(regressors.domain, np.log(determinant))
    for level, cov in zip(grouping.levels[::-1], covs[-2::-1], strict=True):
        total, row = sum_runs(of_ones, level.of_row), level.of_row
        spread = unit + total @ cov
        pull = of_ones @ (cov @ np.linalg.inv(spread))[row]
        solved = solved - pull @ sum_runs(solved, row)[row]
        blocks, of_ones = blocks - pull @ transpose(of_ones), of_ones - pull @ total[row]
        logs += np.bincount(level.domain, np.linalg.slogdet(spread)[1])
    return _Solved(columns, solved, blocks, logs)
