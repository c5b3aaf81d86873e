"""Maps of an estimate and of its relative error, with each domain's shape coloured by its value.

This file matches the shapes to the domains and colours them. ``map_outlines.py`` has the geometry.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from itertools import compress
from typing import TYPE_CHECKING, TypedDict

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from ...census.geography.shapes import read_shapes
from ...core.arrays import Array
from ...errors import DataWarning, InputError, counted, listing, warn
from ...survey.keys import Columns, Key, as_key, labels_of_rows, name_of
from ...survey.labels import match
from ..side_by_side import Results, SideBySide, as_comparison
from .canvas import AxesArray, GivenAxes, choose, heading, panels, plain_text
from .map_outlines import joined_at_180, outline

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


class _Hatching(TypedDict):
    """The keyword arguments with which matplotlib hatches a shape."""

    facecolor: str
    edgecolor: str
    hatch: str


_NO_VALUE = _Hatching(facecolor="#f2f2f2", edgecolor="#aaaaaa", hatch="////")
# Where the colours of the relative errors end, in percent. One estimate near zero has a huge
# relative error, and would otherwise leave every other area in the palest colour.
_LARGEST_CV = 100
_THIN_BORDERS_FROM = 300  # shapes
_MOST_NAMED = 100  # domains in the warning about those without a shape


def maps(
    results: Results,
    shapes: str | os.PathLike[str] | Mapping[str, object] | GeoDataFrame,
    indicator: str | None = None,
    *,
    key: Columns | None = None,
    method: str | None = None,
    axes: GivenAxes | None = None,
) -> AxesArray:
    """Map an estimate beside its relative root MSE. This needs the ``maps`` extra.

    Codes match as they do between survey and population, so 7 finds ``"07"``. A domain may have
    several shapes. Shapes without a figure are hatched.

    Parameters
    ----------
    results : Comparison, Estimates or list of Estimates
    shapes : path, dict or geopandas.GeoDataFrame
        A GeoJSON feature collection, in a file or parsed, or a frame of polygons. A path may also
        name a shape file (``.shp``, or zipped), a GeoPackage or a FlatGeobuf file.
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

    Examples
    --------
    >>> import bnerkit as bk
    >>> from geopandas import GeoDataFrame
    >>> from shapely import box
    >>> model = bk.ModelScenario(domains=4).draw(1).model
    >>> squares = [box(k, 0, k + 1, 1) for k in range(4)]
    >>> shapes = GeoDataFrame({"code": model.sizes.index}, geometry=squares)
    >>> axes = bk.plots.maps(bk.direct(model), shapes, key="code")
    """
    comparison = as_comparison(results)
    method = choose("method", method, comparison.estimates)
    rows = comparison.table[comparison.table["method"] == method]
    indicator = choose("indicator", indicator, rows["indicator"].unique())
    rows = rows[rows["indicator"] == indicator]

    key = _default_key(comparison, method) if key is None else as_key(key, "key")
    frame = joined_at_180(read_shapes(shapes, key))
    codes = labels_of_rows(frame, key, "shapes")
    row_of_shape = _match_shapes_to_domains(codes, pd.Index(rows["domain"]), name_of(key))
    estimates = _value_of_each_shape(rows["estimate"], row_of_shape)
    percent_cv = 100 * _value_of_each_shape(rows["cv"], row_of_shape)

    aspect = _aspect_ratio(frame)
    axes = panels(axes, 2, _panel_size(frame, aspect))
    estimate_ax, error_ax = axes
    outlines = [outline(shape) for shape in frame.geometry]
    estimate_label = f"Estimate ({plain_text(method, 24)})"
    _colour_shapes(estimate_ax, outlines, estimates, "viridis", estimate_label)
    _colour_shapes(error_ax, outlines, percent_cv, "YlOrBr", "Percent of the estimate", _LARGEST_CV)

    legend = {"no figure": Patch(**_NO_VALUE)} if np.isnan(percent_cv).any() else {}
    heading(estimate_ax, plain_text(indicator, 40), legend)
    heading(error_ax, "Relative root MSE", legend)
    for ax in axes:
        ax.set_aspect(aspect, adjustable="datalim")
        ax.set_axis_off()
    return axes


def _default_key(comparison: SideBySide, method: str) -> Key:
    """Return the domain column of the method's model, or else of any other method's model."""
    for estimates in [comparison.estimates[method], *comparison.estimates.values()]:
        if estimates.model is not None:
            return estimates.model.domain
    return "domain"


def _match_shapes_to_domains(codes: pd.Series, domains: pd.Index, key_name: str) -> Array:
    """Return the position in ``domains`` of each shape's code, or -1 if it has none.

    Warn of domains that have no shape, and refuse the map if none has one.
    """
    # Several shapes may share a code, so the distinct codes are matched. A missing code gets -1.
    code_of_shape, distinct_codes = pd.factorize(codes)
    domain_of_code = match(
        pd.Index(np.asarray(distinct_codes)), domains, "the domains and the shapes"
    )
    has_code = code_of_shape >= 0
    domain_of_shape = np.full(len(codes), -1)
    domain_of_shape[has_code] = domain_of_code[code_of_shape[has_code]]

    has_shape = np.isin(np.arange(len(domains)), domain_of_shape)
    if not has_shape.any():
        raise InputError(
            f"No domain ({listing(domains)}) matches the shapes' {key_name!r} "
            f"({listing(distinct_codes)}). Name the property that holds the domain codes with key=."
        )
    if not has_shape.all():
        left_out = domains[~has_shape]
        unmatched_codes = distinct_codes[domain_of_code < 0]
        hint = ""
        if len(unmatched_codes):
            hint = f" Shapes without a domain: {listing(unmatched_codes, 12)}."
        warn(
            f"The map leaves out {counted(len(left_out), 'domain')} with no shape: "
            f"{listing(left_out, _MOST_NAMED)}.{hint} Check the codes in {key_name!r}.",
            DataWarning,
        )
    return domain_of_shape


def _value_of_each_shape(column: pd.Series, row_of_shape: Array) -> Array:
    """Look up each shape's value in a column of the table. A shape whose row is -1 gets NaN."""
    values = column.to_numpy(dtype=float)
    return np.where(row_of_shape >= 0, values[row_of_shape], np.nan)


