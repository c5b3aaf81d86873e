"""The true indicators of a population whose responses are all known."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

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
from .table import with_parts


def true_values(
    data: Any,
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
    domain : str or list of str
    indicators, groups, unit_weights
        As in `Fit.predict`. A `Relative` line is a fraction of this population's own median.
    zeros : bool
        As under ``Model(zeros=True)``, let A_d leave out the units whose two responses are zero.

    Returns
    -------
    pandas.DataFrame
        The columns ``domain``, ``indicator`` and ``value``, as `compare` takes them.
    """
    names = (responses,) if isinstance(responses, str) else tuple(responses)
    frame = frames.as_frame(data, "population")
    codes, labels, parts = areas_of_rows(frame, as_key(domain, "domain"), groups)
    frames.require_columns(frame, names, "population")
    frames.refuse_missing(frame, names, "population")
    z = np.array([frames.to_numbers(frame[name], "population") for name in names])
    asked = indicators_for(indicators, names, z.T, frame.index, zeros)
    weight = None
    if unit_weights is not None:
        weight = frames.unit_weights(frame, unit_weights, "population")
    traits, trait = traits_by_row(frame, columns_read(asked), "population"), np.arange(len(frame))

    def value_of(indicator: Indicator, rows: Array) -> float:
        unit_weight = None if weight is None else weight[rows]
        return indicator._for_units(rows)._area_values(list(z[:, None, rows]), unit_weight).item()

    asked = informed(
        asked, traits, lambda items: np.array([value_of(x, trait) for x in medians_read(items)])
    )
    totals, columns = np.bincount(codes, weight), []
    if not totals.all():
        raise InputError(
            f"{unit_weights!r} is zero for every unit of {listing(labels[totals == 0])}, so those "
            "domains have no indicators. Remove their rows."
        )
    for indicator in asked:
        if indicator._is_ratio_of_sums:
            terms = indicator._for_units(trait)._ratio_parts(list(z), weight)
            sums = (np.bincount(codes, x if weight is None else x * weight) for x in terms)
            columns.append(indicator._divide(*sums))
        else:
            by_area = np.split(np.argsort(codes), np.bincount(codes).cumsum()[:-1])
            columns.append(np.array([value_of(indicator, rows) for rows in by_area]))
    warn_of_empty_ratios(asked, np.column_stack(columns), labels, None)
    table = pd.DataFrame(
        {
            "domain": labels.repeat(len(asked)),
            "indicator": [indicator.name for indicator in asked] * len(labels),
            "value": np.column_stack(columns).ravel(),
        }
    )
    return with_parts(table, parts)
