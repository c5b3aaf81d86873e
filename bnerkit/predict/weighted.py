"""What a weighted fit tells the predictor, about the sampled units as well as the others.

An informative design picks, say, the richer units. The weighted law is right for a domain as a
whole, so its unsampled units are poorer than that law, and putting the observed values back as
they are would bring the selection back. The weights show how far the sample leans: by its plain
mean residual less its weighted one. The sampled units, and clusters, enter with that taken off.
With equal weights nothing is taken off, and the predictor is the paper's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.matrices import Array
from ..core.parameters import Parameters
from ..core.statistics import domain_means
from ..core.weighting import Level, WeightedStatistics
from ..data.census import Census
from ..data.transforms import Transform, to_responses
from .batch import Batch


@dataclass(frozen=True)
class GivenWeightedSurvey:
    """The `Inference` of a weighted fit, for transformed responses ``y`` ``(b, n, K)``."""

    weighted: WeightedStatistics
    parameters: Parameters
    y: Array
    z: Array
    transforms: tuple[Transform, ...]

    def __len__(self) -> int:
        return len(self.parameters)

    def take(self, rows: slice) -> GivenWeightedSurvey:
        """Select parameter values, for a single survey."""
        return replace(self, parameters=self.parameters.take(rows))

    def typical(self, census: Census) -> Batch:
        """Condition on the survey at the mean of the parameter values."""
        return replace(self, parameters=self.parameters.mean()).batch(census)

    def batch(self, census: Census) -> Batch:
        """Condition on the weighted means at each of the parameter values."""
        weighting, beta = self.weighted.weighting, self.parameters.beta
        units, domain = weighting.units, weighting.clusters.group
        sampled, means = np.bincount(units.group), self.weighted.cluster_means(beta)
        # Each sampled cluster will count for its units in the population, not for its weight.
        sizes = census.linked * sampled + _unsampled_units(census, len(sampled))
        as_counted = Level.of(domain, sizes + 1e-9)
        offsets = (weighting.clusters.mean(means) - as_counted.mean(means))[:, domain]
        law = self.weighted.law(self.parameters, census.sampled, offsets)
        if not census.linked:
            return Batch(law, self.z, self.transforms)

        regressors = weighting.regressors
        terms = domain_means(regressors.x, sampled)
        plain = domain_means(self.y, sampled) - terms @ regressors.by_response(
            beta @ regressors.to_basis.T
        )
        # A domain that was taken whole has no selection to undo.
        partial = np.isin(domain, census.sampled[census.rest > 0])
        moves = np.where(partial[:, None], means + offsets - plain, 0)
        z = to_responses(self.transforms, self.y + np.repeat(moves, sampled, axis=1))
        return Batch(law, np.where(partial[units.group, None], z, self.z), self.transforms)


def _unsampled_units(census: Census, clusters: int) -> Array:
    """Count the units to predict in each of the survey's clusters."""
    cells = census.cells
    if cells.cluster is None:
        return np.zeros(clusters)
    return np.bincount(np.minimum(cells.cluster, clusters), cells.count, clusters + 1)[:-1]
