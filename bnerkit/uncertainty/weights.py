"""What ``weighted=`` makes of the design weights, in a fit and in its predictions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from typing_extensions import override

from ..checks.weights import require_weights, warn_if_informative
from ..core.arrays import Array
from ..core.parameters import Parameters
from ..errors import InputError, in_rows
from ..estimation.likelihood import Given, Likelihood
from ..estimation.weighting import WeightedStatistics
from ..predict.inference import Adjustment, Extended, Inference
from ..survey.model import Model, check_model, survey_of
from ..survey.survey import Survey
from .selection_bias import SelectedZeros, SelectionBias, SelectionBiasError

Weighted: TypeAlias = bool | Literal["unscaled"]


@dataclass(frozen=True)
class Weighting:
    """The weighting of a fit without weights, which changes nothing."""

    survey: Survey
    option: Weighted = False

    @property
    def weights(self) -> Array:
        """What each row counts for, before any scaling."""
        return np.ones(len(self.survey.y))

    def given(self, likelihood: Likelihood, y: Array) -> Given:
        """Return the statistics on which to condition, for surveys with this likelihood."""
        return likelihood

    def solve(self, given: Any, parameters: Parameters) -> Parameters:
        """Turn the likelihood's estimates into the fit's."""
        return parameters

    def adjustments(self, given: Any, extended: Extended) -> tuple[Adjustment, ...]:
        """Return all that the predictor is to change, around the extensions of the law."""
        return (extended,)

    def for_draws(self, inference: Inference, rng: np.random.Generator) -> Inference:
        """Add to posterior draws any error that only a bootstrap would otherwise measure."""
        return inference

    def warn(self, model: Model, notes: list[str]) -> None:
        """Warn if the survey shows that predictions under this weighting are biased."""
        warn_if_informative(model, notes)


class DesignWeighting(Weighting):
    """The pseudo-EBP: the design weights enter beta and the effects, but not the variances."""

    @property
    @override
    def weights(self) -> Array:
        return self.survey.weights

    @override
    def given(self, likelihood: Likelihood, y: Array) -> WeightedStatistics:
        grouping, rescale = self.survey.grouping, self.option != "unscaled"
        return WeightedStatistics.of(grouping, y, self.weights, likelihood.scales, rescale=rescale)

    @override
    def solve(self, given: WeightedStatistics, parameters: Parameters) -> Parameters:
        beta = given.evaluate(parameters.covs).beta
        # A replicate that cannot be fitted must not disturb the rest of its batch.
        return Parameters(np.where(np.isfinite(beta), beta, parameters.beta), parameters.covs)

    @override
    def adjustments(self, given: WeightedStatistics, extended: Extended) -> tuple[Adjustment, ...]:
        zeros = SelectedZeros(self.survey.regressors.sizes, self.weights)
        return SelectionBias(given), extended, zeros

    @override
    def for_draws(self, inference: Inference, rng: np.random.Generator) -> Inference:
        bias, *others = inference.adjustments
        normals = rng.standard_normal(
            (len(inference), len(self.survey.labels[0]), len(inference.transforms))
        )
        error = SelectionBiasError(next(inference.parts(WeightedStatistics)), normals)
        return replace(inference, adjustments=(bias, error, *others))

    @override
    def warn(self, model: Model, notes: list[str]) -> None:
        pass


def weighting_for(model: Model, weighted: object) -> Weighting:
    """Check the ``weighted`` argument of a fit, and return what it asks for."""
    check_model(model)
    if not isinstance(weighted, bool | np.bool_) and not (
        isinstance(weighted, str) and weighted == "unscaled"
    ):
        raise InputError(
            f'weighted must be True, False or "unscaled", not {weighted!r}. The column of weights '
            "is named in the model, as in bk.Model(..., weights=...)."
        )
    survey = survey_of(model)
    if not weighted:
        return Weighting(survey)
    require_weights(model, "A weighted fit")
    if not survey.weights.all():
        rows = in_rows(model.data.index[np.sort(survey.rows[survey.weights == 0])])
        raise InputError(
            f"{model.weights!r} is zero {rows}, so those units are no part of a weighted "
            "sample. Remove them from the survey, or correct their weights."
        )
    return DesignWeighting(survey, "unscaled" if isinstance(weighted, str) else True)
