"""A tumour in healthy tissue starves at its centre, and grows lobes towards the nutrient."""

import numpy as np
from matplotlib.figure import Figure

import femflow as ff

UPTAKE, GROWTH, STARVED = 50.0, 20.0, 0.02


def tumour(x):
    """A disc of radius 0.5, with five slight bulges."""
    return 1.0 * (np.hypot(*x) < 0.5 * (1 + 0.05 * np.cos(5 * np.arctan2(x[1], x[0]))))


def dying(live, c):
    return 3 * live * np.maximum(1 - c / STARVED, 0)


def main(out="out", size=0.06, t_end=2.5):
    nutrient = ff.Field("c", decay=lambda live: UPTAKE * live, boundary=1)
    tissue = ff.Ceiling(1, shared=True) + ff.Chemotaxis(nutrient, chi=0, production=0)
    solution = ff.solve(
        ff.shapes.disc(1.5, size=size),
        {
            "live": tissue + ff.Source(lambda live, c: GROWTH * live * c - dying(live, c)),
            "dead": tissue + ff.Source(dying),
            "healthy": tissue,
        },
        {"live": tumour, "dead": 0, "healthy": lambda x: 1 - tumour(x)},
        t_end,
        boundary="free",
        save_at=[0.05, t_end / 2],
        output=f"{out}/dead_core.pvd",
    )
    figure = Figure(figsize=(8, 6.4), layout="constrained")
    axes = figure.subplots(2, 2).flat
    solution.states[0]["live"].plot(ax=axes[0])
    solution.final["live"].plot(ax=axes[1])
    solution.final["dead"].plot(ax=axes[2])
    solution.final.plot(ax=axes[3], field="c")
    figure.savefig(f"{out}/dead_core.png")
    return solution


if __name__ == "__main__":
    print(main())
