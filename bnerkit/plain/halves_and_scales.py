"""Missing halves and scales by domain, as changes to the plain likelihood's matrices.

A response that is not shown is a row left out of y_d, X_d, Z_d and V_ed. A domain's scales multiply
its errors.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.linalg import eigh, inv, lstsq
from scipy.stats import chi

from .likelihood import Array, Domain


def shown_part(d: Domain, y_d: Array, s_d: Array) -> tuple[Domain, Array]:
    """Scale the errors by ``s_d`` (K,), and leave out the rows where ``y_d`` is NaN."""
    s, shown = np.resize(s_d, len(y_d)), ~np.isnan(y_d)
    Ve = (d.Ve * np.outer(s, s))[np.ix_(shown, shown)]
    return Domain(d.X[shown], d.Z[shown], d.Vu, Ve), y_d[shown]


def plain_scales(
    x: Sequence[Array], y: Array, domain: np.ndarray, group: np.ndarray
) -> tuple[Array, Array, Array]:
    """Return the mean and covariance of each domain's log scales, and its working scales.

    ``x`` has each response's terms. The first two end with a domain that has no sample.
    """
    (n, K), D = y.shape, domain.max() + 1
    e, df, shown = np.zeros((n, K)), np.zeros((D, K)), ~np.isnan(y)
    for k, rows in enumerate(shown.T):
        table = np.c_[x[k], y[:, k]]
        for g in np.unique(group[rows]):
            in_group = rows & (group == g)
            table[in_group] -= table[in_group].mean(0)
            df[domain[in_group][0], k] += in_group.sum() - 1
        X, y_k = table[rows, :-1], table[rows, -1]
        X = X[:, np.linalg.norm(X, axis=0) > 1e-9 * np.linalg.norm(x[k], axis=0)]
        e[rows, k] = y_k - X @ lstsq(X, y_k)[0]
    SS = np.array([(e[domain == d] ** 2).sum(0) for d in range(D)])

    # t measures the scale without bias, and N is the covariance of its relative noise.
    known, chi_df = df > 0, chi(np.maximum(df, 1))
    t, cv, pairs = np.sqrt(SS) / chi_df.mean(), chi_df.std() / chi_df.mean(), shown.sum(1) == K
    N = np.array([np.diag(cv_d**2) for cv_d in cv])
    for d in np.flatnonzero(known.all(1)).tolist() if K == 2 else ():
        rho_squared = min((e[pairs, 0] @ e[pairs, 1]) ** 2 / (e[pairs] ** 2).sum(0).prod(), 0.999)
        overlap = pairs[domain == d].sum() / np.sqrt(shown[domain == d].sum(0).prod())
        N[d, 0, 1] = N[d, 1, 0] = rho_squared * overlap * cv[d].prod()

    # Omega, the covariance of the true scales, is what t varies beyond its noise.
    Omega = np.zeros((K, K))
    for _ in range(2):
        a = known / (cv**2 + np.diag(Omega))
        r = t / np.average(t, axis=0, weights=a) - 1
        apart = r / np.sqrt(np.maximum(1 - a / a.sum(0), 1e-12))
        excess = [(np.outer(apart[d], apart[d]) - N[d]) / (1 + N[d]) for d in range(D)]
        values, axes = eigh(np.average(excess, axis=0, weights=a[:, None] * a[..., None] + 1e-300))
        # Each eigenvalue shrinks by its own variance, and to zero within two standard errors.
        for i, axis in enumerate(axes.T):
            variance = 2 / sum((axis @ N_d @ axis) ** -2 for N_d in N[known.all(1)])
            values[i] = max(values[i] - 2**2 * variance / values[i], 0) if values[i] > 0 else 0
        Omega = axes @ np.diag(values) @ axes.T

    s, C = np.ones((D + 1, K)), np.array([Omega] * (D + 1))
    for d, known_d in enumerate(known):
        gain = Omega[:, known_d] @ inv((Omega + N[d] * (1 + Omega))[np.ix_(known_d, known_d)])
        s[d], C[d] = np.maximum(1 + gain @ r[d, known_d], 0.05), Omega - gain @ Omega[known_d]

    # The lognormal with those moments, under which the mean square of all the scales is 1.
    v = np.maximum(np.einsum("dkk->dk", C), 1e-300)
    mean_square = np.average((s**2 * (1 + v))[:-1], axis=0, weights=df)
    stretch = np.sqrt(np.log1p(v) / v)
    working = s[:-1] * np.sqrt((SS / s[:-1] ** 2).sum(0) / SS.sum(0))
    return (
        np.log(s / np.sqrt((1 + v) * mean_square)),
        C * stretch[:, None] * stretch[..., None],
        working,
    )
