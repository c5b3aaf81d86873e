"""PyMC models with named parameters, for teaching and for people who want to extend them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt

from ...core.matrices import Array
from ...data.model import Model, survey_of
from ...errors import check_choice
from .draws import model_coordinates
from .libraries import pm
from .marginal import choose_coordinates, marginal_data, marginal_model
from .priors import Priors, resolve_priors
from .quadratic import Quadratic, build_quadratic
from .resolved import ResolvedPriors


def pymc_model(model: Model, *, priors: Priors | None = None, form: str = "collapsed") -> pm.Model:
    """Return a new PyMC model of the survey, to inspect, extend or sample yourself.

    All three forms have the same posterior. `BayesFit.from_idata` turns draws from either of the
    first two into a fit that can predict.

    Parameters
    ----------
    model : Model
    priors : Priors, optional
    form : {"collapsed", "textbook", "marginal"}
        ``"collapsed"`` has ``beta``, ``sigma_u``, ``rho_u``, ``sigma_e`` and ``rho_e``, with the
        domain effects integrated out of its potential ``likelihood``. ``"textbook"`` adds the
        effects ``u`` and observes every unit. ``"marginal"`` is what `fit_bayes` samples: six
        unconstrained numbers under one compiled density, with ``beta`` integrated out too.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import bnerkit as bk
    >>> "u" in bk.pymc_model(bk.datasets.spain().model(), form="textbook")
    True
    """
    check_choice("form", form, ["collapsed", "textbook", "marginal"])
    resolved = resolve_priors(priors, model)
    stats = survey_of(model).stats
    quadratic = build_quadratic(stats, resolved)
    if form == "marginal":
        return marginal_model(marginal_data(quadratic, choose_coordinates(quadratic, resolved)))

    with pm.Model(coords=model_coordinates(model), model=None) as built:
        # The coefficients on a scale where the sampler need not learn their correlations.
        whitened = pm.Flat("beta_whitened", shape=len(model.terms))
        to_beta = stats.regressors.to_user @ quadratic.whitener
        beta = stats.to_beta(quadratic.centre[None])[0] + to_beta @ whitened
        pm.Deterministic("beta", beta, dims="coefficient")
        augmented = pt.concatenate([whitened, [1.0]])
        pm.Potential("beta_prior", -(augmented @ quadratic.prior @ augmented) / 2)
        effects, errors = (_spread(part, resolved, quadratic) for part in range(2))
        if form == "collapsed":
            pm.Potential("likelihood", _collapsed(quadratic, augmented, effects, errors))
        else:
            _observe_units(model, quadratic, whitened, effects, errors)
    return built


def _spread(part: int, priors: ResolvedPriors, quadratic: Quadratic) -> tuple[Any, Any]:
    """Add the standard deviations and the correlation of the effects (0) or the errors (1)."""
    name = "ue"[part]
    sigma = pm.HalfStudentT(
        f"sigma_{name}", nu=priors.df[part], sigma=priors.scale[part], dims="response"
    )
    if len(quadratic.cov_e) == 1:
        return sigma, None
    rho = pt.constant(0.0, dtype="float64")
    if priors.free[part]:
        # In two dimensions, LKJ(eta) is a Beta(eta, eta) stretched over (-1, 1).
        rho = 2 * pm.Beta(f"rho_{name}_unit", priors.eta[part], priors.eta[part]) - 1
    return sigma, pm.Deterministic(f"rho_{name}", rho)


def _collapsed(quadratic: Quadratic, augmented: Any, effects: tuple, errors: tuple) -> Any:
    """Return the log density of the transformed responses, from the sufficient statistics."""
    (sigma_u, rho_u), (sigma_e, rho_e) = effects, errors
    size, count = pm.Data("size", quadratic.size), pm.Data("count", quadratic.count)
    terms = pm.Data(
        "terms", quadratic.terms.reshape(-1, len(quadratic.size), *quadratic.prior.shape)
    )
    scatter = (terms * pt.outer(augmented, augmented)).sum((-2, -1))
    variance = sigma_e[:, None] ** 2 + size * sigma_u[:, None] ** 2
    if rho_u is None:
        determinant, weighted = variance[0], scatter[0]
    else:
        shared = rho_e * sigma_e[0] * sigma_e[1] + size * rho_u * sigma_u[0] * sigma_u[1]
        determinant = variance[0] * variance[1] - shared**2
        weighted = variance[1] * scatter[0] - shared * scatter[1] + variance[0] * scatter[2]
    constant = len(quadratic.cov_e) * np.log(2 * np.pi)
    return -(count * (constant + pt.log(determinant)) + weighted / determinant).sum() / 2


def _observe_units(
    model: Model, quadratic: Quadratic, whitened: Any, effects: tuple, errors: tuple
) -> None:
    """Add non-centred effects, and the bivariate normal as y1 times y2 given y1."""
    (sigma_u, rho_u), (sigma_e, rho_e) = effects, errors
    stats, y = survey_of(model).stats, survey_of(model).y
    regressors = stats.regressors
    standard = pm.Normal("u_standard", dims=("response", "domain"))
    u = [sigma_u[0] * standard[0]]
    if rho_u is not None:
        u.append(sigma_u[1] * (rho_u * standard[0] + pt.sqrt(1 - rho_u**2) * standard[1]))
    pm.Deterministic("u", pt.stack(u, axis=1), dims=("domain", "response"))

    def mean(k: int) -> Any:
        x: Array = regressors.x * regressors.membership[:, k]
        fixed = x @ (stats.offset[0] + quadratic.centre) + (x @ quadratic.whitener) @ whitened
        return fixed + u[k][regressors.domain]

    first = mean(0)
    pm.Normal("y1", first, sigma_e[0], observed=y[:, 0])
    if rho_e is not None:
        second = mean(1) + rho_e * sigma_e[1] / sigma_e[0] * (y[:, 0] - first)
        pm.Normal("y2", second, sigma_e[1] * pt.sqrt(1 - rho_e**2), observed=y[:, 1])
