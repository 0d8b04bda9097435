"""FiPy, py-pde and the stencil on ∂ρ/∂t = Δρ^m, each with the best settings found.

Each takes a `Case` and the cells across, and gives a function that does the timed work and
returns the density at the lattice's points. What comes before that function is compilation.
"""

import numba
import numpy as np

from tests.reference import fixed_grid


def stencil(case, n):
    fixed_grid.five_point(case.density, case.m, case.span, 8, case.t_end, case.notched)
    return lambda: fixed_grid.five_point(
        case.density, case.m, case.span, n, case.t_end, case.notched
    )


def py_pde(case, n):
    """Its compiled Laplacian, in explicit steps that follow the stability limit."""
    import pde

    grid, m = pde.CartesianGrid([case.span] * 2, n), case.m
    laplace = grid.make_operator("laplace", bc={"derivative": 0}, backend="numba")
    points = np.moveaxis(grid.cell_coords, -1, 0)
    inside, notched = 1.0 * case.inside(points), case.notched
    sealing = laplace(inside) * inside  # cancels the flux into the cells outside an L
    limit = 0.98 * grid.discretization[0] ** 2 / (4 * m)

    @numba.njit(fastmath=True)
    def march(rho, t_end):
        t, step, dt = 0.0, 0, 0.0
        while t < t_end:
            dt = min(limit / rho.max() ** (m - 1) if step % 16 == 0 else dt, t_end - t)
            p = rho if m == 1 else rho * rho if m == 2 else rho * rho * rho
            rho += dt * (inside * laplace(p) - sealing * p) if notched else dt * laplace(p)
            if step % 4 == 0:
                rho *= rho > 1e-30  # subnormal numbers ahead of a front are slow
            t, step = t + dt, step + 1
        return rho.ravel()

    march(inside.copy(), 0.0)
    return lambda: march(case.density(points) * inside, case.t_end)


def fipy(case, n):
    """Linearised BDF2: one solve a step, on steps that lengthen."""
    import fipy as fp

    def work():
        h = (case.span[1] - case.span[0]) / n
        mesh = fp.Grid2D(h, h, n, n) + np.full((2, 1), case.span[0])
        points = mesh.cellCenters.value[::-1]
        inside = case.inside(points)
        rho = fp.CellVariable(mesh, value=case.density(points) * inside)
        rate, anchor, mobility = fp.Variable(1.0), fp.CellVariable(mesh), fp.FaceVariable(mesh)
        equation = fp.ImplicitSourceTerm(rate) - fp.DiffusionTerm(mobility) == anchor
        solver = fp.LinearPCGSolver(tolerance=1e-7, criterion="RHS", precon=None)
        a, b = np.ma.filled(mesh.faceCellIDs, 0)
        before = now = rho.value.copy()
        steps = np.diff(
            case.t_end * np.linspace(0, 1, int(case.fipy_steps * n) + 1) ** case.grading
        )
        for dt, ratio in zip(steps, np.append(0, steps[1:] / steps[:-1])):
            guess = np.maximum(now + ratio * (now - before), 0)
            mean = sum(guess[a] ** k * guess[b] ** (case.m - 1 - k) for k in range(case.m))
            mobility.value = mean * inside[a] * inside[b]
            rate.value = (1 + 2 * ratio) / ((1 + ratio) * dt)
            anchor.value = rate.value * (now + ratio**2 / (1 + 2 * ratio) * (now - before))
            rho.value = guess
            equation.solve(rho, solver=solver)
            before, now = now, rho.value.copy()
        return now

    return work


ALL = {"stencil": stencil, "py-pde": py_pde, "FiPy": fipy}
