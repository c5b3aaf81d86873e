"""The ratio of means, R_d = mean 1 / (mean 1 + mean 2), which is benchmarked through its means.

R_d does not add up over areas, but its two means do. So a target for R_d is turned into targets for
the means, the means are moved, and R_d is computed from them again. The three then stay consistent.

Arrays have the I indicators on their last axis. There are G groups of areas.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...errors import InputError
from ...indicators.functionals import share
from ...indicators.indicator import Indicator
from ...indicators.standard import RatioOfMeans
from .targets import in_group

_ROUNDING_ERROR = 1e-9  # by which a given ratio may differ from that of the given means


def is_ratio_of_means(indicator: Indicator) -> bool:
    """Say whether the indicator is R_d."""
    return isinstance(indicator, RatioOfMeans)


class BenchmarkedRatio(NamedTuple):
    """Where R_d is among the indicators (its ``column``), and where its two means are."""

    column: int
    mean_columns: list[int]

    @classmethod
    def among(cls, indicators: Sequence[Indicator], has_target: Array) -> BenchmarkedRatio | None:
        """Locate R_d and its means. Return None if it is absent, or none of them has a target.

        R_d is benchmarked by moving its two means, so all three positions are needed.
        ``has_target`` (I,) marks the indicators for which there is a target.
        """
        ratio_columns = []
        column_of_mean = {}  # by response
        for column, indicator in enumerate(indicators):
            if is_ratio_of_means(indicator):
                ratio_columns.append(column)
            # This is 0 or 1 for the plain mean of that response, and None for other indicators.
            if indicator._averaged_response is not None:
                column_of_mean[indicator._averaged_response] = column

        related_columns = [*ratio_columns, *column_of_mean.values()]
        if not ratio_columns or not has_target[related_columns].any():
            return None
        return cls(ratio_columns[0], [column_of_mean[0], column_of_mean[1]])

    def from_means(self, values: Array) -> Array:
        """Return the R_d that follows from the two means among ``values`` (..., I)."""
        means = values[..., self.mean_columns]
        return share(means[..., 0], means.sum(axis=-1))

    def complete_targets(self, targets: Array, group_values: Array, has_target: Array) -> None:
        """Fill in ``targets`` (..., G, I), in place, so that R_d and both its means have one.

        ``has_target`` (I,) marks those that are there already, and ``group_values`` holds the
        model's estimates for the same groups. A mean without a target gets the value that the
        ratio's target implies. If the ratio has none either, the mean stays at the model's value.
        """
        model_means = group_values[..., self.mean_columns]
        given_means = targets[..., self.mean_columns]

        default_means = model_means
        if has_target[self.column]:
            ratio = targets[..., self.column]
            shares_of_total = np.stack([ratio, 1 - ratio], axis=-1)
            # The total of the two responses follows from a given mean, or else is the model's.
            mean_is_given = has_target[self.mean_columns]
            if mean_is_given.any():
                first_given = int(np.argmax(mean_is_given))
                total = given_means[..., first_given] / shares_of_total[..., first_given]
            else:
                total = model_means.sum(axis=-1)
            default_means = shares_of_total * total[..., None]

        targets[..., self.mean_columns] = np.where(
            np.isnan(given_means), default_means, given_means
        )
        targets[..., self.column] = self.from_means(targets)

    def check_targets(self, targets: Array, group_labels: pd.Index, by_group: bool) -> None:
        """Refuse a target for R_d that is outside (0, 1), or contradicts those of its means.

        ``targets`` is ``(G, I)``, with NaN where none was given. Since R_d = mean 1 / (mean 1 +
        mean 2), targets for all three can be met only if they agree. ``by_group`` affects only the
        wording.
        """
        given_ratios = targets[:, self.column]
        if np.isnan(given_ratios).any():
            return
        means = targets[:, self.mean_columns]
        implied_ratios = means[:, 0] / means.sum(axis=1)  # NaN, unless both means have targets

        for label, given, implied in zip(group_labels, given_ratios, implied_ratios, strict=True):
            subject = f"The benchmark {given:g} of 'ratio_of_means'{in_group(label, by_group)}"
            if not 0 < given < 1:
                raise InputError(f"{subject} is impossible. Give a fraction between 0 and 1.")
            if abs(given - implied) > _ROUNDING_ERROR:
                raise InputError(
                    f"{subject} contradicts those of the two means, which give {implied:.9g}. "
                    "Leave one of the three out."
                )
