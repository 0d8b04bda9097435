"""The sizes of a problem's quantities, which stand in for units that the user never states."""

from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._functions import Undefined
from .._geometry.setting import Setting
from .boundary import Flux, Value
from .drift import velocity
from .term import Equation

_PLACES = 2000  # at most, at which functions are sampled
_TIMES = 17


class Scales(NamedTuple):
    density: float = 1.0
    fed: float = 0.0  # the density that sources and boundaries bring
    time: float = 1.0  # the run's length, or if it has no end, that of diffusion across it
    head: float = 1.0  # the differences in δE/δρ that a ceiling may have to bear


def places(setting: Setting) -> Array:
    """Points (d, n) that are spread over the domain, in the user's coordinates."""
    grid = setting.domain.grid
    cells = grid.cells[:: 1 + len(grid.cells) // _PLACES]
    return (grid.points[cells].mean(axis=1) + setting.origin).T.copy()


def estimate(
    equation: Equation, setting: Setting, peak: float, mass: float, t_end: float
) -> Scales:
    """From the initial ``peak`` and ``mass``, and from samples of the equation's functions."""
    grid = setting.domain.grid
    length = float(np.linalg.norm(np.ptp(grid.points, axis=0)))
    if equation.keeps_mass and not equation.ceilings and np.isfinite(t_end):
        return Scales(peak, time=t_end)
    x, level = places(setting), np.full(1, peak or 1.0)
    mobility = 1.0
    if equation.mobility:
        cells = equation.mobility.table
        values = (
            equation.mobility.at(x, 0.0, np.zeros(x.shape[1]) + peak / 2)
            if cells is None
            else cells
        )
        mobility = float(np.abs(values).mean()) or 1.0
    with np.errstate(all="ignore"):
        spread = mobility * sum(
            float(np.nan_to_num(law.stiffness(level) / level)[0]) for law in equation.laws
        )
    time = t_end if np.isfinite(t_end) else length**2 / spread if spread > 0 else 1.0
    fed = growth = head = 0.0
    for t in np.linspace(0, time, _TIMES) if equation.timed else [0.0]:
        try:
            brought, rate = _feeding(
                equation, setting, x, t, min(time, length**2 / spread if spread > 0 else time)
            )
            fed, growth = max(fed, brought), max(growth, rate)
            if equation.ceilings:
                head = max(head, _head(equation, x, t, mass, length, mobility))
        except Undefined:  # the run says so, if it gets there
            break
    head += (growth + fed / (peak or fed or 1.0) / time) * length**2 / mobility
    head += sum(abs(float(law.stiffness(level)[0] / level[0])) for law in equation.laws)
    return Scales(max(peak, fed) or 1.0, fed, time, head or length**2 / (mobility * time))


def _feeding(
    equation: Equation, setting: Setting, x: Array, t: float, time: float
) -> tuple[float, float]:
    """The density that would be brought to an empty domain, and the rate of growth at a ceiling."""
    grid, empty, fed, growth = setting.domain.grid, np.zeros(x.shape[1]), 0.0, 0.0
    for source in equation.sources:
        fed += time * float(
            np.nan_to_num(source.function.result(x, t, empty), posinf=0).clip(0).mean()
        )
        for ceiling in equation.ceilings:
            growth += float(source.function(x, t, empty + ceiling.level).max()) / ceiling.level
    for opening in equation.openings:
        on = (grid.points[grid.boundary[opening.facets].ravel()] + setting.origin).T.copy()
        most = float(
            np.nan_to_num(opening.function.result(on, t, np.zeros(on.shape[1])), posinf=0).max()
        )
        if isinstance(opening.condition, Value):
            fed = max(fed, most)
        elif isinstance(opening.condition, Flux):
            fed += max(most, 0) * time / float(np.ptp(grid.points, axis=0).max())
    return fed, max(growth, 0.0)


def _head(
    equation: Equation, x: Array, t: float, mass: float, length: float, mobility: float
) -> float:
    head = sum(float(np.ptp(term.function(x, t))) for term in equation.potentials)
    if equation.velocities:
        head += (
            float(np.linalg.norm(velocity(equation.velocities, x.T, t), axis=1).max())
            * length
            / mobility
        )
    r = length * np.geomspace(0.02, 1, 30)
    return head + mass * sum(float(np.ptp(term.kernel(r))) for term in equation.interactions)
