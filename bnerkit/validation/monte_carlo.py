"""Distances from a run of draws in Monte Carlo standard errors, however heavy the tails are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array

_PROBABILITIES = [0.05, 0.25, 0.5, 0.75, 0.95]
# What the predictor's approximations may cost, as a part of the spread or as a probability.
_APPROXIMATION = 0.02
_LIGHT_TAILS = 10.0  # a kurtosis
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Run:
    """Independent ``draws`` (L, ...), in which differences up to ``resolution`` do not count."""

    draws: Array
    resolution: Array | float = 0.0

    def mean_errors(self, mean: Array, variance: Array, simulated: Array) -> Array:
        """Judge means, of which those marked ``simulated`` come from a run of the same length.

        A run that misses a heavy tail has a low mean and understates its own error, but the stated
        variance does not. A run that hits the tail has a large variance itself. So the larger of
        the two variances is safe.
        """
        spread = np.sqrt(np.maximum(variance, self.draws.var(0)))
        excess = np.abs(mean - self.draws.mean(0)) - _APPROXIMATION * spread - self._blur(mean)
        return _in_units(excess, spread * np.sqrt((1 + simulated) / len(self.draws)))

    def variance_errors(self, variance: Array) -> Array:
        """Judge variances that were not simulated.

        A run usually falls short of its true variance if the tails are heavy, or if it has met
        none of some rare event. Then it can show only that the stated variance is too small.
        """
        mean, simulated = self.draws.mean(0), self.draws.var(0)
        varies = np.sqrt(simulated) > self._blur(mean)
        kurtosis = (((self.draws - mean) ** 2 / np.where(varies, simulated, np.inf)) ** 2).mean(0)
        light, larger = varies & (kurtosis < _LIGHT_TAILS), np.maximum(variance, simulated)
        difference = np.where(light, np.abs(simulated - variance), simulated - variance)
        excess = difference - 2 * _APPROXIMATION * larger - self._blur(mean) ** 2
        return _in_units(excess, larger * np.sqrt(np.maximum(kurtosis - 1, 1) / len(self.draws)))

    def quantile_errors(self, other: Array) -> Array:
        """Judge another run by how much of each lies below some quantiles, a binomial count."""
        runs = (self.draws, other)
        cuts = np.quantile(np.concatenate(runs), _PROBABILITIES, axis=0)[:, None]
        # Tied values, such as head counts, must not be parted by their rounding.
        least, most = (
            np.array([(run <= cuts + sign * self._blur(cuts)).mean(1) for run in runs])
            for sign in (-1, 1)
        )
        excess = least.max(0) - most.min(0) - _APPROXIMATION
        share = (least.max(0) + most.min(0)) / 2
        error = np.sqrt(share * (1 - share) * (1 / len(self.draws) + 1 / len(other)))
        return np.where(np.isfinite(other).all(0), _in_units(excess, error).max(0), np.nan)

    def _blur(self, values: Array) -> Array:
        return self.resolution + _ROUNDING * np.abs(values)


def _in_units(excess: Array, error: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(excess <= 0, 0, excess / error)
