"""Three blobs spread through a lake with islands, merge, and fill it. This is `make demo`.

It needs `meshes/lake.msh` from femflow's repository, under the folder in which it runs.
"""

import numpy as np

import femflow as ff


def cap(a, b, radius):
    """A paraboloid of height 1 on the disc about (a, b), and zero outside it."""
    return lambda x: np.maximum(1 - ((x[0] - a) ** 2 + (x[1] - b) ** 2) / radius**2, 0)


BLOBS = [cap(-1.6, -0.35, 0.42), cap(0.1, 0.65, 0.42), cap(1.55, -0.3, 0.38)]


def main(out="out", t_end=2.0, frames=50):
    mesh = ff.read_mesh("meshes/lake.msh")
    solution = ff.solve(
        mesh,
        ff.Diffusion(m=2),
        lambda x: 2 * sum(blob(x) for blob in BLOBS),
        t_end,
        save_at=t_end * np.linspace(0, 1, frames) ** 3,
        output=f"{out}/lake.pvd",
    )
    solution.states[frames // 3].plot(f"{out}/lake.png", mesh=True)
    solution.animate(f"{out}/lake.gif", mesh=True)
    print(f"Open {out}/lake.pvd in ParaView, or look at {out}/lake.png and {out}/lake.gif")
    return solution


if __name__ == "__main__":
    print(main())
