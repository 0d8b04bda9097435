"""The initial density, from a function, a number or an array."""

from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._density.profile import Profile, pressure_power
from .._density.recovery import sloped
from .._density.reference import ReferenceDensity
from .._density.sampling import Density, sample
from .._density.snapshot import MovedSnapshot, Snapshot
from .._density.start import Start
from .._errors import InputError
from .._geometry import simplex
from .._geometry.domain import Domain
from .._geometry.grid import Grid
from .._raster import Raster
from .._series import TimeSeries
from .._space.geometry import Geometry
from .._space.rasters import means_in
from .._terms.equation import Equation
from .._terms.shared import SharedCeiling
from .._terms.system import System
from . import rasters
from .earlier import Earlier

_OVERFULL = 1.05  # an earlier run's density may be this multiple of a ceiling, which is not rigid


def as_function(density: Any, origin: Array) -> Density:
    """Give the user's ``density`` as a function of points (n, d) measured from ``origin``.

    It serves to find the edge of the support, so it is asked about the boundary too. Rounding may
    make a good function negative or undefined there, and such values become 0.
    """

    def clipped(points: Array) -> Array:
        values = _checks.call("density", density, (points + origin).T.copy(), (len(points),))
        return np.where(np.isfinite(values) & (values > 0), values, 0.0)

    return clipped


class Unmoved(MovedSnapshot):
    """An initial density ``rho0`` on the mesh of a ``geometry``, from which finer meshes start."""

    def __init__(self, rho0: ReferenceDensity, geometry: Geometry) -> None:
        super().__init__(rho0, rho0.grid.points, np.zeros_like(rho0.grid.points), geometry)

    def density_in(self, cells: Array, local: Array) -> Array:
        return self.rho0.profile.at(cells, local)


def initial_density(
    domain: Domain, origin: Array, density: Any, equation: Equation
) -> ReferenceDensity:
    """Give ρ₀ on the domain's mesh, from a function, a number, or values at the nodes or cells."""
    grid = domain.grid
    if isinstance(density, TimeSeries):
        raise InputError(
            f"density is {density!r}, but the start is a function of place, and not of time. Give "
            "its value at t = 0; for a table of places, use lambda x: np.interp(x[0], ...)."
        )
    is_function = callable(density) or isinstance(density, Snapshot)
    if not is_function and (values := _checks.real_array("density", density)).ndim == 0:
        peak = _checks.number("density", values.item(), least=0)
        exponent = equation.exponent_at_low_density(peak or 100.0)
        profile = Profile.flat(np.full(len(grid.cells), float(peak)), grid.cell_dim)
    else:
        samples = _samples(domain, origin, density)
        np.maximum(samples, 0, out=samples)
        exponent = equation.exponent_at_low_density(float(samples.max()) or 100.0)
        power = pressure_power(exponent) if callable(density) else 1.0
        profile = Profile.fit(samples, grid.cell_dim, power)
    for ceiling in equation.ceilings:
        _refuse_above(ceiling.level, profile.means(), grid, origin)
    return ReferenceDensity(grid, profile, origin, domain.groups, exponent)


def _samples(domain: Domain, origin: Array, density: Any) -> Array:
    """Give a function or an array at each cell's quadrature points, in a new array (C, Q)."""
    grid, counts = domain.grid, domain.counts
    rule = simplex.quadrature(grid.cell_dim)[0]
    if isinstance(density, Snapshot):
        return sample(grid, density.density_near)
    if callable(density):
        samples = sample(
            grid, lambda p: _checks.evaluated("density", density, np.add(p.T, origin[:, None]))
        )
        _refuse_negative(samples, grid.cells[:, 0], grid.points + origin)
        richest = grid.cells[_highest(samples[:, 0].copy(), 100)]
        _checks.pointwise("density", density, (grid.points[richest].mean(axis=1) + origin).T)
        return samples
    values = _checks.real_array("density", density)
    if values.shape == counts[:1] != counts[1:]:
        _refuse_negative(values[domain.nodes, None], np.arange(len(grid)), grid.points + origin)
        return np.maximum(values[domain.nodes], 0)[grid.cells] @ rule.T
    if values.shape == counts[1:] != counts[:1]:
        _refuse_negative(values[domain.cells, None], grid.cells[:, 0], grid.points + origin)
        means = np.maximum(values[domain.cells], 0)
        flat = grid.cell_dim == grid.point_dim
        return sloped(grid, means) if flat else means[:, None].repeat(len(rule), 1)
    raise InputError(
        f"density has shape {values.shape}, and the mesh has {counts[0]} nodes and "
        f"{counts[1]} cells. Give one value for each node or each cell; where those "
        "are as many, give a function."
    )


