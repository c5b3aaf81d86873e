"""`Survey`: a model's data as arrays. The rest of the package gets it from `model.survey_of`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..core.laws import Law
from ..core.matrices import Array
from ..core.objective import Likelihood
from ..core.one_level import OneLevel
from ..core.statistics import Regressors, Statistics, group_regressors, summarise
from ..core.two_level import TwoLevel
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
    stats: Statistics, clusters: Clusters | None, y: Array, reml: bool = True
) -> Likelihood:
    """Return the likelihood of responses ``y``, whose statistics by domain are ``stats``."""
    if clusters is None:
        return OneLevel(stats, reml)
    return TwoLevel(stats.regressors, summarise(clusters.regressors, y[None]), reml)


@dataclass(frozen=True)
class Survey:
    """The usable rows as arrays, sorted by domain, by cluster, and then by response.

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
    strata : (n,) each row's stratum, if the model names them.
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

    @property
    def regressors(self) -> Regressors:
        """The terms, in the form that the likelihood uses."""
        return self.stats.regressors

    @property
    def groups(self) -> list[Array]:
        """Which effect each row has at each level: its domain's, then any cluster's."""
        clusters = [] if self.clusters is None else [self.clusters.regressors.domain]
        return [self.regressors.domain, *clusters]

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
        return likelihood_of(self.stats, self.clusters, self.y, reml)
