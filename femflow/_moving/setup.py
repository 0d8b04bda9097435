"""What all the moving meshes of one run share."""

from dataclasses import dataclass

from .._compiled import Array
from .._density.reference import ReferenceDensity
from .._density.sampling import Density
from .._density.snapshot import MovedSnapshot
from .._density.start import Start
from .._density.tracers import Seeds
from .._geometry.walls import Walls
from .._space.geometry import Geometry
from .._stepping.schemes import Scheme
from .._terms.equation import Equation
from .contact import Contact
from .drop.remesher import DropRemesher
from .regularizer import Regularizer
from .remesh.grading import Grading
from .remesh.monitor import Finding
from .remesh.remesher import Remesher
from .tracers import MovingTracers

_RISEN = 1.5  # a peak is followed from this multiple of the run's scale of density


@dataclass(frozen=True)
class MovingOptions:
    """The user's options for the moving mesh, and the two cases in which it is to give up.

    The run sets ``stops_at_fault`` and ``stops_at_rise`` where it has a fixed mesh that would do
    better. The moving mesh then raises ``Stuck``, and leaves the choice of the next mesh to the
    run.
    """

    scheme: Scheme
    regularizer: Regularizer
    remesh: bool
    max_nodes: int
    weak: bool  # whether scikit-fem assembles every term
    stops_at_fault: bool  # whether to give up, rather than make a new mesh
    stops_at_rise: bool  # whether to give up, rather than warn, if a new mesh raises the energy
    follows_peaks: bool = False  # whether to grade the mesh towards each peak that grows
    follows_holes: bool = False  # whether to grade a mesh of radii towards a hole that closes

    def peak_level(self, equation: Equation) -> float | None:
        """Give the density above which a peak is followed, or None if none is."""
        return _RISEN * equation.scales.density if self.follows_peaks else None


class MovingSetup:
    """The ``equation`` on a ``geometry`` with these ``walls``, and any tracers' ``seeds``.

    All of them are in the coordinates in which the nodes move. Here those are the user's own, so
    the conversions below change nothing. ``RadialSetup`` uses the volume coordinate instead.
    """

    def __init__(
        self,
        geometry: Geometry,
        walls: Walls,
        equation: Equation,
        options: MovingOptions,
        seeds: Seeds | None,
    ) -> None:
        self.geometry, self.walls, self.equation, self.options = geometry, walls, equation, options
        kind = DropRemesher if equation.gamma else Remesher
        self.remesher = kind(
            geometry.domain, walls, options.max_nodes, equation.fills_domain, self._grading()
        )
        self.tracers = None if seeds is None else MovingTracers(seeds, walls)

    def _grading(self) -> Grading:
        """Give the grading of new meshes towards the peaks that are followed."""
        level = self.options.peak_level(self.equation)
        return Grading(self.walls.grid.cell_dim, self.options.max_nodes, level)

    def first_contact(self) -> Contact:
        """Give the contact of the domain's own mesh with the walls."""
        return Contact.filling(self.walls)

    def initial(self, start: Start) -> tuple[ReferenceDensity, Density | None]:
        """Give the user's initial density on the domain's mesh, and its function if it has one."""
        return start.rho0, start.function

    def shown(self, snapshot: MovedSnapshot) -> MovedSnapshot:
        """Give a ``snapshot`` of the moving mesh in the user's coordinates."""
        return snapshot

    def place(self, point: Array) -> str:
        """Give a ``point`` in the user's coordinates, for a message."""
        return self.geometry.place(point)

    def describe(self, finding: Finding) -> str:
        """Say what fault the mesh has, and where."""
        return f"{finding.fault} near {self.place(finding.where)}"
