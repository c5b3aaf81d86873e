"""Indicators in words, for a reader who did not ask for them."""

from __future__ import annotations

from collections.abc import Sequence

from ..display import number
from . import ready
from .indicators import Additive, Indicator, Mean, RatioOfMeans, is_ratio
from .thresholds import Lined, Relative

_OF_ONE_RESPONSE: dict[type, tuple[str, str]] = {
    ready.HeadCount: ("Head count", "The proportion of units whose {z} is below {line}."),
    ready.PovertyGap: (
        "Poverty gap",
        "The mean shortfall of {z} below {line}, as a fraction of it.",
    ),
    ready.SquaredPovertyGap: (
        "Squared poverty gap",
        "The mean squared shortfall of {z} below {line}, which weighs the poorest most.",
    ),
    ready.Quantile: ("Quantile", "The value of {z} below which {percent:g}% of the units lie."),
    ready.Gini: (
        "Gini coefficient",
        "Inequality in {z}: 0 if all are equal, 1 if one unit has it all.",
    ),
    ready.Theil: (
        "Theil index",
        "Inequality in {z}: 0 if all are equal, and more as it is concentrated.",
    ),
    ready.QuintileShareRatio: (
        "Quintile share ratio",
        "The total {z} of the highest fifth of the units, over that of the lowest fifth.",
    ),
}


def described(
    indicators: Sequence[Indicator], responses: Sequence[str], unit_weights: str | None
) -> dict[str, tuple[str, str]]:
    """Return a readable name and a sentence for each indicator."""
    counting = f" Each unit counts in proportion to its {unit_weights}." * bool(unit_weights)
    words = {item.name: _describe(item, responses) for item in indicators}
    return {name: (title, text + counting) for name, (title, text) in words.items()}


def _describe(item: Indicator, responses: Sequence[str]) -> tuple[str, str]:
    z, share = responses[getattr(item, "response", 0)], f"{responses[0]} in {' + '.join(responses)}"
    line = _line(item) if isinstance(item, Lined) else ""
    if isinstance(item, Mean):
        return f"Mean of {z}", f"The average {z} of the area's units."
    if isinstance(item, RatioOfMeans):
        return (
            "Ratio of means",
            f"The share of {share}, in the area's totals. Large units count for more.",
        )
    if is_ratio(item):
        return "Mean of ratios", f"Each unit's own share of {share}, averaged over the units."
    if isinstance(item, ready.RatioAbove):
        return (
            "Proportion with a high share",
            f"The proportion of units whose share of {share} is above {line}.",
        )
    if type(item) in _OF_ONE_RESPONSE:
        title, text = _OF_ONE_RESPONSE[type(item)]
        percent = 100 * item.value if isinstance(item, ready.Quantile) else 0
        return f"{title} of {z}", text.format(z=z, line=line, percent=percent)
    kind = (
        "The mean of a function of each unit"
        if isinstance(item, Additive)
        else "A function of all the units"
    )
    return item.name, f"{kind}, written for this analysis."


def _line(item: Lined) -> str:
    if isinstance(item.line, Relative):
        return f"{number(item.value)} ({100 * item.line.fraction:g}% of the survey's median)"
    return number(item.value) if item.line is None else f"each unit's own {item.line}"
