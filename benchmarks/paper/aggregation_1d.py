"""Aggregation with W = x²/2 − log|x| tends to a semicircle, under each treatment and several ε."""

import numpy as np

import femflow as ff
from benchmarks import drawing
from tests.reference.cases import l1_error, lattice

KERNEL = ff.kernels.Power(2) - ff.kernels.Log()
X = lattice([-2], [2], 2000)


def semicircle(sigma):
    return lambda x: np.sqrt(sigma / 2) / np.pi * np.sqrt(np.maximum(2 - x[0] ** 2, 0))


def run(treatment, sigma, t_end, cells=200, **options):
    return ff.solve(
        ff.shapes.interval(-5, 5, cells),
        ff.Interaction(KERNEL, treatment),
        lambda x: np.exp(-(x[0] ** 2) / sigma) / np.sqrt(2 * np.pi),
        t_end,
        **options,
    )


def paper_run(treatment, sigma, eps, cells):
    """The paper's steps, with ε dt on the map, and one connectivity."""
    return run(
        treatment,
        sigma,
        10 if sigma == 1 else 20,
        cells,
        boundary="free",
        scheme="euler",
        dt=1 / cells,
        remesh=False,
        regularizer=ff.Laplacian(eps / cells, on="map"),
        save_at=[0.5, 1, 2],
    )


def main(out="out", cells=200):
    figure, axes = drawing.panels(3, 3)
    cases = [
        ("implicit-target", 1, 1e-4),
        ("implicit-target", 0.1, 1e-4),
        ("explicit", 1, 1e-2),
        ("implicit-source", 1, 1e-4),
        ("implicit", 1, 1e-2),
        ("implicit-target", 1, 1e-2),
        ("implicit-target", 1, 1),
    ]
    errors = {}
    for ax, (treatment, sigma, eps) in zip(axes, cases):
        solution, title = (
            paper_run(treatment, sigma, eps, cells),
            f"{treatment}, σ = {sigma}, ε = {eps} dt",
        )
        drawing.profiles(ax, solution, -3, 3, semicircle(sigma), title)
        drawing.history(axes[7], solution, "energy")
        excess = solution.history["energy"] - solution.final.energy
        axes[8].semilogy(solution.history["t"], np.maximum(excess / excess[0], 1e-12))
        errors[treatment, sigma, eps] = l1_error(solution.final, X, semicircle(sigma)(X))
    axes[8].set(xlabel="t", ylabel="relative energy")
    drawing.save(figure, f"{out}/aggregation_1d.png")
    return errors


if __name__ == "__main__":
    print(main())
