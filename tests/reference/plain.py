"""An independent solver on any mesh: lumped P1, in scikit-fem and SciPy alone."""

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree
from skfem.helpers import dot
from skfem.models import laplace, unit_load

from tests.reference.cases import cell_volumes, centroids


def solve(mesh, m, density, t_end, steps=48, drift=None, source=None, held=None):
    """The nodal values of ∂ρ/∂t = Δρ^m − div(ρ drift(x)) + source(x, ρ), between walls.

    `held` is a test of points and a value, for the boundary nodes that pass it. Steps are by the
    two-step backward formula, with ρ^m linearised about a forecast. That fails if a front crosses
    many cells in one.
    """
    basis = skfem.Basis(mesh, mesh.elem(), intorder=4)
    weight, stiffness = unit_load.assemble(basis), laplace.assemble(basis)
    rho = skfem.LinearForm(lambda v, w: density(np.asarray(w.x)) * v).assemble(basis) / weight
    carry, free = 0 * stiffness, np.ones(len(rho))
    if drift:
        form = skfem.BilinearForm(lambda u, v, w: u * dot(drift(np.asarray(w.x)), v.grad))
        carry = form.assemble(basis)
    if held:
        nodes = np.unique(mesh.facets[:, mesh.facets_satisfying(held[0], boundaries_only=True)])
        rho[nodes], free[nodes] = held[1], 0
    speed, last = 0 * rho, np.inf
    for dt in t_end * (2 * np.arange(steps) + 1) / steps**2:
        share, forecast = dt / (dt + last), np.maximum(rho + dt * speed, 0)
        slope = m * np.maximum(forecast, forecast.max() / 1000) ** (m - 1)
        matrix = stiffness @ sp.diags(slope) - carry if drift else stiffness @ sp.diags(slope)
        matrix = sp.diags((1 + share) * weight / dt) + (sp.diags(free) @ matrix if held else matrix)
        load = share * weight * speed - stiffness @ (forecast**m + slope * (rho - forecast))
        load += carry @ rho + (weight * source(mesh.p, forecast) if source else 0)
        factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, 1, 1, {"SymmetricMode": True})
        speed, last = factor.solve(free * load) / dt, dt
        rho = rho + dt * speed
    return rho


def evaluate(mesh, values, points):
    """A P1 function at points inside the mesh."""
    near = cKDTree(centroids(mesh).T).query(points.T, min(40, mesh.t.shape[1]))[1]
    corners = mesh.p.T[mesh.t.T[near]]
    edges = (corners[:, :, 1:] - corners[:, :, :1]).swapaxes(2, 3)
    local = np.linalg.solve(edges, (points.T[:, None] - corners[:, :, 0])[..., None])[..., 0]
    local = np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)
    row, best = np.arange(len(near)), local.min(axis=2).argmax(axis=1)
    return (local[row, best] * values[mesh.t.T[near[row, best]]]).sum(axis=1)


def errors(state, mesh, m, density, steps=48, **terms):
    """The L¹ errors of `state` and of this solver on `mesh`, against this solver on a finer one."""
    mesh = type(mesh)(mesh.p, mesh.t)
    fine, points = mesh.refined(2 if mesh.nvertices < 200 else 1), centroids(mesh)
    truth = evaluate(fine, solve(fine, m, density, state.t, steps, **terms), points)
    own = solve(mesh, m, density, state.t, steps, **terms)[mesh.t].mean(axis=0)
    share = np.abs(cell_volumes(mesh)) / (np.abs(cell_volumes(mesh)) @ truth)
    return share @ np.abs(state.density_at(points) - truth), share @ np.abs(own - truth)


def problems(mesh):
    """(m, density, t_end) for a Gaussian and for a compact blob, in the mesh's own units."""
    low, extent = mesh.p.min(axis=1), np.ptp(mesh.p, axis=1)
    aim, size = low + extent * [0.3, 0.4, 0.35][: len(low)], extent.max()
    centre = mesh.p[:, cKDTree(mesh.p.T).query(aim)[1]]

    def square(x):
        return sum(((row - middle) / size) ** 2 for row, middle in zip(x, centre))

    return [
        (1, lambda x: 0.01 + np.exp(-30 * square(x)), 0.05 * size**2),
        (2, lambda x: np.maximum(1 - square(x) / 0.06, 0), 0.1 * size**2),
    ]
