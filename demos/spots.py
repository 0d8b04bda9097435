"""Turing's spots on a sphere, from Schnakenberg's reaction.

The uniform state is u = a + b, v = b / u². Of the spherical harmonics, whose Laplacians are
−ℓ(ℓ + 1), those of a few degrees ℓ grow, and the fastest sets the spots' spacing.
"""

import numpy as np

import femflow as ff

A, B, RATE, RATIO = 0.1, 0.9, 120.0, 10.0


def main(out="out", size=0.06, t_end=4.0):
    mesh = ff.shapes.sphere(1, size=size)
    terms = {
        "u": ff.Diffusion() + ff.Source(lambda u, v: RATE * (A - u + u * u * v)),
        "v": ff.Diffusion(nu=RATIO) + ff.Source(lambda u, v: RATE * (B - u * u * v)),
    }
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, mesh.nvertices)
    start = {"u": A + B + noise, "v": B / (A + B) ** 2}
    solution = ff.solve(mesh, terms, start, t_end, output=f"{out}/spots.pvd")
    solution.final.plot(f"{out}/spots.png")
    return solution


if __name__ == "__main__":
    print(main())
