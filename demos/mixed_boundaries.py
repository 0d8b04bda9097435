"""A Gmsh channel with pillars. The outlet is free, the inlet is pinned, the rest are walls.

It needs `meshes/channel.msh` from femflow's repository, under the folder in which it runs.
"""

from matplotlib.figure import Figure

import femflow as ff


def main(out="out", t_end=1.0):
    mesh = ff.read_mesh("meshes/channel.msh")
    solution = ff.solve(
        mesh,
        ff.Diffusion(m=2),
        lambda x: 1 - x[0] / 4,
        t_end,
        save_at=4,
        boundary={"outlet": "free", "inlet": "pinned"},
        output=f"{out}/channel.pvd",
    )
    figure = Figure(figsize=(8, 6.4), layout="constrained")
    for state, ax in zip(solution.states, figure.subplots(2, 2).flat):
        state.plot(ax=ax, mesh=True)
    figure.savefig(f"{out}/mixed_boundaries.png")
    return solution


if __name__ == "__main__":
    print(main())
