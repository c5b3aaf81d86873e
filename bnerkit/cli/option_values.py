"""Parsing command-line values that have parts.

These are indicators such as ``head_count:food:900``, transformations such as ``box-cox:0.5``,
benchmarks such as ``mean_food=5200``, and options for one file such as ``survey=cp1250``.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, TypedDict

import pandas as pd

from ..errors import InputError, listing
from ..files.read import read_table
from ..indicators.amounts import Total, mean
from ..indicators.indicator import Indicator
from ..indicators.inequality import gini, quintile_share_ratio, theil
from ..indicators.poverty import head_count, poverty_gap, ratio_above, squared_poverty_gap
from ..indicators.quantiles import quantile
from ..indicators.thresholds import Relative
from ..results.release import CV_LIMITS
from ..survey.keys import as_key, labels_of_rows
from ..survey.transforms import BoxCox, Log, Transform, resolve_transforms
from .flags import ReadingFlags

# "direct"; a known value for each indicator; or a table of known values with a row for each group.
BenchmarkValues: TypeAlias = str | dict[str, float] | pd.DataFrame


class FileOptions(TypedDict, total=False):
    """The arguments of `read_table` that the flags set for one file."""

    codes: list[str]
    sep: str
    decimal: str
    thousands: str
    encoding: str
    sheet: str
    header_row: Any  # an int, or else the user's text, which `read_table` then refuses
    missing: list[str]


class _IndicatorSyntax(NamedTuple):
    """The function that makes a ready indicator, and the role of each part after its name."""

    make: Callable[..., Indicator]
    roles: list[str]


_READY_INDICATORS = {
    "mean": _IndicatorSyntax(mean, ["RESPONSE"]),
    "head_count": _IndicatorSyntax(head_count, ["RESPONSE", "THRESHOLD"]),
    "poverty_gap": _IndicatorSyntax(poverty_gap, ["RESPONSE", "THRESHOLD"]),
    "squared_poverty_gap": _IndicatorSyntax(squared_poverty_gap, ["RESPONSE", "THRESHOLD"]),
    "quantile": _IndicatorSyntax(quantile, ["RESPONSE", "PROBABILITY"]),
    "gini": _IndicatorSyntax(gini, ["RESPONSE"]),
    "quintile_share_ratio": _IndicatorSyntax(quintile_share_ratio, ["RESPONSE"]),
    "theil": _IndicatorSyntax(theil, ["RESPONSE"]),
    "ratio_above": _IndicatorSyntax(ratio_above, ["THRESHOLD"]),
}
_FILES = ("survey", "population")
# Text that is meant as a number, even if it is a faulty one such as "1,5". It names no column.
_MEANT_AS_NUMBER = re.compile(r"[-+\d.,\s]*([eE][-+]?\d+)?")


def parse_indicators(texts: Sequence[str], responses: Sequence[str] = ()) -> list[str | Indicator]:
    """Parse the values of ``--indicator``, such as ``mean_food`` and ``head_count:food:900``.

    A plain name stays text, for the library to look up. Indicators that would share a name, such
    as one response's head counts at two thresholds, get the last part of their text added to it.
    """
    parsed = {text: _parse_indicator(text, responses) for text in texts}
    objects = {text: item for text, item in parsed.items() if not isinstance(item, str)}
    name_counts = Counter(indicator.name for indicator in objects.values())
    for text, indicator in objects.items():
        if name_counts[indicator.name] > 1:
            last_part = text.split(":")[-1]
            indicator.name += f"_{last_part}"
    return list(parsed.values())


def _parse_indicator(text: str, responses: Sequence[str]) -> str | Indicator:
    """Make the ready indicator that ``KIND:PART[:PART]`` describes. A plain name stays text."""
    kind, _, parts_text = text.partition(":")
    if kind not in _READY_INDICATORS:
        # In mean_RESPONSE, a colon can only be part of the response's name.
        is_plain_name = not parts_text or kind.startswith("mean_")
        if is_plain_name:
            return text
        forms = [_written_form(known_kind) for known_kind in _READY_INDICATORS]
        raise InputError(
            f"--indicator {text!r} is not known. Write one of {listing(forms, len(forms))}."
        )

    make, roles = _READY_INDICATORS[kind]
    # Split from the right, because a response's name may hold a colon.
    parts = parts_text.rsplit(":", maxsplit=len(roles) - 1)
    if len(parts) < len(roles) or "" in parts:
        raise InputError(f"--indicator {text!r} is incomplete. Write {_written_form(kind)}.")

    arguments: list[object] = []
    for role, part in zip(roles, parts, strict=True):
        if role == "RESPONSE":
            arguments.append(_parse_response(part, responses))
        elif role == "THRESHOLD":
            arguments.append(_parse_threshold(part, text))
        else:
            arguments.append(_parse_number(part, text))
    return make(*arguments)


def _written_form(kind: str) -> str:
    """Show how a ready indicator is written, as in ``head_count:RESPONSE:THRESHOLD``."""
    return ":".join([kind, *_READY_INDICATORS[kind].roles])


def _parse_response(part: str, responses: Sequence[str]) -> str | Total:
    """Read a response's name; or ``total``, the responses' sum; or ``total/COLUMN``, per head.

    A response that really has such a name takes precedence.
    """
    amount, _, divisor = part.partition("/")
    if amount == "total" and part not in responses:
        return Total(divisor or None)
    return part


def _parse_threshold(part: str, text: str) -> float | Relative | str:
    """Read a threshold: a percentage of the median, a number, or the name of a column."""
    if part.endswith("%"):
        percentage = _parse_number(part.removesuffix("%"), text)
        return Relative(percentage / 100)
    if _MEANT_AS_NUMBER.fullmatch(part):
        return _parse_number(part, text)
    return part


def _parse_number(part: str, text: str) -> float:
    """Read one ``part`` of a flag's value as a number. An error quotes the whole ``text``."""
    try:
        return float(part)
    except ValueError:
        raise InputError(
            f"{part!r} in {text!r} is not a number. Write it with a decimal point, as in 0.5."
        ) from None


