"""The species' shares on a new mesh: from the user's densities, or from the mesh before."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._compiled import Array
from ..._density.composition import Composition
from ..._density.profile import Profile
from ..._density.reference import ReferenceDensity
from ..._density.remap import conserved, masses_on, remap
from ..._density.sampling import Density, sample
from ..._geometry import simplex
from ..._geometry.grid import Grid
from ..contact import Contact
from .lines import fitted

# A cell at a line is made pure unless this share of it lies beyond the line. It then holds a layer
# that is too thin for the mesh, and stays mixed so that the layer's mass stays where it is.
_MIXED = 0.25


def first_mixture(
    total: ReferenceDensity, contact: Contact, densities: Sequence[Density], limit: int
) -> tuple[ReferenceDensity, Contact]:
    """Fit the mesh of the ``total`` to the lines between these ``densities``, and give it shares.

    The mesh has at most ``limit`` nodes, unless it had more. Its facets' names are left to be set.
    """
    grid, contact, on_lines = fitted(total.grid, contact, partial(_shares, densities), limit)
    weights = simplex.quadrature(grid.cell_dim)[1]
    samples = np.array([sample(grid, density) for density in densities])
    means = samples @ weights
    shares = _normalised(means)
    if grid is not total.grid:
        old = total.profile
        profile = remap(total.grid, old, total.cell_mass, grid, old.power)[0]
        at_lines = on_lines[grid.cells].any(axis=1)
        # The total may jump at a line too, and so its cells are sampled afresh, if they are wet.
        fresh = np.flatnonzero(at_lines & (samples.sum(axis=0).min(axis=1) > 0))
        if len(fresh):
            sampled = Profile.fit(samples[:, fresh].sum(axis=0), grid.cell_dim, old.power)
            profile.scale[fresh], profile.shape[fresh] = sampled.scale, sampled.shape
        total = replace(total, grid=grid, profile=replace(profile))
        shares = _purified(shares, _shares(densities, _centres(grid)), at_lines)
    return replace(total, shares=_spread(grid, shares)), contact


def mixed_again(
    new: ReferenceDensity, composition: Composition, profile: Profile, mass: Array, on_lines: Array
) -> ReferenceDensity:
    """Give a ``new`` total the old mesh's ``composition``, so that each species keeps its mass.

    ``profile`` is the old total, and ``mass`` (species, C) has the species' masses in the old
    cells. ``on_lines`` marks the new nodes that are on a line.
    """
    old, grid = composition.grid, new.grid
    rule = simplex.quadrature(old.cell_dim)[0]
    samples = profile.samples() * (composition.corners @ rule.T)
    profiles = (Profile.fit(values, old.cell_dim, profile.power) for values in samples)
    overlaid = np.array([masses_on(old, *species, grid) for species in zip(profiles, mass)])
    shares = _spread(grid, _normalised(overlaid))
    pure = _purified(shares, composition.at(_centres(grid)), on_lines[grid.cells].any(axis=1))
    masses = []
    for exact, expected, total in zip(shares * new.cell_mass, pure * new.cell_mass, mass.sum(1)):
        kept = conserved(grid, exact, expected, rings=12) if expected.any() else exact
        masses.append(kept * (total / (kept.sum() or 1.0)))
    totals = np.sum(masses, axis=0)
    return new.grown(totals / new.cell_mass, _spread(grid, _normalised(np.array(masses))))


def _centres(grid: Grid) -> Array:
    return grid.points[grid.cells].mean(axis=1)


def _normalised(amounts: Array) -> Array:
    """Give each species' share of these ``amounts`` (species, n), or NaN where there is nothing."""
    total = amounts.sum(axis=0)
    return np.divide(amounts, total, np.full_like(amounts, np.nan), where=total > 0)


def _shares(densities: Sequence[Density], points: Array) -> Array:
    return _normalised(np.array([density(points) for density in densities]))


def _purified(shares: Array, at_centres: Array, at_lines: Array) -> Array:
    """Give the cells ``at_lines`` the shares of their centres, if they lie mostly on that side."""
    is_pure = at_lines & (np.abs(shares - at_centres).max(axis=0) <= _MIXED)
    return np.where(is_pure, at_centres, shares)


def _spread(grid: Grid, shares: Array) -> Array:
    """Give each cell that has no shares those of the nearest cell that has."""
    from scipy.spatial import cKDTree

    is_known = ~np.isnan(shares[0])
    if is_known.all():
        return shares
    centres = _centres(grid)
    return shares[:, is_known][:, cKDTree(centres[is_known]).query(centres)[1]]
