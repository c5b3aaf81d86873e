"""`Estimator`: from a survey to its `Inference`, for the real survey and for replicates alike."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.laws import Replacement
from ..core.parameters import Parameters
from ..estimation.likelihood import Likelihood
from ..estimation.optimiser import refit, refit_apart
from ..predict.inference import Extended, Inference
from ..survey.model import Model, survey_of
from ..survey.survey import Survey
from ..survey.transform_choice import choose_transforms, positions
from ..survey.transforms import Transform
from .weights import Weighting, weighting_for


class Refitted(NamedTuple):
    """The refits of some ``rows`` of a block of surveys, and how each ended."""

    rows: slice
    inference: Inference
    converged: Array
    on_boundary: Array


@dataclass(frozen=True)
class Estimator:
    """A model and the options of its fit.

    Attributes
    ----------
    transforms : as the real survey chose them. Each replicate chooses any ``"auto"`` one again.
    replacements : what `Fit.with_law` has put in place of the paper's law.
    """

    survey: Survey
    transforms: tuple[Transform, ...]
    likelihood: Likelihood
    correlated: bool
    weighting: Weighting
    replacements: tuple[Replacement, ...] = ()

    @classmethod
    def of(
        cls, model: Model, weighted: object = False, *, reml: bool = True, correlated: bool = True
    ) -> Estimator:
        """Check the arguments of a fit."""
        weighting, survey = weighting_for(model, weighted), survey_of(model)
        return cls(survey, model.transforms, survey.likelihood(reml=reml), correlated, weighting)

    @property
    def chooses_transforms(self) -> bool:
        """Whether a transformation's parameter is estimated."""
        return self.survey.requested != self.transforms

    def at(self, parameters: Parameters) -> Inference:
        """Return the real survey's inference, given the estimates from its likelihood."""
        y, z = self.survey.y[None], self.survey.z[None]
        return self._infer(self.likelihood, parameters, y, z, self.transforms)

    def refit(self, y: Array, z: Array, start: Parameters) -> Iterator[Refitted]:
        """Fit surveys ``(b, n, K)`` at once, climbing from ``start``.

        They come both transformed and as observed. If each chooses its own transformations, they
        are yielded one by one.
        """
        choices = {(0, len(y)): self.transforms}
        if self.chooses_transforms:
            sizes = np.where(np.isnan(y), np.nan, z)
            chosen = choose_transforms(
                self.survey.requested, self.likelihood, sizes, self._positions
            )
            choices = {(row, row + 1): transforms for row, transforms in enumerate(chosen)}
            y = np.empty(sizes.shape)
            for row, k in np.ndindex(len(y), len(self.transforms)):
                y[row, :, k] = chosen[row][k]._quick_forward(sizes[row, :, k])
        likelihood = self.likelihood.of_responses(y)
        # A newly chosen transformation changes the scale, so the fit is no guide to it.
        covs = likelihood.moment_start() if self.chooses_transforms else start.covs
        found = (refit if self.correlated else refit_apart)(likelihood, covs)
        # The start stands in for failed refits, so that they cannot disturb the rest of the batch.
        good = found.converged[:, None]
        parameters = Parameters(
            np.where(good, found.beta, start.beta),
            np.where(good[..., None, None], found.covs, covs),
        )
        for ends, transforms in choices.items():
            rows = slice(*ends)
            inference = self._infer(
                likelihood.take(rows), parameters.take(rows), y[rows], z[rows], transforms
            )
            converged = found.converged[rows] & inference.extended.converged
            yield Refitted(rows, inference, converged, found.on_boundary[rows])

    def _infer(
        self,
        likelihood: Likelihood,
        parameters: Parameters,
        y: Array,
        z: Array,
        transforms: tuple[Transform, ...],
    ) -> Inference:
        given = self.weighting.given(likelihood, y)
        parameters = self.weighting.solve(given, parameters)
        fits = self.survey.extensions(self.weighting.weights, correlated=self.correlated)
        extended = Extended((*(fit(y, given, parameters) for fit in fits), *self.replacements))
        return Inference(
            given, parameters, z, transforms, self.weighting.adjustments(given, extended)
        )

    @cached_property
    def _positions(self) -> Array:
        """Where in its range each transformation's parameter was chosen."""
        sizes = np.where(np.isnan(self.survey.y), np.nan, self.survey.z)
        return positions(self.survey.requested, self.transforms, sizes)
