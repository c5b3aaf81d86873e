"""From the argument ``indicators=`` to indicators that know the model's responses.

Users give names such as ``"mean_food"``, indicator objects, or nothing for the paper's targets.
"""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from ..core.arrays import Array
from ..errors import InputError, listing, suggestion
from ..survey.model import Model, survey_of
from .indicator import Indicator, Indicators
from .standard import Mean, MeanOfDefinedRatios, MeanOfRatios, RatioOfMeans


def resolve_indicators(
    indicators: Indicators, model: Model, *, means_only: bool = False
) -> tuple[Indicator, ...]:
    """Turn the user's ``indicators`` argument into indicators for this model.

    With ``means_only``, the default is the responses' means without the two ratios.
    """
    if indicators is None and means_only:
        indicators = [f"mean_{name}" for name in model.responses]
    survey = survey_of(model)
    rows = model.data.index[survey.rows]
    both_can_be_zero = len(survey.zeros) == 2
    return indicators_for(indicators, model.responses, survey.z, rows, both_can_be_zero)


def indicators_for(
    indicators: Indicators,
    responses: tuple[str, ...],
    z: Array,
    rows: pd.Index,
    zeros: bool = False,
) -> tuple[Indicator, ...]:
    """Resolve ``indicators`` for the named responses, whose observed values are ``z`` (n, K).

    ``rows`` labels those n units in messages. With ``zeros``, a unit may have a total of zero, and
    the mean of ratios leaves it out.
    """
    standard = _standard_indicators(responses, zeros)
    if indicators is None:
        means = standard[: len(responses)]
        indicators = standard if _has_shares(z, zeros) else means

    by_name = {indicator.name: indicator for indicator in standard}
    requests = indicators if isinstance(indicators, list | tuple) else [indicators]
    resolved = tuple(_resolve(request, by_name, responses) for request in requests)

    names = [indicator.name for indicator in resolved]
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"Give one or more indicators with different names, not [{listing(names)}]."
        )
    for indicator in resolved:
        for part in indicator._parts():
            part._check_units(z, rows)
    return resolved


def _standard_indicators(responses: tuple[str, ...], zeros: bool) -> list[Indicator]:
    """List the indicators that have names: each mean and, for two responses, the two ratios."""
    standard: list[Indicator] = [Mean(f"mean_{name}", k) for k, name in enumerate(responses)]
    if len(responses) == 2:
        standard.append(MeanOfDefinedRatios() if zeros else MeanOfRatios())
        standard.append(RatioOfMeans())
    return standard


def _has_shares(z: Array, zeros: bool) -> bool:
    """Say whether shares make sense: nothing is negative, and no total is zero unless allowed."""
    if (z < 0).any():
        return False
    return zeros or bool((z.sum(1) != 0).all())


def _resolve(
    request: object, by_name: Mapping[str, Indicator], responses: tuple[str, ...]
) -> Indicator:
    """Turn one name or indicator into an indicator for these responses, or refuse it."""
    if isinstance(request, str):
        if request in by_name:
            return by_name[request]
        about_ratios = "Ratios need two responses. " if len(responses) == 1 else ""
        raise InputError(
            f"This model has no indicator {request!r}. {suggestion(request, by_name)} "
            f"{about_ratios}Others need arguments, as a poverty rate does: "
            f"bk.head_count({responses[0]!r}, 900), or --indicator head_count:{responses[0]}:900."
        )
    if not isinstance(request, Indicator):
        raise InputError(
            f"{request!r} is not an indicator. Give a list of names and indicators, and wrap a "
            "function as bk.Additive(name, function) or bk.NonAdditive(name, function)."
        )
    indicator = request._with_resolved_parts(lambda part: _resolve(part, by_name, responses))
    return indicator._bind(responses)
