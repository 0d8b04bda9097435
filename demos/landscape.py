"""A potential is recovered from snapshots of a density, by the adjoint and SciPy's L-BFGS.

Particles start evenly spread, and diffuse in a landscape with two wells and a hill. A camera takes
three noisy pictures of them. The demo makes those pictures itself, on another mesh and with other
steps, and then finds the potential at every node from the pictures alone.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import femflow as ff

TIMES = np.array([0.004, 0.012, 0.04])
NOISE = 0.02  # of the mean density
RISE = 0.1  # the difference in the potential along an edge that costs as much as an error of NOISE


def landscape(x):
    def bump(a, b, width):
        return np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / width**2)

    return -1.2 * bump(0.3, 0.3, 0.2) - 0.8 * bump(0.7, 0.75, 0.17) + bump(0.75, 0.25, 0.2)


def film(mesh, potential, pixels, **options):
    """Give a run with a probe at each of the pixels, and its pictures, (pixels, times)."""
    probes = {str(k): pixel for k, pixel in enumerate(pixels.T)}
    terms = ff.Diffusion() + ff.Potential(potential)
    run = ff.solve(mesh, terms, 1.0, TIMES[-1], probes=probes, **options)
    return run, np.array([run.probes[name](TIMES) for name in probes])


def recover(mesh, pixels, pictures, iterations):
    """Give the potential at the nodes that best explains the pictures, and is not too rough."""
    first, second = mesh.facets

    def misfit_and_gradient(potential):
        run, seen = film(mesh, potential, pixels, dt=TIMES[0] / 2)
        residuals = (seen - pictures) / NOISE
        weights = {name: (TIMES, row / NOISE) for name, row in zip(run.probes, residuals)}
        gradient = run.gradient("potential", probes=weights)
        rises = (potential[second] - potential[first]) / RISE
        np.add.at(gradient, second, rises / RISE)
        np.add.at(gradient, first, -rises / RISE)
        return ((residuals**2).sum() + (rises**2).sum()) / 2, gradient

    flat = np.zeros(mesh.p.shape[1])
    options = {"maxiter": iterations}
    return minimize(misfit_and_gradient, flat, jac=True, method="L-BFGS-B", options=options).x


def main(out="out", size=0.05, across=20, iterations=25):
    """Give the root mean square error of the potential, over that of the potential itself."""
    centres = (np.arange(across) + 0.5) / across
    pixels = np.array(np.meshgrid(centres, centres)).reshape(2, -1)
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    pictures = film(ff.shapes.polygon(square, size=0.07), landscape, pixels, degree=2)[1]
    pictures += np.random.default_rng(0).normal(0, NOISE, pictures.shape)

    mesh = ff.shapes.polygon(square, size=size)
    found = recover(mesh, pixels, pictures, iterations)
    true = landscape(mesh.p)
    found += true.mean() - found.mean()  # a constant in the potential moves nothing

    figure = plt.figure(figsize=(9, 6.6), layout="constrained")
    above, below = figure.subfigures(2, 1, height_ratios=[2.8, 3.8])
    for ax, t, picture in zip(axes := above.subplots(1, 3), TIMES, pictures.T):
        style = {"extent": (0, 1, 0, 1), "vmin": pictures.min(), "vmax": pictures.max()}
        image = ax.imshow(picture.reshape(across, across), origin="lower", **style)
        ax.set_title(f"The density at t = {t:g}")
    above.colorbar(image, ax=axes, shrink=0.8)
    potentials = {"The true potential": true, "The potential that is recovered": found}
    for ax, (title, potential) in zip(axes := below.subplots(1, 2), potentials.items()):
        levels = np.linspace(-1.3, 1.3, 14)
        image = ax.tricontourf(*mesh.p, mesh.t.T, potential, levels, cmap="RdBu_r", extend="both")
        ax.set(title=title, aspect="equal")
    below.colorbar(image, ax=axes)
    Path(out).mkdir(parents=True, exist_ok=True)
    figure.savefig(f"{out}/landscape.png", dpi=100)
    plt.close(figure)
    return float(np.std(found - true) / np.std(true))


if __name__ == "__main__":
    print(f"The potential is recovered to within {main():.1%}.")
