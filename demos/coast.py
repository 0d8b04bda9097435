"""A grid of tracers shows the flow along a lake's shores, as a slope of the water levels out.

The level ends uniform, so each cell of the grid ends with the area of the water that it held. Those
that part round an island are the exception, as their straight edges cut across it.
"""

from pathlib import Path

import numpy as np

import femflow as ff
from benchmarks import drawing


def level(x):
    return 1 + 0.3 * np.tanh(x[0] + 0.5 * x[1])


def main(out="out"):
    mesh = ff.read_mesh(Path(__file__).parents[1] / "meshes" / "lake.msh")
    solution = ff.solve(
        mesh, ff.Diffusion(m=2), level, 20.0, tracers=mesh, output=f"{out}/coast.pvd"
    )
    figure, axes = drawing.panels(1, 2, width=6)
    for state, ax in zip((solution.states[0], solution.final), axes):
        state.plot(ax=ax, vmax=1.3)
    drawing.save(figure, f"{out}/coast.png")
    return solution


if __name__ == "__main__":
    print(main())
