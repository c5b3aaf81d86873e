"""`Survey`: a model's data as arrays. The rest of the package gets it from `model.survey_of`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..core.grouping import Grouping
from ..core.laws import Law
from ..core.matrices import Array
from ..core.objective import Likelihood
from ..core.one_level import OneLevel
from ..core.refinements import Refiner
from ..core.statistics import Regressors, Statistics, group_regressors, summarise
from ..core.two_level import TwoLevel
from ..core.uneven import Uneven
from .formulas import Coding
from .keys import number_distinct
from .transforms import Transform


@dataclass(frozen=True)
class Clusters:
    """The survey's S clusters, sorted by domain.

    Attributes
    ----------
    regressors : the terms grouped by cluster, so that its ``domain`` is each row's cluster.
    domain : (S,) each cluster's domain.
    code : (S,) each cluster's position in ``labels``, which several domains may share.
    """

    regressors: Regressors
    domain: Array
    code: Array
    labels: pd.Index


def find_clusters(regressors: Regressors, codes: Array, labels: pd.Index) -> Clusters:
    """Make a cluster of each pair of a domain and a code, for rows that are sorted by both."""
    cluster, first = number_distinct(regressors.domain, [codes])
    grouped = group_regressors(regressors.x, regressors.owner, regressors.to_basis, cluster)
    return Clusters(grouped, regressors.domain[first], codes[first], labels)


def likelihood_of(
    regressors: Regressors, clusters: Clusters | None, y: Array, scaled: bool = False
) -> Likelihood:
    """Return the REML likelihood of responses ``y``; if ``scaled``, domains differ in scale."""
    if scaled or np.isnan(y).any():
        return Uneven.of(_grouping(regressors, clusters), y[None], scaled)
    if clusters is None:
        return OneLevel(summarise(regressors, y[None]))
    return TwoLevel(regressors, summarise(clusters.regressors, y[None]))


def _grouping(regressors: Regressors, clusters: Clusters | None) -> Grouping:
    return Grouping(regressors, None if clusters is None else clusters.regressors.domain)


@dataclass(frozen=True)
class Survey:
    """The usable rows as arrays, sorted by domain, by cluster, and then by response.

    Sorting by content makes every result, random ones too, independent of the order of the rows.

    Attributes
    ----------
    rows : (n,) the position in ``Model.data`` of each sorted row.
    z, y : (n, K) the responses, as observed and transformed. A missing one is NaN in both, and a
        zero that is modelled apart is NaN in y.
    stats : those of y, with least-squares values in place of NaN.
    x : (n, p) the model matrices side by side, in the user's coding.
    weights : (n,) the design weights; ones if there are none.
    covariates : the columns that the formulas use, in the order of ``Model.data``.
    codings : how each formula turns those columns into terms.
    requested : the transformations as given, before any ``"auto"`` parameter was chosen.
    strata : (n,) each row's stratum, if the model names them.
    zeros : the responses whose zeros are modelled apart.
    scaled, empirical : whether errors have a scale in each domain, and the residuals' shape.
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
    clusters: Clusters | None
    strata: Array | None
    zeros: tuple[int, ...] = ()
    scaled: bool = False
    empirical: bool = False

    @property
    def regressors(self) -> Regressors:
        """The terms, in the form that the likelihood uses."""
        return self.stats.regressors

    @property
    def groups(self) -> list[Array]:
        """Which effect each row has at each level: its domain's, then any cluster's."""
        clusters = [] if self.clusters is None else [self.clusters.regressors.domain]
        return [self.regressors.domain, *clusters]

    @property
    def grouping(self) -> Grouping:
        """The rows in their clusters or, without those, their domains."""
        return _grouping(self.regressors, self.clusters)

    @property
    def is_uneven(self) -> bool:
        """Whether rows differ in what they show of y, or in their scale."""
        return self.scaled or bool(np.isnan(self.y).any())

    def refiner(self, *, weighted: bool = False, linked: bool = True) -> Refiner | None:
        """Return what estimates the model's additions to the paper's law, if it has any."""
        if not (self.zeros or self.scaled or self.empirical):
            return None
        options = self.scaled, self.empirical, self.zeros, linked
        return Refiner(self.grouping, self.x, *options, self.weights if weighted else None)

    @cached_property
    def data_order(self) -> Array:
        """The index that puts sorted rows back in the order of ``Model.data``."""
        return np.argsort(self.rows)

    def cluster_effects(self, law: Law) -> Array | None:
        """Return the mean effect of each cluster ``(S, K)`` under laws for the survey's domains."""
        if self.clusters is None:
            return None
        domain = self.clusters.domain
        together = law.by_cluster(domain, np.arange(len(domain))).effects.mean
        return (together - law.effects.mean[:, domain]).mean(0)

    def likelihood(self, *, reml: bool = True) -> Likelihood:
        """Return the likelihood that the model gives these data."""
        if self.clusters is None and not self.is_uneven:
            return OneLevel(self.stats, reml)
        found = likelihood_of(self.regressors, self.clusters, self.y, self.scaled)
        return replace(found, reml=reml)  # type: ignore[type-var]
