"""A grid of tracers shows the flow along a lake's shores, as a slope of the water levels out.

The level ends uniform, so each cell of the grid ends with the area of the water that it held. Those
that part round an island are the exception, as their straight edges cut across it.

It needs `meshes/lake.msh` from femflow's repository, under the folder in which it runs.
"""

import numpy as np
from matplotlib.figure import Figure

import femflow as ff


def level(x):
    return 1 + 0.3 * np.tanh(x[0] + 0.5 * x[1])


def main(out="out"):
    mesh = ff.read_mesh("meshes/lake.msh")
    solution = ff.solve(
        mesh, ff.Diffusion(m=2), level, 20.0, tracers=mesh, output=f"{out}/coast.pvd"
    )
    figure = Figure(figsize=(12, 4.8), layout="constrained")
    for state, ax in zip((solution.states[0], solution.final), figure.subplots(1, 2)):
        state.plot(ax=ax, vmax=1.3)
    figure.savefig(f"{out}/coast.png")
    return solution


if __name__ == "__main__":
    print(main())
