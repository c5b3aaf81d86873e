"""The posterior means of the effects."""

from __future__ import annotations

import numpy as np

from ...core.matrices import Array, apply, invert
from ...core.parameters import Parameters
from ...core.statistics import Statistics
from ...core.weighting import WeightedStatistics
from ...data.model import Model, survey_of
from ...predict.batch import spans
from ..weights import weighted_statistics
from .draws import Draws
from .refined import laws_of

_BLOCK = 200_000  # draws times clusters that are worked on at once


def mean_effects_of(model: Model, draws: Draws, weighted: bool) -> tuple[Array, Array | None]:
    """Return the mean effects of the survey's domains, and of its clusters if it has any."""
    survey, parameters = survey_of(model), draws.parameters()
    if survey.clusters is None and not survey.is_uneven:
        if draws.effects is not None:
            return np.concatenate(draws.effects.in_survey).mean(0), None
        pseudo = weighted_statistics(model, weighted)
        stats = pseudo.stats if isinstance(pseudo, WeightedStatistics) else survey.stats
        return mean_effects(stats, parameters), None
    law_of, of_domains, of_clusters = laws_of(model, draws, weighted), [], []
    blocks = list(spans(len(parameters), _BLOCK // len(survey.grouping.domain)))
    for law in map(law_of, blocks):
        of_domains.append(law.effects.mean.mean(0))
        of_clusters.append(survey.cluster_effects(law))
    sizes = [rows.stop - rows.start for rows in blocks]
    clusters = None if survey.clusters is None else np.average(np.array(of_clusters), 0, sizes)
    return np.average(of_domains, 0, sizes), clusters


def mean_effects(stats: Statistics, parameters: Parameters) -> Array:
    """Average E[u_d | y_s] = G_d (mean y_d - B' mean x_d) over the draws, ``(D, K)``.

    G_d is the same throughout a size class, so no array has both a draw and a domain axis.
    """
    regressors = stats.regressors
    scaled = regressors.class_size[:, None, None] * parameters.cov_u[:, None]
    gain = scaled @ invert(parameters.cov_e[:, None] + scaled)[0]
    moments = np.tensordot(gain, stats.to_delta(parameters.beta), (0, 0)) / len(gain)
    slopes = (moments * regressors.membership.T).sum(2)[regressors.size_class]
    explained = (slopes * regressors.x_mean[:, None]).sum(-1)
    return apply(gain.mean(0)[regressors.size_class], stats.y_mean[0]) - explained
