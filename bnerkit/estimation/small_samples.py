"""Tests of coefficients that allow for the variances having been estimated.

Phi = (X'V^-1 X)^-1 is the covariance of beta if V is known. Both methods ask how much it changes
as the variance parameters vary by their own sampling error, whose covariance is W.
"""

from __future__ import annotations

import numpy as np

from ..core.arrays import Array
from ..core.matrices import diagonal, symmetric_basis, triangle
from .likelihood import Likelihood

_STEP = 2e-3  # of the differences, in standard errors


def error_directions(
    likelihood: Likelihood, covs: Array, *, correlated: bool, observed: bool = False
) -> Array:
    """Return changes of ``covs``, ``(m, L + 1, K, K)``, whose outer products add up to W.

    W is the inverse of the expected information, or of the ``observed`` one.
    """
    at, sd = likelihood.evaluate(covs[None]), np.sqrt(np.diag(covs.sum(0)))
    rows, columns = triangle(len(sd))
    # In units of the responses' sds, so that no scale can spoil the inverse.
    size = np.tile(sd[rows] * sd[columns], len(covs))
    if observed:
        frames = np.broadcast_to(np.diag(sd), covs[None].shape)
        information = likelihood.derivatives(at, frames)[1][0] / 2
    else:
        information = likelihood.information(at)[0] * np.outer(size, size)
    free = np.tile((rows == columns) | correlated, len(covs))
    values, vectors = np.linalg.eigh(information[np.ix_(free, free)])
    steps = np.zeros((free.sum(), len(free)))
    steps[:, free] = (vectors / np.sqrt(values)).T * size[free]
    return np.tensordot(steps.reshape(len(steps), len(covs), -1), symmetric_basis(len(sd)), 1)


def adjusted(likelihood: Likelihood, covs: Array, directions: Array) -> tuple[Array, Array]:
    """Return Kenward and Roger's (1997) covariance of beta, and each one's degrees of freedom.

    V is linear in the parameters, so their variance is Phi less W times Phi's second derivatives.
    The degrees of freedom are Satterthwaite's, 2 Phi^2 / Var(Phi). For a single coefficient,
    Kenward and Roger's are the same, with the expected information.
    """
    here, ahead, behind = (
        likelihood.evaluate(covs + step * directions).beta_cov for step in (0, _STEP, -_STEP)
    )
    slopes, curvatures = (ahead - behind) / (2 * _STEP), (ahead + behind - 2 * here) / _STEP**2
    return here[0] - curvatures.sum(0), 2 * np.diag(here[0]) ** 2 / (diagonal(slopes) ** 2).sum(0)


def with_variances(likelihood: Likelihood, covs: Array, directions: Array) -> Array:
    """Return beta's block of the inverse Hessian of all the parameters, as some programs use."""
    ahead, behind = (likelihood.evaluate(covs + step * directions).beta for step in (_STEP, -_STEP))
    slopes = (ahead - behind) / (2 * _STEP)
    return likelihood.beta_cov(covs[None]) + slopes.T @ slopes
