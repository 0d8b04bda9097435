"""The checked options of a run, and its schedule of frames."""

import json
import math
import numbers
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import skfem

from .. import _checks
from .._clock import Clock
from .._compiled import Array
from .._errors import InputError
from .._geometry.walls import FREE, WALL
from .._moving.regularizer import Laplacian, Regularizer
from .._probe import Probe
from .._space.lumped import HIGHEST_DEGREE
from .._stepping.schemes import SCHEMES
from .._terms.equation import Scales

MOTIONS = ("auto", "lagrangian", "fixed")
MAX_STEPS = 100_000_000
MAX_FRAMES = 100_000
_FRAMES = 20  # an output is saved up to so many times, when no times are given


@dataclass(frozen=True)
class Options:
    """``solve``'s options, as a run stores them."""

    scheme: str
    dt: float | None
    tol: float
    regularizer: Regularizer
    remesh: bool
    max_nodes: int
    corner_angle: float | None
    motion: str = "auto"
    degree: int = 1
    assembly: str = "compiled"
    blow_up_at: float | None = None
    fixed_tol: float | None = None  # tol on the fixed mesh, or None if tol is the user's
    scales: tuple[Scales, ...] = ()  # one for each species
    probes: dict[str, Probe] = field(default_factory=dict)
    start: float = 0.0  # the user's time at which the run begins

    @property
    def clock(self) -> Clock:
        return Clock(self.start)

    def __post_init__(self) -> None:
        _checks.choice("motion", self.motion, MOTIONS)
        _checks.choice("scheme", self.scheme, SCHEMES)
        _checks.choice("assembly", self.assembly, ("compiled", "forms"))
        degree = self.degree
        if (
            isinstance(degree, bool)
            or not isinstance(degree, numbers.Integral)
            or not 0 < degree < 4
        ):
            raise InputError(
                f"degree is {degree!r}, and femflow has no such elements. Give 1, 2 or 3."
            )
        self._set("degree", int(degree))
        self._set("tol", _checks.number("tol", self.tol, least=1e-12))
        if self.tol >= 1:
            raise InputError(f"tol is {self.tol:g}, but it is relative. Give a number under 1.")
        if self.dt is not None:
            self._set("dt", _checks.number("dt", self.dt, above=0))
        regularizer = self.regularizer
        if not (
            regularizer is None
            or isinstance(regularizer, Laplacian | skfem.BilinearForm)
            or (isinstance(regularizer, str) and regularizer == "auto")
        ):
            raise InputError(
                f'regularizer is {regularizer!r}. Give "auto", None, ff.Laplacian(eps), or a '
                "scikit-fem BilinearForm."
            )
        if not isinstance(self.remesh, bool | np.bool_):
            raise InputError(f"remesh is {self.remesh!r}. Give True or False.")
        self._set("remesh", bool(self.remesh))
        self._set("max_nodes", _checks.whole_number("max_nodes", self.max_nodes, 20))
        if self.corner_angle is not None:
            angle = _checks.number("corner_angle", self.corner_angle, least=0)
            if angle > 89:
                raise InputError(f"corner_angle is {angle:g}. Give degrees from 0 to 89.")
            self._set("corner_angle", max(angle, 1e-3))
        if self.blow_up_at is not None:
            self._set("blow_up_at", _checks.number("blow_up_at", self.blow_up_at, above=0))

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def to_json(self) -> str:
        """Give the options as JSON. A regularizer that is a form is stored only as ``"form"``."""
        if not isinstance(self.regularizer, skfem.BilinearForm):
            return json.dumps(asdict(self))
        return json.dumps(asdict(replace(self, regularizer=None)) | {"regularizer": "form"})

    @classmethod
    def from_json(cls, options: dict[str, Any], form: Any) -> "Options":
        """Give the stored ``options``, with the user's ``form`` if the regularizer was one."""
        if (options["regularizer"] == "form") != isinstance(form, skfem.BilinearForm):
            raise InputError(
                f"regularizer is {form!r}, and the run's is {options['regularizer']!r}. Give it "
                "again if it was a form, as functions are not stored, and else leave it out."
            )
        options["regularizer"] = form or options["regularizer"]
        if isinstance(options["regularizer"], dict):
            options["regularizer"] = Laplacian(**options["regularizer"])
        scales = tuple(Scales(*values) for values in options["scales"])
        options["scales"] = scales
        options["probes"] = {name: Probe(**row) for name, row in options.get("probes", {}).items()}
        return cls(**options)

    def motion_within(self, kinds: Array) -> str:
        """Give the motion that a boundary of these ``kinds`` and the options leave to the run.

        It is ``"auto"`` only if both meshes may be used. Raise ``InputError`` if neither may.
        """
        if self.motion == "fixed" and (kinds == FREE).any():
            raise InputError(
                'motion is "fixed", but a boundary is "free", which leaves no domain to fix the '
                'mesh in. Mesh the whole container and give it walls, or use motion="auto".'
            )
        uses_forms = self.assembly == "forms" or isinstance(self.regularizer, skfem.BilinearForm)
        if self.motion == "fixed" and uses_forms:
            raise InputError(
                'motion is "fixed", but assembly="forms" and a form as the regularizer belong to '
                'the flow-map equation. Leave them out, or use motion="lagrangian".'
            )
        tie = self.tie_to_moving_mesh(kinds)
        if tie and self.degree > 1:
            raise InputError(
                f"degree is {self.degree}, which needs the fixed mesh, but {tie}, which needs the "
                "moving one. Give degree=1, or else mesh the whole container with walls or open "
                "boundaries, and leave motion, remesh and regularizer at their defaults."
            )
        return "lagrangian" if tie else self.motion

    def tie_to_moving_mesh(self, kinds: Array) -> str | None:
        """Name whatever the user has asked for that only a moving mesh has, or give None."""
        if self.motion != "auto":
            return 'motion is "lagrangian"' if self.motion == "lagrangian" else None
        if (kinds != WALL).any():
            return f'a boundary is "{"free" if (kinds == FREE).any() else "pinned"}"'
        return self._tie_by_option()

    def allows_box(self, kinds: Array) -> bool:
        """Say whether a fixed mesh may take over in open space."""
        return self.motion == "auto" and bool((kinds == FREE).all()) and not self._tie_by_option()

    def _tie_by_option(self) -> str | None:
        """Name the option, other than ``motion``, that asks for a moving mesh, or give None."""
        if self.assembly == "forms":
            return 'assembly is "forms"'
        if not self.remesh:
            return "remesh is False"
        return None if self.regularizer == "auto" else f"regularizer is {self.regularizer!r}"

    def check_degree(self, cell_dim: int) -> None:
        """Raise ``InputError`` if cells of this dimension have no element of the degree."""
        if self.degree > (highest := HIGHEST_DEGREE[cell_dim]):
            raise InputError(
                f"degree is {self.degree}, but femflow's tetrahedra go up to {highest}. Give "
                f"degree={highest}, and refine the mesh."
            )

    def check_span(self, t_end: float) -> None:
        """Raise ``InputError`` if a fixed ``dt`` would take too many steps to reach ``t_end``."""
        span = t_end - self.start
        if self.dt is not None and span < math.inf and span > MAX_STEPS * self.dt:
            raise InputError(
                f"dt = {self.dt:g} takes {span / self.dt:.3g} steps to reach t_end = "
                f"{self.clock.text(span)}, and the limit is {MAX_STEPS:,}. Use a larger dt, or "
                "dt=None."
            )