def _aspect_ratio(frame: GeoDataFrame) -> float:
    """Return how many times as long a unit northwards must be drawn as a unit eastwards.

    On the ground, a degree of longitude is only cos(latitude) times as long as one of latitude.
    Projected coordinates need no correction.
    """
    if frame.crs is None or not frame.crs.is_geographic:
        return 1.0
    _, south, _, north = frame.total_bounds
    middle_latitude = (south + north) / 2
    return 1 / np.cos(np.radians(middle_latitude))


def _panel_size(frame: GeoDataFrame, aspect: float) -> tuple[float, float]:
    """Return the width and height in inches of a panel for a map that is four inches wide."""
    west, south, east, north = frame.total_bounds
    map_height = 4 * aspect * (north - south) / (east - west)
    map_height = float(np.clip(map_height, 2, 6.5))
    return 4.6, map_height + 1.2  # with room for the title and the colour bar


def _colour_shapes(
    ax: Axes,
    outlines: list[Path],
    values: Array,
    colour_map: str,
    label: str,
    scale_end: float = np.inf,
) -> None:
    """Colour each outline by its value, hatch those that have none, and add the colour bar.

    If the values lie on both sides of ``scale_end``, the colours stop there, with an arrow.
    """
    has_value = np.isfinite(values)
    border_width = 0.4 if len(values) < _THIN_BORDERS_FROM else 0.15
    if not has_value.all():
        patches = [PathPatch(path) for path in compress(outlines, ~has_value)]
        ax.add_collection(PatchCollection(patches, linewidth=border_width, **_NO_VALUE))
    if has_value.any():
        patches = [PathPatch(path) for path in compress(outlines, has_value)]
        known_values = values[has_value]
        coloured = PatchCollection(
            patches,
            array=known_values,
            cmap=colour_map,
            edgecolor="#555555",
            linewidth=border_width,
        )
        ax.add_collection(coloured)
        arrow = "neither"
        if known_values.min() < scale_end < known_values.max():
            coloured.set_clim(vmax=scale_end)
            arrow = "max"
        ax.figure.colorbar(
            coloured, ax=ax, label=label, extend=arrow, location="bottom", shrink=0.8, pad=0.02
        )
    ax.margins(0.01)
    ax.autoscale_view()
