"""The Keller–Segel blow-up time against mass, with `ff.sweep`.

For many machines, pass `executor=distributed.Client("scheduler:8786")`.
"""

import numpy as np

import femflow as ff
from benchmarks import drawing
from demos.keller_segel_2d import run


def blow_up_time(C, size):
    solution = run(1, C, 5.0, size, progress=False)
    return solution.final.t if solution.status == "blow-up" else np.inf


def main(out="out", heights=(10, 12, 14, 16, 20, 25, 30, 40), size=0.3, executor=None):
    times = ff.sweep(blow_up_time, [{"C": C, "size": size} for C in heights], executor=executor)
    for failure in (time for time in times if isinstance(time, Exception)):
        raise failure
    figure, (ax,) = drawing.panels(1, 1, width=5)
    ax.semilogy(np.array(heights) / 8, times, "o", label="measured")
    C = np.linspace(min(heights), max(heights))
    ax.semilogy(C / 8, 2 / (C - 8), "k--", label="bound from the second moment")
    ax.set(xlabel="mass / 8π", ylabel="blow-up time")
    drawing.save(figure, f"{out}/blow_up_sweep.png")
    return dict(zip(heights, times))


if __name__ == "__main__":
    print(main())
