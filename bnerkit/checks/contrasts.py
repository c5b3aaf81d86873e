"""Three ways in which an indicator's estimates can disagree with its direct values.

Each has a ``statistic`` in units of the survey's own sampling error. It says what the model leads
one to expect of that, and what bias a departure from it would mean for the estimates.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..core.arrays import Array
from ..display import number
from .jackknife import SurveyValues

_CLEAR = 3.0  # sampling errors
_NOTABLE_BIAS = 0.1  # of the whole population's value
_FEWEST_AREAS = 5


class Contrast(ABC):
    """Estimates ``(b, A)`` against the values of b surveys. Attributes are ``(b,)``.

    ``rmse`` (A,) is what the estimates claim, and is zero where an area was taken whole.
    ``relative`` compares differences as shares of the estimates.
    """

    statistic: Array
    figure: Array
    expected: Array

    def __init__(
        self, estimate: Array, values: SurveyValues, sizes: Array, rmse: Array, relative: bool
    ) -> None:
        self.estimate, self.values, self.rmse, self.relative = estimate, values, rmse, relative
        unit = estimate if relative else 1.0
        self.position = np.log(estimate) if relative else estimate
        self.residual, self.variance = (values.direct - estimate) / unit, values.variance / unit**2
        usable = np.isfinite(self.residual + self.variance + self.position) & (rmse != 0)
        self.areas, self.share = usable.sum(1), usable * sizes / (usable @ sizes)[:, None]
        self.claimed = self.mean(np.nan_to_num(rmse / unit) ** 2)
        self._measure()

    def mean(self, values: Array) -> Array:
        """Average over the usable areas, by their sample sizes."""
        return np.where(self.share > 0, self.share * values, 0).sum(1)

    @abstractmethod
    def _measure(self) -> None:
        """Set the statistic, the figure, and roughly what the statistic should be."""

    @abstractmethod
    def matters(self, expected: Array | float) -> Array:
        """Say whether the departure from ``expected`` is large enough to matter."""

    @abstractmethod
    def describe(self) -> str:
        """Give the first survey's figures in words."""

    @property
    def obstacle(self) -> str:
        """Why the first survey cannot be judged; nothing if it can."""
        if self.areas[0] < _FEWEST_AREAS:
            return f"fewer than {_FEWEST_AREAS} areas have a direct error"
        return "the direct values do not vary" * (not np.isfinite(self.statistic[0]))

    @property
    def score(self) -> Array:
        """What is compared with replicates."""
        return self.statistic

    def is_suspect(self) -> bool:
        """Say whether the first survey's departure matters, and is clear by its sampling error."""
        return bool(
            (self.matters(self.expected) & (abs(self.statistic - self.expected) > _CLEAR))[0]
        )


class OverallLevel(Contrast):
    """The sampled areas together: the model's estimate against the direct one."""

    def _measure(self) -> None:
        values = self.values
        size = np.where(np.isfinite(values.direct), values.size, 0)
        share = size / size.sum(1, keepdims=True)
        self.model, self.direct = (
            (share * np.nan_to_num(by_area)).sum(1) for by_area in (self.estimate, values.unbiased)
        )
        # An area with a lone cluster has only its distance from the estimate to show its noise.
        variance = np.where(
            np.isnan(values.variance), (values.direct - self.estimate) ** 2, values.variance
        )
        self.error = np.sqrt((share**2 * np.nan_to_num(variance)).sum(1))
        self.statistic = (self.model - self.direct) / self.error
        self.figure, self.expected = self.model / self.direct, np.zeros(len(share))
        self.areas = np.full(len(share), _FEWEST_AREAS)  # one is enough for a level

    def matters(self, expected: Array | float) -> Array:
        """Say whether the bias is a tenth of the value, or as large as a typical area's rmse."""
        typical = np.median(self.rmse[self.rmse > 0]) if (self.rmse > 0).any() else np.inf
        bias = abs(self.statistic - expected) * self.error
        return bias > np.minimum(_NOTABLE_BIAS * abs(self.direct), typical)

    def is_gross(self, usual: float) -> bool:
        """Say whether one value is twice the other, and far beyond the ``usual`` statistic.

        A model with an absurd tail has some replicates that would excuse anything.
        """
        return bool(
            not 0.5 < self.figure[0] < 2 and abs(self.statistic[0]) > max(10, 5 * abs(usual))
        )

    def describe(self) -> str:
        """Give both estimates."""
        return (
            f"over the sampled areas the model gives {number(self.model[0])} and the survey "
            f"{number(self.direct[0])}, with a standard error of {number(self.error[0])}"
        )


class Dispersion(Contrast):
    """The mean squared gap between estimates and direct values, over the latter's variance."""

    def _measure(self) -> None:
        self.noise = self.mean(self.variance)
        self.figure = self.mean(self.residual**2) / self.noise
        # About the standard error of the log of a ratio of two such mean squares.
        self.error = np.sqrt(3 * (self.share**2).sum(1))
        self.statistic = np.log(self.figure) / self.error
        # A best predictor lies nearer the direct value than the truth does, by its own error.
        self.expected = np.log(np.maximum(1 - self.claimed / self.noise, 0.2)) / self.error

    @property
    def score(self) -> Array:
        """The ratio itself. Its log would hide how far beyond all replicates it lies."""
        return self.figure

    def matters(self, expected: Array | float) -> Array:
        """Say whether the excess is as large as the squared errors that the estimates claim."""
        excess = self.figure - np.exp(expected * self.error)
        return (excess * self.noise > self.claimed) & (self.figure > 1)

    def describe(self) -> str:
        """Give both mean squares, as their roots."""
        apart, noise = np.sqrt([self.figure[0] * self.noise[0], self.noise[0]])
        shown = [f"{x:.1%}" if self.relative else number(x) for x in (apart, noise)]
        return (
            f"areas typically differ from their direct values by {shown[0]}, and sampling error "
            f"alone would give {shown[1]}"
        )


class Shrinkage(Contrast):
    """Whether low estimates are too low and high ones too high, or the reverse."""

    def _measure(self) -> None:
        centred = self.position - self.mean(self.position)[:, None]
        self.spread = np.sqrt(self.mean(centred**2))
        self.error = np.sqrt(self.mean(self.share * centred**2 * self.variance))
        self.statistic = self.mean(self.residual * centred) / self.error
        # An estimate shares its direct value's noise, to the extent of its own squared error.
        self.expected = self.claimed / self.error
        self.figure = 1 + (self.statistic - self.expected) * self.error / self.spread**2

    @property
    def obstacle(self) -> str:
        """Also skip the check if the estimates vary too little to regress on.

        That excuse does not hold if too much shrinkage is why they vary little.
        """
        has_range = self.spread**2 > self.claimed / 2
        if (
            self.areas[0] < _FEWEST_AREAS
            or (has_range | (self.statistic > self.expected + _CLEAR))[0]
        ):
            return super().obstacle
        return "the estimates differ less than their errors do"

    def matters(self, expected: Array | float) -> Array:
        """Say whether the slope's departure from 1 means a bias as large as the claimed rmse."""
        return abs(self.statistic - expected) * self.error / self.spread > np.sqrt(self.claimed)

    def describe(self) -> str:
        """Give the slope, and what it should be."""
        return (
            f"the direct values show a slope of {self.figure[0]:.2f} for the true values on the "
            "estimates, where 1 is right and more means too much shrinkage"
        )
