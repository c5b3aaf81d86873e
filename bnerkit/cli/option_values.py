"""Command-line values that have parts: indicators, transformations and options for one file."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError, listing
from ..files.read import read_table
from ..indicators import ready
from ..indicators.base import Indicator
from ..indicators.thresholds import Relative
from ..results.release import CV_LIMITS
from ..survey.keys import as_key, labels_of_rows
from ..survey.transforms import BoxCox, Log, Transform, resolve_transforms

_READY: dict[str, tuple[Callable[..., Indicator], list[str]]] = {
    "mean": (ready.mean, ["RESPONSE"]),
    "head_count": (ready.head_count, ["RESPONSE", "THRESHOLD"]),
    "poverty_gap": (ready.poverty_gap, ["RESPONSE", "THRESHOLD"]),
    "squared_poverty_gap": (ready.squared_poverty_gap, ["RESPONSE", "THRESHOLD"]),
    "quantile": (ready.quantile, ["RESPONSE", "PROBABILITY"]),
    "gini": (ready.gini, ["RESPONSE"]),
    "quintile_share_ratio": (ready.quintile_share_ratio, ["RESPONSE"]),
    "theil": (ready.theil, ["RESPONSE"]),
    "ratio_above": (ready.ratio_above, ["THRESHOLD"]),
}
_FILES = ("survey", "population")
_REPEATABLE = ("missing", "codes")


def parse_indicators(texts: Sequence[str], responses: Sequence[str] = ()) -> list[str | Indicator]:
    """Read names such as ``mean_food``, and ready indicators such as ``head_count:food:900``.

    In place of a response, ``total`` or ``total/COLUMN`` is a `Total`, unless one has that name.
    """
    parsed = {text: _indicator(text, responses) for text in texts}
    uses = Counter(item.name for item in parsed.values() if isinstance(item, Indicator))
    for text, item in parsed.items():
        if isinstance(item, Indicator) and uses[item.name] > 1:
            item.name += f"_{text.rpartition(':')[2]}"  # one response at several thresholds
    return list(parsed.values())


def _indicator(text: str, responses: Sequence[str]) -> str | Indicator:
    kind, _, rest = text.partition(":")
    if kind not in _READY:
        if rest and not kind.startswith("mean_"):
            forms = (":".join([name, *parts]) for name, (_, parts) in _READY.items())
            raise InputError(
                f"--indicator {text!r} is not known. Write one of {listing(forms, len(_READY))}."
            )
        return text
    make, wanted = _READY[kind]
    given = rest.rsplit(":", len(wanted) - 1)  # a response's name may hold a colon
    if len(given) < len(wanted) or not all(given):
        raise InputError(f"--indicator {text!r} is incomplete. Write {':'.join([kind, *wanted])}.")
    arguments = [_argument(role, part, text) for role, part in zip(wanted, given, strict=True)]
    amount, _, per = given[0].partition("/")
    if wanted[0] == "RESPONSE" and amount == "total" and given[0] not in responses:
        arguments[0] = ready.Total(per or None)
    return make(*arguments)


def _argument(role: str, part: str, text: str) -> Any:
    """Read a threshold as a number, a percentage of the median, or the name of a column."""
    if role == "THRESHOLD" and part.endswith("%"):
        return Relative(_number(part[:-1], text) / 100)
    is_name = role == "THRESHOLD" and not re.fullmatch(r"[-+\d.,\s]*([eE][-+]?\d+)?", part)
    return part if is_name or role == "RESPONSE" else _number(part, text)


def parse_benchmark(texts: Sequence[str], by: Sequence[str]) -> Any:
    """Read ``direct``, values such as ``mean_food=5200``, or the name of a table of values."""
    if not texts or list(texts) == ["direct"]:
        return texts[0] if texts else None
    if len(texts) == 1 and by and Path(texts[0]).suffix[1:2].isalpha():
        table = read_table(texts[0], codes=by)
        labels = labels_of_rows(table, as_key(by, "--benchmark-by"), "table of benchmarks")
        return table.drop(columns=list(by)).set_axis(labels.tolist())
    pairs = [text.rpartition("=") for text in texts]
    if by or not all(name for name, _, _ in pairs) or len({p[0] for p in pairs}) < len(pairs):
        raise InputError(
            f"--benchmark {listing(texts)} is not understood. Write direct; or one value for each "
            "indicator, as in mean_food=5200; or, with --benchmark-by, the name of a table with "
            "that column and one for each indicator."
        )
    return {name: _number(value, f"{name}={value}") for name, _, value in pairs}


def parse_limits(text: str | None) -> Any:
    """Read one or two limits of the CV, such as ``0.2,0.3``."""
    return CV_LIMITS if text is None else tuple(_number(part, text) for part in text.split(","))


def parse_transform(text: str) -> Transform:
    """Read a transformation's name, ``shifted-log:SHIFT`` or ``box-cox:POWER[:SHIFT]``."""
    kind, *given = text.split(":")
    (named,) = resolve_transforms(kind, 1)
    if not given:
        return named
    values: list[Any] = [part if part == "auto" else _number(part, text) for part in given]
    if isinstance(named, Log) and len(values) == 1:
        return Log(*values)
    if isinstance(named, BoxCox) and len(values) <= 2:
        return BoxCox(*values)
    raise InputError(
        f"--transform {text!r} has too many parts. Write shifted-log:SHIFT, box-cox:POWER or "
        "box-cox:POWER:SHIFT."
    )


def _number(part: str, text: str) -> float:
    try:
        return float(part)
    except ValueError:
        raise InputError(
            f"{part!r} in {text!r} is not a number. Write it with a decimal point, as in 0.5."
        ) from None


def reading_options(given: Mapping[str, Sequence[str] | None], file: str) -> dict[str, Any]:
    """Return `read_table`'s options for one file; ``survey=`` or ``population=`` limits a value."""
    options: dict[str, Any] = {}
    for name, values in given.items():
        parts = [value.partition("=") for value in values or ()]
        for_file = [value for prefix, sign, value in parts if sign and prefix == file]
        shared = ["".join(part) for part in parts if not (part[1] and part[0] in _FILES)]
        chosen = (
            [*shared, *for_file] if name in _REPEATABLE else list(dict.fromkeys(for_file or shared))
        )
        if name not in _REPEATABLE and len(chosen) > 1:
            flag = f"--{name.replace('_', '-')}"
            raise InputError(
                f"{flag} has several values ({listing(chosen)}). For one in each file, write "
                f"{flag} 'survey={chosen[0]}' {flag} 'population={chosen[1]}'."
            )
        if chosen:
            options[name] = chosen if name in _REPEATABLE else chosen[0]
    if options.get("header_row", "").isdecimal():
        options["header_row"] = int(options["header_row"])
    return options
