"""Design-based variances of the areas' estimates: by linearisation, or from replicate weights.

A survey is divided into *strata*, and draws *primary sampling units* (PSUs) in each. A PSU is a
cluster such as a village or, if there are no clusters, a single unit. A PSU that was bound to be in
the sample is *taken with certainty*, and adds no variance.

Shapes in this file: A areas, m sampled units and R sets of replicate weights.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from typing_extensions import override

from ..core.arrays import Array, sum_by
from ..errors import InputError
from ..survey.design import Design
from ..survey.keys import number_distinct

# A function that computes one area's indicator, from the range of its units and their weights.
Statistic: TypeAlias = Callable[[slice, Array], float]

# Published replicate weights are rounded, and that alone would give them full rank. So a singular
# value counts only if it is above both this share of the largest, and this absolute size.
_RELATIVE_RANK_TOLERANCE = 1e-2
_ABSOLUTE_RANK_TOLERANCE = 1e-6


class Variances(ABC):
    """A way to estimate the variance of each area's direct estimate.

    Parameters
    ----------
    area, weight : (m,)
        Each unit's area, in ascending order, and its weight.
    area_count
        A, which includes the areas without a sample.

    Attributes
    ----------
    df : (A,)
        The degrees of freedom of each variance, at least 1.
    unknown
        For each cause, a mask ``(A,)`` of the areas whose variance the sample cannot show. The
        causes are "area" (the area has a single PSU), "stratum" (one of its strata has), and
        "certain" (all its PSUs were taken with certainty).
    """

    df: Array
    unknown: dict[str, Array]

    def __init__(self, area: Array, weight: Array, area_count: int) -> None:
        self._area = area
        self._weight = weight
        self._area_count = area_count

    @abstractmethod
    def of_ratio(self, numerator: Array, denominator: Array, estimate: Array) -> Array:
        """Return the variance ``(A,)`` of ``estimate`` = sum(w numerator) / sum(w denominator).

        ``numerator`` and ``denominator`` are ``(m,)``, and the sums are over each area's units.
        """

    @abstractmethod
    def of_statistic(self, estimate: Array, statistic: Statistic, influence: Array | None) -> Array:
        """Return the variance ``(A,)`` of any ``estimate``, or NaN if this method cannot give it.

        Replicate weights need ``statistic``, to compute the estimate again. Linearisation needs
        ``influence`` ``(m,)``, the estimate's derivative with respect to each unit's weight.
        """

    def _nan_where_unknown(self, variance: Array) -> Array:
        """Put NaN for the areas that have no sample, or whose variance is `unknown`."""
        is_unknown = np.bincount(self._area, minlength=self._area_count) == 0
        for has_this_cause in self.unknown.values():
            is_unknown |= has_this_cause
        return np.where(is_unknown, np.nan, variance)


class Linearised(Variances):
    """Variances by Taylor linearisation, which approximates an estimate by a weighted total.

    PSUs are taken as drawn with replacement within strata, as survey programs do by default. If
    stratum h drew n_h PSUs, whose totals within the area are t_hi, the variance of the total is

        sum over h of (1 - f_h) n_h / (n_h - 1) sum over i of (t_hi - mean of t_h)^2,

    where 1 - f_h is the finite population correction. Strata and PSUs may cut across areas. So a
    *PSU part* is here the units of one PSU in one area, and a *stratum part* is likewise.

    Parameters
    ----------
    rows : (m,)
        The units' rows in the sorted survey, and so in the arrays of ``design``.
    unit_correction : (m,)
        The finite population correction of each unit.
    """

    def __init__(
        self,
        area: Array,
        weight: Array,
        area_count: int,
        design: Design,
        rows: Array,
        unit_correction: Array,
    ) -> None:
        """Work out, once for all indicators, how the units nest in PSUs, strata and areas."""
        super().__init__(area, weight, area_count)
        stratum = design.stratum[rows]

        # Number the PSU parts, and then the stratum parts in which they lie.
        # `number_distinct` numbers the distinct combinations, and gives the first entry of each.
        self._psu_part_of_unit, first_unit = number_distinct(area, [stratum, design.psu[rows]])
        area_of_psu_part = area[first_unit]
        stratum_of_psu_part = stratum[first_unit]
        self._stratum_part_of_psu_part, first_psu_part = number_distinct(
            area_of_psu_part, [stratum_of_psu_part]
        )

        # These have one value for each stratum part.
        self._area_of_stratum_part = area_of_psu_part[first_psu_part]
        whole_stratum = stratum_of_psu_part[first_psu_part]
        self._psus_drawn = design.drawn[whole_stratum]  # n_h, in this area or not
        self._psus_present = np.bincount(self._stratum_part_of_psu_part)
        is_random = ~design.certain[whole_stratum]
        part_of_unit = self._stratum_part_of_psu_part[self._psu_part_of_unit]
        mean_correction = np.bincount(part_of_unit, unit_correction) / np.bincount(part_of_unit)
        self._correction = np.where(is_random, mean_correction, 0)

        # The degrees of freedom are the area's PSUs less its strata, leaving out the certain ones.
        df_by_part = np.where(is_random, self._psus_present - 1, 0)
        self.df = np.maximum(self._sum_over_strata(df_by_part), 1)
        self.unknown = self._find_unknown(area_of_psu_part, mean_correction, is_random)

    def _find_unknown(
        self, area_of_psu_part: Array, mean_correction: Array, is_random: Array
    ) -> dict[str, Array]:
        """Find the areas whose variance the sample cannot show, by cause: see `Variances`.

        For each stratum part, ``mean_correction`` is its units' mean finite population correction,
        and ``is_random`` says that its PSUs were not taken with certainty.

        A variance is estimated from the spread between randomly drawn PSUs, so it needs two of
        them. It is unknown if all the area's PSUs were certain, if it has only one, or if one of
        its strata drew only one. A fully observed area has no variance to estimate.
        """
        psu_has_weight = np.bincount(self._psu_part_of_unit, self._weight) > 0
        psu_count = np.bincount(area_of_psu_part, psu_has_weight, self._area_count)
        has_unsampled_units = self._sum_over_strata(mean_correction) > 0
        all_certain = self._sum_over_strata(is_random) == 0
        is_lone_psu = (self._psus_drawn == 1) & (self._correction > 0)
        has_lone_psu_in_stratum = self._sum_over_strata(is_lone_psu) > 0
        return {
            "certain": has_unsampled_units & all_certain,
            "area": has_unsampled_units & ~all_certain & (psu_count == 1),
            "stratum": has_lone_psu_in_stratum & (psu_count > 1),
        }

    @override
    def of_ratio(self, numerator: Array, denominator: Array, estimate: Array) -> Array:
        """Return Var(total of y - R x) / (total of x)^2, where R is the ratio of y to x."""
        residuals = numerator - estimate[self._area] * denominator
        denominator_total = np.bincount(self._area, self._weight * denominator, self._area_count)
        return self._of_total(residuals) / denominator_total**2

    @override
    def of_statistic(self, estimate: Array, statistic: Statistic, influence: Array | None) -> Array:
        """Return the variance of the weighted total of ``influence``, or NaN without one.

        ``influence`` is the estimate's derivative by each unit's weight, so to first order that
        total has the same error as the estimate. ``statistic`` is needed only by `Replicated`.
        """
        if influence is None:
            return np.full(len(estimate), np.nan)
        return self._of_total(influence)

    def _of_total(self, values: Array) -> Array:
        """Return the variance of each area's weighted total of ``values``: see `Linearised`."""
        stratum_part = self._stratum_part_of_psu_part
        drawn = self._psus_drawn
        psu_totals = np.bincount(self._psu_part_of_unit, self._weight * values)
        mean_total = np.bincount(stratum_part, psu_totals) / drawn

        squares_of_present = np.bincount(stratum_part, (psu_totals - mean_total[stratum_part]) ** 2)
        # A PSU of the stratum that has no unit in the area counts too, with a total of zero.
        squares_of_absent = (drawn - self._psus_present) * mean_total**2
        sum_of_squares = squares_of_present + squares_of_absent

        variance_by_part = self._correction * drawn / np.maximum(drawn - 1, 1) * sum_of_squares
        return self._nan_where_unknown(self._sum_over_strata(variance_by_part))

    def _sum_over_strata(self, values: Array) -> Array:
        """Sum ``values``, one for each stratum part, within each area."""
        return np.bincount(self._area_of_stratum_part, values, self._area_count)


