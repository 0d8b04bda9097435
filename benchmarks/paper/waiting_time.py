"""A front that waits until 1 / (2(m + 1)(1 − θ)) before it moves, with sweeps in θ and m."""

import numpy as np

import femflow as ff
from benchmarks import drawing
from benchmarks.paper import tables
from tests.reference.cases import waiting_data


def main(out="out", cells=(1000, 2000, 4000)):
    figure, axes = drawing.panels(1, 3)
    solution = ff.solve(
        ff.shapes.interval(-np.pi, 0, 800),
        ff.Diffusion(m=2),
        waiting_data(2, 0.25),
        0.4,
        boundary="free",
        save_at=[0.1, 0.22, 0.3],
        **tables.waiting_steps(800),
    )
    drawing.profiles(axes[0], solution, -3.6, 0.5)
    sweeps = {
        "θ": [(2, theta) for theta in np.linspace(0, 0.25, 6)],
        "m": [(m, 0.25) for m in (1.5, 2, 2.5, 3, 3.5, 4)],
    }
    times = {}
    for ax, (name, cases) in zip(axes[1:], sweeps.items()):
        m, theta = np.transpose(cases)
        varied = m if name == "m" else theta
        for n in cells:
            times |= {c: tables.waiting_time(*c, n, **tables.waiting_steps(n)) for c in cases}
            ax.plot(varied, [times[case] for case in cases], "o", label=f"{n} cells")
        ax.plot(varied, 1 / (2 * (m + 1) * (1 - theta)), "k--", label="exact")
        ax.set(xlabel=name, ylabel="waiting time")
    drawing.save(figure, f"{out}/waiting_time.png")
    return times


if __name__ == "__main__":
    print(main())
