"""From population rows to distinct cells, coded as the survey was."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.matrices import Array
from ..errors import InputError, in_rows, listing
from . import frames, limits
from .labels import factorise, match, value_label_hint
from .model import Model, survey_of

_ROWS_AT_ONCE = 250_000


def covariates_like_survey(model: Model, data: pd.DataFrame) -> tuple[pd.DataFrame, list[Array]]:
    """Return the population's covariates in the survey's types, and a sort key for each."""
    names = list(survey_of(model).covariates.columns)
    frames.require_columns(data, names, "population")
    frames.refuse_missing(data, names, "population")
    columns: dict[str, Array | pd.Categorical] = {}
    keys = []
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
            keys.append(values)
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
        keys.append(codes)
    return pd.DataFrame(columns, index=data.index, copy=False), keys


def encode(model: Model, covariates: pd.DataFrame) -> Array:
    """Return the design matrices of the cells side by side, built a chunk at a time."""
    survey, owner = survey_of(model), survey_of(model).regressors.owner
    remedy = "Round continuous covariates so that rows merge into cells, or use fewer terms."
    size = len(covariates) * len(owner)
    limits.check_limit("distinct population rows x terms", size, limits.MATRIX_ENTRIES, remedy)
    x = np.empty((len(covariates), len(owner)), order="F")
    for k, coding in enumerate(survey_of(model).codings):
        if k and coding is survey_of(model).codings[0]:
            x[:, owner == k] = x[:, owner == 0]
            continue
        coding.check_portable(
            survey_of(model).covariates.iloc[survey.rows], survey.x[:, owner == k]
        )
        for start in range(0, len(x), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            x[rows, owner == k] = coding.encode(covariates.iloc[rows], "population")
    return x
