"""Three ways in which an indicator's estimates can disagree with its direct values.

A *contrast* measures one of them by a statistic, in units of the survey's own sampling error. It
says what the model leads one to expect of that, and what bias a departure from it would mean for
the estimates. A *residual* here is an area's direct value less its estimate.

Shapes use A areas and b surveys. Those are either the real survey alone, or replicates that were
drawn from the model. Methods that return text or one truth value describe the first survey.

An area's *direct value* is the indicator computed from its own weighted sample, without the model.
The *level* is an indicator's value over all the sampled areas together.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..core.arrays import Array
from ..display import number
from .jackknife import SurveyValues

_CLEAR_DEPARTURE = 3.0  # sampling errors
_NOTABLE_BIAS = 0.1  # as a share of the whole population's value
_FEWEST_AREAS = 5
# A gap in level is gross if one value is this many times the other, and its statistic exceeds both
# this size and this multiple of the replicates' usual statistic.
_GROSS_RATIO = 2
_GROSS_STATISTIC = 10
_GROSS_MULTIPLE = 5
_LEAST_EXPECTED_DISPERSION = 0.2  # a floor, since the formula can give zero or less


class Contrast(ABC):
    """A comparison of estimates with the direct values of b surveys.

    Parameters
    ----------
    estimate : (b, A) the model's estimates from each survey.
    values : the direct values of each survey.
    sample_sizes : (A,) by which the areas are weighted.
    rmse : (A,) the estimated root MSE of the estimates. It is zero for an area sampled in full.
    is_relative : whether differences are measured as shares of the estimates.

    Attributes
    ----------
    figure : (b,) what the user is shown, which is near 1 if all is well.
    statistic : (b,) the disagreement, divided by its ``standard_error``.
    expected : (b,) roughly what the statistic should be if the model is right.
    """

    figure: Array
    statistic: Array
    standard_error: Array
    expected: Array

    def __init__(
        self,
        estimate: Array,
        values: SurveyValues,
        sample_sizes: Array,
        rmse: Array,
        is_relative: bool,
    ) -> None:
        """Compute each area's residual (direct value less estimate), its variance and its weight.

        All three contrasts need these. An area with no direct variance, or one that was sampled in
        full, says nothing about the model and gets no weight.
        """
        self.estimate = estimate
        self.values = values
        self.rmse = rmse
        self.is_relative = is_relative

        # Dividing a small difference by the estimate gives about the difference of the logs.
        scale = estimate if is_relative else 1.0
        self.scaled_estimate = np.log(estimate) if is_relative else estimate
        self.residual = (values.direct - estimate) / scale
        self.sampling_variance = values.variance / scale**2

        is_finite = np.isfinite(self.residual + self.sampling_variance + self.scaled_estimate)
        is_usable = is_finite & (rmse != 0)
        self.usable_areas = is_usable.sum(axis=1)
        usable_sizes = np.where(is_usable, sample_sizes, 0)
        self.area_weight = usable_sizes / usable_sizes.sum(axis=1, keepdims=True)

        self.estimated_mse = self.average(np.nan_to_num(rmse / scale) ** 2)
        self._measure()

    def average(self, by_area: Array) -> Array:
        """Average ``(b, A)`` over the usable areas, weighted by their sample sizes."""
        return np.where(self.area_weight > 0, self.area_weight * by_area, 0).sum(axis=1)

    @abstractmethod
    def _measure(self) -> None:
        """Set the figure, the statistic, its standard error, and what it is expected to be."""

    @abstractmethod
    def matters(self, expected: Array | float) -> Array:
        """Say whether the statistic's departure from ``expected`` is large enough to matter."""

    @abstractmethod
    def describe(self) -> str:
        """Give the first survey's figures in words."""

    def _has_enough_areas(self) -> bool:
        """Say whether enough of the first survey's areas have a direct value with a variance."""
        return bool(self.usable_areas[0] >= _FEWEST_AREAS)

    def reason_to_skip(self) -> str | None:
        """Say why the first survey cannot be judged, or return None if it can."""
        if not self._has_enough_areas():
            return f"fewer than {_FEWEST_AREAS} areas have a direct error"
        if not np.isfinite(self.statistic[0]):
            return "the direct values do not vary"
        return None

    @property
    def score(self) -> Array:
        """What is compared between the real survey and the replicates."""
        return self.statistic

    def is_suspect(self) -> bool:
        """Say whether the first survey's departure matters, and is clear by its sampling error.

        This is the cheap first screen. Only a suspect contrast is compared with replicates from the
        model, and any other passes at once.
        """
        is_clear = abs(self.statistic - self.expected) > _CLEAR_DEPARTURE
        return bool(is_clear[0] and self.matters(self.expected)[0])


