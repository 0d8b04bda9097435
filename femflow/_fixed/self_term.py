"""What a singular kernel's sum over point masses misses round each node.

For K = r^a / a, or log r, the sum leaves out the node's own term. Each function here gives the
value of K that it should take at r = 0, so that the sum is exact for a constant density nearby.
Otherwise the sum's error would be O(h^(d + a)).
"""

from functools import cache

import numpy as np
from scipy.special import digamma, gamma

from .._compiled import Array
from .._geometry import search, simplex
from .._space.space import Space

_CUT_OFF = 6.0  # the radius of the lattice sums, in spacings; their error falls as its 4th power
# By dimension: a cell is near within so many times its size. Further off, its nodes' rule will do.
_NEAR = {1: 8.0, 2: 1.0, 3: 0.3}
_CHUNK = 20_000  # pairs at a time, which bounds memory


def power_kernel(r: Array, a: float) -> Array:
    """Give K = r^a / a, or log r if a = 0."""
    return r**a / a if a else np.log(r)


@cache
def lattice_constant(a: float, dim: int) -> float:
    """Give the value of K at r = 0 with which its sum over a unit lattice is its integral."""
    axis = np.arange(-2.5 * _CUT_OFF, 2.5 * _CUT_OFF + 1)
    r = np.sqrt(sum(x**2 for x in np.meshgrid(*[axis] * dim))).ravel()
    r = r[r > 0]
    summed = power_kernel(r, a) @ np.exp(-((r / _CUT_OFF) ** 4))
    moment = (2, 2 * np.pi, 4 * np.pi)[dim - 1] * _CUT_OFF ** (a + dim) * gamma((a + dim) / 4) / 4
    return float(moment * (1 / a if a else np.log(_CUT_OFF) + digamma(dim / 4) / 4) - summed)


def on_lattice(spacing: Array, a: float, dim: int) -> Array:
    """Give K(0) for nodes that are about as even as a lattice of this ``spacing``, at degree 1."""
    constant = lattice_constant(a, dim)
    return constant * spacing**a if a else constant + np.log(spacing)


def by_integrals(space: Space, a: float) -> Array:
    """Give K(0) for each node at a higher degree, where the nodes' weights are uneven.

    It is ∫ K less the nodes' sum, over the cells near the node, divided by the node's weight. The
    cells' bends change that only at a higher order, and are left out.
    """
    straight, mesh = space.shifted(None), space.mesh
    low, high = search.bounds(mesh.points[mesh.cells])
    margin = _NEAR[space.cell_dim] * (high - low).max(axis=1, keepdims=True)
    tree = search.BoxTree(low - margin, high + margin)
    missed = np.zeros(len(space))
    node, cell = tree.meeting(straight.points, straight.points, 32)
    for start in range(0, len(node), _CHUNK):
        nodes, cells = node[start : start + _CHUNK], cell[start : start + _CHUNK]
        corners = mesh.points[mesh.cells[cells]] - straight.points[nodes, None]
        r = np.linalg.norm(space.element.nodes @ corners, axis=2)
        apart = r > 1e-9 * r.max(axis=1, keepdims=True)
        summed = np.where(apart, power_kernel(np.where(apart, r, 1), a), 0) @ space.element.shares
        np.add.at(missed, nodes, straight.measure[cells] * (_mean_in_cells(corners, a) - summed))
    return missed / straight.weights


def _mean_in_cells(corners: Array, a: float) -> Array:
    """Give the mean of K(|y|) over each simplex with these ``corners``, (C, d + 1, d).

    By the divergence theorem it is Σ λ_f × (G's mean on facet f). Here λ_f is the origin's
    barycentric coordinate opposite f, and G = d K / (a + d), or log r − 1 / d.
    """
    d = corners.shape[1] - 1
    gradients = simplex.frames(corners[:, 1:] - corners[:, :1])[1]
    origin = np.eye(d + 1)[0] - np.einsum("cai,ci->ca", gradients, corners[:, 0])
    local, shares = simplex.quadrature(d - 1) if d > 1 else (np.ones((1, 1)), np.ones(1))
    total = np.zeros(len(corners))
    for facet, height in enumerate(origin.T):
        off_facet = np.abs(height) > 1e-9
        r = np.linalg.norm(np.insert(local, facet, 0, axis=1) @ corners[off_facet], axis=2)
        mean = power_kernel(r, a) @ shares
        total[off_facet] += height[off_facet] * (d * mean / (a + d) if a else mean - 1 / d)
    return total
