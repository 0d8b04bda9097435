"""Fitting a mesh to the lines between species: points in 1D, curves in 2D and surfaces in 3D.

A line is where the species' shares jump. Each edge that crosses one is bisected to find the place.
A node that is near that place is moved onto it, and otherwise the edge is split there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._compiled import Array
from ..._density.composition import JUMP
from ..._geometry import simplex
from ..._geometry.grid import Grid
from ..._geometry.splitting import edge_ends, edge_keys, split_edges
from ..contact import Contact

Shares = Callable[[Array], Array]  # from points (n, d) to shares (species, n), NaN if there is none

_BISECTIONS = 24  # so many halvings of an edge tell a jump from a steep slope
_SNAPPED = 0.3  # a node is moved onto a line that is within this share of an edge
_NEAR = 0.15  # a node of the boundary cannot move, and stands for a line that is within this share
_SHRUNK = 0.3  # the least share of its volume that a cell keeps when nodes are moved


class Fitted(NamedTuple):
    """A ``grid`` that follows the lines, its ``contact``, and a mask of the nodes ``on_lines``."""

    grid: Grid
    contact: Contact
    on_lines: Array


def fitted(grid: Grid, contact: Contact, shares: Shares, limit: int) -> Fitted:
    """Fit a ``grid`` to the jumps of the ``shares``, with no split that would pass ``limit`` nodes.

    The grid itself comes back if there is no jump.
    """
    edges = edge_ends(np.unique(edge_keys(grid.cells)))
    probes, at_nodes = _probes(grid, shares)
    crossing, along = _jumps(shares, *probes[edges.T], *at_nodes[:, edges.T].swapaxes(0, 1))
    edges = edges[crossing]
    if not len(edges):
        return Fitted(grid, contact, np.zeros(len(grid), bool))
    starts, ends = grid.points[edges.T]
    places = starts + along[:, None] * (ends - starts)
    for reach, near in ((_SNAPPED, _NEAR), (0.5, 0.5)):
        points, on_lines = _snapped(grid, edges, along, places, reach, near)
        is_split = ~on_lines[edges].any(axis=1)
        if len(grid) + is_split.sum() <= limit:
            break
    edges = edges[is_split]
    cells = split_edges(grid.cells, edge_keys(edges).ravel(), len(grid))
    new = Grid(np.vstack([points, places[is_split]]), cells)
    on_lines = np.append(on_lines, np.ones(len(edges), bool))
    if grid.cell_dim > 1:
        new = new.moved(_moved(new, _sagging(new, on_lines, shares)))
    return Fitted(*_held(new, contact, edges), on_lines)


def _probes(grid: Grid, shares: Shares) -> tuple[Array, Array]:
    """Give a point for each node at which there is mass, if one is near, and the shares there.

    There may be none at a node on the front, which is therefore drawn into its cells.
    """
    probes, values = grid.points.copy(), shares(grid.points)
    centres = grid.points[grid.cells].mean(axis=1)
    inner = np.column_stack([grid.gather(x) for x in centres.T]) / np.diff(grid.stars[0])[:, None]
    for share in (0.02, 0.2, 1.0):
        if (is_dry := np.isnan(values[0])).any():
            probes[is_dry] += share * (inner - probes)[is_dry]
            values[:, is_dry] = shares(probes[is_dry])
    return probes, values


def _jumps(
    shares: Shares, starts: Array, ends: Array, at_starts: Array, at_ends: Array
) -> tuple[Array, Array]:
    """Give the segments on which the shares jump, and how far along each the jump is, from 0 to 1.

    Each bisection keeps the half over which the shares change more.
    """
    segments = np.arange(len(starts))
    along, length = np.zeros(len(starts)), 1.0
    for _ in range(_BISECTIONS):
        is_left = np.abs(at_starts - at_ends).max(axis=0) > JUMP
        segments, along = segments[is_left], along[is_left]
        at_starts, at_ends = at_starts[:, is_left], at_ends[:, is_left]
        if not len(segments):
            break
        length /= 2
        at_middles = shares(
            starts[segments] + (along + length)[:, None] * (ends - starts)[segments]
        )
        is_beyond = np.abs(at_middles - at_ends).max(0) > np.abs(at_middles - at_starts).max(0)
        along = along + length * is_beyond
        at_starts = np.where(is_beyond, at_middles, at_starts)
        at_ends = np.where(is_beyond, at_ends, at_middles)
    return segments, along + length / 2


def _snapped(
    grid: Grid, edges: Array, along: Array, places: Array, reach: float, near: float
) -> tuple[Array, Array]:
    """Move each node to the nearest of the ``places`` on its ``edges``, if that is within reach.

    Give the nodes, and a mask of those that are now on a line. ``reach`` and ``near`` are the
    shares of an edge for inner nodes and for those of the boundary.
    """
    nodes, gaps = edges.T.ravel(), np.append(along, 1 - along)
    order = np.argsort(gaps, kind="stable")
    nodes, first = np.unique(nodes[order], return_index=True)
    nearest = order[first]
    is_inner = ~np.isin(nodes, grid.boundary)
    is_on_line = gaps[nearest] <= np.where(is_inner, reach, near)
    on_lines = np.zeros(len(grid), bool)
    on_lines[nodes[is_on_line]] = True
    nodes, nearest = nodes[is_on_line & is_inner], nearest[is_on_line & is_inner]
    moves = np.zeros_like(grid.points)
    moves[nodes] = places[nearest % len(edges)] - grid.points[nodes]
    return _moved(grid, moves), on_lines


def _moved(grid: Grid, moves: Array) -> Array:
    """Give the nodes after these ``moves``, which are shortened where they would crush a cell."""
    while True:
        is_crushed = simplex.volumes(grid.points + moves, grid.cells) < _SHRUNK * grid.volumes
        if not is_crushed.any():
            return grid.points + moves
        moves[np.unique(grid.cells[is_crushed])] *= 0.8


def _sagging(grid: Grid, on_lines: Array, shares: Shares) -> Array:
    """Give the moves of the nodes ``on_lines`` that make the facets enclose the true volume.

    A facet with its nodes on a curved line cuts a sliver off. The sliver's mean height is
    d / (d + 1) of the height at the facet's centre.
    """
    d = grid.cell_dim
    sides = np.flatnonzero(grid.twin > np.arange(len(grid.twin)))
    sides = sides[on_lines[grid.nodes_of_sides(sides)].all(axis=1)]
    moves = np.zeros_like(grid.points)
    if not len(sides):
        return moves
    nodes, normals = grid.nodes_of_sides(sides), grid.normal_shares(grid.points, sides)
    areas = d * np.linalg.norm(normals, axis=1, keepdims=True)
    reach = _SNAPPED * areas ** (1 / (d - 1)) * d * normals / areas
    centres = grid.points[nodes].mean(axis=1)
    starts, ends = centres - reach, centres + reach
    crossing, along = _jumps(shares, starts, ends, shares(starts), shares(ends))
    heights = (2 * along[:, None] - 1) * reach[crossing]
    weights = np.zeros((len(grid), 1))
    np.add.at(moves, nodes[crossing], (areas[crossing] * heights)[:, None])
    np.add.at(weights, nodes[crossing], areas[crossing][:, None])
    moves[grid.boundary] = 0
    return d / (d + 1) * moves / weights.clip(1e-300)


def _held(grid: Grid, contact: Contact, edges: Array) -> tuple[Grid, Contact]:
    """Give the ``grid`` and its contact, with new nodes on a wall's ``edges`` held by it."""
    walls, count = contact.walls, len(contact.grid)
    node, site = contact.pairs()
    new = count + np.flatnonzero(np.isin(edges, contact.nodes).all(axis=1))
    new = new[np.isin(new, grid.boundary)]
    if len(new):
        ends = edges[new - count]
        lengths = np.linalg.norm(grid.points[ends[:, 0]] - grid.points[ends[:, 1]], axis=1)
        near, sites = walls.touching(grid.points[new], 0.25 * lengths)
        stretches = walls.stretch.max() + 1
        holds = node.astype(np.int64) * stretches + walls.stretch[site]
        is_shared = np.isin(ends[near] * stretches + walls.stretch[sites, None], holds).all(axis=1)
        node, site = np.append(node, new[near[is_shared]]), np.append(site, sites[is_shared])
    contact = Contact.of(walls, grid, node, site)
    points = grid.points.copy()
    contact.settle(points)
    grid = grid.moved(np.vstack([grid.points[:count], points[count:]]))
    return grid, Contact.of(walls, grid, node, site)
