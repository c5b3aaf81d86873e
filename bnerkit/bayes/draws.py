"""Draws of the parameters, by chain, and their labelled form."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core.arrays import Array
from ..core.matrices import covariance, transpose
from ..core.parameters import Parameters
from ..errors import InputError, counted, listing
from ..survey.keys import joined
from ..survey.labels import match, value_label_hint
from ..survey.model import Model, survey_of
from ..survey.parameters import level_names, zero_labels

SAMPLE = ("chain", "draw")
LEAST_DRAWS = 10
TARGET_ACCEPT = 0.9
# The variables of the scales by domain and of the logistic part, with their dimensions.
EXTRA_DIMS: dict[str, list[str]] = {
    "scale": ["domain", "response"],
    "sigma_scale": ["response"],
    "rho_scale": [],
    "zeros_beta": ["zero_term"],
    "zeros_sigma_u": ["zero_response"],
    "zeros_u": ["domain", "zero_response"],
    "zeros_sigma_cluster": ["zero_response"],
    "zeros_v": ["cluster", "zero_response"],
}


def extra_names(model: Model) -> list[str]:
    """List those of `EXTRA_DIMS` that the model has."""
    survey, names = survey_of(model), list(EXTRA_DIMS)
    of_scales, of_zeros = names[: 1 + len(model.responses)], names[3 : 4 + 2 * len(survey.levels)]
    return of_scales * survey.has_scales + of_zeros * bool(survey.zeros)


class RunLength(NamedTuple):
    """The draws to keep from each chain, the tuning steps before them, and the chains."""

    draws: int
    tune: int
    chains: int


class Trace(NamedTuple):
    """What a sampler returns, by name: its variables ``(C, S, ...)`` and statistics ``(C, S)``."""

    draws: dict[str, Array]
    statistics: dict[str, Array]


@dataclass(frozen=True)
class SampledEffects:
    """Domain effects that were sampled along with the parameters, under any prior.

    Attributes
    ----------
    values : (C, S, E, K)
    labels : (E,) the survey's domains, and perhaps others, in any order.
    sampled : (D,) the position among them of each of the survey's domains.
    """

    values: Array
    labels: pd.Index
    sampled: Array

    @property
    def in_survey(self) -> Array:
        """The effects of the survey's domains, ``(C, S, D, K)``."""
        return self.values[:, :, self.sampled]

    def spread(self) -> Array:
        """Return each draw's mean of u u' over the survey's domains, ``(C, S, K, K)``."""
        effects = self.in_survey
        return transpose(effects) @ effects / len(self.sampled)


