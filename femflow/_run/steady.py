"""Telling when a run with no end has come to rest, or never will."""

from collections.abc import Sequence

from .._stepping.stepper import Stuck

# The relative change, at the present pace, over as long again or over a time of diffusion.
_STILL = 1e-6
_QUIET = 12  # steps in a row; as each may double the time, a far slower process has time to show
_STEPS = 5000  # that are chosen by femflow, after which it is not going to settle
_FIXED_STEPS = 1_000_000
_SPAN = 1e24  # and likewise the time, over the first step's


def quiet_steps(quiet: int, change: float, travelled: float) -> int:
    """The count of them in a row. A run that has hardly moved may only be starting to."""
    return quiet + 1 if change <= _STILL * min(1.0, max(10 * travelled, 1e-4)) else 0


def is_steady(quiet: int) -> bool:
    return quiet >= _QUIET


def check_patience(times: Sequence[float], masses: Sequence[float], fixed: bool) -> None:
    if len(times) < 2:
        return
    growing = masses[-1] > 1e12 * max(masses[0], masses[min(100, len(masses) - 1)]) > 0
    if len(times) > (_FIXED_STEPS if fixed else _STEPS) or times[-1] > _SPAN * times[1] or growing:
        raise Stuck(
            f"it has not settled to a steady state in {len(times) - 1:,} steps, and its mass has "
            f"gone from {masses[0]:.3g} to {masses[-1]:.3g}. It may grow, spread or oscillate for "
            "ever. Give a finite t_end"
        )
