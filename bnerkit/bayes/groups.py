"""Writing an ArviZ result, which is made of named *groups* of variables.

The groups ``posterior`` and ``sample_stats`` are always there. The large ones, which have a value
for each draw and unit, are made on request.

Shapes use b draws in all the chains, n units, D sampled domains and K responses. The survey keeps
its units sorted by domain, and the groups have them in the order of the user's rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..core.arrays import Array, spans
from ..core.effects import Effects
from ..core.laws import Errors, Units
from ..core.noise import Streams
from ..core.parameters import Parameters
from ..errors import DataWarning, InputError, warn
from ..running import stream
from ..survey.model import Model, survey_of
from ..uncertainty.estimator import Estimator
from .draws import SAMPLE, DimsAndValues, Draws, by_chain, dataset, storable
from .inference import inference_from
from .pointwise import (
    domain_log_likelihood,
    unit_log_likelihood,
    unit_log_likelihood_given,
    warn_of_density_at_ties,
)
from .priors import PriorArrays
from .reading import SURVEY_SUMMARY, WEIGHTS_SUMMARY, survey_summary, weights_summary

MOST_ENTRIES = 250_000_000  # in one group: 2 GB
_BLOCK = 200_000  # draws times rows that are worked on at once
# The numbers of the random streams that are derived from the fit's seed.
_EFFECTS_STREAM = 12
_POSTERIOR_PREDICTIVE_STREAM = 13
_PRIOR_STREAM = 14


@dataclass(frozen=True)
class GroupMaker:
    """Makes each group from the draws. The same seed gives the same groups, whichever are made."""

    model: Model
    draws: Draws
    seed: int
    estimator: Estimator

    def idata(self, leave_out: str | None, predictive: bool, priors: PriorArrays | None) -> Any:
        """Return the posterior for ArviZ, with the groups that the arguments ask for.

        ``leave_out`` ("unit" or "domain") adds the log-likelihood, ``predictive`` the posterior
        predictive draws, and ``priors`` the prior and prior predictive ones.
        """
        from .libraries import bundle

        optional = {}
        if priors is not None:
            optional.update(self._prior_groups(priors))
        if leave_out:
            optional["log_likelihood"] = self._log_likelihood(leave_out)
        if predictive:
            optional["posterior_predictive"] = self._posterior_predictive()
        if optional:
            observed = survey_of(self.model).y[self._data_order]
            optional["observed_data"] = response_group(observed, (), self.model)
        return bundle(self._posterior_groups() | optional)

    def _posterior_groups(self) -> dict[str, xr.Dataset]:
        """Return the posterior, with its effects unless they are too many, and the statistics.

        The posterior also records a few numbers that identify the survey, so that
        `BayesFit.from_idata` can refuse to pair saved draws with another one.
        """
        survey = survey_of(self.model)
        effect_count = survey.likelihood().counts[:-1].sum()  # of domains and clusters together
        entries = len(self._parameters) * effect_count * survey.regressors.responses
        effects = self._effects if entries <= MOST_ENTRIES else []
        if entries > MOST_ENTRIES and self.draws.effects is None:
            warn(
                f"The draws of u would take {_gigabytes(entries):.2g} GB, so the posterior leaves "
                "them out. Use fit.to_arviz(thin=...) for fewer draws, or fit.random_effects.",
                DataWarning,
            )
        posterior = self.draws.labelled(self.model, effects)
        posterior.attrs[SURVEY_SUMMARY] = survey_summary(self.model)
        # The option is true for a fit with design weights.
        if self.estimator.weighting.option:
            posterior.attrs[WEIGHTS_SUMMARY] = weights_summary(self.model)
            posterior.attrs["weighted"] = 1  # so that a saved posterior predicts as it did

        groups = {"posterior": posterior}
        if self.draws.sample_stats:
            statistics = {
                name: (SAMPLE, values.copy()) for name, values in self.draws.sample_stats.items()
            }
            groups["sample_stats"] = dataset(statistics, self.model)
        return groups

    def _log_likelihood(self, leave_out: str) -> xr.Dataset:
        """Return the log density of each unit, or of each domain, given the rest.

        ``arviz.loo`` cross-validates from these. ``leave_out`` says which of the two is left out.
        """
        if self.estimator.weighting.option:
            raise InputError(
                "log_likelihood is not built for weighted=True: a pseudo-posterior is not the "
                "posterior of the units' own densities. Compare unweighted fits."
            )
        if leave_out == "domain" and self.draws.effects is not None:
            raise InputError(
                'log_likelihood="domain" integrates a normal effect out, which does not hold with '
                'effects="sampled". Use log_likelihood="unit", or refit without the domain.'
            )
        warn_of_density_at_ties(self.model)
        order = self._data_order if leave_out == "unit" else np.arange(len(self.model.sizes))
        values = allocate("log-likelihood", len(self._parameters), len(order))
        for block in _blocks_of_draws(len(values), len(self._data_order)):
            values[block] = self._log_densities(leave_out, block)[:, order]
        variable = ((*SAMPLE, leave_out), by_chain(values, self.draws.shape))
        return unit_group({"z": variable}, self.model)

    def _log_densities(self, leave_out: str, block: slice) -> Array:
        """Return the log density of each sorted unit, or each domain, under a block of draws.

        The model's own normal effects are integrated out. If the draws hold a user's own effects,
        whose prior is unknown here, each unit's density is given those instead.
        """
        parameters = self._parameters.take(block)
        if leave_out == "domain":
            return domain_log_likelihood(self.model, parameters)
        if self.draws.effects is None:
            return unit_log_likelihood(self.model, parameters)
        effects = self._effects_of_units(self._effects, block)
        return unit_log_likelihood_given(self.model, parameters, effects)

    def _posterior_predictive(self) -> xr.Dataset:
        """Redraw the survey's units, given each draw of the parameters and the domain effects."""
        y = allocate("posterior predictive", len(self._parameters), *survey_of(self.model).y.shape)
        random = stream(self.seed, _POSTERIOR_PREDICTIVE_STREAM)
        self._draw_units(y, self._parameters, self._effects, random)
        return response_group(by_chain(y, self.draws.shape), SAMPLE, self.model)

    def _prior_groups(self, priors: PriorArrays) -> dict[str, xr.Dataset]:
        """Return one chain of draws from the prior, and the surveys that they generate.

        They let a user see whether the priors give plausible data. The parameters are drawn first,
        then the effects given those, and then the units.
        """
        survey = survey_of(self.model)
        random = stream(self.seed, _PRIOR_STREAM)
        _, length = self.draws.shape
        y = allocate("prior predictive", length, *survey.y.shape)

        draws = priors.draw(survey.stats, length, random)
        parameters = draws.parameters()
        effect_covs = parameters.covs[:, :-1]
        prior_of_effects = Effects.before_sampling(effect_covs, len(self.model.sizes))
        effects = self._draw_effects(prior_of_effects, Streams([random]))
        self._draw_units(y, parameters, effects, random)
        return {
            "prior": draws.labelled(self.model, effects),
            "prior_predictive": response_group(y[None], SAMPLE, self.model),
        }

    @cached_property
    def _parameters(self) -> Parameters:
        """The coefficients and covariances of all b draws."""
        return self.draws.parameters()

    @property
    def _data_order(self) -> Array:
        """The index ``(n,)`` that puts the survey's sorted units back in the user's order."""
        return survey_of(self.model).data_order

    @cached_property
    def _effects(self) -> list[Array]:
        """A draw of the effects for each posterior draw: u ``(b, D, K)``, then any clusters' v.

        The sampler integrates the effects out, so it has no draws of them. Given a draw of the
        parameters and the survey they are normal, and are drawn here.
        """
        survey = self.estimator.survey
        inference = inference_from(self.draws, self.estimator)
        streams = Streams([stream(self.seed, _EFFECTS_STREAM)])
        blocks = []
        for block in _blocks_of_draws(len(inference), len(survey.grouping.domain)):
            given_survey = inference.take(block).survey_effects()
            blocks.append(self._draw_effects(given_survey, streams))
        return [
            np.concatenate([effects[level] for effects in blocks])
            for level in range(len(survey.levels))
        ]

    def _draw_effects(self, effects: Effects, streams: Streams) -> list[Array]:
        """Draw the effects of the survey's domains, and then, given those, of any clusters."""
        levels = survey_of(self.model).levels
        drawn = effects.draw(streams)
        for clusters in levels[1:]:
            # `fix` draws each cluster's effect, given the drawn effect of its domain.
            drawn = drawn.fix(clusters, streams)
        # An effect that has been drawn has no variance left, so its mean is its value.
        return drawn.means(levels)

    def _effects_of_units(self, effects: list[Array], block: slice) -> Array:
        """Add up each sorted unit's domain effect and any cluster effect, for a block of draws."""
        by_level = []
        for level, level_effects in zip(survey_of(self.model).levels, effects, strict=True):
            # `of_row` is each unit's domain, or its cluster.
            by_level.append(level_effects[block][:, level.of_row])
        return np.sum(by_level, axis=0)

    def _draw_units(
        self, out: Array, parameters: Parameters, effects: list[Array], random: np.random.Generator
    ) -> None:
        """Fill ``out`` ``(b, n, K)`` with surveys y = X beta + effects + new errors.

        These are the replicated surveys of a prior or posterior predictive check, one for each
        draw. ``out`` gets the units in the order of the user's rows.
        """
        survey = survey_of(self.model)
        errors = Errors(parameters.cov_e)
        units = Units(survey.x, survey.grouping.group)
        for block in _blocks_of_draws(len(out), len(survey.y)):
            fitted = survey.regressors.fitted(parameters.beta[block])
            y = fitted + self._effects_of_units(effects, block)
            y += errors.take(block).draw(units, Streams([random]), len(y))
            out[block] = y[:, self._data_order]


