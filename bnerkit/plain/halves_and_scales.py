"""Partly observed responses and domain-specific error variances, in the full matrices.

A response that was not observed is a row left out of y_d, X_d, Z_d and V_ed.

With domain-specific error variances, the errors of domain d are multiplied by its *scales* s_d, one
for each response. `plain_scales` estimates them by empirical Bayes. A domain's residual standard
deviations measure its scales, with a sampling variance that is known. The variance of those
measures between domains, less their sampling variance, estimates how much the true scales vary.
That sets how far each measure is shrunk towards the average.

In the shapes, n counts units, K responses and D domains. A *group* is a cluster or, if there are
none, a domain.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.linalg import eigh, inv, lstsq, norm
from numpy.typing import NDArray
from scipy.stats import chi

from .likelihood import Array, Domain

Codes = NDArray[np.integer]  # the number of each unit's domain or group
Mask = NDArray[np.bool]

_ROUNDING = 1e-9  # a column that centring shrinks below this share was constant within groups
_LARGEST_RHO_SQUARED = 0.999  # keeps the sampling covariance of the measures invertible
_STANDARD_ERRORS = 2  # a variance of the true scales within this many of zero is taken as zero
_SMALLEST_SCALE = 0.05  # keeps every estimated scale positive
_TINY = 1e-300  # takes the place of a zero that would be divided by


def shown_part(d: Domain, y_d: Array, s_d: Array) -> tuple[Domain, Array]:
    """Multiply the errors by the scales ``s_d`` (K,), and drop the rows where ``y_d`` is NaN."""
    scale_of_row = np.resize(s_d, len(y_d))  # s_d again for each unit
    scaled_Ve = d.Ve * np.outer(scale_of_row, scale_of_row)
    observed = ~np.isnan(y_d)
    observed_part = Domain(
        X=d.X[observed], Z=d.Z[observed], Vu=d.Vu, Ve=scaled_Ve[np.ix_(observed, observed)]
    )
    return observed_part, y_d[observed]


class PlainScales(NamedTuple):
    """The estimated scales. The first two arrays end with an entry for a domain with no sample."""

    log_mean: Array  # (D + 1, K) the mean of log s_d, given the sample
    log_cov: Array  # (D + 1, K, K) its covariance
    working: Array  # (D, K) the values at which the likelihood takes the scales as known


def plain_scales(x: Sequence[Array], y: Array, domain: Codes, group: Codes) -> PlainScales:
    """Estimate each domain's scales, from each response's terms ``x`` and from ``y`` ``(n, K)``."""
    D = domain.max() + 1
    observed = ~np.isnan(y)
    e, df = _residuals_within_groups(x, y, domain, group)
    sum_of_squares = np.array([(e[domain == d] ** 2).sum(0) for d in range(D)])
    is_measured = df > 0

    # The root of a sum of squares is the errors' standard deviation times a chi variable. So t is
    # unbiased for that standard deviation, and has the chi's coefficient of variation.
    chi_variable = chi(np.maximum(df, 1))
    t = np.sqrt(sum_of_squares) / chi_variable.mean()
    cv = chi_variable.std() / chi_variable.mean()

    N = _sampling_covariances(e, observed, domain, cv, is_measured)
    r, Omega = _variation_of_true_scales(t, cv, N, is_measured)
    s, C = _shrink(r, N, Omega, is_measured)
    log_mean, log_cov = _matching_lognormal(s, C, df)

    # Scales that were fitted to the residuals would shrink the estimate of Ve. So the working ones
    # are rescaled, such that dividing the residuals by them keeps the total sum of squares.
    of_sampled = s[:-1]
    share_kept = (sum_of_squares / of_sampled**2).sum(0) / sum_of_squares.sum(0)
    return PlainScales(log_mean, log_cov, working=of_sampled * np.sqrt(share_kept))


def _residuals_within_groups(
    x: Sequence[Array], y: Array, domain: Codes, group: Codes
) -> tuple[Array, Array]:
    """Regress each response on its terms, after taking out the group means of both.

    That removes the random effects. Return the residuals ``(n, K)``, which are zero where y is not
    observed, and each domain's degrees of freedom ``(D, K)``: its units less its groups.
    """
    n, K = y.shape
    e = np.zeros((n, K))
    df = np.zeros((domain.max() + 1, K))
    for k in range(K):
        observed = ~np.isnan(y[:, k])
        centred = np.column_stack([x[k], y[:, k]])
        for g in np.unique(group[observed]):
            in_group = observed & (group == g)
            centred[in_group] -= centred[in_group].mean(0)
            d = domain[in_group][0]
            df[d, k] += in_group.sum() - 1

        X = centred[observed, :-1]
        y_k = centred[observed, -1]
        varies_within_groups = norm(X, axis=0) > _ROUNDING * norm(x[k], axis=0)
        X = X[:, varies_within_groups]
        coefficients = lstsq(X, y_k)[0]
        e[observed, k] = y_k - X @ coefficients
    return e, df


def _sampling_covariances(
    e: Array, observed: Mask, domain: Codes, cv: Array, is_measured: Mask
) -> Array:
    """Return N ``(D, K, K)``: the covariance of the relative sampling errors of each domain's t.

    Its diagonal is cv^2. The correlation of two sample standard deviations is about rho^2, where
    rho is the correlation of the errors, times the share of units that the two samples overlap by.
    """
    N = np.array([np.diag(cv_d**2) for cv_d in cv])
    if e.shape[1] == 1:
        return N
    shows_both = observed[:, 0] & observed[:, 1]
    pairs = e[shows_both]
    for d in np.flatnonzero(is_measured.all(1)).tolist():
        rho_squared = (pairs[:, 0] @ pairs[:, 1]) ** 2 / (pairs**2).sum(0).prod()
        units_by_response = observed[domain == d].sum(0)
        overlap = shows_both[domain == d].sum() / np.sqrt(units_by_response.prod())
        correlation = min(rho_squared, _LARGEST_RHO_SQUARED) * overlap
        N[d, 0, 1] = N[d, 1, 0] = correlation * cv[d].prod()
    return N


def _variation_of_true_scales(
    t: Array, cv: Array, N: Array, is_measured: Mask
) -> tuple[Array, Array]:
    """Estimate Omega ``(K, K)``, the covariance of the true scales, by the method of moments.

    Let r_d be the relative deviation of t_d from the average t. Entry by entry, r_d r_d' has the
    mean Omega + N_d (1 + Omega), so (r_d r_d' - N_d) / (1 + N_d) estimates Omega. Return r
    ``(D, K)``, and a weighted average of those estimates.
    """
    D, K = t.shape
    Omega: Array = np.zeros((K, K))
    # Domains are weighted by their precision. That depends on Omega, so there is a second pass.
    for _ in range(2):
        weight = np.where(is_measured, 1 / (cv**2 + np.diag(Omega)), 0)
        r = t / np.average(t, axis=0, weights=weight) - 1
        # The average was fitted to these same domains, so their deviations are a little too small.
        leverage = weight / weight.sum(0)
        adjusted = r / np.sqrt(np.maximum(1 - leverage, 1e-12))
        estimates = [(np.outer(adjusted[d], adjusted[d]) - N[d]) / (1 + N[d]) for d in range(D)]
        weight_of_entry = weight[:, None, :] * weight[:, :, None] + _TINY
        average = np.average(estimates, axis=0, weights=weight_of_entry)
        Omega = _without_chance_variation(average, N[is_measured.all(1)])
    return r, Omega


def _without_chance_variation(Omega: Array, N: Array) -> Array:
    """Shrink each eigenvalue of ``Omega``, to zero if it is within two standard errors of zero.

    Even if all the scales are equal, sampling errors with the covariances ``N`` make an eigenvalue
    positive about half the time.
    """
    eigenvalues, eigenvectors = eigh(Omega)
    shrunk = np.zeros(len(eigenvalues))
    for i, (value, direction) in enumerate(zip(eigenvalues, eigenvectors.T, strict=True)):
        if value > 0:
            # The variance of this eigenvalue's estimate, if all the scales were equal.
            variance = 2 / sum((direction @ N_d @ direction) ** -2 for N_d in N)
            shrunk[i] = max(value - _STANDARD_ERRORS**2 * variance / value, 0)
    return eigenvectors @ np.diag(shrunk) @ eigenvectors.T


def _shrink(r: Array, N: Array, Omega: Array, is_measured: Mask) -> tuple[Array, Array]:
    """Return the best linear predictors s ``(D + 1, K)`` of the scales, and their covariances C.

    The true scales have the mean 1 and the covariance Omega. A domain without a sample, which
    comes last, keeps those. Any other is regressed on the deviations r_d that it has measured.
    """
    D, K = r.shape
    s = np.ones((D + 1, K))
    C = np.tile(Omega, (D + 1, 1, 1))
    for d, measured in enumerate(is_measured):
        cov_of_r = Omega + N[d] * (1 + Omega)
        gain = Omega[:, measured] @ inv(cov_of_r[np.ix_(measured, measured)])
        s[d] = np.maximum(1 + gain @ r[d, measured], _SMALLEST_SCALE)
        C[d] = Omega - gain @ Omega[measured]
    return s, C


def _matching_lognormal(s: Array, C: Array, df: Array) -> tuple[Array, Array]:
    """Return the mean and covariance of log s_d, for lognormal scales with the moments s and C.

    C is taken as relative to s. A lognormal with the mean s and the relative variance v has a log
    with the mean log(s / sqrt(1 + v)) and the variance log(1 + v). All the scales are divided by a
    common factor, so that their mean square is 1 and Ve is the average error covariance.
    """
    v = np.maximum(np.diagonal(C, axis1=1, axis2=2), _TINY)
    expected_square = s**2 * (1 + v)
    mean_square = np.average(expected_square[:-1], axis=0, weights=df)
    log_mean = np.log(s / np.sqrt((1 + v) * mean_square))
    sd_ratio = np.sqrt(np.log1p(v) / v)  # changes the variances, and keeps the correlation
    log_cov = C * sd_ratio[:, None, :] * sd_ratio[:, :, None]
    return log_mean, log_cov
