"""Checking and reading replicate weights.

Many agencies publish R further columns of weights in place of the strata and the clusters. An
estimate is computed again with each column, and its variance is the sum over r of
``factor_r * (estimate_r - estimate)^2``. See Wolter (2007), Introduction to Variance Estimation.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...errors import InputError, listing
from .. import frames

_ADVICE_ON_FACTORS = (
    "The survey's documentation gives it. With R replicates it is usually (R - 1) / R for a "
    "jackknife, 1 / R for balanced half samples or a bootstrap, and 4 / R for Fay's method at 0.5 "
    "or for successive differences."
)
# Replicate weights are on another scale if their total is off by this factor from the main one.
_SCALE_MISMATCH = 2


def check_replicate_names(
    given: object, weights: str | None, certainty: str | None
) -> tuple[str, ...]:
    """Return the names of the replicate weights' columns, if they suit the other arguments."""
    names = list(given) if isinstance(given, list | tuple | pd.Index | np.ndarray) else []
    are_all_text = all(isinstance(name, str) for name in names)
    if len(names) < 2 or not are_all_text or len(set(names)) < len(names):
        raise InputError(
            "replicate_weights must list two or more different columns, as in "
            f"replicate_weights=list(survey.filter(like='rep')), not {listing(names or [given])}."
        )
    if weights is None:
        raise InputError("Replicate weights need the main weight. Name it in weights= (--weights).")
    if weights in names:
        raise InputError(f"replicate_weights lists the main weight, {weights!r}. Leave it out.")
    if certainty is not None:
        raise InputError(
            "Replicate weights already allow for the whole design. Leave certainty out."
        )
    return tuple(str(name) for name in names)


def read_factors(given: float | Iterable[float] | None, replicate_count: int) -> Array:
    """Return one factor for each replicate, from a single number or a list of them.

    The variance is the sum of factor_r (estimate_r - estimate)^2. The factors depend on how the
    agency made the replicates, so there is no safe default, and the user must give them.
    """
    if given is None:
        raise InputError(
            "Replicate weights need replicate_factor= (--replicate-factor), by which the sum of "
            f"squared differences is multiplied. {_ADVICE_ON_FACTORS}"
        )
    if isinstance(given, Iterable) and pd.api.types.is_list_like(given):
        factors: list[object] = list(given)
    else:
        factors = [given] * replicate_count
    if len(factors) != replicate_count or not _are_valid_factors(factors):
        quoted = [given] if np.isscalar(given) else factors
        raise InputError(
            f"replicate_factor must be a positive number, or one for each of the {replicate_count} "
            f"replicates, not {listing(quoted)}. {_ADVICE_ON_FACTORS}"
        )
    return np.array(factors, dtype=float)


def _are_valid_factors(factors: list[object]) -> bool:
    """Say whether the factors are all finite numbers, none negative and not all zero."""
    for factor in factors:
        if isinstance(factor, bool) or not isinstance(factor, numbers.Real):
            return False
    values = np.array(factors, dtype=float)
    return bool(values.min() >= 0 and 0 < values.sum() < np.inf)


def read_replicate_weights(frame: pd.DataFrame, names: Sequence[str], main_total: float) -> Array:
    """Return the replicate weights ``(n, R)``, if they are on the scale of the main weights.

    ``main_total`` is the sum of the main weights. Negative replicate weights are allowed, because
    calibration can produce them.
    """
    frames.require_columns(frame, names, "survey")
    frames.refuse_missing(frame, names, "survey")
    replicates = np.column_stack([frames.to_numbers(frame[name], "survey") for name in names])
    mean_total = replicates.sum(axis=0).mean()
    if not 1 / _SCALE_MISMATCH < mean_total / main_total < _SCALE_MISMATCH:
        raise InputError(
            f"The replicate weights sum to {mean_total:,.6g} on average, and the main weights to "
            f"{main_total:,.6g}. If the replicates are factors, multiply each by the main weight; "
            "otherwise put them on its scale."
        )
    return replicates
