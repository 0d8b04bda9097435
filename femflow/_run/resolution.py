"""Whether a mesh is fine enough for the density on it."""

from typing import NamedTuple

import numpy as np

from .._checks import place
from .._clock import Clock
from .._compiled import Array, Arrays, Axes, blocks, index, kernel
from .._density.snapshot import Snapshot
from .._errors import warn
from .._geometry import simplex
from .._geometry.grid import Grid
from .._stepping.method import AnyState
from .._terms.internal import concave_at
from .._terms.shared import SharedCeiling
from .._terms.system import System
from . import rasters

_BLURRED = 0.25  # the ``blurring`` of a Gaussian whose deviation is 0.8 of an edge
LARGE = 0.045  # an error that is warned of: midway between 10%, which must be, and 2%
_SHARP = 0.25  # the ``sharpness`` of a peak whose deviation is about an edge
_DOUBTFUL = 0.1  # the share of the time to blow-up for which a peak may be sharper than that
_SKEW = 3.0  # the weight of obtuse angles in a cell that is still sound


def blurring(grid: Grid, mass: Array, x: Array, fixed: bool) -> tuple[float, int]:
    """Give the relative L¹ change when each cell is averaged with those round it.

    The second result is the cell that changes most. ``mass`` has each cell's mass, and ``x`` the
    nodes' positions. On a ``fixed`` mesh, a cell with a very obtuse angle counts for as much more
    as it errs.
    """
    change = unevenness(grid, mass, simplex.volumes(x, grid.cells))
    if fixed:
        change *= obtuseness(grid, x)
    return float(change.sum() / max(mass.sum(), 1e-300)), int(change.argmax())


def unevenness(grid: Grid, mass: Array, volume: Array) -> Array:
    """Give the mass that each cell would gain or lose, if it had the density round it."""
    around = grid.cell_means(grid.gather(mass) / grid.gather(volume))
    return np.abs(mass - around * volume)


@kernel
def _skews(x: Array, cells: Array, gradients: Array, skew: Array, axes: Axes) -> None:
    """Add to each cell's ``skew`` the sum of |∇λₐ·∇λ_b| |xₐ − x_b|² over its edges.

    Without the absolute value, the sum would be minus the dimension.
    """
    for c in range(len(cells)):
        for a in range(cells.shape[1]):
            for b in range(a):
                product = square = 0.0
                for i in range(len(axes)):
                    along = x[index(cells[c, a]), i] - x[index(cells[c, b]), i]
                    product += gradients[c, a, i] * gradients[c, b, i]
                    square += along * along
                skew[c] += abs(product) * square


def obtuseness(grid: Grid, x: Array) -> Array:
    """Give the factor, 1 or more, by which obtuse angles raise each fixed cell's error."""
    skew = np.zeros(len(grid.cells))
    for block in blocks(len(skew)):
        gradients = simplex.volumes_and_gradients(x, grid.cells[block])[1]
        _skews(x, grid.cells[block], gradients, skew[block], (0,) * x.shape[1])
    return np.maximum(1, skew / (_SKEW * grid.cell_dim))


def sharpness(snapshot: Snapshot, level: float = 0.0) -> float:
    """Give the relative fall of the density within a cell of its peak, over the degree squared.

    The density is taken as its means over the patches of cells round the nodes, less a ``level``.
    """
    grid = snapshot.grid
    patches = grid.gather(snapshot.density * snapshot.volumes) / grid.gather(snapshot.volumes)
    patches -= level
    start, star = grid.stars
    top = int(patches.argmax())
    around = patches[grid.cells[star[start[top] : start[top + 1]]]]
    return float(1 - around.mean() / patches[top]) / snapshot.space.degree**2


def is_too_sharp(snapshot: Snapshot, level: float = 0.0) -> bool:
    """Say whether the density's peak, above a ``level``, is too narrow for the cells round it."""
    return sharpness(snapshot, level) > _SHARP


class Estimate(NamedTuple):
    """A species' relative ``error`` in L¹ at the time ``t``, and the ``place`` of most of it."""

    error: float
    t: float
    place: Array


class Doubts(NamedTuple):
    """What a run has seen of its mesh's limits, as its state's ``doubts``. The end warns of it."""

    worst: tuple[Estimate, ...] = ()  # each species' largest error at the saved times, if known
    blurred_since: float | None = None  # when a growing peak outran the mesh


