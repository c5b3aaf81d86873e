"""The area-level model for direct estimates whose standard errors are given, with a link.

With a link g, the true value of area d is g^-1(x_d'beta + u_d). A first regression gives each area
a mean m_d. To first order about that mean, the *working residual* (y_d - m_d) / slope(m_d) follows
the ordinary model of ``area_level.py``, where the slope is the derivative of g^-1. Fitting that
model corrects beta, and gives the variance A of the effects on the scale of the link. With the
identity link, all this is the ordinary model exactly.

The file ends with checks of the given errors. Arrays have one value for each of the D areas, unless
their shape is given. K is the number of responses, and p that of the terms.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import chdtr

from bnerkit.rivals.aliases import Floats, Mask
from bnerkit.rivals.area_level import AreaFit, fit_one, fit_two, mse_for_intervals
from bnerkit.rivals.links import (
    LEAST_DIVISOR,
    POSITIVE,
    SHARE,
    UNBOUNDED,
    Family,
    ShrunkenEstimates,
    first_regression,
)

_MARGIN = 1e-12  # keeps an extrapolated share from being rounded to 0 or 1

# An error is zero but for rounding if it is below both of these shares: of the estimates' size,
# which allows for single precision, and of their standard deviation from area to area.
_SHARE_OF_SIZE = 1e-6
_SHARE_OF_SPREAD = 1e-5

_FALSE_ALARM = 1e-4  # the chance that true errors are called too large
_NEGLIGIBLE_SHARE = 0.01  # of the residual variance: sampling variances below it shrink nothing
_USUAL_SHARE = 0.1  # from this share on, an area-level model is of some use
_CLEARLY_WORSE = 2.0  # a loss of log-likelihood, about that of a test at the 5% level


class PublishedResponse(NamedTuple):
    """What one formula and its column of standard errors select from the table of areas."""

    name: str
    estimates: Floats  # NaN for an area without a sample
    standard_errors: Floats  # likewise
    terms: pd.DataFrame  # a row for each area
    family: Family


class LinkedFit(NamedTuple):
    """The fitted model. Its parameters are on the scale of the links."""

    beta: Floats  # (p,)
    beta_cov: Floats  # (p, p)
    cov_u: Floats  # (K, K)
    loglik: float
    shrunken: list[ShrunkenEstimates]  # one for each response, on its original scale


class _Linearised(NamedTuple):
    """One response's ordinary model, which holds to first order about its first regression."""

    x: Floats  # (D, p)
    first_beta: Floats  # (p,)
    residuals: Floats  # the working residuals
    psi: Floats  # their sampling variances


class _WorkingFit(NamedTuple):
    """One response's part of the fit to the working residuals."""

    variance: float  # A
    correction: Floats  # (p,) what must be added to the first beta
    shrunken: ShrunkenEstimates  # the EBLUPs of the working residuals


def fit_with_links(responses: list[PublishedResponse], correlations: Floats) -> LinkedFit:
    """Fit one response, or two whose sampling errors have these ``correlations``.

    Each area's true value is g^-1(x'beta + u), for a link g such as the log. That model is
    linearised about a first regression, and the ordinary Fay-Herriot model is fitted to the
    resulting *working residuals*. Its coefficients correct the first ones, and its predictions
    (EBLUPs) are taken back to the original scale.
    """
    linearised = [_linearise(response) for response in responses]
    # The adjusted fit keeps the effects' variance off zero, and serves only to widen intervals.
    fit, adjusted = _fit_working_residuals(linearised, correlations)

    shape = (len(correlations), len(responses))
    cov_u = np.atleast_2d(fit.variance)
    eblup = fit.eblup.reshape(shape)
    mse = fit.mse.reshape(shape)
    interval_mse = mse_for_intervals(fit, adjusted).reshape(shape)
    corrections = np.split(fit.beta, [len(linearised[0].first_beta)])

    shrunken = []
    for k, response in enumerate(responses):
        eblups = ShrunkenEstimates(eblup[:, k], mse[:, k], interval_mse[:, k])
        working = _WorkingFit(cov_u[k, k], corrections[k], eblups)
        shrunken.append(_on_original_scale(response, linearised[k], working))
    beta = np.concatenate([part.first_beta for part in linearised]) + fit.beta
    return LinkedFit(beta, fit.beta_cov, cov_u, fit.loglik, shrunken)


