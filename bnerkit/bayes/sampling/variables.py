"""The priors as named PyMC variables, which every readable form of the model shares.

Each function whose name begins ``add_`` adds its variables to the PyMC model that is open. K is the
number of responses. The coefficients appear in three forms, each a linear function of the others:

- *beta* belongs to the user's terms.
- *delta* belongs to an orthogonal basis of the terms, and is measured from the least squares fit.
  ``stats.to_beta`` turns it into beta. The prior says that ``priors.rows @ delta - priors.target``
  is standard normal.
- The *whitened* coefficients w have a posterior that is about standard normal, which suits the
  sampler: ``delta = quadratic.centre + quadratic.whitener @ w``.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array
from ...core.statistics import Statistics
from ...estimation.scales import WIDEST_SCALE
from ..libraries import Tensor, pm, pt
from ..priors import NORMAL_DF, SCALE_SPREAD, PriorArrays
from ..target import Quadratic

# PyMC factorises a covariance matrix afresh, which squares the condition number of its root.
_WORST_CONDITION = 1e5
_ROUNDING = 1e-12  # a prior correlation that is smaller than this counts as zero


@dataclass(frozen=True)
class Spread:
    """The standard deviations ``(K,)`` of some effects or errors, and their correlation.

    With one response, ``rho`` is None.
    """

    sigma: Tensor
    rho: Tensor | None

    def correlate(self, standard: Tensor) -> Tensor:
        """Turn uncorrelated rows ``(m, K)`` of unit variance into rows with this covariance.

        It multiplies by the covariance's Cholesky factor, written out for two responses. That is
        how standard normals become random effects.
        """
        if self.rho is None:
            return self.sigma * standard
        first = standard[:, 0]
        second = self.rho * first + pt.sqrt(1 - self.rho**2) * standard[:, 1]
        return self.sigma * pt.stack([first, second], axis=1)

    @property
    def cov(self) -> Tensor:
        """The covariance matrix of two responses."""
        assert self.rho is not None
        correlations = np.eye(2) + self.rho * (1 - np.eye(2))
        return self.sigma[:, None] * self.sigma * correlations


def add_spread(name: str, priors: PriorArrays, level: int) -> Spread:
    """Add ``sigma_<name>`` and, for two responses, ``rho_<name>``, with the priors of a level.

    ``level`` is the row of the priors: 0 for the domain effects, then any clusters, and last the
    errors. A standard deviation has a half t or half normal prior, and a correlation an LKJ one.
    """
    scale = _printable_constant(priors.scale[level])
    df = priors.df[level]
    if (df == NORMAL_DF).all():
        sigma = pm.HalfNormal(f"sigma_{name}", sigma=scale, dims="response")
    else:
        nu = _printable_constant(df)
        sigma = pm.HalfStudentT(f"sigma_{name}", nu=nu, sigma=scale, dims="response")

    eta = priors.eta[level]
    if len(df) == 1:
        rho = None
    elif not priors.free[level]:
        rho = pm.Deterministic(f"rho_{name}", pt.constant(0.0, dtype="float64"))
    elif eta == 1:
        rho = pm.Uniform(f"rho_{name}", -1.0, 1.0)
    else:
        # In two dimensions, LKJ(eta) is a Beta(eta, eta) stretched over (-1, 1).
        rho = pm.Deterministic(f"rho_{name}", 2 * pm.Beta(f"rho_{name}_unit", eta, eta) - 1)
    return Spread(sigma, rho)


def _printable_constant(values: Array) -> Tensor:
    """Make a constant of a prior's parameters. Equal values become one, which PyMC then prints."""
    values = np.ravel(values)
    are_equal = np.ptp(values) == 0
    return pt.constant(values[0] if are_equal else values, dtype="float64")


class Whitening(pm.distributions.transforms.Transform):
    """Has the sampler move in w, where the variable is ``centre + matrix @ w``.

    Like the log that PyMC takes of a standard deviation, it leaves the model as it is. It spares
    the sampler the coefficients' scales and correlations.
    """

    name = "whitened"
    ndim_supp = 1  # it transforms a whole vector, and not each entry alone

    def __init__(self, centre: Array, matrix: Array) -> None:
        self.centre = centre
        self.matrix = matrix
        self.inverse = np.linalg.inv(matrix)

    def forward(self, value: Tensor, *inputs: object) -> Tensor:
        """Return w, given the variable."""
        return times(self.inverse, value - self.centre)

    def backward(self, value: Tensor, *inputs: object) -> Tensor:
        """Return the variable, given w."""
        return self.centre + times(self.matrix, value)

    def log_jac_det(self, value: Tensor, *inputs: object) -> Tensor:
        """Return the log Jacobian of `backward`, which is the constant log|matrix|."""
        log_determinant = np.linalg.slogdet(self.matrix).logabsdet
        return pt.full(value.shape[:-1], log_determinant, dtype="float64")


