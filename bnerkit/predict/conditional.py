"""The conditional MSE: an area's error given its own sample, not averaged over all its effects.

The bootstrap gives every area a fresh effect, so its MSE is that of a typical area with the same
covariates. But a poor area's mean has a smaller error than a rich one's, and a head count near 0 a
smaller one than near a half. The predictive variance v reflects that, but takes the parameters as
known. So the bootstrap supplies only what estimating them adds:

    conditional MSE = v + f(estimate) x mean of [ (error*^2 - v*) / f(prediction*) ].

Stars mark replicates, and f is the variance function: see `variance_function`.

What is added is small and noisy, so it is shrunk towards its average over the areas. The result is
never less than v, unless a benchmark removes error.

Shapes in this file: B bootstrap replicates and A areas.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..core.arrays import Array, quotient

_FEWEST_AREAS_TO_SHRINK = 5
_LARGEST_MOVE = 2  # the standard errors by which shrinking may move an area
# These keep the variance function above zero, since errors are divided by it.
_LEAST_LEVEL = 1e-100
_LEAST_PROPORTION = 1e-12


def variance_function(level: Array, scale: str, sizes: Array) -> Array:
    """Return f(level), to which the variance of an estimate at that level is taken as proportional.

    Here ``level`` is the size of the estimate, such as a mean income or a proportion p. It is not a
    confidence level.

    ``scale`` is the indicator's `Indicator._interval_scale`. If the error has a constant variance
    on that scale, the delta method gives f. ``sizes`` are the areas' numbers of units, N.

        identity   1                   logit     (p (1 - p))^2
        log        level^2             probit    phi(Phi^-1(p))^2
        root       level               arcsine   that of the probit, plus p (1 - p) / N
    """
    if scale == "identity":
        return np.ones(level.shape)
    if scale == "log":
        return np.maximum(level, _LEAST_LEVEL) ** 2
    if scale == "root":
        return np.maximum(level, _LEAST_LEVEL)

    p = np.clip(level, _LEAST_PROPORTION, 1 - _LEAST_PROPORTION)
    if scale == "logit":
        return (p * (1 - p)) ** 2
    # A shift of y moves a proportion by the normal density at its line.
    squared_density = np.exp(-(ndtri(p) ** 2)) / (2 * np.pi)
    if scale == "arcsine":
        return squared_density + p * (1 - p) / sizes
    return squared_density


def conditional_errors(
    estimate: Array,
    variance: Array,
    least: Array,
    predictions: Array,
    variances: Array,
    truths: Array,
    scale: str,
    sizes: Array,
) -> Array:
    """Return the replicates' errors ``(B, A)`` of one indicator, rescaled to the conditional MSE.

    The bootstrap's own errors describe a typical area with these covariates. The conditional MSE
    describes this area given its sample: its predictive variance v, plus what estimating the
    parameters adds. The replicates supply that addition, as their squared errors less their own v*.
    Each area's errors are then multiplied by a constant, so that their mean square is this MSE.

    Parameters
    ----------
    estimate, variance : (A,)
        The real survey's estimate, and its predictive variance v, worked out as the replicates' is.
    least : (A,)
        What the MSE cannot be less than.
    predictions, variances, truths : (B, A)
        Each replicate's prediction, predictive variance v* and true value.
    scale, sizes
        As in `variance_function`.
    """
    # Dividing by f makes replicates comparable, whatever level their predictions are at.
    offset = _offset_from_zero(truths, scale)
    f_of_predictions = _replicate_variance_function(predictions + offset, scale, sizes)
    errors = (predictions - truths) / np.sqrt(f_of_predictions)
    scaled_variances = variances / f_of_predictions
    empirical_mse = (errors**2).mean(0)
    mean_variance = scaled_variances.mean(0)
    has_variance = mean_variance > 0

    # What estimating the parameters adds to the MSE, as a share of the predictive variance.
    excess_by_replicate = quotient(errors**2 - scaled_variances, mean_variance)
    excess_share = _shrunk_mean(excess_by_replicate, has_variance)
    scaled_excess = np.where(has_variance, excess_share * mean_variance, empirical_mse)
    added = scaled_excess * variance_function(estimate + offset, scale, sizes)

    # A benchmark to known values removes a share of the variance, instead of adding to it.
    mse = variance + np.where(excess_share < 0, excess_share * variance, added)
    mse = np.maximum(mse, least)
    return errors * np.sqrt(quotient(mse, empirical_mse))


def _offset_from_zero(truths: Array, scale: str) -> Array:
    """Return what to add to each area's values ``(A,)`` before taking their variance function.

    A value on the root scale can be zero, where f is zero but the error is not. So it is raised by
    a tenth of the area's mean true value. An area whose true values are undefined gets NaN.
    """
    # `truths` (B, A) are the replicates' true values. On the root scale f(value) = value.
    mean_size = np.abs(truths).mean(0)
    if scale == "root":
        return mean_size / 10
    return np.where(np.isfinite(mean_size), 0.0, np.nan)


def _replicate_variance_function(predictions: Array, scale: str, sizes: Array) -> Array:
    """Return the variance function ``(B, A)`` by which the replicates' squared errors are divided.

    For a proportion that can be 0 or 1, f is too small near those ends, and a few replicates would
    swamp the rest. So the area's mean f is added, and the sum is rescaled so that f divided by the
    result still averages 1.

    Such proportions, like a head count, have the ``scale`` "arcsine". On any other scale the plain
    `variance_function` f is returned.
    """
    f = variance_function(predictions, scale, sizes)
    if scale != "arcsine":
        return f
    raised = f + f.mean(0)
    return raised * (f / raised).mean(0)


def _shrunk_mean(excess: Array, usable: Array) -> Array:
    """Average ``excess`` ``(B, A)`` over the replicates, and shrink the areas towards their mean.

    The excess is what estimating the parameters adds to an area's MSE, as a share of its predictive
    variance.

    The excess is small and much alike in all areas, so most of what one area shows is Monte Carlo
    noise. As in empirical Bayes, an area keeps the share of its deviation that is not noise. None
    moves by over two standard errors, in case it really is unlike the others. Only the areas that
    are marked ``usable`` take part.
    """
    area_means = excess.mean(0)
    if usable.sum() < _FEWEST_AREAS_TO_SHRINK:
        return area_means
    noise_variance = excess.var(0) / max(len(excess) - 1, 1)
    variance_between_areas = area_means[usable].var(ddof=1)
    noise_share = quotient(noise_variance[usable].mean(), variance_between_areas).item()
    reliability = max(1 - noise_share, 0)

    overall_mean = area_means[usable].mean()
    move = (1 - reliability) * (overall_mean - area_means)
    largest_move = _LARGEST_MOVE * np.sqrt(noise_variance)
    shrunk = area_means + np.clip(move, -largest_move, largest_move)
    return np.where(usable, shrunk, area_means)
