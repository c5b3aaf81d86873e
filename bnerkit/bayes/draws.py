"""Draws of the model's parameters, and the labels that they carry in ArviZ and PyMC.

Shapes use C chains with S draws in each, p coefficients, K responses, D sampled domains, and L
levels of random effects: the domains, and then any clusters.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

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

# A variable as xarray takes it: the names of its dimensions, and its values.
DimsAndValues: TypeAlias = tuple[tuple[str, ...], Array]

SAMPLE = ("chain", "draw")  # the leading dimensions of every variable
LEAST_DRAWS = 10  # in each chain
TARGET_ACCEPT = 0.9  # the acceptance rate for which NUTS tunes its step size
# The variables of the domain-specific error scales and of the logistic model of zeros, with their
# dimensions after chain and draw.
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
    """List the variables of `EXTRA_DIMS` that the model has."""
    survey = survey_of(model)
    names = []
    if survey.has_scales:
        names += ["scale", "sigma_scale"]
        if len(model.responses) == 2:
            names.append("rho_scale")
    if survey.zeros:
        names += ["zeros_beta", "zeros_sigma_u", "zeros_u"]
        if len(survey.levels) == 2:
            names += ["zeros_sigma_cluster", "zeros_v"]
    return names


class RunLength(NamedTuple):
    """The draws to keep from each chain, the tuning steps before them, and the chains.

    ``target_accept`` is the acceptance rate that the tuning aims for.
    """

    draws: int
    tune: int
    chains: int
    target_accept: float = TARGET_ACCEPT


def check_target_accept(rate: object) -> None:
    """Refuse an acceptance rate outside (0, 1)."""
    if not isinstance(rate, numbers.Real) or not 0 < float(rate) < 1:
        raise InputError(f"target_accept must lie between 0 and 1, such as 0.95, not {rate!r}.")


class Trace(NamedTuple):
    """What a sampler returns, by name: its variables ``(C, S, ...)`` and statistics ``(C, S)``."""

    draws: dict[str, Array]
    statistics: dict[str, Array]


@dataclass(frozen=True)
class SampledEffects:
    """Draws of E domains' effects u that were sampled along with the parameters, under any prior.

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
        """Return each draw's mean of u u' over the survey's domains, ``(C, S, K, K)``.

        That is the covariance that the drawn effects actually show. It stands for Vu where a user's
        model has no such parameter.
        """
        effects = self.in_survey
        return transpose(effects) @ effects / len(self.sampled)


