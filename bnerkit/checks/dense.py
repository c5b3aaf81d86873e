"""The likelihood from each domain's full covariance matrix, as a check on the fast one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from ..core.likelihood import evaluate
from ..core.matrices import Array
from ..core.statistics import build_regressors, summarise
from ..data.survey import Survey

_MOST_UNITS_PER_DOMAIN = 250
_MOST_UNITS = 10_000


@dataclass(frozen=True)
class DenseCheck:
    """Both log-likelihoods of the ``units`` examined, and the BLUPs of the ``whole`` domains."""

    dense: float
    fast: float
    units: int
    whole: Array
    effects: Array


def dense_check(survey: Survey, beta: Array, cov_u: Array, cov_e: Array, reml: bool) -> DenseCheck:
    """Recompute the likelihood on the whole survey or, if that is large, on a bounded part."""
    regressors, responses = survey.regressors, len(cov_e)
    sizes = np.minimum(regressors.sizes, _MOST_UNITS_PER_DOMAIN)
    stride = int(np.ceil(sizes.sum() / _MOST_UNITS))
    domains = np.arange(0, len(sizes), stride)
    starts = regressors.sizes.cumsum() - regressors.sizes
    blocks = [
        starts[d] + np.linspace(0, regressors.sizes[d] - 1, sizes[d]).round().astype(int)
        for d in domains
    ]
    rows = np.concatenate(blocks)
    bases = [_basis(survey.x[rows][:, regressors.owner == k]) for k in range(responses)]
    owner = np.repeat(np.arange(responses), [basis.shape[1] for basis, _ in bases])
    x = np.hstack([basis for basis, _ in bases])
    residuals = survey.y - survey.x @ regressors.by_response(beta)

    log_determinant, whitened, effects, first = 0.0, [], [], 0
    for block in blocks:
        size = len(block)
        cov = np.kron(np.ones((size, size)), cov_u) + np.kron(np.eye(size), cov_e)
        factor = np.linalg.cholesky(cov)
        stacked = x[first : first + size, None, :] * (owner == np.arange(responses)[:, None])
        both = np.c_[stacked.reshape(len(cov), -1), residuals[block].ravel()]
        whitened.append(scipy.linalg.solve_triangular(factor, both, lower=True))
        weighted = scipy.linalg.cho_solve((factor, True), both[:, -1])
        effects.append(cov_u @ weighted.reshape(size, responses).sum(0))
        log_determinant, first = log_determinant + 2 * np.log(np.diag(factor)).sum(), first + size
    pivots = np.abs(np.diag(np.linalg.qr(np.vstack(whitened), mode="r")))
    deviance = (len(rows) * responses - reml * len(owner)) * np.log(2 * np.pi) + log_determinant
    deviance += pivots[-1] ** 2 + reml * 2 * np.log(pivots[:-1]).sum()

    log_scale = reml * 2 * sum(scale for _, scale in bases)
    stats, offset = survey.stats, 0.0
    if len(rows) < len(survey.y):
        codes = np.repeat(np.arange(len(domains)), sizes[domains])
        part = build_regressors([basis for basis, _ in bases], codes)
        stats, offset = summarise(part, survey.y[None, rows]), log_scale
    fast = evaluate(stats, cov_u[None], cov_e[None], reml=reml).deviance[0] + offset
    whole = sizes[domains] == regressors.sizes[domains]
    return DenseCheck(
        -(deviance + log_scale) / 2, -fast / 2, len(rows), domains[whole], np.array(effects)[whole]
    )


def _basis(x: Array) -> tuple[Array, float]:
    """Return orthonormal columns spanning ``x``, and the log volume that they leave out."""
    lengths = np.linalg.norm(x, axis=0)
    x, lengths = x[:, lengths > 0], lengths[lengths > 0]
    basis, triangle, order = scipy.linalg.qr(x / lengths, mode="economic", pivoting=True)
    kept = np.abs(np.diag(triangle)) > 1e-11
    return basis[:, kept], float(np.log(np.abs(np.diag(triangle) * lengths[order])[kept]).sum())
