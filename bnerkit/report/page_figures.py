"""The figures of the HTML page, as images that it can hold."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib as mpl
import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure

from ..fits.fit import Fit
from ..fits.likelihood import LikelihoodFit
from ..settings import ALONE, filtered
from .figures import domain_plots, fit_plots
from .figures.check_plot import check
from .figures.posterior_plots import posterior, posterior_grid
from .side_by_side import SideBySide

_WIDTH = 10.0
# Text stays text, so the browser can draw scripts that matplotlib's font lacks.
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "bnerkit"}


class Picture(NamedTuple):
    """An image as a data address, with its caption.

    ``places`` say how far across it each domain lies, as a fraction, if it shows domains.
    """

    source: str
    caption: str
    places: pd.Series = pd.Series()


def draw_pictures(
    comparison: SideBySide, indicators: list[str], fits: dict[str, Fit]
) -> tuple[dict[str, Picture], list[Picture]]:
    """Return a picture for each indicator, and the pictures that check the model."""
    glyphs = filtered("ignore", message="Glyph .* missing|Matplotlib currently does not support")
    with ALONE, mpl.style.context(["default", _SETTINGS]), glyphs:
        pictures = {name: _by_domain(comparison, name) for name in indicators}
        return pictures, [*_failed_checks(comparison), *_checks(fits)]


def _failed_checks(comparison: SideBySide) -> Iterator[Picture]:
    """Show the first two estimates that the survey contradicts."""
    failed = [
        (result, indicator)
        for result in comparison.estimates.values()
        for indicator in result.check().query("verdict == 'fail'")["indicator"].unique()
    ][:2]
    if failed:
        figure, axes = _grid(1, 2, 3.4, left=1.1)
        for ax, (result, indicator) in zip(axes[0], failed, strict=False):
            check(result, indicator, ax=ax)
        axes[0, 1].set_visible(len(failed) == 2)
        yield _picture(figure, "Estimates that the survey contradicts, against its direct values.")


def _by_domain(comparison: SideBySide, indicator: str) -> Picture:
    labels = comparison.table["domain"].unique()
    few = len(labels) <= domain_plots.MOST_SIDE_BY_SIDE
    figure, axes = _grid(2, 1, 2.5, left=1.05, above=0.4)
    above, below = axes.ravel()
    if few:
        domain_plots.intervals(comparison, indicator, order="n", ax=above)
    else:
        domain_plots.estimates(comparison, indicator, ax=above)
    domain_plots.relative_errors(comparison, indicator, ax=below)
    for ax in (above, below):
        ax.set_title("", loc="left")  # the page has the heading
    if any(label.get_rotation() for label in below.get_xticklabels()):
        # Only measuring can make room for the domains' names.
        figure.set(figheight=8.4, layout_engine="constrained")
    picture = _picture(
        figure,
        f"Estimates of {indicator}{' with their intervals' * few}, and below them the relative "
        "error that each method reports. To mark a domain here, choose its name in the table.",
    )
    domains, box, (low, high) = (
        domain_plots.by_sample_size(comparison, indicator),
        below.get_position(),
        below.get_xlim(),
    )
    along = (pd.Series(range(len(domains)), domains) - low) / (high - low)
    return picture._replace(places=box.x0 + box.width * along)


def _checks(fits: dict[str, Fit]) -> Iterator[Picture]:
    if not fits:
        return
    name, fit = next(iter(fits.items()))
    count = len(fit.model.responses)

    figure, axes = _grid(count, 3, 2.1, left=0.8, right=0.65)
    fit_plots.residual_histogram(fit, axes=axes[:, 0])
    fit_plots.qq(fit, axes=axes[:, 1])
    fit_plots.residuals_against_fitted(fit, axes=axes[:, 2])
    yield _picture(
        figure,
        f"Residuals of the {name} fit. The model takes them to be normal, with a constant "
        "spread. With small samples, shrinkage alone makes the local mean rise gently.",
    )

    figure, axes = _grid(count, 3, 2.1, left=0.8, right=0.65)
    fit_plots.effect_histogram(fit, axes=axes[:, 0])
    fit_plots.qq(fit, "effects", axes=axes[:, 1])
    fit_plots.shrinkage(fit, axes=axes[:, 2])
    yield _picture(
        figure,
        f"Domain effects of the {name} fit, which the model takes to be normal, and how far each "
        "is shrunk from the domain's mean residual towards zero.",
    )

    if fit.cluster_effects is not None:
        figure, axes = _grid(count, 2, 2.1, left=0.8, right=0.65)
        fit_plots.effect_histogram(fit, "clusters", axes=axes[:, 0])
        fit_plots.qq(fit, "clusters", axes=axes[:, 1])
        yield _picture(
            figure, f"Cluster effects of the {name} fit, which are taken to be normal too."
        )

    likelihoods = [fit for fit in fits.values() if isinstance(fit, LikelihoodFit)]
    bayes = next((fit for fit in fits.values() if fit._has_posterior), None)
    if bayes is not None:
        same = (fit for fit in likelihoods if fit.model is bayes.model and fit.correlated)
        figure, axes = _grid(*posterior_grid(bayes), 1.9, left=0.55, above=0.35)
        posterior(bayes, next(same, None), axes=axes)
        yield _picture(
            figure,
            "The posterior of each variance parameter, under the likelihood estimate and the "
            "profile likelihood, which is scaled to the same height.",
        )


def _grid(
    rows: int, columns: int, height: float, *, left: float, right: float = 0.25, above: float = 0.6
) -> tuple[Figure, Any]:
    """Lay out panels with margins in inches, since matplotlib's own layout doubles the time."""
    below = 0.55
    total = rows * (above + height + below)
    width = (_WIDTH - right) / columns - left
    figure = Figure((_WIDTH, total))
    figure.subplots_adjust(
        left=left / _WIDTH,
        right=1 - right / _WIDTH,
        bottom=below / total,
        top=1 - above / total,
        wspace=left / width,
        hspace=(above + below) / height,
    )
    return figure, figure.subplots(rows, columns, squeeze=False)


def _picture(figure: Figure, caption: str) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return Picture(f"data:image/svg+xml;base64,{encoded}", caption)
