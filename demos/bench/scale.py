"""Large meshes. Each runs in a process of its own, so that its peak memory is its own."""

import time

import numpy as np

import femflow as ff
from demos.bench.parts import disc, started
from demos.bench.timing import peak_gigabytes, report, timed
from demos.cases import heat_mode, hump
from femflow._stepping.linear import Direct


def step_against_factor():
    mesh = disc(130_000)
    ff.solve(disc(100), ff.Diffusion(2), hump, 0.01, boundary="free")
    solution, total = timed(lambda: ff.solve(mesh, ff.Diffusion(2), hump, 0.05, boundary="free"), 0)
    simulation = started(mesh, ff.Diffusion(2), boundary="free")
    simulation.advance([1])
    stepper = simulation.room.stepper
    solver, blocks = Direct(stepper.flow.grid, stepper.flow.pattern), stepper.newton.factor.blocks
    factor = timed(lambda: solver.factor(blocks), 3)[1]
    step = total / (len(solution.history["t"]) - 1)
    report(
        f"{mesh.p.shape[1]:,} nodes: a mean step over a factorisation ({factor:.2g} s)",
        step / factor,
        most=1,
    )


def _steps(cells, dim, motion, count=12):
    """The mean time of the first steps under the defaults, and the peak memory."""
    for size in (100, cells):  # the first warms up
        if dim == 2:
            mesh, density, boundary = disc(size), hump, "free" if motion == "auto" else "wall"
        else:
            mesh = ff.shapes.box((0, 0, 0), (1, 1, 1), size=(6 / size) ** (1 / 3))
            density, boundary = heat_mode(0), "wall"
        simulation = started(mesh, ff.Diffusion(2), density, boundary=boundary, motion=motion)
        start = time.process_time()
        for _ in range(count):
            simulation.advance([np.inf])
    return (time.process_time() - start) / count, peak_gigabytes()


def large():
    (small, low), (big, high), (solid, room), (pace, held) = (
        ff.sweep(_steps, [{"cells": cells, "dim": dim, "motion": motion}])[0]
        for cells, dim, motion in [
            (100_000, 2, "auto"),
            (1_000_000, 2, "auto"),
            (500_000, 3, "lagrangian"),
            (100_000, 2, "fixed"),
        ]
    )
    report("100,000 triangles, GB", low, most=1)
    report(f"100,000 triangles on a fixed mesh ({pace:.2g} s a step), GB", held, most=1)
    report("A million triangles, GB", high, most=6)
    report(f"500,000 tetrahedra ({solid:.2g} s a step), GB", room, most=8)
    report(f"A million triangles over 100,000 ({small:.2g} s): time a step", big / small, most=20)
    report("A million triangles over 100,000: memory", high / low, most=12)
