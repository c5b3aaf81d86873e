"""Giving indicators what they read beside the responses: columns, and the survey's medians.

Under a relative line, a bootstrap replicate predicts with its own survey's median, and its truth
uses its population's. In a posterior draw the line follows the drawn population's median. It is
moved to centre on the survey's, and gets an error as large as that move, as under a direct
benchmark.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence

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


def medians_read(indicators: Sequence[Indicator]) -> list[Indicator]:
    """List the medians that set their lines, each once. `Batch.medians` has them in this order."""
    return list(_medians_by_amount(indicators).values())


def _medians_by_amount(indicators: Sequence[Indicator]) -> dict[Hashable, Indicator]:
    """Return the medians that set their lines, by the response or `Total` whose median each is."""
    medians: dict[Hashable, Indicator] = {}
    for indicator in indicators:
        medians |= indicator._medians_read()
    return medians


def informed(
    indicators: Sequence[Indicator],
    traits: pd.DataFrame | None,
    values_of: Callable[[Sequence[Indicator]], Array],
) -> tuple[Indicator, ...]:
    """Give each indicator the columns (`Traits`) that it reads, and any median.

    ``values_of`` the indicators are those of their `medians_read`, ``(M,)``.
    """
    table = pd.DataFrame() if traits is None else traits
    indicators = [item._with_columns(table) for item in indicators]
    amounts = list(_medians_by_amount(indicators))
    values = values_of(indicators) if amounts else np.empty(0)
    return tuple(item._with_medians(values, amounts) for item in indicators)


def informed_by_survey(
    indicators: Sequence[Indicator], census: Census, model: Model, unit_weights: str | None
) -> tuple[Indicator, ...]:
    """Do as `informed`, with a census's traits and the survey's medians."""
    z = survey_of(model).z[None]
    return informed(
        indicators,
        census.traits and census.traits.table,
        lambda items: SurveyMedians(model, census, unit_weights, items)(z)[0],
    )


class SurveyMedians:
    """The `medians_read` by some indicators, as `direct` takes them, in surveys ``(b, n, K)``."""

    def __init__(
        self,
        model: Model,
        census: Census,
        unit_weights: str | None,
        indicators: Sequence[Indicator],
    ) -> None:
        survey, weight = survey_of(model), None
        if unit_weights is not None:
            weight = frames.unit_weights(model.data, unit_weights, "survey")[survey.rows]
        design = survey.weights if model.weights is not None else _sizes_over_samples(model, census)
        if np.ptp(design) > 1e-12 * design.max():
            weight = design * (1 if weight is None else weight)
            weight = weight / weight.sum()  # or whole weights would be read as repeats
        self._medians = []
        for median in medians_read(indicators):
            rows = np.flatnonzero(_shows(model, median))
            placed = _in_survey(median, model, census, rows)
            self._medians.append((placed, rows, None if weight is None else weight[rows]))

    def __call__(self, z: Array) -> Array:
        """Return ``(b, M)``."""
        by_response = np.moveaxis(z, -1, 0)
        return np.column_stack(
            [
                x._area_values(list(by_response[..., rows]), weight)
                for x, rows, weight in self._medians
            ]
        )


def _shows(model: Model, indicator: Indicator) -> Array:
    """Mark the sorted survey rows that have all the responses that an indicator reads."""
    read = survey_of(model).z[:, responses_read(indicator, len(model.responses))]
    return ~np.isnan(read.sum(1))


def _in_survey(median: Indicator, model: Model, census: Census, rows: Array) -> Indicator:
    """Set a median up for some sorted survey rows. The census knows only those of its domains."""
    columns = columns_read([median])
    if columns and set(columns) <= set(model.data.columns):
        traits = traits_by_row(model.data, columns, "survey")
        return median._with_columns(traits)._for_units(survey_of(model).rows[rows])
    has_all = np.isin(np.arange(len(model.sizes)), census.sampled).all()
    return median._for_units(census.trait_of(rows) if has_all else None)


def _sizes_over_samples(model: Model, census: Census) -> Array:
    """Return each sorted survey row's N / n, or ones if the census lacks one of its domains."""
    regressors = survey_of(model).regressors
    sizes = np.bincount(census.sampled + 1, census.domain_sizes)[1:]
    if len(sizes) < len(regressors.sizes) or not sizes.all():
        return np.ones(len(regressors.domain))
    return (sizes / regressors.sizes)[regressors.domain]


def check_lines(model: Model, indicators: Sequence[Indicator], notes: list[str]) -> None:
    """Warn if a median that sets a line rests on only some of the survey's rows."""
    for amount, median in _medians_by_amount(indicators).items():
        if lacking := int((~_shows(model, median)).sum()):
            warn(
                f"The relative line leaves out the {counted(lacking, 'row')} without "
                f"{str(amount)!r}. Unless those are like the others it is biased, and the "
                "errors do not allow for that. If so, give the line as a number.",
                DataWarning,
                notes,
            )


def with_one_line(
    census: Census, indicators: Sequence[Indicator], areas: Array
) -> Iterator[tuple[Sequence[Indicator], Array]]:
    """Yield sets of ``areas`` whose units all have the same lines, and the indicators at those."""
    varying = [
        item for item in indicators if isinstance(item, WithThreshold) and item._columns_read()
    ]
    if not varying:
        yield indicators, areas
        return
    trait = np.concatenate(
        [x for x in (census.cells.trait, census.observed_trait) if x is not None]
    )
    by_area = pd.DataFrame(
        np.column_stack([np.asarray(item.value)[trait] for item in varying])
    ).groupby(np.r_[census.area[census.cells.domain], census.observed_area])
    lines, highest = by_area.min().loc[areas], by_area.max().loc[areas]
    lines = lines[(lines == highest).all(axis=1)]
    for values, rows in lines.groupby(list(lines)):
        fixed = {item: item._with_value(value) for item, value in zip(varying, values, strict=True)}
        yield [fixed.get(item, item) for item in indicators], rows.index.to_numpy()  # type: ignore[call-overload]
