"""The logistic part with full matrices, domain by domain.

A unit is zero with the chance expit(eta), where eta_d = X_d gamma + Z_d a_d. The effects a_d, of
the domain and then of any clusters, are independent normals with standard deviations ``sd``.
Laplace's approximation takes them as normal around their mode, given the data.
"""

from __future__ import annotations

import numpy as np
from numpy.linalg import inv, slogdet
from scipy.special import expit, log_expit

from .likelihood import Array


def laplace(
    fixed: Array, Z: Array, sd: Array, is_zero: Array, mass: Array, power: Array
) -> tuple[float, Array, Array]:
    """Return one domain's log-likelihood, and the mean and covariance of its effects.

    ``fixed`` is X_d gamma. Without weights, each unit's ``mass`` and each effect's ``power`` is 1.
    """
    A, b = Z * sd, np.zeros(len(sd))  # a = sd b, so that a variance may be zero
    for _ in range(500):
        eta = fixed + A @ b
        p = expit(eta)
        W = mass * p * (1 - p)
        H = A.T * W @ A + np.diag(power)
        step = inv(H) @ (A.T @ (mass * (is_zero - p)) - power * b)
        if np.abs(step).max() < 1e-10:
            break
        b += step / max(1, np.abs(A @ step).max(initial=0))

    # A cluster's own factor of the determinant counts for its power.
    of_clusters = np.log(np.diag(H) / power)[1:]
    log_det = slogdet(H).logabsdet - np.log(power).sum() + (power[1:] - 1) @ of_clusters
    loglik = mass @ log_expit(np.where(is_zero, eta, -eta)) - (power @ b**2 + log_det) / 2
    # The law of the effects is skewed, so its mean lies to one side of its mode.
    C = inv(H) * np.outer(sd, sd)
    return float(loglik), sd * b + C @ Z.T @ (np.diag(Z @ C @ Z.T) * W * (p - 0.5)), C
