"""Runs that are held at their start, for the tests and benchmarks of femflow's own parts."""

from unittest import mock

import femflow as ff


def started(mesh, energy, density, t_end=1.0, **options):
    """Give the `Simulation` that `ff.solve` would run, at t = 0."""
    with mock.patch("femflow._solve.Driver") as driver:
        ff.solve(mesh, energy, density, t_end, **options)
    return driver.call_args.args[0]


def stepped(simulation, state, t_end, steps=None):
    """Give the state that a simulation's stepper reaches at `t_end`, or after so many `steps`."""
    taken = 0
    while state.t < t_end and taken != steps:
        state, taken = simulation.stepper.step(state, [t_end]), taken + 1
    return state
