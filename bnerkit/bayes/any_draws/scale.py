"""Whether draws look like the survey's transformed responses y.

Draws of amounts, where the model expects their logs, would give absurd estimates. So would draws of
the units' expected values, which lack the error term. A population may differ from its survey, so
only plain cases are caught here.

The *spread* of some values is their mean absolute deviation from their median.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...display import number
from ...errors import DataWarning, InputError, warn
from ...survey.model import Model, survey_of
from ...survey.transforms import Identity

# The draws are judged by at most this many of them, at this many rows, all evenly spaced.
_MOST_DRAWS = 50
_MOST_ROWS = 5000
_PROBABILITIES = np.linspace(0.05, 0.95, 19)  # of the quantiles that are compared
# Draws are on another scale if their quantiles miss the survey's by this many of its spreads, and
# are this many times as close to the survey's on that other scale.
_LEAST_GAP = 0.5
_TIMES_CLOSER = 5
_LEAST_SPREAD = 0.05  # as a share of the survey's
# Draws lack the error term if both a row's own spread, as a share of that of the survey's
# residuals, and the spread of all the draws, as a share of the survey's, are under these.
_LEAST_SPREAD_IN_ROW = 0.5
_LEAST_SPREAD_OVERALL = 0.85


def check_scale(model: Model, k: int, matrix: Array, notes: list[str]) -> None:
    """Hold the draws of response ``k``, by draw and row, against the survey's values of it."""
    draw_step = 1 + (len(matrix) - 1) // _MOST_DRAWS
    row_step = 1 + (matrix.shape[1] - 1) // _MOST_ROWS
    some_draws = matrix[::draw_step, ::row_step].astype(float)
    drawn = some_draws[np.isfinite(some_draws)]

    survey = survey_of(model)
    has_zeros = k in survey.zeros
    if has_zeros:  # the survey's y leaves the zeros out, so the draws must too
        with np.errstate(over="ignore"):
            is_zero = np.isclose(model.transforms[k].inverse(drawn), 0)
        drawn = drawn[~is_zero]
    y = survey.y[np.isfinite(survey.y[:, k]), k]
    if len(drawn) == 0:
        return

    if _is_far_from(drawn, y) or _fits_another_scale(drawn, y, survey.z[:, k]):
        raise _wrong_scale(model, k, drawn, y)
    if not has_zeros and _lacks_error_term(model, k, some_draws):
        warn(
            f"The draws of {model.responses[k]!r} vary too little to include the units' own "
            "errors, so they may be expected values. That biases the estimates and narrows their "
            'intervals. Draw the responses themselves: kind="response" in Bambi, or '
            "posterior_predict in brms.",
            DataWarning,
            notes,
        )


def _spread(values: Array) -> float:
    """Return the mean absolute deviation of some values from their median."""
    return float(np.abs(values - np.median(values)).mean())


def _gap(one: Array, other: Array) -> float:
    """Return the mean distance between the quantiles of two sets of values."""
    differences = np.quantile(one, _PROBABILITIES) - np.quantile(other, _PROBABILITIES)
    return float(np.abs(differences).mean())


def _is_far_from(drawn: Array, y: Array) -> bool:
    """Say whether the median draw is well outside the survey's range, or the draws hardly vary."""
    spread = _spread(y)
    is_in_range = y.min() - spread <= np.median(drawn) <= y.max() + spread
    return not is_in_range or _spread(drawn) < _LEAST_SPREAD * spread


def _fits_another_scale(drawn: Array, y: Array, z: Array) -> bool:
    """Say whether the draws are far more like the survey's responses z, or their logs, than y."""
    gap = _gap(drawn, y)
    if gap <= _LEAST_GAP * _spread(y):
        return False
    other_scales = [z]
    positive = z[z > 0]
    if len(np.unique(positive)) > 1:  # the log of a yes-or-no response is no scale
        other_scales += [np.log(positive), np.log10(positive)]
    return any(_TIMES_CLOSER * _gap(drawn, other) < gap for other in other_scales)


def _wrong_scale(model: Model, k: int, drawn: Array, y: Array) -> InputError:
    """Return the error for draws of response ``k`` that are not on the scale of y."""

    def middle(values: Array) -> str:
        low, high = np.quantile(values, _PROBABILITIES[[0, -1]])
        return f"{number(low)} to {number(high)}"

    transform = model.transforms[k]
    if transform == Identity():
        remedy = 'If they are logs, give the model transform="log".'
    else:
        remedy = 'If they are the amounts themselves, give the model transform="identity".'
    return InputError(
        f"The draws of {model.responses[k]!r} are not on the scale of the model's transformation, "
        f"{transform}. Nine in ten run from {middle(drawn)}, but the survey's values on that scale "
        f"run from {middle(y)}. {remedy} Otherwise check their units, and that they are this "
        "response's."
    )


def _lacks_error_term(model: Model, k: int, draws: Array) -> bool:
    """Say whether draws, by draw and row, vary as little as the units' expected values would.

    A row's draws should vary about as much as the survey's residuals. They may rightly vary less if
    the other program had better covariates, but all the rows together then still vary as y does.
    """
    survey = survey_of(model)
    y = survey.y[:, k]
    if _spread(draws.ravel()) >= _LEAST_SPREAD_OVERALL * _spread(y):
        return False

    # The residuals of a regression with a fixed effect for each domain.
    columns = pd.DataFrame(np.column_stack([y, survey.x[:, survey.regressors.owner == k]]))
    domain_means = columns.groupby(survey.regressors.domain).transform("mean")
    centred = (columns - domain_means).to_numpy()
    coefficients = np.linalg.lstsq(centred[:, 1:], centred[:, 0])[0]
    residuals = centred[:, 0] - centred[:, 1:] @ coefficients

    # Like residuals, these are from the mean. From the median, a rare yes would show far less.
    deviation_in_rows = np.abs(draws - draws.mean(axis=0)).mean()
    return bool(deviation_in_rows < _LEAST_SPREAD_IN_ROW * np.abs(residuals).mean())
