"""Comparing areas with each other, from joint draws of their true values."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import InputError, listing, suggestion
from ..survey.keys import joined
from ..survey.labels import match


def rank_table(draws: Array, domains: pd.Index, level: float) -> pd.DataFrame:
    """Summarise the ranks of draws ``(S, A)``, from the lowest."""
    known = ~np.isnan(draws).any(0)
    first, last = (
        pd.DataFrame(draws[:, known]).rank(axis=1, method=tie).to_numpy()
        for tie in ("min", "max")  # type: ignore[arg-type]
    )
    middle = (first + last) / 2
    columns = {
        "mean": middle.mean(0),
        "median": np.median(middle, axis=0),
        "lower": np.quantile(first, (1 - level) / 2, axis=0, method="lower"),
        "upper": np.quantile(last, (1 + level) / 2, axis=0, method="higher"),
    }
    return pd.DataFrame(columns, domains[known]).reindex(domains)


def find_pairs(first: Any, second: Any, domains: pd.Index) -> tuple[Array, Array]:
    """Return the positions of two labels or lists of labels, paired off."""
    one, other = (_positions(given, domains) for given in (first, second))
    if len(one) != len(other) and 1 not in (len(one), len(other)):
        raise InputError(
            f"first has {len(one)} domains and second has {len(other)}. Give as many of each, or "
            "a single one to hold against all the others."
        )
    one, other = np.broadcast_arrays(one, other)
    return one, other


def _positions(given: Any, domains: pd.Index) -> Array:
    is_many = pd.api.types.is_list_like(given) and not isinstance(given, tuple)
    labels = [
        joined(label) if isinstance(label, tuple) else label
        for label in (given if is_many else [given])
    ]
    codes, distinct = pd.factorize(pd.Index(labels), use_na_sentinel=False)
    found = match(distinct, domains, "the domains")
    if (found < 0).any():
        absent = distinct[found < 0]
        raise InputError(
            f"There is no domain {listing(absent)}. {suggestion(str(absent[0]), domains)}"
        )
    return found[codes]
