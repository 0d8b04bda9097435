"""Two kinds of cell sort themselves on a torus, as each sticks more to its own kind.

Cells repel all others at short range, and attract their own kind at a longer one.
"""

import numpy as np

import femflow as ff

NOISE, CROWDING, STICKING = 0.02, 60.0, 2.5
NEAR, FAR = 0.06, 0.12  # the kernels' widths


def cells(other):
    crowding = CROWDING * ff.kernels.Gaussian(NEAR)
    own = ff.Interaction(crowding - STICKING * ff.kernels.Gaussian(FAR))
    return ff.Diffusion(nu=NOISE) + own + ff.Interaction(crowding, species=other)


def main(out="out", size=0.025, t_end=1.0, seed=None):
    """``seed`` is the small excess of one kind at the start. By default it is noise."""
    mesh = ff.shapes.rectangle((0, 0), (1, 1), size=size)
    noise = np.random.default_rng(1).uniform(-0.1, 0.1, mesh.nvertices)
    excess = seed(mesh.p) if seed else noise
    terms, start = {"u": cells("v"), "v": cells("u")}, {"u": 1 + excess, "v": 1 - excess}
    solution = ff.solve(mesh, terms, start, t_end, boundary="periodic", output=f"{out}/sorting.pvd")
    solution.final.plot(f"{out}/sorting.png")
    return solution


if __name__ == "__main__":
    print(main())
