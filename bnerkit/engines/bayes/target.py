"""What a posterior rests on: the survey's statistics, weighted or not, and the priors."""

from __future__ import annotations

from dataclasses import dataclass

from ...core.matrices import Array
from ...core.one_level import OneLevel
from ...core.optimiser import refit
from ...core.statistics import Statistics
from ...core.two_level import TwoLevel
from ...core.uneven_weighting import WeightedPatterns
from ...core.weighting import WeightedStatistics
from ...data.model import Model, options_in_use, survey_of
from ...data.survey import Survey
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
    uneven : the survey, if its rows are uneven. ``stats`` and ``quadratic`` then serve only to
        centre and whiten the coefficients.
    """

    priors: ResolvedPriors
    stats: Statistics
    quadratic: Quadratic
    weighted: WeightedStatistics | None
    cluster_domain: Array | None
    uneven: Survey | None


def check_pseudo_posterior(model: Model, weighted: object) -> bool:
    """Refuse a model, or a ``weighted`` argument, that has no Bayesian meaning."""
    if survey_of(model).empirical:
        raise InputError(
            'errors="empirical" is not built for Bayes, which needs a law for the errors that its '
            "likelihood can state. Use bk.fit_reml, or normal errors."
        )
    if check_weighted(model, weighted) == "unscaled":
        raise InputError(
            'weighted="unscaled" is not built for Bayes: the spread of a posterior depends on the '
            "scale of the weights. Use weighted=True, or bk.fit_reml."
        )
    if weighted:
        refuse_beyond_the_paper(model, "Bayes with weighted=True", "Use bk.fit_reml.")
    return bool(weighted)


def refuse_beyond_the_paper(model: Model, what: str, remedy: str) -> None:
    """Refuse ``what`` for a model with zeros, scales by domain or missing halves."""
    if options := options_in_use(model):
        raise InputError(f"{what} is not built for {options}. {remedy}")


def build_target(model: Model, priors: ResolvedPriors, weighted: bool) -> Target:
    """Gather the statistics, and whiten the coefficients near where the posterior will lie."""
    survey, pseudo = survey_of(model), weighted_statistics(model, weighted)
    assert not isinstance(pseudo, WeightedPatterns)
    likelihood = survey.likelihood()
    stats = likelihood.stats if isinstance(likelihood, TwoLevel) else survey.stats
    if pseudo is not None:
        stats = pseudo.stats
        likelihood = OneLevel(stats) if survey.clusters is None else likelihood
    covs = refit(likelihood, likelihood.moment_start()).covs
    at = likelihood.evaluate(covs) if pseudo is None else pseudo.evaluate(covs)
    quadratic = build_quadratic(stats, priors, covs[0], at.delta[0], at.delta_cov[0])
    domain = None if survey.clusters is None else survey.clusters.domain
    return Target(priors, stats, quadratic, pseudo, domain, survey if survey.is_uneven else None)
