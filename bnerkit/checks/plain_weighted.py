"""The weighted fit, unit by unit: You and Rao's estimating equation, for K responses and clusters.

Beta solves ``sum_j A_j (y_j - X_j beta) = 0``. With p_j a unit's share of its domain's weight,

    A_j = p_j / b [ (X_j - X_c)' Ve^-1 + (X_c - X_d)' (Ve + m Vc)^-1 + b X_d' (Vu + N_d)^-1 ],

where X_c and X_d are the weighted means of its cluster and its domain, b = sum p_j^2, and
N_d = a Vc + b Ve is the noise in the weighted mean. The sum a is of the clusters' squared shares,
and m is the size that clusters have in effect. Without clusters, each domain is one, and Vc = 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, solve

from .plain_likelihood import Array


class WeightedDomain(NamedTuple):
    """A domain's units: ``X`` (n, K, p), ``y`` (n, K), their weights and clusters from 0."""

    X: Array
    y: Array
    w: Array
    cluster: np.ndarray

    def noise(self, Vc: Array, Ve: Array) -> Array:
        """Return N_d."""
        p = self.w / self.w.sum()
        return (np.bincount(self.cluster, p) ** 2).sum() * Vc + (p @ p) * Ve

    def pulls(self, Vu: Array, Vc: Array, Ve: Array, *, scaled: bool) -> Array:
        """Return the transpose of each A_j, ``(n, K, p)``."""
        p = self.w / self.w.sum()
        p_c, b = np.bincount(self.cluster, p), p @ p
        X_c = (_by_cluster(p[:, None, None] * self.X, self.cluster) / p_c[:, None, None])[
            self.cluster
        ]
        X_d = np.tensordot(p, self.X, 1)
        of_errors = (p * p / p_c[self.cluster]).sum() - b
        m = (1 - p_c @ p_c) / of_errors if len(p_c) > 1 else 0
        A = solve(Ve, self.X - X_c) + solve(Ve + m * Vc, X_c - X_d)
        A += b * solve(Vu + self.noise(Vc, Ve), X_d)
        return (p / b if scaled else self.w)[:, None, None] * A


def weighted_fit(
    domains: Sequence[WeightedDomain], Vu: Array, Vc: Array, Ve: Array, *, scaled: bool
) -> tuple[Array, Array]:
    """Return beta and its covariance under the model."""
    AX, Ay, AVA = [], [], []
    for d in domains:
        A = d.pulls(Vu, Vc, Ve, scaled=scaled)
        AX.append(np.tensordot(A, d.X, ([0, 1], [0, 1])))
        Ay.append(np.tensordot(A, d.y, ([0, 1], [0, 1])))
        # Each error and each effect moves beta through the sum of its own units' A_j.
        for sums, V in ((A, Ve), (_by_cluster(A, d.cluster), Vc), (A.sum(0, keepdims=True), Vu)):
            AVA.append(np.tensordot(sums, V @ sums, ([0, 1], [0, 1])))
    bread = inv(np.sum(AX, axis=0))
    return bread @ np.sum(Ay, axis=0), bread @ np.sum(AVA, axis=0) @ bread.T


def weighted_effects(d: WeightedDomain, beta: Array, Vu: Array, Vc: Array, Ve: Array) -> Array:
    """Return the predicted effect of the domain, then of each of its clusters."""
    weighted = d.w[:, None] * (d.y - d.X @ beta)
    u = Vu @ solve(Vu + d.noise(Vc, Ve), weighted.sum(0) / d.w.sum())
    w_c = np.bincount(d.cluster, d.w)
    r_c, b_c = (
        _by_cluster(weighted, d.cluster) / w_c[:, None],
        np.bincount(d.cluster, d.w**2) / w_c**2,
    )
    return np.array([u, *(Vc @ solve(Vc + b * Ve, r - u) for r, b in zip(r_c, b_c, strict=True))])


def _by_cluster(values: Array, cluster: np.ndarray) -> Array:
    sums = np.zeros((cluster.max() + 1, *values.shape[1:]))
    np.add.at(sums, cluster, values)
    return sums
