"""The uncertainty of the sample's lean, in draws from a pseudo-posterior.

A linked sample enters with its lean taken off (see `predict.weighted`), but that lean is an
estimate. A bootstrap repeats the step, and so measures its error. Posterior draws would take it as
known. So each draw moves a whole domain by a normal amount with the variance that is missing.

Let the sampled part be a share F of its domain, and the weights have shares p where it is counted
by shares q. The lean then has the variance sum (p - q)^2 V over the levels, which counts F^2 times.
It is also part of the noise in the weighted mean, which the domain's effect follows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...core.matrices import Array, apply, root
from ...core.weighting import Level, WeightedStatistics
from ...data.census import Census
from ...data.transforms import to_model_scale, to_responses
from ...predict.batch import Batch
from ...predict.weighted import GivenWeightedSurvey, counted_sizes


@dataclass(frozen=True)
class UncertainLean:
    """An `Inference` whose members each bring standard ``normals`` (b, D, K) for the survey."""

    given: GivenWeightedSurvey
    normals: Array

    def __len__(self) -> int:
        return len(self.given)

    def take(self, rows: slice) -> UncertainLean:
        """Select draws."""
        return UncertainLean(self.given.take(rows), self.normals[rows])

    def typical(self, census: Census) -> Batch:
        """Return the law at the posterior means, unmoved."""
        return self.given.typical(census)

    def batch(self, census: Census) -> Batch:
        """Return each draw's law and sampled units, moved together."""
        batch, weighted = self.given.batch(census), self.given.weighted
        assert isinstance(weighted, WeightedStatistics)
        law, weighting = batch.law, weighted.weighting
        moves = apply(root(self._missing_cov(weighted, census)), self.normals)
        if not moves.any():
            return batch
        by_domain = np.where(census.sampled[:, None] >= 0, moves[:, census.sampled], 0)
        law = replace(law, effects=replace(law.effects, mean=law.effects.mean + by_domain))
        if (clusters := law.clusters) is not None:
            own = np.pad(moves[:, weighting.clusters.group], [(0, 0), (0, 1), (0, 0)])
            law = replace(
                law, clusters=replace(clusters, offset=clusters.offset + apply(clusters.gain, own))
            )
        of_units = moves[:, weighting.regressors.domain]
        of_units[:, census.rows_taken_whole] = 0
        z = to_responses(
            batch.transforms, to_model_scale(batch.transforms, batch.survey) + of_units
        )
        return Batch(law, np.where(of_units == 0, batch.survey, z), batch.transforms)

    def _missing_cov(self, weighted: WeightedStatistics, census: Census) -> Array:
        units, clusters = weighted.weighting.units, weighted.weighting.clusters
        parameters, sizes = self.given.parameters, counted_sizes(census, units.group)
        whole = np.full(clusters.group[-1] + 2, np.inf)
        whole[census.sampled] = np.where(
            census.sizes_only.rest > 0,
            census.rest + np.bincount(census.unit_domain, minlength=len(census.area)),
            np.inf,
        )
        sampled_share = (np.bincount(clusters.group, sizes) / whole[:-1])[:, None, None]

        p, q = clusters.share, Level.of(clusters.group, sizes + 1e-9).share
        if weighted.weighting.has_clusters:
            domain = clusters.group
            noise = (
                parameters.covs[:, 1:2] + units.squares()[:, None, None] * parameters.covs[:, 2:]
            )
        else:
            domain, p, noise = units.group, units.share, parameters.covs[:, 1:]
            q = 1 / np.bincount(domain)[domain]
        if np.allclose(p, q, rtol=1e-6, atol=0):
            return np.zeros((1, len(sampled_share), *noise.shape[2:]))
        starts = np.flatnonzero(np.diff(domain, prepend=-1))
        apart = np.add.reduceat(((p - q) ** 2)[:, None, None] * noise, starts, axis=1)
        part = (np.bincount(domain, (p - q) * p) / np.bincount(domain, p * p)).clip(0)
        followed = part[:, None, None] * weighted.law(parameters).effects.cov
        return sampled_share**2 * apart + 2 * sampled_share * (1 - sampled_share) * followed
