"""Sedimentation in a 3D part. Diffusion under gravity tends to a density ∝ e^(−z)."""

from pathlib import Path

import femflow as ff
from benchmarks import drawing


def main(out="out", t_end=10.0):
    mesh = ff.read_mesh(Path(__file__).parents[1] / "meshes" / "bracket.msh")
    solution = ff.solve(
        mesh,
        ff.Diffusion(m=1) + ff.Potential(lambda x: x[2]),
        1.0,
        t_end,
        save_at=[0.1],
        output=f"{out}/flow_3d.pvd",
    )
    figure, axes = drawing.panels(1, 2)
    for state, ax in zip(solution.states[1:], axes):
        state.plot(ax=ax, mesh=True, normal="y")
    drawing.save(figure, f"{out}/flow_3d.png")
    return solution


if __name__ == "__main__":
    print(main())
