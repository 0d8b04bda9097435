"""The cost of measuring a run: its probes, its rasters, and its estimate of the error in space."""

import time
from functools import partial
from unittest import mock

import numpy as np

import femflow as ff
from benchmarks.timing import peak_gigabytes, report, timed
from femflow._fixed.method import FixedMesh
from femflow._run.probes import Gauges
from tests.reference.cases import cap


def _share(run, owner, method):
    """The time within one ``method`` of a class, over the rest of the ``run``'s time."""
    spent, original = [], getattr(owner, method)

    def counted(*arguments):
        start = time.process_time()
        result = original(*arguments)
        spent.append(time.process_time() - start)
        return result

    run()  # which compiles
    with mock.patch.object(owner, method, counted):
        seconds = timed(run, 0)[1]
    return sum(spent) / (seconds - sum(spent))


def probes():
    """Ten probes at points, along a radius of a disc."""
    disc = ff.shapes.disc(1, size=0.04)
    solve = partial(ff.solve, disc, probes={f"{k}": (0.09 * k, 0) for k in range(10)})
    well = ff.Diffusion() + ff.Source(lambda x: -np.exp(-200 * (x**2).sum(axis=0)))
    front = ff.Diffusion(2), cap(0, 0, 0.3), 1.0
    runs = {
        "a pumped well": partial(solve, well, 1.0, 1.0, boundary=ff.Value(1.0)),
        "a front on a fixed mesh": partial(solve, *front, motion="fixed"),
        "a front on a moving mesh": partial(solve, *front),
    }
    for name, run in runs.items():
        report(f"Ten probes, over the rest of the run: {name}", _share(run, Gauges, "__call__"))


def estimate():
    """Runs in which the error in space is carried along."""
    fisher = ff.Diffusion(nu=1e-2) + ff.Source(lambda rho: rho * (1 - rho))
    stirred = ff.Diffusion(nu=1e-3) + ff.Drift(lambda x: (-x[1], x[0]))
    blob = cap(0.4, 0, 0.4)
    runs = {
        "a wave on 50 cells": (ff.shapes.interval(0, 2, 50), fisher, lambda x: x[0] < 0.3, 6.0),
        "a wave in a disc": (ff.shapes.disc(1, size=0.02), fisher, blob, 3.0),
        "a drift in a disc": (ff.shapes.disc(1, size=0.02), stirred, blob, 2.0),
    }
    for name, arguments in runs.items():
        share = _share(partial(ff.solve, *arguments, motion="fixed"), FixedMesh, "_carried_error")
        report(f"The estimate's share of the run: {name}", share / (1 + share))


def rasters():
    """A rough raster of 4,000 × 4,000 pixels in each of its roles, on 100,000 cells.

    Its cost is what it adds to a run of one short step, beside a number in its place. The unit is
    one evaluation of the function that made it, at its pixels.
    """

    def function(x):
        return np.exp(np.sin(300 * x[0]) * np.cos(200 * x[1]))

    centres = (np.arange(4000) + 0.5) / 4000
    values, unit = timed(partial(function, np.array(np.meshgrid(centres, centres))))
    square = ff.shapes.rectangle((0, 0), (1, 1), size=1 / 224)
    solve = partial(ff.solve, square, t_end=1e-9, dt=1e-9, motion="fixed")
    runs = {
        "density": lambda given: solve(ff.Diffusion(), given),
        "mobility": lambda given: solve(ff.Diffusion(), 1.0, mobility=given),
        "storage": lambda given: solve(ff.Diffusion(), 1.0, storage=given),
        "source": lambda given: solve(ff.Diffusion() + ff.Source(given), 1.0),
        "potential": lambda given: solve(ff.Diffusion() + ff.Potential(given), 1.0),
    }

    def with_raster(run):
        return run(ff.Raster(values, (0, 1, 0, 1), "lower"))

    for role, run in runs.items():
        run(ff.Raster([[1.0, 2.0], [3.0, 4.0]], (0, 1, 0, 1)))  # which compiles
        added = timed(partial(with_raster, run))[1] - timed(partial(run, 2.0))[1]
        report(f"A raster as the {role}, in evaluations of a function at its pixels", added / unit)
    report("The peak memory with those rasters, in GB", peak_gigabytes())
