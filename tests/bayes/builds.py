"""Models as ``build`` functions, and posteriors for them that need no sampler."""

from types import SimpleNamespace

import numpy as np
import xarray as xr

import bnerkit as bk
from bnerkit.bayes.libraries import pm, pt

HALF_T = bk.HalfT(0.5, 10)
PRIORS = {"beta": bk.Normal(0, 3), "sigma_u": HALF_T, "sigma_e": HALF_T}


def priors_of(model):
    return bk.Priors(**PRIORS, **({"sigma_cluster": HALF_T} if model.cluster else {}))


def paper(units):
    """The paper's model for food and other, with the priors above."""

    def spread(level):
        sigma = pm.HalfStudentT(f"sigma_{level}", HALF_T.df, HALF_T.scale, dims="response")
        return sigma, pm.Uniform(f"rho_{level}", -1, 1)

    def effects(level, dim):
        (sigma, rho), z = spread(level), pm.Normal(f"z_{level}", dims=("response", dim))
        return sigma * pt.stack([z[0], rho * z[0] + pt.sqrt(1 - rho**2) * z[1]], axis=1)

    shared = effects("u", "domain")[units.domain]
    if units.cluster is not None:
        shared += effects("cluster", "cluster")[units.cluster]
    food, other = (
        units.x[name] @ pm.Normal(f"beta_{name}", 0, 3, dims=f"{name}_term") + shared[:, k]
        for k, name in enumerate(units.model.responses)
    )
    sigma, rho = spread("e")
    first = pm.Normal("food", food, sigma[0], observed=units.y["food"], dims="unit")
    other += rho * sigma[1] / sigma[0] * (first - food)
    pm.Normal(
        "other", other, sigma[1] * pt.sqrt(1 - rho**2), observed=units.y["other"], dims="unit"
    )


def as_papers(bayes):
    """Rewrite the draws of `fit_bayes` as the free variables of `paper`."""
    given = bayes.idata.posterior
    draws = {x: given[x] for x in given.data_vars if x.startswith(("sigma", "rho"))}
    for name in bayes.model.responses:
        beta = given["beta"].isel(coefficient=bayes.model.terms.get_loc(name))
        terms = [term for response, term in bayes.model.terms if response == name]
        draws[f"beta_{name}"] = beta.assign_coords(coefficient=terms).rename(
            coefficient=f"{name}_term"
        )
    for level, name in {"u": "u", "cluster": "v"}.items():
        if name in given:
            z, rho = given[name] / given[f"sigma_{level}"], given[f"rho_{level}"]
            first, second = (z.isel(response=k) for k in (0, 1))
            second = (second - rho * first.drop_vars("response")) / np.sqrt(1 - rho**2)
            draws[f"z_{level}"] = xr.concat([first, second], "response")
    return SimpleNamespace(posterior=xr.Dataset(draws))


def near(draws=400, coords=None, **centres):
    """Return independent draws that hardly vary. A centre is a number, or (dimension, values)."""
    rng, variables = np.random.default_rng(0), {}
    for name, centre in centres.items():
        *dims, values = centre if isinstance(centre, tuple) else (centre,)
        noise = 1e-6 * rng.standard_normal((2, draws, *np.shape(values)))
        variables[name] = ("chain", "draw", *dims), values + noise
    return SimpleNamespace(posterior=xr.Dataset(variables, coords))
