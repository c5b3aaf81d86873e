"""How a likelihood fit turns its estimates into laws, and repeats itself on other surveys."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.laws import Law
from ..core.matrices import Array
from ..core.objective import Likelihood
from ..core.optimiser import Optimum, refit, refit_apart
from ..core.parameters import Parameters
from ..core.refinements import Refiner
from ..core.uneven import Uneven
from ..core.uneven_weighting import UnevenWeighting
from ..core.weighting import Weighting
from ..data.model import Model, survey_of
from ..data.transform_choice import choose_transforms, positions
from ..data.transforms import Transform, to_model_scale
from ..predict.batch import GivenSurvey, Inference, spans
from ..predict.refined import Refined
from ..predict.weighted import GivenWeightedSurvey
from .bootstrap import Refitted, World
from .weights import Weighted, weighting_of


@dataclass(frozen=True)
class LikelihoodRefit:
    """A `Refit` that climbs from the fit's own estimates, ``start``.

    ``requested`` are the transformations as the user gave them: any that were chosen from the
    data are chosen again for every survey, starting near the positions ``chosen_at``.
    """

    likelihood: Likelihood
    start: Parameters
    correlated: bool
    transforms: tuple[Transform, ...]
    requested: tuple[Transform, ...]
    weighting: Weighting | UnevenWeighting | None
    refiner: Refiner | None
    chosen_at: Array

    @property
    def classes(self) -> int:
        """See `Refit`."""
        counts = self.likelihood.counts
        if isinstance(self.likelihood, Uneven):
            return 6 * int(counts[-2])
        source = self.weighting if isinstance(self.weighting, Weighting) else self.likelihood
        return len(source.regressors.class_size) + int(counts[1:-1].sum())

    def __call__(self, y: Array, z: Array) -> Iterator[Refitted]:
        """Refit all the surveys at once. If their transformations differ, yield them one by one."""
        choices = None
        if self.requested != self.transforms:
            sizes = np.where(np.isnan(y), np.nan, z)
            choices = choose_transforms(self.requested, self.likelihood, sizes, self.chosen_at)
            y = np.array([to_model_scale(*pair) for pair in zip(choices, sizes, strict=True)])
        likelihood = self.likelihood.of_responses(y)
        # A newly chosen transformation changes the scale, so the fit is no guide to it.
        start = self.start.covs if choices is None else likelihood.moment_start()
        found = (refit if self.correlated else refit_apart)(likelihood, start)
        # The start stands in for failed refits, so that they cannot disturb the rest of the batch.
        good = found.converged[:, None]
        found = replace(
            found,
            beta=np.where(good, found.beta, self.start.beta),
            covs=np.where(good[..., None, None], found.covs, start),
        )
        if choices is None:
            yield self._infer(slice(0, len(y)), likelihood, found, y, z, self.transforms)
        for one, chosen in zip(spans(len(y), 1), choices or (), strict=False):
            own = likelihood.take(np.r_[one]), found.take(np.r_[one])
            yield self._infer(one, *own, y[one], z[one], chosen)

    def _infer(
        self,
        rows: slice,
        likelihood: Likelihood,
        found: Optimum,
        y: Array,
        z: Array,
        transforms: tuple[Transform, ...],
    ) -> Refitted:
        usable, good = found.parameters, found.converged[:, None]
        inference: Inference = GivenSurvey(likelihood, usable, z, transforms)
        weighted = None if self.weighting is None else self.weighting.summarise(y)
        if weighted is not None:
            usable = replace(
                usable, beta=np.where(good, weighted.evaluate(usable.covs).beta, usable.beta)
            )
            inference = GivenWeightedSurvey(weighted, usable, y, z, transforms)
        if self.refiner is None:
            return Refitted(rows, inference, found.converged, found.on_boundary)
        refinements = self.refiner.estimate(
            y, (likelihood if weighted is None else weighted).law(usable)
        )
        converged = found.converged & refinements.converged
        return Refitted(
            rows, Refined(inference, self.refiner, refinements), converged, found.on_boundary
        )


def world_and_refit(
    model: Model, parameters: Parameters, *, reml: bool, correlated: bool, weighted: Weighted
) -> tuple[World, LikelihoodRefit]:
    """Return the model at these parameters, and the likelihood method to repeat in it."""
    survey, transforms = survey_of(model), model.transforms
    likelihood, weighting = survey.likelihood(reml=reml), weighting_of(model, weighted)
    refiner, refinements = survey.refiner(weighted=bool(weighted), linked=correlated), None
    if refiner is not None:
        law: Law = (weighting.summarise(survey.y[None]) if weighting else likelihood).law(
            parameters
        )
        refinements = refiner.estimate(survey.y[None], law)
    world = World(
        parameters, likelihood, refinements, survey, transforms, survey.requested != transforms
    )
    requested = survey.requested
    at = positions(requested, transforms, np.where(np.isnan(survey.y), np.nan, survey.z))
    return world, LikelihoodRefit(
        likelihood, parameters, correlated, transforms, requested, weighting, refiner, at
    )
