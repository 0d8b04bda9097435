"""The record of a run's choices, which a run with slightly other data can repeat.

Two runs that each choose their own steps and meshes differ by about their errors, however close
their data are. If the second repeats the choices of the first, its result is a smooth function of
the data, and a difference quotient is a derivative.
"""

from typing import Any, NamedTuple

from .control import Control
from .schemes import EULER, PSEUDO_TRANSIENT, SCHEMES, STABILISED, Scheme

_SINGLETONS = EULER, PSEUDO_TRANSIENT, STABILISED, *SCHEMES.values()


class StepCue(NamedTuple):
    """The choices in one step, of an unknown with so many ``unknowns``.

    The step had the length ``dt``, which was this ``share`` of the time to its next stop. It is
    repeated with the same share, so that it follows a saved time or a jump that has moved.
    """

    unknowns: int
    dt: float
    share: float
    scheme: Scheme
    stages: int  # of a stabilised step, or 0 if it was implicit or exact
    is_exact: bool  # whether stabilised steps were exact
    error: float  # the estimate of its local error
    past_used: int  # the number of past steps that it relied on
    past_kept: int  # the number that it left for the next step
    control: Control  # the plan that it left for the next step

    def end(self, t: float, stop: float) -> float:
        """Give the time at which this step ends, if it goes from ``t`` towards ``stop``."""
        if self.share == 1:
            return stop
        return min(t + (self.share * (stop - t) if self.share else self.dt), stop)

    @property
    def known_scheme(self) -> Scheme:
        """The ``scheme`` as the very object that the solvers test for, even in another process."""
        return next((known for known in _SINGLETONS if known == self.scheme), self.scheme)


class Tape(NamedTuple):
    """The ``cues`` that a run is to repeat, its ``position`` among them, and its own record.

    A cue is a ``StepCue``, or a moving mesh's ``MeshCue``. ``written`` is the chain (latest cue,
    earlier chain). So a tape never changes, and goes back with its state when steps are dropped.
    """

    cues: tuple[Any, ...] = ()
    position: int = 0
    written: tuple[Any, Any] | None = None

    @property
    def next(self) -> Any:
        """The cue to repeat now, or None if the run must choose for itself."""
        return self.cues[self.position] if self.position < len(self.cues) else None

    def after(self, cue: Any) -> "Tape":
        """Give the tape once the run has made the choices of this ``cue``."""
        return Tape(self.cues, self.position + 1, (cue, self.written))

    def abandoned(self) -> "Tape":
        """Give the tape with nothing left to repeat, for a run that its cues do not suit."""
        return self._replace(cues=())

    def record(self) -> tuple[Any, ...]:
        """Give all the cues that this run has made, in order."""
        cues, chain = [], self.written
        while chain is not None:
            cue, chain = chain
            cues.append(cue)
        return tuple(reversed(cues))
