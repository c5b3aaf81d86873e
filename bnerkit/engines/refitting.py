"""How a likelihood fit repeats itself on the bootstrap's surveys."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.matrices import Array
from ..core.objective import Likelihood
from ..core.optimiser import refit, refit_apart
from ..core.parameters import Parameters
from ..core.weighting import Weighting
from ..data.transform_choice import choose_transforms
from ..data.transforms import Transform, to_model_scale
from ..predict.batch import GivenSurvey, Inference, spans
from ..predict.weighted import GivenWeightedSurvey
from .bootstrap import Refitted


@dataclass(frozen=True)
class LikelihoodRefit:
    """A `Refit` that climbs from the fit's own estimates, ``start``.

    ``requested`` are the transformations as the user gave them: any that were chosen from the
    data are chosen again for every survey.
    """

    likelihood: Likelihood
    start: Parameters
    correlated: bool
    transforms: tuple[Transform, ...]
    requested: tuple[Transform, ...]
    weighting: Weighting | None

    @property
    def classes(self) -> int:
        """See `Refit`."""
        regressors = (
            self.likelihood.regressors if self.weighting is None else self.weighting.regressors
        )
        return len(regressors.class_size) + int(self.likelihood.counts[1:-1].sum())

    def __call__(self, y: Array, z: Array) -> Iterator[Refitted]:
        """Refit all the surveys at once or, if their transformations differ, one by one."""
        if self.requested == self.transforms:
            yield self._fit(slice(0, len(y)), y, z, self.transforms)
            return
        choices = choose_transforms(self.requested, self.likelihood, z)
        for one, chosen in zip(spans(len(z), 1), choices, strict=True):
            yield self._fit(one, to_model_scale(chosen, z[one]), z[one], chosen)

    def _fit(self, rows: slice, y: Array, z: Array, transforms: tuple[Transform, ...]) -> Refitted:
        likelihood = self.likelihood.of_responses(y)
        # A newly chosen transformation changes the scale, so the fit is no guide to it.
        start = self.start.covs if transforms == self.transforms else likelihood.moment_start()
        found = (refit if self.correlated else refit_apart)(likelihood, start)
        # The start stands in for failed refits, so that they cannot disturb the rest of the batch.
        good = found.converged[:, None]
        usable = Parameters(
            np.where(good, found.beta, self.start.beta),
            np.where(good[..., None, None], found.covs, start),
        )
        inference: Inference = GivenSurvey(likelihood, usable, z, transforms)
        if self.weighting is not None:
            weighted = self.weighting.summarise(y)
            usable = replace(usable, beta=weighted.evaluate(usable.covs).beta)
            inference = GivenWeightedSurvey(weighted, usable, y, z, transforms)
        return Refitted(rows, inference, found.converged, found.on_boundary)
