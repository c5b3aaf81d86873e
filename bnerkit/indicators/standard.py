"""The paper's targets, which users ask for by name.

They are the mean of each response, and two summaries of the first response's share of the total:
the mean of ratios A_d = mean(z1 / (z1 + z2)), and the ratio of means R_d = sum(z1) / sum(z1 + z2).

``z`` lists the responses on their original scale, each ``(b, N)`` for N units. The b rows are
*members*: simulated draws, or bootstrap replicates. ``weight`` ``(N,)`` is what each unit counts
for, or None if all count alike.

An indicator's *terms* are the functions of one unit from whose sums or means it is built. In a
large area, `_from_distribution` gets those means as `Functional` objects, which carry their random
variation along, and ``areas.quotient`` divides two by the delta method. `share` divides plain
numbers, and gives zero for a denominator of zero.

`_interval_scale` names the transformation on which model-based intervals are formed, so that they
stay within the indicator's range. `_interval_for_ratio` makes that choice for a direct estimate
(one from the sample alone), from each sampled unit's ``numerator`` and ``denominator``.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import InputError, in_rows
from ..survey.transforms import Log, Transform
from .curves import SHARE, Curve
from .custom import Additive
from .functionals import Functional, LargeAreas, share
from .indicator import Indicator, IntervalForm, UnitMean, Wording, all_positive, is_part_of_whole


class MeanOfValues(UnitMean):
    """The plain mean of something that is measured in the units of the responses."""

    _made_by = "mean"
    _has_units_of_response = True

    def _interval_for_ratio(self, numerator: Array, denominator: Array) -> IntervalForm:
        """Choose the log scale for values that are never negative, unless all are 0 or 1.

        This picks the interval of the direct estimate, from the sampled values in ``numerator``.
        The log keeps its lower limit positive. Values that are all 0 or 1 get a proportion's
        interval.
        """
        form = super()._interval_for_ratio(numerator, denominator)
        if form is IntervalForm.SYMMETRIC and (numerator >= 0).all():
            return IntervalForm.LOG
        return form

    @staticmethod
    def _wording_for(amount: str) -> Wording:
        """Describe the mean of the named amount."""
        return Wording(f"Mean of {amount}", f"The average {amount} of the area's units.")


@dataclass(unsafe_hash=True, repr=False)
class Mean(MeanOfValues):
    """The area's mean of the response at the position ``response``.

    Two with the same fields are equal, so a sum that several indicators need is computed once.
    """

    name: str
    response: int

    def _unit_values(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        """Return the response itself."""
        return z[self.response]

    @property
    def _response(self) -> int:
        """The one response that it reads."""
        return self.response

    @property
    def _averaged_response(self) -> int:
        """The response whose mean it is."""
        return self.response

    @property
    def _response_totals(self) -> tuple[int, ...]:
        """The response whose total determines it."""
        return (self.response,)

    def _terms(self) -> list[UnitMean]:
        """Return the response, as the term that it shares with other indicators.

        A term is a function of one unit that the predictor sums over an area. Equal terms are
        summed only once, so this mean and the ratio of means share the work.
        """
        return [response_term(self.response)]

    def _interval_scale(self, transforms: tuple[Transform, ...]) -> str:
        """Choose the log if the response cannot be negative.

        Intervals are formed on that scale and taken back, so their limits stay positive. A
        transformation's ``lower`` is the least value that it lets the response take.
        """
        return "log" if transforms[self.response].lower >= 0 else "identity"

    def _wording(self, responses: Sequence[str]) -> Wording:
        """Describe the mean by the name of its response."""
        return self._wording_for(responses[self.response])


def response_term(response: int) -> Mean:
    """Return the term h(z) = z_k, under the one name by which all indicators ask for it."""
    return Mean("total", response)


def share_in_words(responses: Sequence[str]) -> str:
    """Return words such as "food in food + nonfood", to follow "the share of"."""
    return f"{responses[0]} in {' + '.join(responses)}"


def are_plain_logs(transforms: Sequence[Transform]) -> bool:
    """Say whether every response is modelled as its log, with no shift."""
    return all(transform == Log() for transform in transforms)


class _AverageShare(Indicator):
    """What the two versions of A_d have in common: their name, range and wording."""

    _made_by = "mean_of_ratios"
    _divides_by_total = True
    _ignores_upper_tail = True

    def __init__(self) -> None:
        super().__init__("mean_of_ratios")

    def _interval_scale(self, transforms: tuple[Transform, ...]) -> str:
        """Choose the logit if neither response can be negative, so that shares lie in (0, 1).

        Model-based intervals are formed on that scale and taken back, so their limits stay in
        range.
        """
        return "logit" if all_positive(transforms) else "identity"

    def _interval_for_ratio(self, numerator: Array, denominator: Array) -> IntervalForm:
        """Choose the logit if every sampled share lies between 0 and 1.

        The interval of the direct estimate, from the sample alone, then stays in that range too.
        """
        if is_part_of_whole(numerator, denominator):
            return IntervalForm.LOGIT
        return IntervalForm.SYMMETRIC

    def _wording(self, responses: Sequence[str]) -> Wording:
        """Describe A_d."""
        sentence = f"Each unit's own share of {share_in_words(responses)}, averaged over the units."
        return Wording("Mean of ratios", sentence)


class MeanOfRatios(_AverageShare, UnitMean):
    """A_d, the area's mean of z1 / (z1 + z2)."""

    def _unit_values(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        """Return each unit's share."""
        return z[0] / (z[0] + z[1])

    def _check_units(self, z: Array, rows: pd.Index) -> None:
        """Refuse units whose two responses sum to zero."""
        has_no_ratio = z.sum(1) == 0
        if has_no_ratio.any():
            raise InputError(
                f"The two responses sum to zero {in_rows(rows[has_no_ratio])}, so those units have "
                "no ratio. Drop the rows, leave out 'mean_of_ratios', or use zeros=True, under "
                "which it is the mean over the other units."
            )

    def _curve(self, transforms: tuple[Transform, ...]) -> Curve | None:
        """Return the logistic curve, since under logs the share is the logistic of y1 - y2.

        A *curve* is a closed form for a unit's expected share, given the mean of y1 - y2. Here y is
        log z. Other transformations have none.
        """
        return SHARE if are_plain_logs(transforms) else None


class MeanOfDefinedRatios(_AverageShare):
    """A_d over the units that have a ratio. One whose responses are both zero has none.

    It is the sum of the shares, with zero for such a unit, over the number of the other units.
    """

    _is_ratio_of_sums = True

    def _area_values(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        """Divide the mean share by the proportion of units that have one."""
        shares, has_share = self._ratio_parts(z)
        mean_share = np.average(shares, axis=-1, weights=weight)
        proportion = np.average(has_share, axis=-1, weights=weight)
        return share(mean_share, proportion)

    def _ratio_parts(self, z: Sequence[Array], weight: Array | None = None) -> tuple[Array, Array]:
        """Return each unit's share, and 1 if it has one. Both are zero if it has none."""
        total = z[0] + z[1]
        return share(z[0], total), (total != 0).astype(float)

    def _terms(self) -> list[UnitMean]:
        """Return the numerator and the denominator as functions of one unit.

        They are the unit's share (0 if it has none), and 1 if it has a share. The predictor
        averages each over an area, and the indicator is the ratio of the two means.
        """
        return [Additive("ratio", _share_or_zero), Additive("has_ratio", _has_share)]

    def _can_integrate(self, transforms: tuple[Transform, ...], zeros: Collection[int]) -> bool:
        """Say yes: it follows from two means.

        In a large area both can be found by numerical integration, without simulating every unit.
        """
        return True

    def _from_distribution(self, means: Sequence[Functional], areas: LargeAreas) -> Functional:
        """Divide the mean share by the proportion of units that have one.

        This serves large areas, where the two ``means`` come from integration and not from
        simulated units. `quotient` carries their random variation into the ratio, by the delta
        method.
        """
        mean_share, proportion = means
        return areas.quotient(mean_share, proportion)


def _share_or_zero(first: Array, second: Array) -> Array:
    """Return z1 / (z1 + z2), or zero where that total is zero."""
    return share(first, first + second)


def _has_share(first: Array, second: Array) -> Array:
    """Mark the units whose total z1 + z2 is not zero."""
    return first + second != 0


class RatioOfMeans(Indicator):
    """R_d, the area's total of z1 over its total of z1 + z2."""

    _made_by = "ratio_of_means"
    _needs_whole_area = False
    _is_ratio_of_sums = True
    _divides_by_total = True

    def __init__(self) -> None:
        super().__init__("ratio_of_means")

    def _area_values(self, z: Sequence[Array], weight: Array | None = None) -> Array:
        """Return the first response's share of the two means."""
        first, second = (np.average(values, axis=-1, weights=weight) for values in z)
        return share(first, first + second)

    def _terms(self) -> list[UnitMean]:
        """Return the two responses.

        These are the quantities that the predictor must sum over an area's units, to form the
        ratio.
        """
        return [response_term(0), response_term(1)]

    def _from_sums(self, sums: Sequence[Array], total_weight: Array) -> Array:
        """Return the first response's share of the two totals."""
        first, second = sums
        return share(first, first + second)

    def _ratio_parts(self, z: Sequence[Array], weight: Array | None = None) -> tuple[Array, Array]:
        """Return z1, and z1 + z2.

        They are what each unit adds to the numerator and the denominator of sum(z1) / sum(z1 + z2).
        """
        return z[0], z[0] + z[1]

    @property
    def _response_totals(self) -> tuple[int, ...]:
        """Both responses, whose totals determine it."""
        return (0, 1)

    def _can_integrate(self, transforms: tuple[Transform, ...], zeros: Collection[int]) -> bool:
        """Say yes: it follows from two means.

        In a large area both can be found by numerical integration, without simulating every unit.
        """
        return True

    def _from_distribution(self, means: Sequence[Functional], areas: LargeAreas) -> Functional:
        """Return the first response's share of the two means.

        That is m1 / (m1 + m2). It serves large areas, where the ``means`` come from integration and
        not from simulated units. `quotient` carries their random variation along, by the delta
        method.
        """
        first, second = means
        return areas.quotient(first, first.plus(second))

    def _interval_scale(self, transforms: tuple[Transform, ...]) -> str:
        """Choose the probit if neither response can be negative, so that R_d lies in (0, 1).

        Model-based intervals are formed on that scale and taken back, so their limits stay in
        range.
        """
        return "probit" if all_positive(transforms) else "identity"

    def _wording(self, responses: Sequence[str]) -> Wording:
        """Describe R_d."""
        words = share_in_words(responses)
        sentence = f"The share of {words}, in the area's totals. Large units count for more."
        return Wording("Ratio of means", sentence)
