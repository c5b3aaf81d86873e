"""Giving indicators what they read beside the responses: columns, and the survey's medians."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..data import frames
from ..data.census import Census
from ..data.model import Model, survey_of
from ..errors import DataWarning, counted, warn
from .indicators import Indicator
from .ready import Quantile
from .thresholds import Lined, Relative


def columns_read(indicators: Sequence[Indicator]) -> dict[str, bool]:
    """Return the columns that any of them reads, marked if they must be numbers."""
    pairs = [pair for item in indicators for pair in item._reads().items()]
    return {name: (name, True) in pairs for name, _ in pairs}


def relative_responses(indicators: Sequence[Indicator]) -> list[int]:
    """List the responses whose medians set a line."""
    relative = [item for item in indicators if isinstance(getattr(item, "line", None), Relative)]
    return sorted({item.response for item in relative})  # type: ignore[attr-defined]


def median_of(k: int) -> Quantile:
    """Return the indicator that is the median of response ``k``."""
    median = Quantile("median", "", 0.5)
    median.response = k
    return median


def informed(
    indicators: Sequence[Indicator], traits: pd.DataFrame | None, medians: Callable[[], Array]
) -> tuple[Indicator, ...]:
    """Give each indicator the columns (`Traits`) and the ``medians`` (K,) that it reads."""
    table, once = pd.DataFrame() if traits is None else traits, cache(medians)
    return tuple(item._with_columns(table, once) for item in indicators)


def informed_by_survey(
    indicators: Sequence[Indicator], census: Census, model: Model, unit_weights: str | None
) -> tuple[Indicator, ...]:
    """Do as `informed`, with a census's traits and the survey's medians."""
    return informed(
        indicators,
        census.traits and census.traits.table,
        lambda: SurveyMedians(model, census, unit_weights)(survey_of(model).z[None])[0],
    )


class SurveyMedians:
    """The weighted median of each response, as `direct` takes it, in surveys ``(b, n, K)``."""

    def __init__(self, model: Model, census: Census, unit_weights: str | None) -> None:
        survey, weight = survey_of(model), None
        if unit_weights is not None:
            weight = frames.unit_weights(model.data, unit_weights, "survey")[survey.rows]
        design = survey.weights if model.weights is not None else _sizes_over_samples(model, census)
        if np.ptp(design) > 1e-12 * design.max():
            weight = design * (1 if weight is None else weight)
            weight = weight / weight.sum()  # or whole weights would be read as repeats
        self._weight, self._shown = weight, ~np.isnan(survey.z.T)

    def __call__(self, z: Array) -> Array:
        """Return ``(b, K)``."""
        return np.column_stack(
            [
                median_of(0)._of_domains(
                    [z[:, shown, k]], None if self._weight is None else self._weight[shown]
                )
                for k, shown in enumerate(self._shown)
            ]
        )


def _sizes_over_samples(model: Model, census: Census) -> Array:
    """Return each sorted survey row's N / n, or ones if the census lacks one of its domains."""
    regressors = survey_of(model).regressors
    sizes = np.bincount(census.sampled + 1, census.domain_sizes)[1:]
    if len(sizes) < len(regressors.sizes) or not sizes.all():
        return np.ones(len(regressors.domain))
    return (sizes / regressors.sizes)[regressors.domain]


def check_lines(model: Model, indicators: Sequence[Indicator], notes: list[str]) -> None:
    """Warn if a median that sets a line rests on only some of the survey's rows."""
    for k in relative_responses(indicators):
        if lacking := int(np.isnan(survey_of(model).z[:, k]).sum()):
            warn(
                f"The relative line leaves out the {counted(lacking, 'row')} without "
                f"{model.responses[k]!r}. Unless those are like the others it is biased, and the "
                "errors do not allow for that. If so, give the line as a number.",
                DataWarning,
                notes,
            )


def with_one_line(
    census: Census, indicators: Sequence[Indicator], areas: Array
) -> Iterator[tuple[Sequence[Indicator], Array]]:
    """Yield sets of ``areas`` whose units all have the same lines, and the indicators at those."""
    varying = [item for item in indicators if isinstance(item, Lined) and item._reads()]
    if not varying:
        yield indicators, areas
        return
    trait = np.concatenate(
        [x for x in (census.cells.trait, census.observed_trait) if x is not None]
    )
    by_area = pd.DataFrame(np.column_stack([item.value[trait] for item in varying])).groupby(
        np.r_[census.area[census.cells.domain], census.observed_area]
    )
    lines, highest = by_area.min().loc[areas], by_area.max().loc[areas]
    lines = lines[(lines == highest).all(axis=1)]
    for values, rows in lines.groupby(list(lines)):
        fixed = {item: item._fixed(value) for item, value in zip(varying, values, strict=True)}
        yield [fixed.get(item, item) for item in indicators], rows.index.to_numpy()  # type: ignore[call-overload]