def _linearise(response: PublishedResponse) -> _Linearised:
    """Return a response's working residuals, and their sampling variances.

    A first regression gives each area a mean m. To first order, link(y) - link(m) is (y - m) /
    slope, where the slope is the inverse link's derivative. That is the working residual, and its
    variance psi is Var(y) / slope^2. Unlike link(y), it is finite at y = 0. With the identity link
    (`UNBOUNDED`), y itself serves.
    """
    family = response.family
    x = response.terms.to_numpy()
    y = response.estimates
    if family is UNBOUNDED:
        return _Linearised(x, np.zeros(x.shape[1]), y, response.standard_errors**2)

    is_sampled = ~np.isnan(y)
    pulled = _pulled_off_the_ends(response)
    equal_variances = np.ones(is_sampled.sum())
    first_beta = first_regression(family, pulled[is_sampled], x[is_sampled], equal_variances)
    mean = _mean_at(family, x @ first_beta)
    slope = family.slope(mean)
    psi = _variances_at_mean(response, mean) / slope**2
    return _Linearised(x, first_beta, (pulled - mean) / slope, psi)


def _pulled_off_the_ends(response: PublishedResponse) -> Floats:
    """Move each estimate that is at an end of its range slightly inside.

    If all the areas of a factor's level had a rate of zero, its coefficient would be infinite. One
    case in a sample raises a rate by about its standard error. Each zero gets half of that, times
    its leverage in the regression, so such a level gets half a case in all (compare Firth 1993).
    """
    y = response.estimates
    is_sampled = ~np.isnan(y)
    basis, _ = np.linalg.qr(response.terms.to_numpy() * is_sampled[:, None])
    leverage = (basis**2).sum(axis=1)
    step = leverage * response.standard_errors / 2
    if response.family is SHARE:
        step = np.minimum(step, 0.5)
        y = np.where(y == 1, 1 - step, y)
    return np.where(y == 0, step, y)


def _mean_at(family: Family, linear_predictor: Floats) -> Floats:
    """Undo the link, with a result that is strictly inside the range."""
    mean = family.inverse_link(linear_predictor)
    return np.clip(mean, _MARGIN, 1 - _MARGIN) if family is SHARE else mean


def _variances_at_mean(response: PublishedResponse, mean: Floats) -> Floats:
    """Return the sampling variance that each area would show if its estimate were at its ``mean``.

    A rate or an amount that is low by chance usually has a low standard error too. Low estimates
    would then get too much weight, and pull all the results down. So each variance is multiplied by
    [V(mean) / V(estimate)]^b. The power b is the slope of the log variance on log V(estimate),
    among areas with the same mean. It is about 1 for errors from each area's own sample, and about
    0 for errors that were smoothed, which therefore stay as they are.
    """
    family = response.family
    y = response.estimates
    se = response.standard_errors

    is_inside = family.variance(y) > 0
    columns = np.log([family.variance(mean[is_inside]), family.variance(y[is_inside])]).T
    slopes = np.linalg.lstsq(columns - columns.mean(axis=0), np.log(se[is_inside] ** 2))[0]
    power = np.clip(slopes[1], 0, 1)

    # V is zero at an end of the range. A rate with one case in its sample lies about one standard
    # error from zero, so no estimate is taken to be nearer to an end than that.
    if family is SHARE:
        distance = np.minimum(se, 0.5)
        off_the_ends = np.clip(y, distance, 1 - distance)
    else:
        off_the_ends = np.maximum(y, se)
    return se**2 * (family.variance(mean) / family.variance(off_the_ends)) ** power


def _fit_working_residuals(
    linearised: list[_Linearised], correlations: Floats
) -> tuple[AreaFit, AreaFit]:
    """Return the REML fit and the adjusted fit of the ordinary model, for one response or two.

    The model is residual = x'beta + u + e, where e has the known variance psi. For two responses,
    each area's psi is a matrix with the covariance correlation * se1 * se2. The adjusted fit keeps
    the variance of u off zero, for the intervals.
    """
    if len(linearised) == 1:
        (only,) = linearised
        return fit_one(only.residuals, only.x, only.psi)

    first, second = linearised
    y = np.column_stack([first.residuals, second.residuals])
    se = np.sqrt(np.column_stack([first.psi, second.psi]))
    correlation_matrices = np.where(np.eye(2, dtype=bool), 1, correlations[:, None, None])
    psi = se[:, :, None] * se[:, None, :] * correlation_matrices  # (D, 2, 2)

    stacked_x = block_diag(first.x, second.x)  # the first's D rows, then the second's
    x = stacked_x.reshape(2, len(y), -1).swapaxes(0, 1)  # (D, 2, terms of both)
    return fit_two(y, x, psi)


