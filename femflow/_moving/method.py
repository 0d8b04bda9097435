"""The Lagrangian method: steps of the flow map, and new meshes when they are needed."""

from dataclasses import replace

import numpy as np

from .._density.reference import ReferenceDensity
from .._density.snapshot import MovedSnapshot
from .._density.species import with_species
from .._stepping import integrator
from .._stepping.attempt import raises_energy
from .._stepping.control import Controller
from .._stepping.integrator import Stuck, Unstable
from .._stepping.method import HistoryRow, Method
from .._stepping.rest import Progress, Rest
from .._stepping.state import RunState
from .._stepping.tolerance import FINEST, Outlook, Tolerance
from .._stepping.work import Price
from . import assembly
from .contact import Contact
from .discretisation import LagrangianDiscretisation
from .drop.monitor import DropMonitor
from .flowmap import FlowMap
from .focusing import FocusMonitor
from .newton import HessianFactorizer
from .remesh.cue import MeshCue
from .remesh.monitor import TOO_FAR, Finding, MeshMonitor
from .remesh.noise import Noise
from .remeshing import Remeshing
from .rest import look_for_rest
from .setup import MovingSetup
from .state import MapState, StoredMap
from .weak import WeakFlowMap

MovingState = RunState["MovingMesh", MapState]

_JAMMED = 8.0  # the monitor's distortion at which a mesh that cannot be replaced is jammed
_WORN = 1.0  # the range of log J from which a new mesh resolves a field better
_CHECKS = Price(400, 0.15)  # the cost of a step's work other than its solve, per cell
# Tightens the tolerance of a drop on a line, whose error in space is that much less than a front's.
_DROP_TIGHTENING = 0.1
_REMESHED_SLACK = 30.0  # loosens the tolerance, once transfers add errors of their own
_REMESHED_TOL = 1e-5  # the loosest tolerance that this gives


