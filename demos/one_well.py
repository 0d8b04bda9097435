"""Nonlinear Fokker–Planck in one well: m = 2, V = x²/2.

The error of the steady state falls at second order, and the relative energy decays as e^(−6t).
"""

import numpy as np
from matplotlib.figure import Figure

import femflow as ff


def run(cells):
    energy = ff.Diffusion(m=2) + ff.Potential(lambda x: x[0] ** 2 / 2)
    mesh = ff.shapes.interval(-1, 1, cells)
    return ff.solve(mesh, energy, lambda x: 1 - abs(x[0]), 10, boundary="free", save_at=[0.1, 0.5])


def error(state):
    """The L² distance from the exact steady state, by the midpoint rule."""
    left, right = state.mesh.p[0, state.mesh.t]
    x = (left + right) / 2
    steady = np.maximum((3 / 8) ** (2 / 3) - x**2 / 4, 0)
    return np.sqrt(abs(right - left) @ (state.density_at([x]) - steady) ** 2)


def main(out="out", cells=(100, 200, 400, 800)):
    runs = [run(n) for n in cells]
    errors, finest = [error(solution.final) for solution in runs], runs[-1]
    t, excess = finest.history["t"], finest.history["energy"] - finest.final.energy
    late = (t > 1) & (t < 2.5)
    axes = Figure(figsize=(12, 3.2), layout="constrained").subplots(1, 3)
    axes[1].loglog(cells, errors, "o-")
    axes[1].minorticks_off()
    axes[1].set(xticks=cells, xticklabels=cells, xlabel="cells", ylabel="L² error at t = 10")
    axes[2].semilogy(t[t < 3], excess[t < 3] / excess[0], [0, 3], np.exp([0, -18]), "k:")
    axes[2].set(xlabel="t", ylabel="relative energy", title="dotted, exp(−6t)")
    finest.final.plot(f"{out}/one_well.png", ax=axes[0])
    return {"errors": errors, "rate": -np.polyfit(t[late], np.log(excess[late]), 1)[0]}


if __name__ == "__main__":
    print(main())
