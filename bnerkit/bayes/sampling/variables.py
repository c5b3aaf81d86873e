"""The priors as named PyMC variables, which every readable form of the model shares.

Each function adds its variables to the PyMC model that is open.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.statistics import Statistics
from ...estimation.scales import WIDEST_SCALE
from ..libraries import pm, pt
from ..priors import NORMAL_DF, SCALE_SPREAD, PriorArrays
from ..target import Quadratic

# PyMC factorises a covariance matrix afresh, which squares the condition number of its root.
_WORST_CONDITION = 1e5


@dataclass(frozen=True)
class Spread:
    """The standard deviations ``(K,)`` of one level, and its correlation; None for one response."""

    sigma: Any
    rho: Any

    def correlate(self, standard: Any) -> Any:
        """Turn rows ``(m, K)`` of unit variance into rows with this covariance."""
        if self.rho is not None:
            first, second = standard[:, 0], standard[:, 1]
            second = self.rho * first + pt.sqrt(1 - self.rho**2) * second
            standard = pt.stack([first, second], axis=1)
        return self.sigma * standard

    @property
    def cov(self) -> Any:
        """The covariance matrix of two responses."""
        return self.sigma[:, None] * self.sigma * (np.eye(2) + self.rho * (1 - np.eye(2)))


def add_spread(name: str, priors: PriorArrays, level: int) -> Spread:
    """Add ``sigma_<name>`` and, for two responses, ``rho_<name>``, with the priors of a level."""
    scale, df, eta = priors.scale[level], priors.df[level], priors.eta[level]
    if (df == NORMAL_DF).all():
        sigma = pm.HalfNormal(f"sigma_{name}", sigma=_brief(scale), dims="response")
    else:
        sigma = pm.HalfStudentT(
            f"sigma_{name}", nu=_brief(df), sigma=_brief(scale), dims="response"
        )
    if len(scale) == 1:
        rho = None
    elif not priors.free[level]:
        rho = pm.Deterministic(f"rho_{name}", pt.constant(0.0, dtype="float64"))
    elif eta == 1:
        rho = pm.Uniform(f"rho_{name}", -1.0, 1.0)
    else:
        # In two dimensions, LKJ(eta) is a Beta(eta, eta) stretched over (-1, 1).
        rho = pm.Deterministic(f"rho_{name}", 2 * pm.Beta(f"rho_{name}_unit", eta, eta) - 1)
    return Spread(sigma, rho)


def _brief(values: Array) -> Any:
    """Give equal values as one number, which PyMC then prints."""
    values = np.ravel(values)
    return pt.constant(values[0] if np.ptp(values) == 0 else values, dtype="float64")


class Whitening(pm.distributions.transforms.Transform):
    """Has the sampler move in w, where the variable is ``centre + matrix @ w``.

    Like the log that PyMC takes of a standard deviation, it leaves the model as it is. It spares
    the sampler the coefficients' scales and correlations.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(self, centre: Array, matrix: Array) -> None:
        self.centre, self.matrix, self.inverse = centre, matrix, np.linalg.inv(matrix)

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Return w."""
        return times(self.inverse, value - self.centre)

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Return the variable."""
        return self.centre + times(self.matrix, value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Return the log Jacobian of `backward`."""
        return pt.full(value.shape[:-1], np.linalg.slogdet(self.matrix)[1], dtype="float64")


def times(matrix: Any, vector: Any) -> Any:
    """Multiply without BLAS, which PyTensor may lack, and which is slow to compile for numba."""
    return (matrix * vector[..., None, :]).sum(-1)


def whitening(stats: Statistics, quadratic: Quadratic) -> Whitening:
    """Return the map between beta and the coefficients w of ``quadratic``."""
    centre = stats.to_beta(quadratic.centre[None])[0]
    return Whitening(centre, stats.regressors.to_user @ quadratic.whitener)


def add_coefficients(stats: Statistics, priors: PriorArrays, quadratic: Quadratic) -> Any:
    """Add ``beta``, under the plainest distribution that states its prior."""
    white = whitening(stats, quadratic)
    if not priors.rows.any(1).all():
        w = pm.Flat("beta_whitened", shape=len(white.centre))
        if priors.rows.any():
            augmented = pt.concatenate([w, [1.0]])
            pm.Potential("beta_prior", -(augmented * times(quadratic.prior, augmented)).sum() / 2)
        return pm.Deterministic("beta", white.backward(w), dims="coefficient")

    # The prior is beta = mean + root @ (independent standard normals).
    mean = stats.to_beta(np.linalg.solve(priors.rows, priors.target)[None])[0]
    root = stats.regressors.to_user @ np.linalg.inv(priors.rows)
    sd = np.linalg.norm(root, axis=1)
    unit, options = root / sd[:, None], {"dims": "coefficient", "transform": white}
    if np.allclose(unit @ unit.T, np.eye(len(sd)), rtol=0, atol=1e-12):
        return pm.Normal("beta", mean, sd, **options)
    if np.linalg.cond(unit) < _WORST_CONDITION:
        return pm.MvNormal("beta", mean, root @ root.T, **options)
    # Nearly collinear terms, such as a year and its square.
    centre, matrix = (
        priors.rows @ quadratic.centre - priors.target,
        priors.rows @ quadratic.whitener,
    )
    standard = pm.Normal("beta_standard", shape=len(sd), transform=Whitening(centre, matrix))
    return pm.Deterministic("beta", mean + times(root, standard), dims="coefficient")


def add_scales(responses: int) -> Any:
    """Add each domain's error ``scale``: lognormal with a mean square near 1, and bounded."""
    sigma = pm.HalfNormal("sigma_scale", SCALE_SPREAD, dims="response")
    spread = Spread(sigma, pm.Uniform("rho_scale", -1.0, 1.0) if responses == 2 else None)
    logs = spread.correlate(pm.Normal("scale_standard", 0.0, 1.0, dims=("domain", "response")))
    bound = np.log(WIDEST_SCALE)
    scale = pt.exp(bound * pt.tanh(logs / bound) - sigma**2)
    return pm.Deterministic("scale", scale, dims=("domain", "response"))
