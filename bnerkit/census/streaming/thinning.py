"""A systematic sample of a census's rows, where they can neither be held nor put in bins.

A law without a density may read a row in any way, so only real rows can stand for others. Those of
a domain are ordered by what they predict, and evenly spaced ones take over the counts of the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array, Runs, run_starts
from ...errors import DataWarning, counted, warn
from ...survey import limits
from ...survey.model import Model, survey_of
from ..cells import Cells

_FEWEST, _MOST = 20_000, 200_000  # rows that a domain keeps
_FEW_TRAITS = 20


@dataclass(frozen=True)
class Thinning:
    """Which ``share`` (D,) of each domain's rows to keep.

    Attributes
    ----------
    slopes : (p, K) least-squares coefficients, scaled so that each location has unit spread.
    of_sample : the sorted sums of the locations of the survey's rows.
    """

    share: Array
    slopes: Array
    of_sample: Array

    @classmethod
    def of(cls, model: Model, rows: Array, notes: list[str] | None) -> Thinning | None:
        """Plan for domains with so many ``rows``; None if they fit in memory, or are all small."""
        survey = survey_of(model)
        room = limits.MATRIX_ENTRIES // survey.x.shape[1]
        kept = int(np.clip(room // 4 // len(rows), _FEWEST, _MOST))
        if rows.sum() <= room or rows.max() <= kept:
            return None
        warn(
            f"The population has too many rows to hold, so a systematic sample of {kept:,} per "
            f"domain stands in for them in {counted((rows > kept).sum(), 'domain')}. The errors "
            "leave out the little noise that this adds. To use every row, predict fewer domains at "
            "a time.",
            DataWarning,
            notes,
        )
        beta = survey.stats.to_beta(np.zeros(survey.x.shape[1]))[0]
        slopes = beta[:, None] * survey.regressors.membership
        spread = (survey.x @ slopes).std(0)
        slopes /= np.where(spread > 1e-8, spread, 1)
        return cls(kept / np.maximum(rows, kept), slopes, np.sort(survey.x @ slopes.sum(1)))

    def thinned(self, x: Array, rows: Cells) -> Cells:
        """Give the counts of some rows, with terms ``x``, to a sample of them. The rest get 0."""
        located = x @ self.slopes
        first, last, mark = located[:, 0], located[:, -1], located.sum(1)
        # Sampled units may be taken out of rows like their own, so those must stay.
        alike = np.subtract(*self.of_sample.searchsorted([mark + 1e-9, mark - 1e-9])) > 0
        traits = [own for own in rows.varying("trait") if len(np.unique(own)) <= _FEW_TRAITS]
        order = np.lexsort([last, np.floor(3 * first), *traits, rows.slice_index])
        order = order[(~alike & (rows.count > 0) & (self.share[rows.slice_index] < 1))[order]]
        count = rows.count.astype(float)
        for run in Runs([*run_starts(rows.slice_index[order]), len(order)]).slices:
            own = order[run]
            ends, points = (
                count[own].cumsum(),
                np.ceil(len(own) * self.share[rows.slice_index[own[0]]]),
            )
            start = abs(1e4 * last[own].mean()) % 1  # as good as random, and the same in any worker
            ends = (
                np.minimum(np.floor(ends / ends[-1] * points + start), points) / points * ends[-1]
            )
            count[own] = np.diff(np.round(ends) if rows.has_whole_counts else ends, prepend=0)
        return replace(rows, count=count)
