"""Error against CPU time for femflow and fixed grids, on one thread, without mesh generation.

femflow's L¹ error is taken on a 200 × 200 lattice, and a grid's at its own cell centres.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

import femflow as ff
from benchmarks import drawing, peers
from benchmarks.timing import report, timed
from tests.reference import cases, fixed_grid
from tests.reference.cases import L_SHAPE, barenblatt, l1_error, lattice, r2

MOTIONS = ("auto", "fixed")
BUDGET = 4  # seconds; a ladder of sizes ends after a run this long


@dataclass
class Case:
    m: int
    density: Callable
    t_end: float
    span: tuple
    exact: Callable
    mesh: Callable  # from femflow's resolution
    boundary: str
    errors: tuple  # that the table asks for
    fipy_steps: float  # over the cells across
    grading: float = 1.5
    notched: bool = False

    def inside(self, x):
        return (x[0] < 1) | (x[1] < 1) | (not self.notched)


@cache
def _flood_reference():
    from scipy.interpolate import RegularGridInterpolator

    axis = lattice([0], [2], 400)[0]
    rho = fixed_grid.five_point(cases.cap(1.5, 0.5, 0.4), 2, (0, 2), 400, 1.0, True)
    return RegularGridInterpolator((axis, axis), rho.reshape(400, 400))


_START, _RADIUS = barenblatt(3, 2, 0.1)
CASES = {
    "Barenblatt": Case(
        3,
        _START,
        4.0,
        (-2, 2),
        barenblatt(3, 2, 0.1, 4)[0],
        lambda n: ff.shapes.disc(
            _RADIUS, size=lambda x: 1.5 * _RADIUS / n * (4 - 3 * r2(x) / _RADIUS**2)
        ),
        "free",
        (3e-4,),
        0.5,
    ),
    "hump": Case(
        2,
        cases.hump,
        0.25,
        (-2, 2),
        fixed_grid.hump_reference,
        lambda n: ff.shapes.disc(1, size=lambda x: 6 / n * (1 - 0.45 * r2(x))),
        "free",
        (2e-3, 2e-4),
        0.5,
    ),
    "heat-square": Case(
        1,
        cases.heat_mode(0),
        0.05,
        (0, 1),
        cases.heat_mode(0.05),
        lambda n: ff.shapes.rectangle((0, 0), (1, 1), size=1 / n),
        "wall",
        (2.5e-4,),
        0.5,
    ),
    "flood": Case(
        2,
        cases.cap(1.5, 0.5, 0.4),
        1.0,
        (0, 2),
        lambda x: _flood_reference()(x.T),
        lambda n: ff.shapes.polygon(L_SHAPE, size=2 / n),
        "wall",
        (5e-3,),
        1,
        2.5,
        True,
    ),
}


def measure(case, name, n):
    """The error and the time of one solver, or one of femflow's motions, at one resolution."""
    points = lattice([case.span[0]] * 2, [case.span[1]] * 2, 200 if name in MOTIONS else n)
    inside = case.inside(points)
    exact = case.exact(points[:, inside])
    if name in MOTIONS:
        boxed = name == "fixed" and case.boundary == "free"
        mesh = ff.shapes.disc(0.9 * case.span[1], size=4 / n) if boxed else case.mesh(n)
        options = {
            "boundary": "wall" if boxed else case.boundary,
            "motion": name,
            "progress": False,
        }
        solution, time = timed(
            lambda: ff.solve(mesh, ff.Diffusion(case.m), case.density, case.t_end, **options)
        )
        return l1_error(solution.final, points[:, inside], exact), time
    rho, time = timed(peers.ALL[name](case, n))
    return np.abs(rho[inside] - exact).sum() / exact.sum(), time


def ladder(run, goal, first=12, step=1.4):
    """Rows of (error, time), on finer and finer meshes, until the goal or the budget is reached."""
    rows, n = [], first
    run(n)
    while len(rows) < 2 or (rows[-1][0] > goal and rows[-1][1] < BUDGET):
        rows.append(run(n))
        n = 2 * round(step * n / 2)
    return np.array(rows)


def time_to(rows, error):
    """Interpolated between two rungs. For a ladder that stopped short, its last time: a bound."""
    reached = np.flatnonzero(rows[:, 0] <= error)
    if not len(reached) or reached[0] == 0:
        return rows[0 if len(reached) else -1, 1], bool(len(reached))
    pair = np.log(rows[[reached[0], reached[0] - 1]])
    return np.exp(np.interp(np.log(error), *pair.T)), True


def main(out="out"):
    figure, axes = drawing.panels(2, 2, width=4.5)
    times = {}
    for ax, (title, case) in zip(axes, CASES.items()):
        for name in (*MOTIONS, *peers.ALL):
            first = 12 if name in MOTIONS or title in ("heat-square", "flood") else 36
            rows = ladder(
                lambda n, case=case, name=name: measure(case, name, n), min(case.errors), first
            )
            ax.loglog(rows[:, 1], rows[:, 0], "o-", label=name)
            for error in case.errors:
                times[title, error, name], reached = time_to(rows, error)
                note = "" if reached else f", at least (stopped at {rows[-1, 0]:.1e})"
                report(f"{title} to {error:g}: {name}, seconds{note}", times[title, error, name])
        ax.set(xlabel="CPU seconds", ylabel="L¹ error", title=title)
    drawing.save(figure, f"{out}/speed.png")

    for title, error, peer in [
        ("Barenblatt", 3e-4, "stencil"),
        ("hump", 2e-4, "stencil"),
        ("hump", 2e-4, "py-pde"),
        ("hump", 2e-3, "FiPy"),
        ("heat-square", 2.5e-4, "FiPy"),
        ("flood", 5e-3, "FiPy"),
    ]:
        own = [times[title, error, motion] for motion in MOTIONS]
        report(f"{title} to {error:g}: {peer} over femflow", times[title, error, peer] / min(own))
        report(f"{title} to {error:g}: the default over the faster", own[0] / min(own))
