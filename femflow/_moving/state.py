"""The state of the flow map on one mesh."""

from typing import NamedTuple

from .._compiled import Array
from .._density.reference import ReferenceDensity
from .._geometry import simplex
from .._terms.drift import velocity
from .._terms.equation import Equation
from .contact import Contact, WallFrames
from .energy import DiscreteEnergy, Load
from .flowmap import Deformation, FlowMap
from .metric import Metric


class Functionals(NamedTuple):
    """The ``energy`` and the ``metric`` of the gradient flow, as functions of the nodes' positions.

    Only sources, and a mobility that varies, change them. For those, ``cell_metric`` keeps each
    cell's matrix at a mobility of 1.
    """

    flow: FlowMap
    energy: DiscreteEnergy
    metric: Metric
    cell_metric: Array | None

    def updated(
        self, equation: Equation, factors: Array | None, x: Array, t: float
    ) -> "Functionals":
        """With the cells' masses multiplied by ``factors``, and the mobility at ``x`` and ``t``."""
        flow, energy, _, cell_metric = self
        if cell_metric is None:
            return self
        if factors is not None:
            flow, cell_metric = flow.grown(factors), cell_metric * factors[:, None, None]
            energy = energy.regrown(flow)
        return Functionals(flow, energy, metric_at(equation, flow, cell_metric, x, t), cell_metric)


class MapState(NamedTuple):
    """The nodes ``at`` their places, the energy and its gradient there, and the walls' hold."""

    at: Deformation
    load: Load
    contact: Contact
    functionals: Functionals
    drift: Array | float  # b, at the nodes
    frames: WallFrames | None = None  # of the step that has led here
    source_error: float = 0.0  # the local error of the sources' integration in that step
    produced: float = 0.0  # and the mass that they added

    @property
    def flow(self) -> FlowMap:
        return self.functionals.flow

    @property
    def rho0(self) -> ReferenceDensity:
        return self.functionals.flow.rho0


def metric_at(equation: Equation, flow: FlowMap, cell_metric: Array, x: Array, t: float) -> Metric:
    """With the mobility at the centres of the cells, when the nodes are at ``x``."""
    if equation.mobility is None:
        return Metric(flow.pattern, cell_metric, None, flow.drag)
    centres = (x[flow.cells].mean(axis=1) + flow.rho0.origin).T.copy()
    rho = flow.rho0.cell_mass / abs(simplex.volumes(x, flow.cells))
    return Metric(flow.pattern, cell_metric, equation.mobility.at(centres, t, rho), flow.drag)


def drift_at(equation: Equation, flow: FlowMap, x: Array, t: float) -> Array | float:
    """b, at nodes that are at ``x``."""
    if not equation.drift_terms:
        return 0.0
    return velocity(equation.drift_terms, x + flow.rho0.origin, t)
