"""What the argument ``weighted=`` does with the design weights, in a fit and in its predictions.

`Weighting` ignores the weights, and `DesignWeighting` uses them. Both have the same methods, so the
code that fits and predicts never has to ask which it holds. The weighted estimating equations are
in ``estimation/weighting.py``. Shapes use b surveys, n units and K responses.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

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
    """The weighting of an unweighted fit, whose steps all leave things as they are.

    ``option`` is the value of the fit's ``weighted`` argument.
    """

    survey: Survey
    option: Weighted = False

    @property
    def weights(self) -> Array:
        """What each of the survey's units counts for in the fit, ``(n,)``, before any scaling."""
        return np.ones(len(self.survey.y))

    def given(self, likelihood: Likelihood, y: Array) -> Given:
        """Return the statistics of surveys ``y`` (b, n, K) from which the effects are predicted.

        Without weights, they are the sufficient statistics that the ``likelihood`` already holds.
        """
        return likelihood

    def final_estimates(self, statistics: Given, parameters: Parameters) -> Parameters:
        """Return the fit's estimates. Without weights, they are the likelihood's ``parameters``."""
        return parameters

    def adjustments(self, statistics: Given, extended: Extended) -> tuple[Adjustment, ...]:
        """Return the changes that prediction makes to the paper's distribution, in their order.

        Without weights there are only the model's own extensions, such as a model of the zeros.
        """
        return (extended,)

    def for_draws(self, inference: Inference, rng: np.random.Generator) -> Inference:
        """Add to posterior draws any error that the weights bring. Without weights, none is."""
        return inference

    def warn(self, model: Model, notes: list[str]) -> None:
        """Warn if the survey has informative weights, since ignoring them biases the estimates."""
        warn_if_informative(model, notes)


class DesignWeighting(Weighting):
    """The pseudo-EBP: the design weights enter beta and the effects, but not the variances."""

    @property
    @override
    def weights(self) -> Array:
        """The design weights, ``(n,)``."""
        return self.survey.weights

    @override
    def given(self, likelihood: Likelihood, y: Array) -> WeightedStatistics:
        """Return the design-weighted sums of the surveys ``y`` (b, n, K).

        Beta and the random effects are estimated from these in place of the plain sums.
        """
        # By default a domain counts in beta for its effective sample size. With "unscaled", it
        # counts for the sum of its design weights.
        rescale = self.option != "unscaled"
        # `likelihood.scales` are the domain-specific factors of the errors' standard deviations.
        return WeightedStatistics.of(
            self.survey.grouping, y, self.weights, likelihood.scales, rescale=rescale
        )

    @override
    def final_estimates(self, statistics: Given, parameters: Parameters) -> Parameters:
        """Keep the likelihood's covariances, and estimate beta again from the weighted sums.

        The weights remove the bias that an informative design gives beta. `evaluate` solves the
        weighted generalised least squares equations, at the given covariances.
        """
        weighted_beta = statistics.evaluate(parameters.covs).beta
        # A replicate that cannot be fitted must not disturb the others that are computed with it.
        beta = np.where(np.isfinite(weighted_beta), weighted_beta, parameters.beta)
        return Parameters(beta, parameters.covs)

    @override
    def adjustments(self, statistics: Given, extended: Extended) -> tuple[Adjustment, ...]:
        """Put the corrections of ``selection_bias.py`` around the model's own extensions.

        The correction for zeros comes last, because it changes what an extension has added.

        Prediction applies the three in turn. The first takes the design's selection bias off the
        sampled units. ``extended`` adds options such as a model of the zeros. The last corrects the
        unsampled units' chance of a zero.
        """
        assert isinstance(statistics, WeightedStatistics)
        selected_zeros = SelectedZeros(self.survey.regressors.sizes, self.weights)
        return SelectionBias(statistics), extended, selected_zeros

    @override
    def for_draws(self, inference: Inference, rng: np.random.Generator) -> Inference:
        """Add the error of the estimated selection bias, which the posterior draws lack.

        That bias is the sample's plain mean residual less its weighted one. Each draw gets a
        standard normal number for each domain and response, which `SelectionBiasError` scales to
        the size of the error. It is applied straight after the correction itself, the first
        adjustment.
        """
        domain_labels = self.survey.labels[0]  # any further labels are the clusters'
        domain_count = len(domain_labels)
        response_count = len(inference.transforms)
        normals = rng.standard_normal((len(inference), domain_count, response_count))
        # Find the weighted sums that the fit already holds.
        statistics = next(inference.parts(WeightedStatistics))
        error = SelectionBiasError(statistics, normals)

        selection_bias, *later_adjustments = inference.adjustments
        return replace(inference, adjustments=(selection_bias, error, *later_adjustments))

    @override
    def warn(self, model: Model, notes: list[str]) -> None:
        """Give no warning, because this fit allows for informative weights."""


def weighting_for(model: Model, weighted: object) -> Weighting:
    """Check the ``weighted`` argument of a fit, and return the weighting that it asks for."""
    check_model(model)
    is_flag = isinstance(weighted, bool | np.bool_)
    is_unscaled = isinstance(weighted, str) and weighted == "unscaled"
    if not is_flag and not is_unscaled:
        raise InputError(
            f'weighted must be True, False or "unscaled", not {weighted!r}. The column of weights '
            "is named in the model, as in bk.Model(..., weights=...)."
        )

    survey = survey_of(model)
    if not weighted:
        return Weighting(survey)

    require_weights(model, "A weighted fit")
    has_zero_weight = survey.weights == 0
    if has_zero_weight.any():
        positions_in_data = np.sort(survey.rows[has_zero_weight])
        rows = in_rows(model.data.index[positions_in_data])
        raise InputError(
            f"{model.weights!r} is zero {rows}, so those units are no part of a weighted "
            "sample. Remove them from the survey, or correct their weights."
        )
    return DesignWeighting(survey, "unscaled" if is_unscaled else True)
