"""A Gmsh channel with pillars. The outlet is free, the inlet is pinned, the rest are walls."""

from pathlib import Path

import femflow as ff
from benchmarks import drawing


def main(out="out", t_end=1.0):
    mesh = ff.read_mesh(Path(__file__).parents[1] / "meshes" / "channel.msh")
    solution = ff.solve(
        mesh,
        ff.Diffusion(m=2),
        lambda x: 1 - x[0] / 4,
        t_end,
        save_at=4,
        boundary={"outlet": "free", "inlet": "pinned"},
        output=f"{out}/channel.pvd",
    )
    drawing.snapshots(solution.states, f"{out}/mixed_boundaries.png", columns=2)
    return solution


if __name__ == "__main__":
    print(main())
