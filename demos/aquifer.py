"""A well draws on gravel, which a lake refills through sand and clay. The density is the head.

It needs `meshes/aquifer.msh` from femflow's repository, under the folder in which it runs.
"""

import math
from pathlib import Path

from matplotlib.figure import Figure

import femflow as ff

CONDUCTIVITY = {"gravel": 10.0, "clay": 0.25, "sand": 5.0}


def main(out="out"):
    mesh = ff.read_mesh("meshes/aquifer.msh")
    heads = {"lake": ff.Value(25.0), "well": ff.Value(21.0)}
    final = ff.solve(
        mesh, ff.Diffusion(), 25.0, math.inf, boundary=heads, mobility=CONDUCTIVITY
    ).final
    figure = Figure(figsize=(8, 2.4), layout="constrained")
    ax = figure.subplots()
    final.plot(ax=ax, vmin=21)
    ax.hlines([8, 12], 0, 100, "white", linewidth=0.5)  # where the layers meet
    ax.set_title(f"The well's discharge is {-final.flux('well'):.3f}")
    Path(out).mkdir(parents=True, exist_ok=True)
    figure.savefig(f"{out}/aquifer.png")
    return -final.flux("well")


if __name__ == "__main__":
    print(f"The well's discharge is {main():.3f}")
