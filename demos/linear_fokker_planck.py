"""Linear Fokker–Planck, V = x²/2. A Gaussian stays one, with variance 1 − e^(−2t)/2."""

import numpy as np

import femflow as ff
from benchmarks import drawing
from tests.reference.cases import r2


def main(out="out", cells=800):
    energy = ff.Diffusion(m=1) + ff.Potential(lambda x: x[0] ** 2 / 2)
    solution = ff.solve(
        ff.shapes.interval(-5, 5, cells),
        energy,
        lambda x: np.exp(-(x[0] ** 2)) / np.sqrt(2 * np.pi),
        4,
        save_at=[0.2, 0.5, 1],
    )
    figure, axes = drawing.panels(1, 3)
    drawing.profiles(
        axes[0], solution, -5, 5, lambda x: np.exp(-(x[0] ** 2) / 2) / np.sqrt(4 * np.pi)
    )
    drawing.history(axes[1], solution, "energy")
    drawing.history(axes[2], solution, "mass")
    drawing.save(figure, f"{out}/linear_fokker_planck.png")
    return {state.t: state.integrate(r2) / state.mass for state in solution.states}


if __name__ == "__main__":
    print(main())
