"""Draws of the parameters, by chain, and their labelled form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...core.matrices import Array, apply, covariance, invert
from ...core.parameters import Parameters
from ...core.statistics import Statistics
from ...data.model import Model
from ...errors import InputError, listing

SAMPLE = ("chain", "draw")
LEAST_DRAWS = 10


class RunLength(NamedTuple):
    """The draws to keep from each chain, the tuning steps before them, and the chains."""

    draws: int
    tune: int
    chains: int


@dataclass(frozen=True)
class Draws:
    """Arrays whose leading axes are chain and draw.

    Attributes
    ----------
    beta : (C, S, p)
    sigma, rho : (C, S, 2, K), (C, S, 2) for the domain effects, then the errors.
    sample_stats : (C, S) each.
    """

    beta: Array
    sigma: Array
    rho: Array
    sample_stats: dict[str, Array]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of draws in each."""
        return self.beta.shape[0], self.beta.shape[1]

    def thinned(self, step: int) -> Draws:
        """Keep every ``step``-th draw of each chain."""
        statistics = {name: values[:, ::step] for name, values in self.sample_stats.items()}
        return Draws(self.beta[:, ::step], self.sigma[:, ::step], self.rho[:, ::step], statistics)

    def parameters(self) -> Parameters:
        """Return all the draws as one batch, chain after chain."""
        cov = covariance(np.concatenate(self.sigma), np.concatenate(self.rho))
        return Parameters(np.concatenate(self.beta), cov)

    def variances(self) -> Array:
        """Return the variances and correlations ``(C, S, m)``, as `variance_labels` lists them."""
        correlations = self.rho[..., None][..., : self.sigma.shape[-1] - 1]
        return np.concatenate([self.sigma**2, correlations], axis=-1).reshape(*self.shape, -1)

    def labelled(self, model: Model, effects: Array | None) -> xr.Dataset:
        """Label the draws for ArviZ, with ``effects`` ``(C * S, D, K)`` if there are any."""
        variables: dict = {"beta": ((*SAMPLE, "coefficient"), self.beta)}
        for index, part in enumerate("ue"):
            variables[f"sigma_{part}"] = (*SAMPLE, "response"), self.sigma[:, :, index]
            if len(model.responses) == 2:
                variables[f"rho_{part}"] = SAMPLE, self.rho[:, :, index]
        variables = {name: (dims, values.copy()) for name, (dims, values) in variables.items()}
        if effects is not None:
            variables["u"] = (*SAMPLE, "domain", "response"), by_chain(effects, self.shape)
        return dataset(variables, model)


def by_chain(values: Array, shape: tuple[int, int]) -> Array:
    """Split the leading axis into chain and draw."""
    return values.reshape(*shape, *values.shape[1:])


def read_draws(idata: Any, model: Model) -> Draws:
    """Undo `Draws.labelled`, checking that the posterior describes ``model``."""
    wanted: dict[str, list[str]] = {"beta": ["coefficient"]}
    wanted |= {"sigma_u": ["response"], "sigma_e": ["response"]}
    if len(model.responses) == 2:
        wanted |= {"rho_u": [], "rho_e": []}
    posterior, labels, found = getattr(idata, "posterior", {}), model_coordinates(model), {}
    for name, dims in wanted.items():
        if name not in posterior or set(posterior[name].dims) != {*SAMPLE, *dims}:
            raise InputError(
                f"idata needs a posterior with {name!r}, by {listing((*SAMPLE, *dims))}. Pass the "
                "idata of bk.fit_bayes, or draws from bk.pymc_model."
            )
        values = posterior[name].transpose(*SAMPLE, ...)
        for dim in dims:
            if list(values[dim].values) != list(labels[dim]):
                raise InputError(
                    f"The posterior's {dim} labels are {listing(values[dim].values)}, but the "
                    f"model's are {listing(labels[dim])}. Pass the model that was sampled."
                )
        found[name] = np.array(values, dtype=float)
    zero = np.zeros(found["beta"].shape[:2])
    sigma = np.stack([found["sigma_u"], found["sigma_e"]], axis=2)
    rho = np.stack([found.get("rho_u", zero), found.get("rho_e", zero)], axis=2)
    valid = np.isfinite(found["beta"].sum() + sigma.sum()) and (np.abs(rho) <= 1).all()
    if len(zero.T) < LEAST_DRAWS or not valid:
        raise InputError(
            f"The posterior needs at least {LEAST_DRAWS} draws in each chain, all finite and in "
            "range. Sample again, and let every chain finish."
        )
    given = getattr(idata, "sample_stats", None)
    variables = {} if given is None else given.data_vars
    statistics = {name: np.array(v) for name, v in variables.items() if v.dims == SAMPLE}
    return Draws(found["beta"], sigma, rho, statistics)


def mean_effects(stats: Statistics, parameters: Parameters) -> Array:
    """Average E[u_d | y_s] = G_d (mean y_d - B' mean x_d) over the draws, ``(D, K)``.

    G_d is the same throughout a size class, so no array has both a draw and a domain axis.
    """
    regressors = stats.regressors
    scaled = regressors.class_size[:, None, None] * parameters.cov_u[:, None]
    gain = scaled @ invert(parameters.cov_e[:, None] + scaled)[0]
    moments = np.tensordot(gain, stats.to_delta(parameters.beta), (0, 0)) / len(gain)
    slopes = (moments * regressors.membership.T).sum(2)[regressors.size_class]
    explained = (slopes * regressors.x_mean[:, None]).sum(-1)
    return apply(gain.mean(0)[regressors.size_class], stats.y_mean[0]) - explained


def storable(labels: pd.Index) -> Array:
    """Return labels that netCDF can hold: numbers as they are, anything else as distinct text."""
    values = np.asarray(pd.Index(list(labels), tupleize_cols=False))
    if values.dtype.kind in "iuf":
        return values
    text = [str(label) for label in labels]
    return np.array(text if len(set(text)) == len(text) else [repr(label) for label in labels])


def model_coordinates(model: Model) -> dict[str, Array]:
    """Return the labels of the dimensions that the parameters have."""
    return {
        "coefficient": np.array([f"{response}: {term}" for response, term in model.terms]),
        "response": np.array(model.responses),
        "domain": storable(model.sizes.index),
    }


def dataset(variables: dict, model: Model) -> xr.Dataset:
    """Build a group from ``name: (dims, values)``. Other dimensions count from zero."""
    group, labels = xr.Dataset(variables), model_coordinates(model)
    sizes = group.sizes.items()
    return group.assign_coords({dim: labels.get(str(dim), np.arange(n)) for dim, n in sizes})
