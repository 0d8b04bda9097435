"""A tumour with a sharp edge grows round an obstacle."""

import numpy as np
from matplotlib.figure import Figure

import femflow as ff


def seed(x):
    return np.maximum(1 - ((x[0] + 0.5) ** 2 + x[1] ** 2) / 0.25**2, 0)


def tissue(size):
    box = [(-1.3, -1), (1.1, -1), (1.1, 1), (-1.3, 1)]
    angles = 2 * np.pi * np.arange(40) / 40
    obstacle = 0.2 * np.column_stack([np.cos(angles), np.sin(angles)])
    return ff.shapes.polygon(box, [obstacle], size=size)


def main(out="out", size=0.04):
    growth = ff.Diffusion(m=2, nu=0.02) + ff.Source(lambda rho: rho)
    solution = ff.solve(
        tissue(size), growth, seed, 3.0, save_at=[1, 2.2], output=f"{out}/tumour.pvd"
    )
    figure = Figure(figsize=(8, 6.4), layout="constrained")
    for state, ax in zip(solution.states, figure.subplots(2, 2).flat):
        state.plot(ax=ax, mesh=True)
    figure.savefig(f"{out}/tumour.png")
    return solution


if __name__ == "__main__":
    print(main())
