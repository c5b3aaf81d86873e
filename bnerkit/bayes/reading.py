"""Reading `Draws` from an ArviZ result, and checking that it describes the model."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.matrices import correlation, diagonal
from ..errors import DataWarning, InputError, listing, warn
from ..survey.model import Model, survey_of
from ..survey.parameters import level_names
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
# The other variables of bnerkit's own PyMC models, and any value on a sampler's own scale.
_HELPERS = re.compile(
    r"v|beta_whitened|(beta|u|v|scale|zeros|zeros_[uv])_standard|rho_\w+_unit|.*__"
)
_CLEAR = 5  # standard errors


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
    return "Pass the idata of bk.fit_bayes or draws from bk.pymc_model, or use bk.fit_pymc."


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


def warn_of_another_likelihood(
    idata: Any, draws: Draws, model: Model, weighted: bool, notes: list[str]
) -> None:
    """Warn if the draws seem not to be of the normal model, from which they would be predicted."""
    posterior, survey = idata.posterior, survey_of(model)
    ignored = [name for name in posterior.data_vars if not _is_ours(name)]
    signs = []
    # The textbook form has this variable, and a user can change only its priors.
    if ignored and "u_standard" not in posterior:
        signs.append(
            f"The posterior has {listing(ignored)}, which prediction ignores. If they only serve "
            "the priors, drop them."
        )
    if not (weighted or survey.has_scales or np.isnan(survey.y).any()):
        signs += _misfits(draws, model)
    if signs:
        warn(
            f"{' '.join(signs)} BayesFit draws normal errors around the regression, so draws from "
            "another likelihood give wrong estimates. Fit such a model with bk.fit_pymc.",
            DataWarning,
            notes,
        )


def _is_ours(name: str) -> bool:
    return name in _DIMS or bool(_HELPERS.fullmatch(name))


def _misfits(draws: Draws, model: Model) -> Iterator[str]:
    """Hold the draws against the residuals' spread within groups, and against their mean."""
    survey, sigma = survey_of(model), draws.sigma.mean((0, 1))
    grouping, count = survey.grouping, len(survey.y)
    residuals = survey.y - survey.regressors.fitted(draws.beta.mean((0, 1))[None])[0]
    means = grouping.means(residuals, np.ones((count, 1)))
    freedom = count - len(means)
    spread = np.sqrt(((residuals - means[grouping.group]) ** 2).sum(0) / max(freedom, 1))
    if draws.effects is None:
        groups = [len(level.domain) for level in survey.levels]
        offset, error = means.mean(0), np.sqrt((sigma.T**2 / [*groups, count]).sum(1))
    else:
        effects = draws.effects.in_survey.mean((0, 1))[survey.regressors.domain]
        offset = (residuals - effects).mean(0)
        error = np.sqrt((sigma[1:-1] ** 2).sum(0) / len(means) + sigma[-1] ** 2 / count)
    for k, name in enumerate(model.responses):
        ratio = spread[k] / sigma[-1, k]
        if freedom and abs(np.log(ratio)) > max(0.1, _CLEAR / np.sqrt(2 * freedom)):
            yield (
                f"The draws give the errors of {name!r} a standard deviation of "
                f"{sigma[-1, k]:.3g}, but its residuals have {spread[k]:.3g}."
            )
        elif abs(offset[k]) > _CLEAR * error[k]:
            yield f"Under these draws, the residuals of {name!r} have the mean {offset[k]:.3g}."
