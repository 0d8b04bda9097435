"""Linear Fokker–Planck, V = x²/2. A Gaussian stays one, with variance 1 − e^(−2t)/2."""

import numpy as np

import femflow as ff


def main(out="out", cells=800):
    """Gives the variance at each saved time."""
    solution = ff.solve(
        ff.shapes.interval(-5, 5, cells),
        ff.Diffusion(m=1) + ff.Potential(lambda x: x[0] ** 2 / 2),
        lambda x: np.exp(-(x[0] ** 2)) / np.sqrt(2 * np.pi),
        4,
        save_at=[0.2, 0.5, 1],
    )
    solution.final.plot(f"{out}/linear_fokker_planck.png")
    solution.animate(f"{out}/linear_fokker_planck.gif", fps=2)
    return {state.t: state.integrate(lambda x: x[0] ** 2) / state.mass for state in solution.states}


if __name__ == "__main__":
    print(main())
