"""The conditional MSE: an area's error given its own sample, not averaged over all its effects.

The bootstrap gives every area a fresh effect, so its MSE is that of a typical area with the same
covariates. But a poor area's mean has a smaller error than a rich one's, and a head count near 0 a
smaller one than near a half. The predictive variance v reflects that, but takes the parameters as
known. So the bootstrap supplies only what estimating them adds:

    conditional MSE = v + f(estimate) x mean of [ (error*^2 - v*) / f(prediction*) ].

Stars mark replicates, and f is the variance function: see `variance_function`.

What is added is small and noisy, so it is shrunk towards its average over the areas. The result is
never less than v, unless a benchmark removes error.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..core.arrays import Array, quotient

_FEWEST_AREAS = 5


def variance_function(level: Array, scale: str, sizes: Array) -> Array:
    """Return f(level), to which the variance of an estimate is taken to be proportional.

    It is 1 for a value on the identity scale, level^2 on the log scale, and so on. ``sizes`` are
    the areas' numbers of units.
    """
    if scale == "identity":
        return np.ones(level.shape)
    if scale in ("log", "root"):
        return np.maximum(level, 1e-100) ** (2 if scale == "log" else 1)
    share = np.clip(level, 1e-12, 1 - 1e-12)
    if scale == "logit":
        return (share * (1 - share)) ** 2
    # A shift of y moves a proportion by the normal density at its line.
    density = np.exp(-(ndtri(share) ** 2)) / (2 * np.pi)
    return density + (scale == "arcsine") * share * (1 - share) / sizes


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
    """Return replicates' errors ``(B, A)``, rescaled to have the conditional MSE.

    ``variance`` is the real survey's predictive variance, worked out as the replicates' are, and
    ``least`` is what the MSE cannot be less than.
    """
    # A value that can be zero still has an error there.
    floor = (scale == "root") * np.abs(truths).mean(0) / 10
    units = variance_function(predictions + floor, scale, sizes)
    if scale == "arcsine":
        # The unit is too small for a prediction near 0 or 1, and those few would swamp the rest.
        usual = units.mean(0)
        units = (units + usual) * (units / (units + usual)).mean(0)
    errors = (predictions - truths) / np.sqrt(units)
    seen, claimed = (errors**2).mean(0), (variances / units).mean(0)
    excess = _shrunk_mean(quotient(errors**2 - variances / units, claimed), claimed > 0)
    # A benchmark to known values removes a share of the variance, instead of adding to it.
    added = np.where(claimed > 0, excess * claimed, seen) * variance_function(
        estimate + floor, scale, sizes
    )
    mse = variance + np.where(excess < 0, excess * variance, added)
    return errors * np.sqrt(quotient(np.maximum(mse, least), seen))


def _shrunk_mean(excess: Array, usable: Array) -> Array:
    """Average ``(B, A)`` over the replicates, and shrink the areas' means towards their own mean.

    The excess is small and much alike in all areas, so most of what one area shows is Monte Carlo
    noise. None moves by over two standard errors, in case it really is unlike the others.
    """
    mean, noise = excess.mean(0), excess.var(0) / max(len(excess) - 1, 1)
    if usable.sum() < _FEWEST_AREAS:
        return mean
    centre, usual = mean[usable].mean(), noise[usable].mean()
    trust = max(1 - quotient(usual, mean[usable].var(ddof=1)).item(), 0)
    reach = 2 * np.sqrt(noise)
    return np.where(usable, mean + np.clip((1 - trust) * (centre - mean), -reach, reach), mean)
