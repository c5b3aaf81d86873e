"""`Survey`: a model's data as arrays. The rest of the package gets it from `model.survey_of`.

Shapes use n for the usable rows, K for the responses, p for the terms of all the formulas together,
and b for the data sets that are handled at once, such as a batch of bootstrap replicates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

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

# An *extension* is what an option adds to the paper's distribution, such as a model of the zeros.
# This function estimates one from responses y (b, n, K), their statistics and fitted parameters.
ExtensionFit: TypeAlias = Callable[[Array, Given, Parameters], Extension]


def likelihood_of(grouping: Grouping, y: Array, has_scales: bool = False) -> Likelihood:
    """Return the REML likelihood of responses ``y`` ``(n, K)``, in its quickest form.

    `PatternLikelihood` could serve every survey, and it alone allows for clusters, NaN in ``y`` or
    domain-specific error variances (``has_scales``). `OneLevel` is several times as fast.
    """
    batch_of_one = y[None]
    has_clusters = len(grouping.levels) > 1
    if has_scales or has_clusters or np.isnan(y).any():
        return PatternLikelihood.of(grouping, batch_of_one, has_scales)
    return OneLevel(summarise(grouping.regressors, batch_of_one))


@dataclass(frozen=True)
class Survey:
    """The usable rows as arrays, sorted by domain, by cluster, and then by response.

    Sorting by content makes every result, random ones too, independent of the order of the rows.

    Attributes
    ----------
    rows : (n,) the position in ``Model.data`` of each sorted row.
    z : (n, K) the responses as observed. A missing one is NaN.
    y : (n, K) the transformed responses. A missing one is NaN, and so is a zero that has a
        logistic model of its own.
    x : (n, p) the model matrices side by side, with the columns that the formulas define.
    weights : (n,) the design weights; ones if there are none.
    grouping : the levels of random effects, and the terms as the likelihood takes them.
    labels : for each level, its groups: the domains, then pairs of a domain and a cluster's code.
    design : the strata and the sampling units, for design-based errors.
    covariates : the columns that the formulas use, in the order of ``Model.data``.
    codings : how each formula turns those columns into terms.
    requested : the transformations as given, before any ``"auto"`` parameter was chosen.
    zeros : the positions of the responses whose zeros have a logistic model of their own.
    has_scales : whether the error variances are domain-specific (``variance="domain"``).
    empirical : whether errors are drawn from the residuals (``errors="empirical"``).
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
        """The levels of random effects: the domains, then any clusters."""
        return self.grouping.levels

    @cached_property
    def stats(self) -> Statistics:
        """The sufficient statistics of y by domain, with least-squares fits in place of NaN.

        These are the domain means and sums of products that the likelihood needs. ``y[None]`` makes
        a batch of one data set.
        """
        complete_y = filled(self.regressors, self.y)
        return summarise(self.regressors, complete_y[None])

    @cached_property
    def data_order(self) -> Array:
        """The index that puts sorted rows back in the order of ``Model.data``."""
        return np.argsort(self.rows)

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and greatest value of each numeric covariate, by its name."""
        numeric = self.covariates.select_dtypes(exclude="category")
        return {name: (float(x.min()), float(x.max())) for name, x in numeric.items()}

    def likelihood(self, *, reml: bool = True) -> Likelihood:
        """Return the likelihood of these data: the restricted one (REML), or else the full one."""
        return replace(self._reml_likelihood, reml=reml)  # type: ignore[type-var]

    @cached_property
    def _reml_likelihood(self) -> Likelihood:
        """The REML likelihood, kept so that its sums over the rows are computed only once."""
        return likelihood_of(self.grouping, self.y, self.has_scales)

    def hurdle(self, weights: Array, *, correlated: bool = True) -> HurdleModel:
        """Return the logistic regressions of whether each response is zero; there may be none.

        With the normal model of the other amounts, these make a two-part or *hurdle* model.
        """
        return HurdleModel(self.grouping, self.x, self.zeros, correlated, weights)

    def extensions(self, weights: Array, *, correlated: bool = True) -> list[ExtensionFit]:
        """List a function to estimate each thing that the options add to the paper's model.

        The list is empty for the paper's own model. ``weights`` ``(n,)`` are those of the fit.

        The options add the residuals' own shape (``errors="empirical"``), error variances for each
        domain (``variance="domain"``), and logistic models of the zeros (``zeros=True``). Each
        function is called after the normal model has been fitted, with the responses and that fit.
        """
        estimators: list[ExtensionFit] = []
        if self.empirical:
            estimators.append(partial(ResidualShape.estimate, self.grouping, weights))
        if self.has_scales:
            estimators.append(partial(DomainScales.estimate, self.grouping))
        if self.zeros:
            estimators.append(self.hurdle(weights, correlated=correlated).estimate)
        return estimators
