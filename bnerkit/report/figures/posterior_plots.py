"""The posterior of each variance parameter, drawn together with its profile likelihood.

A parameter's *profile likelihood* at a value is the likelihood maximised over all the other
parameters. The *relative* one is divided by its maximum, so that its peak is 1.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import StepPatch
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from ...core.arrays import Array
from ...errors import InputError
from ...fits.base_fit import BaseFit
from ...fits.likelihood import LikelihoodFit, fit_reml
from ...survey.model import Model
from ...survey.parameters import variance_labels
from .canvas import AxesArray, GivenAxes, choose_several, heading, panels, plain_text, say_why_empty
from .palette import RESERVED

_MOST_COLUMNS = 3
_MOST_PANELS = 60  # a taller figure could not be read
_HISTOGRAM_BINS = 35
# The quantiles of the draws between which a panel runs. A variance's far tail would squeeze the
# rest of the picture into a corner.
_SHOWN_QUANTILES = [0.001, 0.995]
_EXACT_POINTS = 10  # where the profile likelihood is computed, each by a costly maximisation
_CURVE_POINTS = 200  # where it is interpolated


def posterior(
    bayes: BaseFit,
    fit: LikelihoodFit | None = None,
    *,
    parameters: Sequence[str] | None = None,
    axes: GivenAxes | None = None,
) -> AxesArray:
    """Draw the REML estimate and profile likelihood over the posterior of each variance parameter.

    The likelihood is no density, so it is scaled to the height of the histogram; the curve is
    interpolated between ten exact points. Where the two differ in shape, the prior or the
    averaging over other parameters matters.

    A `PymcFit` has no such likelihood. Each row of its ``parameters()`` gets a histogram alone.

    Parameters
    ----------
    bayes : BayesFit or PymcFit
    fit : LikelihoodFit, optional
        A likelihood fit of the same model. The default is its REML fit.
    parameters : list of str, optional
        Row labels of ``variance_parameters``, such as ``"rho_u"``; or, for a `PymcFit`, the names
        of variables. The default is all.
    axes : matplotlib axes, optional
        One for each parameter, or for each element of a variable.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> import bnerkit as bk
    >>> model = bk.ModelScenario(domains=20).draw(1).model
    >>> axes = bk.plots.posterior(bk.fit_bayes(model, rng=1), parameters=["rho_u"])
    """
    if not hasattr(bayes, "idata") or not isinstance(fit, LikelihoodFit | None):
        raise InputError(
            "posterior takes a Bayesian fit and then, optionally, a likelihood fit, as in "
            "bk.plots.posterior(bk.fit_bayes(model), bk.fit_reml(model))."
        )
    if hasattr(bayes, "_parameter_draws"):  # a PymcFit, whose class would import PyMC
        if fit is not None:
            raise InputError(
                "A PyMC model's parameters need not be those of a likelihood fit, so the two "
                "cannot be drawn together. Leave the likelihood fit out."
            )
        return _histograms(bayes._parameter_draws(), parameters, axes)
    if fit is None:
        fit = fit_reml(bayes.model)
    labels = variance_labels(fit.model)
    if not labels.equals(variance_labels(bayes.model)):
        raise InputError(
            "The two fits have different responses or clusters. Fit both to the same model."
        )
    parameters = choose_several("parameter", parameters, labels.index)
    axes = panels(axes, len(parameters), (3.7, 2.7), columns=min(_MOST_COLUMNS, len(parameters)))
    estimates = fit.variance_parameters(method="wald")["estimate"]

    legend: dict[str, Artist] = {}
    for ax, parameter in zip(axes, parameters, strict=True):
        response, term = labels.loc[parameter]
        draws = _posterior_draws(bayes.idata.posterior, term, response, bayes.model.responses)
        legend |= _draw_parameter(ax, parameter, draws, fit, estimates[parameter])
        ax.set_xlabel(plain_text(parameter, 36))
    heading(axes[0], "", legend)
    return axes


def posterior_grid(model: Model) -> tuple[int, int]:
    """Return the numbers of rows and columns in which `posterior` lays out all the parameters."""
    parameter_count = len(variance_labels(model))
    rows = math.ceil(parameter_count / _MOST_COLUMNS)
    columns = min(_MOST_COLUMNS, parameter_count)
    return rows, columns


def _histograms(
    draws: pd.DataFrame, variables: Sequence[str] | None, axes: GivenAxes | None
) -> AxesArray:
    """Draw a histogram of each element of some variables. ``draws`` has those in its columns."""
    if draws.columns.empty:
        raise InputError(
            "This model has only effects and working variables, and no parameter to draw. Use "
            "ArviZ on fit.idata."
        )
    variables = choose_several("parameter", variables, draws.columns.unique("variable"))
    elements = list(draws[variables].columns)
    if len(elements) > _MOST_PANELS:
        raise InputError(
            f"That would make {len(elements)} panels, and the most is {_MOST_PANELS}. Name fewer "
            "variables in parameters=, or use ArviZ on fit.idata."
        )
    axes = panels(axes, len(elements), (3.7, 2.2), columns=min(_MOST_COLUMNS, len(elements)))
    for ax, (variable, term) in zip(axes, elements, strict=True):
        values = draws[variable, term].to_numpy(float)
        low, high = np.quantile(values, _SHOWN_QUANTILES)
        if low < high:
            _draw_histogram(ax, values, low, high)
        else:
            say_why_empty(ax, f"Fixed at {low:g}")
            ax.set_xticks([])
        ax.set_xlabel(plain_text(f"{variable}[{term}]" if term else variable, 36))
    return axes


def _draw_histogram(ax: Axes, draws: Array, low: float, high: float) -> StepPatch:
    """Draw the posterior density between two values, with no vertical axis."""
    counts, edges = np.histogram(draws, _HISTOGRAM_BINS, range=(low, high))
    density = counts / (len(draws) * np.diff(edges))
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    ax.locator_params(axis="x", nbins=4)
    return ax.stairs(
        density, edges, fill=True, color=RESERVED["bayes"].color, alpha=0.4, linewidth=0
    )


def _posterior_draws(
    variables: Mapping[str, ArrayLike], term: str, response: str, responses: Sequence[str]
) -> Array:
    """Return all chains' draws of a correlation, such as "rho_u", or a variance, such as "var_u".

    The posterior's ``variables`` hold standard deviations ("sigma_u") with a last axis for the
    ``responses``, so a variance's draws are the squares of those of its ``response``.
    """
    if not term.startswith("var"):
        return np.asarray(variables[term], dtype=float).ravel()
    sigma = np.asarray(variables[term.replace("var", "sigma")], dtype=float)
    sigma = sigma.reshape(-1, len(responses))  # (draws, responses)
    return sigma[:, responses.index(response)] ** 2


def _draw_parameter(
    ax: Axes, parameter: str, draws: Array, fit: LikelihoodFit, estimate: float
) -> dict[str, Artist]:
    """Draw a parameter's posterior histogram, likelihood estimate and profile likelihood.

    Return the legend's entries for those of the three that could be drawn.
    """
    if np.ptp(draws) == 0:
        say_why_empty(ax, f"Fixed at {draws[0]:g} by the prior")
        ax.set_xticks([])
        return {}

    # The range takes in the estimate too. fmin and fmax ignore an estimate of NaN.
    low, high = np.quantile(draws, _SHOWN_QUANTILES)
    low = np.fmin(low, estimate)
    high = np.fmax(high, estimate)
    histogram = _draw_histogram(ax, draws, low, high)
    legend: dict[str, Artist] = {"posterior": histogram}

    colour = RESERVED[fit._method].color
    if np.isfinite(estimate):
        criterion = "REML" if fit.reml else "ML"
        legend[criterion] = ax.axvline(estimate, color=colour, linestyle="--", linewidth=1.2)
    is_fixed_at_zero = parameter.startswith("rho") and not fit.correlated
    if not is_fixed_at_zero:
        grid, likelihood = _relative_profile_likelihood(fit, parameter, low, high, estimate)
        density, _, _ = histogram.get_data()
        (curve,) = ax.plot(grid, density.max() * likelihood, color=colour)
        legend["profile"] = curve
    return legend


def _relative_profile_likelihood(
    fit: LikelihoodFit, parameter: str, low: float, high: float, estimate: float
) -> tuple[Array, Array]:
    """Return a fine grid from ``low`` to ``high``, and the relative profile likelihood on it.

    Each exact value is costly, so only a few are computed, at the *knots*. What is interpolated
    between them is the signed root of the drop in log-likelihood from its maximum,

        r = sign(value - estimate) sqrt(maximum - profile log-likelihood),

    because r is nearly a straight line in a standard deviation. The result is exp(-r^2).
    """
    # A variance is interpolated on the scale of its square root, and a correlation as it is.
    power = 2 if parameter.startswith("var") else 1
    root = 1 / power
    knots = np.linspace(low**root, high**root, _EXACT_POINTS) ** power
    grid = np.linspace(low**root, high**root, _CURVE_POINTS) ** power
    if np.isfinite(estimate):
        # With the estimate among the knots and on the grid, the curve's peak is exact.
        nearest_knot = np.abs(knots - estimate).argmin()
        knots[nearest_knot] = estimate
        grid = np.sort(np.append(grid, estimate))

    profile_loglik = fit.profile(parameter, knots)["loglik"].to_numpy()
    drop = np.maximum(fit.loglik - profile_loglik, 0)
    signed_root = np.where(knots < estimate, -1, 1) * np.sqrt(drop)
    interpolate = PchipInterpolator(knots**root, signed_root)
    signed_root_on_grid = interpolate(grid**root)
    return grid, np.exp(-(signed_root_on_grid**2))
