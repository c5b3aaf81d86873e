"""The geometry that maps need: outlines that matplotlib can fill, and countries in one piece.

A *shape* is a shapely geometry made of polygons. A *ring* is one closed boundary of a polygon:
its outside, or a hole. shapely belongs to the optional ``maps`` extra, so it is imported only
inside the functions that use it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.path import Path
from numpy.typing import NDArray

from ...core.arrays import Array

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from shapely import Geometry

_HALF_EQUATOR = 2e7  # metres
_LONGITUDE_AND_LATITUDE = 4326  # the EPSG code of coordinates in degrees (WGS 84)
_LARGEST_LONGITUDE = 180.001  # with room for rounding
_NARROWEST_GAP = 90  # degrees; a map is cut only at a wider gap than this


def outline(shape: Geometry) -> Path:
    """Return all the rings of a shape as one path that matplotlib can fill.

    geopandas can plot shapes itself, but it would redraw the whole figure at every call.
    """
    import shapely

    # Normalising winds the holes against the outer ring, which keeps them unfilled.
    rings = _rings(shape.normalize())
    paths = [Path(shapely.get_coordinates(ring), closed=True) for ring in rings]
    return Path.make_compound_path(*paths)


def joined_at_180(frame: GeoDataFrame) -> GeoDataFrame:
    """Put a country that lies across longitude 180 into one piece, and leave any other as it is.

    Fiji, say, has longitudes near 180 and near -180, so it would appear at both edges of an
    empty map. Adding 360 to the negative ones brings the parts together. The result is then in
    degrees, even if the shapes were projected.
    """
    import shapely

    in_degrees = _in_degrees_if_it_may_cross(frame)
    if in_degrees is None:
        return frame
    shapes = in_degrees.geometry.to_numpy()
    cut = _longitude_to_cut_at(shapes)
    if cut is None:
        return frame

    def move_western_part(points: Array) -> Array:
        """Add 360 to the longitudes west of the cut. A point is a row (longitude, latitude)."""
        moved = points.copy()
        moved[points[:, 0] < cut, 0] += 360
        return moved

    joined_shapes = shapely.transform(shapes, move_western_part)
    return in_degrees.set_geometry(list(joined_shapes), crs=in_degrees.crs)


def _in_degrees_if_it_may_cross(frame: GeoDataFrame) -> GeoDataFrame | None:
    """Return the shapes in degrees, or None if their bounds rule out a split at longitude 180."""
    west, south, east, north = frame.total_bounds
    if frame.crs is not None and frame.crs.is_projected:
        # A projected map that is split has parts at both edges of the world, so it is very wide.
        metres_per_unit = frame.crs.axis_info[0].unit_conversion_factor
        if (east - west) * metres_per_unit < _HALF_EQUATOR:
            return None
        return frame.to_crs(_LONGITUDE_AND_LATITUDE)
    if max(-west, east) > _LARGEST_LONGITUDE or max(-south, north) > 90:
        return None  # these are not degrees, or they already run on beyond 180
    return frame


def _longitude_to_cut_at(shapes: NDArray[np.object_]) -> float | None:
    """Return the middle of the widest gap between the shapes, if the map is better cut there.

    A *gap* is a range of longitudes without any shape. An ordinary map is in effect cut at the
    gap that runs round the back of the globe. A gap inside the map is a better place only if it
    is wider than that one, and wider than 90 degrees.
    """
    west_ends, east_ends = _longitudes_of_edges(shapes)
    # Sweep from west to east, and keep track of how far east the edges so far have reached.
    order = np.argsort(west_ends)
    west_ends = west_ends[order]
    reached = np.maximum.accumulate(east_ends[order])
    gap_after_edge = np.append(west_ends[1:] - reached[:-1], 0)

    widest = gap_after_edge.argmax()
    gap_round_the_back = 360 - (reached[-1] - west_ends[0])
    if gap_after_edge[widest] > max(_NARROWEST_GAP, gap_round_the_back):
        return reached[widest] + gap_after_edge[widest] / 2
    return None


def _longitudes_of_edges(shapes: NDArray[np.object_]) -> tuple[Array, Array]:
    """Return the western and the eastern longitude of each straight edge of the shapes' rings.

    An edge from 179 to -179 seems to span most of the globe, but really takes the short way across
    longitude 180. Such edges are left out. One that spans the full 360 degrees is kept.
    """
    import shapely

    points, ring_of_point = shapely.get_coordinates(_rings(shapes), return_index=True)
    longitudes = points[:, 0]
    is_edge = ring_of_point[:-1] == ring_of_point[1:]  # two successive points of the same ring
    starts = longitudes[:-1][is_edge]
    ends = longitudes[1:][is_edge]
    west_ends = np.minimum(starts, ends)
    east_ends = np.maximum(starts, ends)
    spans = east_ends - west_ends
    is_kept = (spans <= 180) | (spans >= 360)
    return west_ends[is_kept], east_ends[is_kept]


def _rings(shapes: Geometry | NDArray[np.object_]) -> NDArray[np.object_]:
    """Return the rings of all the polygons in one shape, or in an array of shapes."""
    import shapely

    # A collection can hold multipolygons, so it takes two steps to reach single polygons.
    parts = shapely.get_parts(shapes)
    polygons = shapely.get_parts(parts)
    return shapely.get_rings(polygons)
