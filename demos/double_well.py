"""Nonlinear Fokker–Planck, m = 2, with one and two wells. Each run tends to (C − V/2)₊."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

import femflow as ff


def one_well(x):
    return x[0] ** 2 / 2


def two_wells(x):
    return x[0] ** 4 / 4 - x[0] ** 2 / 2


def two_humps(x):
    return (x[0] ** 2 + 1e-6 * np.exp(-(x[0] ** 2) / 2)) * (1 - x[0] ** 2)


def one_hump(x):
    return 1 - x[0] ** 2


def midpoints(count):
    """The centres of equal cells on [−2, 2], as points of shape (1, count)."""
    return -2 + 4 * (np.arange(count)[None] + 0.5) / count


def steady(potential, mass):
    values = potential(midpoints(20_000))
    level = brentq(lambda c: 4 * np.maximum(c - values / 2, 0).mean() - mass, -1, 1)
    return lambda x: np.maximum(level - potential(x) / 2, 0)


def main(out="out", cells=800):
    """Gives each run's relative L¹ distance from its steady state."""
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    cases = [(two_humps, one_well), (two_humps, two_wells), (one_hump, two_wells)]
    x, errors = midpoints(2000), []
    for (data, V), ax in zip(cases, figure.subplots(1, 3)):
        solution = ff.solve(
            ff.shapes.interval(-1, 1, cells),
            ff.Diffusion(m=2) + ff.Potential(V),
            data,
            10,
            boundary="free",
            save_at=[0.1, 0.5],
        )
        exact = steady(V, solution.final.mass)(x)
        solution.final.plot(ax=ax)
        ax.plot(x[0], exact, "k:")
        ax.set_title(f"{data.__name__} in {V.__name__}; dotted, exact")
        errors.append(abs(solution.final.density_at(x) - exact).sum() / exact.sum())
    Path(out).mkdir(parents=True, exist_ok=True)
    figure.savefig(f"{out}/double_well.png")
    return {"errors": errors}


if __name__ == "__main__":
    print(main())
