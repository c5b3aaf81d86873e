"""The true indicators of a population whose responses are all known."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data import frames
from ..data.labels import factorise
from .indicators import Additive, Indicators, NonAdditive, indicators_for


def true_values(
    data: Any, responses: str | Sequence[str], *, domain: str, indicators: Indicators = None
) -> pd.DataFrame:
    """Compute indicators from every unit of a population, to judge estimates against.

    Parameters
    ----------
    data : pandas, polars or Arrow table
        One row per unit, with the responses.
    responses : str or list of str
    domain : str
    indicators : list of str or Indicator, optional
        As in `Fit.predict`.

    Returns
    -------
    pandas.DataFrame
        The columns ``domain``, ``indicator`` and ``value``, as `compare` takes them.
    """
    names = (responses,) if isinstance(responses, str) else tuple(responses)
    frame = frames.as_frame(data, "population")
    frames.require_columns(frame, [*names, domain], "population")
    frames.refuse_missing(frame, [*names, domain], "population")
    z = np.array([frames.to_numbers(frame[name], "population") for name in names])
    resolved = indicators_for(indicators, names, z.T, frame.index)
    codes, labels = factorise(frame[domain])
    sizes, columns = np.bincount(codes), []
    for indicator in resolved:
        if isinstance(indicator, Additive):
            columns.append(np.bincount(codes, indicator._of_units(list(z))) / sizes)
        elif isinstance(indicator, NonAdditive):
            parts = np.split(z[:, None, np.argsort(codes)], sizes.cumsum()[:-1], axis=-1)
            columns.append(np.concatenate([indicator._of_domains(list(part)) for part in parts]))
        else:
            columns.append(np.bincount(codes, z[0]) / np.bincount(codes, z.sum(0)))
    return pd.DataFrame(
        {
            "domain": labels.repeat(len(resolved)),
            "indicator": [indicator.name for indicator in resolved] * len(labels),
            "value": np.column_stack(columns).ravel(),
        }
    )
