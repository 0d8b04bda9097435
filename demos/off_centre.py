"""An off-centre bump, m = 2, whose tails fall to 1e-100. Its front reaches two walls."""

import numpy as np
from matplotlib.figure import Figure

import femflow as ff


def bump(x):
    return np.exp(-20 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))


def main(out="out", size=0.0625):
    mesh = ff.shapes.rectangle((-2, -2), (2, 2), size=size)
    solution = ff.solve(
        mesh, ff.Diffusion(m=2), bump, 5, save_at=[0.5, 1], output=f"{out}/off_centre.pvd"
    )
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    for state, ax in zip(solution.states[1:], figure.subplots(1, 3)):
        state.plot(ax=ax, mesh=True)
    figure.savefig(f"{out}/off_centre.png")
    return solution


if __name__ == "__main__":
    print(main())
