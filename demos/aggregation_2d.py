"""Aggregation with W = r²/2 − log r: a Gaussian on a square tends to the uniform unit disc."""

import numpy as np
from matplotlib.figure import Figure

import femflow as ff


def main(out="out", size=0.12, t_end=1.0):
    energy = ff.Interaction(ff.kernels.Power(2) - ff.kernels.Log())
    solution = ff.solve(
        ff.shapes.rectangle((-2, -2), (2, 2), size=size),
        energy,
        lambda x: np.exp(-(x[0] ** 2 + x[1] ** 2)),
        t_end,
        boundary="free",
        save_at=[0.2],
        output=f"{out}/aggregation_2d.pvd",
    )
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    for state, ax in zip(solution.states, figure.subplots(1, 3)):
        state.plot(ax=ax, mesh=True)
    figure.savefig(f"{out}/aggregation_2d.png")
    solution.plot(f"{out}/aggregation_2d_history.png")
    return solution


if __name__ == "__main__":
    print(main())
