"""A model's parameters as users see them: their labels, and values given under those labels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.matrices import correlation, diagonal, transpose
from ..errors import InputError, listing
from .model import Model, survey_of


def level_names(model: Model) -> list[str]:
    """Name the model's covariances, in the order of `Parameters.covs`."""
    return [*["u", "cluster"][: len(survey_of(model).levels)], "e"]


def variance_labels(model: Model) -> pd.DataFrame:
    """Name the variance parameters in the paper's order, with each one's response and term."""
    responses = model.responses
    rows = []
    for part in level_names(model):
        rows += [(f"var_{part}[{name}]", name, f"var_{part}") for name in responses]
        rows += [(f"rho_{part}", "", f"rho_{part}")] * (len(responses) - 1)
    return pd.DataFrame(rows, columns=["parameter", "response", "term"]).set_index("parameter")


def zero_labels(
    model: Model, *, correlated: bool = True, with_variances: bool = True
) -> pd.MultiIndex:
    """Name the parameters of each logistic part: its coefficients, then its variances."""
    survey, labels = survey_of(model), []
    for k in survey.zeros:
        name, other = model.responses[k], model.responses[-1 - k]
        terms = [term for response, term in model.terms if response == name]
        links = survey.hurdle(survey.weights, correlated=correlated).links(k)
        terms += np.array([f"{other} is zero", f"{other}, transformed"])[links].tolist()
        terms += [f"var_{level}" for level in level_names(model)[:-1]] * with_variances
        labels += [(name, term) for term in terms]
    return pd.MultiIndex.from_tuples(labels, names=["response", "term"])


def read_covariances(model: Model, matrices: Mapping[str, Any], other_way: str = "") -> Array:
    """Return the ``matrices`` that are not None as ``(L + 1, K, K)``, if they suit the model."""
    needed = [f"cov_{level}" for level in level_names(model)]
    if [name for name, cov in matrices.items() if cov is not None] != needed:
        raise InputError(
            f"For this model, give {other_way}each of {', '.join(needed)}, and no other."
        )
    responses = pd.Index(model.responses)
    return np.array([read_numbers(name, matrices[name], responses, square=True) for name in needed])


def covariance_fault(covs: Array) -> float:
    """Return by how much ``(L + 1, K, K)`` fail to be covariances, relative to their sum."""
    if not (np.diag(covs[-1]) > 0).all() or not (diagonal(covs) >= 0).all():
        return np.inf
    if covs.shape[-1] == 2 and abs(correlation(covs[-1])) >= 1:
        return np.inf
    scaled = covs / np.sqrt(np.outer(*[np.diag(covs.sum(0))] * 2))
    asymmetry = np.abs(scaled - transpose(scaled)).max()
    return float(max(0, -np.linalg.eigvalsh(scaled[:-1]).min(), asymmetry))


def read_numbers(name: str, given: Any, labels: pd.Index, *, square: bool = False) -> Array:
    """Return a vector or a ``square`` matrix in the order of ``labels``, which it may carry."""
    if isinstance(given, pd.Series | pd.DataFrame) and set(given.index) == set(labels):
        given = given.loc[labels, labels] if square else given.loc[labels]
    shape = (len(labels),) * (1 + square)
    try:
        values = np.asarray(given, dtype=float).reshape(shape)
        if np.isfinite(values).all():
            return values
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{name} must hold {' x '.join(map(str, shape))} finite numbers, in the order "
        f"{listing(labels, 12)}."
    )
