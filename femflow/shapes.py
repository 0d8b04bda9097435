"""Meshes of simple domains. Each function returns a scikit-fem mesh with named boundaries.

``size`` is the edge length: a number, or in 2D also a function of position, ``size(x)`` with
``x`` of shape (2, n). A shape may have at most 20 million cells.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from scipy.spatial import ConvexHull, cKDTree

from . import _checks
from ._compiled import Array
from ._errors import InputError
from ._geometry import curves, lattice, regions
from ._geometry.domain import Mesh, clean, to_skfem
from ._geometry.grid import Grid, connect
from ._geometry.thinning import thinned
from ._geometry.triangulate import Size, limit_cells, triangulate
from ._raster import Raster

__all__ = ["annulus", "ball", "box", "disc", "interval", "polygon", "rectangle", "region", "sphere"]

Point = Sequence[float] | Array
Outline = Sequence[Sequence[float]] | Array
SizeLike = float | Callable[[Array], Any]

_FINEST_DETAIL = 0.1  # a region's edges that are shorter than this share of a cell may be merged
_SIDES = {
    1: ["left", "right"],
    2: ["left", "right", "bottom", "top"],
    3: ["left", "right", "front", "back", "bottom", "top"],
}


def interval(a: float, b: float, cells: int) -> Mesh:
    """Mesh the interval [a, b] with equal cells. Its boundaries are ``left`` and ``right``.

    >>> ff.shapes.interval(0, 1, 2).p.tolist()
    [[0.0, 0.5, 1.0]]
    """
    a = _checks.number("a", a)
    b = _checks.number("b", b, above=a)
    cells = _checks.whole_number("cells", cells, 1)
    limit_cells(cells)
    pairs = np.arange(cells)[:, None] + [0, 1]
    return _with_sides(clean(np.linspace(a, b, cells + 1)[:, None], pairs, {}).grid)


def polygon(outline: Outline, holes: Sequence[Outline] = (), *, size: SizeLike) -> Mesh:
    """Mesh a polygon with holes. The outline and each hole are lists of points (x, y).

    The boundaries are ``outline``, ``hole0``, ``hole1`` and so on.

    >>> sorted(ff.shapes.polygon([(0, 0), (1, 0), (0, 1)], size=0.2).boundaries)
    ['outline']
    """
    rings = [_ring("outline", outline), *(_ring(f"hole {k}", h) for k, h in enumerate(holes))]
    shape = shapely.Polygon(rings[0], rings[1:])
    if not shape.is_valid or not shapely.MultiLineString(list(shapely.get_rings(shape))).is_simple:
        reason = "Rings touch" if shape.is_valid else shapely.is_valid_reason(shape)
        raise InputError(
            f"The polygon is not valid: {reason}. The outline must not cross itself, and holes "
            "must lie inside it and apart. List each ring's points in order round it."
        )
    origin = rings[0].mean(axis=0)
    sizes = _sizes(size, origin, shape)
    names = ["outline", *(f"hole{k}" for k in range(len(rings) - 1))]
    return _filled(_divided([ring - origin for ring in rings], sizes), names, sizes, origin)


def region(geometry: Any, *, size: SizeLike) -> Mesh:
    """Mesh a region of a map or an image, which may have holes and several pieces.

    ``geometry`` is a shapely geometry, GeoJSON, a list of those, or a ``Raster`` whose true pixels
    are the region. The stairs of a raster are smoothed, by half a pixel at most. A polygon's points
    are all nodes, but for those that are under a tenth of ``size`` apart, which are thinned.

    The boundaries are ``outline``, and ``hole0``, ``hole1`` and so on. Where the region reaches a
    raster's edge, that part of the outline is also ``left``, ``right``, ``bottom`` or ``top``.
    Several pieces are the subdomains ``piece0``, ``piece1`` and so on, from the largest down.

    >>> import shapely
    >>> lake = shapely.box(0, 0, 4, 3) - shapely.Point(2, 1).buffer(0.5)
    >>> sorted(ff.shapes.region(lake, size=0.3).boundaries)
    ['hole0', 'outline']
    """
    given = regions.outline(geometry)
    origin = given.points.mean(axis=0)
    shape = shapely.build_area(
        shapely.multilinestrings(shapely.linearrings(given.points, indices=given.ring))
    )
    sizes = _sizes(size, origin, shape)
    rings = given.at(given.points - origin)
    spacing = sizes(rings.points)
    if not isinstance(geometry, Raster):
        is_long = rings.lengths >= _FINEST_DETAIL * spacing
        rings = replace(rings, fixed=is_long | is_long[rings.previous])
    is_hole = rings.areas < 0
    names = [f"hole{k}" if hole else "outline" for hole, k in zip(is_hole, is_hole.cumsum() - 1)]
    mesh = _filled(_divided(thinned(rings, spacing).polylines(), sizes), names, sizes, origin)
    if isinstance(geometry, Raster):
        mesh = _with_edges_of(geometry, mesh)
    return _with_pieces(mesh)


def rectangle(lower: Point, upper: Point, *, size: SizeLike) -> Mesh:
    """Mesh the rectangle between the corners ``lower`` and ``upper``, with unstructured triangles.

    Its boundaries are ``left``, ``right``, ``bottom`` and ``top``.

    >>> sorted(ff.shapes.rectangle((0, 0), (2, 1), size=0.5).boundaries)
    ['bottom', 'left', 'right', 'top']
    """
    low, high = _corners(lower, upper, 2)
    (a, b), (c, d) = low, high
    mesh = polygon([(a, b), (c, b), (c, d), (a, d)], size=size)
    points = mesh.p.T.copy()
    for side in (low, high):  # exactly on the sides, so that tests like x[0] == a work
        near = np.abs(points - side) <= 4 * np.spacing(np.abs([low, high]).max(axis=0))
        points = np.where(near, side, points)
    return _with_sides(Grid(points, mesh.t.T))


def disc(radius: float, *, size: SizeLike, center: Point = (0.0, 0.0)) -> Mesh:
    """Mesh a disc. Its boundary is ``outer``.

    >>> sorted(ff.shapes.disc(1, size=lambda x: 0.2 + x[0] ** 2 / 5).boundaries)
    ['outer']
    """
    radius = _checks.number("radius", radius, above=0)
    origin = _point("center", center, 2)
    sizes = _sizes(size, origin, shapely.Point(origin).buffer(radius))
    return _filled([_circle(radius, sizes)], ["outer"], sizes, origin)


def annulus(inner: float, outer: float, *, size: SizeLike, center: Point = (0.0, 0.0)) -> Mesh:
    """Mesh the ring between two radii. Its boundaries are ``inner`` and ``outer``.

    >>> sorted(ff.shapes.annulus(1, 2, size=0.5).boundaries)
    ['inner', 'outer']
    """
    inner = _checks.number("inner", inner, above=0)
    origin = _point("center", center, 2)
    outer = _checks.number("outer", outer, above=inner)
    centre = shapely.Point(origin)
    sizes = _sizes(size, origin, centre.buffer(outer) - centre.buffer(inner))
    rings = [_circle(r, lambda p: np.minimum(sizes(p), outer - inner)) for r in (outer, inner)]
    return _filled(rings, ["outer", "inner"], sizes, origin)


def box(lower: Point, upper: Point, *, size: float) -> Mesh:
    """Mesh the box between the corners ``lower`` and ``upper``, with tetrahedra.

    Its boundaries are ``left`` and ``right`` in x, ``front`` and ``back`` in y, and ``bottom`` and
    ``top`` in z.

    >>> ff.shapes.box((0, 0, 0), (1, 1, 1), size=0.5).p.shape
    (3, 27)
    """
    low, high = _corners(lower, upper, 3)
    counts = np.maximum(1, np.round((high - low) / _checks.number("size", size, above=0)))
    limit_cells(6 * counts.prod())
    points, cells = lattice.cubes([int(count) for count in counts])
    return _with_sides(clean(low * (1 - points) / 2 + high * (1 + points) / 2, cells, {}).grid)


def ball(radius: float, *, size: float, center: Point = (0.0, 0.0, 0.0)) -> Mesh:
    """Mesh a ball with tetrahedra. Its boundary is ``outer``.

    >>> sorted(ff.shapes.ball(1, size=0.5).boundaries)
    ['outer']
    """
    radius = _checks.number("radius", radius, above=0)
    origin = _point("center", center, 3)
    shells = max(2.0, np.round(0.95 * radius / _checks.number("size", size, above=0)))
    limit_cells(48 * shells * shells * shells)
    points, cells = lattice.cubes([2 * int(shells)] * 3)
    grid = clean(origin + radius * lattice.rounded(points), cells, {}).grid
    return to_skfem(grid, {"outer": grid.boundary})


def sphere(radius: float, *, size: float, center: Point = (0.0, 0.0, 0.0)) -> Mesh:
    """Mesh the surface of a ball with triangles in space. It has no boundary.

    The nodes lie on a Fibonacci spiral.

    >>> np.allclose(np.linalg.norm(ff.shapes.sphere(2, size=0.5).p, axis=0), 2)
    True
    """
    radius = _checks.number("radius", radius, above=0)
    origin = _point("center", center, 3)
    ratio = radius / _checks.number("size", size, above=0)
    limit_cells(cells := 16 * np.pi / np.sqrt(3) * ratio * ratio)
    k = np.arange(max(12, int(cells / 2))) + 0.5
    z = 1 - 2 * k / len(k)
    turn = np.pi * (3 - np.sqrt(5)) * k
    points = np.column_stack(
        [np.sqrt(1 - z * z) * [np.cos(turn), np.sin(turn)][i] for i in (0, 1)] + [z]
    )
    points = points[cKDTree(points, 8).indices]  # so that neighbours are numbered together
    triangles = ConvexHull(points).simplices
    inward = np.linalg.det(points[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return to_skfem(
        Grid(origin + radius * points, triangles[np.argsort(triangles.min(axis=1))]), {}
    )


def _point(name: str, value: Any, dim: int) -> Array:
    point = _checks.real_array(name, value)
    if point.shape != (dim,) or not np.isfinite(point).all():
        raise InputError(f"{name} is {value!r}. Give {dim} finite coordinates.")
    return point


def _corners(lower: Any, upper: Any, dim: int) -> tuple[Array, Array]:
    low, high = _point("lower", lower, dim), _point("upper", upper, dim)
    if not (low < high).all():
        raise InputError(
            f"lower is {_checks.place(low)} and upper is {_checks.place(high)}. "
            "Each coordinate of upper must be the greater."
        )
    return low, high


def _ring(name: str, value: Any) -> Array:
    """Check a ring of the user's points, and give it as an array (n, 2) without repeats."""
    ring = _checks.real_array(f"The {name}", value)
    if ring.ndim != 2 or ring.shape[1] != 2 or not np.isfinite(ring).all():
        raise InputError(
            f"The {name} has shape {ring.shape} or a point that is not finite. "
            "Give a list of (x, y); holes is a list of such lists."
        )
    if len(ring):  # a repeated point, such as a closing one, counts once
        step = np.linalg.norm(ring - np.roll(ring, -1, axis=0), axis=1)
        ring = ring[step > 1e-12 * step.max()]
    if len(ring) < 3:
        raise InputError(f"The {name} has {len(ring)} different points. Give at least three.")
    return ring


