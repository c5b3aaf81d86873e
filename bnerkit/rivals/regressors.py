"""Running a user's scikit-learn regressor for `boosted`: checking it, seeding it and fitting it.

A regressor may be a tree of *parts*, such as a pipeline's steps, a search's candidates and the
splitter of its own cross-validation. Its inputs are called *features*, as in scikit-learn.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import bnerkit as bk
from bnerkit.rivals.aliases import Floats

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

_SEED_LIMIT = 2**31  # seeds for scikit-learn are drawn below this
_MOST_LISTED_COLUMNS = 20  # in an error message


def checked_regressor(regressor: BaseEstimator | None) -> BaseEstimator:
    """Return the user's regressor if it is one of scikit-learn's, or the default for None."""
    try:
        from sklearn.ensemble import HistGradientBoostingRegressor
    except ImportError as error:
        raise bk.InputError(
            "bk.boosted needs scikit-learn (the boosting extra). Run: pip install scikit-learn"
        ) from error
    if regressor is None:
        return HistGradientBoostingRegressor(max_depth=3, max_iter=60, early_stopping=False)
    can_predict = hasattr(regressor, "get_params") and hasattr(regressor, "predict")
    if isinstance(regressor, type) or not can_predict:
        raise bk.InputError(
            "regressor must be one of scikit-learn's, as RandomForestRegressor() is."
        )
    return regressor


def names_listed_by(regressor: BaseEstimator) -> set[str]:
    """Return the text in the regressor's lists, which is where it names the columns that it picks.

    Examples are ``categorical_features=["job"]`` and the columns of a ``ColumnTransformer``. An
    option such as ``weights="distance"`` is in no list, and so is not mistaken for a column.
    """
    names: set[str] = set()
    for part in _parts_of(regressor):
        if isinstance(part, list | tuple | np.ndarray | pd.Index):
            names.update(item for item in part if isinstance(item, str))
    return names


def seeded_copy(regressor: BaseEstimator, random: np.random.Generator) -> BaseEstimator:
    """Return an unfitted copy, in which every part whose ``random_state`` was unset has a seed."""
    from sklearn.base import clone

    learner = clone(regressor)
    for part in _parts_of(learner):
        if hasattr(part, "random_state") and part.random_state is None:
            part.random_state = int(random.integers(_SEED_LIMIT))
    return learner


def _parts_of(value: object) -> Iterator[object]:
    """Yield a value and, in a fixed order, all that its parameters, lists and mappings hold.

    For a pipeline, that is the pipeline, its list of steps, each step, and each step's options.
    Callers search these for random seeds to set, and for the names of columns.
    """
    yield value
    if hasattr(value, "get_params") and not isinstance(value, type):
        value = value.get_params(deep=False)
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _parts_of(item)


def fit_and_predict(
    learner: BaseEstimator, training: pd.DataFrame, target: Floats, held_out: pd.DataFrame
) -> Floats:
    """Fit the learner to the ``training`` features, and predict for the ``held_out`` ones.

    The features are offered as a data frame. A learner that fails on that gets a bare array, since
    some index their input by position, and some refuse a column name such as ``job[T.b]``.
    """
    from sklearn.base import clone

    def predictions_from(x: pd.DataFrame | Floats, new_x: pd.DataFrame | Floats) -> Floats:
        """Fit a fresh copy, so that a failed attempt leaves nothing behind."""
        attempt = clone(learner)
        attempt.fit(x, target)
        return np.asarray(attempt.predict(new_x), dtype=float).reshape(len(new_x))

    try:
        predictions = predictions_from(training, held_out)
    except Exception as error:
        try:
            predictions = predictions_from(_as_array(training), _as_array(held_out))
        except Exception:
            raise bk.InputError(_explain_failure(error, training.columns)) from error
    if not np.isfinite(predictions).all():
        raise bk.InputError("The regressor predicted a missing or infinite value. Use another one.")
    return predictions


def _as_array(features: pd.DataFrame) -> Floats:
    """Return the features without their factors, whose dummy terms are among the others."""
    return np.ascontiguousarray(features.select_dtypes("number"), dtype=float)


def _explain_failure(error: Exception, columns: pd.Index) -> str:
    """Word a regressor's own error, with the columns that it was given."""
    names = [repr(name) for name in columns]
    if len(names) > _MOST_LISTED_COLUMNS:
        names = [*names[:_MOST_LISTED_COLUMNS], "..."]
    return (
        f"The regressor failed ({type(error).__name__}: {error}). It was given a data frame with "
        f"the columns {', '.join(names)}. To give it a column that the formulas lack, add that to "
        "columns=. To give it a factor uncoded, name that in a list among the regressor's "
        "parameters, as a ColumnTransformer does."
    )
