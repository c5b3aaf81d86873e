"""Reading `Draws` from an ArviZ result, and checking that it describes the model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.matrices import correlation, diagonal
from ..data.model import Model
from ..data.parameters import level_names
from ..errors import InputError, listing
from .draws import (
    EXTRA_DIMS,
    LEAST_DRAWS,
    SAMPLE,
    Draws,
    SampledEffects,
    extra_names,
    locate_survey_domains,
    model_coordinates,
)

_DIMS = {
    "beta": ["coefficient"],
    "sigma_u": ["response"],
    "sigma_e": ["response"],
    "sigma_cluster": ["response"],
    "rho_u": [],
    "rho_cluster": [],
    "rho_e": [],
    "u": ["domain", "response"],
} | EXTRA_DIMS


def read_draws(idata: Any, model: Model, *, with_effects: bool = False) -> Draws:
    """Undo `Draws.labelled`.

    With the effects, a ``sigma_u`` or ``rho_u`` that the posterior lacks is measured from them.
    """
    posterior = getattr(idata, "posterior", {})
    beta = _read(posterior, "beta", model)
    sigmas, rhos = (
        [f"{kind}_{level}" for level in level_names(model)] for kind in ("sigma", "rho")
    )
    if model.cluster is None and "sigma_cluster" in posterior:
        raise InputError(
            "The posterior has clusters, and the model none. Pass the model that was sampled."
        )
    names = sigmas + rhos * (len(model.responses) - 1)
    found, effects = dict.fromkeys(rhos, np.zeros(beta.shape[:2])), None
    if with_effects:
        effects = read_effects(posterior, model)
        spread = effects.spread()
        found["sigma_u"] = np.sqrt(diagonal(spread))
        if len(model.responses) == 2:
            found["rho_u"] = np.nan_to_num(correlation(spread))
        names = [name for name in names if not name.endswith("_u") or _has(posterior, name)]
    found |= {name: _read(posterior, name, model) for name in names}
    sigma, rho = (np.stack([found[name] for name in names], axis=2) for names in (sigmas, rhos))

    return Draws(beta, sigma, rho, read_statistics(idata), effects, _read_extras(posterior, model))


def read_statistics(idata: Any) -> dict[str, Array]:
    """Return the sampler's statistics that have one value for each draw."""
    given = getattr(idata, "sample_stats", None)
    variables = {} if given is None else given.data_vars
    return {name: np.array(v) for name, v in variables.items() if v.dims == SAMPLE}


def _read_extras(posterior: Any, model: Model) -> dict[str, Array]:
    names = extra_names(model)
    for name, option in (("sigma_scale", 'variance="domain"'), ("zeros_beta", "zeros=True")):
        if name not in names and _has(posterior, name):
            raise InputError(
                f"The posterior has {name!r}, but the model lacks {option}. Pass the model that "
                "was sampled."
            )
    extras = {name: _read(posterior, name, model) for name in names}
    for name in (name for name in names if "domain" in EXTRA_DIMS[name]):
        labels = pd.Index(list(posterior[name]["domain"].values), tupleize_cols=False)
        extras[name] = extras[name][:, :, locate_survey_domains(model, labels, name)]
    return extras


def read_effects(posterior: Any, model: Model) -> SampledEffects:
    """Read ``u``, which must cover the survey's domains and may cover others."""
    values = _read(posterior, "u", model)
    if "domain" not in posterior["u"].coords:
        raise InputError(
            "The draws of u have no domain labels. Give the PyMC model "
            'coords={"domain": labels}, or add them with assign_coords.'
        )
    labels = pd.Index(list(posterior["u"]["domain"].values), tupleize_cols=False)
    return SampledEffects(values, labels, locate_survey_domains(model, labels, "u"))


def _has(posterior: Any, name: str) -> bool:
    return name in posterior and set(posterior[name].dims) == {*SAMPLE, *_DIMS[name]}


def _read(posterior: Any, name: str, model: Model) -> Array:
    """Return one variable, with its axes and its labels in the model's order."""
    dims = (*SAMPLE, *_DIMS[name])
    if not _has(posterior, name):
        found = f", not by {listing(posterior[name].dims)}" if name in posterior else ""
        raise InputError(
            f"idata needs a posterior with {name!r}, by {listing(dims)}{found}. "
            f"{_remedy(posterior, name)}"
        )
    variable = posterior[name].transpose(*dims)
    for dim, labels in model_coordinates(model).items():
        if dim in dims and dim != "domain":
            theirs = list(variable[dim].values)
            if len(theirs) != len(labels) or set(theirs) != set(labels):
                raise InputError(
                    f"The posterior's {dim} labels are {listing(theirs)}, but the model's are "
                    f"{listing(labels)}. Pass the model that was sampled, and label a model of "
                    "your own with the coords of bk.pymc_model(model)."
                )
            variable = variable.isel({dim: [theirs.index(label) for label in labels]})
    values = np.array(variable, dtype=float, order="C")
    _check_values(name, values)
    return values


def _remedy(posterior: Any, name: str) -> str:
    if name == "u":
        return (
            'Store the effects as pm.Deterministic("u", ..., dims=("domain", "response")). If the '
            'model integrates them out, use effects="redraw".'
        )
    if name.endswith("_u") and "u" in posterior:
        return 'To predict from its draws of u instead, pass effects="sampled".'
    if name.startswith("rho"):
        return f'If the correlation is zero, add pm.Deterministic("{name}", pm.math.zeros(())).'
    return "Pass the idata of bk.fit_bayes, or draws from bk.pymc_model."


def _check_values(name: str, values: Array) -> None:
    if values.shape[1] < LEAST_DRAWS or not len(values):
        raise InputError(
            f"The posterior needs at least {LEAST_DRAWS} draws in each chain. Sample again, and "
            "let every chain finish."
        )
    if not np.isfinite(values).all():
        raise InputError(
            f"Some draws of {name} are not finite. Sample again, and let every chain finish."
        )
    if name.startswith("rho") and (np.abs(values) > 1).any():
        raise InputError(f"Some draws of {name} lie outside [-1, 1]. Store a correlation there.")