class OverallLevel(Contrast):
    """The sampled areas together: the model's estimate against the direct one.

    The figure is their ratio, and the statistic is their difference over its standard error.
    """

    def _measure(self) -> None:
        """Average the areas by their size in the population.

        The model's average is then compared with the survey's by a z statistic. The areas' samples
        are taken as independent, so the variance is the sum of share^2 times each direct variance.
        """
        values = self.values
        size = np.where(np.isfinite(values.direct), values.size, 0)
        share = size / size.sum(axis=1, keepdims=True)
        self.model_level = (share * np.nan_to_num(self.estimate)).sum(axis=1)
        # `unbiased` is the direct value less the jackknife's estimate of its small-sample bias.
        self.direct_level = (share * np.nan_to_num(values.unbiased)).sum(axis=1)

        # An area with a lone cluster has only its distance from the estimate to show its noise.
        squared_residual = (values.direct - self.estimate) ** 2
        variance = np.where(np.isnan(values.variance), squared_residual, values.variance)
        self.standard_error = np.sqrt((share**2 * np.nan_to_num(variance)).sum(axis=1))

        self.figure = self.model_level / self.direct_level
        self.statistic = (self.model_level - self.direct_level) / self.standard_error
        self.expected = np.zeros(len(share))

    def _has_enough_areas(self) -> bool:
        """Say yes, since one area is enough for a level."""
        return True

    def matters(self, expected: Array | float) -> Array:
        """Say whether the bias is a tenth of the value, or as large as a typical area's rmse.

        A large survey can detect a bias that is too small to care about, so a check fails only if
        this holds too. The statistic is in standard errors, and is turned back into the indicator's
        units.
        """
        positive_rmse = self.rmse[self.rmse > 0]
        typical_rmse = np.median(positive_rmse) if len(positive_rmse) else np.inf
        bias = abs(self.statistic - expected) * self.standard_error
        return bias > np.minimum(_NOTABLE_BIAS * abs(self.direct_level), typical_rmse)

    def is_gross(self, usual_statistic: float) -> bool:
        """Say whether one value is twice the other, and the statistic far beyond the usual one.

        A model with an absurd tail has some replicates that would excuse anything.

        Such a gap fails the check even if some replicate is as far out. ``figure`` is the model's
        level over the survey's, and ``usual_statistic`` is the replicates' median.
        """
        values_are_near = 1 / _GROSS_RATIO < self.figure[0] < _GROSS_RATIO
        limit = max(_GROSS_STATISTIC, _GROSS_MULTIPLE * abs(usual_statistic))
        return bool(not values_are_near and abs(self.statistic[0]) > limit)

    def describe(self) -> str:
        """Give both estimates."""
        return (
            f"over the sampled areas the model gives {number(self.model_level[0])} and the survey "
            f"{number(self.direct_level[0])}, with a standard error of "
            f"{number(self.standard_error[0])}"
        )


