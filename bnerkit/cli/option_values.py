"""Command-line values that have parts: indicators, transformations and options for one file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..data.transforms import BoxCox, Log, Transform, resolve_transforms
from ..errors import InputError, listing
from ..predict import ready
from ..predict.indicators import Indicator

_READY: dict[str, tuple[Callable[..., Indicator], list[str]]] = {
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


def parse_indicators(texts: Sequence[str]) -> list[str | Indicator]:
    """Read names such as ``mean_food``, and ready indicators such as ``head_count:food:900``."""
    parsed = {text: _indicator(text) for text in texts}
    uses = Counter(item.name for item in parsed.values() if isinstance(item, Indicator))
    for text, item in parsed.items():
        if isinstance(item, Indicator) and uses[item.name] > 1:
            item.name += f"_{text.rpartition(':')[2]}"  # one response at several thresholds
    return list(parsed.values())


def _indicator(text: str) -> str | Indicator:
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
    pairs = zip(wanted, given, strict=True)
    return make(*(part if role == "RESPONSE" else _number(part, text) for role, part in pairs))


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
        own = [value for prefix, sign, value in parts if sign and prefix == file]
        shared = ["".join(part) for part in parts if not (part[1] and part[0] in _FILES)]
        chosen = [*shared, *own] if name in _REPEATABLE else list(dict.fromkeys(own or shared))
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
