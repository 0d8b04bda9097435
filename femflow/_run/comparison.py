"""Where a run's error is, and how far two runs are apart."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._compiled import Array
from .._density.sampling import sample
from .._fixed import modes
from .._geometry import simplex
from .._geometry.grid import Grid
from .._geometry.search import Locator
from .._results.solution import Solution
from .._results.state import State, snapshot_of

_PROBES = 1_000_000  # points at which the data are searched for what a mesh misses
_SLIVER_PROBES = 50_000  # the fewest points at which two runs in open space are compared
_UNSEEN = 0.3  # a cell's quadrature has failed if it is out by this share of the cell's mass
# Errors are relative to a species' final mass, or to this share of its highest if that is more.
GONE = 1e-6


def species_of(state: State) -> list[State]:
    """Give a state for each species, or the state itself if it names none."""
    return [state[name] for name in state.species] or [state]


def unseen(density: Callable[[Array], Array], grid: Grid) -> Array:
    """Give the share of the whole mass that each cell's quadrature gets wrong.

    The quadrature is compared with many scattered probes, which find features that are too narrow
    for the cell to see. A cell in which the two roughly agree gets 0.
    """
    rule = simplex.scattered(grid.cell_dim + 1, _PROBES // len(grid.cells))
    probed = density((rule @ grid.points[grid.cells]).reshape(-1, grid.point_dim))
    probed = probed.reshape(len(grid.cells), -1).mean(axis=1) * grid.volumes
    by_quadrature = sample(grid, density) @ simplex.quadrature(grid.cell_dim)[1] * grid.volumes
    missed = np.abs(by_quadrature - probed)
    return missed * (missed > _UNSEEN * np.maximum(by_quadrature, probed)) / (probed.sum() or 1.0)


def departures(state: State, grid: Grid, origin: Array) -> Array:
    """Give an indicator of the error in each cell of ``grid``, for elements of degree 1.

    It is the cell's volume times |u − ū|, over ∫ |u|, summed over the densities and fields u. Here
    u is taken at the cell's centre, and ū is a mean over the cells round its corners.
    """
    centres = (grid.points[grid.cells].mean(axis=1) + origin).T
    total = np.zeros(len(grid.cells))
    plain = (State(state.t, state.energy, part.unsharpened) for part in snapshot_of(state).parts)
    rows = [part.density_at(centres) for part in plain]
    rows += [np.nan_to_num(state.field_at(name, centres)) for name in snapshot_of(state).fields]
    for values in rows:
        around = (grid.gather(values * grid.volumes) / grid.gather(grid.volumes))[grid.cells]
        change = np.abs(values - around.mean(axis=1)) * grid.volumes
        total += change / (np.abs(values) @ grid.volumes or 1.0)
    return total


def unresolved(state: State) -> Array:
    """Give an indicator of the error in each cell, for elements of a higher degree.

    It is the share of ∫ |u| that the cell's elements miss, summed over the densities and fields u.
    """
    snapshot: Any = snapshot_of(state)
    space = snapshot.space
    total = np.zeros(len(snapshot.volumes))
    for values in [*(part.values for part in snapshot.parts), *snapshot.fields.values()]:
        total += modes.missed(space, values) / (np.abs(values) @ space.weights or 1.0)
    return total


def distance(fine: Solution, coarse: Solution, container: Locator | None) -> float:
    """Give the relative L¹ distance between two runs' final densities, for the worst species.

    If there is a ``container``, which locates points in the coarse mesh, only points within it
    count.
    """
    space = snapshot_of(fine.final).space
    worst = 0.0
    count, d = len(space.measure), space.cell_dim
    rule = (1 + d * np.eye(d + 1)) / (2 * d + 1)
    if not snapshot_of(fine.final).geometry.is_walled:  # two free fronts differ within a sliver
        rule = simplex.scattered(d + 1, max(d + 1, _SLIVER_PROBES // count))
    points = space.places(rule).reshape(-1, space.point_dim)
    weight = (space.measure / len(rule)).repeat(len(rule))
    where = space.for_users(points)
    if container is not None:
        weight = weight * (container(points)[0] >= 0)
    for fine_part, coarse_part in zip(species_of(fine.final), species_of(coarse.final)):
        cells = np.arange(count).repeat(len(rule))
        fine_density = snapshot_of(fine_part).density_in(cells, np.tile(rule, (count, 1)))
        difference = fine_density - coarse_part.density_at(where)
        total = weight @ np.abs(difference)
        if container is None:  # the mass tells of what lies outside the fine support
            total = max(
                total, 2 * weight @ difference.clip(0) - (fine_part.mass - coarse_part.mass)
            )
        masses = fine.history[f"mass[{fine_part.species[0]}]" if fine_part.species else "mass"]
        worst = max(worst, float(total / (max(masses[-1], GONE * masses.max()) or 1.0)))
    return worst
