"""Telling when a run will never reach its end."""

from collections.abc import Sequence

from .._stepping.integrator import Stuck

STALLED = 2000  # in so many steps, a run must gain a ten-thousandth of its time
_STEPS = 5000  # after so many steps of femflow's choosing, a run is not going to settle
_FIXED_STEPS = 1_000_000  # that limit, if the user has chosen the steps' length
_SPAN = 1e24  # nor will a run settle once its time is so many times its first step


def check_progress(times: Sequence[float]) -> None:
    """Raise ``Stuck`` if the steps that ended at these ``times`` have become too short."""
    if len(times) > STALLED and times[-STALLED] > (1 - 1e-4) * times[-1]:
        gained = times[-1] - times[-STALLED]
        raise Stuck(f"the last {STALLED} steps gained only {gained:.3g} in time")


def check_settling(times: Sequence[float], masses: Sequence[float], fixed_dt: bool) -> None:
    """Raise ``Stuck`` once the history of a run with no end shows that it will not settle."""
    if len(times) < 2:
        return
    is_growing = masses[-1] > 1e12 * max(masses[0], masses[min(100, len(masses) - 1)]) > 0
    is_long = len(times) > (_FIXED_STEPS if fixed_dt else _STEPS) or times[-1] > _SPAN * times[1]
    if is_long or is_growing:
        raise Stuck(
            f"it has not settled to a steady state in {len(times) - 1:,} steps, and its mass has "
            f"gone from {masses[0]:.3g} to {masses[-1]:.3g}. It may grow, spread or oscillate for "
            "ever. Give a finite t_end"
        )
