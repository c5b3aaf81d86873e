"""The weighted fit, unit by unit: a pseudo-likelihood, for K responses and any clusters.

Unit j's log-likelihood is multiplied by its scaled weight m_j, and each cluster's by its own, q_c.
For normal laws that gives the errors the precision P_j = m_j Ve^-1, and a cluster's effect the
covariance Vc / q_c. Beta is generalised least squares under those, so it solves

    sum_j A_j' (y_j - X_j beta) = 0,    A_j = P_j (X_j - Z_j H sum_i Z_i' P_i X_i),

where H = (I + G Z'PZ)^-1 G, and G is the covariance of all of a domain's effects. Without clusters
this is You and Rao's estimating equation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, solve
from scipy.linalg import block_diag

from .likelihood import Array


class WeightedDomain(NamedTuple):
    """A domain's n units and E effects.

    Attributes
    ----------
    X, y, w : (n, K, p), (n, K), (n,) NaN in y marks a response that is not shown.
    Z, V : (n, E), (E, K, K) which units have each effect, and its covariance.
    Ve : (K, K)
    """

    X: Array
    y: Array
    w: Array
    Z: Array
    V: Array
    Ve: Array

    def system(self, *, rescale: bool) -> tuple[Array, Array, Array]:
        """Return P ``(n, K, K)``, each unit's Z_j ``(n, K, EK)``, and H."""
        shown, identity = ~np.isnan(self.y), np.eye(len(self.Ve))
        w, both = self.w * shown.any(1), shown[:, :, None] & shown[:, None]
        m, q = scaled_weights(w, self.Z)
        # Unscaled, a domain counts for the sum of its weights.
        factor = 1.0 if rescale or not m.any() else w.sum() / m.sum()
        P = factor * m[:, None, None] * inv(np.where(both, self.Ve, identity)) * both
        Z, G = np.kron(self.Z[:, None], identity), block_diag(*self.V / q[:, None, None]) / factor
        return P, Z, solve(np.eye(len(G)) + G @ _total(Z, P @ Z), G)


def scaled_weights(w: Array, Z: Array) -> tuple[Array, Array]:
    """Return m, which sums to Kish's effective size, and q for each column of Z."""
    m = w * w.sum() / (w @ w) if w.any() else w
    return m, np.array([m @ (m * z) / (m @ z) if m @ z else 1.0 for z in Z.T])


def weighted_fit(domains: Sequence[WeightedDomain], *, rescale: bool) -> tuple[Array, Array]:
    """Return beta and its covariance under the model."""
    AX, Ay, AVA = [], [], []
    for d in domains:
        P, Z, H = d.system(rescale=rescale)
        A = P @ (d.X - Z @ (H @ _total(Z, P @ d.X)))
        AX.append(_total(A, d.X))
        Ay.append(_total(A, np.nan_to_num(d.y)))
        # Each error moves beta through its own A_j, and each effect through the sum of its units'.
        sums = np.tensordot(d.Z.T, A, 1)
        AVA.append(_total(A, d.Ve @ A) + _total(sums, d.V @ sums))
    bread = inv(np.sum(AX, axis=0))
    return bread @ np.sum(Ay, axis=0), bread @ np.sum(AVA, axis=0) @ bread.T


def weighted_effects(d: WeightedDomain, beta: Array) -> Array:
    """Return the predicted effect of the domain, then of each of its clusters."""
    P, Z, H = d.system(rescale=True)
    return H @ _total(P @ Z, np.nan_to_num(d.y - d.X @ beta))


def plain_weighted_ebp(
    d: WeightedDomain, beta: Array, fixed: Array, linked: bool, L: int, rng: np.random.Generator
) -> Array:
    """Return L draws ``(L, N, K)`` of y in a domain without clusters, given the rest's x'beta.

    The effect is N(its prediction, H). If the sample is ``linked``, its units come first, less
    their selection bias: their plain mean residual less their weighted one.
    """
    r, K = d.y - d.X @ beta, len(d.Ve)
    m = scaled_weights(d.w, d.Z)[0]
    H = solve(np.eye(K) + m.sum() * d.V[0] @ inv(d.Ve), d.V[0])
    u = rng.multivariate_normal(H @ solve(d.Ve, m @ r), (H + H.T) / 2, size=(L, 1))
    y_r = fixed + u + rng.multivariate_normal(np.zeros(K), d.Ve, (L, len(fixed)), method="cholesky")
    if not linked:
        return y_r
    y_s = d.y - (r.mean(0) - m @ r / m.sum())
    return np.concatenate([np.tile(y_s, (L, 1, 1)), y_r], axis=1)


def _total(left: Array, right: Array) -> Array:
    """Return the sum of left_j' right_j."""
    return np.tensordot(left, right, ([0, 1], [0, 1]))
