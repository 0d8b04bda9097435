"""The smooth convergence test: m = 2, cos(πx/2) between pinned ends, with dt ∝ h²."""

import numpy as np

from benchmarks import drawing
from benchmarks.paper import tables


def main(out="out", cells=tables.CELLS_1D):
    errors = [tables.cosine_errors(n, **tables.paper_steps(n)) for n in cells]
    solution = tables.cosine_run(cells[-1], **tables.paper_steps(cells[-1]))
    figure, axes = drawing.panels(1, 3)
    drawing.history(axes[0], solution, "energy")
    drawing.history(axes[1], solution, "mass")
    for name, published in tables.COSINE.items():
        (line,) = axes[2].loglog(cells, [error[name] for error in errors], "o-", label=name)
        axes[2].loglog(tables.CELLS_1D, published, "x:", color=line.get_color())
    axes[2].set(xlabel="cells", title="errors; dotted, the published ones")
    drawing.save(figure, f"{out}/convergence_1d.png")
    return {"order": np.log2(errors[-2]["L2 density"] / errors[-1]["L2 density"])}


if __name__ == "__main__":
    print(main())
