"""Nonlinear Fokker–Planck, m = 2, with one and two wells. Each run tends to (C − V/2)₊."""

import numpy as np
from scipy.optimize import brentq

import femflow as ff
from benchmarks import drawing
from tests.reference.cases import l1_error, lattice


def one_well(x):
    return x[0] ** 2 / 2


def two_wells(x):
    return x[0] ** 4 / 4 - x[0] ** 2 / 2


def two_humps(x):
    return (x[0] ** 2 + 1e-6 * np.exp(-(x[0] ** 2) / 2)) * (1 - x[0] ** 2)


def one_hump(x):
    return 1 - x[0] ** 2


def steady(potential, mass):
    values = potential(lattice([-2], [2], 20_000))
    level = brentq(lambda c: 4 * np.maximum(c - values / 2, 0).mean() - mass, -1, 1)
    return lambda x: np.maximum(level - potential(x) / 2, 0)


def main(out="out", cells=800):
    figure, axes = drawing.panels(2, 3)
    x, errors = lattice([-2], [2], 2000), []
    for k, (data, V) in enumerate(
        [(two_humps, one_well), (two_humps, two_wells), (one_hump, two_wells)]
    ):
        solution = ff.solve(
            ff.shapes.interval(-1, 1, cells),
            ff.Diffusion(m=2) + ff.Potential(V),
            data,
            10,
            boundary="free",
            save_at=[0.1, 0.5],
        )
        exact = steady(V, solution.final.mass)
        drawing.profiles(axes[k], solution, -2, 2, exact, f"{data.__name__} in {V.__name__}")
        drawing.history(axes[3 + k], solution, "energy")
        errors.append(l1_error(solution.final, x, exact(x)))
    drawing.save(figure, f"{out}/double_well.png")
    return {"errors": errors}


if __name__ == "__main__":
    print(main())
