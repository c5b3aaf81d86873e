"""The likelihood as section 2 of the paper writes it, with full matrices, domain by domain.

The units of domain d, stacked one above another, follow

    y_d = X_d beta + Z_d u_d + e_d,    u_d ~ N(0, V_ud),    e_d ~ N(0, V_ed),

so y_d is normal with covariance V_d = Z_d V_ud Z_d' + V_ed. Only V_d is ever inverted, so V_ud may
be singular. This is slow on purpose: it shares nothing with the fast code that is held to it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, slogdet, solve
from numpy.typing import NDArray

Array = NDArray[np.floating]


class Domain(NamedTuple):
    """The model for n units of one domain. Each unit has a row for each of its K responses.

    Attributes
    ----------
    X : (K n, p) the design matrix of the coefficients beta.
    Z : (K n, K) the design matrix of the random effects u_d. Clusters add further columns.
    Vu : (K, K) the covariance of those effects, V_ud.
    Ve : (K n, K n) the covariance of all the errors, V_ed.
    """

    X: Array
    Z: Array
    Vu: Array
    Ve: Array

    @classmethod
    def of(cls, x: Sequence[Array], Vu: Array, Ve: Array) -> Domain:
        """Build the paper's model from each response's covariates ``(n, p_k)`` and K x K Vu, Ve."""
        n = len(x[0])
        identity = np.eye(len(x))
        # Response k's covariates go in row k of each unit, with zeros in the unit's other rows.
        X = np.hstack([np.kron(x_k, identity[:, [k]]) for k, x_k in enumerate(x)])
        Z = np.tile(identity, (n, 1))  # every unit has the domain's effect
        V_ed = np.kron(np.eye(n), Ve)  # the errors of different units are independent
        return cls(X, Z, Vu, V_ed)

    @property
    def V(self) -> Array:
        """The covariance of y_d."""
        return self.Z @ self.Vu @ self.Z.T + self.Ve


def gls(domains: Sequence[Domain], y: Sequence[Array]) -> tuple[Array, Array]:
    """Estimate beta by generalised least squares, from each domain's model and responses y_d.

    Return beta = (X'V^-1 X)^-1 X'V^-1 y, and its covariance (X'V^-1 X)^-1. Domains are
    independent, so both products are sums over them.
    """
    XVX = sum(d.X.T @ solve(d.V, d.X) for d in domains)
    XVy = sum(d.X.T @ solve(d.V, y_d) for d, y_d in zip(domains, y, strict=True))
    return solve(XVX, XVy), inv(XVX)


def loglik(
    domains: Sequence[Domain], y: Sequence[Array], beta: Array, beta_cov: Array, *, reml: bool
) -> float:
    """Return the log-likelihood at the ``beta`` and ``beta_cov`` that `gls` gives.

    Each domain adds its normal log density, -(log|2 pi V_d| + r_d' V_d^-1 r_d) / 2, with the
    residuals r_d = y_d - X_d beta. REML integrates beta out, which adds log|2 pi beta_cov| / 2.
    """
    total = slogdet(2 * np.pi * beta_cov).logabsdet / 2 if reml else 0.0
    for d, y_d in zip(domains, y, strict=True):
        V_d = d.V
        r_d = y_d - d.X @ beta
        total -= (slogdet(2 * np.pi * V_d).logabsdet + r_d @ solve(V_d, r_d)) / 2
    return float(total)


def blup(d: Domain, y_d: Array, beta: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of u_d given y_d.

    The mean is the best linear unbiased predictor (BLUP) of u_d.
    """
    gain = solve(d.V, d.Z @ d.Vu).T  # V_ud Z_d' V_d^-1
    mean = gain @ (y_d - d.X @ beta)
    cov = d.Vu - gain @ d.Z @ d.Vu
    return mean, cov
