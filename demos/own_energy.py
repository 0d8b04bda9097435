"""Your own U(ρ): crowding that keeps the density under 1. It tends to 1 / (1 + c e^V)."""

import numpy as np

import femflow as ff
from benchmarks import drawing
from tests.reference.cases import r2


def entropy_of_mixing(rho):
    return rho * np.log(rho) + (1 - rho) * np.log1p(-rho)


def main(out="out", size=0.06):
    energy = ff.InternalEnergy(entropy_of_mixing) + ff.Potential(lambda x: 4 * r2(x))
    solution = ff.solve(
        ff.shapes.disc(1, size=size), energy, 0.5, 2, save_at=[0.05], output=f"{out}/own_energy.pvd"
    )
    drawing.snapshots(solution.states, f"{out}/own_energy.png")
    return solution


if __name__ == "__main__":
    print(main())
