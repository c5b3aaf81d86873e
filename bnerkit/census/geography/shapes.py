"""Read the domains' boundaries, for maps and for `adjacency`.

geopandas is an optional dependency, so it is imported only when shapes are really given.
"""

from __future__ import annotations

import codecs
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from ...errors import InputError, listing, suggestion
from ...files.paths import as_path
from ...survey.keys import Key, columns_of

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

GeoJson: TypeAlias = Mapping[str, Any]
Shapes: TypeAlias = "GeoDataFrame | GeoJson | str | os.PathLike[str]"

# A shape file, plain or zipped, a GeoPackage and FlatGeobuf. Any other file should be GeoJSON.
_GEOPANDAS_SUFFIXES = (".shp", ".zip", ".gpkg", ".fgb")
_JSON_SUFFIXES = (".json", ".geojson")
_WITH_AREA = ["Polygon", "MultiPolygon", "GeometryCollection"]
_DEGREES = 4326  # the EPSG code of longitude and latitude


def are_shapes(source: object) -> bool:
    """Tell shapes, or the `Path` of some, from neighbours that are listed."""
    if isinstance(source, Path):
        has_suffix = source.suffix.lower() in (*_GEOPANDAS_SUFFIXES, *_JSON_SUFFIXES)
        return has_suffix or _begins_as_json(source)
    if isinstance(source, Mapping):
        return "features" in source or isinstance(source.get("type"), str)
    return hasattr(source, "sindex")


def _begins_as_json(path: Path) -> bool:
    """Say whether a file opens with a brace, as GeoJSON does under any suffix."""
    try:
        with path.open("rb") as file:
            start = file.peek()
    except OSError:
        return False  # the reader of tables will say what is wrong
    return start.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"{")


def read_shapes(shapes: object, key: Key) -> GeoDataFrame:
    """Return the polygons among some `Shapes`, as a table that has the columns named by ``key``."""
    try:
        import geopandas
    except ImportError as error:
        raise InputError(
            "Maps need geopandas (the maps extra). Run: pip install geopandas"
        ) from error
    if isinstance(shapes, str | os.PathLike):
        path = as_path(shapes)
        is_for_geopandas = path.suffix.lower() in _GEOPANDAS_SUFFIXES
        shapes = _read_only_layer(path) if is_for_geopandas else _read_json(path)
    if isinstance(shapes, Mapping):
        shapes = _from_geojson(shapes)
    if not isinstance(shapes, geopandas.GeoDataFrame):
        raise InputError(
            f"shapes must be a path, GeoJSON as a dict, or a GeoDataFrame, not "
            f"{type(shapes).__name__}. Read other formats with geopandas.read_file."
        )

    frame = _with_key_columns(shapes, key)
    polygons = frame[frame.geom_type.isin(_WITH_AREA) & ~frame.is_empty]
    if polygons.empty:
        raise InputError("The shapes hold no polygons. Pass the boundaries of the domains.")
    return polygons.reset_index(drop=True)


def _with_key_columns(frame: GeoDataFrame, key: Key) -> GeoDataFrame:
    """Require the columns that hold the domain codes. They may be in the table's index."""
    for name in columns_of(key):
        if name not in frame.columns and name in frame.index.names:
            frame = frame.reset_index()
        if name not in frame.columns:
            properties = frame.columns.drop(frame.geometry.name)
            raise InputError(
                f"The shapes have no property {name!r}; name the one with the domain codes with "
                f"key=. {suggestion(str(name), properties)}"
            )
    return frame


def _read_only_layer(path: Path) -> GeoDataFrame:
    """Read a file such as a shape file. One that holds several maps (layers) is refused."""
    import geopandas

    if not path.is_file():
        raise InputError(f"Cannot read '{path}': there is no such file. Check the path.")
    try:
        layers = geopandas.list_layers(path).dropna(subset="geometry_type")["name"].tolist()
        if len(layers) == 1:
            return geopandas.read_file(path, layer=layers[0])
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"'{path}' cannot be read as shapes ({error}). A .shp file needs its .shx and .dbf "
            "files beside it, and a zip archive needs them at its top level."
        ) from error
    raise InputError(
        f"'{path}' has {len(layers)} layers of shapes ({listing(layers)}). Read the one with the "
        "domains by geopandas.read_file, which takes its name, and pass that."
    )


def _read_json(path: Path) -> GeoJson:
    """Read a file that should hold GeoJSON."""
    try:
        return json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}. Check the path.") from error
    except ValueError as error:
        raise InputError(
            f"'{path}' is not GeoJSON ({error}), nor named as a shape file is "
            f"({listing(_GEOPANDAS_SUFFIXES)}). Read other formats with geopandas.read_file."
        ) from error


def _from_geojson(collection: GeoJson) -> GeoDataFrame:
    """Turn a GeoJSON FeatureCollection into a table, in which each feature's id is a column."""
    import geopandas
    from shapely.errors import ShapelyError

    try:
        features = []
        for feature in collection["features"]:
            properties = {"id": feature.get("id"), **(feature.get("properties") or {})}
            features.append({**feature, "properties": properties})
        frame = geopandas.GeoDataFrame.from_features(features).dropna(axis=1, how="all")
        _, south, _, north = frame.total_bounds
    except (KeyError, TypeError, ValueError, AttributeError, ShapelyError) as error:
        raise InputError(
            f"The shapes are not a GeoJSON FeatureCollection of polygons ({error!r}). Export "
            "them as one, or read them with geopandas.read_file."
        ) from error
    # GeoJSON should be in degrees, but older files hold projected coordinates.
    is_in_degrees = south >= -90 and north <= 90
    return frame.set_crs(_DEGREES) if is_in_degrees else frame
