"""Barenblatt's solution in 1D, for m = 2 and 3. The mesh's ends are the fronts, and move freely.

The steps are those of Cheng, Liu, Chen and Shen. Leave them out, and femflow chooses its own.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import femflow as ff


def barenblatt(m, t):
    """The self-similar solution of ∂ρ/∂t = Δρ^m at time t, and the place of its right front."""
    k, stretch = (m - 1) / (2 * m * (m + 1)), (t + 1) ** (1 / (m + 1))

    def density(x):
        return np.maximum(1 - k * (x[0] / stretch) ** 2, 0) ** (1 / (m - 1)) / stretch

    return density, stretch / np.sqrt(k)


def main(out="out", cells=800):
    steps = {"scheme": "euler", "dt": 100 / cells**2, "regularizer": None, "remesh": False}
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    x, fronts = np.linspace(-4.5, 4.5, 1500), {}
    for m, ax in zip((2, 3), figure.subplots(1, 2)):
        start, front = barenblatt(m, 0)
        mesh = ff.shapes.interval(-front, front, cells)
        final = ff.solve(mesh, ff.Diffusion(m), start, 0.5, boundary="free", **steps).final
        final.plot(ax=ax)
        ax.plot(x, barenblatt(m, 0.5)[0]([x]), "k:")
        ax.set_title(f"m = {m}, t = 0.5; dotted, exact")
        fronts[m] = final.mesh.p.max()
    Path(out).mkdir(parents=True, exist_ok=True)
    figure.savefig(f"{out}/barenblatt_1d.png")
    return fronts


if __name__ == "__main__":
    print(main())
