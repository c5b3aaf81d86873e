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

from ..core.grouping import quotient
from ..core.matrices import Array, apply
from ..core.parameters import Parameters
from ..core.tree import by_domain
from ..core.uneven_weighting import WeightedPatterns
from ..core.weighting import WeightedStatistics
from ..data.census import Census
from ..data.transforms import Transform, to_responses
from .batch import Batch


@dataclass(frozen=True)
class GivenWeightedSurvey:
    """The `Inference` of a weighted fit, for transformed responses ``y`` ``(b, n, K)``."""

    weighted: WeightedStatistics | WeightedPatterns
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
        law = self.weighted.law(self.parameters, census.sampled)
        if law.clusters is None and not census.linked:
            return Batch(law, self.z, self.transforms)
        group, domain, mass, weighted, plain = self.weighted.group_means(law.beta, self.y)
        if law.clusters is not None:
            as_counted = (counted_sizes(census, group)[:, None] + 1e-9) * (mass > 0)
            offsets = _mean(weighted, mass, domain) - _mean(weighted, as_counted, domain)
            moved = apply(law.clusters.gain, np.pad(offsets, [(0, 0), (0, 1), (0, 0)]))
            law = replace(law, clusters=replace(law.clusters, offset=law.clusters.offset + moved))
            weighted = weighted + offsets
        if not census.linked:
            return Batch(law, self.z, self.transforms)

        partial = np.isin(domain, census.sampled)[group, None]
        partial[census.rows_taken_whole] = False  # there is no selection to undo
        z = to_responses(self.transforms, self.y + (weighted - plain).take(group, axis=1))
        return Batch(law, np.where(partial & ~np.isnan(self.y), z, self.z), self.transforms)


def _mean(values: Array, weight: Array, domain: Array) -> Array:
    """Give each cluster its domain's weighted mean."""
    return quotient(by_domain(values * weight, domain), by_domain(weight, domain))[:, domain]


def counted_sizes(census: Census, group: Array) -> Array:
    """Return what each sampled cluster counts for in the target: its units, not its weight."""
    cells, clusters, sizes = census.cells, group[-1] + 1, census.linked * np.bincount(group)
    if cells.cluster is None:
        return sizes
    count = cells.units if cells.row is None else cells.units * (cells.row < 0)
    return sizes + np.bincount(np.minimum(cells.cluster, clusters), count, clusters + 1)[:-1]