def _blocks_of_draws(draws: int, rows: int) -> Iterator[slice]:
    """Split the draws into blocks, so that arrays with ``rows`` entries for each stay small."""
    return spans(draws, _BLOCK // rows)


def response_group(y: Array, leading: tuple[str, ...], model: Model) -> xr.Dataset:
    """Make a variable ``y_<response>`` of each transformed response in ``y`` ``(..., n, K)``.

    ``leading`` names the dimensions before the units, which are in the order of the user's rows.
    """
    variables = {}
    for k, response in enumerate(model.responses):
        name = f"y_{response}".replace("/", "%2F")  # a slash would start a new group in netCDF
        variables[name] = ((*leading, "unit"), y[..., k])
    return unit_group(variables, model)


def unit_group(variables: Mapping[str, DimsAndValues], model: Model) -> xr.Dataset:
    """Build a group in which any units have the labels of the user's rows, if those are unique."""
    group = dataset(variables, model)
    row_labels = model.data.index
    if "unit" in group.dims and row_labels.is_unique:
        return group.assign_coords(unit=storable(row_labels))
    return group


def allocate(group: str, *shape: int) -> Array:
    """Return an empty array for the draws of the named group, unless it would be too large."""
    entries = int(np.prod(shape))
    if entries > MOST_ENTRIES:
        raise InputError(
            f"The {group} draws would take {_gigabytes(entries):.2g} GB. Keep fewer of them, with "
            f"a thin= about {math.ceil(entries / MOST_ENTRIES)} times as large."
        )
    return np.empty(shape)


def _gigabytes(entries: float) -> float:
    """Return the memory that this many 8-byte numbers take."""
    return entries * 8 / 1e9