def _highest(values: Array, count: int) -> Array:
    """Give the places of the ``count`` highest ``values``, with the very highest last."""
    places = np.argpartition(values, -min(count, len(values)))[-count:]
    return places[np.argsort(values[places])]


def _refuse_above(level: float, means: Array, grid: Grid, origin: Array, whose: str = "") -> None:
    """Raise ``InputError`` if any cell's mean density is above the ``level`` of a ceiling."""
    if means.max() > (1 + 1e-9) * level:
        where = _checks.place(grid.points[grid.cells[means.argmax(), 0]] + origin)
        raise InputError(
            f"{whose}density is {means.max():g} near {where}, above the ceiling of {level:g}. "
            "Start at or below it; np.minimum cuts off the excess."
        )


def _refuse_negative(values: Array, nodes: Array, points: Array) -> None:
    """Raise ``InputError`` if any of the ``values`` is not finite, or negative beyond rounding.

    For the message, ``nodes`` has a node near each row of the values, among these ``points``.
    """
    if values.min() >= 0 and values.max() < np.inf:
        return
    finite = np.isfinite(values)
    bad = ~finite if not finite.all() else values < -1e-12 * np.abs(values).max()
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"density is {values[row, column]:g} near {_checks.place(points[nodes[row]])}. It must "
            "be finite and not negative; np.maximum(..., 0) cuts off a negative part."
        )


def start_of(geometry: Geometry, density: Any, equation: Equation) -> Start:
    """Give a species' ``Start``: ρ₀, with the user's function or nodal values if there are any.

    The function is kept for finding the edge of the support.
    """
    domain, origin = geometry.domain, geometry.origin
    if isinstance(density, Earlier):
        start = density.start_on(geometry, equation)
        for ceiling in equation.ceilings:
            means = np.minimum(start.rho0.profile.means(), density.peak_on(geometry))
            if means.max() > _OVERFULL * ceiling.level:
                _refuse_above(ceiling.level, means, domain.grid, origin)
        return start
    if isinstance(density, Raster):
        rasters.check(density, "The density", geometry, "non-negative")
        if not geometry.is_embedded:
            return _start_of_pixels(geometry, density, equation)
    rho0 = initial_density(domain, origin, density, equation)
    if callable(density):
        return Start(rho0, as_function(density, origin), None)
    if isinstance(density, Snapshot):
        return Start(rho0, None, None)
    values = _checks.real_array("density", density)
    if values.ndim == 0:
        return Start(rho0, None, np.full(len(domain.grid), values))
    nodal = np.maximum(values[domain.nodes], 0) if len(values) == domain.counts[0] else None
    return Start(rho0, None, nodal)


def _start_of_pixels(geometry: Geometry, raster: Raster, equation: Equation) -> Start:
    """Give the start that is linear in each cell, and has the mass of the cell's pixels."""
    domain, origin = geometry.domain, geometry.origin
    profile = Profile.linear(means_in(raster, geometry.space).linear())
    for ceiling in equation.ceilings:
        _refuse_above(ceiling.level, profile.means(), domain.grid, origin)
    exponent = equation.exponent_at_low_density(float(profile.means().max()) or 100.0)
    return Start(
        ReferenceDensity(domain.grid, profile, origin, domain.groups, exponent), None, None
    )


def starts_of(geometry: Geometry, densities: list[Any], system: System) -> list[Start]:
    """Give each species' ``Start``, and refuse a density that is zero by mistake.

    A species may start empty if its mass can change. One of several may also do so if its density
    is not a function, as the number 0 says that this is meant.
    """
    starts = []
    for density, equation in zip(densities, system):
        try:
            starts.append(start := start_of(geometry, density, equation))
            may_be_empty = not equation.keeps_mass or (len(system) > 1 and not callable(density))
            if not (start.rho0.mass > 0 or may_be_empty):
                x = geometry.domain.grid.points
                raise InputError(
                    f"density is zero all over the mesh, from {geometry.place(x.min(axis=0))} to "
                    f"{geometry.place(x.max(axis=0))}. Check that it is in the mesh's coordinates, "
                    "and that its support is no smaller than a cell."
                )
        except InputError as error:
            if equation.name:
                error.args = (f"For the species {equation.name!r}, {error}",)
            raise
    for ceiling in {c for equation in system for c in equation.of_kind(SharedCeiling)}:
        sharers = [start for start, name in zip(starts, system.names) if name in ceiling.species]
        total = Start.sum_of(sharers).rho0
        means, goes_on = total.profile.means(), any(start.mass for start in sharers)
        if not goes_on or means.max() > _OVERFULL * ceiling.level:
            _refuse_above(ceiling.level, means, total.grid, total.origin, "The summed ")
    return starts
