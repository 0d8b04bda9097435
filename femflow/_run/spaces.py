"""The geometry of a run, from ``solve``'s periodic boundaries, ``symmetry`` and ``storage``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._errors import InputError
from .._functions import Names
from .._geometry import paired_sides, periodic
from .._geometry.domain import Domain
from .._geometry.periodic import Joins, Motion
from .._geometry.walls import WALL
from .._raster import Raster
from .._space.geometry import SYMMETRIES, Geometry
from .._space.rasters import at_nodes_of_cells, means_in
from .._terms.boundary import OpenBoundary, Periodic, Value
from .._terms.mobility import Mobility
from .._terms.system import System
from . import rasters


def joins_of(domain: Domain, boundary: Any, origin: Array) -> Joins | None:
    """Give the joins between periodic sides, or None if there are none.

    A scikit-fem mesh that is periodic is always joined, whatever ``boundary`` says.
    """
    grid = domain.grid
    all_periodic = isinstance(boundary, str) and boundary == "periodic"
    conditions = boundary if isinstance(boundary, Mapping) else {}
    partners = {
        name: entry.other for name, entry in conditions.items() if isinstance(entry, Periodic)
    }
    if (all_periodic or partners) and grid.cell_dim < grid.point_dim:
        raise InputError("boundary is periodic, but the mesh is a surface or a curve. Close it up.")
    pairs = [
        _named_pair(domain, conditions, name, partner, origin) for name, partner in partners.items()
    ]
    if domain.is_periodic or all_periodic:
        pairs += [
            paired_sides.paired_nodes(grid, sides - origin) for sides in domain.periodic_sides
        ]
    if all_periodic and not domain.periodic_sides:
        pairs += [_opposite_sides(domain, axis, origin) for axis in range(grid.cell_dim)]
    return periodic.joined(grid, pairs) if pairs else None


def _named_pair(
    domain: Domain, conditions: Mapping[str, Any], first: str, second: str, origin: Array
) -> tuple[Motion, Array]:
    """Give the motion from one named side to another, and their pairs of nodes, (2, n)."""
    partner = conditions.get(second, Periodic(first))
    if str(first) == second or not (isinstance(partner, Periodic) and partner.other == str(first)):
        raise InputError(
            f"The boundary {first!r} is joined to {second!r}, which is {partner!r}. Join two "
            "different sides, and give the second no condition of its own."
        )
    sides = [domain.named(name)[domain.facets.outer] for name in (first, second)]
    return periodic.paired(domain.grid, sides[0], sides[1], f"{first!r} and {second!r}", origin)


def _opposite_sides(domain: Domain, axis: int, origin: Array) -> tuple[Motion, Array]:
    """Give the motion between the two flat sides across ``axis``, and their pairs of nodes."""
    x = domain.grid.points[domain.grid.boundary, axis]
    low, high = ((np.abs(x - end) <= 1e-9 * np.ptp(x)).all(axis=1) for end in (x.min(), x.max()))
    if not (low.any() and high.any()):
        raise InputError(
            f'boundary is "periodic", but the mesh has no pairs of its own, and no flat sides '
            f'across x[{axis}]. Name the sides to join: boundary={{"left": ff.Periodic("right")}}.'
        )
    return periodic.paired(domain.grid, low, high, f"across x[{axis}]", origin)


def check_symmetry(symmetry: Any, domain: Domain, origin: Array) -> None:
    """Raise InputError if the mesh has the wrong dimension for the symmetry, or negative radii."""
    if symmetry is None:
        return
    grid = domain.grid
    dims = SYMMETRIES[_checks.choice("symmetry", symmetry, SYMMETRIES)].dims
    if grid.cell_dim not in dims or grid.point_dim != grid.cell_dim:
        raise InputError(
            f"symmetry is {symmetry!r}, but the mesh has {grid.point_dim} coordinates. Give an "
            f"interval of radii{', or a mesh in (r, z)' if 2 in dims else ''}."
        )
    r = grid.points[:, 0] + origin[0]
    if r.min() < -1e-12 * np.ptp(r):
        raise InputError(
            f"symmetry is {symmetry!r}, so x[0] is a radius, but the mesh reaches {r.min():g}. "
            "Mesh only the part where it is 0 or more."
        )


def check_axis(open_boundaries: list[OpenBoundary], domain: Domain, origin: Array) -> None:
    """Refuse a condition that holds only on the axis, which has no area for mass to cross."""
    for facets, condition in open_boundaries:
        parts = filter(None, (condition.species or {"": condition}).values())
        is_closed = all(
            not isinstance(part, Value) and part.function.constant and not part.function.given
            for part in parts
        )
        if not is_closed and _is_on_axis(domain.facets.nodes[facets], domain, origin).all():
            raise InputError(
                f"A boundary is {condition!r}, but it lies on the axis, at r = 0, where there is "
                "no area for mass to cross. Leave it out; for a thin well, start the mesh at its "
                "radius."
            )


def _is_on_axis(simplices: Array, domain: Domain, origin: Array) -> Array:
    """Say whether all the nodes of each of these facets are at r = 0."""
    r = domain.grid.points[:, 0] + origin[0]
    return r[simplices].max(axis=1) <= 1e-12 * r.max()


def with_wall_on_axis(kinds: Array, domain: Domain, origin: Array) -> Array:
    """Give the outer facets' ``kinds``, with those on the axis made walls.

    No mass crosses the axis, and the support has no edge there.
    """
    on_axis = _is_on_axis(domain.grid.boundary, domain, origin)
    return np.where(on_axis, WALL, kinds).astype(kinds.dtype)


def with_storage(geometry: Geometry, storage: Any) -> Geometry:
    """Give the geometry with the storage factor S.

    S has one value in each cell. At a higher degree, a function gives one at each of a cell's
    nodes. A raster's values are such that each cell has the room that its pixels have.
    """
    if storage is None:
        return geometry
    if isinstance(storage, Raster):
        rasters.check(storage, "The storage", geometry, "positive")
        if geometry.degree > 1:
            return replace(geometry, storage=at_nodes_of_cells(storage, geometry.space))
        if not geometry.is_embedded:
            return replace(geometry, storage=means_in(storage, geometry.space).means[:, None])
    if not callable(storage):
        for value in storage.values() if isinstance(storage, Mapping) else [storage]:
            _require_positive(_checks.real_array("storage", value))
    factor = Mobility.of(storage, geometry.domain, "storage", plain=True)
    space = geometry.space
    if factor.table is None:
        nodes = space.element.nodes  # S is sampled just inside each cell, as it may jump
        centre = np.full((1, nodes.shape[1]), 1 / nodes.shape[1])
        local = centre if space.degree == 1 else nodes + 1e-9 * (centre - nodes)
        values = factor.function.bound(Names())(space.for_users(space.places(local)), 0.0)
    else:
        values = np.broadcast_to(factor.table, (len(space.measure), *factor.table.shape[1:]))
    if values.ndim > 1:
        raise InputError("storage is a matrix. Give one number for each cell or each point.")
    return replace(geometry, storage=_require_positive(values).reshape(len(space.measure), -1))


def _require_positive(values: Array) -> Array:
    """Give a copy of the storage's ``values``, or raise InputError unless all are positive."""
    if not (values > 0).all():
        raise InputError(
            f"storage has the value {values.min():g}, but it is the room that there is for mass. "
            "Give positive values, and leave solid parts out of the mesh."
        )
    return values.copy()


