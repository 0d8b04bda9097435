"""From an image to a mesh, a run and its probes: a dye diffuses through a porous chip.

The demo draws its own micrograph, of dark grains in bright water. For a real one, start at the line
that reads the image. Lengths are in micrometres, and times in seconds.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import femflow as ff

WIDTH, HEIGHT = 600.0, 300.0
DIFFUSIVITY = 400.0


def draw_micrograph(path):
    """Save a blurred and noisy picture of round grains, which stand in staggered rows."""
    random = np.random.default_rng(3)
    y, x = np.mgrid[:300, :600] + 0.5
    is_grain = np.zeros(x.shape, bool)
    for column in range(6):
        for row in range(4):
            centre = [75 + 90 * column, 100 * row + 50 * (column % 2)] + random.uniform(-8, 8, 2)
            is_grain |= np.hypot(x - centre[0], y - centre[1]) < random.uniform(24, 37)
    brightness = gaussian_filter(0.9 - 0.7 * is_grain + random.normal(0, 0.2, x.shape), 1.5)
    plt.imsave(path, brightness, cmap="gray", vmin=0, vmax=1)


def main(out="out", size=12.0):
    Path(out).mkdir(parents=True, exist_ok=True)
    draw_micrograph(f"{out}/chip.png")

    image = plt.imread(f"{out}/chip.png")[:, :, 0]
    water = ff.Raster(image > 0.55, extent=(0, WIDTH, 0, HEIGHT))
    solution = ff.solve(
        ff.shapes.region(water, size=size),
        ff.Diffusion(nu=DIFFUSIVITY),
        0.0,
        t_end=900.0,
        boundary={"left": ff.Value(1.0), "right": ff.Value(0.0)},
        probes={"near": (25, 150), "middle": (300, 155), "outlet": ff.Probe("right")},
        save_at=[150.0],
        output=f"{out}/micrograph.pvd",
    )

    figure, axes = plt.subplots(2, 2, figsize=(11, 6.5), layout="constrained")
    axes[0, 0].imshow(image, extent=water.extent, cmap="gray")
    axes[0, 0].set_title("The micrograph")
    solution.at(150.0).plot(ax=axes[0, 1], mesh=True)
    for name in ("near", "middle"):
        solution.probes[name].plot(ax=axes[1, 0])
    axes[1, 0].set_ylabel("concentration")
    solution.probes["outlet"].plot(ax=axes[1, 1])
    axes[1, 1].set_ylabel("flux in")
    figure.savefig(f"{out}/micrograph.png", dpi=100)
    plt.close(figure)
    return water, solution


if __name__ == "__main__":
    _, solution = main()
    share = -solution.final.flux("right") / (DIFFUSIVITY * HEIGHT / WIDTH)
    print(f"The chip lets through {share:.0%} of what open water would.")
