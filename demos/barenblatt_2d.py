"""Barenblatt's solution in 2D on a mesh of its support: densities, trajectories and errors."""

import numpy as np

import femflow as ff
from benchmarks import drawing
from tests.reference.cases import barenblatt, centroids, r2


def main(out="out", across=16):
    fronts = {}
    for m in (2, 5):
        density, radius = barenblatt(m, 2, 0.1)
        solution = ff.solve(
            ff.shapes.disc(radius, size=radius / across),
            ff.Diffusion(m),
            density,
            4,
            boundary="free",
            save_at=[1, 2],
            output=f"{out}/barenblatt_2d_m{m}.pvd",
        )
        figure, axes = drawing.panels(2, 3)
        for state, above, below in zip(solution.states[1:], axes, axes[3:]):
            exact, front = barenblatt(m, 2, 0.1, state.t)
            state.plot(ax=above, mesh=True)
            angle = np.linspace(0, 2 * np.pi, 200)
            above.plot(front * np.cos(angle), front * np.sin(angle), "r", linewidth=1)
            points = centroids(state.mesh)
            error = np.abs(state.density_at(points) - exact(points))
            figure.colorbar(below.tripcolor(*state.mesh.p, state.mesh.t.T, error), label="error")
            below.set_aspect("equal")
        drawing.save(figure, f"{out}/barenblatt_2d_m{m}.png")
        edge = solution.final.mesh.p[:, solution.final.mesh.boundary_nodes()]
        fronts[m] = np.sqrt(r2(edge).min()), np.sqrt(r2(edge).max())
    return fronts


if __name__ == "__main__":
    print(main())