def _sizes(size: SizeLike, origin: Array, shape: shapely.Geometry) -> Size:
    """Give the user's size as a checked function of points that are measured from ``origin``.

    Raise InputError if it would put too many cells in the ``shape``.
    """
    if not callable(size):
        length = _checks.number("size", size, above=0)
        limit_cells(shape.area / (np.sqrt(3) / 4) / length / length)
        return lambda points: np.full(len(points), length)

    def checked(points: Array) -> Array:
        values = _checks.evaluated("size", size, (points + origin).T)
        if values.min() <= 0:
            where = _checks.place(points[values.argmin()] + origin)
            raise InputError(f"size is {values.min():g} at {where}. It must be positive.")
        return values

    (left, low), (right, high) = np.reshape(shape.bounds, (2, 2))
    x, y = np.meshgrid(np.linspace(left, right, 40), np.linspace(low, high, 40))
    inside = np.column_stack([x.ravel(), y.ravel()])[shapely.contains_xy(shape, x, y).ravel()]
    if len(inside):  # half of the shape has cells no larger than the median
        length = np.median(checked(inside - origin))
        limit_cells(shape.area / 2 / (np.sqrt(3) / 4) / length / length)
    return checked


def _circle(radius: float, sizes: Size) -> Array:
    """Give nodes on a circle: at least twelve, so that it is not taken for a polygon."""

    def on_circle(arc: Array) -> Array:
        return radius * np.column_stack([np.cos(arc[:, 0] / radius), np.sin(arc[:, 0] / radius)])

    def spacing(arc: Array) -> Array:
        return np.minimum(sizes(on_circle(arc)), np.pi * radius / 6)

    return on_circle(curves.divide(np.array([[0], [2 * np.pi * radius]]), spacing))


