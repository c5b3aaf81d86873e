"""The columns that the tables of all methods share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..core.matrices import Array
from ..data.census import Census
from .indicators import Indicator

# A user's own column of one of these names must not be overwritten by it later.
_ADDED_LATER = ("unadjusted", "factor", "direct", "direct_rmse", "gain", "quality", "reason")


def make_table(
    census: Census,
    indicators: Sequence[Indicator],
    method: str,
    uncertainty: str,
    estimate: Array,
    rmse: Array,
    lower: Array,
    upper: Array,
) -> pd.DataFrame:
    """Lay out arrays ``(A, indicators)`` in the columns that all methods share."""
    count = len(indicators)
    whole = census.cells.whole and not (census.sizes % 1).any()
    sizes = census.sizes.astype(np.int64) if whole else census.sizes
    cv = np.divide(rmse, np.abs(estimate), out=np.full(rmse.shape, np.nan), where=estimate != 0)
    table = pd.DataFrame(
        {
            "domain": census.labels.repeat(count),
            "indicator": [indicator.name for indicator in indicators] * len(census.labels),
            "method": method,
            "estimate": estimate.ravel(),
            "rmse": rmse.ravel(),
            "cv": cv.ravel(),
            "lower": lower.ravel(),
            "upper": upper.ravel(),
            "uncertainty": uncertainty,
            "n": census.sample_sizes.repeat(count),
            "N": sizes.repeat(count),
        }
    )
    return with_parts(table, census.parts)


def with_parts(table: pd.DataFrame, parts: pd.DataFrame | None) -> pd.DataFrame:
    """Append the columns that together name each domain, so that the table can be joined back."""
    if parts is None:
        return table
    repeated = parts.iloc[np.arange(len(table)) * len(parts) // len(table)].set_axis(table.index)
    return table.join(
        repeated.rename(columns=lambda name: name + "_code" * (name in (*table, *_ADDED_LATER)))
    )
