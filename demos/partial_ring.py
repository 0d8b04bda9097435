"""A partial ring, m = 3. The paper stops at t = 0.5; here the gap closes and the hole fills."""

import numpy as np
from matplotlib.figure import Figure

import femflow as ff


def partial_ring(x):
    """Three quarters of a ring, with round ends."""
    to_arc = np.where((x[0] < 0) | (x[1] < 0), (np.hypot(x[0], x[1]) - 0.75) ** 2, np.inf)
    to_ends = np.minimum(x[0] ** 2 + (x[1] - 0.75) ** 2, (x[0] - 0.75) ** 2 + x[1] ** 2)
    return 25 * np.maximum(0.25**2 - np.minimum(to_arc, to_ends), 0) ** 1.5


def main(out="out", size=0.05, times=(0.1, 0.2, 0.5, 2, 5)):
    mesh = ff.shapes.rectangle((-1.5, -1.5), (1.5, 1.5), size=size)
    solution = ff.solve(
        mesh,
        ff.Diffusion(m=3),
        partial_ring,
        times[-1],
        save_at=times,
        output=f"{out}/partial_ring.pvd",
    )
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    for state, ax in zip(solution.states, figure.subplots(2, 3).flat):
        state.plot(ax=ax, mesh=True)
    figure.savefig(f"{out}/partial_ring.png")
    return solution


if __name__ == "__main__":
    print(main())
