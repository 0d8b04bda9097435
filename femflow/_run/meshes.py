"""The meshes that one run may have: choosing its first one, and making any later one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from .._density.snapshot import MovedSnapshot, Snapshot
from .._density.start import Start
from .._density.tracers import Seeds
from .._errors import InputError
from .._fixed import start as fixed
from .._fixed.method import FixedSetup
from .._fixed.transfer import Projection, Substitute
from .._geometry.walls import Walls
from .._moving import start as moving
from .._moving.radial import RadialSetup
from .._moving.remesh.remesher import RemeshFailed
from .._moving.setup import MovingOptions, MovingSetup
from .._space.geometry import Geometry
from .._stepping.method import AnyState
from .._stepping.schemes import SCHEMES
from .._stepping.tape import Tape
from .._terms.field import FieldEquation
from .._terms.mixture import difference_in_motion, mixture
from .._terms.system import System
from . import deep, drops, open_space, policy
from .options import Options

FOR_DERIVATIVES = "derivatives are wanted"  # the cause for which a run with a tape is fixed


class Meshes:
    """The meshes for a ``system`` on a ``geometry``, with each species' tracers at its ``seeds``.

    ``motion`` is ``"auto"`` only if both kinds of mesh are open to the run.
    """

    def __init__(
        self, geometry: Geometry, options: Options, system: System, seeds: Sequence[Seeds | None]
    ) -> None:
        self.geometry, self.options, self.system = geometry, options, system
        self.motion = options.motion_within(geometry.kinds)
        if self.motion == "auto" and drops.contact_angle(system):
            self.motion = "lagrangian"
        self.can_blow_up = any(e.can_blow_up(geometry.body_dim, e.scales.density) for e in system)
        self.may_explode = any(equation.has_density_dependent_source for equation in system)
        self.follows_peaks = bool(options.blow_up_at) and (self.can_blow_up or self.may_explode)
        self._seeds = seeds
        self._fixed = FixedSetup(system, SCHEMES[options.scheme], seeds if any(seeds) else ())

    @cached_property
    def _walls(self) -> Walls:
        return self.geometry.walls(self.options.corner_angle)

    def _moving(self) -> MovingSetup:
        """Give the set-up of the moving mesh, which is a radial one if there is a symmetry."""
        options, equation = self.options, mixture(self.system)
        seeds = Seeds.joined(self._seeds)
        may_hand_over = self.motion == "auto"
        is_futile = policy.remeshing_is_futile(self.geometry, equation)
        moving_options = MovingOptions(
            SCHEMES[options.scheme],
            options.regularizer,
            options.remesh,
            options.max_nodes,
            weak=options.assembly == "forms",
            stops_at_fault=may_hand_over and is_futile and not self.follows_peaks,
            stops_at_rise=may_hand_over,
            follows_peaks=self.follows_peaks,
            # A fixed step cannot shrink with a hole, and an explicit one would shrink too fast.
            follows_holes=options.remesh and not options.dt and SCHEMES[options.scheme].implicit,
        )
        if self.geometry.symmetry:
            return RadialSetup(self.geometry, equation, moving_options, seeds)
        return MovingSetup(self.geometry, self._walls, equation, moving_options, seeds)

    def begin(
        self, starts: Sequence[Start], t_end: float, known: str, tape: Tape | None
    ) -> AnyState:
        """Give the state at t = 0. ``known`` is a cause to start on the fixed mesh, if any.

        A run with a ``tape`` takes the fixed mesh if it may, as its steps are the smoothest.
        """
        if tape is not None and self.motion == "auto":
            known = FOR_DERIVATIVES
        total = starts[0] if difference_in_motion(self.system) else Start.sum_of(starts)
        case = policy.Case(self.system, self.geometry, total.rho0, t_end, total.function)
        if self.options.blow_up_at:
            deep.check(self.options, case, self.follows_peaks)
        cause = self._cause_to_start_fixed(case) or ("" if self.follows_peaks else known)
        if self.motion != "fixed" and not cause:
            try:
                return moving.begin(self._moving(), total, tape)
            except RemeshFailed as failure:
                if self.motion != "auto":
                    raise InputError(
                        f"The density cannot be meshed: {failure}. Raise max_nodes."
                    ) from None
                cause = f"the density cannot be meshed: {failure}"
        handover = f"a fixed mesh from the start, because {cause}" if cause else ""
        return replace(
            fixed.begin(self._fixed, self.geometry, starts), handover=handover, tape=tape
        )

    def _cause_to_start_fixed(self, case: policy.Case) -> str | None:
        """Give the policy's cause to start on the fixed mesh, if the motion is ``"auto"``.

        Raise ``InputError`` if the user's boundary, assembly or motion cannot solve the problem.
        """
        fields = case.equation.field_equations
        for field in fields if case.equation.is_free else ():
            _refuse_floating(field)
        if self.options.assembly == "forms" and (fields or case.equation.interactions):
            term = f"the field {fields[0].name!r}" if fields else "an Interaction"
            raise InputError(
                f'assembly is "forms", but {term} has no weak form here: its force at a node '
                'depends on all the others. Use assembly="compiled".'
            )
        cause = policy.needs_fixed(case)
        if drops.contact_angle(self.system) or (
            case.equation.gamma and self.motion == "lagrangian"
        ):
            drops.check(case, self.options)
        if self.motion == "auto" and not self.follows_peaks:
            if case.equation.gamma and not cause:
                return "there is a surface tension"
            return cause or policy.at_start(case, self._walls)
        if self.motion == "lagrangian" and cause:
            raise InputError(
                f"The problem needs a fixed mesh, because {cause}. Leave motion, remesh, assembly "
                'and regularizer at their defaults, and use no "free" or "pinned" boundary.'
            )
        return None

    def restore(self, stored: AnyState, snapshot: Snapshot) -> AnyState:
        """Give a ``stored`` state with its method rebuilt, on the mesh of its ``snapshot``."""
        if isinstance(snapshot, MovedSnapshot):
            return moving.restore(self._moving(), stored, snapshot)
        return fixed.restore(self._fixed, snapshot.geometry, stored)

    def to_fixed(
        self, states: Sequence[AnyState], substitute: Substitute | None = None
    ) -> Projection:
        """Give the transfer to the domain's mesh, or in open space to a box round the ``states``.

        A ``substitute`` takes the place of the run's density.
        """
        geometry = self.geometry
        if not geometry.is_walled:
            snapshots = [state.method.snapshot(state) for state in states]
            geometry = open_space.box_round(snapshots, self.options.max_nodes)
        return Projection(self._fixed, geometry, substitute=substitute)


def _refuse_floating(field: FieldEquation) -> None:
    """Refuse a field on a free support that has no condition, as all space is likely meant."""
    if not field.conditions:
        raise InputError(
            f'The field {field.name!r} needs a domain, but a boundary is "free". To solve it on '
            "the support, give the ff.Field a boundary, such as a value or ff.Flux(0). Or mesh "
            "the container and give it walls; in open space, use ff.Interaction."
        )
