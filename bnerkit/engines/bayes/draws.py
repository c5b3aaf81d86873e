"""Draws of the parameters, by chain, and their labelled form."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from ...core.laws import EffectLaw, Parameters, conditional_law
from ...core.matrices import Array, covariance
from ...core.statistics import Statistics
from ...data.model import Model
from ...predict.batch import spans

SAMPLE = ("chain", "draw")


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

    def parameters(self) -> Parameters:
        """Return all the draws as one batch, chain after chain."""
        cov = covariance(np.concatenate(self.sigma), np.concatenate(self.rho))
        return Parameters(np.concatenate(self.beta), cov[:, 0], cov[:, 1])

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
        if effects is not None:
            variables["u"] = (*SAMPLE, "domain", "response"), by_chain(effects, self.shape)
        return dataset(variables, model).copy(deep=True)


def by_chain(values: Array, shape: tuple[int, int]) -> Array:
    """Split the leading axis into chain and draw."""
    return values.reshape(*shape, *values.shape[1:])


def effect_laws(stats: Statistics, parameters: Parameters) -> Iterator[tuple[slice, EffectLaw]]:
    """Yield the conditional laws of the effects, in blocks of draws of bounded size."""
    for rows in spans(len(parameters), 200_000 // len(stats.design.sizes)):
        yield rows, conditional_law(stats, parameters.take(rows))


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
