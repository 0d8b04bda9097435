"""Three drops with a contact angle slide down a bowl, and merge into one."""

import numpy as np
from matplotlib.figure import Figure

import femflow as ff

ANGLE, BOWL = 1.0, 4.0
DROPS = [(-0.9, -0.3, 0.6), (0.7, -0.6, 0.45), (0.5, 1.2, 0.5)]  # each one's centre and radius


def drops(x):
    caps = [(R**2 - (x[0] - a) ** 2 - (x[1] - b) ** 2) / (2 * R) for a, b, R in DROPS]
    return ANGLE * np.maximum(np.max(caps, axis=0), 0)


def main(out="out", size=0.13):
    plate = ff.shapes.rectangle((-1.6, -1.2), (1.4, 1.8), size=size)
    bowl = ff.Potential(lambda x: BOWL * (x[0] ** 2 + x[1] ** 2) / 2)
    energy = ff.SurfaceTension(1, contact_angle=ANGLE) + bowl
    solution = ff.solve(
        plate,
        energy,
        drops,
        2,
        boundary="free",
        save_at=[0.1, 0.14, 0.2, 0.3],
        output=f"{out}/drops.pvd",
    )
    figure = Figure(figsize=(10, 6), layout="constrained")
    for state, ax in zip(solution.states, figure.subplots(2, 3).flat):
        state.plot(ax=ax, mesh=True, vmax=0.42)
        ax.set(xlim=(-1.6, 1.4), ylim=(-1.2, 1.8))
    figure.savefig(f"{out}/drops.png")
    return solution


if __name__ == "__main__":
    print(main())
