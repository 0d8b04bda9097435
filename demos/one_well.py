"""Nonlinear Fokker–Planck in one well: m = 2, V = x²/2. The relative energy decays as e^(−6t)."""

import numpy as np

import femflow as ff
from benchmarks import drawing
from tests.reference.cases import l2_error


def steady(x):
    return np.maximum((3 / 8) ** (2 / 3) - x[0] ** 2 / 4, 0)


def main(out="out", cells=(100, 200, 400, 800)):
    energy = ff.Diffusion(m=2) + ff.Potential(lambda x: x[0] ** 2 / 2)
    runs = [
        ff.solve(
            ff.shapes.interval(-1, 1, n),
            energy,
            lambda x: 1 - abs(x[0]),
            10,
            boundary="free",
            save_at=[0.1, 0.5],
        )
        for n in cells
    ]
    errors = [l2_error(run.final, steady) for run in runs]
    t, excess = runs[-1].history["t"], runs[-1].history["energy"] - runs[-1].final.energy
    late = (t > 1) & (t < 2.5)
    figure, axes = drawing.panels(2, 2)
    drawing.profiles(axes[0], runs[-1], -2, 2, steady)
    drawing.history(axes[1], runs[-1], "energy")
    axes[2].loglog(cells, errors, "o-")
    axes[2].set(xlabel="cells", ylabel="L² error at t = 10")
    axes[3].semilogy(t[t < 3], excess[t < 3] / excess[0])
    axes[3].semilogy([0, 3], np.exp([0, -18]), "k--", label="exp(−6t)")
    axes[3].set(xlabel="t", ylabel="relative energy")
    drawing.save(figure, f"{out}/one_well.png")
    return {"errors": errors, "rate": -np.polyfit(t[late], np.log(excess[late]), 1)[0]}


if __name__ == "__main__":
    print(main())
