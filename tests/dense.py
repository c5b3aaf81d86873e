"""The paper's formulas with full matrices, sharing no code with the package.

``xs`` is one design matrix per response, ``y`` is (n, K) and ``domain`` holds codes from 0.
"""

import numpy as np


def covariances(theta):
    if len(theta) == 2:
        return np.array([[theta[0]]]), np.array([[theta[1]]])
    return tuple(
        np.array([[a, rho * np.sqrt(a * b)], [rho * np.sqrt(a * b), b]])
        for a, b, rho in (theta[:3], theta[3:])
    )


def stacked_design(xs):
    """X = col(X_dj), with X_dj = diag(x_dj1, x_dj2)."""
    return np.hstack([np.kron(x, np.eye(len(xs))[:, [k]]) for k, x in enumerate(xs)])


def marginal_covariance(domain, cov_u, cov_e):
    """V = Z Vu Z' + Ve."""
    same = (domain[:, None] == domain).astype(float)
    return np.kron(same, cov_u) + np.kron(np.eye(len(domain)), cov_e)


def gls(xs, y, domain, cov_u, cov_e):
    x, inverse = stacked_design(xs), np.linalg.inv(marginal_covariance(domain, cov_u, cov_e))
    cov = np.linalg.inv(x.T @ inverse @ x)
    return cov @ x.T @ inverse @ y.ravel(), cov


def log_density(xs, y, domain, beta, cov_u, cov_e):
    v = marginal_covariance(domain, cov_u, cov_e)
    r = y.ravel() - stacked_design(xs) @ beta
    return -(len(r) * np.log(2 * np.pi) + np.linalg.slogdet(v)[1] + r @ np.linalg.solve(v, r)) / 2


def loglik(xs, y, domain, cov_u, cov_e, reml):
    beta, cov = gls(xs, y, domain, cov_u, cov_e)
    restricted = (np.linalg.slogdet(cov)[1] + len(beta) * np.log(2 * np.pi)) / 2
    return log_density(xs, y, domain, beta, cov_u, cov_e) + reml * restricted


def score_and_information(xs, y, domain, cov_u, cov_e, reml, slopes):
    """Score, expected and observed information; ``slopes`` are (dVu, dVe) by parameter."""
    x, inverse = stacked_design(xs), np.linalg.inv(marginal_covariance(domain, cov_u, cov_e))
    p = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    traced, py = p if reml else inverse, p @ y.ravel()
    dv = [marginal_covariance(domain, *pair) for pair in slopes]
    score = np.array([(py @ a @ py - np.trace(traced @ a)) / 2 for a in dv])
    products = [traced @ a for a in dv]
    expected = np.array([[(a * b.T).sum() / 2 for a in products] for b in products])
    observed = np.array([[py @ a @ p @ (b @ py) for a in dv] for b in dv]) - expected
    return score, expected, observed


def conditional_unit(xs, y, beta, cov_u, cov_e):
    """mu_dj|s - X_dj beta and V_d|s of section 2, for the rows of one domain."""
    n, inverse_e = len(y), np.linalg.inv(cov_e)
    inner = np.linalg.inv(np.linalg.inv(cov_u) + n * inverse_e)
    residuals = (y.ravel() - stacked_design(xs) @ beta).reshape(y.shape)
    mean = cov_u @ (np.eye(len(cov_u)) - n * inverse_e @ inner) @ inverse_e @ residuals.sum(0)
    cov = (
        cov_u
        + cov_e
        - n * cov_u @ inverse_e @ cov_u
        + n**2 * cov_u @ inverse_e @ inner @ inverse_e @ cov_u
    )
    return mean, cov
