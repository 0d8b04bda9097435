"""The Keller–Segel blow-up time against mass, with `ff.sweep`.

For many machines, pass `executor=distributed.Client("scheduler:8786")`.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import femflow as ff


def r2(x):
    return x[0] ** 2 + x[1] ** 2


def blow_up_time(C, size):
    """When the density C e^(−r²), whose mass is πC, blows up."""
    energy = ff.Diffusion() + ff.Interaction(ff.kernels.Log() / (2 * np.pi))
    mesh = ff.shapes.disc(4, size=lambda x: size * (0.2 + 0.6 * np.sqrt(r2(x))))
    solution = ff.solve(
        mesh, energy, lambda x: C * np.exp(-r2(x)), 5.0, boundary="free", progress=False
    )
    return solution.final.t if solution.status == "blow-up" else np.inf


def main(out="out", heights=(10, 12, 14, 16, 20, 25, 30, 40), size=0.3, executor=None):
    times = ff.sweep(blow_up_time, [{"C": C, "size": size} for C in heights], executor=executor)
    for failure in (time for time in times if isinstance(time, Exception)):
        raise failure
    figure = Figure(figsize=(5, 4), layout="constrained")
    ax = figure.subplots()
    ax.semilogy(np.array(heights) / 8, times, "o", label="measured")
    C = np.linspace(min(heights), max(heights))
    ax.semilogy(C / 8, 2 / (C - 8), "k--", label="bound from the second moment")
    ax.set(xlabel="mass / 8π", ylabel="blow-up time")
    ax.legend()
    Path(out).mkdir(parents=True, exist_ok=True)
    figure.savefig(f"{out}/blow_up_sweep.png")
    return dict(zip(heights, times))


if __name__ == "__main__":
    print(main())
