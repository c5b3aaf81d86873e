"""What a weighted fit does about the sampled units, which an informative design has selected.

Such a design picks, say, the richer units. The weighted law is right for a domain as a whole, so
its unsampled units are poorer than that law, and putting the observed values back as they are would
bring the selection back. The weights measure the sample's *selection bias*: its plain mean residual
less its weighted one. The sampled units, and clusters, enter with that taken off. With equal
weights nothing is taken off, and the predictor is the paper's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import logit
from typing_extensions import override

from ..census.census import Census
from ..core.arrays import Array, quotient, sum_runs
from ..core.batches import PerMember
from ..core.effects import Effects
from ..core.levels import Level
from ..core.matrices import apply, root
from ..core.parameters import Parameters
from ..core.statistics import domain_means
from ..estimation.hurdle import ZeroOdds
from ..estimation.patterns import shown_in
from ..estimation.weighting import WeightedStatistics
from ..predict.inference import Adjustment, Batch
from ..survey.transforms import to_model_scale, to_responses


@dataclass(frozen=True)
class SelectionBias(Adjustment):
    """Takes the selection bias off the sampled clusters, and off the sampled units."""

    weighted: WeightedStatistics

    @override
    def apply(self, batch: Batch, census: Census, parameters: Parameters) -> Batch:
        stats, grouping, y = self.weighted.of_effects, self.weighted.grouping, self.weighted.y
        (means, mass), law = stats.by_response(stats.residual_means(parameters.beta)), batch.law
        for level in grouping.levels[1:]:
            counted = (_counted_sizes(census, level)[:, None] + 1e-9) * (mass > 0)
            shift = _domain_mean(means, mass, level) - _domain_mean(means, counted, level)
            law, means = law.map(Effects, partial(_with_clusters_shifted, shift)), means + shift
        if not census.sample.linked:
            return replace(batch, law=law)
        residuals = np.nan_to_num(y - grouping.regressors.fitted(parameters.beta))
        bias = grouping.means(residuals, 1.0 * shown_in(y)) - means
        z = to_responses(batch.transforms, y - bias.take(grouping.group, axis=1))
        selected = np.isin(grouping.regressors.domain, census.slices.survey_domain)[:, None]
        selected[census.rows_taken_whole] = False
        return replace(batch, law=law, survey=np.where(selected & ~np.isnan(y), z, batch.survey))


@dataclass(frozen=True)
class SelectedZeros(Adjustment):
    """Corrects the unsampled units' chance of a zero, by the sample's ``weights`` (n,).

    If the design passed over the zeros, the units that it left behind have more of them.
    """

    sizes: Array
    weights: Array

    @override
    def apply(self, batch: Batch, census: Census, parameters: Parameters) -> Batch:
        if not census.sample.linked:
            return batch
        return replace(
            batch, law=batch.law.map(ZeroOdds, partial(self._moved, batch.survey, census))
        )

    def _moved(self, z: Array, census: Census, part: ZeroOdds) -> ZeroOdds:
        is_zero, weights = 1.0 * (z[..., part.response, None] == 0), self.weights[:, None]
        sizes = self.sizes
        weighted = domain_means(is_zero * weights, sizes) / domain_means(weights, sizes)
        lacking = (weighted - domain_means(is_zero, sizes)) * sizes[:, None]
        share = (weighted * sizes[:, None] + 0.5) / (sizes[:, None] + 1)
        share, lacking = (
            share[:, census.slices.survey_domain],
            lacking[:, census.slices.survey_domain],
        )
        moved = share + lacking / np.maximum(census.rest_sizes, 1)[:, None]
        change = logit(np.clip(moved, share / 2, (1 + share) / 2)) - logit(share)
        return part.map(Effects, partial(_with_domains_moved, change, census))


@dataclass(frozen=True)
class SelectionBiasError(Adjustment):
    """Adds the error of the estimated selection bias to draws from a pseudo-posterior.

    A bootstrap repeats `SelectionBias`, and so measures its error. Posterior draws would take it as
    known. So each draw moves a whole domain by its ``normals`` (b, D, K) times the missing spread.

    Let the sampled part be a share F of its domain, and the weights have shares p where it is
    counted by shares q. The bias then has the variance sum (p - q)^2 V, which counts F^2 times. It
    is also part of the noise in the weighted mean, which the domain's effect follows.
    """

    weighted: WeightedStatistics
    normals: PerMember

    @override
    def apply(self, batch: Batch, census: Census, parameters: Parameters) -> Batch:
        moves = apply(root(self.missing_cov(census, parameters)), self.normals)
        if not moves.any():
            return batch
        levels = self.weighted.grouping.levels
        law = batch.law.map(
            Effects, partial(_with_domains_moved, moves[:, census.slices.survey_domain], census)
        )
        for level in levels[1:]:
            law = law.map(Effects, partial(_with_clusters_shifted, moves[:, level.domain]))
        of_units = moves[:, levels[0].of_row]
        of_units[:, census.rows_taken_whole] = 0
        z = to_responses(
            batch.transforms, to_model_scale(batch.transforms, batch.survey) + of_units
        )
        return replace(batch, law=law, survey=np.where(of_units == 0, batch.survey, z))

    def missing_cov(self, census: Census, parameters: Parameters) -> Array:
        """Return the covariance by which each of the survey's domains moves, ``(b, D, K, K)``."""
        levels, mass = self.weighted.grouping.levels, self.weighted.mass[0]
        whole = np.full(len(levels[0].domain) + 1, np.inf)
        whole[census.slices.survey_domain] = np.where(
            census.sizes_only.rest_sizes > 0, census.slice_sizes, np.inf
        )
        # What was selected within a domain: its units, or its clusters.
        domain, counted = levels[0].of_row, np.full(len(mass), 1.0 * census.sample.linked)
        noise = parameters.covs[:, -1:]
        for level in levels[1:]:
            squares, mass = (np.bincount(level.of_row, mass**power) for power in (2, 1))
            domain, counted = level.domain, _counted_sizes(census, level)
            noise = parameters.covs[:, 1:2] + (squares / mass**2)[:, None, None] * noise
        sampled_share = (np.bincount(domain, counted) / whole[:-1])[:, None, None]
        p, q = (x / np.bincount(domain, x)[domain] for x in (mass, counted + 1e-9))
        if np.allclose(p, q, rtol=1e-6, atol=0):
            return np.zeros((1, len(sampled_share), *noise.shape[2:]))
        apart = sum_runs(((p - q) ** 2)[:, None, None] * noise, domain, 1)
        part = (np.bincount(domain, (p - q) * p) / np.bincount(domain, p * p)).clip(0)
        followed = part[:, None, None] * self.weighted.law(parameters).effects.cov
        return sampled_share**2 * apart + 2 * sampled_share * (1 - sampled_share) * followed


def _with_domains_moved(moves: Array, census: Census, effects: Effects) -> Effects:
    return effects.with_domains(
        effects.mean + moves * (census.slices.survey_domain >= 0)[:, None], effects.cov
    )


def _with_clusters_shifted(amounts: Array, effects: Effects) -> Effects:
    return replace(effects, levels=(effects.levels[0], effects.levels[1].shifted(amounts)))


def _domain_mean(values: Array, weight: Array, level: Level) -> Array:
    """Give each cluster its domain's weighted mean."""
    totals = (sum_runs(terms, level.domain, 1) for terms in (values * weight, weight))
    return quotient(*totals)[:, level.domain]


def _counted_sizes(census: Census, level: Level) -> Array:
    """Return the number of each sampled cluster's units that are in the population."""
    cells, sampled = census.cells, len(level.domain)
    cluster = np.broadcast_to(np.minimum(cells.cluster, sampled), len(cells))
    rest = np.bincount(cluster, cells.units * cells.unsampled, sampled + 1)[:-1]
    return census.sample.linked * np.bincount(level.of_row) + rest
