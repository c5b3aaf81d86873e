"""Giving indicators what they read beside the responses: columns, and the survey's medians.

A poverty line may be a column of the population, or a fraction of a median. `informed` hands both
to the indicators, once the population has been joined to the survey. The columns come as *traits*:
a table of their distinct values, in which each unit has a row (see ``census/traits.py``).

A relative line is itself an estimate, and the errors allow for that. A bootstrap replicate predicts
with its own survey's median, and its true value uses its own population's. In a posterior draw the
line follows the drawn population's median. It is moved to centre on the survey's, and gets an error
as large as that move, as under a direct benchmark.

In the shapes, b counts the surveys (the real one, or bootstrap replicates), n a survey's rows, K
the responses and M the medians. The rows are in the model's order, which is sorted by domain.

An *amount* is a response, or the responses' `Total`, which may be divided by a column to be *per
head*. A *unit weight* is what a unit counts for in an indicator, such as a household's size. A
*slice* is the part of a domain that lies in one area, and a *cell* is a set of population units
that the model cannot tell apart.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..census.census import Census
from ..census.traits import traits_by_row
from ..core.arrays import Array
from ..errors import DataWarning, counted, warn
from ..survey import frames
from ..survey.model import Model, survey_of
from .indicator import Indicator, columns_read, responses_read
from .thresholds import WithThreshold

_ROUNDING = 1e-12  # design weights that differ by less than this, relatively, count as equal


def medians_read(indicators: Sequence[Indicator]) -> list[Indicator]:
    """List the medians that set the indicators' lines, each once, in the order of the axis M."""
    return list(_medians_by_amount(indicators).values())


def _medians_by_amount(indicators: Sequence[Indicator]) -> dict[Hashable, Indicator]:
    """Return the medians that set the lines, by the response or `Total` whose median each is."""
    medians: dict[Hashable, Indicator] = {}
    for indicator in indicators:
        medians |= indicator._medians_read()
    return medians


def informed(
    indicators: Sequence[Indicator],
    traits: pd.DataFrame | None,
    compute_medians: Callable[[Sequence[Indicator]], Array],
) -> tuple[Indicator, ...]:
    """Give each indicator the columns that it reads, and then any median that sets its line.

    The columns come first, because the median of an amount per head needs them too.
    ``compute_medians`` takes the indicators, and returns the values ``(M,)`` of their
    `medians_read`.
    """
    table = pd.DataFrame() if traits is None else traits
    with_columns = tuple(indicator._with_columns(table) for indicator in indicators)
    amounts = list(_medians_by_amount(with_columns))
    if not amounts:
        return with_columns
    medians = compute_medians(with_columns)
    return tuple(indicator._with_medians(medians, amounts) for indicator in with_columns)


def informed_by_survey(
    indicators: Sequence[Indicator], census: Census, model: Model, unit_weights: str | None
) -> tuple[Indicator, ...]:
    """Give each indicator its columns from the census, and its median from the survey.

    Some indicators need more than the responses: a column such as each unit's poverty line or
    household size, or a median for a line such as 60% of it. The results are copies that hold those
    numbers. ``census.traits`` has the distinct values of the columns.
    """

    def medians_in_survey(with_columns: Sequence[Indicator]) -> Array:
        """Return the real survey's medians, ``(M,)``."""
        medians = SurveyMedians(model, census, unit_weights, with_columns)
        one_survey = survey_of(model).z[None]
        return medians(one_survey)[0]

    traits = None if census.traits is None else census.traits.table
    return informed(indicators, traits, medians_in_survey)


class _MedianOfRows(NamedTuple):
    """A ``median``, the survey ``rows`` that it is taken over, and any ``weights`` of those."""

    median: Indicator
    rows: Array
    weights: Array | None


class SurveyMedians:
    """Computes the medians that set some indicators' lines, in the real survey or a replicate.

    Each is weighted as `direct` would weight it, and leaves out the rows that lack its response.
    """

    def __init__(
        self,
        model: Model,
        census: Census,
        unit_weights: str | None,
        indicators: Sequence[Indicator],
    ) -> None:
        weights = _weights_for_medians(model, census, unit_weights)
        self._medians: list[_MedianOfRows] = []
        for median in medians_read(indicators):
            rows = np.flatnonzero(_has_responses(model, median))
            for_rows = _for_survey_rows(median, model, census, rows)
            row_weights = None if weights is None else weights[rows]
            self._medians.append(_MedianOfRows(for_rows, rows, row_weights))

    def __call__(self, z: Array) -> Array:
        """Return the medians ``(b, M)`` of surveys with the responses ``z`` (b, n, K)."""
        by_response = np.moveaxis(z, -1, 0)
        columns = []
        for median, rows, weights in self._medians:
            responses = list(by_response[..., rows])
            columns.append(median._area_values(responses, weights))
        return np.column_stack(columns)


