"""Moran's test of whether neighbouring domains have like effects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import bnerkit as bk


def moran_test(
    fit: Any, neighbours: Any, *, key: str | Sequence[str] | None = None
) -> pd.DataFrame:
    """Test whether a fit's predicted effects are more alike in neighbouring domains than by chance.

    Moran's I is the correlation of an effect with its neighbours'. It is judged by its mean and
    variance over all the ways to deal the effects out among the domains (Cliff and Ord 1981).
    Islands are left out. If the p-value is not small, `spatial` has little to gain.

    Parameters
    ----------
    fit : Fit or pandas.DataFrame
        A fit that has ``random_effects``, or a table of effects with a row for each domain.
    neighbours, key
        As in `spatial`.

    Returns
    -------
    pandas.DataFrame
        By response: ``moran_i``, its ``expected`` value, ``z``, and the one-sided ``p_value``. They
        are missing for effects that do not vary.
    """
    effects = getattr(fit, "random_effects", fit)
    if not isinstance(effects, pd.DataFrame) or effects.isna().any(axis=None):
        raise bk.InputError(
            "Moran's test needs an effect for each domain. Pass a fit from bk.fit_reml, or a "
            "pandas DataFrame that has the domains as its index and no missing value."
        )
    key = key or (fit.model.domain if hasattr(fit, "model") else effects.index.name or "id")
    borders = bk.adjacency(neighbours, effects.index, key=key).to_numpy()
    joined = borders.any(0)
    w, n = borders[np.ix_(joined, joined)], int(joined.sum())
    if n < 4:
        raise bk.InputError(f"Moran's test needs 4 domains with neighbours, not {n}. Add pairs.")
    z = effects[joined] - effects[joined].mean()
    squares = (z**2).sum().replace(0, np.nan)

    s0, s1, s2 = w.sum(dtype=float), 2.0 * w.sum(), 4.0 * (w.sum(0) ** 2).sum()
    moran, expected = n / s0 * (z * (w @ z.to_numpy())).sum() / squares, -1 / (n - 1)
    kurtosis = n * (z**4).sum() / squares**2
    second = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    second -= kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6 * s0**2)
    variance = second / ((n - 1) * (n - 2) * (n - 3) * s0**2) - expected**2
    # Where every domain borders every other, I cannot vary.
    score = (moran - expected) / np.sqrt(variance.where(variance > 1e-12))
    columns = {"moran_i": moran, "expected": expected, "z": score, "p_value": ndtr(-score)}
    return pd.DataFrame(columns)
