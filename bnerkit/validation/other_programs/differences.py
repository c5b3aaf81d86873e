"""Finds out whether another program fitted other rows, responses, domains or covariates.

The evidence is a report's entries ``rows`` and ``fingerprint`` (see `fingerprints.py`). Only a
clear difference is named. A slight one, such as rounding in the data, is left to the checks of the
fit's figures.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...errors import counted, listing
from ...survey.model import Model, survey_of
from .fingerprints import Fingerprint, ResponseSummary, match_design, summarise_response

# Summaries of a response count as different beyond the first gap, in standard deviations. Within
# the second they count as identical, and only then will the two programs' waves surely agree.
_DIFFERENT_RESPONSE = 1e-3
_IDENTICAL_RESPONSE = 1e-10
DIFFERENT_DESIGN = 0.01  # the gap of a `DesignMatch` beyond which the covariates differ


class ResponseScale(NamedTuple):
    """A scale on which another program may have been given a response by mistake."""

    function: Callable[[Array], Array]
    cause: str  # the mistake and its remedy


OTHER_SCALES = (
    ResponseScale(
        np.asarray,
        "The response was not logged, or transformed in any way. Fit it on the model's scale, or "
        'validate it with transform="identity" (--transform identity).',
    ),
    ResponseScale(
        np.log10,
        "The response was logged to base 10. Fit it on the model's scale: bnerkit's \"log\" is the "
        "natural logarithm.",
    ),
    ResponseScale(
        np.log,
        "The response was logged, but the model has another transformation. Fit it on the model's "
        'scale, or validate it with transform="log" (--transform log).',
    ),
)


def find_difference(
    model: Model, rows: float | None, expression: str, fingerprint: Fingerprint | None
) -> str | None:
    """Describe how the fit's data or terms differ from the model's, or return None if they don't.

    ``rows`` counts the response values that were fitted, and ``expression`` is the left side of the
    other program's formula. Whatever is None goes unchecked.
    """
    our_rows = int(np.isfinite(survey_of(model).y).sum())
    if rows is not None and rows != our_rows:
        return _explain_other_rows(model, rows, our_rows)
    if fingerprint is None:
        return None

    ours = _summaries_on_scale(model, survey_of(model).y)
    theirs = _paired_with(ours, fingerprint.responses)
    pairs = list(zip(ours, theirs, strict=True))
    gap_in_values = max(our.gap_in_values(their) for our, their in pairs)
    if gap_in_values > _DIFFERENT_RESPONSE:
        return _explain_other_responses(model, ours, fingerprint.responses, expression)

    # `between` measures the spread of the domain means, so it changes with the grouping.
    gap_in_domains = max(abs(our.between - their.between) for our, their in pairs)
    if gap_in_domains > _DIFFERENT_RESPONSE:
        return (
            "Other domains were used: the responses are the same, but are grouped differently. "
            "Give both programs the same column of domains."
        )
    has_same_waves = max(gap_in_values, gap_in_domains) < _IDENTICAL_RESPONSE
    return _find_other_covariates(model, fingerprint, has_same_waves=has_same_waves)


def _explain_other_rows(model: Model, rows: float, our_rows: int) -> str:
    """Say that the numbers of rows differ, and where to look for the reason."""
    cause = (
        f"Other rows were used: the fit has {rows:,.0f} values of the response, and the model has "
        f"{our_rows:,}. Give both programs the same rows, and check what each takes as missing."
    )
    if len(model.responses) == 2 and model.missing == "drop" and rows > our_rows:
        cause += ' To keep units with only one response, use missing="keep" (--keep-missing).'
    return cause


def _summaries_on_scale(model: Model, values: Array) -> list[ResponseSummary]:
    """Summarise each column of ``values`` ``(n, K)``, in the rows where the model has a value."""
    survey = survey_of(model)
    summaries = []
    for column, y in zip(values.T, survey.y.T, strict=True):
        observed = ~np.isnan(y)
        summaries.append(summarise_response(column[observed], survey.regressors.domain[observed]))
    return summaries


def _paired_with(
    ours: list[ResponseSummary], theirs: list[ResponseSummary]
) -> tuple[ResponseSummary, ...]:
    """Put their summaries in the order that is nearest to ours, without regard to labels."""

    def total_gap(order: tuple[ResponseSummary, ...]) -> float:
        return sum(our.gap_in_values(their) for our, their in zip(ours, order, strict=True))

    return min(permutations(theirs), key=total_gap)


def _explain_other_responses(
    model: Model, ours: list[ResponseSummary], theirs: list[ResponseSummary], expression: str
) -> str:
    """Name the scale on which a response was fitted, or else show how its values differ.

    ``ours`` and ``theirs`` summarise each response by its count, mean and standard deviation. The
    first of ours that matches none of theirs is summarised again as raw values, base-10 logs and
    natural logs. A match shows which of those the other program was given.
    """
    unmatched = [k for k, our in enumerate(ours) if not _is_among(our, theirs)]
    k = unmatched[0] if unmatched else 0
    for scale in OTHER_SCALES:
        with np.errstate(all="ignore"):  # the logarithm of a negative value matches nothing
            on_scale = _summaries_on_scale(model, scale.function(survey_of(model).z))
        if unmatched and _is_among(on_scale[k], theirs):
            return scale.cause

    our = ours[k]
    their = _paired_with(ours, theirs)[k]
    name = f" ({expression})" if expression else ""
    return (
        f"Other rows, or other values of the response, were used. The fit's response{name} has "
        f"{their.size:,} values, with mean {their.mean:.5g} and standard deviation {their.sd:.5g}. "
        f"The model's transformed {model.responses[k]!r} has {our.size:,}, with {our.mean:.5g} and "
        f"{our.sd:.5g}. Give both programs the same rows, units and transformation."
    )


def _is_among(summary: ResponseSummary, others: list[ResponseSummary]) -> bool:
    """Say whether any of the others summarises the same values."""
    return any(summary.gap_in_values(other) <= _DIFFERENT_RESPONSE for other in others)


def _find_other_covariates(
    model: Model, fingerprint: Fingerprint, *, has_same_waves: bool
) -> str | None:
    """Say so if the fit's design matrix does not span the same space as the model's.

    The numbers of columns are compared first. If they agree, the ``fingerprint`` decides: it has
    the sums of each column times some cosine waves that are computed from the response. Those sums
    can be compared only if both programs had identical responses (``has_same_waves``).
    """
    labels = fingerprint.sums.columns
    if len(labels) != len(model.terms):
        finding = (
            f"the fit has {counted(len(labels), 'coefficient')} ({listing(labels)}), and the model "
            f"has {len(model.terms)}"
        )
    else:
        match = match_design(model, fingerprint.sums.to_numpy()) if has_same_waves else None
        if match is None or match.gap <= DIFFERENT_DESIGN:
            return None
        finding = f"the fit's columns ({listing(labels)}) are not the model's terms in any coding"
    return (
        f"Other covariates were used: {finding}. Give both programs the same formula, the same "
        "values of the covariates, and the same factors."
    )
