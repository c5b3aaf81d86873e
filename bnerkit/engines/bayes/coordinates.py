"""The sampler's coordinates for the variance parameters, and the numbers that `density` reads."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.matrices import Array, correlation, diagonal
from .density import FREE, KNEE, ORIGIN, SCALE, SHAPE, SHEAR, STEP, UNIT
from .quadratic import Quadratic
from .resolved import ResolvedPriors


@dataclass(frozen=True)
class Coordinates:
    """The map from the sampler's six unconstrained numbers to the variance parameters.

    With ``x[i] = origin[i] + step[i] * point[i] + shear[i] * point[i - 1]``, a correlation is
    ``tanh(x)`` and a standard deviation is ``unit * sinh(0.1 softplus(x))``. That grows
    exponentially above ``unit``, as under a log, but linearly below it, down to a tenth of it.
    Under a log, a domain variance that may be zero has a long tail that ends in a wall, which is
    hard for NUTS. A parameter that the model lacks or fixes keeps its coordinate, as an
    independent standard normal.
    """

    settings: Array
    responses: int

    def parameters(self, points: Array) -> tuple[Array, Array]:
        """Return sigma ``(..., 2, K)`` and rho ``(..., 2)``: domain effects, then errors."""
        x = self.settings[ORIGIN] + self.settings[STEP] * points
        x += self.settings[SHEAR] * np.roll(points, 1, axis=-1)
        sigma = self.settings[UNIT, :4] * np.sinh(KNEE * np.logaddexp(0, x[..., :4]))
        rho = np.where(self.settings[FREE, 4:], np.tanh(x[..., 4:]), 0.0)
        return sigma.reshape(*rho.shape, 2)[..., : self.responses], rho


def choose_coordinates(form: Quadratic, priors: ResolvedPriors) -> Coordinates:
    """Place the origin near the REML estimates, with steps of about one posterior sd."""
    responses, domains = len(form.cov_e), form.count[1:].sum()
    noise = form.cov_e * domains / (form.size @ form.count)
    # Moved inside the parameter space by about what the survey can resolve.
    cov = np.stack([form.cov_u + noise / np.sqrt(domains), form.cov_e])
    start = np.minimum(np.sqrt(diagonal(cov)), 3 * priors.scale)
    unit = np.minimum(np.sqrt(diagonal(np.stack([noise, form.cov_e / 100]))), priors.scale)
    angle = np.arcsinh(start / unit) / KNEE
    spread = 1 / np.sqrt([domains, form.count[0]])

    settings = np.zeros((7, 6))
    settings[STEP] = 1
    sigmas, rhos = np.arange(4).reshape(2, 2)[:, :responses], 4 + np.flatnonzero(priors.free)
    settings[FREE, sigmas] = settings[FREE, rhos] = 1
    settings[ORIGIN, sigmas] = angle + np.log(-np.expm1(-angle))
    settings[STEP, sigmas] = spread[:, None] / (KNEE * np.sqrt(2))
    settings[UNIT, sigmas], settings[SCALE, sigmas] = unit, priors.scale
    settings[SHAPE, sigmas], settings[SHAPE, 4:] = priors.df, priors.eta
    if responses == 2:
        settings[ORIGIN, rhos] = np.arctanh(correlation(cov)[priors.free] * (1 - 1e-12))
        settings[STEP, rhos] = spread[priors.free]
        # Two estimated spreads have correlation rho^2: a narrow ridge, unless it is sheared away.
        ridge = priors.free * correlation(np.stack([form.cov_u + noise, form.cov_e])) ** 2
        settings[SHEAR, [1, 3]] = settings[STEP, [1, 3]] * ridge
        settings[STEP, [1, 3]] *= np.sqrt(1 - ridge**2 + 1e-12)
    return Coordinates(settings, responses)


def marginal_data(form: Quadratic, coordinates: Coordinates) -> dict[str, Array]:
    """Lay the numbers out as `log_posterior` reads them."""
    rows, columns = np.tril_indices(len(form.prior))
    groups = len(form.size)
    classes = np.zeros((groups + 1, 2 + 3 * len(rows)))
    terms = form.terms[:, rows, columns].reshape(-1, groups, len(rows))
    classes[:-1, : 2 + len(terms) * len(rows)] = np.column_stack([form.size, form.count, *terms])
    classes[-1, 2 : 2 + len(rows)] = form.prior[rows, columns]
    return {"settings": coordinates.settings, "classes": classes}


def trial_data() -> dict[str, Array]:
    """Return the `marginal_data` of a small made-up problem, with one coefficient."""
    settings = np.ones((7, 6))
    settings[ORIGIN, :4], settings[ORIGIN, 4:], settings[SHEAR] = 8, 0, 0
    classes = np.zeros((3, 11))
    classes[:2, :2] = [[0, 20], [5, 5]]
    classes[:2, [4, 10]] = [[20, 25], [30, 20]]  # the responses' sums of squares
    classes[2, 2] = 1
    return {"settings": settings, "classes": classes}
