"""`Survey`: a model's data as arrays. The rest of the package gets it from `model.survey_of`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.laws import Extension
from ..core.levels import Grouping, Level
from ..core.parameters import Parameters
from ..core.statistics import Regressors, Statistics, summarise
from ..estimation.hurdle import HurdleModel
from ..estimation.likelihood import Given, Likelihood
from ..estimation.one_level import OneLevel
from ..estimation.pattern_likelihood import PatternLikelihood
from ..estimation.patterns import filled
from ..estimation.residuals import ResidualShape
from ..estimation.scales import DomainScales
from .design import Design
from .formulas import Coding
from .transforms import Transform

# Estimates an extension from surveys y (b, n, K), their statistics and the fitted parameters.
ExtensionFit: TypeAlias = Callable[[Array, Given, Parameters], Extension]


def likelihood_of(grouping: Grouping, y: Array, has_scales: bool = False) -> Likelihood:
    """Return the REML likelihood of responses ``y`` ``(n, K)``.

    `PatternLikelihood` could serve every survey. `OneLevel` is several times as fast.
    """
    if has_scales or len(grouping.levels) > 1 or np.isnan(y).any():
        return PatternLikelihood.of(grouping, y[None], has_scales)
    return OneLevel(summarise(grouping.regressors, y[None]))


@dataclass(frozen=True)
class Survey:
    """The usable rows as arrays, sorted by domain, by cluster, and then by response.

    Sorting by content makes every result, random ones too, independent of the order of the rows.

    Attributes
    ----------
    rows : (n,) the position in ``Model.data`` of each sorted row.
    z, y : (n, K) the responses, as observed and transformed. A missing one is NaN in both, and a
        zero that is modelled apart is NaN in y.
    x : (n, p) the model matrices side by side, in the user's coding.
    weights : (n,) the design weights; ones if there are none.
    grouping : the levels of effects, and the terms as the likelihood takes them.
    labels : for each level, its groups: the domains, then pairs of a domain and a cluster's code.
    design : the strata and the sampling units, for design-based errors.
    covariates : the columns that the formulas use, in the order of ``Model.data``.
    codings : how each formula turns those columns into terms.
    requested : the transformations as given, before any ``"auto"`` parameter was chosen.
    zeros : the responses whose zeros are modelled apart.
    has_scales, empirical : whether errors have a scale in each domain, and the residuals' shape.
    """

    rows: Array
    z: Array
    y: Array
    x: Array
    weights: Array
    grouping: Grouping
    labels: list[pd.Index]
    design: Design
    covariates: pd.DataFrame
    codings: list[Coding]
    requested: tuple[Transform, ...]
    zeros: tuple[int, ...]
    has_scales: bool
    empirical: bool

    @property
    def regressors(self) -> Regressors:
        """The terms, in the form that the likelihood uses."""
        return self.grouping.regressors

    @property
    def levels(self) -> list[Level]:
        """The domains, then any clusters."""
        return self.grouping.levels

    @cached_property
    def stats(self) -> Statistics:
        """The statistics of y by domain, with least-squares values in place of NaN."""
        return summarise(self.regressors, filled(self.regressors, self.y)[None])

    @cached_property
    def data_order(self) -> Array:
        """The index that puts sorted rows back in the order of ``Model.data``."""
        return np.argsort(self.rows)

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and greatest value of each covariate that is a number."""
        numeric = self.covariates.select_dtypes(exclude="category")
        return {name: (float(x.min()), float(x.max())) for name, x in numeric.items()}

    def likelihood(self, *, reml: bool = True) -> Likelihood:
        """Return the likelihood that the model gives these data."""
        return replace(self._likelihood, reml=reml)  # type: ignore[type-var]

    @cached_property
    def _likelihood(self) -> Likelihood:
        return likelihood_of(self.grouping, self.y, self.has_scales)

    def hurdle(self, weights: Array, *, correlated: bool = True) -> HurdleModel:
        """Return the logistic regressions of the zeros, of which there may be none."""
        return HurdleModel(self.grouping, self.x, self.zeros, correlated, weights)

    def extensions(self, weights: Array, *, correlated: bool = True) -> list[ExtensionFit]:
        """List the ways to estimate what the model's options add to the paper's law."""
        available: list[tuple[Any, ExtensionFit]] = [
            (self.empirical, partial(ResidualShape.estimate, self.grouping, weights)),
            (self.has_scales, partial(DomainScales.estimate, self.grouping)),
            (self.zeros, self.hurdle(weights, correlated=correlated).estimate),
        ]
        return [estimate for is_used, estimate in available if is_used]
