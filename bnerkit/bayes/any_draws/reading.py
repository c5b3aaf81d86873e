"""Reading a user's draws, and refusing those that cannot be the draws of the population's units.

Shapes use C chains of S draws, and N rows of the population.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ...census.population import Population, source_of
from ...core.arrays import CHUNK, Array, spans
from ...errors import InputError, in_rows, listing
from ...survey.model import Model, survey_of
from ..draws import LEAST_DRAWS, SAMPLE

MOST_VALUES = 2_000_000_000  # draws times rows, for one response: 16 GB in double precision
_NAMES_OF_DRAWS = (*SAMPLE, "sample")  # ArviZ's dimensions of draws, apart and stacked


class UnitDraws(NamedTuple):
    """Each response's draws ``(C * S, N)``, with the chains end to end, and the pair (C, S)."""

    matrices: tuple[Array, ...]
    chains_and_draws: tuple[int, int]


def table_of_units(population: Population) -> pd.DataFrame:
    """Return the population's table, if it is in memory and each of its rows is one unit.

    A row has one value in each draw. If it stood for several units, they would all share one error
    term, which would overstate every rmse and understate inequality.
    """
    source = source_of(population)
    if source.table is None or source.counts is None:
        raise InputError(
            "The draws are matched to the population's rows by position, so those must be in "
            "memory. Give bk.Population the table that the draws were made for, not a path."
        )
    if source.means_only:
        raise InputError(
            "bk.predict_from_draws needs a row for each unit, not domain means. Give the "
            "population as units."
        )
    is_not_one_unit = source.counts != 1
    if is_not_one_unit.any():
        size = source.named.size
        raise InputError(
            f"bk.predict_from_draws needs a row for each unit, but {size!r} is not 1 "
            f"{in_rows(source.table.index[is_not_one_unit])}. The units of such a row would share "
            "one draw. Repeat the rows of a census, as in "
            f"table.loc[table.index.repeat(table[{size!r}])].drop(columns={size!r}), and draw for "
            "those. Or use bk.fit_pymc, which takes cells and weighted samples."
        )
    return source.table


def read_unit_draws(draws: Mapping[str, ArrayLike], model: Model, rows: pd.Index) -> UnitDraws:
    """Check each response's draws against the population's ``rows``, and return them as matrices.

    The arrays may fill much of the memory, so they keep their type, and are not copied if their
    chains already lie end to end.
    """
    _check_responses(draws, model)
    arrays = [_by_chain_draw_and_row(draws[name], name, len(rows)) for name in model.responses]
    if arrays[0].shape != arrays[-1].shape:
        raise InputError(
            f"The draws of {listing(model.responses)} have the shapes {arrays[0].shape} and "
            f"{arrays[-1].shape}, by chain, draw and row. Take both from the same draws of one "
            "joint model."
        )
    chains, length, _ = arrays[0].shape
    matrices = tuple(array.reshape(chains * length, len(rows)) for array in arrays)
    for k, name in enumerate(model.responses):
        _check_finite(matrices[k], name, rows, has_zeros=k in survey_of(model).zeros)
    return UnitDraws(matrices, (chains, length))


def _check_responses(draws: object, model: Model) -> None:
    """Require a mapping that has draws for each of the model's responses."""
    if not isinstance(draws, Mapping):
        example = ", ".join(f"{name!r}: ..." for name in model.responses)
        raise InputError(
            f"draws must map each response to its draws, as in {{{example}}}, and not be a "
            f"{type(draws).__name__}."
        )
    missing = [name for name in model.responses if name not in draws]
    if missing:
        raise InputError(
            f"draws lacks {listing(missing)}; it has {listing(list(draws)) or 'nothing'}. Give "
            "each response's draws under its name in the model's formula."
        )


def _by_chain_draw_and_row(values: ArrayLike, name: str, row_count: int) -> Array:
    """Return one response's draws ``(C, S, N)``. A matrix of draws by rows is a single chain."""
    if isinstance(values, xr.DataArray):
        values = _with_chains_first(values, name)
    array = _as_numbers(values, name)
    if array.ndim not in (2, 3) or array.shape[-1] != row_count:
        if array.ndim > 1 and row_count in array.shape[:-1]:
            remedy = "Move the axis of rows to the end, as .T does for a matrix."
        else:
            remedy = "Draw for every row of the population's table, in its order."
        raise InputError(
            f"The draws of {name!r} have the shape {array.shape}, but the population has "
            f"{row_count:,} rows, so it must be (draws, {row_count}) or (chains, draws, "
            f"{row_count}). {remedy}"
        )
    if array.ndim == 2:
        array = array[None]

    chains, length, _ = array.shape
    if chains == 0 or length < LEAST_DRAWS:
        raise InputError(
            f"The draws of {name!r} have the shape {array.shape}, by chain, draw and row. Give at "
            f"least {LEAST_DRAWS} draws in each chain, and some hundreds in all."
        )
    if array.size > MOST_VALUES:
        raise InputError(
            f"The draws of {name!r} hold {array.size:,} values, and the limit is {MOST_VALUES:,}. "
            f"Keep at most {MOST_VALUES // row_count:,} draws, predict some of the domains at a "
            "time, or use bk.fit_pymc, which stores no unit's draws."
        )
    return array


def _with_chains_first(values: xr.DataArray, name: str) -> xr.DataArray:
    """Put any dimensions chain and draw in that order, and require that the rows come last."""
    if values.ndim > 1 and values.dims[-1] in _NAMES_OF_DRAWS:
        raise InputError(
            f"The last dimension of the draws of {name!r} is {values.dims[-1]!r}, but it must run "
            f"over the population's rows. Use .transpose({values.dims[-1]!r}, ...)."
        )
    return values.transpose(*SAMPLE, ..., missing_dims="ignore")


def _as_numbers(values: ArrayLike, name: str) -> Array:
    """Return draws as an array of real numbers. Masked values become NaN, to be refused later."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
    except ValueError:  # lists of unequal lengths
        array = np.empty(0, dtype=object)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"The draws of {name!r} must be one array of real numbers, with a value for each draw "
            "and row. Convert them, as with np.asarray(values, dtype=float)."
        )
    return array


def _check_finite(matrix: Array, name: str, rows: pd.Index, *, has_zeros: bool) -> None:
    """Refuse missing and infinite draws. With ``has_zeros``, minus infinity stands for a zero."""
    is_faulty_row = np.zeros(len(rows), dtype=bool)
    for block in spans(len(matrix), CHUNK // len(rows)):
        is_faulty = ~np.isfinite(matrix[block])
        if has_zeros:
            is_faulty &= ~np.isneginf(matrix[block])
        is_faulty_row |= is_faulty.any(axis=0)
    if is_faulty_row.any():
        raise InputError(
            f"Some draws of {name!r} are missing or infinite {in_rows(rows[is_faulty_row])} of the "
            "population. Every row needs a value in every draw. Look for missing covariates there, "
            "and for domains without a sample, which some programs leave out."
        )
