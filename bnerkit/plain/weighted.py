"""The weighted fit, unit by unit: a pseudo-likelihood, for K responses and any clusters.

Unit j's log-likelihood is multiplied by its scaled weight m_j, and each cluster's by its own, q_c.
For normal distributions that gives the errors the precision P_j = m_j Ve^-1, and a cluster's effect
the covariance Vc / q_c. Beta is generalised least squares under those, so it solves

    sum_j A_j' (y_j - X_j beta) = 0,    A_j = P_j (X_j - Z_j H sum_i Z_i' P_i X_i),

where H = (I + G Z'PZ)^-1 G, and G is the covariance of all of a domain's effects. So H is their
covariance given the data. Without clusters this is You and Rao's estimating equation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, solve
from scipy.linalg import block_diag

from .likelihood import Array


class WeightedMatrices(NamedTuple):
    """The matrices of the equation above, for a domain with n units and E effects."""

    P: Array  # (n, K, K)
    Z: Array  # (n, K, EK)
    H: Array  # (EK, EK)


class WeightedDomain(NamedTuple):
    """A domain's n units, and its E effects: its own, and then those of any clusters.

    Attributes
    ----------
    X : (n, K, p) each unit's design matrix.
    y : (n, K) its responses, with NaN for one that was not observed.
    w : (n,) its design weight.
    Z : (n, E) 1 where a unit has an effect, and 0 elsewhere.
    V : (E, K, K) the covariance of each effect.
    Ve : (K, K) the covariance of the errors.
    """

    X: Array
    y: Array
    w: Array
    Z: Array
    V: Array
    Ve: Array

    def matrices(self, *, rescale: bool) -> WeightedMatrices:
        """Return each unit's P_j and Z_j, and the domain's H.

        With ``rescale``, the domain counts for its effective sample size. Without, its whole
        log-likelihood is multiplied by a factor, so that it counts for the sum of its weights.
        """
        observed = ~np.isnan(self.y)
        w = np.where(observed.any(1), self.w, 0)
        m, q = scaled_weights(w, self.Z)
        factor = 1.0 if rescale or not m.any() else w.sum() / m.sum()

        # Invert the part of Ve that each unit has observed, and leave zeros in the rest.
        identity = np.eye(len(self.Ve))
        both_observed = observed[:, :, None] & observed[:, None, :]
        padded_Ve = np.where(both_observed, self.Ve, identity)
        error_precision = np.where(both_observed, inv(padded_Ve), 0)
        P = factor * m[:, None, None] * error_precision

        Z = np.kron(self.Z[:, None], identity)
        weighted_V = self.V / q[:, None, None]
        G = block_diag(*weighted_V) / factor
        H = solve(np.eye(len(G)) + G @ _sum_of_products(Z, P @ Z), G)
        return WeightedMatrices(P, Z, H)


def scaled_weights(w: Array, Z: Array) -> tuple[Array, Array]:
    """Scale a domain's design weights w. Return m for each unit, and q for each column of Z.

    The m_j add up to Kish's effective sample size, sum(w)^2 / sum(w^2). An effect's q is
    sum(m^2) / sum(m) over its units, or 1 if they have no weight. For the domain itself that is 1.
    """
    m = w * w.sum() / (w @ w) if w.any() else w
    q = np.ones(Z.shape[1])
    for effect, has_effect in enumerate(Z.T):
        m_of_effect = m[has_effect > 0]
        if m_of_effect.any():
            q[effect] = (m_of_effect**2).sum() / m_of_effect.sum()
    return m, q


def weighted_fit(domains: Sequence[WeightedDomain], *, rescale: bool) -> tuple[Array, Array]:
    """Return beta = (A'X)^-1 A'y, and its covariance under the model.

    That is the sandwich (A'X)^-1 A'VA (X'A)^-1, in which V is the model's covariance of y.
    """
    p = domains[0].X.shape[-1]
    AX = np.zeros((p, p))
    Ay = np.zeros(p)
    AVA = np.zeros((p, p))
    for d in domains:
        P, Z, H = d.matrices(rescale=rescale)
        A = P @ (d.X - Z @ (H @ _sum_of_products(Z, P @ d.X)))
        AX += _sum_of_products(A, d.X)
        Ay += _sum_of_products(A, np.nan_to_num(d.y))
        # Each error moves beta through its own A_j, and each effect through the sum of its units'.
        A_by_effect = np.tensordot(d.Z.T, A, axes=1)
        from_errors = _sum_of_products(A, d.Ve @ A)
        from_effects = _sum_of_products(A_by_effect, d.V @ A_by_effect)
        AVA += from_errors + from_effects
    AX_inverse = inv(AX)
    return AX_inverse @ Ay, AX_inverse @ AVA @ AX_inverse.T


def weighted_effects(d: WeightedDomain, beta: Array) -> Array:
    """Return the predicted effects H Z'P (y - X beta): the domain's, and then each cluster's."""
    P, Z, H = d.matrices(rescale=True)
    residuals = np.nan_to_num(d.y - d.X @ beta)
    return H @ _sum_of_products(P @ Z, residuals)


def plain_weighted_ebp(
    d: WeightedDomain, beta: Array, fixed: Array, linked: bool, L: int, rng: np.random.Generator
) -> Array:
    """Return L draws ``(L, N, K)`` of y in a domain without clusters, given its sample ``d``.

    ``fixed`` has x'beta for each unit that is to be simulated. The domain's effect is drawn from
    N(its prediction, H). If the sample is ``linked`` to the population, its units come first, less
    their selection bias: their unweighted mean residual less their weighted one.
    """
    K = len(d.Ve)
    Vu = d.V[0]
    residuals = d.y - d.X @ beta
    m, _ = scaled_weights(d.w, d.Z)

    H = solve(np.eye(K) + m.sum() * Vu @ inv(d.Ve), Vu)
    u_mean = H @ solve(d.Ve, m @ residuals)
    u_cov = (H + H.T) / 2  # symmetric in spite of rounding
    u = rng.multivariate_normal(u_mean, u_cov, size=(L, 1))
    e = rng.multivariate_normal(np.zeros(K), d.Ve, size=(L, len(fixed)), method="cholesky")
    y_r = fixed + u + e
    if not linked:
        return y_r

    selection_bias = residuals.mean(0) - m @ residuals / m.sum()
    y_s = d.y - selection_bias
    return np.concatenate([np.tile(y_s, (L, 1, 1)), y_r], axis=1)


def _sum_of_products(left: Array, right: Array) -> Array:
    """Return the sum over j of left_j' right_j, where j runs along the first axis of both."""
    return np.tensordot(left, right, axes=([0, 1], [0, 1]))
