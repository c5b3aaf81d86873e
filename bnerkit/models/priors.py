"""The priors that the ready models share. None depends on the units of the data.

What they take from the survey is kept in ``pm.Data``, so the next survey needs no compiling.
"""

from __future__ import annotations

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bnerkit as bk

# A chain starts about 1 from a variable's centre. The coefficients' working variable is sampled on
# a scale that is stretched by this factor, which makes that a modest step.
_STRETCH = 20


def regression(
    units: bk.PymcUnits, response: str, centre: float, spread: float, *, name: str = "beta"
) -> pt.TensorVariable:
    """Declare the coefficients ``<name>_<response>``, and return each unit's x times them.

    The prior is Zellner's g-prior: independent normals on the terms, once those are made
    uncorrelated and of unit size. For a design matrix X of n rows, the coefficients have the prior
    covariance spread^2 (X'X / n)^-1. It is the same however the covariates are scaled or coded, and
    easy to sample.

    Parameters
    ----------
    units : PymcUnits
    response : str
    centre, spread : float
        The prior mean and standard deviation of the survey's average of x times the coefficients.
        ``spread`` is also that of the change over one standard deviation of a term.
    name : str

    Returns
    -------
    tensor, by ``unit``

    Examples
    --------
    >>> import bnerkit as bk
    >>> import pymc as pm
    >>> def poisson(units):
    ...     log_mean = bk.models.regression(units, "visits", centre=0, spread=2.5)
    ...     pm.Poisson("visits", pm.math.exp(log_mean), observed=units.y["visits"], dims="unit")
    """
    label = f"{name}_{response}"
    term_dim = f"{response}_term"
    x = units.x[response].get_value()
    root_n = np.sqrt(len(x))

    # With X / sqrt(n) = QR, the matrix R^-1 is a square root of (X'X / n)^-1.
    q, r = np.linalg.qr(x / root_n)
    r_inverse = np.linalg.inv(r)
    # These are the least squares coefficients for a response that equals `centre` in every unit.
    prior_mean = pm.Data(f"{label}_mean", centre * r_inverse @ q.sum(axis=0) / root_n)
    standard_normal = pm.Normal(f"{label}_", 0, _STRETCH, dims=term_dim) / _STRETCH
    prior_root = pm.Data(f"{label}_root", spread * r_inverse)
    beta = pm.Deterministic(label, prior_mean + prior_root @ standard_normal, dims=term_dim)
    return units.x[response] @ beta


def effects(name: str, dim: str, scale: float | pt.TensorVariable) -> pt.TensorVariable:
    """Declare normal effects, correlated between two responses, and return them by response.

    They are *non-centred*: standard normals are sampled, and multiplied by the standard deviation.
    That is easier to sample when each group has few units.

    Parameters
    ----------
    name : str
        The variables are ``<name>``, ``sigma_<name>`` and, for two responses, ``rho_<name>``.
    dim : {"domain", "cluster"}
    scale : float or tensor by response
        The prior mean of their standard deviations. That prior is exponential, so it is highest
        at zero, and effects that the survey does not show shrink away.

    Returns
    -------
    tensor, by ``response`` and ``dim``

    Examples
    --------
    >>> import bnerkit as bk
    >>> def effect_of_each_unit(units):
    ...     u = bk.models.effects("u", "domain", scale=1)
    ...     return u[0, units.domain]  # for the first response
    """
    sigma = pm.Exponential(f"sigma_{name}", scale=scale, dims="response")
    standard_normal = pm.Normal(f"{name}_", dims=("response", dim))
    responses = pm.modelcontext(None).coords["response"]
    if len(responses) == 2:
        # Mixing in the first row gives the second a correlation of rho, and keeps its variance 1.
        rho = pm.Uniform(f"rho_{name}", -1, 1)
        first = standard_normal[0]
        second = rho * first + pt.sqrt(1 - rho**2) * standard_normal[1]
        standard_normal = pt.stack([first, second])
    return pm.Deterministic(name, sigma[:, None] * standard_normal, dims=("response", dim))
