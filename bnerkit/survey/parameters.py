"""A model's parameters as users see them: their labels, and values given under those labels.

The model has one K by K covariance matrix for each of its L levels of random effects, and one for
the unit errors. ``covs`` ``(L + 1, K, K)`` stacks them, with that of the errors last.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.matrices import correlation, diagonal, transpose
from ..errors import InputError, listing
from .model import Model, survey_of


def level_names(model: Model) -> list[str]:
    """Name the model's covariances, in the order of ``covs``: u for domains, and e for errors."""
    has_clusters = len(survey_of(model).levels) > 1
    return ["u", "cluster", "e"] if has_clusters else ["u", "e"]


def variance_labels(model: Model) -> pd.DataFrame:
    """List the variance parameters in the paper's order, with each one's response and term.

    Each level has a variance for each response, such as ``var_u[food]``. With two responses it
    then has a correlation, such as ``rho_u``, which belongs to neither.
    """
    rows = []
    for level in level_names(model):
        for response in model.responses:
            rows.append((f"var_{level}[{response}]", response, f"var_{level}"))
        if len(model.responses) == 2:
            rows.append((f"rho_{level}", "", f"rho_{level}"))
    return pd.DataFrame(rows, columns=["parameter", "response", "term"]).set_index("parameter")


def zero_labels(
    model: Model, *, correlated: bool = True, with_variances: bool = True
) -> pd.MultiIndex:
    """Label the parameters of the logistic models of the zeros, by response and term.

    Each response with zeros has the terms of its own formula, then any terms that link it to the
    other response, and then the variances of its random effects.
    """
    survey = survey_of(model)
    effect_levels = level_names(model)[:-1]
    labels = []
    for k in survey.zeros:
        name = model.responses[k]
        # Of two responses, position -1 - k is the one that is not k.
        other_name = model.responses[-1 - k]
        terms = [term for response, term in model.terms if response == name]

        # The hurdle is the logistic part. If `correlated`, the chance of this response's zero may
        # depend on whether the other is zero, or on its amount. Each link is one more term.
        hurdle = survey.hurdle(survey.weights, correlated=correlated)
        depends_on_other_zero, depends_on_other_amount = hurdle.links(k)
        if depends_on_other_zero:
            terms.append(f"{other_name} is zero")
        if depends_on_other_amount:
            terms.append(f"{other_name}, transformed")
        if with_variances:
            terms += [f"var_{level}" for level in effect_levels]
        labels += [(name, term) for term in terms]
    return pd.MultiIndex.from_tuples(labels, names=["response", "term"])


def read_covariances(model: Model, matrices: Mapping[str, object], other_way: str = "") -> Array:
    """Stack the covariance matrices that a user gave as ``covs`` ``(L + 1, K, K)``.

    ``matrices`` maps an argument's name, such as ``"cov_u"``, to its value, or to None if it was
    left out. Exactly those of the model's levels must be given. ``other_way`` goes into the error,
    to name any other argument that would do in their place.
    """
    needed = [f"cov_{level}" for level in level_names(model)]
    given = [name for name, matrix in matrices.items() if matrix is not None]
    if given != needed:
        raise InputError(
            f"For this model, give {other_way}each of {', '.join(needed)}, and no other."
        )
    responses = pd.Index(model.responses)
    return np.array([read_numbers(name, matrices[name], responses, square=True) for name in needed])


def covariance_fault(covs: Array) -> float:
    """Measure how far the matrices ``(L + 1, K, K)`` are from being valid covariances.

    The result is 0 if they are valid. It is infinite for a fault that rounding cannot explain: a
    negative variance, or errors whose covariance is not positive definite. Otherwise it is the
    size of the worst asymmetry or negative eigenvalue, relative to the responses' total variances.
    """
    error_cov = covs[-1]
    has_valid_variances = (np.diag(error_cov) > 0).all() and (diagonal(covs) >= 0).all()
    if not has_valid_variances:
        return np.inf
    if len(error_cov) == 2 and abs(correlation(error_cov)) >= 1:
        return np.inf

    total_variances = np.diag(covs.sum(axis=0))
    scaled = covs / np.sqrt(np.outer(total_variances, total_variances))
    asymmetry = np.abs(scaled - transpose(scaled)).max()
    least_effect_eigenvalue = np.linalg.eigvalsh(scaled[:-1]).min()
    return float(max(0, -least_effect_eigenvalue, asymmetry))


def read_numbers(name: str, given: object, labels: pd.Index, *, square: bool = False) -> Array:
    """Read the argument ``name`` as a vector, or a ``square`` matrix, in the order of ``labels``.

    A pandas object that carries those labels is reordered by them. Anything else is taken to be
    in that order already.
    """
    if isinstance(given, pd.Series | pd.DataFrame) and set(given.index) == set(labels):
        given = given.loc[labels, labels] if square else given.loc[labels]
    shape = (len(labels), len(labels)) if square else (len(labels),)
    try:
        values = np.asarray(given, dtype=float).reshape(shape)
    except (TypeError, ValueError):
        values = None
    if values is None or not np.isfinite(values).all():
        shape_text = " x ".join(str(length) for length in shape)
        raise InputError(
            f"{name} must hold {shape_text} finite numbers, in the order {listing(labels, 12)}."
        )
    return values
