"""Indicators that sort an area's units by an amount, and the simplest of them, the quantile.

Sorting is most of their cost. So `Ranked` sorts each amount once, and a subclass gives its formula
for sorted values.

An *amount* is the number that is measured on each unit: one response, or the responses' total.
``z`` lists the responses on their original scale, each ``(b, N)`` for N units. The b rows are
*members*: simulated draws, or bootstrap replicates. ``weight`` ``(N,)`` is what each unit counts
for, or None if all count alike.

`Runs` describes areas whose units lie one area after another. For N sorted units, ``width`` is
1 / N, ``middle`` is the fractional rank (j + 0.5) / N, and ``centred`` is twice that less 1.

In a large area, the indicator is computed from the amount's distribution, without simulating every
unit. The result is a `Functional`: a ``value``, and ``shifts`` whose squares add up to the variance
that the area's actual units add. A unit's *influence* is how much it moves the indicator, per share
of the weight. `LargeAreas` holds *pairs* of simulated units with the same covariates, and a pair's
shift is the difference of its two influences times its ``amplitude``. Its ``squared_shares`` is 1 /
N for N unobserved units of equal weight.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np

from ..core.arrays import Array, Runs
from ..survey.transforms import Transform
from .amounts import OfAmount, Total
from .functionals import Functional, LargeAreas
from .indicator import AdjacentAreas, Indicator, Wording
from .thresholds import check_between

_ROUNDING = 1e-12  # the relative error allowed in a running sum of weights


class Ranked(OfAmount):
    """An indicator that reads an amount in ascending order.

    A subclass gives its formula twice: for weighted units, and in a quicker form for many areas
    whose units count alike.
    """

    _uses_ranks = True

    def _from_sorted(self, amounts: Array, weights: Array) -> Array:
        """Evaluate one area from ascending rows ``(b, N)``, with their weights sorted alike."""
        raise NotImplementedError

    def _from_sorted_runs(self, amounts: Array, areas: Runs) -> Array:
        """Return ``(b, areas)`` for unweighted units. Each area is an ascending run of a row."""
        raise NotImplementedError

    def _area_values(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        """Sort one area's amounts, and apply the formula."""
        amounts = self._amount(z)
        if weight is not None:
            return self._from_sorted(*_sort_with_weights(amounts, weight))
        one_area = Runs([0, amounts.shape[-1]])
        return self._from_sorted_runs(np.sort(amounts, axis=-1), one_area)[..., 0]

    def _adjacent_area_values(self, areas: AdjacentAreas) -> Array:
        """Evaluate several areas, and sort them only if no other indicator has done so.

        The areas' units lie one area after another, and the result is ``(b, areas)``. Sorting is
        the main cost, so the sorted values are kept in ``areas`` under the amount's name,
        ``column``. A median and a Gini coefficient of the same amount then share one sort.
        """
        if areas.weight is None:
            if self.column not in areas.sorted_amounts:
                amounts = self._for_units(areas.trait)._amount(areas.z)
                areas.sorted_amounts[self.column] = areas.runs.sorted(amounts)
            return self._from_sorted_runs(areas.sorted_amounts[self.column], areas.runs)

        if self.column not in areas.sorted_with_weights:
            amounts = self._for_units(areas.trait)._amount(areas.z)
            areas.sorted_with_weights[self.column] = [
                _sort_with_weights(amounts[:, units], areas.weight[units])
                for units in areas.runs.slices
            ]
        by_area = areas.sorted_with_weights[self.column]
        values = [self._from_sorted(amounts, weights) for amounts, weights in by_area]
        return np.stack(values, axis=-1)

    def _as_function_of_weights(self, z: Sequence[Array], row: Array) -> Callable[[Array], Array]:
        """Sort the units once, since other weights do not change their order.

        The function that is returned evaluates the indicator under many sets of weights, without
        sorting again. In each set, unit i takes the weight in the column ``row[i]``.
        """
        amounts = self._amount(z)
        order = np.argsort(amounts[0])
        sorted_amounts = amounts[:, order]
        sorted_rows = row[order]

        def evaluate(row_weights: Array) -> Array:
            """Return the indicator ``(b,)`` under each set of weights ``(b, rows)``."""
            weights = row_weights[:, sorted_rows]
            weights /= weights.sum(1, keepdims=True)
            return self._from_sorted(np.broadcast_to(sorted_amounts, weights.shape), weights)

        return evaluate

    def _can_integrate(self, transforms: tuple[Transform, ...], zeros: Collection[int]) -> bool:
        """Say whether the amount is one response, with no step inside its distribution function.

        Exact zeros make such a step if the response can also be negative.
        """
        if self._is_of_total:
            return False
        return self.response not in zeros or self._is_positive(transforms)


def _sort_with_weights(amounts: Array, weight: Array) -> tuple[Array, Array]:
    """Sort each row of ``amounts`` (b, N), and give it its own copy of the weights in its order."""
    order = np.argsort(amounts, axis=-1)
    return np.take_along_axis(amounts, order, -1), weight[order]


