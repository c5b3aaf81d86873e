"""Maps of an estimate and of its relative error."""

from __future__ import annotations

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path as Outline

from ...census.shapes import read_shapes
from ...core.arrays import Array
from ...errors import DataWarning, InputError, counted, listing, warn
from ...survey.keys import Columns, as_key, labels_of_rows, name_of
from ...survey.labels import match
from .canvas import choose, heading, panels, plain
from .domain_plots import Results, as_comparison

_BLANK: dict[str, Any] = {"facecolor": "#f2f2f2", "edgecolor": "#aaaaaa", "hatch": "////"}
_MOST_NAMED = 100
_HALF_EQUATOR = 2e7  # metres


def maps(
    results: Results,
    shapes: Any,
    indicator: str | None = None,
    *,
    key: Columns | None = None,
    method: str | None = None,
    axes: Any = None,
) -> Any:
    """Map an estimate beside its relative root MSE. This needs the ``maps`` extra.

    Codes match as they do between survey and population, so 7 finds ``"07"``. A domain may have
    several shapes. Shapes without a figure are hatched.

    Parameters
    ----------
    results : Comparison, Estimates or list of Estimates
    shapes : path, dict or geopandas.GeoDataFrame
        A GeoJSON feature collection, in a file or parsed, or a frame of polygons.
    indicator, method : str, optional
        The default is the first of each.
    key : str or list of str, optional
        The property or column that holds the domain codes; ``"id"`` also finds GeoJSON's feature
        ids. The default is the model's domain column, or columns.
    axes : two matplotlib axes, optional

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Warns
    -----
    DataWarning
        Naming the domains that have no shape.

    Notes
    -----
    The scale of the errors stops at 100%, with an arrow if some are larger. A country that lies
    across longitude 180 is drawn in one piece.
    """
    comparison = as_comparison(results)
    method = choose("method", method, comparison.estimates)
    rows = comparison.table[comparison.table["method"] == method]
    indicator = choose("indicator", indicator, rows["indicator"].unique())
    rows = rows[rows["indicator"] == indicator]
    models = [item.model for item in (comparison.estimates[method], *comparison.estimates.values())]
    default = next((model.domain for model in models if model is not None), "domain")
    key = default if key is None else as_key(key, "key")
    frame = _joined_at_180(read_shapes(shapes, key))
    found = _join(labels_of_rows(frame, key, "shapes"), pd.Index(rows["domain"]), name_of(key))

    west, south, east, north = frame.total_bounds
    geographic = frame.crs is not None and frame.crs.is_geographic
    aspect = 1 / np.cos(np.radians((south + north) / 2)) if geographic else 1.0
    height = float(np.clip(4 * aspect * (north - south) / (east - west), 2, 6.5))
    axes = panels(axes, 2, (4.6, height + 1.2))
    sides = [
        (
            rows["estimate"],
            "viridis",
            plain(indicator, 40),
            f"Estimate ({plain(method, 24)})",
            np.inf,
        ),
        # One estimate near zero would otherwise leave every other area in the palest colour.
        (100 * rows["cv"], "YlOrBr", "Relative root MSE", "Percent of the estimate", 100),
    ]
    outlines = [_outline(shape) for shape in frame.geometry]
    blanks = (found < 0).any() or rows["cv"].iloc[found].isna().any()
    for ax, (column, colours, title, label, most) in zip(axes, sides, strict=True):
        values = np.where(found >= 0, column.to_numpy(dtype=float)[found], np.nan)
        _shade(ax, outlines, values, colours, label, most)
        heading(ax, title, {"no figure": Patch(**_BLANK)} if blanks else {})
        ax.set_aspect(aspect, adjustable="datalim")
        ax.set_axis_off()
    return axes


