"""Sedimentation in a 3D part. Diffusion under gravity tends to a density ∝ e^(−z).

It needs `meshes/bracket.msh` from femflow's repository, under the folder in which it runs.
"""

from matplotlib.figure import Figure

import femflow as ff


def main(out="out", t_end=10.0):
    mesh = ff.read_mesh("meshes/bracket.msh")
    solution = ff.solve(
        mesh,
        ff.Diffusion(m=1) + ff.Potential(lambda x: x[2]),
        1.0,
        t_end,
        save_at=[0.1],
        output=f"{out}/flow_3d.pvd",
    )
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for state, ax in zip(solution.states[1:], figure.subplots(1, 2)):
        state.plot(ax=ax, mesh=True, normal="y")
    figure.savefig(f"{out}/flow_3d.png")
    return solution


if __name__ == "__main__":
    print(main())