class Quantile(Ranked):
    """The amount below which the proportion ``value`` of the units lie. See `quantile`."""

    _made_by = "quantile"
    _has_units_of_response = True
    _prediction_can_be_zero = True
    _ignores_upper_tail = True

    value: float

    def _from_sorted_runs(self, amounts: Array, areas: Runs) -> Array:
        """Interpolate at the position p (N - 1) among each area's N units, counting from zero.

        Here p is ``value``, the probability. ``amounts`` holds the areas one after another, each
        sorted. The median of four units, say, is at position 1.5, halfway between the middle two.
        """
        position, fraction = np.divmod(self.value * (areas.sizes - 1), 1)
        index = areas.starts + position.astype(int)
        next_index = np.where(fraction > 0, index + 1, index)
        lower = amounts[..., index]
        upper = amounts[..., next_index]
        return lower + fraction * (upper - lower)

    def _from_sorted(self, amounts: Array, weights: Array) -> Array:
        """Return the weighted quantile. Whole weights count as so many repeated units.

        ``value`` is the probability p, and each row of ``amounts`` is sorted. With whole weights
        that sum to W, it interpolates at the position p (W - 1). With others, it takes the first
        amount at which the cumulative weight reaches p W.
        """
        cumulative_weights = weights.cumsum(-1)
        total_weight = weights[0].sum()
        last_unit = weights.shape[-1] - 1

        def first_amount_past(weight: float) -> Array:
            """Return each row's first amount at which the cumulative weight passes ``weight``."""
            units_before = (cumulative_weights <= weight).sum(-1, keepdims=True)
            return np.take_along_axis(amounts, np.minimum(units_before, last_unit), -1)[..., 0]

        if (weights[0] % 1).any():
            # The least value at which the distribution function reaches the probability.
            return first_amount_past(self.value * total_weight * (1 - _ROUNDING))
        # Interpolate between the repeated units, as NumPy would.
        position, fraction = divmod(self.value * (total_weight - 1), 1)
        next_position = position + 1 if fraction > 0 else position
        lower = first_amount_past(position)
        upper = first_amount_past(next_position)
        return (1 - fraction) * lower + fraction * upper

    def _from_distribution(self, means: Sequence[Functional], areas: LargeAreas) -> Functional:
        """Invert the distribution function.

        A unit's influence is the slope of the quantile function if it lies above the quantile, and
        else zero, up to a constant.

        This gives a large area's quantile without simulating every unit. The result also has
        ``shifts``, whose squares sum to its variance. They are scaled differences in influence
        within ``pairs`` of simulated units. ``squared_shares`` is 1 / N for N units of equal
        weight.
        """
        pairs = areas.pairs
        amounts = pairs.z[self.response]
        # The quantile of N units lies, on average, a little nearer their median.
        probability = self.value + (1 - 2 * self.value) * areas.squared_shares
        if not len(pairs.area):
            no_shifts = amounts[0]
            return Functional(areas.distribution(self.response).quantile(probability), no_shifts)
        quantile, slope = areas.quantile_and_slope(self.response, probability)
        is_above = (amounts > quantile[:, pairs.area]).astype(float)
        return Functional(quantile, slope[:, pairs.area] * pairs.shifts(is_above))

    @property
    def _least_squared_skewness(self) -> float:
        """About that of an event as rare as lying beyond the quantile: 1 / its probability.

        A unit's influence on a quantile depends only on which side of it the unit lies. The more
        skewed that is, the more units an area needs before its quantile is nearly normal.
        """
        return 1 / min(self.value, 1 - self.value)

    def _as_quantile(self, z: Sequence[Array]) -> tuple[Array, float]:
        """Return the units' amounts, and its probability.

        The direct estimator needs these for Woodruff's standard error.
        """
        return self._amount(z), self.value

    def _interval_scale(self, transforms: tuple[Transform, ...]) -> str:
        """Choose the log if the amount cannot be negative.

        Model-based intervals are formed on that scale and taken back, so their limits stay
        positive.
        """
        return "log" if self._is_positive(transforms) else "identity"

    def _wording(self, responses: Sequence[str]) -> Wording:
        """Describe the quantile with its amount and its probability."""
        amount = self._amount_in_words(responses)
        sentence = f"The value of {amount} below which {100 * self.value:g}% of the units lie."
        return Wording(f"Quantile of {amount}", sentence)


def median_of(indicator: OfAmount) -> Quantile:
    """Return the median of the amount that another indicator reads.

    A relative poverty line is a fraction of this median. It takes over the other's response or, for
    a `Total` per head, its divisor.
    """
    median = Quantile("median", indicator.column, 0.5)
    if indicator._is_of_total:
        return median._dividing_by(indicator._divisor)
    median.response = indicator.response
    return median


def quantile(response: str | Total, probability: float, *, name: str | None = None) -> Indicator:
    """Return a quantile of a response, interpolated as NumPy and R do by default.

    Whole-number ``unit_weights`` count as repeated units. With other weights it is the least value
    at which the weighted distribution function reaches the probability.

    Parameters
    ----------
    response : str or Total
        What the units are sorted by.
    probability : float
        Between 0 and 1.
    name : str, optional
        The default is like ``q50_<response>``.

    Returns
    -------
    Indicator

    Examples
    --------
    >>> import bnerkit as bk
    >>> bk.quantile("food", 0.5)
    <indicator 'q50_food'>
    """
    check_between("probability", probability, 0, 1)
    return Quantile(name or f"q{100 * probability:g}_{response}", response, probability)