def parse_benchmark(texts: Sequence[str], by: Sequence[str]) -> BenchmarkValues | None:
    """Parse ``--benchmark``: ``direct``, values such as ``mean_food=5200``, or a table's file.

    ``by`` holds the columns of ``--benchmark-by``. A file needs them, and values cannot have them.
    """
    if not texts:
        return None
    if list(texts) == ["direct"]:
        return "direct"
    if len(texts) == 1 and by and _has_file_extension(texts[0]):
        return _read_benchmark_table(texts[0], by)

    value_texts = {}
    for text in texts:
        name, _, value_text = text.rpartition("=")
        if by or not name or name in value_texts:
            raise InputError(
                f"--benchmark {listing(texts)} is not understood. Write direct; or one value for "
                "each indicator, as in mean_food=5200; or, with --benchmark-by, the name of a "
                "table with that column and one for each indicator."
            )
        value_texts[name] = value_text
    return {name: _parse_number(value, f"{name}={value}") for name, value in value_texts.items()}


def _has_file_extension(text: str) -> bool:
    """Say whether text ends like totals.csv, with a letter after its last point, and not 52.5."""
    extension = Path(text).suffix.removeprefix(".")
    return extension[:1].isalpha()


def _read_benchmark_table(path: str, by: Sequence[str]) -> pd.DataFrame:
    """Read known values with a column for each indicator, indexed by the groups of ``by``."""
    table = read_table(path, codes=by)
    labels = labels_of_rows(table, as_key(by, "--benchmark-by"), "table of benchmarks")
    return table.drop(columns=list(by)).set_axis(labels.tolist())


def parse_limits(text: str | None) -> tuple[float, ...]:
    """Parse ``--cv-limits``, such as ``0.2,0.3``, or return the default limits."""
    if text is None:
        return CV_LIMITS
    return tuple(_parse_number(part, text) for part in text.split(","))


def parse_transform(text: str) -> Transform:
    """Parse a transformation's name, ``shifted-log:SHIFT`` or ``box-cox:POWER[:SHIFT]``."""
    name, *parts = text.split(":")
    (with_defaults,) = resolve_transforms(name, responses=1)
    if not parts:
        return with_defaults

    # The classes themselves refuse "auto" where it is not allowed.
    values: list[Any] = [part if part == "auto" else _parse_number(part, text) for part in parts]
    if isinstance(with_defaults, Log) and len(values) == 1:
        return Log(*values)
    if isinstance(with_defaults, BoxCox) and len(values) <= 2:
        return BoxCox(*values)
    raise InputError(
        f"--transform {text!r} has too many parts. Write shifted-log:SHIFT, box-cox:POWER or "
        "box-cox:POWER:SHIFT."
    )


def reading_options(flags: ReadingFlags, file: Literal["survey", "population"]) -> FileOptions:
    """Return the arguments of `read_table` that the flags set for one of the two files."""
    options: FileOptions = {}
    for name in ("sep", "decimal", "thousands", "encoding", "sheet", "header_row"):
        value = _single_value(name, getattr(flags, name), file)
        if value is not None:
            options[name] = value
    if options.get("header_row", "").isdecimal():
        options["header_row"] = int(options["header_row"])

    # These two may have many values, so those for both files and for this one all apply.
    for list_name in ("codes", "missing"):
        shared, for_file = _split_by_file(getattr(flags, list_name), file)
        if shared or for_file:
            options[list_name] = shared + for_file
    return options


def _split_by_file(values: Sequence[str], file: str) -> tuple[list[str], list[str]]:
    """Return the values that are for both files, and those that are written ``FILE=VALUE`` for one.

    Values for the other file are dropped.
    """
    shared = []
    for_file = []
    for value in values:
        prefix, equals_sign, after_prefix = value.partition("=")
        names_a_file = bool(equals_sign) and prefix in _FILES
        if not names_a_file:
            shared.append(value)
        elif prefix == file:
            for_file.append(after_prefix)
    return shared, for_file


def _single_value(name: str, values: Sequence[str], file: str) -> str | None:
    """Return an option's value for one file, or None. The file's own overrides a shared one."""
    shared, for_file = _split_by_file(values, file)
    distinct = list(dict.fromkeys(for_file or shared))
    if len(distinct) > 1:
        flag = "--" + name.replace("_", "-")
        raise InputError(
            f"{flag} has several values ({listing(distinct)}). For one in each file, write "
            f"{flag} 'survey={distinct[0]}' {flag} 'population={distinct[1]}'."
        )
    return distinct[0] if distinct else None
