"""Keller–Segel in 1D, with one bump and two. Mass above 4π blows up."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import femflow as ff

ENERGY = ff.Diffusion(m=1) + ff.Interaction(ff.kernels.Log() / (2 * np.pi))


def data(bumps, C):
    if bumps == 1:
        return lambda x: C / np.sqrt(2 * np.pi) * np.exp(-(x[0] ** 2) / 2) + 1e-8
    return lambda x: C / np.sqrt(np.pi) * np.exp(-4 * (x[0] + [[2], [-2]]) ** 2).sum(axis=0) + 1e-8


def main(out="out", cells=800):
    figure = Figure(figsize=(8, 6.4), layout="constrained")
    axes, x, results = figure.subplots(2, 2).flat, np.linspace(-6, 6, 1500), {}
    for ax, (bumps, C) in zip(axes, [(1, 1), (1, 5 * np.pi), (2, 1), (2, 5 * np.pi)]):
        solution = ff.solve(
            ff.shapes.interval(-15, 15, cells),
            ENERGY,
            data(bumps, C),
            3 if C == 1 else 10,
            boundary="pinned",
            save_at=[0.1, 0.5],
        )
        for state in solution.states:
            ax.plot(x, state.density_at([x]), label=f"t = {state.t:.3g}")
        ax.set(xlabel="x", ylabel="density", title=f"C = {C:.4g}: {solution.status}")
        ax.legend(fontsize="small")
        ax.set_ylim(0, min(ax.get_ylim()[1], 30))
        start, later = solution.states[:2]
        moments = [state.integrate(lambda x: x[0] ** 2) for state in (start, later)]
        results[bumps, C] = {
            "status": solution.status,
            "t": solution.final.t,
            "mass": start.mass,
            "spreading": (moments[1] - moments[0]) / later.t,
        }
    Path(out).mkdir(parents=True, exist_ok=True)
    figure.savefig(f"{out}/keller_segel_1d.png")
    return results


if __name__ == "__main__":
    print(main())
