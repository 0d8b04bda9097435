"""Cells follow their own signal, and gather on one side of a dish with an obstacle."""

from matplotlib.figure import Figure

import femflow as ff

CHI, OBSTACLE = 4.0, 0.3


def main(out="out", size=0.05):
    dish = ff.shapes.annulus(OBSTACLE, 1, size=size)
    cells = ff.Diffusion() + ff.Chemotaxis(ff.Field("signal", decay=1.0), chi=CHI)
    solution = ff.solve(dish, cells, lambda x: 1 + x[0] / 100, 30.0, save_at=[1, 3, 12])
    axes = Figure(figsize=(12, 3.2), layout="constrained").subplots(1, 3)
    solution.at(12).plot(ax=axes[0])
    solution.final.plot(ax=axes[1])
    solution.final.plot(f"{out}/dish.png", ax=axes[2], field="signal")
    return solution


if __name__ == "__main__":
    print(main())
