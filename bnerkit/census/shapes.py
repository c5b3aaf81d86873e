"""The domains' boundaries, and which domains border which."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import DataWarning, InputError, counted, listing, suggestion, warn
from ..files.paths import as_path
from ..survey import frames
from ..survey.keys import Columns, Key, as_key, columns_of, labels_of_rows
from ..survey.labels import match

_ROUNDING = 1e-9  # a gap of this share of the map's width is no gap


def adjacency(neighbours: Any, domains: Iterable[Any], *, key: Columns = "id") -> pd.DataFrame:
    """Return a symmetric table that is 1 where two domains are neighbours, and 0 elsewhere.

    Codes match as they do between survey and population. A map may have more areas than the
    domains. A domain without a neighbour among them is an *island*, and has a row of zeros.

    Parameters
    ----------
    neighbours : table, list of pairs, or shapes
        Two columns of domains, with each pair in either order or both. Or shapes, as
        `plots.maps` takes them: two that share any point are neighbours.
    domains : list
    key : str or list of str
        The shapes' property that holds the domain codes.

    Returns
    -------
    pandas.DataFrame

    Warns
    -----
    DataWarning
        If a domain has no shape, or is in no pair while some pairs name unknown domains.

    Examples
    --------
    >>> import bnerkit as bk
    >>> bk.adjacency([(1, 2), (3, 2)], [1, 2, 3, 4]).sum().tolist()
    [1, 2, 1, 0]
    """
    labels = pd.Index(domains, name="domain")
    if labels.has_duplicates:
        raise InputError(f"domains repeats {listing(labels[labels.duplicated()])}. Name each once.")
    is_map = isinstance(neighbours, str | os.PathLike | Mapping) or hasattr(neighbours, "sindex")
    sides = _touching(neighbours, as_key(key, "key")) if is_map else _pairs(neighbours)
    one, other = (_positions(side, labels) for side in sides)
    distinct = pd.concat([side.astype(object) for side in sides]).unique()
    kept, table = (one >= 0) & (other >= 0) & (one != other), np.zeros((len(labels),) * 2, int)
    table[one[kept], other[kept]] = table[other[kept], one[kept]] = 1
    if not table.any():
        raise InputError(
            f"No two domains ({listing(labels)}) are neighbours; the "
            + (f"shapes' {key!r} holds" if is_map else "pairs name")
            + f" {listing(distinct)}. Use the domains' codes"
            + ", name their property with key=, or give a table of pairs" * is_map
            + "."
        )
    absent = labels.delete(np.r_[one[one >= 0], other[other >= 0]])
    unknown = list(dict.fromkeys([*sides[0][one < 0], *sides[1][other < 0]]))
    if len(absent) and (is_map or len(unknown)):
        warn(
            f"The neighbours do not name {counted(len(absent), 'domain')} ({listing(absent, 12)}), "
            "which therefore count as islands."
            + f" They do name {listing(unknown, 12)}, which are not domains." * bool(len(unknown))
            + " Check the codes.",
            DataWarning,
        )
    return pd.DataFrame(table, labels, labels)


def _positions(named: pd.Series, labels: pd.Index) -> Array:
    codes, distinct = pd.factorize(named)
    found = match(pd.Index(np.asarray(distinct)), labels, "the domains and their neighbours")
    return np.r_[found, -1][codes].astype(int)


def _pairs(neighbours: Any) -> list[pd.Series]:
    if isinstance(neighbours, list | tuple | np.ndarray):
        neighbours = pd.DataFrame(list(neighbours)).rename(columns=str)
    table = frames.as_frame(neighbours, "table of neighbours")
    if table.shape[1] != 2:
        raise InputError(
            f"The table of neighbours has {counted(table.shape[1], 'column')}. Give it two, with a "
            "row for each pair of domains."
        )
    frames.refuse_missing(table, list(table.columns), "table of neighbours")
    return [column for _, column in table.items()]


def _touching(shapes: Any, key: Key) -> list[pd.Series]:
    """Return the two sides of each pair. A shape touches itself, so every one is named."""
    frame = read_shapes(shapes, key)
    west, _, east, _ = frame.total_bounds
    pairs = frame.sindex.query(frame.geometry, "dwithin", distance=_ROUNDING * (east - west))
    return [labels_of_rows(frame, key, "shapes").iloc[side] for side in pairs]


def read_shapes(shapes: Any, key: Key) -> Any:
    """Return a GeoDataFrame of polygons that has the columns of ``key``."""
    try:
        import geopandas
    except ImportError as error:
        raise InputError(
            "Maps need geopandas (the maps extra). Run: pip install geopandas"
        ) from error
    if isinstance(shapes, str | os.PathLike):
        shapes = _read_json(as_path(shapes))
    if isinstance(shapes, Mapping):
        shapes = _from_geojson(shapes, geopandas)
    if not isinstance(shapes, geopandas.GeoDataFrame):
        raise InputError(
            f"shapes must be GeoJSON (a path or a dict) or a GeoDataFrame, not "
            f"{type(shapes).__name__}. Read other formats with geopandas.read_file."
        )
    for name in columns_of(key):
        if name not in shapes.columns and name in shapes.index.names:
            shapes = shapes.reset_index()
        if name not in shapes.columns:
            known = shapes.columns.drop(shapes.geometry.name)
            raise InputError(
                f"The shapes have no property {name!r}; name the one with the domain codes with "
                f"key=. {suggestion(str(name), known)}"
            )
    frame = shapes[shapes.geom_type.isin(["Polygon", "MultiPolygon", "GeometryCollection"])]
    frame = frame[~frame.is_empty]
    if frame.empty:
        raise InputError("The shapes hold no polygons. Pass the boundaries of the domains.")
    return frame.reset_index(drop=True)


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}. Check the path.") from error
    except ValueError as error:
        raise InputError(
            f"'{path}' is not GeoJSON ({error}). Read other formats with geopandas.read_file."
        ) from error


def _from_geojson(collection: Mapping[str, Any], geopandas: Any) -> Any:
    from shapely.errors import ShapelyError

    try:
        features = [
            {**item, "properties": {"id": item.get("id"), **(item.get("properties") or {})}}
            for item in collection["features"]
        ]
        frame = geopandas.GeoDataFrame.from_features(features).dropna(axis=1, how="all")
        south, north = frame.total_bounds[[1, 3]]
    except (KeyError, TypeError, ValueError, AttributeError, ShapelyError) as error:
        raise InputError(
            f"The shapes are not a GeoJSON FeatureCollection of polygons ({error!r}). Export "
            "them as one, or read them with geopandas.read_file."
        ) from error
    # GeoJSON should be in degrees, but older files hold projected coordinates.
    return frame.set_crs(4326) if south >= -90 and north <= 90 else frame