def _joined_at_180(frame: Any) -> Any:
    """Move the western part of a map that lies across longitude 180 to beyond it."""
    import shapely

    degrees, (west, south, east, north) = frame, frame.total_bounds
    if frame.crs is not None and frame.crs.is_projected:
        if (east - west) * frame.crs.axis_info[0].unit_conversion_factor < _HALF_EQUATOR:
            return frame
        degrees = frame.to_crs(4326)
    elif max(-west, east) > 180.001 or max(-south, north) > 90:
        return frame
    points, ring = shapely.get_coordinates(_rings(degrees.geometry.to_numpy()), return_index=True)
    # The gaps are the longitudes that no edge spans. One that spans over half is going round.
    edges = np.sort(np.c_[points[:-1, 0], points[1:, 0]][ring[:-1] == ring[1:]])
    width = edges[:, 1] - edges[:, 0]
    low, high = edges[(width <= 180) | (width >= 360)].T
    order = np.argsort(low)
    reach = np.maximum.accumulate(high[order])
    gaps = np.r_[low[order][1:] - reach[:-1], 0]
    if not gaps.max() > max(90, 360 - (reach[-1] - low.min())):
        return frame
    cut = reach[gaps.argmax()] + gaps.max() / 2
    moved = shapely.transform(
        degrees.geometry.to_numpy(), lambda x: x + (x[:, :1] < cut) * [360, 0]
    )
    return degrees.set_geometry(list(moved), crs=degrees.crs)


def _rings(shapes: Any) -> Any:
    import shapely

    return shapely.get_rings(shapely.get_parts(shapely.get_parts(shapes)))


def _outline(shape: Any) -> Outline:
    """Trace a shape; geopandas' own plotting would redraw the whole figure at every call."""
    import shapely

    # Normalising winds the holes against the outer ring, which keeps them unfilled.
    rings = [shapely.get_coordinates(ring) for ring in _rings(shape.normalize())]
    return Outline.make_compound_path(*(Outline(ring, closed=True) for ring in rings))


def _shade(
    ax: Axes, outlines: list[Outline], values: Array, colours: str, label: str, most: float
) -> None:
    known = np.isfinite(values)
    width = 0.4 if len(values) < 300 else 0.15
    if not known.all():
        blank = [PathPatch(outline) for outline in compress(outlines, ~known)]
        ax.add_collection(PatchCollection(blank, linewidth=width, **_BLANK))
    if known.any():
        patches = [PathPatch(outline) for outline in compress(outlines, known)]
        shaded = PatchCollection(
            patches, array=values[known], cmap=colours, edgecolor="#555555", linewidth=width
        )
        ax.add_collection(shaded)
        if beyond := values[known].min() < most < values[known].max():
            shaded.set_clim(vmax=most)
        placed: dict[str, Any] = {"location": "bottom", "shrink": 0.8, "pad": 0.02}
        ax.figure.colorbar(
            shaded, ax=ax, label=label, extend="max" if beyond else "neither", **placed
        )
    ax.margins(0.01)
    ax.autoscale_view()


def _join(codes: pd.Series, domains: pd.Index, key: str) -> Array:
    """Return each shape's position among the domains, or -1."""
    positions, distinct = pd.factorize(codes)
    matched = match(pd.Index(np.asarray(distinct)), domains, "the domains and the shapes")
    found = np.r_[matched, -1][positions].astype(int)
    lost = domains[~np.isin(np.arange(len(domains)), found)]
    if len(lost) == len(domains):
        raise InputError(
            f"No domain ({listing(domains)}) matches the shapes' {key!r} ({listing(distinct)}). "
            "Name the property that holds the domain codes with key=."
        )
    if len(lost):
        spare = distinct[matched < 0]
        hint = f" Shapes without a domain: {listing(spare, 12)}." if len(spare) else ""
        warn(
            f"The map leaves out {counted(len(lost), 'domain')} with no shape: "
            f"{listing(lost, _MOST_NAMED)}.{hint} Check the codes in {key!r}.",
            DataWarning,
        )
    return found
