"""The domains' boundaries, and which domains border which.

Maps need the boundaries, and spatial models need the table of neighbours that `adjacency` makes.
geopandas is an optional dependency, so it is imported only when shapes are really given.
"""

from __future__ import annotations

import json
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import DataWarning, InputError, counted, listing, suggestion, warn
from ..files.paths import as_path
from ..survey import frames
from ..survey.frames import InputTable
from ..survey.keys import Columns, Key, as_key, columns_of, labels_of_rows
from ..survey.labels import match

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

GeoJson: TypeAlias = Mapping[str, Any]
Shapes: TypeAlias = "GeoDataFrame | GeoJson | str | os.PathLike[str]"

# A gap of this share of the map's width is rounding error, and no real gap.
_ROUNDING = 1e-9
_MOST_LISTED = 12  # domains in one warning
_WITH_AREA = ["Polygon", "MultiPolygon", "GeometryCollection"]
_DEGREES = 4326  # the EPSG code of longitude and latitude


class _NamedPairs(NamedTuple):
    """Pairs of neighbours, as the user's codes: ``first[i]`` borders ``second[i]``."""

    first: pd.Series
    second: pd.Series


def adjacency(
    neighbours: InputTable | Sequence[Sequence[Hashable]] | Shapes,
    domains: Iterable[Hashable],
    *,
    key: Columns = "id",
) -> pd.DataFrame:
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
    pairs = _touching_shapes(neighbours, as_key(key, "key")) if is_map else _read_pairs(neighbours)

    first = _positions(pairs.first, labels)
    second = _positions(pairs.second, labels)
    is_link = (first >= 0) & (second >= 0) & (first != second)
    if not is_link.any():
        raise _no_neighbours(pairs, labels, key, is_map=is_map)
    table = np.zeros((len(labels), len(labels)), dtype=int)
    table[first[is_link], second[is_link]] = 1
    table[second[is_link], first[is_link]] = 1

    unnamed_domains = labels.delete(np.r_[first[first >= 0], second[second >= 0]])
    unknown_codes = list(dict.fromkeys([*pairs.first[first < 0], *pairs.second[second < 0]]))
    # A true island is in no pair, so for a table of pairs that alone is no sign of a mistake.
    if len(unnamed_domains) and (is_map or unknown_codes):
        _warn_of_unnamed(unnamed_domains, unknown_codes)
    return pd.DataFrame(table, labels, labels)


def _positions(codes: pd.Series, labels: pd.Index) -> Array:
    """Return the position of each code among the domains' ``labels``, or -1 if it is no domain."""
    code_number, distinct = pd.factorize(codes)
    position = match(pd.Index(np.asarray(distinct)), labels, "the domains and their neighbours")
    # A missing code has the number -1, which picks the -1 that is appended here.
    return np.r_[position, -1][code_number].astype(int)


def _no_neighbours(
    pairs: _NamedPairs, labels: pd.Index, key: Columns, *, is_map: bool
) -> InputError:
    """Return the error for neighbours that link no two of the domains."""
    codes = listing(pd.concat([side.astype(object) for side in pairs]).unique())
    problem = f"No two domains ({listing(labels)}) are neighbours"
    if is_map:
        return InputError(
            f"{problem}; the shapes' {key!r} holds {codes}. Use the domains' codes, name their "
            "property with key=, or give a table of pairs."
        )
    return InputError(f"{problem}; the pairs name {codes}. Use the domains' codes.")


def _warn_of_unnamed(unnamed_domains: pd.Index, unknown_codes: list[Hashable]) -> None:
    """Warn of domains that the neighbours never name, which is often a matter of spelling."""
    message = (
        f"The neighbours do not name {counted(len(unnamed_domains), 'domain')} "
        f"({listing(unnamed_domains, _MOST_LISTED)}), which therefore count as islands."
    )
    if unknown_codes:
        message += f" They do name {listing(unknown_codes, _MOST_LISTED)}, which are not domains."
    warn(f"{message} Check the codes.", DataWarning)


def _read_pairs(neighbours: object) -> _NamedPairs:
    """Read a list of pairs, or a table of two columns."""
    if isinstance(neighbours, list | tuple | np.ndarray):
        neighbours = pd.DataFrame(list(neighbours)).rename(columns=str)
    table = frames.as_frame(neighbours, "table of neighbours")
    if table.shape[1] != 2:
        raise InputError(
            f"The table of neighbours has {counted(table.shape[1], 'column')}. Give it two, with a "
            "row for each pair of domains."
        )
    frames.refuse_missing(table, list(table.columns), "table of neighbours")
    return _NamedPairs(table.iloc[:, 0], table.iloc[:, 1])


def _touching_shapes(shapes: Shapes, key: Key) -> _NamedPairs:
    """Return the pairs of shapes that touch. Each touches itself, so even an island is named."""
    frame = read_shapes(shapes, key)
    west, _, east, _ = frame.total_bounds
    distance = _ROUNDING * (east - west)
    first, second = frame.sindex.query(frame.geometry, "dwithin", distance=distance)
    codes = labels_of_rows(frame, key, "shapes")
    return _NamedPairs(codes.iloc[first], codes.iloc[second])


def read_shapes(shapes: Shapes, key: Key) -> GeoDataFrame:
    """Return the polygons among some shapes, as a table that has the columns named by ``key``."""
    try:
        import geopandas
    except ImportError as error:
        raise InputError(
            "Maps need geopandas (the maps extra). Run: pip install geopandas"
        ) from error
    if isinstance(shapes, str | os.PathLike):
        shapes = _read_json(as_path(shapes))
    if isinstance(shapes, Mapping):
        shapes = _from_geojson(shapes)
    if not isinstance(shapes, geopandas.GeoDataFrame):
        raise InputError(
            f"shapes must be GeoJSON (a path or a dict) or a GeoDataFrame, not "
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


def _read_json(path: Path) -> GeoJson:
    """Read a file that should hold GeoJSON."""
    try:
        return json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}. Check the path.") from error
    except ValueError as error:
        raise InputError(
            f"'{path}' is not GeoJSON ({error}). Read other formats with geopandas.read_file."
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
