"""Sampling the models beyond the paper's, whose coefficients NUTS draws with all the rest.

This is the collapsed form again, with every number as ``pm.Data``. So one compiled model serves all
surveys and priors that give its variables the same shapes.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...core.matrices import Array, diagonal
from ...data.model import Model, survey_of
from ...running import entropy, stream
from .clustered import clustered_data, clustered_likelihood
from .draws import Draws, RunLength, extra_names, model_coordinates
from .libraries import pm, pt
from .named import Spread, times
from .reusing import sample_reusing
from .target import Target
from .uneven import add_scales, uneven_data, uneven_likelihood
from .zeros import add_zeros, zero_data


def sample_jointly(
    model: Model, target: Target, length: RunLength, seed: int, talk: bool, notes: list[str]
) -> Draws:
    """Sample the normal part and then any logistic part, by nutpie if it works."""
    data, survey = sampler_data(target), survey_of(model)
    found, statistics = sample_reusing(
        sampler_model, data, sizes_of(target), length, seed, talk, notes
    )
    if survey.zeros:
        arrays, labels = zero_data(survey), model_coordinates(model)
        sizes = {name: len(labels[name]) for name in _ZERO_DIMS if name in labels}
        sizes["terms"], own = arrays["zero_terms"].shape[-1], entropy(stream(seed, 16))
        of_zeros, theirs = sample_reusing(_zero_model, arrays, sizes, length, own, talk, notes)
        found |= of_zeros
        statistics["diverging"] = statistics["diverging"] | theirs["diverging"]

    delta = target.quadratic.centre + found["whitened"] @ target.quadratic.whitener.T
    sigma = found["relative_sigma"] * data["unit"]
    rho = np.zeros(sigma.shape[:-1])
    if "free" in data:
        rho = np.where(data["free"], 2 * found["rho_unit"] - 1, 0)
    beta = target.stats.to_beta(np.concatenate(delta)).reshape(delta.shape)
    extras = {name: found[name] for name in extra_names(model)}
    return Draws(beta, sigma, rho, statistics, extras=extras or None)


def sampler_data(target: Target) -> dict[str, Array]:
    """Add the priors to the survey's arrays. Standard deviations are in units near their values."""
    priors, quadratic = target.priors, target.quadratic
    unit = np.minimum(np.sqrt(diagonal(quadratic.covs + quadratic.cov_e / 50)), 3 * priors.scale)
    data = (
        clustered_data(target) if target.uneven is None else uneven_data(target.uneven, quadratic)
    )
    data |= {"prior": quadratic.prior, "unit": unit, "width": priors.scale / unit, "df": priors.df}
    if target.stats.regressors.responses == 2:
        data |= {"eta": priors.eta, "free": priors.free * 1.0}
    return data


def sizes_of(target: Target) -> dict[str, int]:
    """Return what the shapes of `sampler_model`'s variables depend on."""
    regressors = target.stats.regressors
    sizes = {"terms": len(regressors.owner), "levels": len(target.priors.levels)}
    scaled = target.uneven is not None and target.uneven.scaled
    return sizes | {"response": regressors.responses, "domain": scaled * len(regressors.sizes)}


def sampler_model(arrays: Mapping[str, Array], sizes: Mapping[str, int]) -> pm.Model:
    """Build the model around the arrays of `sampler_data`."""
    levels, responses = shape = sizes["levels"], sizes["response"]
    coords = {name: range(sizes[name]) for name in ("domain", "response") if sizes["domain"]}
    with pm.Model(coords=coords, model=None) as built:
        data = {name: pm.Data(name, values) for name, values in arrays.items()}
        whitened = pm.Flat("whitened", shape=sizes["terms"])
        augmented = pt.concatenate([whitened, [1.0]])
        pm.Potential("beta_prior", -(augmented * times(data["prior"], augmented)).sum() / 2)
        sigma = data["unit"] * pm.HalfStudentT(
            "relative_sigma",
            nu=data["df"],
            sigma=data["width"],
            shape=shape,
            initval=np.ones(shape),
        )
        rho = [None] * levels
        if responses == 2:
            # A correlation that is fixed keeps its variable, which then moves nothing.
            start = np.full(levels, 0.5)
            unit = pm.Beta("rho_unit", data["eta"], data["eta"], shape=levels, initval=start)
            rho = data["free"] * (2 * unit - 1)
        spreads = [Spread(sigma[level], rho[level]) for level in range(levels)]
        if "sums" in data:
            scale = add_scales(responses) if sizes["domain"] else None
            pm.Potential("likelihood", uneven_likelihood(data, whitened, spreads, scale))
        else:
            pm.Potential("likelihood", clustered_likelihood(data, whitened, spreads))
    return built


_ZERO_DIMS = ("domain", "cluster", "zero_response", "zero_term")


def _zero_model(arrays: Mapping[str, Array], sizes: Mapping[str, int]) -> pm.Model:
    coords = {name: range(sizes[name]) for name in _ZERO_DIMS if name in sizes}
    with pm.Model(coords=coords, model=None) as built:
        add_zeros({name: pm.Data(name, values) for name, values in arrays.items()}, sizes["terms"])
    return built