class Dispersion(Contrast):
    """Whether the areas lie further from their direct values than sampling error explains.

    The figure is the mean squared residual over the mean sampling variance. The statistic is the
    log of that ratio over its standard error.
    """

    def _measure(self) -> None:
        """Compare the two mean squares.

        The variance of the log ratio is taken as 3 times the sum of the areas' squared weights,
        which is 3 / A if they are equal.
        """
        self.mean_variance = self.average(self.sampling_variance)
        self.figure = self.average(self.residual**2) / self.mean_variance
        # About the standard error of the log of a ratio of two such mean squares.
        self.standard_error = np.sqrt(3 * (self.area_weight**2).sum(axis=1))
        self.statistic = np.log(self.figure) / self.standard_error

        # A best predictor lies nearer the direct value than the truth does. Its mean squared
        # residual is the sampling variance less its own MSE.
        expected_ratio = 1 - self.estimated_mse / self.mean_variance
        expected_ratio = np.maximum(expected_ratio, _LEAST_EXPECTED_DISPERSION)
        self.expected = np.log(expected_ratio) / self.standard_error

    @property
    def score(self) -> Array:
        """The ratio itself. Its log would hide how far beyond all replicates it lies."""
        return self.figure

    def matters(self, expected: Array | float) -> Array:
        """Say whether the excess in the mean squared residual is as large as the estimated MSE.

        If so, the estimates' true MSE is about twice what is reported, or more. ``expected`` is on
        the scale of the statistic, a log ratio over its standard error, and is first turned into a
        ratio.
        """
        expected_ratio = np.exp(expected * self.standard_error)
        excess = (self.figure - expected_ratio) * self.mean_variance
        return (excess > self.estimated_mse) & (self.figure > 1)

    def describe(self) -> str:
        """Give both mean squares, as their roots."""
        typical_residual = np.sqrt(self.figure[0] * self.mean_variance[0])
        sampling_error = np.sqrt(self.mean_variance[0])
        return (
            f"areas typically differ from their direct values by {self._show(typical_residual)}, "
            f"and sampling error alone would give {self._show(sampling_error)}"
        )

    def _show(self, difference: float) -> str:
        """Write a difference as text, in percent if it is relative."""
        return f"{difference:.1%}" if self.is_relative else number(difference)


class Shrinkage(Contrast):
    """Whether low estimates are too low and high ones too high, or the reverse.

    The figure is the slope of the true values on the estimates, which is 1 for a best predictor.
    The statistic is the covariance of the residuals with the estimates, over its standard error.
    """

    def _measure(self) -> None:
        """Regress the residuals on the estimates, across the areas.

        If the estimates are shrunk too far towards their mean, areas with high estimates have still
        higher direct values. The residuals then rise with the estimates, and the slope exceeds 1.
        """
        centred = self.scaled_estimate - self.average(self.scaled_estimate)[:, None]
        self.estimate_sd = np.sqrt(self.average(centred**2))
        covariance = self.average(self.residual * centred)
        variance_of_covariance = self.average(
            self.area_weight * centred**2 * self.sampling_variance
        )
        self.standard_error = np.sqrt(variance_of_covariance)
        self.statistic = covariance / self.standard_error

        # An estimate shares some of its direct value's noise. So even if the model is right, the
        # covariance is not zero, but the estimate's MSE.
        self.expected = self.estimated_mse / self.standard_error
        excess_covariance = (self.statistic - self.expected) * self.standard_error
        self.figure = 1 + excess_covariance / self.estimate_sd**2

    def reason_to_skip(self) -> str | None:
        """Also skip the check if the estimates vary too little to regress on.

        That excuse does not hold if too much shrinkage is why they vary little.
        """
        estimates_vary = self.estimate_sd[0] ** 2 > self.estimated_mse[0] / 2
        is_overshrunk = self.statistic[0] > self.expected[0] + _CLEAR_DEPARTURE
        if self._has_enough_areas() and not estimates_vary and not is_overshrunk:
            return "the estimates differ less than their errors do"
        return super().reason_to_skip()

    def matters(self, expected: Array | float) -> Array:
        """Say whether the slope's departure from 1 means a bias as large as the estimated rmse."""
        # This is the bias of an area whose estimate is one standard deviation from the mean.
        bias = abs(self.statistic - expected) * self.standard_error / self.estimate_sd
        return bias > np.sqrt(self.estimated_mse)

    def describe(self) -> str:
        """Give the slope, and what it should be."""
        return (
            f"the direct values show a slope of {self.figure[0]:.2f} for the true values on the "
            "estimates, where 1 is right and more means too much shrinkage"
        )
