"""NGSolve's meshes and time steps, written as its tutorials would, with every factor kept."""

import math

import ngsolve as ng
import numpy as np
from netgen import meshing, occ
from ngsolve import dx, grad

ng.SetNumThreads(1)
ng.ngsglobals.msg_level = 0


def sampled(function, points):
    places, values = function.space.mesh(*points), np.zeros(points.shape[1])
    inside = places["nr"] >= 0
    values[inside] = function(places[inside]).ravel()
    return values


def disc(radius, centre=(0, 0)):
    return occ.Circle(centre, radius).Face()


def curved(face, size, order, sizes=()):
    """A mesh of a plane face, with rows (x, y, size) where it must be finer."""
    parameters = meshing.MeshingParameters(maxh=size)
    for x, y, own in sizes:
        parameters.RestrictH(x, y, 0, own)
    mesh = ng.Mesh(occ.OCCGeometry(face, dim=2).GenerateMesh(parameters))
    mesh.Curve(order)
    return mesh


def copied(mesh):
    """A scikit-fem mesh of triangles, with its boundary names."""
    copy = meshing.Mesh(dim=2)
    copy.AddPoints(np.pad(mesh.p.T, ((0, 0), (0, 1))).copy())
    parts = {(2, "all"): mesh.t} | {(1, k): mesh.facets[:, v] for k, v in mesh.boundaries.items()}
    for (dim, name), cells in parts.items():
        data = np.ascontiguousarray(cells.T, np.int32)
        copy.AddElements(dim=dim, index=copy.AddRegion(name, dim=dim), data=data, base=0)
    return ng.Mesh(copy)


def mass_matrix(space):
    u, v = space.TnT()
    return ng.BilinearForm(u * v * dx).Assemble().mat


def helmholtz(space, shift, diffusivity=1.0, free=None):
    """The inverse of shift M + diffusivity K."""
    u, v = space.TnT()
    form = ng.BilinearForm((shift * u * v + diffusivity * grad(u) * grad(v)) * dx, symmetric=True)
    return form.Assemble().mat.Inverse(free, "sparsecholesky")


def heat(mesh, order, steps, start, t_end):
    """By the L-stable SDIRK method of second order, whose two stages share a matrix."""
    space, gamma = ng.H1(mesh, order=order), 1 - math.sqrt(0.5)
    stage = helmholtz(space, 1, gamma * t_end / steps) @ mass_matrix(space)
    rho = ng.GridFunction(space)
    rho.Set(start, dual=True)
    first = rho.vec.CreateVector()
    for _ in range(steps):
        first.data = stage * rho.vec
        first.data = (1 / gamma - 1) * first + (2 - 1 / gamma) * rho.vec
        rho.vec.data = stage * first
    return rho


def semi_implicit(unknowns, diffusivities, explicit, t_end, steps):
    """SBDF2, after one step of Euler's. `explicit()` gives the other terms' loads.

    It is called while the `unknowns` hold their extrapolated values.
    """
    space, dt = unknowns[0].space, t_end / steps
    mass, work = mass_matrix(space), unknowns[0].vec.CreateVector()
    inverses = [[helmholtz(space, c / dt, d) for d in diffusivities] for c in (1, 1.5)]
    now, old = ([u.vec.CreateVector(copy=True) for u in unknowns] for _ in range(2))
    for step in range(steps):
        for u, a, b in zip(unknowns, now, old):
            u.vec.data = 2 * a - b
        for load, inverse, a, b in zip(explicit(), inverses[step > 0], now, old):
            work.data = 2 / dt * a - (0.5 if step else 1) / dt * b
            load.data += mass * work
            b.data = inverse * load
        now, old = old, now
    for u, a in zip(unknowns, now):
        u.vec.data = a
    return unknowns[0]


def newton(form, unknown):
    """Until the next correction would be a millionth of the solution."""
    residual, change = unknown.vec.CreateVector(), unknown.vec.CreateVector()
    for _ in range(30):
        form.Apply(unknown.vec, residual)
        form.AssembleLinearization(unknown.vec)
        change.data = form.mat.Inverse(unknown.space.FreeDofs(), "umfpack") * residual
        unknown.vec.data -= change
        if change.Norm() < 1e-3 * unknown.vec.Norm():
            return unknown
    raise RuntimeError("Newton's method did not converge")
