"""The priors that the ready models share. None depends on the units of the data.

What they take from the survey is kept in ``pm.Data``, so the next survey needs no compiling.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bnerkit as bk


def regression(
    units: bk.PymcUnits, response: str, centre: float, spread: float, *, name: str = "beta"
) -> Any:
    """Declare the coefficients ``<name>_<response>``, and return each unit's x times them.

    The prior is Zellner's: independent normals on the terms, once those are made uncorrelated and
    of unit size. It is the same however the covariates are scaled or coded, and easy to sample.

    Parameters
    ----------
    units : PymcUnits
    response : str
    centre, spread : float
        The prior mean and standard deviation of the survey's average of x times the coefficients.
        ``spread`` is also that of the change over one standard deviation of a term.
    name : str
    """
    x, label, terms = units.x[response].get_value(), f"{name}_{response}", f"{response}_term"
    q, r = np.linalg.qr(x / np.sqrt(len(x)))
    root = np.linalg.inv(r)
    mean = pm.Data(f"{label}_mean", centre * root @ q.sum(0) / np.sqrt(len(x)))
    # Chains start about 1 from a variable's centre. These units make that a modest step.
    z = pm.Normal(f"{label}_", 0, 20, dims=terms) / 20
    beta = pm.Deterministic(label, mean + pm.Data(f"{label}_root", spread * root) @ z, dims=terms)
    return units.x[response] @ beta


def effects(name: str, dim: str, scale: Any) -> Any:
    """Declare normal effects, correlated between two responses, and return them by response.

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
    """
    sigma = pm.Exponential(f"sigma_{name}", scale=scale, dims="response")
    z = pm.Normal(f"{name}_", dims=("response", dim))
    if len(pm.modelcontext(None).coords["response"]) == 2:
        rho = pm.Uniform(f"rho_{name}", -1, 1)
        z = pt.stack([z[0], rho * z[0] + pt.sqrt(1 - rho**2) * z[1]])
    return pm.Deterministic(name, sigma[:, None] * z, dims=("response", dim))
