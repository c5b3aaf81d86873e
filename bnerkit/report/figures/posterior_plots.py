"""The posterior of the variance parameters, under what the likelihood says of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.interpolate import PchipInterpolator

from ...core.arrays import Array
from ...errors import InputError
from ...fits.fit import Fit
from ...fits.likelihood import LikelihoodFit, fit_reml
from ...survey.parameters import variance_labels
from .canvas import choose_several, heading, panels, plain, say_why_empty
from .palette import RESERVED

_PROFILE_POINTS = 10


def posterior(
    bayes: Fit,
    fit: LikelihoodFit | None = None,
    *,
    parameters: Sequence[str] | None = None,
    axes: Any = None,
) -> Any:
    """Draw the REML estimate and profile likelihood over the posterior of each variance parameter.

    The likelihood is no density, so it is scaled to the height of the histogram; the curve is
    interpolated between ten exact points. Where the two differ in shape, the prior or the
    averaging over other parameters matters.

    Parameters
    ----------
    bayes : BayesFit
    fit : LikelihoodFit, optional
        A likelihood fit of the same model. The default is its REML fit.
    parameters : list of str, optional
        Row labels of ``variance_parameters``, such as ``"rho_u"``. The default is all.
    axes : matplotlib axes, optional
        One for each parameter.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    if not hasattr(bayes, "idata") or not isinstance(fit, LikelihoodFit | None):
        raise InputError(
            "posterior takes a Bayesian fit and then, optionally, a likelihood fit, as in "
            "bk.plots.posterior(bk.fit_bayes(model), bk.fit_reml(model))."
        )
    responses = bayes.model.responses
    fit = fit_reml(bayes.model) if fit is None else fit
    if not variance_labels(fit.model).equals(variance_labels(bayes.model)):
        raise InputError(
            "The two fits have different responses or clusters. Fit both to the same model."
        )
    labels = variance_labels(fit.model)
    names = choose_several("parameter", parameters, labels.index)
    axes = panels(axes, len(names), (3.7, 2.7), columns=min(3, len(names)))
    estimates = fit.variance_parameters(method="wald")["estimate"]
    handles: dict[str, Any] = {}
    for ax, name in zip(axes, names, strict=True):
        response, term = labels.loc[name]
        draws = np.asarray(bayes.idata.posterior[term.replace("var", "sigma")], dtype=float)
        if term.startswith("var"):
            draws = draws.reshape(-1, len(responses))[:, responses.index(response)] ** 2
        handles |= _draw(ax, name, draws.ravel(), fit, estimates[name])
        ax.set_xlabel(plain(name, 36))
    heading(axes[0], "", handles)
    return axes


def posterior_grid(bayes: Fit) -> tuple[int, int]:
    """Return the rows and columns in which `posterior` lays out all the parameters."""
    count = len(variance_labels(bayes.model))
    return -(-count // 3), min(3, count)


def _draw(ax: Axes, name: str, draws: Array, fit: LikelihoodFit, estimate: float) -> dict[str, Any]:
    if np.ptp(draws) == 0:
        say_why_empty(ax, f"Fixed at {draws[0]:g} by the prior")
        ax.set_xticks([])
        return {}
    # A variance's far tail would squeeze the rest of the picture into a corner.
    low, high = np.quantile(draws, [0.001, 0.995])
    low, high = np.fmin(low, estimate), np.fmax(high, estimate)
    counts, edges = np.histogram(draws, 35, (low, high))
    heights = counts / (len(draws) * np.diff(edges))
    bars = ax.stairs(
        heights, edges, fill=True, color=RESERVED["bayes"].color, alpha=0.4, linewidth=0
    )
    handles: dict[str, Any] = {"posterior": bars}
    colour = RESERVED[fit._method].color
    if np.isfinite(estimate):
        line = ax.axvline(estimate, color=colour, linestyle="--", linewidth=1.2)
        handles["REML" if fit.reml else "ML"] = line
    if fit.correlated or not name.startswith("rho"):
        values, likelihood = _profile(fit, name, low, high, estimate)
        (handles["profile"],) = ax.plot(values, heights.max() * likelihood, color=colour)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    ax.locator_params(axis="x", nbins=4)
    return handles


def _profile(
    fit: LikelihoodFit, name: str, low: float, high: float, estimate: float
) -> tuple[Array, Array]:
    """Return the relative profile likelihood on a fine grid, from a few costly maximisations."""
    # The signed root of the deviance is nearly straight in a standard deviation.
    power = 2 if name.startswith("var") else 1
    ends = low ** (1 / power), high ** (1 / power)
    knots, grid = (np.linspace(*ends, count) ** power for count in (_PROFILE_POINTS, 200))
    if np.isfinite(estimate):
        knots[np.abs(knots - estimate).argmin()] = estimate
        grid = np.sort(np.r_[grid, estimate])
    drop = np.maximum(fit.loglik - fit.profile(name, knots)["loglik"].to_numpy(), 0)
    root = np.where(knots < estimate, -1, 1) * np.sqrt(drop)
    curve = PchipInterpolator(knots ** (1 / power), root)
    return grid, np.exp(-(curve(grid ** (1 / power)) ** 2))
