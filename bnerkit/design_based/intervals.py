"""Direct intervals that stay within an indicator's range."""

from __future__ import annotations

import numpy as np
from scipy.special import betaincinv, expit, logit, stdtrit

from ..core.arrays import Array
from .sample import Sample


def symmetric(estimate: Array, variance: Array, sample: Sample, level: float) -> Array:
    """Return Student's t limits, ``(2, A)``."""
    return estimate + _margins(variance, sample, level)


def positive(estimate: Array, variance: Array, sample: Sample, level: float) -> Array:
    """Return t limits formed on the log scale."""
    return estimate * np.exp(_margins(variance, sample, level) / estimate)


def share(estimate: Array, variance: Array, sample: Sample, level: float) -> Array:
    """Return t limits formed on the logit scale."""
    return expit(logit(estimate) + _margins(variance, sample, level) / (estimate * (1 - estimate)))


def _margins(variance: Array, sample: Sample, level: float) -> Array:
    return np.array([[-1], [1]]) * stdtrit(sample.df, (1 + level) / 2) * np.sqrt(variance)


def proportion(
    estimate: Array, variance: Array, sample: Sample, level: float, gain: float = 1.0
) -> Array:
    """Return Clopper and Pearson's limits at an effective sample size (Korn and Graubard 1998).

    That is the size of a simple random sample with this variance. A small sample often shows too
    little variance, or none, so it may not pass the real size, times the ``gain`` by which values
    between 0 and 1 vary less than zeros and ones do.
    """
    n, upper = sample.n, (1 + level) / 2
    most = gain * n / sample.correction
    shown = estimate * (1 - estimate) / variance * n / (n - 1)
    # Where there is no variance to go by, the weights and the other areas tell the design's cost.
    kish = most * sample.total(sample.weight) ** 2 / sample.total(sample.weight**2) / n
    varies = (variance > 0) & (estimate > 0) & (estimate < 1)
    typical = 1.0
    if varies.any() and sample.clustered:
        typical = min(1.0, float(1 / np.mean((kish / shown)[varies])))
    size = np.where(varies, np.minimum(shown, most), typical * kish)
    size *= np.minimum(stdtrit(n - 1, upper) / stdtrit(sample.df, upper), 1) ** 2
    hits = size * estimate
    limits = np.array(
        [
            np.where(estimate > 0, betaincinv(hits, size - hits + 1, 1 - upper), 0),
            np.where(estimate < 1, betaincinv(hits + 1, size - hits, upper), 1),
        ]
    )
    return np.where(np.isnan(variance), np.nan, limits)
