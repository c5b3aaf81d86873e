"""What an office needs beside the figures: flags of their quality, and their gain."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from ..core.arrays import Array
from ..errors import InputError, check_count, counted

CV_LIMITS = (0.2, 0.3)
# On fewer degrees of freedom, Student's 95% interval is over 1.6 times as wide as a normal one.
FEWEST_DF = 4


def check_rules(cv_limits: Any, min_n: Any) -> tuple[float, float]:
    """Return the CVs above which an estimate needs caution, and is suppressed."""
    check_count("min_n", min_n, 0)
    limits = list(cv_limits) if isinstance(cv_limits, list | tuple) else [cv_limits]
    are_numbers = all(isinstance(limit, numbers.Real) for limit in limits)
    if len(limits) not in (1, 2) or not are_numbers or not 0 < limits[0] <= limits[-1] <= 1:
        raise InputError(
            "cv_limits must be one or two rising fractions of at most 1, such as (0.2, 0.3) for "
            f"20% and 30%, not {cv_limits!r}."
        )
    return limits[0], limits[-1]


def flagged(table: pd.DataFrame, df: Array, cv_limits: Any, min_n: int) -> pd.DataFrame:
    """Add the ``quality`` of each estimate, whose error has ``df``, and the ``reason`` for it."""
    caution, suppress = check_rules(cv_limits, min_n)
    cv = table["cv"].mask((table["rmse"] == 0) & (table["n"] >= table["N"]), 0)
    # The CV at which a normal interval would be as wide as Student's is.
    is_unsure, widened = df < FEWEST_DF, cv * stdtrit(np.minimum(df, 1e6), 0.975) / ndtri(0.975)
    few = np.array([f"{counted(x, 'degree')} of freedom" for x in range(FEWEST_DF + 1)])
    few = few[np.minimum(df, FEWEST_DF).astype(int)]
    rules = [
        (table["estimate"].isna(), "suppress", "no estimate"),
        (table["n"] < min_n, "suppress", f"n under {min_n}"),
        (table["n"].isna() & (min_n > 0), "suppress", "no n"),
        (cv.isna(), "suppress", "no CV"),
        (cv > suppress, "suppress", f"CV over {100 * suppress:g}%"),
        (is_unsure & (widened > suppress), "suppress", few),
        (cv > caution, "caution", f"CV over {100 * caution:g}%"),
        (is_unsure, "caution", few),
        (table["n"] == 0, "publish", "no sample"),
    ]
    broken, qualities, reasons = zip(*rules, strict=True)
    return table.assign(
        quality=np.select(broken, qualities, "publish"), reason=np.select(broken, reasons, "")
    )


def with_gain(table: pd.DataFrame, direct: pd.DataFrame | None) -> pd.DataFrame:
    """Add the direct estimates, and how many times as large their errors are."""
    cells = pd.MultiIndex.from_frame(table[["domain", "indicator"]])
    beside = pd.DataFrame(np.nan, cells, ["estimate", "rmse"])
    if direct is not None:
        beside = direct.set_index(["domain", "indicator"]).reindex(cells)
    table = table.assign(
        direct=beside["estimate"].to_numpy(), direct_rmse=beside["rmse"].to_numpy()
    )
    # A sample of equal values shows no error, which is not to say that it has none.
    errors = table[["direct_rmse", "rmse"]].where(lambda values: values > 0)
    return table.assign(gain=errors["direct_rmse"] / errors["rmse"])
