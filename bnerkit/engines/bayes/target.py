"""What a posterior rests on: the survey's statistics, weighted or not, and the priors."""

from __future__ import annotations

from dataclasses import dataclass

from ...core.matrices import Array
from ...core.one_level import OneLevel
from ...core.optimiser import refit
from ...core.statistics import Statistics
from ...core.two_level import TwoLevel
from ...core.weighting import WeightedStatistics
from ...data.model import Model, survey_of
from ...errors import InputError
from ..weights import check_weighted, weighted_statistics
from .quadratic import Quadratic, build_quadratic
from .resolved import ResolvedPriors


@dataclass(frozen=True)
class Target:
    """The ingredients of every form of the model.

    Attributes
    ----------
    stats : by domain; but by cluster if the model has clusters and no weights.
    cluster_domain : (S,) each cluster's domain, or None without clusters.
    """

    priors: ResolvedPriors
    stats: Statistics
    quadratic: Quadratic
    weighted: WeightedStatistics | None
    cluster_domain: Array | None


def check_pseudo_posterior(model: Model, weighted: object) -> bool:
    """Refuse a ``weighted`` argument that has no Bayesian meaning."""
    if check_weighted(model, weighted) == "unscaled":
        raise InputError(
            'weighted="unscaled" is not built for Bayes: the spread of a posterior depends on the '
            "scale of the weights. Use weighted=True, or bk.fit_reml."
        )
    return bool(weighted)


def build_target(model: Model, priors: ResolvedPriors, weighted: bool) -> Target:
    """Gather the statistics, and whiten the coefficients near where the posterior will lie."""
    survey, pseudo = survey_of(model), weighted_statistics(model, weighted)
    likelihood = survey.likelihood()
    if not isinstance(likelihood, TwoLevel):
        stats = survey.stats if pseudo is None else pseudo.stats
        likelihood = OneLevel(stats)
    else:
        stats = likelihood.stats if pseudo is None else pseudo.stats
    covs = refit(likelihood, likelihood.moment_start()).covs
    at = likelihood.evaluate(covs) if pseudo is None else pseudo.evaluate(covs)
    quadratic = build_quadratic(stats, priors, covs[0], at.delta[0], at.delta_cov[0])
    domain = None if survey.clusters is None else survey.clusters.domain
    return Target(priors, stats, quadratic, pseudo, domain)
