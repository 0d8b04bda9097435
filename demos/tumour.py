"""A tumour with a sharp edge grows round an obstacle."""

import femflow as ff
from benchmarks.drawing import snapshots
from tests.reference.cases import cap, ring

SEED = cap(-0.5, 0, 0.25)


def tissue(size):
    box = [(-1.3, -1), (1.1, -1), (1.1, 1), (-1.3, 1)]
    return ff.shapes.polygon(box, [ring(40, 0.2)], size=size)


def main(out="out", size=0.04):
    growth = ff.Diffusion(m=2, nu=0.02) + ff.Source(lambda rho: rho)
    solution = ff.solve(tissue(size), growth, SEED, 3.0, save_at=[1, 2.2])
    snapshots(solution.states, f"{out}/tumour.png", columns=2)
    return solution


if __name__ == "__main__":
    print(main())
