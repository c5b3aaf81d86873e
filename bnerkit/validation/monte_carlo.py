"""How far a stated mean, variance or distribution is from a simulation, in its standard errors.

The check of the predictor uses these distances. They are built to raise no false alarm, however
heavy the tails are. Each first takes off an allowance for the predictor's approximations and for
rounding, and measures only the *excess* beyond that.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array

_PROBABILITIES = [0.05, 0.25, 0.5, 0.75, 0.95]  # of the quantiles at which distributions must agree
# The allowance for approximations: this fraction of a standard deviation, or this much probability.
_APPROXIMATION = 0.02
_HEAVY_TAILS = 10.0  # draws with at least this kurtosis count as heavy-tailed
_ROUNDING = 1e-12  # the allowance for rounding, relative to a value's size


@dataclass(frozen=True)
class ReferenceDraws:
    """Independent draws of some quantities, against which other results for them are judged.

    Attributes
    ----------
    draws : (L, ...) L draws of each quantity. Every method returns one distance for each quantity.
    resolution : for each quantity, the size up to which a difference does not count.
    """

    draws: Array
    resolution: Array | float = 0.0

    def mean_errors(self, mean: Array, variance: Array, simulated: Array) -> Array:
        """Return the distance of each stated ``mean`` from the draws' mean, in standard errors.

        ``simulated`` marks the means that are themselves averages of as many draws.

        The standard error uses the larger of the stated ``variance`` and the draws' own. Draws that
        miss a heavy tail have a low mean and too small a variance, but then the stated variance is
        large. Draws that hit the tail have a large variance themselves.
        """
        sd = np.sqrt(np.maximum(variance, self.draws.var(axis=0)))
        difference = np.abs(mean - self.draws.mean(axis=0))
        excess = difference - _APPROXIMATION * sd - self._negligible_difference(mean)
        simulation_count = np.where(simulated, 2, 1)  # each adds its own noise to the difference
        standard_error = sd * np.sqrt(simulation_count / len(self.draws))
        return _in_standard_errors(excess, standard_error)

    def variance_errors(self, variance: Array) -> Array:
        """Return the distance of each stated ``variance`` from the draws' own, in standard errors.

        The stated variances must not be simulated. A sample variance s^2 of L draws has a standard
        error of about s^2 sqrt((kurtosis - 1) / L).

        Draws usually fall short of their true variance if the tails are heavy, or if they include
        no case of some rare event. Then they can show only that the stated variance is too small.
        """
        mean = self.draws.mean(axis=0)
        sample_variance = self.draws.var(axis=0)
        negligible = self._negligible_difference(mean)
        varies = np.sqrt(sample_variance) > negligible
        squared_scores = (self.draws - mean) ** 2 / np.where(varies, sample_variance, np.inf)
        kurtosis = (squared_scores**2).mean(axis=0)

        shortfall = sample_variance - variance
        has_light_tails = varies & (kurtosis < _HEAVY_TAILS)
        difference = np.where(has_light_tails, np.abs(shortfall), shortfall)

        larger_variance = np.maximum(variance, sample_variance)
        # A relative error in a standard deviation is twice as large in the variance.
        excess = difference - 2 * _APPROXIMATION * larger_variance - negligible**2
        standard_error = larger_variance * np.sqrt(np.maximum(kurtosis - 1, 1) / len(self.draws))
        return _in_standard_errors(excess, standard_error)

    def quantile_errors(self, other_draws: Array) -> Array:
        """Return how far the distribution of ``other_draws`` is from ours, in standard errors.

        At each of five quantiles of the pooled draws, we compare the shares of the two samples that
        lie below it, as in the test of two binomial proportions. The largest distance counts. It is
        NaN if any of the other draws is not finite.
        """
        samples = (self.draws, other_draws)
        cuts = np.quantile(np.concatenate(samples), _PROBABILITIES, axis=0)[:, None]
        # Values that tie with a cut, such as head counts, must not be parted by their rounding. So
        # each sample has a range of shares: from that without the ties to that with them.
        margin = self._negligible_difference(cuts)
        shares_without_ties = [(sample <= cuts - margin).mean(axis=1) for sample in samples]
        shares_with_ties = [(sample <= cuts + margin).mean(axis=1) for sample in samples]

        # The two ranges are apart if one begins above where the other ends.
        higher_start = np.max(shares_without_ties, axis=0)
        lower_end = np.min(shares_with_ties, axis=0)
        excess = higher_start - lower_end - _APPROXIMATION
        share = (higher_start + lower_end) / 2
        standard_error = np.sqrt(share * (1 - share) * (1 / len(self.draws) + 1 / len(other_draws)))
        largest = _in_standard_errors(excess, standard_error).max(axis=0)
        return np.where(np.isfinite(other_draws).all(axis=0), largest, np.nan)

    def _negligible_difference(self, values: Array) -> Array:
        """Return how much these values may change without it counting: resolution plus rounding."""
        return self.resolution + _ROUNDING * np.abs(values)


def _in_standard_errors(excess: Array, standard_error: Array) -> Array:
    """Return excess / standard error, or 0 where a difference does not exceed its allowance."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(excess <= 0, 0, excess / standard_error)
