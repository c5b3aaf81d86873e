"""Errors at each area's own level: the conditional MSE.

The bootstrap gives every area a fresh effect, so its MSE is that of a typical area with the same
covariates. But a poor area's mean has a smaller error than a rich one's, and a head count near 0
a smaller one than near a half. The predictive variance knows that, but takes the parameters as
known. So it gets what it misses in the replicates, measured in units that follow the level.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..core.grouping import quotient
from ..core.matrices import Array


def unit_at(level: Array, scale: str, sizes: Array) -> Array:
    """Return how the variance of an estimate of ``sizes`` units grows with its level."""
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
    units = unit_at(predictions, scale, sizes)
    errors = (predictions - truths) / np.sqrt(units)
    seen, claimed = (errors**2).mean(0), (variances / units).mean(0)
    # A benchmark to known values removes a share of the variance, instead of adding to it.
    mse = np.where(
        seen > claimed,
        variance + (seen - claimed) * unit_at(estimate, scale, sizes),
        variance * quotient(seen, claimed),
    )
    return errors * np.sqrt(quotient(np.maximum(mse, least), seen))
