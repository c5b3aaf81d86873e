"""What a posterior rests on: the survey's statistics, weighted or not, and the priors.

Given the covariances, -2 log density is quadratic in the coefficients w. Size class g adds
``tr(P_g R_g(w))``, which is linear in the entries of its precision ``P_g``. So the whole form is

    [w, 1] M [w, 1]',    M = prior + sum of (entry of P_g) x (a fixed matrix),

and one Cholesky factor of M both integrates w out and gives its conditional law.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ..core.arrays import Array, spans
from ..core.matrices import invert, lower_triangle, transpose
from ..core.one_level import OneLevel
from ..core.optimiser import refit
from ..core.statistics import Regressors, SizeClasses
from ..data.model import Model, refuse_options, survey_of
from ..data.survey import Survey
from ..engines.estimator import Estimator
from ..errors import InputError
from .priors import PriorArrays


@dataclass(frozen=True)
class Quadratic:
    """The form, in coefficients whose posterior is about standard normal.

    Attributes
    ----------
    size, count : (G,) the size classes.
    terms : (entries * G, p + 1, p + 1) by lower-triangle entry of the precision, then by class.
    prior : (p + 1, p + 1)
    centre, whitener : (p,), (p, p) ``delta = centre + whitener @ w``.
    covs : (L + 1, K, K) the REML estimates, near which the posterior is expected.
    """

    size: Array
    count: Array
    terms: Array
    prior: Array
    centre: Array
    whitener: Array
    covs: Array

    @property
    def cov_u(self) -> Array:
        """The estimate of Vu."""
        return self.covs[0]

    @property
    def cov_e(self) -> Array:
        """The estimate of Ve."""
        return self.covs[-1]

    def draw_delta(self, cov_u: Array, cov_e: Array, rng: np.random.Generator) -> Array:
        """Draw the coefficients exactly, given each of b pairs of covariances."""
        precision = invert(cov_e[:, None] + self.size[:, None, None] * cov_u[:, None])[0]
        weights = transpose(lower_triangle(precision)).reshape(len(precision), -1)
        w = rng.standard_normal((len(weights), len(self.centre)))
        for rows in spans(len(w), max(1, 2_000_000 // self.prior.size)):
            factor = np.linalg.cholesky(self.prior + np.tensordot(weights[rows], self.terms, 1))
            right = (w[rows] - factor[:, -1, :-1])[..., None]
            w[rows] = np.linalg.solve(transpose(factor[:, :-1, :-1]), right)[..., 0]
        return self.centre + w @ self.whitener.T


def build_quadratic(
    regressors: Regressors,
    classes: SizeClasses,
    priors: PriorArrays,
    covs: Array,
    delta: Array,
    delta_cov: Array,
) -> Quadratic:
    """Centre and whiten the form at a likelihood fit, so that no large terms cancel in it."""
    terms = _terms(regressors, classes.scatter)
    prior_rows = np.column_stack([priors.rows, -priors.target])

    # QR of the stacked roots, since the square of a very tight prior would swamp the data.
    inverse = solve_triangular(np.linalg.cholesky(delta_cov), np.eye(len(delta)), lower=True)
    data_rows = np.column_stack([inverse, -inverse @ delta])
    joint = np.linalg.qr(np.vstack([prior_rows, data_rows])).R[:-1]
    whitener = solve_triangular(joint[:, :-1], np.eye(len(joint)))
    centre = -whitener @ joint[:, -1]
    change = np.block([[whitener, centre[:, None]], [np.zeros(len(centre)), 1.0]])
    prior_rows = prior_rows @ change
    return Quadratic(
        size=classes.size,
        count=classes.count,
        terms=change.T @ terms @ change,
        prior=prior_rows.T @ prior_rows,
        centre=centre,
        whitener=whitener,
        covs=covs,
    )


def _terms(regressors: Regressors, scatter: Array) -> Array:
    """Return what multiplies each entry of each precision, as a form in ``[delta, 1]``."""
    p, responses = regressors.membership.shape
    # The residual of response k is [x | y] @ pick[k] @ [delta, 1].
    pick = np.zeros((responses, p + responses, p + 1))
    pick[regressors.owner, np.arange(p), np.arange(p)] = -1
    pick[np.arange(responses), p + np.arange(responses), p] = 1
    terms = []
    for k, j in zip(*np.tril_indices(responses), strict=True):
        product = pick[k].T @ scatter @ pick[j]
        terms.append(product if k == j else product + transpose(product))
    return np.concatenate(terms)


@dataclass(frozen=True)
class Target:
    """The ingredients of every form of the model.

    Attributes
    ----------
    weights : (n,) the design weights of a pseudo-posterior, or else ones.
    in_size_classes : whether the likelihood is the paper's, which ``quadratic`` then holds. With
        clusters, scales or rows that lack a response, it only centres and whitens the coefficients.
    """

    priors: PriorArrays
    survey: Survey
    weights: Array
    quadratic: Quadratic
    in_size_classes: bool


def bayes_estimator(model: Model, weighted: object) -> Estimator:
    """Check a model and a ``weighted`` argument, and refuse what has no Bayesian meaning."""
    if survey_of(model).empirical:
        raise InputError(
            'errors="empirical" is not built for Bayes, which needs a law for the errors that its '
            "likelihood can state. Use bk.fit_reml, or normal errors."
        )
    estimator = Estimator.of(model, weighted)
    if weighted == "unscaled":
        raise InputError(
            'weighted="unscaled" is not built for Bayes: the spread of a posterior depends on the '
            "scale of the weights. Use weighted=True, or bk.fit_reml."
        )
    if weighted:
        refuse_options(model, "Bayes with weighted=True", "Use bk.fit_reml.")
    return estimator


def build_target(estimator: Estimator, priors: PriorArrays) -> Target:
    """Gather the statistics, and whiten the coefficients near where the posterior will lie."""
    survey, likelihood, weighting = estimator.survey, estimator.likelihood, estimator.weighting
    covs = refit(likelihood, likelihood.moment_start()).covs
    at = weighting.given(likelihood, survey.y[None]).evaluate(covs)
    in_size_classes = isinstance(likelihood, OneLevel)
    classes = (at.stats if in_size_classes else survey.stats).size_classes()
    quadratic = build_quadratic(
        survey.regressors, classes, priors, covs[0], at.delta[0], at.delta_cov[0]
    )
    return Target(priors, survey, weighting.weights, quadratic, in_size_classes)
