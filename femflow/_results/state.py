"""The solution at one time."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._density.snapshot import NodalSnapshot, Snapshot
from .._density.subdomains import cells_named, mass_within, particles_within
from .._errors import InputError, warn
from .._geometry.domain import Mesh, to_skfem

CELL_TYPES = {1: "line", 2: "triangle", 3: "tetra"}


class State:
    """The mesh and the density at time ``t``. Points and vectors have shape (d, n).

    A remeshing starts a new flow map: ``reference`` and ``jacobian`` count from the latest one.
    On a fixed mesh the nodes are at ``reference``, and ``jacobian`` is 1. With several species,
    the density is their sum, and ``state[name]`` is one of them. At a higher degree ``mesh`` is
    still the user's, and arrays are for its nodes and cells.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> final = ff.solve(line, ff.Diffusion(), 2, 1).final
    >>> round(final.mass, 9), round(final.integrate(lambda x: x[0]), 9)
    (2.0, 1.0)

    Attributes:
        t: The time.
        energy: The energy E(ρ). It includes that of a regularizer on the map.
    """

    def __init__(self, t: float, energy: float, snapshot: Snapshot, alone: bool = False) -> None:
        self.t = t
        self.energy = energy
        self._snapshot, self._x = snapshot, snapshot.x
        self._alone = alone  # whether this is one species, taken from a state of several

    @cached_property
    def mesh(self) -> Mesh:
        """The deformed mesh, as a scikit-fem mesh with its named boundaries.

        The user's own fixed mesh keeps its subdomains too. A moving mesh's cells cross them.
        """
        snapshot = self._snapshot
        mesh = to_skfem(snapshot.grid, snapshot.groups, self._x + snapshot.origin)
        domain = snapshot.geometry.domain
        if isinstance(snapshot, NodalSnapshot) and domain.regions:
            mesh._subdomains = {
                name: np.flatnonzero(cells_named(domain, name)).astype(np.int32)
                for name in domain.regions
            }
        mesh._embedded = snapshot.geometry.is_embedded
        return mesh

    @property
    def density(self) -> Array:
        """Each cell's mass over its volume."""
        return self._snapshot.density

    @property
    def jacobian(self) -> Array:
        """Each cell's volume over its reference volume."""
        return self._snapshot.jacobian

    @property
    def reference(self) -> Array:
        """The positions X at which the nodes started, (d, n)."""
        return (self._snapshot.grid.points + self._snapshot.origin).T

    @property
    def velocity(self) -> Array:
        """The velocity of the mass at the nodes. A moving mesh's nodes have it too."""
        return self._snapshot.velocity[self._snapshot.space.unknown_of_node].T.copy()

    @property
    def mass(self) -> float:
        """The total mass."""
        return float(self.density @ self._snapshot.volumes)

    @property
    def species(self) -> tuple[str, ...]:
        """The species' names. There are none unless the run's energy was a dict."""
        return self._snapshot.names

    def __getitem__(self, name: str) -> "State":
        """Give the state of one species. Its ``energy`` is still that of all the species."""
        place = self.species.index(_checks.choice("species", name, self.species))
        return State(self.t, self.energy, self._snapshot.parts[place], alone=True)

    @property
    def tracers(self) -> Any:
        """The run's ``tracers`` where they are now, in the form that they were given, or None."""
        parts = zip(self.species or [""], self._snapshot.parts)
        carried = {name: part.tracers for name, part in parts if part.tracers is not None}
        moved = {name: tracers.seeds.like(tracers.x) for name, tracers in carried.items()}
        if not self._alone and any(tracers.seeds.by_name for tracers in carried.values()):
            return moved
        return next(iter(moved.values()), None)

    def front(self) -> Array:
        """Give points (d, n) on the edge of the support, without those on walls.

        On a fixed mesh they are placed within the cells, where the pressure falls to zero.
        With several species, the result has the points of every species' front.
        """
        return (
            np.vstack([part.front() for part in self._snapshot.parts]) + self._snapshot.origin
        ).T

    def density_at(self, points: Any) -> Array:
        """Give the density at ``points`` (d, ...): in full detail, sharp at fronts, and 0 outside.

        On a surface or a network, it is the density at the nearest point.
        """
        return sampled(self._snapshot, points, self._snapshot.density_in, 0.0)

    def field_at(self, name: str, points: Any) -> Array:
        """Give the field of this ``name`` at ``points`` (d, ...). It is NaN outside the mesh."""
        fields = self._snapshot.fields
        values = fields[_checks.choice("field", name, fields)]
        return sampled(
            self._snapshot, points, partial(self._snapshot.space.evaluate, values), np.nan
        )

    def integrate(self, f: Callable[[Array], Any] | None = None, over: str | None = None) -> Any:
        """Give ∫ f ρ, for a function ``f`` of points (d, n), or without one the mass.

        An ``f`` that gives several rows, such as ``lambda x: x``, gives an array. ``over`` names
        one of the subdomains of the mesh that the run was given, and by default the integral is
        over everything. A subdomain stays where it is while a moving mesh passes through it, and a
        cell that its edge cuts counts only for the part inside. The integral has the weights of
        any storage factor and symmetry, as the mass has.
        """
        if isinstance(f, str):
            raise InputError(
                f"f is {f!r}, but must be a function. For a subdomain, give over={f!r}."
            )
        _checks.function("f", f, optional=True)
        snapshot = self._snapshot
        if f is None:
            return self.mass if over is None else mass_within(snapshot, over)
        places, masses = snapshot.particles() if over is None else particles_within(snapshot, over)
        points, mass = snapshot.space.for_users(places), masses.ravel()
        values = _checks.real_array("The result of f", f(points))
        if values.ndim and values.shape[-1] != len(mass):
            raise InputError(
                f"f returned shape {values.shape} for points of shape {points.shape}. "
                "It must return a value for each point."
            )
        total = values @ mass if values.ndim else values * mass.sum()
        return total.item() if total.size == 1 else total

    def flux(self, name: str | None = None) -> float:
        """Give the rate at which mass enters through the named boundary, or through all of it."""
        snapshot = self._snapshot
        if name is not None:
            name = _checks.choice("boundary name", str(name), snapshot.groups)
        if snapshot.inflow is None:
            return 0.0
        facets = np.s_[:] if name is None else snapshot.geometry.domain.facets.members[name]
        rate = float(snapshot.inflow.rates[facets].sum())
        rounding = float(snapshot.inflow.rounding[facets].sum())
        if rounding > 0.01 * abs(rate):
            warn(
                f"The flux {rate:.3g} is lost in rounding, which is about {rounding:.1g} here: the "
                "species is dense there, and nearly in balance. Take its flux through a "
                "boundary where this species is scarce; in a steady state the two fluxes balance."
            )
        return rate

    def to_pyvista(self) -> Any:
        """Give the state as a ``pyvista.UnstructuredGrid``, with the arrays of a saved frame."""
        import pyvista

        points, cells, point_data, cell_data = frame_arrays(self._snapshot)
        kind = pyvista.CellType[CELL_TYPES[cells.shape[1] - 1].upper()]
        grid = pyvista.UnstructuredGrid({kind: cells.astype(np.int64)}, points)
        grid.point_data.update(point_data)
        grid.cell_data.update(cell_data)
        grid.set_active_scalars("density")
        return grid

    def plot(
        self,
        path: Any = None,
        *,
        mesh: bool = False,
        ax: Any = None,
        normal: Any = "z",
        vmax: float | None = None,
        vmin: float | None = None,
        field: str | None = None,
        tracers: bool = True,
    ) -> Any:
        """Draw the density, and give the matplotlib figure. With ``path``, save it there too.

        ``mesh`` adds the cells' edges. In 3D the picture is a cut through the centre of mass,
        across the axis ``normal``. ``vmin`` and ``vmax`` are the ends of the scale. Each species
        and field has a panel, unless ``ax`` is given, or one ``field`` is named. A run's
        ``tracers`` are drawn over the density.
        """
        from . import pictures

        return pictures.plot_snapshot(
            self.t, self._snapshot, path, mesh, ax, normal, (vmin, vmax), field, tracers
        )

    def __repr__(self) -> str:
        return (
            f"State(t={self.t:.6g}, {self._x.shape[1]}D, {len(self._x)} nodes, "
            f"mass={self.mass:.6g}, energy={self.energy:.6g}, peak={self.density.max():.4g})"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (self.t, self.energy, self._snapshot, self._alone)


def sampled(
    snapshot: Snapshot, points: Any, within: Callable[[Array, Array], Array], outside: float
) -> Array:
    """Locate the user's ``points``, and evaluate a function ``within`` their cells."""
    points, d = _checks.real_array("points", points), snapshot.x.shape[1]
    if d == 1 and (points.ndim < 2 or len(points) != 1):
        points = points[None]
    if points.ndim == 0 or len(points) != d or not np.isfinite(points).all():
        raise InputError(
            f"points has shape {points.shape} or is not finite. Give finite points of shape "
            f"({d}, ...), with the coordinates along the first axis."
        )
    cell, local = snapshot.locate(points.reshape(d, -1).T - snapshot.origin)
    return np.where(cell >= 0, within(cell, local), outside).reshape(points.shape[1:])


def _subdomain_numbers(snapshot: Snapshot, pieces: int) -> Array:
    """Give the index of the subdomain that each cell of a frame is in, or −1 for none.

    The frame has so many ``pieces`` in all, as it may show each cell in several. A cell that has
    moved is in the subdomain where its centre is.
    """
    domain = snapshot.geometry.domain
    numbers = np.full(domain.counts[1], -1, np.int32)
    for number, cells in enumerate(domain.regions.values()):
        numbers[cells] = number
    within = snapshot.domain_cells()
    return np.where(within >= 0, numbers[domain.cells[within]], -1).repeat(pieces // len(within))


def frame_arrays(snapshot: Snapshot) -> tuple[Array, Array, dict[str, Array], dict[str, Array]]:
    """Give a snapshot's points, cells, point data and cell data, as VTK wants them.

    Points and vectors are padded to three components.
    """
    shown = snapshot.shown()

    def padded(vectors: Array) -> Array:
        return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))

    densities: dict[str, Any] = {"density": shown} | dict(zip(shown.names, shown.parts))
    cell_data = {"density": shown.density, "jacobian": shown.jacobian}
    cell_data |= {name: part.density for name, part in zip(shown.names, shown.parts)}
    point_data = {}
    if shown.nodal_density is not None:
        point_data = {name: part.nodal_density for name, part in densities.items()}
    if snapshot.geometry.domain.regions and "subdomain" not in densities:
        cell_data["subdomain"] = _subdomain_numbers(snapshot, len(shown.grid.cells))
    if levels := [part.sharp.level for part in shown.parts if part.sharp]:
        point_data.setdefault("level_set", np.max(levels, axis=0))
    point_data |= {
        "velocity": padded(shown.velocity),
        "displacement": padded(shown.x - shown.grid.points),
        **shown.fields,
    }
    return padded(shown.x + shown.origin), shown.grid.cells, point_data, cell_data


def snapshot_of(state: State) -> Snapshot:
    """Give the mesh and the mass behind a state, which are no part of the users' interface."""
    return state._snapshot
