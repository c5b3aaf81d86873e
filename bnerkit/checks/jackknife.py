"""Direct values and their variances for many surveys at once, by a delete-a-group jackknife.

Each area's primary sampling units (PSUs), which are its clusters or else its units, are dealt at
random into a few *folds*. How much a value moves as one fold after another is left out gives its
variance, whatever the indicator is. If t_f is the value without fold f, of an area's F folds,

    variance = (1 - sampling fraction) (F - 1) / F * sum_f (t_f - mean of the t_f)^2.

Shapes use b surveys with the same n units and K responses, A areas, and F folds in each area. Of
the units, m lie in those areas. A *slice* is the part of a domain that lies in one area.

An area's *direct value* is the indicator of its own weighted sample. A unit's *trait* is its
position among the values of any further column that an indicator reads, such as its own poverty
line. ``indicator._for_units(trait)`` returns the indicator with those values filled in. A *unit
weight* is what a unit counts for in an indicator, such as a household's size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..census.census import Census
from ..core.arrays import Array, quotient, sum_by
from ..errors import InputError
from ..indicators.indicator import Indicator
from ..predict.problem import Problem
from ..running import stream
from ..survey.keys import number_distinct
from ..survey.model import survey_of
from .survey_rows import survey_unit_weights

# The areas share this many folds, so a few areas get many each. None gets fewer than the least.
_FOLDS_IN_ALL = 60
_FEWEST_FOLDS = 4
_ROUNDING = 1e-12  # weights that differ by less than this share of the largest count as equal


class SurveyValues(NamedTuple):
    """One indicator in b surveys. Each array is ``(b, A)``, with NaN where a sample is too small.

    Attributes
    ----------
    direct : the indicator of the weighted sample.
    variance : its sampling variance.
    unbiased : ``direct`` less the bias that it has in a small sample, if that is not negligible.
    size : how much each area counts for in the whole population's value.
    """

    direct: Array
    variance: Array
    unbiased: Array
    size: Array


class _LeaveOneOut(NamedTuple):
    """An indicator in each area's whole sample, and without each of its folds in turn.

    Attributes
    ----------
    direct, size : (b, A) as in `SurveyValues`.
    without_fold : (b, A, F)
    """

    direct: Array
    without_fold: Array
    size: Array


class Jackknife:
    """The survey's units that lie in a problem's areas, dealt into folds.

    The m units are kept sorted by area and fold. Folds are numbered across the areas, so fold f of
    area a has the number a * F + f.

    Attributes
    ----------
    sample_sizes : (A,) the number of those units in each area.
    """

    def __init__(self, problem: Problem) -> None:
        survey = survey_of(problem.model)
        census = problem.census
        self._area_count = census.area_count
        self._folds_per_area = max(_FEWEST_FOLDS, _FOLDS_IN_ALL // census.area_count)

        # 1. Find the survey's rows that lie in the areas, and the area of each.
        sample = census.sizes_only.sample
        slice_of_row = np.full(len(survey.rows), -1)
        slice_of_row[sample.rows] = sample.slice_index
        rows = np.flatnonzero((slice_of_row >= 0) & (survey.weights > 0))
        if len(rows) == 0:
            raise InputError("no sampled unit could be placed in an area.")

        area = census.slices.area[slice_of_row[rows]]
        # 2. Deal whole clusters (PSUs) into folds, so that the variance allows for clustering.
        fold = _deal_into_folds(survey.design.psu[rows], area, self._folds_per_area)
        # NumPy sorts integers of a small type most quickly.
        small_type = np.min_scalar_type(self._area_count * self._folds_per_area)
        order = np.argsort(fold.astype(small_type), kind="stable")
        self._rows = rows[order]
        self._fold = fold[order]

        # 3. Weight each unit by its design weight and any unit weight, scaled to the census's
        # totals.
        weight = survey.weights[self._rows]
        self._unit_weight = survey_unit_weights(problem)
        if self._unit_weight is not None:
            self._unit_weight = self._unit_weight[self._rows]
            weight = weight * self._unit_weight
        self._weight = _calibrated(weight, slice_of_row[self._rows], census)

        self._trait = census.trait_of(self._rows)
        self._medians = problem.medians
        self._is_occupied = self._sum_by_fold(self._weight) > 0  # (A, F)
        self.sample_sizes = np.bincount(area, minlength=self._area_count)
        # The finite population correction applies only if the sample is part of the population.
        self._unsampled_share = np.ones(self._area_count)
        if census.sample.linked:
            self._unsampled_share = 1 - self.sample_sizes / census.sizes

    def values(self, indicator: Indicator, z: Array) -> SurveyValues:
        """Return an indicator's direct values, in surveys with the responses z ``(b, n, K)``.

        They are what the model's estimates are checked against. Their variance is the jackknife's:
        (F - 1) / F times the sum of squares of the values with one of F folds left out.
        """
        if indicator._is_ratio_of_sums:
            direct, without_fold, size = self._from_sums(indicator, z)
        else:
            direct, without_fold, size = self._by_recomputing(indicator, z)

        # `_is_occupied` marks the folds that hold any weight. A small sample leaves some empty.
        folds = self._is_occupied.sum(axis=-1)
        mean = np.where(self._is_occupied, without_fold, 0).sum(axis=-1) / folds
        deviations = np.where(self._is_occupied, without_fold - mean[..., None], 0)
        sum_of_squares = (deviations**2).sum(axis=-1)
        variance = self._unsampled_share * (folds - 1) / folds * sum_of_squares
        variance = np.where(folds > 1, variance, np.nan)

        if indicator._is_ratio_of_sums:  # whose bias is negligible
            return SurveyValues(direct, variance, direct, size)
        # This is Quenouille's jackknife estimate of the bias.
        bias = np.nan_to_num(self._unsampled_share * (folds - 1) * (mean - direct))
        return SurveyValues(direct, variance, direct - bias, size)

    def _sorted_responses(self, z: Array) -> list[Array]:
        """Turn the surveys' responses ``(b, n, K)`` into K arrays ``(b, m)``, sorted by fold."""
        return [z[..., k].take(self._rows, axis=1) for k in range(z.shape[2])]

    def _sum_by_fold(self, values: Array) -> Array:
        """Sum the units' values ``(..., m)`` within folds, giving ``(..., A, F)``."""
        sums = sum_by(values, self._fold, self._area_count * self._folds_per_area)
        return sums.reshape(*values.shape[:-1], self._area_count, self._folds_per_area)

    def _from_sums(self, indicator: Indicator, z: Array) -> _LeaveOneOut:
        """Leave out each fold from a ratio of two sums, such as a mean, by subtracting its sums.

        That is far quicker than computing the indicator again for each fold.
        """
        # Each replicate sets any relative poverty line anew. The real survey's is set already.
        are_replicates = len(z) > 1
        medians = self._medians(z) if are_replicates else None
        of_these_units = indicator._for_units(self._trait, medians)
        # What each unit adds to the two sums: for a poverty rate, 1 if it is poor, and 1.
        top, bottom = of_these_units._ratio_parts(self._sorted_responses(z), self._unit_weight)

        top_by_fold = self._sum_by_fold(top * self._weight)
        bottom_by_fold = self._sum_by_fold(bottom * self._weight)
        numerator = top_by_fold.sum(axis=-1)
        denominator = bottom_by_fold.sum(axis=-1)
        numerator_without = numerator[..., None] - top_by_fold
        denominator_without = denominator[..., None] - bottom_by_fold
        return _LeaveOneOut(
            direct=numerator / denominator,
            without_fold=numerator_without / denominator_without,
            size=denominator,
        )

    def _by_recomputing(self, indicator: Indicator, z: Array) -> _LeaveOneOut:
        """Leave out each fold from any indicator, such as a Gini, by computing it afresh.

        The jackknife's variance is the spread of those values. An area with one fold has none to
        leave out, and keeps NaN.
        """
        responses = self._sorted_responses(z)
        direct = np.full((len(z), self._area_count), np.nan)
        without_fold = np.full((*direct.shape, self._folds_per_area), np.nan)
        # The units are sorted by fold, so each area's lie together, between two of these edges.
        first_folds = np.arange(self._area_count + 1) * self._folds_per_area
        area_edges = np.searchsorted(self._fold, first_folds)

        for area in np.flatnonzero(self._is_occupied.any(axis=1)):
            units = np.arange(area_edges[area], area_edges[area + 1])
            weight = self._weight[units]
            # Equal weights are left out, which suits a user's function that takes none.
            is_weighted = np.ptp(weight) > _ROUNDING * weight.max()
            folds = np.flatnonzero(self._is_occupied[area])
            if len(folds) > 1:
                for fold in folds:
                    kept = units[self._fold[units] != first_folds[area] + fold]
                    without_fold[:, area, fold] = self._value(
                        indicator, responses, kept, is_weighted
                    )
            direct[:, area] = self._value(indicator, responses, units, is_weighted)

        total_weight = self._sum_by_fold(self._weight).sum(axis=-1)
        return _LeaveOneOut(direct, without_fold, np.broadcast_to(total_weight, direct.shape))

    def _value(
        self, indicator: Indicator, responses: list[Array], units: Array, is_weighted: bool
    ) -> Array:
        """Compute the indicator from some of the m units, in each survey, ``(b,)``.

        ``units`` is one area's sample, perhaps less a fold. Weights are passed as shares of their
        total, because an indicator would read whole numbers as repeated units.
        """
        shares = None
        if is_weighted:
            weight = self._weight[units]
            shares = weight / weight.sum()
        # The units' entries in any further columns that the indicator reads, such as poverty lines.
        trait = None if self._trait is None else self._trait[units]
        of_units = [response[:, units] for response in responses]
        return indicator._for_units(trait)._area_values(of_units, shares)