class Replicated(Variances):
    """Variances from a survey's replicate weights, such as those of a jackknife or a bootstrap.

    The estimate is computed again with each replicate's weights. Its variance is then

        sum over the replicates r of factor_r (estimate_r - estimate)^2.

    Parameters
    ----------
    ratios : (m, R)
        The replicate weights over the main weight.
    factors : (R,)

    Attributes
    ----------
    empty : (R, A)
        Whether a replicate has no weight in an area. It is then left out there, as R's package
        ``survey`` does.
    """

    def __init__(
        self, area: Array, weight: Array, area_count: int, ratios: Array, factors: Array
    ) -> None:
        super().__init__(area, weight, area_count)
        self._replicate_weights = ratios.T * weight  # (R, m)
        self._factors = factors
        # The units of area a run from position edges[a] up to edges[a + 1].
        self._edges = np.searchsorted(area, np.arange(area_count + 1))
        self.empty = sum_by(self._replicate_weights, area, area_count) == 0

        ratios_by_area = np.split(ratios, self._edges[1:-1])
        df = np.array([_replicate_df(area_ratios) for area_ratios in ratios_by_area])
        has_units = np.diff(self._edges) > 0
        self.unknown = {"area": has_units & (df == 0)}
        self.df = np.maximum(df, 1)

    @override
    def of_ratio(self, numerator: Array, denominator: Array, estimate: Array) -> Array:
        """Compute the ratio for all replicates and areas at once, and return its variance."""
        weights = self._replicate_weights
        numerator_totals = sum_by(weights * numerator, self._area, self._area_count)
        denominator_totals = sum_by(weights * denominator, self._area, self._area_count)
        return self._variance(numerator_totals / denominator_totals, estimate)

    @override
    def of_statistic(self, estimate: Array, statistic: Statistic, influence: Array | None) -> Array:
        """Compute the statistic for each replicate and area in turn, and return its variance."""
        replicate_estimates = np.full(self.empty.shape, np.nan)
        try:
            for replicate, area in np.argwhere(~self.empty):
                units = slice(self._edges[area], self._edges[area + 1])
                weights = self._replicate_weights[replicate, units]
                replicate_estimates[replicate, area] = statistic(units, weights)
        except InputError:  # a user's function that takes no weights
            return np.full(len(estimate), np.nan)
        return self._variance(replicate_estimates, estimate)

    def _variance(self, replicate_estimates: Array, estimate: Array) -> Array:
        """Sum the squared deviations of the replicates' estimates ``(R, A)``, times the factors."""
        deviations = np.where(self.empty, 0, replicate_estimates - estimate)
        return self._nan_where_unknown(self._factors @ deviations**2)


def _replicate_df(ratios: Array) -> int:
    """Return one area's degrees of freedom, from its units' ratios of replicate to main weights.

    They are the number of independent ways in which the replicates shift weight among the units,
    which is the rank of the ratios ``(units, R)``. Multiplying all the weights alike moves no
    estimate, so each replicate's mean ratio is subtracted first.
    """
    if len(ratios) < 2:
        return 0
    centred = ratios - ratios.mean(axis=0)
    singular_values = np.linalg.svd(centred, compute_uv=False)
    tolerance = max(_RELATIVE_RANK_TOLERANCE * singular_values[0], _ABSOLUTE_RANK_TOLERANCE)
    return int((singular_values > tolerance).sum())
