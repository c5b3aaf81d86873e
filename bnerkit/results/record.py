"""The record of how estimates were made, in words: indicators, options, rules and versions."""

from __future__ import annotations

import platform
from collections.abc import Iterator, Mapping, Sequence
from importlib import metadata
from typing import Any

import pandas as pd

from .. import __version__
from ..display import in_full, number
from ..errors import counted
from ..indicators.indicator import Indicator
from .release import FEWEST_DF, check_rules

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
_LONGEST = 16_000  # characters, of which Excel may count each twice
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


def as_table(method: str, sections: Mapping[str, Mapping[Any, Any]]) -> pd.DataFrame:
    """Lay out sections of metadata as text, with a row for each item.

    A value that a spreadsheet's cell could not hold goes on in further rows.
    """
    rows = [
        (method, name, f"{item}{' (continued)' * bool(start)}", text[start : start + _LONGEST])
        for name, section in sections.items()
        for item, text in zip(section, map(str, section.values()), strict=True)
        for start in range(0, len(text) or 1, _LONGEST)
    ]
    return pd.DataFrame(rows, columns=["method", "section", "item", "value"])


def with_rules(record: pd.DataFrame, cv_limits: Any, min_n: int) -> pd.DataFrame:
    """Add the rules of the quality flags to some metadata."""
    caution, suppress = check_rules(cv_limits, min_n)
    rules = {
        "caution": f"CV over {100 * caution:g}%, or a direct error on under {FEWEST_DF} "
        "degrees of freedom",
        "suppress": f"CV over {100 * suppress:g}% or unknown"
        + f", or n under {min_n}" * (min_n > 0)
        + f". On under {FEWEST_DF} degrees of freedom the CV is first widened, by Student's 95% "
        "quantile over the normal one",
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
    for indicator in indicators:
        text |= indicator._recorded_settings()
    return text


def _plain(value: Any) -> str:
    if isinstance(value, Mapping | pd.Series | pd.DataFrame):
        shown = [f"{key}: {_plain(item)}" for key, item in list(value.items())[:200]]
        return "{" + ", ".join(shown + ["..."] * (len(value) > 200)) + "}"
    return ", ".join(value) if isinstance(value, list | tuple) else in_full(value)


def benchmark_lines(benchmarks: pd.DataFrame) -> dict[str, str]:
    """Say in a line what benchmarking did to each indicator."""
    lines = {}
    for name, of_indicator in benchmarks.groupby("indicator", sort=False):
        factors = " to ".join(
            dict.fromkeys(map(number, of_indicator["factor"].agg(["min", "max"])))
        )
        how = of_indicator["how"].iloc[0]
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


def described(
    indicators: Sequence[Indicator], responses: Sequence[str], unit_weights: str | None
) -> dict[str, tuple[str, str]]:
    """Return a readable name and a sentence for each indicator."""
    counting = f" Each unit counts in proportion to its {unit_weights}." * bool(unit_weights)
    words = {item.name: item._wording(responses) for item in indicators}
    return {name: (title, text + counting) for name, (title, text) in words.items()}
