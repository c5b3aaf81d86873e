"""`Survey`: a model's data as arrays. The rest of the package gets it from `model.survey_of`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..core.matrices import Array
from ..core.objective import Likelihood
from ..core.one_level import OneLevel
from ..core.statistics import Regressors, Statistics
from .formulas import Coding
from .transforms import Transform


@dataclass(frozen=True)
class Survey:
    """The usable rows as arrays, sorted by domain and then by response.

    Sorting by content makes every result, random ones too, independent of the order of the rows.

    Attributes
    ----------
    rows : (n,) the position in ``Model.data`` of each sorted row.
    z, y : (n, K) the responses, as observed and transformed.
    x : (n, p) the model matrices side by side, in the user's coding.
    weights : (n,) the design weights; ones if there are none.
    covariates : the columns that the formulas use, in the order of ``Model.data``.
    codings : how each formula turns those columns into terms.
    requested : the transformations as given, before any ``"auto"`` parameter was chosen.
    """

    rows: Array
    z: Array
    y: Array
    x: Array
    weights: Array
    stats: Statistics
    covariates: pd.DataFrame
    codings: list[Coding]
    requested: tuple[Transform, ...]

    @property
    def regressors(self) -> Regressors:
        """The terms, in the form that the likelihood uses."""
        return self.stats.regressors

    @cached_property
    def data_order(self) -> Array:
        """The index that puts sorted rows back in the order of ``Model.data``."""
        return np.argsort(self.rows)

    def likelihood(self, *, reml: bool = True) -> Likelihood:
        """Return the likelihood that the model gives these data."""
        return OneLevel(self.stats, reml)
