"""Aggregation with W = r²/2 − log r: a Gaussian on a square tends to the uniform unit disc."""

import numpy as np

import femflow as ff
from benchmarks import drawing
from tests.reference.cases import r2


def main(out="out", size=0.12, t_end=1.0):
    energy = ff.Interaction(ff.kernels.Power(2) - ff.kernels.Log())
    solution = ff.solve(
        ff.shapes.rectangle((-2, -2), (2, 2), size=size),
        energy,
        lambda x: np.exp(-r2(x)),
        t_end,
        boundary="free",
        save_at=[0.2],
        output=f"{out}/aggregation_2d.pvd",
    )
    drawing.snapshots(solution.states, f"{out}/aggregation_2d.png")
    solution.plot(f"{out}/aggregation_2d_history.png")
    return solution


if __name__ == "__main__":
    print(main())
