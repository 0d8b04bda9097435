"""Aggregation–diffusion: a square gathers into four bumps, which merge into one."""

import numpy as np
from matplotlib.figure import Figure

import femflow as ff

ENERGY = ff.Diffusion(m=3, nu=0.1) + ff.Interaction(-ff.kernels.Gaussian() / np.pi)


def main(out="out", size=0.12, times=(1, 2, 4, 10, 25)):
    solution = ff.solve(
        ff.shapes.rectangle((-2.5, -2.5), (2.5, 2.5), size=size),
        ENERGY,
        0.5,
        times[-1],
        boundary="free",
        save_at=times,
        output=f"{out}/four_bumps.pvd",
    )
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    for state, ax in zip(solution.states, figure.subplots(2, 3).flat):
        state.plot(ax=ax, mesh=True)
    figure.savefig(f"{out}/four_bumps.png")
    solution.plot(f"{out}/four_bumps_history.png")
    return solution


if __name__ == "__main__":
    print(main())
