"""A run's rasters: where they stand, whether they cover its domain, and how they are stored."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Arrays
from .._density.snapshot import Snapshot
from .._errors import InputError, warn
from .._functions import Function
from .._raster import Raster
from .._raster.cover import check_extent, check_pixels
from .._space.geometry import Geometry
from .._terms.system import System


class Use(NamedTuple):
    """A ``function`` that acts in the cells, with the ``sign`` that its values must have."""

    function: Function
    sign: str = "any"


def _in_cells(system: System) -> Iterator[tuple[Raster, Use]]:
    """Yield each raster that stands for a function in the cells."""
    uses = [Use(f) for equation in system for piece in equation.pieces for f in piece.functions]
    uses += [Use(e.mobility.function, "non-negative") for e in system if e.mobility]
    for field in system.field_equations:
        uses += [Use(field.diffusivity.function, "positive"), Use(field.decay), Use(field.source)]
    return ((use.function.raster, use) for use in uses if use.function.raster)


def check(raster: Raster, name: str, geometry: Geometry, sign: str) -> None:
    """Raise InputError unless a raster has data of this ``sign`` all over the domain."""
    grid, origin = geometry.domain.grid, geometry.origin
    x = (grid.points + origin).T
    check_extent(raster, name, x)
    if geometry.is_embedded:
        raster(x)
    else:
        check_pixels(raster, name, grid.points, grid.cells, origin, sign)


def check_system(system: System, geometry: Geometry) -> None:
    """Raise InputError unless each raster in the equations has usable data wherever it acts."""
    for raster, (function, sign) in _in_cells(system):
        check(raster, function.name, geometry, sign)
        if sign == "non-negative" and not (raster.pixels.complete > 0).any():
            raise InputError(
                f"{function.name} is {raster!r}, which is all 0. Give positive values."
            )
    on_facets = [(o.function, o.facets) for e in system for o in e.open_boundaries]
    on_facets += [(c.function, c.sides) for f in system.field_equations for c in f.conditions]
    for function, facets in on_facets:
        if function.raster:
            domain = geometry.domain
            x = (domain.grid.points[domain.facets.nodes[facets].ravel()] + geometry.origin).T
            check_extent(function.raster, function.name, x)
            pixels = function.raster.pixels
            if pixels.has_gaps:
                function.raster(
                    x[:, np.isnan(pixels.widened.flat[pixels.numbers(pixels.lattice(x))])]
                )


def warn_if_left(system: System, final: Snapshot) -> None:
    """Warn if mass in open space has ended where one of the rasters has no data."""
    for raster, use in () if final.geometry.is_walled else _in_cells(system):
        pixels, masses = raster.pixels, final.density * final.volumes
        x = (final.x[final.grid.cells].mean(axis=1) + final.origin).T
        beyond = masses * ~(pixels.holds(x) & np.isfinite(pixels.at(x)))
        if beyond.sum() > 1e-3 * masses.sum():
            warn(
                f"{use.function.name} has no data near "
                f"{final.geometry.place(x[:, beyond.argmax()] - final.origin)}, where the mass has "
                "gone, so the result may be wrong. Give a raster that covers all of its way."
            )


def packed(raster: Raster, place: str) -> dict[str, Any]:
    """Give the arrays by which a plan stores the raster at this ``place`` in the system."""
    values = raster.pixels.values if raster.values.dtype == bool else raster.values
    arrays = {"values": values, "extent": raster.extent, "origin": raster.origin}
    return {f"raster_{name} {place}": array for name, array in arrays.items()}


def stored(plan: Arrays, place: str) -> Raster | None:
    """Give the raster that a plan has at this ``place``, if it has one."""
    if f"raster_values {place}" not in plan:
        return None
    values, extent, origin = (plan[f"raster_{n} {place}"] for n in ("values", "extent", "origin"))
    return Raster(values, extent, str(origin))


def all_stored(plan: Arrays) -> dict[str, Raster]:
    """Give each raster that a plan has, by its place."""
    places = (name.split(maxsplit=1)[1] for name in plan if name.startswith("raster_values "))
    return {place: raster for place in places if (raster := stored(plan, place))}
