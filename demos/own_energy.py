"""Your own U(ρ): crowding that keeps the density under 1. It tends to 1 / (1 + c e^V)."""

import numpy as np
from matplotlib.figure import Figure

import femflow as ff


def entropy_of_mixing(rho):
    return rho * np.log(rho) + (1 - rho) * np.log1p(-rho)


def main(out="out", size=0.06):
    energy = ff.InternalEnergy(entropy_of_mixing) + ff.Potential(
        lambda x: 4 * (x[0] ** 2 + x[1] ** 2)
    )
    solution = ff.solve(
        ff.shapes.disc(1, size=size), energy, 0.5, 2, save_at=[0.05], output=f"{out}/own_energy.pvd"
    )
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    for state, ax in zip(solution.states, figure.subplots(1, 3)):
        state.plot(ax=ax, mesh=True)
    figure.savefig(f"{out}/own_energy.png")
    return solution


if __name__ == "__main__":
    print(main())
