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
from ..core.matrices import diagonal, invert, lower_triangle, transpose
from ..core.statistics import Regressors, SizeClasses
from ..errors import InputError
from ..estimation.one_level import OneLevel
from ..estimation.optimiser import refit
from ..survey.model import Model, refuse_options, survey_of
from ..survey.survey import Survey
from ..uncertainty.estimator import Estimator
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


def tree_data(target: Target) -> dict[str, Array]:
    """Lay out the survey as `tree_likelihood` reads it, as forms in ``[w, 1]``."""
    survey, quadratic = target.survey, target.quadratic
    grouping, regressors, (n, responses) = survey.grouping, survey.regressors, survey.y.shape
    seen, residuals = ~np.isnan(survey.y.T), np.zeros((2, n, len(quadratic.prior)))
    x = regressors.x * regressors.membership.T[:, None]
    residuals[:responses, :, :-1] = -x @ quadratic.whitener
    centre = survey.stats.offset[0] + quadratic.centre
    residuals[:responses, :, -1] = np.nan_to_num(survey.y.T) - x @ centre
    mass, powers = grouping.scaled_weights(target.weights)
    # Scales are parameters, so under them each domain keeps its squares apart.
    edges = np.cumsum(regressors.sizes)[: -1 if survey.has_scales else 0]

    def summarise(kind: str, weight: Array, pairs: list[tuple[int, int]]) -> dict[str, Array]:
        weighted = residuals * weight[..., None]
        blocks = list(
            zip(*(np.split(x, edges, axis=1) for x in (weighted, residuals)), strict=True)
        )
        squares = np.array([[(a[i].T @ b[j]).ravel() for a, b in blocks] for i, j in pairs])
        return {
            f"{kind}_count": grouping.total(weight, -1),
            f"{kind}_sums": grouping.total(weighted, 1),
            f"{kind}_squares": squares if survey.has_scales else squares[:, 0],
        }

    data = summarise("whole", mass * seen.all(0), [(0, 0), (0, 1), (1, 1)])
    if (halves := seen & ~seen.all(0)).any():
        data |= summarise("half", mass * halves, [(0, 0), (1, 1)])
    if responses == 1:
        data["zero"] = np.zeros(1)
    for level, power in zip(survey.levels[1:], powers[1:], strict=True):
        data |= {"domain_of_cluster": level.domain.astype(np.int32), "power": power}
        data["zero_by_domain"] = np.zeros((len(regressors.sizes), 5))
    return data


def sampler_data(target: Target) -> dict[str, Array]:
    """Add the priors to the survey's arrays. Standard deviations are in units near their values."""
    priors, quadratic = target.priors, target.quadratic
    unit = np.minimum(np.sqrt(diagonal(quadratic.covs + quadratic.cov_e / 50)), 3 * priors.scale)
    data = tree_data(target)
    data |= {"prior": quadratic.prior, "unit": unit, "width": priors.scale / unit, "df": priors.df}
    if target.survey.regressors.responses == 2:
        data |= {"eta": priors.eta, "free": priors.free * 1.0}
    return data
