"""The figures of the HTML page, as images that it can hold."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import matplotlib as mpl
import matplotlib.style
from matplotlib.figure import Figure

from ..engines.fit import Fit
from ..engines.likelihood import LikelihoodFit
from . import domain_plots, fit_plots
from .comparison import Comparison
from .posterior_plots import posterior

_WIDTH = 10.0
# Text stays text, so the browser can draw scripts that matplotlib's font lacks.
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "bnerkit"}


class Picture(NamedTuple):
    """An image as a data address, with its caption."""

    source: str
    caption: str


def draw_pictures(
    comparison: Comparison, indicators: list[str], fits: dict[str, Fit]
) -> tuple[dict[str, Picture], list[Picture]]:
    """Return a picture for each indicator, and the pictures that check the model."""
    with mpl.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        return {name: _by_domain(comparison, name) for name in indicators}, list(_checks(fits))


def _by_domain(comparison: Comparison, indicator: str) -> Picture:
    labels = comparison.table["domain"].unique()
    few = len(labels) <= domain_plots.MOST_SIDE_BY_SIDE
    long_names = len(labels) <= 30 and max(len(str(label)) for label in labels) > 6
    figure = Figure((_WIDTH, 8.4 if long_names else 6.6), layout="constrained")
    above, below = figure.subplots(2)
    if few:
        domain_plots.intervals(comparison, indicator, order="n", ax=above)
    else:
        domain_plots.estimates(comparison, indicator, ax=above)
    domain_plots.relative_errors(comparison, indicator, ax=below)
    return _picture(
        figure,
        f"Estimates of {indicator}{' with their intervals' * few}, and below them the relative "
        "error that each method reports. Domains are ordered by sample size.",
    )


def _checks(fits: dict[str, Fit]) -> Iterator[Picture]:
    if not fits:
        return
    name, fit = next(iter(fits.items()))
    count = len(fit.model.responses)

    figure = Figure((_WIDTH, 3.1 * count), layout="constrained")
    axes = figure.subplots(count, 3, squeeze=False).T
    fit_plots.residual_histogram(fit, axes=axes[0])
    fit_plots.qq(fit, axes=axes[1])
    fit_plots.residuals_against_fitted(fit, axes=axes[2])
    yield _picture(
        figure,
        f"Residuals of the {name} fit. The model takes them to be normal, with a mean and a "
        "spread that do not follow the fitted value.",
    )

    figure = Figure((_WIDTH, 3.1 * count), layout="constrained")
    axes = figure.subplots(count, 3, squeeze=False).T
    fit_plots.effect_histogram(fit, axes=axes[0])
    fit_plots.qq(fit, "effects", axes=axes[1])
    fit_plots.shrinkage(fit, axes=axes[2])
    yield _picture(
        figure,
        f"Domain effects of the {name} fit, which the model takes to be normal, and how far each "
        "is shrunk from the domain's mean residual towards zero.",
    )

    likelihoods = [own for own in fits.values() if isinstance(own, LikelihoodFit)]
    bayes = next((own for own in fits.values() if not isinstance(own, LikelihoodFit)), None)
    if bayes is not None:
        same = (own for own in likelihoods if own.model is bayes.model and own.correlated)
        figure = Figure((_WIDTH, 2.7 * count), layout="constrained")
        posterior(bayes, next(same, None), axes=figure.subplots(count, count + 1))
        yield _picture(
            figure,
            "The posterior of each variance parameter, under the likelihood estimate and the "
            "profile likelihood, which is scaled to the same height.",
        )


def _picture(figure: Figure, caption: str) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return Picture(f"data:image/svg+xml;base64,{encoded}", caption)
