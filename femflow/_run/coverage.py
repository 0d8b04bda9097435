"""Whether a new mesh covers the mass of an earlier run.

Two meshes of one curved body cut different slivers off it. Mass in such a sliver counts as covered.
"""

import numpy as np

from .._compiled import Array
from .._density.snapshot import Snapshot
from .._errors import InputError
from .._geometry import nearest, simplex
from .._geometry.domain import Domain
from .._geometry.grid import Grid
from .._geometry.search import Locator
from .._geometry.walls import WALL
from .._space.geometry import Geometry

_LEFT_OUT = 1e-6  # the share of the mass that may lie off the mesh, as a faint tail does
_OFF_A_SURFACE = 0.25  # two meshes of one surface are at most this far apart, in their cells


def sliver_depth(geometry: Geometry) -> float:
    """Give how far from a geometry's mesh another mesh of the same body may reach."""
    grid = geometry.domain.grid
    if geometry.is_embedded:
        return _OFF_A_SURFACE * float(simplex.edge_length(grid.volumes.max(), grid.cell_dim))
    walled = Geometry(geometry.domain, geometry.origin, np.full(len(grid.boundary), WALL))
    return 2 * float(walled.walls(None).bulge.max(initial=0))


def offsets_to(grid: Grid, points: Array) -> Array:
    """Give the shortest vector from each of the ``points`` (n, d) to the mesh. It is 0 within."""
    if grid.cell_dim < grid.point_dim:
        return nearest.among(grid.points[grid.cells], points)[1]
    offsets = np.zeros_like(points)
    is_off = Locator(grid.points, grid.cells)(points)[0] < 0
    offsets[is_off] = nearest.among(grid.points[grid.boundary], points[is_off])[1]
    return offsets


def check_covered(snapshot: Snapshot, domain: Domain, origin: Array) -> None:
    """Raise InputError if the ``snapshot`` has mass off the ``domain``, which has this origin."""
    places, masses = snapshot.particles()
    places, masses = places[masses > 0], masses[masses > 0]
    grid, old, shift = domain.grid, snapshot.geometry, snapshot.origin - origin
    new = Geometry(domain, origin, np.full(len(grid.boundary), WALL))
    rounding = 1e-9 * np.ptp(grid.points, axis=0).max() + 8 * np.spacing(np.abs(origin).max())
    is_off = np.linalg.norm(offsets_to(grid, places + shift), axis=1) > rounding
    allowed = _LEFT_OUT * masses.sum()
    if masses[is_off].sum() <= allowed:
        return
    places, left_out, depth = places[is_off], masses[is_off], sliver_depth(new) + rounding
    if old.is_walled:  # a moving or a bent cell may reach past the facets of its own domain
        places, depth = places + offsets_to(old.domain.grid, places), depth + sliver_depth(old)
    left_out = left_out * (np.linalg.norm(offsets_to(grid, places + shift), axis=1) > depth)
    if left_out.sum() > allowed:
        raise InputError(
            f"density is a state that has {100 * left_out.sum() / masses.sum():.2g}% of its mass "
            f"outside the mesh, as near {old.place(places[left_out.argmax()])}, and that mass "
            'would be lost. Give a mesh that covers it; with boundary="free", give state.mesh. To '
            "cut that mass off and start the clock at 0, give density=state.density_at."
        )
