"""`make shake`: every run with its data changed in their last digits, to show fragile tests."""

from dataclasses import replace

import numpy as np

from femflow import _solve
from femflow._run import initial

SIZE = 1e-13
is_on = True  # but for the tests that are marked `unshaken`


def install(seed):
    """Scale each initial density, and move each mesh's inner nodes by a share of its width."""
    start_of, centred = initial.start_of, _solve.centred
    factor = 1 - SIZE * np.random.default_rng(seed).uniform(0.5, 1)

    def shaken_start(*arguments):
        start = start_of(*arguments)
        if not is_on:
            return start
        rho0, function = start.rho0, start.function
        return replace(
            start,
            rho0=rho0.grown(np.full(len(rho0.cell_mass), factor)),
            function=function and (lambda points: factor * function(points)),
        )

    def shaken_domain(domain):
        domain, origin = centred(domain)
        points = domain.grid.points
        moves = (
            SIZE * np.ptp(points, axis=0) * np.random.default_rng(seed).normal(size=points.shape)
        )
        moves[domain.grid.boundary] = 0
        moves *= is_on
        return replace(domain, grid=domain.grid.moved(points + moves)), origin

    initial.start_of, _solve.centred = shaken_start, shaken_domain
