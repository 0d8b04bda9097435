"""A well draws on gravel, which a lake refills through sand and clay. The density is the head."""

import math
from pathlib import Path

import femflow as ff
from benchmarks.drawing import panels, save

CONDUCTIVITY = {"gravel": 10.0, "clay": 0.25, "sand": 5.0}


def main(out="out"):
    mesh = ff.read_mesh(Path(__file__).parents[1] / "meshes" / "aquifer.msh")
    heads = {"lake": ff.Value(25.0), "well": ff.Value(21.0)}
    final = ff.solve(
        mesh, ff.Diffusion(), 25.0, math.inf, boundary=heads, mobility=CONDUCTIVITY
    ).final
    figure, (ax,) = panels(1, 1, width=8)
    final.plot(ax=ax, vmin=21)
    ax.hlines([8, 12], 0, 100, "white", linewidth=0.5)
    ax.set_title(f"The well's discharge is {-final.flux('well'):.3f}")
    figure.set_figheight(2.4)
    save(figure, f"{out}/aquifer.png")
    return -final.flux("well")


if __name__ == "__main__":
    print(main())
