"""The five tables of Cheng, Liu, Chen and Shen, published beside measured: `make paper`.

"paper's scheme" takes the paper's steps and regularizer. "defaults" leaves every option alone.
"""

from functools import cache

import numpy as np

import femflow as ff
from tests.reference.cases import barenblatt, l2_error, paper_box, waiting_data

CELLS_1D = (100, 200, 400, 800)
COSINE = {
    "L2 x": (4.0522e-4, 9.6283e-5, 2.3484e-5, 5.5614e-6),
    "max x": (2.3834e-4, 5.6442e-5, 1.3746e-5, 3.2461e-6),
    "L2 density": (3.6068e-4, 8.8534e-5, 2.2188e-5, 5.4442e-6),
}
BARENBLATT = {
    2: {
        "L2 x": (1.4e-3, 3.4387e-4, 8.3217e-5, 1.8721e-5),
        "max x": (8.3240e-4, 1.8335e-4, 4.4631e-5, 1.0040e-5),
        "L2 density": (5.5360e-4, 1.3922e-4, 3.4935e-5, 8.7565e-6),
    },
    2.5: {
        "L2 x": (1.1e-3, 3.7503e-4, 1.5814e-4, 6.5878e-5),
        "L2 density": (8.0390e-4, 3.6544e-4, 1.8045e-4, 8.7376e-5),
        "density at 0": (2.2763e-4, 5.7061e-5, 1.4262e-5, 3.5611e-6),
    },
}
WAITING = {1000: 0.2240, 2000: 0.2235, 4000: 0.2233, 8000: 0.2229}
CELLS_2D = (16, 32, 64, 128, 256)
BOX = {
    2: (2.9e-3, 1.4e-3, 7.5117e-4, 3.6211e-4, 1.7947e-4),
    2.5: (5.4e-3, 2.6e-3, 1.4e-3, 6.5371e-4, 3.0605e-4),
}
SUB_STEPS = {128: 3, 256: 6}  # P1's explicit step limit goes as h², and the paper's steps as h


def paper_steps(cells, scheme="euler"):
    return {"scheme": scheme, "dt": 100 / cells**2, "regularizer": None, "remesh": False}


def errors(state, flow_map, density):
    missed = state.mesh.p[0] - flow_map(state.reference[0])
    return {
        "L2 x": np.sqrt(np.ptp(state.reference) / len(state.density) * (missed**2).sum()),
        "max x": np.abs(missed).max(),
        "L2 density": l2_error(state, density),
        "density at 0": abs(state.density_at([0.0]) - density(np.zeros((1, 1))))[0],
    }


def cosine_run(cells, **options):
    mesh = ff.shapes.interval(-1, 1, cells)
    return ff.solve(
        mesh,
        ff.Diffusion(m=2),
        lambda x: np.cos(np.pi * x[0] / 2),
        0.5,
        boundary="pinned",
        **options,
    )


@cache
def cosine_reference():
    """As in the paper, a run on 8,000 cells. Second-order steps spare it 32,000 of them."""
    return cosine_run(8000, tol=1e-10, regularizer=None, remesh=False).final


def cosine_errors(cells, **options):
    fine = cosine_reference()
    return errors(
        cosine_run(cells, **options).final,
        lambda X: np.interp(X, fine.reference[0], fine.mesh.p[0]),
        fine.density_at,
    )


def barenblatt_run(m, cells, **options):
    density, radius = barenblatt(m, 1, 1)
    mesh = ff.shapes.interval(-radius, radius, cells)
    return ff.solve(mesh, ff.Diffusion(m), density, 0.5, boundary="free", **options)


def barenblatt_errors(m, cells, **options):
    state = barenblatt_run(m, cells, **options).final
    return errors(state, lambda X: X * 1.5 ** (1 / (m + 1)), barenblatt(m, 1, 1, 0.5)[0])


def waiting_time(m, theta, cells, **options):
    """When the front has moved a twentieth of a cell."""
    path, far = [(0.0, 0.0)], np.pi / cells / 20

    def watch(state):
        path.append((state.mesh.p.max(), state.t))
        return path[-1][0] > far

    ff.solve(
        ff.shapes.interval(-np.pi, 0, cells),
        ff.Diffusion(m),
        waiting_data(m, theta),
        1.0,
        boundary="free",
        callback=watch,
        **options,
    )
    return np.interp(far, *np.transpose(path[-2:]))


def waiting_steps(cells):
    return {**paper_steps(cells), "dt": 1 / cells}


def box_steps(cells, scheme="explicit"):
    parts = SUB_STEPS.get(cells, 1) if scheme == "explicit" else 1
    return {
        "boundary": "pinned",
        "scheme": scheme,
        "dt": 0.1 / cells / parts,
        "remesh": False,
        "regularizer": ff.Laplacian((4 / cells) ** 2, on="map"),
    }


def box_error(m, cells, **options):
    solution = ff.solve(
        paper_box(2, cells), ff.Diffusion(m), barenblatt(m, 2, 0.1)[0], 0.1, **options
    )
    return l2_error(solution.final, barenblatt(m, 2, 0.1, 0.1)[0])


def show(title, rows, style=".2e"):
    print(f"\n{title}\n\n| Cells | Quantity | Published | Paper's scheme | Defaults |")
    print("| --- " * 5 + "|")
    for cells, name, *values in rows:
        print(
            f"| {cells} | {name} | " + " | ".join(f"{v:{style}}" for v in values) + " |", flush=True
        )


def rows_1d(published, measure):
    runs = [(measure(cells, **paper_steps(cells)), measure(cells)) for cells in CELLS_1D]
    for name, column in published.items():
        for cells, value, (scheme, defaults) in zip(CELLS_1D, column, runs):
            yield cells, name, value, scheme[name], defaults[name]


def main():
    show("Table 1: cos(πx/2), m = 2", rows_1d(COSINE, cosine_errors))
    for number, m in ((2, 2), (3, 2.5)):
        rows = rows_1d(BARENBLATT[m], lambda cells, m=m, **o: barenblatt_errors(m, cells, **o))
        show(f"Table {number}: 1D Barenblatt, m = {m}", rows)
    show(
        "Table 4: waiting time, exactly 0.2222",
        (
            (
                n,
                "time",
                value,
                waiting_time(2, 0.25, n, **waiting_steps(n)),
                waiting_time(2, 0.25, n),
            )
            for n, value in WAITING.items()
        ),
        ".4f",
    )
    show(
        "Table 5: 2D Barenblatt in a box",
        (
            (
                f"{n}²",
                f"L2 density, m = {m}",
                value,
                box_error(m, n, **box_steps(n)),
                box_error(m, n),
            )
            for m in BOX
            for n, value in zip(CELLS_2D, BOX[m])
        ),
    )
