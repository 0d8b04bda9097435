"""Keller–Segel in 1D, with one bump and two. Mass above 4π blows up."""

import numpy as np

import femflow as ff
from benchmarks import drawing
from tests.reference.cases import r2

ENERGY = ff.Diffusion(m=1) + ff.Interaction(ff.kernels.Log() / (2 * np.pi))


def data(bumps, C):
    if bumps == 1:
        return lambda x: C / np.sqrt(2 * np.pi) * np.exp(-(x[0] ** 2) / 2) + 1e-8
    return lambda x: C / np.sqrt(np.pi) * np.exp(-4 * (x[0] + [[2], [-2]]) ** 2).sum(axis=0) + 1e-8


def main(out="out", cells=800):
    figure, axes = drawing.panels(2, 2)
    results = {}
    for ax, (bumps, C) in zip(axes, [(1, 1), (1, 5 * np.pi), (2, 1), (2, 5 * np.pi)]):
        solution = ff.solve(
            ff.shapes.interval(-15, 15, cells),
            ENERGY,
            data(bumps, C),
            3 if C == 1 else 10,
            boundary="pinned",
            save_at=[0.1, 0.5],
        )
        drawing.profiles(ax, solution, -6, 6, title=f"C = {C:.4g}: {solution.status}")
        ax.set_ylim(0, min(ax.get_ylim()[1], 30))
        start, later = solution.states[:2]
        results[bumps, C] = {
            "status": solution.status,
            "t": solution.final.t,
            "mass": start.mass,
            "spreading": (later.integrate(r2) - start.integrate(r2)) / later.t,
        }
    drawing.save(figure, f"{out}/keller_segel_1d.png")
    return results


if __name__ == "__main__":
    print(main())
