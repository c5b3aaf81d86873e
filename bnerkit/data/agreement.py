"""Warnings for a survey and a population that can be joined, but contradict each other."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import DataWarning, counted, listing, warn
from .labels import canonical
from .linking import exceeds
from .model import Model, survey_of

_FAR = 3.0  # survey standard deviations between the two tables' means


def compare_units(
    model: Model, covariates: pd.DataFrame, survey_rows: Array, notes: list[str] | None
) -> None:
    """Warn if the population's ``covariates`` for the sampled units are not the survey's."""
    differing = {}
    for name, theirs in covariates.items():
        ours = survey_of(model).covariates.get(name, model.data[name]).iloc[survey_rows]
        if isinstance(ours.dtype, pd.CategoricalDtype):
            differs = ours.to_numpy() != theirs.to_numpy()
        else:
            ours = ours.to_numpy(dtype=float)
            tolerance = 0.01 * ours.std() + 1e-6 * np.abs(ours)
            differs = np.abs(ours - theirs.to_numpy(dtype=float)) > tolerance
        if differs.any():
            differing[name] = differs
    if differing:
        by_column = ", ".join(f"{name!r}: {rows.sum():,}" for name, rows in differing.items())
        rows = np.sort(survey_rows[np.any(list(differing.values()), axis=0)])
        warn(
            f"The population has other covariates than the survey for "
            f"{counted(len(rows), 'sampled unit')} ({by_column}): survey rows "
            f"{listing(model.data.index[rows])}. Check that the ids, units and codes agree.",
            DataWarning,
            notes,
        )


def tally(model: Model, covariates: pd.DataFrame, count: Array) -> Counter[Any]:
    """Return the sums over some rows that `warn_of_extrapolation` needs."""
    survey, sums = survey_of(model), Counter[Any]({None: count.sum()})
    splined = {name for coding in survey.codings for name in coding.extended_columns()}
    for name, column in covariates.items():
        if not isinstance(column.dtype, pd.CategoricalDtype):
            sums["total", name] = count @ column.to_numpy(dtype=float)
            if name in splined:
                inside = column.between(*survey.covariates[name].agg(["min", "max"]))
                sums["beyond", name] = count[~inside.to_numpy()].sum()
    return sums


def warn_of_extrapolation(model: Model, sums: Counter[Any], notes: list[str] | None) -> None:
    """Warn of a covariate that seems to be in other units, or runs past the ends of its spline."""
    for name, column in survey_of(model).covariates.items():
        if ("total", name) not in sums or not sums[None]:
            continue
        ours, mean = column.to_numpy(dtype=float), sums["total", name] / sums[None]
        if abs(mean - ours.mean()) > _FAR * ours.std() + 1e-6 * abs(mean):
            warn(
                f"{name!r} averages {mean:.6g} in the population, but {ours.mean():.6g} (standard "
                f"deviation {ours.std():.3g}) in the survey, so the estimates extrapolate. "
                "Check that both tables use the same units.",
                DataWarning,
                notes,
            )
        if beyond := sums["beyond", name]:
            warn(
                f"{beyond:,.0f} of the {sums[None]:,.0f} units have a {name!r} beyond the "
                f"survey's range ({ours.min():g} to {ours.max():g}), where its spline is "
                "extrapolated. To hold the spline level there, write "
                "bs(..., extrapolation='clip').",
                DataWarning,
                notes,
            )


def check_rest(model: Model, ids: pd.Series | None, notes: list[str] | None) -> None:
    """Warn if a population of non-sampled units holds the ids of sampled ones."""
    if ids is None or list(model.data.columns).count(name := ids.name) != 1:
        return
    sampled, held = model.data[name].dropna(), ids.dropna()
    if (sampled.dtype.kind in "iuf") != (held.dtype.kind in "iuf"):
        sampled, held = sampled.map(canonical), held.map(canonical)
    if len(again := sampled[sampled.isin(held)]):
        warn(
            f'Under link="rest" the population holds only non-sampled units, but it has the '
            f"{name!r} of {counted(len(again), 'sampled unit')} ({listing(again)}). If they are "
            'the same units they count twice: use link="id".',
            DataWarning,
            notes,
        )


def check_unlinked(
    labels: pd.Index, sample_sizes: Array, sizes: Array, notes: list[str] | None
) -> None:
    """Warn of domains that are smaller than their sample, which only a link would refuse."""
    over = exceeds(sample_sizes, sizes) & (sizes > 0)
    if over.any():
        warn(
            f"The survey has more units than the population in {counted(over.sum(), 'domain')} "
            f"({listing(labels[over])}). If the population's rows are cells, name their count; "
            'if they are the non-sampled units, use link="rest".',
            DataWarning,
            notes,
        )
