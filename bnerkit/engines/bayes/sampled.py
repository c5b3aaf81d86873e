"""Prediction from a user's own draws of the domain effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.laws import Effects
from ...core.matrices import Array, diagonal
from ...core.objective import Likelihood
from ...core.parameters import Parameters
from ...data.census import Census
from ...data.labels import match
from ...data.model import Model, survey_of
from ...data.transforms import Transform
from ...errors import DataWarning, InputError, counted, listing, warn
from ...predict.batch import Batch
from .diagnostics import mean_error
from .draws import LEAST_DRAWS, Draws, by_chain
from .reading import read_effects
from .refined import laws_of

_AGREEMENT = 1.25  # the factor within which sigma_u counts as the standard deviation of u
_COMPARED = 1_000_000  # draws times domains that are compared with the model's own law


@dataclass(frozen=True)
class GivenEffects:
    """An `Inference` whose members each bring their own effects.

    Attributes
    ----------
    parameters : Parameters
        ``cov_u`` is the covariance of a fresh effect, for a domain without draws.
    effects, labels : (b, E, K), (E,)
    source : what that covariance was taken from, in words.
    """

    parameters: Parameters
    effects: Array
    labels: pd.Index
    source: str
    likelihood: Likelihood
    z: Array
    transforms: tuple[Transform, ...]

    @classmethod
    def of(cls, draws: Draws, model: Model) -> GivenEffects:
        """Take the effects of ``draws``, which must have some."""
        assert draws.effects is not None
        parameters, spread = draws.parameters(), np.concatenate(draws.effects.spread())
        source = "sigma_u" + " and rho_u" * (len(model.responses) - 1)
        # In a user's model, sigma_u may be a t's scale, or the sd given the neighbours.
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.sqrt((diagonal(spread) / diagonal(parameters.cov_u)).mean(0))
        if np.allclose(ratio, 1) or not ((ratio < _AGREEMENT) & (ratio > 1 / _AGREEMENT)).all():
            parameters = Parameters(
                parameters.beta, np.concatenate([spread[:, None], parameters.covs[:, 1:]], axis=1)
            )
            source = "the spread of u over the survey's domains"
        effects, labels = np.concatenate(draws.effects.values), draws.effects.labels
        survey = survey_of(model)
        return cls(
            parameters,
            effects,
            labels,
            source,
            survey.likelihood(),
            survey.z[None],
            model.transforms,
        )

    def __len__(self) -> int:
        return len(self.parameters)

    def take(self, rows: slice) -> GivenEffects:
        """Select draws."""
        return replace(self, parameters=self.parameters.take(rows), effects=self.effects[rows])

    def typical(self, census: Census) -> Batch:
        """Return a normal law with the posterior mean and covariance of each effect."""
        mean = self.effects.mean(0, keepdims=True)
        centred = self.effects - mean
        cov = np.einsum("bdk,bdj->dkj", centred, centred)[None] / len(self)
        return self._for_census(census, self.parameters.mean(), Effects(mean, cov))

    def batch(self, census: Census) -> Batch:
        """Return each draw's law, in which its effects are known."""
        return self._for_census(census, self.parameters, Effects.known(self.effects))

    def warn_of_fresh_effects(self, census: Census, notes: list[str]) -> None:
        """Name the domains of the census that have no draws."""
        fresh = census.domain_labels[self._locate(census) < 0].unique()
        if len(fresh):
            warn(
                f"u has no draws for {counted(len(fresh), 'domain')} of the population "
                f"({listing(fresh)}). Each gets a fresh normal effect, with its covariance from "
                f"{self.source}, and not one from your prior. To use your prior, give u every "
                "domain, as with bk.pymc_model(..., domains=...).",
                DataWarning,
                notes,
            )

    def _locate(self, census: Census) -> Array:
        return match(census.domain_labels, self.labels, "the domains")

    def _for_census(self, census: Census, parameters: Parameters, effects: Effects) -> Batch:
        position = self._locate(census)
        mean, cov, fresh = effects.mean[:, position], effects.cov[:, position], position < 0
        if fresh.any():
            mean[:, fresh] = 0
            cov = np.where(fresh[:, None, None], parameters.cov_u[:, None], cov)
        # Given the domain effects, all else has the model's own law.
        law = replace(self.likelihood.law(parameters, census.sampled), effects=Effects(mean, cov))
        return Batch(law, self.z, self.transforms)


def warn_of_discarded_effects(
    idata: Any, draws: Draws, model: Model, weighted: bool, notes: list[str]
) -> None:
    """Warn if ``idata`` has draws of u that drawing afresh would plainly not reproduce."""
    try:
        effects = read_effects(idata.posterior, model)
    except InputError:
        return  # there is no u, or it is not an effect for each domain
    if len(effects.labels) > len(effects.sampled):
        others = effects.labels.delete(effects.sampled)
        reason = f"cover domains without a sample ({listing(others)})"
    else:
        apart = model.sizes.index[
            _unlike_the_model(replace(draws, effects=effects), model, weighted)
        ]
        if not len(apart):
            return
        reason = f"differ from what normal effects would give in domains {listing(apart)}"
    warn(
        f"The draws of u {reason}, but they are discarded, and independent normal effects are "
        'drawn afresh. Pass effects="sampled" to predict from them.',
        DataWarning,
        notes,
    )


def _unlike_the_model(draws: Draws, model: Model, weighted: bool) -> Array:
    """Mark the domains whose draws, standardised by the model's own law, are far off centre."""
    chains, length = draws.shape
    step = min(chains * length * len(model.sizes) // _COMPARED, length // LEAST_DRAWS)
    draws = draws.thinned(max(step, 1))
    assert draws.effects is not None
    law = laws_of(model, replace(draws, effects=None), weighted)(slice(None)).effects
    sd = np.sqrt(np.maximum(diagonal(law.cov), 0))
    distance = np.concatenate(draws.effects.in_survey) - law.mean
    scores = np.divide(distance, sd, out=np.zeros_like(sd), where=sd > 0).reshape(len(sd), -1)
    error = np.fmax(mean_error(by_chain(scores, draws.shape)), 1 / np.sqrt(len(sd)))
    return (np.abs(scores.mean(0)) > 0.2 + 5 * error).reshape(len(model.sizes), -1).any(1)