def _deal_into_folds(psu: Array, area: Array, folds_per_area: int) -> Array:
    """Deal each area's PSUs out among its folds, like cards, and return each unit's fold number.

    ``psu`` and ``area`` have an entry for each unit. A PSU in two areas counts as two.

    The jackknife leaves out one fold at a time. A primary sampling unit (PSU), such as a village,
    stays whole in one fold, so that the variance allows for the likeness of its units.
    """
    psu_of_unit, first_units = number_distinct(psu, [area])
    area_of_psu = area[first_units]
    psu_count = len(area_of_psu)
    # The units are sorted by their responses, so they must be shuffled. Adding a random fraction to
    # the area's number does that within areas.
    shuffled = np.argsort(area_of_psu + stream(0).random(psu_count))
    rank = np.empty(psu_count, dtype=int)
    rank[shuffled] = np.arange(psu_count)
    fold_of_psu = area_of_psu * folds_per_area + rank % folds_per_area
    return fold_of_psu[psu_of_unit]


def _calibrated(weight: Array, slice_of_unit: Array, census: Census) -> Array:
    """Rescale the units' weights, so that each slice's add up to its total weight in the census.

    That total has two parts: the sampled units that are linked to the census (``observed_weight``),
    and all its other units (``rest_weight``). The direct value then mixes an area's domains in the
    same proportions as the model's estimate does.
    """
    observed_total = np.bincount(census.observed_slice, census.observed_weight, census.slice_count)
    census_total = census.rest_weight + observed_total
    sample_total = np.bincount(slice_of_unit, weight, census.slice_count)
    return weight * quotient(census_total, sample_total)[slice_of_unit]
