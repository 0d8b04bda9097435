"""The outlines of the regions that users bring: shapely's polygons, and the pixels of a raster."""

from typing import Any

import numpy as np
import shapely

from .._compiled import Array
from .._errors import InputError
from .._raster import Raster
from . import stairs
from .rings import Rings

_PARTED = 1e-7  # the share of a region's width by which rings that touch are drawn apart


def outline(geometry: Any) -> Rings:
    """Give the rings round a user's region, which lies to their left. No two of them touch."""
    if isinstance(geometry, Raster):
        return _of_raster(geometry)
    shape = _union(geometry)
    rings = _of_shape(shape)
    if not rings.are_apart:  # they touch at points, through which nothing can flow
        width = np.ptp(rings.points, axis=0).max()
        rings = _of_shape(shape.buffer(-_PARTED * width, join_style="mitre", mitre_limit=1e4))
    return rings


def _of_shape(shape: shapely.Geometry) -> Rings:
    curves = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    rings = Rings.of([shapely.get_coordinates(curve)[:-1] for curve in curves])
    return rings.only(rings.lengths > 1e-12 * np.abs(rings.points).max())


def _union(geometry: Any) -> shapely.Geometry:
    """Give the union of all the polygons in the user's ``geometry``, each of which is checked."""
    parts = [part for part in _parts(geometry) if not part.is_empty]
    polygons = [part for part in parts if isinstance(part, shapely.Polygon)]
    if not polygons:
        found = f"only a {parts[0].geom_type}" if parts else "nothing"
        raise InputError(
            f"The region is empty: {geometry!r:.80} has {found} in it. Give a Polygon or a "
            "MultiPolygon. A line or a point gets an area from its method buffer."
        )
    for polygon in polygons:
        if not polygon.is_valid:
            raise InputError(
                f"The region is not valid: {shapely.is_valid_reason(polygon)}. An outline must not "
                "cross itself, and its holes must lie inside it. List each ring's points in order "
                "round it, or mend the region with shapely.make_valid."
            )
    return shapely.union_all(polygons) if len(polygons) > 1 else polygons[0]


def _parts(geometry: Any) -> list[shapely.Geometry]:
    """Give the single geometries in a shapely geometry, in GeoJSON, or in a list of those."""
    if isinstance(geometry, shapely.geometry.base.BaseMultipartGeometry):
        return _parts(list(geometry.geoms))
    if isinstance(geometry, shapely.Geometry):
        return [geometry]
    geometry = getattr(geometry, "__geo_interface__", geometry)
    if isinstance(geometry, list | tuple):
        return [part for each in geometry for part in _parts(each)]
    if isinstance(geometry, dict):
        for key in ("features", "geometry"):
            if key in geometry:
                return _parts(geometry[key] or [])
        try:
            return _parts(shapely.geometry.shape(geometry))
        except (shapely.errors.ShapelyError, AttributeError, KeyError, TypeError, ValueError):
            pass
    raise InputError(
        f"The region has {geometry!r:.80}, which is no geometry. Give a shapely Polygon or "
        "MultiPolygon, GeoJSON as a dict, or ff.Raster(mask, extent) for an array of pixels. For a "
        "list of points, use shapes.polygon."
    )


def _of_raster(raster: Raster) -> Rings:
    pixels = raster.pixels
    mask = _true_pixels(raster)
    # The outline is traced with both axes rising, so that the region is to its left on the map.
    mask = np.flip(mask, tuple(1 - np.flatnonzero(pixels.step < 0)))
    rings = stairs.outline(mask)
    low, high = np.sort(np.reshape(raster.extent, (2, 2)), axis=1).T
    share = rings.points / pixels.counts
    return rings.at(np.where(share == 1, high, low + share * (high - low)))


def _true_pixels(raster: Raster) -> Array:
    """Say which pixels are in the region. Those with no data are not."""
    values = raster.pixels.values
    if values.ndim != 2:
        raise InputError(f"{raster!r} is {values.ndim}D. A region needs a 2D raster.")
    mask = np.isfinite(values) & (values != 0)
    if not mask.any():
        raise InputError(
            f"The region is empty: {raster!r} has no true pixel. Check the threshold that made it."
        )
    levels = values[mask]
    if levels.min() != levels.max():
        raise InputError(
            f"{raster!r} has values from {levels.min():g} to {levels.max():g}, so it is not clear "
            "which pixels are true. Give a mask, such as ff.Raster(values > threshold, extent), or "
            "np.isfinite(values) for all the pixels that have data."
        )
    return mask
