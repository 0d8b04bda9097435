"""`python -m benchmarks.compare MESH`: femflow's defaults against plain P1, in error and time."""

import sys
from functools import partial

import femflow as ff
from benchmarks.timing import timed
from tests.reference import plain


def main(path):
    """For each exponent: the two L¹ errors, and plain P1's time over femflow's."""
    mesh, rows = ff.read_mesh(path), {}
    for m, density, t_end in plain.problems(mesh):
        run = partial(ff.solve, mesh, ff.Diffusion(m), density, t_end, progress=False)
        errors = plain.errors(run().final, mesh, m, density)
        theirs = timed(partial(plain.solve, mesh, m, density, t_end))[1]
        rows[m] = (*errors, theirs / timed(run)[1])
    return rows


if __name__ == "__main__":
    for m, (ours, theirs, ratio) in main(sys.argv[1]).items():
        print(f"m = {m}: femflow {ours:.2g}, plain P1 {theirs:.2g} in {ratio:.2g} times as long")
