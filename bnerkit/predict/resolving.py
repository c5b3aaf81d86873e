"""From the user's ``indicators`` argument to indicators for a model."""

from __future__ import annotations

import pandas as pd

from ..core.matrices import Array
from ..data.model import Model, survey_of
from ..errors import InputError, in_rows, listing, suggestion
from .indicators import Indicator, Indicators, Mean, MeanOfDefinedRatios, MeanOfRatios, RatioOfMeans


def resolve_indicators(
    indicators: Indicators, model: Model, *, means_only: bool = False
) -> tuple[Indicator, ...]:
    """Turn the user's ``indicators`` argument into indicators for this model."""
    if indicators is None and means_only:
        indicators = [f"mean_{name}" for name in model.responses]
    survey = survey_of(model)
    rows = model.data.index[survey.rows]
    return indicators_for(indicators, model.responses, survey.z, rows, len(survey.zeros) == 2)


def indicators_for(
    indicators: Indicators,
    responses: tuple[str, ...],
    z: Array,
    rows: pd.Index,
    zeros: bool = False,
) -> tuple[Indicator, ...]:
    """Resolve ``indicators`` for responses with the values ``z`` in the labelled rows.

    With ``zeros``, a unit may have a total of zero, and A_d leaves it out.
    """
    standard: list[Indicator] = [Mean(f"mean_{r}", k) for k, r in enumerate(responses)]
    if len(responses) == 2:
        standard += [MeanOfDefinedRatios() if zeros else MeanOfRatios(), RatioOfMeans()]
    has_shares = not (z < 0).any() and (zeros or z.sum(1).all())
    if indicators is None:
        indicators = standard if has_shares else standard[: z.shape[1]]

    by_name = {indicator.name: indicator for indicator in standard}
    resolved = []
    for item in indicators if isinstance(indicators, list | tuple) else [indicators]:
        if isinstance(item, str) and item not in by_name:
            raise InputError(
                f"This model has no indicator {item!r}. {suggestion(item, by_name)} "
                + "Ratios need two responses. " * (len(responses) == 1)
                + "Others need arguments, as a poverty rate does: "
                f"bk.head_count({responses[0]!r}, 900), or --indicator "
                f"head_count:{responses[0]}:900."
            )
        if not isinstance(item, str | Indicator):
            raise InputError(
                f"{item!r} is not an indicator. Give a list of names and indicators, and wrap a "
                "function as bk.Additive(name, function) or bk.NonAdditive(name, function)."
            )
        resolved.append(by_name[item] if isinstance(item, str) else item._bind(responses))
    names = [indicator.name for indicator in resolved]
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"Give one or more indicators with different names, not [{listing(names)}]."
        )
    if any(isinstance(item, MeanOfRatios) for item in resolved) and not z.sum(1).all():
        raise InputError(
            f"The two responses sum to zero {in_rows(rows[z.sum(1) == 0])}, so those units have "
            "no ratio. Drop the rows, leave out 'mean_of_ratios', or use zeros=True, under which "
            "it is the mean over the other units."
        )
    return tuple(resolved)
