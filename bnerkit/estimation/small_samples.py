"""Tests of coefficients that allow for the variances having been estimated.

Phi = (X'V^-1 X)^-1 is the covariance of beta if V is known. Kenward and Roger's method and
Satterthwaite's both ask how much Phi changes as the variance parameters vary by their own sampling
error, whose covariance is W. The derivatives that they need are taken by central differences,
along directions in which those errors are uncorrelated.

``covs`` ``(L + 1, K, K)`` holds one fit's covariances: those of L levels of effects, then the
errors', for K responses. There are p coefficients.

The *directions* are those of `error_directions`: changes of ``covs`` that are uncorrelated, and one
standard error long. ``likelihood.evaluate(covs)`` gives beta, and Phi as ``beta_cov``.
"""

from __future__ import annotations

import numpy as np

from ..core.arrays import Array
from ..core.matrices import diagonal, symmetric_basis, triangle
from .likelihood import Likelihood

_STEP = 2e-3  # of the central differences, in standard errors


def error_directions(
    likelihood: Likelihood, covs: Array, *, correlated: bool, observed: bool = False
) -> Array:
    """Return the principal axes of the sampling error of ``covs``, each one standard error long.

    They are changes of ``covs``, ``(free parameters, L + 1, K, K)``, whose outer products add up to
    W. That is the inverse of the expected information, or of the ``observed`` one. Unless the model
    is ``correlated``, only the variances are free.
    """
    matrices, responses, _ = covs.shape
    at = likelihood.evaluate(covs[None])
    rows, columns = triangle(responses)

    # Work in units of the responses' standard deviations, so that no scale can spoil the inverse.
    response_sd = np.sqrt(np.diag(covs.sum(0)))
    unit = np.tile(response_sd[rows] * response_sd[columns], matrices)
    if observed:
        frames = np.broadcast_to(np.diag(response_sd), covs[None].shape)
        _, hessian = likelihood.derivatives(at, frames)
        information = hessian[0] / 2
    else:
        information = likelihood.information(at)[0] * np.outer(unit, unit)

    is_free = np.tile((rows == columns) | correlated, matrices)
    precisions, axes = np.linalg.eigh(information[np.ix_(is_free, is_free)])
    directions = np.zeros((is_free.sum(), len(is_free)))
    directions[:, is_free] = (axes / np.sqrt(precisions)).T * unit[is_free]

    # Turn each direction's lower triangles into symmetric matrices.
    triangles = directions.reshape(len(directions), matrices, -1)
    return np.tensordot(triangles, symmetric_basis(responses), 1)


def adjusted(likelihood: Likelihood, covs: Array, directions: Array) -> tuple[Array, Array]:
    """Return Kenward and Roger's (1997) covariance of beta, and each one's degrees of freedom.

    V is linear in the parameters, so their covariance ``(p, p)`` is Phi less the sum of its second
    derivatives along the `error_directions`. The degrees of freedom ``(p,)`` are Satterthwaite's,
    2 Phi^2 / Var(Phi), where Var(Phi) is the sum of its squared slopes along them. For a single
    coefficient, Kenward and Roger's are the same, with the expected information.
    """
    phi = likelihood.evaluate(covs[None]).beta_cov[0]
    ahead = likelihood.evaluate(covs + _STEP * directions).beta_cov
    behind = likelihood.evaluate(covs - _STEP * directions).beta_cov
    slopes = (ahead - behind) / (2 * _STEP)
    curvatures = (ahead + behind - 2 * phi) / _STEP**2

    adjusted_cov = phi - curvatures.sum(0)
    variance_of_phi = (diagonal(slopes) ** 2).sum(0)
    degrees_of_freedom = 2 * np.diag(phi) ** 2 / variance_of_phi
    return adjusted_cov, degrees_of_freedom


def with_variances(likelihood: Likelihood, covs: Array, directions: Array) -> Array:
    """Return beta's block ``(p, p)`` of the inverse Hessian of all the parameters.

    Some programs report this in place of Phi. It is Phi plus the variance that beta inherits from
    the estimated covariances: the sum of the outer products of its slopes along `error_directions`.
    """
    ahead = likelihood.evaluate(covs + _STEP * directions).beta
    behind = likelihood.evaluate(covs - _STEP * directions).beta
    slopes = (ahead - behind) / (2 * _STEP)
    return likelihood.beta_cov(covs[None]) + slopes.T @ slopes
