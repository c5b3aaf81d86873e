"""`Estimator`: how a survey is fitted, whether it is the real one or a bootstrap replicate.

The bootstrap measures the error of a method only if it repeats all of that method. So every choice
of a fit is kept in one object, which serves both. Its result is an `Inference`: the estimated
parameters, together with the survey that predictions are conditioned on.

Shapes use b surveys, n units and K responses. y is the transformed responses, and z the responses
on their original scale.
"""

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
from ..estimation.optimiser import Optimum, refit, refit_apart
from ..predict.inference import Extended, Inference
from ..survey.model import Model, survey_of
from ..survey.survey import Survey
from ..survey.transform_choice import choose_transforms, positions
from ..survey.transforms import Transform
from .weights import Weighting, weighting_for


class Refitted(NamedTuple):
    """The refits of those surveys of a block that share their transformations.

    Attributes
    ----------
    rows : slice
        Which of the block's surveys they are.
    inference : Inference
        Their estimates, ready to predict from.
    converged, on_boundary : a flag for each survey
        Whether its refit converged, and whether a covariance of the effects is singular.
    """

    rows: slice
    inference: Inference
    converged: Array
    on_boundary: Array


@dataclass(frozen=True)
class Estimator:
    """A survey, and all the choices of how to fit it.

    Attributes
    ----------
    survey : Survey
        The real survey's arrays.
    transforms : a Transform for each response
        As the real survey chose them. Each replicate chooses any ``"auto"`` parameter again.
    likelihood : Likelihood
        The real survey's, by REML or ML.
    correlated : bool
        False fixes the correlations between the responses at zero.
    weighting : Weighting
        What is done with the design weights.
    replacements : tuple of Replacement
        Any distribution that `Fit.with_law` has put in place of the paper's.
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
        """Check the arguments of a fit, such as `fit_reml`'s, and build the model's likelihood."""
        weighting = weighting_for(model, weighted)
        survey = survey_of(model)
        likelihood = survey.likelihood(reml=reml)
        return cls(survey, model.transforms, likelihood, correlated, weighting)

    @property
    def chooses_transforms(self) -> bool:
        """Whether a transformation's parameter, such as Box-Cox's power, is estimated."""
        return self.survey.requested != self.transforms

    def at(self, parameters: Parameters) -> Inference:
        """Return the real survey's inference, given the ``parameters`` that its likelihood gave.

        An `Inference` is the finished fit, ready to predict from. The real survey goes through the
        same last steps as a bootstrap replicate, so ``[None]`` makes it a batch of one survey.
        """
        y = self.survey.y[None]
        z = self.survey.z[None]
        return self._complete_fit(self.likelihood, parameters, y, z, self.transforms)

    def refit(self, y: Array, z: Array, start: Parameters) -> Iterator[Refitted]:
        """Fit b new surveys at once. They are given on both scales, as y and z ``(b, n, K)``.

        The search begins at ``start``. Usually all the refits are yielded as one item. If each
        survey chooses its own transformations, they are yielded one by one.

        This is the bootstrap's step of estimation, which repeats all that the real fit did.
        """
        if self.chooses_transforms:
            y, chosen = self._transform_afresh(y, z)
            parts = [(slice(row, row + 1), transforms) for row, transforms in enumerate(chosen)]
            # The same covariates and domains, with the new responses.
            likelihood = self.likelihood.of_responses(y)
            # A new transformation changes the scale of y, so the old covariances are no guide.
            start_covs = likelihood.moment_start()
        else:
            parts = [(slice(0, len(y)), self.transforms)]
            likelihood = self.likelihood.of_responses(y)
            start_covs = start.covs

        # `refit_apart` holds the correlations between the responses at zero.
        maximise = refit if self.correlated else refit_apart
        optimum = maximise(likelihood, start_covs)
        parameters = _estimates_or_start(optimum, start.beta, start_covs)

        for rows, transforms in parts:
            inference = self._complete_fit(
                likelihood.take(rows), parameters.take(rows), y[rows], z[rows], transforms
            )
            converged = optimum.converged[rows] & inference.extended.converged
            yield Refitted(rows, inference, converged, optimum.on_boundary[rows])

    def _transform_afresh(self, y: Array, z: Array) -> tuple[Array, list[tuple[Transform, ...]]]:
        """Let each of b surveys choose its transformations. Return its new y, and its choices.

        The real fit estimated a parameter such as Box-Cox's power, so each replicate must do so
        too, or the bootstrap would miss that error. ``survey.requested`` holds the transformations
        as the user gave them, with those parameters still open.
        """
        modelled_z = _modelled_responses(y, z)
        chosen = choose_transforms(
            self.survey.requested, self.likelihood, modelled_z, self._real_surveys_choice
        )
        new_y = np.empty(modelled_z.shape)
        for row in range(len(new_y)):
            for k, transform in enumerate(chosen[row]):
                new_y[row, :, k] = transform._quick_forward(modelled_z[row, :, k])
        return new_y, chosen

    @cached_property
    def _real_surveys_choice(self) -> Array:
        """Where in its range each transformation's parameter lies. Refits search near there.

        A replicate resembles the real survey, so its best Box-Cox power, say, is near the real one.
        ``requested`` has the transformations with that parameter left open, and ``transforms``
        those that were chosen.
        """
        modelled_z = _modelled_responses(self.survey.y, self.survey.z)
        return positions(self.survey.requested, self.transforms, modelled_z)

    def _complete_fit(
        self,
        likelihood: Likelihood,
        parameters: Parameters,
        y: Array,
        z: Array,
        transforms: tuple[Transform, ...],
    ) -> Inference:
        """Do the steps of a fit that follow the maximum of the likelihood, for b surveys.

        A weighted fit estimates beta again with the design weights. Then any *extensions* of the
        paper's model are fitted: a model of the zeros, domain-specific error variances, or
        resampled residuals. For the paper's own model, both steps do nothing.
        """
        # The sums over the survey that the effects are predicted from, weighted if the fit is.
        statistics = self.weighting.given(likelihood, y)
        parameters = self.weighting.final_estimates(statistics, parameters)

        # One function for each extension that the model asks for, which fits it to the surveys.
        fitters = self.survey.extensions(self.weighting.weights, correlated=self.correlated)
        extensions = [fit_extension(y, statistics, parameters) for fit_extension in fitters]
        extended = Extended((*extensions, *self.replacements))

        # The changes that prediction will make to the paper's distribution: the extensions, and a
        # weighted fit's corrections for the selection of the sample.
        adjustments = self.weighting.adjustments(statistics, extended)
        return Inference(statistics, parameters, z, transforms, adjustments)


def _modelled_responses(y: Array, z: Array) -> Array:
    """Return z, with NaN wherever y has it: at missing responses, and at zeros modelled apart.

    What remains are the values that the normal model describes, on their original scale. Only those
    should decide a transformation's parameter.
    """
    return np.where(np.isnan(y), np.nan, z)


def _estimates_or_start(optimum: Optimum, start_beta: Array, start_covs: Array) -> Parameters:
    """Return each refit's estimates, or the starting values if it did not converge.

    A failed refit is discarded later. Until then it needs valid numbers, so that it cannot disturb
    the others that are computed with it.
    """
    beta = np.where(optimum.converged[:, None], optimum.beta, start_beta)
    covs = np.where(optimum.converged[:, None, None, None], optimum.covs, start_covs)
    return Parameters(beta, covs)
