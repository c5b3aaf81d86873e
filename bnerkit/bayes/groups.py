"""The groups of an ArviZ result: the posterior, and the large ones that are made on request."""

from __future__ import annotations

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
from .draws import SAMPLE, Draws, by_chain, dataset, storable
from .inference import inference_from
from .pointwise import domain_log_likelihood, unit_log_likelihood, unit_log_likelihood_given
from .priors import PriorArrays

MOST_ENTRIES = 250_000_000  # in one group: 2 GB
_BLOCK = 200_000  # draws times rows that are worked on at once


@dataclass(frozen=True)
class GroupMaker:
    """Makes each group from the draws. The same seed gives the same groups, whichever are made."""

    model: Model
    draws: Draws
    seed: int
    estimator: Estimator

    def idata(self, leave_out: str | None, predictive: bool, priors: PriorArrays | None) -> Any:
        """Return the posterior for ArviZ, with the groups that the arguments ask for."""
        from .libraries import bundle

        groups = self._prior(priors) if priors else {}
        if leave_out:
            groups["log_likelihood"] = self._log_likelihood(leave_out)
        if predictive:
            groups["posterior_predictive"] = self._posterior_predictive()
        if groups:
            groups["observed_data"] = response_group(
                survey_of(self.model).y[self._order], (), self.model
            )
        return bundle(self._posterior() | groups)

    def _posterior(self) -> dict[str, xr.Dataset]:
        survey = survey_of(self.model)
        entries = len(self._parameters) * survey.likelihood().counts[:-1].sum() * survey.y.shape[1]
        redrawn = self.draws.effects is None
        if redrawn and entries > MOST_ENTRIES:
            warn(
                f"The draws of u would take {entries * 8 / 1e9:.2g} GB, so the posterior leaves "
                "them out. Use fit.to_arviz(thin=...) for fewer draws, or fit.random_effects.",
                DataWarning,
            )
        effects = self._effects if entries <= MOST_ENTRIES else []
        groups = {"posterior": self.draws.labelled(self.model, effects)}
        if self.draws.sample_stats:
            statistics = {name: (SAMPLE, v.copy()) for name, v in self.draws.sample_stats.items()}
            groups["sample_stats"] = dataset(statistics, self.model)
        # So that a saved posterior predicts as it did.
        groups["posterior"].attrs |= {"weighted": 1} if self.estimator.weighting.option else {}
        return groups

    def _log_likelihood(self, leave_out: str) -> xr.Dataset:
        """Return the log density of each unit, or of each domain, given the rest."""
        by_unit, parameters = leave_out == "unit", self._parameters
        if self.estimator.weighting.option:
            raise InputError(
                "log_likelihood is not built for weighted=True: a pseudo-posterior is not the "
                "posterior of the units' own densities. Compare unweighted fits."
            )
        if not by_unit and self.draws.effects is not None:
            raise InputError(
                'log_likelihood="domain" integrates a normal effect out, which does not hold with '
                'effects="sampled". Use log_likelihood="unit", or refit without the domain.'
            )
        function = unit_log_likelihood if by_unit else domain_log_likelihood
        order = self._order if by_unit else np.arange(len(self.model.sizes))
        values = allocate("log-likelihood", len(parameters), len(order))
        for rows in spans(len(parameters), _BLOCK // len(self._order)):
            if self.draws.effects is None:
                block = function(self.model, parameters.take(rows))
            else:
                effects = self._on_units(self._effects, rows)
                block = unit_log_likelihood_given(self.model, parameters.take(rows), effects)
            values[rows] = block[:, order]
        return unit_group(
            {"z": ((*SAMPLE, leave_out), by_chain(values, self.draws.shape))}, self.model
        )

    def _posterior_predictive(self) -> xr.Dataset:
        """Redraw the survey's units, given each draw of the parameters and the domain effects."""
        y = allocate("posterior predictive", len(self._parameters), *survey_of(self.model).y.shape)
        self._draw_units(y, self._parameters, self._effects, stream(self.seed, 13))
        return response_group(by_chain(y, self.draws.shape), SAMPLE, self.model)

    def _prior(self, priors: PriorArrays) -> dict[str, xr.Dataset]:
        """Return one chain of draws from the prior, and the surveys that they generate."""
        survey, random, count = survey_of(self.model), stream(self.seed, 14), self.draws.shape[1]
        y = allocate("prior predictive", count, *survey.y.shape)
        draws = priors.draw(survey.stats, count, random)
        parameters = draws.parameters()
        fresh = Effects.before_sampling(parameters.covs[:, :-1], len(self.model.sizes))
        effects = self._draw_effects(fresh, Streams([random]))
        self._draw_units(y, parameters, effects, random)
        return {
            "prior": draws.labelled(self.model, effects),
            "prior_predictive": response_group(y[None], SAMPLE, self.model),
        }

    @cached_property
    def _parameters(self) -> Parameters:
        return self.draws.parameters()

    @property
    def _order(self) -> Array:
        return survey_of(self.model).data_order

    @cached_property
    def _effects(self) -> list[Array]:
        """The draws of u ``(b, D, K)``, then of any clusters' v."""
        inference, streams = (
            inference_from(self.draws, self.estimator),
            Streams([stream(self.seed, 12)]),
        )
        blocks = [
            self._draw_effects(inference.take(rows).survey_effects(), streams)
            for rows in spans(len(inference), _BLOCK // len(self.estimator.survey.grouping.domain))
        ]
        return [np.concatenate(level) for level in zip(*blocks, strict=True)]

    def _draw_effects(self, effects: Effects, streams: Streams) -> list[Array]:
        effects, levels = effects.draw(streams), survey_of(self.model).levels
        for level in levels[1:]:
            effects = effects.fix(level, streams)
        return effects.means(levels)

    def _on_units(self, effects: list[Array], rows: slice) -> Array:
        """Add up the effects that each of the survey's units has, ``(b, n, K)``."""
        groups = [level.of_row for level in survey_of(self.model).levels]
        return np.sum(
            [of_level[rows][:, group] for of_level, group in zip(effects, groups, strict=True)], 0
        )

    def _draw_units(
        self, out: Array, parameters: Parameters, effects: list[Array], random: np.random.Generator
    ) -> None:
        survey, errors = survey_of(self.model), Errors(parameters.cov_e)
        regressors, units = survey.regressors, Units(survey.x, survey.grouping.group)
        for rows in spans(len(out), _BLOCK // out.shape[1]):
            y = regressors.fitted(parameters.beta[rows]) + self._on_units(effects, rows)
            y += errors.take(rows).draw(units, Streams([random]), len(y))
            out[rows] = y[:, self._order]


def response_group(y: Array, leading: tuple[str, ...], model: Model) -> xr.Dataset:
    """Label transformed responses ``(..., n, K)``, in the order of the user's rows."""
    # A slash would start a new group in netCDF.
    names = [f"y_{name}".replace("/", "%2F") for name in model.responses]
    return unit_group({x: ((*leading, "unit"), y[..., k]) for k, x in enumerate(names)}, model)


def unit_group(variables: dict, model: Model) -> xr.Dataset:
    """Build a group in which any units have the labels of the user's rows."""
    group, index = dataset(variables, model), model.data.index
    labelled = "unit" in group.dims and index.is_unique
    return group.assign_coords(unit=storable(index)) if labelled else group


def allocate(group: str, *shape: int) -> Array:
    """Return an empty array for a group's draws, unless it would be too large."""
    entries = int(np.prod(shape))
    if entries > MOST_ENTRIES:
        raise InputError(
            f"The {group} draws would take {entries * 8 / 1e9:.2g} GB. Keep fewer of them, with a "
            f"thin= about {-(-entries // MOST_ENTRIES)} times as large."
        )
    return np.empty(shape)