def with_errors_noted(state: AnyState, origin: Array) -> AnyState:
    """Note the estimated errors of a ``state`` that is saved, on a mesh with this ``origin``."""
    least = min((earlier.error for earlier in state.doubts.worst), default=0.0)
    errors = state.method.space_errors(state, harmless=max(LARGE, least))
    worst = [Estimate(error, state.t, where + origin) for error, where in errors]
    for k, earlier in enumerate(state.doubts.worst):
        worst[k] = worst[k] if worst[k].error > earlier.error else earlier
    return state.changed(doubts=state.doubts._replace(worst=tuple(worst)))


def with_peak_noted(state: AnyState) -> AnyState:
    """Note the first ``state`` whose peak, which may be blowing up, is too sharp for the mesh."""
    if state.doubts.blurred_since is None and is_too_sharp(state.method.snapshot(state)):
        return state.changed(doubts=state.doubts._replace(blurred_since=state.t))
    return state


def warn_of_blow_up(doubts: Doubts, t: float, final: Snapshot, clock: Clock) -> None:
    """Warn if the mesh lost the peak long before the time ``t`` of blow-up.

    Every mesh loses the peak in the end, and the time since then is in doubt.
    """
    since = doubts.blurred_since
    if since is not None and since < (1 - _DOUBTFUL) * t:
        where = final.x[final.grid.cells[final.density.argmax()]].mean(axis=0) + final.origin
        warn(
            f"The time of blow-up, {clock.text(t, 4)}, may be far out: from t = "
            f"{clock.text(since, 4)} the peak near {place(where)} was only a few cells wide. "
            "Grade the mesh towards it, or give accuracy=0.02 to have that done."
        )


def warn_of_result(
    doubts: Doubts, system: System, final: Snapshot, history: Arrays, clock: Clock
) -> None:
    """Warn of each species whose ``final`` density is ill-posed, unresolved or over a ceiling.

    A large estimated error at any saved time is warned of too. A species that has all but gone
    is not judged by the shape of what is left.
    """
    rasters.warn_if_left(system, final)
    is_mixture = len(system) > 1 and final.nodal_density is None
    worst_errors = doubts.worst or [Estimate(0.0, 0.0, final.origin)] * len(system)
    for equation, part, worst in zip(system, final.parts, worst_errors):
        masses = history[f"mass[{equation.name}]" if equation.name else "mass"]
        whose = f" of {equation.name!r}" if equation.name else ""
        remains = masses[-1] > 1e-4 * masses.max()
        # Any cells hold a linear density exactly.
        linear = part.nodal_density is not None and worst.error < 1e-6
        density = part.density
        peak = history["max_density"].max() if len(system) == 1 else density.max()
        if not equation.gamma and (rho := concave_at(equation.laws, density.min(), peak)):
            warn(
                f"The result is wrong: the density{whose} has reached {rho:.3g}, where U is "
                "concave. That is diffusion backwards in time, and has no solution. Give a "
                "convex U, or add ff.SurfaceTension."
            )
        elif remains and not linear and (where := unresolved_at(final if is_mixture else part)):
            if is_mixture and equation is not system.first:  # their sum has been warned of
                continue
            whose = "" if is_mixture else whose
            warn(
                f"The final density{whose} is not resolved: near {where} it changes too fast "
                "for the size or the shape of the cells, and may be far out. Refine the mesh "
                "there."
            )
        elif worst.error > LARGE:
            warn(
                f"The mesh is too coarse: at t = {clock.text(worst.t)} the density{whose} is "
                f"estimated to be {min(worst.error, 1):.0%} out, most of all near "
                f"{place(worst.place)}. Refine the mesh along the way that the mass has come, or "
                "give accuracy=0.01 to have that done."
            )
        if remains:
            for ceiling in equation.ceilings:
                names = ceiling.species if isinstance(ceiling, SharedCeiling) else ()
                held = [other for other in final.parts if set(other.names) & set(names)] or [part]
                if part is held[0]:
                    _warn_if_above(ceiling.level, float(np.max(sum(p.density for p in held))))


def _warn_if_above(level: float, peak: float) -> None:
    if peak > 1.02 * level:
        warn(
            f"The density ends at {peak:.4g}, above the ceiling of {level:g}. More mass may have "
            "been fed in than the domain has room for."
        )


def unresolved_at(snapshot: Snapshot) -> str | None:
    """Name the place where the density changes too fast for its cells, or give None.

    At a higher degree it is always None: the cells' means say nothing of that, and the estimated
    error does.
    """
    if snapshot.space.degree > 1:
        return None
    flat, grid = snapshot.flat, snapshot.grid
    masses = flat.density * simplex.volumes(flat.x, grid.cells)
    change, cell = blurring(grid, masses, flat.x, fixed=snapshot.nodal_density is not None)
    centre = snapshot.x[grid.cells[cell]].mean(axis=0) + snapshot.origin
    return place(centre) if change > _BLURRED else None