def as_data(arrays: Mapping[str, Array]) -> dict[str, Tensor]:
    """Add each array to the open model as ``pm.Data``, whose values can change after compiling."""
    return {name: pm.Data(name, values) for name, values in arrays.items()}


def times(matrix: Tensor | Array, vector: Tensor) -> Tensor:
    """Return ``matrix @ vector`` without BLAS, which PyTensor may lack, and is slow to compile."""
    return (matrix * vector[..., None, :]).sum(-1)


def with_one(whitened: Tensor) -> Tensor:
    """Return the vector ``[w, 1]``, in which residuals are linear."""
    return pt.concatenate([whitened, [1.0]])


def add_coefficient_prior(prior: Tensor | Array, whitened: Tensor) -> None:
    """Add the coefficients' log prior, -[w, 1] prior [w, 1]' / 2, as the potential beta_prior."""
    augmented = with_one(whitened)
    pm.Potential("beta_prior", -(augmented * times(prior, augmented)).sum() / 2)


def whitening(stats: Statistics, quadratic: Quadratic) -> Whitening:
    """Return the map between beta and the whitened coefficients w of ``quadratic``.

    Beta at w = 0 is the centre. The matrix takes a change in w to one in delta, and on to beta.
    """
    centre = stats.to_beta(quadratic.centre[None])[0]
    return Whitening(centre, stats.regressors.to_user @ quadratic.whitener)


def add_coefficients(stats: Statistics, priors: PriorArrays, quadratic: Quadratic) -> Tensor:
    """Add ``beta``, under the plainest distribution that states its prior.

    Whichever that is, the sampler moves in the whitened coefficients.

    That is independent normals if it can be, and else a multivariate normal. Helper variables are
    needed only for a flat prior or nearly collinear terms. So a user who prints the model sees a
    familiar prior.
    """
    transform = whitening(stats, quadratic)
    if priors.has_flat_coefficient:
        whitened = pm.Flat("beta_whitened", shape=len(transform.centre))
        if priors.rows.any():  # the other coefficients have normal priors
            add_coefficient_prior(quadratic.prior, whitened)
        return pm.Deterministic("beta", transform.backward(whitened), dims="coefficient")

    # The prior is beta = mean + root @ (independent standard normals).
    mean = stats.to_beta(np.linalg.solve(priors.rows, priors.target)[None])[0]
    # `to_user` turns coefficients of the orthogonal basis into those of the user's terms.
    root = stats.regressors.to_user @ np.linalg.inv(priors.rows)
    sd = np.linalg.norm(root, axis=1)
    correlation_root = root / sd[:, None]
    correlations = correlation_root @ correlation_root.T
    if np.allclose(correlations, np.eye(len(sd)), rtol=0, atol=_ROUNDING):
        return pm.Normal("beta", mean, sd, dims="coefficient", transform=transform)
    if np.linalg.cond(correlation_root) < _WORST_CONDITION:
        return pm.MvNormal("beta", mean, root @ root.T, dims="coefficient", transform=transform)

    # Terms are nearly collinear, like a year and its square. So the variable is the standard
    # normals themselves, rows @ delta - target.
    standard_transform = Whitening(
        centre=priors.rows @ quadratic.centre - priors.target,
        matrix=priors.rows @ quadratic.whitener,
    )
    standard = pm.Normal("beta_standard", shape=len(sd), transform=standard_transform)
    return pm.Deterministic("beta", mean + times(root, standard), dims="coefficient")


def add_scales(responses: int) -> Tensor:
    """Add ``scale``, the factor that multiplies each domain's error standard deviations.

    It is about lognormal, with the log mean -sigma^2, so that its mean square is near 1. The tanh
    keeps it within a factor of `WIDEST_SCALE` of its median.

    The formula is log(scale) = c tanh(d / c) - sigma^2, where c = log(`WIDEST_SCALE`) and d is
    normal with the standard deviation sigma. Without a bound, a response that is modelled by its
    log would have an infinite mean.
    """
    sigma = pm.HalfNormal("sigma_scale", SCALE_SPREAD, dims="response")
    rho = pm.Uniform("rho_scale", -1.0, 1.0) if responses == 2 else None
    standard = pm.Normal("scale_standard", 0.0, 1.0, dims=("domain", "response"))
    log_deviations = Spread(sigma, rho).correlate(standard)
    bound = np.log(WIDEST_SCALE)
    scale = pt.exp(bound * pt.tanh(log_deviations / bound) - sigma**2)
    return pm.Deterministic("scale", scale, dims=("domain", "response"))
