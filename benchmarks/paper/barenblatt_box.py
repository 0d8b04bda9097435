"""The paper's own 2D set-up: a pinned box whose empty cells the regularizer carries along.

It shows energies and determinants with ε = h² on the map, and with ε = 0.1 dt on the velocity.
The steps are implicit: dt = 0.01 is over the explicit limit of P1 elements on 64² cells.
"""

import femflow as ff
from benchmarks import drawing
from tests.reference.cases import barenblatt, paper_box


def main(out="out", cells=64, t_end=4.0, dt=0.01):
    figure, axes = drawing.panels(2, 4)
    regularizers = [ff.Laplacian((4 / cells) ** 2, on="map"), ff.Laplacian(0.1 * dt)]
    peaks = {}
    for m, row in ((2, axes[:4]), (5, axes[4:])):
        for regularizer, ax in zip(regularizers, row):
            solution = ff.solve(
                paper_box(2, cells),
                ff.Diffusion(m),
                barenblatt(m, 2, 0.1)[0],
                t_end,
                boundary="pinned",
                scheme="euler",
                dt=dt,
                regularizer=regularizer,
                remesh=False,
                save_at=21,
                output=f"{out}/box_m{m}_{regularizer.on}.pvd",
            )
            solution.final.plot(ax=ax, mesh=True)
            ax.set_title(f"m = {m}, on the {regularizer.on}")
            drawing.history(row[2], solution, "energy", regularizer.on)
            extremes = [(s.jacobian.min(), s.jacobian.max()) for s in solution.states]
            row[3].plot(
                [s.t for s in solution.states], extremes, color=row[2].lines[-1].get_color()
            )
            peaks[m, regularizer.on] = solution.final.density.max()
        row[3].set(xlabel="t", ylabel="least and greatest determinant")
    drawing.save(figure, f"{out}/barenblatt_box.png")
    return peaks


if __name__ == "__main__":
    print(main())
