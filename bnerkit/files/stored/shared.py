"""Row numbers and missing values, which Parquet, Stata, SPSS and SAS files all treat alike."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...errors import InputError
from ..numbers import missing_numbers
from ..request import Request


def row_numbers(n_rows: int, request: Request) -> pd.Index:
    """Return a table's index, which counts from 1. A table without rows is refused."""
    if not n_rows:
        raise InputError(f"{request} has no data: it holds no rows.")
    return pd.RangeIndex(1, n_rows + 1, name="row")


def mask_missing(values: pd.Series, request: Request) -> pd.Series:
    """Set to missing the values that the caller listed in ``missing``."""
    if not request.missing:
        return values
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    is_numeric = dtype.kind in "iuf"
    if not is_numeric:
        return values.mask(values.isin(request.missing))

    # Compare in the column's own precision: in single precision, -99.9 is another number.
    precision = dtype if dtype.kind == "f" else float
    with np.errstate(over="ignore"):
        missing_values = np.array(missing_numbers(request), precision)
    return values.mask(values.isin(missing_values))