@dataclass(frozen=True)
class Draws:
    """Arrays whose leading axes are chain and draw.

    Attributes
    ----------
    beta : (C, S, p)
    sigma, rho : (C, S, L + 1, K), (C, S, L + 1) for each level of effects, then the errors.
    sample_stats : (C, S) each.
    effects : None if the effects follow from the parameters, as the model's own do.
    extras : the variables of `extra_names`.
    """

    beta: Array
    sigma: Array
    rho: Array
    sample_stats: dict[str, Array]
    effects: SampledEffects | None = None
    extras: dict[str, Array] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of draws in each."""
        return self.beta.shape[0], self.beta.shape[1]

    def thinned(self, step: int) -> Draws:
        """Keep every ``step``-th draw of each chain."""
        statistics = {name: values[:, ::step] for name, values in self.sample_stats.items()}
        beta, sigma, rho = (values[:, ::step] for values in (self.beta, self.sigma, self.rho))
        effects = self.effects and replace(self.effects, values=self.effects.values[:, ::step])
        extras = {name: values[:, ::step] for name, values in self.extras.items()}
        return Draws(beta, sigma, rho, statistics, effects, extras)

    def parameters(self) -> Parameters:
        """Return all the draws as one batch, chain after chain."""
        cov = covariance(np.concatenate(self.sigma), np.concatenate(self.rho))
        return Parameters(np.concatenate(self.beta), cov)

    def variances(self) -> Array:
        """Return the variances and correlations ``(C, S, m)``, as `variance_labels` lists them."""
        correlations = self.rho[..., None][..., : self.sigma.shape[-1] - 1]
        return np.concatenate([self.sigma**2, correlations], axis=-1).reshape(*self.shape, -1)

    def labelled(self, model: Model, effects: Sequence[Array]) -> xr.Dataset:
        """Label the draws for ArviZ, with any ``effects`` of domains, then of clusters.

        Those are ``(C * S, D, K)``. The draws' own effects of the domains take precedence.
        """
        variables: dict = {"beta": ((*SAMPLE, "coefficient"), self.beta)}
        for index, part in enumerate(level_names(model)):
            variables[f"sigma_{part}"] = (*SAMPLE, "response"), self.sigma[:, :, index]
            if len(model.responses) == 2:
                variables[f"rho_{part}"] = SAMPLE, self.rho[:, :, index]
        for name, values in self.extras.items():
            variables[name] = (*SAMPLE, *EXTRA_DIMS[name]), values
        variables = {name: (dims, values.copy()) for name, (dims, values) in variables.items()}
        by_domain = (*SAMPLE, "domain", "response")
        for name, dim, values in zip("uv", ("domain", "cluster"), effects, strict=False):
            variables[name] = (*SAMPLE, dim, "response"), by_chain(values, self.shape)
        if self.effects is not None:
            variables["u"] = by_domain, self.effects.values.copy()
            return dataset(variables, model, domain=storable(self.effects.labels))
        return dataset(variables, model)


def by_chain(values: Array, shape: tuple[int, int]) -> Array:
    """Split the leading axis into chain and draw."""
    return values.reshape(*shape, *values.shape[1:])


def storable(labels: pd.Index) -> Array:
    """Return labels that netCDF can hold: numbers as they are, anything else as distinct text."""
    values = np.asarray(pd.Index(list(labels), tupleize_cols=False))
    if values.dtype.kind in "iuf":
        return values
    text = [str(label) for label in labels]
    return np.array(text if len(set(text)) == len(text) else [repr(label) for label in labels])


def domain_labels(model: Model, domains: Iterable[Any] | None) -> pd.Index:
    """Check the domains that are to have an effect. The default is the survey's."""
    if domains is None:
        return model.sizes.index
    if isinstance(domains, str | pd.DataFrame) or not isinstance(domains, Iterable):
        raise InputError(f"domains must be a list of labels, not {type(domains).__name__}.")
    if isinstance(domains, set | frozenset):
        raise InputError("domains gives the order of the effects, so pass a list, not a set.")
    return pd.Index(list(domains), tupleize_cols=False)


def locate_survey_domains(model: Model, labels: pd.Index, source: str) -> Array:
    """Return the position of each of the survey's domains among the labels that ``source`` has."""
    if labels.hasnans or not labels.is_unique:
        faulty = labels[labels.duplicated() | labels.isna()].unique()
        raise InputError(
            f"The labels of {source} are repeated or missing: {listing(faulty)}. List each domain "
            "once."
        )
    sampled = model.sizes.index
    position = match(sampled, labels, "the domains")
    if (position < 0).any():
        raise InputError(
            f"{source} lacks {counted((position < 0).sum(), 'domain')} of the survey "
            f"({listing(sampled[position < 0])}); it has {listing(labels) or 'none'}. Include "
            f"every sampled domain, labelled as in the survey.{value_label_hint(sampled, labels)}"
        )
    return position


def model_coordinates(model: Model) -> dict[str, Array]:
    """Return the labels of the dimensions that the parameters have."""
    coordinates = {
        "coefficient": np.array([f"{response}: {term}" for response, term in model.terms]),
        "response": np.array(model.responses),
        "domain": storable(model.sizes.index),
    }
    for pairs in survey_of(model).labels[1:]:
        coordinates["cluster"] = np.array([joined(pair) for pair in pairs])
    if zeros := survey_of(model).zeros:
        coordinates["zero_response"] = np.array(model.responses)[list(zeros)]
        labels = zero_labels(model, with_variances=False)
        coordinates["zero_term"] = np.array([f"{response}: {term}" for response, term in labels])
    return coordinates


def dataset(variables: dict, model: Model, **given: Array) -> xr.Dataset:
    """Build a group from ``name: (dims, values)``. Unlabelled dimensions count from zero."""
    group, labels = xr.Dataset(variables), model_coordinates(model) | given
    sizes = group.sizes.items()
    return group.assign_coords({dim: labels.get(str(dim), np.arange(n)) for dim, n in sizes})
