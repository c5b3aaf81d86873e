"""The textbook form: y_dj = X_dj beta + u_d [+ v_dc] + e_dj, with every unit observed."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ...data.model import Model, survey_of
from ...errors import InputError
from .draws import locate_survey_domains, model_coordinates, storable
from .libraries import pm, pt, shape_of
from .named import add_coefficients, add_spread
from .quadratic import Quadratic
from .resolved import ResolvedPriors


def textbook_model(
    model: Model,
    priors: ResolvedPriors,
    quadratic: Quadratic,
    standard_effects: Callable[[], Any] | None,
    domains: Iterable[Any] | None,
) -> pm.Model:
    """Build the model, with the units in the order of ``model.data``."""
    survey, labels = survey_of(model), _domain_labels(model, domains)
    rows, regressors = survey.data_order, survey.regressors
    position = locate_survey_domains(model, labels, "domains")
    index = model.data.index
    coords = model_coordinates(model) | {
        "domain": storable(labels),
        "unit": storable(index) if index.is_unique else np.arange(len(index)),
    }

    with pm.Model(coords=coords, model=None) as built:
        x = pm.Data("x", survey.x[rows], dims=("unit", "coefficient"))
        d = pm.Data("domain_of_unit", position[regressors.domain[rows]], dims="unit")

        beta = add_coefficients(survey.stats, priors, quadratic)
        effects, errors = add_spread("u", priors, 0), add_spread("e", priors, -1)
        # u_d ~ N(0, Vu), written as a multiple of standard normals so that Vu may be small.
        standard = _checked(standard_effects or _independent_normals, len(labels), model)
        u = pm.Deterministic("u", effects.correlate(standard), dims=("domain", "response"))

        mean = x @ regressors.by_response(beta) + u[d]
        if survey.clusters is not None:
            c = pm.Data("cluster_of_unit", survey.groups[1][rows], dims="unit")
            standard = pm.Normal("v_standard", 0.0, 1.0, dims=("response", "cluster")).T
            v = add_spread("cluster", priors, 1).correlate(standard)
            mean += pm.Deterministic("v", v, dims=("cluster", "response"))[c]
        observed = {"observed": survey.y[rows], "dims": ("unit", "response")}
        if len(model.responses) == 2:
            pm.MvNormal("y", mean, errors.cov, **observed)
        else:
            pm.Normal("y", mean, errors.sigma, **observed)
    return built


def _independent_normals() -> Any:
    return pm.Normal("u_standard", 0.0, 1.0, dims=("response", "domain")).T


def _checked(standard_effects: Callable[[], Any], domains: int, model: Model) -> Any:
    """Call the user's function. PyTensor would broadcast some wrong shapes without a word."""
    standard, wanted = standard_effects(), (domains, len(model.responses))
    if standard_effects is _independent_normals:
        return standard
    found = shape_of(standard) if isinstance(standard, pt.TensorVariable) else None
    if found == (domains,) and len(model.responses) == 1:
        return standard[:, None]
    if found != wanted:
        given = type(standard).__name__ if found is None else f"the shape {found}"
        raise InputError(
            f"standard_effects must return a PyMC variable of shape {wanted}, not {given}. Give "
            'it dims=("domain", "response").'
        )
    return standard


def _domain_labels(model: Model, domains: Iterable[Any] | None) -> pd.Index:
    if domains is None:
        return model.sizes.index
    if isinstance(domains, str | pd.DataFrame) or not isinstance(domains, Iterable):
        raise InputError(f"domains must be a list of labels, not {type(domains).__name__}.")
    if isinstance(domains, set | frozenset):
        raise InputError("domains gives the order of the effects, so pass a list, not a set.")
    return pd.Index(list(domains), tupleize_cols=False)
