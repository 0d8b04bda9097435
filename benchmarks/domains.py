"""A pond with islands, against the compiled rival."""

from functools import cache, partial

import numpy as np

import femflow as ff
from benchmarks import rival
from benchmarks.accuracy import ladder, time_to
from benchmarks.timing import report, timed
from tests.reference import plain
from tests.reference.cases import cap, l1_error, lattice, r2, ring

CIRCLES = [(1.5, (0, 0)), (0.3, (0.6, 0.4)), (0.25, (-0.3, -0.75))]
WAYS = {"auto": {}, "fixed": {"motion": "fixed"}, "degree 2": {"degree": 2}}
BLOB = cap(-0.3, 0.2, 0.5)
PONDS = {  # by m: the density, the time and the error
    1: (lambda x: 1 + 0.5 * np.sin(1.5 * x[0]) * np.cos(x[1]), 0.2, 2e-4),
    2: (BLOB, 0.1, 6e-4),
    5: (lambda x: BLOB(x) ** 0.25, 0.2, 2.5e-3),
}


@cache
def pond(across):
    size = 3 / across
    shore, *islands = (ring(max(12, int(2 * np.pi * r / size) + 2), r, c) for r, c in CIRCLES)
    return ff.shapes.polygon(shore, islands, size=size)


def ponds():
    """Meshing is not counted. The reference is the rival, on a far finer mesh."""
    points = lattice([-1.5] * 2, [1.5] * 2)
    gaps = [np.sqrt(r2(points - np.array(c)[:, None])) - r for r, c in CIRCLES]
    points = points[:, np.min([-gaps[0], *gaps[1:]], axis=0) > 0.01]
    for m, (density, t_end, error) in PONDS.items():
        finest = pond({1: 400, 2: 1000, 5: 700}[m])
        finest = finest if m == 1 else finest.restrict(lambda x: r2(x - [[-0.3], [0.2]]) < 1)
        near = points[:, (r2(points - [[-0.3], [0.2]]) < 0.98) | (m == 1)]
        truth = plain.evaluate(finest, rival.solve(finest, m, density, t_end, 500, 1.5), near)

        def theirs(n, pace, run=(m, density, t_end), near=near, truth=truth):
            mesh = pond(n)
            values, time = timed(partial(rival.solve, mesh, *run, int(pace * n) + 3, 1.5))
            return np.abs(plain.evaluate(mesh, values, near) - truth).sum() / truth.sum(), time

        def ours(n, way, m=m, run=(density, t_end), near=near, truth=truth):
            solution, time = timed(
                partial(ff.solve, pond(n), ff.Diffusion(m), *run, progress=False, **WAYS[way])
            )
            return l1_error(solution.final, near, truth), time

        paces = (0.1, 0.3) if m == 1 else (0.3, 0.8)
        runs = [partial(theirs, pace=pace) for pace in paces]
        best = min(time_to(ladder(run, error, 24), error)[0] for run in runs)
        report(f"pond, m = {m}, to {error:g}: the rival, seconds", best)
        times = {}
        for way in [*WAYS][: 3 if m == 1 else 2]:
            rows = ladder(partial(ours, way=way), error, 6 if way == "degree 2" else 24)
            times[way], reached = time_to(rows, error)
            report(f"pond, m = {m}: {way}, seconds{'' if reached else ', at least'}", times[way])
        report(f"pond, m = {m}: the rival over femflow", best / min(times.values()))
        report(f"pond, m = {m}: the default over the faster", times["auto"] / min(times.values()))
