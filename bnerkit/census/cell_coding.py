"""From population rows to distinct cells, coded as the survey was."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import InputError, in_rows, listing
from ..files.pieces import ROWS_AT_ONCE
from ..survey import frames, limits
from ..survey.labels import factorise, match, value_label_hint
from ..survey.model import Model, survey_of


def covariates_like_survey(model: Model, data: pd.DataFrame) -> pd.DataFrame:
    """Return the population's covariates in the survey's types."""
    names = list(survey_of(model).covariates.columns)
    frames.require_columns(data, names, "population")
    frames.refuse_missing(data, names, "population")
    columns: dict[str, Array | pd.Categorical] = {}
    for name in names:
        in_survey = survey_of(model).covariates[name]
        if not isinstance(in_survey.dtype, pd.CategoricalDtype):
            try:
                values = frames.to_numbers(data[name], "population")
            except InputError as error:
                labelled = isinstance(data[name].dtype, pd.CategoricalDtype)
                hint = value_label_hint(data[name].unique(), in_survey.unique()) if labelled else ""
                raise InputError(f"{error}{hint}") from None
            whole = in_survey.dtype != float and (values == values.astype(in_survey.dtype)).all()
            columns[name] = values.astype(in_survey.dtype) if whole else values
            continue
        codes, levels = factorise(data[name])
        found = match(levels, in_survey.cat.categories, repr(name))
        if (found < 0).any():
            raise InputError(
                f"{name!r} has the level {listing(levels[found < 0])} "
                f"{in_rows(data.index[found[codes] < 0])} of the population but not in the survey, "
                "so the model has no coefficient for it. Merge it with a level that the survey "
                f"has: {listing(in_survey.cat.categories)}."
                + value_label_hint(levels, in_survey.cat.categories)
            )
        columns[name] = pd.Categorical.from_codes(found[codes], dtype=in_survey.dtype)
    return pd.DataFrame(columns, index=data.index, copy=False)


def distinct_columns(model: Model) -> Array:
    """Return each term's column in `encode_distinct`. Two formulas often have the same terms."""
    codings, owner = survey_of(model).codings, survey_of(model).regressors.owner
    shared = codings[-1] is codings[0]
    return np.arange(len(owner)) % (len(owner) // len(codings) if shared else len(owner))


def check_portable(model: Model) -> None:
    """Refuse terms whose coding depends on the table, such as ``x - x.mean()``."""
    survey = survey_of(model)
    for coding, k in dict(zip(survey.codings, range(2), strict=False)).items():
        coding.check_portable(
            survey.covariates.iloc[survey.rows], survey.x[:, survey.regressors.owner == k]
        )


def encode_distinct(model: Model, covariates: pd.DataFrame) -> Array:
    """Return the design matrices of the different right sides, side by side."""
    parts = [
        coding.encode(covariates, "population")
        for coding in dict.fromkeys(survey_of(model).codings)
    ]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def check_size(model: Model, rows: int) -> None:
    """Refuse more distinct rows than can be held."""
    remedy = (
        "Only large domains are summarised or sampled, and not for a custom non-additive indicator "
        'or another algorithm than "auto". Round continuous covariates so that rows merge into '
        "cells, or predict some of the domains at a time."
    )
    size = rows * len(survey_of(model).regressors.owner)
    limits.check_limit("distinct population rows x terms", size, limits.MATRIX_ENTRIES, remedy)


def encode(model: Model, covariates: pd.DataFrame) -> Array:
    """Return the design matrices of the cells side by side, built a chunk at a time."""
    check_size(model, len(covariates))
    columns = distinct_columns(model)
    x = np.empty((len(covariates), len(columns)), order="F")
    for start in range(0, len(x), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        x[rows] = encode_distinct(model, covariates.iloc[rows])[:, columns]
    return x


def sort_keys(covariates: pd.DataFrame) -> list[Array]:
    """Return keys for `number_distinct`, whose order ignores how a factor's levels are stored."""
    return [
        factorise(column.cat.categories.to_series())[0][column.cat.codes]
        if isinstance(column.dtype, pd.CategoricalDtype)
        else column.to_numpy(float)
        for _, column in covariates.items()
    ]
