"""`python -m demos.compare MESH`: the errors of femflow's defaults and of plain P1 on a mesh."""

import sys

import femflow as ff
from demos.reference import plain


def main(path):
    mesh, rows = ff.read_mesh(path), {}
    for m, density, t_end in plain.problems(mesh):
        final = ff.solve(mesh, ff.Diffusion(m), density, t_end).final
        rows[m] = plain.errors(final, mesh, m, density)
    return rows


if __name__ == "__main__":
    for m, (ours, theirs) in main(sys.argv[1]).items():
        print(f"m = {m}: femflow {ours:.2g}, plain P1 {theirs:.2g}")
