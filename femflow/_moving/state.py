"""The unknown of the flow map on one mesh, with all that has been evaluated there."""

from typing import NamedTuple

from .._compiled import Array
from .._density.reference import ReferenceDensity
from .._terms.drift import velocity
from .._terms.equation import Equation
from .contact import Contact, WallFrames
from .energy import DiscreteEnergy, Load
from .flowmap import Deformation, FlowMap
from .metric import Metric
from .regularizer import SPRING_MARGIN


class Variation(NamedTuple):
    """How sources and a varying mobility have changed the functionals since the mesh was made.

    Each cell's mass has been multiplied by its ``growth``, unless that is None. The mobility is
    taken with the nodes at ``x``, at the time ``t``. ``shares`` has the species' shares of the
    cells after that growth, if there are several.
    """

    growth: Array | None
    x: Array
    t: float
    shares: Array | None = None


class Functionals(NamedTuple):
    """The ``energy`` and the ``metric`` of the gradient flow, as functions of the nodes' positions.

    Both belong to one ``flow``. ``variation`` is None if they never change on this mesh.
    """

    flow: FlowMap
    energy: DiscreteEnergy
    metric: Metric
    variation: Variation | None


class MapState(NamedTuple):
    """The moving mesh's unknown, with what has been evaluated there.

    ``at`` has the nodes' positions and the cells' geometry, ``load`` has the energy and its
    gradient, and ``contact`` says which nodes the walls hold.
    """

    at: Deformation
    load: Load
    contact: Contact
    functionals: Functionals
    drift: Array | float  # b, at the nodes
    radius: float  # the length that the nodes' moves are measured against
    produced: float  # the mass that sources have added since t = 0
    frames: WallFrames | None = None  # the walls' directions, from the step that has led here
    source_error: float = 0.0  # the local error of the sources' integration in that step

    @property
    def flow(self) -> FlowMap:
        return self.functionals.flow

    @property
    def rho0(self) -> ReferenceDensity:
        return self.functionals.flow.rho0


class StoredMap(NamedTuple):
    """The arrays from which a ``MapState`` is rebuilt.

    ρ₀ and the nodes' positions are not among them, as the stored frame has those.
    """

    held: Array  # the nodes on walls, with their ``sites`` there and whether they are ``pinned``
    sites: Array
    pinned: Array
    produced: float
    variation: Variation | None = None
    first_scale: Array | None = None  # the scale of ρ₀'s profile in each cell, before any growth
    drag: Array | None = None  # the matrix of a regularizer that is the user's own form
    spring: Array | None = None  # the matrix of the springs on the map
    spring_margin: float = SPRING_MARGIN  # scales the walls' springs, if none are stored
    first_shares: Array | None = None  # the species' shares of the cells, before any growth


def drift_at(equation: Equation, flow: FlowMap, x: Array, t: float) -> Array | float:
    """Give the drift b at nodes that are at ``x``, or 0 if there is none."""
    if not equation.drifts:
        return 0.0
    return velocity(equation.drifts, x + flow.rho0.origin, t)
