"""Prediction from draws that also hold the domains' error scales, or the logistic part."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...core.laws import ClusterEffects, Effects, Law, Zeros
from ...core.matrices import Array, covariance
from ...core.parameters import Parameters
from ...core.patterns import Patterns, summarise
from ...core.refinements import Refinements, Refiner
from ...core.uneven import law_given
from ...data.census import Census
from ...data.model import Model, survey_of
from ...data.transforms import Transform
from ...predict.batch import Batch
from ..weights import law_given_survey
from .draws import Draws


@dataclass(frozen=True)
class GivenExtras:
    """An `Inference` whose members each bring their own ``extras``, as `Draws` names them."""

    parameters: Parameters
    extras: dict[str, Array]
    stats: Patterns
    refiner: Refiner
    z: Array
    transforms: tuple[Transform, ...]

    @classmethod
    def of(cls, draws: Draws, model: Model) -> GivenExtras:
        """Take the extras of ``draws``, which must have some."""
        survey = survey_of(model)
        refiner, stats = survey.refiner(), summarise(survey.grouping, survey.y[None])
        assert draws.extras is not None and refiner is not None
        extras = {name: np.concatenate(values) for name, values in draws.extras.items()}
        return cls(draws.parameters(), extras, stats, refiner, survey.z[None], model.transforms)

    def __len__(self) -> int:
        return len(self.parameters)

    def take(self, rows: slice) -> GivenExtras:
        """Select draws."""
        extras = {name: values[rows] for name, values in self.extras.items()}
        return replace(self, parameters=self.parameters.take(rows), extras=extras)

    def typical(self, census: Census) -> Batch:
        """Return the law at the posterior means."""
        extras = {name: values.mean(0, keepdims=True) for name, values in self.extras.items()}
        return replace(self, parameters=self.parameters.mean(), extras=extras).batch(census)

    def batch(self, census: Census) -> Batch:
        """Return each draw's law for the census's domains."""
        refinements = Refinements(self._scales(), zeros=self._zeros())
        law = refinements.added_to(self.law(census.sampled), census.sampled)
        return Batch(law, self.z, self.transforms)

    def law(self, sampled: Array | None = None) -> Law:
        """Return the law of the normal part's effects, given each draw's scales."""
        stats = self.stats
        if "scale" in self.extras:
            stats = replace(stats, scales=self.extras["scale"][:, stats.grouping.domain])
        return law_given(stats, self.parameters, sampled)

    def _scales(self) -> Effects | None:
        if "scale" not in self.extras:
            return None
        sigma = self.extras["sigma_scale"]
        cov = covariance(sigma, self.extras.get("rho_scale", 0.0))
        return _known_then_fresh(np.log(self.extras["scale"]), -(sigma**2), cov)

    def _zeros(self) -> tuple[Zeros, ...]:
        parts, refiner, start = [], self.refiner, 0
        for column, k in enumerate(refiner.zeros):
            own = {
                name: x[..., column, None] for name, x in self.extras.items() if "zeros_" in name
            }
            spread, clusters = own["zeros_sigma_u"], None
            if "zeros_v" in own:
                clusters = ClusterEffects.known(
                    own["zeros_v"], covariance(own["zeros_sigma_cluster"])
                )
            effects = _known_then_fresh(own["zeros_u"], 0 * spread, covariance(spread))
            stop = start + (refiner.grouping.regressors.owner == k).sum() + refiner.links(k).sum()
            parts.append(
                refiner.zeros_of(k, self.extras["zeros_beta"][:, start:stop], effects, clusters)
            )
            start = stop
        return tuple(parts)


def _known_then_fresh(values: Array, mean: Array, cov: Array) -> Effects:
    """Fix the values of the survey's domains, and add the law of one without a sample."""
    covs = np.pad(cov[:, None], [(0, 0), (values.shape[1], 0), (0, 0), (0, 0)])
    return Effects(np.concatenate([values, mean[:, None]], axis=1), covs)


def laws_of(model: Model, draws: Draws, weighted: bool) -> Callable[[slice], Law]:
    """Return what gives some of the draws their laws for the survey's own domains."""
    if draws.extras is not None:
        given = GivenExtras.of(draws, model)
        return lambda rows: given.take(rows).law()
    law_of, parameters = law_given_survey(model, weighted), draws.parameters()
    if draws.effects is None:
        return lambda rows: law_of(parameters.take(rows))
    effects = np.concatenate(draws.effects.in_survey)
    return lambda rows: replace(law_of(parameters.take(rows)), effects=Effects.known(effects[rows]))
