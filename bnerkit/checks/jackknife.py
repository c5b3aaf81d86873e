"""Direct values and their variances for many surveys at once, by a delete-a-group jackknife.

Each area's clusters, or its units, are dealt at random into a few *folds*. How much a value moves
as one fold after another is left out gives its variance, whatever the indicator is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, quotient, sum_by
from ..core.laws import Units
from ..core.noise import Streams
from ..errors import InputError
from ..indicators.indicator import Indicator
from ..predict.halves import keep_observed_halves
from ..predict.inference import Batch
from ..predict.problem import Problem
from ..running import stream
from ..survey import frames
from ..survey.keys import number_distinct
from ..survey.model import survey_of

_FOLDS_IN_ALL, _FEWEST_FOLDS = 60, 4


class SurveyValues(NamedTuple):
    """Arrays ``(b, A)`` for one indicator; NaN in an area whose sample cannot give them.

    Attributes
    ----------
    unbiased : ``direct`` less the bias that it has in a small sample, if that is not negligible.
    size : how much each area counts for in the whole population's value.
    """

    direct: Array
    variance: Array
    unbiased: Array
    size: Array


class Jackknife:
    """The survey's rows that lie in a problem's areas, sorted by area and fold."""

    def __init__(self, problem: Problem) -> None:
        survey, census = survey_of(problem.model), problem.census
        domain = np.full(len(survey.rows), -1)
        domain[census.sizes_only.sample.rows] = census.sizes_only.sample.slice_index
        rows = np.flatnonzero((domain >= 0) & (survey.weights > 0))
        if not len(rows):
            raise InputError("no sampled unit could be placed in an area.")
        domain, areas = domain[rows], census.area_count
        self._areas, self._folds = areas, max(_FEWEST_FOLDS, _FOLDS_IN_ALL // areas)

        piece, first = number_distinct(survey.design.psu[rows], [census.slices.area[domain]])
        area = census.slices.area[domain[first]]
        # The rows are sorted by their responses, so they must be shuffled.
        rank = np.empty(len(area), dtype=int)
        rank[np.argsort(area + stream(0).random(len(area)))] = np.arange(len(area))
        cell = (area * self._folds + rank % self._folds)[piece]
        order = np.argsort(cell.astype(np.min_scalar_type(areas * self._folds)), kind="stable")
        self._rows, self._cell, domain = rows[order], cell[order], domain[order]

        self._trait, self._medians = census.trait_of(self._rows), problem.medians
        self._unit_weight, weight = None, survey.weights[self._rows]
        if (name := problem.options.unit_weights) is not None:
            self._unit_weight = frames.unit_weights(problem.model.data, name, "survey")[
                survey.rows[self._rows]
            ]
            weight = weight * self._unit_weight
        seen = np.bincount(
            census.sample.slice_index[: len(census.observed_area)],
            census.observed_weight,
            census.slice_count,
        )
        self._weight = (
            weight
            * quotient(census.rest_weight + seen, np.bincount(domain, weight, len(seen)))[domain]
        )
        self._present = self._by_fold(self._weight) > 0
        self.sample_sizes = np.bincount(self._cell // self._folds, minlength=areas)
        self._unsampled = 1 - census.sample.linked * self.sample_sizes / census.sizes

    def values(self, indicator: Indicator, z: Array) -> SurveyValues:
        """Return an indicator's direct values in surveys ``(b, n, K)``."""
        responses, count = (
            [z[..., k].take(self._rows, axis=1) for k in range(z.shape[2])],
            self._present.sum(-1),
        )
        if indicator._is_ratio_of_sums:
            medians = self._medians(z) if len(z) > 1 else None
            parts = indicator._for_units(self._trait, medians)._ratio_parts(
                responses, self._unit_weight
            )
            top, bottom = (self._by_fold(part * self._weight) for part in parts)
            total, size = top.sum(-1), bottom.sum(-1)
            direct, without = total / size, (total[..., None] - top) / (size[..., None] - bottom)
        else:
            direct, without = self._fold_by_fold(indicator, responses)
            size = np.broadcast_to(self._by_fold(self._weight).sum(-1), direct.shape)
        mean = np.where(self._present, without, 0).sum(-1) / count
        squares = np.where(self._present, without - mean[..., None], 0) ** 2
        variance = np.where(
            count > 1, self._unsampled * (count - 1) / count * squares.sum(-1), np.nan
        )
        bias = np.nan_to_num(self._unsampled * (count - 1) * (mean - direct))
        return SurveyValues(
            direct, variance, direct if indicator._is_ratio_of_sums else direct - bias, size
        )

    def _by_fold(self, values: Array) -> Array:
        sums = sum_by(values, self._cell, self._areas * self._folds)
        return sums.reshape(*values.shape[:-1], self._areas, self._folds)

    def _fold_by_fold(self, indicator: Indicator, z: list[Array]) -> tuple[Array, Array]:
        found = np.full((len(z[0]), len(self._present), self._folds + 1), np.nan)
        edges = np.searchsorted(self._cell, np.arange(len(self._present) + 1) * self._folds)
        for area in np.flatnonzero(self._present.any(1)):
            units, folds = slice(edges[area], edges[area + 1]), np.flatnonzero(self._present[area])
            in_area, weight, fold = (
                [x[:, units] for x in z],
                self._weight[units],
                self._cell[units] % self._folds,
            )
            equal = np.ptp(weight) <= 1e-12 * weight.max()
            # No unit is in the last fold, so leaving that out gives the direct value itself.
            for out in [*folds[: len(folds) * (len(folds) > 1)], self._folds]:
                kept = fold != out
                shares = None if equal else weight[kept] / weight[kept].sum()
                trait = None if self._trait is None else self._trait[units][kept]
                found[:, area, out] = indicator._for_units(trait)._area_values(
                    [x[:, kept] for x in in_area], shares
                )
        return found[..., -1], found[..., :-1]


def completed(problem: Problem) -> Array:
    """Return the survey's responses ``(1, n, K)``, with any missing half drawn from the model.

    The rows that show a response may be a selection, so their mean would be no fair yardstick.
    """
    survey, position = survey_of(problem.model), _positions(problem)
    z = survey.z[None].copy()
    rows = np.flatnonzero(np.isnan(survey.z).any(1) & (position[survey.regressors.domain] >= 0))
    if len(rows):
        streams, units = (
            Streams([stream(problem.seed, 3)]),
            Units(survey.x[rows], survey.grouping.group[rows]),
        )
        law = problem.typical.law.in_domains(position).draw_effects(survey.levels, streams)
        batch = Batch(law, survey.z[None], problem.model.transforms)
        y = law.draw_units(units, streams)
        z[:, rows] = np.stack(keep_observed_halves(batch.responses(y), y, batch, units, rows), -1)
    return z


def _positions(problem: Problem) -> Array:
    """Return the place of each of the survey's domains in the census, or -1."""
    position = np.full(len(problem.model.sizes) + 1, -1)
    position[problem.census.slices.survey_domain] = np.arange(problem.census.slice_count)
    return position[:-1]
