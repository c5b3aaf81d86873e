"""The survey's responses as numbers, with their missing halves and their zeros."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import DataWarning, InputError, ModelWarning, in_rows, warn
from . import frames
from .transforms import BoxCox, Log, Transform

_SPIKE, _FEWEST_IN_SPIKE = 0.02, 5  # the share of zeros, and their number, that bring a warning
_NEIGHBOURS = 10  # the distinct values below the largest, with which it is compared


def read_responses(data: pd.DataFrame, names: Sequence[str]) -> Array:
    """Return ``(n, K)``, with NaN where a response is missing."""
    z = np.full((len(data), len(names)), np.nan)
    for values, name in zip(z.T, names, strict=True):
        present = ~frames.is_missing(data[name])
        if not present.any():
            raise InputError(f"{name!r} is missing in every row. Model the other response alone.")
        values[present] = frames.to_numbers(data[name][present], "survey")
    return z


def sizes_of(z: Array, names: Sequence[str], *, zeros: bool) -> Array:
    """Return the values that the normal model describes: with ``zeros``, those become NaN."""
    if not zeros:
        return z
    if np.isnan(z).any():
        raise InputError(
            'zeros=True is not built for rows with a missing response (missing="keep"). Use '
            'missing="drop", or fill the values in.'
        )
    for name, values in zip(names, z.T, strict=True):
        if not values.any():
            raise InputError(f"{name!r} is zero in every row, so there is nothing to model.")
    return np.where(z == 0, np.nan, z)


def check_range(
    sizes: Array, names: Sequence[str], transforms: Sequence[Transform], rows: pd.Index
) -> None:
    """Refuse values at which a transformation is undefined."""
    for name, transform, values in zip(names, transforms, sizes.T, strict=True):
        faulty = values <= transform.lower
        if not faulty.any():
            continue
        fault = "zero or negative" if transform.lower == 0 else f"{transform.lower} or less"
        remedy = (
            'Drop those rows, add a shift, as in transform=bk.Log(shift=...) or "shifted-log", or '
            'use "identity".'
        )
        if (values < 0).any() and isinstance(transform, Log | BoxCox):
            remedy = (
                'If such values are real, use transform="identity", or add a shift of over '
                f'{-np.nanmin(values):g}, as in transform=bk.Log(shift=...) or "shifted-log". If '
                "they are codes for a missing answer, make them missing (--missing)."
            )
        elif not values[faulty].any():
            remedy = (
                "If the zeros are real, model them with zeros=True (--zeros). If they are a few "
                'errors or small amounts, drop those rows or use transform="shifted-log".'
            )
        raise InputError(
            f"{name!r} is {fault} {in_rows(rows[faulty])}, where its transformation ({transform}) "
            f"is undefined. {remedy}"
        )


def has_spike(sizes: Array) -> bool:
    """Say whether so many of a response's values are zero that no smooth law can fit them."""
    return bool((sizes == 0).sum() >= max(_FEWEST_IN_SPIKE, _SPIKE * (~np.isnan(sizes)).sum()))


def warn_of_spikes(
    sizes: Array, names: Sequence[str], transforms: Sequence[Transform], notes: list[str]
) -> None:
    """Warn of many zeros that a shift has only made computable."""
    for name, transform, values in zip(names, transforms, sizes.T, strict=True):
        if isinstance(transform, Log | BoxCox) and has_spike(values):
            share = (values == 0).sum() / (~np.isnan(values)).sum()
            rest = "a shift, as now" if (values < 0).any() else 'transform="box-cox"'
            warn(
                f"{name!r} is zero in {share:.0%} of the survey. A shift ({transform}) cannot make "
                "such a spike normal, and estimates can be many times too large. Model the zeros "
                f"with zeros=True (--zeros), and the rest with {rest}.",
                ModelWarning,
                notes,
            )


def warn_of_top_codes(z: Array, names: Sequence[str], rows: pd.Index, notes: list[str]) -> None:
    """Warn of a largest value that seems to be a cap, or a code for a missing answer."""
    for name, values in zip(names, z.T, strict=True):
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        # A score with few values may well have many at its best one.
        if len(distinct) <= _NEIGHBOURS:
            continue
        top, count, below = distinct[-1], counts[-1], slice(-1 - _NEIGHBOURS, -1)
        # Rounding, and households with a row for each member, repeat other values just as often.
        times = count / np.median(counts[below])
        gap = (top - distinct[-2]) / (distinct[-2] - np.median(distinct))
        is_nines = bool(re.fullmatch(r"9{3,}[789](\.9+)?", f"{top:.15g}"))
        if (count >= _FEWEST_IN_SPIKE and times >= 4) or (gap > 1 and (times >= 3 or is_nines)):
            warn(
                f"{name!r} has a spike at its largest value: it is {top:.15g} "
                f"{in_rows(rows[values == top])}, and the next is {distinct[-2]:.6g}. If that is a "
                "code for a missing answer, make it missing (--missing). If it is a top code, "
                "means and measures of inequality come out too low: use the uncapped values.",
                DataWarning,
                notes,
            )
