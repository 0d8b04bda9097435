"""Barenblatt's solution in 2D on a mesh of its support: densities, exact fronts and errors."""

import numpy as np
from matplotlib.figure import Figure

import femflow as ff


def barenblatt(m, t):
    """The self-similar solution of ∂ρ/∂t = Δρ^m at time t, and the radius of its front."""
    k, stretch = (m - 1) / (4 * m**2), (t + 1) ** (1 / (2 * m))

    def density(x):
        r = np.hypot(x[0], x[1]) / stretch
        return np.maximum(0.1 - k * r**2, 0) ** (1 / (m - 1)) / stretch**2

    return density, stretch * np.sqrt(0.1 / k)


def main(out="out", across=16):
    fronts = {}
    for m in (2, 5):
        density, radius = barenblatt(m, 0)
        solution = ff.solve(
            ff.shapes.disc(radius, size=radius / across),
            ff.Diffusion(m),
            density,
            4,
            boundary="free",
            save_at=[1, 2],
            output=f"{out}/barenblatt_2d_m{m}.pvd",
        )
        figure = Figure(figsize=(12, 6.4), layout="constrained")
        for state, above, below in zip(solution.states[1:], *figure.subplots(2, 3)):
            exact, front = barenblatt(m, state.t)
            state.plot(ax=above, mesh=True)
            angle = np.linspace(0, 2 * np.pi, 200)
            above.plot(front * np.cos(angle), front * np.sin(angle), "r", linewidth=1)
            points = state.mesh.p[:, state.mesh.t].mean(axis=1)
            error = np.abs(state.density_at(points) - exact(points))
            figure.colorbar(below.tripcolor(*state.mesh.p, state.mesh.t.T, error), label="error")
            below.set_aspect("equal")
        figure.savefig(f"{out}/barenblatt_2d_m{m}.png")
        radii = np.hypot(*solution.final.mesh.p[:, solution.final.mesh.boundary_nodes()])
        fronts[m] = radii.min(), radii.max()
    return fronts


if __name__ == "__main__":
    print(main())
