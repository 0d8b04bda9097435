"""Barenblatt's solution in 1D, with free fronts, for m = 2 and 3."""

from benchmarks import drawing
from benchmarks.paper import tables
from tests.reference.cases import barenblatt


def main(out="out", cells=800):
    figure, axes = drawing.panels(2, 2)
    fronts = {}
    for m in (3, 2):
        solution = tables.barenblatt_run(m, cells, save_at=6, **tables.paper_steps(cells))
        times = [state.t for state in solution.states]
        axes[1].plot(times, [s.mesh.p.max() for s in solution.states], "o", label=f"m = {m}")
        axes[1].plot(times, [barenblatt(m, 1, 1, t)[1] for t in times], "k--")
        drawing.history(axes[2], solution, "energy", f"m = {m}")
        drawing.history(axes[3], solution, "mass", f"m = {m}")
        fronts[m] = solution.final.mesh.p.max()
    axes[1].set(xlabel="t", ylabel="right front")
    drawing.profiles(axes[0], solution, -4.5, 4.5, barenblatt(2, 1, 1, 0.5)[0], "m = 2")
    drawing.save(figure, f"{out}/barenblatt_1d.png")
    return fronts


if __name__ == "__main__":
    print(main())