def _weights_for_medians(model: Model, census: Census, unit_weights: str | None) -> Array | None:
    """Return each survey row's design weight times its unit weight, or None if all count alike.

    Equal design weights are left out. Without design weights, a row stands for N / n units.
    """
    survey = survey_of(model)
    weights = None
    if unit_weights is not None:
        weights = frames.unit_weights(model.data, unit_weights, "survey")[survey.rows]
    design = survey.weights if model.weights is not None else _expansion_factors(model, census)
    if np.ptp(design) <= _ROUNDING * design.max():
        return weights
    weights = design if weights is None else design * weights
    # A quantile reads whole weights as repeated units, so its value would depend on their scale.
    return weights / weights.sum()


def _expansion_factors(model: Model, census: Census) -> Array:
    """Return N / n for each survey row's domain, or ones if the census lacks a sampled domain.

    Each row then stands for its share of the domain's population. These serve as weights for a
    national median when the survey has no design weights.
    """
    regressors = survey_of(model).regressors
    sample_sizes = regressors.sizes
    # A domain without a sample has the number -1, so it falls in the first bin, which is dropped.
    population_sizes = np.bincount(census.slices.survey_domain + 1, census.slice_sizes)[1:]
    if len(population_sizes) < len(sample_sizes) or not population_sizes.all():
        return np.ones(len(regressors.domain))
    return (population_sizes / sample_sizes)[regressors.domain]


def _has_responses(model: Model, indicator: Indicator) -> Array:
    """Mark the survey rows in which every response that an indicator reads was observed."""
    is_read = responses_read(indicator, len(model.responses))
    responses = survey_of(model).z[:, is_read]
    return ~np.isnan(responses.sum(axis=1))  # a sum is missing if any of its terms is


def _for_survey_rows(median: Indicator, model: Model, census: Census, rows: Array) -> Indicator:
    """Give a median the divisor of each of some survey rows, if its amount is per head.

    The survey's own column is used if there is one. The census's will do only if the census has
    every sampled domain, since it knows nothing of the rows in any other.
    """
    columns = columns_read([median])
    if columns and set(columns) <= set(model.data.columns):
        traits = traits_by_row(model.data, columns, "survey")
        rows_in_data = survey_of(model).rows[rows]
        return median._with_columns(traits)._for_units(rows_in_data)
    survey_domains = np.arange(len(model.sizes))
    has_every_domain = np.isin(survey_domains, census.slices.survey_domain).all()
    return median._for_units(census.trait_of(rows) if has_every_domain else None)


def check_lines(model: Model, indicators: Sequence[Indicator], notes: list[str]) -> None:
    """Warn if a median that sets a line rests on only some of the survey's rows."""
    for amount, median in _medians_by_amount(indicators).items():
        left_out = int(np.count_nonzero(~_has_responses(model, median)))
        if left_out:
            warn(
                f"The relative line leaves out the {counted(left_out, 'row')} without "
                f"{str(amount)!r}. Unless those are like the others it is biased, and the "
                "errors do not allow for that. If so, give the line as a number.",
                DataWarning,
                notes,
            )


def with_one_line(
    census: Census, indicators: Sequence[Indicator], areas: Array
) -> Iterator[tuple[Sequence[Indicator], Array]]:
    """Group ``areas`` by their thresholds, for a route that needs each threshold as one number.

    A column of thresholds is often constant within areas, as regional poverty lines are. For each
    distinct set of thresholds, this yields the indicators fixed at them, and the areas that have
    them. An area in which a threshold varies is in no group.
    """
    varying = [
        item for item in indicators if isinstance(item, WithThreshold) and item._columns_read()
    ]
    if not varying:
        yield indicators, areas
        return
    thresholds = _constant_thresholds(census, varying, areas)
    for values, group in thresholds.groupby(list(thresholds.columns)):
        fixed: dict[Indicator, Indicator] = {}
        for indicator, value in zip(varying, values, strict=True):
            fixed[indicator] = indicator._with_value(value)
        yield [fixed.get(item, item) for item in indicators], group.index.to_numpy()


def _constant_thresholds(
    census: Census, indicators: Sequence[WithThreshold], areas: Array
) -> pd.DataFrame:
    """Return a row for each of the ``areas`` in which all the indicators' thresholds are constant.

    It has a column for each indicator. The observed units count as well as the unobserved ones.

    A threshold is constant in an area if its least and greatest values there are equal. Such an
    area can use the quicker methods that need one poverty line for all its units.
    """
    trait = census.cells.trait
    if census.observed_trait is not None:
        trait = np.concatenate([trait, census.observed_trait])
    area_of_cell = census.slices.area[census.cells.slice_index]
    area = np.concatenate([area_of_cell, census.observed_area])
    # `value` has the column's distinct thresholds, and `trait` picks one for each cell or unit.
    thresholds = np.column_stack([np.asarray(item.value)[trait] for item in indicators])
    by_area = pd.DataFrame(thresholds).groupby(area)
    lowest = by_area.min().loc[areas]
    highest = by_area.max().loc[areas]
    return lowest[(lowest == highest).all(axis=1)]