def check_terms(geometry: Geometry, system: System, traced: bool) -> None:
    """Raise InputError for terms or tracers that this geometry cannot be combined with."""
    grid, joins = geometry.domain.grid, geometry.joins
    if joins:
        _check_joined_sides(geometry, joins, system)
    if geometry.degree > 1 and any(equation.has_gradient_mobility for equation in system):
        raise InputError(
            f"degree is {geometry.degree}, but the mobility depends on grad_rho, which is taken as "
            "constant in each cell. Give degree=1, and refine the mesh or give an accuracy."
        )
    if any(equation.interactions for equation in system):
        if geometry.symmetry:
            raise InputError(
                f"symmetry is {geometry.symmetry!r}, but an Interaction's kernel would have to be "
                "averaged round the axis. Mesh the whole body; for Newton's kernel, use a Field."
            )
        if joins and not (np.count_nonzero(_cleaned(joins.periods), axis=1) == 1).all():
            raise InputError(
                "An Interaction takes the nearest image only where each period lies along an "
                "axis, and these sides are turned or skewed. Mesh the whole domain, or a box."
            )
    if traced and ((joins and joins.turns) or grid.cell_dim == 1 < grid.point_dim):
        raise InputError(
            "tracers cannot cross a junction of lines, where the flow divides, or sides that are "
            "joined by a turn. Leave them out, or mesh the whole ring."
        )


def _check_joined_sides(geometry: Geometry, joins: Joins, system: System) -> None:
    """Refuse sides that are joined across radii, and a field's condition on joined sides alone."""
    domain, unknowns = geometry.domain, joins.unknown_of_node
    r = domain.grid.points[:, 0] + geometry.origin[0]
    mean = (np.bincount(unknowns, r) / np.bincount(unknowns))[unknowns]
    if geometry.symmetry and np.abs(r - mean).max() > 1e-6 * np.ptp(r):
        first, last = r[unknowns == unknowns[np.abs(r - mean).argmax()]][[0, -1]]
        raise InputError(
            f"The periodic boundary joins the radius {first:g} to {last:g}, but with symmetry="
            f"{geometry.symmetry!r} those are shells of different areas. Leave the symmetry out, "
            'or in (r, z) join only the ends: boundary={"bottom": ff.Periodic("top")}.'
        )
    is_joined = domain.facets.outer & (geometry.space.twin[domain.facets.sides] >= 0)
    for field in system.field_equations:
        for name, sides, function, _ in field.conditions:
            if name is not None and is_joined[sides].all():
                raise InputError(
                    f"{function.name} is given on {name!r}, but that side is periodic, and so is "
                    "no boundary. Leave it out; for a uniform pull round the ring, use ff.Drift."
                )


def _cleaned(periods: Array) -> Array:
    """Give the periods (k, d), with the components that are only rounding set to 0."""
    return np.where(
        np.abs(periods) <= 1e-7 * np.abs(periods).max(axis=1, keepdims=True), 0, periods
    )
