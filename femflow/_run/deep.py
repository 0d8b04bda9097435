"""The rules of a run that follows a blow-up until its peak passes ``blow_up_at``."""

import math
from collections.abc import Mapping, Sequence

from .._errors import InputError, warn
from .._moving.method import MovingState
from .._stepping.schemes import SCHEMES
from . import blowup, policy, resolution
from .history import Checkpoint
from .options import Options

_CLOCK = 1e-12  # a step under this share of the time is close to the clock's rounding


def check(options: Options, case: policy.Case, can_blow_up: bool) -> None:
    """Raise ``InputError`` if the run cannot honour its ``blow_up_at``.

    Unless the equation ``can_blow_up``, nothing has to be followed, and any mesh will do.
    """
    level, peak = options.blow_up_at, float(case.rho0.profile.means().max())
    assert level is not None
    if level <= peak:
        raise InputError(
            f"blow_up_at is {level:g}, but the density starts with a peak of {peak:.6g}, so the "
            "run would end at once. Give a higher density, or leave blow_up_at out."
        )
    if not can_blow_up:
        return
    needs = f"blow_up_at is {level:g}, which needs a moving mesh that is graded again and again"
    if options.motion == "fixed":
        raise InputError(f'{needs}, but motion is "fixed". Leave one of them out.')
    if not options.remesh:
        raise InputError(f"{needs}, but remesh is False. Leave one of them out.")
    if cause := policy.needs_fixed(case):
        raise InputError(
            f"{needs}, but the problem needs a fixed one, because {cause}. Leave blow_up_at out, "
            "and grade the mesh towards the peak."
        )
    if case.geometry.domain.grid.cell_dim == 3 and not case.geometry.is_walled:
        raise InputError(
            f'{needs}, but a boundary is "free", and in 3D only a filled domain is remeshed. Give '
            'the domain walls, or use symmetry="spherical".'
        )
    if not case.equation.laws:
        raise InputError(
            f"blow_up_at is {level:g}, but there is no diffusion to smooth the cells' own errors, "
            "and one of those would blow up first. Add some Diffusion, or leave blow_up_at out."
        )
    if not SCHEMES[options.scheme].implicit:
        raise InputError(
            f"blow_up_at is {level:g}, but scheme is {options.scheme!r}, whose steps are unstable "
            "on the small cells at the peak. Leave scheme out."
        )
    if options.dt:
        raise InputError(
            f"blow_up_at is {level:g}, but dt is {options.dt:g}, and the steps must shrink with "
            "the time that is left. Leave dt out."
        )


def has_ended(level: float | None, now: Checkpoint) -> bool:
    """Say whether a run has blown up. ``level`` is its ``blow_up_at``, if it has one.

    A fixed mesh that has taken over cannot follow the peak, so there the level is not waited for.
    """
    peaks = now.state.peaks
    if level and peaks and peaks[-1][1] >= level:
        return True
    return not (level and now.row.moving) and blowup.has_blown_up(peaks)


def passes_decade(columns: Mapping[str, Sequence[float]]) -> bool:
    """Say whether the last step in these ``columns`` took the peak past a new power of ten."""
    before, after = columns["max_density"][-2:]
    if not 0 < before < after or math.floor(math.log10(after)) == math.floor(math.log10(before)):
        return False
    return math.floor(math.log10(after)) > math.log10(max(columns["max_density"][:-1]))


def warn_of_end(level: float, last: Checkpoint, obstacle: str | None) -> None:
    """Warn if a blow-up has ended short of the ``level``, or with its peak unresolved.

    ``obstacle`` says why no step could follow the ``last`` one, if none could.
    """
    state, peak = last.state, last.row.max_density
    if peak < level:
        cause = f"the run was on {state.handover}" if obstacle is None else obstacle
        if obstacle is not None and state.past and state.past[0].dt < _CLOCK * state.t:
            cause = f"the time left is lost in the rounding of t = {last.t:.6g}"
        warn(
            f"The blow-up was followed only to a peak of {peak:.3g}, and not to blow_up_at = "
            f"{level:g}, because {cause.partition('. ')[0]}. Give a lower blow_up_at."
        )
    elif resolution.is_too_sharp(last.snapshot) or (last.row.moving and _lacks_nodes(state)):
        warn(
            f"The peak has passed blow_up_at = {level:g}, but it has too few cells, so its "
            "shape and its rate may be far out. Raise max_nodes."
        )


def _lacks_nodes(state: MovingState) -> bool:
    return state.method.foci is not None and state.method.foci.lacks_nodes
