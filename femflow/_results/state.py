"""The solution at one time."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._density.reference import ReferenceDensity
from .._density.snapshot import NodalSnapshot, Snapshot
from .._errors import InputError, warn
from .._geometry import simplex
from .._geometry.domain import Mesh, to_skfem
from .._geometry.search import Locator

CELL_TYPES = {1: "line", 2: "triangle", 3: "tetra"}


class State:
    """The mesh and the density at time ``t``. Points and vectors have shape (d, n).

    A remeshing starts a new flow map: ``reference`` and ``jacobian`` count from the latest one.
    On a fixed mesh the nodes are at ``reference``, and ``jacobian`` is 1. With several species,
    the density is their sum, and ``state[name]`` is one of them.
    """

    def __init__(self, t: float, energy: float, snapshot: Snapshot) -> None:
        self.t = t
        self.energy = energy
        self._snapshot, self._x = snapshot, snapshot.x

    @property
    def _rho0(self) -> ReferenceDensity:
        return self._snapshot.rho0

    @cached_property
    def mesh(self) -> Mesh:
        """The deformed mesh, as a scikit-fem mesh with its named boundaries."""
        rho0 = self._rho0
        return to_skfem(rho0.grid, rho0.groups, self._x + rho0.origin)

    @property
    def density(self) -> Array:
        """Each cell's mass over its volume."""
        return self._snapshot.density

    @property
    def jacobian(self) -> Array:
        """Each cell's volume over its reference volume."""
        return self._snapshot.volumes / self._rho0.grid.volumes

    @property
    def reference(self) -> Array:
        """Where the nodes started, X."""
        return (self._rho0.grid.points + self._rho0.origin).T

    @property
    def velocity(self) -> Array:
        """The velocity of the mass at the nodes. A moving mesh's nodes have it too."""
        return self._snapshot.velocity.T.copy()

    @property
    def mass(self) -> float:
        return float(self.density @ self._snapshot.volumes)

    @cached_property
    def _locate(self) -> Locator:
        slack = 2 * float(np.spacing(np.abs(self._rho0.origin).max()))
        return Locator(self._x, self._rho0.grid.cells, slack)

    @property
    def species(self) -> tuple[str, ...]:
        """Their names, if the run's energy was a dict."""
        return self._snapshot.names

    def __getitem__(self, name: str) -> "State":
        """One species. Its ``energy`` is still that of them all."""
        place = self.species.index(_checks.choice("species", name, self.species))
        return State(self.t, self.energy, self._snapshot.parts[place])

    def density_at(self, points: Any) -> Array:
        """The density at ``points`` (d, ...): of second order, sharp at fronts, and 0 outside."""
        return self._sample(points, self._snapshot.profile.at, 0.0)

    def field_at(self, name: str, points: Any) -> Array:
        """A field at ``points`` (d, ...). It is NaN outside the mesh."""
        fields = self._snapshot.fields
        values = fields[_checks.choice("field", name, fields)]
        return self._sample(points, partial(self._snapshot.space.evaluate, values), np.nan)

    def _sample(
        self, points: Any, within: Callable[[Array, Array], Array], outside: float
    ) -> Array:
        """Locate the user's ``points``, and evaluate a function ``within`` their cells."""
        points, d = _checks.real_array("points", points), self._x.shape[1]
        if d == 1 and (points.ndim < 2 or len(points) != 1):
            points = points[None]
        if points.ndim == 0 or len(points) != d or not np.isfinite(points).all():
            raise InputError(
                f"points has shape {points.shape} or is not finite. Give finite points of shape "
                f"({d}, ...), with the coordinates along the first axis."
            )
        cell, local = self._locate(points.reshape(d, -1).T - self._rho0.origin)
        return np.where(cell >= 0, within(cell, local), outside).reshape(points.shape[1:])

    def integrate(self, f: Callable[[Array], Any]) -> Any:
        """∫ f ρ. An ``f`` that gives several rows, such as ``lambda x: x``, gives an array."""
        _checks.function("f", f)
        rho0 = self._rho0
        grid = rho0.grid
        rule, weights = simplex.quadrature(grid.cell_dim)
        points = (rule @ self._x[grid.cells] + rho0.origin).reshape(-1, grid.point_dim).T.copy()
        mass = (rho0.profile.samples() * weights * grid.volumes[:, None]).ravel()
        values = _checks.real_array("The result of f", f(points))
        if values.ndim and values.shape[-1] != len(mass):
            raise InputError(
                f"f returned shape {values.shape} for points of shape {points.shape}. "
                "It must return a value for each point."
            )
        total = values @ mass if values.ndim else values * mass.sum()
        return total.item() if total.size == 1 else total

    def flux(self, name: str | None = None) -> float:
        """The rate at which mass enters through the named boundary, or else through all of it."""
        snapshot = self._snapshot
        if name is not None:
            name = _checks.choice("boundary name", str(name), self._rho0.groups)
        if not isinstance(snapshot, NodalSnapshot) or snapshot.inflow is None:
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

    def _fields(self) -> tuple[Array, Array, dict[str, Array], dict[str, Array]]:
        """Points, cells, point fields and cell fields as VTK wants them, with three components."""
        rho0 = self._rho0

        def padded(vectors: Array) -> Array:
            return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))

        point_data = {
            "velocity": padded(self._snapshot.velocity),
            "displacement": padded(self._x - rho0.grid.points),
            **self._snapshot.fields,
        }
        cell_data = {"density": self.density, "jacobian": self.jacobian}
        cell_data |= {name: part.density for name, part in zip(self.species, self._snapshot.parts)}
        return padded(self._x + rho0.origin), rho0.grid.cells, point_data, cell_data

    def to_pyvista(self) -> Any:
        """A ``pyvista.UnstructuredGrid`` with the fields of a frame."""
        import pyvista

        points, cells, point_data, cell_data = self._fields()
        kind = pyvista.CellType[CELL_TYPES[self._x.shape[1]].upper()]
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
    ) -> Any:
        """Draw the density, and give the matplotlib figure. With ``path``, save it there too.

        ``mesh`` adds the cells' edges. In 3D the picture is a cut through the centre of mass,
        across the axis ``normal``. ``vmin`` and ``vmax`` are the ends of the scale. Each species
        and field has a panel, unless ``ax`` is given, or one ``field`` is named.
        """
        from . import pictures

        return pictures.plot_snapshot(
            self.t, self._snapshot, path, mesh, ax, normal, (vmin, vmax), field
        )

    def __repr__(self) -> str:
        return (
            f"State(t={self.t:.6g}, {self._x.shape[1]}D, {len(self._x)} nodes, "
            f"mass={self.mass:.6g}, energy={self.energy:.6g}, peak={self.density.max():.4g})"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (self.t, self.energy, self._snapshot)


def snapshot_of(state: State) -> Snapshot:
    """The mesh and the mass behind a state, which are no part of the users' interface."""
    return state._snapshot