def _on_original_scale(
    response: PublishedResponse, linearised: _Linearised, working: _WorkingFit
) -> ShrunkenEstimates:
    """Turn the EBLUPs of the working residuals into estimates that lie in the response's range.

    Each is a weighted average of the direct estimate and the regression's, in which the direct one
    has the share gamma = A / (A + psi). Whatever a second response adds to the EBLUP is then added
    on the scale of the link.
    """
    family = response.family
    if family is UNBOUNDED:
        return working.shrunken

    linear_predictor = linearised.x @ linearised.first_beta
    correction = linearised.x @ working.correction
    mean = _mean_at(family, linear_predictor)
    slope = family.slope(mean)
    residuals = np.nan_to_num(linearised.residuals)
    gamma = np.nan_to_num(working.variance / (working.variance + linearised.psi))  # 0 if unsampled

    direct = mean + slope * residuals
    regression = _mean_at(family, linear_predictor + correction)
    average = gamma * direct + (1 - gamma) * regression
    from_other_response = working.shrunken.values - gamma * residuals - (1 - gamma) * correction
    estimates = _mean_at(family, family.link(average) + from_other_response)

    # slope^2 turns an MSE to the original scale, at the mean. But the error grows with V(estimate),
    # so the MSE is multiplied by that, and divided by its expectation.
    variance_of_estimates = gamma * working.variance * slope**2
    # V is quadratic, so E V(estimate) = V(mean) + curvature * Var(estimate).
    expected_ratio = 1 + family.curvature * variance_of_estimates / family.variance(mean)
    ratio = family.variance(estimates) / family.variance(mean)
    mse_unit = slope**2 * ratio / np.maximum(expected_ratio, LEAST_DIVISOR)
    return ShrunkenEstimates(
        estimates, mse_unit * working.shrunken.mse, mse_unit * working.shrunken.interval_mse
    )


# Checks


def apparent_range(response: PublishedResponse) -> tuple[float, float]:
    """Return the range that the direct estimates suggest: that of rates, of amounts, or none."""
    if np.nanmin(response.estimates) < 0:
        return -np.inf, np.inf
    if np.nanmax(response.estimates) > 1 or response.family is POSITIVE:
        return 0, np.inf
    return 0, 1


def are_rounded_zeros(se: Floats, estimates: Floats) -> Mask:
    """Mark errors such as 1e-13, which survey programs give for an area with one cluster."""
    size = np.maximum(abs(estimates), np.nanmean(abs(estimates)))  # NaN without an estimate
    return (se < _SHARE_OF_SIZE * size) & (se < _SHARE_OF_SPREAD * np.nanstd(estimates))


def doubt_about_errors(response: PublishedResponse) -> str:
    """Say how the residuals contradict the stated standard errors, or return "" if they do not.

    Variances that are given in their place are too large if they are over 1, and otherwise too
    small. Sampling errors alone make the weighted sum of squared residuals chi-squared, and effects
    only add to it. So a sum that is too small proves the errors too large.
    """
    is_sampled = ~np.isnan(response.estimates)
    y = response.estimates[is_sampled]
    se = response.standard_errors[is_sampled]
    x = response.terms.to_numpy()[is_sampled]
    df = len(y) - x.shape[1]

    sum_of_squares = _residual_sum_of_squares(y / se, x / se[:, None])
    if chdtr(df, sum_of_squares) < _FALSE_ALARM:
        ratio = np.sqrt(sum_of_squares / df)
        return f"they are only {ratio:.2g} times as large as sampling error alone would make them"
    if _are_plausible_only_as_variances(y, x, se):
        return "beside them the errors are so small that the direct estimates are hardly changed"
    return ""


def _are_plausible_only_as_variances(y: Floats, x: Floats, se: Floats) -> bool:
    """Say whether the stated errors are negligible, but would be of a usual size as variances.

    Errors that are too small cannot be disproved, since the effects take up what they leave.

    So this looks for the usual mistake, of giving variances as standard errors. It needs se^2 to be
    under 1% of the residual variance and se itself over 10% of it, and the model must not fit
    clearly worse with ``se`` read as the variances.
    """
    residual_variance = _residual_sum_of_squares(y, x) / (len(y) - x.shape[1])
    is_negligible = np.median(se**2) < _NEGLIGIBLE_SHARE * residual_variance
    is_usual_as_variance = np.median(se) > _USUAL_SHARE * residual_variance
    if not (is_negligible and is_usual_as_variance):
        return False
    as_errors, _ = fit_one(y, x, psi=se**2)
    as_variances, _ = fit_one(y, x, psi=se)
    return bool(as_variances.loglik > as_errors.loglik - _CLEARLY_WORSE)


def _residual_sum_of_squares(y: Floats, x: Floats) -> float:
    """Regress ``y`` on ``x`` by ordinary least squares, and sum the squared residuals."""
    basis, _ = np.linalg.qr(x)
    residuals = y - basis @ (basis.T @ y)
    return float(residuals @ residuals)