@dataclass(frozen=True)
class Draws:
    """Draws of the parameters, as arrays whose leading axes are chain and draw.

    Attributes
    ----------
    beta : (C, S, p) the coefficients.
    sigma : (C, S, L + 1, K) the standard deviations of each level's effects, then of the errors.
    rho : (C, S, L + 1) their correlations between the responses; zero if there is one response.
    sample_stats : the sampler's statistics, (C, S) each.
    effects : None if the effects can be drawn from the parameters, as the model's own can.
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
        effects = self.effects
        if effects is not None:
            effects = replace(effects, values=effects.values[:, ::step])
        return Draws(
            beta=self.beta[:, ::step],
            sigma=self.sigma[:, ::step],
            rho=self.rho[:, ::step],
            sample_stats={name: values[:, ::step] for name, values in self.sample_stats.items()},
            effects=effects,
            extras={name: values[:, ::step] for name, values in self.extras.items()},
        )

    def parameters(self) -> Parameters:
        """Return the coefficients and covariance matrices of all C * S draws, chain after chain."""
        covs = covariance(np.concatenate(self.sigma), np.concatenate(self.rho))
        return Parameters(np.concatenate(self.beta), covs)

    def variances(self) -> Array:
        """Return the m variance parameters ``(C, S, m)``, in the order of `variance_labels`.

        Each level in turn gives its variances and then, for two responses, its correlation.
        """
        by_level = self.sigma**2
        if self.sigma.shape[-1] == 2:
            by_level = np.concatenate([by_level, self.rho[..., None]], axis=-1)
        return by_level.reshape(*self.shape, -1)

    def labelled(self, model: Model, effects: Sequence[Array]) -> xr.Dataset:
        """Return a labelled copy of the draws for ArviZ, with any random ``effects``.

        Those are u ``(C * S, D, K)``, and then the clusters' v. If the draws hold sampled effects
        of their own, these take the place of u.
        """
        variables: dict[str, DimsAndValues] = {"beta": ((*SAMPLE, "coefficient"), self.beta.copy())}
        for index, level in enumerate(level_names(model)):
            variables[f"sigma_{level}"] = ((*SAMPLE, "response"), self.sigma[:, :, index].copy())
            if len(model.responses) == 2:
                variables[f"rho_{level}"] = (SAMPLE, self.rho[:, :, index].copy())
        for name, values in self.extras.items():
            variables[name] = ((*SAMPLE, *EXTRA_DIMS[name]), values.copy())
        for name, dim, values in zip(("u", "v"), ("domain", "cluster"), effects, strict=False):
            variables[name] = ((*SAMPLE, dim, "response"), by_chain(values, self.shape))
        if self.effects is None:
            return dataset(variables, model)
        variables["u"] = ((*SAMPLE, "domain", "response"), self.effects.values.copy())
        return dataset(variables, model, domain=storable(self.effects.labels))


def by_chain(values: Array, shape: tuple[int, int]) -> Array:
    """Split the leading axis, of length C * S, into chain and draw."""
    return values.reshape(*shape, *values.shape[1:])


def storable(labels: pd.Index) -> Array:
    """Return labels that netCDF can hold: numbers as they are, anything else as distinct text."""
    # A new index infers the type afresh, and so finds numbers that were stored as objects.
    values = np.asarray(pd.Index(list(labels), tupleize_cols=False))
    if values.dtype.kind in "iuf":
        return values
    texts = [str(label) for label in labels]
    if len(set(texts)) < len(texts):  # as for the labels 1 and "1"
        texts = [repr(label) for label in labels]
    return np.array(texts)


def domain_labels(model: Model, domains: Iterable[Hashable] | None) -> pd.Index:
    """Check a user's list of the domains that are to have an effect. None means the survey's."""
    if domains is None:
        return model.sizes.index
    if isinstance(domains, str | pd.DataFrame) or not isinstance(domains, Iterable):
        raise InputError(f"domains must be a list of labels, not {type(domains).__name__}.")
    if isinstance(domains, set | frozenset):
        raise InputError("domains gives the order of the effects, so pass a list, not a set.")
    return pd.Index(list(domains), tupleize_cols=False)


def locate_survey_domains(model: Model, labels: pd.Index, source: str) -> Array:
    """Return the position among ``labels`` of each of the survey's domains, ``(D,)``.

    ``source`` says where the labels came from, for the error if they are faulty or incomplete.

    A user's draws or list may have the domains in any order, and have more of them. These positions
    line them up with the survey.
    """
    if labels.hasnans or not labels.is_unique:
        faulty = labels[labels.duplicated() | labels.isna()].unique()
        raise InputError(
            f"The labels of {source} are repeated or missing: {listing(faulty)}. List each domain "
            "once."
        )
    sampled = model.sizes.index
    # `match` gives -1 for a domain that is not among the labels.
    positions = match(sampled, labels, "the domains")
    is_absent = positions < 0
    if is_absent.any():
        raise InputError(
            f"{source} lacks {counted(is_absent.sum(), 'domain')} of the survey "
            f"({listing(sampled[is_absent])}); it has {listing(labels) or 'none'}. Include "
            f"every sampled domain, labelled as in the survey.{value_label_hint(sampled, labels)}"
        )
    return positions


def model_coordinates(model: Model) -> dict[str, Array]:
    """Return the labels along each dimension of the parameters: PyMC's and xarray's ``coords``."""
    survey = survey_of(model)
    coordinates = {
        "coefficient": np.array([f"{response}: {term}" for response, term in model.terms]),
        "response": np.array(model.responses),
        "domain": storable(model.sizes.index),
    }
    if model.cluster is not None:
        # A cluster's label is a pair: its domain, and its name within the domain.
        coordinates["cluster"] = np.array([joined(pair) for pair in survey.labels[1]])
    if survey.zeros:
        coordinates["zero_response"] = np.array(model.responses)[list(survey.zeros)]
        terms = zero_labels(model, with_variances=False)
        coordinates["zero_term"] = np.array([f"{response}: {term}" for response, term in terms])
    return coordinates


def dataset(variables: Mapping[str, DimsAndValues], model: Model, **labels: Array) -> xr.Dataset:
    """Build one group of an ArviZ result, such as its posterior.

    A dimension takes its labels from ``labels``, or else from the model, or else counts from zero.
    """
    group = xr.Dataset(variables)
    known = model_coordinates(model) | labels
    coordinates = {dim: known.get(str(dim), np.arange(size)) for dim, size in group.sizes.items()}
    return group.assign_coords(coordinates)
