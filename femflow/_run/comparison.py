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
_SLIVER_PROBES = 50_000  # points at which two runs in open space are compared, at the least
_UNSEEN = 0.3  # of a cell's mass, by which its own quadrature has then failed
GONE = 1e-6  # of a species' highest mass, below which errors are not shares of what is left


def species_of(state: State) -> list[State]:
    return [state[name] for name in state.species] or [state]


def unseen(density: Callable[[Array], Array], grid: Grid) -> Array:
    """The share of the mass in each cell that is too narrow for the cell to see."""
    rule = simplex.scattered(grid.cell_dim + 1, _PROBES // len(grid.cells))
    probed = density((rule @ grid.points[grid.cells]).reshape(-1, grid.point_dim))
    probed = probed.reshape(len(grid.cells), -1).mean(axis=1) * grid.volumes
    own = sample(grid, density) @ simplex.quadrature(grid.cell_dim)[1] * grid.volumes
    missed = np.abs(own - probed)
    return missed * (missed > _UNSEEN * np.maximum(own, probed)) / (probed.sum() or 1.0)


def unevenness(state: State, grid: Grid, origin: Array) -> Array:
    """The share in each cell of the densities' and fields' departures from those round them."""
    centres, total = (grid.points[grid.cells].mean(axis=1) + origin).T, np.zeros(len(grid.cells))
    rows = [part.density_at(centres) for part in species_of(state)]
    rows += [np.nan_to_num(state.field_at(name, centres)) for name in snapshot_of(state).fields]
    for values in rows:
        around = (grid.gather(values * grid.volumes) / grid.gather(grid.volumes))[grid.cells]
        change = np.abs(values - around.mean(axis=1)) * grid.volumes
        total += change / (np.abs(values) @ grid.volumes or 1.0)
    return total


def unresolved(state: State) -> Array:
    """At a higher degree: the share of the densities and fields that each cell's elements miss."""
    snapshot: Any = snapshot_of(state)
    space, total = snapshot.space, np.zeros(len(snapshot.volumes))
    for values in [*(part.values for part in snapshot.parts), *snapshot.fields.values()]:
        total += modes.missed(space, values) / (np.abs(values) @ space.weights or 1.0)
    return total


def distance(fine: Solution, coarse: Solution, container: Locator | None) -> float:
    """The largest relative L¹ distance of a species, within the coarse ``container`` if any."""
    space, worst = snapshot_of(fine.final).space, 0.0
    count, d = len(space.measure), space.cell_dim
    rule = (1 + d * np.eye(d + 1)) / (2 * d + 1)
    if not snapshot_of(fine.final).geometry.is_walled:  # two free fronts differ within a sliver
        rule = simplex.scattered(d + 1, max(d + 1, _SLIVER_PROBES // count))
    points = space.places(rule).reshape(-1, space.point_dim)
    weight, where = (space.measure / len(rule)).repeat(len(rule)), space.as_given(points)
    if container is not None:
        weight = weight * (container(points)[0] >= 0)
    for one, other in zip(species_of(fine.final), species_of(coarse.final)):
        cells = np.arange(count).repeat(len(rule))
        own = snapshot_of(one).density_in(cells, np.tile(rule, (count, 1)))
        apart = own - other.density_at(where)
        total = weight @ np.abs(apart)
        if container is None:  # the mass tells of what lies outside the fine support
            total = max(total, 2 * weight @ apart.clip(0) - (one.mass - other.mass))
        masses = fine.history[f"mass[{one.species[0]}]" if one.species else "mass"]
        worst = max(worst, float(total / (max(masses[-1], GONE * masses.max()) or 1.0)))
    return worst
