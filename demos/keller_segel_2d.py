"""Keller–Segel in 2D from C e^(−r²). With m = 1, C = 1 spreads and C = 20 blows up at t = 0.1044.

With m = 2, C = 20 settles. The paper's figure for m = 1, C = 20 is at t = 0.25, after the blow-up.
"""

import numpy as np
from matplotlib.figure import Figure

import femflow as ff


def r2(x):
    return x[0] ** 2 + x[1] ** 2


def run(m, C, t_end, size, **options):
    energy = ff.Diffusion(m) + ff.Interaction(ff.kernels.Log() / (2 * np.pi))
    mesh = ff.shapes.disc(4, size=lambda x: size * (0.2 + 0.6 * np.sqrt(r2(x))))
    return ff.solve(mesh, energy, lambda x: C * np.exp(-r2(x)), t_end, boundary="free", **options)


def main(out="out", size=0.2):
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    axes = figure.subplots(2, 3).ravel()
    solutions = {}
    for k, (m, C, t_end) in enumerate([(1, 1, 0.25), (1, 20, 0.25), (2, 20, 0.12)]):
        solution = solutions[m, C] = run(
            m,
            C,
            t_end,
            size,
            save_at=[0.03, 0.06, 0.09],
            output=f"{out}/keller_segel_m{m}_C{C}.pvd",
        )
        blown = solution.status == "blow-up"
        (solution.at(0.09) if blown else solution.final).plot(ax=axes[k], mesh=not blown)
        if blown:
            axes[k].set(xlim=(-1, 1), ylim=(-1, 1))
        axes[3 + k].semilogy(solution.history["t"], solution.history["min_jacobian"])
        axes[3 + k].set(
            xlabel="t", ylabel="min_jacobian", title=f"m = {m}, C = {C}: {solution.status}"
        )
    figure.savefig(f"{out}/keller_segel_2d.png")
    return solutions


if __name__ == "__main__":
    print(main())
