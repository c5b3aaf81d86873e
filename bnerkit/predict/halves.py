"""``missing="keep"``: predicting a sampled unit's missing response, given the one that it shows."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Array
from ..core.laws import Units
from ..core.matrices import diagonal
from ..errors import InputError
from ..survey.transforms import to_model_scale, to_responses
from .inference import Batch


def keep_observed_halves(
    z: list[Array], y: Array, batch: Batch, units: Units, survey_row: Array
) -> list[Array]:
    """Change drawn responses ``z``, in place, so that a unit with a ``survey_row`` keeps its half.

    ``y`` (b, n, K) are the same draws on the model's scale. Unsampled units have the row -1. For a
    sampled one, the error of the half that is known differs from the one drawn, and the other's
    moves by its regression on that difference. Under normal errors this is the conditional law.
    """
    if not (survey_row >= 0).any():
        return z
    if (cov := batch.law.error_cov(units)) is None:
        raise InputError(
            "This law cannot predict one response of a sampled unit from its other one. Give it "
            'an error_cov method, or use missing="drop", or a population with link="none".'
        )
    sampled = np.flatnonzero(survey_row >= 0)
    cov = np.broadcast_to(cov, (len(cov), len(units), 2, 2))[:, sampled]
    known, drawn = batch.survey[:, survey_row[sampled]], y[:, sampled]
    difference = (to_model_scale(batch.transforms, known) - drawn)[..., ::-1]
    given = drawn + cov[..., 0, 1, None] / diagonal(cov)[..., ::-1] * difference
    given = np.where(np.isnan(known), to_responses(batch.transforms, given), known)
    z[0][:, sampled], z[1][:, sampled] = given[..., 0], given[..., 1]
    return z
