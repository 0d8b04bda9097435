"""What the fixed mesh beside a moving one adds to its time."""

from functools import partial
from unittest import mock

import numpy as np

import femflow as ff
from benchmarks.timing import report, timed
from femflow._run.check import Check
from tests.reference import formulas
from tests.reference.cases import L_SHAPE, cap, heat_mode, r2


def runs():
    """Give each run by its name. All of them move throughout."""
    line, square = ff.shapes.interval(-5, 5, 800), ff.shapes.rectangle((0, 0), (1, 1), size=0.01)
    cube, disc = ff.shapes.box((0, 0, 0), (1, 1, 1), size=0.04), ff.shapes.disc(1, size=0.03)
    blob, corner = ff.shapes.disc(0.5, size=0.02), ff.shapes.polygon(L_SHAPE, size=0.05)
    heat, bowl = ff.Diffusion(), ff.Potential(lambda x: r2(x) / 2)
    signal = ff.Chemotaxis(ff.Field("c", decay=1), chi=6)
    stirred = ff.Diffusion(nu=1e-4) + ff.Drift(lambda x: (-x[1], x[0] + 0.5))
    narrow = formulas.gaussian([0, 0], 0.01)
    return {
        "a trap in 1D": partial(ff.solve, line, heat + bowl, lambda x: np.exp(-r2(x)), 2),
        "heat in 2D": partial(ff.solve, square, heat, heat_mode(0), 0.05),
        "heat in 3D": partial(ff.solve, cube, heat, heat_mode(0), 0.03),
        "a front, m = 4": formulas.porous(0.07, m=4).solve,
        "flood": partial(ff.solve, corner, ff.Diffusion(2), cap(1.5, 0.5, 0.4), 1),
        "chemotaxis": partial(ff.solve, disc, heat + signal, lambda x: 1 + 0.3 * x[0], 1),
        "a stirred blob in open space": partial(
            ff.solve, blob, stirred, narrow, 6, boundary="free"
        ),
    }


def main():
    for name, run in runs().items():
        assert run().history["moving"].all()
        checked = timed(run, 3)[1]
        with mock.patch.object(Check, "serves", return_value=False):
            alone = timed(run, 3)[1]
        report(f"With the check over without ({alone:.2g} s): {name}", checked / alone)
