"""The logistic model for exact zeros, with full matrices, domain by domain.

A unit is zero with the probability p = expit(eta), where eta_d = X_d gamma + Z_d a_d. The effects
a_d, of the domain and then of any clusters, are independent normals with standard deviations
``sd``. The likelihood is an integral over them, which has no closed form. Laplace's approximation
takes them as normal around their mode, given the data.

We write a = sd b, and work with the standard normals b, so that a variance may be zero.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, slogdet
from scipy.special import expit, log_expit

from .likelihood import Array

_MOST_STEPS = 500  # of Newton's method
_TOLERANCE = 1e-10  # it has converged once no entry of its step is as large as this


class PlainLaplace(NamedTuple):
    """One domain's log-likelihood, and the mean and covariance of its effects given the data."""

    loglik: float
    mean: Array
    cov: Array


def laplace(
    fixed: Array, Z: Array, sd: Array, is_zero: Array, mass: Array, power: Array
) -> PlainLaplace:
    """Apply Laplace's approximation to one domain, with n units and E effects.

    Parameters
    ----------
    fixed, Z : (n,), (n, E)
        X_d gamma, and which effects each unit has.
    sd : (E,)
    is_zero : (n,)
    mass, power : (n,), (E,)
        The weights of the units' log-likelihoods and of the effects' log densities. Without design
        weights they are all 1.
    """
    A = Z * sd  # so that eta = fixed + A b
    b = _mode(fixed, A, is_zero, mass, power)
    eta = fixed + A @ b
    p = expit(eta)
    H = _curvature(A, p, mass, power)

    of_units = mass @ log_expit(np.where(is_zero, eta, -eta))
    # With weights, a cluster's own factor of the determinant is raised to its power.
    log_factor_of_clusters = np.log(np.diag(H) / power)[1:]
    log_det = slogdet(H).logabsdet - np.log(power).sum() + (power[1:] - 1) @ log_factor_of_clusters
    loglik = of_units - (power @ b**2 + log_det) / 2

    # The distribution of the effects is skewed, so its mean lies to one side of its mode. The
    # correction uses the third derivative of each unit's log-likelihood with respect to eta.
    cov = inv(H) * np.outer(sd, sd)
    variance_of_eta = np.diag(Z @ cov @ Z.T)
    third_derivative = mass * p * (1 - p) * (2 * p - 1)
    mean = sd * b + cov @ Z.T @ (variance_of_eta * third_derivative / 2)
    return PlainLaplace(float(loglik), mean, cov)


def _mode(fixed: Array, A: Array, is_zero: Array, mass: Array, power: Array) -> Array:
    """Find the most likely b given the data, by Newton's method. Here eta = fixed + A b."""
    b = np.zeros(A.shape[1])
    for _ in range(_MOST_STEPS):
        p = expit(fixed + A @ b)
        gradient = A.T @ (mass * (is_zero - p)) - power * b
        step = inv(_curvature(A, p, mass, power)) @ gradient
        if np.abs(step).max() < _TOLERANCE:
            break
        # A full step can overshoot, so no unit's log odds may move by more than 1.
        largest_move = np.abs(A @ step).max(initial=0)
        b += step / max(1, largest_move)
    return b


def _curvature(A: Array, p: Array, mass: Array, power: Array) -> Array:
    """Return minus the Hessian of the log density of b given the data: A'WA + diag(power).

    W is diagonal, with each unit's weight times its Bernoulli variance p (1 - p).
    """
    W = mass * p * (1 - p)
    return (A.T * W) @ A + np.diag(power)
