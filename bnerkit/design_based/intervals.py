"""Confidence intervals for direct estimates, which stay within an indicator's range.

Each public function takes the estimates and their variances ``(A,)`` in A areas, and returns the
lower and upper limits ``(2, A)``. The `Sample` gives the degrees of freedom.
"""

from __future__ import annotations

import numpy as np
from scipy.special import betaincinv, expit, logit, stdtrit

from ..core.arrays import Array
from .sample import Sample


def symmetric(estimate: Array, variance: Array, sample: Sample, level: float) -> Array:
    """Return Student's limits: the estimate minus and plus t standard errors."""
    return estimate + _signed_margins(variance, sample, level)


def positive(estimate: Array, variance: Array, sample: Sample, level: float) -> Array:
    """Return limits that are positive, by forming Student's limits for the log of the estimate.

    By the delta method, the standard error of the log is that of the estimate over the estimate.
    """
    log_margins = _signed_margins(variance, sample, level) / estimate
    return estimate * np.exp(log_margins)


def share(estimate: Array, variance: Array, sample: Sample, level: float) -> Array:
    """Return limits within (0, 1), by forming Student's limits for the logit of the estimate p.

    By the delta method, the standard error of the logit is that of p over p (1 - p).
    """
    logit_margins = _signed_margins(variance, sample, level) / (estimate * (1 - estimate))
    return expit(logit(estimate) + logit_margins)


def _signed_margins(variance: Array, sample: Sample, level: float) -> Array:
    """Return minus and plus Student's quantile times the standard error, ``(2, A)``.

    `stdtrit` is the quantile function of Student's t, and ``level`` is the coverage, such as 0.95.
    """
    margin = stdtrit(sample.df, (1 + level) / 2) * np.sqrt(variance)
    return np.array([-margin, margin])


def proportion(
    estimate: Array, variance: Array, sample: Sample, level: float, gain: float = 1.0
) -> Array:
    """Return Clopper and Pearson's limits at an effective sample size (Korn and Graubard 1998).

    Those are the exact binomial limits, which are quantiles of beta distributions. They also serve
    for a mean of values between 0 and 1, such as poverty gaps. ``gain`` is then the variance of
    zeros and ones with the same mean, over the variance of those values.
    """
    upper_probability = (1 + level) / 2
    size = _effective_sample_size(estimate, variance, sample, gain)
    # Reduce it where the design has fewer degrees of freedom than a simple random sample's n - 1.
    t_ratio = stdtrit(sample.n - 1, upper_probability) / stdtrit(sample.df, upper_probability)
    size *= np.minimum(t_ratio, 1) ** 2

    successes = size * estimate
    failures = size - successes
    lower = np.where(estimate > 0, betaincinv(successes, failures + 1, 1 - upper_probability), 0)
    upper = np.where(estimate < 1, betaincinv(successes + 1, failures, upper_probability), 1)
    return np.where(np.isnan(variance), np.nan, np.array([lower, upper]))


def _effective_sample_size(estimate: Array, variance: Array, sample: Sample, gain: float) -> Array:
    """Return the size ``(A,)`` of a simple random sample whose proportion has this variance.

    A small sample often shows too little variance. So the result may not exceed the real size, once
    that is adjusted for the ``gain`` (see `proportion`) and for the finite population. A sample of
    all zeros or all ones shows no variance at all. Its size comes from Kish's formula for unequal
    weights, (sum of w)^2 / (sum of w^2), reduced by what clustering costs in the other areas.

    `proportion` treats the area as a binomial sample of this size.
    """
    n = sample.n
    # `correction` is the finite population correction, such as 1 - n / N.
    largest_size = gain * n / sample.correction
    size_from_variance = estimate * (1 - estimate) / variance * n / (n - 1)
    shows_variance = (variance > 0) & (estimate > 0) & (estimate < 1)

    kish_size = largest_size * sample.total(sample.weight) ** 2 / sample.total(sample.weight**2) / n
    clustering_efficiency = 1.0
    if sample.clustered and shows_variance.any():
        design_effects = (kish_size / size_from_variance)[shows_variance]
        clustering_efficiency = min(1.0, float(1 / np.mean(design_effects)))

    capped_size = np.minimum(size_from_variance, largest_size)
    return np.where(shows_variance, capped_size, clustering_efficiency * kish_size)
