"""Reading the survey's responses as numbers, and warning of values that the model cannot fit.

``z`` ``(n, K)`` holds the K responses of n units on their original scale, with NaN where one is
missing. The *amounts* are the values that the normal model describes. They are ``z`` itself, except
that under ``zeros=True`` the zeros have a logistic model of their own, and become NaN too.

A *spike* is one value that many units share, which no continuous distribution can fit. A *top code*
is a cap: the agency has replaced every larger value by it.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import DataWarning, InputError, ModelWarning, in_rows, listing, warn
from . import frames
from .transforms import BoxCox, Log, Transform

# Rules of thumb that decide when to warn. They affect no estimate.
_FEWEST_IN_SPIKE = 5  # a spike has at least this many units
_SHARE_IN_SPIKE = 0.02  # and a spike of zeros also has at least this share of the units
_NEIGHBOURS = 10  # the largest value is compared with this many distinct values below it
_EXCESS_OF_SPIKE = 4  # a spike at the top is at least this many times as frequent as they are
_EXCESS_OF_OUTLIER = 3  # this many times is enough for a value that lies far above them
_MISSING_CODE = re.compile(r"9{3,}[789](\.9+)?")  # such as 9999, 99998 or 9999.99
_WORDS_FOR_YES = ("yes", "y", "true", "ja", "si", "sí", "sim", "oui")


def read_responses(data: pd.DataFrame, names: Sequence[str]) -> Array:
    """Return the named columns as ``z`` ``(n, K)``, with NaN where a response is missing."""
    z = np.full((len(data), len(names)), np.nan)
    for k, name in enumerate(names):
        is_observed = ~frames.is_missing(data[name])
        if not is_observed.any():
            raise InputError(f"{name!r} is missing in every row. Model the other response alone.")
        _refuse_yes_or_no_in_words(data[name][is_observed])
        z[is_observed, k] = frames.to_numbers(data[name][is_observed], "survey")
    return z


def _refuse_yes_or_no_in_words(column: pd.Series) -> None:
    """Tell how to code a response that has just two values, both of them words."""
    if pd.api.types.is_numeric_dtype(column):
        return
    values = list(column.unique())
    is_word = [isinstance(value, str) and not re.search(r"\d", value) for value in values]
    if len(values) != 2 or not all(is_word):
        return
    # The example takes a word that plainly means yes, or else the later one in the alphabet.
    yes = max(values, key=lambda word: (word.strip().lower() in _WORDS_FOR_YES, word))
    codes = {word: int(word == yes) for word in values}
    name = column.name
    raise InputError(
        f"{name!r} should be numeric but holds {listing(values)}. Code a yes-or-no response as 1 "
        f"and 0, as in survey[{name!r}] = survey[{name!r}].map({codes}). "
        'Then use transform="identity" (--transform identity), and bk.models.logistic.'
    )


def without_zeros(z: Array, names: Sequence[str]) -> Array:
    """Return the amounts of a model with ``zeros=True``: ``z``, with NaN in place of each zero."""
    if np.isnan(z).any():
        raise InputError(
            'zeros=True is not built for rows with a missing response (missing="keep"). Use '
            'missing="drop", or fill the values in.'
        )
    for name, values in zip(names, z.T, strict=True):
        if (values == 0).all():
            raise InputError(f"{name!r} is zero in every row, so there is nothing to model.")
    return np.where(z == 0, np.nan, z)


def responses_with_zeros(z: Array) -> tuple[int, ...]:
    """Return the positions of the responses that are zero for at least one unit."""
    has_zeros = (z == 0).any(axis=0)
    return tuple(np.flatnonzero(has_zeros).tolist())


def check_range(
    amounts: Array, names: Sequence[str], transforms: Sequence[Transform], row_labels: pd.Index
) -> None:
    """Refuse amounts at which their transformation is undefined, such as zero under a log."""
    for name, transform, values in zip(names, transforms, amounts.T, strict=True):
        is_too_low = values <= transform.lower
        if not is_too_low.any():
            continue
        fault = "zero or negative" if transform.lower == 0 else f"{transform.lower} or less"
        remedy = _remedy_for_low_values(transform, values, is_too_low)
        raise InputError(
            f"{name!r} is {fault} {in_rows(row_labels[is_too_low])}, where its transformation "
            f"({transform}) is undefined. {remedy}"
        )


def _remedy_for_low_values(transform: Transform, values: Array, is_too_low: Array) -> str:
    """Word the advice for a response that is too low: for negative values, zeros, or others."""
    if (values < 0).any() and isinstance(transform, Log | BoxCox):
        return (
            'If such values are real, use transform="identity", or add a shift of over '
            f'{-np.nanmin(values):g}, as in transform=bk.Log(shift=...) or "shifted-log". If '
            "they are codes for a missing answer, make them missing (--missing)."
        )
    if (values[is_too_low] == 0).all():
        return (
            "If the zeros are real, model them with zeros=True (--zeros). If they are a few "
            'errors or small amounts, drop those rows or use transform="shifted-log".'
        )
    return (
        'Drop those rows, add a shift, as in transform=bk.Log(shift=...) or "shifted-log", or '
        'use "identity".'
    )


def has_spike(values: Array) -> bool:
    """Say whether so many of one response's values are zero that they form a spike."""
    zero_count = (values == 0).sum()
    observed_count = (~np.isnan(values)).sum()
    return bool(zero_count >= max(_FEWEST_IN_SPIKE, _SHARE_IN_SPIKE * observed_count))


