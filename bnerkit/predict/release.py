"""What an office needs beside the figures: flags of their quality, and a record of their making."""

from __future__ import annotations

import numbers
import platform
from collections.abc import Iterator, Mapping, Sequence
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from .. import __version__
from ..display import in_full, number
from ..errors import InputError, check_count, counted
from .indicators import Indicator
from .thresholds import Lined, Relative

CV_LIMITS = (0.2, 0.3)
_MEANINGS = {
    "rmse": "The root mean squared error that the method claims: the typical size of its error",
    "cv": "The rmse over the estimate, as a fraction",
    "lower": "The lower end of the interval",
    "upper": "The upper end of the interval",
    "n": "The units in the sample, of the N in the population",
    "unadjusted": "The estimate before benchmarking",
    "factor": "What benchmarking multiplied the estimate by; for a proportion, its odds",
    "direct": "The estimate from the area's own sample alone",
    "direct_rmse": "Its standard error. From a few units or clusters it is noisy, and often too "
    "small",
    "gain": "The direct_rmse over the rmse. It is as noisy as the former",
    "quality": "Whether to publish, by the rules above",
    "reason": "The rule that applied, or that the area has no sample",
}
_LIBRARIES = (
    "numpy",
    "scipy",
    "pandas",
    "formulaic",
    "statsmodels",
    "pymc",
    "nutpie",
    "matplotlib",
)


def check_rules(cv_limits: Any, min_n: Any) -> tuple[float, float]:
    """Return the CVs above which an estimate needs caution, and is suppressed."""
    check_count("min_n", min_n, 0)
    limits = list(cv_limits) if isinstance(cv_limits, list | tuple) else [cv_limits]
    are_numbers = all(isinstance(own, numbers.Real) for own in limits)
    if len(limits) not in (1, 2) or not are_numbers or not 0 < limits[0] <= limits[-1] <= 1:
        raise InputError(
            "cv_limits must be one or two rising fractions of at most 1, such as (0.2, 0.3) for "
            f"20% and 30%, not {cv_limits!r}."
        )
    return limits[0], limits[-1]


def flagged(table: pd.DataFrame, cv_limits: Any, min_n: int) -> pd.DataFrame:
    """Add the ``quality`` of each estimate, and the ``reason`` for it."""
    caution, suppress = check_rules(cv_limits, min_n)
    cv = table["cv"].mask((table["rmse"] == 0) & (table["n"] >= table["N"]), 0)
    rules = [
        (table["estimate"].isna(), "suppress", "no estimate"),
        (table["n"] < min_n, "suppress", f"n under {min_n}"),
        (cv.isna(), "suppress", "no CV"),
        (cv > suppress, "suppress", f"CV over {100 * suppress:g}%"),
        (cv > caution, "caution", f"CV over {100 * caution:g}%"),
        (table["n"] == 0, "publish", "no sample"),
    ]
    broken, qualities, reasons = zip(*rules, strict=True)
    return table.assign(
        quality=np.select(broken, qualities, "publish"), reason=np.select(broken, reasons, "")
    )


def with_gain(table: pd.DataFrame, direct: pd.DataFrame | None) -> pd.DataFrame:
    """Add the direct estimates, and how many times as large their errors are."""
    cells = pd.MultiIndex.from_frame(table[["domain", "indicator"]])
    own = pd.DataFrame(np.nan, cells, ["estimate", "rmse"])
    if direct is not None:
        own = direct.set_index(["domain", "indicator"]).reindex(cells)
    table = table.assign(direct=own["estimate"].to_numpy(), direct_rmse=own["rmse"].to_numpy())
    # A sample of equal values shows no error, which is not to say that it has none.
    errors = table[["direct_rmse", "rmse"]].where(lambda values: values > 0)
    return table.assign(gain=errors["direct_rmse"] / errors["rmse"])


def with_rules(record: pd.DataFrame, cv_limits: Any, min_n: int) -> pd.DataFrame:
    """Add the rules of the quality flags to some metadata."""
    caution, suppress = check_rules(cv_limits, min_n)
    rules = {
        "caution": f"CV over {100 * caution:g}%",
        "suppress": f"CV over {100 * suppress:g}% or unknown"
        + f", or n under {min_n}" * (min_n > 0),
    }
    return with_section(record, "quality", rules)


def with_meanings(record: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Add what the table's columns hold to some metadata, for a reader without the manual."""
    return with_section(record, "columns", {x: _MEANINGS[x] for x in table if x in _MEANINGS})


def with_section(record: pd.DataFrame, name: str, items: Mapping[str, str]) -> pd.DataFrame:
    """Add items that concern every method to some metadata."""
    rows = pd.DataFrame([("all", name, *pair) for pair in items.items()], columns=record.columns)
    return pd.concat([record, rows], ignore_index=True)


def unsampled_in_words(table: pd.DataFrame) -> str:
    """Say how many areas have no sample; nothing if all have one."""
    sizes = table.groupby("domain", sort=False)["n"].max()
    return (
        f"No sample in {(sizes == 0).sum():,} of {counted(len(sizes), 'area')}: their estimates "
        "rest on the model alone, and have no direct one to check them."
    ) * bool((sizes == 0).any())


def as_text(options: Mapping[str, Any], indicators: Sequence[Indicator]) -> dict[str, str]:
    """Record the options that were set, and the indicators' thresholds."""
    text = {name: _plain(value) for name, value in options.items() if value is not None}
    for item in indicators:
        if isinstance(item, Lined):
            text[f"threshold of {item.name}"] = _threshold(item)
    return text


def _plain(value: Any) -> str:
    if isinstance(value, Mapping | pd.Series | pd.DataFrame):
        shown = [f"{key}: {_plain(own)}" for key, own in list(value.items())[:200]]
        return "{" + ", ".join(shown + ["..."] * (len(value) > 200)) + "}"
    return ", ".join(value) if isinstance(value, list | tuple) else in_full(value)


def _threshold(item: Lined) -> str:
    if isinstance(item.line, Relative):
        return f"{in_full(item.value)}, which is {item.line.fraction:g} of the survey's median"
    return in_full(item.value) if item.line is None else f"the column {item.line}"


def benchmark_lines(benchmarks: pd.DataFrame) -> dict[str, str]:
    """Say in a line what benchmarking did to each indicator."""
    lines = {}
    for name, own in benchmarks.groupby("indicator", sort=False):
        factors = " to ".join(dict.fromkeys(map(number, own["factor"].agg(["min", "max"]))))
        how = own["how"].iloc[0]
        lines[str(name)] = f"{how} {factors}" if how.endswith("ratio") else how
    return lines


def versions() -> Iterator[tuple[str, str]]:
    """Yield the versions of bnerkit, of Python and of the libraries that are installed."""
    yield from (("bnerkit", __version__), ("Python", platform.python_version()))
    for name in _LIBRARIES:
        try:
            yield name, metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
