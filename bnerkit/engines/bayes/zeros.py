"""The logistic part of a model with zeros, in ordinary PyMC.

Whether a response is zero shares no parameter with its size, so the two parts have independent
posteriors, and can be sampled apart.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ...core.logistic import orthogonalise
from ...core.matrices import Array
from ...data.survey import Survey
from .libraries import pm, pt
from .named import times
from .resolved import ZERO_COEFFICIENT_SD, ZERO_SPREAD


def zero_data(survey: Survey) -> dict[str, Array]:
    """Lay out the survey as `add_zeros` reads it. Each response with zeros has a row of terms."""
    refiner = survey.refiner()
    assert refiner is not None
    parts = [orthogonalise(refiner.terms_of_zeros(k, survey.y)) for k in survey.zeros]
    basis = block_diag(*[basis for basis, _ in parts])
    data = {
        "zero_terms": basis.reshape(len(parts), len(survey.y), -1),
        "zero_to_user": block_diag(*[to_user for _, to_user in parts]),
        "is_zero": 1.0 * np.isnan(survey.y.T[list(survey.zeros)]),
    }
    names = ("domain_of_row", "cluster_of_row")
    return data | {n: own.astype(np.int32) for n, own in zip(names, survey.groups, strict=False)}


def add_zeros(data: Mapping[str, Any], terms: int) -> None:
    """Add the log odds of a zero, x'gamma plus effects of their own, and what was observed."""
    gamma = pm.Normal("zeros_standard", 0.0, ZERO_COEFFICIENT_SD, shape=terms)
    pm.Deterministic("zeros_beta", times(data["zero_to_user"], gamma), dims="zero_term")
    odds = times(data["zero_terms"], gamma)
    for effect, name, level in (("u", "u", "domain"), ("v", "cluster", "cluster")):
        if f"{level}_of_row" in data:
            dims = (level, "zero_response")
            sigma = pm.HalfStudentT(f"zeros_sigma_{name}", 3, ZERO_SPREAD, dims="zero_response")
            standard = pm.Normal(f"zeros_{effect}_standard", 0.0, 1.0, dims=dims)
            effects = pm.Deterministic(f"zeros_{effect}", sigma * standard, dims=dims)
            odds += effects[data[f"{level}_of_row"]].T
    pm.Potential("zeros_likelihood", (data["is_zero"] * odds - pt.softplus(odds)).sum())