def _divided(rings: list[Array], sizes: Size) -> list[Array]:
    """Give the nodes round each of the ``rings``, which are its own points and more between."""
    nodes = [
        np.vstack([curves.divide(side, sizes) for side in np.stack([r, np.roll(r, -1, 0)], axis=1)])
        for r in rings
    ]
    return curves.even_out(nodes, gaps=True)


def _filled(rings: list[Array], names: list[str], sizes: Size, origin: Array) -> Mesh:
    """Mesh the region inside ``rings``, which are measured from ``origin``, and name each ring."""
    grid = triangulate(rings, sizes)
    ring = np.repeat(np.arange(len(rings)), [len(r) for r in rings])[grid.boundary[:, 0]]
    name_of_facet = np.array(names)[ring]
    groups = {name: grid.boundary[name_of_facet == name] for name in dict.fromkeys(names)}
    return to_skfem(grid, groups, grid.points + origin)


def _with_edges_of(raster: Raster, mesh: Mesh) -> Mesh:
    """Give the ``mesh`` with names for the parts of its outline that lie on the raster's edges."""
    outline = mesh.boundaries["outline"]
    ends = mesh.p[:, mesh.facets[:, outline]]
    edges = np.sort(np.reshape(raster.extent, (2, 2)), axis=1).ravel()
    parts = {}
    for k, (name, edge) in enumerate(zip(_SIDES[2], edges)):
        is_on = (np.abs(ends[k // 2] - edge) < 1e-5 * abs(raster.pixels.step[k // 2])).all(axis=0)
        if is_on.any():
            parts[name] = outline[is_on]
    return mesh.with_boundaries(parts)


def _with_pieces(mesh: Mesh) -> Mesh:
    """Give the ``mesh`` with a subdomain for each connected piece, if it has more than one."""
    piece = connect(mesh.nvertices, mesh.t[:2].ravel(), mesh.t[1:].ravel())[mesh.t[0]]
    if not piece.any():
        return mesh
    areas = np.bincount(piece, np.abs(Grid(mesh.p.T - mesh.p[:, 0], mesh.t.T).volumes))
    largest_first = enumerate(np.argsort(-areas, kind="stable"))
    return mesh.with_subdomains({f"piece{k}": np.flatnonzero(piece == p) for k, p in largest_first})


def _with_sides(grid: Grid) -> Mesh:
    """Give the mesh of an interval, rectangle or box, with its sides named by their normals."""
    normals = grid.boundary_normals(grid.points)
    side = 2 * np.abs(normals).argmax(axis=1) + (normals.sum(axis=1) > 0)
    return to_skfem(
        grid, {name: grid.boundary[side == k] for k, name in enumerate(_SIDES[grid.cell_dim])}
    )
