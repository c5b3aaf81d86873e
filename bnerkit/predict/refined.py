"""An `Inference` with a model's refinements: scales by domain, the residuals' shape, and zeros."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from ..core.laws import Zeros
from ..core.matrices import Array
from ..core.refinements import Refinements, Refiner
from ..core.statistics import domain_means
from ..data.census import Census
from .batch import Batch, Inference


@dataclass(frozen=True)
class Refined:
    """What the ``plain`` inference says, with what the ``refiner`` found in the same surveys."""

    plain: Inference
    refiner: Refiner
    refinements: Refinements

    def __len__(self) -> int:
        return len(self.plain)

    def take(self, rows: slice) -> Refined:
        """Select members."""
        return Refined(self.plain.take(rows), self.refiner, self.refinements.take(rows))

    def typical(self, census: Census) -> Batch:
        """Return the batch of a single fit."""
        return self.batch(census)

    def batch(self, census: Census) -> Batch:
        """Return each member's refined law for the census's domains."""
        batch = self.plain.batch(census)
        law = self.refinements.added_to(batch.law, census.sampled)
        if self.refiner.weights is not None and census.linked:
            zeros = tuple(self._without_lean(part, batch.survey, census) for part in law.zeros)
            law = replace(law, zeros=zeros)
        return replace(batch, law=law)

    def _without_lean(self, part: Zeros, z: Array, census: Census) -> Zeros:
        """Give the unsampled units the zeros that the sample lacks, as its weights show.

        The weighted law is right for a domain as a whole; see `predict.weighted`.
        """
        sizes, weights = self.refiner.grouping.regressors.sizes, self.refiner.weights
        assert weights is not None
        is_zero, weights = 1.0 * (z[..., part.response, None] == 0), weights[:, None]
        weighted = domain_means(is_zero * weights, sizes) / domain_means(weights, sizes)
        lacking = (weighted - domain_means(is_zero, sizes)) * sizes[:, None]
        share = (weighted * sizes[:, None] + 0.5) / (sizes[:, None] + 1)
        share, lacking = share[:, census.sampled], lacking[:, census.sampled]
        moved = share + lacking / np.maximum(census.rest, 1)[:, None]
        change = logit(np.clip(moved, share / 2, (1 + share) / 2)) - logit(share)
        effects = part.odds.effects
        effects = replace(effects, mean=effects.mean + change * (census.sampled >= 0)[:, None])
        return replace(part, odds=replace(part.odds, effects=effects))