@dataclass(frozen=True)
class Schedule:
    """The times at which frames are saved, in a run that begins at the time ``start``.

    Steps land exactly on the ``times``. A frame is also saved at the first step at which the run's
    age is past each multiple of ``every``. If the times are evenly spaced, ``spacing`` is their
    interval, which a resumed run keeps to.
    """

    times: tuple[float, ...]
    spacing: float | None = None
    every: float | None = None
    start: float = 0.0

    @cached_property
    def stops(self) -> tuple[float, ...]:
        """The run's age at each of the ``times``."""
        return tuple(t - self.start for t in self.times)

    @classmethod
    def of(cls, save_at: Any, t_end: float, writing: bool, start: float = 0.0) -> "Schedule":
        """Give the schedule for the user's ``save_at``. ``writing`` says if there is an output."""
        clock, span = Clock(start), t_end - start
        if save_at is None:
            return cls((t_end,), None, span / _FRAMES if writing else None, start)
        if isinstance(save_at, numbers.Integral):
            if t_end == math.inf:
                raise InputError(
                    f"save_at is {save_at}, but t_end is infinite. Give a list of times."
                )
            count = _checks.whole_number("save_at, as a number of frames,", save_at, 1)
            _limit_frames(count)
            times = np.linspace(start, t_end, max(count, 2))[1:]
            return cls(_distinct(times, start, t_end, clock), span / len(times), None, start)
        if isinstance(save_at, range):  # before it is made an array
            _limit_frames((save_at.stop - save_at.start) // save_at.step)
        times = _checks.real_array("save_at", save_at)
        if times.ndim != 1:
            raise InputError(f"save_at is {save_at!r}. Give a list of times, or a whole number.")
        _limit_frames(len(times))
        ages = times - start
        outside = ~((ages >= -clock.blur) & (ages <= span * (1 + 1e-12) + clock.blur))
        if outside.any():
            cause = ", as the run starts at its state's time" if start else ""
            raise InputError(
                f"save_at has the time {clock.text(ages[outside][0])}. Give times from "
                f"{clock.text(0.0)} to {clock.text(span)}{cause}."
            )
        return cls(_distinct(times, start, t_end, clock), start=start)

    def continued(self, t: float, t_end: float) -> "Schedule":
        """Give the schedule of a run that goes on from ``t`` to ``t_end``."""
        times, clock, span = np.array(self.times), Clock(self.start), t_end - self.start
        if self.spacing is not None and times[-1] < t_end < math.inf:
            _limit_frames(span / self.spacing)
            more = self.spacing * np.arange(1, span / self.spacing + 1)
            more = more[more > self.stops[-1] * (1 + 1e-9) + clock.blur]
            times = np.append(times, self.start + more)
        every = None if self.every is None else span / _FRAMES
        if self.every is not None and self.every < math.inf:
            every = max(self.every, span / _FRAMES)
        return Schedule(_distinct(times, t, t_end, clock), self.spacing, every, self.start)

    def passes_mark(self, before: float, after: float) -> bool:
        """Say whether a step between these two ages passes a multiple of ``every``."""
        if self.every == math.inf:  # in a run with no end, the powers of 2
            return before > 0 and math.frexp(after)[1] > math.frexp(before)[1]
        return self.every is not None and int(after / self.every) > int(before / self.every)


def _distinct(times: Array, after: float, end: float, clock: Clock) -> tuple[float, ...]:
    """Give the sorted ``times`` that are ``after`` a time, ending with ``end``.

    Times that are equal to the round-off of the run's ``clock`` count once.
    """
    times = np.unique(np.append(times[(times > after + clock.blur) & (times < end)], end))
    rounding = 1e-12 * (times[:-1] - clock.start) + clock.blur
    return tuple(times[np.append(np.diff(times) > rounding, True)].tolist())


def _limit_frames(count: float) -> None:
    if count > MAX_FRAMES:
        raise InputError(
            f"That is {count:,.0f} frames, and the limit is {MAX_FRAMES:,}. Save fewer."
        )
