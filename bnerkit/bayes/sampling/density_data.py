"""What the compiled density of `density` reads: the sampler's coordinates, and the size classes.

The sampler, NUTS, moves a *point* of six unconstrained numbers. They stand for sigma_u1, sigma_u2,
sigma_e1, sigma_e2, rho_u and rho_e: the standard deviations and correlations in the covariances Vu
of the domain effects and Ve of the errors. Entry i becomes its parameter in two steps:

    x[i] = ORIGIN[i] + STEP[i] point[i] + SHEAR[i] point[i - 1],
    rho = tanh(x),   or   sigma = UNIT sinh(KNEE softplus(x)),   where softplus(x) = log(1 + e^x).

KNEE is 0.1. The other capitals are rows of the *settings*, an array with a column for each
parameter. UNIT is a *reference standard deviation*, of which sigma is a multiple. The row FREE is 1
for a parameter that is estimated, and SCALE and SHAPE hold the priors' parameters.

NUTS is fastest if the posterior of the point is about standard normal. `choose_coordinates`
arranges that from the REML estimates. Any other choice would give the same posterior, more slowly.

A *size class* holds the independent residual vectors that share one covariance, Ve + n Vu: the
means of the domains of sample size n (times sqrt(n)), or for n = 0 the contrasts within domains.
The argument ``form`` holds their counts and sums of squares, and the REML estimates.

Arrays of shape ``(2, K)`` have a row for the domain effects and a row for the errors, and a column
for each of the K responses.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array
from ...core.matrices import correlation, diagonal
from ..priors import PriorArrays
from ..target import MOST_PRIOR_SCALES, Quadratic
from .density import (
    COUNT,
    FIRST_TERM,
    FREE,
    KNEE,
    ORIGIN,
    PARAMETERS,
    RHO_U,
    SCALE,
    SETTING_ROWS,
    SHAPE,
    SHEAR,
    SIGMA_E1,
    SIGMA_E2,
    SIGMA_U1,
    SIGMA_U2,
    SIZE,
    STEP,
    UNIT,
)

_SIGMAS = slice(RHO_U)  # the columns of the settings for the four standard deviations
_RHOS = slice(RHO_U, None)  # and for the two correlations
_ERROR_UNIT_DIVISOR = 100  # of the error variance: sigma_e's UNIT is a tenth of its estimate
_MARGIN = 1e-12  # keeps the coordinates finite and distinct if a correlation is estimated as 1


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
        """Return sigma ``(..., 2, K)`` and rho ``(..., 2)`` at the ``points`` ``(..., 6)``.

        This turns the sampler's draws back into the model's parameters, by the formulas in the
        class's docstring. The axis of length 2 has the domain effects, then the errors.
        """
        x = self.settings[ORIGIN] + self.settings[STEP] * points
        x += self.settings[SHEAR] * np.roll(points, 1, axis=-1)
        softplus = np.logaddexp(0, x[..., _SIGMAS])
        sigma = self.settings[UNIT, _SIGMAS] * np.sinh(KNEE * softplus)
        rho = np.where(self.settings[FREE, _RHOS], np.tanh(x[..., _RHOS]), 0.0)
        sigma_by_level = sigma.reshape(*points.shape[:-1], 2, 2)
        return sigma_by_level[..., : self.responses], rho


def choose_coordinates(form: Quadratic, priors: PriorArrays) -> Coordinates:
    """Place the origin near the REML estimates, with steps of about one posterior sd.

    The posterior of the sampler's point is then about standard normal, which makes NUTS fast.
    ``form.cov_u`` and ``form.cov_e`` are the REML estimates. ``form.size`` and ``form.count`` give
    each size class's sample size and number of vectors.
    """
    responses = len(form.cov_e)
    # The first size class holds the contrasts within domains, and the others the domains' means.
    contrasts = form.count[0]
    domains = form.count[1:].sum()
    # Ve over the mean sample size: what the errors add to the covariance of a domain's mean.
    sampling_cov = form.cov_e * domains / (form.size @ form.count)
    # Vu may lie on the boundary, so it is moved inside by about what the survey can resolve.
    start_covs = np.stack([form.cov_u + sampling_cov / np.sqrt(domains), form.cov_e])
    # From m vectors, arctanh(rho) has a standard error of about 1 / sqrt(m), and log(sigma) one of
    # 1 / sqrt(2 m).
    standard_errors = 1 / np.sqrt([domains, contrasts])

    settings = np.zeros((SETTING_ROWS, PARAMETERS))
    settings[STEP] = 1
    settings[SHAPE, _RHOS] = priors.eta
    unit_covs = np.stack([sampling_cov, form.cov_e / _ERROR_UNIT_DIVISOR])
    _set_sigmas(settings, start_covs, unit_covs, standard_errors, priors)
    if responses == 2:
        _set_rhos(settings, start_covs, standard_errors, priors)
        observed_covs = np.stack([form.cov_u + sampling_cov, form.cov_e])
        _set_shears(settings, observed_covs, priors)
    return Coordinates(settings, responses)


def _set_sigmas(
    settings: Array,
    start_covs: Array,
    unit_covs: Array,
    standard_errors: Array,
    priors: PriorArrays,
) -> None:
    """Fill in the standard deviations' settings, so that the point zero gives ``start_covs``.

    The sampler's x gives sigma = UNIT * sinh(KNEE * softplus(x)). That keeps sigma positive, and
    grows exponentially once sigma is above its reference value, UNIT. Those reference values are
    the standard deviations in ``unit_covs``: for the effects, that of a domain mean's sampling
    error, and for the errors, a fraction of their own. A prior that is much narrower lowers both
    the start and the reference value.

    ``standard_errors`` holds 1 / sqrt(m) for the effects and for the errors, where m is the number
    of independent vectors that inform each. A log(sigma) has the standard error 1 / sqrt(2 m).

    Well above its reference value, log(sigma) is about KNEE x plus a constant. It has a standard
    error of ``standard_errors`` / sqrt(2), so that of x, which is the STEP, is that over KNEE.
    """
    start = np.minimum(np.sqrt(diagonal(start_covs)), MOST_PRIOR_SCALES * priors.scale)
    unit = np.minimum(np.sqrt(diagonal(unit_covs)), priors.scale)
    # Solve start = unit * sinh(KNEE * softplus(x)) for x.
    softplus = np.arcsinh(start / unit) / KNEE
    origin = softplus + np.log(-np.expm1(-softplus))

    responses = start.shape[1]
    columns = np.array([[SIGMA_U1, SIGMA_U2], [SIGMA_E1, SIGMA_E2]])[:, :responses]
    settings[FREE, columns] = 1
    settings[ORIGIN, columns] = origin
    settings[STEP, columns] = standard_errors[:, None] / (KNEE * np.sqrt(2))
    settings[UNIT, columns] = unit
    settings[SCALE, columns] = priors.scale
    settings[SHAPE, columns] = priors.df


def _set_rhos(
    settings: Array, start_covs: Array, standard_errors: Array, priors: PriorArrays
) -> None:
    """Fill in the settings of the correlations that are estimated, on Fisher's z scale.

    That scale is x = arctanh(rho). ORIGIN is the x of the correlation in ``start_covs``, and STEP
    is its standard error. ``priors.free`` says which of rho_u and rho_e are estimated.
    """
    columns = RHO_U + np.flatnonzero(priors.free)
    start = correlation(start_covs)[priors.free] * (1 - _MARGIN)
    settings[FREE, columns] = 1
    settings[ORIGIN, columns] = np.arctanh(start)
    settings[STEP, columns] = standard_errors[priors.free]


def _set_shears(settings: Array, observed_covs: Array, priors: PriorArrays) -> None:
    """Make the second response's standard deviations follow the first's, as in the posterior.

    If two responses have the correlation rho, their estimated standard deviations have the
    correlation r = rho^2. That makes a narrow ridge, along which the sampler would be slow. So the
    x of the second standard deviation, whose step so far is s, becomes

        x = origin + s sqrt(1 - r^2) (its own entry of the point) + s r (the first's entry).

    If the point's entries are independent standard normals, x still has the standard deviation s,
    and has the correlation r with the first's x. The two factors are the new STEP and the SHEAR.
    This is done for the domain effects and for the errors. ``observed_covs`` ``(2, 2, 2)`` gives
    their rho: it holds the covariance of a domain's sample mean, and then Ve.
    """
    columns = [SIGMA_U2, SIGMA_E2]
    ridge = np.where(priors.free, correlation(observed_covs) ** 2, 0.0)
    whole_step = settings[STEP, columns]  # s, and ridge is r
    settings[SHEAR, columns] = whole_step * ridge
    settings[STEP, columns] = whole_step * np.sqrt(1 - ridge**2 + _MARGIN)


def marginal_data(form: Quadratic, coordinates: Coordinates) -> dict[str, Array]:
    """Lay out the two arrays that the compiled density reads: ``settings`` and ``classes``.

    ``classes`` has a row for each size class: its n, its number of vectors, and three matrices. As
    quadratic forms in the coefficients, those give the class's sums of squares and products of
    residuals (11, twice 21, and 22). Each is *packed*: only its lower triangle is kept, row by row.
    A last row holds the matrix of the coefficients' prior.
    """
    rows, columns = np.tril_indices(len(form.prior))
    length = len(rows)  # of a packed matrix
    class_count = len(form.size)
    terms_by_entry = form.terms[:, rows, columns].reshape(-1, class_count, length)

    classes = np.zeros((class_count + 1, FIRST_TERM + 3 * length))
    classes[:-1, SIZE] = form.size
    classes[:-1, COUNT] = form.count
    # One response has only the precision's first entry, and the other two matrices stay zero.
    for entry, terms in enumerate(terms_by_entry):
        start = FIRST_TERM + entry * length
        classes[:-1, start : start + length] = terms
    classes[-1, FIRST_TERM : FIRST_TERM + length] = form.prior[rows, columns]
    return {"settings": coordinates.settings, "classes": classes}


def trial_data() -> dict[str, Array]:
    """Return the `marginal_data` of a small made-up problem, on which the sampler is tried.

    It has five domains of five units, and one coefficient with a standard normal prior.
    """
    settings = np.ones((SETTING_ROWS, PARAMETERS))
    settings[ORIGIN, _SIGMAS] = 8  # which makes each standard deviation about 0.9
    settings[ORIGIN, _RHOS] = 0
    settings[SHEAR] = 0

    length = 3  # of a packed 2 x 2 matrix, whose last entry does not involve the coefficient
    classes = np.zeros((3, FIRST_TERM + 3 * length))
    classes[:2, SIZE] = [0, 5]
    classes[:2, COUNT] = [20, 5]
    classes[:2, FIRST_TERM + length - 1] = [20, 30]  # the first response's sums of squares
    classes[:2, -1] = [25, 20]  # the second's
    classes[-1, FIRST_TERM] = 1  # the prior's precision
    return {"settings": settings, "classes": classes}
