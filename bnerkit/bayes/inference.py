"""From posterior draws to the `Inference` that the predictor takes: a member for each draw."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from typing_extensions import override

from ..census.census import Census
from ..core.arrays import Array
from ..core.batches import PerMember
from ..core.effects import EffectLevel, Effects
from ..core.laws import Extension
from ..core.matrices import covariance, diagonal
from ..core.parameters import Parameters
from ..errors import DataWarning, InputError, counted, listing, warn
from ..estimation.hurdle import Zeros
from ..estimation.patterns import Patterns
from ..estimation.scales import DomainScales, LogScales
from ..predict.inference import Adjustment, Batch, Extended, Inference
from ..survey.labels import match
from ..survey.model import Model
from ..survey.survey import Survey
from ..uncertainty.estimator import Estimator
from .diagnostics import mean_error
from .draws import LEAST_DRAWS, Draws, SampledEffects, by_chain
from .reading import read_effects

_AGREEMENT = 1.25  # the factor within which sigma_u counts as the standard deviation of u
_COMPARED = 1_000_000  # draws times domains that are compared with the model's own law


def inference_from(draws: Draws, estimator: Estimator) -> Inference:
    """Pair the draws with the survey, and with any scales, zeros or effects that they hold."""
    survey, likelihood, parameters = estimator.survey, estimator.likelihood, draws.parameters()
    extras = {name: np.concatenate(values) for name, values in draws.extras.items()}
    extensions: list[Extension] = []
    if "scale" in extras:
        # Each draw's effects are conditioned on the survey under that draw's scales.
        scales = extras["scale"][:, survey.grouping.domain]
        likelihood = likelihood.map(Patterns, lambda stats: replace(stats, scales=scales))
        sigma = extras["sigma_scale"]
        fresh = -(sigma**2), covariance(sigma, extras.get("rho_scale", 0.0))
        extensions.append(DomainScales(LogScales((_known(np.log(extras["scale"]), *fresh),))))
    if survey.zeros:
        extensions.append(_zeros(survey, extras))
    given = estimator.weighting.given(likelihood, survey.y[None])
    adjustments = estimator.weighting.adjustments(given, Extended(tuple(extensions)))
    if draws.effects is not None:
        adjustments = GivenEffects.of(draws.effects, parameters), *adjustments
    return Inference(given, parameters, survey.z[None], estimator.transforms, adjustments)


def _zeros(survey: Survey, extras: Mapping[str, Array]) -> Zeros:
    hurdle, logistic, start = survey.hurdle(survey.weights), [], 0
    names = [("zeros_u", "zeros_sigma_u"), ("zeros_v", "zeros_sigma_cluster")][: len(survey.levels)]
    for column, k in enumerate(survey.zeros):
        pairs = ([extras[name][..., column, None] for name in pair] for pair in names)
        levels = tuple(EffectLevel.known(values, covariance(sigma)) for values, sigma in pairs)
        stop = start + (survey.regressors.owner == k).sum() + hurdle.links(k).sum()
        logistic.append(hurdle.odds(k, extras["zeros_beta"][:, start:stop], Effects(levels)))
        start = stop
    return Zeros(tuple(logistic))


def _known(values: Array, fresh_mean: Array, fresh_cov: Array) -> EffectLevel:
    """Fix the values of the survey's domains, and add the law of one without a sample."""
    level = EffectLevel.known(values, fresh_cov)
    level.mean[:, -1] = fresh_mean
    return level


@dataclass(frozen=True)
class GivenEffects(Adjustment):
    """Puts a user's own draws of the domain effects in place of the model's law of them.

    Attributes
    ----------
    effects : those of the E domains in ``labels``; ``sampled`` (D,) picks out the survey's.
    fresh_cov : (b, K, K) the covariance of the effect of a domain without draws.
    source : what that was taken from, in words.
    """

    effects: Effects
    labels: pd.Index
    sampled: Array
    fresh_cov: PerMember
    source: str

    @classmethod
    def of(cls, drawn: SampledEffects, parameters: Parameters) -> GivenEffects:
        """Take each draw's effects as known."""
        cov, spread = parameters.cov_u, np.concatenate(drawn.spread())
        source = "sigma_u" + " and rho_u" * (cov.shape[-1] - 1)
        # In a user's model, sigma_u may be a t's scale, or the sd given the neighbours.
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.sqrt((diagonal(spread) / diagonal(cov)).mean(0))
        if np.allclose(ratio, 1) or not ((ratio < _AGREEMENT) & (ratio > 1 / _AGREEMENT)).all():
            cov, source = spread, "the spread of u over the survey's domains"
        values = np.concatenate(drawn.values)
        effects = Effects.of(values, np.zeros((1, *values.shape[1:], values.shape[-1])))
        return cls(effects, drawn.labels, drawn.sampled, cov, source)

    @override
    def averaged(self) -> Self:
        centred = self.effects.mean - (mean := self.effects.mean.mean(0, keepdims=True))
        cov = np.einsum("bdk,bdj->dkj", centred, centred)[None] / len(centred)
        return replace(super().averaged(), effects=Effects.of(mean, cov))

    @override
    def apply(self, batch: Batch, census: Census, parameters: Parameters) -> Batch:
        position = self._locate(census)
        drawn, fresh = self.effects.in_domains(position), position < 0
        mean, cov = np.where(fresh[:, None], 0, drawn.mean), drawn.cov
        if fresh.any():
            cov = np.where(fresh[:, None, None], self.fresh_cov[:, None], cov)
        # Given the domain effects, all else has the model's own law.
        return replace(batch, law=batch.law.map(Effects, lambda x: x.with_domains(mean, cov)))

    @override
    def of_survey(self, effects: Effects) -> Effects:
        return effects.with_domains(self.effects.mean[:, self.sampled])

    def warn_of_fresh_effects(self, census: Census, notes: list[str]) -> None:
        """Name the domains of the census that have no draws."""
        fresh = census.slices.domain_label[self._locate(census) < 0].unique()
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
        return match(census.slices.domain_label, self.labels, "the domains")


def warn_of_discarded_effects(
    idata: Any, draws: Draws, model: Model, estimator: Estimator, notes: list[str]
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
            _unlike_the_model(replace(draws, effects=effects), model, estimator)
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


def _unlike_the_model(draws: Draws, model: Model, estimator: Estimator) -> Array:
    """Mark the domains whose draws, standardised by the model's own law, are far off centre."""
    chains, length = draws.shape
    step = min(chains * length * len(model.sizes) // _COMPARED, length // LEAST_DRAWS)
    draws = draws.thinned(max(step, 1))
    assert draws.effects is not None
    law = inference_from(replace(draws, effects=None), estimator).survey_effects()
    sd = np.sqrt(np.maximum(diagonal(law.cov), 0))
    distance = np.concatenate(draws.effects.in_survey) - law.mean
    scores = np.divide(distance, sd, out=np.zeros_like(sd), where=sd > 0).reshape(len(sd), -1)
    error = np.fmax(mean_error(by_chain(scores, draws.shape)), 1 / np.sqrt(len(sd)))
    return (np.abs(scores.mean(0)) > 0.2 + 5 * error).reshape(len(model.sizes), -1).any(1)