class MovingMesh(Method):
    """The flow maps of one reference density ``rho0``, which was made at the time ``t``.

    ``stored`` and ``factorizer`` are as in ``LagrangianDiscretisation``. ``start.py`` gives a run
    its first state.
    """

    discretisation: LagrangianDiscretisation
    integrates_loads = False

    def __init__(
        self,
        setup: MovingSetup,
        rho0: ReferenceDensity,
        t: float,
        stored: StoredMap | None = None,
        factorizer: HessianFactorizer | None = None,
    ) -> None:
        options = setup.options
        self.setup, self.equation, self.walls = setup, setup.equation, setup.walls
        flow = (WeakFlowMap if options.weak else FlowMap)(rho0)
        self.foci = FocusMonitor(setup.remesher.grading, rho0) if options.remesh else None
        flow.emphasis = None if self.foci is None else self.foci.emphasis
        rules = options.regularizer, options.scheme, setup.walls
        self.discretisation = LagrangianDiscretisation(
            flow, setup.equation, *rules, t, stored, factorizer
        )
        self.monitor = (DropMonitor if rho0.on_nodes else MeshMonitor)(rho0, setup.remesher.sizing)

    @classmethod
    def starting(
        cls,
        setup: MovingSetup,
        rho0: ReferenceDensity,
        contact: Contact,
        t: float,
        factorizer: HessianFactorizer | None = None,
    ) -> MovingState:
        """Give the state in which a flow map starts: the identity on the mesh of ``rho0``."""
        mesh = cls(setup, rho0, t, factorizer=factorizer)
        y = mesh.discretisation.evaluate(rho0.grid.points, t, contact, produced=0.0)
        return RunState(mesh, t, y, memory=mesh.discretisation.first_memory(y))

    def check(self, state: MovingState) -> None:
        state.y.functionals.energy.check(state.y.at)

    def is_finite(self, state: MovingState) -> bool:
        return bool(np.isfinite(state.y.load.energy + state.y.load.gradient.sum()))

    def default_tolerance(self, state: MovingState, outlook: Outlook) -> Tolerance:
        tol = max(outlook.defaults.moving, outlook.least)
        if state.y.rho0.on_nodes and state.y.flow.grid.cell_dim == 1:
            tol *= _DROP_TIGHTENING
        if state.transfers:
            tol = max(tol, min(_REMESHED_SLACK * outlook.defaults.moving, _REMESHED_TOL))
        return Tolerance(max(outlook.smallness * tol, FINEST))

    def look_for_rest(self, state: MovingState, progress: Progress) -> Rest:
        return look_for_rest(state, progress)

    def advance(self, state: MovingState, stop: float, controller: Controller) -> MovingState:
        """Take a step. Replace the mesh if the step fails, or if it leaves a fault in the mesh.

        A run that repeats a tape replaces its mesh where the tape says, and nowhere else.
        """
        try:
            state, finding = self.step_on_mesh(state, stop, controller)
        except Stuck as stuck:
            if isinstance(stuck, Unstable) or not (state.past and self._can_remesh(state.y)):
                raise
            try:
                state = self._remeshed(state.changed(work=stuck.work or state.work), str(stuck))
                state, finding = state.method.step_on_mesh(
                    integrator.without_past(state), stop, controller
                )
            except Stuck:
                raise stuck from None
        if state.tape is not None and state.tape.cues:
            return self._remeshed_on_cue(state)
        if not self._can_remesh(state.y):
            return state
        if finding is not None and finding.severity > 1:
            return self._remeshed(state, self.setup.describe(finding))
        if (foci := state.method.foci) and (finding := foci.inspect(state)):
            return replace(self._remeshed(state, self.setup.describe(finding)), regraded_at=state.t)
        if _rests_with_noise(state, stop):
            return self._remeshed(state, "the mesh came to rest", smooth=True)
        return state

    def _remeshed_on_cue(self, state: MovingState) -> MovingState:
        """Give the state on each new mesh that is next on its tape."""
        while (
            state.tape and isinstance(cue := state.tape.next, MeshCue) and cue.suits(state.y.at.x)
        ):
            like = cue.following(state.y.at.x)
            state = Remeshing(self.setup, "a mesh was repeated", cue.smooth, like).apply(state)
        return state

    def _remeshed(self, state: MovingState, cause: str, smooth: bool = False) -> MovingState:
        """Give the state on a new mesh, or raise ``Stuck`` if the run is to stop at a fault."""
        try:
            if self.setup.options.stops_at_fault:
                raise Stuck(cause)
            return Remeshing(self.setup, cause, smooth).apply(state)
        except Stuck as stuck:
            stuck.work = state.work
            raise

    def step_on_mesh(
        self, state: MovingState, stop: float, controller: Controller
    ) -> tuple[MovingState, Finding | None]:
        """Take one step on this mesh, and give the worst fault that the monitor finds after it."""
        findings: list[Finding] = []

        def veto(trial: MapState, planned_dt: float) -> str | None:
            """Give a cause to shorten the step to ``trial``, if it takes a fault too far."""
            if raises_energy(state, trial):  # the step will be dropped
                findings.clear()
                self._refuse_worn_field(state.y)
                return None
            if not (self._can_remesh(state.y) and self._can_remesh(trial)):
                return self._veto_without_remeshing(trial, planned_dt > 1e-3 * state.t)
            findings.append(self.monitor.inspect(trial.at, trial.contact))
            return self.setup.describe(findings[-1]) if findings[-1].severity > TOO_FAR else None

        new = integrator.step(state, stop, controller, veto)
        work = new.work._replace(cost=new.work.cost + _CHECKS.of(len(new.y.flow.cells)))
        tracers = new.tracers
        if self.setup.tracers is not None:
            tracers = (self.setup.tracers.followed(new.y, state.y.contact.front, tracers[0]),)
        return new.changed(work=work, tracers=tracers), findings[-1] if findings else None

    def _can_remesh(self, y: MapState) -> bool:
        """Say whether the mesh may be replaced. In 3D, only one that fills the domain may."""
        is_solid_with_front = self.walls.grid.cell_dim == 3 and len(y.contact.front_nodes) > 0
        return self.setup.options.remesh and not is_solid_with_front

    def _refuse_worn_field(self, y: MapState) -> None:
        """Raise ``Stuck`` if there is a field and the mesh is far deformed.

        This is called when a step would raise the energy, which a new mesh may lower further.
        """
        has_field = self.setup.options.remesh and self.equation.field_equations
        if has_field and np.ptp(np.log(y.at.jacobian)) > _WORN:
            raise Stuck("the field's energy can fall no further on this mesh")

    def _veto_without_remeshing(self, trial: MapState, is_long: bool) -> str | None:
        """Raise ``Stuck`` if a mesh that cannot be replaced has overlapped itself or jammed.

        If the step ``is_long`` and goes far past the fault, give a cause to shorten it instead, so
        that the run ends closer to the fault.
        """
        finding = self.monitor.collision(trial.at, trial.contact)
        if finding.severity == 0:
            finding = self.monitor.distortion(trial.at)
            if finding.severity < _JAMMED:
                return None
        if finding.severity > 2 and is_long:
            return self.setup.describe(finding)
        advice = "Use remesh=True"
        if self.setup.options.remesh:
            advice = (
                "In 3D a moving front cannot follow a wall or merge, because only a filled domain "
                'is remeshed. Use motion="auto", with walls all round or with none'
            )
        raise Stuck(f"{self.setup.describe(finding)}. {advice}")

    def overlap(self, trial: MapState, planned_dt: float) -> str | None:
        """Give a cause to shorten a relaxing step, if the support would overlap itself."""
        finding = self.monitor.collision(trial.at, trial.contact)
        return finding.fault if finding.severity > TOO_FAR else None

    def history_row(self, state: MovingState) -> HistoryRow:
        """Give the state's figures. The dissipation is ẋ·M ẋ, with the regularizer's drag too."""
        y, velocity = state.y, state.velocity()
        extremes = assembly.extremes(y.rho0.cell_mass, y.at.volume, y.at.jacobian)
        if y.rho0.on_nodes:
            highest = y.rho0.nodal_density(y.at.x)[y.flow.cells].mean(axis=1).max()
            extremes = *extremes[:2], float(highest)
        dissipation = float(np.vdot(velocity, y.functionals.metric @ velocity))
        return HistoryRow(y.load.energy, *extremes, len(y.at.x), True, y.produced, 0.0, dissipation)

    def masses(self, state: MovingState) -> list[float]:
        y = state.y
        if y.rho0.shares is not None:
            return (y.rho0.shares @ y.rho0.cell_mass).tolist()
        return [assembly.extremes(y.rho0.cell_mass, y.at.volume, y.at.jacobian)[0]]

    def snapshot(self, state: MovingState) -> MovedSnapshot:
        y, setup = state.y, self.setup
        species = self.equation.members or (self.equation,)
        fields = {
            **self.discretisation.implicit.fields.shown(y.flow, y.at.x, state.t),
            **y.load.fields,
        }
        snapshot = MovedSnapshot(y.rho0, y.at.x, state.velocity(), setup.geometry)
        tracers = None if setup.tracers is None else setup.tracers.now(y, state.tracers[0])
        total = setup.shown(snapshot.labelled([], {}, tracers))
        by_species = total.tracers.by_species() if total.tracers else [None] * len(species)
        return with_species(total, [e.name for e in species if e.name], fields, by_species)

    def peak(self, state: MovingState) -> float:
        """Give the highest mean density over the cells round any one node.

        In 1D cells cannot tangle, so the highest density of a single cell is given.
        """
        rho0, volume = state.y.rho0, state.y.at.volume
        if rho0.grid.cell_dim == 1:
            return float((rho0.cell_mass / volume).max())
        return float((rho0.grid.gather(rho0.cell_mass) / rho0.grid.gather(volume)).max())


def _rests_with_noise(state: MovingState, stop: float) -> bool:
    """Say whether a run that has been remeshed is coming to rest with noise in its cells.

    One more transfer smooths the noise away. Sliding nodes bring some back, so noise is sought only
    once the time has doubled since the last transfer. Noise that stands out in single cells is also
    sought at a ``stop``, where the user would see it.
    """
    y, t = state.y, state.t
    if y.flow.grid.cell_dim == 1 or y.rho0.exponent is None or y.rho0.on_nodes:
        return False
    is_due = t >= 2 * state.transferred_at
    if len(y.contact.front_nodes) or not (is_due or t == stop > state.transferred_at):
        return False
    noise = Noise.of(y.flow, y.at, *state.past[0], t)
    return noise.stands_out or (is_due and noise.is_widespread)
