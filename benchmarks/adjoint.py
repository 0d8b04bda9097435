"""The time of a gradient by the adjoint, over that of the run that it belongs to."""

import math
from functools import partial

import numpy as np

import femflow as ff
from benchmarks.timing import report, timed


def _blob(x):
    return 0.1 + np.exp(-20 * ((x - 0.4) ** 2).sum(axis=0))


def _tilt(x):
    return x[0] ** 2 + x[-1]


def runs():
    """Each run by its name, with the data that its gradient is taken in."""
    line = ff.shapes.interval(0, 1, 200)
    square = ff.shapes.polygon([(0, 0), (1, 0), (1, 1), (0, 1)], size=0.02)
    coarse = ff.shapes.polygon([(0, 0), (1, 0), (1, 1), (0, 1)], size=0.07)
    box = ff.shapes.box((0, 0, 0), (1, 1, 1), size=1 / 30)
    signal = ff.Chemotaxis(ff.Field("c", decay=1.0), 5.0)
    kernel = ff.Interaction(ff.kernels.Gaussian(0.2))
    held = {"boundary": ff.Value(0.1)}

    def run(mesh, terms, t_end=0.05, **options):
        return partial(ff.solve, mesh, terms, _blob, t_end, motion="fixed", **options)

    def pulled(mesh):
        return ff.Diffusion() + ff.Potential(_tilt(mesh.p))

    def reacting(mesh):
        terms = {
            "u": ff.Diffusion() + ff.Source(lambda u, v: -20 * u * v) + ff.Source(_tilt(mesh.p)),
            "v": ff.Diffusion(nu=0.1) + ff.Source(lambda u, v: 20 * u * v - v),
        }
        return partial(ff.solve, mesh, terms, {"u": _blob, "v": 0.5}, 0.1)

    wind = ff.Diffusion(nu=0.1) + ff.Drift((1, 0.5))
    return {
        "a potential on a line": (run(line, pulled(line)), "potential"),
        "a potential in 2D": (run(square, pulled(square)), "potential"),
        "the same with a fixed step": (run(square, pulled(square), dt=1e-3), "potential"),
        "the same at degree 2": (run(coarse, pulled(coarse), degree=2), "potential"),
        "the same at degree 3": (run(coarse, pulled(coarse), degree=3), "density"),
        "a field": (run(square, ff.Diffusion() + signal), "density"),
        "an interaction": (run(square, ff.Diffusion() + kernel), "mobility"),
        "two species": (reacting(square), "source"),
        "a drift and an outflow": (run(square, wind, 0.5, boundary="outflow"), "mobility"),
        "exact steps of diffusion": (run(square, ff.Diffusion()), "mobility"),
        "stabilised steps with m = 2": (run(square, ff.Diffusion(2)), "mobility"),
        "3D, exact steps": (run(box, ff.Diffusion()), "mobility"),
        "3D, stabilised steps": (run(box, ff.Diffusion(2)), "mobility"),
        "3D by multigrid, open boundaries": (run(box, ff.Diffusion(), **held), "mobility"),
        "3D by multigrid, a potential": (run(box, pulled(box)), "potential"),
        "3D by multigrid, a field": (run(box, ff.Diffusion() + signal), "density"),
        "3D by multigrid, two species": (reacting(box), "source"),
        "3D by multigrid, steady": (run(box, pulled(box), math.inf, **held), "mobility"),
    }


def main(only=""):
    for name, (run, wrt) in runs().items():
        if only in name:
            solution, seconds = timed(run)
            gradient = partial(solution.gradient, wrt, final=_tilt)
            report(f"A gradient in the {wrt}, over its run: {name}", timed(gradient)[1] / seconds)
