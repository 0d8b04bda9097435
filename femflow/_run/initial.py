"""The initial density, from a function, a number or an array."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._density.material import Material
from .._density.profile import Profile, pressure_power
from .._density.recovery import sloped
from .._errors import InputError
from .._geometry import simplex
from .._geometry.domain import Domain
from .._moving.contact import Contact
from .._moving.remesh.support import Density, sample
from .._terms.term import Energy


def as_function(density: Any, origin: Array) -> Density | None:
    """The user's density, if it is a function, on points (n, d) measured from ``origin``.

    This is for finding the edge of the support, so it is asked about the boundary too, where
    rounding may make a good function negative or undefined.
    """
    if not callable(density):
        return None

    def clipped(points: Array) -> Array:
        values = _checks.call("density", density, (points + origin).T.copy(), (len(points),))
        return np.where(np.isfinite(values) & (values > 0), values, 0.0)

    return clipped


def initial_material(
    domain: Domain, origin: Array, density: Any, energy: Energy, counts: tuple[int, int]
) -> Material:
    """``counts`` are the numbers of nodes and cells in the mesh as the user gave it."""
    grid = domain.grid
    rule = simplex.quadrature(grid.dim)[0]
    if callable(density):
        samples = sample(grid, lambda p: _checks.field("density", density, (p + origin).T.copy()))
        _refuse_negative(samples, grid.points[grid.cells[:, 0]] + origin)
        richest = grid.cells[np.argsort(samples[:, 0])[-100:]]
        _checks.pointwise("density", density, (grid.points[richest].mean(axis=1) + origin).T)
    else:
        values = _checks.real_array("density", density)
        if values.ndim == 0:
            level = _checks.number("density", values.item(), least=0)
            samples = np.full((len(grid.cells), len(rule)), level)
        elif values.shape == counts[:1] != counts[1:]:
            _refuse_negative(values[domain.nodes, None], grid.points + origin)
            samples = np.maximum(values[domain.nodes], 0)[grid.cells] @ rule.T
        elif values.shape == counts[1:] != counts[:1]:
            _refuse_negative(values[domain.cells, None], grid.points[grid.cells[:, 0]] + origin)
            samples = sloped(grid, np.maximum(values[domain.cells], 0))
        else:
            raise InputError(
                f"density has shape {values.shape}, and the mesh has {counts[0]} nodes and "
                f"{counts[1]} cells. Give one value for each node or each cell; where those "
                "are as many, give a function."
            )
    samples = np.maximum(samples, 0)
    if not samples.max() > 0:
        low, high = (_checks.place(end(grid.points, axis=0) + origin) for end in (np.min, np.max))
        raise InputError(
            f"density is zero all over the mesh, from {low} to {high}. Check that it is in the "
            "mesh's coordinates, and that its support is no smaller than a cell."
        )
    exponent = min(energy.exponents(1e-2 * samples.max()), default=None)
    power = pressure_power(exponent) if callable(density) else 1.0
    return Material(grid, Profile.fit(samples, grid.dim, power), origin, domain.groups, exponent)


def _refuse_negative(values: Array, places: Array) -> None:
    finite = np.isfinite(values)
    bad = ~finite if not finite.all() else values < -1e-12 * np.abs(values).max()
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"density is {values[row, column]:g} near {_checks.place(places[row])}. It must be "
            "finite and not negative; np.maximum(..., 0) cuts off a negative part."
        )


def flatten_if_singular(material: Material, contact: Contact) -> Material:
    """Use one value a cell where the density vanishes at a wall that holds the mesh.

    Mass piles up there at once, so the map is singular, and the slope of ρ₀ within a cell would
    outlive the slope of ρ. With it the method is of first order; without it, of second.
    """
    grid, means = material.grid, material.profile.means()
    if material.exponent is None or len(contact.front_nodes) or means.min() <= 0:
        return material
    cell, vertex = np.divmod(grid.boundary_sides, grid.dim + 1)
    on_wall = material.profile.at(cell, (1 - np.eye(grid.dim + 1)[vertex]) / grid.dim)
    vanishing = (on_wall < 0.2 * means[cell]) & (means[cell] > 1e-7 * means.max())
    if vanishing.mean() < 0.1:
        return material
    return replace(material, profile=material.profile.flattened(), flat=True)
