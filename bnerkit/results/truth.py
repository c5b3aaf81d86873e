"""`true_values`: the indicators of a population whose responses are all known.

A simulation study judges estimates against these. Shapes in this file: N units in the population,
A areas and K responses.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..census.groups import Groups, areas_of_rows
from ..census.traits import traits_by_row
from ..core.arrays import Array
from ..errors import InputError, listing
from ..indicators.indicator import Indicator, Indicators, columns_read
from ..indicators.lines import informed, medians_read
from ..indicators.ratio import warn_of_empty_ratios
from ..indicators.resolving import indicators_for
from ..survey import frames
from ..survey.keys import Columns, as_key
from .table import with_key_columns


def true_values(
    data: frames.InputTable,
    responses: str | Sequence[str],
    *,
    domain: Columns,
    indicators: Indicators = None,
    groups: Groups = None,
    unit_weights: str | None = None,
    zeros: bool = False,
) -> pd.DataFrame:
    """Compute indicators from every unit of a population, to judge estimates against.

    Parameters
    ----------
    data : pandas, polars or Arrow table
        One row per unit, with the responses.
    responses : str or list of str
        The columns of the responses.
    domain : str or list of str
        The column, or columns, that name each unit's domain.
    indicators, groups, unit_weights
        As in `Fit.predict`. A `Relative` line is a fraction of this population's own median.
    zeros : bool
        As under ``Model(zeros=True)``, let the mean of ratios leave out the units whose two
        responses are zero.

    Returns
    -------
    pandas.DataFrame
        The columns ``domain``, ``indicator`` and ``value``, as `compare` takes them.

    Examples
    --------
    >>> import bnerkit as bk, pandas as pd
    >>> units = pd.DataFrame({"town": ["a", "a", "b"], "income": [10.0, 20.0, 40.0]})
    >>> bk.true_values(units, "income", domain="town")["value"].tolist()
    [15.0, 40.0]
    """
    names = (responses,) if isinstance(responses, str) else tuple(responses)
    frame = frames.as_frame(data, "population")
    areas = areas_of_rows(frame, as_key(domain, "domain"), groups)
    frames.require_columns(frame, names, "population")
    frames.refuse_missing(frame, names, "population")
    z = np.array([frames.to_numbers(frame[name], "population") for name in names])
    chosen = indicators_for(indicators, names, z.T, frame.index, zeros)

    weight = None
    if unit_weights is not None:
        weight = frames.unit_weights(frame, unit_weights, "population")
    population = _KnownPopulation(z, weight, areas.area)

    # Give the indicators the further columns that they read, and the medians that set their lines.
    traits = traits_by_row(frame, columns_read(chosen), "population")
    chosen = informed(chosen, traits, population.medians)

    has_no_weight = np.bincount(areas.area, weights=weight) == 0
    if has_no_weight.any():
        raise InputError(
            f"{unit_weights!r} is zero for every unit of {listing(areas.labels[has_no_weight])}, "
            "so those domains have no indicators. Remove their rows."
        )
    values = np.column_stack([population.values_by_area(indicator) for indicator in chosen])
    warn_of_empty_ratios(chosen, values, areas.labels, None)
    table = pd.DataFrame(
        {
            "domain": areas.labels.repeat(len(chosen)),
            "indicator": [indicator.name for indicator in chosen] * len(areas.labels),
            "value": values.ravel(),
        }
    )
    return with_key_columns(table, areas.key_columns)


@dataclass(frozen=True)
class _KnownPopulation:
    """All the units of a population, with their responses.

    Attributes
    ----------
    z : (K, N)
        The responses.
    weight : (N,) or None
        How much each unit counts for in an indicator, or None if all count alike.
    area : (N,)
        The position of each unit's area.
    """

    z: Array
    weight: Array | None
    area: Array

    @property
    def all_rows(self) -> Array:
        """The positions of all the units."""
        return np.arange(len(self.area))

    def value(self, indicator: Indicator, rows: Array) -> float:
        """Return the indicator of the units at the positions ``rows``, taken as one area."""
        weight = None if self.weight is None else self.weight[rows]
        z = list(self.z[:, None, rows])  # an indicator takes each response as (draws, units)
        return indicator._for_units(rows)._area_values(z, weight).item()

    def medians(self, indicators: Sequence[Indicator]) -> Array:
        """Return the whole population's medians that set these indicators' poverty lines."""
        return np.array([self.value(median, self.all_rows) for median in medians_read(indicators)])

    def values_by_area(self, indicator: Indicator) -> Array:
        """Return the indicator of every area, ``(A,)``."""
        if indicator._is_ratio_of_sums:
            # Means and ratios need only two sums, which all the areas can take at once.
            for_all_units = indicator._for_units(self.all_rows)
            numerator, denominator = for_all_units._ratio_parts(list(self.z), self.weight)
            return indicator._divide(self._area_totals(numerator), self._area_totals(denominator))

        area_ends = np.bincount(self.area).cumsum()
        rows_by_area = np.split(np.argsort(self.area), area_ends[:-1])
        return np.array([self.value(indicator, rows) for rows in rows_by_area])

    def _area_totals(self, values: Array) -> Array:
        """Return each area's weighted sum ``(A,)`` of the units' ``values`` ``(N,)``."""
        weighted_values = values if self.weight is None else values * self.weight
        return np.bincount(self.area, weights=weighted_values)