def warn_of_spikes(
    amounts: Array, names: Sequence[str], transforms: Sequence[Transform], notes: list[str]
) -> None:
    """Warn of a spike of zeros under a shifted log or Box-Cox transformation.

    The shift lets the transformation be computed at zero, but the result is still far from normal.
    """
    for name, transform, values in zip(names, transforms, amounts.T, strict=True):
        if not isinstance(transform, Log | BoxCox) or not has_spike(values):
            continue
        share = (values == 0).sum() / (~np.isnan(values)).sum()
        advised_transform = "a shift, as now" if (values < 0).any() else 'transform="box-cox"'
        warn(
            f"{name!r} is zero in {share:.0%} of the survey. A shift ({transform}) cannot make "
            "such a spike normal, and estimates can be many times too large. Model the zeros "
            f"with zeros=True (--zeros), and the rest with {advised_transform}.",
            ModelWarning,
            notes,
        )


def warn_of_top_codes(
    z: Array, names: Sequence[str], row_labels: pd.Index, notes: list[str]
) -> None:
    """Warn if a response's largest value seems to be a top code, or a code for a missing answer."""
    for name, values in zip(names, z.T, strict=True):
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        if not _largest_is_suspicious(distinct, counts):
            continue
        largest = distinct[-1]
        warn(
            f"{name!r} has a spike at its largest value: it is {largest:.15g} "
            f"{in_rows(row_labels[values == largest])}, and the next is {distinct[-2]:.6g}. If "
            "that is a code for a missing answer, make it missing (--missing). If it is a top "
            "code, means and measures of inequality come out too low: use the uncapped values.",
            DataWarning,
            notes,
        )


def _largest_is_suspicious(distinct: Array, counts: Array) -> bool:
    """Say whether the last of the ascending ``distinct`` values, with these counts, is a code.

    It is suspicious if it is far more frequent than the values just below it. If it lies far above
    them, it is enough that it is somewhat more frequent, or that it is a run of nines.
    """
    # A score with few values may well have many units at its best one.
    if len(distinct) <= _NEIGHBOURS:
        return False

    # Rounding, and households with a row for each member, repeat other values just as often.
    usual_count = np.median(counts[-1 - _NEIGHBOURS : -1])
    excess = counts[-1] / usual_count
    if counts[-1] >= _FEWEST_IN_SPIKE and excess >= _EXCESS_OF_SPIKE:
        return True

    largest = distinct[-1]
    second_largest = distinct[-2]
    is_far_above = largest - second_largest > second_largest - np.median(distinct)
    is_nines = _MISSING_CODE.fullmatch(f"{largest:.15g}") is not None
    return bool(is_far_above and (excess >= _EXCESS_OF_OUTLIER or is_nines))
