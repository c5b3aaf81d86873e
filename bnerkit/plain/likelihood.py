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
    """The model for some units of one domain. Each unit has a row for each of its K responses."""

    X: Array
    Z: Array
    Vu: Array
    Ve: Array

    @classmethod
    def of(cls, x: Sequence[Array], Vu: Array, Ve: Array) -> Domain:
        """Build the paper's model from each response's covariates ``(n, p_k)`` and K x K Vu, Ve."""
        n, identity = len(x[0]), np.eye(len(x))
        X = np.hstack([np.kron(x_k, identity[:, [k]]) for k, x_k in enumerate(x)])
        return cls(X, np.tile(identity, (n, 1)), Vu, np.kron(np.eye(n), Ve))

    @property
    def V(self) -> Array:
        """The covariance of y_d."""
        return self.Z @ self.Vu @ self.Z.T + self.Ve


def gls(domains: Sequence[Domain], y: Sequence[Array]) -> tuple[Array, Array]:
    """Return beta = (X'V^-1 X)^-1 X'V^-1 y and its covariance, (X'V^-1 X)^-1."""
    XVX = sum(d.X.T @ solve(d.V, d.X) for d in domains)
    XVy = sum(d.X.T @ solve(d.V, y_d) for d, y_d in zip(domains, y, strict=True))
    return solve(XVX, XVy), inv(XVX)


def loglik(
    domains: Sequence[Domain], y: Sequence[Array], beta: Array, beta_cov: Array, *, reml: bool
) -> float:
    """Return the log-likelihood at the result of `gls`. REML integrates beta out."""
    total = slogdet(2 * np.pi * beta_cov).logabsdet / 2 if reml else 0.0
    for d, y_d in zip(domains, y, strict=True):
        V, r = d.V, y_d - d.X @ beta
        total -= (slogdet(2 * np.pi * V).logabsdet + r @ solve(V, r)) / 2
    return float(total)


def blup(d: Domain, y_d: Array, beta: Array) -> tuple[Array, Array]:
    """Return the mean of u_d given y_d, which is its BLUP, and the covariance that remains."""
    gain = solve(d.V, d.Z @ d.Vu).T  # V_ud Z_d' V_d^-1
    return gain @ (y_d - d.X @ beta), d.Vu - gain @ d.Z @ d.Vu
